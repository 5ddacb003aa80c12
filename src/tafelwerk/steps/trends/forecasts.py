"""Forecasts by Lee-Carter and Cairns-Blake-Dowd, the trend that they give, and their back-test."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Annotated, Any, Literal

import numpy as np
import polars as pl
from pydantic import Field

from tafelwerk.errors import TafelwerkError, spans
from tafelwerk.methods import forecasts
from tafelwerk.methods.arrays import Floats, Integers, hazard_of, two_sided
from tafelwerk.methods.forecasts import Forecast, Link, MortalityModel
from tafelwerk.methods.likelihood import deviance
from tafelwerk.methods.smoothing import graduate
from tafelwerk.methods.trend import fit_trend, implied_trend
from tafelwerk.results import CheckSpec, Result, Verdict
from tafelwerk.tables import Table
from tafelwerk.toolkit.cells import Cells, cells, columns_of
from tafelwerk.toolkit.declarations import Input, method
from tafelwerk.toolkit.fit import ALL_FITTED, FIT_CHECKS, fit_each
from tafelwerk.toolkit.parameters import Ages, Level, Population, Year, Years, span
from tafelwerk.toolkit.years import split_years, year_of

Series = Annotated[Table, Input("population", "experience")]
Clip = Annotated[int, Field(ge=0, le=20)]
Model = Literal["log_linear", "lee_carter", "lee_carter_logit", "cairns_blake_dowd", "surface"]

SHOWS_CHANGE = CheckSpec("shows_change", "By AIC, the model fits better than rates that stay the same over the years.")
_CHECKS = (*FIT_CHECKS, SHOWS_CHANGE)
_LONGEST_FORECAST = 200


def _experience(series: Table, leave_out: Sequence[int]) -> Table:
    """The series as experience. A population's rows without deaths or exposure were not observed."""
    if series.kind == "population":
        if not {"deaths", "exposure"} <= set(series.frame.columns):
            raise TafelwerkError(f"'{series.name}' needs deaths and exposure. For rates alone, use `log_linear_trend`.")
        if further := [key for key in series.keys[3:] if series.frame[key].n_unique() > 1]:
            raise TafelwerkError(
                f"'{series.name}' is also by {further[0]}. Choose one with `where`, or add it to `per`."
            )
        frame = series.frame.select("sex", "age", "year", "exposure", "deaths").drop_nulls()
        series = Table("experience", frame, meta={"exposure": "central", **series.meta}, name=series.name)
    columns_of(series, "year")
    for year in leave_out:
        year_of(series, year)
    return replace(series, frame=series.frame.filter(~pl.col("year").cast(pl.Int64).is_in(list(leave_out))))


@dataclass(frozen=True)
class _Grid:
    """The years with data, and their cells with central and with initial exposure."""

    years: Integers
    central: Cells
    initial: Cells

    @classmethod
    def of(cls, experience: Table, ages: Ages | None, years: Years | None) -> "_Grid":
        t = columns_of(experience, "year")
        t = span(years) if years else t
        both = [cells(experience, ages, None, initial, year=t) for initial in (False, True)]
        seen = both[0].exposure.any(axis=0)
        return cls(t[seen], *(Cells(c.ages, c.deaths[:, seen], c.exposure[:, seen]) for c in both))

    def fit(self, model: Model, clip: int = 0) -> MortalityModel:
        x, deaths = self.central.ages, self.central.deaths
        if model == "lee_carter":
            return forecasts.lee_carter(x, self.years, deaths, self.central.exposure, clip=clip)
        # A life that enters late in a year of age and dies in it has less than a year of exposure.
        lives = np.maximum(self.initial.exposure, deaths)
        if model == "lee_carter_logit":
            return forecasts.lee_carter(x, self.years, deaths, lives, link="logit", clip=clip)
        return forecasts.cairns_blake_dowd(x, self.years, deaths, lives, clip=clip)


def _forecast(grid: _Grid, model: Model, clip: int, until: int, level: float) -> Result:
    data, last = grid.central, int(grid.years[-1])
    if not last <= until <= last + _LONGEST_FORECAST:
        raise TafelwerkError(f"the data end in {last}, so `until` must lie from {last} to {last + _LONGEST_FORECAST}.")
    fit, t = grid.fit(model, clip), span((int(grid.years[0]), until))
    rates = {name: values.ravel() for name, values in vars(fit.forecast(t, level)).items()}
    findings = {
        "years": spans(grid.years),
        "ages": data.exposed_ages(),
        "parameters": fit.parameters,
        "log_likelihood": fit.log_likelihood,
        "aic": fit.aic,
        "drift": fit.drift,
        "step_deviation": np.sqrt(fit.step_covariance.diagonal()),
    }
    if empty := np.count_nonzero(data.exposure == 0):
        findings["cells_without_exposure"] = empty
    if fit.link == "logit" and (capped := spans(data.ages[(data.deaths > grid.initial.exposure).any(axis=1)])):
        findings["capped_ages"] = capped

    counted = forecasts.unclipped(data.ages, grid.years, clip)
    data = Cells(data.ages, data.deaths * counted, data.exposure * counted)
    hazard, lived = hazard_of(fit.forecast(grid.years).q), data.exposure.sum(axis=1)
    steady = np.divide(data.deaths.sum(axis=1), lived, out=np.zeros(lived.size), where=lived > 0)
    gain = deviance(data.deaths, data.exposure * steady[:, None]) - deviance(data.deaths, data.exposure * hazard)
    gain -= 2 * (fit.parameters - int(np.count_nonzero(lived)))
    change = Verdict(gain > 0, f"Its AIC is {abs(gain):,.0f} {'below' if gain > 0 else 'above'} that of no change.")
    return Result(
        {"age": data.ages.repeat(t.size), "year": np.tile(t, data.ages.size), **rates},
        findings,
        {**data.verdicts(hazard, fit.parameters), SHOWS_CHANGE.name: change},
        meta={"year": None, "exposure": None, "last_observed_year": last},
    )


