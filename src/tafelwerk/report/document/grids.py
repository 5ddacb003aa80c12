"""Tables laid out for reading: each cell as text, the sexes side by side."""

import itertools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import polars as pl

from tafelwerk.report import wording
from tafelwerk.report.charts.curves import by_sex, ranked, spread
from tafelwerk.tables import KINDS, SEX_NAMES, Table

#: Columns of figures that fit across a printed page, and rows that a step's excerpt and a published table may have.
MOST_COLUMNS, EXCERPT_ROWS, MOST_ROWS = 10, 40, 2000
#: Rates have up to eight decimals, so fewer of them fit.
RATE_COLUMNS = 8
MOST_CELLS = 100_000
#: In characters.
PAGE_WIDTH = 108


@dataclass(frozen=True)
class Grid:
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    #: For each column, whether it holds text and so is set to the left.
    text: Sequence[bool]
    #: A line above the header: titles, each with the number of columns that it spans.
    spans: Sequence[tuple[str, int]] = ()
    title: str = ""
    note: str = ""
    #: Too large for print, and folded away on the screen.
    folded: bool = False
    #: The columns at which a further block starts; see `in_blocks`.
    breaks: Sequence[int] = ()


def _characters(grid: Grid) -> int:
    """The width in print, where headings wrap between words."""
    longest = [max((len(row[n]) for row in grid.rows), default=0) for n in range(len(grid.header))]
    words = [max(map(len, title.split()), default=0) for title in grid.header]
    return sum(max(pair) + 2 for pair in zip(longest, words, strict=True)) + 2


def _formatter(name: str, values: Iterable[Any], *, key: bool = False) -> tuple[str, Callable[[Any], str], bool]:
    """A column's heading, how to write its cells, and whether they are text."""
    known = [value for value in values if value is not None]
    heading, numbers = wording.label(name), all(type(value) in (int, float) for value in known)
    if key:
        return heading, lambda value: wording.key_text(name, value), any(type(v) is str for v in known)
    if not numbers or all(type(value) is int for value in known):
        return heading, lambda value: wording.figure(name, value), not numbers
    scale = 100 if wording.is_share(name) else 1
    decimals = wording.decimals_for(name, (scale * value for value in known))

    def cell(value: float | None) -> str:
        if value is None:
            return wording.BLANK
        if wording.all_but_certain(name, value):
            return "over 99.9"
        if not decimals and abs(value) < 100 and scale == 1:
            return wording.number(value, 3)
        text = f"{round(scale * value, decimals) + 0.0:{',' * ('year' not in name)}.{decimals}f}"
        # A rate must not look like 0 or 1 when it is not.
        return repr(value) if name == "q" and 0 < value < 1 and float(text) in (0, 1) else text

    return heading + " (%)" * (scale > 1), cell, False


def of_records(records: Sequence[Mapping[str, Any]], keys: Sequence[str] = (), title: str = "") -> Grid:
    """A row for each record. `keys` are written as they are."""
    names = list(dict.fromkeys(name for record in records for name in record))
    columns = {name: _formatter(name, (r.get(name) for r in records), key=name in keys) for name in names}
    rows = [[cell(record.get(name)) for name, (_, cell, _) in columns.items()] for record in records]
    return Grid([each[0] for each in columns.values()], rows, [each[2] for each in columns.values()], title=title)


def _side_by_side(
    keys: Sequence[str], columns: Sequence[tuple[str, str, dict[Any, str]]], order: Iterable[Any]
) -> Grid:
    """Columns, each as its group's title, its heading and its cells by key."""
    order = list(order)
    formats = [_formatter(key, (row[n] for row in order), key=True) for n, key in enumerate(keys)]
    rows = [
        [*(cell(part) for (_, cell, _), part in zip(formats, key, strict=True)), *(c.get(key, "") for *_, c in columns)]
        for key in order
    ]
    spans = [(title, len(list(run))) for title, run in itertools.groupby(title for title, *_ in columns)]
    return Grid(
        [*(each[0] for each in formats), *(heading for _, heading, _ in columns)],
        rows,
        [*(each[2] for each in formats), *[False] * len(columns)],
        [*([("", len(keys))] if keys else []), *spans] if any(title for title, _ in spans) else (),
    )


def _keys(frame: pl.DataFrame, keys: Sequence[str]) -> list[tuple[Any, ...]]:
    """Each row's keys. A key with a column `<key>_to` beside it is a band."""
    columns = [
        list(zip(frame[key], frame[f"{key}_to"], strict=True))
        if f"{key}_to" in frame.columns and f"{key}_to" not in keys
        else frame[key].to_list()
        for key in keys
    ]
    return list(zip(*columns, strict=True)) if keys else [()] * frame.height


def _cells(table: Table, part: Table, keys: Sequence[str], column: str) -> tuple[str, dict[Any, str]]:
    heading, cell, _ = _formatter(column, table.frame[column].to_list())
    return heading, dict(zip(_keys(part.frame, keys), map(cell, part.frame[column].to_list()), strict=True))


