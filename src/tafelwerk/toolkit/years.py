"""The rows of some calendar years."""

from collections.abc import Sequence
from dataclasses import replace

from tafelwerk.errors import TafelwerkError, spans
from tafelwerk.methods.arrays import Floats
from tafelwerk.tables import Table
from tafelwerk.toolkit.parameters import Years


def listed_years(years: Sequence[float] | Floats) -> str:
    return spans(map(int, years)) if all(year % 1 == 0 for year in years) else ", ".join(f"{y:g}" for y in years)


def year_of(series: Table, year: float) -> Table:
    """The rows of one year, named so that a message about them names the year."""
    rows = series.where(year=year)
    if rows.frame.is_empty():
        known = listed_years(series.frame["year"].unique().sort().to_list()) or "none"
        raise TafelwerkError(f"'{series.name}' has no rates for the year {year:g}. Choose from: {known}.")
    return replace(rows, name=f"{series.name}, year {year:g}")


def split_years(table: Table, held_out: Years) -> tuple[Table, Table]:
    """The rows outside these years, and those within them."""
    if "year" not in table.keys:
        raise TafelwerkError(f"'{table.name}' is not by year, so no year can be held out. Keep that dimension.")
    inside = table.frame["year"].is_between(*held_out)
    if inside.all() or not inside.any():
        raise TafelwerkError(
            f"`held_out` must take some but not all of the years of '{table.name}': {spans(table.frame['year'])}."
        )
    return replace(table, frame=table.frame.filter(~inside)), replace(table, frame=table.frame.filter(inside))
