"""A file of policy records as a relation of untouched cells: the file itself where it is regular, else a copy."""

import collections
import csv
import functools
import glob
import itertools
import os
import re
import tempfile
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import duckdb

from tafelwerk.db import Connection, ident, literal, sql
from tafelwerk.errors import TafelwerkError
from tafelwerk.readers.cells import numbers
from tafelwerk.readers.files import grid as grids
from tafelwerk.readers.files.file import MAX_COLUMNS, MAX_LINE, File
from tafelwerk.readers.files.grid import Cell, Grid, Row, filled, text_of
from tafelwerk.readers.files.workbook import Workbook
from tafelwerk.readers.options import setting
from tafelwerk.readers.records import fixed_width
from tafelwerk.readers.records.roles import DATE_ROLES, likely_roles
from tafelwerk.readers.vocabulary import SEX_WORDS, fold, is_total

SAMPLE_LINES = 1000
TAIL_BYTES = 8192
IRREGULAR = "a row that is no record"


@dataclass(frozen=True)
class RecordFile:
    relation: str
    #: The relation's columns, which differ from each other, and their titles as the file has them.
    headers: tuple[str, ...]
    titles: tuple[str, ...]
    place: str
    #: The first and last records' cells, by header; all of them if `complete`.
    sample: Mapping[str, Sequence[str]]
    complete: bool
    lines: Callable[[Sequence[int]], list[int]]
    #: DuckDB's type for each column that is not text.
    types: Mapping[str, str] = field(default_factory=dict)
    #: The time zone of each column of timestamps that has one.
    zones: Mapping[str, str] = field(default_factory=dict)
    delimiter: str = ""
    #: The decimal mark, where the copy has fixed it.
    decimal: str | None = None
    counts_from_1904: bool = False
    #: Whether DuckDB reads a file that has not been checked row by row.
    unchecked: bool = False

    def local(self, header: str) -> str:
        """A column, with any timestamps as the clock showed them in their own zone."""
        if not (zone := self.zones.get(header)):
            return ident(header)
        # Midnight in Berlin is the day before in UTC.
        moment = f"{ident(header)}::TIMESTAMPTZ"
        if offset := re.fullmatch(r"([-+])(\d\d):(\d\d)", zone):
            minutes = int(offset[1] + "1") * (60 * int(offset[2]) + int(offset[3]))
            return f"(timezone('UTC', {moment}) + to_minutes({minutes}))"
        return f"timezone({literal(zone)}, {moment})"


def holds_records(grid: Grid, file: File) -> bool:
    """Whether the header names the dates of policy records, rather than the ages of a table."""
    try:
        headers = grid.rows[grids.find_header_row(grid, file.options)][1]
    except TafelwerkError:
        return False
    roles = set(likely_roles(list(map(text_of, headers)), file.options))
    beside_entry = {"exit_date", "entry_age", "birth_year", "death_date"}
    by_ages = {"entry_age", "exit_age"} <= roles
    return "birth_date" in roles or by_ages or ("entry_date" in roles and bool(beside_entry & roles))


def open_records(connection: Connection, file: File, scratch: Path, *, careful: bool) -> RecordFile:
    match file.format:
        case "parquet":
            return _parquet(connection, file)
        case "workbook":
            return _workbook(file, scratch)
        case "text":
            return _text(file, scratch, careful)
    raise TafelwerkError(f"{file.name} is XML or HTML, and holds no policy records. Export them as CSV or xlsx.")


def _exactly(path: Path) -> str:
    """DuckDB takes a path as a pattern."""
    return glob.escape(str(path.resolve()))


