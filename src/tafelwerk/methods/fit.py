"""Tests of a table against observed deaths. Ages must come in order."""

import math
from dataclasses import dataclass

import numpy as np
import scipy
from numpy.typing import ArrayLike

from tafelwerk.errors import TafelwerkError
from tafelwerk.methods.arrays import Floats, Integers, alike, finite, non_negative

__all__ = ["FitTest", "chi_square_test", "runs_test", "signs_test", "total_deaths_test", "von_neumann_test"]

#: Below this many expected deaths, the normal approximation behind the tests is poor.
LEAST_EXPECTED = 5.0


@dataclass(frozen=True)
class FitTest:
    """`size` is the degrees of freedom of a chi-square, and otherwise the number of cells."""

    statistic: float
    p_value: float
    size: float


def group_cells(expected: ArrayLike, least: float = LEAST_EXPECTED) -> Integers:
    """A group number for each cell, so that neighbours are pooled until they expect `least` deaths."""
    counts = non_negative(expected, "Expected deaths")
    groups = np.zeros(counts.size, dtype=np.int64)
    group, total = 0, 0.0
    for cell, count in enumerate(counts):
        groups[cell] = group
        total += count
        if total >= least:
            group, total = group + 1, 0.0
    # An unfinished last group joins the one before it.
    return np.minimum(groups, max(group - 1, 0))


def _deviations(deaths: ArrayLike, expected: ArrayLike) -> Floats:
    actual, wanted = alike(non_negative(deaths, "Deaths"), finite(expected, "Expected deaths"))
    return actual - wanted


def total_deaths_test(deaths: ArrayLike, expected: ArrayLike, variance: ArrayLike) -> FitTest:
    """Two-sided z test of all deaths against all expected deaths."""
    deviations, variances = alike(_deviations(deaths, expected), non_negative(variance, "Variances"))
    spread = math.sqrt(variances.sum())
    if spread == 0:
        raise TafelwerkError("No deaths are expected, so there is nothing to test.")
    z = float(deviations.sum()) / spread
    return FitTest(z, math.erfc(abs(z) / math.sqrt(2)), deviations.size)


def chi_square_test(deaths: ArrayLike, expected: ArrayLike, variance: ArrayLike, parameters: float = 0) -> FitTest:
    """Pearson's test, with the cells less the fitted `parameters` as degrees of freedom."""
    deviations, variances = alike(_deviations(deaths, expected), non_negative(variance, "Variances"))
    freedom = deviations.size - parameters
    if freedom <= 0 or not variances.all():
        raise TafelwerkError("A chi-square test needs more cells than parameters, and expected deaths in each.")
    statistic = float((deviations**2 / variances).sum())
    return FitTest(statistic, float(scipy.special.chdtrc(freedom, statistic)), freedom)


def _signs(deaths: ArrayLike, expected: ArrayLike) -> Floats:
    deviations = _deviations(deaths, expected)
    return np.asarray(np.sign(deviations[deviations != 0]))


def signs_test(deaths: ArrayLike, expected: ArrayLike) -> FitTest:
    """Exact two-sided test that deviations are positive as often as negative. The statistic counts the positive."""
    signs = _signs(deaths, expected)
    above, cells = int((signs > 0).sum()), signs.size
    tail = float(scipy.special.bdtr(min(above, cells - above), cells, 0.5))
    return FitTest(above, min(1.0, 2 * tail), cells)


def runs_test(deaths: ArrayLike, expected: ArrayLike) -> FitTest:
    """Exact one-sided Wald-Wolfowitz test for too few runs of equal sign, the mark of oversmoothing."""
    signs = _signs(deaths, expected)
    above, below = int((signs > 0).sum()), int((signs < 0).sum())
    runs = int(np.count_nonzero(np.diff(signs))) + bool(signs.size)
    if not above or not below:
        return FitTest(runs, 1.0, signs.size)
    # With r runs, one sign has r // 2 of them and the other has the rest.
    ways = sum(
        math.comb(above - 1, ours - 1) * math.comb(below - 1, r - ours - 1)
        for r in range(2, runs + 1)
        for ours in (r // 2, r - r // 2)
    )
    return FitTest(runs, ways / math.comb(above + below, above), signs.size)


def von_neumann_test(deviations: ArrayLike) -> FitTest:
    """Von Neumann's one-sided test for drift in standardised deviations, in order of age.

    The statistic is the mean square successive difference over the variance: 2 by chance, less where they drift.
    """
    z = finite(deviations, "The deviations")
    if z.size < 4 or not np.ptp(z):
        raise TafelwerkError("A test for trend needs at least four deviations that differ.")
    ratio = float((np.diff(z) ** 2).sum() / ((z - z.mean()) ** 2).sum())
    spread = 2 * math.sqrt((z.size - 2) / (z.size**2 - 1))
    return FitTest(ratio, float(scipy.special.ndtr((ratio - 2) / spread)), z.size)
