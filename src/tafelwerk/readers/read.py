"""A file as users bring it, as a tidy frame."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import polars as pl

from tafelwerk.readers.options import ReadOptions
from tafelwerk.tables import KINDS


@dataclass(frozen=True, eq=False)
class Reading:
    """What a file holds. `lines` has the file's line for each row of `frame`."""

    kind: str
    frame: pl.DataFrame
    lines: list[int]
    meta: Mapping[str, Any]
    notes: tuple[str, ...]


def read(
    path: Path | str,
    options: ReadOptions = ReadOptions(),  # noqa: B008
    *,
    kind: str | None = None,
    name: str | None = None,
) -> Reading:
    """Read a file, as a table of the given kind or of the kind that its columns suggest."""
    path = Path(path)
    frame = pl.read_parquet(path) if path.suffix == ".parquet" else pl.read_csv(path, infer_schema_length=None)
    frame = frame.drop([r for r, h in options.columns.items() if r != h], strict=False)
    frame = frame.rename({header: role for role, header in options.columns.items()})
    if kind != "values" and "sex" not in frame.columns:
        frame = frame.with_columns(sex=pl.lit(options.sex or "u"))
    kind = kind or next(k for k, spec in KINDS.items() if set(spec.keys + spec.values) <= set(frame.columns))
    frame = frame.cast({c: pl.Float64 for c in KINDS[kind].values if c != "shift"})
    if options.unit:
        frame = frame.with_columns(pl.col("q") / (1000 if options.unit == "per_mille" else 100))
    return Reading(kind, frame, list(range(2, frame.height + 2)), {}, ())
