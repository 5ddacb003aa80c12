"""What an actuary does to crude rates before graduating them, on record."""

from typing import Annotated

import polars as pl
from pydantic import BaseModel, ConfigDict, Field, StringConstraints

from tafelwerk.errors import TafelwerkError, spans
from tafelwerk.results import Result
from tafelwerk.tables import Table
from tafelwerk.toolkit.declarations import SAME, Input, method, refuse_if
from tafelwerk.toolkit.experience import summed
from tafelwerk.toolkit.parameters import Age, Ages, Experience, span


@refuse_if(
    lambda ages, at: not ages[0] <= at <= ages[1], "`at` is {at}. Choose one of the pooled ages, {ages[0]}-{ages[1]}."
)
@method("experience", formula="exposure and deaths of the pooled ages are summed at one of them")
def pool_ages(input: Experience, ages: Ages, at: Age) -> Result:
    """Pool thin ages into one, which then carries the weight of them all. Further dimensions are summed.

    Args:
        input: The experience.
        ages: The first and last age to pool.
        at: The age among them that stands for the pool. For the youngest ages, usually the last.
    """
    pooled = pl.col("age").is_between(*ages)
    if not input.frame.filter(pooled)["exposure"].sum():
        raise TafelwerkError(f"'{input.name}' has no exposure at the ages {spans(span(ages))}. Widen them.")
    moved = input.frame.with_columns(age=pl.when(pooled).then(at).otherwise(pl.col("age")))
    table = summed(Table(input.kind, moved, input.keys, input.meta, input.name))
    pool = table.where(age=at).frame
    return Result(table.frame, {"pooled_exposure": pool["exposure"][0], "pooled_deaths": pool["deaths"][0]})


class Override(BaseModel):
    """One rate that replaces the observed one."""

    model_config = ConfigDict(extra="forbid", allow_inf_nan=False)

    age: Age
    q: Annotated[float, Field(ge=0, le=1)]
    reason: Annotated[str, StringConstraints(strip_whitespace=True, min_length=1)]


@method(SAME, formula="q is replaced; for crude rates, deaths = q * exposure")
def override_rates(input: Annotated[Table, Input("crude", "period")], rates: list[Override]) -> Result:
    """Replace single rates, each for a reason that goes into the lineage and the report.

    In crude rates the deaths change with the rate, so a graduation fits and is tested against the corrected deaths.
    Figures that came with the old rate, such as its bounds, become blank. `fit_tests` tests a table against the
    deaths as observed.

    Args:
        input: Crude rates or a table.
        rates: A list such as `[{age = 43, q = 0.009, reason = "One claim was reported twice."}]`. It may be empty.
    """
    ages = [rate.age for rate in rates]
    if twice := {age for age in ages if ages.count(age) > 1}:
        raise TafelwerkError(f"age {spans(twice)} is overridden twice. Keep one entry.")
    record = [
        {"age": rate.age, "was": was, "q": rate.q, "reason": rate.reason}
        for rate, was in zip(rates, input.at(ages), strict=True)
    ]
    frame, lasting = input.frame, (*input.keys, "exposure", "deaths")
    stale = [column.name for column in frame if column.dtype.is_float() and column.name not in lasting]
    for rate in rates:
        changes: dict[str, pl.Expr] = {name: pl.lit(None) for name in stale}
        changes["q"] = pl.lit(rate.q)
        if input.kind == "crude":
            changes["deaths"] = pl.col("exposure") * rate.q
        here = pl.col("age") == rate.age
        frame = frame.with_columns(pl.when(here).then(new).otherwise(name).alias(name) for name, new in changes.items())
    return Result(frame, {"overrides": record} if record else {})
