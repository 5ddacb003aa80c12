"""Adjust a curve by age to its use: factors, monotone envelopes and regression lines."""

from collections.abc import Sequence
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from tafelwerk.errors import TafelwerkError
from tafelwerk.methods.arrays import Floats, finite, rates_to_fit

__all__ = ["envelope"]

Direction = Literal["rising", "falling"]
Side = Literal["above", "below"]


def piecewise_linear(ages: ArrayLike, points: Sequence[tuple[float, float]]) -> Floats:
    """Straight lines through points of (age, value), constant before the first and after the last."""
    corners = finite(points, "The points")
    if corners.ndim != 2 or corners.shape[1] != 2 or (np.diff(corners[:, 0]) <= 0).any():
        raise TafelwerkError("Give the points as [age, value], with each age once and the youngest first.")
    return np.asarray(np.interp(finite(ages, "Ages"), corners[:, 0], corners[:, 1]))


def envelope(values: ArrayLike, direction: Direction, side: Side) -> Floats:
    """The closest monotone curve that lies wholly above, or wholly below, the values."""
    if direction not in ("rising", "falling") or side not in ("above", "below"):
        raise TafelwerkError("An envelope is 'rising' or 'falling', and lies 'above' or 'below'.")
    order = slice(None, None, 1 if (direction == "rising") == (side == "above") else -1)
    extreme = np.maximum if side == "above" else np.minimum
    return np.asarray(extreme.accumulate(finite(values, "The values")[order])[order])


def fit_log_line(ages: ArrayLike, q: ArrayLike) -> tuple[float, float]:
    """The intercept and slope of the least-squares line through ln q."""
    x, rates = rates_to_fit(ages, q, 3)
    slope, intercept = np.polyfit(x, np.log(rates), 1)
    return float(intercept), float(slope)
