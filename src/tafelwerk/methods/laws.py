"""Laws of mortality and Brass's relational model, fitted by Poisson likelihood.

Parameters are stated for true ages: nothing is centred or scaled, and a force of mortality holds at the exact age x.
A fit that does not converge, ends on a bound or is not determined by the data raises an error.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
import scipy
from numpy.typing import ArrayLike

from tafelwerk.errors import TafelwerkError, nearest
from tafelwerk.methods import tails
from tafelwerk.methods.arrays import Floats, non_negative
from tafelwerk.methods.likelihood import Estimate, observations, reference_hazard, unit_deviances

__all__ = ["LawFit", "fit_brass", "fit_law"]

Law = Literal["gompertz", "makeham", "kannisto", "heligman_pollard"]


@dataclass(frozen=True)
class LawFit(Estimate):
    """Fitted rates and parameters. All standard errors come from Fisher's information and assume that the law holds."""

    parameters: dict[str, float]
    parameter_errors: dict[str, float]


@dataclass(frozen=True)
class _Model:
    """A curve in working parameters, which are of like size and little correlated; `stated` gives the true ones."""

    title: str
    names: Sequence[str]
    hazard: Callable[[Floats], Floats]
    stated: Callable[[Floats], Floats]
    starts: Sequence[ArrayLike]
    bounds: Sequence[tuple[float, float]]
    cure: str


def _slopes(function: Callable[[Floats], Floats], point: Floats) -> Floats:
    steps = 1e-6 * np.eye(point.size)
    return np.stack([(function(point + step) - function(point - step)) / 2e-6 for step in steps], axis=-1)


def _maximise(model: _Model, deaths: Floats, exposure: Floats) -> LawFit:
    seen, size = exposure > 0, len(model.names)
    if seen.sum() <= size or np.count_nonzero(deaths) < size:
        raise TafelwerkError(
            f"{model.title} needs exposure at {size + 1} ages and deaths at {size}, "
            f"but has them at {seen.sum()} and {np.count_nonzero(deaths)}. Use more data."
        )
    d, e = deaths[seen], exposure[seen]

    def log_hazard(point: Floats) -> Floats:
        return np.asarray(np.log(np.maximum(model.hazard(point), 1e-100)))

    def residuals(point: Floats) -> Floats:
        # Their squares add up to the deviance, so least squares on them is maximum likelihood.
        expected = e * np.exp(log_hazard(point)[seen])
        return np.asarray(np.sign(d - expected) * np.sqrt(unit_deviances(d, expected)))

    def jacobian(point: Floats) -> Floats:
        expected, r = e * np.exp(log_hazard(point)[seen]), residuals(point)
        factor = np.divide(expected - d, r, out=-np.sqrt(expected), where=np.abs(r) > 1e-3)
        return np.asarray(factor[:, None] * _slopes(log_hazard, point)[seen])

    lower, upper = np.array(model.bounds).T
    options = {"bounds": (lower, upper), "x_scale": "jac", "ftol": 1e-12, "xtol": 1e-12, "gtol": 1e-12, "max_nfev": 400}
    fits = [
        scipy.optimize.least_squares(
            residuals, np.clip(np.asarray(start), lower + 1e-3, upper - 1e-3), jacobian, **options
        )
        for start in model.starts
    ]
    point = min(fits, key=lambda fit: fit.cost).x
    near = np.minimum(point - lower, upper - point) < 1e-5
    if near.any():
        held = [
            f"{n} = {v:.3g}" for n, v, on in zip(model.names, model.stated(point).round(9), near, strict=True) if on
        ]
        raise TafelwerkError(
            f"{model.title} ends on a bound ({', '.join(held)}), so it does not suit these data. {model.cure}"
        )
    slopes, expected = _slopes(log_hazard, point), e * model.hazard(point)[seen]
    information, score = slopes[seen].T @ (expected[:, None] * slopes[seen]), slopes[seen].T @ (d - expected)
    if np.linalg.eigvalsh(information)[0] < max(1e-4, 1e-14 * np.trace(information)):
        raise TafelwerkError(f"{model.title} has parameters that these data do not determine. {model.cure}")
    covariance = np.linalg.inv(information)
    if score @ covariance @ score > 1e-3:
        raise TafelwerkError(f"{model.title} does not converge. {model.cure}")

    def errors(gradients: Floats) -> Floats:
        return np.asarray(np.sqrt(np.sum(gradients @ covariance * gradients, axis=1)))

    return LawFit(
        log_hazard(point),
        errors(slopes),
        size,
        dict(zip(model.names, model.stated(point).tolist(), strict=True)),
        dict(zip(model.names, errors(_slopes(model.stated, point)).tolist(), strict=True)),
    )


def _rising(law: Law, x: Floats, deaths: Floats, exposure: Floats) -> _Model:
    """Working parameters: ln of a e^(bx) at the mean age of death, 10 b, and c in units of the mean hazard."""
    centre, mean = float(np.average(x, weights=deaths)), deaths.sum() / exposure.sum()
    size = 3 if law == "makeham" else 2

    def stated(p: Floats) -> Floats:
        return np.array([np.exp(p[0] - p[1] / 10 * centre), p[1] / 10, *(p[2:] * mean)])

    def hazard(p: Floats) -> Floats:
        a, b, *c = stated(p)
        if law == "kannisto":
            return np.asarray(tails.kannisto_hazard(x, np.log(a), b))
        return np.asarray(a * np.exp(b * x) * np.expm1(b) / b + sum(c))

    level = np.log(deaths.sum() / (exposure @ np.exp((x - centre) / 10)))
    cure = "Choose ages at which mortality rises" + (", or Gompertz's law if c is 0." if size == 3 else ".")
    starts = [(level, 1, 0.05), (level - 1, 1.5, 0.5)] if size == 3 else [(level, 1)]
    bounds = [(-30, 10), (0.01, 4), (0, 2)]
    return _Model(f"{law.title()}'s law", "abc"[:size], hazard, stated, starts, bounds[:size], cure)


