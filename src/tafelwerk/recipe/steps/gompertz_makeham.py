"""Graduation by a formula of the Gompertz-Makeham family."""

from typing import Annotated

import numpy as np
from pydantic import Field

from tafelwerk.errors import TafelwerkError
from tafelwerk.methods.gompertz_makeham import Blend, fit_gompertz_makeham
from tafelwerk.recipe.registry import Input, method
from tafelwerk.recipe.steps.experience import totals
from tafelwerk.recipe.steps.fit import FIT_CHECKS, fit_verdicts
from tafelwerk.recipe.steps.weights import counts_at
from tafelwerk.recipe.types import Ages, Positive, span
from tafelwerk.results import Result
from tafelwerk.tables import Table


@method(
    "period",
    checks=FIT_CHECKS,
    formula="mu(x) = sum a_i T_i(t) + exp(sum b_j T_j(t)), t = (x - 70) / 50; "
    "q(x) = 1 - exp(-(7 mu(x) + 32 mu(x + 1/4) + 12 mu(x + 1/2) + 32 mu(x + 3/4) + 7 mu(x + 1)) / 90)",
)
def gompertz_makeham(
    input: Annotated[Table, Input("experience", "crude")],
    r: Annotated[int, Field(ge=0, le=4)] = 1,
    s: Annotated[int, Field(ge=2, le=8)] = 3,
    fit_ages: Ages | None = None,
    ages: Ages | None = None,
    blend_ages: Ages | None = None,
    blend_power: Positive = 1.25,
) -> Result:
    """Graduate by GM(r, s) with Chebyshev polynomials, by Poisson maximum likelihood, as the British tables are.

    Args:
        input: Experience or crude rates; further dimensions are summed.
        r: The number of polynomial terms. GM(0, 2) is Gompertz's law, and GM(1, 2) Makeham's.
        s: The number of terms in the exponent.
        fit_ages: The first and last age to fit to. By default, all.
        ages: The first and last age to give rates for. By default those of the fit, and on to the end of the blend.
        blend_ages: From the first of these ages, the force of mortality runs into 1 at the second, where q is 1.
            The British "00" series has `[100, 120]`.
        blend_power: What is left of the gap to 1 is the remaining share of the blend's ages to this power.
    """
    observed = totals(input, "central")
    x = span(fit_ages) if fit_ages else observed.ages
    deaths, exposure = counts_at(observed, x, "deaths"), counts_at(observed, x, "exposure")
    curve = fit_gompertz_makeham(x + 0.5, deaths, exposure, r, s)
    blend = Blend(*blend_ages, blend_power) if blend_ages else None
    wanted = span(ages or (x[0], blend_ages[1] if blend_ages else x[-1]))
    if blend_ages and wanted[-1] > blend_ages[1]:
        raise TafelwerkError(f"the blend closes the table at age {blend_ages[1]}. Narrow `ages`.")
    expected = exposure * curve.force(x + 0.5)
    deviations = np.divide(deaths - expected, np.sqrt(np.abs(expected)), np.zeros(x.size), where=expected > 0)
    return Result(
        {"age": wanted, "q": curve.rates(wanted, blend)},
        {"a": curve.a, "b": curve.b, "chi_square_by_age": deviations @ deviations},
        fit_verdicts(x, deaths, expected, expected, r + s),
    )
