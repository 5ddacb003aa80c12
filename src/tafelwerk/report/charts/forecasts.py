"""What a forecast shows beyond its rates: its residuals, and its simulated paths."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import polars as pl

from tafelwerk.methods.arrays import hazard_of
from tafelwerk.methods.likelihood import unit_deviances
from tafelwerk.report.charts import curves as c
from tafelwerk.report.charts.drawing import Chart, Panel, Row, Series
from tafelwerk.tables import Table
from tafelwerk.toolkit.cells import as_experience, central


def _residuals(forecast: Table, data: Table) -> Series:
    """One sex's deviance residuals, in the cells with exposure up to the last observed year."""
    rates = forecast.frame.filter(pl.col("year") <= forecast.meta["last_observed_year"]).select("age", "year", "q")
    cells = central(data, ("year",)).cast({"year": pl.Int64}).join(rates, ["age", "year"]).sort("age", "year")
    deaths, expected = c.floats(cells["deaths"]), c.floats(cells["exposure"]) * hazard_of(c.floats(cells["q"]))
    z = np.sign(deaths - expected) * np.sqrt(unit_deviances(deaths, np.maximum(expected, 1e-12)))
    return Series("", c.floats(cells["year"]), c.floats(cells["age"]), "cells", z=z)


def residual_chart(forecast: Table, data: Table) -> Iterator[Chart]:
    if "last_observed_year" not in forecast.meta or not {"deaths", "exposure"} <= set(data.frame.columns):
        return
    observed = c.by_sex(as_experience(data)[0])
    found = {
        title: _residuals(part, observed[title]) for title, part in c.by_sex(forecast).items() if title in observed
    }
    if not (cells := {title: (each, each.z) for title, each in found.items() if each.z is not None and each.z.size}):
        return
    scale = max(3, np.ceil(np.quantile(np.abs(np.concatenate([z for _, z in cells.values()])), 0.98)))
    panels = {title: Panel([replace(each, z=z / scale)]) for title, (each, z) in cells.items()}
    caption = (
        "Red cells have more deaths than the table expects, and blue cells fewer. The darkest are "
        f"{scale:.0f} or more standard deviations away; chance puts about one cell in twenty beyond 2. A rising "
        "diagonal is a cohort that the model misses, and a column is a year that it was told to discount or fits badly."
    )
    yield Chart("Residuals by age and year", caption, "Calendar year", [Row("Age", panels)])


def paths_chart(table: Table, label: str) -> Chart:
    ages = table.ages
    age, panels = int(ages[ages.size // 2]), {}
    for title, part in c.by_sex(table.where(age=age)).items():
        q = pl.col("q")
        spread = part.frame.group_by("year").agg(
            q.median(), q_lower=q.quantile(0.025, "linear"), q_upper=q.quantile(0.975, "linear")
        )
        first = part.frame["path"].unique().sort().head(c.MOST_LINES - 1)
        paths = [c.curve(f"path {n}", part.where(path=n).frame, "year", "q") for n in first]
        panels[title] = Panel([c.curve("median", spread, "year", "q"), *paths])
    caption = f"The band holds 95 % of the {table.frame['path'].n_unique():,} paths in each year."
    return Chart(f"Simulated paths at age {age}", caption, "Calendar year", [Row(label, panels, log=True)])
