"""Put a table together from others, close it and round it."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Annotated, Literal

import numpy as np
import polars as pl
from pydantic import Field

from tafelwerk.errors import TafelwerkError, spans
from tafelwerk.methods.arrays import Floats, Integers, round_half_away
from tafelwerk.methods.plausibility import ends_early
from tafelwerk.methods.splicing import kink, suggest_join
from tafelwerk.methods.ungrouping import open_group_rates
from tafelwerk.results import CheckSpec, Result, Verdict
from tafelwerk.tables import KINDS, OLDEST_AGE, Table
from tafelwerk.toolkit.cells import as_experience
from tafelwerk.toolkit.classes import is_select_generation, own_keys
from tafelwerk.toolkit.declarations import SAME, Input, method
from tafelwerk.toolkit.experience import totals
from tafelwerk.toolkit.groups import OPEN_GROUP, open_rows, takes_groups
from tafelwerk.toolkit.parameters import Age, AnyTable, Decimals, Positive, Rates, RatesOrTrend, span
from tafelwerk.toolkit.plausibility import PLAUSIBLE
from tafelwerk.toolkit.rates import AXES
from tafelwerk.toolkit.rows import value_column
from tafelwerk.toolkit.years import MIDDLE

Bound = Age | Literal["auto"]
_TREND_YEARS = 30
_AXIS_NAMES = {"birth_year": "year of birth", "policy_year": "policy year"}


def _common(tables: Sequence[Table], fact: str) -> object:
    """What all these tables state alike. A borrowed segment must not lend its year to one that states none."""
    stated = {table.meta.get(fact) for table in tables}
    return stated.pop() if len(stated) == 1 else None


def _level(table: Table, ages: Integers) -> Floats:
    """What is compared at a join: q, or for a trend the q that thirty years of it leave of a small one."""
    return 1e-6 * np.exp(-_TREND_YEARS * table.at(ages, "F")) if table.kind == "trend" else table.at(ages)


def _suggested(younger: Table, older: Table, after: int) -> int | None:
    """A join above the age `after`. A table that lies inside the other is joined in its outer quarter."""
    shared = np.intersect1d(younger.ages, older.ages)
    quarter = shared.size if younger.ages.size == older.ages.size == shared.size else max(2, shared.size // 4)
    if older.ages[-1] <= younger.ages[-1]:
        shared = shared[:quarter]
    elif younger.ages[0] >= older.ages[0]:
        shared = shared[-quarter:]
    shared = shared[shared > after]
    if not shared.size:
        return int(older.ages[0]) if older.ages[0] == younger.ages[-1] + 1 else None
    return suggest_join(shared, _level(younger, shared), _level(older, shared))


@method(SAME, along_age=True, checks=[CheckSpec("smooth_joins", "The table has no jump where its segments meet.")])
def splice(
    segments: Annotated[list[tuple[RatesOrTrend, Bound, Bound]], Field(min_length=1)], max_kink: Positive = 0.1
) -> Result:
    """Take each range of ages from another table.

    A join given as "auto" is put where the two tables cross, or else where they are closest. A table that lies
    inside the other's ages is joined within its outer quarter, so that most of it is used. The findings hold the
    suggested joins also where the recipe fixes them. The result belongs to a calendar year only if all segments state
    the same one.

    A period table serves each policy year or year of birth of the other segments. Trends are spliced with trends.

    Args:
        segments: A list of [table, first age, last age], youngest first. "auto" at either end of the list stands
            for that table's own first or last age.
        max_kink: How far the rise of ln q across a join may depart from the rise on its two sides. For a
            trend, that is in the change of ln q over thirty years.
    """
    tables = [table for table, _, _ in segments]
    starts = [int(tables[0].ages[0]) if segments[0][1] == "auto" else segments[0][1]]
    suggestions = []
    for (younger, _, last), (older, first, _) in pairwise(segments):
        suggestions.append(_suggested(younger, older, starts[-1]))
        given = {age for age in (last if last == "auto" else last + 1, first) if age != "auto"}
        if len(given) > 1:
            raise TafelwerkError(
                f"'{younger.name}' ends at {last} and '{older.name}' starts at {first}. Make them meet."
            )
        join = given.pop() if given else suggestions[-1]
        if join is None:
            raise TafelwerkError(f"'{younger.name}' and '{older.name}' share no age to join at. Extend one of them.")
        starts.append(join)
    end = int(tables[-1].ages[-1]) if segments[-1][2] == "auto" else segments[-1][2]

    parts, levels, used, name = [], [], [], KINDS[tables[0].kind].values[0]
    for table, first, after in zip(tables, starts, [*starts[1:], end + 1], strict=True):
        if after <= first:
            raise TafelwerkError(f"the segment of '{table.name}' from age {first} is empty. List them youngest first.")
        parts.append(table.at(np.arange(first, after), name))
        levels.append(_level(table, np.arange(first, after)))
        used.append([table.name, first, after - 1])
    kinks = {age: kink(np.concatenate(levels), age - starts[0]) for age in starts[1:]}
    rough = [{"age": age, "kink": size} for age, size in kinks.items() if abs(size) > max_kink]
    largest = max(map(abs, kinks.values()), default=0)
    verdict = Verdict(not rough, f"The largest kink in ln q is {largest:.3f}; the limit is {max_kink:g}.", rough)
    return Result(
        {"age": span((starts[0], end)), name: np.concatenate(parts)},
        {"segments": used, "suggested_joins": suggestions},
        {"smooth_joins": verdict} if kinks else {},
        meta={fact: _common(tables, fact) for fact in ("year", "birth_year")}
        | {MIDDLE: any(MIDDLE in t.meta for t in tables)},
    )


def _observed_rate(table: Table, source: Table, age: int) -> float | None:
    """Deaths over the years lived in the open group: in the table's own year if it has one, else in all."""
    rows = open_rows(source)
    if "year" in source.keys and not table.meta.get(MIDDLE) and table.meta.get("year") in rows["year"].to_list():
        rows = rows.filter(year=table.meta["year"])
    if rows["age"].unique().to_list() != [age]:
        return None
    counts = as_experience(replace(source, frame=rows))[0]
    sums = totals(replace(counts, frame=counts.frame[:, [*counts.keys, "exposure", "deaths"]]), "central").frame
    return float(sums["deaths"].sum()) / lived if (lived := float(sums["exposure"].sum())) > 0 else None


