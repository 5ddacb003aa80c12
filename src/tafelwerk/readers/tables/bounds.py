"""Groups that are named by one age each: whether that is their first, their middle or their last."""

import itertools
import statistics
from typing import Literal

from tafelwerk.errors import TafelwerkError, spans
from tafelwerk.readers.files.file import File
from tafelwerk.readers.options import setting
from tafelwerk.readers.table_options import for_tables
from tafelwerk.readers.vocabulary import find_header, is_first_age, role_of

#: For each age of the file, its group's first age and width.
Bounds = dict[int, tuple[int, int]]
_SINGLE = f"If they are single ages, set {setting('age_width', 1)}."


def bounds_of(ages: list[int], header: str, file: File, counted: bool) -> Bounds | None:
    """None for single ages. Unless the figures are `counted`, only the header and the options make groups."""
    options = for_tables(file.options)
    label, width = options.age_label, options.age_width
    if width == 1 or not ages:
        return None
    if not label and (role_of(header) == "last_age" or find_header(options.columns.get("last_age", ""), [header])):
        label = _upper(ages, header, file)
    elif not label and is_first_age(header):
        width = width or (_step(ages, file) if counted else None)
    elif not label and (counted or width):
        _refuse_last_ages(ages, file)
        if _are_middles(ages) and width:
            raise TafelwerkError(
                f"{file.name} has the ages {spans(ages[:3])} and so on, which look like the middles of groups. If they "
                f"are, set {setting('age_label', 'middle')}; if the first ages, {setting('age_label', 'first')}."
            )
        if _are_middles(ages):
            file.note(
                f"Each age stays a single age. If it is the middle of a group, set {setting('age_label', 'middle')}."
            )
            return None
        width = width or _step(ages, file)
    if not label and not width:
        return None
    if not width and len(ages) < 2:
        raise TafelwerkError(f"{file.name} has one age, which gives no width of a group. Write its bounds: 20-24.")
    bounds = _spanned(ages, label or "first", width)
    if label and any(size > 1 for _, size in bounds.values()):
        first, size = bounds[ages[0]]
        file.note(f"Read age {ages[0]} as the group {first}-{first + size - 1}, and the other ages alike.")
    return bounds


def _spanned(ages: list[int], label: str, width: int | None) -> Bounds:
    """The group at an end has no neighbour to bound it, and is as wide as the next."""
    steps = [high - low for low, high in itertools.pairwise(ages)]
    if label in ("last", "next"):
        sizes = [min(step, width or step) for step in [width or steps[0], *steps]]
        ends = {age: (age + (label == "last"), size) for age, size in zip(ages, sizes, strict=True)}
        return {age: (max(end - size, 0), min(size, end)) for age, (end, size) in ends.items()}
    if label == "middle":
        size = width or statistics.mode(steps)
        return {age: (first := max(age - size // 2, 0), age - size // 2 + size - first) for age in ages}
    sizes = [min(step, width or step) for step in [*steps, width or steps[-1]]]
    return {age: (age, size) for age, size in zip(ages, sizes, strict=True)}


def _inner(ages: list[int]) -> list[int]:
    """Infants may have a row of their own, and the last row may be open."""
    return [age for age in ages[:-1] if age]


def _upper(ages: list[int], header: str, file: File) -> Literal["last"]:
    """Up to 35 may hold 31-35 or 30-34, whereas up to 34 is 30-34."""
    inner = _inner(ages)
    if inner and all(age % 5 == 0 for age in inner[len(inner) > 2 :]):
        raise TafelwerkError(
            f"{file.name}: '{header}' does not say whether the group up to {inner[-1]} holds that age. If the next "
            f"group starts with it, set {setting('age_label', 'next')}; else {setting('age_label', 'last')}."
        )
    return "last"


def _refuse_last_ages(ages: list[int], file: File) -> None:
    if len(inner := _inner(ages)) > 2 and all(age % 5 == 4 for age in inner):
        raise TafelwerkError(
            f"{file.name} has the ages {spans(inner[:3])} and so on, which look like the last ages of groups. If they "
            f"are, set {setting('age_label', 'last')}; if the first, {setting('age_label', 'first')}. {_SINGLE}"
        )


def _are_middles(ages: list[int]) -> bool:
    return len(inner := _inner(ages)) > 2 and {age % 5 for age in inner} in ({2}, {3})


def _step(ages: list[int], file: File) -> int | None:
    """The width of groups that are named by their first ages, such as 0, 1, 5, 10, 15."""
    steps = [high - low for low, high in itertools.pairwise(ages)]
    regular = steps[2:] if len(steps) > 4 else steps
    if len(regular) < 3 or any(step % 5 for step in regular):
        return None
    width = regular[0]
    if len(set(regular)) > 1 or max(steps) > width:
        raise TafelwerkError(
            f"{file.name} has the ages {spans(ages)}, which look like groups of uneven width or with a gap. {_SINGLE} "
            f"If each is the first of a group that ends where the next starts, set {setting('age_label', 'first')}. "
            "Else write each group's bounds, as in 20-24."
        )
    file.note(
        f"The ages rise in steps of {width}, so each is taken as the first of a group, the last one as "
        f"{ages[-1]}-{ages[-1] + width - 1}; an open group is written {ages[-1]}+. `age_label` says otherwise. "
        f"{_SINGLE}"
    )
    return width
