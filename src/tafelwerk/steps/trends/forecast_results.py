"""A fitted model as a step's result: its rates, its findings, and whether its forecast makes sense."""

import contextlib
from dataclasses import dataclass
from typing import Any

import numpy as np

from tafelwerk.errors import TafelwerkError, spans
from tafelwerk.methods.arrays import hazard_of
from tafelwerk.methods.cohort_cells import Link, unclipped
from tafelwerk.methods.cohort_fit import SETTINGS, Model
from tafelwerk.methods.cohort_series import CohortEffect
from tafelwerk.methods.forecasts import JumpOff, MortalityModel
from tafelwerk.methods.likelihood import deviance
from tafelwerk.results import CheckSpec, Result, Verdict
from tafelwerk.steps.trends.forecast_data import Grid
from tafelwerk.toolkit.cells import Cells
from tafelwerk.toolkit.fit import FIT_CHECKS
from tafelwerk.toolkit.parameters import span

SHOWS_CHANGE = CheckSpec("shows_change", "By AIC, the model fits better than rates that stay the same over the years.")
SHOWS_COHORTS = CheckSpec("shows_cohorts", "By AIC, the model fits better than the same model without cohorts.")
CONTINUES_TREND = CheckSpec("continues_trend", "The forecast improves at about the pace of the years that were fitted.")
COHORTS_SETTLE = CheckSpec("cohorts_settle", "The autoregression of the cohort effects is clearly stationary.")
TRENDS_APART = CheckSpec("trends_apart", "The trends of the years and of the cohorts do not cancel one another.")
PERIOD_CHECKS = (*FIT_CHECKS, SHOWS_CHANGE)
COHORT_CHECKS = (*PERIOD_CHECKS, SHOWS_COHORTS, CONTINUES_TREND, COHORTS_SETTLE, TRENDS_APART)

_LONGEST_FORECAST = 200
#: Over so many years, the forecast's yearly improvement may lie so far outside that of the data.
_AHEAD, _LEEWAY = 30, 0.015
#: A pace that some age has had over so many of the last years is no cause for doubt either.
_LATELY = 10
_MOST_PERSISTENT = 0.99
#: Yearly trends below this may cancel without harm.
_SLIGHT = 0.01


def _gain(gain: float, other: str) -> Verdict:
    return Verdict(gain > 0, f"Its AIC is {abs(gain):,.0f} {'below' if gain > 0 else 'above'} that of {other}.")


