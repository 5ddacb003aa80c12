"""One fit by maximum likelihood for the age-period-cohort family.

ln m or logit q = level(x) + loadings(x) @ indices(t) + effect(t - x). Arrays have a row for each age and a column for
each year. The parameters lie in one vector: level and loadings where they are fitted, the indices, the effects.
"""

from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import scipy
from numpy.typing import NDArray

from tafelwerk.errors import TafelwerkError, spans
from tafelwerk.methods.arrays import Floats
from tafelwerk.methods.cohort_cells import Link, Observed

__all__: list[str] = []

Model = Literal[
    "apc", "renshaw_haberman", "renshaw_haberman_no_trend", "m6", "m7", "plat", "lee_carter", "cairns_blake_dowd"
]
_MOST_STEPS = 300
#: Where the cohorts' trend is free, a start on its wrong side climbs a ridge without end. These are tried in turn.
_COHORT_TRENDS = (0.0, -0.06, 0.05)
#: A parameter is undetermined if the others leave it less than this share of its information.
_FLAT = 1e-11


@dataclass(frozen=True)
class Setting:
    """A member of the family.

    Attributes:
        by_age: How many parameters each age has: none, a level, or also the loading of the only index.
        indices: Unless they are fitted, their loadings are this many powers of the age, from the 0th on.
        orthogonal: The cohort effect is free of this many powers of the year of birth. 0 for a model without
            cohorts.
        arima: The cohort effect goes on with this many autoregressive terms, after this many differences.
    """

    name: str
    link: Link
    by_age: int
    indices: int
    orthogonal: int = 0
    arima: tuple[int, int] = (1, 1)

    @property
    def free_trend(self) -> bool:
        """Whether both the years and the cohorts have a trend, which the data must then tell apart."""
        return self.orthogonal == 1


SETTINGS: dict[Model, Setting] = {
    "lee_carter": Setting("Lee-Carter", "log", 2, 1),
    "cairns_blake_dowd": Setting("Cairns-Blake-Dowd", "logit", 0, 2),
    "apc": Setting("The APC model", "log", 1, 1, 2),
    "renshaw_haberman": Setting("Renshaw-Haberman", "log", 2, 1, 1),
    "renshaw_haberman_no_trend": Setting("Renshaw-Haberman", "log", 2, 1, 2),
    "m6": Setting("M6", "logit", 0, 2, 2),
    "m7": Setting("M7", "logit", 0, 3, 3, (2, 0)),
    "plat": Setting("Plat's model", "log", 1, 2, 3, (2, 0)),
}


@dataclass(frozen=True)
class Fit:
    level: Floats
    loadings: Floats
    indices: Floats
    #: The years of birth that have data, and their effects. Empty without a cohort term.
    born: Floats
    effects: Floats
    parameters: int
    log_likelihood: float
    deviance: float
    covariance: Floats
    predictor: Floats


def _adder(places: NDArray[np.int32], size: int) -> Any:
    """A column for each run of places along the last axis. Its entries are still to be filled in."""
    starts = np.arange(0, places.size + 1, places.shape[-1], dtype=np.int32)
    return scipy.sparse.csc_array((np.empty(places.size), places.ravel(), starts), (size, starts.size - 1))


