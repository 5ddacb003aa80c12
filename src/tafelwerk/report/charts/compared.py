"""The chart of a step of `compare_tables`: the tables together, and against their base."""

from collections.abc import Iterator
from dataclasses import replace

import polars as pl

from tafelwerk.report import wording
from tafelwerk.report.charts import curves as c
from tafelwerk.report.charts.drawing import COLOURS, Chart, Panel, Row
from tafelwerk.tables import Table

_LABELS = {"q": "Probability of death q", "F": "Trend F", "margin": "Margin"}


def holds_comparison(table: Table) -> bool:
    names = table.meta.get("compared", ())
    return bool(names) and all(f"{name}_{table.meta.get('figure')}" in table.frame.columns for name in names)


def _positioned(table: Table) -> tuple[Table, str, list[str]]:
    """The table with its axis. A few policies or totals stand side by side, each under its name."""
    if axis := next((key for key in ("age", "duration") if key in table.keys), None):
        return table, axis, []
    if table.meta["figure"] == "shift":
        return table, "birth_year", []
    keys = [key for key in table.keys if key != "sex" and table.frame[key].n_unique() > 1]
    if "entry_age" in keys:
        return table, "entry_age", []
    rows = table.frame[:, keys].rows() if keys else [()] * table.frame.height
    positions = {row: position for position, row in enumerate(sorted(set(rows), key=c.ranked))}
    frame = table.frame.with_columns(case=pl.Series([positions[row] for row in rows]))
    names = [", ".join(map(wording.key_text, keys, row)) for row in positions]
    return replace(table, frame=frame, keys=("sex", "case") if "sex" in table.keys else ("case",)), "case", names


def comparison_chart(table: Table) -> Iterator[Chart]:
    names, base, figure = (table.meta[key] for key in ("compared", "base", "figure"))
    table, axis, categories = _positioned(table)
    keys, groups = c.groups(table, axis)
    # Longest curves first, since an early end age leaves one point.
    groups.sort(key=lambda group: -c.rows_of(table, dict(zip(keys, group, strict=True))).height)
    shown = [dict(zip(keys, each, strict=True)) for each in groups[: max(c.MOST_LINES // len(names), 1)]]
    drawn = list(dict.fromkeys([*names[: len(COLOURS) - 1], base]))

    def row(label: str, suffix: str, scale: float = 1, levels: tuple[float, ...] = ()) -> Row:
        panels = {
            title: Panel(
                [
                    c.curve(
                        ", ".join(filter(None, [name, c.group_label(table, group)])),
                        c.rows_of(part, group),
                        axis,
                        f"{name}_{suffix}",
                        scale,
                        "points" if categories else "line",
                    )
                    for group in shown
                    for name in drawn
                    if f"{name}_{suffix}" in table.frame.columns
                ]
            )
            for title, part in c.by_sex(table).items()
        }
        return Row(label, panels, log=suffix in ("q", "premium"), levels=levels)

    label = _LABELS.get(figure) or wording.label(figure)
    temporary = axis == "age" and "end_age" in table.keys
    rows = [row(label, figure), row("In % of the base", "ratio", 100, (100,))]
    if "sex" not in table.keys:
        rows.append(row("Gap (years of age)", "gap", levels=(0,)))
    if figure == "shift":
        rows.append(row("Less the base", "difference", levels=(0,)))
    notes = (
        f"The base is '{base}'.",
        f"The values are temporary, up to age {table.frame['end_age'][0]}." if temporary else "",
        f"Shown are {len(shown)} of {len(groups):,} cases." * (len(shown) < len(groups)),
        f"Shown are {len(drawn)} of {len(names)} tables." * (len(drawn) < len(names)),
    )
    x_label = "" if categories else wording.label(axis)
    yield Chart(f"{label.split(' (')[0]} compared", " ".join(filter(None, notes)), x_label, rows, categories)
