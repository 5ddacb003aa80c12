"""Whether a first-order table is prudent enough for the user's own portfolio, and the margin that would be."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import date
from typing import Annotated, Any, Literal

import numpy as np
import polars as pl

from tafelwerk.errors import TafelwerkError, spans
from tafelwerk.methods.adequacy import Claims, Cover, amount_classes, claims
from tafelwerk.methods.annuities import life_annuity
from tafelwerk.methods.arrays import Floats
from tafelwerk.results import CheckSpec, Result, Verdict
from tafelwerk.tables import Table
from tafelwerk.toolkit.cohorts import Basis
from tafelwerk.toolkit.declarations import Input, method, refuse_if
from tafelwerk.toolkit.experience import summed, totals
from tafelwerk.toolkit.parameters import Ages, AgeShift, Interest, Level, Observed, Positive, Rates, Size, Year
from tafelwerk.toolkit.rates import assumptions, dimensions, look_up, position, series, shifted
from tafelwerk.toolkit.rows import within
from tafelwerk.toolkit.sexes import counted_once
from tafelwerk.toolkit.years import year_of

Portfolio = Annotated[Table, Input("portfolio", "experience")]
Weight = Literal["lives", "amounts"]

ADEQUATE = CheckSpec("adequate", "The first-order table reaches the wanted level, by lives and by amounts.")


@dataclass(frozen=True)
class _Holding:
    """A portfolio's rows: what chooses their rates, lives and, if known, the sums `amount` and `amount_squared`."""

    frame: pl.DataFrame
    #: The calendar year of rows that have none of their own.
    year: float | None
    findings: dict[str, Any]
    notes: Sequence[str]

    def rates(self, table: Table) -> Floats:
        return look_up(table, self.frame, self.year)

    def annuities(self, table: Table, interest: float | None) -> Floats | None:
        """For each row, the value of an annuity to one who survives the year."""
        if interest is None:
            return None
        values, along = np.zeros(self.frame.height), position(table, self.frame, self.year)
        for rows, part in series(table, self.frame):
            if part.frame["q"].max() != 1:
                raise TafelwerkError(f"annuity values need '{table.name}' to end with q = 1. Use `close`.")
            # A list of single policies has few distinct ages.
            lives, each = np.unique([along[rows], self.frame["age"].filter(rows)], axis=1, return_inverse=True)
            q = Basis(part).rates(lives[0], lives[1].astype(int))
            values[rows] = (life_annuity(q[:, 1:], interest) * (q[:, 0] < 1))[each]
        return values


def _share_observed(experience: Table, year: int) -> float:
    """The share of a calendar year that lies within the study period."""
    if not {"start", "end"} <= experience.meta.keys():
        return 1.0
    start, end = (date.fromisoformat(experience.meta[key]) for key in ("start", "end"))
    return ((min(end, date(year, 12, 31)) - max(start, date(year, 1, 1))).days + 1) / 365.25


def _from_experience(
    experience: Table, by: Sequence[str], year: int | None, lives: float | None
) -> tuple[pl.DataFrame, int | None]:
    """The mean number of lives in force, and the year that they were taken from."""
    if "year" in experience.keys and (year or not lives):
        year = year or experience.frame["year"].to_numpy().max().item()
        if year % 1:
            raise TafelwerkError(
                f"the year {year:g} of '{experience.name}' stands for several, so it does not say how many lives there "
                "are at one time. Give `lives`."
            )
        experience = year_of(experience, year)
        length = _share_observed(experience, int(year))
    elif not year and lives:
        length = 1.0
    else:
        # Experience that was summed over chosen years no longer says how many, whatever its study period.
        raise TafelwerkError(
            f"'{experience.name}' is not by year, so it does not say how many lives there are at one time. "
            "Give `lives` and no `year`, or keep the dimension year."
        )
    sums = summed(experience, by).frame
    frame = sums[:, ["sex", "age", *by]].with_columns(
        lives=totals(experience, "initial", by).frame["exposure"] / length
    )
    for stem in ("initial_exposure", "exposure"):
        if {stem, f"amount_{stem}", f"amount_squared_{stem}"} <= set(sums.columns):
            scale = (frame["lives"] / sums[stem]).fill_nan(0)
            return frame.with_columns(**{n: sums[f"{n}_{stem}"] * scale for n in ("amount", "amount_squared")}), year
    return frame, year


