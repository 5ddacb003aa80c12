"""Array types, and the input checks that methods share."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from tafelwerk.errors import TafelwerkError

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


def round_half_away(values: ArrayLike, decimals: int = 0) -> Floats:
    """Round as print and spreadsheets do: a half goes away from zero."""
    array = np.asarray(values, dtype=np.float64)
    scale = 10.0**decimals
    # A decimal half, such as 1.34 * 0.000125, can lie a few bits below itself in binary.
    scaled = np.abs(array) * scale * (1 + 8 * np.finfo(float).eps)
    return np.asarray(np.sign(array) * np.floor(scaled + 0.5) / scale + 0.0)
