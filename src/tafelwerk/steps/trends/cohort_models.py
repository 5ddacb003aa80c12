"""Forecasts and simulated paths of the age-period-cohort family."""

from collections.abc import Sequence
from typing import Annotated

import numpy as np
from pydantic import Field

from tafelwerk.errors import TafelwerkError
from tafelwerk.methods.cohort_cells import Link
from tafelwerk.methods.cohort_fit import Model
from tafelwerk.methods.forecasts import JumpOff
from tafelwerk.results import Result
from tafelwerk.steps.trends.forecast_data import Clip, Grid, Series
from tafelwerk.steps.trends.forecast_results import COHORT_CHECKS, Fitted
from tafelwerk.toolkit.declarations import method
from tafelwerk.toolkit.parameters import Ages, Level, Year, Years, YearWeights, span

#: For each sex and class.
_MOST_ROWS = 5_000_000
_FORMULA = "ln m(x, t) or logit q(x, t) = a(x) + sum b_i(x) k_i(t) + g(t - x), with k a random walk and g an ARIMA"


@method("population", checks=COHORT_CHECKS, formula=_FORMULA)
def cohort_model(
    input: Series,
    model: Model,
    until: Year,
    ages: Ages | None = None,
    years: Years | None = None,
    leave_out: Sequence[Year] = (),
    link: Link | None = None,
    clip: Clip = 0,
    level: Level = 0.95,
    year_weights: YearWeights | None = None,
    jump_off: JumpOff = "fitted",
) -> Result:
    """Fit a model of age, period and cohort by maximum likelihood, and forecast it with prediction intervals.

    `period_table` and `forecast_trend` turn the forecast into the base table and trend of `generation_table`.

    Args:
        input: Deaths and exposure by age and year.
        model: `m6` and `m7` add cohorts to `cairns_blake_dowd`, and suit ages from about 55. `renshaw_haberman` adds
            them to `lee_carter`. `apc` and `plat` have a level for each age, and one or two indices.
        until: The last year to give rates for.
        ages: The first and last age. By default, those with exposure.
        years: The first and last year to fit to. By default, all.
        leave_out: Years that are not to count, such as those of a pandemic.
        link: As in `lee_carter`. By default, `logit` for `cairns_blake_dowd`, `m6` and `m7`, and else `log`.
        clip: Leave out this many of the earliest and of the latest cohorts, which have few cells. 3 is usual.
        level: The probability of the interval from `q_lower` to `q_upper`.
        year_weights: From 0 to 1 for years that are to count less, such as `{ 2020 = 0.25 }`. 0 leaves a year out.
        jump_off: Start from the `fitted` or from the `observed` rates of the last year.
    """
    grid = Grid.chosen(input, ages, years, leave_out, year_weights)
    return Fitted.of(grid, model, link, clip, until, jump_off).forecast(level, level=level)


@method("population", checks=COHORT_CHECKS, formula=_FORMULA)
def cohort_paths(
    input: Series,
    model: Model,
    until: Year,
    paths: Annotated[int, Field(ge=1, le=10_000)] = 500,
    seed: Annotated[int, Field(ge=0)] = 0,
    ages: Ages | None = None,
    years: Years | None = None,
    leave_out: Sequence[Year] = (),
    link: Link | None = None,
    clip: Clip = 0,
    year_weights: YearWeights | None = None,
    jump_off: JumpOff = "fitted",
) -> Result:
    """Simulate the forecast of `cohort_model`: q by `path`, from the last observed year on.

    The paths hold all the uncertainty that its bounds do. Every sex and class gets the same random numbers.

    Args:
        input: Deaths and exposure by age and year.
        model: As in `cohort_model`.
        until: The last year to give rates for.
        paths: Their number. Paths times ages times years may be at most 5,000,000.
        seed: The same seed gives the same paths.
        ages: As in `cohort_model`.
        years: As in `cohort_model`.
        leave_out: As in `cohort_model`.
        link: As in `cohort_model`.
        clip: As in `cohort_model`.
        year_weights: As in `cohort_model`.
        jump_off: As in `cohort_model`.
    """
    grid = Grid.chosen(input, ages, years, leave_out, year_weights)
    fitted = Fitted.of(grid, model, link, clip, until, jump_off)
    x, t = grid.central.ages, span((int(grid.years[-1]), until))
    if paths > (most := _MOST_ROWS // (x.size * t.size)):
        raise TafelwerkError(
            f"{paths:,} paths of {x.size} ages and {t.size} years are more than {_MOST_ROWS:,} rows. "
            f"Set `paths` to at most {most}, or lower `until`."
        )
    path, age, year = (each.ravel() for each in np.meshgrid(span((1, paths)), x, t, indexing="ij"))
    columns = {"age": age, "year": year, "path": path, "q": fitted.fit.simulate(t, paths, seed).ravel()}
    return Result(columns, fitted.findings(), fitted.verdicts(), {"year": None, "exposure": None}, keys=("path",))
