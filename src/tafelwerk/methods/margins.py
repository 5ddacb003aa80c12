"""The margin for random fluctuation in a portfolio's deaths, and the safety level that a margin reaches."""

import math

import numpy as np
import scipy
from numpy.typing import ArrayLike

from tafelwerk.errors import TafelwerkError
from tafelwerk.methods.arrays import non_negative, probabilities

__all__ = ["fluctuation_margin", "safety_level"]


def _variation(lives: ArrayLike, q: ArrayLike) -> float:
    """The standard deviation of a year's deaths, as a share of their mean."""
    rates = probabilities(q)
    expected = non_negative(lives, "Lives") * rates
    variance = float(np.sum(expected * (1 - rates)))
    if variance == 0:
        raise TafelwerkError("The portfolio's deaths do not vary: it has no lives at an age with 0 < q < 1.")
    return math.sqrt(variance) / float(expected.sum())


def fluctuation_margin(lives: ArrayLike, q: ArrayLike, level: float = 0.95) -> float:
    """The share of q by which a year's deaths exceed their mean with probability 1 - level.

    Deaths are binomial and independent, and their sum is taken as normal.
    """
    if not 0 < level < 1:
        raise TafelwerkError("The level is a probability, such as 0.95.")
    return float(scipy.special.ndtri(level)) * _variation(lives, q)


def safety_level(lives: ArrayLike, q: ArrayLike, margin: ArrayLike) -> float:
    """The probability that a year's deaths stay within the margin: the inverse of `fluctuation_margin`."""
    variation = _variation(lives, q)
    expected = np.asarray(lives) * np.asarray(q)
    return float(scipy.special.ndtr(np.sum(expected * np.asarray(margin)) / expected.sum() / variation))
