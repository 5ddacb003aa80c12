"""A draft's tables against those that they would replace."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from tafelwerk.report import wording
from tafelwerk.report.charts import curves as c
from tafelwerk.report.charts.drawing import Chart, Panel, Plot, Row, Series, draw
from tafelwerk.tables import KINDS, Table
from tafelwerk.toolkit.classes import is_in

#: With a line for old and one for new, more groups could not be told apart.
_MOST_GROUPS = 3


def _panels(old: Table, new: Table, title: str, was: str) -> tuple[list[Series], list[Series]]:
    kind = KINDS[new.kind]
    axis, column = kind.gapless or "age", kind.values[-1]
    lines: list[Series] = []
    moves: list[Series] = []
    for group in c.chosen_groups(new, axis, _MOST_GROUPS):
        name = c.group_label(new, group)
        now = c.curve(", ".join(filter(None, ["Draft", name])), c.rows_of(new, group), axis, column)
        lines.append(replace(now, lower=None))
        for part in c.beside(old, title)[:1]:
            rows = part.frame.filter(is_in(part.frame, group))
            if rows.height and not rows[axis].is_duplicated().any():
                then = c.curve(", ".join(filter(None, [was, name])), rows, axis, column)
                lines.append(replace(then, lower=None))
                x, ours, theirs = np.intersect1d(now.x, then.x, return_indices=True)
                difference = [Series(now.label, x, now.y[ours] - then.y[theirs])] * bool(x.size)
                moves += c.ratio(now.label, now, then) if column == "q" else difference
    return lines, moves


def charts(old: Mapping[str, Table], new: Mapping[str, Table], was: str) -> Iterator[Chart]:
    """A chart for each table by age or year of birth that has changed. `was` names the old ones."""
    for name, table in new.items():
        kind = KINDS[table.kind]
        if not kind.gapless or name not in old or old[name].kind != table.kind or old[name].frame.equals(table.frame):
            continue
        panels = {title: _panels(old[name], part, title, was) for title, part in c.by_sex(table).items()}
        lines, moves = ({title: Panel(each[n]) for title, each in panels.items()} for n in (0, 1))
        is_q = kind.values[-1] == "q"
        rows = [Row(wording.label(kind.values[-1]), lines, log=is_q)]
        if any(panel.series for panel in moves.values()):
            rows.append(Row("New in % of old" if is_q else "New less old", moves, levels=[100 * is_q]))
        count = len(c.groups(table, kind.gapless)[1])
        caption = f"Shown are some of {count:,} curves." * (count > _MOST_GROUPS)
        yield Chart(f"New against old: {name}", caption, wording.label(kind.gapless), rows)


def plots(old: Mapping[str, Table], new: Mapping[str, Table], was: str) -> list[Plot]:
    return [draw(chart) for chart in charts(old, new, was)]
