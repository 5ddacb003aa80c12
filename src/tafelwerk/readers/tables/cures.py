"""What an error offers where a column's role is open. Each option comes with the case in which it is right."""

from collections.abc import Sequence

import polars as pl

from tafelwerk.readers.cells import labels
from tafelwerk.readers.options import mapping, setting
from tafelwerk.readers.tables.blocks import KEYS, UNNAMED, Block


def as_rates(header: str) -> str:
    return (
        f"Set {mapping('m', header)} if they are deaths over a mean population or years lived, or "
        f"{mapping('q', header)} if over those alive at the start of the year."
    )


def for_unnamed(frame: pl.DataFrame) -> str:
    """Figures above 1 are never offered as q: a unit would then make counts pass for rates."""
    figures = frame[UNNAMED]
    if not figures.dtype.is_numeric() or not (figures > 1).any():
        return f"Set {mapping('q', UNNAMED)} for probabilities of death, or {mapping('m', UNNAMED)} for central rates."
    return (
        f"Set {mapping('deaths', UNNAMED)} if they count deaths, {mapping('exposure', UNNAMED)} if years lived, or "
        f"{mapping('population', UNNAMED)} if the living. If they are no counts but rates, name them q or m that way, "
        "with the `unit` that their publisher states."
    )


def for_ages(block: Block) -> str:
    across = sum(labels.policy_year_of(c.header) is not None and not c.fixed for c in block.columns) > 1
    if across or any(column.name == "policy_year" or "policy_year" in column.fixed for column in block.columns):
        return (
            f"If one holds the age at entry, which stays the same as the policy years pass, name it with "
            f"{mapping('entry_age')}; if the attained age, which rises with them, with {mapping('age')}."
        )
    return f"If one holds ages, name it with {mapping('age')}."


def for_missing(missing: Sequence[str], frame: pl.DataFrame, kind: str, fits: str | None, block: Block) -> str:
    """`fits` is the kind whose columns the table does have."""
    role, has = missing[0].split()[0], set(frame.columns)
    if role == "age":
        return for_ages(block)
    if role == "birth_year" and "year" in has:
        return f"If its years are years of birth, set {setting('year_axis', 'birth')}; else the kind is population."
    if role == "year" and any("birth_year" in column.fixed for column in block.columns):
        return (
            f"Its years are years of birth, and rates by those have {setting('kind', 'generation')}. If they are "
            f"calendar years, set {setting('year_axis', 'calendar')}."
        )
    if kind == "experience" and any(
        column.fixed and UNNAMED in (column.name, column.called) for column in block.columns
    ):
        return (
            "It holds one figure for each cell. Give deaths and exposure as two files to `tafelwerk graduate`, or as "
            "two sources of kind population to `death_rates`."
        )
    if kind == "population" and UNNAMED in has and role != "year":
        return f"Say what '{UNNAMED}' holds. {for_unnamed(frame)}"
    if fits and UNNAMED not in has:
        return f"They fit {setting('kind', fits)}. If another column holds {role}, name it with {mapping(role)}."
    return f"Name the right one with {mapping(role, UNNAMED if UNNAMED in has and role not in KEYS else 'COLUMN')}."
