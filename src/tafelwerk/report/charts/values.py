"""The chart of a table of kind `values`, whose columns alone say what it holds."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import polars as pl

from tafelwerk.report import wording
from tafelwerk.report.charts import curves as c
from tafelwerk.report.charts.compared import comparison_chart, holds_comparison
from tafelwerk.report.charts.drawing import Chart, Panel, Row, Series
from tafelwerk.report.charts.factors import factor_charts, holds_factors
from tafelwerk.tables import Table

#: Columns that are the point of any table that has them, with their axis label and their horizontal lines.
_LEADING = {
    "ratio": ("Actual / expected (%)", (100,)),
    "amount_ratio": ("By amounts (%)", (100,)),
    "factor": ("Factor", (1,)),
    "z": ("Deviation z", (-2, 0, 2)),
    "annuity_error": ("Error in annuity value (%)", (0,)),
    "improvement": ("Improvement (% a year)", (0,)),
}
#: With fewer points, the figures themselves say more.
LEAST_POINTS = 8


def _columns(table: Table) -> list[str]:
    numbers = [name for name in table.frame.columns if name not in table.keys and c.is_number(table, name)]
    if leading := [name for name in _LEADING if name in numbers]:
        return leading[:2] if leading[0] == "ratio" else leading[:1]
    fractional = [name for name in numbers if table.frame[name].dtype.is_float()]
    return [name for name in fractional if not name.endswith(("_lower", "_upper"))][-2:]


def _axis(table: Table, bounded: bool) -> str | None:
    """The key with the most values. Only figures with bounds are drawn along names."""
    keys = [key for key in table.keys if key != "sex" and (bounded or c.is_number(table, key))]
    axis = max(keys, key=lambda key: (table.frame[key].n_unique(), key == "age"), default=None)
    return axis if axis and table.frame[axis].n_unique() >= (2 if bounded else LEAST_POINTS) else None


def _categories(table: Table, axis: str) -> tuple[Table, list[str]]:
    """The table with positions in place of names or bands, and their names."""
    values = table.frame[axis].to_list()
    ends = table.frame.get_column(f"{axis}_to", default=table.frame[axis]).to_list()
    names = {band[0]: wording.key_text(axis, band) for band in sorted({*zip(values, ends, strict=True)}, key=c.ranked)}
    positions = {first: position for position, first in enumerate(names)}
    frame = table.frame.with_columns(pl.Series(axis, [positions[value] for value in values]))
    return replace(table, frame=frame), list(names.values())


def figures_chart(table: Table, sum_insured: object) -> Iterator[Chart]:
    if holds_comparison(table):
        yield from comparison_chart(table)
        return
    if holds_factors(table):
        yield from factor_charts(table)
        return
    columns = _columns(table)
    bounded = bool(columns) and f"{columns[0]}_lower" in table.frame.columns
    if not columns or not (axis := _axis(table, bounded)):
        return
    if len({x for x, y in zip(table.frame[axis], table.frame[columns[0]], strict=True) if y is not None}) < 2:
        return
    total = len(c.groups(table, axis)[1])
    if not bounded and table.frame.height < LEAST_POINTS * total * len(table.sexes):
        return
    categories: list[str] = []
    few = bounded and table.frame[axis].n_unique() <= 12
    if few or not c.is_number(table, axis) or f"{axis}_to" in table.frame.columns:
        table, categories = _categories(table, axis)
    chosen, rows = c.chosen_groups(table, axis), []
    for column in columns:
        share = wording.is_share(column)
        label, levels = _LEADING.get(column, (wording.label(column) + " (%)" * share, ()))
        if isinstance(sum_insured, int | float) and not share:
            label += f" (per {wording.number(sum_insured)} insured)"
        if column == "ratio" and "expected" not in table.frame.columns:
            label = "Ratio (%)"
        points = bounded and (bool(categories) or column == "ratio")
        style = "points" if points else "bars" if column == "z" and len(chosen) == 1 else "line"
        panels = {}
        for title, part in c.by_sex(table).items():
            series: list[Series] = []
            for position, group in enumerate(chosen):
                one = c.curve(c.group_label(table, group), c.rows_of(part, group), axis, column, 100**share, style)
                aside = 0.6 * (position - (len(chosen) - 1) / 2) / len(chosen) if categories else 0
                if np.isfinite(one.y).any():
                    series.append(replace(one, x=one.x + aside))
            panels[title] = Panel(series)
        rows.append(Row(label, panels, log=column == "q" or column.startswith("q_"), levels=levels))
    withheld = "withheld" in table.frame.columns and any(table.frame["withheld"].to_list())
    notes = (
        "With confidence bounds." * bounded,
        f"Shown are {len(chosen)} of {total:,} series." * (total > len(chosen)),
        "Cells with too few deaths are withheld." * withheld,
    )
    what = rows[0].label.split(" (")[0].replace("/", "against")
    title = f"{what} by {wording.label(axis).split(' (')[0].lower()}"
    yield Chart(title, " ".join(filter(None, notes)), wording.label(axis), rows, categories)
