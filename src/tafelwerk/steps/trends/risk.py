"""How far the future may stray from a trend, and the trend that allows for it."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Annotated

import numpy as np
import polars as pl
import scipy
from pydantic import Field

from tafelwerk.errors import TafelwerkError
from tafelwerk.methods import random_walk
from tafelwerk.methods.adequacy import Cover
from tafelwerk.methods.arrays import hazard_of
from tafelwerk.methods.trend import fit_trend
from tafelwerk.results import CheckSpec, Result, Verdict
from tafelwerk.steps.trends.damping import by_year, years_around
from tafelwerk.steps.trends.estimation import Window, tables_of
from tafelwerk.tables import Table
from tafelwerk.toolkit.declarations import method, refuse_if
from tafelwerk.toolkit.parameters import Ages, AnyTrend, Dated, Level, Population, TableYear, TrendRisk, Year
from tafelwerk.toolkit.sexes import of_sex
from tafelwerk.toolkit.trends import risk_of, yearly_trend
from tafelwerk.toolkit.years import listed_years, named_year

#: The bounds catch 2 meant as per cent.
Volatility = Annotated[float, Field(ge=0, le=0.1)]
DriftError = Annotated[float, Field(ge=0, le=0.03)]
LIKE_SERIES = CheckSpec("like_series", "The trend lies within the drift error of the series that gives its risk.")


def _like_series(taken: float, own: float, error: float, trend: Table) -> Verdict:
    message = f"On average over the ages, '{trend.name}' improves by {taken:.2%} a year and the series by {own:.2%}."
    cure = (
        f" The gap exceeds the drift error of {error:.2%}, so this risk is too small for that trend. Take both from "
        "the same `years`, or state a larger `drift_error`."
    )
    return Verdict(True, message) if abs(taken - own) <= error else Verdict(False, message + cure)


@refuse_if(
    lambda input, volatility, drift_error: not input and None in (volatility, drift_error),
    "give a series as `input`, or both `volatility` and `drift_error`.",
)
@refuse_if(lambda input, trend: trend and not input, "`trend` is held against a series. Give that as `input`.")
@method("values", checks=[LIKE_SERIES], formula="variance of ln m after h years = volatility^2 h + drift_error^2 h^2")
def trend_risk(
    input: Population | None = None,
    volatility: Volatility | None = None,
    drift_error: DriftError | None = None,
    ages: Ages = (60, 89),
    years: Window | None = None,
    leave_out: Sequence[TableYear] = (),
    trend: AnyTrend | None = None,
) -> Result:
    """The uncertainty of a trend, for `prudent_trend` and `run_off`: as stated, or as a population's past shows it.

    Mortality leaves its trend as a random walk that all ages and both sexes share, and the trend itself may be
    wrong. A lasting break, unlike any in the series, is not covered.

    Args:
        input: A series of at least 15 years, with q, m, or deaths and exposure.
        volatility: The standard deviation of a year's step in ln m. By default from the series, over three to five
            years, and raised for the error of that estimate.
        drift_error: The standard error of the yearly improvement. By default the volatility over the root of the
            series' length, so give the same `years` as to the trend.
        ages: The ages whose mean ln m is followed.
        years: The first and last year. By default, all.
        leave_out: Years that are not to count.
        trend: The trend that this risk is meant for. A check warns if it is slower or faster than the series' own.
    """
    findings, checks = {}, {}
    if input:
        if "last_observed_year" in input.meta:
            input = replace(input, frame=input.frame.filter(pl.col("year") <= input.meta["last_observed_year"]))
        x, t, q, _ = tables_of(input, ages, years, leave_out, None)
        volatility = random_walk.volatility(t, np.log(hazard_of(q)).mean(axis=1)) if volatility is None else volatility
        drift_error = volatility / np.sqrt(np.ptp(t)) if drift_error is None else drift_error
        findings = {"years": listed_years(t)}
        if trend:
            taken = yearly_trend(trend, np.array([int(t[-1])]), x).mean()
            checks[LIKE_SERIES.name] = _like_series(taken, fit_trend(t, q).F.mean(), drift_error, trend)
    sizes = {"volatility": volatility, "drift_error": drift_error}
    return Result(pl.DataFrame([sizes]), {**findings, **sizes}, checks, meta={"year": None})


@method(
    "trend_by_year",
    per_sex=False,
    formula="h years on, ln q lies z sqrt(volatility^2 h + drift_error^2 h^2) beyond the trend",
)
def prudent_trend(
    input: AnyTrend, risk: TrendRisk, from_year: Year | Dated, cover: Cover, level: Level = 0.95
) -> Result:
    """The trend that follows the bound of its own uncertainty from year to year.

    Since every year's rates lie on that bound, annuity values and premiums reach the level at every age and
    interest, and exceed it a little. Before `from_year` the trend stays as it is. The finding `yearly_margin` is the
    mean surcharge on F in the first 25 years.

    Args:
        input: The best estimate of the trend.
        risk: A step of `trend_risk`.
        from_year: The last year whose mortality is known: that of the base table, whose name will do.
        cover: `survival` makes mortality fall faster, `death` more slowly.
        level: The probability that mortality stays on the safe side.
    """
    start = named_year(from_year)
    if start % 1:
        raise TafelwerkError(f"`from_year` is {start:g}. Give a whole year, such as {np.floor(start):g}.")
    years = years_around(input, int(start))
    ahead = np.maximum(np.append(years, years[-1] + 1) - start, 0)
    z, parts = scipy.special.ndtri(level) * (1 if cover == "survival" else -1), {}
    for sex in risk.sexes if input.sexes == ["u"] else input.sexes:
        own, surcharge = of_sex(input, sex), z * np.diff(random_walk.deviation(ahead, *risk_of(risk, sex)))
        F = yearly_trend(own, years, own.ages) + surcharge[:, None]
        parts[sex] = by_year(years, own.ages, F, yearly_margin=abs(surcharge[years >= start][:25].mean()))
    frame = pl.concat(pl.DataFrame(part.columns).select(pl.lit(sex).alias("sex"), "*") for sex, part in parts.items())
    return Result(
        frame, {sex: {**part.findings, "from_year": start} for sex, part in parts.items()}, meta={"year": None}
    )
