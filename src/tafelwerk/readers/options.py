"""What a user can say about a file where its content does not settle how to read it."""

from typing import Literal

from pydantic import BaseModel, ConfigDict, Field

Sex = Literal["m", "f", "u"]
Unit = Literal["per_mille", "per_cent"]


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
        description="A pattern such as DD/MM/YYYY, or `excel`, `excel1904` or `decimal_year`. Default: detected.",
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
    sex: Sex | None = Field(default=None, description="The sex of all rows, for a file that does not state it.")
    unit: Unit | None = Field(default=None, description="The unit of the rates, where the header does not state it.")
