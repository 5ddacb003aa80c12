"""Trends from a series of period tables, or from two tables, and their adjustment."""

from collections.abc import Sequence
from typing import Annotated

import numpy as np
import polars as pl
from pydantic import Field

from tafelwerk.errors import TafelwerkError, spans
from tafelwerk.methods import trend
from tafelwerk.methods.arrays import Floats, Integers
from tafelwerk.results import Result
from tafelwerk.tables import Table
from tafelwerk.toolkit.declarations import method, refuse_if
from tafelwerk.toolkit.parameters import (
    Ages,
    AnyTrend,
    Improvement,
    NonNegative,
    Period,
    Population,
    TableYear,
    Year,
    YearWeights,
    span,
)
from tafelwerk.toolkit.rates import series_rates
from tafelwerk.toolkit.years import listed_years, weights_of, year_of

Window = tuple[TableYear, TableYear]
_UNDATED = "'{table.name}' does not say which year its rates belong to. Set `year` on its source."


def tables_of(
    series: Table, ages: Ages | None, years: Window | None, leave_out: Sequence[float], weights: YearWeights | None
) -> tuple[Integers, Floats, Floats, Floats]:
    """Ages, years, rates by year and age, and each year's weight. By default, the ages where all rates are below 1."""
    rates = series_rates(series)
    for year in leave_out:
        year_of(rates, year)
    t = rates.frame["year"].unique().sort().to_numpy().astype(np.float64)
    w = weights_of(t, weights, series.name)
    inside = ~np.isin(t, leave_out) & ((t >= years[0]) & (t <= years[1]) if years else True)
    if idle := [year for year in t[~inside] if (weights or {}).get(year)]:
        raise TafelwerkError(
            f"`year_weights` gives {listed_years(idle)} a weight, but `years` or `leave_out` leaves it out. Remove one."
        )
    chosen, w = t[inside & (w > 0)], w[inside & (w > 0)]
    if chosen.size < trend.LEAST_TABLES:
        raise TafelwerkError(
            f"a trend needs the tables of at least {trend.LEAST_TABLES} years, but has {chosen.size}; "
            f"'{series.name}' holds {listed_years(t) or 'none'}. Widen `years`, or use `implied_trend` for two tables."
        )
    tables = [year_of(rates, year) for year in chosen]
    if not ages:
        shared = set.intersection(*(set(table.frame.filter(pl.col("q") < 1)["age"]) for table in tables))
        if not shared:
            raise TafelwerkError(f"the years of '{series.name}' share no age. Narrow `years`.")
        ages = (min(shared), max(shared))
    x = span(ages)
    q = np.array([table.at(x) for table in tables])
    if (faulty := (q <= 0) | (q >= 1)).any():
        row = int(np.argmax(faulty.any(axis=1)))
        raise TafelwerkError(
            f"'{series.name}' has q = 0 or 1 in {chosen[row]:g} at age {spans(x[faulty[row]])}, which gives ln q no "
            f"trend. All such ages: {spans(x[faulty.any(axis=0)])}. Narrow `ages`, or name the year in `leave_out`."
        )
    return x, chosen, q, w


def _used(years: Floats) -> dict[str, object]:
    return {"tables": years.size, "years": listed_years(years)}


def _correlations(x: Integers, q: Floats, fit: trend.TrendFit) -> dict[str, object]:
    """Of the year and ln q, from the slope's t-statistic. An age whose rate never changes has none."""
    if not (moving := np.ptp(q, axis=0) > 0).any():
        return {}
    F, error = fit.F[moving], fit.standard_error[moving]
    r = -F / np.sqrt(F**2 + (len(q) - 2) * error**2)
    weakest = np.abs(r).argmin()
    return {"mean_correlation": r.mean(), "weakest_correlation": {"age": x[moving][weakest], "r": r[weakest]}}


