"""How the fitted indices and cohort effects go on where the data end.

Each is a Gaussian series with an unknown drift or mean. A fitted value of weight w counts as the series plus a passing
shock, whose variance is (1 - w) / w times that of a step. So 1 takes the value as it is, and 0 as missing.
"""

import functools
from dataclasses import dataclass

import numpy as np
import scipy

from tafelwerk.methods.arrays import Floats, Integers

__all__: list[str] = []

#: Partial autocorrelations stay this far inside (-1, 1), where the autoregression is stationary.
_MOST_CORRELATION = 0.9999


@dataclass(frozen=True)
class Continued:
    """A series at some times, given its fitted values.

    Attributes:
        shares: Its expected values are fitted @ shares.
        covariance: Of what the fitted values leave open, in units of a step's variance.
    """

    shares: Floats
    covariance: Floats

    @classmethod
    def of(cls, precision: Floats, weights: Floats) -> "Continued":
        inverse = np.linalg.inv(np.diag(weights) + (1 - weights)[:, None] * precision)
        return cls((inverse * weights).T, np.asarray(inverse * (1 - weights)))


@dataclass(frozen=True)
class Walk:
    """A random walk with drift through the fitted indices, which have a row for each index."""

    years: Floats
    indices: Floats
    weights: Floats

    @functools.cached_property
    def _precision(self) -> Floats:
        steps = np.diff(np.eye(self.years.size), axis=0)
        return np.asarray(steps.T @ (np.diag(1 / np.diff(self.years)) - 1 / np.ptp(self.years)) @ steps)

    @functools.cached_property
    def _within(self) -> Continued:
        return Continued.of(self._precision, self.weights)

    @property
    def course(self) -> Floats:
        """The indices without their passing shocks."""
        return np.asarray(self.indices @ self._within.shares)

    @property
    def drift(self) -> Floats:
        return np.asarray((self.course[:, -1] - self.course[:, 0]) / np.ptp(self.years))

    @property
    def freedom(self) -> float:
        """What the sum of squares is expected to be, in steps' variances, if no year is in fact unusual."""
        since = self.years - self.years[0]
        lost = self._precision @ (np.eye(since.size) - self._within.shares.T) * np.minimum.outer(since, since)
        return float(since.size - 2 - lost.sum())

    @property
    def step_covariance(self) -> Floats:
        gaps, course = np.diff(self.years), self.course
        shocks = (np.diff(course) - np.outer(self.drift, gaps)) / np.sqrt(gaps)
        passing = (self.indices - course) @ self._precision @ course.T
        return np.asarray((shocks @ shocks.T + passing) / self.freedom)

    def at(self, years: Floats) -> Continued:
        """Straight between the fitted years, and along the drift after and before them."""
        length, beyond = np.ptp(self.years), years - np.clip(years, self.years[0], self.years[-1])
        line = np.array([np.interp(years, self.years, unit) for unit in np.eye(self.years.size)])
        line[0] -= beyond / length
        line[-1] += beyond / length
        steps = np.minimum.outer(np.abs(beyond), np.abs(beyond)) * (np.outer(beyond, beyond) > 0)
        open_ = steps + np.outer(beyond, beyond) / length + line.T @ self._within.covariance @ line
        return Continued(self._within.shares @ line, open_)


def _coefficients(partial: Floats) -> Floats:
    """One or two autoregressive coefficients from their partial autocorrelations."""
    return np.array([partial[0] * (1 - partial[1]), partial[1]]) if partial.size > 1 else partial


def _whitening(partial: Floats, differences: int, size: int) -> tuple[Floats, Floats, float]:
    """For consecutive values: the map to their shocks, the shocks of a unit mean or drift, and the map's ln scale."""
    count = size - differences
    shocks = np.eye(count) - sum(ar * np.eye(count, k=-n - 1) for n, ar in enumerate(_coefficients(partial)))
    # The first values have too few before them, and so come from the stationary distribution.
    scales = np.sqrt(np.cumprod(1 - partial[::-1] ** 2))[::-1]
    shocks[1, 0] = -partial[0]
    shocks[: partial.size] *= scales[:, None]
    whitening = -np.diff(shocks, prepend=0, append=0) if differences else shocks
    return whitening, shocks.sum(axis=1), float(np.log(scales).sum())


@dataclass(frozen=True)
class CohortEffect:
    """The fitted effect of each year of birth with data, which goes on as ARIMA(order, differences, 0).

    It has a mean without differences, and a drift with one. Maximum likelihood is exact, also across gaps.
    """

    born: Floats
    effects: Floats
    weights: Floats
    order: int
    differences: int

    def _placed(self, first: float, last: float) -> tuple[Integers, int]:
        first, last = min(first, self.born[0]), max(last, self.born[-1])
        return (self.born - first).astype(np.int64), int(last - first) + 1

    def _profile(self, partial: Floats) -> tuple[float, float, float]:
        """-2 ln likelihood, the mean or drift, and the sum of the squared shocks."""
        places, size = self._placed(self.born[0], self.born[-1])
        whitening, unit, scale = _whitening(partial, self.differences, size)
        w, values = np.zeros((2, size))
        w[places], values[places] = self.weights, self.effects
        both, soft = np.column_stack([whitening @ values, unit]), np.flatnonzero(w < 1)
        # The passing shocks, and the values in gaps, are integrated out.
        loose = whitening[:, soft] * np.sqrt(1 - w[soft])
        inner = loose.T @ loose + np.diag(w[soft])
        sums = both.T @ both - both.T @ loose @ np.linalg.solve(inner, loose.T @ both)
        mean = sums[0, 1] / sums[1, 1]
        squares = max(sums[0, 0] - mean * sums[0, 1], 1e-30)
        count = self.weights.sum() - self.differences
        return count * np.log(squares) - 2 * scale + np.linalg.slogdet(inner)[1], mean, squares

    @functools.cached_property
    def _partial(self) -> Floats:
        found = scipy.optimize.minimize(
            lambda free: self._profile(_MOST_CORRELATION * np.tanh(free))[0],
            np.zeros(self.order),
            method="Nelder-Mead",
            options={"initial_simplex": 0.5 * np.eye(self.order + 1, self.order), "xatol": 1e-5, "fatol": 1e-6},
        )
        return np.asarray(_MOST_CORRELATION * np.tanh(found.x))

    @property
    def autoregression(self) -> Floats:
        return _coefficients(self._partial)

    @property
    def persistence(self) -> float:
        """The share of a shock that is left a year of birth later, in the long run. At 1 it never fades."""
        return float(np.abs(np.roots([1, *-self.autoregression])).max(initial=0))

    @property
    def mean(self) -> float:
        """Of the effects, or with a difference their drift."""
        return float(self._profile(self._partial)[1])

    @property
    def freedom(self) -> float:
        return max(float(self.weights.sum()) - self.differences - self.order - 1, 1.0)

    @property
    def variance(self) -> float:
        """Of a shock."""
        return self._profile(self._partial)[2] / self.freedom

    def at(self, born: Floats) -> Continued:
        """For any years of birth: clipped, in a gap, or yet to come. It allows for the error of the mean or drift."""
        places, size = self._placed(born.min(), born.max())
        whitening, unit, _ = _whitening(self._partial, self.differences, size)
        along = unit @ whitening
        weights = np.zeros(size)
        weights[places] = self.weights
        whole = Continued.of(whitening.T @ whitening - np.outer(along, along) / (unit @ unit), weights)
        wanted = (born - self.born[0]).astype(np.int64) + places[0]
        return Continued(whole.shares[np.ix_(places, wanted)], whole.covariance[np.ix_(wanted, wanted)])