def _open_group(table: Table, source: Table, age: int) -> float | None:
    """The central rate of the open group that starts at this age, for the table's sex and class."""
    if source.kind != "period":
        return _observed_rate(table, source, age)
    own = {**table.frame.row(0, named=True), "age": age}
    for row in source.meta.get(OPEN_GROUP, ()):
        keys = [key for key in row if key in own and key != "m" and (key, row[key]) != ("sex", "u")]
        if all(str(row[key]) == str(own[key]) for key in keys):
            return float(row["m"])
    return None


def _closed_with_open_group(input: Table, age: int | None, named: Table | None) -> Result | None:
    start = int(input.ages[-1]) + 1
    m = _open_group(input, named or input, start) if input.kind == "period" else None
    if named and (not m or (age or OLDEST_AGE) < start):
        raise TafelwerkError(
            f"'{input.name}' must be a period table that ends where the open group of '{named.name}' starts, and that "
            "group needs deaths or a central rate m. End the table there, or extend it with a tail instead."
        )
    if not m or (age or OLDEST_AGE) < start or start >= OLDEST_AGE:
        return None
    if not (named or (age or 0) > start or ends_early(input.ages, input.at(input.ages))):
        return None
    end = age if age and age > start else OLDEST_AGE
    q = np.concatenate([input.at(input.ages), open_group_rates(m, end - start), [1]])
    note = f"The table closes with the rate of its open group: q is level from age {start}, so that e({start}) = 1 / m."
    return Result({"age": span((int(input.ages[0]), end)), "q": q}, {"closing_age": end, "open_rate": m}, notes=[note])


@takes_groups
@method(SAME, checks=[PLAUSIBLE], formula="q(closing age) = 1")
def close(
    input: Rates,
    age: Age | None = None,
    open_group: Annotated[Table, Input("period", "experience", "population")] | None = None,
) -> Result:
    """End a table with q = 1.

    If many still live at its end and the table has an open group such as 85+, it first goes on at the level rate that
    gives that group's life expectancy, up to `age` or to 130.

    Args:
        input: The table. Its rates from the closing age on are dropped. Select years that end earlier stay open.
        age: The closing age. By default, the age after the last with a rate below 1.
        open_group: Go on with the open group of this table, however few still live: experience, a series with
            deaths and exposure, or a period table from a source or from `period_table`.
    """
    if result := _closed_with_open_group(input, age, open_group):
        return result
    closing = int(input.frame.filter(pl.col("q") < 1)["age"].to_numpy().max(initial=-1)) + 1 if age is None else age
    if closing <= input.ages[0]:
        raise TafelwerkError(f"'{input.name}' starts at age {input.ages[0]}. Choose a closing age above that.")
    kept = input.frame.filter(pl.col("age") < closing)[:, [*own_keys(input), "q"]]
    last, axis = kept.filter(pl.col("age") == closing - 1), AXES.get(input.kind, "sex")
    # Nobody enters at the oldest ages, so of a select table only the ultimate rates must reach them.
    needed = {max(input.frame[axis])} if input.kind == "select" else set(kept[axis])
    ultimate = last.filter(policy_year=input.frame["policy_year"].max()) if is_select_generation(input) else last
    if short := needed - set(ultimate[axis]):
        which = f" for the {_AXIS_NAMES[axis]} {spans(short)}" if axis != "sex" else ""
        raise TafelwerkError(f"'{input.name}' ends before age {closing - 1}{which}. Extend it, or close it earlier.")
    ends = last.with_columns(age=pl.col("age") + 1, q=pl.lit(1.0))
    return Result(pl.concat([kept, ends], how="vertical_relaxed"), {"closing_age": closing})


@method(SAME, per_sex=False)
def rounding(input: AnyTable, decimals: Decimals, column: str | None = None) -> Result:
    """Round a table's values and their bounds, halves away from zero.

    Args:
        input: The table.
        decimals: How many decimals to keep.
        column: The column to round. By default q, or the value of the table's kind.
    """
    name = value_column(input, column)
    # Bounds that kept their decimals might no longer hold the rounded value.
    columns = [c for c in input.frame if c.name in (name, f"{name}_lower", f"{name}_upper") and c.dtype.is_numeric()]
    rounded = [pl.Series(c.name, round_half_away(c.to_numpy(), decimals)).set(c.is_null(), None) for c in columns]
    return Result(input.frame.with_columns(rounded), keys=input.keys)