def _excerpt(rows: list[tuple[Any, ...]], most: int) -> list[tuple[Any, ...]]:
    """The rows at round ages and years, or else some from first to last."""
    if len(rows) <= most:
        return rows
    many = [n for n, column in enumerate(zip(*rows, strict=True)) if len(set(column)) > 12]
    for step in (2, 5, 10, 20, 30, 50):
        chosen = [row for row in rows if all(isinstance(row[n], int) and row[n] % step == 0 for n in many)]
        if most // 5 < len(chosen) <= most:
            return chosen
    return spread(rows, most)


def of_table(table: Table, most: int) -> list[Grid]:
    """Any table, or `most` rows spread over it. Its columns continue in further grids."""
    frame, keys, parts = table.frame, [key for key in table.keys if key != "sex"], by_sex(table)
    flagged = "withheld" in frame.columns and frame["withheld"].dtype == pl.Boolean
    if flagged and frame["withheld"].fill_null(False).all():
        return [Grid(["Rows"], [[f"All {frame.height:,} are withheld, since they have too few deaths."]], [True])]
    unlisted = {*table.keys, *(f"{key}_to" for key in keys), *["withheld"] * flagged}
    values = [name for name in frame.columns if name not in unlisted]
    if (
        len(values) * len(parts) > MOST_COLUMNS
        or sum(p.frame.height for p in parts.values()) < frame.height
        or not keys
    ):
        parts, keys = {"": table}, list(table.keys)
    every = sorted(set(_keys(frame, keys)), key=ranked)
    if "sex" in keys:
        rank = {sex: position for position, sex in enumerate(SEX_NAMES)}
        every.sort(key=lambda row: rank.get(row[keys.index("sex")], 3))
    order = _excerpt(every, most)
    columns = []
    for title, part in parts.items():
        hidden = _keys(part.frame.filter(part.frame["withheld"]), keys) if flagged else []
        for name in values:
            heading, cells = _cells(table, part, keys, name)
            columns.append((title, heading, cells | dict.fromkeys(hidden, "withheld")))
    note = f"An excerpt: {len(order):,} of {len(every):,} rows." * (len(order) < len(every))
    for count in itertools.count(math.ceil(len(columns) / MOST_COLUMNS) or 1):
        size = math.ceil(len(columns) / count) or 1
        grids = [_side_by_side(keys, columns[n : n + size], order) for n in range(0, len(columns) or 1, size)]
        # Long headings can overrun the page with fewer columns. Long text wraps, so it needs no more than a few.
        if size <= MOST_COLUMNS // 2 or max(map(_characters, grids)) <= PAGE_WIDTH:
            break
    return [*grids[:-1], replace(grids[-1], note=note)]


def by_age(tables: Sequence[Table]) -> list[Grid]:
    """Tables with one value for each sex and age, side by side."""
    grids = []
    per_grid = max(1, RATE_COLUMNS // max((len(table.sexes) for table in tables), default=1))
    for start in range(0, len(tables), per_grid):
        chosen, columns = tables[start : start + per_grid], []
        for table in chosen:
            for title, part in by_sex(table).items():
                heading, cells = _cells(table, part, ["age"], KINDS[table.kind].values[0])
                columns.append((f"{table.name}: {heading}", title, cells))
        grids.append(_side_by_side(["age"], columns, sorted({key for *_, cells in columns for key in cells})))
    return grids


def crossed(table: Table, across: str) -> list[Grid]:
    """Rates with a row for each age and a column for each year of birth, policy year or year, for each sex."""
    grids, parts, column = [], by_sex(table), KINDS[table.kind].values[0]
    for title, part in parts.items():
        _, cells = _cells(table, part, [across, "age"], column)
        split: dict[Any, dict[Any, str]] = {}
        for (value, age), text in cells.items():
            split.setdefault(value, {})[age,] = text
        ages, last = sorted({(age,) for _, age in cells}), max(split)
        heading = f"{column} by {wording.label(across).lower()}"

        def grid(
            values: Sequence[Any], split: Any = split, last: Any = last, ages: Any = ages, top: str = heading
        ) -> Grid:
            names = {value: "ultimate" if table.kind == "select" and value == last else str(value) for value in values}
            return _side_by_side(["age"], [(top, name, split[value]) for value, name in names.items()], ages)

        name, some = f"{table.name}, {title.lower()}", spread(list(split), RATE_COLUMNS)
        note = f"{len(some)} of the {len(split)} columns. The published file holds all." * (len(some) < len(split))
        grids.append(replace(grid(some), title=name, note=note))
        # A trend by year spans centuries, in which nobody looks up a figure.
        if note and table.frame.height <= MOST_CELLS and table.kind != "trend_by_year":
            grids.append(replace(grid(list(split)), title=f"{name}: all {len(split)} columns", folded=True))
    return grids


def in_blocks(grid: Grid) -> Grid:
    """A long and narrow grid, cut into blocks that stand side by side."""
    width = len(grid.header)
    blocks = min(PAGE_WIDTH // _characters(grid), -(-len(grid.rows) // 24), 3)
    if blocks < 2 or grid.folded:
        return grid
    height = -(-len(grid.rows) // blocks)
    padded = [*grid.rows, *[[""] * width] * blocks]
    rows = [[cell for block in range(blocks) for cell in padded[block * height + n]] for n in range(height)]
    header, text, spans = [*grid.header] * blocks, [*grid.text] * blocks, [*grid.spans] * blocks
    return replace(grid, header=header, rows=rows, text=text, spans=spans, breaks=range(width, blocks * width, width))
