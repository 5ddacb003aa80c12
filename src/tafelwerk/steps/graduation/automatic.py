"""Graduation by likelihood, with the smoothing chosen from the data: by age, and by age and year or policy year."""

from dataclasses import replace
from typing import Annotated, Any

import numpy as np
import polars as pl
from pydantic import Field

from tafelwerk.errors import TafelwerkError, spans
from tafelwerk.methods.arrays import Integers
from tafelwerk.methods.smoothing import DEATHS_PER_BEND, Smooth, graduate
from tafelwerk.methods.ungrouping import graduate_from_birth
from tafelwerk.results import CheckSpec, Result, Verdict
from tafelwerk.tables import Table
from tafelwerk.toolkit.cells import Cells, against, as_experience, cells, columns_of, period_result, rates
from tafelwerk.toolkit.declarations import LIKE_REFERENCE, Input, method
from tafelwerk.toolkit.fit import FIT_CHECKS
from tafelwerk.toolkit.groups import is_grouped, single_ages, summed_groups, takes_groups, ungrouped, without_open
from tafelwerk.toolkit.parameters import (
    Ages,
    AgeShift,
    Experience,
    Level,
    Period,
    Positive,
    Rates,
    Years,
    span,
)
from tafelwerk.toolkit.rates import dimensions, shifted
from tafelwerk.toolkit.references import (
    carried_over,
    met_by,
    shifts_a_base_table,
)
from tafelwerk.toolkit.rows import within
from tafelwerk.toolkit.weights import takes_weights

Order = Annotated[int, Field(ge=1, le=3)]

_SURFACE = "minimise Poisson deviance + sum over both axes of smoothing * sum (Δ^order ln m)^2; q = 1 - exp(-m)"
_SHAPES = {1: "a constant", 2: "a straight line", 3: "a parabola"}


SMOOTHS = CheckSpec("smooths", "The graduation smooths the data rather than retracing them.")


def _smooths(data: Cells, fit: Smooth) -> Verdict:
    """A few wild rates make REML give up smoothness at all ages, and the tests of fit cannot see that."""
    seen = np.count_nonzero(data.exposure)
    message = f"{fit.degrees_of_freedom:.1f} degrees of freedom for {seen} cells with exposure."
    if fit.restrained:
        return Verdict(
            False,
            f"{message} REML asks for more than {data.deaths.sum():,.0f} deaths can bear, so the smoothing ends on its "
            f"bound of {DEATHS_PER_BEND} deaths for each bend.",
        )
    if fit.degrees_of_freedom - np.prod(fit.order) <= seen / 2:
        return Verdict(True, message)
    bends = np.abs(np.diff(fit.log_hazard.reshape(data.ages.size, -1), 2, axis=0)).max(axis=1, initial=0)
    sharpest = spans(data.ages[1:-1][np.argsort(-bends, kind="stable")[:3]])
    return Verdict(False, f"{message} The rates jump most at age {sharpest}: check the data, or narrow the ages.")


def _graduated(data: Cells, reference: Table | None, **settings: Any) -> tuple[Cells, Smooth, bool]:
    if not data.deaths.any():
        raise TafelwerkError(
            "there are no deaths at all, so no rate can be estimated. "
            "Use more data, or leave this sex out with `sexes` (--sex)."
        )
    data, standard, closed = against(data, reference) if reference else (data, None, False)
    groups = data.groups
    if groups is not None and not (reference or data.ages[0]) and data.deaths[0] and groups[0] < groups[1]:
        return data, graduate_from_birth(data.deaths, data.exposure, groups, **settings), closed
    return data, graduate(data.deaths, data.exposure, reference=standard, groups=groups, **settings), closed


def _findings(fit: Smooth, axes: tuple[str, ...], reference: Table | None) -> dict[str, Any]:
    smoothing = ["infinite" if limit else size for size, limit in zip(fit.smoothing, fit.polynomial, strict=True)]
    findings: dict[str, Any] = {"order": fit.order[0], "smoothing": smoothing[0]}
    if len(axes) > 1:
        findings = {
            "order": dict(zip(axes, fit.order, strict=True)),
            "smoothing": dict(zip(axes, smoothing, strict=True)),
        }
    subject = f"ln of the ratio to '{reference.name}'" if reference else "ln hazard"
    shapes = [
        f"{_SHAPES[order]} by {axis.replace('_', ' ')}"
        for axis, order, limit in zip(axes, fit.order, fit.polynomial, strict=True)
        if limit
    ]
    if shapes:
        findings["note"] = (
            f"The smoothing is infinite, which is ordinary: in {subject}, "
            f"the data show no departure from {' or from '.join(shapes)}."
        )
    return findings


