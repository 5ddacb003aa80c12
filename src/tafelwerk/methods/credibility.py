"""How far to believe a portfolio's own ratio of actual to expected deaths."""

from dataclasses import dataclass

import numpy as np
import scipy
from numpy.typing import ArrayLike

from tafelwerk.errors import TafelwerkError
from tafelwerk.methods.arrays import Floats, non_negative, two_sided
from tafelwerk.methods.likelihood import observations

__all__ = ["Credibility", "buhlmann_straub", "full_credibility", "limited_fluctuation"]

#: The probability of falling short of the mean by more than one standard deviation.
_ONE_SIGMA = 0.1587


def full_credibility(tolerance: float = 0.05, level: float = 0.9) -> float:
    """The deaths that fix a level within this share, with this probability: 1,082 for 5 % and 90 %."""
    if not 1e-6 <= tolerance < 1:
        raise TafelwerkError("The tolerance is a share, such as 0.05.")
    return (two_sided(level) / tolerance) ** 2


def limited_fluctuation(deaths: ArrayLike, tolerance: float = 0.05, level: float = 0.9) -> Floats:
    """The credibility Z by the square-root rule."""
    return np.asarray(np.minimum(np.sqrt(non_negative(deaths, "Deaths") / full_credibility(tolerance, level)), 1))


@dataclass(frozen=True)
class Credibility:
    """For each group its own `ratio`, its credibility `Z` and the blended `factor`; and the collective's figures.

    A `between_variance` of 0 means that the groups differ by no more than chance, so that all get the collective.
    """

    ratio: Floats
    Z: Floats
    factor: Floats
    collective: float
    within_variance: float
    between_variance: float


def buhlmann_straub(deaths: ArrayLike, expected: ArrayLike) -> Credibility:
    """Bühlmann and Straub's estimates, with the deaths expected under a reference table as weights.

    Given by group, deaths are taken as Poisson. Given by group (rows) and year (columns), the variance within the
    groups is estimated from the years.
    """
    d, w = observations(deaths, expected)
    if d.ndim not in (1, 2):
        raise TafelwerkError("Give the deaths by group, or by group and year.")
    actual, weight = (each.reshape(len(d), -1).sum(axis=1) for each in (d, w))
    if weight.size < 2 or not weight.all():
        raise TafelwerkError("Bühlmann-Straub needs at least two groups, each with expected deaths.")
    ratio, total = actual / weight, weight.sum()
    within = mean = actual.sum() / total
    if d.ndim == 2:
        seen = w > 0
        if (freedom := seen.sum() - weight.size) < 1:
            raise TafelwerkError("The variance within the groups needs a group with at least two years.")
        within = np.sum((d - w * ratio[:, None])[seen] ** 2 / w[seen]) / freedom
    excess = weight @ (ratio - mean) ** 2 - (weight.size - 1) * within
    between = max(excess / (total - weight @ weight / total), 0.0)
    z = weight / (weight + within / between) if between else np.zeros(weight.size)
    # Weighted by credibility, the collective makes the factors give back all the deaths.
    collective = float(z @ ratio / z.sum() if between else mean)
    return Credibility(ratio, z, z * ratio + (1 - z) * collective, collective, float(within), float(between))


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