@dataclass(frozen=True)
class Fitted:
    grid: Grid
    model: Model
    clip: int
    until: int
    fit: MortalityModel

    @classmethod
    def of(
        cls, grid: Grid, model: Model, link: Link | None, clip: int, until: int, jump_off: JumpOff = "fitted"
    ) -> "Fitted":
        last = int(grid.years[-1])
        if not last <= until <= last + _LONGEST_FORECAST:
            raise TafelwerkError(
                f"the data end in {last}, so `until` must lie from {last} to {last + _LONGEST_FORECAST}."
            )
        return cls(grid, model, clip, until, grid.fit(model, link, clip, jump_off))

    def forecast(self, level: float, /, **meta: Any) -> Result:
        x, t = self.grid.central.ages, span((int(self.grid.years[0]), self.until))
        rates = {name: values.ravel() for name, values in vars(self.fit.forecast(t, level)).items()}
        meta |= {"year": None, "exposure": None, "last_observed_year": int(self.grid.years[-1])}
        columns = {"age": x.repeat(t.size), "year": np.tile(t, x.size), **rates}
        return Result(columns, self.findings(), self.verdicts(), meta)

    def findings(self) -> dict[str, Any]:
        data, fit = self.grid.central, self.fit
        findings = {
            "years": spans(self.grid.years),
            "ages": data.exposed_ages(),
            "parameters": fit.parameters,
            "log_likelihood": fit.log_likelihood,
            "aic": fit.aic,
            "drift": fit.drift,
            "step_deviation": np.sqrt(fit.step_covariance.diagonal()),
        }
        if empty := np.count_nonzero(data.exposure == 0):
            findings["cells_without_exposure"] = empty
        if fit.link == "logit" and (capped := spans(data.ages[(data.deaths > self.grid.initial.exposure).any(axis=1)])):
            findings["capped_ages"] = capped
        if cohorts := fit.cohorts:
            findings |= {
                "cohorts": spans(cohorts.born),
                "cohort_process": f"ARIMA({cohorts.order},{cohorts.differences},0)",
                "cohort_autoregression": cohorts.autoregression,
                "cohort_drift" if cohorts.differences else "cohort_mean": cohorts.mean,
                "cohort_deviation": np.sqrt(cohorts.variance),
                "cohort_effects": {
                    f"birth_year = {born:.0f}": effect
                    for born, effect in zip(cohorts.born, cohorts.effects, strict=True)
                },
            }
        return findings

    def verdicts(self) -> dict[str, Verdict]:
        data, fit = self.grid.central, self.fit
        counted = unclipped(data.ages, self.grid.years, self.clip) * self.grid.weights
        data = Cells(data.ages, data.deaths * counted, data.exposure * counted)
        hazard, lived = hazard_of(fit.fitted()), data.exposure.sum(axis=1)
        steady = np.divide(data.deaths.sum(axis=1), lived, out=np.zeros(lived.size), where=lived > 0)
        gain = deviance(data.deaths, data.exposure * steady[:, None]) - deviance(data.deaths, data.exposure * hazard)
        gain -= 2 * (fit.parameters - int(np.count_nonzero(lived)))
        verdicts = {**data.verdicts(hazard, fit.parameters), SHOWS_CHANGE.name: _gain(gain, "no change")}
        return verdicts | (self._cohort_verdicts(fit.cohorts) if fit.cohorts else {})

    def _cohort_verdicts(self, cohorts: CohortEffect) -> dict[str, Verdict]:
        settles = cohorts.persistence < _MOST_PERSISTENT
        verdicts = {
            CONTINUES_TREND.name: self._continues_trend(),
            COHORTS_SETTLE.name: Verdict(
                settles,
                f"{cohorts.persistence:.1%} of a shock passes on to the next year of birth."
                + " It hardly fades, so the forecast of later cohorts is not to be trusted. Take another model."
                * (not settles),
            ),
        }
        # Where only the model with cohorts can be fitted, there is nothing to hold it against.
        with contextlib.suppress(TafelwerkError):
            plain = self.grid.without_cohorts(self.model, self.fit.link, self.clip)
            gain = 2 * (plain.parameters - plain.log_likelihood) - self.fit.aic
            verdicts[SHOWS_COHORTS.name] = _gain(gain, "the model without cohorts")
        if SETTINGS[self.model].free_trend:
            years, born = float(np.mean(self.fit.loadings @ self.fit.drift)), cohorts.mean
            cancel = years * born < 0 and min(abs(years), abs(born)) > max(abs(years + born), _SLIGHT)
            verdicts[TRENDS_APART.name] = Verdict(
                not cancel,
                f"Mortality changes by {years:+.1%} a year, and by {born:+.1%} for each year of birth."
                + " These mostly cancel in the data, but need not in the forecast. Take `renshaw_haberman_no_trend`."
                * cancel,
            )
        return verdicts

    def _continues_trend(self) -> Verdict:
        (first, last), seen = self.grid.years[[0, -1]], self.grid.central.exposure.any(axis=1)
        recent = max(first, last - _LATELY)
        fall = -np.log(np.maximum(self.fit.forecast([first, recent, last, last + _AHEAD]).q[seen], 1e-300)).T
        past, lately, ahead = (fall[[0, 1, 3]] - fall[2]) / np.array([[first - last], [recent - last], [_AHEAD]])
        low, high = min(past.min() - _LEEWAY, lately.min()), max(past.max() + _LEEWAY, lately.max())
        odd = (ahead < low) | (ahead > high)
        passed = not odd.any() and abs(ahead.mean() - past.mean()) <= _LEEWAY
        rows = zip(self.grid.central.ages[seen][odd], past[odd], ahead[odd], strict=True)
        return Verdict(
            passed,
            f"By age, mortality fell by {past.min():.1%} to {past.max():.1%} a year, and falls by {ahead.min():.1%} "
            f"to {ahead.max():.1%} in the next {_AHEAD} years."
            + " The cohort term may have taken over a pattern of age or time. Take another model, or narrow the ages."
            * (not passed),
            [{"age": age, "past_improvement": was, "forecast_improvement": will} for age, was, will in rows],
        )
