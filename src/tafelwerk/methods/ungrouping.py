"""Counts in groups of ages, spread over the single ages by a penalised composite link."""

from dataclasses import replace
from typing import Any

import numpy as np
import scipy

from tafelwerk.errors import TafelwerkError
from tafelwerk.methods.arrays import Floats, Integers
from tafelwerk.methods.smoothing import Smooth, graduate, spread

__all__: list[str] = []

#: Lives are counted, not sampled, so their curve is held close to the groups: as if this many were in each.
_LIVES = 1e4
_SMOOTH_LIVES = 100.0
#: Second differences of ln hazard are about 0.05.
_SMOOTH_HAZARD = 400.0


def _ungrouped(counts: Floats, widths: Integers, weights: Floats, smoothing: float, infants: bool) -> Floats:
    group = np.repeat(np.arange(widths.size), widths)
    shape = weights.copy()
    # The first year of life lies on no smooth curve with the next ones.
    start = int(infants and widths[0] == 1)
    if np.count_nonzero(counts[start:]) > 1 and (widths > 1).any():
        shape[start:] *= spread(counts[start:], widths[start:], weights[start:], smoothing)
    sums = np.bincount(group, shape)[group]
    return np.asarray(counts[group] * np.divide(shape, sums, out=1 / widths[group], where=sums > 0))


def graduate_from_birth(deaths: Floats, exposure: Floats, groups: Integers, **settings: Any) -> Smooth:
    """A graduation of groups in which age 0 keeps its own rate. Its steep fall would make the next groups swing."""
    later = np.arange(deaths.size) > 0
    fit = graduate(deaths * later, exposure * later, groups=groups, **settings)
    return replace(
        fit,
        log_hazard=np.where(later, fit.log_hazard, np.log(deaths[0] / exposure[0])),
        standard_error=np.where(later, fit.standard_error, deaths[0] ** -0.5),
        degrees_of_freedom=fit.degrees_of_freedom + 1,
    )


def open_group_rates(m: float, years: int) -> Floats:
    """A level q for so many ages, which with a closing age after them gives the open group's life expectancy, 1 / m."""

    def excess(q: float) -> float:
        return float(np.sum((1 - q) ** np.arange(years + 1)) - 0.5 - 1 / m)

    if not excess(1) < 0 < excess(0):
        raise TafelwerkError(f"the open group's rate of {m:g} does not fit into {years} years. Choose another `age`.")
    return np.full(years, scipy.optimize.brentq(excess, 0, 1, xtol=1e-15))


def lives(counts: Floats, widths: Integers) -> Floats:
    """Exposure or lives by single age. Each group keeps its total, and an empty one does not bend its neighbours."""
    held = np.repeat(counts > 0, widths).astype(np.float64)
    scale = _LIVES / counts[counts > 0].mean() if counts.any() else 1
    shares = _ungrouped(counts * scale, widths, held, _SMOOTH_LIVES, infants=False) / scale
    return np.where(np.repeat(widths, widths) == 1, np.repeat(counts, widths), shares)


def deaths(counts: Floats, widths: Integers, exposure: Floats | None, first_age: int) -> Floats:
    """Deaths by single age, smooth in their ratio to the single ages' exposure if that is known."""
    weights = np.ones(widths.sum()) if exposure is None else exposure
    group = np.repeat(np.arange(widths.size), widths)
    weights = np.where(np.bincount(group, weights)[group] > 0, weights, counts[group] > 0)
    return _ungrouped(counts, widths, weights, _SMOOTH_HAZARD, infants=first_age == 0)
