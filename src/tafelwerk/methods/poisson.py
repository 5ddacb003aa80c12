"""A multiplicative Poisson model: deaths have the mean exposure * exp(constant + the sum of some terms)."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy

from tafelwerk.errors import TafelwerkError
from tafelwerk.methods.arrays import Floats, Integers
from tafelwerk.methods.fit import LEAST_EXPECTED

__all__: list[str] = []

#: An eigenvalue of the scaled information below this is a direction about which the data say nothing.
_FLAT = 1e-11
_MOST_STEPS = 60
#: In ln hazard: the longest step, and one that counts as none.
_LONGEST, _SETTLED = 4.0, 1e-8


@dataclass(frozen=True, eq=False)
class Term:
    """Each cell has one of some values, and `basis` has a row for each value and a column for each parameter."""

    name: str
    codes: Integers
    basis: Floats


@dataclass(frozen=True, eq=False)
class Fit:
    terms: Sequence[Term]
    #: The constant, and then each term's parameters.
    parameters: Floats
    covariance: Floats
    expected: Floats
    #: Without the part that no parameter changes.
    log_likelihood: float

    def effect(self, term: Term, rows: Floats, *, constant: bool = False) -> tuple[Floats, Floats]:
        """The ln factor and its standard error for these rows of a term's basis."""
        start = 1 + sum(each.basis.shape[1] for each in self.terms[: self.terms.index(term)])
        weights = np.zeros((len(rows), self.parameters.size))
        weights[:, 0], weights[:, start : start + rows.shape[1]] = constant, rows
        return weights @ self.parameters, np.sqrt(((weights @ self.covariance) * weights).sum(axis=1))


class _Design:
    """The design matrix as the product of two: which values each cell has, and each value's basis."""

    def __init__(self, terms: Sequence[Term], cells: int) -> None:
        marks = [scipy.sparse.eye_array(len(term.basis), format="csr")[term.codes] for term in terms]
        self.values = scipy.sparse.hstack([scipy.sparse.csr_array(np.ones((cells, 1))), *marks], format="csr")
        self.cells = self.values.T.tocsr()
        self.basis = scipy.sparse.block_diag([np.ones((1, 1)), *(term.basis for term in terms)], format="csr")

    def times(self, parameters: Floats) -> Floats:
        return np.asarray(self.values @ (self.basis @ parameters))

    def sums(self, weights: Floats) -> Floats:
        return np.asarray(self.basis.T @ (self.cells @ weights))

    def information(self, weights: Floats) -> Floats:
        crossed = self.cells @ (scipy.sparse.diags_array(weights) @ self.values)
        return np.asarray((self.basis.T @ crossed @ self.basis).toarray())


def _flat_directions(information: Floats) -> int:
    scale = np.sqrt(np.maximum(np.diag(information), np.finfo(float).tiny))
    return int((np.linalg.eigvalsh(information / scale / scale[:, np.newaxis]) < _FLAT).sum())


def aliased(terms: Sequence[Term], exposure: Floats) -> list[str]:
    """The terms that the cells cannot tell apart: without any one of them, less is left undetermined."""

    def flat(chosen: Sequence[Term]) -> int:
        return _flat_directions(_Design(chosen, exposure.size).information((exposure > 0).astype(float)))

    count = flat(terms)
    return [term.name for term in terms if count and flat([each for each in terms if each is not term]) < count]


def maximise(terms: Sequence[Term], deaths: Floats, exposure: Floats) -> Fit:
    """Maximum likelihood by Newton's method. Deaths need not be whole numbers."""
    design = _Design(terms, deaths.size)
    parameters = np.zeros(design.basis.shape[1])
    parameters[0] = np.log(deaths.sum() / exposure.sum())
    for _ in range(_MOST_STEPS):
        effect = design.times(parameters)
        expected = exposure * np.exp(effect)
        information = design.information(expected)
        # Where a factor runs off to 0 or infinity the likelihood settles too, so only the step can tell.
        if _flat_directions(information):
            break
        step = np.asarray(np.linalg.solve(information, design.sums(deaths - expected)), float)
        change = design.times(step)
        if (longest := np.abs(change).max()) < _SETTLED:
            covariance = np.asarray(np.linalg.inv(information), float)
            return Fit(terms, parameters, covariance, expected, deaths @ effect - expected.sum())
        share = min(1, _LONGEST / longest)
        while share * longest > 0.1 and share * deaths @ change < expected @ np.expm1(share * change):
            share /= 2
        parameters = parameters + share * step
    raise TafelwerkError("the model does not converge, since its deaths lie so that a factor would be 0 or infinite.")


def likelihood_ratio(full: Fit, reduced: Fit) -> tuple[float, int, float]:
    """Chi-square, degrees of freedom and p-value of what the reduced model lacks."""
    statistic = max(2 * (full.log_likelihood - reduced.log_likelihood), 0.0)
    freedom = full.parameters.size - reduced.parameters.size
    return statistic, freedom, float(scipy.special.chdtrc(freedom, statistic))


def natural_spline(deaths: Floats, knots: int) -> Floats:
    """A basis without the constant over consecutive ages with these deaths. Two knots give a straight line."""
    # By the deaths themselves, all knots would lie at old ages, and none where the young ages bend.
    weight, x = np.cumsum(np.sqrt(deaths)), np.arange(deaths.size)
    inner = np.searchsorted(weight, np.linspace(0, weight[-1], knots)[1:-1])
    at = np.unique([0, *inner, x[-1]])
    return np.asarray(scipy.interpolate.CubicSpline(at, np.eye(at.size), bc_type="natural")(x)[:, 1:])


def departure(deaths: Floats, expected: Floats, parameters: float) -> tuple[float, Floats]:
    """Pearson's p-value and each group's deviation. Thin groups count in part, so that one death raises no alarm."""
    variance = np.maximum(expected, LEAST_EXPECTED)
    z = (deaths - expected) / np.sqrt(variance)
    freedom = min(np.count_nonzero(expected) - parameters, np.ceil((expected / variance).sum()))
    return float(scipy.special.chdtrc(freedom, (z**2).sum())) if freedom >= 1 else 1.0, z


def raked(deaths: Floats, expected: Floats) -> Floats:
    """A two-way table of expected deaths, scaled to the actual sums of its rows and columns."""
    for axis in (0, 1) * 50:
        sums = expected.sum(axis, keepdims=True)
        expected = expected * np.divide(deaths.sum(axis, keepdims=True), sums, out=np.zeros(sums.shape), where=sums > 0)
    return expected
