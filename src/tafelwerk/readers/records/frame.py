"""Policy records as a typed frame, for `tafelwerk read`."""

import contextlib
import re
import tempfile
from dataclasses import replace
from pathlib import Path

import polars as pl

from tafelwerk.db import connect, sql
from tafelwerk.errors import TafelwerkError
from tafelwerk.readers.files.file import File
from tafelwerk.readers.files.grid import quoted
from tafelwerk.readers.options import ReadOptions, mapping
from tafelwerk.readers.reading import Reading
from tafelwerk.readers.records.roles import DATE_ROLES, how_to_name, missing_roles
from tafelwerk.readers.records.scan import RecordScan, with_records
from tafelwerk.readers.records.statistical import as_parquet


def read_statistical(path: Path, name: str, options: ReadOptions) -> Reading:
    with tempfile.TemporaryDirectory() as scratch:
        copy, notes = as_parquet(path, name, Path(scratch))
        reading = read_records(File(copy, name, options))
    return replace(reading, notes=(*notes, *reading.notes))


def read_records(file: File) -> Reading:
    def load(scan: RecordScan) -> Reading:
        if not scan.columns:
            raise TafelwerkError(
                f"{file.name} has no column of policy records, only: {', '.join(scan.headers)[:500]}. "
                f"Name them, such as {mapping('birth_date')}."
            )
        used, fault = set(scan.columns.values()), "\nfault"
        further = {h: f"{h}_unmapped" if h.lower() in scan.typed else h for h in scan.headers if h not in used}
        frame = connection.sql(sql("read/records", scan=scan, further=further, fault=fault, dates=DATE_ROLES)).pl()
        if (faulty := frame[fault].is_not_null().arg_true()).len():
            role, value = frame[fault][faulty[0]]
            formats = (note for note in scan.notes if note.startswith(("Dates", "Numbers")))
            how = "".join(f" {note}" for note in formats if f"'{scan.columns[role]}'" in note)
            more = f" {faulty.len() - 1} more records have such a cell." if faulty.len() > 1 else ""
            raise TafelwerkError(
                f"{file.name}, line {scan.lines([faulty[0]])[0]}, column '{scan.columns[role]}': {quoted(value)} is no "
                f"valid {role.replace('_', ' ')}.{more} Correct it, or let `tafelwerk expose --on-bad-rows skip` "
                f"set such records aside.{how}"
            )
        if frame.is_empty():
            raise TafelwerkError(f"{file.name} has no records below its header. Export it again.")
        unnamed = [name for name in further if re.fullmatch(r"column_\d+", name) and not frame[name].count()]
        frame = pl.DataFrame([each for each in frame if each.name not in (fault, *unnamed)])
        if scan.integer_id:
            frame = frame.with_columns(frame["policy_id"].cast(pl.String))
        notes = list(scan.notes)
        if missing := missing_roles(scan.typed):
            notes.append(f"No column for {', '.join(missing)}. {how_to_name(missing)}")
        # With one line for the header and one for each record, there is no need to parse the file again.
        plain = file.format == "text" and file.line_count() == frame.height + 1
        lines = list(range(2, frame.height + 2)) if plain else scan.lines(range(frame.height))
        return Reading("policies", frame, lines, {}, tuple(notes))

    with tempfile.TemporaryDirectory() as scratch, contextlib.closing(connect()) as connection:
        return with_records(connection, file.path, file.options, load, name=file.name, scratch=Path(scratch))
