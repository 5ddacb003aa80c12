"""Rows that hold groups of ages. A step gets them only if it says that it can tell them from single ages."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl

from tafelwerk.errors import TafelwerkError, spans
from tafelwerk.methods import ungrouping
from tafelwerk.methods.arrays import Floats, Integers
from tafelwerk.tables import AGE_GROUPS, OLDEST_AGE, Table
from tafelwerk.toolkit.declarations import Function
from tafelwerk.toolkit.experience import summed
from tafelwerk.toolkit.rows import each_series

#: Under this key, a table of rates has the keys and the central rate of each open group that follows its last age.
OPEN_GROUP = "open_group"
_LIVES = ("exposure", "population", "lives")


def takes_groups(function: Function) -> Function:
    """Mark a step that gets its inputs with their `age_width` and `open_age`."""
    function.__dict__["takes_groups"] = True
    return function


def is_grouped(table: Table) -> bool:
    return table.kind != "values" and "age_width" in table.frame.columns and bool((table.frame["age_width"] > 1).any())


def open_rows(table: Table) -> pl.DataFrame:
    held = table.kind != "values" and "open_age" in table.frame.columns
    return table.frame.filter("open_age") if held else table.frame.clear()


def without_open(table: Table) -> tuple[Table, list[str]]:
    """The table without its open groups, and a note on them."""
    if table.kind == "values" or "open_age" not in table.frame.columns:
        return table, []
    starts = spans(open_rows(table)["age"])
    notes = [f"Left out the open age group from {starts} of '{table.name}'."] if starts else []
    keys = tuple(key for key in table.keys if key != "open_age")
    return replace(table, frame=table.frame.filter(~pl.col("open_age")).drop("open_age"), keys=keys), notes


def single_ages(table: Table) -> tuple[Table, list[str]]:
    """The table for a step that knows single ages only, and a note on what it loses."""
    if is_grouped(table):
        first = table.frame.filter(pl.col("age_width") > 1).row(0, named=True)
        raise TafelwerkError(
            f"'{table.name}' has groups of ages such as {first['age']}-{first['age'] + first['age_width'] - 1}, where "
            "single ages are needed. Put a step of `ungroup` before this one; `automatic_graduation` takes groups."
        )
    table, notes = without_open(table)
    return replace(table, frame=table.frame.drop("age_width", strict=False)) if table.kind != "values" else table, notes


def summed_groups(experience: Table, by: Sequence[str] = ()) -> Table:
    """As `summed`, for experience whose groups must be the same in all that is added up."""
    bounds = tuple(name for name in AGE_GROUPS if name in experience.frame.columns)
    sums = summed(replace(experience, keys=(*experience.keys, *bounds)), (*by, *bounds))
    sums = replace(sums, keys=tuple(key for key in sums.keys if key not in bounds))
    for rows in _series(sums):
        ages, widths = rows["age"].to_numpy(), _widths(rows, 1000)
        if (clash := ages[1:] < (ages + widths)[:-1]).any():
            raise TafelwerkError(
                f"the parts of '{experience.name}' are grouped differently at age {ages[1:][clash][0]}, so they cannot "
                "be added up. Put a step of `ungroup` before this one."
            )
    return sums


def _series(table: Table) -> list[pl.DataFrame]:
    return [rows for _, rows in each_series(table.frame, [key for key in table.keys if key != "age"])]


def _widths(rows: pl.DataFrame, last_age: int) -> Integers:
    widths = rows["age_width"].fill_null(1).to_numpy() if "age_width" in rows.columns else np.ones(rows.height)
    if "open_age" in rows.columns:
        widths = np.where(rows["open_age"].to_numpy(), last_age + 1 - rows["age"].to_numpy(), widths)
    return np.asarray(widths, dtype=np.int64)


def _shares(parts: Floats, group: Integers, otherwise: Floats) -> Floats:
    sums = np.bincount(group, parts)[group]
    return np.asarray(np.divide(parts, sums, out=otherwise.copy(), where=sums > 0))


def _spread(rows: pl.DataFrame, keys: Sequence[str], counts: Sequence[str], last_age: int) -> pl.DataFrame:
    """One series by single age. A gap counts as an empty group, and gives no rows."""
    ages, widths = rows["age"].to_numpy(), _widths(rows, last_age)
    if (widths < 1).any():
        raise TafelwerkError(f"the open group starts at age {ages[-1]}. Choose a `last_age` above that.")
    bounds = np.union1d(ages, ages + widths)
    held, widths = np.searchsorted(bounds, ages), np.diff(bounds)
    group = np.repeat(np.arange(widths.size), widths)
    totals = {name: np.zeros(widths.size) for name in counts}
    for name in counts:
        totals[name][held] = rows[name].cast(pl.Float64).to_numpy()
    known = {name: np.nan_to_num(figures) for name, figures in totals.items()}
    lives = {name: ungrouping.lives(known[name], widths) for name in _LIVES if name in counts and known[name].any()}
    exposure, level = next(iter(lives.values()), None), 1 / widths[group]
    living = level if exposure is None else _shares(exposure, group, level)
    dying = living
    if "deaths" in counts:
        dying = _shares(ungrouping.deaths(known["deaths"], widths, exposure, int(ages[0])), group, living)
    columns: dict[str, Any] = {"age": np.arange(bounds[0], bounds[-1])}
    for name in counts:
        shares = _shares(lives[name], group, level) if name in lives else dying if "deaths" in name else living
        columns[name] = pl.Series(totals[name][group] * shares, nan_to_null=True)
    labels = [rows[key].new_from_index(0, group.size) for key in keys if key != "age"]
    return pl.DataFrame(columns).hstack(labels).filter(np.isin(group, held))


def ungrouped(table: Table, counts: Sequence[str], last_age: int = OLDEST_AGE) -> Table:
    """These counts by single age, with each group's total kept. An open group ends with `last_age`."""
    frame = pl.concat(_spread(rows, table.keys, counts, last_age) for rows in _series(table))
    return replace(table, frame=frame[:, [*table.keys, *counts]])