def _parquet(connection: Connection, file: File) -> RecordFile:
    relation = f"read_parquet({literal(_exactly(file.path))}, hive_partitioning = false)"
    try:
        table = connection.sql(f"FROM {relation}")
        types = {header: str(dtype) for header, dtype in zip(table.columns, table.types, strict=True)}
        if len(types) > MAX_COLUMNS:
            raise TafelwerkError(f"{file.name} has more than the limit of {MAX_COLUMNS:,} columns.")
        rows = table.limit(SAMPLE_LINES).select(", ".join(f"{ident(header)}::VARCHAR" for header in types)).fetchall()
    except (duckdb.Error, UnicodeDecodeError) as error:
        raise damaged(file.name, error) from None
    return RecordFile(
        relation,
        tuple(types),
        tuple(types),
        file.name,
        {header: [row[i].strip() for row in rows if row[i]] for i, header in enumerate(types)},
        complete=False,
        lines=lambda rows: [row + 1 for row in rows],
        types={header: dtype for header, dtype in types.items() if dtype != "VARCHAR"},
        zones=_zones(file.path, [header for header, dtype in types.items() if re.match("TIMESTAMP(TZ| WITH)", dtype)]),
    )


def _zones(path: Path, headers: Sequence[str]) -> dict[str, str]:
    if not headers:
        return {}
    import pyarrow.parquet

    stated = {each.name: getattr(each.type, "tz", None) for each in pyarrow.parquet.read_schema(path)}
    return {header: stated.get(header) or "UTC" for header in headers}


def damaged(name: str, error: BaseException) -> TafelwerkError:
    reason = re.sub(r"""["'][^"']*[/\\][^"']*["']""", "", (str(error).splitlines() or [""])[0])[:200]
    return TafelwerkError(f"{name} is not a complete Parquet file ({reason}). Copy or export it again.")


