"""Graduation against a reference table with a Gaussian prior on how real tables depart from one another.

One model serves every size. Few deaths leave the reference's shape at another level and slope; many override it.
How far and how roughly the portfolio departs is not chosen but averaged over, so nothing jumps as deaths are added.
"""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import scipy

from tafelwerk.errors import TafelwerkError
from tafelwerk.methods.arrays import Floats, Integers
from tafelwerk.methods.likelihood import Estimate
from tafelwerk.methods.whittaker import whittaker_henderson

__all__: list[str] = []


@dataclass(frozen=True)
class Prior:
    """Standard deviations of ln hazard around the reference, set on the tuning tables of benchmarks/insurers.py."""

    level: float
    #: Of one sex's level against the other's.
    sex: float
    #: Of the power to which the reference's hazard is raised.
    slope: float
    #: For each way to differ: its probability, the size of a long wave, and the share of the reference's own
    #: humps and kinks that is gone.
    kinds: Sequence[tuple[float, float, float]]
    #: The probability and the size of a short wave, which only very many deaths can show.
    ripples: Sequence[tuple[float, float]] = ((1, 0),)


_TABLES = Prior(
    level=1.0,
    sex=0.1,
    slope=0.04,
    kinds=(
        *((0.1, 0.04, 0), (0.1, 0.15, 0), (0.05, 0.4, 0)),
        *((0.1, 0.15, 0.9), (0.25, 0.25, 0.9), (0.3, 0.4, 0.9), (0.1, 0.7, 0.9)),
    ),
    ripples=((0.8, 0.005), (0.17, 0.025), (0.03, 0.1)),
)
#: For mortality by amounts against mortality by lives.
_AMOUNTS = Prior(level=0.4, sex=0.04, slope=0.02, kinds=((0.4, 0.03, 0), (0.45, 0.1, 0), (0.15, 0.25, 0)))
#: The lengths of the two waves in years around age 60, and the correlation of the sexes' waves.
_LONG, _SHORT, _SHARED = 28, 5, 0.75
#: The standard deviation of the share of humps and kinks that is gone.
_DOUBT = 0.15

#: ln of its prior probability, and the mean and covariance of the departures.
_Model = tuple[float, Floats, Floats]


def _humps(sexes: Integers, ages: Integers, log_hazard: Floats) -> Floats:
    """What a stiff curve leaves of the reference from 20 to 100. The shape of childhood is real in every table."""
    humps = np.zeros(log_hazard.size)
    for sex in np.unique(sexes):
        adult = (sexes == sex) & (ages >= 20) & (ages <= 100)
        if (own := log_hazard[adult]).size > 3:
            curve = whittaker_henderson(own, np.ones(own.size), order=2, smoothing=1e4 / own.size).values
            humps[sexes == sex] = np.interp(ages[sexes == sex], ages[adult], own - curve)
    return humps


def _models(sexes: Integers, ages: Integers, log_hazard: Floats, humps: Floats, prior: Prior) -> Iterator[_Model]:
    same = sexes[:, None] == sexes
    slope, doubt = prior.slope * (log_hazard - np.log(0.01)), _DOUBT * humps
    fixed = prior.level**2 + prior.sex**2 / 2 * same + np.outer(slope, slope) + np.outer(doubt, doubt)
    # Tables part ways faster at young ages: a year at 20 counts as two at 100.
    position = 120 * np.log(ages + 60)

    def wave(length: float) -> Floats:
        """Matérn's covariance of order 3/2, as smooth as a cubic spline."""
        distance = np.sqrt(3) * np.abs(position[:, None] - position) / length
        return np.asarray(np.where(same, 1, _SHARED) * (1 + distance) * np.exp(-distance))

    long, short = wave(_LONG), wave(_SHORT)
    for (first, size, gone), (second, ripple) in itertools.product(prior.kinds, prior.ripples):
        yield np.log(first * second), -gone * humps, fixed + size**2 * long + ripple**2 * short


def _mode(deaths: Floats, expected: Floats, covariance: Floats, pull: Floats) -> tuple[Floats, Floats, Floats, float]:
    """Newton's method on departures = covariance @ pull, which needs no inverse of the covariance.

    Gives the pull, the root of the fitted deaths, the Cholesky factor, and Laplace's ln marginal likelihood.
    """

    def height(pull: Floats) -> float:
        values = covariance @ pull
        return float(deaths @ values - expected @ np.exp(np.minimum(values, 50)) - pull @ values / 2)

    pull = max(pull, 0 * pull, key=height)
    for _ in range(200):
        values = covariance @ pull
        root = np.sqrt(expected * np.exp(values))
        factor = scipy.linalg.cholesky(np.eye(root.size) + np.outer(root, root) * covariance, lower=True)
        score = deaths - root**2 - pull
        step = score - root * scipy.linalg.cho_solve((factor, True), root * (covariance @ score))
        move = np.abs(covariance @ step).max()
        if move < 1e-6:
            return pull + step, root, factor, height(pull + step) - float(np.log(np.diag(factor)).sum())
        pull = pull + step / max(move, 1)
    raise TafelwerkError("The graduation does not converge. Look for wrong deaths or exposure, or narrow the ages.")


