"""Values, premiums and reserves of life annuities, on period, generation and age-shifted tables."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Annotated, Literal

import numpy as np
import polars as pl
from pydantic import Field

from tafelwerk.errors import TafelwerkError
from tafelwerk.methods.annuities import Timing, annual_premium, life_annuity
from tafelwerk.methods.arrays import Integers
from tafelwerk.results import Result
from tafelwerk.tables import Table
from tafelwerk.toolkit.classes import classes_in, is_select_generation, of_class
from tafelwerk.toolkit.cohorts import Basis
from tafelwerk.toolkit.declarations import Input, Outline, method, refuse_if, takes_select_generations, values_annuities
from tafelwerk.toolkit.parameters import (
    Age,
    AgeList,
    Ages,
    AgeShift,
    Frequency,
    Interest,
    Interests,
    PeriodOrGeneration,
    Year,
    interest_rates,
    span,
)
from tafelwerk.toolkit.rates import dimensions, policy_years_of
from tafelwerk.toolkit.rows import value_column

SelectionFrom = Literal["entry", "annuity"]

_BY_COHORT = "these rates depend on the year of birth. Give "


def _by_cohort(table: Outline, shift: Outline | None) -> bool:
    return bool(shift) or table.kind == "generation"


_shifts_no_generation = refuse_if(
    lambda input, shift: shift and input.kind == "generation",
    "'{input.name}' is a generation table. Use an age shift with its base table.",
)
_needs_start_years = refuse_if(
    lambda input, shift, start_years: _by_cohort(input, shift) and not start_years, _BY_COHORT + "`start_years`."
)


def _lives(frame: pl.DataFrame, age: str, start_years: Sequence[int]) -> pl.DataFrame:
    """These lives in each start year, with their years of birth."""
    if start_years:
        years = pl.DataFrame({"start_year": sorted(set(start_years))})
        return years.join(frame, how="cross").with_columns(birth_year=pl.col("start_year") - pl.col(age))
    return frame


def _born(lives: pl.DataFrame) -> pl.Series | int:
    return lives["birth_year"] if "birth_year" in lives.columns else 0


def policy_years_from(table: Table, now: Integers | int, deferment: Integers, start: SelectionFrom | None) -> Integers:
    """The policy year that chooses each life's present rate."""
    if is_select_generation(table) and deferment.any() and not start:
        raise TafelwerkError(
            f"'{table.name}' has select years, and some annuities are deferred. Say when those years begin: "
            'selection_from = "entry" or "annuity".'
        )
    return np.where((deferment > 0) & (start == "annuity"), 1 - deferment, now)


def _keys(frame: pl.DataFrame, *ages: str) -> tuple[str, ...]:
    return tuple(key for key in ("interest", "start_year", *ages) if key in frame.columns)


@values_annuities
@_shifts_no_generation
@_needs_start_years
@takes_select_generations
@method("values", formula="ä(x) = sum of v^k kp(x); e(x) = sum of kp(x) - 1/2")
def annuity_values(
    input: PeriodOrGeneration,
    interest: Interests,
    ages: Ages,
    start_years: Sequence[Year] = (),
    shift: AgeShift | None = None,
    timing: Timing = "advance",
    frequency: Frequency = 1,
) -> Result:
    """The value of an immediate life annuity of 1 a year, and the complete life expectancy, at each age.

    Under a generation table by policy year, each life is in policy year 1.

    Args:
        input: A period or generation table that ends with q = 1.
        interest: The yearly rate, or a list of rates.
        ages: The first and last age.
        start_years: The calendar years in which the annuity starts. Needed with a generation table or an age shift.
        shift: The age shift for which `input` is the base table. A shifted age below 0 counts as 0.
        timing: Paid in `advance` or in `arrears`.
        frequency: Payments a year. Within a year of age, deaths are spread evenly.
    """
    basis = Basis(input, shift)
    lives = _lives(pl.DataFrame({"age": span(ages)}), "age", start_years)
    q = basis.rates(_born(lives), lives["age"], policy_years=1)
    frame = pl.concat(
        lives.with_columns(
            interest=pl.lit(rate),
            annuity=life_annuity(q, rate, timing=timing, frequency=frequency),
            life_expectancy=life_annuity(q, 0) - 0.5,
        )
        for rate in interest_rates(interest)
    )
    return Result(frame, keys=_keys(frame, "age"))


