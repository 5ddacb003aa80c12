"""Graduation by reference to a standard table, which lends its shape where the deaths are few."""

import numpy as np
import scipy
from numpy.typing import ArrayLike

from tafelwerk.errors import TafelwerkError
from tafelwerk.methods.arrays import non_negative
from tafelwerk.methods.whittaker import Graduation, whittaker_henderson

__all__ = ["credible_level", "graduate_ratio"]

#: The probability of falling short of the mean by more than one standard deviation.
_ONE_SIGMA = 0.1587


def credible_level(deaths: float, expected: float, prior_deaths: float) -> float:
    """Actual over expected deaths, drawn towards 1 as if `prior_deaths` more had been both expected and observed.

    This is the mean of the level if deaths are Poisson and levels vary by 1 / sqrt(prior_deaths) between portfolios.
    So that a portfolio unlike the standard keeps its own level, the result stays within one standard error of the
    observed level (its exact 68 % bounds).
    """
    non_negative([deaths, expected, prior_deaths], "Deaths")
    if not expected or not deaths + prior_deaths:
        raise TafelwerkError("A level of mortality needs deaths. Give `prior_deaths` above 0, or more experience.")
    lower = scipy.special.gammaincinv(deaths, _ONE_SIGMA) if deaths else 0
    upper = scipy.special.gammaincinv(deaths + 1, 1 - _ONE_SIGMA)
    return float(np.clip((deaths + prior_deaths) / (expected + prior_deaths), lower / expected, upper / expected))


def graduate_ratio(
    deaths: ArrayLike, expected: ArrayLike, first: int, last: int, *, order: int, smoothing: float
) -> Graduation:
    """Minimise sum expected (ratio - deaths / expected)^2 + smoothing * sum (difference of the ratio)^2.

    The arrays hold one value for each consecutive age. The ratio varies between the positions `first` and `last`
    and is constant beyond them, where the ages are pooled with the nearer end. So it has no jump, every death
    counts, and the graduated deaths add up to the actual ones. Expected deaths are scaled to the actual total
    first, so that `smoothing` does not depend on the standard's level; the more deaths, the less it smooths.
    """
    actual, standard = non_negative(deaths, "Deaths"), non_negative(expected, "Expected deaths")
    if actual.ndim != 1 or actual.shape != standard.shape or not 0 <= first <= last < actual.size:
        raise TafelwerkError("Give actual and expected deaths for each age, and two positions among them.")
    cell = np.clip(np.arange(actual.size), first, last) - first
    actual, standard = (np.bincount(cell, each).astype(np.float64) for each in (actual, standard))
    if not actual.any() or actual[standard == 0].any():
        raise TafelwerkError("A ratio needs deaths, and expected deaths wherever there are actual ones.")
    raw = np.divide(actual, standard, out=np.zeros(actual.size), where=standard > 0)
    ratio = whittaker_henderson(raw, standard, order=order, smoothing=smoothing / actual.sum())
    if ratio.values.min() <= 0:
        raise TafelwerkError("The graduated ratio falls to 0 or below. Use order 1, or a more similar reference.")
    return Graduation(ratio.values[cell], ratio.degrees_of_freedom)
