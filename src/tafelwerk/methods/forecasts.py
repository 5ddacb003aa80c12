"""Lee-Carter and Cairns-Blake-Dowd: mortality by age and year, with indices that go on as a random walk with drift.

Arrays have a row for each age and a column for each year.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import scipy
from numpy.typing import ArrayLike, NDArray

from tafelwerk.errors import TafelwerkError, spans
from tafelwerk.methods.arrays import Floats, confidence, finite
from tafelwerk.methods.likelihood import observations, unit_deviances

__all__ = ["Forecast", "MortalityModel", "cairns_blake_dowd", "lee_carter"]

Link = Literal["log", "logit"]
#: Fewer years leave at most two degrees of freedom for the variance of the random walk.
LEAST_YEARS = 5


@dataclass(frozen=True)
class Forecast:
    """The median of q, and the bounds of its prediction interval."""

    q: Floats
    q_lower: Floats
    q_upper: Floats


@dataclass(frozen=True)
class MortalityModel:
    """ln m or logit q = level(x) + loadings(x) @ indices(t). For Lee-Carter these are a, b and k.

    Attributes:
        loadings: A column for each index.
        indices: A row for each index.
        parameters: The number of free parameters.
        covariance: Of the estimates: first level and loadings where they are fitted, then the indices.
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

    @property
    def aic(self) -> float:
        return 2 * (self.parameters - self.log_likelihood)

    @property
    def drift(self) -> Floats:
        """The mean yearly step of each index."""
        return np.asarray((self.indices[:, -1] - self.indices[:, 0]) / np.ptp(self.years))

    @property
    def step_covariance(self) -> Floats:
        """The covariance of the indices' yearly steps."""
        gaps = np.diff(self.years)
        shocks = (np.diff(self.indices) - np.outer(self.drift, gaps)) / np.sqrt(gaps)
        return np.asarray(shocks @ shocks.T / (gaps.size - 1))

    def forecast(self, years: ArrayLike, level: float = 0.95) -> Forecast:
        """The rates in these years: as fitted within the data, and along the drift after and before them.

        The interval allows for the random walk, the error of its drift and of its variance, and the error of the
        fitted parameters. It does not allow for the chance in a portfolio's deaths, nor for a wrong model.
        """
        t, length = np.atleast_1d(finite(years, "The years")), np.ptp(self.years)
        beyond = t - np.clip(t, self.years[0], self.years[-1])
        # Each year's indices are a weighted sum of the fitted ones.
        weights = np.array([np.interp(t, self.years, unit) for unit in np.eye(self.years.size)])
        weights[0] -= beyond / length
        weights[-1] += beyond / length
        indices = self.indices @ weights
        centre = self.level[:, None] + self.loadings @ indices
        slopes = _design(self.loadings, indices, weights, self.covariance.shape[0] > self.indices.size)
        estimation = np.asarray(slopes.multiply(slopes @ self.covariance).sum(axis=1)).reshape(centre.shape)
        step = np.sum(self.loadings @ self.step_covariance * self.loadings, axis=1)
        walk = np.outer(step, np.abs(beyond) + beyond**2 / length)
        tail = (1 + confidence(level)) / 2
        u, student = scipy.special.ndtri(tail), scipy.special.stdtrit(self.years.size - 2, tail)
        reach = np.sqrt(u**2 * np.maximum(estimation, 0) + student**2 * walk)
        return Forecast(*(_q(centre + side * reach, self.link) for side in (0, -1, 1)))


def _q(predictor: Floats, link: Link) -> Floats:
    if link == "logit":
        return np.asarray(scipy.special.expit(predictor))
    return np.asarray(-np.expm1(-np.exp(np.minimum(predictor, 50))))


def _design(loadings: Floats, indices: Floats, weights: Floats, by_age: bool) -> Any:
    """The sparse derivatives of all cells' predictors by the parameters."""
    kron, ages = scipy.sparse.kron, scipy.sparse.eye_array(len(loadings))
    own = [kron(ages, column[:, None], "csr") for column in (np.ones(indices.shape[1]), *indices)] if by_age else []
    return scipy.sparse.hstack([*own, kron(loadings, weights.T, "csr")], format="csr")


