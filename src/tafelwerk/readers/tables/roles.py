"""The role of each column of a table: mapped by the user, or recognised by its header."""

import collections
import difflib
from collections.abc import Sequence
from dataclasses import replace

from tafelwerk.errors import TafelwerkError, nearest
from tafelwerk.readers.files.file import File
from tafelwerk.readers.files.grid import text_of
from tafelwerk.readers.tables.blocks import KEYS, Column
from tafelwerk.readers.tables.wide import spread_out
from tafelwerk.readers.vocabulary import TABLE_ROLES, choose, find_header, fold, mapped_roles, role_of, split_unit
from tafelwerk.tables import MEASURES


def name_columns(
    columns: list[Column], upper: Sequence[Sequence[str]], file: File, place: str, kind: str | None
) -> list[Column]:
    """Give each column its role, and in a wide layout the sex, year or age that it stands for.

    `upper` are the rows above the header, nearest last, with a cell for each column.
    """
    given = file.options.columns
    for column in columns:
        column.unit = split_unit(column.header)[1] or column.unit
    headers = [column.header for column in columns]
    keyed = {i: role for role, header in given.items() if role in KEYS for i in find_header(header, headers)}
    for i, header in enumerate(headers):
        if (role := role_of(header)) in KEYS and role not in given:
            keyed.setdefault(i, role)
    if "age" not in keyed.values():
        keyed.update({i: "age" for i, header in enumerate(headers) if header.lower() in ("x", "y", "x/y")})

    if kind != "values":
        free = [i for i in range(len(columns)) if i not in keyed]
        spread = spread_out(
            [columns[i] for i in free], [[row[i] for i in free] for row in upper], set(keyed.values()), file
        )
        names = [column.name for column in spread]
        # Columns that the user names by their full headers, such as q_male, are read without their neighbours.
        alone = {i for header in given.values() if not find_header(header, names) for i in find_header(header, headers)}
        for i, column in zip(free, spread, strict=True):
            if not alone.intersection(free):
                columns[i] = column
            elif i in alone:
                columns[i].fixed, columns[i].unit = column.fixed, column.unit
    return _assign(_without_copies(columns, keyed), file, place, kind)


def _without_copies(columns: list[Column], keyed: dict[int, str]) -> list[Column]:
    """Printed tables repeat the ages beside each part."""
    kept: list[Column] = []
    first: dict[str, Column] = {}
    for i, column in enumerate(columns):
        original = first.setdefault(keyed[i], column) if i in keyed else column
        if original is not column and list(map(text_of, original.cells)) == list(map(text_of, column.cells)):
            continue
        kept.append(column)
    return kept


def _assign(columns: list[Column], file: File, place: str, kind: str | None) -> list[Column]:
    given = file.options.columns
    names = list(dict.fromkeys(column.name for column in columns))
    roles = [*TABLE_ROLES, *MEASURES]
    for wanted in given:
        if wanted not in roles and kind not in (None, "values") and difflib.get_close_matches(wanted, roles):
            raise TafelwerkError(f"{place}: a table has no role '{wanted}'. {nearest(wanted, roles)}")
    chosen = {role: names[i] for role, i in mapped_roles(given, names, place).items()}
    free = [name for name in names if name not in chosen.values()]
    suits = collections.defaultdict(list)
    for name in free:
        if (role := role_of(name)) and (kind != "values" or role in KEYS or role == name):
            suits[role].append(name)
    _add_symbols(suits, free, set(chosen), kind)
    for role, candidates in suits.items():
        if role not in chosen:
            # The parts of a wide layout may spell one role in different ways: qx for men, qy for women.
            parts = [tuple(c.fixed.values()) for c in columns if c.name in candidates]
            if all(parts) and len(set(parts)) == len(parts):
                for column in columns:
                    column.name = candidates[0] if column.name in candidates else column.name
                candidates = candidates[:1]
            chosen[role] = candidates[choose(role, candidates, place)]

    result: list[Column] = []
    for column in columns:
        roles = [role for role, name in chosen.items() if name == column.name]
        if not roles and column.name in chosen:
            file.note(f"Left out the column '{column.header}', since '{chosen[column.name]}' holds {column.name}.")
        else:
            result.extend(replace(column, name=name) for name in roles or [column.name])
    if renamed := [f"{role} = '{name}'" for role, name in chosen.items() if role != name]:
        file.note(f"Columns: {', '.join(renamed)}.")
    counts = collections.Counter((column.name, *column.fixed.items()) for column in result)
    for identity, count in counts.items():
        if count > 1:
            raise TafelwerkError(f"{place} has {count} columns for '{identity[0]}'. Rename or remove all but one.")
    _check_parts(result, place)
    return result


def _check_parts(columns: Sequence[Column], place: str) -> None:
    """A column outside the parts of a wide layout is repeated for each, which would count its lives twice."""
    parts = {tuple(column.fixed.items()) for column in columns if column.fixed}
    keys = {key for part in parts for key, _ in part}
    divided = {column.name for column in columns if set(column.fixed) == keys}
    for column in columns:
        counted = column.name in {"exposure", "deaths", "lives", "population"} - divided
        if len(parts) > 1 and set(column.fixed) != keys and (counted or column.fixed):
            raise TafelwerkError(
                f"{place}: the other columns go by {' and '.join(sorted(keys))}, but '{column.header}' does not. "
                "Give it a column for each, or remove it."
            )


def _add_symbols(suits: dict[str, list[str]], free: Sequence[str], mapped: set[str], kind: str | None) -> None:
    """Letters that mean something only beside the other headers, or in the kind of table asked for."""
    folded = {name: fold(name) for name in free}

    def offer(role: str, *spellings: str) -> None:
        if role not in mapped and not suits.get(role) and (found := [n for n in free if folded[n] in spellings]):
            suits[role] = found

    offer("age", "x", "xy")
    offer("age", "y")
    if kind == "values":
        return
    if "lx" not in folded.values():
        if "deaths" in {*suits, *mapped} or {"d", "dx"} & set(folded.values()):
            offer("exposure", "e", "ex")
        if {"exposure", "initial_exposure"} & {*suits, *mapped}:
            offer("deaths", "d", "dx")
    if kind == "trend":
        offer("F", "f")
    if kind in ("stocks", "portfolio"):
        offer("lives", "bestand")
        if suits.get("lives") == suits.get("exposure"):
            suits.pop("exposure", None)
    offer("m", "m")
