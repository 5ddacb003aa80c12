"""Tables side by side, and as ratios to one of them."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Annotated, Any, Literal

import numpy as np
import polars as pl
from pydantic import Field

from tafelwerk.errors import TafelwerkError, located, spans
from tafelwerk.methods.annuities import Timing
from tafelwerk.results import Result
from tafelwerk.steps.valuation.figures import Figure, Terms, age_gap, is_cover
from tafelwerk.steps.valuation.premiums import Products
from tafelwerk.steps.valuation.scope import (
    assumed,
    base_of,
    common_sexes,
    entries_of,
    refusals,
    refuse_open_premiums,
    times,
)
from tafelwerk.steps.valuation.sides import EVERY_AGE, OTHER_VALUES, Comparable, Entry, Side, When
from tafelwerk.tables import SEX_NAMES, Table
from tafelwerk.toolkit.declarations import Input, method
from tafelwerk.toolkit.parameters import (
    Age,
    Ages,
    Frequency,
    Interests,
    Positive,
    TableYear,
    Year,
    interest_rates,
    span,
)

_BY_AGE = ("rates", "life_expectancy", "annuity")


def _by_age(sides: Sequence[Side], terms: Terms, ages: Ages | None) -> tuple[pl.DataFrame, list[str]]:
    """The ages asked for, or else those that all tables have. Age shifts run by year of birth."""
    axis, x = "age", span(ages) if ages else EVERY_AGE
    if sides[0].entry.table.kind == "age_shift":
        axis, x = "birth_year", np.unique(np.concatenate([side.basis.table.frame["birth_year"] for side in sides]))
    x = x[x < terms.end_age] if terms.end_age is not None else x
    held = {side.entry.title: np.isfinite(side.now(x, terms.policy_year)) for side in sides}
    common, what = np.logical_and.reduce(list(held.values())), "ages" if axis == "age" else "years of birth"
    some = np.logical_or.reduce(list(held.values())) | bool(ages)
    lacks = "; ".join(f"'{name}' lacks {spans(x[some & ~has])}" for name, has in held.items() if (some & ~has).any())
    if not common.any():
        raise TafelwerkError(f"the tables have no {what} in common: {lacks or 'none has any'}. Choose others.")
    if ages and lacks:
        raise TafelwerkError(f"of the ages, {lacks}. Narrow `ages`, or leave it out to compare where all have rates.")
    scattered = common.sum() > 1 and (np.diff(x[common]) > 1).all()
    why = "the only ones that all tables have" if scattered else f"since {lacks}"
    notes = [f"Compared at the {what} {spans(x[common])}, {why}."] if lacks else []
    return pl.DataFrame({axis: x[common]}), notes


def _valued(sides: Sequence[Side], terms: Terms, rows: pl.DataFrame, interest: float) -> Iterator[pl.Series]:
    for side in sides:
        rate = interest if side.entry.interest is None else side.entry.interest
        if terms.figure in _BY_AGE:
            values = terms.by_age(side, rows[:, 0].to_numpy(), rate)
        else:
            values = (terms.of_holdings if "amount" in rows.columns else terms.of_policies)(side, rows, rate)
        yield pl.Series(f"{side.entry.title}_value", values, nan_to_null=True)


def _related(frame: pl.DataFrame, sides: Sequence[Side], base: Side, column: str) -> Iterator[pl.Series]:
    """Each table against the base. A closing rate of 1 says nothing about the two, and neither does a base of 0."""
    bottom = frame[f"{base.entry.title}_value"].to_numpy()
    for side in (side for side in sides if side is not base):
        name, top = side.entry.title, frame[f"{side.entry.title}_value"].to_numpy()
        if column != "shift":
            known = (bottom > 0) & ((np.maximum(top, bottom) < 1) | (column != "q"))
            yield pl.Series(f"{name}_ratio", top / np.where(known, bottom, np.nan), nan_to_null=True)
        if column == "q":
            gap = age_gap(side.now(EVERY_AGE), base.now(EVERY_AGE))[frame["age"].to_numpy()]
            yield pl.Series(f"{name}_gap", gap, nan_to_null=True)
        elif column in OTHER_VALUES.values():
            yield pl.Series(f"{name}_difference", top - bottom)


def _dated(frame: pl.DataFrame, when: When, year: str) -> pl.DataFrame:
    """With the calendar year and the year of birth, as far as one follows from the other."""
    age = next((pl.col(key) for key in ("age", "entry_age") if key in frame.columns), None)
    if when.birth_year:
        other = [] if age is None else [(age + when.birth_year).alias(year)]
        return frame.select(pl.lit(when.birth_year, pl.Int64).alias("birth_year"), *other, pl.all())
    if when.year:
        value = pl.lit(when.year, pl.Float64 if when.year % 1 else pl.Int64)
        return frame.select(value.alias(year), *([] if age is None else [(value - age).alias("birth_year")]), pl.all())
    return frame


def _summary(frame: pl.DataFrame, names: Sequence[str]) -> Mapping[str, Any]:
    ratios = {name: frame[f"{name}_ratio"] for name in names if f"{name}_ratio" in frame.columns}
    rows = [
        {"table": name, "lowest_ratio": each.min(), "median_ratio": each.median(), "highest_ratio": each.max()}
        for name, each in ratios.items()
        if each.count()
    ]
    return {"ratios": rows} if rows else {}


@refusals
@method("values", per_sex=False, formula="ratio = value / base value; gap = the g with q(x) = base q(x + g)")
def compare_tables(
    tables: Annotated[list[Comparable | Entry], Field(min_length=1)],
    figure: Figure = "rates",
    relative_to: str | None = None,
    years: Sequence[TableYear] = (),
    birth_years: Sequence[Year] = (),
    ages: Ages | None = None,
    end_age: Age | None = None,
    interest: Interests | None = None,
    entry_ages: Sequence[Age] = (),
    end_ages: Sequence[Age] = (),
    products: Products = ("term", "endowment"),
    sum_insured: Positive = 1000,
    annuity_ages: Sequence[Age] = (),
    timing: Timing = "advance",
    frequency: Frequency = 1,
    portfolio: Annotated[Table, Input("portfolio")] | None = None,
    amount: str = "lives",
    premiums: Literal["own", "base"] | None = None,
) -> Result:
    """Tables of any kinds side by side and as ratios, in rates, life expectancy, premiums, reserves or annuity values.

    The columns are NAME_FIGURE for each table and NAME_ratio for all but the base. Rates also get NAME_gap, in years
    of age. One table alone has its women compared with its men.

    Args:
        tables: Each is a name, or has the key `table` and any of `name`, `shift`, `sex`, `year`, `policy_year`,
            `selection_from`, `interest`, `where` and `column`. Trends, margins and age shifts are compared with their
            own kind. A table of values gives the rates in its `column`, which may skip ages.
        figure: What is compared. A premium is net, level and annual.
        relative_to: The name of the base, by which the others are divided. By default, the first table.
        years: A list of calendar years in which the lives have their ages, for generation tables, age shifts and
            series. By default, the year of the other tables.
        birth_years: A list of years of birth, in the place of `years`.
        ages: The first and last age, for rates, life expectancy and annuity values. By default, those of all tables.
        end_age: Makes a life expectancy or an annuity temporary, up to this birthday, so that no table need close.
        interest: The yearly rate, or a list of rates.
        entry_ages: For premiums and reserves. Each is paired with every higher end age or annuity age.
        end_ages: For death cover, the ages at which cover and premiums end.
        products: For death cover: `term`, `endowment` or both.
        sum_insured: The benefit of death cover.
        annuity_ages: For annuities of 1 a year, the ages at which premiums end and payments begin.
        timing: Annuities are paid in `advance` or in `arrears`.
        frequency: Annuity payments a year.
        portfolio: Annuitants by age on whom no premiums are due. With the keys product, entry_age and end_age, it
            holds death cover.
        amount: The portfolio's column with the yearly annuities or the sums insured. By default, 1 for each life.
        premiums: In a reserve, whether each table has its `own` net premium, or all have that of the `base`, as
            policies that are already sold do. By default `own`; a comparison with a scenario must say.
    """
    entries = [entry.chosen() for entry in entries_of(tables)]
    names, base = [entry.title for entry in entries], base_of(entries, relative_to)
    column = OTHER_VALUES.get(entries[0].table.kind, "q") if figure == "rates" else figure
    if portfolio and is_cover(portfolio) and (annuity_ages or (timing, frequency) != ("advance", 1)):
        raise TafelwerkError(f"'{portfolio.name}' holds death cover. Take out the keys for annuities.")
    refuse_open_premiums(entries, premiums, figure == "reserve" or bool(portfolio and is_cover(portfolio)))
    terms = Terms(figure, end_age, entry_ages, end_ages, annuity_ages, products, sum_insured, timing, frequency)
    (sexes, notes), (whens, said) = common_sexes(entries, portfolio), times(entries, years, birth_years)
    said += assumed(entries, figure, portfolio)
    rates = [] if interest is None else interest_rates(interest)
    year, parts, overlaps = "year" if figure == "rates" else "start_year", [], {}

    for sex, when in itertools.product(sexes or [""], whens):
        place = f"born {when.birth_year}" if when.birth_year else f"year {when.year:g}" if when.year else ""
        with located(place := ", ".join(filter(None, [SEX_NAMES.get(sex, "").lower(), place]))):
            sides = [Side.of(entry, sex, when) for entry in entries]
            terms = replace(terms, priced=sides[base] if premiums == "base" else None)
            if figure in _BY_AGE:
                rows, overlaps[place] = _by_age(sides, terms, ages)
            else:
                rows = terms.holdings(portfolio.where(sex=sex), amount) if portfolio else terms.policies()
            for rate in rates or [0.0]:
                frame = rows.with_columns(_valued(sides, terms, rows, rate))
                if len({frame[f"{name}_value"].null_count() for name in names}) > 1:
                    said.append("The tables close at different ages. Reserves are compared while all have survivors.")
                frame = frame.drop_nulls()
                if portfolio:
                    by = [key for key in ("product", "annuity_age") if key in rows.columns]
                    sums = pl.col("amount", *(f"{name}_value" for name in names)).sum()
                    frame = frame.group_by(by, maintain_order=True).agg(sums) if by else frame.select(sums)
                frame = frame.with_columns(_related(frame, sides, sides[base], column))
                fixed = {"sex": sex or None, "interest": rate if rates else None, "end_age": end_age}
                front = [pl.lit(value).alias(key) for key, value in fixed.items() if value is not None]
                parts.append(_dated(frame, when, year).select(*front, pl.all()))

    frame = pl.concat(parts, how="vertical_relaxed").rename({f"{name}_value": f"{name}_{column}" for name in names})
    time = "birth_year" if whens[0].birth_year or column == "shift" else year
    order = ("sex", "interest", time, "product", "entry_age", "end_age", "annuity_age", "age", "duration")
    keys = tuple(key for key in order if key in frame.columns)
    if len({tuple(each) for each in overlaps.values()}) == 1:
        notes += next(iter(overlaps.values()))
    else:
        notes += [f"{place.capitalize()}: {note}" for place, each in overlaps.items() for note in each]
    return Result(
        frame.select(*keys, pl.exclude(keys)),
        {sex: _summary(frame.filter(sex=sex), names) for sex in sexes} or _summary(frame, names),
        meta={"compared": names, "base": names[base], "figure": column, "year": None, "weight": None},
        keys=keys,
        notes=[*notes, *said],
    )
