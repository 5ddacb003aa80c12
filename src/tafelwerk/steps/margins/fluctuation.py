"""Margins for random fluctuation in a model portfolio, by the normal approximation as in the papers."""

from collections.abc import Sequence
from typing import Annotated

import numpy as np
import polars as pl
import scipy
from pydantic import Field

from tafelwerk.errors import TafelwerkError, spans
from tafelwerk.methods import margins
from tafelwerk.methods.arrays import Floats
from tafelwerk.results import CheckSpec, Result, Verdict
from tafelwerk.steps.margins.holdings import holding_of
from tafelwerk.steps.margins.mortality import right_by_amounts
from tafelwerk.tables import Table
from tafelwerk.toolkit.amounts import RIGHT_BY_AMOUNTS, need_amounts
from tafelwerk.toolkit.declarations import method, refuse_if
from tafelwerk.toolkit.dispersion import Dispersion, dispersions
from tafelwerk.toolkit.experience import totals, with_amounts
from tafelwerk.toolkit.parameters import (
    Ages,
    Level,
    Lives,
    Margin,
    NonNegative,
    Period,
    Rates,
    Size,
    Weight,
    span,
)
from tafelwerk.toolkit.portfolios import lives_at, model_portfolio
from tafelwerk.toolkit.rates import dimensions, look_up
from tafelwerk.toolkit.rows import within
from tafelwerk.toolkit.sexes import counted_once, of_sex
from tafelwerk.toolkit.weights import weight_of


def _variance_factor(
    table: Table,
    portfolio: Table,
    ages: Ages,
    sexes: Sequence[str],
    weight: Weight | None,
    dispersion: Dispersion | None,
) -> float:
    """The relative variance of these sexes' claims over that of as many independent lives."""
    weight = weight_of(portfolio, weight)
    factor = dispersions(portfolio, dispersion)[weight]
    if weight == "lives":
        return factor
    if portfolio.kind == "crude":
        need_amounts(portfolio)
        portfolio = Table("experience", with_amounts(portfolio), meta={"exposure": "initial"}, name=portfolio.name)
    frame = (
        holding_of(portfolio, [table], ages, None, 1).frame if portfolio.kind in ("experience", "portfolio") else None
    )
    if frame is None or "amount" not in frame.columns:
        raise TafelwerkError(
            f"'{portfolio.name}' has no amounts with their squares. Name experience or a portfolio that has, or use "
            'weight = "lives".'
        )
    frame = frame.filter(pl.col("sex").is_in(sexes) | (table.sexes == ["u"]))
    q, counts = look_up(table, frame), frame[:, ["lives", "amount", "amount_squared"]].to_numpy()
    (deaths, claimed, _), (spread, _, squares) = q @ counts, q * (1 - q) @ counts
    if not claimed * spread:
        raise TafelwerkError(f"'{portfolio.name}' has no amount at risk at these ages. Use weight = \"lives\".")
    return float(factor * squares / spread * (deaths / claimed) ** 2)


def _as_met(table: Table, portfolio: Table, ages: Ages) -> Table:
    """A select or generation table as the mean rates of the portfolio's lives at each age."""
    if table.kind == "period":
        return table
    if portfolio.kind == "population":
        raise TafelwerkError(f"the rates of '{table.name}' need experience or a portfolio, not a population.")
    keys, portfolio = dimensions(table, portfolio), counted_once(portfolio)
    cells = portfolio.frame if portfolio.kind == "portfolio" else totals(portfolio, "initial", keys).frame
    lives = "lives" if portfolio.kind == "portfolio" else "exposure"
    frames, x = [], span(ages)
    for sex in table.sexes:
        own = within(cells, ages).filter(pl.col(lives) > 0, (pl.col("sex") == sex) | (table.sexes == ["u"]))
        position, q = own["age"].to_numpy() - x[0], look_up(table, own, portfolio.meta.get("year"))
        count, deaths = (np.bincount(position, each, x.size) for each in (own[lives], own[lives] * q))
        frames.append(
            pl.DataFrame({"sex": sex, "age": x, "q": np.divide(deaths, count, out=np.zeros(x.size), where=count > 0)})
        )
    return Table("period", pl.concat(frames), name=table.name)


