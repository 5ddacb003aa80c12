"""What the spread of deaths over the years shows: a trend, and deaths that come several at a time.

Both compare cells within a stratum, such as one sex and age, given its total. So neither needs a table of rates.
"""

import numpy as np
import scipy

from tafelwerk.methods.arrays import Floats, Integers

__all__: list[str] = []


def _shares(strata: Integers, weights: Floats) -> Floats:
    totals = np.bincount(strata, weights)[strata]
    return np.asarray(np.divide(weights, totals, out=np.zeros(totals.size), where=totals > 0))


def year_factors(strata: Integers, years: Integers, deaths: Floats, exposure: Floats) -> tuple[Floats, Floats]:
    """For each cell its year's own level, so that a trend or a bad year is no dispersion, and its leverage on that."""
    distinct, years = np.unique(years, return_inverse=True)
    totals, actual, factors = np.bincount(strata, deaths)[strata], np.bincount(years, deaths), np.ones(distinct.size)
    for _ in range(10):
        expected = totals * _shares(strata, exposure * factors[years])
        sums = np.bincount(years, expected)
        factors *= np.divide(actual, sums, out=np.ones(sums.size), where=sums > 0)
    return factors[years], _shares(years, expected)


def dispersion(
    strata: Integers, weights: Floats, deaths: Floats, claims: Floats, squares: Floats, leverage: Floats
) -> float:
    """The variance of the claims over that of independent ones, after Potthoff and Whittinghill. It may be below 1.

    Two claims of one person always share a cell, and two others only by chance. Counting pairs in place of
    squared residuals keeps the estimate steady where most cells are empty.

    Args:
        weights: Within a stratum, proportional to the chance that a claim falls into the cell.
        claims: The sum of each cell's claims, and `squares` that of their squares. By lives, both are the deaths.
        leverage: The share of each cell's variance that fitting the weights has taken up.
    """
    p = _shares(strata, weights)
    count, total, total_squares = (np.bincount(strata, each)[strata] for each in (deaths, claims, squares))
    pairs = (claims - total * p) ** 2 - squares * (1 - 2 * p) - total_squares * p**2
    precision = 1 / (count * p + 1)
    room = precision * total_squares * p * (1 - p)
    left = float(room @ (1 - leverage))
    return float(room.sum() + precision @ pairs) / left if left > 1e-9 * room.sum() else 1.0


def yearly_change(strata: Integers, years: Floats, deaths: Floats, exposure: Floats) -> tuple[float, float] | None:
    """The slope of ln hazard over the years and its standard error, or None if no stratum with deaths has two years."""
    t, totals = years - years.mean(), np.bincount(strata, deaths)[strata]

    def moments(slope: float) -> tuple[float, float]:
        p = _shares(strata, exposure * np.exp(slope * t))
        apart = t - np.bincount(strata, p * t)[strata]
        return float(deaths @ apart), float(totals * p @ apart**2)

    if moments(0)[1] < 1e-9:
        return None
    # With all deaths in the first or the last year, the slope has no bound of its own.
    most = min(1, 20 / np.ptp(t))
    if (low := moments(-most)[0] < 0) or moments(most)[0] > 0:
        slope = -most if low else most
    else:
        slope = scipy.optimize.brentq(lambda slope: moments(slope)[0], -most, most, xtol=1e-12)
    return float(slope), moments(slope)[1] ** -0.5
