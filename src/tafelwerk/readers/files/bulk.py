"""The cells of a large table, held by Polars: as Python objects, a million rows would take minutes and gigabytes."""

import functools
import io
from collections.abc import Iterator, Sequence
from typing import Any

import polars as pl

from tafelwerk.readers.files import grid as grids
from tafelwerk.readers.files.file import MAX_CELLS, MAX_TABLE_BYTES, File
from tafelwerk.readers.files.grid import PADDING, Cell, Grid

#: Below this many lines, Python is quick enough.
LARGE = 20_000


class Packed(Sequence[Cell]):
    """A column of numbers or of trimmed text. An empty cell is null."""

    def __init__(self, series: pl.Series) -> None:
        if series.dtype == pl.String:
            series = series.str.strip_chars(PADDING).replace("", None)
        self.series = series

    def __len__(self) -> int:
        return len(self.series)

    def __iter__(self) -> Iterator[Cell]:
        return ("" if value is None else value for value in self.series.to_list())

    def __getitem__(self, position: Any) -> Any:
        return "" if (value := self.series[position]) is None else value

    def distinct(self) -> list[Cell]:
        return list(Packed(self.series.unique(maintain_order=True)))

    @functools.cached_property
    def samples(self) -> list[Cell]:
        """One text for each way in which the column writes its cells."""
        if self.series.dtype != pl.String:
            return []
        texts = self.series.drop_nulls()
        # A class has few texts, and looking for them among figures would only cost time.
        texts = texts.unique(maintain_order=True) if texts.head(1000).n_unique() < 200 else texts
        shapes = texts.str.head(2) + texts.str.replace_many(list("123456789"), ["0"] * 9)
        return texts.filter(shapes.is_first_distinct()).to_list()

    def mapped(self, values: dict[Cell, Any], dtype: type[pl.DataType]) -> pl.Series:
        cells = pl.Series([cell for cell in values if cell != ""], dtype=self.series.dtype)
        new = pl.Series([value for cell, value in values.items() if cell != ""], dtype=dtype)
        return self.series.replace_strict(cells, new, default=pl.lit(values.get(""), dtype), return_dtype=dtype)

    def numbers(self, mark: str) -> pl.Series | None:
        """The column as numbers, if all are written plainly."""
        series = self.series
        if series.dtype == pl.String:
            if not series.str.contains(rf"^-?[0-9]{{1,30}}([{mark}][0-9]{{1,30}})?([eE][-+]?[0-9]{{1,2}})?$").all():
                return None
            series = series.str.replace(",", ".", literal=True) if mark == "," else series
        series = series.cast(pl.Float64)
        return series if series.is_finite().all() else None


def large_grid(file: File, head: Grid) -> Grid | None:
    """A long text file as its first rows, with all from its last one of them on in `bulk`.

    None unless each of those lines is one row of the same width, for only then is each row's line known.
    """
    if len(head.rows) < grids.HEAD_ROWS or head.delimiter == " " or len(head.delimiter.encode()) > 1:
        return None
    encoding = file.encoding(whole=True, limit=MAX_TABLE_BYTES)
    rows = head.rows[: grids.HEAD_ROWS]
    line, width = rows[-1][0], len(rows[-1][1])
    stream, skip, lines, delimiters = io.BytesIO(), line - 1, 0, 0
    for piece in file.text(encoding, MAX_TABLE_BYTES):
        *skipped, rest = piece.split("\n", skip)
        skip -= len(skipped)
        lines, delimiters = lines + rest.count("\n"), delimiters + rest.count(head.delimiter)
        stream.write(rest.encode())
    content = stream.getvalue()
    lines += not content.endswith(b"\n")
    if lines < LARGE or lines * width > MAX_CELLS:
        return None
    try:
        frame = pl.read_csv(content, has_header=False, separator=head.delimiter, infer_schema=False)
    except pl.exceptions.PolarsError:
        return None
    if b'"' in content:
        delimiters -= sum(int(each.str.count_matches(head.delimiter, literal=True).sum()) for each in frame)
        # Polars keeps a quotation mark that follows padding.
        if any(each.str.contains('^\\s+"').any() for each in frame):
            return None
    if frame.shape != (lines, width) or delimiters != lines * (width - 1):
        return None
    grids.describe_text(file, encoding, head.delimiter)
    return Grid(file.name, rows, delimiter=head.delimiter, bulk=frame[1:])