class _Body:
    """Tells the records below a header from totals, repeated headers and footers."""

    def __init__(self, grid: Grid, file: File) -> None:
        self.grid, self.file = grid, file
        position = grids.find_header_row(grid, file.options)
        self.line, cells = grid.rows[position]
        self.header = [text_of(cell) for cell in cells]
        if position:
            file.note(f"The header is {grids.listing([self.line])}; what stands above it is left out.")
        self.roles = likely_roles(self.header, file.options)
        self.dates = [i for role, i in self.roles.items() if role in DATE_ROLES]
        self.names = _distinct(self.header)

    def sort(self, cells: Sequence[Cell]) -> str:
        for i in self.dates:
            if i < len(cells) and (not isinstance(cell := cells[i], str) or cell[:1].isdigit()):
                return "record"
        content = filled(cells)
        if content == filled(self.header):
            return "a repeated header"
        if any(re.search(r"\d", text_of(cells[i])) for i in self.dates if 0 < i < len(cells)) or not self.dates:
            return "record"
        if any(map(is_total, content)):
            return "a total"
        # A policy number alone is a record that was cut off.
        return "a footer" if len(content) <= 2 and re.search(r"[\s:]|^\D+$", text_of(content[0])) else "record"

    def _explains(self, cells: Sequence[Cell]) -> bool:
        """Whether a row holds notes on the columns, such as EUR or DD.MM.YYYY, and nothing of a record."""
        return not any(re.search(r"\d", text_of(cell)) or fold(text_of(cell)) in SEX_WORDS for cell in cells)

    def records(self, rows: Iterable[Row]) -> Iterator[Row]:
        left_out = collections.defaultdict(list)
        footer: list[Row] = []
        for number, row in enumerate(itertools.dropwhile(lambda row: row[0] <= self.line, rows)):
            sort = "a row of units" if number == 0 and self._explains(row[1]) else self.sort(row[1])
            if sort == "a footer" and len(footer) < grids.HEAD_ROWS:
                footer.append(row)
            elif sort in ("record", "a footer"):
                for record in (*footer, row):
                    if len(record[1]) != len(self.header):
                        grids.check_width(self.grid, record, self.header)
                    yield record
                footer.clear()
            else:
                left_out[sort].append(row[0])
        for sort, lines in (*left_out.items(), ("a footer", [line for line, _ in footer])):
            if lines:
                self.file.note(f"Left out as {sort}: {grids.listing(lines)}.")

    def regular(self, lines: Sequence[str], rows: Sequence[Row]) -> bool:
        """Whether these lines hold whole records and nothing else."""
        used = sum(1 + sum(text_of(cell).count("\n") for cell in cells) for _, cells in rows)
        return (
            used == len(lines) - lines.count("\n")
            and not any(self._explains(cells) for _, cells in rows[:1])
            and not any(control in "".join(lines) for control in "\x00\x1a")
            and all(len(cells) == len(self.header) and self.sort(cells) == "record" for _, cells in rows)
        )

    def described(
        self, relation: str, sample: Sequence[Row], rows: Callable[[], Iterable[Row]], **facts: object
    ) -> RecordFile:
        def lines(wanted: Sequence[int]) -> list[int]:
            found = dict.fromkeys(wanted, 0)
            for number, (line, _) in enumerate(itertools.islice(self.records(rows()), max(wanted, default=-1) + 1)):
                if number in found:
                    found[number] = line
            return [found[number] for number in wanted]

        cells = {
            name: [text_of(c[i]) for _, c in sample if i < len(c) and c[i] != ""] for i, name in enumerate(self.names)
        }
        facts |= {"lines": lines, "delimiter": self.grid.delimiter}
        return RecordFile(relation, self.names, tuple(self.header), self.grid.place, cells, **facts)  # type: ignore[arg-type]

    def relation(self, path: Path, delimiter: str, guard: Sequence[str] = ()) -> str:
        return sql(
            "read/csv",
            path=_exactly(path),
            headers=self.names,
            delimiter=delimiter,
            max_line=4 * MAX_LINE,
            guard=guard,
            irregular=IRREGULAR,
        )

    def copy(self, rows: Callable[[], Iterable[Row]], scratch: Path, **facts: object) -> RecordFile:
        path, width = _new_file(scratch), len(self.names)
        sample: list[Row] = []
        with path.open("w", encoding="utf-8", newline="") as stream:
            writer = csv.writer(stream, lineterminator="\n", quoting=csv.QUOTE_ALL)
            writer.writerow(range(width))
            for row in self.records(rows()):
                cells = row[1]
                writer.writerow(cells if len(cells) == width else [*cells, *[""] * width][:width])
                if len(sample) <= SAMPLE_LINES:
                    sample.append(row)
        complete = len(sample) <= SAMPLE_LINES
        return self.described(self.relation(path, ","), sample, rows, complete=complete, **facts)


def _distinct(headers: Sequence[str]) -> tuple[str, ...]:
    """Names that differ in more than case, as DuckDB needs them."""
    names: dict[str, str] = {}
    for position, header in enumerate(headers, 1):
        name = header.replace("\0", "") or f"column_{position}"
        while name.lower() in names:
            name += f"_{position}"
        names[name.lower()] = name
    return tuple(names.values())


def _new_file(scratch: Path) -> Path:
    scratch.mkdir(parents=True, exist_ok=True)
    handle, name = tempfile.mkstemp(".csv", "records-", scratch)
    os.close(handle)
    return Path(name)


