"""Between period tables and generation tables. A life is aged x in the year birth year + x."""

from dataclasses import replace
from typing import Annotated

import numpy as np
import polars as pl

from tafelwerk.errors import TafelwerkError, spans
from tafelwerk.methods import trend as trends
from tafelwerk.methods.arrays import Floats, Integers
from tafelwerk.results import CheckSpec, Result, Verdict
from tafelwerk.steps.trends.estimation import calendar_years
from tafelwerk.tables import Table
from tafelwerk.toolkit.declarations import SAME, Input, method, refuse_if
from tafelwerk.toolkit.groups import OPEN_GROUP, open_rows, single_ages, takes_groups
from tafelwerk.toolkit.parameters import (
    Ages,
    AgeShift,
    AnyTrend,
    Dated,
    Generation,
    Period,
    TableYear,
    Trend,
    Year,
    Years,
    span,
)
from tafelwerk.toolkit.rates import series_rates, shifted
from tafelwerk.toolkit.references import refuse_classes, rows_of
from tafelwerk.toolkit.trends import summed_improvement
from tafelwerk.toolkit.years import MIDDLE, named_year, year_of

BELOW_ONE = CheckSpec("below_one", "The trend takes no rate to 1, where it would be capped.")
_UNDATED = "'{input.name}' does not say which year its rates belong to. Give `base_year`."


def _trend_at(trend: Table, x: Integers, q: Floats) -> Floats:
    """The trend at a table's ages. A closing rate of 1 needs none."""
    F = np.zeros(x.size)
    F[q < 1] = trend.at(x[q < 1], "F")
    return F


def _moved(trend: Table, x: Integers, q: Floats, start: Floats | float, end: Floats | float) -> Floats:
    """The rates in other years, which may have a row for each cohort. A closing rate of 1 needs no trend."""
    since, until, _ = np.broadcast_arrays(start, end, x)
    improvement, moving = np.zeros(until.shape), q < 1
    improvement[..., moving] = summed_improvement(trend, x[moving], since[..., moving], until[..., moving])
    return trends.project(q, improvement, 1)


def _base_year(table: Table, given: float | None) -> float:
    stated = given if given is not None and MIDDLE in table.meta else table.meta.get("year", given)
    if "birth_year" in table.meta:
        raise TafelwerkError(f"'{table.name}' is one cohort's table. Make a period table of it with `apply_trend`.")
    if stated is None:
        raise TafelwerkError(_UNDATED.format(input=table))
    if given not in (None, stated):
        raise TafelwerkError(
            f"`base_year` is {given:g}, but '{table.name}' belongs to {stated:g}. "
            "Leave `base_year` out, or move the table with `apply_trend`."
        )
    return float(stated)


def _below_one(capped: pl.DataFrame) -> dict[str, Verdict]:
    message = f"{capped.height} rates are capped at 1." if capped.height else "No rate is capped."
    return {BELOW_ONE.name: Verdict(capped.is_empty(), message, capped.head(25).to_dicts())}


@takes_groups
@method("period")
def period_table(
    input: Annotated[Table, Input("population", "generation")], year: TableYear | Dated, ages: Ages | None = None
) -> Result:
    """The rates of one calendar year, from a series or from a generation table.

    Args:
        input: A generation table, or a series with q, m, or deaths and exposure. From m, q is 1 - exp(-m).
        year: The year. For a table of several years, such as 2002/04, their middle. The name of experience stands
            for its middle year, rounded.
        ages: The first and last age. By default, all that the year has.
    """
    year = named_year(year)
    if input.kind == "generation":
        input = replace(input, frame=input.frame.with_columns(year=pl.col("birth_year") + pl.col("age")))
    table = year_of(series_rates(single_ages(input)[0]), year)
    x = span(ages) if ages else table.ages
    closing, notes = [], []
    for row in open_rows(input).filter(year=year, age=int(x[-1]) + 1).to_dicts():
        notes.append(f"The open age group from {row['age']} has no q; `close` can end the table with its rate.")
        if row.get("m") and input.meta.get("exposure") != "initial":
            closing.append({key: row[key] for key in (*input.keys, "m") if key != "year"})
    return Result({"age": x, "q": table.at(x)}, meta={"year": year, OPEN_GROUP: closing}, notes=notes)


