"""Cubic regression splines through death rates, with given or searched knots, for one cause or several.

Reweighting least squares with exposure / (q (1 - q)) until the rates settle maximises the binomial likelihood, and
that is how it is computed here. Exposure is initial.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Literal

import numpy as np
import scipy
from numpy.typing import ArrayLike

from tafelwerk.errors import TafelwerkError
from tafelwerk.methods.arrays import Floats, finite, non_negative

__all__ = ["SplineFit", "fit_joint_splines", "fit_spline", "search_knots"]

Scale = Literal["q", "logit"]

#: Searched knots keep this many years and deaths apart, so that the curve cannot bend to a single age or to chance.
_LEAST_GAP = 3.0
_LEAST_DEATHS = 10
_GRID = 0.5
_MOST_KNOTS = 20
#: A fit that comes this close to 0 or 1 is heading there.
_EDGE = 1e-9
_BARRIERS = (1.0, 1e-2, 1e-4, 1e-6, 0.0)


@dataclass(frozen=True)
class SplineFit:
    """Rates by age (for a joint fit, a row for each cause), and the fit's measures.

    `parameters` are the coefficients that are in effect spent on all causes together; with one cause, all of them.
    """

    q: Floats
    parameters: float
    deviance: float
    chi_square: float


def _basis(x: Floats, knots: ArrayLike) -> Floats:
    bounds = np.concatenate([np.full(4, x[0]), knots, np.full(4, x[-1])])
    return np.asarray(scipy.interpolate.BSpline(bounds, np.eye(bounds.size - 4), 3)(x))


def _checked_basis(x: Floats, observed: Floats, knots: ArrayLike) -> Floats:
    inner = finite(knots, "The knots")
    edges = np.concatenate([x[:1], inner, x[-1:]])
    if (np.diff(edges) <= 0).any():
        raise TafelwerkError(f"The knots must ascend and lie strictly between the ages {x[0]:g} and {x[-1]:g}.")
    for low, high in pairwise(edges):
        if not ((observed >= low) & (observed <= high)).any():
            raise TafelwerkError(f"The spline's interval from {low:g} to {high:g} has no exposure. Remove a knot.")
    if np.linalg.matrix_rank(_basis(x, inner)[np.isin(x, observed)]) < inner.size + 4:
        raise TafelwerkError(f"The ages with exposure do not determine a spline with {inner.size} knots. Remove some.")
    return _basis(x, inner)


def _data(ages: ArrayLike, deaths: ArrayLike, exposure: ArrayLike) -> tuple[Floats, Floats, Floats]:
    x, lives = finite(ages, "Ages"), non_negative(exposure, "Exposure")
    counts = np.atleast_2d(non_negative(deaths, "Deaths"))
    if x.ndim != 1 or lives.shape != x.shape or counts.shape[1:] != x.shape or (np.diff(x) <= 0).any():
        raise TafelwerkError("Give deaths and exposure for each age, and the ages in ascending order.")
    if x.size < 4 or not counts.any(axis=1).all():
        raise TafelwerkError("A spline needs at least four ages, and some deaths of each cause.")
    if (beyond := counts.sum(axis=0) > lives).any():
        raise TafelwerkError(f"Deaths exceed the exposure at age {x[beyond][0]:g}. Narrow the ages.")
    return x, counts, lives


def _shares(q: Floats) -> Floats:
    """The rates of the causes, and of survival."""
    return np.vstack([q, 1 - q.sum(axis=0)])


def _deviance(deaths: Floats, lives: Floats, q: Floats) -> float:
    seen, shares = np.vstack([deaths, np.maximum(lives - deaths.sum(axis=0), 0)]), _shares(q)
    return float(2 * scipy.special.rel_entr(seen, lives * shares).sum()) if shares.min() > 0 else math.inf


def _spent_on_total(q: Floats, lives: Floats, bases: Sequence[Floats], scale: Scale) -> float:
    """The sum of the leverages of all deaths by age, from the least-squares form of the multinomial fit."""
    identity, total = np.eye(len(bases))[:, :, np.newaxis], q.sum(axis=0)
    slopes = identity + 0 * q if scale == "q" else q[:, np.newaxis] * (identity - q)
    by_cause = [np.hstack([row[j, :, np.newaxis] * basis for j, basis in enumerate(bases)]) for row in slopes]
    summed = np.sum(by_cause, axis=0)
    design = np.vstack([*by_cause, summed]) * np.sqrt(lives / _shares(q)).reshape(-1, 1)
    leverage = np.linalg.solve(np.linalg.qr(design).R.T, summed.T) ** 2
    return float(leverage.sum(axis=0) @ (lives / (total * (1 - total))))


def _maximise(x: Floats, deaths: Floats, lives: Floats, bases: Sequence[Floats], scale: Scale) -> SplineFit:
    """Newton's method on the multinomial likelihood, which is concave on both scales."""
    causes, design = len(bases), scipy.linalg.block_diag(*bases)
    alive, identity = lives - deaths.sum(axis=0), np.eye(len(bases))[:, :, np.newaxis]

    def rates(coefficients: Floats) -> Floats:
        curves = (design @ coefficients).reshape(causes, -1)
        return np.asarray(curves if scale == "q" else scipy.special.softmax(np.vstack([curves, 0 * x]), axis=0)[:-1])

    level = deaths.sum(axis=1) / (lives.sum() + 1)
    start = level if scale == "q" else np.log(level / (1 - level.sum()))
    coefficients = np.repeat(start, [basis.shape[1] for basis in bases])
    q = rates(coefficients)
    # On the scale of q, a barrier of fictitious deaths that fades keeps the steps from stalling at q = 0.
    for barrier in _BARRIERS if scale == "q" else (0.0,):
        dead, living = deaths + barrier * (lives > 0), alive + barrier * (lives > 0)
        total = living + dead.sum(axis=0)
        deviance, before = _deviance(dead, total, q), _shares(q)
        for _ in range(100):
            p = 1 - q.sum(axis=0)
            if scale == "q":
                score, weights = dead / q - living / p, identity * dead / q**2 + living / p**2
            else:
                score, weights = dead - total * q, total * q * (identity - q[:, np.newaxis])
            information = np.block(
                [[a.T * weights[i, j] @ b for j, b in enumerate(bases)] for i, a in enumerate(bases)]
            )
            gradient, size = design.T @ score.ravel(), np.sqrt(np.diag(information)) + np.finfo(float).tiny
            step = np.linalg.lstsq(information / size / size[:, np.newaxis], gradient / size)[0] / size
            for _ in range(40):
                trial = rates(coefficients + step)
                if (lower := _deviance(dead, total, trial)) <= deviance + 1e-9:
                    coefficients, q, deviance = coefficients + step, trial, lower
                    break
                step /= 2
            if gradient @ step < max(barrier / 100, 1e-14) or _shares(q).min() < _EDGE / 10:
                break
        # A rate that fades with the barrier was held up by it alone.
        edge = (_shares(q) < _EDGE) | ((_shares(q) < before / 10) & (barrier == _BARRIERS[-2]))
        if edge.any():
            other = ', or use scale = "logit"' if scale == "q" else ""
            raise TafelwerkError(
                f"The spline runs into q = 0 or 1 at age {x[edge.any(axis=0)][0]:g}, where the data is too thin. "
                f"Remove a knot near it or narrow the ages{other}."
            )
    expected = (lives * _shares(q))[:, lives > 0]
    chi_square = float(((np.vstack([deaths, alive])[:, lives > 0] - expected) ** 2 / expected).sum())
    spent = _spent_on_total(q, lives, bases, scale) if causes > 1 else design.shape[1]
    return SplineFit(q, spent, _deviance(deaths, lives, q), chi_square)


