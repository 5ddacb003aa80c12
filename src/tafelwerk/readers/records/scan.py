"""Policy records as a relation that DuckDB reads straight from the file, with a typed expression for each role."""

import collections
import contextlib
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

import duckdb

from tafelwerk.db import Connection, ident, literal, sql
from tafelwerk.errors import TafelwerkError
from tafelwerk.readers.cells import dates, numbers
from tafelwerk.readers.files.file import File
from tafelwerk.readers.files.grid import PADDING
from tafelwerk.readers.options import ReadOptions
from tafelwerk.readers.records.raw import DATE_ROLES, IRREGULAR, RecordFile, damaged, open_records
from tafelwerk.readers.vocabulary import RECORD_ROLES, SEX_WORDS, check_sex_codes, sex_key, sex_of

ROLES = tuple(RECORD_ROLES)
AMOUNT = "DECIMAL(18, 2)"

_PADDING = PADDING.replace("\0", "")
_INTEGER = re.compile(r"U?(TINY|SMALL|BIG|HUGE)INT|U?INTEGER").fullmatch
_FRACTIONAL = re.compile(r"FLOAT|DOUBLE|DECIMAL\(.*\)").fullmatch
_UNDECODABLE = re.compile(
    "(?i)parquet file|thrift|TProtocol|decompress|snappy|zstd|out of buffer|read file|enough bytes"
).search
#: Formats in which a stray value of another format is unreadable rather than misread, so that a sample decides.
_SELF_EVIDENT = (dates.ISO, "YYYY/MM/DD", "YYYYMMDD", "DD.MM.YYYY")

Result = TypeVar("Result")


class IrregularFile(TafelwerkError):
    """A large file that began and ended like clean CSV is not. Scan it again with `careful=True`."""


@dataclass(frozen=True)
class RecordScan:
    """How to read one file of policy records. Nothing is loaded."""

    #: A FROM expression that gives the records in file order.
    relation: str
    headers: tuple[str, ...]
    #: The header of each role that the file has.
    columns: Mapping[str, str]
    #: For each of these roles an expression that never raises; NULL where the cell is blank or unreadable.
    #: Where the options give the sex, that is a constant.
    typed: Mapping[str, str]
    #: The file's line (sheet row, Parquet row) for rows of the relation, which count from 0.
    lines: Callable[[Sequence[int]], list[int]]
    notes: tuple[str, ...]
    #: Whether `typed["policy_id"]` is an integer rather than text.
    integer_id: bool
    _cells: "_Cells"

    def blank(self, role: str) -> str:
        """The test for an empty cell, which tells a missing value from an unreadable one."""
        return self._cells.blank(self.columns[role], role) if role in self.columns else "FALSE"

    @property
    def blanks(self) -> dict[str, str]:
        """The same test for each header, read as a number."""
        return {header: self._cells.blank(header, "amount") for header in self.headers}

    def text(self, header: str) -> str:
        """Any column as trimmed text, NULL where it is blank."""
        return self._cells.text(header)

    def number(self, header: str) -> str:
        """Any column as a DOUBLE under the file's decimal mark, NULL where it is blank or unreadable."""
        with self.errors():
            return self._cells.number(header, "DOUBLE")

    def errors(self) -> contextlib.AbstractContextManager[None]:
        """Around a query over the relation: turns DuckDB's complaints about the file into a TafelwerkError."""
        return self._cells.errors()


def scan_records(
    connection: Connection, path: Path, options: ReadOptions, *, name: str, scratch: Path, careful: bool = False
) -> RecordScan:
    """Work out how to read a file of policy records. A converted copy, where one is needed, goes into `scratch`.

    A large text file is judged by its head and tail, unless `careful` asks for every row to be checked first.
    """
    file = File(Path(path), name, options)
    raw = open_records(connection, file, scratch, careful=careful)
    cells = _Cells(connection, file, raw)
    try:
        with cells.errors():
            typed = cells.typed()
    except IrregularFile:
        return scan_records(connection, path, options, name=name, scratch=scratch, careful=True)
    integer_id = bool(_INTEGER(raw.types.get(raw.columns.get("policy_id", ""), "")))
    return RecordScan(raw.relation, raw.headers, raw.columns, typed, raw.lines, tuple(file.notes), integer_id, cells)


