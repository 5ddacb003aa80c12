"""Classes such as smokers and non-smokers: keys that tell several tables of one sex apart."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import polars as pl

from tafelwerk.tables import KINDS, TRENDS, Table

#: A value for each of some keys, such as {"smoker": "yes"}. The empty class is the whole table.
Class = Mapping[str, Any]

#: The kinds that count no lives, so that one table can serve several classes.
RATE_KINDS = ("period", "generation", "select", *TRENDS, "margin", "age_shift")
#: In a file of figures, the class of rows that leave its column empty.
BLANK = "blank"
#: Under this key, a step that ran for several classes has each one's findings.
BY_CLASS = "by_class"


def is_select_generation(table: Table) -> bool:
    """Whether a generation table is also by policy year, of which the last holds for all later ones."""
    by_policy_year = "policy_year" in table.keys and "policy_year" not in table.meta.get("per", ())
    return table.kind == "generation" and by_policy_year and table.frame["policy_year"].dtype.is_integer()


def is_select(table: Table) -> bool:
    return table.kind == "select" or is_select_generation(table)


def own_keys(table: Table) -> tuple[str, ...]:
    """The keys that are no classes."""
    return ("sex", "birth_year", "policy_year", "age") if is_select_generation(table) else KINDS[table.kind].keys


def further_keys(table: Table) -> tuple[str, ...]:
    """The keys without which a table of rates would have several rows for one cell."""
    own = own_keys(table)
    further = tuple(key for key in table.keys if key not in own) if table.kind in RATE_KINDS else ()
    return further if further and table.frame[:, list(own)].is_duplicated().any() else ()


def class_keys(table: Table) -> tuple[str, ...]:
    """The keys that `per` made, and the further keys of rates."""
    return tuple(key for key in dict.fromkeys((*table.meta.get("per", ()), *further_keys(table))) if key in table.keys)


def texts(column: pl.Series) -> pl.Series:
    """Classes are matched as text, since the company 7 of a table is the company '7' of policy records."""
    # Without its name, which Polars might take for a pattern.
    text = column.alias("").cast(pl.String).replace(BLANK, "").fill_null("")
    return text.str.strip_suffix(".0") if column.dtype.is_float() else text


def _text(value: object) -> str:
    return str(value if type(value) is int else texts(pl.Series([value]))[0])


def label(group: Class) -> str:
    """Such as `smoker = yes, product = term`."""
    return ", ".join(f"{key} = {_text(value) or '(blank)'}" for key, value in group.items())


def classes_in(table: Table, keys: Sequence[str]) -> list[Class]:
    """Each combination of these keys that has rows, in order. Without keys, the one empty class."""
    rows = dict.fromkeys(table.frame[:, list(keys)].rows()) if keys else [()]
    return [dict(zip(keys, row, strict=True)) for row in sorted(rows, key=lambda row: [(v is None, v) for v in row])]


def is_in(frame: pl.DataFrame, group: Class) -> pl.Series:
    """Which rows belong to a class. A column that the frame lacks rules out none."""
    keep = pl.repeat(True, frame.height, eager=True)
    for key in group.keys() & set(frame.columns):
        keep &= texts(frame[key]) == _text(group[key])
    return keep


def of_class(table: Table, group: Class) -> Table:
    """The rows of a class. A table without its columns serves it whole."""
    shared = {key: value for key, value in group.items() if key in table.keys}
    return replace(table, frame=table.frame.filter(is_in(table.frame, shared))) if shared else table


def alone(table: Table, group: Class) -> Table:
    """The rows of a class as a table that knows of no others."""
    part = of_class(table, group)
    gone = [key for key in group if key in table.keys and key not in KINDS[table.kind].keys]
    frame = part.frame[:, [name for name in part.frame.columns if name not in gone]]
    return replace(part, frame=frame, keys=tuple(key for key in table.keys if key not in gone))


def by_class(table: Table) -> list[Table]:
    """A table for each class, named after it."""
    return [
        replace(alone(table, group), name=f"{table.name}, {label(group)}") if group else table
        for group in classes_in(table, class_keys(table))
    ]


def findings_by_class(findings: Mapping[str, Any]) -> Mapping[str, Mapping[str, Any]]:
    """Each class's findings under its label, or all of them under an empty one."""
    classes = findings.get(BY_CLASS)
    nested = (
        len(findings) == 1 and isinstance(classes, Mapping) and all(isinstance(f, Mapping) for f in classes.values())
    )
    return findings[BY_CLASS] if nested else {"": findings}
