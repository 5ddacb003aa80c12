"""Trends by age and year: made from a trend that fades, or continued to other years."""

from typing import Annotated, Literal

import numpy as np
import polars as pl
from pydantic import Field

from tafelwerk.errors import TafelwerkError, spans
from tafelwerk.methods import damping
from tafelwerk.methods.adjustments import piecewise_linear
from tafelwerk.methods.arrays import Floats, Integers
from tafelwerk.methods.trend import add_improvement
from tafelwerk.results import Result
from tafelwerk.tables import Table
from tafelwerk.toolkit.declarations import method, refuse_if
from tafelwerk.toolkit.parameters import Age, AnyTrend, Improvement, Period, Trend, Year, span
from tafelwerk.toolkit.trends import yearly_trend

Floor = Annotated[float, Field(ge=0, le=1)]
#: The years that the generations of 1850 to 2070 live through.
FIRST_YEAR, _LAST_YEAR = 1850, 2200


def _years(trend: Table) -> tuple[int, int] | None:
    if trend.kind == "trend":
        return None
    years = trend.frame["year"].to_numpy()
    return int(years.min()), int(years.max())


def years_around(trend: Table, year: int, end: int | None = None) -> Integers:
    """The years of a trend that is changed from this year on."""
    first, last = _years(trend) or (FIRST_YEAR, year)
    return span((min(first, year), end or max(_LAST_YEAR, last, year + 100)))


def by_year(years: Integers, ages: Integers, F: Floats, **findings: object) -> Result:
    frame = pl.DataFrame({"year": years.repeat(ages.size), "age": np.tile(ages, years.size), "F": F.ravel()})
    return Result(frame, {"years": [years[0], years[-1]], **findings}, meta={"year": None})


def by_age(given: float | list[tuple[int, float]], ages: Integers) -> Floats:
    return piecewise_linear(ages, given) if isinstance(given, list) else np.full(ages.size, given)


def _share_of(limit: Table, base: Table, ages: Integers, year: int) -> Floats:
    if base.meta.get("year", year) != year or "birth_year" in base.meta:
        raise TafelwerkError(f"'{base.name}' is not the table of {year}. Move it to `from_year` with `apply_trend`.")
    low, q = limit.at(ages), base.at(ages)
    # A closing rate of 1 does not move, whatever its limit.
    if above := spans(ages[(low > q) & (q < 1)]):
        raise TafelwerkError(f"'{limit.name}' lies above '{base.name}' at age {above}. Lower it with `cap_rates`.")
    return np.divide(low, q, out=np.ones(ages.size), where=(q > 0) & (q < 1))


@refuse_if(
    lambda halved_after, long_term, floor, limit: (
        sum(e is not None for e in (halved_after, long_term, floor, limit)) != 1
    ),
    "give exactly one of `halved_after`, `long_term`, `floor` and `limit`.",
)
@refuse_if(
    lambda long_term, reached_in: (long_term is None) != (reached_in is None),
    "give both `long_term` and `reached_in`, or neither.",
)
@refuse_if(lambda from_year, reached_in: reached_in and reached_in <= from_year, "put `reached_in` after `from_year`.")
@refuse_if(lambda limit, base: (limit is None) != (base is None), "give both `limit` and `base`, or neither.")
@refuse_if(lambda shape, long_term: shape != "linear" and long_term is None, "`shape` goes with `long_term`.")
@refuse_if(lambda backwards, halved_after: backwards and not halved_after, "`backwards` goes with `halved_after`.")
@method(
    "trend_by_year",
    formula="t years after from_year, ln q has fallen by F h arctan(t / h), with h = halved_after; or F runs into "
    "the long-term rate; or q(t) / q(0) = floor + (1 - floor) exp(-F t)",
)
def damp_trend(
    input: AnyTrend,
    from_year: Year,
    halved_after: Annotated[float, Field(ge=1, le=1000)] | None = None,
    backwards: bool = False,
    long_term: Improvement | Annotated[list[tuple[Age, Improvement]], Field(min_length=1)] | Trend | None = None,
    reached_in: Year | None = None,
    shape: Literal["linear", "cubic"] = "linear",
    floor: Floor | Annotated[list[tuple[Age, Floor]], Field(min_length=1)] | None = None,
    limit: Period | None = None,
    base: Period | None = None,
) -> Result:
    """Let a trend fade: by arctangent, into a long-term rate, or as q nears a limit.

    The years before `from_year` keep the input's trend. The result starts with the input's first year, or for a
    trend by age with 1850. It ends with `reached_in`, or else with 2200, and its last year holds for all later ones.

    Args:
        input: A trend by age, or by age and year.
        from_year: The damping starts with the step from this year to the next.
        halved_after: Damp by arctangent, so that half of the trend is left after this many years. AVÖ 2005R has 100.
        backwards: Damp by arctangent also into the years before `from_year`.
        long_term: Run from the trend of `from_year` into this yearly improvement 1 - exp(-F): a number, a list of
            [age, improvement] that is linear between its ages, or a trend. Later years of the input are not used.
        reached_in: The step from this year to the next is the first at the long-term rate.
        shape: The way of F to the long-term rate. A `cubic` leaves and arrives level.
        floor: The share of the q of `from_year` that never goes: a number, or a list of [age, share]. The trend acts
            on the rest alone, so q at first falls by F (1 - floor) a year.
        limit: The table that q tends to, in place of `floor`.
        base: With `limit`, the table of `from_year` that the result is to be used with.
    """
    x, years = input.ages, years_around(input, from_year, reached_in)
    F, later = yearly_trend(input, years, x), years >= from_year
    if halved_after:
        chosen = later | backwards
        F[chosen] *= damping.arctangent(years[chosen] - from_year, halved_after)[:, np.newaxis]
    elif long_term is not None:
        target = long_term.at(x, "F") if isinstance(long_term, Table) else add_improvement(0, by_age(long_term, x))
        F[later] = damping.converging(F[later][0], target, int(years[-1]) - from_year, cubic=shape == "cubic")
    else:
        share = _share_of(limit, base, x, from_year) if limit and base else by_age(floor or 0.0, x)
        F[later] = damping.towards_floor(F[later], share)
    return by_year(years, x, F)


@refuse_if(lambda first_year, last_year: not (first_year or last_year), "give `first_year`, `last_year` or both.")
@method("trend_by_year", formula="F of the nearest year that the trend has")
def extend_years(input: AnyTrend, first_year: Year | None = None, last_year: Year | None = None) -> Result:
    """Continue a trend with its first and last year, or cut it short.

    Args:
        input: A trend by age and year. A trend by age is repeated for each year.
        first_year: The first year of the result. By default, the input's.
        last_year: Its last year, which holds for all later ones. By default, the input's.
    """
    own = _years(input) or (first_year or last_year or 0, last_year or first_year or 0)
    first, last = first_year or own[0], last_year or own[1]
    if first > last:
        raise TafelwerkError(f"the years would run from {first} back to {last}. Give `first_year` and `last_year`.")
    years = span((first, last))
    F = yearly_trend(input, np.maximum(years, own[0]), input.ages)
    return by_year(years, input.ages, F, added=spans(np.setdiff1d(years, span(own))) or "none")
