"""The sex `u` beside men and women: rates that serve both, or lives that may be their total."""

from dataclasses import replace

import numpy as np
import polars as pl

from tafelwerk.errors import TafelwerkError
from tafelwerk.tables import Table
from tafelwerk.toolkit.rows import series_of


def of_sex(table: Table, sex: str) -> Table:
    """One sex's rates. A table that is unisex and nothing else serves every sex."""
    if sex not in table.sexes and table.sexes != ["u"]:
        raise TafelwerkError(f"'{table.name}' has no rates for sex {sex}. Name the step's `sexes`.")
    return table.where(sex=sex if sex in table.sexes else "u")


def has_total(table: Table) -> bool:
    """Whether `u` counts men and women together, as the offices' files do, rather than lives of unknown sex."""
    columns = [name for name in ("lives", "population", "exposure", "deaths") if name in table.frame.columns]
    if not columns or table.sexes != ["m", "f", "u"]:
        return False
    cell = series_of(table.frame, [key for key in table.keys if key != "sex"])[1].to_numpy()
    counts, is_u = table.frame[columns[0]].fill_null(0).to_numpy(), (table.frame["sex"] == "u").to_numpy()
    total, both = np.bincount(cell, counts * is_u), np.bincount(cell, counts * ~is_u)
    # Published counts are rounded, and may hold a few lives of a third sex.
    return bool(np.abs(total - both)[total > 0].sum() <= total.sum() / 100 and total.sum() > both.sum() / 2)


def counted_once(table: Table) -> Table:
    """The rows that can be summed over the sexes."""
    return replace(table, frame=table.frame.filter(pl.col("sex") != "u")) if has_total(table) else table
