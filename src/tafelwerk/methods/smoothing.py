"""Whittaker-Henderson graduation of ln hazards by Poisson likelihood, with the smoothing chosen by REML."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy
from numpy.typing import ArrayLike, NDArray

from tafelwerk.errors import TafelwerkError
from tafelwerk.methods.arrays import Floats, Integers, finite
from tafelwerk.methods.banded import Penalty, as_sparse, factorise, inverse_blocks, solve
from tafelwerk.methods.likelihood import Estimate, deviance, observations, reference_hazard

__all__ = ["Smooth", "graduate"]

#: A smoothing this low lets ln hazard jump by 3 from one cell to the next, which is no graduation.
_LEAST_SMOOTHING = 0.1
#: The prior of ln smoothing falls off as smoothing to minus this power. Set by simulation: with 0, the bands of thin
#: data are too narrow where the truth bends; with 1/2, too wide where it is straight.
_PRIOR_POWER = 1 / 8
#: With a few dozen deaths, REML now and then mistakes chance for shape. Each bend must rest on this many deaths.
DEATHS_PER_BEND = 20
#: Beyond this ratio of penalty to deaths, rounding errors reach the REML criterion.
_WORST_CONDITION = 1e12
#: A Newton step that promises less deviance than this is not worth taking.
_SETTLED = 1e-11
_NO_CONVERGENCE = "The graduation does not converge. Leave out the ages with hardly any data, or lower the order."


@dataclass(frozen=True)
class Smooth(Estimate):
    """A graduation, in the shape of its data.

    Attributes:
        order: The order of the differences along each axis.
        smoothing: The weight of the penalty along each axis.
        polynomial: For each axis, whether REML asks for infinite smoothing. That is an ordinary result: the data
            show no departure from a polynomial of degree order - 1 there, for order 2 from Gompertz's line.
            `smoothing` then holds the finite value that stands in for infinity.
        restrained: Whether the smoothing was raised above REML's choice, which had fewer than 20 deaths for each
            degree of freedom beyond the polynomial's.
    """

    order: tuple[int, ...]
    smoothing: tuple[float, ...]
    polynomial: tuple[bool, ...]
    restrained: bool


@dataclass(frozen=True)
class _Fit:
    """The mode for one smoothing. `criterion` is -2 ln of the marginal likelihood, by Laplace's approximation."""

    smoothing: Floats
    values: Floats
    expected: Floats
    factor: Floats
    criterion: float
    #: How far the values have moved since the factor was taken.
    lag: Floats