def _departures(deaths: Floats, expected: Floats, models: Iterable[_Model]) -> Estimate:
    """The posterior of ln (mean deaths / expected), averaged over the models."""
    seen = np.flatnonzero(expected)
    pull, fits = np.zeros(seen.size), []
    for chance, centre, covariance in models:
        moved = (expected * np.exp(centre))[seen]
        pull, root, factor, evidence = _mode(deaths[seen], moved, covariance[np.ix_(seen, seen)], pull)
        explained = scipy.linalg.solve_triangular(factor, root[:, None] * covariance[seen], lower=True)
        variance = np.maximum(np.diag(covariance) - (explained**2).sum(axis=0), 0)
        fits.append(
            (
                chance + evidence + deaths @ centre,
                centre + covariance[:, seen] @ pull,
                variance,
                variance[seen] @ root**2,
            )
        )
    chances, means, variances, freedoms = map(np.array, zip(*fits, strict=True))
    weights = scipy.special.softmax(chances)
    mean = weights @ means
    return Estimate(mean, np.sqrt(weights @ (variances + (means - mean) ** 2)), float(weights @ freedoms))


def by_lives(
    sexes: Integers, ages: Integers, deaths: Floats, exposure: Floats, hazard: Floats, shape: Floats
) -> Estimate:
    """Hazards from Poisson deaths on central exposure, for cells that run by sex and then by consecutive age.

    Args:
        hazard: What the reference expects of each cell's lives.
        shape: The reference's course by age, without the jumps that a changing mix of policy years puts in `hazard`.
    """
    standard, course = np.log(hazard), np.log(shape)
    fit = _departures(deaths, exposure * hazard, _models(sexes, ages, course, _humps(sexes, ages, course), _TABLES))
    return Estimate(standard + fit.log_hazard, fit.standard_error, fit.degrees_of_freedom)


def by_amounts(
    sexes: Integers, ages: Integers, lives: Estimate, shape: Floats, sizes: Floats, precision: Floats
) -> Estimate:
    """Hazards by amounts: those by lives, times a factor that the size of the claims shows.

    Given their number, claims tell of that factor alone, so the errors of the two fits add up.

    Args:
        sizes: In each cell, the mean claim over the mean amount exposed. It is taken as gamma distributed.
        precision: The inverse of its relative variance; 0 where nobody died.
    """
    # The gamma likelihood of a factor is the Poisson likelihood of its inverse.
    fit = _departures(precision, precision * sizes, _models(sexes, ages, np.log(shape), np.zeros(ages.size), _AMOUNTS))
    error = np.hypot(lives.standard_error, fit.standard_error)
    return Estimate(lives.log_hazard - fit.log_hazard, error, lives.degrees_of_freedom + fit.degrees_of_freedom)


def variance_of(slopes: Floats, sexes: Integers, ages: Integers, deaths: Floats) -> float:
    """The variance of the sum of slopes * ln hazard, once it is graduated on this many independent deaths a cell."""
    # Any human slope by age will do here, since it only scales a small part of the prior.
    models = _models(sexes, ages, (ages - 110) / 10, np.zeros(ages.size), _TABLES)
    prior = sum((np.exp(chance) * covariance for chance, _, covariance in models), np.zeros((ages.size,) * 2))
    root = np.sqrt(deaths)
    known = root * (prior @ slopes)
    explained = scipy.linalg.solve(np.eye(root.size) + np.outer(root, root) * prior, known, assume_a="pos")
    return float(slopes @ prior @ slopes - known @ explained)


def selection(sexes: Integers, policy_years: Integers, deaths: Floats, expected: Floats) -> Estimate:
    """The ln factors of the select years. They wear off smoothly, and much alike for both sexes."""
    left = 1 - (policy_years - 1) / policy_years.max()
    # A straight line to the ultimate years, a first year that stands out, and a walk around them.
    shape = 0.4**2 * np.outer(left, left) + 0.2**2 * np.outer(*[policy_years == 1] * 2)
    shape = shape + 0.2**2 * np.minimum.outer(left, left)
    return _departures(
        deaths, expected, [(0.0, np.zeros(left.size), shape * np.where(sexes[:, None] == sexes, 1, 0.9))]
    )
