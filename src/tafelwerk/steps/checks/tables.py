"""Checks that a recipe can put on any table."""

from collections.abc import Sequence
from typing import Literal

import numpy as np
import polars as pl

from tafelwerk.errors import TafelwerkError
from tafelwerk.methods.adequacy import Cover
from tafelwerk.results import Verdict
from tafelwerk.tables import KINDS, Table
from tafelwerk.toolkit.declarations import check
from tafelwerk.toolkit.parameters import Ages, AnyTable, NonNegative, Rates, Where
from tafelwerk.toolkit.prudence import prudence
from tafelwerk.toolkit.rows import matching, spelled_out, value_column


def _beside(rows: pl.DataFrame, keys: Sequence[str], table: Table, column: str, classes: Sequence[str]) -> pl.Series:
    """The table's value for each of these rows, or null."""
    # Within one class, a table without its column is compared with that class.
    both = set(rows.columns) & set(table.frame.columns)
    keys = [key for key in keys if key in both or key not in classes]
    if further := [key for key in keys if key not in rows.columns]:
        raise TafelwerkError(f"'{table.name}' is also by {further[0]}. Choose one with `where` on its source.")
    if absent := [key for key in keys if key not in table.frame.columns]:
        raise TafelwerkError(f"'{table.name}' has no column '{absent[0]}' to match rows by.")
    if table.frame[:, list(keys)].is_duplicated().any() if keys else table.frame.height > 1:
        raise TafelwerkError(f"'{table.name}' has several rows for one {', '.join(keys)}. Choose some with `where`.")
    values = dict(zip(table.frame[:, list(keys)].rows() or [()], table.frame[column], strict=True))
    return pl.Series([values.get(key) for key in rows[:, list(keys)].rows() or [()]], dtype=pl.Float64, strict=False)


@check(blocking=True)
def prudent(input: Rates, second_order: Rates, cover: Cover, ages: Ages | None = None) -> Verdict:
    """First order lies on the prudent side of second order.

    Args:
        input: The first-order table.
        second_order: The best estimate. It must have a rate for every rate that is checked.
        cover: `death` wants rates at or above second order, `survival` at or below.
        ages: The first and last age. By default, all.
    """
    rows = input.frame.filter(matching(input.frame, {"age": ages} if ages else {}))
    second = _beside(rows, second_order.keys, second_order, "q", second_order.meta.get("per", ()))
    keys = rows[:, list(input.keys)]
    if second.has_nulls():
        lacking = keys.filter(second.is_null())
        return Verdict(False, f"'{second_order.name}' lacks {lacking.height} of the rates.", lacking.to_dicts())
    return prudence(keys, rows["q"].to_numpy(), second.to_numpy(), cover)


@check()
def monotone(
    input: AnyTable,
    ages: Ages | None = None,
    direction: Literal["rising", "falling"] = "rising",
    column: str | None = None,
) -> Verdict:
    """The values never turn back as age rises (for an age shift, as the year of birth rises).

    Args:
        input: The table.
        ages: The first and last age. By default, all.
        direction: Equal neighbours pass either way.
        column: By default q, or the value of the table's kind.
    """
    name, axis = value_column(input, column), KINDS[input.kind].gapless or "age"
    if axis not in input.keys:
        raise TafelwerkError(f"'{input.name}' does not run by {axis}.")
    rows = input.frame.filter(matching(input.frame, {"age": ages} if ages else {}))
    previous = pl.col(name).shift().over([key for key in input.keys if key != axis] or pl.lit(0), order_by=axis)
    rows = rows.select(*input.keys, name, previous=previous)
    wrong = rows.filter(rows[name] < rows["previous"] if direction == "rising" else rows[name] > rows["previous"])
    verb = "fall" if direction == "rising" else "rise"
    return Verdict(wrong.is_empty(), f"{wrong.height} of {rows.height} values {verb}.", wrong.to_dicts())


@check(formula="|value - reference| <= tolerance")
def reconcile(
    input: AnyTable,
    reference: AnyTable,
    tolerance: NonNegative,
    relative: bool = False,
    column: str | None = None,
    reference_column: str | None = None,
    where: Where | None = None,
    exceptions: Sequence[Where] = (),
) -> Verdict:
    """The table agrees with a reference within a stated tolerance.

    Rows are matched by the reference's keys. A reference value that the table lacks is a failure.

    Args:
        input: The table.
        reference: The figures to reproduce. Its blank cells are not compared.
        tolerance: The largest difference allowed.
        relative: Take the difference as a share of the reference.
        column: The table's column. By default q, or the value of its kind.
        reference_column: The reference's column. By default the same as the table's, or the value of its kind.
        where: Compare only these rows, such as `where.age = [15, 75]`.
        exceptions: Rows known to differ, each given like `where`. The verdict counts them.
    """
    ours = value_column(input, column)
    theirs = value_column(reference, reference_column or (ours if ours in reference.frame.columns else None))
    where = spelled_out(where, input)
    rows = reference.frame.filter(reference.frame[theirs].is_not_null())
    rows = rows.filter(matching(rows, {key: v for key, v in where.items() if key in rows.columns}))
    chosen = input.frame.filter(matching(input.frame, {key: v for key, v in where.items() if key not in rows.columns}))
    excepted = np.zeros(rows.height, dtype=bool)
    for exception in exceptions:
        excepted |= matching(rows, spelled_out(exception, input)).to_numpy()
    rows = rows.filter(~excepted)
    if rows.is_empty():
        return Verdict(False, f"'{reference.name}' has no value to compare.")

    values = _beside(
        rows, reference.keys, Table("values", chosen, name=input.name), ours, reference.meta.get("per", ())
    )
    wanted = rows[theirs].cast(pl.Float64).to_numpy()
    scale = np.maximum(np.abs(wanted), np.finfo(float).tiny) if relative else 1.0
    gap = np.abs(values.to_numpy() - wanted)
    # Decimal figures exactly one tolerance apart can differ by a few bits more in binary.
    agrees = gap <= tolerance * scale + 4 * np.spacing(np.abs(wanted))
    difference = np.nan_to_num(gap / scale, nan=np.inf)
    compared = rows[:, list(reference.keys)].with_columns(value=values, reference=wanted, difference=difference)
    message = (
        f"{agrees.sum()} of {rows.height} values lie within {tolerance:g}{' (relative)' if relative else ''} "
        f"of '{reference.name}'; the largest difference is {difference.max():.2g}."
    )
    if values.has_nulls():
        message += f" The table lacks {values.null_count()} of them."
    if excepted.any():
        message += f" Not compared, as known exceptions: {excepted.sum()}."
    return Verdict(bool(agrees.all()), message, compared.filter(~agrees).sort("difference", descending=True).to_dicts())
