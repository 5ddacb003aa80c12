"""Text as rows of cells, and the row that names the columns."""

import collections
import csv
import itertools
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import polars as pl

from tafelwerk.errors import TafelwerkError, spans
from tafelwerk.readers.files.file import MAX_CELLS, MAX_COLUMNS, MAX_LINE, MAX_TABLE_BYTES, File
from tafelwerk.readers.options import NAMED_DELIMITERS, ReadOptions, setting
from tafelwerk.readers.vocabulary import RECORD_WORDS, TABLE_WORDS, fold, looks_like_a_record

#: Text, trimmed; or a number that a workbook or a Parquet file stores as one.
Cell = str | float
#: A line number and the cells that start on that line.
Row = tuple[int, Sequence[Cell]]

#: The header lies within this many rows that hold anything.
HEAD_ROWS = 200
_DELIMITERS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas", " ": "spaces"}
_FIGURE = re.compile(r"[-+]?[.,]?\d[\d.,'/: -]*(?:[eE][-+]?\d+)?\+?")
_YEAR_LABEL = re.compile(r"(?:\d\d?[./]\d\d?[./])?(?:1[5-9]|2[0-3])\d\d(?: ?[-/] ?\d{2,4}|-\d\d-\d\d(?: 00:00:00)?)?")
#: Stands in a workbook's cell whose formula was never calculated.
UNCALCULATED = "#UNCALCULATED"
PADDING = " \t\n\r\x00\x1a\xa0\u2009\u202f\u200b\u3000\ufeff"


@dataclass(frozen=True)
class Grid:
    """The rows of a text file or a sheet that hold anything."""

    place: str
    rows: list[Row]
    sheet: str = ""
    delimiter: str = ""
    #: Whether the workbook shows some numbers as percentages, which it stores as fractions.
    percent_cells: bool = False
    #: The rows of a large file that follow `rows`, one a line.
    bulk: pl.DataFrame | None = None

    def at(self, line: int) -> str:
        return f"{self.place}, {'line' if self.delimiter else 'row'} {line}"


def text_of(cell: Cell) -> str:
    if isinstance(cell, str):
        return cell
    return str(int(cell)) if abs(cell) < 1e18 and cell == int(cell) else repr(cell)


def filled(cells: Sequence[Cell]) -> list[Cell]:
    return [cell for cell in cells if cell != ""]


def is_figure(cell: Cell) -> bool:
    """Whether a cell looks like a number or a date."""
    return not isinstance(cell, str) or bool(_FIGURE.fullmatch(cell)) or cell == UNCALCULATED


def listing(lines: Sequence[int]) -> str:
    """Line numbers for a note."""
    distinct = sorted(set(lines))
    parts = spans(distinct).split(", ")
    more = f", ... ({len(distinct)} in all)" if len(parts) > 6 else ""
    return f"line{'s' * (len(distinct) > 1)} {', '.join(parts[:6])}{more}"


def quoted(cell: Cell) -> str:
    """A cell for a message, on one line."""
    text = text_of(cell)
    return repr(text if len(text) <= 60 else text[:57] + "...")


def lines_of(pieces: Iterable[str]) -> Iterator[str]:
    for piece in pieces:
        *whole, last = piece.split("\n")
        for line in whole:
            yield line + "\n"
        if last:
            yield last


def split(lines: Iterable[str], delimiter: str, name: str) -> Iterator[tuple[int, list[str]]]:
    """The rows that hold anything, each with the line on which it starts."""
    csv.field_size_limit(max(csv.field_size_limit(), MAX_LINE))
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    else:
        padded = re.compile(f'" +(?={re.escape(delimiter)}|$)')
        lines = (padded.sub('"', line) if '" ' in line else line for line in lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)
    start = 1
    try:
        for cells in reader:
            if len(cells) > MAX_COLUMNS:
                raise TafelwerkError(
                    f"{name}, line {start}: more than the limit of {MAX_COLUMNS:,} columns. Give one row a line."
                )
            if any(cells := [cell.strip(PADDING) for cell in cells]) and not (start == 1 and _declared(cells)):
                yield start, cells
            start = reader.line_num + 1
    except csv.Error:
        raise TafelwerkError(
            f"{name}, line {start}: a quotation mark opens a cell and is not closed at the cell's end. "
            'Close it, and write a quotation mark within a quoted cell as "".'
        ) from None