@refuse_if(lambda input, base_year: input.undated and base_year is None, _UNDATED)
@method(SAME, along_age=True, checks=[BELOW_ONE], formula="q(x, year) = q(x, base year) exp(-F(x) (year - base year))")
def apply_trend(
    input: Annotated[Table, Input("period", "select")],
    trend: AnyTrend,
    year: TableYear,
    base_year: TableYear | None = None,
) -> Result:
    """Move a table along a trend to another calendar year. A closing rate of 1 stays 1.

    Args:
        input: A period or select table, or the table of one cohort.
        trend: The trend by age, or by age and year, at every age of the table.
        year: The year to move to.
        base_year: The year of the input. By default the one it states, or the middle year of its experience.
    """
    x, q = input.ages, input.at(input.ages)
    of_cohort = "birth_year" in input.meta and base_year is None
    start = calendar_years(input, x) if of_cohort else _base_year(input, base_year)
    moved = _moved(trend, x, q, start, year)
    frame = pl.DataFrame({"age": x, "q": moved})
    findings = {} if of_cohort else {"base_year": start}
    return Result(frame, findings, _below_one(frame.filter((moved == 1) & (q < 1))), {"year": year, "birth_year": None})


@refuse_if(lambda input, base_year: input.undated and base_year is None, _UNDATED)
@refuse_if(
    lambda target_trend, damping_years: (target_trend is None) != (damping_years is None),
    "give both `target_trend` and `damping_years`, or neither.",
)
@refuse_if(
    lambda trend, target_trend: target_trend and trend.kind == "trend_by_year",
    "`target_trend` damps a trend by age. Let '{trend.name}' converge with `damp_trend`.",
)
@method("generation", checks=[BELOW_ONE], formula="q(x, birth year) = q(x) exp(-F(x) (birth year + x - base year))")
def generation_table(
    input: Annotated[Table, Input("period", "select")],
    trend: AnyTrend,
    birth_years: Years,
    base_year: TableYear | None = None,
    target_trend: Trend | None = None,
    damping_years: Years | None = None,
) -> Result:
    """A table for each year of birth, from a base table and a trend that may be damped.

    The trend also leads back to the years before the base year. A closing rate of 1 stays 1. A select base table gives
    a generation table that is also by policy year.

    Args:
        input: The base table: a period or select table.
        trend: The trend by age, or by age and year, at every age of the base table. By year, it must reach back to
            the first year of birth plus the first age.
        birth_years: The first and last year of birth.
        base_year: The year of the base table. By default the one it states, or the middle year of its experience.
        target_trend: The trend that `trend` runs into.
        damping_years: The step from year t to t + 1 follows `trend` up to the first of these years, and
            `target_trend` from the second on. Between them it is linear in t.
    """
    refuse_classes(input)
    rows, born, year = rows_of(input), span(birth_years), _base_year(input, base_year)
    x, q = rows["age"].to_numpy().astype(np.int64), rows["q"].to_numpy().astype(np.float64)
    if target_trend:
        F, target = (_trend_at(each, x, q) for each in (trend, target_trend))
        rates = trends.generation_rates(x, q, F, year, born, target=target, damping=damping_years)
    else:
        rates = _moved(trend, x, q, year, np.add.outer(born, x).astype(np.float64))
    keys = {key: np.tile(rows[key].to_numpy().astype(np.int64), born.size) for key in rows.columns[:-1]}
    frame = pl.DataFrame({"birth_year": born.repeat(x.size), **keys, "q": rates.ravel()})
    capped = frame.filter(((rates == 1) & (q < 1)).ravel())
    return Result(frame, {"base_year": year}, _below_one(capped), {"year": None})


@method("generation", formula="q(x, birth year) = q(x + shift(birth year))")
def shifted_table(input: Period, shift: AgeShift) -> Result:
    """The generation table that a base table and its age shift stand for. A shifted age below 0 counts as 0.

    Args:
        input: The base table.
        shift: Its age shift.
    """
    return Result(rows_of(shifted(input, shift)), meta={"year": None})


@method("period")
def cohort_table(input: Generation, birth_year: Year, ages: Ages | None = None) -> Result:
    """The rates of one year of birth, as a table by age alone.

    Args:
        input: The generation table.
        birth_year: The year of birth.
        ages: The first and last age. By default, all that the cohort has.
    """
    table = input.where(birth_year=birth_year)
    if table.frame.is_empty():
        known = spans(input.frame["birth_year"].unique())
        raise TafelwerkError(f"'{input.name}' has no year of birth {birth_year}. Choose from: {known}.")
    x = span(ages) if ages else table.ages
    return Result({"age": x, "q": table.at(x)}, meta={"year": None, "birth_year": birth_year})