def fit_joint_splines(
    ages: ArrayLike, deaths: ArrayLike, exposure: ArrayLike, knots: Sequence[ArrayLike], scale: Scale = "logit"
) -> SplineFit:
    """A spline for each cause, fitted together, so that the causes' rates add up to that of all causes.

    `deaths` has a row, and `knots` a list, for each cause. The spline is q itself, or ln(q / the rate of survival).
    """
    x, counts, lives = _data(ages, deaths, exposure)
    if len(knots) != len(counts) or scale not in ("q", "logit"):
        raise TafelwerkError("Give one list of knots for each cause, and the scale 'q' or 'logit'.")
    return _maximise(x, counts, lives, [_checked_basis(x, x[lives > 0], each) for each in knots], scale)


def fit_spline(
    ages: ArrayLike, deaths: ArrayLike, exposure: ArrayLike, knots: ArrayLike, scale: Scale = "q"
) -> SplineFit:
    """The cubic spline with these inner knots, on q itself or on its logit."""
    fit = fit_joint_splines(ages, deaths, exposure, [knots], scale)
    return SplineFit(fit.q[0], fit.parameters, fit.deviance, fit.chi_square)


class _Search:
    """Adds and moves knots. A weighted least-squares step ranks all places, and the full fit decides."""

    def __init__(self, x: Floats, deaths: Floats, lives: Floats, scale: Scale) -> None:
        self.x, self.deaths, self.lives, self.scale = x, deaths, lives, scale
        self.places = np.arange(x[0] + _LEAST_GAP - _GRID, x[-1] - _LEAST_GAP + 2 * _GRID, _GRID)
        # Cubed from the nearer end, which keeps the columns small.
        distance = (x[:, np.newaxis] - self.places) * np.where(self.places > x.mean(), 1, -1)
        self.bends = np.maximum(distance, 0) ** 3
        self.fits: dict[tuple[float, ...], SplineFit | None] = {}

    def deaths_below(self, places: ArrayLike) -> Floats:
        return np.asarray(np.greater.outer(places, self.x) @ self.deaths)

    def fit(self, knots: tuple[float, ...]) -> SplineFit | None:
        if knots not in self.fits:
            try:
                self.fits[knots] = fit_spline(self.x, self.deaths, self.lives, knots, self.scale)
            except TafelwerkError:
                self.fits[knots] = None
        return self.fits[knots]

    def best_addition(self, knots: tuple[float, ...], q: Floats) -> tuple[tuple[float, ...], SplineFit] | None:
        """The knots with one more, judged around the rates `q`."""
        variance = q * (1 - q)
        residual = np.divide(self.deaths, self.lives, q.copy(), where=self.lives > 0) - q
        if self.scale == "q":
            root, response = np.sqrt(self.lives / variance), q + residual
        else:
            root, response = np.sqrt(self.lives * variance), scipy.special.logit(q) + residual / variance
        span = np.linalg.qr(_basis(self.x, knots) * root[:, np.newaxis])[0]
        bends = self.bends * root[:, np.newaxis]
        bends -= span @ (span.T @ bends)
        gain = (root * response @ bends) ** 2 / np.maximum((bends**2).sum(axis=0), np.finfo(float).tiny)
        apart = (np.abs(np.subtract.outer(self.places, knots)) >= _LEAST_GAP).all(axis=1)
        edges = [0, *self.deaths_below(knots), self.deaths.sum()]
        filled = (np.abs(np.subtract.outer(self.deaths_below(self.places), edges)) >= _LEAST_DEATHS).all(axis=1)
        free = np.flatnonzero(apart & filled)
        ranked = free[np.argsort(-gain[free], kind="stable")]
        # Where the best places give no valid rates, neither will their neighbours.
        for place in np.concatenate([ranked[:2], ranked[2::10]]):
            more = tuple(sorted((*knots, float(self.places[place]))))
            if fit := self.fit(more):
                return more, fit
        return None

    def settled(self, knots: tuple[float, ...], fit: SplineFit) -> tuple[tuple[float, ...], SplineFit]:
        """Move one knot at a time to its best place, for as long as that helps."""
        while True:
            before = fit.deviance
            for knot in knots:
                moved = self.best_addition(tuple(other for other in knots if other != knot), fit.q)
                if moved and moved[1].deviance < fit.deviance:
                    knots, fit = moved
            if fit.deviance > before - 0.05:
                return knots, fit


