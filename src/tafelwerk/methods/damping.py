"""Trends that fade. Each row is the step from one year to the next, and each column an age."""

import numpy as np
from numpy.typing import ArrayLike

from tafelwerk.errors import TafelwerkError
from tafelwerk.methods.arrays import Floats, alike, finite, probabilities

__all__ = ["arctangent", "converging", "towards_floor"]


def arctangent(years: ArrayLike, halved_after: float) -> Floats:
    """The share of the trend that is left in the step from t to t + 1, if t years count as h arctan(t / h)."""
    t, h = finite(years, "The years"), finite(halved_after, "The years to halve the trend")
    if h <= 0:
        raise TafelwerkError("The years to halve the trend must lie above 0.")
    return np.asarray(h * (np.arctan((t + 1) / h) - np.arctan(t / h)))


def converging(start: ArrayLike, target: ArrayLike, years: float, *, cubic: bool = False) -> Floats:
    """A trend that is `start` in the first row and `target` this many rows later."""
    first, last = alike(finite(start, "The trend"), finite(target, "The long-term trend"))
    if finite(years, "The years") < 1 or years % 1:
        raise TafelwerkError("The trend needs one or more whole years to converge.")
    part = np.arange(years + 1) / years
    part = part**2 * (3 - 2 * part) if cubic else part
    return np.asarray(np.multiply.outer(1 - part, first) + np.multiply.outer(part, last))


def towards_floor(F: ArrayLike, floor: ArrayLike) -> Floats:
    """The trend of q, if F acts only on the part of q above this share of its first value."""
    trend, share = alike(finite(F, "The trend"), probabilities(floor, "The floor"))
    after = np.cumsum(trend, axis=0)
    with np.errstate(divide="ignore"):
        kept, moving = np.log(share), np.log1p(-share)
    return np.asarray(np.logaddexp(kept, moving - after + trend) - np.logaddexp(kept, moving - after))
