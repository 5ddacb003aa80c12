"""The distribution of a portfolio's claims in one year, and what a first-order table is worth against it.

With few deaths or a few large amounts, claims are skewed and the normal approximation behind
`margins.fluctuation_margin` promises too much. Here the distribution is computed, by Fourier transform.
"""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np
import scipy
from numpy.typing import ArrayLike

from tafelwerk.errors import TafelwerkError
from tafelwerk.methods.arrays import Floats, alike, confidence, non_negative, probabilities

__all__ = ["Claims", "claims"]

Cover = Literal["death", "survival"]
_POINTS = 2**16


@dataclass(frozen=True)
class Claims:
    """The sum of the amounts of those who die in a year: its possible `values`, ascending, and their `probabilities`.

    Death cover loses when that sum is high. Annuities lose when it is low, since fewer reserves are released.
    """

    values: Floats
    probabilities: Floats
    mean: float

    def level(self, allowed: float, cover: Cover) -> float:
        """The probability that claims are at most `allowed` (death cover), or at least that (survival cover)."""
        sign = _sign(cover)
        # A whole number of deaths that is allowed must not fail on its last bit.
        covered = sign * (self.values - allowed) <= 1e-9 * self.mean
        return min(float(self.probabilities[covered].sum()), 1.0)

    def margin(self, level: float, cover: Cover) -> float:
        """The least share of q to add (death cover) or take off (survival cover) so as to reach this level."""
        sign = _sign(cover)
        reached = np.cumsum(self.probabilities[::sign])
        bound = self.values[::sign][np.searchsorted(reached, confidence(level) * reached[-1] - 1e-12)]
        return max(sign * (max(float(bound), 0.0) / self.mean - 1), 0.0)


def _sign(cover: Cover) -> int:
    if cover not in ("death", "survival"):
        raise TafelwerkError("The cover is 'death' or 'survival'.")
    return 1 if cover == "death" else -1


def amount_classes(lives: ArrayLike, total: ArrayLike, total_of_squares: ArrayLike) -> tuple[Floats, Floats]:
    """Split groups of lives into classes of equal amount, from each group's sum of amounts and sum of squares.

    Within a group the amounts are taken as lognormal, cut at four standard deviations, with exactly these sums.
    Returns lives and amounts, with a row for each group and a column for each class.
    """
    n, first, second = np.broadcast_arrays(
        *(non_negative(v, "Lives and amounts") for v in (lives, total, total_of_squares))
    )
    if ((first**2 > n * second * (1 + 1e-6)) | ((first == 0) & (second > 0))).any():
        raise TafelwerkError("No amounts have these sums and sums of squares. Give the sum of the squared amounts.")
    mean = np.divide(first, n, out=np.zeros(n.shape), where=n > 0)
    wanted = np.divide(n * second, first**2, out=np.ones(n.shape), where=first > 0)
    z = np.linspace(-4, 4, 33)
    shares = scipy.special.softmax(-(z**2) / 2)
    low, high = np.zeros(n.shape), np.full(n.shape, 20.0)
    for _ in range(50):
        sigma = (low + high) / 2
        sizes = np.exp(sigma[..., None] * z)
        sizes /= (sizes @ shares)[..., None]
        narrow = sizes**2 @ shares < wanted
        low, high = np.where(narrow, sigma, low), np.where(narrow, high, sigma)
    return n[..., None] * shares, mean[..., None] * sizes


def _log_transform(lives: Floats, q: Floats, steps: Floats) -> np.ndarray:
    """ln E exp(-i t S) at the frequencies of a real FFT, for S in grid steps. Lives are whole numbers."""
    terms = np.zeros(_POINTS)
    frequencies = -2j * np.pi * np.arange(_POINTS // 2 + 1) / _POINTS
    # Where most die, count the survivors down from all.
    most = q > 0.5
    total = frequencies * ((lives * steps)[most].sum() % _POINTS)
    q, steps = np.where(most, 1 - q, q), np.where(most, -steps, steps)
    even = q > 0.48
    for count, rate, step in zip(lives[even], q[even], steps[even], strict=True):
        total += count * np.log(1 - rate + rate * np.exp(frequencies * step) + 1e-300)
    # De Pril's series of ln(1 - q + q z^step) lets one transform serve all lives. Near q = 1/2 it is too slow.
    term, odds, steps = lives[~even], (q / (1 - q))[~even], steps[~even].astype(np.int64)
    power = 1
    while term.size:
        term = term * odds
        terms += np.bincount(power * steps % _POINTS, term, _POINTS) * ((-1) ** (power + 1) / power)
        alive = term > 1e-16
        term, odds, steps, power = term[alive], odds[alive], steps[alive], power + 1
    series = np.fft.rfft(terms)
    return np.asarray(total + series - series[0])


def claims(lives: ArrayLike, q: ArrayLike, amounts: ArrayLike = 1.0, *, uncertainty: float = 0.0) -> Claims:
    """The distribution of one year's claims, for lives that die independently.

    Numbers of deaths are exact. Amounts are rounded to a grid of 65,536 points around the mean.

    Args:
        lives: The lives of each group, such as an age or a single policy. A fraction of a life counts as one life
            with that fraction of q.
        q: The best estimate for each group.
        amounts: The amount of each life in a group. By default 1, so that deaths are counted.
        uncertainty: The standard error of the best estimate's level, as a share of it: 1 / sqrt(deaths observed).
            It adds an error that is close to normal.
    """
    given = (non_negative(lives, "Lives"), probabilities(q), non_negative(amounts, "Amounts"))
    n, rates, sizes = (each.ravel() for each in alike(*given))
    n, rates, sizes = np.append(n // 1, np.ones(n.size)), np.append(rates, rates * (n % 1)), np.tile(sizes, 2)
    at_risk = n * rates * sizes > 0
    n, rates, sizes = n[at_risk], rates[at_risk], sizes[at_risk]
    mean, variance = float(n * rates @ sizes), float(n * rates * (1 - rates) @ sizes**2)
    if variance == 0:
        raise TafelwerkError("The portfolio's claims do not vary: it has no amount at an age with 0 < q < 1.")
    error = float(non_negative(uncertainty, "The uncertainty")) * mean
    # The grid is a circle around the mean. By Bernstein's inequality, next to nothing lies beyond it.
    reach = 7 * math.sqrt(variance + error**2) + 7 * sizes.max()
    unit = 2 * reach / _POINTS
    if sizes.min() == sizes.max() >= unit:
        unit = sizes[0]
    # Amounts of a few steps are rounded down, and the variance that this loses comes back as a nearly normal term.
    exact = sizes / unit
    steps = np.where(exact < 50, np.floor(exact), np.round(exact))
    lost = float(n * rates * (1 - rates) @ np.where(exact < 50, exact**2 - steps**2, 0))
    blur = ((error / unit) ** 2 + lost) * (np.cos(2 * np.pi * np.arange(_POINTS // 2 + 1) / _POINTS) - 1)
    # Rounding also moves the mean. A slight move is left alone, so that no deaths still means no claims.
    centre, drift = round(mean / unit), round(float(n * rates @ (steps - exact)))
    drift *= abs(drift) > 2
    mass = np.fft.irfft(np.exp(_log_transform(n, rates, steps) + blur), _POINTS)
    grid = centre + np.arange(-_POINTS // 2, _POINTS // 2)
    mass = mass[(grid + drift) % _POINTS]
    # What is left out is rounding noise of the transform.
    possible = mass > 1e-14
    return Claims(np.maximum(grid[possible], 0) * unit, mass[possible] / mass[possible].sum(), mean)
