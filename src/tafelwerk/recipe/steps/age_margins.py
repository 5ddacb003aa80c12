"""Safety margins that differ by age. `add_margins` applies them."""

from typing import Annotated

import numpy as np
import scipy
from pydantic import Field

from tafelwerk.errors import TafelwerkError, spans
from tafelwerk.methods import age_margins
from tafelwerk.methods.margins import safety_level
from tafelwerk.recipe.registry import method
from tafelwerk.recipe.steps.weights import lives_at
from tafelwerk.recipe.types import Age, Ages, Level, Lives, NonNegative, Period, Positive, span
from tafelwerk.results import CheckSpec, Result, Verdict


@method(
    "margin",
    checks=[CheckSpec("level_reached", "The margins together reach the level for the whole model portfolio.")],
    formula="s(X) = u(k) sd(X) / expected(X) for a group X of k ages; u(k) = u(level) sd(all) / sum of sd(runs of k)",
)
def margin_by_age(
    input: Period,
    portfolio: Lives,
    ages: Ages,
    lives: Positive | None = None,
    level: Level = 0.99,
    least_deaths: NonNegative = 5,
    age_level: Level = 0.5,
) -> Result:
    """Fluctuation margins that give every age the same safety, with thin ages joined into minimal groups.

    Each sex is a portfolio of its own. Ages outside `ages` take the margin of the nearest age, except that age 0 is
    a group of its own if the portfolio has lives there.

    Args:
        input: The second-order table.
        portfolio: Gives the model portfolio its shape by age.
        ages: The first and last age that are grouped, and for which the level holds.
        lives: The size of the model portfolio for each sex, over all its ages. By default, its own.
        level: The probability that the margins together cover a year's deaths.
        least_deaths: Ages are joined until they expect this many deaths. With 0, each age stands alone.
        age_level: The least probability that the margin suffices at a single age.
    """
    x, size = span(ages), lives_at(portfolio, portfolio.ages).sum()
    if not size:
        raise TafelwerkError(f"'{portfolio.name}' has no lives. Choose another portfolio.")
    scale = (lives or size) / size
    counts, q = scale * lives_at(portfolio, x), input.at(x)
    grouped = age_margins.grouped_margin(counts, q, level, least=least_deaths, age_level=age_level)
    margin = np.interp(input.ages, x, grouped.margin)
    if x[0] > 0 and input.ages[0] == portfolio.ages[0] == 0:
        infants, rate = scale * lives_at(portfolio, [0])[0], input.at([0])[0]
        if infants * rate > 0:
            margin[0] = grouped.age_quantile * np.sqrt((1 - rate) / (infants * rate))
    reached = safety_level(counts, q, grouped.margin)
    joined = np.flatnonzero(np.bincount(grouped.groups) > 1)
    findings = {
        "groups": ", ".join(spans(x[grouped.groups == group]) for group in joined) or "single ages",
        "age_level": scipy.special.ndtr(grouped.age_quantile),
        "level_reached": reached,
    }
    verdict = Verdict(reached >= level - 1e-12, f"The level reached is {reached:.2%}; the aim is {level:.2%}.")
    return Result({"age": input.ages, "margin": margin}, findings, {"level_reached": verdict})


@method("margin", formula="q s = (c0 + c1 x + c2 x^2 + ...) / e(x), with e the curtate life expectancy")
def margin_by_expectancy(
    input: Period, coefficients: Annotated[list[float], Field(min_length=1)], fade_from: Age | None = None
) -> Result:
    """A loading over life expectancy, which rises with age as an amount and falls as a share of q.

    Args:
        input: The second-order table, ending with q = 1.
        coefficients: The polynomial in the age, from the constant up. The 2001 CSO has `[0.0056, -0.00016, 0.000008]`.
        fade_from: From this age, the loading falls linearly to 0 at the closing age. The 2001 CSO has 100.
    """
    x, q = input.ages, input.at(input.ages)
    loading = age_margins.expectancy_loading(x, q, coefficients)
    if fade_from is not None:
        if not x[0] <= fade_from < x[-1]:
            raise TafelwerkError(f"`fade_from` must be one of the ages {spans(x[:-1])}.")
        loading[fade_from - x[0] :] = np.linspace(loading[fade_from - x[0]], 0, x[-1] - fade_from + 1)
    if (loading < 0).any():
        raise TafelwerkError(f"the loading is negative at age {spans(x[loading < 0])}. Check the coefficients' signs.")
    if not q.all():
        raise TafelwerkError(f"q is 0 at age {spans(x[q == 0])}, where no share of it gives the loading. Graduate it.")
    return Result({"age": x, "margin": loading / q})
