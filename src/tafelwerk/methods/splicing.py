"""Where to pass from one table to the next, and how smooth that passage is."""

import numpy as np
from numpy.typing import ArrayLike

from tafelwerk.errors import TafelwerkError
from tafelwerk.methods.arrays import alike, finite, probabilities

__all__ = ["suggest_join"]


def suggest_join(ages: ArrayLike, younger: ArrayLike, older: ArrayLike) -> int:
    """The first age to take from `older`: just after the tables cross, or else where they are closest.

    Of several crossings, the one with the least relative distance on its two sides is taken.
    """
    x, first, second = alike(finite(ages, "Ages"), probabilities(younger), probabilities(older))
    if not x.size:
        raise TafelwerkError("The tables share no age, so no join can be suggested. Give the ages.")
    gap = (second - first) / np.maximum(first + second, np.finfo(float).tiny)
    crossings = np.flatnonzero(gap[:-1] * gap[1:] < 0)
    if crossings.size:
        return int(x[crossings[np.argmin(np.abs(gap[crossings]) + np.abs(gap[crossings + 1]))] + 1])
    return int(x[np.argmin(np.abs(gap))])


def kink(q: ArrayLike, position: int) -> float:
    """How far the rise of ln q into this position departs from the mean rise just before and after it."""
    rises = np.diff(np.log(np.maximum(finite(q, "q"), np.finfo(float).tiny)))
    around = [rises[i] for i in (position - 2, position) if 0 <= i < rises.size]
    return float(rises[position - 1] - np.mean(around)) if around else 0.0
