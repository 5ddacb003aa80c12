"""A table as people lay it out: titles, headers in several rows, the body, totals and footers."""

import collections
import re
from collections.abc import Sequence

import polars as pl

from tafelwerk.errors import TafelwerkError
from tafelwerk.readers.cells import labels
from tafelwerk.readers.files.bulk import Packed
from tafelwerk.readers.files.file import File
from tafelwerk.readers.files.grid import (
    Cell,
    Grid,
    Row,
    check_width,
    filled,
    find_header_row,
    is_figure,
    listing,
    text_of,
)
from tafelwerk.readers.tables.blocks import KEYS, Block, Column
from tafelwerk.readers.tables.headers import mended, split_corner
from tafelwerk.readers.tables.roles import name_columns
from tafelwerk.readers.vocabulary import SEX_WORDS, fold, is_missing, is_total, role_of, sex_in, sex_of, split_unit


class IrregularError(Exception):
    """The bulk of a large file has rows that are no data, so it must be read row by row."""


def read_block(grid: Grid, file: File, kind: str | None) -> Block:
    grid, joined = mended(grid, file)
    for text in joined:
        file.note(f"Read '{text}' as one header.")
    position = find_header_row(grid, file.options)
    header_line, header = grid.rows[position]
    above, body = grid.rows[:position], grid.rows[position + 1 :]
    below = _lower_headers(body, _roles(_texts(header, len(header)), file), file)
    body = body[len(below) :]
    width = max(len(cells) for _, cells in (grid.rows[position], *below))
    if above:
        file.note(f"The header is {listing([header_line])}.")

    # A second header row either gives units, or divides the columns further: Männer, Frauen.
    names, units = _texts(header, width), [""] * width
    upper = [_texts(cells, width) for _, cells in _group_rows(grid, above, len(header))]
    for line, cells in below:
        texts = _texts(cells, width)
        if any(fold(text) in SEX_WORDS or labels.year_of(text) for text in texts):
            upper.append([name if text else "" for name, text in zip(_rightwards(names), texts, strict=True)])
            names = [text or name for text, name in zip(texts, names, strict=True)]
        else:
            units = [text or unit for text, unit in zip(texts, units, strict=True)]
            file.note(f"Read {listing([line])} as part of the header.")
    for i, name in enumerate(names):
        units[i] = units[i] or next((row[i] for row in reversed(upper) if split_unit(row[i])[1]), "")
        # A header merged over several rows stands in the top one.
        names[i] = name or next((row[i] for row in (*upper, units) if role_of(row[i]) in KEYS), "")
    captions, down = [names[0], *(text for row in upper for text in row[1:])], [cells[0] for _, cells in body[:5]]
    if kind != "values" and not _mapped(names[0], file) and (axes := split_corner(names[0], down)):
        file.note(f"By the corner, the rows go by '{axes[0]}' and the columns by '{axes[1]}'.")
        by_duration = role_of(axes[1]) == "policy_year"
        names = [axes[0], *(f"Duration {name}" if by_duration and is_figure(name) else name for name in names[1:])]
    across = list(filter(None, names[1:]))
    # In a matrix by years, the corner may say anything or nothing.
    matrix = len(across) > 1 and all(map(labels.year_of, across)) and kind != "values"
    named = _roles(names, file)[0] or {"age", "birth_year"} & {*file.options.columns}
    if matrix and not named and _are_ages(down):
        file.note("Read the first column as ages.")
        names[0] = "age"

    body = _body(grid, body, names, header, file)
    lines = [line for line, _ in body]
    cells_by_column: list[Sequence[Cell]] = list(zip(*([*c, *[""] * width][:width] for _, c in body), strict=True))
    if grid.bulk is not None:
        if grid.bulk.width != width or lines[-1] != grid.rows[-1][0]:
            raise IrregularError
        cells_by_column = _with_bulk(cells_by_column, grid.bulk, _roles(names, file))
        lines += range(lines[-1] + 1, lines[-1] + 1 + grid.bulk.height)
    used = [i for i, cells in enumerate(cells_by_column) if names[i] or not all(map(is_missing, cells))]
    columns = [
        Column(
            names[i] or f"column_{i + 1}",
            cells_by_column[i],
            names[i] or f"column_{i + 1}",
            unit=split_unit(units[i])[1],
        )
        for i in used
    ]
    groups = [[row[i] for i in used] for row in map(_rightwards, upper)]
    titles = [" ".join(map(text_of, filled(cells))) for _, cells in above]
    block = Block(grid, name_columns(columns, groups, file, grid.place, kind), lines, titles=titles)
    if any(column.fixed for column in block.columns):
        block.captions = list(dict.fromkeys(filter(None, captions)))
    if kind != "values":
        _sex_from_title(block)
    return block


def _are_ages(cells: Sequence[Cell]) -> bool:
    return len(set(cells)) > 1 and all(labels.age_of(cell) or labels.is_band(cell) for cell in cells)


def _mapped(header: str, file: File) -> bool:
    return fold(header) in map(fold, file.options.columns.values())


