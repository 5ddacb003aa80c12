"""Classical graduation."""

from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from tafelwerk.errors import TafelwerkError, spans
from tafelwerk.methods import whittaker
from tafelwerk.recipe.registry import Input, method
from tafelwerk.recipe.steps.experience import usable_ages
from tafelwerk.recipe.steps.fit import FIT_CHECKS, fit_verdicts
from tafelwerk.recipe.steps.weights import counts_at, lives_at
from tafelwerk.recipe.types import Ages, Lives, Positive, span
from tafelwerk.results import Result
from tafelwerk.tables import Table


@method(
    "period", checks=FIT_CHECKS, formula="minimise sum w (q - raw)^2 + smoothing * sum (Δ^order q)^2, with sum w = 1"
)
def whittaker_henderson(
    input: Annotated[Table, Input("crude", "period")],
    smoothing: Positive,
    order: Annotated[int, Field(ge=1)] = 2,
    ages: Ages | None = None,
    weights: Lives | None = None,
    outside: Literal["drop", "keep"] = "drop",
) -> Result:
    """Graduate rates by Whittaker-Henderson, with a given smoothing.

    An age without exposure gets its rate from its neighbours. Crude rates are tested against their deaths.

    Args:
        input: Crude rates, or a table to smooth.
        smoothing: The weight of smoothness against fit.
        order: The order of the differences.
        ages: The first and last age. By default the usable ages of crude rates, or all ages of a table.
        weights: Lives by age. By default the exposure of crude rates, or equal weights for a table.
        outside: Whether the input's rates at other ages are dropped, or kept as they are.
    """
    bounds = ages or usable_ages(input)
    if bounds is None:
        raise TafelwerkError(f"no age of '{input.name}' has enough deaths. Give `ages`, or lower its `least_variance`.")
    x = span(bounds)
    if x[0] < input.ages[0] or x[-1] > input.ages[-1]:
        raise TafelwerkError(f"'{input.name}' covers the ages {spans(input.ages)}, not {spans(x)}. Narrow `ages`.")
    if input.kind == "crude":
        exposure, deaths = counts_at(input, x, "exposure"), counts_at(input, x, "deaths")
        if not deaths.any():
            raise TafelwerkError(
                f"'{input.name}' has no death at the ages {spans(x)}, so there is nothing to graduate."
            )
        raw = np.divide(deaths, exposure, out=np.zeros(x.size), where=exposure > 0)
        w = lives_at(weights, x) * (exposure > 0) if weights else exposure
    else:
        raw, w = input.at(x), lives_at(weights, x) if weights else np.ones(x.size)
    graduation = whittaker.whittaker_henderson(raw, w, order=order, smoothing=smoothing)
    q, freedom = graduation.values, graduation.degrees_of_freedom

    findings: dict[str, object] = {"ages": bounds, "degrees_of_freedom": freedom}
    if not w.all():
        findings["ages_without_weight"] = spans(x[w == 0])
    verdicts = {}
    if input.kind == "crude":
        verdicts = fit_verdicts(x, deaths, exposure * q, exposure * q * (1 - q), freedom)
    if outside == "keep":
        others = np.setdiff1d(input.ages, x)
        x, q = np.concatenate([x, others]), np.concatenate([q, input.at(others)])
    return Result({"age": x, "q": q}, findings, verdicts)
