"""The charts of risk factors: each with its bounds, beside its one-way ratio."""

from collections.abc import Iterator

import numpy as np
import polars as pl

from tafelwerk.report import wording
from tafelwerk.report.charts import curves as c
from tafelwerk.report.charts.drawing import Chart, Panel, Row, Series
from tafelwerk.tables import Table
from tafelwerk.toolkit.classes import alone, class_keys, classes_in, label

#: With more levels than this, each term gets a chart of its own.
_TOGETHER = 16
_CAPTION = (
    "The model's factors hold age and all other terms equal, and have confidence bounds. The one-way ratios allow for "
    "age alone, so a gap between the two is confounding. A level without bounds is its term's base."
)


def holds_factors(table: Table) -> bool:
    figures = ("factor", "factor_lower", "factor_upper", "one_way")
    return {"sex", "term", "level", "number"} <= set(table.keys) and all(c.is_number(table, name) for name in figures)


def _chart(table: Table, title: str, caption: str) -> Chart:
    levels = table.frame.sort("term", "number", "level").select("term", "level").unique(maintain_order=True).rows()
    terms, panels = {term for term, _ in levels}, {}
    for name, part in c.by_sex(table).items():
        x = np.array([levels.index(row) for row in part.frame.select("term", "level").rows()], float)
        y, lower, upper, one_way = (
            c.floats(part.frame[column]) for column in ("factor", "factor_lower", "factor_upper", "one_way")
        )
        series = [Series("model", x - 0.1, y, "points", lower, upper), Series("one-way", x + 0.1, one_way, "points")]
        borders = [n - 0.5 for n in range(1, len(levels)) if levels[n][0] != levels[n - 1][0]]
        panels[name if table.sexes != ["u"] else ""] = Panel(series, borders)
    names = [f"{term} " * (len(terms) > 1) + wording.key_text(term, level) for term, level in levels]
    axis = wording.label(min(terms)) if len(terms) == 1 else "Term and level"
    return Chart(title, caption, axis, [Row("Factor", panels, log=True, levels=[1])], names)


def factor_charts(table: Table) -> Iterator[Chart]:
    groups = classes_in(table, class_keys(table))
    shown = c.spread(groups, c.MOST_LINES)
    caption = _CAPTION + f" Shown are {len(shown)} of the {len(groups)} classes." * (len(shown) < len(groups))
    for group in shown:
        # The rows of the base have no one-way ratio.
        rows = alone(table, group).frame.filter(pl.col("one_way").is_not_null())
        few = rows.n_unique(["term", "level"]) <= _TOGETHER
        for part in [rows] if few else rows.partition_by("term"):
            title = ", ".join(filter(None, ["Risk factors" if few else f"Factors of {part['term'][0]}", label(group)]))
            yield _chart(Table("values", part, ("sex",)), title, caption)
