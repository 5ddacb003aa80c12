"""Laws of mortality and Brass's relational model, fitted to experience by maximum likelihood."""

from typing import Any, Literal

import numpy as np

from tafelwerk.methods.laws import Law, LawFit, fit_brass, fit_law
from tafelwerk.recipe.registry import method
from tafelwerk.recipe.steps.fit import FIT_CHECKS
from tafelwerk.recipe.steps.observed import Cells, Observed, against, cells, period_result
from tafelwerk.recipe.types import Ages, Level, Period
from tafelwerk.results import Result
from tafelwerk.tables import Table


def law_fit(law: Law, data: Cells, experience: Table) -> LawFit:
    # Counted by nearest birthday or by calendar year, the lives aged x are x - 1/2 to x + 1/2 years old.
    centred = experience.meta.get("age_basis", "last_birthday") != "last_birthday"
    return fit_law(law, data.ages - 0.5 * centred, data.deaths, data.exposure)


def brass_fit(data: Cells, reference: Table, on: Literal["survivors", "rates"] = "survivors") -> LawFit:
    alive = float(np.prod(1 - reference.at(np.arange(reference.ages[0], data.ages[0]))))
    return fit_brass(data.deaths, data.exposure, reference.at(data.ages), on=on, alive=alive)


def _parameters(fit: LawFit) -> dict[str, Any]:
    return {**fit.parameters, "standard_errors": fit.parameter_errors}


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


@method("period", checks=FIT_CHECKS, formula="Y(x) = alpha + beta * (Y(x) of the reference)")
def brass(
    input: Observed,
    reference: Period,
    ages: Ages | None = None,
    fit_ages: Ages | None = None,
    on: Literal["survivors", "rates"] = "survivors",
    level: Level = 0.95,
) -> Result:
    """Bend a reference table to experience with Brass's two parameters, by maximum likelihood.

    Args:
        input: The experience; further dimensions are summed.
        reference: The standard table.
        ages: The first and last age to give rates for. By default, those with exposure.
        fit_ages: Use only the experience at these ages. By default, `ages`.
        on: `survivors` has Y = ln((1 - l) / l) / 2, with l = 1 at the reference's first age. `rates` has
            Y = ln(q / (1 - q)).
        level: The confidence level of the bounds.
    """
    data, _, closed = against(cells(input, ages, fit_ages), reference)
    fit = brass_fit(data, reference, on)
    return period_result(data, fit, ages, level, _parameters(fit), closed)
