"""Wide layouts: headers that stand for a sex, a year or an age, alone or under a row that groups them."""

import collections
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from tafelwerk.errors import TafelwerkError
from tafelwerk.readers.cells import labels
from tafelwerk.readers.files.file import File
from tafelwerk.readers.files.grid import is_figure
from tafelwerk.readers.tables.blocks import KEYS, UNNAMED, Column
from tafelwerk.readers.vocabulary import (
    SEX_WORDS,
    STAND_IN_WORDS,
    find_header,
    fold,
    is_total,
    role_of,
    sex_in,
    sex_of,
    split_unit,
    tidied,
)

_TOKEN = re.compile(rf"(?<![^\W_])(?:(?P<year>{labels.PERIOD})|(?P<word>[^\W\d_]+))(?![^\W_])")
#: In actuarial notation x is a man's age and y a woman's: qx, q(y), l_y.
_AGE_SYMBOL = re.compile(r"(?:(?<=^[a-zA-Z])|(?<=^[a-zA-Z] )|(?<=[_(])|(?<=^[A-Z]{2}))([xy])(?![a-zA-Z])")

#: What remains of `Number of men`.
_COUNT_WORDS = ("nombred", "nombrede", "numberof", "anzahlder", "zahlder")


class _Split(NamedTuple):
    """A header as the sex, year or age that it names, and the rest."""

    label: str | None
    rest: str
    #: Whether the label needs no counterpart in another column to be one: `Male` does not, `m` does.
    certain: bool = False


def by_policy_year(columns: Sequence[Column], keyed: dict[int, str], file: File, kind: str | None) -> None:
    """Fix the policy year of the columns of a select table: Duration 0, Durations 2+; 1, 2, Ultimate; q[x], q[x]+1."""
    free = [column for i, column in enumerate(columns) if i not in keyed]
    years = {id(c): year for c in free if (year := labels.policy_year_of(split_unit(c.header)[0])) is not None}
    if kind == "select" and not years:
        years = _numbered(free)
    found = [column for column in free if id(column) in years]
    ultimate = [column for column in free if labels.is_ultimate(split_unit(column.header)[0])]
    symbols = [re.sub(r"\s", "", column.header) for column in found if "[x" in column.header]
    worded = all(re.search(r"[^\W\d_]", column.header) and not role_of(column.header) for column in found)
    asked = kind == "select" or "entry_age" in keyed.values()
    beside_ultimate = ultimate and not all(role_of(column.header) for column in found)
    if not found or len(found + ultimate) < 2 or not (symbols or beside_ultimate or worded or asked):
        return
    # A column that is named as the rates is read without the others.
    named = (file.options.columns.get(role, "") for role in ("q", "m"))
    if any(find_header(header, [column.header for column in free]) for header in named):
        return
    # After select rates, a plain qx is the ultimate rate.
    ultimate += [column for column in found if symbols and fold(column.header) == "qx" and "[" not in column.header]
    after = free[max(i for i, column in enumerate(free) if id(column) in years) + 1 :]
    if after and not ultimate and not role_of(after[0].header) and "+" not in found[-1].header and _rates(after[0]):
        # Else the last select year would pass for the ultimate table.
        raise TafelwerkError(
            f"{file.name}: '{after[0].header}' follows the policy years, and is none of them. If it holds the ultimate "
            "rates, head it `Ultimate`; else remove it."
        )
    for column in found + ultimate:
        later = any(column is each for each in ultimate)
        column.fixed = {"policy_year": str(max(years.values()) + 1 if later else years[id(column)])}
        column.name = ""
    ages = [i for i, role in keyed.items() if role == "age"]
    # q[x]+1 follows the life that entered at x, whereas q[x-1]+1 stays at age x.
    follows = any("[x]+" in symbol or "x+" in symbol for symbol in (c.header.replace(" ", "") for c in found))
    if symbols and follows and "entry_age" not in keyed.values():
        keyed[ages[0]] = columns[ages[0]].name = "entry_age"


def _numbered(columns: Sequence[Column]) -> dict[int, int]:
    """In a select table, headers that differ only by a number that counts up from 0 or 1 are its policy years."""
    parts = {id(c): match for c in columns if (match := re.fullmatch(r"(\D*)([0-9]{1,2})(\D*?)\+?", c.header))}
    numbers = {key: int(match[2]) for key, match in parts.items()}
    alike = len({(match[1], match[3]) for match in parts.values()}) == 1
    return numbers if alike and any([*numbers.values()] == [*range(n, n + len(numbers))] for n in (0, 1)) else {}


def _rates(column: Column) -> bool:
    return any(is_figure(cell) and not labels.age_of(cell) for cell in column.distinct())


