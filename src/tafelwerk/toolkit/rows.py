"""Choose a table's rows and columns."""

from collections.abc import Iterator, Sequence
from itertools import accumulate
from typing import Any

import numpy as np
import polars as pl

from tafelwerk.errors import TafelwerkError, nearest
from tafelwerk.methods.arrays import Integers
from tafelwerk.tables import KINDS, Table
from tafelwerk.toolkit.parameters import Ages, Where


def matching(frame: pl.DataFrame, where: Where) -> pl.Series:
    """Which rows meet every condition. A value that no row has is taken for a typo."""
    keep = pl.repeat(True, frame.height, eager=True)
    for name, wanted in where.items():
        if name not in frame.columns:
            raise TafelwerkError(f"`where` names the column '{name}', which is missing. {nearest(name, frame.columns)}")
        # Without its name, which Polars might take for a pattern.
        column = frame[name].alias("")
        if isinstance(wanted, str | list):
            texts = [wanted] if isinstance(wanted, str) else wanted
            column = column.cast(pl.String)
            present = set(column.drop_nulls())
            if absent := [text for text in texts if text not in present]:
                raise TafelwerkError(f"`where`: no row has {name} = '{absent[0]}'. {nearest(absent[0], present)}")
            keep &= column.is_in(texts).fill_null(True)
        elif column.dtype.is_numeric():
            low, high = wanted if isinstance(wanted, tuple) else (wanted, wanted)
            # A blank cell is kept, so that validation reports it.
            keep &= column.is_between(low, high).fill_null(True)
        else:
            raise TafelwerkError(f"`where`: the column '{name}' holds text. Put its values in quotes.")
        if frame.height and not keep.any():
            raise TafelwerkError(
                f"`where` leaves no row: {name} runs from {column.min()!s} to {column.max()!s}. Widen the condition."
            )
    return keep


def spelled_out(where: Where | None, table: Table) -> Where:
    """The conditions with a number for the policy year "ultimate", which pools those above the table's `select`."""
    where = where or {}
    wanted, years = where.get("policy_year"), table.frame.get_column("policy_year", default=pl.Series([""]))
    named = wanted if isinstance(wanted, list) else [wanted]
    if "ultimate" not in named or not years.dtype.is_numeric():
        return where
    if "select" not in table.meta:
        raise TafelwerkError(
            f"`where`: '{table.name}' does not come from policy records, so it does not say which policy years are "
            "ultimate. Give them as a range, such as [6, 126]."
        )
    select = int(table.meta["select"])
    if select + 1 not in years:
        raise TafelwerkError(
            f"`where`: '{table.name}' has no ultimate policy years, which are those above {select}; its last is "
            f"{years.max()!s}. Lower the source's `select`."
        )
    return {**where, "policy_year": [str(select + 1 if each == "ultimate" else each) for each in named]}


def series_of(frame: pl.DataFrame, columns: list[str]) -> tuple[pl.DataFrame, pl.Series]:
    """The distinct combinations of these columns, and for each row the position of its own among them."""
    if not columns:
        return pl.DataFrame(), pl.zeros(frame.height, pl.Int64, eager=True)
    labels = frame[:, columns].unique(maintain_order=True)
    position = {label: number for number, label in enumerate(labels.rows())}
    return labels, pl.Series([position[label] for label in frame[:, columns].rows()], dtype=pl.Int64)


def each_series(frame: pl.DataFrame, columns: Sequence[str]) -> Iterator[tuple[dict[str, Any], pl.DataFrame]]:
    """Each combination of these columns with its rows, in their order."""
    labels, position = series_of(frame, list(columns))
    frame, sizes = frame[np.argsort(position.to_numpy(), kind="stable")], np.bincount(position.to_numpy()).tolist()
    for label, end, size in zip(labels.to_dicts() or [{}], accumulate(sizes), sizes, strict=False):
        yield label, frame.slice(end - size, size)


def within(frame: pl.DataFrame, ages: Ages | None) -> pl.DataFrame:
    return frame.filter(pl.col("age").is_between(*ages)) if ages else frame


def open_ages(table: Table) -> Integers:
    """One sex's ages without those at the end whose rate of 1 closes the table."""
    x = table.ages
    return x[: np.trim_zeros(1 - table.at(x), "b").size] if table.kind == "period" else x


def value_column(table: Table, column: str | None) -> str:
    """The column that a recipe names, or else the one that the table's kind is about."""
    numbers = [c.name for c in table.frame if c.name not in table.keys and c.dtype.is_numeric()]
    candidates = [column] if column else list(KINDS[table.kind].values[-1:]) or numbers
    if len(candidates) != 1:
        raise TafelwerkError(f"say which column of '{table.name}' is meant: {', '.join(numbers)}.")
    if candidates[0] not in numbers:
        raise TafelwerkError(f"'{table.name}' has no numbers under '{column}'. {nearest(candidates[0], numbers)}")
    return candidates[0]