def _text(file: File, scratch: Path, careful: bool) -> RecordFile:
    encoding = file.encoding(whole=careful or bool(file.packing))
    head = list(itertools.islice(grids.lines_of(file.text(encoding)), SAMPLE_LINES + 1))
    delimiter = grids.detect_delimiter(head[: grids.HEAD_ROWS], file)
    if layout := fixed_width.detect(head, delimiter, file):
        delimiter = " "
        file.note(f"Text in {encoding}, in columns of fixed width.")
    else:
        grids.describe_text(file, encoding, delimiter)

    def rows() -> Iterator[Row]:
        lines = grids.lines_of(file.text(encoding))
        return layout.split(lines, file.name) if layout else grids.split(lines, delimiter, file.name)

    first = list(itertools.islice(rows(), SAMPLE_LINES + 2))
    complete = len(first) < SAMPLE_LINES + 2
    body = _Body(Grid(file.name, first, delimiter=delimiter), file)
    sample = [row for row in first if row[0] > body.line]
    if careful or complete or delimiter == " " or body.line > 1 or not body.regular(*_inner(sample, head)):
        return body.copy(rows, scratch)

    path = file.path
    if encoding != "utf-8" or file.packing:
        path = _new_file(scratch)
        with path.open("w", encoding="utf-8", newline="") as stream:
            stream.writelines(file.text(encoding))
    last = _tail(path, body)
    if last is None:
        return body.copy(rows, scratch)
    guard = [body.names[i] for role, i in body.roles.items() if role in ("birth_date", "entry_date")]
    relation = body.relation(path, delimiter, guard)
    return body.described(relation, sample + last, rows, complete=False, unchecked=True)


def _inner(rows: Sequence[Row], head: Sequence[str]) -> tuple[Sequence[str], Sequence[Row]]:
    """The rows below the header that lie wholly within the head, and their lines."""
    inside = [row for row in rows if row[0] <= len(head)]
    return head[1 : inside[-1][0] - 1] if inside else head, inside[:-1]


def _tail(path: Path, body: _Body) -> list[Row] | None:
    """The last records, or None if the file ends in anything else."""
    with path.open("rb") as stream:
        stream.seek(max(0, path.stat().st_size - TAIL_BYTES))
        text = stream.read().decode("utf-8", errors="replace").replace("\r\n", "\n")
    lines = list(grids.lines_of([text]))[1:]
    try:
        rows: list[Row] = list(grids.split(lines, body.grid.delimiter, body.file.name))
    except TafelwerkError:
        return None
    return rows if rows and body.regular(lines, rows) else None


def record_sheets(workbook: Workbook) -> list[str]:
    """The sheets whose header is that of policy records."""
    file = workbook.file
    sheets = workbook.sheets if file.options.sheet is None else workbook.named(file.options.sheet)
    return [sheet for sheet in sheets if holds_records(workbook.grid(sheet, grids.HEAD_ROWS), file)]


def _workbook(file: File, scratch: Path) -> RecordFile:
    workbook = Workbook(file)
    sheets = workbook.sheets if file.options.sheet is None else workbook.named(file.options.sheet)
    if len(sheets) > 1:
        sheets = record_sheets(workbook) or sheets
    if len(sheets) != 1:
        raise TafelwerkError(
            f"{file.name} has the sheets {', '.join(map(repr, sheets))}. "
            f"Choose one with {setting('sheet', sheets[0] if sheets else 'NAME')}."
        )
    grid = workbook.grid(sheets[0])
    file.note(f"Workbook, sheet '{grid.sheet}'" + (f" of {len(workbook.sheets)}." if workbook.sheets[1:] else "."))
    body = _Body(grid, file)
    # Amounts typed as text decide the decimal mark of the copy; stored numbers follow it.
    mark: str = file.options.decimal or "."
    amount = body.roles.get("amount")
    if amount is not None and not file.options.decimal:
        amounts = (cells[amount] for _, cells in body.records(grid.rows))
        found = numbers.examine(cell for cell in amounts if isinstance(cell, str))
        if found.doubtful and not found.proofs:
            raise numbers.ambiguous(f"{grid.place}, column '{body.header[amount]}'", found.doubtful)
        mark = next(iter(found.proofs), ".")
    written = functools.partial(_written, mark=mark)
    rows: list[Row] = [(line, list(map(written, cells))) for line, cells in grid.rows]
    return body.copy(lambda: rows, scratch, decimal=mark, counts_from_1904=workbook.counts_from_1904)


def _written(cell: Cell, mark: str) -> str:
    return cell if isinstance(cell, str) else text_of(cell).replace(".", mark)