class _Problem:
    """Cells in one vector. Each fit starts from the one before."""

    def __init__(self, deaths: Floats, exposure: Floats, orders: Sequence[int]) -> None:
        self.penalty = Penalty(deaths.shape, orders)
        self.deaths, self.exposure = deaths.ravel(), exposure.ravel()
        self.row = self.penalty.strides[0]
        self.crude = np.log(np.divide(self.deaths, self.exposure, out=np.ones(deaths.size), where=self.deaths > 0))
        free = self.penalty.free()
        # Otherwise a polynomial that costs no penalty can run off to minus infinity where nobody died.
        if np.linalg.matrix_rank(free[self.deaths > 0]) < free.shape[1]:
            raise TafelwerkError(
                f"The deaths lie in too few cells ({np.count_nonzero(deaths)}), or too much in one line, to fix a "
                "graduation of this order. Use more data, or order 1 with a reference table."
            )
        weight = np.sqrt(self.deaths)
        line = free @ np.linalg.lstsq(free * weight[:, None], self.crude * weight)[0]
        self.start = np.clip(line, *np.sort(self.crude[self.deaths > 0])[[0, -1]])

    def _expected(self, values: Floats) -> Floats:
        return np.asarray(self.exposure * np.exp(np.clip(values, -300, 300)))

    def _misfit(self, values: Floats, expected: Floats) -> float:
        return float(2 * np.sum(expected - self.deaths * (1 + values - self.crude)))

    def _observed(self, expected: Floats) -> Floats:
        """The deaths of each cell."""
        return self.deaths

    def _information(self, expected: Floats) -> Floats:
        """The data's part of the Hessian, in lower banded form."""
        return expected[None]

    def freedom(self, fit: _Fit) -> float:
        return float(_variance(fit.factor, self.row) @ fit.expected)

    def _objective(self, values: Floats, expected: Floats, smoothing: Floats) -> float:
        return self._misfit(values, expected) + float(smoothing @ self.penalty.roughness(values))

    def _descend(self, values: Floats, smoothing: Floats, factor: Floats, enough: float) -> tuple[Floats, float]:
        """Newton steps for as long as one factor serves, since a solve costs a small part of a factorisation.

        Also gives the gain that the first step promised, which is 0 at the mode.
        """
        expected = self._expected(values)
        gains: list[float] = []
        while True:
            score = self._observed(expected) - expected - smoothing @ self.penalty.pulls(values)
            step = solve(factor, score)
            gains.append(float(step @ score))
            if not gains[-1] > enough:
                return values + step, gains[0]
            if len(gains) > 1 and gains[-1] > gains[-2] / 10:
                return values, gains[0]
            # A long step may overshoot, so it is halved until it gains.
            if np.abs(step).max() > 0.1:
                objective = self._objective(values, expected, smoothing)
                for _ in range(40):
                    if self._objective(values + step, self._expected(values + step), smoothing) <= objective + 1e-6:
                        break
                    step /= 2
            values = values + step
            expected = self._expected(values)

    def fit(self, smoothing: Floats, rough: bool = False) -> _Fit:
        """The mode. For a `rough` fit, the factor may belong to rates that are off by some per cent."""
        bands, values = self.penalty.bands(smoothing), self.start
        depth = len(self._information(self.exposure))
        if depth > len(bands):
            bands = np.pad(bands, ((0, depth - len(bands)), (0, 0)))
        prior = bands[:depth].copy()
        for _ in range(100):
            bands[:depth] = prior + self._information(self._expected(values))
            try:
                factor = factorise(bands)
            except np.linalg.LinAlgError:
                break
            before, (values, gain) = values, self._descend(values, smoothing, factor, 0.1 if rough else 1e-9)
            if gain < _SETTLED or (rough and np.abs(values - before).max() < 0.15):
                self.start, expected = values, self._expected(values)
                determinants = 2 * np.log(factor[0]).sum() - self.penalty.log_determinant(smoothing)[0]
                criterion = self._objective(values, expected, smoothing) + determinants
                return _Fit(smoothing, values, expected, factor, criterion, values - before)
        raise TafelwerkError(_NO_CONVERGENCE)

    def criterion(self, log_smoothing: Floats) -> tuple[float, Floats]:
        """The REML criterion and its gradient. On a surface, where factors are dear, a rough fit is corrected."""
        fit, penalty = self.fit(np.exp(log_smoothing), rough=log_smoothing.size > 1), self.penalty
        blocks = inverse_blocks(fit.factor, self.row)
        leverage = np.einsum("rii->ri", blocks).ravel() * fit.expected * np.exp(-fit.lag)
        # The traces of (W + P)^-1 times W and times each axis's part of P add up to the number of cells.
        traces = np.array([penalty.size - leverage.sum()])
        if len(penalty.shape) == 2:
            across = penalty.differences[1]
            inner = fit.smoothing[1] * np.sum((across @ blocks.sum(axis=0)) * across)
            traces = np.array([traces[0] - inner, inner])
        moves = -solve(fit.factor, penalty.pulls(fit.values).T * fit.smoothing)
        gradient = fit.smoothing * penalty.roughness(fit.values) + traces + leverage @ moves
        return fit.criterion + float(leverage @ fit.lag), gradient - penalty.log_determinant(fit.smoothing)[1]

    def ceilings(self) -> Floats:
        """For each axis, the ln smoothing that leaves next to nothing of even the gentlest bend."""
        spectra = [spectrum[spectrum > 0] for spectrum in self.penalty.spectra]
        ratios = [min(1e4 / spectrum[-1], _WORST_CONDITION / spectrum[0]) for spectrum in spectra]
        return np.asarray(np.log(np.maximum(self.deaths.mean() * np.array(ratios), 10 * _LEAST_SMOOTHING)))

    def choose(self) -> tuple[_Fit, tuple[bool, ...]]:
        """The fit at REML's smoothing, and the axes along which that is infinite."""
        top, bottom = self.ceilings(), np.log(_LEAST_SMOOTHING)
        # The criterion is flat towards infinity and can have two minima, so a scan finds the valley first.
        scan = [top + share * (bottom - top) for share in np.linspace(0.1, 0.9, 13 if top.size == 1 else 5)]
        values: list[float] = []
        for point in scan:
            values.append(self.fit(np.exp(point), rough=True).criterion)
            if values[-1] > min(values) + 30:
                break
        found = scipy.optimize.minimize(
            self.criterion,
            scan[int(np.argmin(values))],
            jac=True,
            method="L-BFGS-B",
            bounds=[(bottom, each) for each in top],
            options={"gtol": 1e-4 if top.size == 1 else 0.05, "ftol": 1e-10, "maxfun": 60, "maxls": 8},
        )
        if (found.x <= bottom + 1e-6).any():
            # A handful of deaths can do this by chance, and `restrain` takes over.
            if self.deaths.sum() < DEATHS_PER_BEND:
                return self.fit(np.exp(found.x)), (False,) * top.size
            raise TafelwerkError(
                "The smoothing ends on its lower bound: the rates jump too much for any smooth curve. "
                "Look for wrong deaths or exposure, or narrow the ages."
            )
        best, point = self.fit(np.exp(found.x)), found.x
        for axis in range(top.size):
            limit = np.where(np.arange(top.size) == axis, top, point)
            self.start = best.values
            close = self.fit(np.exp(limit), rough=True).criterion < best.criterion + 5
            if close and (fit := self.fit(np.exp(limit))).criterion < best.criterion + 0.01:
                best, point = fit, limit
        if (np.abs(found.jac[point < top]) > 0.25).any():
            raise TafelwerkError(_NO_CONVERGENCE)
        return best, tuple((point >= top).tolist())

    def restrain(self, fit: _Fit) -> _Fit:
        """This fit, or a smoother one if it bends more than its deaths can bear."""
        most, top = np.prod(self.penalty.orders) + self.deaths.sum() / DEATHS_PER_BEND, np.exp(self.ceilings())
        while most < fit.values.size and (fit.smoothing < top).any():
            if self.freedom(fit) <= most:
                break
            fit = self.fit(np.minimum(fit.smoothing * 1.25, top))
        return fit

    def rivals(self, best: _Fit, axis: int) -> list[tuple[float, _Fit]]:
        """Fits at the other smoothings along an axis that the data allow, with their weight against `best`."""
        found, top = [], np.exp(self.ceilings()[axis])
        for step in (-1.25, 1.25):
            smoothing, self.start, peak = best.smoothing, best.values, 1.0
            while True:
                smoothing = smoothing * np.exp(step * (np.arange(smoothing.size) == axis))
                if not _LEAST_SMOOTHING <= smoothing[axis] <= top:
                    break
                fit = self.fit(smoothing, rough=True)
                weight = (
                    np.exp((best.criterion - fit.criterion) / 2) * (best.smoothing / smoothing)[axis] ** _PRIOR_POWER
                )
                if weight < 0.02 * (peak := max(peak, weight)):
                    break
                found.append((weight, fit))
        return found