@takes_weights()
@takes_groups
@shifts_a_base_table
@method(
    LIKE_REFERENCE,
    checks=(*FIT_CHECKS, SMOOTHS),
    formula="minimise Poisson deviance + smoothing * sum (Δ^order ln m)^2, with smoothing by REML; q = 1 - exp(-m)",
)
def automatic_graduation(
    input: Annotated[Table, Input("experience", "crude", "population")],
    ages: Ages | None = None,
    fit_ages: Ages | None = None,
    reference: Rates | None = None,
    order: Order | None = None,
    smoothing: Positive | None = None,
    level: Level = 0.95,
    shift: AgeShift | None = None,
) -> Result:
    """Graduate experience by Whittaker-Henderson on ln hazards, with the smoothing chosen by REML.

    Ages without deaths or exposure are ordinary, and ages beyond the data are extrapolated. `q_lower` and `q_upper`
    bound each age's rate. Where ages come in groups, the exposure is spread smoothly over them, and the rates of the
    single ages are fitted to the deaths of the groups. An open group is left out.

    Args:
        input: The experience, or a series with deaths and exposure; further dimensions are summed.
        ages: The first and last age to give rates for. By default, those with exposure.
        fit_ages: Use only the experience at these ages. By default, `ages`.
        reference: Smooth the ratio to this table, which then lends its shape where the data are thin. The
            result has its kind: every policy year or year of birth gets the same ratio at an age.
        order: The order of the differences. By default 2, or 1 with a reference.
        smoothing: The weight of smoothness against fit, in place of REML's choice.
        level: The confidence level of the bounds.
        shift: The age shift for which `reference` is the base table. The result is then a generation table.
    """
    whole = reference and shifted(reference, shift)
    input, notes = as_experience(input)
    input, starts, left_out = _by_single_age(input, whole)
    reference = whole and met_by(input, whole, fit_ages or ages)
    data, fit, closed = _graduated(
        replace(cells(input, ages, fit_ages), starts=starts), reference, order=order, smoothing=smoothing
    )
    result = period_result(data, fit, ages, level, _findings(fit, ("age",), reference), closed)
    result = replace(result, checks={**result.checks, SMOOTHS.name: _smooths(data, fit)})
    result = carried_over(result, reference, whole, input) if reference and whole else result
    return replace(result, notes=[*notes, *left_out, *result.notes])


def _by_single_age(experience: Table, reference: Table | None) -> tuple[Table, Integers | None, list[str]]:
    """The experience by single age, the first ages of the groups that it came in, and notes."""
    if not is_grouped(experience):
        single, notes = single_ages(experience)
        return single, None, notes
    closed, notes = without_open(experience)
    sums = summed_groups(closed, dimensions(reference, closed) if reference else ())
    starts = summed_groups(sums).ages
    notes.append("The rates of single ages are fitted to the deaths of whole groups of ages.")
    return ungrouped(sums, ["exposure", "deaths"]), starts, notes


def _unobserved(data: Cells, axis: str, columns: Integers) -> dict[str, Any]:
    empty = spans(columns[~data.exposure.any(axis=0)])
    return {f"{axis}s_without_exposure": empty} if empty else {}


def _surface(data: Cells, fit: Smooth, closed: bool, axis: str, columns: Integers, level: float) -> pl.DataFrame:
    keys = {"age": np.repeat(data.ages, columns.size), axis: np.tile(columns, data.ages.size)}
    frame = pl.DataFrame({**keys, **rates(fit, level)})
    closing = frame.tail(columns.size if closed else 0)
    return frame.vstack(closing.with_columns(pl.col("age") + 1, q=1.0, q_lower=1.0, q_upper=1.0))


