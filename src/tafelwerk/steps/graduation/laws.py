"""Laws of mortality and Brass's relational model, fitted to experience by maximum likelihood."""

from dataclasses import replace
from typing import Annotated, Any, Literal

import numpy as np
import polars as pl
from pydantic import Field

from tafelwerk.errors import TafelwerkError
from tafelwerk.methods.arrays import Floats, Integers
from tafelwerk.methods.gompertz_makeham import Blend, fit_gompertz_makeham
from tafelwerk.methods.laws import Law, LawFit, fit_brass, fit_law
from tafelwerk.results import Result
from tafelwerk.tables import Table
from tafelwerk.toolkit.cells import Cells, against, cells, central, period_result, rates
from tafelwerk.toolkit.declarations import LIKE_REFERENCE, method
from tafelwerk.toolkit.fit import FIT_CHECKS, fit_verdicts
from tafelwerk.toolkit.parameters import Ages, AgeShift, Level, Observed, Positive, Rates, span
from tafelwerk.toolkit.rates import axes, dimensions, look_up, shifted
from tafelwerk.toolkit.references import (
    like,
    refuse_classes,
    rows_of,
    shifts_a_base_table,
)
from tafelwerk.toolkit.rows import within
from tafelwerk.toolkit.weights import takes_weights


def _exact_ages(ages: Integers, experience: Table) -> Floats:
    """Where these years of age begin. By nearest birthday or by calendar year, that is at x - 1/2."""
    return np.asarray(ages - 0.5 * (experience.meta.get("age_basis", "last_birthday") != "last_birthday"))


def law_fit(law: Law, data: Cells, experience: Table) -> LawFit:
    return fit_law(law, _exact_ages(data.ages, experience), data.deaths, data.exposure)


def brass_fit(data: Cells, reference: Table, on: Literal["survivors", "rates"] = "survivors") -> LawFit:
    alive = float(np.prod(1 - reference.at(np.arange(reference.ages[0], data.ages[0]))))
    return fit_brass(data.deaths, data.exposure, reference.at(data.ages), on=on, alive=alive)


def _parameters(fit: LawFit) -> dict[str, Any]:
    return {**fit.parameters, "standard_errors": fit.parameter_errors}


@takes_weights()
@method(
    "period",
    checks=FIT_CHECKS,
    formula="Gompertz: mu = a e^(bx). Makeham: mu = c + a e^(bx). Kannisto: mu = a e^(bx) / (1 + a e^(bx)). "
    "Heligman-Pollard: q / (1 - q) = A^((x + B)^C) + D exp(-E ln(x / F)^2) + G H^x",
)
def mortality_law(
    input: Observed, law: Law, ages: Ages | None = None, fit_ages: Ages | None = None, level: Level = 0.95
) -> Result:
    """Fit a law of mortality by maximum likelihood. Its parameters are stated for the exact age x.

    A fit that does not converge or ends on a bound is an error. The bounds of q assume that the law holds.

    Args:
        input: The experience; further dimensions are summed.
        law: `gompertz` or `makeham` for adults, `kannisto` for the oldest, `heligman_pollard` for all ages from birth.
        ages: The first and last age to give rates for. By default, those with exposure.
        fit_ages: Use only the experience at these ages. By default, `ages`.
        level: The confidence level of the bounds.
    """
    data = cells(input, ages, fit_ages)
    fit = law_fit(law, data, input)
    return period_result(data, fit, ages, level, _parameters(fit))


def _brass_by_cell(
    experience: Table,
    reference: Table,
    ages: Ages | None,
    fit_ages: Ages | None,
    on: Literal["survivors", "rates"],
    level: float,
) -> Result:
    """Each cell meets its own rate, and the survivors of its own policy year or year of birth."""
    by_age, year = cells(experience, ages, fit_ages), experience.meta.get("year")
    alive = (1 - pl.col("q")).cum_prod().shift(fill_value=1).over(axes(reference))
    standard = replace(reference, frame=reference.frame.with_columns(alive=alive))
    seen = within(central(experience, dimensions(reference, experience)), fit_ages or ages)
    rows = within(rows_of(standard).with_columns(standard.frame["alive"]), ages or by_age.exposed_ages())
    living = rows.filter(pl.col("q") < 1)
    # The rows of the result follow the data as cells without exposure.
    q, survivors = (np.append(look_up(standard, seen, year, column=name), living[name]) for name in ("q", "alive"))
    deaths, exposure = (np.append(seen[name], np.zeros(living.height)) for name in ("deaths", "exposure"))
    fit = fit_brass(deaths, exposure, q, on=on, alive=survivors)
    expected = np.bincount(
        seen["age"].to_numpy() - by_age.ages[0], (exposure * fit.hazard)[: seen.height], by_age.ages.size
    ).astype(float)
    fitted = living.drop("alive").with_columns(
        **{name: each[seen.height :] for name, each in rates(fit, level).items()}
    )
    closing = rows.filter(pl.col("q") == 1).drop("alive").with_columns(q_lower=1.0, q_upper=1.0)
    findings = {**_parameters(fit), "ages": by_age.exposed_ages(), "deaths": deaths.sum()}
    verdicts = fit_verdicts(by_age.ages, by_age.deaths, expected, expected, fit.degrees_of_freedom)
    return like(reference, experience, Result(pl.concat([fitted, closing]), findings, verdicts))