@method("trend", formula="ln q(x, t) = B(x) - F(x) t, by least squares for each age")
def log_linear_trend(
    input: Population,
    ages: Ages | None = None,
    years: Window | None = None,
    leave_out: Sequence[TableYear] = (),
    year_weights: YearWeights | None = None,
) -> Result:
    """The yearly improvement at each age, from a series of at least three period tables.

    The column `standard_error` takes the tables as independent, so it is too low where their periods overlap. The
    findings hold the means over the ages of F, of the improvement 1 - exp(-F) and of the correlation of the year with
    ln q, which is -1 for a steady fall.

    Args:
        input: A series with q, m, or deaths and exposure. From m, q is 1 - exp(-m).
        ages: The first and last age. By default, those that every year has.
        years: The first and last year. By default, all. A table of several years counts at their middle.
        leave_out: Years that are not to count, such as those of a pandemic.
        year_weights: From 0 to 1 for years that are to count less, such as `{ 2020 = 0.25 }`. 0 leaves a year out.
    """
    x, t, q, w = tables_of(input, ages, years, leave_out, year_weights)
    fit = trend.fit_trend(t, q, w)
    columns = {"age": x, "F": fit.F, "standard_error": fit.standard_error}
    means = {"mean_trend": fit.F.mean(), "mean_improvement": -np.expm1(-fit.F).mean()}
    return Result(columns, {**_used(t), **means, **_correlations(x, q, fit)}, meta={"year": None})


@method("period", formula="q(x) = exp(B(x) - F(x) year), with B and F from least squares on ln q")
def projected_table(
    input: Population,
    year: TableYear,
    ages: Ages | None = None,
    years: Window | None = None,
    leave_out: Sequence[TableYear] = (),
    year_weights: YearWeights | None = None,
) -> Result:
    """The period table of a base year, read off the regression lines through a series of tables.

    The lines are not moved to pass through the latest table, whose rates hold that year's chance.

    Args:
        input: A series with q, m, or deaths and exposure. From m, q is 1 - exp(-m).
        year: The base year.
        ages: The first and last age. By default, those that every year has.
        years: The first and last year to fit to. By default, all.
        leave_out: Years that are not to count.
        year_weights: From 0 to 1 for years that are to count less, such as `{ 2020 = 0.25 }`. 0 leaves a year out.
    """
    x, t, q, w = tables_of(input, ages, years, leave_out, year_weights)
    rates = trend.fit_trend(t, q, w).rates(year)
    if (rates >= 1).any():
        raise TafelwerkError(f"q reaches 1 by {year:g} at age {spans(x[rates >= 1])}. Narrow `ages`.")
    return Result({"age": x, "q": rates}, _used(t), meta={"year": year})


@method("values", formula="for each window: ln q(x, t) = B(x) - F(x) t; improvement = 1 - exp(-F)")
def rolling_trends(
    input: Population,
    window: Annotated[int, Field(ge=trend.LEAST_TABLES)] = 10,
    step: Annotated[int, Field(ge=1)] = 1,
    ages: Ages | None = None,
    years: Window | None = None,
    leave_out: Sequence[TableYear] = (),
) -> Result:
    """Trends over windows that roll back from the latest table, to show how far a trend has varied.

    The findings name the lowest and the highest improvement, and the share of them that is negative.

    Args:
        input: A series with q, m, or deaths and exposure.
        window: The number of tables in a window.
        step: The number of tables from one window to the next.
        ages: The first and last age. By default, those that every year has.
        years: The first and last year. By default, all.
        leave_out: Years that are not to count. A window that spans them reaches further back.
    """
    x, t, q, _ = tables_of(input, ages, years, leave_out, None)
    if t.size < window:
        raise TafelwerkError(f"'{input.name}' has {t.size} tables in these years. Lower `window`.")
    frames = []
    for last in range(t.size, window - 1, -step):
        rows = slice(last - window, last)
        F = trend.fit_trend(t[rows], q[rows]).F
        columns = {"first_year": t[rows][0], "last_year": t[rows][-1], "age": x, "F": F, "improvement": -np.expm1(-F)}
        frames.append(pl.DataFrame(columns))
    frame = pl.concat(frames).sort("improvement", maintain_order=True)
    findings = {
        "windows": len(frames),
        "lowest": frame.drop("F").row(0, named=True),
        "highest": frame.drop("F").row(-1, named=True),
        "share_negative": (frame["improvement"] < 0).mean(),
    }
    return Result(frame, findings, meta={"year": None}, keys=("first_year", "last_year", "age"))