def _stacked(table: Table, ages: Ages, sexes: list[str], column: str = "q") -> Floats:
    return np.concatenate([of_sex(table, sex).at(span(ages), column) for sex in sexes])


@refuse_if(
    lambda lives, share: (lives is None) == (share is None),
    "give the model portfolio's size, either as `lives` or as a `share` of the portfolio.",
)
@method("margin", per_sex=False, checks=[RIGHT_BY_AMOUNTS], formula="s = u(level) * sqrt(sum l q (1 - q)) / sum l q")
def fluctuation_margin(
    input: Rates,
    portfolio: Lives,
    ages: Ages,
    lives: Size | None = None,
    level: Level = 0.95,
    by_sex: bool = False,
    share: Annotated[float, Field(gt=0, le=1)] | None = None,
    weight: Weight | None = None,
    dispersion: Dispersion | None = None,
) -> Result:
    """The margin that covers a year's random fluctuation in a model portfolio's deaths.

    Args:
        input: The second-order table.
        portfolio: Gives the model portfolio its shape by sex and age, and by policy year or year if the rates depend
            on that.
        ages: The first and last age of the model portfolio. The margin holds at all ages.
        lives: The size of the model portfolio, all sexes together.
        level: The probability that the margin suffices.
        by_sex: Give each sex a margin for its own lives, in place of one margin for all.
        share: In place of `lives`: the model portfolio is this share of `portfolio`, such as 0.05. Of
            experience, it is a share of the exposure of all its years together.
        weight: With `amounts`, the claims fluctuate as the portfolio's squared amounts say. The table should then be
            by amounts too. By default by lives, or as crude rates were measured.
        dispersion: The variance of the deaths over that of independent ones: a number, or `estimated`.
    """
    whole, input = input, _as_met(input, portfolio, ages)
    counts = {sex: each * (share or 1) for sex, each in model_portfolio(input, portfolio, ages, lives).items()}
    margin = {}
    for sexes in [[sex] for sex in input.sexes] if by_sex else [input.sexes]:
        size = margins.fluctuation_margin(
            np.concatenate([counts[s] for s in sexes]), _stacked(input, ages, sexes), level
        )
        size *= _variance_factor(input, portfolio, ages, sexes, weight, dispersion) ** 0.5
        margin.update(dict.fromkeys(sexes, size))
    frame = whole.frame.select("sex", "age").unique(maintain_order=True)
    return Result(
        frame.with_columns(margin=frame["sex"].replace_strict(margin)),
        {
            "margin": margin if by_sex else size,
            "lives": {sex: each.sum() for sex, each in counts.items()},
            "expected_deaths": np.concatenate(list(counts.values())) @ _stacked(input, ages, input.sexes),
        },
        right_by_amounts(input, portfolio, ages, weight, dispersion),
    )


@method("values", per_sex=False, checks=[RIGHT_BY_AMOUNTS], formula="level = Φ(sum l q s / sqrt(sum l q (1 - q)))")
def safety_level(
    input: Period,
    margin: Margin,
    portfolio: Lives,
    age_ranges: Annotated[list[Ages], Field(min_length=1)],
    lives: Size,
    weight: Weight | None = None,
    dispersion: Dispersion | None = None,
) -> Result:
    """The probability that a margin covers a year's deaths in other portfolios.

    Args:
        input: The second-order table.
        margin: The margin to assess.
        portfolio: Gives each portfolio its shape by sex and age.
        age_ranges: A list of [first age, last age], one for each portfolio.
        lives: The size of each portfolio, all sexes together.
        weight: With `amounts`, the claims fluctuate as the portfolio's squared amounts say. The table should then be
            by amounts too. By default by lives, or as crude rates were measured.
        dispersion: The variance of the deaths over that of independent ones: a number, or `estimated`.
    """
    levels = [
        margins.safety_level(
            np.concatenate(list(model_portfolio(input, portfolio, ages, lives).values()))
            / _variance_factor(input, portfolio, ages, input.sexes, weight, dispersion),
            _stacked(input, ages, input.sexes),
            _stacked(margin, ages, input.sexes, "margin"),
        )
        for ages in age_ranges
    ]
    first, last = np.array(age_ranges).T
    checks = right_by_amounts(input, portfolio, (first.min(), last.max()), weight, dispersion)
    return Result(
        {"first_age": first, "last_age": last, "level": levels}, checks=checks, keys=("first_age", "last_age")
    )


