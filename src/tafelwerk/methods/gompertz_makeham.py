"""The Gompertz-Makeham family GM(r, s) as the Continuous Mortality Investigation uses it (Forfar et al. 1988).

mu(x) = sum of a_i T_i(t) + exp(sum of b_j T_j(t)), with r terms a, s terms b, Chebyshev polynomials T and
t = (x - 70) / 50.
"""

from dataclasses import dataclass

import numpy as np
import scipy
from numpy.polynomial import chebyshev
from numpy.typing import ArrayLike

from tafelwerk.errors import TafelwerkError, spans
from tafelwerk.methods.arrays import Floats, finite, non_negative

__all__ = ["Blend", "GompertzMakeham", "fit_gompertz_makeham"]

#: Boole's rule for the integral over one year of age.
_POINTS, _WEIGHTS = np.linspace(0, 1, 5), np.array([7, 32, 12, 32, 7]) / 90


def _terms(ages: Floats, count: int) -> Floats:
    return np.asarray(chebyshev.chebvander((ages - 70) / 50, max(count - 1, 0))[..., :count], dtype=np.float64)


@dataclass(frozen=True)
class Blend:
    """From `start` on, the force runs into 1 at `end`. What is left of the gap is ((end - x) / (end - start))^power."""

    start: float = 100
    end: float = 120
    power: float = 1.25


@dataclass(frozen=True)
class GompertzMakeham:
    """One curve of the family."""

    a: tuple[float, ...]
    b: tuple[float, ...]

    def force(self, ages: ArrayLike, blend: Blend | None = None) -> Floats:
        """The force of mortality at exact ages."""
        x = finite(ages, "Ages")
        if blend:
            if blend.end <= blend.start:
                raise TafelwerkError("The blend must end above the age at which it starts.")
            left = np.clip((blend.end - x) / (blend.end - blend.start), 0, 1) ** blend.power
            return np.asarray(left * self.force(np.minimum(x, blend.start)) + (1 - left))
        with np.errstate(over="ignore"):
            return np.asarray(_terms(x, len(self.a)) @ self.a + np.exp(_terms(x, len(self.b)) @ self.b))

    def rates(self, ages: ArrayLike, blend: Blend | None = None) -> Floats:
        """q from the five-point integral of the force. With a blend, q is 1 from its end on."""
        x = np.atleast_1d(finite(ages, "Ages"))
        force = self.force(np.add.outer(x, _POINTS), blend)
        if (negative := (force <= 0).any(axis=-1)).any():
            raise TafelwerkError(
                f"The force of mortality is not positive at age {spans(x[negative])}. Narrow the ages, or lower r."
            )
        return np.where(x >= (blend.end if blend else np.inf), 1.0, -np.expm1(-force @ _WEIGHTS))


def _climb(x: Floats, deaths: Floats, exposure: Floats, r: int, start: Floats) -> Floats:
    """Newton's method where the likelihood is concave and Fisher's scoring elsewhere, with halved steps."""
    polynomial, exponent = _terms(x, r), _terms(x, start.size - r)

    def loss(p: Floats) -> float:
        force = GompertzMakeham(tuple(p[:r]), tuple(p[r:])).force(x)
        valid = np.isfinite(force).all() and force.min() > 0
        return float(scipy.special.kl_div(deaths, exposure * force).sum()) if valid else np.inf

    p = start
    for _ in range(500):
        growth = np.exp(exponent @ p[r:])
        force, slopes = polynomial @ p[:r] + growth, np.hstack([polynomial, growth[:, np.newaxis] * exponent])
        surplus = deaths / force - exposure
        information = slopes.T * (exposure / force) @ slopes
        observed = slopes.T * (deaths / force**2) @ slopes
        observed[r:, r:] -= exponent.T * (surplus * growth) @ exponent
        size = np.sqrt(np.diag(information)) + np.finfo(float).tiny
        observed, information = (matrix / size / size[:, np.newaxis] for matrix in (observed, information))
        curvature = observed if np.linalg.eigvalsh(observed).min() > 0 else information
        step = np.linalg.lstsq(curvature, surplus @ slopes / size)[0] / size
        if surplus @ slopes @ step < 1e-9:
            return p
        before = loss(p)
        better = next((trial for k in range(40) if loss(trial := p + step / 2**k) < before), None)
        if better is None:
            # With millions of deaths, rounding hides the last gain.
            if surplus @ slopes @ step < 1e-5:
                return p
            break
        p = better
    raise TafelwerkError(f"These deaths do not determine GM({r}, {start.size - r}). Lower r or s, or change the ages.")


def fit_gompertz_makeham(ages: ArrayLike, deaths: ArrayLike, exposure: ArrayLike, r: int, s: int) -> GompertzMakeham:
    """Maximise the Poisson likelihood. `exposure` is central, and `ages` are exact, such as x + 1/2."""
    x, counts, years = finite(ages, "Ages"), non_negative(deaths, "Deaths"), non_negative(exposure, "Exposure")
    if x.ndim != 1 or not x.shape == counts.shape == years.shape or counts[years == 0].any():
        raise TafelwerkError("Give deaths and exposure for each age, and no deaths without exposure.")
    if r < 0 or s < 2:
        raise TafelwerkError("GM(r, s) needs r of at least 0 and s of at least 2.")
    if np.count_nonzero(counts) <= r + s:
        raise TafelwerkError(f"GM({r}, {s}) needs deaths at more than {r + s} ages. Widen the ages, or lower r or s.")
    x, counts, years = x[years > 0], counts[years > 0], years[years > 0]
    # GM(0, s) has one maximum. Each further term starts from the fit without it.
    p = _climb(x, counts, years, 0, np.append(np.log(counts.sum() / years.sum()), np.zeros(s - 1)))
    for terms in range(1, r + 1):
        p = _climb(x, counts, years, terms, np.insert(p, terms - 1, 0))
    return GompertzMakeham(tuple(p[:r].tolist()), tuple(p[r:].tolist()))