def _declared(cells: Sequence[str]) -> bool:
    return cells[0].lower().startswith("sep=") and len("".join(cells)) <= 5


def detect_delimiter(lines: Sequence[str], file: File) -> str:
    """The delimiter that the user or a `sep=` line names; else the one that yields a header and even rows."""
    if given := file.options.delimiter:
        return NAMED_DELIMITERS.get(given, given)
    if lines and (declared := re.fullmatch(r'"?sep=([^\w"\n])"?\W*', lines[0], re.IGNORECASE)):
        return declared[1]
    known, even = {}, {}
    for delimiter in _DELIMITERS:
        rows: list[list[str]] = []
        try:
            rows.extend(cells for _, cells in split(lines, delimiter, file.name))
        except TafelwerkError:
            if not rows and delimiter != " " and lines[0].count(delimiter) >= MAX_COLUMNS:
                raise
        widths = collections.Counter(len(cells) for cells in rows if len(cells) > 1)
        width, even[delimiter] = widths.most_common(1)[0] if widths else (0, 0)
        whole = ([c for c in cells if not re.search("[\t;|,]", c)] for cells in rows[:30] if len(cells) >= width > 1)
        known[delimiter] = max((_known(cells, file.options) for cells in whole), default=0)
    candidates = [d for d in _DELIMITERS if even[d] > max(even.values()) / 2]
    named = [d for d in _DELIMITERS if known[d] >= 2 and (d != " " or candidates == [" "])]
    return max(named, key=known.__getitem__) if named else (candidates or [","])[0]


def describe_text(file: File, encoding: str, delimiter: str) -> None:
    shown = "cp1252 (it is not UTF-8; `encoding` names another)" if encoding == "cp1252" else encoding
    file.note(
        f"Text in {encoding if file.options.encoding else shown}, "
        f"separated by {_DELIMITERS.get(delimiter, repr(delimiter))}."
    )


def first_rows(file: File) -> Grid:
    """The head of a text file, to tell what it holds."""
    lines = list(itertools.islice(lines_of(file.text(file.encoding(whole=False))), 2 * HEAD_ROWS))
    delimiter = detect_delimiter(lines, file)
    rows: list[Row] = []
    try:
        rows.extend(split(lines, delimiter, file.name))
    except TafelwerkError:
        if len(lines) < 2 * HEAD_ROWS or not rows:
            raise
    return Grid(file.name, rows, delimiter=delimiter)


def text_grid(file: File, delimiter: str) -> Grid:
    """A whole text file."""
    encoding = file.encoding(whole=True, limit=MAX_TABLE_BYTES)
    describe_text(file, encoding, delimiter)
    rows: list[Row] = []
    cells = 0
    for row in split(lines_of(file.text(encoding, MAX_TABLE_BYTES)), delimiter, file.name):
        rows.append(row)
        if (cells := cells + len(row[1])) > MAX_CELLS:
            raise TafelwerkError(f"{file.name} has more than the limit of {MAX_CELLS:,} cells. Split it.")
    return Grid(file.name, rows, delimiter=delimiter)


def _known(cells: Sequence[Cell], options: ReadOptions) -> int:
    """How many different things the cells name that a header would name."""
    mapped = {fold(header) for header in options.columns.values()}
    found = set()
    for cell in cells:
        if isinstance(cell, str) and 0 < len(cell) < 200 and not cell.endswith(":"):
            key = fold(cell)
            if key in mapped or key == "x":
                found.add(key)
            elif len(key) > 1 or key == "q":
                found.add(TABLE_WORDS.get(key) or RECORD_WORDS.get(key) or "")
            # The corner of a matrix names both its axes.
            if len(axes := {TABLE_WORDS.get(fold(part)) or "" for part in re.split(r"[\\/]", cell)} - {""}) == 2:
                found |= axes
    return len(found - {""})


