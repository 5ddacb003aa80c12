"""SAS, Stata and SPSS files, which are turned into Parquet by the optional polars-readstat."""

from __future__ import annotations

import datetime
import re
import shutil
import tempfile
from pathlib import Path
from typing import TYPE_CHECKING

from tafelwerk.errors import TafelwerkError

if TYPE_CHECKING:
    import polars as pl

#: The program, the suffix by which polars-readstat knows the format, and how a file starts.
_FORMATS = (
    ("SAS", ".sas7bdat", rb"\x00{12}\xc2\xea\x81\x60"),
    ("SAS", ".xpt", rb"HEADER RECORD\*{7}LIB"),
    ("Stata", ".dta", rb"<stata_dta>|[\x71-\x73][\x01\x02]\x01\x00"),
    ("SPSS", ".sav", rb"\$FL[23]@\(#\)"),
)


def recognise(path: Path) -> tuple[str, str] | None:
    """The program that wrote a file, and the file's usual suffix."""
    if not path.is_file():
        return None
    with path.open("rb") as stream:
        head = stream.read(32)
    return next(((program, suffix) for program, suffix, start in _FORMATS if re.match(start, head)), None)


def _stata_period(name: str, unit: str) -> pl.Expr:
    """Stata counts weeks, months, quarters and half years from 1960, and polars-readstat takes the count for days."""
    import polars as pl

    count = (pl.col(name) - datetime.date(1960, 1, 1)).dt.total_days()
    if unit == "y":
        return count
    if unit == "m":
        return pl.date(1960 + count // 12, count % 12 + 1, 1).dt.strftime("%Y-%m").alias(name)
    each = {"w": 52, "q": 4, "h": 2}[unit]
    return (pl.date(1960 + count // each, 1, 1) + pl.duration(days=(2 * (count % each) + 1) * 365 // (2 * each))).alias(
        name
    )


def as_parquet(path: Path, name: str, scratch: Path) -> tuple[Path, list[str]]:
    """A copy of a statistics program's file, and a note of it. Any other file stays as it is."""
    if not (found := recognise(path)):
        return path, []
    program, suffix = found
    try:
        from polars_readstat import ScanReadstat, scan_readstat
    except ImportError:
        raise TafelwerkError(
            f"{name} was written by {program}. Install Tafelwerk with its extra `readstat`, or export the file as CSV."
        ) from None
    import polars as pl

    # A transport file does not count its rows, but comes in lines of 80 bytes.
    if suffix == ".xpt" and path.stat().st_size % 80:
        raise TafelwerkError(f"{name} is no complete {program} file. Copy or export it again.")
    scratch.mkdir(parents=True, exist_ok=True)
    folder = Path(tempfile.mkdtemp(dir=scratch))
    if path.suffix != suffix:
        path = Path(shutil.copyfile(path, folder / f"records{suffix}"))
    try:
        rows = scan_readstat(str(path), value_labels_as_strings=True, missing_string_as_null=True, preserve_order=True)
        for variable in ScanReadstat(str(path)).metadata["variables"] if program == "Stata" else ():
            if unit := re.match("%-?t([wmqhy])", variable["format"]):
                rows = rows.with_columns(_stata_period(variable["name"], unit[1]))
        # These programs store policy numbers and codes as floating point, where 1 would read as '1.0'.
        numbers = pl.selectors.float()
        whole = rows.select(((numbers % 1 == 0) & (numbers.abs() < 2**53)).all()).collect(engine="streaming")
        rows.cast({each.name: pl.Int64 for each in whole if each.item()}).sink_parquet(folder / "records.parquet")
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError, RuntimeError, ValueError) as error:
        reason = (str(error).splitlines() or [""])[0].replace(str(path), name)[:200]
        raise TafelwerkError(f"{name} is no complete {program} file ({reason}). Copy or export it again.") from None
    return folder / "records.parquet", [f"Written by {program}. Codes that have labels are read as their labels."]