def search_knots(
    ages: ArrayLike, deaths: ArrayLike, exposure: ArrayLike, count: int | None = None, scale: Scale = "q"
) -> tuple[float, ...]:
    """Inner knots at half years of age that make the deviance locally least.

    Knots are at least three years apart, and every interval holds at least ten deaths. Without a `count`, it is chosen
    by Schwarz's criterion over the ages, in which a searched knot counts as two parameters.
    """
    x, counts, lives = _data(ages, deaths, exposure)
    search = _Search(x, counts[0], lives, scale)
    knots: tuple[float, ...] = ()
    found = {knots: fit} if (fit := search.fit(knots)) else {}
    # A single cubic may have no valid fit on the scale of q, while splines do.
    q = fit.q if fit else fit_spline(x, counts[0], lives, knots, "logit").q

    def best() -> tuple[float, ...]:
        return min(found, key=lambda each: found[each].deviance + 2 * math.log(x.size) * len(each), default=())

    while len(knots) < (min(len(best()) + 4, _MOST_KNOTS) if count is None else count):
        if not (more := search.best_addition(knots, q)):
            break
        knots, fit = search.settled(*more)
        found[knots], q = fit, fit.q
    if not found or (count is not None and len(knots) < count):
        raise TafelwerkError(
            f"The search finds room and valid rates for {len(knots)} knots at most. Ask for fewer, narrow the ages, "
            'or use scale = "logit".'
        )
    return best() if count is None else knots