@refuse_if(
    lambda portfolio, lives: lives is None and portfolio.kind in ("experience", "crude"),
    "the exposure of '{portfolio.name}' does not say how many lives there are in one year. Give `lives`.",
)
@method(
    "margin",
    checks=[
        CheckSpec("level_reached", "The margins together reach the level for the whole model portfolio."),
        RIGHT_BY_AMOUNTS,
    ],
    formula="s(X) = u(k) sd(X) / expected(X) for a group X of k ages; u(k) = u(level) sd(all) / sum of sd(runs of k)",
)
def margin_by_age(
    input: Period,
    portfolio: Lives,
    ages: Ages,
    lives: Size | None = None,
    level: Level = 0.99,
    min_deaths: NonNegative = 5,
    age_level: Level = 0.5,
    weight: Weight | None = None,
    dispersion: Dispersion | None = None,
) -> Result:
    """Fluctuation margins that give every age the same safety, with thin ages joined into minimal groups.

    Each sex is a portfolio of its own. Ages outside `ages` take the margin of the nearest age, except that age 0 is
    a group of its own if the portfolio has lives there.

    Args:
        input: The second-order table.
        portfolio: Gives the model portfolio its shape by age.
        ages: The first and last age that are grouped, and for which the level holds.
        lives: The size of the model portfolio for each sex, over all its ages. By default, its own; needed with
            experience, whose exposure may be that of many years.
        level: The probability that the margins together cover a year's deaths.
        min_deaths: Ages are joined until they expect this many deaths. With 0, each age stands alone.
        age_level: The least probability that the margin suffices at a single age.
        weight: With `amounts`, the claims fluctuate as the portfolio's squared amounts say. The table should then be
            by amounts too. By default by lives, or as crude rates were measured.
        dispersion: The variance of the deaths over that of independent ones: a number, or `estimated`.
    """
    x, size = span(ages), lives_at(portfolio, portfolio.ages).sum()
    if not size:
        raise TafelwerkError(f"'{portfolio.name}' has no lives. Choose another portfolio.")
    scale = (lives or size) / size / _variance_factor(input, portfolio, ages, input.sexes, weight, dispersion)
    counts, q = scale * lives_at(portfolio, x), input.at(x)
    grouped = margins.grouped_margin(counts, q, level, min_deaths=min_deaths, age_level=age_level)
    margin = np.interp(input.ages, x, grouped.margin)
    if x[0] > 0 and input.ages[0] == portfolio.ages[0] == 0:
        infants, rate = scale * lives_at(portfolio, [0])[0], input.at([0])[0]
        if infants * rate > 0:
            margin[0] = grouped.age_quantile * np.sqrt((1 - rate) / (infants * rate))
    reached = margins.safety_level(counts, q, grouped.margin)
    joined = np.flatnonzero(np.bincount(grouped.groups) > 1)
    findings = {
        "groups": ", ".join(spans(x[grouped.groups == group]) for group in joined) or "single ages",
        "age_level": scipy.special.ndtr(grouped.age_quantile),
        "level_reached": reached,
    }
    verdict = Verdict(reached >= level - 1e-12, f"The level reached is {reached:.2%}; the aim is {level:.2%}.")
    return Result(
        {"age": input.ages, "margin": margin},
        findings,
        {"level_reached": verdict, **right_by_amounts(input, portfolio, ages, weight, dispersion)},
    )