def _holding(
    portfolio: Table, tables: Sequence[Table], ages: Ages | None, year: int | None, lives: float | None
) -> _Holding:
    portfolio = counted_once(portfolio)
    if year and portfolio.kind == "portfolio":
        if all(table.kind != "generation" for table in tables):
            raise TafelwerkError(f"`year` chooses from experience, but '{portfolio.name}' is a portfolio. Remove it.")
        portfolio = replace(portfolio, meta={**portfolio.meta, "year": year})
    by = list(dict.fromkeys(key for table in tables for key in dimensions(table, portfolio)))
    if portfolio.kind == "experience":
        frame, year = _from_experience(portfolio, by, year, lives)
    else:
        frame = portfolio.frame
        if "amount" in frame.columns and "amount_squared" not in frame.columns:
            if (frame["lives"] > 1).any():
                raise TafelwerkError(
                    f"'{portfolio.name}' sums the amounts of several lives, which hides the large ones. Add the "
                    "column amount_squared with the sum of their squares, or give a row for each life."
                )
            frame = frame.with_columns(amount_squared=pl.col("amount").cast(pl.Float64) ** 2 / pl.col("lives"))
    counts = [name for name in ("lives", "amount", "amount_squared") if name in frame.columns]
    frame = within(frame, ages).filter(pl.col("lives") > 0)[:, ["sex", "age", *by, *counts]]
    frame = frame.with_columns(pl.col(counts).cast(pl.Float64))
    if frame[:, counts].null_count().sum_horizontal().item():
        raise TafelwerkError(f"'{portfolio.name}' has blank amounts. Fill them in, or remove the column.")
    if frame.is_empty():
        raise TafelwerkError(f"'{portfolio.name}' has no lives at these ages; it covers {spans(portfolio.ages)}.")
    if lives:
        frame = frame.with_columns(pl.col(counts) * (lives / frame["lives"].to_numpy().sum()))
    findings = {**({"year": year} if year else {}), "lives": frame["lives"].to_numpy().sum()}
    notes = [note for table in tables for note in assumptions(table, portfolio) if not year]
    return _Holding(frame, portfolio.meta.get("year"), findings, notes)


def _distributions(
    holding: _Holding, second_order: Table, worth: Floats | None, estimated_from: Table | float | None
) -> Iterator[tuple[Weight, Floats, Claims]]:
    """By lives and by amounts: what each row stands to claim, and the distribution of all claims."""
    deaths = estimated_from
    if isinstance(deaths, Table):
        deaths = float(counted_once(deaths).frame["deaths"].sum())
    if deaths == 0:
        raise TafelwerkError("`estimated_from` has no deaths, so the best estimate cannot rest on it.")
    uncertainty = deaths**-0.5 if deaths else 0.0
    frame, q = holding.frame, holding.rates(second_order)
    lives = frame["lives"].to_numpy()
    yield "lives", lives, claims(lives, q, uncertainty=uncertainty)
    if "amount" not in frame.columns and worth is None:
        return
    total, squares = (frame.get_column(n, default=frame["lives"]).to_numpy() for n in ("amount", "amount_squared"))
    # A row whose amounts are all alike needs no classes, which keeps a list of single policies small.
    mixed = ~np.isclose(total**2, lives * squares, rtol=1e-9, atol=0)
    counts, sizes = amount_classes(lives[mixed], total[mixed], squares[mixed])
    rows = np.append(np.flatnonzero(~mixed), np.flatnonzero(mixed).repeat(counts.shape[1]))
    counts, sizes = np.append(lives[~mixed], counts), np.append((total / lives)[~mixed], sizes)
    worth = np.ones(lives.size) if worth is None else worth
    yield "amounts", total * worth, claims(counts, q[rows], sizes * worth[rows], uncertainty=uncertainty)


_annuities_survive = refuse_if(
    lambda cover, interest: interest is not None and cover == "death",
    '`interest` values annuities, so it needs cover = "survival". Remove it.',
)
_shifts_a_base_table = refuse_if(
    lambda input, shift: shift and input.kind != "period",
    "'{input.name}' is of kind {input.kind}. Use an age shift with its base table.",
)