class _Grouped(_Problem):
    """Ages whose deaths are known only as the sums of runs of them: a composite link."""

    def __init__(self, deaths: Floats, exposure: Floats, orders: Sequence[int], group: Integers) -> None:
        self.group = np.unique(group, return_inverse=True)[1]
        self.totals = np.bincount(self.group, deaths)
        self.width = int(np.bincount(self.group).max())
        if np.count_nonzero(self.totals) < orders[0]:
            raise TafelwerkError(
                "The deaths lie in too few groups of ages to fix a graduation of this order. "
                "Use more data, or order 1 with a reference table."
            )
        super().__init__(self._observed(exposure), exposure, orders)

    def _shares(self, expected: Floats) -> Floats:
        sums = np.bincount(self.group, expected)[self.group]
        return np.asarray(np.divide(expected, sums, out=np.zeros(sums.size), where=sums > 0))

    def _observed(self, expected: Floats) -> Floats:
        return self.totals[self.group] * self._shares(expected)

    def _misfit(self, values: Floats, expected: Floats) -> float:
        return deviance(self.totals, np.bincount(self.group, expected))

    def _information(self, expected: Floats) -> Floats:
        shares, bands = self._shares(expected), np.zeros((self.width, expected.size))
        for distance in range(self.width):
            near = slice(expected.size - distance)
            bands[distance, near] = expected[near] * shares[distance:] * (self.group[near] == self.group[distance:])
        return bands

    def freedom(self, fit: _Fit) -> float:
        return float(np.trace(solve(fit.factor, as_sparse(self._information(fit.expected)).toarray())))

    def criterion(self, log_smoothing: Floats) -> tuple[float, Floats]:
        """With one axis, two more fits are cheaper than the algebra of the gradient."""
        below, above, at = (self.fit(np.exp(log_smoothing + step)).criterion for step in (-0.02, 0.02, 0))
        return at, np.array([(above - below) / 0.04])