def spread_out(
    columns: Sequence[Column], upper: Sequence[Sequence[str]], present: set[str], file: File
) -> list[Column]:
    """The columns with the keys that their headers fix, each named by what remains of its header.

    `upper` are the rows above the header, nearest last. `present` are the keys that have a column of their own.
    """
    columns = [replace(c, name=unicodedata.normalize("NFC", split_unit(c.name)[0]) or c.name) for c in columns]
    every, upper = upper, list(upper)
    for key in ("sex", "year", "age"):
        if key in present or (key == "year" and "birth_year" in present):
            continue
        splits = _in_headers(key, columns, file)
        if key != "age" and not any(split.label and (split.certain or not split.rest) for split in splits):
            splits = _in_groups(key, columns, upper, file) or splits
        if key == "sex" and not any(split.label for split in splits):
            splits = _in_symbols(columns, file)
        elif key == "sex" and not any(split.label and split.rest for split in splits):
            # Beside bare `Male` and `Female`, another pair such as qx and qy has its sexes too.
            splits = [own if own.label else pair for own, pair in zip(splits, _in_symbols(columns, file), strict=True)]
        for column, (label, rest, _) in zip(columns, splits, strict=True):
            if label:
                column.fixed, column.name = {**column.fixed, key: label}, rest
    wide = [column for column in columns if column.fixed]
    for column, *above in zip(columns, *every, strict=True):
        if column.fixed and not column.unit:
            column.unit = next(filter(None, (split_unit(text)[1] for text in reversed(above))), None)
    _name_by_groups(wide, [[text for text, c in zip(row, columns, strict=True) if c.fixed] for row in upper])
    for column in wide:
        if column.fixed.get("sex") == "f":
            column.name = _AGE_SYMBOL.sub("x", column.name)
    names = {column.name for column in wide}
    mapped = any(find_header(header, list(names)) for header in file.options.columns.values())
    # One word before every label, such as `ADSt 1986/88`, names the table and not its figures.
    nameless = len(names) == 1 and not mapped and not (role_of(min(names)) or fold(min(names)) in STAND_IN_WORDS)
    for column in columns:
        column.name = (UNNAMED if nameless else column.name or UNNAMED) if column.fixed else column.header
    return columns


def _in_headers(key: str, columns: Sequence[Column], file: File) -> list[_Split]:
    splits = [_split(key, column.name, file) for column in columns]
    under = collections.defaultdict(set)
    for label, rest, _ in splits:
        if label and label != "total":
            under[_identity(rest)].add(label)

    def holds(split: _Split) -> bool:
        plain = not split.rest or bool(role_of(split.rest))
        if len(under[_identity(split.rest)]) > (2 if key == "age" else 1):
            return plain or key == "sex" or sum(map(bool, under.values())) == 1
        return split.certain and plain and (split.label != "total" or bool(under[_identity(split.rest)]))

    return [
        split if split.label and holds(split) else _Split(None, column.name)
        for split, column in zip(splits, columns, strict=True)
    ]


def _identity(name: str) -> str:
    return role_of(name) or fold(_AGE_SYMBOL.sub("x", name))


def _in_groups(key: str, columns: Sequence[Column], upper: list[Sequence[str]], file: File) -> list[_Split]:
    for row in reversed(upper):
        found = [(sex_in(text) if key == "sex" else None) or _split(key, text, file).label for text in row]
        if len(set(found) - {None}) > 1:
            upper.remove(row)
            return [_Split(label, column.name) for label, column in zip(found, columns, strict=True)]
    return []


def _in_symbols(columns: Sequence[Column], file: File) -> list[_Split]:
    names = {column.name for column in columns}
    splits = []
    for column in columns:
        symbol = _AGE_SYMBOL.search(column.name)
        if symbol and {_AGE_SYMBOL.sub(letter, column.name) for letter in "xy"} <= names:
            file.note("Read x in a header as men and y as women.")
            splits.append(_Split("m" if symbol[1] == "x" else "f", column.name))
        else:
            splits.append(_Split(None, column.name))
    return splits


def _split(key: str, text: str, file: File) -> _Split:
    if key == "age":
        return _Split(text, "") if labels.age_of(text) or labels.is_band(text) else _Split(None, text)
    if key == "year" and labels.year_of(text):
        return _Split(text, "", certain=True)
    if key == "sex" and (sex := sex_of(text, file.options.sex_codes)) and fold(text) != "d":
        return _Split(sex, "", certain=len(text) > 2)
    if key == "sex" and is_total(text) and not sex_in(text):
        return _Split("total", "", certain=True)
    for token in reversed(list(_TOKEN.finditer(text))):
        word, rest = fold(token["word"] or ""), tidied(text[: token.start()] + " " + text[token.end() :])
        if key == "year" and token["year"] and labels.year_of(token["year"]):
            return _Split(token["year"], "" if role_of(rest) == "birth_year" else rest)
        if key == "sex" and word not in ("", "d") and (word in SEX_WORDS or is_total(word)):
            rest = "lives" if fold(rest) in _COUNT_WORDS else rest
            return _Split(SEX_WORDS.get(word, "total"), rest, certain=len(word) > 2)
    return _Split(None, text)


def _name_by_groups(columns: Sequence[Column], upper: Sequence[Sequence[str]]) -> None:
    """Take the measure from a row above; or, where columns would be alike otherwise, all that those rows say."""
    above = [[split_unit(row[i])[0] for row in upper if role_of(row[i]) not in KEYS] for i in range(len(columns))]
    measures = [
        column.name or next(filter(role_of, reversed(texts)), "") for column, texts in zip(columns, above, strict=True)
    ]
    alike = len({(name, *c.fixed.values()) for name, c in zip(measures, columns, strict=True)}) < len(columns)
    for column, measure, texts in zip(columns, measures, above, strict=True):
        column.name = " ".join(filter(None, [*texts, column.name])) if alike else measure
