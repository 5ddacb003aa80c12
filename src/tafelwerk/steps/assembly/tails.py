"""Rates for the oldest ages, from a curve that is fitted or given, or from another table."""

from collections.abc import Callable
from typing import Literal

import numpy as np

from tafelwerk.errors import TafelwerkError, spans
from tafelwerk.methods import tails
from tafelwerk.methods.arrays import Floats
from tafelwerk.results import CheckSpec, Result, Verdict
from tafelwerk.tables import Table
from tafelwerk.toolkit.declarations import SAME, method, refuse_if
from tafelwerk.toolkit.parameters import Age, Ages, Positive, Rates, span

TAIL_RISES = CheckSpec("tail_rises", "The tail rises with age and stays strictly between 0 and 1.", blocking=True)
_CHECKS = (TAIL_RISES, CheckSpec("inside_bounds", "No fitted parameter ends on a bound."))


def _tail_verdict(ages: Ages, q: Floats) -> Verdict:
    faulty = ~((q > 0) & (q < 1) & (np.diff(q, prepend=0) > 0))
    rows = [{"age": age, "q": rate} for age, rate in zip(span(ages)[faulty], q[faulty], strict=True)]
    return Verdict(not rows, f"q runs from {q[0]:.4f} at age {ages[0]} to {q[-1]:.4f} at age {ages[1]}.", rows)


def _unsettled(fit_ages: Ages | None, *parameters: float | None) -> bool:
    return parameters.count(None) != (len(parameters) if fit_ages else 0)


def _tail(
    table: Table,
    ages: Ages,
    fit_ages: Ages | None,
    given: dict[str, float | None],
    curve: Callable[..., Floats],
    fitter: Callable[..., tails.TailFit],
) -> Result:
    parameters = {name: value for name, value in given.items() if value is not None}
    findings: dict[str, object] = {}
    verdicts = {}
    if fit_ages:
        fit = fitter(span(fit_ages), table.at(span(fit_ages)))
        parameters, findings = fit.parameters, {"fit_error": fit.error}
        message = f"On a bound: {', '.join(fit.on_bound)}. These ages do not determine the curve."
        verdicts["inside_bounds"] = Verdict(not fit.on_bound, message if fit.on_bound else "None is on a bound.")
    q = curve(span(ages), **parameters)
    return Result(
        {"age": span(ages), "q": q}, {**parameters, **findings}, {"tail_rises": _tail_verdict(ages, q), **verdicts}
    )


@refuse_if(lambda fit_ages, a, b: _unsettled(fit_ages, a, b), "give either `fit_ages`, or all of the parameters a, b.")
@method(
    SAME,
    along_age=True,
    checks=_CHECKS,
    formula="mu(x) = a e^(bx) / (1 + a e^(bx)); q(x) = 1 - exp(-integral of mu over the year)",
)
def kannisto_tail(
    input: Rates, ages: Ages, fit_ages: Ages | None = None, a: Positive | None = None, b: Positive | None = None
) -> Result:
    """Old-age rates from Kannisto's curve: the safe choice, since it has two parameters and always rises.

    Args:
        input: The table to extend.
        ages: The first and last age to give rates for.
        fit_ages: Fit the curve to the input at these ages, by least squares on the log hazard.
        a: The level, in place of a fit.
        b: The slope, in place of a fit.
    """
    return _tail(input, ages, fit_ages, {"a": a, "b": b}, tails.kannisto, tails.fit_kannisto)


@refuse_if(
    lambda fit_ages, alpha, beta, b, c: _unsettled(fit_ages, alpha, beta, b, c),
    "give either `fit_ages`, or all of the parameters alpha, beta, b, c.",
)
@method(SAME, along_age=True, checks=_CHECKS, formula="q(x) = 1 - exp(-(beta e^(bx) / (1 + alpha e^(bx)) + c))")
def logistic_tail(
    input: Rates,
    ages: Ages,
    fit_ages: Ages | None = None,
    alpha: float | None = None,
    beta: float | None = None,
    b: float | None = None,
    c: float | None = None,
) -> Result:
    """Old-age rates from the logistic curve with four parameters.

    A fit is bounded so that the curve rises and has no pole. A dozen ages hardly determine four parameters, so
    prefer `kannisto_tail` unless the parameters are given.

    Args:
        input: The table to extend.
        ages: The first and last age to give rates for.
        fit_ages: Fit the curve to the input at these ages, by least squares on the log hazard.
        alpha: In place of a fit.
        beta: In place of a fit.
        b: In place of a fit.
        c: In place of a fit.
    """
    given = {"alpha": alpha, "beta": beta, "b": b, "c": c}
    return _tail(input, ages, fit_ages, given, tails.logistic, tails.fit_logistic)


@method(SAME, along_age=True, checks=[TAIL_RISES], formula="ln(-ln(1 - q(x))) = c0 + c1 x + c2 x^2, by least squares")
def gompertz_tail(input: Rates, ages: Ages, fit_ages: Ages, degree: Literal[1, 2] = 2) -> Result:
    """Old-age rates from Gompertz's curve with a quadratic term, which lets the rise slow down.

    Args:
        input: The table to extend.
        ages: The first and last age to give rates for.
        fit_ages: Fit the curve to the input at these ages.
        degree: 2 for the quadratic curve, 1 for Gompertz's own.
    """
    coefficients = tails.fit_gompertz_polynomial(span(fit_ages), input.at(span(fit_ages)), degree)
    q = tails.gompertz_polynomial(span(ages), coefficients)
    return Result({"age": span(ages), "q": q}, {"coefficients": coefficients}, {"tail_rises": _tail_verdict(ages, q)})


@method(SAME, along_age=True, formula="q(x) = reference(x) * q(age) / reference(age) above the age")
def continue_in_ratio(input: Rates, reference: Rates, age: Age | None = None) -> Result:
    """Continue a table to older ages in its ratio to a reference table. A closing rate of 1 stays 1.

    Args:
        input: The table.
        reference: The table that gives the older ages their shape.
        age: The last age that keeps its rate, and at which the ratio is taken. By default, the table's last.
    """
    last = int(input.ages[-1]) if age is None else age
    (ours,), (theirs,) = input.at([last]), reference.at([last])
    if not (0 < ours < 1 and 0 < theirs < 1):
        raise TafelwerkError(f"q is 0 or 1 at age {last}, which gives no ratio. Choose another `age`.")
    kept, added = input.ages[input.ages <= last], reference.ages[reference.ages > last]
    shape = reference.at(added)
    q = np.where(shape == 1, 1, shape * ours / theirs)
    if (q > 1).any():
        raise TafelwerkError(
            f"a ratio of {ours / theirs:.3f} takes q above 1 at age {spans(added[q > 1])}. Use a tail."
        )
    columns = {"age": np.concatenate([kept, added]), "q": np.concatenate([input.at(kept), q])}
    return Result(columns, {"ratio": ours / theirs})