@method(
    "population",
    checks=_CHECKS,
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
    """
    grid = _Grid.of(_experience(input, leave_out), ages, years)
    return _forecast(grid, "lee_carter" if link == "log" else "lee_carter_logit", clip, until, level)


@method(
    "population",
    checks=_CHECKS,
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
    """
    return _forecast(_Grid.of(_experience(input, leave_out), ages, years), "cairns_blake_dowd", clip, until, level)


@method("trend", formula="F(x) = ln(q(x, last observed year) / q(x, year)) / (year - last observed year)")
def forecast_trend(
    input: Population, year: Year | None = None, column: Literal["q", "q_lower", "q_upper"] = "q"
) -> Result:
    """The trend that leads from a forecast's last observed year to its rates in a later year.

    Args:
        input: A step of `lee_carter` or `cairns_blake_dowd`.
        year: The later year. By default, the last of the forecast.
        column: Lead to the median `q`, or to a bound: `q_lower` gives a prudent trend for annuities.
    """
    if "last_observed_year" not in input.meta:
        raise TafelwerkError(f"'{input.name}' is no forecast. Use `log_linear_trend` for a series of tables.")
    base, x = input.meta["last_observed_year"], input.ages
    year = year or int(input.frame["year"].to_numpy().max())
    if year <= base:
        raise TafelwerkError(f"the data of '{input.name}' end in {base}. Forecast, and choose, a later year.")
    F = implied_trend(x, year_of(input, base).at(x), year_of(input, year).at(x, column), year - base)
    return Result({"age": x, "F": F}, {"base_year": base, "year": year, "mean_trend": F.mean()}, meta={"year": None})


def _predicted(model: Model, grid: _Grid, years: Integers, level: float) -> Floats | Forecast:
    data = grid.central
    if model == "log_linear":
        if thin := spans(data.ages[(data.deaths == 0).any(axis=1)]):
            raise TafelwerkError(f"It needs deaths in every year, and lacks them at age {thin}. Narrow `ages`.")
        lines = fit_trend(grid.years, -np.expm1(-data.deaths / data.exposure).T)
        return np.column_stack([lines.rates(year) for year in years])
    if model == "surface":
        deaths, exposure = np.zeros((2, data.ages.size, years[-1] - grid.years[0] + 1))
        deaths[:, grid.years - grid.years[0]], exposure[:, grid.years - grid.years[0]] = data.deaths, data.exposure
        surface = graduate(deaths, exposure)
        return Forecast(*(q[:, years - grid.years[0]] for q in (surface.q, *surface.band(level))))
    return grid.fit(model).forecast(years, level)


def _errors(predicted: Floats | Forecast, data: Cells, level: float) -> dict[str, Any]:
    seen = data.exposure > 0
    deaths, years = data.deaths[seen], data.exposure[seen]
    expected = years * hazard_of(predicted.q if isinstance(predicted, Forecast) else predicted)[seen]
    coverage = None
    if isinstance(predicted, Forecast):
        bound = years * np.where(
            deaths > expected, hazard_of(predicted.q_upper)[seen], hazard_of(predicted.q_lower)[seen]
        )
        chance = two_sided(level) ** 2 * expected
        coverage = float(np.mean((deaths - expected) ** 2 <= (bound - expected) ** 2 + chance))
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
    models: Annotated[Sequence[Model], Field(min_length=1)] = (
        "log_linear",
        "lee_carter",
        "lee_carter_logit",
        "cairns_blake_dowd",
    ),
    level: Level = 0.95,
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
        level: The probability of the prediction intervals.
    """
    earlier, later = split_years(_experience(input, leave_out), held_out)
    first_year = first_year or int(columns_of(earlier, "year")[0])
    if first_year >= held_out[0]:
        raise TafelwerkError(f"there is no year before {held_out[0]} to fit to. Hold out later years.")
    grid, unseen = _Grid.of(earlier, ages, (first_year, held_out[0] - 1)), _Grid.of(later, ages, None)
    if not unseen.central.deaths.any():
        raise TafelwerkError(f"'{input.name}' has no deaths in the held-out years. Hold out more of them.")
    predictions, verdict = fit_each(models, lambda model: _predicted(model, grid, unseen.years, level))
    rows = [{"model": model, **_errors(each, unseen.central, level)} for model, each in predictions.items()]
    frame = pl.DataFrame(rows, schema_overrides={"coverage": pl.Float64}).sort("deviance", "model")
    frame = frame.select(pl.int_range(1, pl.len() + 1).alias("rank"), pl.all())
    findings = {"best": frame["model"][0], "years": spans(grid.years), "held_out": spans(unseen.years)}
    return Result(frame, findings, {ALL_FITTED.name: verdict}, keys=("rank",))
