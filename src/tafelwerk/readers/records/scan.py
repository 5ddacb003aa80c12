"""Policy records as a relation that DuckDB reads straight from the file, with a typed expression for each role."""

import contextlib
import datetime
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TypeVar

from tafelwerk.db import Connection, ident, literal
from tafelwerk.readers.cells import dates
from tafelwerk.readers.files.file import File
from tafelwerk.readers.options import ReadOptions
from tafelwerk.readers.records import prepare, statistical
from tafelwerk.readers.records.raw import RecordFile, open_records
from tafelwerk.readers.records.roles import find_roles, role_of
from tafelwerk.readers.records.typed_cells import Cells, IrregularFile, as_plain_errors, currency_of, is_integer
from tafelwerk.readers.vocabulary import RECORD_ROLES

ROLES = tuple(RECORD_ROLES)


Result = TypeVar("Result")


@dataclass(frozen=True)
class Setting:
    """What a study knows of a file beyond its bytes."""

    #: Columns that hold one value, as Hive folders give them.
    constants: Mapping[str, str] = field(default_factory=dict)
    query: prepare.Query | None = None
    #: Headers that get no role.
    ignore: Sequence[str] = ()
    #: Roles whose mapped column may be in another file.
    elsewhere: Sequence[str] = ()
    start: datetime.date | None = None
    #: The roles to look for.
    only: Sequence[str] = ROLES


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
    #: What the user's query was given, if there is one.
    prepared: prepare.Prepared | None
    _cells: Cells

    @property
    def grains(self) -> dict[str, dates.Grain]:
        """How exact each role's dates are."""
        formats = self._cells.formats
        return {role: formats[header].grain for role, header in self.columns.items() if header in formats}

    @property
    def exact_ages(self) -> bool:
        return self._cells.exact_ages

    def sample(self, header: str) -> Sequence[str]:
        """Some of a column's cells that are not empty."""
        return self._cells.raw.sample.get(header, ())

    def currency(self, header: str) -> str:
        """The one currency that a column's amounts are marked with, or nothing."""
        return currency_of(self.sample(header))

    def date(self, header: str) -> str | None:
        """A column without a role as dates, or None if it holds something else."""
        return self._cells.other_date(header)

    def sex(self, header: str) -> str:
        """Any column as m, f or u, by the usual words."""
        return self._cells.other_sex(header)

    def hours(self, header: str) -> list[str]:
        """The times of day in some of a column's cells, as HH:MM:SS."""
        with self.errors():
            return self._cells.hours(header)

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

    def identifier(self, header: str) -> str:
        """The same, but integers stay integers, and a number that is stored as 7.0 is '7'."""
        return self._cells.identifier(header)

    def number(self, header: str) -> str:
        """Any column as a DOUBLE under the file's decimal mark, NULL where it is blank or unreadable."""
        with self.errors():
            return self._cells.number(header, "DOUBLE")

    def errors(self) -> contextlib.AbstractContextManager[None]:
        """Around a query over the relation: turns DuckDB's complaints about the file into a TafelwerkError."""
        return self._cells.errors()


def scan_records(
    connection: Connection,
    path: Path,
    options: ReadOptions,
    *,
    name: str,
    scratch: Path,
    careful: bool = False,
    known: Setting | None = None,
) -> RecordScan:
    """Work out how to read a file of policy records. A converted copy, where one is needed, goes into `scratch`.

    A large text file is judged by its head and tail, unless `careful` asks for every row to be checked first.
    """
    known, prepared = known or Setting(), None
    converted, notes = statistical.as_parquet(Path(path), name, scratch)
    file = File(converted, name, options, notes)
    raw = _with_constants(open_records(connection, file, scratch, careful=careful), known.constants, options)
    try:
        if known.query:
            with as_plain_errors(file, raw):
                prepared = prepare.run(known.query, raw, name, scratch, options.decimal)
            file.note(f"The records are the result of {known.query.name}.")
            # The query's result has no lines or sheets. Numbers that it passes on as text keep their decimal mark.
            passed_on = {"decimal": raw.decimal, "counts_from_1904": raw.counts_from_1904, "delimiter": raw.delimiter}
            file = File(
                prepared.path,
                f"{name} after {known.query.name}",
                options.model_copy(update={"sheet": None}),
                file.notes,
            )
            raw = replace(open_records(connection, file, scratch, careful=careful), **passed_on)  # type: ignore[arg-type]
        roles = find_roles(
            raw.titles, options, raw.place, ignore=known.ignore, elsewhere=known.elsewhere, only=known.only
        )
        columns = {role: raw.headers[i] for role, i in roles.items()}
        cells = Cells(connection, file, raw, columns, known.start)
        with cells.errors():
            typed = cells.typed()
    except IrregularFile:
        return scan_records(connection, path, options, name=name, scratch=scratch, careful=True, known=known)
    integer_id = bool(is_integer(raw.types.get(columns.get("policy_id", ""), "")))
    notes = file.notes
    return RecordScan(raw.relation, raw.headers, columns, typed, raw.lines, tuple(notes), integer_id, prepared, cells)


def _with_constants(raw: RecordFile, constants: Mapping[str, str], options: ReadOptions) -> RecordFile:
    """What the file or the options state goes before the name of a folder."""
    taken = {*map(str.lower, raw.headers), *map(role_of, raw.titles), "sex" if options.sex else None} - {None}
    added = {key: value for key, value in constants.items() if not {key.lower(), role_of(key)} & taken}
    if not added:
        return raw
    values = ", ".join(f"{literal(value or None)}::VARCHAR AS {ident(key)}" for key, value in added.items())
    return replace(
        raw,
        relation=f"(SELECT *, {values} FROM {raw.relation})",
        headers=(*raw.headers, *added),
        titles=(*raw.titles, *added),
        sample={**raw.sample, **{key: [value] * bool(value) for key, value in added.items()}},
    )


def with_records(
    connection: Connection,
    path: Path,
    options: ReadOptions,
    work: Callable[[RecordScan], Result],
    *,
    name: str,
    scratch: Path,
    known: Setting | None = None,
) -> Result:
    """Run `work` over a file's records; and once more, over a checked copy, if the file turns out irregular."""

    def attempt(careful: bool) -> Result:
        scan = scan_records(connection, path, options, name=name, scratch=scratch, careful=careful, known=known)
        with scan.errors():
            return work(scan)

    try:
        return attempt(careful=False)
    except IrregularFile:
        return attempt(careful=True)
