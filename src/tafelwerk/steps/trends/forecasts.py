"""Forecasts by Lee-Carter and Cairns-Blake-Dowd, and the trend that a forecast gives."""

from collections.abc import Sequence
from typing import Literal

import numpy as np

from tafelwerk.errors import TafelwerkError
from tafelwerk.methods.cohort_cells import Link
from tafelwerk.methods.trend import implied_trend
from tafelwerk.results import Result
from tafelwerk.steps.trends.damping import FIRST_YEAR, by_year
from tafelwerk.steps.trends.forecast_data import Clip, Grid, Series
from tafelwerk.steps.trends.forecast_results import PERIOD_CHECKS, Fitted
from tafelwerk.tables import Table
from tafelwerk.toolkit.declarations import method
from tafelwerk.toolkit.parameters import Ages, Level, Population, Year, Years, YearWeights, span
from tafelwerk.toolkit.rates import find
from tafelwerk.toolkit.years import year_of

Column = Literal["q", "q_lower", "q_upper"]


@method(
    "population",
    checks=PERIOD_CHECKS,
    formula="ln m(x, t) or logit q(x, t) = a(x) + b(x) k(t), with k a random walk with drift",
)
def lee_carter(
    input: Series,
    until: Year,
    ages: Ages | None = None,
    years: Years | None = None,
    leave_out: Sequence[Year] = (),
    link: Link = "log",
    clip: Clip = 0,
    level: Level = 0.95,
    year_weights: YearWeights | None = None,
) -> Result:
    """Fit Lee and Carter's model by maximum likelihood, and forecast it with prediction intervals.

    The forecast starts from the fitted rates of the last year. `period_table` and `forecast_trend` turn it into
    the base table and trend of `generation_table`.

    Args:
        input: Deaths and exposure by age and year.
        until: The last year to give rates for.
        ages: The first and last age. By default, those with exposure.
        years: The first and last year to fit to. By default, all.
        leave_out: Years that are not to count, such as those of a pandemic.
        link: `log` has Poisson deaths. `logit` has binomial deaths; where they exceed the initial exposure it is
            raised to them, and the finding `capped_ages` says so.
        clip: Leave out this many of the earliest and of the latest cohorts.
        level: The probability of the interval from `q_lower` to `q_upper`.
        year_weights: From 0 to 1 for years that are to count less, such as `{ 2020 = 0.25 }`. 0 leaves a year out.
    """
    grid = Grid.chosen(input, ages, years, leave_out, year_weights)
    return Fitted.of(grid, "lee_carter", link, clip, until).forecast(level)


@method(
    "population",
    checks=PERIOD_CHECKS,
    formula="logit q(x, t) = k1(t) + k2(t) (x - mean age), with (k1, k2) a random walk with drift",
)
def cairns_blake_dowd(
    input: Series,
    until: Year,
    ages: Ages,
    years: Years | None = None,
    leave_out: Sequence[Year] = (),
    clip: Clip = 0,
    level: Level = 0.95,
    year_weights: YearWeights | None = None,
) -> Result:
    """Fit the model of Cairns, Blake and Dowd by maximum likelihood, and forecast it like `lee_carter`.

    Args:
        input: Deaths and exposure by age and year.
        until: The last year to give rates for.
        ages: The first and last age. The model suits those from about 55. Ages beyond the data are extrapolated.
        years: The first and last year to fit to. By default, all.
        leave_out: Years that are not to count, such as those of a pandemic.
        clip: Leave out this many of the earliest and of the latest cohorts.
        level: The probability of the interval from `q_lower` to `q_upper`.
        year_weights: From 0 to 1 for years that are to count less, such as `{ 2020 = 0.25 }`. 0 leaves a year out.
    """
    grid = Grid.chosen(input, ages, years, leave_out, year_weights)
    return Fitted.of(grid, "cairns_blake_dowd", "logit", clip, until).forecast(level)


def _span_of(forecast: Table, year: int | None) -> tuple[int, int]:
    if "last_observed_year" not in forecast.meta:
        raise TafelwerkError(f"'{forecast.name}' is no forecast. Use `log_linear_trend` for a series of tables.")
    base, year = forecast.meta["last_observed_year"], year or int(forecast.frame["year"].to_numpy().max())
    if year <= base:
        raise TafelwerkError(f"the data of '{forecast.name}' end in {base}. Forecast, and choose, a later year.")
    return base, year


@method("trend", formula="F(x) = ln(q(x, last observed year) / q(x, year)) / (year - last observed year)")
def forecast_trend(input: Population, year: Year | None = None, column: Column = "q") -> Result:
    """The trend that leads from a forecast's last observed year to its rates in a later year.

    Args:
        input: A step of `lee_carter`, `cairns_blake_dowd` or `cohort_model`.
        year: The later year. By default, the last of the forecast.
        column: Lead to the median `q`, or to a bound. The line lies inside that bound in all earlier years, so for a
            prudent trend use `forecast_trend_by_year`.
    """
    (base, year), x = _span_of(input, year), input.ages
    F = implied_trend(x, year_of(input, base).at(x), year_of(input, year).at(x, column), year - base)
    return Result({"age": x, "F": F}, {"base_year": base, "year": year, "mean_trend": F.mean()}, meta={"year": None})


@method("trend_by_year", formula="F(x, t) = ln(q(x, t) / q(x, t + 1))")
def forecast_trend_by_year(input: Population, column: Column = "q") -> Result:
    """The trend that follows a forecast or its bound from year to year, with any cohort effects.

    The years before the forecast, from 1850 on, have the mean trend of its median.

    Args:
        input: A step of `lee_carter`, `cairns_blake_dowd` or `cohort_model`. Its last step holds for all later
            years, so let it reach as far as the table will be used.
        column: The median `q`, or a bound. Along `q_lower`, annuity values at every age and interest suffice with
            at least (1 + level) / 2, so a forecast with `level = 0.9` gives 95 %. `q_upper` is for death cover.
    """
    (base, last), x = _span_of(input, None), input.ages
    start, later = year_of(input, base).at(x), find(input, x, span((base + 1, last))[:, None], column)
    F = -np.diff(np.log([start, *later]), axis=0)
    years, mean = (
        span((min(FIRST_YEAR, base), last - 1)),
        implied_trend(x, start, year_of(input, last).at(x), last - base),
    )
    return by_year(years, x, np.vstack([np.tile(mean, (years.size - len(F), 1)), F]), base_year=base)
