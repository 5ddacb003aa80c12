"""The flags that say how to read a file, shared by the commands that read one."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Annotated, Any

import typer

if TYPE_CHECKING:
    from tafelwerk.readers.options import ReadOptions


def _flag(name: str, metavar: str, text: str) -> Any:
    return typer.Option(name, metavar=metavar, help=text, rich_help_panel="Reading the file", show_default=False)


Map = Annotated[list[str] | None, _flag("--map", "ROLE=COLUMN", "The column that holds a role. Repeatable.")]
Sheet = Annotated[str | None, _flag("--sheet", "NAME", "The sheet of a workbook.")]
Encoding = Annotated[str | None, _flag("--encoding", "NAME", "The text encoding, such as cp1252.")]
Delimiter = Annotated[str | None, _flag("--delimiter", "CHAR", "The character between cells, or tab or space.")]
HeaderRow = Annotated[int | None, _flag("--header-row", "N", "The line or sheet row that names the columns.")]
Decimal = Annotated[str | None, _flag("--decimal", "MARK", "The decimal mark: . or ,")]
DateFormat = Annotated[
    str | None, _flag("--date-format", "FORMAT", "Such as DD/MM/YYYY; or excel, days_since_1960, decimal_year.")
]
CenturyStart = Annotated[int | None, _flag("--century-start", "YEAR", "The earliest year that two digits can mean.")]
SexCodes = Annotated[list[str] | None, _flag("--sex-codes", "CODE=SEX", "What sex codes mean, such as 1=m,2=f.")]
Sex = Annotated[str | None, _flag("--sex", "m|f|u", "The sex of a file that does not state it, or the one to read.")]
Unit = Annotated[str | None, _flag("--unit", "UNIT", "Of the rates: per_mille, per_cent, per_100000 or plain.")]
AgeAxis = Annotated[str | None, _flag("--age-axis", "attained|entry", "Which ages stand beside the policy years.")]
FirstPolicyYear = Annotated[int | None, _flag("--first-policy-year", "0|1", "What the file calls the first one.")]
YearAxis = Annotated[str | None, _flag("--year-axis", "calendar|birth", "Which years the table has.")]
TrendYear = Annotated[str | None, _flag("--trend-year", "from|to", "Whether a trend leads from its year or to it.")]
AgeWidth = Annotated[int | None, _flag("--age-width", "N", "How many ages a row holds.")]
AgeLabel = Annotated[str | None, _flag("--age-label", "first|middle|last|next", "Which age names each group of ages.")]


def pairs(flag: str, form: str, items: Sequence[str]) -> dict[str, str]:
    found: dict[str, str] = {}
    for item in items:
        key, _, value = (part.strip() for part in item.partition("="))
        if not key or not value:
            raise typer.BadParameter(f"'{item}' is not of the form {form}.", param_hint=flag)
        if found.setdefault(key, value) != value:
            raise typer.BadParameter(f"'{key}' is given twice.", param_hint=flag)
    return found


def read_options(
    *, table: bool = False, columns: Sequence[str] | None = None, sex_codes: Sequence[str] | None = None, **flags: Any
) -> ReadOptions:
    """The flags' values, each under the name of its field, as options. A wrong value is wrong usage."""
    from pydantic import ValidationError

    from tafelwerk.readers.options import ReadOptions
    from tafelwerk.readers.table_options import TableOptions

    codes = [pair for item in sex_codes or () for pair in item.split(",")]
    flags.update(
        columns=pairs("--map", "ROLE=COLUMN", columns or ()), sex_codes=pairs("--sex-codes", "CODE=SEX", codes)
    )
    try:
        return (TableOptions if table else ReadOptions)(**flags)
    except ValidationError as error:
        first = error.errors()[0]
        message = first["msg"].removeprefix("Value error, ")
        raise typer.BadParameter(message, param_hint="--" + str(first["loc"][0]).replace("_", "-")) from None