def find_header_row(grid: Grid, options: ReadOptions) -> int:
    """The position among the grid's rows of the one that names the columns."""
    if not grid.rows:
        raise TafelwerkError(f"{grid.place} is empty. Export it again.")
    if options.header_row:
        for position, (line, _) in enumerate(grid.rows):
            if line == options.header_row:
                return position
        raise TafelwerkError(f"{grid.at(options.header_row)} is empty, so it is not the header. Correct `header_row`.")
    head = [cells for _, cells in grid.rows[:HEAD_ROWS]]
    usual = collections.Counter(len(filled(cells)) for cells in head).most_common(1)[0][0]
    ranks: dict[int, tuple[bool, int, bool, int]] = {}
    of_policies = False
    for position, cells in enumerate(head):
        content = filled(cells)
        known, wide = _known(content, options), len(content) >= usual
        # Below a header with a policy number, a word such as Death beside a date is a value.
        if known < 2 and of_policies and ranks and looks_like_a_record(list(map(text_of, content))):
            break
        of_policies |= wide and any(RECORD_WORDS.get(fold(text_of(cell))) == "policy_id" for cell in content)
        # A matrix leaves its corner blank, and so does R above its row names.
        years = len(content) > 1 and all(_YEAR_LABEL.fullmatch(text_of(cell)) for cell in content)
        if cells[0] == "" and not known and len(content) == usual - 1 and (years or not _holds_data(content)):
            ranks[position] = (False, 0, False, position if years else -position)
        elif known < 2 and _holds_data(content):
            if 2 * len(content) > usual and any(rank[0] and rank[1] for rank in ranks.values()):
                break
        elif (known or (wide and not all(map(is_figure, content)))) and cells not in head[:position]:
            # Of two rows that name as much, the lower is the header and the upper groups its columns.
            ranks[position] = (wide or known > 1, known, wide, position if known else -position)
    if not ranks:
        raise TafelwerkError(
            f"{grid.place} has no row that names its columns. Add one, such as sex,age,q. If the first row does name "
            f"them, set {setting('header_row', grid.rows[0][0])}."
        )
    return max(ranks, key=ranks.__getitem__)


def _holds_data(cells: Sequence[Cell]) -> bool:
    """The only figures in a header are years, or a run of ages or of their groups."""
    figures = [text_of(cell) for cell in cells if is_figure(cell)]
    ages = [int(text) for text in figures if text.isascii() and text.isdigit() and len(text) <= 3]
    if len(figures) - 1 <= len(ages) > 2 and ages == list(range(ages[0], ages[0] + len(ages))):
        return is_figure(cells[0])
    if sum(bool(re.fullmatch(r"\d\d?-\d\d?", text)) for text in figures) > max(1, len(figures) / 2):
        return is_figure(cells[0])
    return not all(map(_YEAR_LABEL.fullmatch, figures))


def check_width(grid: Grid, row: Row, header: Sequence[Cell]) -> None:
    """Refuse a line of text whose cells do not line up with the header's."""
    line, cells = row
    named = max((i + 1 for i, cell in enumerate(header) if cell != ""), default=0)
    if grid.delimiter and (len(cells) < named or filled(cells[len(header) :])):
        hint = "Put a cell that contains the delimiter in quotation marks"
        if len(cells) < named:
            hint = "Complete the line, or export the file again if it was cut off"
        raise TafelwerkError(
            f"{grid.at(line)}: {len(cells)} cell{'s' * (len(cells) > 1)}, starting with {quoted(cells[0])}, where "
            f"the header has {named}. {hint}."
        )
