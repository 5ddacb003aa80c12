"""A margin by age from the graduation's own uncertainty and the portfolio's own size."""

from typing import Any

import numpy as np
import polars as pl

from tafelwerk.errors import TafelwerkError, spans
from tafelwerk.methods.adequacy import Cover
from tafelwerk.results import Result
from tafelwerk.steps.margins.holdings import Portfolio, distributions, holding_of
from tafelwerk.steps.margins.mortality import Mortality
from tafelwerk.tables import Table
from tafelwerk.toolkit.amounts import claim_growth
from tafelwerk.toolkit.declarations import method
from tafelwerk.toolkit.dispersion import Dispersion, of_policies
from tafelwerk.toolkit.parameters import Level, Rates, Size, Weight, Year
from tafelwerk.toolkit.rates import look_up
from tafelwerk.toolkit.sexes import counted_once


@method(
    "margin",
    per_sex=False,
    formula="q (1 + s) = the larger, by lives and by amounts, of q exp(sqrt(ln(bound / q)^2 + ln(1 + fluctuation)^2))",
)
def margin_from_bounds(
    input: Rates,
    portfolio: Portfolio,
    cover: Cover,
    level: Level = 0.95,
    year: Year | None = None,
    lives: Size | None = None,
    dispersion: Dispersion | None = None,
) -> Result:
    """A margin at each age for the error of the graduation and for a year's fluctuation, for `add_margins`.

    The error reaches to the graduation's own bound, so it grows where deaths are few and beyond the data. The
    fluctuation is that of the portfolio's own claims, as in `adequate_margin`. The two are independent, and add up
    as such. Where the graduation has mortality by amounts too, each age takes the more prudent of the two.

    Args:
        input: A graduation with bounds, such as `bayesian_graduation`. Its `level` sets how much error is covered.
        portfolio: Experience, or a portfolio, as for `adequacy`.
        cover: `death` loses by too many deaths, `survival` by too few.
        level: The probability that the part for fluctuation suffices for one year.
        year: The year of the experience whose exposure is the portfolio. By default the latest; with `lives`, all.
        lives: Scale the portfolio to this many lives.
        dispersion: The variance of the deaths over that of independent ones: a number, or `estimated`.
    """
    sign, side = (1, "upper") if cover == "death" else (-1, "lower")
    if f"q_{side}" not in input.frame.columns:
        raise TafelwerkError(
            f"'{input.name}' has no bounds. Name the graduation itself, such as `bayesian_graduation`."
        )
    q = input.frame["q"].to_numpy()
    if not q.all():
        raise TafelwerkError(f"q is 0 at age {spans(input.frame['age'].filter(q == 0))}. Graduate '{input.name}'.")
    holding = holding_of(portfolio, [input], None, year, lives)
    sizes = of_policies(portfolio if portfolio.kind == "experience" else None, dispersion)
    columns: dict[Weight, str] = {"lives": "q"}
    if "amount" in holding.frame.columns or "q_by_amounts" in input.frame.columns:
        columns["amounts"] = "q_by_amounts" if "q_by_amounts" in input.frame.columns else "q"

    fluctuations: dict[Weight, float] = {}
    needed = {}
    for weight, column in columns.items():
        best, bound = (input.frame[name].to_numpy() for name in (column, f"{column}_{side}"))
        rates = look_up(input, holding.frame, holding.year, column=column)
        growth = claim_growth(counted_once(portfolio)) if weight == "amounts" and portfolio.kind == "experience" else 1
        mortality = Mortality(dispersion=sizes[weight], growth=growth)
        found = list(distributions(holding, rates, None, {weight: mortality}))
        fluctuations[weight] = found[0][2].margin(level, cover) if found else fluctuations["lives"]
        if sign * fluctuations[weight] <= -1 or not bound.all():
            raise TafelwerkError(
                f"deaths are so few in '{portfolio.name}' that only q = 0 is prudent. Lower `level`, or give `lives`."
            )
        reach = np.hypot(np.log(bound / best), np.log1p(sign * fluctuations[weight]))
        needed[weight] = sign * (best * np.exp(sign * reach) / q - 1)
    margins = input.frame.select("sex", "age", margin=pl.Series(np.maximum(np.max(list(needed.values()), axis=0), 0)))
    # Every policy year, year of birth or class takes the largest margin at an age.
    margins = margins.group_by("sex", "age").max().sort("sex", "age")
    expected = holding.frame["lives"].to_numpy() * holding.rates(input)
    met = look_up(Table("period", margins.rename({"margin": "q"}), name=input.name), holding.frame)
    findings: dict[str, Any] = {
        **holding.findings,
        "fluctuation_margin": fluctuations,
        "mean_margin": np.average(met, weights=expected),
    }
    if dispersion:
        findings["dispersion"] = {weight: sizes[weight] for weight in columns}
    return Result(margins, findings, meta={"cover": cover}, notes=holding.notes)