def spread(counts: Floats, widths: Integers, weights: Floats, smoothing: float) -> Floats:
    """A smooth factor for each age, such that weights times factors add up to about the count of each group."""
    group = np.repeat(np.arange(widths.size), widths)
    problem = _Grouped(np.repeat(counts / widths, widths), weights, [2], group)
    return np.asarray(np.exp(problem.fit(np.array([smoothing])).values))


def _variance(factor: Floats, row: int) -> Floats:
    return np.asarray(np.einsum("rii->ri", inverse_blocks(factor, row)).ravel())


def _extended(fit: _Fit, row: int, penalty: Penalty, known: NDArray[np.bool_]) -> tuple[Floats, Floats]:
    """Values and variances on the whole grid: the known cells as fitted, and their smoothest continuation."""
    variance = _variance(fit.factor, row)
    if known.all():
        return fit.values, variance
    bands = penalty.bands(fit.smoothing)
    coupling = as_sparse(bands)[~known][:, known].tocsc()
    edge = np.flatnonzero(np.diff(coupling.indptr))
    # With the known cells cut loose, the system for the new cells keeps its bands.
    for distance in range(len(bands)):
        bands[distance, known | np.roll(known, -distance)] = distance == 0
    try:
        factor = factorise(bands)
    except np.linalg.LinAlgError:
        raise TafelwerkError("The graduation cannot be extended this far. Narrow the range.") from None
    forces = np.zeros((known.size, edge.size))
    forces[~known] = -coupling[:, edge].toarray()
    carry = solve(factor, forces)
    units = np.zeros((fit.values.size, edge.size))
    units[edge, np.arange(edge.size)] = 1
    values = carry @ fit.values[edge]
    spread = _variance(factor, penalty.strides[0]) + np.sum(carry @ solve(fit.factor, units)[edge] * carry, axis=1)
    values[known], spread[known] = fit.values, variance
    return values, spread


def _per_axis(given: ArrayLike, dimensions: int, name: str) -> Floats:
    values = finite(given, name)
    if values.shape not in ((), (dimensions,)):
        raise TafelwerkError(f"{name} takes one number, or one for each of the {dimensions} axes.")
    return np.broadcast_to(values, dimensions)