class _Terms:
    """Where each term lies in the vector, and which parameters each cell has."""

    def __init__(self, cells: Observed, setting: Setting) -> None:
        self.setting, (self.ages, self.years) = setting, cells.deaths.shape
        seen = cells.exposure.any(axis=1)
        x = cells.ages - cells.ages[seen].mean()
        self.powers = np.column_stack([np.ones(self.ages), x, x**2 - np.mean(x[seen] ** 2)][: setting.indices])
        self.born = np.unique(cells.born[cells.exposure > 0]) if setting.orthogonal else np.empty(0)
        self.first_index = setting.by_age * self.ages
        self.first_effect = self.first_index + setting.indices * self.years
        self.size = self.first_effect + self.born.size
        age, year = np.indices(cells.deaths.shape)
        columns = [age + n * self.ages for n in range(setting.by_age)]
        columns += [self.first_index + year + n * self.years for n in range(setting.indices)]
        self.pins = np.zeros((setting.orthogonal, self.size))
        if self.born.size:
            # A cell of any other cohort has no exposure, so it does not matter which effect it takes.
            columns.append(self.first_effect + np.searchsorted(self.born[:-1], cells.born))
            powers = np.vander(self.born - self.born.mean(), setting.orthogonal)
            self.pins[:, self.first_effect :] = np.linalg.qr(powers)[0].T
        self.columns: NDArray[np.int32] = np.stack(columns, axis=-1).astype(np.int32)
        # Sparse matrices that add up each cell's share of the score and of the information.
        self.scoring = _adder(self.columns, self.size)
        self.informing = _adder(self.columns[..., None] * self.size + self.columns[..., None, :], self.size**2)

    def parts(self, point: Floats) -> tuple[Floats, Floats, Floats]:
        """Level, loadings and indices."""
        level = point[: self.ages] if self.setting.by_age else np.zeros(self.ages)
        loadings = point[self.ages : self.first_index, None] if self.setting.by_age == 2 else self.powers
        return level, loadings, point[self.first_index : self.first_effect].reshape(-1, self.years)

    def predictor(self, point: Floats) -> Floats:
        level, loadings, indices = self.parts(point)
        period = level[:, None] + loadings @ indices
        return np.asarray(period + point[self.columns[..., -1]] if self.born.size else period)

    def linearise(self, point: Floats) -> Floats:
        """Each cell's derivatives by the parameters that it has. They go into `scoring` and `informing` too."""
        (_, loadings, indices), by_age = self.parts(point), self.setting.by_age
        slopes = np.ones(self.columns.shape)
        slopes[..., 1:by_age], slopes[..., by_age : by_age + len(indices)] = indices[0, :, None], loadings[:, None]
        self.scoring.data, self.informing.data = slopes.ravel(), slopes.repeat(self.columns.shape[-1], axis=1).ravel()
        return slopes

    def pinned(self, point: Floats) -> Floats:
        """Shifting an index against the level, or scaling it against its loadings, changes no rate. This pins it."""
        by_age, count = self.setting.by_age, self.setting.indices
        pins = np.zeros((count * (by_age > 0) + (by_age == 2), self.size))
        for n in range(count if by_age else 0):
            pins[n, self.first_index + n * self.years :][: self.years] = 1
        if by_age == 2:
            pins[-1, self.ages : self.first_index] = point[self.ages : self.first_index]
        return np.vstack([pins, self.pins])

    def start(self, cells: Observed, trend: float) -> Floats:
        """Least squares on the crude rates, with cohort effects that are just this trend."""
        middle = self.born.mean() if self.born.size else 0
        crude = cells.crude() - trend * (cells.born - middle)
        by_age, seen = self.setting.by_age, cells.exposure.any(axis=1)
        level = crude.mean(axis=1) if by_age else np.zeros(self.ages)
        if by_age == 2:
            weight = np.sqrt(cells.deaths.sum(axis=1))
            left, values, right = np.linalg.svd((crude - level[:, None]) * weight[:, None], full_matrices=False)
            b = left[:, 0] / weight
            rest = [b / np.linalg.norm(b), right[0] * values[0] * np.linalg.norm(b)]
        else:
            rest = [scipy.linalg.lstsq(self.powers[seen], (crude - level[:, None])[seen])[0].ravel()]
        return np.concatenate([level[: self.first_index], *rest, trend * (self.born - middle)])


def _solve(factor: Floats, right: Floats, pins: Floats) -> Floats:
    """The solution that keeps the cohort effect's constraints."""
    free = scipy.linalg.lapack.dpotrs(factor, right)[0]
    if pins.size:
        along = scipy.linalg.lapack.dpotrs(factor, pins.T)[0]
        free -= (free.T @ pins.T @ np.linalg.inv(pins @ along) @ along.T).T
    return np.asarray(free)


