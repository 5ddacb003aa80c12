"""A tidy frame's axes as all tables here have them: attained ages, and policy years from 1."""

import itertools

import polars as pl

from tafelwerk.errors import TafelwerkError, spans
from tafelwerk.readers.cells import labels
from tafelwerk.readers.files.file import File
from tafelwerk.readers.files.grid import text_of
from tafelwerk.readers.options import mapping, setting
from tafelwerk.readers.table_options import for_tables
from tafelwerk.readers.tables.blocks import Block
from tafelwerk.readers.tables.selection import axis_shown
from tafelwerk.readers.vocabulary import age_axis_in, is_duration, role_of
from tafelwerk.tables import KINDS

FROM_ZERO = "The file counts policy years from 0; here they count from 1."
#: Recipes rely on `age` beside `policy_year` being attained. So this note is no refusal, but fails `plausible`.
DOUBTED_AGES = (
    "Took the ages as attained, though the rates rise along a row as they do with age. "
    f"Set {setting('age_axis', 'entry')} if a row follows lives from their entry, "
    f"or else {setting('age_axis', 'attained')}."
)


def with_select_axes(frame: pl.DataFrame, block: Block, file: File) -> pl.DataFrame:
    stated = for_tables(file.options)
    headers = {column.name: column.header for column in block.columns}
    named = "age" not in frame.columns or role_of(headers.get("age", "")) == "entry_age"
    axis = block.age_axis or stated.age_axis or ("entry" if named else None)
    if not (ages := "age" if "age" in frame.columns else "entry_age" if "entry_age" in block.meant else None):
        return frame
    if "policy_year" not in frame.columns:
        if axis == "entry" and (ages != "age" or stated.age_axis):
            raise TafelwerkError(
                f"{block.grid.place} goes by age at entry, which gives no attained age without the policy year. Name "
                f"its column with {mapping('policy_year')}. If no time has passed since entry, set "
                f"{setting('age_axis', 'attained')}."
            )
        return frame.rename({ages: "age"})

    header, shown = headers.get("policy_year"), None
    if not axis and _says_attained(block):
        axis = "attained"
    elif not axis:
        shown = axis_shown(frame)
        axis = age_axis_in(" ".join([block.grid.sheet, *block.titles]))
        # A title may mention the age at entry in passing, so rates that could bear it out must do so.
        telling = "deaths" not in frame.columns and frame["policy_year"].n_unique() > 3
        if axis == "entry" and (shown == "attained" or (telling and not shown)):
            raise _undecided(
                block, "speaks of ages at entry in its title, but its rates look like those by attained age"
            )
    # Recipes choose rows of experience by the numbers in a column that they call the policy year themselves.
    recognised = header is None or (is_duration(header) and "policy_year" not in file.options.columns)
    counted = "deaths" in frame.columns
    lowest = frame["policy_year"].min()
    first = stated.first_policy_year if block.age_axis is None else 1
    if first is None:
        first = 0 if lowest == 0 and (recognised or axis == "entry" or not counted) else 1
        if lowest and header and is_duration(header):
            file.note(f"Took '{header}' to count from 1. If it counts from 0, set {setting('first_policy_year', 0)}.")
    elif first == 1 and lowest == 0:
        raise TafelwerkError(f"{block.grid.place} has a policy year 0. Set {setting('first_policy_year', 0)}.")
    if first == 0:
        file.note(FROM_ZERO)
        frame = frame.with_columns(pl.col("policy_year") + 1)

    if axis == "entry":
        if {"age_width", "open_age"} & set(frame.columns):
            raise TafelwerkError(f"{block.grid.place} has groups of entry ages, which give no attained age. Give each.")
        if counted and (pooled := _open_policy_year(block)):
            raise TafelwerkError(
                f"{block.grid.place} pools the policy years '{pooled}' by age at entry, which gives no attained age. "
                "Give each policy year or the attained age, or remove these rows."
            )
        steps = frame[ages].drop_nulls().unique().sort().diff().drop_nulls()
        if counted and len(steps) > 2 and (steps >= 5).all() and stated.age_width != 1:
            raise TafelwerkError(
                f"{block.grid.place} seems to have groups of entry ages, which give no attained age. Give each; or, if "
                f"all lives of a row did enter at its age, set {setting('age_width', 1)}."
            )
        file.note("The ages are at entry; the attained age is that plus the policy year less 1.")
        frame = frame.with_columns(pl.col(ages) + pl.col("policy_year") - 1)
    elif axis is None and shown == "entry" and not recognised:
        file.note(DOUBTED_AGES)
    elif axis is None and shown == "entry":
        raise _undecided(block, "does not say which ages its rows have, and its rates rise along a row as with age")
    elif axis is None and shown is None and (recognised or not counted or header != "policy_year"):
        file.note(f"Took the ages as attained. If they are at entry, set {setting('age_axis', 'entry')}.")
    return frame.rename({ages: "age"})


def _open_policy_year(block: Block) -> str | None:
    cells = [text_of(cell) for column in block.columns if column.name == "policy_year" for cell in column.distinct()]
    cells += [column.header for column in block.columns if "policy_year" in column.fixed]
    return next(filter(labels.is_open_policy_year, cells), None)


def _says_attained(block: Block) -> bool:
    """By the header of the ages, by ages at entry beside them, or by being a table as Tafelwerk writes it."""
    headers = [column.header for column in block.columns]
    own = [header for header in headers if header not in ("table", "birth_year")][:3] == list(KINDS["select"].keys)
    return (
        own
        or any(column.name == "age" and age_axis_in(column.header) == "attained" for column in block.columns)
        or any(role_of(header) == "entry_age" or "[x-" in header.replace(" ", "") for header in headers)
    )


def _undecided(block: Block, why: str) -> TafelwerkError:
    return TafelwerkError(
        f"{block.grid.place} {why}. Set {setting('age_axis', 'entry')} if a row follows lives from their entry, or "
        f"else {setting('age_axis', 'attained')}."
    )


def refuse_holes(frame: pl.DataFrame, place: str) -> None:
    """A select table has every policy year, and in each of them every age from the first to the last."""
    series = [key for key in ("sex", "birth_year", "year") if key in frame.columns]
    known = frame.drop_nulls(["age", "policy_year", "q"]).sort("policy_year")
    for (sex, *_), rows in known.partition_by(series, as_dict=True).items():
        years = rows["policy_year"].unique().sort().to_list()
        holes = [f"policy year {low + 1}" for low, high in itertools.pairwise(years) if high > low + 1]
        for year, ages in rows.group_by("policy_year", maintain_order=True).agg("age").rows():
            if missing := spans(set(range(min(ages), max(ages))) - set(ages)):
                holes.append(f"attained age {missing} in policy year {year}")
        if holes:
            raise TafelwerkError(f"{place}: the select table has a hole: no rate for sex {sex}, {holes[0]}. Add it.")
