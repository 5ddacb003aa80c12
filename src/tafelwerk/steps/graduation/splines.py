"""Graduation by regression splines, for all causes or by cause of death."""

from dataclasses import replace
from typing import Annotated, Literal

import numpy as np
import polars as pl
from pydantic import Field

from tafelwerk.errors import TafelwerkError, spans
from tafelwerk.methods import fit, splines
from tafelwerk.methods.arrays import Floats, Integers
from tafelwerk.methods.splines import Scale
from tafelwerk.results import CheckSpec, Result, Verdict
from tafelwerk.tables import Table
from tafelwerk.toolkit.declarations import method
from tafelwerk.toolkit.experience import totals, with_cause
from tafelwerk.toolkit.fit import FIT_CHECKS, SIGNIFICANCE, fit_verdicts
from tafelwerk.toolkit.parameters import Ages, Experience, Observed, span
from tafelwerk.toolkit.portfolios import counts_at
from tafelwerk.toolkit.weights import takes_weights

#: The inner knots, how many to search for, or "auto" to have their number chosen too.
Knots = list[float] | Annotated[int, Field(ge=0, le=40)] | Literal["auto"]

_CHECKS = (*FIT_CHECKS, CheckSpec("no_trend", "The deviations do not drift with age (von Neumann's test)."))


def _exposed_ages(observed: Table, ages: Ages | None) -> Integers:
    exposed = observed.frame.filter(pl.col("exposure") > 0)["age"].to_numpy()
    if not exposed.size:
        raise TafelwerkError(f"'{observed.name}' has no exposure, so there is nothing to graduate.")
    x = span(ages or (exposed[0], exposed[-1]))
    if x[0] < exposed[0] or x[-1] > exposed[-1]:
        raise TafelwerkError(f"'{observed.name}' has exposure at the ages {spans(exposed)} only. Narrow `ages`.")
    return x


def _knots(given: Knots, x: Integers, deaths: Floats, exposure: Floats, scale: Scale) -> tuple[list[float], int]:
    """The knots, and how many of them were searched for."""
    if isinstance(given, list):
        return given, 0
    found = splines.search_knots(x, deaths, exposure, None if given == "auto" else given, scale)
    return list(found), len(found)


def _tested(x: Integers, deaths: Floats, exposure: Floats, q: Floats, parameters: float, **findings: object) -> Result:
    expected, variance, seen = exposure * q, exposure * q * (1 - q), exposure > 0
    verdicts = fit_verdicts(x, deaths, expected, variance, parameters)
    groups = fit.group_cells(expected)
    z = np.bincount(groups, deaths - expected) / np.sqrt(np.bincount(groups, variance))
    if z.size >= 4 and np.ptp(z):
        drift = fit.von_neumann_test(z)
        message = f"Von Neumann's ratio is {drift.statistic:.2f}, where chance gives 2 (p = {drift.p_value:.2g})."
        verdicts["no_trend"] = Verdict(drift.p_value >= SIGNIFICANCE, message)
    else:
        verdicts["no_trend"] = Verdict(False, f"Cannot be tested: {z.size} groups of five expected deaths.")
    measures = {
        "parameters": parameters,
        "chi_square_by_age": ((deaths - expected)[seen] ** 2 / variance[seen]).sum(),
        "z_of_all_deaths": fit.total_deaths_test(deaths, expected, variance).statistic,
    }
    return Result({"age": x, "q": q}, {**findings, **measures}, verdicts)


@takes_weights()
@method("period", checks=_CHECKS, formula="minimise sum w (raw - q)^2, reweighted with w = exposure / (q (1 - q))")
def regression_spline(
    input: Observed,
    knots: Knots = "auto",
    ages: Ages | None = None,
    scale: Scale = "q",
) -> Result:
    """Graduate by a cubic regression spline, with knots that are given or searched for.

    Searched knots lie at half years, at least three years and ten deaths apart. In the chi-square test, each of them
    counts as two parameters.

    Args:
        input: Experience or crude rates; further dimensions are summed.
        knots: A list of the inner knots, a number of knots to search for, or "auto" to have Schwarz's criterion
            choose that number too.
        ages: The first and last age. By default, all with exposure.
        scale: The spline is `q` itself, or its `logit`, which keeps thin ages above 0.
    """
    observed = totals(input, "initial")
    x = _exposed_ages(observed, ages)
    deaths, exposure = counts_at(observed, x, "deaths"), counts_at(observed, x, "exposure")
    inner, searched = _knots(knots, x, deaths, exposure, scale)
    spline = splines.fit_spline(x, deaths, exposure, inner, scale)
    return _tested(x, deaths, exposure, spline.q, spline.parameters + searched, knots=inner)


@takes_weights()
@method(
    "period",
    checks=_CHECKS,
    formula="ln(q_cause / p) and ln(q_others / p) are splines, with p = 1 - q_cause - q_others; multinomial likelihood",
)
def joint_spline(
    input: Experience,
    cause: str,
    part: Literal["all", "cause", "others"] = "all",
    knots: Knots = "auto",
    cause_knots: Knots = "auto",
    ages: Ages | None = None,
) -> Result:
    """Graduate one cause of death and all others together, so that both are positive and add up to all causes.

    The columns `q_cause` and `q_others` hold the parts, each in the presence of the other.

    Args:
        input: Experience with a column such as `deaths_accident`.
        cause: The name that follows `deaths_`.
        part: Which rate becomes `q` and is tested: of `all` causes, of the `cause`, or of the `others`.
        knots: For the other causes: a list of the inner knots, a number of knots to search for, or "auto".
        cause_knots: The same for the cause.
        ages: The first and last age. By default, all with exposure.
    """
    observed = with_cause(input, cause)
    x = _exposed_ages(observed, ages)
    exposure, every, own = (counts_at(observed, x, column) for column in ("exposure", "deaths", "cause"))
    deaths = np.array([own, every - own])
    chosen = [_knots(given, x, row, exposure, "logit") for given, row in zip((cause_knots, knots), deaths, strict=True)]
    joint = splines.fit_joint_splines(x, deaths, exposure, [inner for inner, _ in chosen])
    q, rows = joint.q, {"all": [0, 1], "cause": [0], "others": [1]}[part]
    coefficients = sum(4 + len(chosen[row][0]) for row in rows)
    parameters = (coefficients + sum(chosen[row][1] for row in rows)) * (
        joint.parameters / coefficients if part == "all" else 1
    )
    rates = q[rows].sum(axis=0)
    result = _tested(
        x, deaths[rows].sum(axis=0), exposure, rates, parameters, knots=chosen[1][0], cause_knots=chosen[0][0]
    )
    return replace(result, columns={"age": x, "q": rates, "q_cause": q[0], "q_others": q[1]})
