"""Safety margins as a share of q, for a whole portfolio or by age, and the safety level that a margin reaches."""

import math
from dataclasses import dataclass

import numpy as np
import scipy
from numpy.typing import ArrayLike

from tafelwerk.errors import TafelwerkError
from tafelwerk.methods.arrays import Floats, Integers, alike, confidence, finite, non_negative, probabilities
from tafelwerk.methods.fit import group_cells
from tafelwerk.methods.valuation import life_expectancy

__all__ = ["GroupedMargin", "fluctuation_margin", "grouped_margin", "safety_level"]


def _variation(lives: ArrayLike, q: ArrayLike) -> float:
    """The standard deviation of a year's deaths, as a share of their mean."""
    counts, rates = alike(non_negative(lives, "Lives"), probabilities(q))
    expected = counts * rates
    variance = float(np.sum(expected * (1 - rates)))
    if variance == 0:
        raise TafelwerkError("The portfolio's deaths do not vary: it has no lives at an age with 0 < q < 1.")
    return math.sqrt(variance) / float(expected.sum())


def fluctuation_margin(lives: ArrayLike, q: ArrayLike, level: float = 0.95) -> float:
    """The share of q by which a year's deaths exceed their mean with probability 1 - level.

    Deaths are binomial and independent, and their sum is taken as normal.
    """
    return float(scipy.special.ndtri(confidence(level))) * _variation(lives, q)


def safety_level(lives: ArrayLike, q: ArrayLike, margin: ArrayLike) -> float:
    """The probability that a year's deaths stay within the margin: the inverse of `fluctuation_margin`."""
    variation = _variation(lives, q)
    expected, margins = alike(np.multiply(lives, q), finite(margin, "The margin"))
    return float(scipy.special.ndtr(np.sum(expected * margins) / expected.sum() / variation))


@dataclass(frozen=True)
class GroupedMargin:
    """The margin and the group's number at each age, and the normal quantile that a single age is given."""

    margin: Floats
    groups: Integers
    age_quantile: float


def minimal_groups(expected: ArrayLike, least: float = 5) -> Integers:
    """A group number for each age, such that every group just expects `least` deaths.

    Groups are formed upward from the first age and downward from the last. They meet at the age that expects the
    most deaths, whose group takes in what is left over.
    """
    counts = non_negative(expected, "Expected deaths")
    if counts.sum() < least or not counts.any():
        raise TafelwerkError(
            f"The portfolio expects {counts.sum():.3g} deaths, too few for a group of {least:g}. Use a larger one."
        )
    peak = int(counts.argmax())
    # With the peak counted as enough, what is left over on either side ends up in the peak's group.
    up, down = (group_cells(np.append(side, least), least) for side in (counts[:peak], counts[:peak:-1]))
    groups = np.concatenate([up, up[-1] + down[-1] - down[-2::-1]]) if down.size > 1 else up
    totals, middle = np.bincount(groups, counts), groups[peak]
    if totals[middle] < least:
        beside = [group for group in (middle - 1, middle + 1) if 0 <= group < totals.size]
        groups[groups == middle] = min(beside, key=lambda group: totals[group])
    return np.unique(groups, return_inverse=True)[1]


def _deviations(groups: Integers, lives: Floats, expected: Floats) -> Floats:
    """The standard deviation of each group's deaths, taken as binomial with the group's mean rate."""
    size, mean = np.bincount(groups, lives), np.bincount(groups, expected)
    return np.asarray(np.sqrt(mean * (1 - mean / np.maximum(size, np.finfo(float).tiny))))


def grouped_margin(
    lives: ArrayLike, q: ArrayLike, level: float = 0.99, *, min_deaths: float = 5, age_level: float = 0.5
) -> GroupedMargin:
    """Margins that give every age the same safety, and all ages together about the `level`.

    A group of k ages gets the quantile that would reach the level if all ages were cut into runs of k, the remainder
    joining the last run. No group's quantile is below that of `age_level`. With single ages the level is met exactly.
    """
    counts, rates = alike(non_negative(lives, "Lives"), probabilities(q))
    if not (0.5 <= level < 1 and 0.5 <= age_level < 1):
        raise TafelwerkError("A level is a probability from 0.5, such as 0.99.")
    expected = counts * rates
    groups = minimal_groups(expected, min_deaths)
    deviations, means = _deviations(groups, counts, expected), np.bincount(groups, expected)
    if not deviations.all():
        raise TafelwerkError("Deaths do not vary at some age: it has no lives, or q is 0 or 1. Narrow the ages.")
    total = scipy.special.ndtri(level) * np.sqrt(np.sum(expected * (1 - rates)))

    def quantile(length: int) -> float:
        runs = np.minimum(np.arange(rates.size) // length, rates.size // length - 1)
        return float(max(total / _deviations(runs, counts, expected).sum(), scipy.special.ndtri(age_level)))

    quantiles = np.array([quantile(length) for length in np.bincount(groups)])
    return GroupedMargin((quantiles * deviations / means)[groups], groups, quantile(1))


def expectancy_loading(ages: ArrayLike, q: ArrayLike, coefficients: ArrayLike) -> Floats:
    """The amount to add to q: a polynomial in the age, from the constant up, over the curtate life expectancy.

    The table must end with q = 1. That rate gets no loading.
    """
    rates = probabilities(q)
    if rates[-1] < 1:
        raise TafelwerkError("Life expectancy needs a table that ends with q = 1. End it with `close`.")
    polynomial = np.polyval(finite(coefficients, "The coefficients")[::-1], finite(ages, "Ages"))
    return np.asarray(np.divide(polynomial, life_expectancy(rates) - 0.5, np.zeros(rates.size), where=rates < 1))