@takes_weights()
@shifts_a_base_table
@method(LIKE_REFERENCE, checks=FIT_CHECKS, formula="Y(x) = alpha + beta * (Y(x) of the reference)")
def brass(
    input: Observed,
    reference: Rates,
    ages: Ages | None = None,
    fit_ages: Ages | None = None,
    on: Literal["survivors", "rates"] = "survivors",
    level: Level = 0.95,
    shift: AgeShift | None = None,
) -> Result:
    """Bend a reference table to experience with Brass's two parameters, by maximum likelihood.

    Args:
        input: The experience; further dimensions are summed.
        reference: The standard table. The result has its kind.
        ages: The first and last age to give rates for. By default, those with exposure.
        fit_ages: Use only the experience at these ages. By default, `ages`.
        on: `survivors` has Y = ln((1 - l) / l) / 2, with l = 1 at the first age of the reference, or of
            each of its policy years or years of birth. `rates` has Y = ln(q / (1 - q)).
        level: The confidence level of the bounds.
        shift: The age shift for which `reference` is the base table. The result is then a generation table.
    """
    reference = shifted(reference, shift)
    refuse_classes(reference)
    if reference.kind != "period":
        return _brass_by_cell(input, reference, ages, fit_ages, on, level)
    data, _, closed = against(cells(input, ages, fit_ages), reference)
    fit = brass_fit(data, reference, on)
    return period_result(data, fit, ages, level, _parameters(fit), closed)


@takes_weights()
@method(
    "period",
    checks=FIT_CHECKS,
    formula="mu(x) = sum a_i T_i(t) + exp(sum b_j T_j(t)), t = (x - 70) / 50; "
    "q(x) = 1 - exp(-(7 mu(x) + 32 mu(x + 1/4) + 12 mu(x + 1/2) + 32 mu(x + 3/4) + 7 mu(x + 1)) / 90)",
)
def gompertz_makeham(
    input: Observed,
    r: Annotated[int, Field(ge=0, le=4)] = 1,
    s: Annotated[int, Field(ge=2, le=8)] = 3,
    fit_ages: Ages | None = None,
    ages: Ages | None = None,
    blend_ages: Ages | None = None,
    blend_power: Positive = 1.25,
) -> Result:
    """Graduate by GM(r, s) with Chebyshev polynomials, by Poisson maximum likelihood, as the British tables are.

    The parameters are stated for the exact age x.

    Args:
        input: Experience or crude rates; further dimensions are summed.
        r: The number of polynomial terms. GM(0, 2) is Gompertz's law, and GM(1, 2) Makeham's.
        s: The number of terms in the exponent.
        fit_ages: Use only the experience at these ages. By default, `ages`.
        ages: The first and last age to give rates for. By default those of the fit, and on to the end of the blend.
        blend_ages: From the first of these ages, the force of mortality runs into 1 at the second, where q is 1.
            The British "00" series has `[100, 120]`.
        blend_power: What is left of the gap to 1 is the remaining share of the blend's ages to this power.
    """
    data = cells(input, ages, fit_ages)
    x, deaths, exposure = data.ages, data.deaths, data.exposure
    middle = _exact_ages(x, input) + 0.5
    curve = fit_gompertz_makeham(middle, deaths, exposure, r, s)
    blend = Blend(*blend_ages, blend_power) if blend_ages else None
    wanted = span(ages or (x[0], max(x[0], blend_ages[1]) if blend_ages else x[-1]))
    if blend_ages and wanted[-1] > blend_ages[1]:
        raise TafelwerkError(f"the blend closes the table at age {blend_ages[1]}. Narrow `ages`.")
    q = curve.rates(_exact_ages(wanted, input), blend)
    if blend:
        q[wanted == blend.end] = 1
    expected = np.multiply(exposure, curve.force(middle), np.zeros(x.size), where=exposure > 0)
    deviations = np.divide(deaths - expected, np.sqrt(np.abs(expected)), np.zeros(x.size), where=expected > 0)
    return Result(
        {"age": wanted, "q": q},
        {"a": curve.a, "b": curve.b, "chi_square_by_age": deviations @ deviations},
        fit_verdicts(x, deaths, expected, expected, r + s),
    )