@dataclass(frozen=True)
class _Cells:
    """Cells that do not count have neither deaths nor exposure."""

    ages: Floats
    years: Floats
    deaths: Floats
    exposure: Floats
    link: Link

    def moments(self, predictor: Floats) -> tuple[Floats, Floats]:
        if self.link == "log":
            mean = self.exposure * np.exp(np.clip(predictor, -100, 50))
            return mean, mean
        q = scipy.special.expit(np.clip(predictor, -100, 30))
        return self.exposure * q, self.exposure * q * (1 - q)

    def deviance(self, predictor: Floats) -> float:
        mean = self.moments(predictor)[0]
        alive = unit_deviances(self.exposure - self.deaths, self.exposure - mean) if self.link == "logit" else 0
        return float(np.sum(unit_deviances(self.deaths, mean) + alive))

    def log_likelihood(self, predictor: Floats) -> float:
        d, e, mean = self.deaths, self.exposure, self.moments(predictor)[0]
        gammaln, xlogy = scipy.special.gammaln, scipy.special.xlogy
        if self.link == "log":
            return float(np.sum(xlogy(d, mean) - mean - gammaln(d + 1)))
        # The binomial coefficient is taken at whole numbers, as is usual.
        n, k = e.round(), d.round()
        ways = gammaln(n + 1) - gammaln(k + 1) - gammaln(n - k + 1)
        return float(np.sum(d * predictor - e * np.logaddexp(0, predictor) + ways))

    def crude(self) -> Floats:
        """The observed predictors, nudged away from no deaths."""
        lives = self.exposure - self.deaths * (self.link == "logit")
        usual = (self.deaths.sum(axis=1, keepdims=True) + 0.5) / (lives.sum(axis=1, keepdims=True) + 0.5)
        return np.asarray(np.log((self.deaths + 1) / (lives + 1 / usual)))


def unclipped(ages: ArrayLike, years: ArrayLike, clip: int) -> NDArray[np.bool_]:
    """The cells that belong to neither the `clip` earliest nor the `clip` latest cohorts."""
    born = -np.subtract.outer(ages, years)
    return np.asarray((born >= born.min() + clip) & (born <= born.max() - clip))


def _cells(ages: ArrayLike, years: ArrayLike, deaths: ArrayLike, exposure: ArrayLike, link: Link, clip: int) -> _Cells:
    x, t, (d, e) = finite(ages, "Ages"), finite(years, "The years"), observations(deaths, exposure)
    if link not in ("log", "logit") or clip < 0:
        raise TafelwerkError("The link is 'log' or 'logit', and the number of clipped cohorts is not negative.")
    if x.ndim != 1 or d.shape != (x.size, *t.shape) or (np.diff(t) <= 0).any():
        raise TafelwerkError("Give a row for each age and a column for each year, with the years ascending.")
    if x.size < 3 or t.size < LEAST_YEARS:
        raise TafelwerkError(f"The model needs 3 ages and {LEAST_YEARS} years, but has {x.size} and {t.size}.")
    if link == "logit" and (over := (d > e).any(axis=1)).any():
        raise TafelwerkError(f"Deaths exceed the initial exposure at age {spans(x[over])}. Narrow the ages.")
    counted = unclipped(x, t, clip)
    return _Cells(x, t, d * counted, e * counted, link)


def _need_deaths(deaths: Floats, labels: Floats, name: str, model: str) -> None:
    """Each row has two parameters or shares them, and with deaths in only one cell they can run off to infinity."""
    if (thin := np.count_nonzero(deaths, axis=1) < 2).any():
        raise TafelwerkError(
            f"{model} needs deaths in at least two cells of each {name}, and lacks them at {name} "
            f"{spans(labels[thin])}. Narrow the range, or graduate the surface instead."
        )