def _with_bulk(
    first: Sequence[Sequence[Cell]], bulk: pl.DataFrame, roles: Sequence[str | None]
) -> list[Sequence[Cell]]:
    columns = [
        Packed(pl.concat([pl.Series(cells, dtype=pl.String), rest])) for cells, rest in zip(first, bulk, strict=True)
    ]
    ages = [column for column, role in zip(columns, roles, strict=True) if role in ("age", "entry_age")]
    # Totals, footers and repeated headers have no age.
    if not ages or not all(labels.age_of(cell) or labels.is_band(cell) for cell in ages[0].distinct()):
        raise IrregularError
    return list(columns)


def _texts(cells: Sequence[Cell], width: int) -> list[str]:
    return [re.sub(r"\s+", " ", text_of(cell)) for cell in [*cells, *[""] * width][:width]]


def _rightwards(row: Sequence[str]) -> list[str]:
    """A merged cell's text stands in its first column only."""
    result, last = [], ""
    for text in row:
        result.append(last := text or last)
    return result


def _group_rows(grid: Grid, above: Sequence[Row], width: int) -> list[Row]:
    """The rows above the header that speak of single columns, and not of the whole table."""
    return [
        (line, cells)
        for line, cells in above
        if grid.delimiter != " " and len(cells) >= width - 1 and filled(cells[1:]) and text_of(cells[0])[-1:] != ":"
    ]


def _roles(names: Sequence[str], file: File) -> list[str | None]:
    mapped = {fold(name): role for role, name in file.options.columns.items()}
    return [mapped.get(fold(name)) or ("age" if name == "x" else role_of(name)) for name in names]


def _lower_headers(body: Sequence[Row], roles: Sequence[str | None], file: File) -> list[Row]:
    """The rows right below the header that cannot be data, since they give no age and no sex."""
    rows = []
    for row in body[:3] if {"age", "birth_year", "entry_age"} & set(roles) else ():
        content = filled(row[1])
        years = len(content) > 1 and row[1][0] == "" and all(labels.year_of(cell) for cell in content)
        if not years and any(is_figure(cell) or labels.age_of(cell) or labels.is_band(cell) for cell in content):
            break
        if any(
            role == "sex" and sex_of(text_of(c), file.options.sex_codes) for role, c in zip(roles, row[1], strict=False)
        ):
            break
        rows.append(row)
    return rows if len(rows) < min(3, len(body)) else []


def _body(grid: Grid, rows: Sequence[Row], names: Sequence[str], header: Sequence[Cell], file: File) -> list[Row]:
    roles = _roles(names, file)
    ages = [i for i, role in enumerate(roles) if role in ("age", "birth_year")]
    ages = ages or [i for i, role in enumerate(roles) if role in ("entry_age", "last_age")]
    end = len(rows)
    while end and _is_footer(rows[end - 1][1], ages, len(filled(header))):
        end -= 1
    left_out = collections.defaultdict(list, {"a footer": [line for line, _ in rows[end:]]})
    body = []
    for row in rows[:end]:
        line, cells = row
        if cells[0] == header[0] and filled(cells) == filled(header):
            left_out["a repeated header"].append(line)
        elif _is_total(cells, ages):
            left_out["a total"].append(line)
        else:
            if len(cells) != len(names):
                check_width(grid, row, names)
            body.append(row)
    for what, lines in left_out.items():
        if lines:
            file.note(f"Left out as {what}: {listing(lines)}.")
    if not body:
        raise TafelwerkError(f"{grid.place} has no rows below its header ({', '.join(filter(None, names))[:200]}).")
    return body


def _is_total(cells: Sequence[Cell], ages: Sequence[int]) -> bool:
    """A total over the ages. Totals over other keys are told by comparing rows, later."""
    if not ages:
        return is_total(cells[0])
    age = cells[ages[0]] if ages[0] < len(cells) else ""
    return not (is_figure(age) or labels.age_of(age) or labels.is_band(age)) and any(map(is_total, cells))


def _is_footer(cells: Sequence[Cell], ages: Sequence[int], width: int) -> bool:
    content = filled(cells)
    first = content[0]
    if len(content) > 2 or is_figure(first) or labels.age_of(first) or labels.is_band(first):
        return False
    if is_total(first) or fold(text_of(first)) in SEX_WORDS:
        return False
    if not ages:
        # Without ages, only its form tells a footer from a row whose figures are blank.
        return len(cells) < width or (width > 1 and bool(re.match(r"\w+:|[©*]", text_of(first))))
    if len(content) == 1:
        return True
    # `Stand:;31.12.2020` is a footer; `4O;0.001` is a row with a typing error.
    return text_of(first).endswith(":") or not (is_figure(content[1]) or labels.age_of(content[1]))


def _sex_from_title(block: Block) -> None:
    if any(column.name == "sex" or "sex" in column.fixed for column in block.columns):
        return
    if sex := sex_of(block.grid.sheet, {}) or sex_in(" ".join([block.grid.sheet, *block.titles])):
        block.fixed["sex"] = sex