def _climb(cells: Observed, terms: _Terms, point: Floats) -> Fit | None:
    """Fisher scoring with halved steps."""
    mean, variance = cells.moments(current := terms.predictor(point))
    misfit, bilinear = cells.deviance(mean), terms.setting.by_age == 2
    for count in range(_MOST_STEPS):
        if bilinear or not count:
            slopes, pins = terms.linearise(point), terms.pinned(point)
            penalty = pins.T @ pins if pins.size else None
        information = (terms.informing @ (slopes * variance[..., None]).ravel()).reshape(point.size, -1)
        if penalty is not None:
            information += penalty * information.diagonal().mean()
        least = _FLAT * information.diagonal()
        # LAPACK takes the transpose as it lies in memory.
        factor, failed = scipy.linalg.lapack.dpotrf(information.T, overwrite_a=True, clean=False)
        if failed or (terms.born.size and not (factor.diagonal() ** 2 > least).all()):
            if count or bilinear or not terms.born.size:
                return None
            raise TafelwerkError(
                f"{terms.setting.name} cannot tell ages, years and cohorts apart, since too many cells are missing. "
                "Choose ages and years without wide gaps, or a model without cohorts."
            )
        score = terms.scoring @ (cells.deaths - mean).ravel()
        step = _solve(factor, score, terms.pins)
        # A parameter on its way to infinity gains ever less, but keeps moving the rates.
        if step @ score < 1e-8 and np.abs(np.einsum("xtp,xtp->xt", slopes, step[terms.columns])).max() < 1e-4:
            level, loadings, indices = terms.parts(point)
            figures = point.size - len(pins), cells.log_likelihood(current), misfit
            covariance = _solve(factor, np.eye(point.size).T, terms.pins)
            return Fit(level, loadings, indices, terms.born, point[terms.first_effect :], *figures, covariance, current)
        for _ in range(31):
            mean, variance = cells.moments(current := terms.predictor(moved := point + step))
            if (reached := cells.deviance(mean)) <= misfit + 1e-7:
                break
            step /= 2
        point, misfit = moved, reached
    return None


def _normalised(fit: Fit, ages: Floats, name: str) -> Fit:
    """Fitted loadings that add up to 1."""
    # No age's mortality has ever changed by a factor of e^12.
    if (wild := np.ptp(fit.predictor, axis=1) > 12).any():
        raise TafelwerkError(
            f"{name}'s rates run off to 0 at age {spans(ages[wild])}, where some years lack deaths. "
            "Check the data, or narrow the ages."
        )
    total = fit.loadings.sum()
    if abs(total) < 1e-3 * np.abs(fit.loadings).sum():
        raise TafelwerkError(f"{name} finds changes that cancel over the ages, so no common trend. Narrow the ages.")
    scale = np.repeat([1, 1 / total, total, 1], [ages.size, ages.size, fit.indices.size, fit.born.size])
    covariance = fit.covariance * np.outer(scale, scale)
    return replace(fit, loadings=fit.loadings / total, indices=fit.indices * total, covariance=covariance)


def maximise(cells: Observed, setting: Setting) -> Fit:
    """The fit, or an error that says what the data lack."""
    if setting.by_age:
        cells.need_deaths("age", setting.name)
    cells.need_deaths("year", setting.name)
    if setting.orthogonal:
        cells.need_cohorts(setting.name, setting.indices)
    terms = _Terms(cells, setting)
    for trend in _COHORT_TRENDS if setting.free_trend else _COHORT_TRENDS[:1]:
        if fit := _climb(cells, terms, terms.start(cells, trend)):
            return _normalised(fit, cells.ages, setting.name) if setting.by_age == 2 else fit
    if setting.orthogonal:
        raise TafelwerkError(
            f"{setting.name} does not converge: the data are too thin for it"
            + ", or cannot part the trend of the years from that of the cohorts" * setting.free_trend
            + ". Narrow the ages, or take a simpler model such as `apc` or `cairns_blake_dowd`."
            + " With enough deaths, `renshaw_haberman_no_trend` may converge." * setting.free_trend
        )
    raise TafelwerkError(
        f"{setting.name} does not converge: the data are too thin for it, or show no common change over the years. "
        "Narrow the ages, or graduate the surface instead."
    )
