"""The present value of all that a portfolio of annuities will pay, and how far it may stray.

An annuity's value is close to linear in ln hazard, so each error of the rates acts through one derivative.
"""

from dataclasses import dataclass

import numpy as np
import scipy

from tafelwerk.methods.annuities import Timing, life_annuity
from tafelwerk.methods.arrays import Floats
from tafelwerk.methods.valuation import survivors

__all__: list[str] = []


@dataclass(frozen=True)
class Payments:
    """For annuities of 1 a year, a row for each life: the moments of the present value.

    Attributes:
        slopes: The derivative of the mean by the ln hazard of each year to come.
    """

    mean: Floats
    variance: Floats
    third_moment: Floats
    slopes: Floats

    @classmethod
    def of(cls, q: Floats, interest: float, timing: Timing, frequency: int) -> "Payments":
        """`q` has each life's rates from its present age on, and ends with 1."""
        living, dying = (life_annuity([rate], interest, timing=timing, frequency=frequency) for rate in (0.0, 1.0))
        discount, alive = (1.0 + interest) ** -np.arange(q.shape[1]), survivors(q)
        # What is paid in all if the life dies in each year.
        paid = living * (np.cumsum(discount) - discount) + dying * discount
        dies = alive * q
        mean = dies @ paid
        gaps = paid - mean[:, None]
        hazard = -np.log1p(-np.where(q < 1, q, 0))
        # Those who die in a year for the higher hazard lose what the survivors go on to get.
        later = np.cumsum((dies * paid)[:, ::-1], axis=1)[:, ::-1] - dies * paid
        slopes = hazard * (alive * (1 - q) * paid - later)
        return cls(mean, (dies * gaps**2).sum(axis=1), (dies * gaps**3).sum(axis=1), slopes)


@dataclass(frozen=True)
class Spread:
    """A departure from the mean: a shifted gamma distribution with this variance and third central moment."""

    variance: float
    third_moment: float = 0.0

    def __add__(self, other: "Spread") -> "Spread":
        """The sum of independent departures."""
        return Spread(self.variance + other.variance, self.third_moment + other.third_moment)

    @property
    def deviation(self) -> float:
        return float(np.sqrt(self.variance))

    def _gamma(self) -> tuple[float, float]:
        """The shape, and the scale with the sign of the skew."""
        skew = self.third_moment / self.deviation**3
        # Below this, the gamma distribution is normal to three digits. Above it, it would have a pole.
        skew = float(np.copysign(np.clip(abs(skew), 1e-3, 2), skew))
        return 4 / skew**2, skew * self.deviation / 2

    def probability(self, departure: float) -> float:
        """That of a departure no higher than this."""
        if not self.variance:
            return float(departure >= 0)
        shape, scale = self._gamma()
        below = scipy.special.gammainc if scale > 0 else scipy.special.gammaincc
        return float(below(shape, max(shape + departure / scale, 0)))

    def quantile(self, level: float) -> float:
        if not self.variance:
            return 0.0
        shape, scale = self._gamma()
        return float((scipy.special.gammaincinv(shape, level if scale > 0 else 1 - level) - shape) * scale)


def chance(payments: Payments, lives: Floats, amounts: Floats, squares: Floats, dispersion: float) -> Spread:
    """From who dies when, for groups of lives with these sums of amounts and of their squares."""
    # The sum of the cubes, were the amounts lognormal; it cannot exceed that of a single annuity.
    cubes = np.minimum(lives * (squares / amounts) ** 3, squares**1.5)
    return Spread(dispersion * float(squares @ payments.variance), dispersion**2 * float(cubes @ payments.third_moment))


def random_walk(years: Floats, slopes: Floats, drift_error: Floats, volatility: Floats) -> Spread:
    """From one walk of ln hazard that all cells share, each with its own size. The slopes sum to 0."""
    times, position = np.unique(years, return_inverse=True)
    # A step moves all later years.
    moved = np.cumsum(np.bincount(position, slopes * volatility)[::-1])[::-1]
    return Spread(float(moved[1:] ** 2 @ np.diff(times) + ((slopes * drift_error) @ (years - times[0])) ** 2))
