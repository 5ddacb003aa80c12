"""Survivors and improvements, turned into the q and F that tables here hold."""

import itertools
import math
import re

import polars as pl

from tafelwerk.errors import TafelwerkError
from tafelwerk.readers.files.file import File
from tafelwerk.readers.options import mapping, setting
from tafelwerk.readers.table_options import for_tables
from tafelwerk.readers.tables.blocks import KEYS, Block
from tafelwerk.readers.tables.tidy import LINE


def with_rates(frame: pl.DataFrame, block: Block, file: File) -> pl.DataFrame:
    headers = {column.name: column.header for column in block.columns}
    for name in ("improvement", "change"):
        if name in frame.columns and "F" not in frame.columns and name in block.meant:
            frame = _trend(frame, name, block, file)
    if "survivors" in block.meant and "age" in frame.columns and "q" not in frame.columns:
        if "policy_year" in frame.columns or any(re.match(r"l_?\s*\{?\[x", column.header) for column in block.columns):
            raise TafelwerkError(
                f"{file.name} counts survivors by policy year. Give a select table as rates, or keep only the column "
                "of the ultimate table."
            )
        return _decrements(frame, file)
    if "q" in frame.columns and count_down(frame["q"].drop_nulls().head(5).to_list()):
        raise TafelwerkError(
            f"{block.grid.place}: '{headers.get('q', 'q')}' falls from {frame['q'].drop_nulls()[0]:g} as survivors "
            f"do, and is no q. Name it with {mapping('survivors', block.meant.get('q', 'COLUMN'))}."
        )
    return frame


def count_down(figures: list[float]) -> bool:
    """Whether figures fall gently from a radix such as 100000. Infant mortality per mille falls far faster."""
    falling = all(0.6 * before <= after < before for before, after in itertools.pairwise(figures))
    return len(figures) > 2 and figures[0] >= 1 and math.log10(figures[0]) % 1 == 0 and falling


def _trend(frame: pl.DataFrame, name: str, block: Block, file: File) -> pl.DataFrame:
    """An improvement i means q(t+1) = q(t) (1 - i), and a change c means q(t) (1 + c)."""
    figures = frame[name]
    if (wild := frame.filter(figures.abs() >= 0.5)).height:
        raise TafelwerkError(
            f"{block.grid.at(wild[LINE][0])}: {wild[name][0]:g} is no yearly rate of improvement. If it is in per "
            f"cent, set {setting('unit', 'per_cent')}; to see the figures, {setting('kind', 'values')}."
        )
    if name not in file.options.columns and (figures < 0).sum() > 4 * (figures > 0).sum():
        raise TafelwerkError(
            f"{block.grid.place}: nearly all improvements are negative. If that means falling mortality, set "
            f"{mapping('change', block.meant[name])}; if rising, {mapping(name, block.meant[name])}."
        )
    sign = -1 if name == "improvement" else 1
    file.note(f"A projection scale: F = -ln(1 {'-' if sign < 0 else '+'} {name}).")
    trend = [None if figure is None else 0 - math.log1p(sign * figure) for figure in figures]
    frame = frame.with_columns(F=pl.Series(trend, dtype=pl.Float64))
    return frame.drop(name) if block.grid.delimiter == "xml" else frame


def with_years_from(frame: pl.DataFrame, block: Block, file: File) -> pl.DataFrame:
    """A trend by year with each figure under the year that it leads from. Most publishers use the one it leads to."""
    own = any(column.name == "F" and column.header.casefold() == "f" for column in block.columns)
    stated = for_tables(file.options).trend_year or ("to" if block.grid.delimiter == "xml" else "from" if own else None)
    if not stated:
        raise TafelwerkError(
            f"{block.grid.place} does not say which step a year's figure stands for. If that under 2020 leads from "
            f"2019 to 2020, as in the SOA's MP scales, set {setting('trend_year', 'to')}; if from 2020 to 2021, "
            f"{setting('trend_year', 'from')}."
        )
    if stated == "from":
        return frame
    file.note("The file's figure for a year leads to that year, so here it stands under the year before.")
    return frame.with_columns(pl.col("year") - 1)


def _decrements(frame: pl.DataFrame, file: File) -> pl.DataFrame:
    keys = [c.name for c in frame if c.name != "age" and (c.name in KEYS or c.dtype == pl.String)]
    series = pl.struct(pl.nth(frame.columns.index(key)) for key in keys).hash() if keys else pl.lit(0)
    alive = pl.col("survivors")
    rows = frame.select("age", "survivors", LINE, series=series).with_row_index().drop_nulls("survivors")
    rows = rows.sort("series", "age").with_columns(
        before=alive.shift().over("series"),
        after=alive.shift(-1).over("series"),
        step=pl.col("age").diff().over("series"),
    )
    for broken, complaint in (
        (pl.col("step") != 1, "does not follow the age before. Give the survivors at each single age, once"),
        (alive > pl.col("before"), "has more survivors than the age before, but survivors cannot rise. Correct it"),
        (alive < 0, "has fewer than no survivors. Correct it"),
    ):
        if (faulty := rows.filter(broken)).height:
            raise TafelwerkError(f"{file.name}, line {faulty[LINE][0]}: age {faulty['age'][0]} {complaint}.")
    # The table has run out if the last survivors are no more than died in the year before. Else it is cut off.
    after = pl.col("after").fill_null(pl.when(2 * alive <= pl.col("before")).then(0))
    rows = rows.filter(alive > 0).with_columns(q=(alive - after) / alive)
    file.note("Derived q = 1 - l(x+1) / l(x) from the survivors.")
    if (cut := rows.filter(pl.col("q").is_null())).height:
        file.note(f"No q for age {cut['age'][0]}: the table ends while {cut['survivors'][0]:,.0f} are alive.")
    rows = rows.drop_nulls("q").sort("index")
    return frame[rows["index"]].with_columns(rows["q"])
