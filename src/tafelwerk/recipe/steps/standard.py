"""A whole table from experience of any size, with a reference table for the ages that it cannot carry."""

from dataclasses import replace
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from tafelwerk.errors import spans
from tafelwerk.methods.standard import credible_level, graduate_ratio
from tafelwerk.recipe.registry import method
from tafelwerk.recipe.steps.experience import usable_ages
from tafelwerk.recipe.steps.fit import FIT_CHECKS
from tafelwerk.recipe.steps.observed import against, cells, within
from tafelwerk.recipe.types import Ages, Crude, NonNegative, Period, Positive
from tafelwerk.results import CheckSpec, Result, Verdict

OWN_SHAPE = CheckSpec("own_shape", "Enough ages have enough deaths for the table to take its shape from them.")


@method(
    "period",
    checks=(OWN_SHAPE, *FIT_CHECKS),
    formula="q = 1 - (1 - reference)^r; minimise sum expected (r - deaths / expected)^2 + smoothing * "
    "sum (Δ^order r)^2 at the usable ages; without those, r = (deaths + prior_deaths) / (expected + prior_deaths)",
)
def graduate_on_reference(
    input: Crude,
    reference: Period,
    order: Annotated[int, Field(ge=1, le=3)] = 2,
    smoothing: Positive = 20_000,
    least_ages: Annotated[int, Field(ge=4)] = 10,
    prior_deaths: NonNegative = 25,
    fit_ages: Ages | None = None,
) -> Result:
    """Graduate the usable ages by Whittaker-Henderson, and fill the others with the reference at the insurer's level.

    What is graduated is the ratio r of the force of mortality to the reference's. Below and above the usable ages
    r stays at its value at that end, which their own deaths help to set, so the table has no jump. With too few
    usable ages, one level serves all ages and the check `own_shape` warns. The table has the reference's ages.

    Args:
        input: Crude rates. Their longest unbroken run of usable ages is graduated.
        reference: The table that gives the other ages their shape.
        order: The order of the differences.
        smoothing: The weight of smoothness, against weights that add up to the number of deaths. So one value
            suits portfolios of any size.
        least_ages: How many usable ages in a row a graduation needs.
        prior_deaths: Without a graduation, the level is drawn towards the reference's own as by this many deaths,
            but by one standard error at most. 25 suits levels that vary by 20 % between insurers; 0 takes the
            observed level.
        fit_ages: Use only the experience at these ages. By default, at all that the reference has.
    """
    first, last = int(reference.ages[0]), int(reference.ages[-1])
    bounds = (max(first, fit_ages[0]), min(last, fit_ages[1])) if fit_ages else (first, last)
    data, standard, closed = against(cells(input, (first, last), bounds), reference)
    force = -np.log1p(-standard)
    deaths, expected = float(data.deaths.sum()), float(data.exposure @ force)
    usable = usable_ages(replace(input, frame=within(input.frame, bounds)))
    run = usable[1] - usable[0] + 1 if usable else 0

    findings: dict[str, Any] = {"deaths": deaths, "observed_level": deaths / expected}
    if usable and run >= least_ages:
        young, old = usable[0] - first, usable[1] - first
        fit = graduate_ratio(data.deaths, data.exposure * force, young, old, order=order, smoothing=smoothing)
        ratio, freedom = fit.values, fit.degrees_of_freedom
        findings |= {"graduated_ages": usable, "young_level": ratio[0], "old_level": ratio[-1]}
        message = f"The ages {usable[0]}-{usable[1]} are graduated; the others follow '{reference.name}'."
    else:
        level = credible_level(deaths, expected, prior_deaths)
        ratio, freedom = np.full(force.size, level), expected / (expected + prior_deaths)
        findings |= {"level": level}
        message = (
            f"Not graduated: {run} ages in a row have enough deaths, and {least_ages} are needed. The table is "
            f"'{reference.name}' at {level:.0%}, from {deaths:,.0f} deaths against {expected:,.1f} expected. "
            "A longer study period gives more deaths."
        )
    findings |= {"degrees_of_freedom": freedom, "ages_without_exposure": spans(data.ages[data.exposure == 0]) or "none"}
    q = np.append(-np.expm1(-ratio * force), [1.0] * closed)
    verdicts = {OWN_SHAPE.name: Verdict(run >= least_ages, message), **data.verdicts(ratio * force, freedom)}
    return Result({"age": reference.ages, "q": q}, findings, verdicts)