def with_records(
    connection: Connection,
    path: Path,
    options: ReadOptions,
    work: Callable[[RecordScan], Result],
    *,
    name: str,
    scratch: Path,
) -> Result:
    """Run `work` over a file's records; and once more, over a checked copy, if the file turns out irregular."""

    def attempt(careful: bool) -> Result:
        scan = scan_records(connection, path, options, name=name, scratch=scratch, careful=careful)
        with scan.errors():
            return work(scan)

    try:
        return attempt(careful=False)
    except IrregularFile:
        return attempt(careful=True)


class _Cells:
    """Decides how each column is written, and gives the SQL that reads it."""

    def __init__(self, connection: Connection, file: File, raw: RecordFile) -> None:
        self.connection, self.file, self.raw = connection, file, raw
        self.options = file.options

    @contextlib.contextmanager
    def errors(self) -> Iterator[None]:
        try:
            yield
        except (duckdb.Error, UnicodeDecodeError) as error:
            message = str(error)
            if self.raw.unchecked and re.search(f"CSV|[Uu]nicode|utf-8|{IRREGULAR}", message):
                raise IrregularFile(
                    f"{self.file.name} has lines that are not records. `tafelwerk read` names the first."
                ) from None
            # DuckDB's Parquet decoder raises some errors without a class.
            undecodable = type(error) in (duckdb.Error, UnicodeDecodeError) or _UNDECODABLE(message)
            if self.file.format == "parquet" and undecodable:
                raise damaged(self.file.name, error) from None
            raise

    def _cell(self, header: str) -> str:
        return f"{ident(header)}::VARCHAR" if header in self.raw.types else ident(header)

    def _place(self, header: str) -> str:
        return f"{self.file.name}, column '{header}'"

    def _sampled(self, header: str) -> collections.Counter[str]:
        return collections.Counter(self.raw.sample.get(header, ()))

    def _counted(self, query: str, header: str, **values: object) -> collections.Counter[str]:
        """Texts that stand for the whole column."""
        if self.raw.complete:
            return self._sampled(header)
        counts: collections.Counter[str] = collections.Counter()
        statement = sql(f"read/{query}", cell=self._cell(header), relation=self.raw.relation, **values)
        for text, count in self.connection.sql(statement).fetchall():
            counts[text.strip(PADDING)] += count
        return counts

    def typed(self) -> dict[str, str]:
        columns = self.raw.columns
        if renamed := [f"{role} = '{header}'" for role, header in columns.items() if header != role]:
            self.file.note(f"Columns: {', '.join(renamed)}.")
        typed = self._dates()
        for role, header in columns.items():
            dtype = self.raw.types.get(header, "")
            if role == "sex":
                typed[role] = self._sex(header)
            elif role == "amount":
                typed[role] = self.number(header, AMOUNT)
            elif role == "entry_age":
                typed[role] = self._whole(header)
            elif role == "policy_id" and _INTEGER(dtype):
                typed[role] = ident(header)
            elif role not in typed:
                typed[role] = self.text(header)
        if self.options.sex:
            if "sex" in columns:
                raise TafelwerkError(
                    f"{self._place(columns['sex'])} gives each record's sex. Leave out the option `sex`."
                )
            typed["sex"] = literal(self.options.sex)
        return {role: typed[role] for role in ROLES if role in typed}

    def blank(self, header: str, role: str) -> str:
        cell, dtype = self._cell(header), self.raw.types.get(header, "")
        if _FRACTIONAL(dtype) and role not in DATE_ROLES:
            return f"({ident(header)} IS NULL OR isnan({ident(header)}))"
        if dtype.startswith(("DATE", "TIMESTAMP")) or (dtype and role not in DATE_ROLES):
            return f"({ident(header)} IS NULL)"
        if role in ("policy_id", "status", "cause"):
            return f"({self.text(header)} IS NULL)"
        nothing = dates.NO_DATE if role in DATE_ROLES else dates.NO_VALUE
        # Text that starts with 01 to 9 is never blank, and needs no regular expression.
        return (
            f"(CASE WHEN {cell} IS NULL THEN TRUE WHEN {cell} >= '01' AND {cell} < ':' THEN FALSE "
            f"ELSE regexp_full_match(trim({cell}, {literal(_PADDING)}), {literal(nothing)}) END)"
        )

    def text(self, header: str) -> str:
        cell = self._cell(header)
        if _INTEGER(self.raw.types.get(header, "")):
            return cell
        if 0 < len(seen := self._sampled(header)) <= 4 and "\0" not in "".join(seen):
            # A few codes: comparing is cheaper than trimming.
            usual = " OR ".join(f"{cell} = {literal(code)}" for code, _ in seen.most_common())
            return f"(CASE WHEN {usual} THEN {cell} ELSE nullif(trim({cell}, {literal(_PADDING)}), '') END)"
        trimmed = f"nullif(trim({cell}), '')"
        if header == self.raw.columns.get("policy_id"):
            return f"(CASE WHEN {cell} >= '!' AND NOT ends_with({cell}, ' ') THEN {cell} ELSE {trimmed} END)"
        return trimmed

    def _whole(self, header: str) -> str:
        if _INTEGER(self.raw.types.get(header, "")):
            return f"try_cast({ident(header)} AS INTEGER)"
        return f"try_cast(regexp_extract({self._cell(header)}, '^\\s*([0-9]+)([.,]0*)?\\s*$', 1) AS INTEGER)"

    def _sex(self, header: str) -> str:
        codes, seen = self.options.sex_codes, self._sampled(header)
        check_sex_codes(seen, codes, self._place(header))
        known = {code: sex for code, _ in seen.most_common(8) if (sex := sex_of(code, codes)) and "\0" not in code}
        if not known and seen.total() > 2:
            code = next(iter(seen))[:40]
            raise TafelwerkError(
                f"{self._place(header)}: {code!r} is no known sex. Say what each code means, such as "
                f'sex_codes = {{"{code}" = "m"}} (--sex-codes {code}=m).'
            )
        given = {sex_key(code): sex for code, sex in codes.items()}
        # In text, comparing with the usual spellings is quickest. In Parquet, DuckDB looks each spelling up only once.
        usual = known if self.file.format != "parquet" else {}
        return _inline("sex", cell=self._cell(header), seen=usual, codes=given, words=SEX_WORDS)

    def number(self, header: str, dtype: str) -> str:
        stored = self.raw.types.get(header, "")
        if _INTEGER(stored) or _FRACTIONAL(stored):
            cast = f"try_cast({ident(header)} AS {dtype})"
            return f"(CASE WHEN isfinite({ident(header)}) THEN {cast} END)" if dtype == "DOUBLE" else cast
        texts = self._sampled(header) or self._counted("shapes", header)
        signs = {sign for text in texts for sign in re.findall("EUR|CHF|GBP|USD|[€$£]", text)}
        currency = signs.pop() if len(signs) == 1 else ""
        mark = self.raw.decimal or self.options.decimal or self._decimal_mark(header, texts, currency, dtype)
        return _inline(
            "number",
            cell=self._cell(header),
            type=dtype,
            currency=currency,
            patterns={each: numbers.pattern(each) for each in mark or ".,"},
            other=numbers.OTHER,
            grouping=numbers.GROUPING,
        )

    def _decimal_mark(self, header: str, texts: Mapping[str, int], currency: str, dtype: str) -> str | None:
        """None where only whole numbers were seen: then a doubtful value further on is unreadable."""

        def examine(texts: Mapping[str, int]) -> numbers.Evidence:
            return numbers.examine(text.replace(currency, "").strip() for text in texts)

        found = examine(texts)
        if found.doubtful and not found.proofs:
            found = examine(self._counted("shapes", header))
        if len(found.proofs) > 1:
            raise numbers.mixed(self._place(header), found)
        if not found.proofs and not found.doubtful:
            return None
        others = {m for cells in self.raw.sample.values() for m in numbers.examine(cells).marks(trusted=False)}
        # Money has no three decimals, so even between commas 100.000 is in doubt.
        mark = numbers.decimal_mark(found, others, commas_delimit=self.raw.delimiter == "," and dtype != AMOUNT)
        if mark is None:
            raise numbers.ambiguous(self._place(header), found.doubtful or "")
        self.file.note(f"Numbers in '{header}' have a decimal {numbers.MARK_NAMES[mark]}.")
        return mark

    def _dates(self) -> dict[str, str]:
        headers = {role: header for role, header in self.raw.columns.items() if role in DATE_ROLES}
        stored = {header: self._stored_date(header) for header in headers.values()}
        written = [header for header, expression in stored.items() if not expression]
        options = self.options
        if self.raw.counts_from_1904 and not options.date_format:
            options = options.model_copy(update={"date_format": "excel1904"})

        values = {header: dates.without_blanks(self._sampled(header)) for header in written}
        evident = [dates.DateFormat(name) for name in ([options.date_format] if options.date_format else _SELF_EVIDENT)]
        sampled = {
            header: next((each for each in evident if texts and len(each.fits(texts)) == len(texts)), None)
            for header, texts in values.items()
        }
        usual = next(filter(None, sampled.values()), None)
        open_formats = {}
        for header in written:
            if not self.raw.complete and (quick := sampled[header] or (None if values[header] else usual)):
                open_formats[header] = [quick], values[header]
            else:
                time = rf"^(.*[0-9]{{2}}){dates.TIME.removesuffix('?')}$".replace(".*", ".*?", 1)
                texts = dates.without_blanks(self._counted("values", header, time=time))
                open_formats[header] = dates.candidates(texts, options, self._place(header)), texts

        described = collections.defaultdict(list)
        for header, (format, why) in dates.settle(open_formats, options, self.file.name).items():
            if open_formats[header][1]:
                described[f"{format}{why}"].append(f"'{header}'")
            stored[header] = _inline(
                "date",
                cell=self._cell(header),
                format=format,
                shape=re.sub("[YMD]", "_", format.name),
                months=dates.MONTHS,
                century_start=options.century_start or "NULL",
            )
        for description, alike in described.items():
            self.file.note(f"Dates in {', '.join(alike)} are {description}.")
        return {role: stored[header] for role, header in headers.items()}

    def _stored_date(self, header: str) -> str:
        dtype, column = self.raw.types.get(header, ""), ident(header)
        if dtype == "TIMESTAMP WITH TIME ZONE":
            import pyarrow.parquet

            # Midnight in Berlin is the day before in UTC.
            zone = getattr(pyarrow.parquet.read_schema(self.file.path).field(header).type, "tz", None) or "UTC"
            self.file.note(f"Timestamps in '{header}' count by their day in the time zone {zone}.")
            if offset := re.fullmatch(r"([-+])(\d\d):(\d\d)", zone):
                minutes = int(offset[1] + "1") * (60 * int(offset[2]) + int(offset[3]))
                return f"(timezone('UTC', {column}) + to_minutes({minutes}))::DATE"
            return f"timezone({literal(zone)}, {column})::DATE"
        return column if dtype == "DATE" else f"{column}::DATE" if dtype.startswith("TIMESTAMP") else ""


def _inline(name: str, **values: object) -> str:
    return f"({sql(f'read/{name}', padding=_PADDING, **values).strip()})"