@_annuities_survive
@_shifts_a_base_table
@method(
    "values",
    per_sex=False,
    checks=[ADEQUATE],
    formula="level = P(a year's claims <= sum of amount * first-order q); for survival cover, >=",
)
def adequacy(
    input: Rates,
    second_order: Rates,
    portfolio: Portfolio,
    cover: Cover,
    level: Level = 0.95,
    ages: Ages | None = None,
    year: Year | None = None,
    lives: Size | None = None,
    estimated_from: Observed | Positive | None = None,
    interest: Interest | None = None,
    shift: AgeShift | None = None,
) -> Result:
    """The confidence level that a first-order table really gives in a portfolio, and the margin for a wanted level.

    The level is the probability that the table suffices for one year, all sexes together. It comes from the
    distribution of the claims itself, not from a normal approximation. Lives die independently: a change of trend
    or a catastrophe is not covered. The row by amounts appears where the portfolio has them.

    Args:
        input: The first-order table.
        second_order: The best estimate.
        portfolio: Experience, or a portfolio. That may have the column `amount` and, unless each row is one life,
            `amount_squared`: the sums over a row's lives. Amounts within a row are taken as lognormal.
        cover: `death` loses by too many deaths, `survival` by too few.
        level: The wanted level.
        ages: The first and last age. By default, all of the portfolio.
        year: The year of the experience whose exposure is the portfolio. By default the latest; with `lives`, all.
            For a portfolio under a generation table, the year in which its lives have their ages.
        lives: Scale the portfolio to this many lives.
        estimated_from: The experience that the best estimate rests on, or its number of deaths. The error of that
            estimate's level is then allowed for.
        interest: For survival cover: the amounts are yearly annuities in payment, and a death releases their
            first-order value at this rate. Without it, the amounts are what a death releases.
        shift: The age shift for which `input` is the base table, and `second_order` too if that is a period table.
            For two tables with different shifts, use `shifted_table`.
    """
    input, second_order = (shifted(each, shift) if each.kind == "period" else each for each in (input, second_order))
    holding = _holding(portfolio, [input, second_order], ages, year, lives)
    first, sign = holding.rates(input), 1 if cover == "death" else -1
    worth = holding.annuities(input, interest)
    rows: list[dict[str, Any]] = [
        {
            "weight": weight,
            "expected": distribution.mean,
            "allowed": stakes @ first,
            "margin": sign * (stakes @ first / distribution.mean - 1),
            "level": distribution.level(float(stakes @ first), cover),
            "required_margin": distribution.margin(level, cover),
        }
        for weight, stakes, distribution in _distributions(holding, second_order, worth, estimated_from)
    ]
    message = " ".join(
        f"By {row['weight']}, the margin of {row['margin']:.1%} suffices with a probability of "
        f"{'over 99.9%' if row['level'] > 0.999 else format(row['level'], '.1%')}; "
        f"{100 * level:g}% takes {row['required_margin']:.1%}."
        for row in rows
    )
    short = [row for row in rows if row["level"] < level - 1e-9]
    findings = {name: {row["weight"]: row[name] for row in rows} for name in ("level", "required_margin")}
    verdict = Verdict(not short, message, short)
    return Result(
        pl.DataFrame(rows),
        {**holding.findings, **findings},
        {ADEQUATE.name: verdict},
        keys=("weight",),
        notes=holding.notes,
    )


@_annuities_survive
@_shifts_a_base_table
@method("margin", per_sex=False, formula="the least s with P(a year's claims <= (1 + s) * their mean) >= level")
def adequate_margin(
    input: Rates,
    portfolio: Portfolio,
    cover: Cover,
    level: Level = 0.95,
    weight: Weight | None = None,
    ages: Ages | None = None,
    year: Year | None = None,
    lives: Size | None = None,
    estimated_from: Observed | Positive | None = None,
    interest: Interest | None = None,
    shift: AgeShift | None = None,
) -> Result:
    """The margin that reaches a level in the user's own portfolio, for `add_margins`. See `adequacy`.

    Args:
        input: The best estimate.
        portfolio: Experience, or a portfolio, as for `adequacy`.
        cover: `death` loses by too many deaths, `survival` by too few.
        level: The probability that the margin suffices for one year.
        weight: By `lives` or by `amounts`. By default, whichever needs more.
        ages: The first and last age of the portfolio. The margin holds at all ages.
        year: The year of the experience whose exposure is the portfolio. By default the latest; with `lives`, all.
            For a portfolio under a generation table, the year in which its lives have their ages.
        lives: Scale the portfolio to this many lives.
        estimated_from: The experience that the best estimate rests on, or its number of deaths.
        interest: For survival cover: the amounts are yearly annuities in payment, valued on `input` at this rate.
        shift: The age shift for which `input` is the base table.
    """
    given, input = input, shifted(input, shift)
    holding = _holding(portfolio, [input], ages, year, lives)
    found = _distributions(holding, input, holding.annuities(input, interest), estimated_from)
    margins = {by: distribution.margin(level, cover) for by, _, distribution in found}
    if weight and weight not in margins:
        raise TafelwerkError(f"'{portfolio.name}' has no amounts with their squares. Use weight = \"lives\".")
    margin = margins[weight] if weight else max(margins.values())
    if cover == "survival" and margin >= 1:
        raise TafelwerkError(
            f"a year without a death is so likely in '{portfolio.name}' that only q = 0 reaches {100 * level:g}%. "
            "Lower `level`, or scale the portfolio with `lives`."
        )
    findings = {**holding.findings, "margin": margin, **{f"margin_by_{by}": size for by, size in margins.items()}}
    rows = given.frame.select("sex", "age").unique(maintain_order=True)
    return Result(rows.with_columns(margin=margin), findings, notes=holding.notes)