def calendar_years(table: Table, ages: Integers) -> Floats:
    """The year that each rate of a period table or of one cohort's table belongs to."""
    if "year" in table.meta:
        return np.full(ages.size, float(table.meta["year"]))
    if "birth_year" in table.meta:
        return np.asarray(ages + float(table.meta["birth_year"]))
    raise TafelwerkError(_UNDATED.format(table=table))


@refuse_if(lambda input: input.undated, _UNDATED.replace("table", "input"))
@refuse_if(lambda other, birth_year: other.undated and birth_year is None, _UNDATED.replace("table", "other"))
@method("trend", formula="F(x) = ln(q(x) / other(x)) / (year of other(x) - year of q(x))")
def implied_trend(input: Period, other: Period, ages: Ages | None = None, birth_year: Year | None = None) -> Result:
    """The trend that leads from one table to another.

    At the age where a cohort meets the period table's year, the trend is interpolated from the ages beside it.

    Args:
        input: A table that states its year.
        other: A table of another year, or the table of one cohort.
        ages: The first and last age. By default, those where both tables have a rate below 1.
        birth_year: Says that `other` is the table of this cohort.
    """
    shared = np.intersect1d(input.ages[input.at(input.ages) < 1], other.ages[other.at(other.ages) < 1])
    x = span(ages) if ages else shared
    if not x.size:
        raise TafelwerkError(f"'{input.name}' and '{other.name}' share no age. Extend one of them.")
    years = (calendar_years(other, x) if birth_year is None else x + birth_year) - calendar_years(input, x)
    F = trend.implied_trend(x, input.at(x), other.at(x), years)
    findings = {"interpolated_ages": spans(x[years == 0])} if not years.all() else {}
    return Result({"age": x, "F": F}, findings, meta={"year": None})


@refuse_if(lambda least, most: None not in (least, most) and least > most, "`least` lies above `most`. Swap them.")
@method(
    "trend",
    keeps=["trend_by_year"],
    formula="1 - exp(-new F) = share * (1 - exp(-F)) + surcharge, kept between least and most",
)
def adjust_trend(
    input: AnyTrend,
    surcharge: Improvement = 0.0,
    share: NonNegative = 1.0,
    least: Improvement | None = None,
    most: Improvement | None = None,
) -> Result:
    """Scale, raise and cap a trend's yearly improvement, in this order.

    All figures refer to the improvement 1 - exp(-F). To multiply F itself, use `apply_factors`.

    Args:
        input: The trend, by age or by age and year.
        surcharge: Added to the improvement, such as 0.0025 for a quarter of a percentage point.
        share: Multiplies the improvement, such as 0.75 for a target trend.
        least: The lowest improvement.
        most: The highest improvement.
    """
    low, high = (-np.log1p(-bound) if bound is not None else side for bound, side in ((least, -np.inf), (most, np.inf)))
    by_year = input.kind == "trend_by_year"
    x = input.frame["age"].to_numpy() if by_year else input.ages
    F = trend.add_improvement(input.frame["F"] if by_year else input.at(x, "F"), surcharge, share)
    bounded = {"raised_ages": spans(x[low > F]), "capped_ages": spans(x[high < F])}
    columns = {**({"year": input.frame["year"]} if by_year else {}), "age": x, "F": np.clip(F, low, high)}
    return Result(columns, {key: ages for key, ages in bounded.items() if ages})
