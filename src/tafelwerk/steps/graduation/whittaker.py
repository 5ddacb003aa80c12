"""Whittaker-Henderson with a given smoothing: of the rates, or of their ratio to a reference table."""

from dataclasses import replace
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field

from tafelwerk.errors import TafelwerkError, spans
from tafelwerk.methods import whittaker
from tafelwerk.methods.arrays import hazard_of
from tafelwerk.methods.credibility import credible_level
from tafelwerk.results import CheckSpec, Result, Verdict
from tafelwerk.tables import KINDS, TRENDS, Table
from tafelwerk.toolkit.cells import against, cells
from tafelwerk.toolkit.declarations import LIKE_REFERENCE, SAME, Input, method
from tafelwerk.toolkit.experience import crude, totals, usable_ages
from tafelwerk.toolkit.fit import FIT_CHECKS, fit_verdicts
from tafelwerk.toolkit.parameters import (
    Ages,
    AgeShift,
    Lives,
    NonNegative,
    Observed,
    Positive,
    Rates,
    span,
)
from tafelwerk.toolkit.portfolios import counts_at, lives_at
from tafelwerk.toolkit.rates import shifted
from tafelwerk.toolkit.references import carried_over, met_by, shifts_a_base_table
from tafelwerk.toolkit.rows import open_ages, within
from tafelwerk.toolkit.weights import takes_weights

OWN_SHAPE = CheckSpec("own_shape", "Enough ages have enough deaths for the table to take its shape from them.")


@takes_weights()
@method(
    SAME,
    along_age=True,
    checks=FIT_CHECKS,
    formula="minimise sum w (q - raw)^2 + smoothing * sum (Δ^order q)^2, with sum w = 1",
)
def whittaker_henderson(
    input: Annotated[Table, Input("crude", "period", "generation", "select", *TRENDS)],
    smoothing: Positive,
    order: Annotated[int, Field(ge=1)] = 2,
    ages: Ages | None = None,
    weights: Lives | None = None,
    outside: Literal["drop", "keep"] = "drop",
) -> Result:
    """Graduate rates or a trend by Whittaker-Henderson, with a given smoothing.

    An age without exposure gets its rate from its neighbours. Crude rates are tested against their deaths. A
    closing rate of 1 stays 1, and has no bearing on the others.

    Args:
        input: Crude rates, which give a period table; or a table or a trend to smooth.
        smoothing: The weight of smoothness against fit.
        order: The order of the differences.
        ages: The first and last age. By default the usable ages of crude rates, or all ages of a table.
        weights: Lives by age. By default the exposure of crude rates, or equal weights for a table.
        outside: Whether the input's rates at other ages are dropped, or kept as they are.
    """
    bounds = ages or usable_ages(input)
    if bounds is None:
        raise TafelwerkError(f"no age of '{input.name}' has enough deaths. Give `ages`, or lower its `min_variance`.")
    x, name = span(bounds), KINDS[input.kind].values[-1]
    if x[0] < input.ages[0] or x[-1] > input.ages[-1]:
        raise TafelwerkError(f"'{input.name}' covers the ages {spans(input.ages)}, not {spans(x)}. Narrow `ages`.")
    closing = np.setdiff1d(x, open_ages(input)) if input.kind == "period" else x[:0]
    x = np.setdiff1d(x, closing)
    if input.kind == "crude":
        exposure, deaths = counts_at(input, x, "exposure"), counts_at(input, x, "deaths")
        if not deaths.any():
            raise TafelwerkError(
                f"'{input.name}' has no death at the ages {spans(x)}, so there is nothing to graduate."
            )
        raw = np.divide(deaths, exposure, out=np.zeros(x.size), where=exposure > 0)
        w = lives_at(weights, x) * (exposure > 0) if weights else exposure
    else:
        raw, w = input.at(x, name), lives_at(weights, x) if weights else np.ones(x.size)
    graduation = whittaker.whittaker_henderson(raw, w, order=order, smoothing=smoothing)
    q, freedom = graduation.values, graduation.degrees_of_freedom

    findings: dict[str, object] = {"ages": bounds, "degrees_of_freedom": freedom}
    if not w.all():
        findings["ages_without_weight"] = spans(x[w == 0])
    verdicts = {}
    if input.kind == "crude":
        verdicts = fit_verdicts(x, deaths, exposure * q, exposure * q * (1 - q), freedom)
    kept = np.setdiff1d(input.ages, x) if outside == "keep" else closing
    return Result({"age": np.append(x, kept), name: np.append(q, input.at(kept, name))}, findings, verdicts)


