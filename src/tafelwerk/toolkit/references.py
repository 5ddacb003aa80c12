"""Experience against a reference table of any kind, and that table moved to the experience's level."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl

from tafelwerk.errors import TafelwerkError, spans
from tafelwerk.methods.arrays import Floats, hazard_of
from tafelwerk.results import Result
from tafelwerk.tables import Table
from tafelwerk.toolkit.cells import central, outlived
from tafelwerk.toolkit.classes import further_keys, is_select, own_keys
from tafelwerk.toolkit.declarations import refuse_if
from tafelwerk.toolkit.experience import with_amounts
from tafelwerk.toolkit.parameters import Ages
from tafelwerk.toolkit.rates import assumptions, dimensions, look_up
from tafelwerk.toolkit.rows import within

#: For a step with the parameters `reference` and `shift`.
shifts_a_base_table = refuse_if(
    lambda reference, shift: shift and (not reference or reference.kind != "period"),
    "an age shift goes with its base table. Name that as `reference`, or leave out `shift`.",
)


def with_rates(experience: Table, reference: Table, ages: Ages | None, by: Sequence[str] = ()) -> pl.DataFrame:
    """The cells with exposure, as `with_amounts` gives them, and the reference's rate for each as `q`."""
    frame = within(with_amounts(experience, (*by, *dimensions(reference, experience))), ages)
    frame = frame.filter(pl.col("exposure") > 0)
    return frame.with_columns(q=look_up(reference, frame, experience.meta.get("year")))


def refuse_classes(reference: Table) -> None:
    if keys := further_keys(reference):
        raise TafelwerkError(f"'{reference.name}' has a table for each {keys[0]}. Add {keys[0]} to `per`.")


def met_by(experience: Table, reference: Table, ages: Ages | None) -> Table:
    """The reference as a period table that expects the same deaths at each of these ages.

    Its hazard is the mean over the experience's cells. Any other age gets a plain mean, which weighs nothing in a fit.
    """
    refuse_classes(reference)
    if reference.kind == "period":
        return reference
    rates = reference.frame.filter(pl.col("q") < 1)
    x, position = np.unique(rates["age"].to_numpy(), return_inverse=True)
    hazard = np.bincount(position, hazard_of(rates["q"].to_numpy())) / np.bincount(position)
    seen = within(central(experience, dimensions(reference, experience)), ages).filter(pl.col("age").is_in(x.tolist()))
    q, years = look_up(reference, seen, experience.meta.get("year")), seen["exposure"].to_numpy()
    if closing := spans(seen["age"].filter(q == 1)):
        raise outlived(reference, closing)
    position = np.searchsorted(x, seen["age"].to_numpy())
    lived, expected = (np.bincount(position, each, x.size) for each in (years, years * hazard_of(q)))
    np.divide(expected, lived, out=hazard, where=lived > 0)
    closed = reference.ages[reference.ages > x.max(initial=-1)]
    frame = pl.DataFrame({"age": np.append(x, closed), "q": np.append(-np.expm1(-hazard), np.ones(closed.size))})
    return Table("period", frame.with_columns(sex=pl.lit(reference.sexes[0])), name=reference.name)


def like(reference: Table, experience: Table, result: Result) -> Result:
    """A result with the reference's rows, and so with the facts of its kind."""
    facts: dict[str, Any] = {"year": None} if reference.kind == "generation" else {}
    if is_select(reference):
        facts["select"] = reference.frame["policy_year"].to_numpy().max() - 1
    return replace(result, meta={**result.meta, **facts}, notes=assumptions(reference, experience))


def rows_of(reference: Table) -> pl.DataFrame:
    """One sex's keys and rates, without whatever else came with them."""
    return reference.frame.select(
        pl.col(key) for key in ("birth_year", "policy_year", "age", "q") if key in (*own_keys(reference), "q")
    )


def carried_over(result: Result, met: Table, reference: Table, experience: Table) -> Result:
    """A graduation against `met_by`, with its ratio by age put on every policy year or year of birth."""
    if met is reference:
        return result
    fitted = Table("values", pl.DataFrame(result.columns), ("age",))
    rows = rows_of(reference).filter(pl.col("age").is_in(fitted.ages.tolist()))
    x, q = rows["age"].to_numpy(), rows["q"].to_numpy()
    living = q < 1

    def moved(column: str) -> Floats:
        rates = np.ones(q.size)
        with np.errstate(divide="ignore"):
            ratio = np.log1p(-fitted.at(x[living], column)) / np.log1p(-met.at(x[living]))
        rates[living] = -np.expm1(ratio * np.log1p(-q[living]))
        return rates

    frame = rows.with_columns(**{name: moved(name) for name in fitted.frame.columns if name != "age"})
    return like(reference, experience, replace(result, columns=frame))
