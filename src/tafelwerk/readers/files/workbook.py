"""The sheets of an xlsx, xls or ods workbook, as grids."""

import contextlib
import functools
import io
import re
import subprocess
import sys
import zipfile
from collections.abc import Iterator
from xml.parsers import expat

from tafelwerk.errors import TafelwerkError, nearest
from tafelwerk.readers.files.file import CHUNK, MAX_CELLS, MAX_COLUMNS, MAX_WORKBOOK_BYTES, File
from tafelwerk.readers.files.grid import PADDING, UNCALCULATED, Cell, Grid, Row
from tafelwerk.readers.vocabulary import SEX_WORDS, fold, words

_XLS_SECONDS = 120
_XLSX_CELL = re.compile(rb"""<(?:\w+:)?c\s(?:[^<>]*?\s)?r=["']([A-Za-z]+)(\d+)["'][^<>]*(?<!/)>""")
_FORMULA = re.compile(rb'<c (r="\w+")([^<>]*)><f\b(?:[^<>]*/>|[^<>]*>[^<]*</f>)(?:<v>([^<]*)</v>|<v ?/>)?</c>')
_ODS_TAG = re.compile(rb"<table:(?:covered-)?table(-row|-cell|)(\s[^<>]*)?/?>")
_ODS_REPEATS = re.compile(rb"""number-(?:rows|columns)-repeated=["'](\d{1,18})""")
_PERCENT = re.compile(rb'<xf [^<>]*numFmtId="(?:9|10)"|formatCode="[^"&\\]*%|value-type="percentage"')


class Workbook:
    """A workbook within the limits."""

    def __init__(self, file: File) -> None:
        import fastexcel

        self.file = file
        self.percent_cells = False
        self.counts_from_1904 = False
        self._recalculates = False
        self._with_formulas: set[str] = set()
        if file.path.stat().st_size > MAX_WORKBOOK_BYTES:
            raise TafelwerkError(f"{file.name} is above the limit of {MAX_WORKBOOK_BYTES // 10**6} MB. Save it as CSV.")
        content = file.path.read_bytes()
        if content.startswith(b"PK"):
            self._inspect()
            content = self._marking_uncalculated(content)
        else:
            self._try_apart(content)
        with self._reading():
            # From bytes, so that the content decides the format and not the suffix.
            self._reader = fastexcel.read_excel(content)
            self.sheets = self._reader.sheet_names

    @contextlib.contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except (KeyboardInterrupt, SystemExit, TafelwerkError):
            raise
        # A panic in the Rust parser is no Exception.
        except BaseException as error:
            reason = (str(error).splitlines() or [""])[0][:200]
            raise TafelwerkError(
                f"{self.file.name} cannot be read as a workbook ({reason}). Save it again, without a password."
            ) from None

    def _try_apart(self, content: bytes) -> None:
        """A damaged xls file can make the parser abort its process, so another process tries it first."""
        trial = [sys.executable, "-c", "import sys, fastexcel; fastexcel.read_excel(sys.stdin.buffer.read())"]
        try:
            subprocess.run(trial, input=content, capture_output=True, check=True, timeout=_XLS_SECONDS)
        except subprocess.SubprocessError:
            raise TafelwerkError(
                f"{self.file.name} is damaged, has a password, or is no workbook. Save it again as xlsx."
            ) from None

    def _inspect(self) -> None:
        """The parser holds each sheet as a full rectangle, so its extent is checked before it is parsed."""
        with self._reading(), zipfile.ZipFile(self.file.path) as archive:
            if sum(member.file_size for member in archive.infolist()) > MAX_WORKBOOK_BYTES:
                raise TafelwerkError(
                    f"{self.file.name} unpacks to more than the limit of {MAX_WORKBOOK_BYTES // 10**6} MB. "
                    "Save the sheet as CSV."
                )
            for member in archive.namelist():
                if member.endswith((".xml", ".rels")) and archive.getinfo(member).file_size:
                    pieces = self._pieces(archive, member)
                    for rows, columns in _ods_extents(pieces) if member == "content.xml" else _xlsx_extents(pieces):
                        self._check_extent(rows, columns)

    def _pieces(self, archive: zipfile.ZipFile, member: str) -> Iterator[bytes]:
        """The member's XML, cut between tags. It must be well-formed: the parser waits for ever for a lost end tag."""

        def refuse(*_: object) -> None:
            raise TafelwerkError(f"{self.file.name} declares XML entities; none are allowed. Save it again.")

        rest, checker = b"", expat.ParserCreate()
        checker.EntityDeclHandler = refuse
        with archive.open(member) as stream:
            while chunk := stream.read(CHUNK):
                checker.Parse(chunk, False)
                piece = rest + chunk
                if member in ("xl/styles.xml", "content.xml"):
                    used = re.sub(rb"(?s)<cellStyleXfs.*</cellStyleXfs>", b"", piece)
                    self.percent_cells |= bool(_PERCENT.search(used))
                if member == "xl/workbook.xml":
                    self.counts_from_1904 |= bool(re.search(rb'date1904="(1|true)"', piece))
                    self._recalculates |= bool(re.search(rb'fullCalcOnLoad="(1|true)"', piece))
                if member.startswith("xl/worksheets/") and b"</f>" in piece:
                    self._with_formulas.add(member)
                end = piece.rfind(b">") + 1 or len(piece)
                rest = piece[end:]
                yield piece[:end]
        checker.Parse(b"", True)

    def _marking_uncalculated(self, content: bytes) -> bytes:
        """Programs that write formulas store no result, or 0 for all and a request to calculate them on opening."""
        marked: dict[str, bytes] = {}
        with self._reading(), zipfile.ZipFile(io.BytesIO(content)) as archive:
            for member in self._with_formulas:
                sheet = archive.read(member)
                zeros = self._recalculates and all(cell[3] in (None, b"", b"0") for cell in _FORMULA.finditer(sheet))
                if (changed := _FORMULA.sub(functools.partial(_marked, zeros=zeros), sheet)) != sheet:
                    marked[member] = changed
            if not marked:
                return content
            with zipfile.ZipFile(copy := io.BytesIO(), "w") as target:
                for member in archive.namelist():
                    target.writestr(member, marked.get(member) or archive.read(member))
        return copy.getvalue()

    def _check_extent(self, rows: int, columns: int) -> None:
        if columns > MAX_COLUMNS or rows * columns > MAX_CELLS:
            raise TafelwerkError(
                f"{self.file.name} has a sheet of {rows:,} rows and {columns:,} columns; the limits are "
                f"{MAX_COLUMNS:,} columns and {MAX_CELLS:,} cells. Delete stray cells, or save the sheet as CSV."
            )

    def named(self, wanted: str) -> list[str]:
        """The sheet of this name, or else those that add a sex to it, such as `Deutschland männlich`."""
        found = (
            [sheet for sheet in self.sheets if sheet == wanted]
            or [sheet for sheet in self.sheets if fold(sheet) == fold(wanted)][:1]
            or [sheet for sheet in self.sheets if without_sex(sheet) == fold(wanted)]
        )
        if not found:
            raise TafelwerkError(f"{self.file.name} has no sheet '{wanted}'. {nearest(wanted, self.sheets)}")
        return found

    def grid(self, sheet: str, rows: int | None = None) -> Grid:
        """A sheet, or its first rows. Dates come as ISO text and error values as `#ERROR`."""
        with self._reading():
            # Text alone would round numbers to nine decimals, and numbers alone would lose leading zeros.
            texts, numbers, flags = (
                self._reader.load_sheet(sheet, header_row=None, skip_rows=0, n_rows=rows, dtypes=dtype)
                for dtype in ("string", "float", "boolean")
            )
            batch, errors = texts.to_arrow_with_errors()
            columns = [
                [_cell(*cell) for cell in zip(*(column.to_pylist() for column in views), strict=True)]
                for views in zip(batch.columns, numbers.to_arrow().columns, flags.to_arrow().columns, strict=True)
            ]
            for error in errors.errors if errors else ():
                columns[error.offset_position[1]][error.offset_position[0]] = "#ERROR"
        content: list[Row] = [
            (line, cells) for line, cells in enumerate(zip(*columns, strict=True), 1) if cells.count("") < len(cells)
        ]
        return Grid(f"{self.file.name}, sheet '{sheet}'", content, sheet=sheet, percent_cells=self.percent_cells)


