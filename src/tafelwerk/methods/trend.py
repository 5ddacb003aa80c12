"""Log-linear trends, with q(x, t + 1) = q(x, t) exp(-F(x)), and the generation tables that they give."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from tafelwerk.errors import TafelwerkError, spans
from tafelwerk.methods.arrays import Floats, alike, finite, probabilities

__all__ = ["TrendFit", "add_improvement", "fit_trend", "generation_rates", "implied_trend", "project"]

#: Two tables always lie on a line, so they say nothing of whether there is a trend.
LEAST_TABLES = 3


@dataclass(frozen=True)
class TrendFit:
    """A regression line of ln q for each age. `level` is its value in `year`, the mean of the tables' years."""

    F: Floats
    standard_error: Floats
    level: Floats
    year: float

    def rates(self, year: float) -> Floats:
        """The lines' rates in a year. They are not capped at 1."""
        return np.asarray(np.exp(self.level - self.F * (year - self.year)))


def fit_trend(years: ArrayLike, q: ArrayLike, weights: ArrayLike = 1.0) -> TrendFit:
    """Regress ln q on the year by least squares. `q` has a row for each year and a column for each age.

    The variance of a year's ln q is taken to be in inverse proportion to its weight.
    """
    t, rates = finite(years, "The years"), probabilities(q)
    if t.ndim != 1 or rates.shape[:1] != t.shape:
        raise TafelwerkError("Give one row of rates for each year.")
    if (count := np.unique(t).size) < LEAST_TABLES:
        raise TafelwerkError(f"A trend needs the tables of at least {LEAST_TABLES} years, but has {count}. Add years.")
    if not rates.all():
        raise TafelwerkError("A rate of 0 has no logarithm. Graduate the tables, or leave out that age or year.")
    if ((w := alike(t, finite(weights, "The weights"))[1]) <= 0).any():
        raise TafelwerkError("The weights must lie above 0. Leave out a year that is not to count.")
    middle, logs, by_row = (w * t).sum() / w.sum(), np.log(rates), w.reshape(-1, *[1] * (rates.ndim - 1))
    centred = t - middle
    level, spread = (by_row * logs).sum(axis=0) / w.sum(), (w * centred) @ centred
    slope = (w * centred) @ (logs - level) / spread
    squares = (by_row * (logs - level - np.multiply.outer(centred, slope)) ** 2).sum(axis=0)
    return TrendFit(0.0 - slope, np.sqrt(squares / (t.size - 2) / spread), level, float(middle))


def implied_trend(ages: ArrayLike, q: ArrayLike, other: ArrayLike, years: ArrayLike) -> Floats:
    """The trend that takes `q` to `other` in these many years, which may differ by age and be negative.

    At an age where both rates belong to the same year, the trend is interpolated from the ages beside it.
    """
    given = (finite(ages, "Ages"), probabilities(q), probabilities(other), finite(years, "The years"))
    x, first, second, distance = alike(*given)
    if (outside := (first * second == 0) | (first == 1) | (second == 1)).any():
        raise TafelwerkError(f"q is 0 or 1 at age {spans(x[outside])}, which implies no trend. Narrow the ages.")
    if not (apart := distance != 0).any():
        raise TafelwerkError("Both tables belong to the same year, so they imply no trend.")
    return np.asarray(np.interp(x, x[apart], np.log(first / second)[apart] / distance[apart]))


def add_improvement(F: ArrayLike, surcharge: ArrayLike = 0.0, share: ArrayLike = 1.0) -> Floats:
    """The trend whose yearly improvement 1 - exp(-F) is this share of the given one, plus the surcharge."""
    improvement = -np.expm1(-finite(F, "The trend")) * finite(share, "The share") + finite(surcharge, "The surcharge")
    if (improvement >= 1).any():
        raise TafelwerkError("The yearly improvement reaches 100 %. Give it as a share, such as 0.0025.")
    return np.asarray(-np.log1p(-improvement))


def _moved(q: Floats, improvement: Floats) -> Floats:
    with np.errstate(divide="ignore"):
        return np.where(q == 1, 1.0, np.exp(np.minimum(np.log(q) - improvement, 0)))


def project(q: ArrayLike, F: ArrayLike, years: ArrayLike) -> Floats:
    """The rates this many years later, or earlier if negative. No rate exceeds 1, and a rate of 1 stays 1."""
    rates, trend, distance = alike(probabilities(q), finite(F, "The trend"), finite(years, "The years"))
    return _moved(rates, trend * distance)


def generation_rates(
    ages: ArrayLike,
    q: ArrayLike,
    F: ArrayLike,
    base_year: float,
    birth_years: ArrayLike,
    *,
    target: ArrayLike | None = None,
    damping: tuple[int, int] | None = None,
) -> Floats:
    """A generation table, with a row for each year of birth. A life is aged x in the year birth year + x.

    With a `target` trend, the trend that leads from year t to t + 1 is `F` up to the first year of `damping` and
    `target` from the second on, and linear in t between them. No rate exceeds 1, and a rate of 1 stays 1.
    """
    x, rates, start = alike(finite(ages, "Ages"), probabilities(q), finite(F, "The trend"))
    years = np.add.outer(finite(birth_years, "The years of birth"), x)
    improvement = start * (years - finite(base_year, "The base year"))
    if (target is None) != (damping is None):
        raise TafelwerkError("A damped trend needs both the target trend and the years of the damping.")
    if target is not None and damping is not None:
        first, last = damping
        if last <= first:
            raise TafelwerkError("The damping must end after it starts.")
        grid = np.arange(first, last + 1)
        passed = np.concatenate([[0], np.cumsum((grid[:-1] - first) / (last - first))])

        def years_on_target(year: Floats) -> Floats:
            return np.asarray(np.interp(year, grid, passed) + np.maximum(year - last, 0))

        weight = years_on_target(years) - years_on_target(np.asarray(base_year, dtype=np.float64))
        improvement = improvement + (alike(finite(target, "The target trend"), x)[0] - start) * weight
    return _moved(rates, improvement)
