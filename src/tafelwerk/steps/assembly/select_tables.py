"""Select and ultimate tables."""

from typing import Annotated

import numpy as np
import polars as pl
from pydantic import Field

from tafelwerk.errors import TafelwerkError, spans
from tafelwerk.methods.arrays import scaled
from tafelwerk.results import Result
from tafelwerk.tables import Table
from tafelwerk.toolkit.declarations import Input, method
from tafelwerk.toolkit.parameters import Age, Factor, Period, span
from tafelwerk.toolkit.rates import look_up

Select = Annotated[Table, Input("select")]


def _factors(table: Table) -> list[float]:
    """The factors of the select years, from a step of `selection_factors`."""
    frame = table.frame
    if not {"policy_year", "factor"} <= set(frame.columns) or frame["policy_year"].is_duplicated().any():
        raise TafelwerkError(f"'{table.name}' must hold one factor for each policy year. Use `selection_factors`.")
    frame = frame.sort("policy_year")
    if frame["policy_year"][0] != 1 or frame.height < 2:
        raise TafelwerkError(f"'{table.name}' must start with policy year 1 and end with the ultimate years.")
    if lacking := spans(frame.filter(pl.col("factor").fill_null(0) <= 0)["policy_year"]):
        raise TafelwerkError(f"'{table.name}' has too few deaths in policy year {lacking}. Pool years in bands.")
    # A band of policy years is keyed by its first.
    return [float(f) for f in frame["factor"].to_numpy()[:-1].repeat(np.diff(frame["policy_year"].to_numpy()))]


@method("select", formula="q(x, policy year k) = factor(k) * ultimate q(x), with x the attained age")
def select_table(
    input: Period, factors: Annotated[list[Factor], Field(min_length=1)] | Annotated[Table, Input("values")]
) -> Result:
    """A select and ultimate table, from the ultimate table and a factor for each select year.

    Args:
        input: The ultimate table. It becomes the last policy year, which stands for all later ones.
        factors: For the policy years 1, 2 and so on: a list, or a step of `selection_factors`.
    """
    steps, x = [*(_factors(factors) if isinstance(factors, Table) else factors), 1.0], input.ages
    columns = {
        "policy_year": span((1, len(steps))).repeat(x.size),
        "age": np.tile(x, len(steps)),
        "q": np.concatenate([scaled(input.at(x), factor) for factor in steps]),
    }
    return Result(columns, {"factors": steps[:-1]}, meta={"select": len(steps) - 1})


@method("period", formula="q(x) = select q(x, policy year x - entry age + 1)")
def select_rates(input: Select, entry_age: Age | None = None) -> Result:
    """The rates that one entry age passes through, for premiums and reserves; or else the ultimate table.

    Args:
        input: The select and ultimate table.
        entry_age: The age in policy year 1. By default, the ultimate rates are given.
    """
    last, x = int(input.frame["policy_year"].to_numpy().max()), input.ages
    if entry_age is not None and entry_age not in x:
        raise TafelwerkError(f"'{input.name}' covers the ages {spans(x)}. Choose an `entry_age` among them.")
    # Published tables often start their ultimate rates later than their select ones.
    x = input.where(policy_year=last).ages if entry_age is None else x[x >= entry_age]
    years = np.full(x.size, last) if entry_age is None else x - entry_age + 1
    cells = pl.DataFrame({"sex": input.sexes[0], "age": x, "policy_year": years})
    return Result({"age": x, "q": look_up(input, cells)})