def _heligman_pollard(x: Floats, deaths: Floats, exposure: Floats) -> _Model:
    """Working parameters: the logarithms of the eight."""
    cure = "It needs many deaths at all ages from birth; else use Makeham's law or a graduation."
    if not exposure[x == 0].any() or not deaths[x >= 50].any():
        raise TafelwerkError(f"Heligman and Pollard's law needs exposure at age 0 and deaths above 50. {cure}")

    def hazard(p: Floats) -> Floats:
        a, b, c, d, e, f, g, h = np.exp(p)
        hump = np.where(x > 0, d * np.exp(-e * np.log(np.maximum(x, 1e-9) / f) ** 2), 0)
        return np.asarray(np.log1p(a ** ((x + b) ** c) + hump + g * h**x))

    g = deaths[x >= 50].sum() / (exposure * 1.1**x)[x >= 50].sum()
    starts = [np.log([a, 0.02, 0.11, 10 * g, e, f, g, 1.1]) for a in (5e-4, 1e-2) for e, f in ((12, 20), (2, 28))]
    limits = [(1e-7, 0.5), (1e-8, 5), (1e-3, 1), (1e-8, 0.1), (0.1, 500), (10, 60), (1e-10, 0.01), (1.001, 1.5)]
    return _Model("Heligman and Pollard's law", "ABCDEFGH", hazard, np.exp, starts, np.log(limits).tolist(), cure)


def fit_law(law: Law, ages: ArrayLike, deaths: ArrayLike, exposure: ArrayLike) -> LawFit:
    """Fit a law to deaths and central exposure. To extrapolate, add ages without exposure.

    - gompertz: mu(x) = a e^(bx)
    - makeham: mu(x) = c + a e^(bx)
    - kannisto: mu(x) = a e^(bx) / (1 + a e^(bx))
    - heligman_pollard: q / (1 - q) = A^((x + B)^C) + D exp(-E ln(x / F)^2) + G H^x

    `ages` are the exact ages at which the years of age begin, so x - 1/2 for age x nearest birthday. The force mu
    is integrated exactly over each year.
    """
    d, e = observations(deaths, exposure)
    x = non_negative(np.add(ages, 0.5), "Ages") - 0.5
    if x.ndim != 1 or x.shape != d.shape:
        raise TafelwerkError("Give one age for each count of deaths.")
    if law == "heligman_pollard":
        return _maximise(_heligman_pollard(np.maximum(x, 0), d, e), d, e)
    if law not in (known := ("gompertz", "makeham", "kannisto")):
        raise TafelwerkError(f"There is no law '{law}'. {nearest(law, (*known, 'heligman_pollard'))}")
    return _maximise(_rising(law, x, d, e), d, e)


def fit_brass(
    deaths: ArrayLike,
    exposure: ArrayLike,
    reference: ArrayLike,
    *,
    on: Literal["survivors", "rates"] = "survivors",
    alive: ArrayLike = 1.0,
) -> LawFit:
    """Fit Y = alpha + beta * (the reference's Y) to deaths and central exposure by consecutive age.

    Args:
        deaths: The deaths.
        exposure: The central exposure.
        reference: The reference's q at the same ages.
        on: `survivors` is Brass's own model, with Y = ln((1 - l) / l) / 2. `rates` has Y = ln(q / (1 - q)).
        alive: The reference's l at the first age, as a share of its radix. With one for each cell, the cells may be
            any, such as those of several cohorts.
    """
    (d, e), standard = observations(deaths, exposure), reference_hazard(reference)
    living = np.asarray(alive, np.float64)
    valid = living.shape in ((), d.shape) and ((living > 0) & (living <= 1)).all()
    if d.ndim != 1 or standard.shape != d.shape or not valid or on not in ("survivors", "rates"):
        raise TafelwerkError("Give one reference rate for each age, `alive` in (0, 1], and `on` as survivors or rates.")
    half = 0.5 if on == "survivors" else 1.0
    # From birth to the start and to the end of each year of age.
    summed = np.append(0, standard.cumsum())
    ends = [0 * standard, standard] if living.ndim else [summed[:-1], summed[1:]]
    hazards = np.array(ends) - np.log(living) if on == "survivors" else standard
    with np.errstate(divide="ignore"):
        logits = hazards + np.log(-np.expm1(-hazards))

    def hazard(p: Floats) -> Floats:
        fitted = np.logaddexp(0, p[0] / half + p[1] * logits)
        return np.asarray(fitted[1] - fitted[0] if on == "survivors" else fitted)

    start = (half * np.log(d.sum() / (e @ standard)), 1)
    cure = "Choose a reference of a shape more like the data's, or other ages."
    model = _Model("Brass's model", ("alpha", "beta"), hazard, np.asarray, [start], [(-15, 15), (0.1, 5)], cure)
    return _maximise(model, d, e)
