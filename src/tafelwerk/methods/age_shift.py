"""Age shifts: the years to add to a cohort's age so that one base table stands in for its own."""

import numpy as np
import scipy
from numpy.typing import ArrayLike

from tafelwerk.errors import TafelwerkError
from tafelwerk.methods.arrays import Floats, Integers, alike, finite, probabilities
from tafelwerk.methods.valuation import annuity_due

__all__ = ["shifts_by_annuities", "shifts_by_rates"]

#: How far below age 0 a base table may be continued.
_YEARS_BEFORE_BIRTH = 60
#: Values that agree but for rounding errors count as equal, so that the base cohort is shifted by 0.
_TIE = 1e-12


def _locate(curve: Floats, first_age: int, age: int, target: float) -> tuple[Floats, int, int]:
    """The stretch around an age where a curve rises strictly, its first age, and its last step not above target."""
    last_age = first_age + curve.size - 1
    if not first_age <= age <= last_age:
        raise TafelwerkError(f"The base table has no rate below 1 at age {age}. Narrow the ages, or extend it.")
    stalls = np.flatnonzero(np.diff(curve) <= 0)
    start = int(stalls[stalls < age - first_age].max(initial=-1)) + 1
    end = int(stalls[stalls >= age - first_age].min(initial=curve.size - 1))
    stretch, slack = curve[start : end + 1], _TIE * abs(target)
    below, above = target + slack < stretch[0], target - slack > stretch[-1]
    if (below and start == 0) or (above and end == curve.size - 1):
        raise TafelwerkError(
            f"The shift of age {age} leaves the base table {'below' if below else 'above'} age "
            f"{first_age if below else last_age}. Narrow the ages or the years of birth, or extend the table."
        )
    if below or above or stretch.size < 3:
        stall = first_age + (start - 1 if start and (below or not above) else end)
        raise TafelwerkError(
            f"The base table's mortality does not rise from age {stall} to {stall + 1}, so age {age} has no clear "
            "shift. Make it rise with `bridge` or `regression_line`, or choose other ages. If your own rates fall "
            "at the oldest ages, first look for deaths that were never reported."
        )
    return stretch, first_age + start, int(np.searchsorted(stretch, target + slack, side="right")) - 1


def _by_age(ages: ArrayLike, values: Floats) -> list[tuple[int, float]]:
    x, values = alike(finite(ages, "Ages"), values)
    if (x % 1).any():
        raise TafelwerkError("Ages must be whole years.")
    return list(zip(x.ravel().astype(int).tolist(), values.ravel().tolist(), strict=True))


def shifts_by_rates(base: ArrayLike, first_age: int, ages: ArrayLike, q: ArrayLike) -> Floats:
    """For each age, the h with base(age + h) = q.

    `base` holds consecutive ages from `first_age`. Between them it is read off the parabola through the age below
    the rate and the two above; where the table ends, through its last three.
    """
    curve = probabilities(base)
    curve = curve[:-1] if curve.size and curve[-1] == 1 else curve
    shifts = []
    for age, target in _by_age(ages, probabilities(q)):
        stretch, start, step = _locate(curve, first_age, age, target)
        step = min(step, stretch.size - 2)
        node = min(step, stretch.size - 3)
        # On this year of age the parabola is value + rise * t + bend * t * (t - 1).
        bend = np.diff(stretch[node : node + 3], 2)[0] / 2
        slope, gap = stretch[step + 1] - stretch[step] - bend, target - stretch[step]
        root = np.sqrt(max(slope**2 + 4 * bend * gap, 0))
        fraction = 0.0 if gap <= 0 else 2 * gap / (slope + root) if slope > 0 else (root - slope) / (2 * bend)
        shifts.append(start + step + fraction - age)
    return np.array(shifts)


def shifts_by_annuities(
    base: ArrayLike, first_age: int, ages: ArrayLike, annuities: ArrayLike, interest: float, *, whole: bool = False
) -> Floats:
    """For each age, the h at which the base table's annuity-due at age + h has the given value.

    Between ages the annuity is linear. With `whole`, h is the largest whole number at which the base table's annuity
    is not lower, and a base table that starts at age 0 continues below it with its first rate.
    """
    rates = probabilities(base)
    if whole and first_age == 0:
        rates, first_age = np.concatenate([np.full(_YEARS_BEFORE_BIRTH, rates[0]), rates]), -_YEARS_BEFORE_BIRTH
    curve = -annuity_due(rates, interest)
    shifts = []
    for age, target in _by_age(ages, -finite(annuities, "The annuities")):
        stretch, start, step = _locate(curve, first_age, age, target)
        shifts.append(start - age + (step if whole else np.interp(target, stretch, np.arange(stretch.size))))
    return np.array(shifts, dtype=np.float64)


def monotone_shifts(shifts: ArrayLike) -> Floats:
    """The closest shifts, by least squares, that never rise from one year of birth to the next."""
    return np.asarray(scipy.optimize.isotonic_regression(finite(shifts, "The shifts"), increasing=False).x)


def along_line(birth_years: Integers, through: tuple[int, int], shifts: tuple[float, float]) -> tuple[Floats, float]:
    """Shifts on the line through those of two years of birth, and its fall a year. One year twice gives a constant."""
    fall = (shifts[0] - shifts[1]) / (through[1] - through[0]) if through[0] != through[1] else 0.0
    return shifts[0] - fall * (birth_years - through[0]), fall
