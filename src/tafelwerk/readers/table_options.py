"""What a user can say about a table's axes where the file does not."""

from typing import Literal

from pydantic import Field

from tafelwerk.readers.options import ReadOptions


class TableOptions(ReadOptions):
    """The options that bear on tables, and not on policy records."""

    age_axis: Literal["attained", "entry"] | None = Field(
        default=None,
        description="Whether the ages beside policy years are attained or at entry. Default: what the file says.",
    )
    first_policy_year: int | None = Field(
        default=None, ge=0, le=1, description="What the file calls the first policy year. Default: 0 if it has one."
    )
    year_axis: Literal["calendar", "birth"] | None = Field(
        default=None, description="Whether the years are calendar years or years of birth. Default: what the file says."
    )
    trend_year: Literal["from", "to"] | None = Field(
        default=None,
        description="In a trend by year, whether a figure leads `from` its year to the next, or `to` it from the year "
        "before. Default: `from` in a column F, and `to` in XTbML; any other file must say.",
    )
    age_width: int | None = Field(
        default=None,
        ge=1,
        le=50,
        description="How many ages a row holds. Default: what the ages show.",
    )
    age_label: Literal["first", "middle", "last", "next"] | None = Field(
        default=None,
        description="Which age names each group: its first, middle or last, or the first of the next group. "
        "Default: what the header and the ages show.",
    )
    exposure: Literal["central", "initial"] | None = Field(default=None, description="Which exposure the file holds.")


def for_tables(options: ReadOptions) -> TableOptions:
    return options if isinstance(options, TableOptions) else TableOptions()