@takes_weights("year")
@method("population", checks=(*FIT_CHECKS, SMOOTHS), formula=_SURFACE)
def surface_graduation(
    input: Annotated[Table, Input("experience", "population")],
    ages: Ages | None = None,
    fit_ages: Ages | None = None,
    years: Years | None = None,
    reference: Period | None = None,
    order: Order | tuple[Order, Order] | None = None,
    smoothing: tuple[Positive, Positive] | None = None,
    level: Level = 0.95,
) -> Result:
    """Graduate experience by age and calendar year at once, with both smoothings chosen by REML.

    `period_table` takes one year's table from the result, and `log_linear_trend` its trend.

    Args:
        input: The experience by year, or a series with deaths and exposure.
        ages: The first and last age to give rates for. By default, those with exposure.
        fit_ages: Use only the experience at these ages. By default, `ages`.
        years: The first and last year to use and give rates for; years beyond the data are extrapolated.
        reference: Smooth the ratio to this table.
        order: The order of the differences, or one for age and one for year. By default 2; with a reference,
            1 for age.
        smoothing: For age and for year, in place of REML's choice.
        level: The confidence level of the bounds.
    """
    input, notes = as_experience(input)
    columns = columns_of(input, "year")
    columns = span(years) if years else columns
    data, fit, closed = _graduated(
        cells(input, ages, fit_ages, year=columns),
        reference,
        order=order or (1 if reference else 2, 2),
        smoothing=smoothing,
    )
    findings = {**_findings(fit, ("age", "year"), reference), **data.findings(fit)}
    findings |= _unobserved(data, "year", columns)
    frame = within(_surface(data, fit, closed, "year", columns, level), ages)
    verdicts = {**data.verdicts(fit.hazard, fit.degrees_of_freedom), SMOOTHS.name: _smooths(data, fit)}
    return Result(frame, findings, verdicts, meta={"year": None}, notes=notes)


SELECTION = CheckSpec("selection", "The ultimate years are observed, and no select rate lies clearly above theirs.")


@takes_weights("policy_year")
@method("select", checks=(*FIT_CHECKS, SMOOTHS, SELECTION), formula=_SURFACE)
def select_graduation(
    input: Experience,
    ages: Ages | None = None,
    fit_ages: Ages | None = None,
    reference: Period | None = None,
    order: Order | tuple[Order, Order] | None = None,
    smoothing: tuple[Positive, Positive] | None = None,
    level: Level = 0.95,
) -> Result:
    """A select and ultimate table, graduated by attained age and policy year at once.

    The last policy year stands for all later ones: it is the ultimate table. It is smoothed as the year after the
    select period, so selection must have worn off by then; else thin data raise the last select years towards it.

    Args:
        input: The experience, by policy year.
        ages: The first and last age to give rates for. By default, those with exposure.
        fit_ages: Use only the experience at these ages. By default, `ages`.
        reference: Smooth the ratio to this table.
        order: The order of the differences, or one for age and one for policy year. By default 2; with a
            reference, 1 for age; with only two policy years, 1 for them.
        smoothing: For age and for policy year, in place of REML's choice.
        level: The confidence level of the bounds.
    """
    seen = columns_of(input, "policy_year")
    if seen[0] < 1:
        raise TafelwerkError(f"'{input.name}' has a policy year {seen[0]}. Set `first_policy_year = 0` on its source.")
    # Both sexes end with the same policy year, even if one of them has not reached it.
    columns = span((1, int(input.meta.get("select", seen[-1] - 1)) + 1))
    data, fit, closed = _graduated(
        cells(input, ages, fit_ages, policy_year=columns),
        reference,
        order=order or (1 if reference else 2, 2 if seen.size > 2 else 1),
        smoothing=smoothing,
    )
    frame = within(_surface(data, fit, closed, "policy_year", columns, level), ages)
    above = frame.with_columns(ultimate=pl.col("q").last().over("age")).filter(pl.col("q_lower") > pl.col("ultimate"))
    message = f"{above.height} select rates lie above the ultimate rate even with their lower bound."
    if unseen := not data.exposure[:, -1].any():
        message = f"The ultimate rates are extrapolated: no exposure reaches policy year {columns[-1]}. Lower `select`."
    verdicts = data.verdicts(fit.hazard, fit.degrees_of_freedom)
    return Result(
        frame,
        _findings(fit, ("age", "policy_year"), reference)
        | data.findings(fit)
        | _unobserved(data, "policy_year", columns),
        {
            **verdicts,
            SMOOTHS.name: _smooths(data, fit),
            SELECTION.name: Verdict(above.is_empty() and not unseen, message, above.to_dicts()),
        },
        meta={"select": columns[-1] - 1},
    )
