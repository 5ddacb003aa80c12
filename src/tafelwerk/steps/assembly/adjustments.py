"""Adjust a table to its use: factors, envelopes, straight lines and extensions."""

from typing import Annotated

import numpy as np
import polars as pl
from pydantic import Field

from tafelwerk.errors import TafelwerkError, spans
from tafelwerk.methods import adjustments
from tafelwerk.methods.adjustments import Direction, Side
from tafelwerk.methods.arrays import scaled
from tafelwerk.results import Result
from tafelwerk.tables import KINDS, TRENDS, Table
from tafelwerk.toolkit.declarations import SAME, Input, method, refuse_if
from tafelwerk.toolkit.parameters import Age, Ages, Factor, Rates, RatesOrTrend, Years, span
from tafelwerk.toolkit.rows import open_ages

Curve = Annotated[Table, Input("period", "generation", "select", *TRENDS, "margin")]


def _value(table: Table) -> str:
    return KINDS[table.kind].values[0]


@method(SAME, formula="value * factor(x), with the factor linear between the given ages and constant beyond them")
def apply_factors(
    input: RatesOrTrend,
    factors: Factor | Annotated[list[tuple[Age, Factor]], Field(min_length=1)],
) -> Result:
    """Multiply rates or a trend by a factor that is constant or piecewise linear in age.

    A closing rate of 1 stays 1. Any other rate is capped at 1, and the finding `capped_ages` says so.

    Args:
        input: The rates, or a trend whose F is multiplied.
        factors: A number, or a list of [age, factor], such as `[[20, 0.9], [30, 0.8]]`.
    """
    name, x = _value(input), input.frame["age"].to_numpy()
    before = input.frame[name].to_numpy()
    factor = adjustments.piecewise_linear(x, factors) if isinstance(factors, list) else factors
    after, findings = scaled(before, factor) if name == "q" else before * factor, {}
    if name == "q" and (capped := spans(x[(before * factor > 1) & (before < 1)])):
        findings["capped_ages"] = capped
    return Result(input.frame[:, list(input.keys)].with_columns(pl.Series(name, after)), findings)


@method(
    SAME,
    along_age=True,
    formula="a running maximum (above) or minimum (below), from the end that makes the curve monotone",
)
def monotone_envelope(input: Curve, direction: Direction, side: Side, ages: Ages | None = None) -> Result:
    """Make a table or a trend monotone in age, by moving its values to one side only.

    Rising and above flattens the dip after the accident hump, so that term cover has no negative reserve. Rising
    and below flattens the childhood of a base table for age shifts. Falling and above suits the trend of annuities.

    Args:
        input: The table, trend or margin.
        direction: `rising` or `falling` with age.
        side: Whether the result lies `above` or `below` the input.
        ages: The first and last age to make monotone. By default, all. Other ages and a closing rate of 1 are kept.
    """
    x, name = input.ages, _value(input)
    before, chosen = input.at(x, name), np.setdiff1d(span(ages) if ages else x, np.setdiff1d(x, open_ages(input)))
    after = before.copy()
    after[chosen - x[0]] = adjustments.envelope(input.at(chosen, name), direction, side)
    return Result({"age": x, name: after}, {"changed_ages": spans(x[after != before]) or "none"})


@method(SAME, along_age=True, formula="a straight line between the values at the two ends of each range")
def bridge(input: Curve, age_ranges: Annotated[list[Ages], Field(min_length=1)]) -> Result:
    """Replace humps by straight lines.

    Args:
        input: The table, trend or margin.
        age_ranges: A list of [first age, last age]. The values at these two ages are kept.
    """
    x, name = input.ages, _value(input)
    values, reached = input.at(x, name), -1
    for first, last in sorted(age_ranges):
        if first < reached:
            raise TafelwerkError(f"two ranges overlap at age {first}. Join them.")
        ends, reached = input.at([first, last], name), last
        values[first - x[0] : last - x[0] + 1] = np.linspace(ends[0], ends[1], last - first + 1)
    return Result({"age": x, name: values})


@method(SAME, along_age=True, formula="q(x) = exp(intercept + slope x), by least squares on ln q")
def regression_line(input: Rates, fit_ages: Ages, ages: Ages) -> Result:
    """Replace a range of rates by the regression line through ln q, as for the base table of an age shift.

    Args:
        input: The table.
        fit_ages: The first and last age to fit the line to.
        ages: The first and last age that take the line's rates. Other ages are kept, and a closed table stays
            closed unless the line runs past its end.
    """
    intercept, slope = adjustments.fit_log_line(span(fit_ages), input.at(span(fit_ages)))
    line = span(ages)
    if line[-1] <= input.ages[-1]:
        line = np.setdiff1d(line, np.setdiff1d(input.ages, open_ages(input)))
    kept = np.setdiff1d(input.ages, line)
    q = np.concatenate([np.exp(intercept + slope * line), input.at(kept)])
    return Result({"age": np.concatenate([line, kept]), "q": q}, {"intercept": intercept, "slope": slope})


@refuse_if(
    lambda input, ages, birth_years: input.kind != "age_shift" and (birth_years or not ages),
    "give `ages` alone for a table of kind {input.kind}.",
)
@refuse_if(
    lambda input, ages, birth_years: input.kind == "age_shift" and (ages or not birth_years),
    "give `birth_years` alone for a table of kind age_shift.",
)
@method(SAME, along_age=True, formula="the value at the nearest age, or year of birth, that the table has")
def extend(
    input: Annotated[Table, Input("period", "generation", "select", *TRENDS, "margin", "age_shift")],
    ages: Ages | None = None,
    birth_years: Years | None = None,
) -> Result:
    """Continue a table with its first and last value, or cut it short.

    Args:
        input: The table, trend, margin or age shift.
        ages: The first and last age of the result.
        birth_years: For an age shift, its first and last year of birth.
    """
    axis, name = ("birth_year", "shift") if input.kind == "age_shift" else ("age", _value(input))
    bounds = birth_years or ages
    assert bounds
    wanted, known = span(bounds), input.frame[axis].to_numpy()
    values = input.frame[name].gather(np.clip(wanted, known[0], known[-1]) - known[0])
    return Result({axis: wanted, name: values}, {"added": spans(np.setdiff1d(wanted, known)) or "none"})
