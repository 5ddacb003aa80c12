"""Classical Whittaker-Henderson graduation of rates, or of their ratio to a reference table, by a banded solve."""

from dataclasses import dataclass

import numpy as np
import scipy
from numpy.typing import ArrayLike

from tafelwerk.errors import TafelwerkError
from tafelwerk.methods.arrays import Floats, finite, non_negative

__all__ = ["Graduation", "whittaker_henderson"]


@dataclass(frozen=True)
class Graduation:
    """Graduated values, and the number of parameters that the smoother in effect spent on them."""

    values: Floats
    degrees_of_freedom: float


def difference_bands(size: int, order: int) -> Floats:
    """D'D for differences of this order, in LAPACK's lower banded form."""
    stencil = np.diff(np.eye(order + 1), order)[:, 0]
    bands = np.zeros((order + 1, size))
    for distance in range(order + 1):
        for first in range(order + 1 - distance):
            bands[distance, first : first + size - order] += stencil[first] * stencil[first + distance]
    return bands


def whittaker_henderson(
    raw: ArrayLike, weights: ArrayLike | None = None, *, order: int, smoothing: float
) -> Graduation:
    """Minimise sum w (q - raw)^2 + smoothing * sum (difference of q of this order)^2.

    `raw` holds one value for each consecutive age. The weights are scaled to sum to 1, as in the DAV's
    derivations, so `smoothing` does not depend on the portfolio's size. Where a weight is zero the raw value is
    ignored, and may be NaN.
    """
    values = np.asarray(raw, dtype=np.float64)
    w = np.ones(values.shape) if weights is None else non_negative(weights, "The weights")
    if values.ndim != 1 or w.shape != values.shape:
        raise TafelwerkError("Give one raw value and one weight for each age.")
    if order < 1 or not 0 < smoothing < np.inf:
        raise TafelwerkError("The order must be at least 1, and the smoothing a positive number.")
    if (observed := np.count_nonzero(w)) <= order:
        raise TafelwerkError(
            f"Differences of order {order} need at least {order + 1} ages with data, but there are {observed}. "
            "Widen the ages or lower the order."
        )
    values = finite(np.where(w > 0, values, 0.0), "The raw values")
    w = w / w.sum()
    system = smoothing * difference_bands(values.size, order)
    system[0] += w
    try:
        smoother = scipy.linalg.solveh_banded(system, np.diag(w), lower=True)
    except np.linalg.LinAlgError:
        smoother = np.zeros((values.size, values.size))
    # The exact smoother leaves a constant alone; rounding errors show there first.
    if np.abs(smoother.sum(axis=1) - 1).max() > 1e-6:
        raise TafelwerkError(
            f"A smoothing of {smoothing:g} with order {order} cannot be solved accurately. Lower either of them."
        )
    return Graduation(smoother @ values, float(np.trace(smoother)))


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
