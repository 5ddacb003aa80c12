"""Policy records as a relation that DuckDB reads straight from the file."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from tafelwerk.db import Connection, ident, literal
from tafelwerk.readers.options import ReadOptions

ROLES = ("policy_id", "sex", "birth_date", "entry_age", "entry_date", "exit_date", "status", "amount", "cause")


@dataclass(frozen=True)
class RecordScan:
    """How to read one file of policy records. Nothing is loaded."""

    #: A FROM expression that gives the records in file order.
    relation: str
    headers: tuple[str, ...]
    #: The header of each role that the file has.
    columns: Mapping[str, str]
    #: For each of these roles an expression that never raises; NULL where the cell is blank or unreadable.
    typed: Mapping[str, str]
    #: For each header, the test for an empty cell.
    blanks: Mapping[str, str]
    #: The file's line (sheet row, Parquet row) for rows of the relation, which count from 0.
    lines: Callable[[Sequence[int]], list[int]]
    notes: tuple[str, ...] = ()
    #: Whether `typed["policy_id"]` is an integer rather than text.
    integer_id: bool = False

    def blank(self, role: str) -> str:
        """The test for an empty cell, which tells a missing value from an unreadable one."""
        return self.blanks[self.columns[role]]

    def text(self, header: str) -> str:
        """Any column as trimmed text, NULL where it is blank."""
        return f"nullif(trim({ident(header)}::VARCHAR), '')"


def scan_records(connection: Connection, path: Path, options: ReadOptions, *, name: str, scratch: Path) -> RecordScan:
    """Work out how to read a file of policy records. A converted copy, where one is needed, goes into `scratch`."""
    parquet = path.suffix == ".parquet"
    relation = f"read_parquet({literal(path)})" if parquet else f"read_csv({literal(path)}, all_varchar = true)"
    headers = tuple(connection.sql(f"FROM {relation}").columns)
    columns = {role: role for role in ROLES if role in headers} | options.columns
    types = {"amount": "DECIMAL(18, 2)", "entry_age": "INTEGER"} | {r: "DATE" for r in ROLES if r.endswith("date")}
    typed = {r: f"try_cast({ident(h)} AS {types.get(r, 'VARCHAR')})" for r, h in columns.items()}
    if "sex" in columns:
        typed["sex"] = f"CASE WHEN {typed['sex']} IN ('m', 'f', 'u') THEN {typed['sex']} END"
    blanks = {header: f"({ident(header)} IS NULL)" for header in headers}
    return RecordScan(relation, headers, columns, typed, blanks, lambda rows: [r + 2 - parquet for r in rows])
