"""Array types, and the input checks and conversions that methods share."""

import numpy as np
import scipy
from numpy.typing import ArrayLike, NDArray

from tafelwerk.errors import TafelwerkError, spans

__all__ = ["round_half_away"]

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]


def finite(values: ArrayLike, name: str) -> Floats:
    array = np.asarray(values, dtype=np.float64)
    if not np.isfinite(array).all():
        raise TafelwerkError(f"{name} must be finite numbers.")
    return array


def non_negative(values: ArrayLike, name: str) -> Floats:
    array = finite(values, name)
    if (array < 0).any():
        raise TafelwerkError(f"{name} must not be negative; the smallest is {array.min():.6g}.")
    return array


def probabilities(values: ArrayLike, name: str = "q") -> Floats:
    array = non_negative(values, name)
    if (array > 1).any():
        raise TafelwerkError(f"{name} must be probabilities, not per mille; the largest is {array.max():.6g}.")
    return array


def alike(*arrays: Floats) -> tuple[Floats, ...]:
    """Arrays in one shape. A single number stands for all cells."""
    try:
        return tuple(np.broadcast_arrays(*arrays))
    except ValueError:
        shapes = " and ".join(str(array.shape) for array in arrays)
        raise TafelwerkError(f"The arrays have the shapes {shapes}. Give each for the same ages.") from None


def round_half_away(values: ArrayLike, decimals: int = 0) -> Floats:
    """Round as print and spreadsheets do: a half goes away from zero."""
    array = np.asarray(values, dtype=np.float64)
    scale = 10.0**decimals
    # A decimal half, such as 1.34 * 0.000125, can lie a few bits below itself in binary.
    scaled = np.abs(array) * scale * (1 + 8 * np.finfo(float).eps)
    return np.asarray(np.sign(array) * np.floor(scaled + 0.5) / scale + 0.0)


def confidence(level: float) -> float:
    if not 0 < level < 1:
        raise TafelwerkError("The level is a probability, such as 0.95.")
    return level


def two_sided(level: float) -> float:
    """The normal quantile for bounds that hold with this probability: 1.96 for 0.95."""
    return float(scipy.special.ndtri((1 + confidence(level)) / 2))


def hazard_of(q: Floats) -> Floats:
    """The force of mortality integrated over the year of age. A rate of 1 gives a large but finite one."""
    return np.asarray(-np.log1p(-np.minimum(q, 1 - 1e-12)))


def scaled(q: Floats, factor: float | Floats) -> Floats:
    """Rates times a factor. A closing rate of 1 stays 1, and no rate exceeds 1."""
    return np.where(q == 1, 1.0, np.minimum(q * factor, 1))


def rates_to_fit(ages: ArrayLike, q: ArrayLike, least: int) -> tuple[Floats, Floats]:
    """Ages and rates that a curve through their logarithms can be fitted to."""
    x, rates = alike(finite(ages, "Ages"), probabilities(q))
    if x.size < least:
        raise TafelwerkError(f"The fit needs at least {least} ages, but has {x.size}. Widen the ages.")
    if (outside := (rates == 0) | (rates == 1)).any():
        raise TafelwerkError(f"q is 0 or 1 at age {spans(x[outside])}, which the curve cannot fit. Choose other ages.")
    return x, rates
