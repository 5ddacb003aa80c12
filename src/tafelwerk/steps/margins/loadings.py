"""The first-order table from its margins, and a loading that needs no portfolio."""

from typing import Annotated

import numpy as np
from pydantic import AfterValidator, Field

from tafelwerk.errors import TafelwerkError, spans
from tafelwerk.methods import margins
from tafelwerk.methods.adequacy import Cover
from tafelwerk.methods.arrays import Floats, round_half_away, scaled
from tafelwerk.results import Result
from tafelwerk.tables import Table
from tafelwerk.toolkit.declarations import SAME, method
from tafelwerk.toolkit.parameters import (
    Age,
    Decimals,
    Margin,
    Period,
    Rates,
)
from tafelwerk.toolkit.prudence import PRUDENT, prudence


def _fraction(margin: float) -> float:
    if not 0 <= margin <= 1:
        raise ValueError("a margin is a fraction from 0 to 1, such as 0.1 for 10 %")
    return margin


Share = Annotated[float, AfterValidator(_fraction)]


@method(
    SAME,
    along_age=True,
    checks=[PRUDENT],
    formula="death cover: q (1 + s)(1 + r), at most 1; survival cover: q (1 - s)(1 - r)",
)
def add_margins(
    input: Rates,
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
    if isinstance(fluctuation, Table) and fluctuation.meta.get("cover", cover) != cover:
        raise TafelwerkError(
            f"'{fluctuation.name}' is for {fluctuation.meta['cover']} cover. Give both steps the same `cover`."
        )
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
    q = scaled(second, 1 + sign * total)
    if decimals is not None:
        q = round_half_away(q, decimals)

    def extent(values: Floats) -> object:
        return values[0] if np.ptp(values) == 0 else [values.min(), values.max()]

    verdict = prudence(input.frame.select("age"), q, second, cover)
    findings = {"fluctuation_margin": extent(s), "error_margin": r, "total_margin": extent(total)}
    return Result({"age": x, "q": q}, findings, {"prudent": verdict})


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
    loading = margins.expectancy_loading(x, q, coefficients)
    if fade_from is not None:
        if not x[0] <= fade_from < x[-1]:
            raise TafelwerkError(f"`fade_from` must be one of the ages {spans(x[:-1])}.")
        loading[fade_from - x[0] :] = np.linspace(loading[fade_from - x[0]], 0, x[-1] - fade_from + 1)
    if (loading < 0).any():
        raise TafelwerkError(f"the loading is negative at age {spans(x[loading < 0])}. Check the coefficients' signs.")
    if not q.all():
        raise TafelwerkError(f"q is 0 at age {spans(x[q == 0])}, where no share of it gives the loading. Graduate it.")
    return Result({"age": x, "margin": loading / q})
