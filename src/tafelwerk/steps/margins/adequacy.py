"""Whether a first-order table is prudent enough for the user's own portfolio, and the margin that would be."""

from typing import Any

import numpy as np
import polars as pl

from tafelwerk.errors import TafelwerkError
from tafelwerk.methods.adequacy import Claims, Cover
from tafelwerk.methods.arrays import Floats
from tafelwerk.results import CheckSpec, Result, Verdict
from tafelwerk.steps.margins.holdings import Holding, Portfolio, distributions, holding_of
from tafelwerk.steps.margins.mortality import Assessment, assess
from tafelwerk.tables import Table
from tafelwerk.toolkit.declarations import method, refuse_if
from tafelwerk.toolkit.dispersion import Dispersion
from tafelwerk.toolkit.parameters import Ages, AgeShift, Interest, Level, Observed, Positive, Rates, Size, Weight, Year
from tafelwerk.toolkit.prudence import stated_probability
from tafelwerk.toolkit.rates import shifted

ADEQUATE = CheckSpec("adequate", "The first-order table reaches the wanted level, by lives and by amounts.")

BORNE_OUT = CheckSpec("borne_out", "The observed deaths are not clearly on the losing side of the best estimate.")


def _claims(
    holding: Holding, portfolio: Table, best: Table, worth: Floats | None, found: Assessment, weight: Weight | None
) -> list[tuple[Weight, Floats, Claims]]:
    each = list(distributions(holding, holding.rates(best), worth, found.levels))
    if weight == "amounts" and len(each) < 2:
        raise TafelwerkError(f"'{portfolio.name}' has no amounts with their squares. Use weight = \"lives\".")
    return each


def _required(distribution: Claims, estimate: float, level: float, cover: Cover) -> float:
    """The margin goes on the best estimate, so it must also make up the gap to the claims' own mean."""
    own, gap, sign = distribution.margin(level, cover), distribution.mean / estimate, 1 if cover == "death" else -1
    return own if np.isclose(gap, 1, rtol=1e-12, atol=0) else max(sign * (gap * (1 + sign * own) - 1), 0.0)


def _spread(found: Assessment, dispersion: Dispersion | None) -> dict[str, Any]:
    return {"dispersion": {weight: level.dispersion for weight, level in found.levels.items()}} if dispersion else {}


def _notes(holding: Holding, found: Assessment, best: Table) -> list[str]:
    unmeasured = (
        f"No claims by amounts could be held against '{best.name}', so it is taken to be right by amounts too. "
        "Name experience with amounts as `estimated_from` to measure that."
    )
    lacking = "amount" in holding.frame.columns and "amounts" not in found.notes
    return [*holding.notes, *found.notes.values(), *[unmeasured] * lacking]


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
    weight: Weight | None = None,
    dispersion: Dispersion | None = None,
) -> Result:
    """The confidence level that a first-order table really gives in a portfolio, and the margin for a wanted level.

    The level is the probability that the table suffices for one year, all sexes together. It comes from the
    distribution of the claims itself, not from a normal approximation. Lives die independently: a change of trend
    or a catastrophe is not covered.

    The row by amounts appears where the portfolio has them. Its mean is the best estimate at the level that the
    claims of `estimated_from` show, or else those of `portfolio`, and the error of that level is allowed for. Both
    margins are shares of the best estimate. The check also fails if the deaths clearly contradict that estimate.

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
        weight: Assess only by `lives` or only by `amounts`.
        dispersion: The variance of the deaths over that of independent ones: a number, or `estimated`.
    """
    input, second_order = (shifted(each, shift) if each.kind == "period" else each for each in (input, second_order))
    holding = holding_of(portfolio, [input, second_order], ages, year, lives)
    first, best, sign = holding.rates(input), holding.rates(second_order), 1 if cover == "death" else -1
    found = assess(second_order, portfolio, cover, ages, estimated_from, dispersion)
    worth = holding.annuities(input, interest)
    rows: list[dict[str, Any]] = [
        {
            "weight": by,
            "expected": distribution.mean,
            "allowed": stakes @ first,
            "margin": sign * (stakes @ first / (stakes @ best) - 1),
            "level": distribution.level(float(stakes @ first), cover),
            "required_margin": _required(distribution, float(stakes @ best), level, cover),
        }
        for by, stakes, distribution in _claims(holding, portfolio, second_order, worth, found, weight)
        if weight in (None, by)
    ]
    sentences = [
        f"By {row['weight']}, the margin of {row['margin']:.1%} suffices with a probability of "
        f"{stated_probability(row['level'])}; "
        f"{100 * level:g}% takes {row['required_margin']:.1%}."
        for row in rows
    ]
    doubts = [each.message for each in [found.borne_out] if each and not each.passed]
    short = [row for row in rows if row["level"] < level - 1e-9]
    findings = {name: {row["weight"]: row[name] for row in rows} for name in ("level", "required_margin")}
    verdict = Verdict(not short and not doubts, " ".join([*doubts, *sentences, *found.notes.values()]), short)
    return Result(
        pl.DataFrame(rows),
        {**holding.findings, **findings, **_spread(found, dispersion)},
        {ADEQUATE.name: verdict},
        keys=("weight",),
        notes=_notes(holding, found, second_order),
    )


@_annuities_survive
@_shifts_a_base_table
@method(
    "margin",
    per_sex=False,
    checks=[BORNE_OUT],
    formula="the least s with P(a year's claims <= (1 + s) * their mean) >= level",
)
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
    dispersion: Dispersion | None = None,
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
        dispersion: The variance of the deaths over that of independent ones: a number, or `estimated`.
    """
    given, input = input, shifted(input, shift)
    holding = holding_of(portfolio, [input], ages, year, lives)
    found, q = assess(input, portfolio, cover, ages, estimated_from, dispersion), holding.rates(input)
    each = _claims(holding, portfolio, input, holding.annuities(input, interest), found, weight)
    margins = {by: _required(distribution, float(stakes @ q), level, cover) for by, stakes, distribution in each}
    margin = margins[weight] if weight else max(margins.values())
    if cover == "survival" and margin >= 1:
        raise TafelwerkError(
            f"a year without a death is so likely in '{portfolio.name}' that only q = 0 reaches {100 * level:g}%. "
            "Lower `level`, or scale the portfolio with `lives`."
        )
    findings = {**holding.findings, "margin": margin, **{f"margin_by_{by}": size for by, size in margins.items()}}
    rows = given.frame.select("sex", "age").unique(maintain_order=True)
    checks = {BORNE_OUT.name: found.borne_out} if found.borne_out else {}
    findings |= _spread(found, dispersion)
    return Result(rows.with_columns(margin=margin), findings, checks, notes=_notes(holding, found, input))
