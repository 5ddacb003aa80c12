"""Calendar years and years of birth as parameters, and one year's rows of a series."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Annotated

from pydantic import AfterValidator, Field

from tafelwerk.errors import TafelwerkError, spans
from tafelwerk.methods.arrays import Floats
from tafelwerk.recipe import types
from tafelwerk.tables import Table

#: The bounds catch 95 meant as 1995, a digit too many, and an age given for a year.
_FIRST, _LAST = 1500, 2500
#: No table serves more years or generations than this.
_MOST_YEARS = 400


def _plausible(years: tuple[int, int]) -> tuple[int, int]:
    if years[0] < _FIRST or years[1] > _LAST or years[1] - years[0] >= _MOST_YEARS:
        raise ValueError(f"give at most {_MOST_YEARS} years between {_FIRST} and {_LAST}")
    return years


Year = Annotated[int, Field(ge=_FIRST, le=_LAST)]
#: The year of a table. One of several years counts at their middle, which may be a half year.
TableYear = Annotated[float, Field(ge=_FIRST, le=_LAST)]
Years = Annotated[types.Years, AfterValidator(_plausible)]


def listed_years(years: Sequence[float] | Floats) -> str:
    return spans(map(int, years)) if all(year % 1 == 0 for year in years) else ", ".join(f"{y:g}" for y in years)


def year_of(series: Table, year: float) -> Table:
    """The rows of one year, named so that a message about them names the year."""
    rows = series.where(year=year)
    if rows.frame.is_empty():
        known = listed_years(series.frame["year"].unique().sort().to_list()) or "none"
        raise TafelwerkError(f"'{series.name}' has no rates for the year {year:g}. Choose from: {known}.")
    return replace(rows, name=f"{series.name}, year {year:g}")
