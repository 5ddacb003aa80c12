"""Exposure for those who hold only year-end stocks."""

from typing import Annotated, Literal

import polars as pl
from pydantic import Field

from tafelwerk import db
from tafelwerk.errors import TafelwerkError, spans
from tafelwerk.results import Result
from tafelwerk.tables import Table
from tafelwerk.toolkit.declarations import Input, method
from tafelwerk.toolkit.rows import series_of
from tafelwerk.toolkit.sexes import counted_once

Stocks = Annotated[Table, Input("stocks")]


def _refuse_broken_series(table: Table, labels: pl.DataFrame, stocks: pl.DataFrame) -> None:
    for series, years in stocks.group_by("series").agg(pl.col("year").unique()).sort("series").rows():
        place = f"'{table.name}', " + ", ".join(f"{key} {v}" for key, v in labels.row(series, named=True).items())
        if any(year != int(year) for year in years):
            raise TafelwerkError(f"{place}: stocks belong to the end of a year. Give whole years.")
        if len(years) == 1:
            raise TafelwerkError(f"{place}: there is only the stock of {int(years[0])}. Add that of the year before.")
        if missing := set(range(int(min(years)), int(max(years)))) - set(years):
            raise TafelwerkError(f"{place}: the year {spans(missing)} is missing. Add it, with 0 lives if need be.")


def _census(table: Table, formula: Literal["hardy", "four_stock"], years_per_death: float, age_basis: str) -> Result:
    if table.meta.get("age_basis") == "nearest_birthday":
        raise TafelwerkError(f"'{table.name}' counts age nearest birthday. Give the year minus the year of birth.")
    # Each sex, company and so on is a series of its own, with its own first year and range of ages.
    labels, series = series_of(table.frame, [key for key in table.keys if key not in ("age", "year")])
    stocks = table.frame.select("age", "year", "lives", "deaths").with_columns(series=series)
    _refuse_broken_series(table, labels, stocks)
    stocks = stocks.cast({"year": pl.Int64})
    cells = db.query("studies/census", {"stocks": stocks}, formula=formula, years_per_death=years_per_death)
    if cells.is_empty():
        raise TafelwerkError(
            f"'{table.name}' has no age with stocks on both sides; it covers {spans(table.ages)}. "
            "Add the neighbouring ages, with 0 lives if there were none."
        )
    cells = cells.sort("series", "age", "year")
    frame = labels[cells["series"]].hstack(cells.drop("series"))
    once = pl.col("series").is_in(labels["sex"].is_in(counted_once(table).sexes).arg_true().to_list())
    stocks, cells = stocks.filter(once), cells.filter(once)
    opening = stocks.filter(pl.col("year") == pl.col("year").min().over("series"))["deaths"].sum()
    deaths = float(cells["deaths"].sum())
    findings = {
        "exposure": cells["exposure"].sum(),
        "deaths": deaths,
        "deaths_in_opening_year": opening,
        "deaths_at_edge_ages": float(stocks["deaths"].sum()) - float(opening) - deaths,
    }
    return Result(frame, findings, meta={"exposure": "central", "age_basis": age_basis}, keys=table.keys)


@method("experience", per_sex=False, formula="initial exposure(x, t) = (l(x-1, t-1) + l(x, t) + deaths(x, t)) / 2")
def hardy_exposure(input: Stocks) -> Result:
    """Exposure from year-end stocks by Hardy's formula, which follows each year of birth through the year.

    Age stays the year minus the year of birth, so the rate of age x belongs to the exact ages x - 1/2 to x + 1/2.
    Entries, exits and deaths are taken to fall in mid-year. The first year gives only the opening stock, and so
    does the youngest age unless it is 0. Within the table's ages, a missing row counts as no lives.

    Args:
        input: Lives at each year's end and deaths in that year, both by the year minus the year of birth.
    """
    return _census(input, "hardy", 0.5, "calendar_year")


@method(
    "experience",
    per_sex=False,
    formula="exposure(x, t) = (l(x-1, t-1) + l(x, t-1) + l(x, t) + l(x+1, t)) / 4; "
    "deaths(x, t) = (d(x, t) + d(x+1, t)) / 2; initial exposure = exposure + years_per_death * deaths",
)
def four_stock_exposure(input: Stocks, years_per_death: Annotated[float, Field(ge=0.5, le=1)] = 0.5) -> Result:
    """Exposure and deaths by age last birthday, from the four year-end stocks around each year of age.

    Birthdays and deaths are taken as spread evenly over the year. The first year gives only the opening stock,
    and the youngest and the oldest age only count towards their neighbours. Within the table's ages, a missing
    row counts as no lives.

    Args:
        input: Lives at each year's end and deaths in that year, both by the year minus the year of birth.
        years_per_death: What a death adds to the mean stock to make it initial. On average half its year of age
            is left. Section 3.2 of the DAV 2006 HUR paper adds 1, which lowers q by the factor 1 / (1 + q/2).
    """
    return _census(input, "four_stock", years_per_death, "last_birthday")
