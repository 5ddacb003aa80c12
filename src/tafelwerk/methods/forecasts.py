"""Mortality by age, year and cohort, and its forecast. Lee-Carter and Cairns-Blake-Dowd are members of one family.

Arrays have a row for each age and a column for each year.
"""

import functools
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import scipy
from numpy.typing import ArrayLike

from tafelwerk.errors import TafelwerkError, spans
from tafelwerk.methods.arrays import Floats, confidence, finite
from tafelwerk.methods.cohort_cells import Link, Observed, rate
from tafelwerk.methods.cohort_fit import SETTINGS, Model, maximise
from tafelwerk.methods.cohort_series import CohortEffect, Walk

__all__ = ["Forecast", "MortalityModel", "cairns_blake_dowd", "cohort_model", "lee_carter"]

JumpOff = Literal["fitted", "observed"]


@dataclass(frozen=True)
class Forecast:
    """The median of q, and the bounds of its prediction interval."""

    q: Floats
    q_lower: Floats
    q_upper: Floats


@dataclass(frozen=True)
class MortalityModel:
    """ln m or logit q = level(x) + loadings(x) @ indices(t) + effect(t - x). For Lee-Carter these are a, b, k and 0.

    Attributes:
        loadings: A column for each index.
        indices: A row for each index.
        parameters: The number of free parameters.
        covariance: Of the estimates: first level and loadings where they are fitted, then indices and cohort effects.
        weights: Of the years. By default, 1.
        jump: By age, what is added from the last year on to start from its observed rates, and the variance of that.
    """

    link: Link
    years: Floats
    level: Floats
    loadings: Floats
    indices: Floats
    parameters: int
    log_likelihood: float
    deviance: float
    covariance: Floats
    ages: Floats | None = None
    weights: Floats | None = None
    cohorts: CohortEffect | None = None
    jump: tuple[Floats, Floats] | None = None

    @property
    def aic(self) -> float:
        return 2 * (self.parameters - self.log_likelihood)

    @functools.cached_property
    def _walk(self) -> Walk:
        return Walk(self.years, self.indices, np.ones(self.years.size) if self.weights is None else self.weights)

    @property
    def drift(self) -> Floats:
        """The mean yearly step of each index."""
        return self._walk.drift

    @property
    def step_covariance(self) -> Floats:
        """The covariance of the indices' yearly steps."""
        return self._walk.step_covariance

    def fitted(self) -> Floats:
        """q in the years of the data, each with its own indices whatever its weight, and without the jump."""
        return rate(_Outlook(self._unweighted(), self.years).centre, self.link)

    def _unweighted(self) -> "MortalityModel":
        cohorts = self.cohorts and replace(self.cohorts, weights=np.ones(self.cohorts.born.size))
        return replace(self, weights=None, jump=None, cohorts=cohorts)

    def forecast(self, years: ArrayLike, level: float = 0.95) -> Forecast:
        """The rates in these years: as fitted within the data, and along the drift after and before them.

        The interval allows for the random walk and the course of cohorts without data, for the errors of their drift
        and variance, and for the error of the fitted parameters. It does not allow for the chance in a portfolio's
        deaths, nor for a wrong model.
        """
        outlook, tail = _Outlook(self, years), (1 + confidence(level)) / 2
        step = np.sum(self.loadings @ self.step_covariance * self.loadings, axis=1)
        walk = np.outer(step, np.maximum(outlook.walk.covariance.diagonal(), 0))
        u, student = scipy.special.ndtri(tail), scipy.special.stdtrit(self._walk.freedom, tail)
        square = u**2 * np.maximum(outlook.estimation(), 0) + student**2 * walk
        if self.cohorts:
            variance = self.cohorts.variance * np.maximum(outlook.cohorts.covariance.diagonal(), 0)[outlook.places]
            square += scipy.special.stdtrit(self.cohorts.freedom, tail) ** 2 * variance
        if self.jump:
            square += u**2 * np.outer(self.jump[1], outlook.jumps)
        return Forecast(*(rate(outlook.centre + side * np.sqrt(square), self.link) for side in (0, -1, 1)))

    def simulate(self, years: ArrayLike, paths: int, seed: int = 0) -> Floats:
        """q by path, age and year, with all the uncertainty that `forecast` allows for."""
        outlook = _Outlook(self, years)
        # A stream for each source, so that two models with the same years and seed share their period shocks.
        walk, errors, cohorts, jump = np.random.default_rng(seed).spawn(4)

        def student(stream: np.random.Generator, freedom: float, *shape: int) -> Floats:
            normal, scale = stream.standard_normal((paths, *shape)), stream.random((paths, *[1] * len(shape)))
            return np.asarray(normal * np.sqrt(freedom / scipy.special.chdtri(freedom, scale)))

        shocks = student(walk, self._walk.freedom, len(self.indices), outlook.centre.shape[1])
        found = self.loadings @ _root(self.step_covariance) @ (shocks @ _root(outlook.walk.covariance))
        found += outlook.centre
        error = _root(self.covariance) @ errors.standard_normal((len(self.covariance), paths))
        found += (outlook.slopes() @ error).T.reshape(found.shape)
        if self.cohorts:
            root = _root(self.cohorts.variance * outlook.cohorts.covariance)
            found += (student(cohorts, self.cohorts.freedom, len(root)) @ root)[:, outlook.places]
        if self.jump:
            found += jump.standard_normal((paths, len(self.level), 1)) * np.outer(np.sqrt(self.jump[1]), outlook.jumps)
        return rate(found, self.link)