@takes_weights()
@shifts_a_base_table
@method(
    LIKE_REFERENCE,
    checks=(OWN_SHAPE, *FIT_CHECKS),
    formula="q = 1 - (1 - reference)^r; minimise sum expected (r - deaths / expected)^2 + smoothing * "
    "sum (Δ^order r)^2 at the usable ages; without those, r = (deaths + prior_deaths) / (expected + prior_deaths)",
)
def graduate_on_reference(
    input: Observed,
    reference: Rates,
    order: Annotated[int, Field(ge=1, le=3)] = 2,
    smoothing: Positive = 20_000,
    min_ages: Annotated[int, Field(ge=4)] = 10,
    prior_deaths: NonNegative = 25,
    fit_ages: Ages | None = None,
    shift: AgeShift | None = None,
) -> Result:
    """Graduate the usable ages by Whittaker-Henderson, and fill the others with the reference at the insurer's level.

    What is graduated is the ratio r of the force of mortality to the reference's. Below and above the usable ages
    r stays at its value at that end, which their own deaths help to set, so the table has no jump. With too few
    usable ages, one level serves all ages and the check `own_shape` warns. The table has the reference's kind
    and ages: every policy year or year of birth gets the same ratio at an age.

    Args:
        input: Crude rates or experience. The longest unbroken run of usable ages is graduated. For a select or
            generation reference, name the experience by policy year or by year.
        reference: The table that gives the other ages their shape.
        order: The order of the differences.
        smoothing: The weight of smoothness, against weights that add up to the number of deaths. So one value
            suits portfolios of any size.
        min_ages: How many usable ages in a row a graduation needs.
        prior_deaths: Without a graduation, the level is drawn towards the reference's own as by this many deaths,
            but by one standard error at most. 25 suits levels that vary by 20 % between insurers; 0 takes the
            observed level.
        fit_ages: Use only the experience at these ages. By default, at all that the reference has.
        shift: The age shift for which `reference` is the base table. The result is then a generation table.
    """
    whole = shifted(reference, shift)
    reference = met_by(input, whole, fit_ages)
    first, last = int(reference.ages[0]), int(reference.ages[-1])
    bounds = (max(first, fit_ages[0]), min(last, fit_ages[1])) if fit_ages else (first, last)
    data, standard, closed = against(cells(input, (first, last), bounds), reference)
    force = hazard_of(standard)
    deaths, expected = float(data.deaths.sum()), float(data.exposure @ force)
    rates = input if input.kind == "crude" else Table("crude", crude(totals(input, "initial").frame))
    usable = usable_ages(replace(rates, frame=within(rates.frame, bounds)))
    run = usable[1] - usable[0] + 1 if usable else 0

    findings: dict[str, Any] = {"deaths": deaths, "observed_level": deaths / expected}
    if usable and run >= min_ages:
        young, old = usable[0] - first, usable[1] - first
        fit = whittaker.graduate_ratio(data.deaths, data.exposure * force, young, old, order=order, smoothing=smoothing)
        ratio, freedom = fit.values, fit.degrees_of_freedom
        findings |= {"graduated_ages": usable, "young_level": ratio[0], "old_level": ratio[-1]}
        message = f"The ages {usable[0]}-{usable[1]} are graduated; the others follow '{reference.name}'."
    else:
        level = credible_level(deaths, expected, prior_deaths)
        ratio, freedom = np.full(force.size, level), expected / (expected + prior_deaths)
        findings |= {"level": level}
        message = (
            f"Not graduated: {run} ages in a row have enough deaths, and {min_ages} are needed. The table is "
            f"'{reference.name}' at {level:.0%}, from {deaths:,.0f} deaths against {expected:,.1f} expected. "
            "A longer study period gives more deaths."
        )
    findings |= {"degrees_of_freedom": freedom, "ages_without_exposure": spans(data.ages[data.exposure == 0]) or "none"}
    q = np.append(-np.expm1(-ratio * force), [1.0] * closed)
    verdicts = {OWN_SHAPE.name: Verdict(run >= min_ages, message), **data.verdicts(ratio * force, freedom)}
    return carried_over(Result({"age": reference.ages, "q": q}, findings, verdicts), reference, whole, input)
