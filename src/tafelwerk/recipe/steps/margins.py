"""Safety margins, and the first-order table that they give."""

from typing import Annotated

import numpy as np
from pydantic import Field

from tafelwerk.errors import TafelwerkError, spans
from tafelwerk.methods import margins
from tafelwerk.methods.arrays import Floats, round_half_away
from tafelwerk.recipe.registry import method
from tafelwerk.recipe.steps.checks import PRUDENT, Cover, prudence
from tafelwerk.recipe.steps.splicing import Decimals
from tafelwerk.recipe.steps.weights import lives_at
from tafelwerk.recipe.types import Ages, Level, Lives, Margin, Period, Positive, span
from tafelwerk.results import Result
from tafelwerk.tables import Table

#: The bound catches 10 meant as per cent.
Share = Annotated[float, Field(ge=0, le=1)]


def model_portfolio(table: Table, portfolio: Table, ages: Ages, lives: float | None) -> dict[str, Floats]:
    """Lives at these ages for each sex of `table`, scaled so that all of them add up to `lives`."""
    if lacking := [sex for sex in table.sexes if sex not in portfolio.sexes]:
        raise TafelwerkError(f"'{portfolio.name}' has no lives of sex {lacking[0]}. Name the step's `sexes`.")
    counts = {sex: lives_at(portfolio.where(sex=sex), span(ages)) for sex in table.sexes}
    total = sum(each.sum() for each in counts.values())
    if total == 0:
        raise TafelwerkError(f"'{portfolio.name}' has no lives at the ages {spans(span(ages))}. Choose others.")
    return {sex: each * ((lives or total) / total) for sex, each in counts.items()}


def _stacked(table: Table, ages: Ages, sexes: list[str], column: str = "q") -> Floats:
    return np.concatenate([table.where(sex=sex).at(span(ages), column) for sex in sexes])


@method("margin", per_sex=False, formula="s = u(level) * sqrt(sum l q (1 - q)) / sum l q")
def fluctuation_margin(
    input: Period,
    portfolio: Lives,
    ages: Ages,
    lives: Positive | None = None,
    level: Level = 0.95,
    by_sex: bool = False,
    share: Annotated[float, Field(gt=0, le=1)] | None = None,
) -> Result:
    """The margin that covers a year's random fluctuation in a model portfolio's deaths.

    Args:
        input: The second-order table.
        portfolio: Gives the model portfolio its shape by sex and age.
        ages: The first and last age of the model portfolio. The margin holds at all ages.
        lives: The size of the model portfolio, all sexes together.
        level: The probability that the margin suffices.
        by_sex: Give each sex a margin for its own lives, in place of one margin for all.
        share: In place of `lives`: the model portfolio is this share of `portfolio`, such as 0.05.
    """
    if (lives is None) == (share is None):
        raise TafelwerkError("give the model portfolio's size, either as `lives` or as a `share` of the portfolio.")
    counts = {sex: each * (share or 1) for sex, each in model_portfolio(input, portfolio, ages, lives).items()}
    margin = {}
    for sexes in [[sex] for sex in input.sexes] if by_sex else [input.sexes]:
        size = margins.fluctuation_margin(
            np.concatenate([counts[s] for s in sexes]), _stacked(input, ages, sexes), level
        )
        margin.update(dict.fromkeys(sexes, size))
    frame = input.frame.select("sex", "age")
    return Result(
        frame.with_columns(margin=frame["sex"].replace_strict(margin)),
        {
            "margin": margin if by_sex else size,
            "lives": {sex: each.sum() for sex, each in counts.items()},
            "expected_deaths": np.concatenate(list(counts.values())) @ _stacked(input, ages, input.sexes),
        },
    )


@method("values", per_sex=False, formula="level = Φ(sum l q s / sqrt(sum l q (1 - q)))")
def safety_level(
    input: Period, margin: Margin, portfolio: Lives, bands: Annotated[list[Ages], Field(min_length=1)], lives: Positive
) -> Result:
    """The probability that a margin covers a year's deaths in other portfolios.

    Args:
        input: The second-order table.
        margin: The margin to assess.
        portfolio: Gives each portfolio its shape by sex and age.
        bands: The first and last age of each portfolio.
        lives: The size of each portfolio, all sexes together.
    """
    levels = [
        margins.safety_level(
            np.concatenate(list(model_portfolio(input, portfolio, band, lives).values())),
            _stacked(input, band, input.sexes),
            _stacked(margin, band, input.sexes, "margin"),
        )
        for band in bands
    ]
    first, last = np.array(bands).T
    return Result({"first_age": first, "last_age": last, "level": levels}, keys=("first_age", "last_age"))


@method(
    "period", checks=[PRUDENT], formula="death cover: q (1 + s)(1 + r), at most 1; survival cover: q (1 - s)(1 - r)"
)
def add_margins(
    input: Period,
    cover: Cover,
    fluctuation: Margin | Share = 0.0,
    error: Share | list[Share] = 0.0,
    total_decimals: Decimals | None = None,
    decimals: Decimals | None = None,
) -> Result:
    """The first-order table: second order with the margins for fluctuation and for error.

    A closing rate of 1 stays 1.

    Args:
        input: The second-order table.
        cover: `death` raises the rates, `survival` lowers them.
        fluctuation: The margin s: a step that computes it, or a number such as 0.074.
        error: The margin r, or its components, which are added.
        total_decimals: Round the total margin; 2 gives whole per cent.
        decimals: Round the rates.
    """
    x, sign = input.ages, 1 if cover == "death" else -1
    s = fluctuation.at(x, "margin") if isinstance(fluctuation, Table) else np.full(x.size, fluctuation)
    r = float(np.sum(error))
    if cover == "survival" and (r >= 1 or (s >= 1).any()):
        raise TafelwerkError(
            f"the margin takes q to 0 or below at age {spans(x if r >= 1 else x[s >= 1])}. "
            "Use a larger model portfolio or a lower margin."
        )
    total = sign * ((1 + sign * s) * (1 + sign * r) - 1)
    if total_decimals is not None:
        total = round_half_away(total, total_decimals)
    second = input.at(x)
    q = np.where(second == 1, 1, np.minimum(second * (1 + sign * total), 1))
    if decimals is not None:
        q = round_half_away(q, decimals)

    def extent(values: Floats) -> object:
        return values[0] if np.ptp(values) == 0 else [values.min(), values.max()]

    verdict = prudence(input.frame.select("age"), q, second, cover)
    findings = {"fluctuation_margin": extent(s), "error_margin": r, "total_margin": extent(total)}
    return Result({"age": x, "q": q}, findings, {"prudent": verdict})
