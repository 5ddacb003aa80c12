"""Curves that carry a table into the ages where data runs out."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy
from numpy.typing import ArrayLike

from tafelwerk.errors import TafelwerkError
from tafelwerk.methods.arrays import Floats, finite, hazard_of, rates_to_fit

__all__ = ["TailFit", "fit_kannisto", "fit_logistic", "kannisto", "logistic"]

#: Mortality that doubles in under two years of age is no old-age mortality.
_STEEPEST = 0.4


@dataclass(frozen=True)
class TailFit:
    """Parameters for true ages, the root mean square error of ln(-ln(1 - q)), and the parameters on a bound."""

    parameters: dict[str, float]
    error: float
    on_bound: tuple[str, ...]


def logistic(ages: ArrayLike, alpha: float, beta: float, b: float, c: float) -> Floats:
    """q = 1 - exp(-(beta e^(bx) / (1 + alpha e^(bx)) + c)). A pole among the ages is refused."""
    x = finite(ages, "Ages")
    finite([alpha, beta, b, c], "The parameters")
    with np.errstate(all="ignore"):
        denominator = np.exp(-b * x) + alpha
        if (denominator <= 0).any() and (denominator >= 0).any():
            raise TafelwerkError("The logistic curve has a pole among these ages. Use other parameters or Kannisto's.")
        return np.asarray(-np.expm1(-(beta / denominator + c)))


def kannisto_hazard(x: Floats, log_a: float, b: float) -> Floats:
    return np.asarray((np.logaddexp(0, log_a + b * (x + 1)) - np.logaddexp(0, log_a + b * x)) / b)


def kannisto(ages: ArrayLike, a: float, b: float) -> Floats:
    """q from the force of mortality a e^(bx) / (1 + a e^(bx)), integrated exactly over each year of age."""
    if not (0 < a < np.inf and 0 < b < np.inf):
        raise TafelwerkError("Kannisto's a and b must be positive.")
    return -np.expm1(-kannisto_hazard(finite(ages, "Ages"), np.log(a), b))


def _fit(
    ages: ArrayLike,
    q: ArrayLike,
    hazard: Callable[[Floats, Floats], Floats],
    extra: dict[str, tuple[float, float, float]],
) -> tuple[Floats, float, tuple[str, ...]]:
    """Least squares on the log hazard, from a Gompertz line. `extra` gives further parameters' start and bounds."""
    x, rates = rates_to_fit(ages, q, 3 + len(extra))
    observed, centred = np.log(hazard_of(rates)), x - x.mean()
    slope, level = np.polyfit(centred, observed, 1)
    if not 1e-3 < slope < _STEEPEST:
        raise TafelwerkError(f"The rates change by {np.expm1(slope):.1%} a year of age, unlike old-age mortality.")
    start, lower, upper = np.array([(level, -30, 30), (slope, 1e-3, _STEEPEST), *extra.values()]).T
    fit = scipy.optimize.least_squares(
        lambda p: np.log(hazard(centred, p)) - observed,
        start,
        bounds=(lower, upper),
        x_scale="jac",
        ftol=1e-13,
        xtol=1e-13,
        gtol=1e-13,
        max_nfev=5000,
    )
    if not fit.success:
        raise TafelwerkError("The fit does not converge. Choose other ages, or Kannisto's curve.")
    near = np.minimum(fit.x - lower, upper - fit.x) < 1e-7
    on_bound = tuple(name for name, flag in zip(("level", "b", *extra), near, strict=True) if flag)
    return fit.x, float(np.sqrt(np.mean(fit.fun**2))), on_bound


def fit_kannisto(ages: ArrayLike, q: ArrayLike) -> TailFit:
    """Fit Kannisto's curve to a table's rates. It always rises, and q stays below 1 - 1/e."""
    (level, b), error, on_bound = _fit(ages, q, lambda x, p: kannisto_hazard(x, p[0], p[1]), {})
    return TailFit({"a": float(np.exp(level - b * np.mean(finite(ages, "Ages")))), "b": float(b)}, error, on_bound)


def fit_logistic(ages: ArrayLike, q: ArrayLike) -> TailFit:
    """Fit the four-parameter logistic curve, bounded so that it rises and has no pole.

    A dozen ages hardly identify four parameters, so the far end is uncertain however good the fit.
    """

    def hazard(x: Floats, p: Floats) -> Floats:
        gompertz = np.exp(p[0] + p[1] * x)
        return np.asarray(gompertz / (1 + p[2] * gompertz) + p[3])

    # The third parameter is the reciprocal of the hazard's plateau.
    (level, b, damping, c), error, on_bound = _fit(ages, q, hazard, {"alpha": (1, 0, 3), "c": (1e-4, 0, 1)})
    beta = float(np.exp(level - b * np.mean(finite(ages, "Ages"))))
    return TailFit({"alpha": float(damping * beta), "beta": beta, "b": float(b), "c": float(c)}, error, on_bound)


def fit_gompertz_polynomial(ages: ArrayLike, q: ArrayLike, degree: int = 2) -> Floats:
    """The least-squares polynomial through ln(-ln(1 - q)), as its coefficients from the constant up."""
    x, rates = rates_to_fit(ages, q, degree + 2)
    return np.asarray(np.polyfit(x, np.log(hazard_of(rates)), degree)[::-1])


def gompertz_polynomial(ages: ArrayLike, coefficients: ArrayLike) -> Floats:
    """The rates whose ln(-ln(1 - q)) is this polynomial in the age."""
    logs = np.polyval(finite(coefficients, "The coefficients")[::-1], finite(ages, "Ages"))
    with np.errstate(over="ignore"):
        return np.asarray(-np.expm1(-np.exp(logs)))
