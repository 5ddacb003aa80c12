"""What a user can say about a file where its content does not settle how to read it."""

import io
import re
from typing import Literal

from pydantic import BaseModel, ConfigDict, Field, field_validator

Sex = Literal["m", "f", "u"]
Unit = Literal["per_mille", "per_cent", "per_10000", "per_100000", "plain"]

NAMED_DELIMITERS = {"tab": "\t", "\\t": "\t", "space": " "}
NAMED_DATE_FORMATS = ("excel", "excel1904", "decimal_year", "days_since_1960", "days_since_1970")
DATE_FIELDS = re.compile(r"YYYY|YY|MMM|MM|DD")
_STRFTIME = {"%Y": "YYYY", "%y": "YY", "%m": "MM", "%b": "MMM", "%d": "DD"}


class ReadOptions(BaseModel):
    """Each field is a key of a recipe's source and a flag of the commands that read a file."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    sheet: str | None = Field(default=None, description="The sheet of a workbook, or the table of an XTbML file.")
    encoding: str | None = Field(default=None, description="The text encoding, such as cp1252. Default: detected.")
    delimiter: str | None = Field(
        default=None, description="The character between cells, or `tab` or `space`. Default: detected."
    )
    header_row: int | None = Field(
        default=None, ge=1, description="The line or sheet row that names the columns. Default: detected."
    )
    decimal: Literal[".", ","] | None = Field(default=None, description="The decimal mark. Default: detected.")
    date_format: str | None = Field(
        default=None,
        description="A pattern such as DD/MM/YYYY or YYYYMM, or `excel`, `excel1904`, `days_since_1960`, "
        "`days_since_1970` or `decimal_year`. Default: detected.",
    )
    century_start: int | None = Field(
        default=None,
        ge=1700,
        le=2100,
        description="The earliest year that two digits can mean: with 1930, 30 is 1930 and 29 is 2029.",
    )
    columns: dict[str, str] = Field(
        default={}, description='The header that holds a role, such as {q = "q_second_order"}. Default: recognised.'
    )
    sex_codes: dict[str, Sex] = Field(default={}, description='What each sex code means, such as {1 = "m", 2 = "f"}.')
    sex: Sex | None = Field(
        default=None, description="The sex of a file that does not state it. Of a table with several, the one to read."
    )
    unit: Unit | None = Field(default=None, description="The unit of the rates. Default: what the header says.")

    @field_validator("encoding")
    @classmethod
    def _known_encoding(cls, encoding: str | None) -> str | None:
        try:
            io.TextIOWrapper(io.BytesIO(), encoding=encoding or "utf-8")
        except (LookupError, ValueError):
            raise ValueError(f"'{encoding}' is no text encoding; usual ones are utf-8, utf-16 and cp1252") from None
        return encoding

    @field_validator("delimiter")
    @classmethod
    def _one_character(cls, delimiter: str | None) -> str | None:
        if delimiter is None or delimiter in NAMED_DELIMITERS or re.fullmatch(r'[^\w"\r\n\0]', delimiter):
            return delimiter
        raise ValueError("give one character such as ; or , or else `tab` or `space`")

    @field_validator("date_format")
    @classmethod
    def _date_pattern(cls, given: str | None) -> str | None:
        if given is None or given in NAMED_DATE_FORMATS:
            return given
        pattern = re.sub("%[Yymbd]", lambda code: _STRFTIME[code[0]], given).upper().replace("T", "D").replace("J", "Y")
        fields = sorted(field[0] for field in DATE_FIELDS.findall(pattern))
        whole = fields == ["D", "M", "Y"] or (fields in (["M", "Y"], ["Y"]) and "YYYY" in pattern)
        if not whole or not re.fullmatch(r"[-./ ]*", DATE_FIELDS.sub("", pattern)):
            raise ValueError(f"give a pattern such as DD/MM/YYYY or MM/DD/YY, or {', '.join(NAMED_DATE_FORMATS)}")
        return pattern


def setting(key: str, value: str | int) -> str:
    """How to give an option, in a recipe and on the command line."""
    quoted = value if isinstance(value, int) else f'"{value}"'
    flag = value if re.fullmatch(r"[\w./,-]+", str(value)) else quoted
    return f"{key} = {quoted} (--{key.replace('_', '-')} {flag})"


def mapping(role: str, header: str = "COLUMN") -> str:
    """How to name the column of a role, in a recipe and on the command line."""
    flag = header if re.fullmatch(r"\w+", header) else f'"{header}"'
    return f'columns = {{{role} = "{header}"}} (--map {role}={flag})'
