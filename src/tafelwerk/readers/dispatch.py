"""From a file to the blocks of its tables: which format it is in, and which sheets belong together."""

import contextlib
import io
import json
from collections.abc import Sequence
from dataclasses import replace

import polars as pl

from tafelwerk.errors import TafelwerkError
from tafelwerk.readers.cells import labels
from tafelwerk.readers.files import grid as grids
from tafelwerk.readers.files.bulk import Packed, large_grid
from tafelwerk.readers.files.file import MAX_CELLS, MAX_COLUMNS, File
from tafelwerk.readers.files.grid import PADDING, Cell, Grid, text_of
from tafelwerk.readers.files.workbook import Workbook, without_sex
from tafelwerk.readers.options import setting
from tafelwerk.readers.publishers import eurostat, genesis, offices, soa, xtbml
from tafelwerk.readers.records.raw import damaged, holds_records, record_sheets
from tafelwerk.readers.tables.blocks import KEYS, Block, Column
from tafelwerk.readers.tables.body import IrregularError, read_block
from tafelwerk.readers.tables.headers import mended
from tafelwerk.readers.tables.roles import name_columns
from tafelwerk.readers.vocabulary import RECORD_WORDS, SEX_WORDS, fold, measure_in, role_of


def read_blocks(file: File, kind: str | None) -> list[Block] | None:
    """The file's table, in one block or one per sheet. None if it holds policy records instead."""
    match file.format:
        case "xml":
            return soa.blocks_of(xtbml.from_xml(file), file, kind)
        case "parquet":
            return _parquet(file, kind)
        case "workbook":
            return _workbook(file, kind)
    head = grids.first_rows(file)
    if head.rows and eurostat.is_eurostat(",".join(map(text_of, head.rows[0][1]))):
        return [eurostat.read_eurostat(grids.text_grid(file, "\t"), file)]
    if genesis.is_genesis(head):
        return [genesis.read_genesis(grids.text_grid(file, genesis.delimiter(head, file)), file)]
    if kind != "values" and holds_records(head, file) and not _by_year_of_birth(head, file):
        return None
    if not (xtbml.is_export(head) or eurostat.is_sdmx(head)) and (large := large_grid(file, head)):
        with contextlib.suppress(IrregularError):
            return _blocks(large, file, kind)
    return _blocks(grids.text_grid(file, head.delimiter), file, kind)


def _by_year_of_birth(head: Grid, file: File) -> bool:
    """Whether all that speaks for policy records is a `Birth` that stands above `Year`."""
    whole, joined = mended(head, file)
    roles = {RECORD_WORDS.get(fold(text_of(cell))) for _, cells in whole.rows for cell in cells} if joined else set()
    return "birth_year" in map(role_of, joined) and not roles & {"birth_date", "entry_date", "exit_date", "policy_id"}


def _blocks(grid: Grid, file: File, kind: str | None) -> list[Block]:
    if genesis.is_genesis(grid):
        return [genesis.read_genesis(grid, file)]
    if grid.rows and eurostat.is_eurostat(text_of(grid.rows[0][1][0])):
        return [eurostat.read_eurostat(grid, file)]
    if eurostat.is_sdmx(grid) and kind != "values":
        return [eurostat.read_sdmx(grid, file)]
    if xtbml.is_export(grid):
        return soa.blocks_of(xtbml.from_export(grid, file), file, kind)
    block = read_block(grid, file, kind)
    offices.recognise(block, file)
    return [block]


def _parquet(file: File, kind: str | None) -> list[Block] | None:
    try:
        with file.path.open("rb") as stream:
            headers = list(pl.read_parquet_schema(stream))
        if kind != "values" and holds_records(Grid(file.name, [(file.options.header_row or 1, headers)]), file):
            return None
        content = file.path.read_bytes()
        rows = pl.scan_parquet(io.BytesIO(content)).select(pl.len()).collect().item()
        if len(headers) > MAX_COLUMNS or rows * len(headers) > MAX_CELLS:
            raise TafelwerkError(
                f"{file.name} is beyond the limits of {MAX_COLUMNS:,} columns and {MAX_CELLS:,} cells."
            )
        frame, metadata = pl.read_parquet(io.BytesIO(content)), pl.read_parquet_metadata(io.BytesIO(content))
        columns = [Column(each.name, _cells(each), each.name, stored=each) for each in frame]
    except TafelwerkError:
        raise
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError, ValueError, OverflowError) as error:
        raise damaged(file.name, error) from None
    if frame.is_empty():
        raise TafelwerkError(f"{file.name} has no rows. Export it again.")
    meta = _published(metadata.get("tafelwerk", ""))
    columns = name_columns(columns, [], file, file.name, kind or meta.get("kind"))
    return [Block(Grid(file.name, []), columns, range(1, frame.height + 1), meta=meta)]


