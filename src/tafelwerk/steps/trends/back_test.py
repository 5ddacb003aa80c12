"""Trend models, held against years that they have not seen."""

from collections.abc import Sequence
from typing import Annotated, Any, Literal

import numpy as np
import polars as pl
from pydantic import Field

from tafelwerk.errors import TafelwerkError, spans
from tafelwerk.methods.arrays import Floats, Integers, hazard_of, two_sided
from tafelwerk.methods.cohort_fit import Model
from tafelwerk.methods.forecasts import Forecast, JumpOff
from tafelwerk.methods.likelihood import deviance
from tafelwerk.methods.smoothing import graduate
from tafelwerk.methods.trend import fit_trend
from tafelwerk.results import Result
from tafelwerk.steps.trends.forecast_data import Clip, Grid, Series, counting, refuse_idle
from tafelwerk.toolkit.cells import columns_of
from tafelwerk.toolkit.declarations import method
from tafelwerk.toolkit.fit import ALL_FITTED, fit_each
from tafelwerk.toolkit.parameters import Ages, Level, Year, Years, YearWeights
from tafelwerk.toolkit.years import split_years

Candidate = Literal["log_linear", "lee_carter_logit", "surface", Model]


def _predicted(
    model: Candidate, grid: Grid, years: Integers, level: float, clip: int, jump_off: JumpOff
) -> Floats | Forecast:
    data = grid.central
    if model == "log_linear":
        if thin := spans(data.ages[(data.deaths == 0).any(axis=1)]):
            raise TafelwerkError(f"It needs deaths in every year, and lacks them at age {thin}. Narrow `ages`.")
        lines = fit_trend(grid.years, -np.expm1(-data.deaths / data.exposure).T, grid.weights)
        return np.column_stack([lines.rates(year) for year in years])
    if model == "surface":
        deaths, exposure = np.zeros((2, data.ages.size, years[-1] - grid.years[0] + 1))
        at = grid.years - grid.years[0]
        deaths[:, at], exposure[:, at] = data.deaths * grid.weights, data.exposure * grid.weights
        surface = graduate(deaths, exposure)
        return Forecast(*(q[:, years - grid.years[0]] for q in (surface.q, *surface.band(level))))
    if model == "lee_carter_logit":
        return grid.fit("lee_carter", "logit", clip, jump_off).forecast(years, level)
    return grid.fit(model, None, clip, jump_off).forecast(years, level)


def _errors(predicted: Floats | Forecast, unseen: Grid, level: float) -> dict[str, Any]:
    data, seen = unseen.central, unseen.central.exposure > 0
    deaths, years, weights = data.deaths[seen], data.exposure[seen], (seen * unseen.weights)[seen]
    expected = years * hazard_of(predicted.q if isinstance(predicted, Forecast) else predicted)[seen]
    coverage = None
    if isinstance(predicted, Forecast):
        bound = years * np.where(
            deaths > expected, hazard_of(predicted.q_upper)[seen], hazard_of(predicted.q_lower)[seen]
        )
        chance = two_sided(level) ** 2 * expected
        coverage = float(np.average((deaths - expected) ** 2 <= (bound - expected) ** 2 + chance, weights=weights))
    deaths, expected = deaths * weights, expected * weights
    return {
        "deviance": deviance(deaths, expected),
        "error": float(np.abs(deaths - expected).sum() / deaths.sum()),
        "actual_to_expected": float(deaths.sum() / expected.sum()),
        "coverage": coverage,
    }


@method("values", checks=[ALL_FITTED], formula="error = sum |deaths - expected| / sum deaths, in the held-out years")
def back_test(
    input: Series,
    held_out: Years,
    ages: Ages,
    first_year: Year | None = None,
    leave_out: Sequence[Year] = (),
    models: Annotated[Sequence[Candidate], Field(min_length=1)] = (
        "log_linear",
        "lee_carter",
        "lee_carter_logit",
        "cairns_blake_dowd",
    ),
    level: Level = 0.95,
    year_weights: YearWeights | None = None,
    clip: Clip = 0,
    jump_off: JumpOff = "fitted",
) -> Result:
    """Fit trend models to the earlier years, and rank them by the Poisson deviance of their forecasts.

    `coverage` is the share of cells whose deaths lie in the prediction interval, widened by their own chance.

    Args:
        input: Deaths and exposure by age and year.
        held_out: The first and last year to forecast. Only years before them are fitted to.
        ages: The first and last age.
        first_year: The first year to fit to. By default, the first of the data.
        leave_out: Years that are neither fitted to nor forecast.
        models: `log_linear` is the regression of `log_linear_trend`; `surface` extrapolates `surface_graduation`.
            The others are those of `cohort_model` with their usual link, and Lee-Carter with the logit.
        level: The probability of the prediction intervals.
        year_weights: From 0 to 1 for years that are to count less, in the fit or in the errors. 0 leaves a year out.
        clip: As in `cohort_model`, for its models. Their errors are measured in all cells.
        jump_off: As in `cohort_model`, for its models.
    """
    earlier, later = split_years(counting(input, leave_out, year_weights), held_out)
    first_year = first_year or int(columns_of(earlier, "year")[0])
    if first_year >= held_out[0]:
        raise TafelwerkError(f"there is no year before {held_out[0]} to fit to. Hold out later years.")
    grid = Grid.of(earlier, ages, (first_year, held_out[0] - 1), year_weights)
    unseen = Grid.of(later, ages, None, year_weights)
    refuse_idle(year_weights, np.union1d(grid.years, unseen.years))
    if not unseen.central.deaths.any():
        raise TafelwerkError(f"'{input.name}' has no deaths in the held-out years. Hold out more of them.")
    predictions, verdict = fit_each(models, lambda model: _predicted(model, grid, unseen.years, level, clip, jump_off))
    rows = [{"model": model, **_errors(each, unseen, level)} for model, each in predictions.items()]
    frame = pl.DataFrame(rows, schema_overrides={"coverage": pl.Float64}).sort("deviance", "model")
    frame = frame.select(pl.int_range(1, pl.len() + 1).alias("rank"), pl.all())
    findings = {"best": frame["model"][0], "years": spans(grid.years), "held_out": spans(unseen.years)}
    return Result(frame, findings, {ALL_FITTED.name: verdict}, keys=("rank",))
