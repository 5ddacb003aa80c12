"""Give a curve by age the shape that its use demands."""

from collections.abc import Sequence
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from tafelwerk.errors import TafelwerkError, spans
from tafelwerk.methods.arrays import Floats, finite, probabilities

__all__ = ["envelope", "fit_gompertz_polynomial", "fit_log_line", "gompertz_polynomial", "piecewise_linear"]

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


def _inside_unit_interval(ages: ArrayLike, q: ArrayLike, least: int) -> tuple[Floats, Floats]:
    x, rates = finite(ages, "Ages"), probabilities(q)
    if x.size < least:
        raise TafelwerkError(f"The fit needs at least {least} ages, but has {x.size}. Widen the ages.")
    if (outside := (rates == 0) | (rates == 1)).any():
        raise TafelwerkError(f"q is 0 or 1 at age {spans(x[outside])}, which the curve cannot fit. Choose other ages.")
    return x, rates


def fit_log_line(ages: ArrayLike, q: ArrayLike) -> tuple[float, float]:
    """The intercept and slope of the least-squares line through ln q."""
    x, rates = _inside_unit_interval(ages, q, 3)
    slope, intercept = np.polyfit(x, np.log(rates), 1)
    return float(intercept), float(slope)


def fit_gompertz_polynomial(ages: ArrayLike, q: ArrayLike, degree: int = 2) -> Floats:
    """The least-squares polynomial through ln(-ln(1 - q)), as its coefficients from the constant up."""
    x, rates = _inside_unit_interval(ages, q, degree + 2)
    return np.asarray(np.polyfit(x, np.log(-np.log1p(-rates)), degree)[::-1])


def gompertz_polynomial(ages: ArrayLike, coefficients: ArrayLike) -> Floats:
    """The rates whose ln(-ln(1 - q)) is this polynomial in the age."""
    logs = np.polyval(finite(coefficients, "The coefficients")[::-1], finite(ages, "Ages"))
    with np.errstate(over="ignore"):
        return np.asarray(-np.expm1(-np.exp(logs)))