def _published(lineage: str) -> dict[str, str]:
    """What a table that Tafelwerk has published says about itself."""
    try:
        about = json.loads(lineage)["table"]
        return {**about["meta"], "kind": str(about["kind"])}
    except (ValueError, KeyError, TypeError):
        return {}


def _cells(series: pl.Series) -> Sequence[Cell]:
    if series.dtype == pl.Float32 or series.dtype.is_decimal():
        # Through text, so that 0.1 in single precision is 0.1.
        series = series.cast(pl.String).cast(pl.Float64)
    if series.dtype.is_numeric() or series.dtype == pl.String:
        return Packed(series)
    return ["" if value is None else str(value).strip(PADDING) for value in series.to_list()]


def _workbook(file: File, kind: str | None) -> list[Block] | None:
    workbook = Workbook(file)
    sheets = workbook.sheets if file.options.sheet is None else workbook.named(file.options.sheet)
    with_records = record_sheets(workbook) if kind != "values" else []
    with_records = [name for name in with_records if not _by_year_of_birth(workbook.grid(name, grids.HEAD_ROWS), file)]
    if len(sheets) > 1:
        heads = [head for sheet in sheets if (head := workbook.grid(sheet, grids.HEAD_ROWS)).rows]
        tables = [head.sheet for head in heads if head.sheet not in with_records and _has_table(head, file)]
        sheets = (tables if kind else tables + with_records) or with_records or [head.sheet for head in heads]
    if with_records and sheets == with_records:
        return None
    if not sheets:
        raise TafelwerkError(f"{file.name} is empty. Export it again.")
    by_year = all(labels.year_of(sheet) for sheet in sheets)
    measures = {measure_in(sheet) for sheet in sheets}
    paired = measures in ({"deaths", "exposure"}, {"deaths", "population"}) and len(set(map(without_sex, sheets))) == 2
    if len(sheets) > 1 and not by_year and not paired and len(set(map(without_sex, sheets))) > 1:
        both = " ".join(word for word in sheets[0].split() if fold(word) not in SEX_WORDS)
        example = both if both and without_sex(sheets[0]) == without_sex(sheets[1]) else sheets[0]
        raise TafelwerkError(
            f"{file.name} has tables on several sheets: {', '.join(map(repr, sheets))}. "
            f"Choose with {setting('sheet', example)}."
        )
    shown = ", ".join(map(repr, sheets)) if len(sheets) < 5 else f"'{sheets[0]}' to '{sheets[-1]}'"
    file.note(f"Workbook with {len(workbook.sheets)} sheet{'s' * (len(workbook.sheets) > 1)}; read {shown}.")
    blocks = [block for sheet in sheets for block in _blocks(workbook.grid(sheet), file, kind)]
    if len(blocks) > 1 and by_year:
        blocks = [
            block if _has_year(block) else replace(block, fixed={**block.fixed, "year": block.grid.sheet})
            for block in blocks
        ]
    return blocks


def _has_year(block: Block) -> bool:
    return "year" in block.fixed or any(column.name == "year" or "year" in column.fixed for column in block.columns)


def _has_table(head: Grid, file: File) -> bool:
    """Whether a row names a key and figures follow it. A sheet with a faulty cell still counts."""
    mapped = {fold(header) for header in file.options.columns.values()}

    def names_key(cells: Sequence[Cell]) -> bool:
        texts = [cell for cell in cells if isinstance(cell, str) and len(cell) < 200]
        return any(text == "x" or fold(text) in mapped or role_of(text) in KEYS for text in texts if text)

    for position, (_, cells) in enumerate(head.rows):
        matrix = measure_in(head.sheet) and len(cells) > 2 and all(map(labels.year_of, cells[1:]))
        if len(grids.filled(cells)) > 1 and (matrix or names_key(cells)):
            below = head.rows[position + 1 : position + 20]
            return any(any(map(grids.is_figure, row)) and len(grids.filled(row)) > 1 for _, row in below)
    return False
