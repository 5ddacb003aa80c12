"""`tafelwerk read`: show what the reader understands."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from tafelwerk.cli import reading


def read(
    file: Annotated[Path, typer.Argument(help="A table, aggregated experience, population data or policy records.")],
    kind: Annotated[
        str | None, typer.Option("--kind", metavar="KIND", help="Read it as this kind of table, such as period.")
    ] = None,
    sheet: reading.Sheet = None,
    columns: reading.Map = None,
    sex: reading.Sex = None,
    sex_codes: reading.SexCodes = None,
    unit: reading.Unit = None,
    decimal: reading.Decimal = None,
    date_format: reading.DateFormat = None,
    century_start: reading.CenturyStart = None,
    encoding: reading.Encoding = None,
    delimiter: reading.Delimiter = None,
    header_row: reading.HeaderRow = None,
    age_axis: reading.AgeAxis = None,
    first_policy_year: reading.FirstPolicyYear = None,
    age_width: reading.AgeWidth = None,
    age_label: reading.AgeLabel = None,
    year_axis: reading.YearAxis = None,
    trend_year: reading.TrendYear = None,
    exposure: Annotated[
        str | None, typer.Option(metavar="initial|central", help="Which exposure the file holds, if it does not say.")
    ] = None,
) -> None:
    """Print a file as tidy CSV, and on stderr what was detected."""
    options = reading.read_options(
        sheet=sheet,
        columns=columns,
        sex=sex,
        sex_codes=sex_codes,
        unit=unit,
        decimal=decimal,
        date_format=date_format,
        century_start=century_start,
        encoding=encoding,
        delimiter=delimiter,
        header_row=header_row,
        table=True,
        age_axis=age_axis,
        first_policy_year=first_policy_year,
        age_width=age_width,
        age_label=age_label,
        year_axis=year_axis,
        trend_year=trend_year,
        exposure=exposure,
    )
    from tafelwerk.readers.read import read as read_file
    from tafelwerk.recipe.table_rows import doubt_about

    result = read_file(file, options, kind=kind)
    doubt = doubt_about(result, str(file))
    facts = "".join(f", {key} = {value}" for key, value in result.meta.items())
    for note in (*result.notes, f"Read as kind {result.kind}: {result.frame.height:,} rows{facts}."):
        print(note, file=sys.stderr)
    if doubt:
        print(f"Warning: {file}, check plausible: {doubt}", file=sys.stderr)
    # Through Python, so that a closed pipe ends the command quietly.
    for number, rows in enumerate(result.frame.iter_slices(100_000)):
        sys.stdout.buffer.write(rows.write_csv(include_header=number == 0).encode())