def graduate(
    deaths: ArrayLike,
    exposure: ArrayLike,
    *,
    reference: ArrayLike | None = None,
    order: int | Sequence[int] | None = None,
    smoothing: float | Sequence[float] | None = None,
    groups: ArrayLike | None = None,
) -> Smooth:
    """Minimise the Poisson deviance + smoothing * sum (difference of ln hazard of this order)^2 along each axis.

    Cells without deaths or without exposure are ordinary. To extrapolate, add cells without exposure at the edges;
    that leaves the other cells' rates as they are. The standard errors are those of the Bayesian posterior, which
    allow for the bias of smoothing and, under REML, for the uncertainty of the smoothing itself.

    Args:
        deaths: By consecutive age, or by age (rows) and consecutive year or policy year (columns).
        exposure: Central exposure, in the same shape. See `likelihood.central_exposure`.
        reference: A table's q, by age or in the same shape. What is smoothed is then the ratio to its hazard.
        order: 1, 2 or 3; one for all axes or one for each. By default 2, so that thin data give Gompertz's line;
            with a reference 1, so that they give a constant multiple of it.
        smoothing: One for all axes or one for each. By default it is chosen by REML.
        groups: For deaths by age alone, a number for each age that never falls. Of the ages that share one, only the
            sum of the deaths is fitted, however it is spread over them. The exposure must be each age's own.
    """
    d, e = observations(deaths, exposure)
    if d.ndim not in (1, 2):
        raise TafelwerkError("Give deaths and exposure by age, or by age and one more axis.")
    order = (2 if reference is None else 1) if order is None else order
    if not np.isin(wanted := _per_axis(order, d.ndim, "The order"), (1, 2, 3)).all():
        raise TafelwerkError("The order must be 1, 2 or 3.")
    orders = [int(each) for each in wanted]
    standard = np.ones(d.shape) if reference is None else reference_hazard(reference)
    if standard.shape not in (d.shape, d.shape[:1]):
        raise TafelwerkError("Give one reference rate for each age, or for each cell.")
    standard = np.broadcast_to(standard.T, d.shape[::-1]).T
    group = None if groups is None else finite(groups, "The groups").astype(np.int64)
    if group is not None and (d.ndim > 1 or group.shape != d.shape or (np.diff(group) < 0).any()):
        raise TafelwerkError("Groups take deaths by age alone, and a number for each age that never falls.")
    held, names = (np.nonzero(e), ("ages", "years")) if group is None else ((group[e > 0],), ("groups of ages", ""))
    for cells, least, name in zip(held, orders, names, strict=False):
        if (count := np.unique(cells).size) <= least:
            raise TafelwerkError(
                f"A graduation of order {least} needs exposure at {least + 1} {name} or more, but has {count}. "
                "Use more data."
            )
    given = None if smoothing is None else _per_axis(smoothing, d.ndim, "The smoothing")
    if given is not None and (given <= 0).any():
        raise TafelwerkError("The smoothing must be positive.")

    # The shorter axis goes inside, for the narrower band.
    turn = slice(None, None, -1 if d.shape[-1] > d.shape[0] else 1)
    axes, orders = tuple(range(d.ndim))[turn], orders[turn]
    d, e = d.transpose(axes), (e * standard).transpose(axes)
    box = tuple(slice(cells.min(), cells.max() + 1) for cells in np.nonzero(e))
    problem = _Problem(d[box], e[box], orders) if group is None else _Grouped(d[box], e[box], orders, group[box])
    if given is None:
        chosen, polynomial = problem.choose()
        fit = problem.restrain(chosen)
    else:
        # Anything higher gives the same polynomial, less accurately.
        fit = chosen = problem.fit(np.minimum(given[turn], np.exp(problem.ceilings())))
        polynomial = (False,) * d.ndim
    inside = np.zeros(d.shape, dtype=bool)
    inside[box] = True
    grid = (problem.row, problem.penalty if inside.all() else Penalty(d.shape, orders), inside.ravel())
    values, conditional = _extended(fit, *grid)
    freedom, variance = float(conditional[inside.ravel()] @ fit.expected), conditional
    freedom = freedom if group is None else problem.freedom(fit)
    # Thin data leave the smoothing itself uncertain. Bands that ignore this miss the truth far too often.
    for axis in range(d.ndim if given is None else 0):
        rivals = [(weight, *_extended(rival, *grid)) for weight, rival in problem.rivals(fit, axis)]
        excess = sum(weight * (spread + (other - values) ** 2 - conditional) for weight, other, spread in rivals)
        variance = variance + np.maximum(excess, 0) / (1 + sum(weight for weight, _, _ in rivals))
    return Smooth(
        values.reshape(d.shape).transpose(axes) + np.log(standard),
        np.sqrt(variance).reshape(d.shape).transpose(axes),
        freedom,
        tuple(orders[turn]),
        tuple(fit.smoothing[turn].tolist()),
        polynomial[turn],
        fit is not chosen,
    )