def _marked(formula: re.Match[bytes], zeros: bool) -> bytes:
    # A formula may well give an empty text.
    if b't="str"' in formula[2] or (formula[3] and not zeros):
        return formula[0]
    return b'<c %s t="inlineStr"><is><t>%s</t></is></c>' % (formula[1], UNCALCULATED.encode())


def without_sex(sheet: str) -> str:
    return "".join(word for word in words(sheet) if word not in SEX_WORDS)


def _cell(text: str | None, number: float | None, flag: bool | None) -> Cell:
    """Only a cell that stores a number or a truth value converts to a truth value."""
    if number is not None and flag is not None and text not in ("true", "false"):
        return number
    return (text or "").strip(PADDING)


def _xlsx_extents(pieces: Iterator[bytes]) -> Iterator[tuple[int, int]]:
    rows = columns = 0
    for piece in pieces:
        if cells := _XLSX_CELL.findall(piece):
            letters, numbers = (max(set(part), key=lambda t: (len(t), t)) for part in zip(*cells, strict=True))
            rows = max(rows, int(numbers[:18]))
            columns = max(columns, sum((c - 64) * 26**i for i, c in enumerate(reversed(letters[:9].upper()))))
            yield rows, columns


def _ods_extents(pieces: Iterator[bytes]) -> Iterator[tuple[int, int]]:
    """All sheets are parsed at once, so their rows add up."""
    earlier = rows = columns = row = column = 0
    for piece in pieces:
        for tag, attributes in _ODS_TAG.findall(piece):
            repeats = int(match[1]) if (match := _ODS_REPEATS.search(attributes)) else 1
            if tag == b"-cell":
                column += repeats
                if b"value" in attributes:
                    rows, columns = earlier + row, max(columns, column)
            elif tag == b"-row":
                row, column = row + repeats, 0
            else:
                earlier, row = rows, 0
        yield rows, columns
