"""Select and ultimate tables."""

from typing import Annotated

import numpy as np
import polars as pl
from pydantic import Field

from tafelwerk.errors import TafelwerkError, spans
from tafelwerk.methods.arrays import scaled
from tafelwerk.results import Result
from tafelwerk.tables import Table
from tafelwerk.toolkit.classes import is_select
from tafelwerk.toolkit.declarations import Input, method
from tafelwerk.toolkit.parameters import Age, Factor, PeriodOrGeneration, span
from tafelwerk.toolkit.rates import look_up
from tafelwerk.toolkit.references import refuse_classes, rows_of


def _factors(table: Table) -> list[float]:
    """The factors of the select years, from a step of `selection_factors`."""
    frame = table.frame
    if not {"policy_year", "factor"} <= set(frame.columns) or frame["policy_year"].is_duplicated().any():
        raise TafelwerkError(f"'{table.name}' must hold one factor for each policy year. Use `selection_factors`.")
    frame = frame.sort("policy_year")
    if frame["policy_year"][0] != 1:
        raise TafelwerkError(f"'{table.name}' must start with policy year 1 and end with the ultimate years.")
    if lacking := spans(frame.filter(pl.col("factor").fill_null(0) <= 0)["policy_year"]):
        raise TafelwerkError(f"'{table.name}' has too few deaths in policy year {lacking}. Pool years in bands.")
    # A band of policy years is keyed by its first.
    return [float(f) for f in frame["factor"].to_numpy()[:-1].repeat(np.diff(frame["policy_year"].to_numpy()))]


@method(
    "select", keeps=["generation"], formula="q(x, policy year k) = factor(k) * ultimate q(x), with x the attained age"
)
def select_table(
    input: PeriodOrGeneration,
    factors: Annotated[list[Factor], Field(min_length=1)] | Annotated[Table, Input("values")],
) -> Result:
    """A select and ultimate table, from the ultimate table and a factor for each select year.

    Args:
        input: The ultimate table. It becomes the last policy year, which stands for all later ones. A generation
            table gives a generation table that is also by policy year.
        factors: For the policy years 1, 2 and so on: a list, or a step of `selection_factors`.
    """
    refuse_classes(input)
    steps, rows = [*(_factors(factors) if isinstance(factors, Table) else factors), 1.0], rows_of(input)
    columns = {
        **({"birth_year": np.tile(rows["birth_year"], len(steps))} if input.kind == "generation" else {}),
        "policy_year": span((1, len(steps))).repeat(rows.height),
        "age": np.tile(rows["age"].cast(pl.Int64), len(steps)),
        "q": np.concatenate([scaled(rows["q"].to_numpy(), factor) for factor in steps]),
    }
    return Result(columns, {"factors": steps[:-1]}, meta={"select": len(steps) - 1})


@method("period", keeps=["generation"], formula="q(x) = select q(x, policy year x - entry age + 1)")
def select_rates(input: Annotated[Table, Input("select", "generation")], entry_age: Age | None = None) -> Result:
    """The rates that one entry age passes through, for premiums and reserves; or else the ultimate table.

    Args:
        input: The select and ultimate table. A generation table by policy year gives a generation table.
        entry_age: The age in policy year 1. By default, the ultimate rates are given.
    """
    if not is_select(input):
        raise TafelwerkError(f"'{input.name}' has no select years. Use it as it is, or add them with `select_table`.")
    last, x = int(input.frame["policy_year"].to_numpy().max()), input.ages
    if entry_age is not None and entry_age not in x:
        raise TafelwerkError(f"'{input.name}' covers the ages {spans(x)}. Choose an `entry_age` among them.")
    # Published tables often start their ultimate rates later than their select ones.
    rows = input.frame.filter(policy_year=last) if entry_age is None else input.frame.filter(pl.col("age") >= entry_age)
    keys = ["birth_year", "age"] if input.kind == "generation" else ["age"]
    rows = rows.select(pl.col(keys).cast(pl.Int64)).unique().sort(keys)
    years = pl.lit(last) if entry_age is None else pl.col("age") - entry_age + 1
    q = look_up(input, rows.with_columns(sex=pl.lit(input.sexes[0]), policy_year=years))
    return Result(rows.with_columns(q=q), meta={"select": None})