def _root(covariance: Floats) -> Floats:
    """The symmetric root, which is unique, and exists also where some variances are 0."""
    values, vectors = np.linalg.eigh(covariance)
    return np.asarray(vectors * np.sqrt(np.maximum(values, 0)) @ vectors.T)


class _Outlook:
    """A model's predictors in some years. Each is a weighted sum of the fitted indices and cohort effects."""

    def __init__(self, model: MortalityModel, years: ArrayLike) -> None:
        t = np.atleast_1d(finite(years, "The years"))
        self.model, self.walk, self.jumps = model, model._walk.at(t), t >= model.years[-1]
        self.indices = model.indices @ self.walk.shares
        self.centre = model.level[:, None] + model.loadings @ self.indices
        if model.cohorts and model.ages is not None:
            if (t != t.round()).any() or np.abs(t - model.years[-1]).max() > 1000:
                raise TafelwerkError("A model with cohorts gives rates for whole years, within 1,000 of its data.")
            born, self.places = np.unique(t - model.ages[:, None], return_inverse=True)
            self.cohorts = model.cohorts.at(born)
            self.centre += (model.cohorts.effects @ self.cohorts.shares)[self.places]
        if model.jump:
            self.centre += np.outer(model.jump[0], self.jumps)

    def slopes(self) -> Any:
        """The sparse derivatives of all cells' predictors by the parameters."""
        model, kron = self.model, scipy.sparse.kron
        later = [kron(model.loadings, self.walk.shares.T, "csr")]
        if model.cohorts:
            shares = self.cohorts.shares
            later.append(scipy.sparse.csr_array(np.where(np.abs(shares) > 1e-14, shares, 0).T)[self.places.ravel()])
        ages = scipy.sparse.eye_array(len(model.level))
        by_age = (len(model.covariance) - sum(each.shape[1] for each in later)) // len(model.level)
        own = [kron(ages, column[:, None], "csr") for column in (np.ones(self.jumps.size), *self.indices)[:by_age]]
        return scipy.sparse.hstack([*own, *later], format="csr")

    def estimation(self) -> Floats:
        """The variance that comes from the error of the fitted parameters."""
        slopes = self.slopes()
        return np.asarray(slopes.multiply(slopes @ self.model.covariance).sum(axis=1)).reshape(self.centre.shape)


