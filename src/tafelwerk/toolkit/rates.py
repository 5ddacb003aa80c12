"""The rate of a cell, from a table of any kind."""

from dataclasses import replace

import polars as pl

from tafelwerk.errors import TafelwerkError
from tafelwerk.tables import Table


def series_rates(series: Table) -> Table:
    """A population series with the column q: as given, or else 1 - exp(-m), where m may be deaths / exposure."""
    frame = series.frame
    given = [pl.col("q")] if "q" in frame.columns else []
    if "m" in frame.columns:
        given.append(1 - (-pl.col("m")).exp())
    if {"deaths", "exposure"} <= set(frame.columns):
        ratio = pl.when(pl.col("exposure") > 0).then(pl.col("deaths") / pl.col("exposure"))
        given.append(ratio if series.meta.get("exposure") == "initial" else 1 - (-ratio).exp())
    if not given:
        raise TafelwerkError(f"'{series.name}' holds no rates. It needs q, m, or both deaths and exposure.")
    return replace(series, frame=frame.with_columns(q=pl.coalesce(given)).drop_nulls("q"))