@values_annuities
@_shifts_no_generation
@_needs_start_years
@takes_select_generations
@method("values", formula="single premium = n|ä(x); annual premium = n|ä(x) / ä(x, n), with n the deferment")
def annuity_premiums(
    input: PeriodOrGeneration,
    interest: Interests,
    entry_ages: AgeList,
    annuity_ages: AgeList,
    start_years: Sequence[Year] = (),
    shift: AgeShift | None = None,
    term: Annotated[int, Field(ge=1)] | None = None,
    timing: Timing = "advance",
    frequency: Frequency = 1,
    selection_from: SelectionFrom | None = None,
) -> Result:
    """Single and annual net premiums for immediate and deferred annuities of 1 a year, without a death benefit.

    Annual premiums are paid in advance during the deferment, so an immediate annuity has none.

    Args:
        input: A period or generation table. For an annuity without a term, it must end with q = 1.
        interest: The yearly rate, or a list of rates.
        entry_ages: Each is paired with every annuity age that is not lower.
        annuity_ages: The ages at which payments begin.
        start_years: The calendar years of entry. Needed with a generation table or an age shift.
        shift: The age shift for which `input` is the base table. A shifted entry age below 0 counts as 0.
        term: The most years for which the annuity is paid. By default, for life.
        timing: The annuity is paid in `advance` or in `arrears`.
        frequency: Annuity payments a year. Within a year of age, deaths are spread evenly.
        selection_from: Under a generation table by policy year, whether the select years of a deferred annuity
            count from its `entry`, or from the start of the `annuity` with ultimate rates until then.
    """
    pairs = sorted({(entry, start) for entry in entry_ages for start in annuity_ages if entry <= start})
    if not pairs:
        raise TafelwerkError("every entry age lies above every annuity age. Correct one of the lists.")
    basis = Basis(input, shift)
    lives = _lives(pl.DataFrame(pairs, ["entry_age", "annuity_age"], orient="row"), "entry_age", start_years)
    n = (lives["annuity_age"] - lives["entry_age"]).to_numpy()
    years = policy_years_from(input, 1, n, selection_from)
    q = basis.rates(_born(lives), lives["entry_age"], n + term if term else None, policy_years=years)
    frames = []
    for rate in interest_rates(interest):
        single = life_annuity(q, rate, deferment=n, term=term, timing=timing, frequency=frequency)
        annual = annual_premium(q, rate, deferment=np.maximum(n, 1), term=term, timing=timing, frequency=frequency)
        frames.append(
            lives.with_columns(
                interest=pl.lit(rate),
                single_premium=single,
                annual_premium=pl.Series(annual).set(pl.Series(n == 0), None),
            )
        )
    frame = pl.concat(frames)
    return Result(frame, keys=_keys(frame, "entry_age", "annuity_age"))


@values_annuities
@_shifts_no_generation
@refuse_if(lambda input, shift, year: _by_cohort(input, shift) and not year, _BY_COHORT + "`year`.")
@takes_select_generations
@method("values", formula="reserve = sum of amount(x) * n|ä(x), with n the years until the annuity age")
def annuity_reserve(
    input: PeriodOrGeneration,
    portfolio: Annotated[Table, Input("portfolio")],
    interest: Interest,
    year: Year | None = None,
    shift: AgeShift | None = None,
    amount: str = "lives",
    annuity_age: Age = 0,
    timing: Timing = "advance",
    frequency: Frequency = 1,
    selection_from: SelectionFrom | None = None,
) -> Result:
    """The reserve of a portfolio of life annuities on which no premiums are due, by age and in total.

    Args:
        input: A period or generation table that ends with q = 1.
        portfolio: The annuitants by age, and by policy year if the table is.
        interest: The yearly rate.
        year: The calendar year of the valuation. Needed with a generation table or an age shift.
        shift: The age shift for which `input` is the base table. A shifted age below 0 counts as 0.
        amount: The portfolio's column with the yearly annuity of all lives at an age. By default, 1 for each life.
        annuity_age: The annuities of younger lives are deferred to this age.
        timing: Paid in `advance` or in `arrears`.
        frequency: Payments a year. Within a year of age, deaths are spread evenly.
        selection_from: Under a generation table by policy year, whether the select years of a deferred annuity
            count from its `entry`, or from the start of the `annuity` with ultimate rates until then.
    """
    basis, column = Basis(input, shift), value_column(portfolio, amount)
    if is_select_generation(input):
        dimensions(input, replace(portfolio, meta={**portfolio.meta, "year": year}))
    by_policy_year = "policy_year" in portfolio.keys and (
        is_select_generation(input) or portfolio.frame["policy_year"].n_unique() > 1
    )
    keys = ["age", *["policy_year"] * by_policy_year]
    parts = [of_class(portfolio, group) for group in classes_in(portfolio, keys[1:])]
    lives = pl.concat(part.frame[:, keys].with_columns(amount=part.at(part.frame["age"], column)) for part in parts)
    amounts = lives["amount"].to_numpy()
    if (amounts < 0).any() or not amounts.any():
        raise TafelwerkError(f"the column '{amount}' of '{portfolio.name}' is negative or all 0. Correct it.")
    lives, amounts = lives.filter(amounts > 0).cast({"age": pl.Int64}), amounts[amounts > 0]
    x, now = lives["age"].to_numpy(), policy_years_of(input, lives)
    n = np.maximum(annuity_age - x, 0)
    years = policy_years_from(input, 1 if now is None else now, n, selection_from)
    q = basis.rates((year or 0) - x, x, policy_years=years)
    values = life_annuity(q, interest, deferment=n, timing=timing, frequency=frequency)
    return Result(
        lives.with_columns(annuity=values, reserve=amounts * values),
        {"amount": amounts.sum(), "reserve": amounts @ values},
        keys=tuple(keys),
    )