def _from_observed(model: MortalityModel, cells: Observed) -> MortalityModel:
    """Add the last year's residuals. As far as its weight is below 1, those of the years before stand in."""
    w = cells.weights
    shares = w * np.append(np.cumprod(1 - w[:0:-1])[::-1], 1)
    used = shares > 0
    deaths, exposure = (each[:, used] / w[used] for each in (cells.deaths, cells.exposure))
    others = exposure - deaths * (cells.link == "logit")
    if (lacking := (deaths == 0) | (others == 0)).any():
        raise TafelwerkError(
            f"The observed rates of {spans(cells.years[used][lacking.any(axis=0)])} are 0, 1 or missing at age "
            f'{spans(cells.ages[lacking.any(axis=1)])}. Narrow the ages, or set `jump_off = "fitted"`.'
        )
    outlook = _Outlook(replace(model, weights=None), cells.years[used])
    # A residual is uncorrelated with the estimates, so its variance is what they leave of the observation's.
    variance = np.maximum(1 / deaths + (cells.link == "logit") / others - outlook.estimation(), 0)
    residuals = np.log(deaths / others) - outlook.centre
    return replace(model, jump=(residuals @ shares[used], variance @ shares[used] ** 2))


def cohort_model(
    ages: ArrayLike,
    years: ArrayLike,
    deaths: ArrayLike,
    exposure: ArrayLike,
    *,
    model: Model = "apc",
    link: Link | None = None,
    clip: int = 0,
    weights: ArrayLike | None = None,
    jump_off: JumpOff = "fitted",
) -> MortalityModel:
    """Fit a model of the age-period-cohort family by maximum likelihood.

    Args:
        ages: The ages of the rows.
        years: The years of the columns.
        deaths: The deaths.
        exposure: Central for the link `log`, initial for `logit`.
        model: One of those of the step `cohort_model`.
        link: `log` models ln m with Poisson deaths; `logit` models logit q with binomial deaths. By default, `logit`
            for `cairns_blake_dowd`, `m6` and `m7`, and else `log`.
        clip: Leave out this many of the earliest and of the latest cohorts, which have few cells.
        weights: For each year, above 0 and at most 1.
        jump_off: Forecast from the last year's `fitted` or `observed` rates.
    """
    if model not in SETTINGS or jump_off not in ("fitted", "observed"):
        raise TafelwerkError(f"The model is one of {', '.join(SETTINGS)}, and the jump-off is fitted or observed.")
    setting = SETTINGS[model]
    cells = Observed.of(ages, years, deaths, exposure, setting.link if link is None else link, clip, weights)
    fit, cohorts = maximise(cells, setting), None
    if fit.born.size:
        # A cohort counts as much as the weightiest year in which it was seen.
        counts, seen = np.zeros(fit.born.size), cells.exposure > 0
        np.maximum.at(counts, np.searchsorted(fit.born, cells.born[seen]), (seen * cells.weights)[seen])
        cohorts = CohortEffect(fit.born, fit.effects, counts, *setting.arima)
    figures = fit.parameters, fit.log_likelihood, fit.deviance, fit.covariance
    found = MortalityModel(
        cells.link, cells.years, fit.level, fit.loadings, fit.indices, *figures, cells.ages, cells.weights, cohorts
    )
    if jump_off == "fitted":
        return found
    return _from_observed(found, Observed.of(ages, years, deaths, exposure, cells.link, 0, weights))


def lee_carter(
    ages: ArrayLike, years: ArrayLike, deaths: ArrayLike, exposure: ArrayLike, *, link: Link = "log", clip: int = 0
) -> MortalityModel:
    """Fit a(x) + b(x) k(t), with sum b = 1 and sum k = 0. The arguments are those of `cohort_model`."""
    return cohort_model(ages, years, deaths, exposure, model="lee_carter", link=link, clip=clip)


def cairns_blake_dowd(
    ages: ArrayLike, years: ArrayLike, deaths: ArrayLike, exposure: ArrayLike, *, clip: int = 0
) -> MortalityModel:
    """Fit logit q = k1(t) + k2(t) (x - mean age) to deaths and initial exposure. It suits ages from about 55.

    The arguments are those of `cohort_model`. Ages without exposure lie on the same lines.
    """
    return cohort_model(ages, years, deaths, exposure, model="cairns_blake_dowd", clip=clip)
