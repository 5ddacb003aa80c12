"""What a table becomes if mortality changes in some calendar years. A life is aged x in the year birth year + x."""

from typing import Annotated

import numpy as np
import polars as pl
from pydantic import Field

from tafelwerk.errors import TafelwerkError, spans
from tafelwerk.results import CheckSpec, Result
from tafelwerk.steps.trends.damping import by_age
from tafelwerk.tables import Table
from tafelwerk.toolkit.declarations import method, refuse_if
from tafelwerk.toolkit.parameters import Age, Factor, Improvement, Rates, Year, Years, span
from tafelwerk.toolkit.plausibility import PLAUSIBLE, plausible
from tafelwerk.toolkit.references import refuse_classes, rows_of

#: The bound catches 1.5 meant as per mille, and 0.15 as per cent.
Extra = Annotated[float, Field(ge=0, le=0.1)]
_SOME = Field(min_length=1)
#: In the place of the usual check, which would take a pandemic for a misprint.
_PLAUSIBLE_BEFORE = CheckSpec(PLAUSIBLE.name, "The rates before the change are such as human mortality can be.")


def _by_cohort(table: Table, birth_years: Years | None, first: int, last: int) -> pl.DataFrame:
    """The rows with a year of birth. A table of no one generation serves them all."""
    rows = rows_of(table)
    if table.kind == "generation":
        return rows
    if (born := table.meta.get("birth_year")) is not None:
        if birth_years:
            raise TafelwerkError(f"'{table.name}' is the table of those born in {born}. Take out `birth_years`.")
        birth_years = born, born
    years = span(birth_years or (first - table.ages[-1], last - table.ages[0]))
    return pl.DataFrame({"birth_year": years}).join(rows, how="cross", maintain_order="left_right")


@refuse_if(
    lambda years, from_year: (years is None) == (from_year is None),
    "give either `years`, for a change that passes, or `from_year`, for one that lasts.",
)
@refuse_if(
    lambda factor, extra_deaths, improvement: factor is None and extra_deaths is None and improvement is None,
    "nothing would change. Give `factor`, `extra_deaths` or `improvement`.",
)
@refuse_if(
    lambda years, improvement: years and improvement is not None,
    "a change of trend lasts. Give `from_year` with `improvement`, in a step of its own if need be.",
)
@refuse_if(
    lambda input, birth_years: birth_years and input.kind == "generation",
    "'{input.name}' has its own years of birth. Take out `birth_years`.",
)
@method(
    "generation",
    checks=[_PLAUSIBLE_BEFORE],
    formula="q(x) in the year t becomes q factor (1 - improvement)^(t - from_year) + extra deaths",
)
def scenario(
    input: Rates,
    years: Years | None = None,
    from_year: Year | None = None,
    factor: Factor | Annotated[list[tuple[Age, Factor]], _SOME] | None = None,
    extra_deaths: Extra | Annotated[list[tuple[Age, Extra]], _SOME] | None = None,
    improvement: Improvement | Annotated[list[tuple[Age, Improvement]], _SOME] | None = None,
    birth_years: Years | None = None,
) -> Result:
    """A pandemic's extra deaths in some calendar years, or a lasting shift in level or trend.

    The result is a generation table, so that each life meets the change at its own age. In all other years it has the
    input's rates. A closing rate of 1 stays 1; any other is capped at 1, and the finding `capped_ages` says so.
    Each change is a number, or a list of [age, number] that is linear between its ages and constant beyond them.

    Args:
        input: A period, select or generation table. The first two hold for every calendar year.
        years: The first and last year of a change that passes.
        from_year: The first year of a change that lasts.
        factor: Multiplies q, such as 1.15 for 15 % more deaths.
        extra_deaths: Added to q in each of the years, such as 0.0015 for 1.5 more deaths among 1,000 lives.
        improvement: A yearly fall of q on top of any that the input has, from the step after `from_year` on. It
            is negative if mortality falls more slowly, or rises.
        birth_years: For a period or select table, the first and last year of birth. By default, all who have one of
            its ages in `years` or `from_year`.
    """
    refuse_classes(input)
    first, last = years or (from_year or 0, from_year or 0)
    rows = _by_cohort(input, birth_years, first, last)
    x, q = rows["age"].to_numpy().astype(np.int64), rows["q"].to_numpy().astype(np.float64)
    year = rows["birth_year"].to_numpy() + x
    hit = (year >= first) & (year <= (last if years else np.inf)) & (q < 1)
    if absent := spans(np.setdiff1d(span((first, last)), year) if years else [first] * (not hit.any())):
        raise TafelwerkError(
            f"nobody in '{input.name}' lives in {absent}: its rates cover the years {spans(np.unique(year))}. "
            "Choose other years, or other years of birth."
        )
    level = by_age(factor or 1.0, x) * (1 - by_age(improvement or 0.0, x)) ** ((year - first) * hit)
    changed = np.where(hit, q * level + by_age(extra_deaths or 0.0, x), q)
    findings: dict[str, object] = {"changed_from": first}
    if capped := spans(np.unique(x[changed > 1])):
        findings["capped_ages"] = capped
    frame = rows.with_columns(q=np.minimum(changed, 1))
    # An earlier scenario has judged the rates that it started from.
    checks = {} if "scenario" in input.meta else {PLAUSIBLE.name: plausible(input)}
    return Result(frame, findings, checks, {"year": None, "birth_year": None, "scenario": True})
