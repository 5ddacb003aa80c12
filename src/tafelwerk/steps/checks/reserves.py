"""Whether a table gives death cover a negative reserve."""

from collections.abc import Iterator

import numpy as np
import polars as pl

from tafelwerk.errors import TafelwerkError, spans
from tafelwerk.methods.valuation import lowest_reserves
from tafelwerk.results import Verdict
from tafelwerk.tables import Table
from tafelwerk.toolkit.classes import is_select
from tafelwerk.toolkit.declarations import check, refuse_if
from tafelwerk.toolkit.parameters import Age, Ages, Interest, NonNegative, Rates, span
from tafelwerk.toolkit.rates import find
from tafelwerk.toolkit.references import refuse_classes

_SUM_INSURED = 1000
#: Level rates give reserves that miss 0 by a few bits.
_NOISE = 1e-9


def _entries(table: Table, entry_ages: Ages | None, end_age: int | None) -> pl.DataFrame:
    """The ages at which a policy can start, for each year of birth."""
    rows = table.frame.filter(policy_year=1) if is_select(table) else table.frame
    if rows.is_empty():
        raise TafelwerkError(f"'{table.name}' has no policy year 1. Check `first_policy_year` on its source.")
    if entry_ages and (lacking := spans(np.setdiff1d(span(entry_ages), rows["age"]))):
        raise TafelwerkError(f"'{table.name}' has no rate for an entry at age {lacking}. Narrow `entry_ages`.")
    if end_age and end_age > table.ages[-1] + 1 and table.where(age=table.ages[-1]).frame["q"].to_numpy().min() < 1:
        raise TafelwerkError(f"'{table.name}' ends at age {table.ages[-1]}. Lower `end_age`, or leave it out.")
    rows = rows.filter(pl.col("age").is_between(*entry_ages)) if entry_ages else rows
    rows = rows.filter(pl.col("age") < end_age) if end_age is not None else rows
    if rows.is_empty():
        raise TafelwerkError(f"'{table.name}' has no age below {end_age}. Raise `end_age`.")
    return rows.select(*["birth_year"] * (table.kind == "generation"), entry_age="age")


def _worst(table: Table, entries: pl.DataFrame, end_age: int, interest: float, limit: float) -> Iterator[pl.DataFrame]:
    """For each entry: how many terms it has, how many of them fall below the limit, and the one that falls lowest."""
    x = entries["entry_age"].to_numpy()[:, np.newaxis]
    years = np.arange(end_age - x.min())
    along = entries["birth_year"].to_numpy()[:, np.newaxis] if table.kind == "generation" else years + 1
    rates = np.where(x + years < end_age, find(table, x + years, along, policy_years=years + 1), np.nan)
    # A term needs all its rates, and somebody alive in its last year.
    held = np.logical_and.accumulate(np.isfinite(rates), axis=1)
    held[:, 1:] &= ~np.logical_or.accumulate(rates == 1, axis=1)[:, :-1]
    # Entries with about as many terms go together, since the work grows with the square of that number.
    for group in np.unique(blocks := held.sum(axis=1) // 10):
        rows = blocks == group
        terms = held[rows, : held[rows].sum(axis=1).max()]
        lowest, after = lowest_reserves(np.where(terms, rates[rows, : terms.shape[1]], 0), interest)
        lowest = np.where(terms, _SUM_INSURED * lowest, 0)
        worst = lowest.argmin(axis=1)
        yield entries.filter(rows).with_columns(
            end_age=x[rows, 0] + worst + 1,
            duration=after[np.arange(worst.size), worst],
            reserve=lowest.min(axis=1),
            negative_terms=(lowest < limit).sum(axis=1),
            terms=terms.sum(axis=1),
        )


@refuse_if(
    lambda entry_ages, end_age: end_age is not None and end_age <= (entry_ages[1] if entry_ages else 0),
    "`end_age` must lie above the entry ages. Raise it, or narrow `entry_ages`.",
)
@check(formula="A(x+t, n-t) - premium(x, n) * ä(x+t, n-t) >= 0 for every entry age x, term n and duration t")
def no_negative_reserves(
    input: Rates,
    interest: Interest,
    entry_ages: Ages | None = None,
    end_age: Age | None = None,
    tolerance: NonNegative = 0,
) -> Verdict:
    """Term cover with level net premiums has no negative reserve, at any entry age, term and duration.

    An endowment's reserve is never the lower one, so it is covered too. A policy starts in policy year 1, and a
    generation table is checked for each year of birth. The rows at fault give each entry's lowest reserve.

    Args:
        input: The table.
        interest: The yearly rate.
        entry_ages: The first and last age at entry. By default, all.
        end_age: The highest age at which cover and premiums end. By default, each term that the table has rates for.
        tolerance: How far a reserve may lie below 0, for a sum insured of 1,000.
    """
    refuse_classes(input)
    entries, last = _entries(input, entry_ages, end_age), end_age or input.ages[-1] + 1
    found = pl.concat(_worst(input, entries, last, interest, -tolerance - _NOISE))
    wrong = found.filter(pl.col("negative_terms") > 0).sort("reserve", *entries.columns)
    policies = f"{found['terms'].sum():,} policies with entry at age {spans(entries['entry_age'])}"
    fault = f"a reserve below -{tolerance:g} per 1,000" if tolerance else "a negative reserve"
    if wrong.is_empty():
        return Verdict(True, f"None of the {policies} has {fault}.")
    worst = wrong.row(0, named=True)
    born = f", born in {worst['birth_year']}" if "birth_year" in worst else ""
    return Verdict(
        False,
        f"Of the {policies}, {wrong['negative_terms'].sum():,} have {fault}, all with entry at "
        f"{spans(wrong['entry_age'])}. The lowest is {worst['reserve']:.3g} per 1,000, at age "
        f"{worst['entry_age'] + worst['duration']} for cover from {worst['entry_age']} to {worst['end_age']}{born}. "
        "Make the rates rise with `monotone_envelope`, or narrow `entry_ages` to those that are sold.",
        wrong.to_dicts(),
    )
