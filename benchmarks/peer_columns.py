"""Write the columns of Parquet records as plain 32-bit integers, which R reads without any package."""

import sys
from pathlib import Path

import polars as pl

folder, *files = sys.argv[1:]
columns = pl.scan_parquet(files).select(
    woman=pl.col("sex") == "f",
    birth=pl.col("birth_date"),
    entry=pl.col("entry_date"),
    exit=pl.col("exit_date").fill_null(pl.date(9999, 12, 31)),
    died=pl.col("status") == "death",
)
for column in columns.collect():
    column.to_physical().to_numpy().astype("=i4").tofile(Path(folder) / column.name)