def _maximise(
    cells: _Cells, start: Floats, parts: Callable[[Floats], tuple[Floats, Floats, Floats]], name: str
) -> MortalityModel:
    """Fisher scoring. `parts` gives level, loadings and indices."""

    def predictor(point: Floats) -> Floats:
        level, loadings, indices = parts(point)
        return np.asarray(level[:, None] + loadings @ indices)

    point, ages, by_age = start, cells.ages.size, start.size > parts(start)[2].size
    for _ in range(300):
        (level, loadings, indices), current = parts(point), predictor(point)
        mean, variance = cells.moments(current)
        slopes = _design(loadings, indices, np.eye(cells.years.size), by_age)
        information = (slopes.T @ slopes.multiply(variance.reshape(-1, 1))).toarray()
        if by_age:
            # Shifting k against a, or scaling it against b, changes no rate. This pins both down.
            pins = np.zeros((2, point.size))
            pins[0, 2 * ages :], pins[1, ages : 2 * ages] = 1, loadings[:, 0]
            information += pins.T @ pins * information.diagonal().mean()
        try:
            factor = scipy.linalg.cho_factor(information)
        except np.linalg.LinAlgError:
            break
        score = slopes.T @ (cells.deaths - mean).ravel()
        step, misfit = scipy.linalg.cho_solve(factor, score), cells.deviance(current)
        # A parameter on its way to infinity gains ever less, but keeps moving the rates.
        if step @ score < 1e-8 and np.abs(slopes @ step).max() < 1e-4:
            covariance = scipy.linalg.cho_solve(factor, np.eye(point.size))
            fitted = (point.size - 2 * by_age, cells.log_likelihood(current), misfit, covariance)
            return MortalityModel(cells.link, cells.years, level, loadings, indices, *fitted)
        for _ in range(30):
            if cells.deviance(predictor(point + step)) <= misfit + 1e-7:
                break
            step /= 2
        point = point + step
    raise TafelwerkError(
        f"{name} does not converge: the data are too thin for it, or show no common change over the years. "
        "Narrow the ages, or graduate the surface instead."
    )


def lee_carter(
    ages: ArrayLike, years: ArrayLike, deaths: ArrayLike, exposure: ArrayLike, *, link: Link = "log", clip: int = 0
) -> MortalityModel:
    """Fit a(x) + b(x) k(t) by maximum likelihood, with sum b = 1 and sum k = 0.

    Args:
        ages: The ages of the rows.
        years: The years of the columns.
        deaths: The deaths.
        exposure: Central for the link `log`, initial for `logit`.
        link: `log` models ln m with Poisson deaths; `logit` models logit q with binomial deaths.
        clip: Leave out this many of the earliest and of the latest cohorts, which have few cells.
    """
    cells = _cells(ages, years, deaths, exposure, link, clip)
    _need_deaths(cells.deaths, cells.ages, "age", "Lee-Carter")
    _need_deaths(cells.deaths.T, cells.years, "year", "Lee-Carter")
    size, crude = cells.ages.size, cells.crude()
    a, weight = crude.mean(axis=1), np.sqrt(cells.deaths.sum(axis=1))
    left, values, right = np.linalg.svd((crude - a[:, None]) * weight[:, None], full_matrices=False)
    b = left[:, 0] / weight

    def parts(point: Floats) -> tuple[Floats, Floats, Floats]:
        return point[:size], point[size : 2 * size, None], point[None, 2 * size :]

    start = np.concatenate([a, b / np.linalg.norm(b), right[0] * values[0] * np.linalg.norm(b)])
    fit = _maximise(cells, start, parts, "Lee-Carter")
    # No age's mortality has ever changed by a factor of e^12.
    if (wild := np.abs(fit.loadings[:, 0]) * np.ptp(fit.indices) > 12).any():
        raise TafelwerkError(
            f"Lee-Carter's rates run off to 0 at age {spans(cells.ages[wild])}, where some years lack deaths. "
            "Check the data, or narrow the ages."
        )
    total = fit.loadings.sum()
    if abs(total) < 1e-3 * np.abs(fit.loadings).sum():
        raise TafelwerkError("Lee-Carter finds changes that cancel over the ages, so no common trend. Narrow the ages.")
    scale = np.repeat([1, 1 / total, total], [size, size, cells.years.size])
    return replace(
        fit,
        loadings=fit.loadings / total,
        indices=fit.indices * total,
        covariance=fit.covariance * np.outer(scale, scale),
    )


def cairns_blake_dowd(
    ages: ArrayLike, years: ArrayLike, deaths: ArrayLike, exposure: ArrayLike, *, clip: int = 0
) -> MortalityModel:
    """Fit logit q = k1(t) + k2(t) (x - mean age) to deaths and initial exposure. It suits ages from about 55.

    The arguments are those of `lee_carter`. Ages without exposure lie on the same lines.
    """
    cells = _cells(ages, years, deaths, exposure, "logit", clip)
    _need_deaths(cells.deaths.T, cells.years, "year", "Cairns-Blake-Dowd")
    seen = cells.exposure.any(axis=1)
    loadings = np.column_stack([np.ones(cells.ages.size), cells.ages - cells.ages[seen].mean()])
    start = scipy.linalg.lstsq(loadings[seen], cells.crude()[seen])[0].ravel()
    level = np.zeros(cells.ages.size)
    return _maximise(cells, start, lambda point: (level, loadings, point.reshape(2, -1)), "Cairns-Blake-Dowd")
