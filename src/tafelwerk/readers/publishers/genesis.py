"""Exports of Destatis's GENESIS database: tables in any arrangement, and flat files."""

import collections
import re
from collections.abc import Sequence
from typing import NamedTuple

from tafelwerk.errors import TafelwerkError
from tafelwerk.readers.cells import labels
from tafelwerk.readers.files.file import File
from tafelwerk.readers.files.grid import Cell, Grid, Row, check_width, filled, quoted, text_of
from tafelwerk.readers.tables.blocks import UNNAMED, Block, Cube, no_ages
from tafelwerk.readers.vocabulary import SEX_WORDS, fold, is_missing, is_total, measure_in, role_of

_NUMBER = re.compile(r"(?:GENESIS-)?Tab(?:elle|le): *\d{5}-\d{4}")
_QUALITY = {"e": "final", "p": "provisional", "r": "revised", "s": "estimated", "()": "of limited value"}
#: Secret, too uncertain to give.
_WITHHELD = ("x", "/")
_UNITS = frozenset({"", "anzahl", "number", "ziffer", "rate", "jahre", "years", "personen", "persons"})


class _Figure(NamedTuple):
    line: int
    #: One label for each level of the table: its row labels, section headings and column headers.
    labels: tuple[str, ...]
    cell: Cell


def is_genesis(grid: Grid) -> bool:
    if not grid.rows:
        return False
    first = [text_of(cell) for cell in grid.rows[0][1]]
    if _NUMBER.match(" ".join(first[:2])) or fold(first[0]) in ("statistikcode", "statisticscode"):
        return True
    # A workbook lacks the table's number, but ends like the CSV file.
    last = [text_of(cells[0]) for _, cells in grid.rows[-40:]]
    return any(text.startswith("_____") for text in last) and any("(Destatis)" in text for text in last)


def delimiter(head: Grid, file: File) -> str:
    """GENESIS writes semicolons. Another program may have saved the file since."""
    saved = file.options.delimiter or not any(";" in text_of(cell) for _, cells in head.rows[:20] for cell in cells)
    return head.delimiter if saved else ";"


def read_genesis(grid: Grid, file: File) -> Block:
    if fold(text_of(grid.rows[0][1][0])) in ("statistikcode", "statisticscode"):
        file.note("Destatis GENESIS flat file.")
        return _block(grid, file, *_flat(grid), titles=[])
    file.note("Destatis GENESIS table.")
    start = next((i for i, (_, cells) in enumerate(grid.rows) if filled(cells[1:])), len(grid.rows))
    titles = [text_of(cells[0]) for _, cells in grid.rows[:start]]
    return _block(grid, file, _table(grid, grid.rows[start:], file), {}, titles)


def _flat(grid: Grid) -> tuple[list[_Figure], dict[int, str]]:
    header = [text_of(cell) for cell in grid.rows[0][1]]
    levels = [
        i for i, h in enumerate(header) if re.fullmatch(r"(?i)zeit|time|\d+_(auspraegung|variable_attribute)_label", h)
    ]
    # Since 2024 one column holds all figures and another names them. Before, each measure had its column.
    tall = {"value", "value_variable_label", "value_unit"} <= set(header)
    values = [header.index("value")] if tall else [i for i, h in enumerate(header) if "__" in h and h[-3:] != "__q"]
    figures = []
    names: dict[int, str] = {}
    for row in grid.rows[1:]:
        check_width(grid, row, header)
        line, cells = row[0], [*row[1], *[""] * (len(header) - len(row[1]))]
        names = names or {level: text_of(cells[i - 2]) for level, i in enumerate(levels) if i > 1}
        for i in values:
            if tall:
                name, unit = (text_of(cells[header.index(h)]) for h in ("value_variable_label", "value_unit"))
            else:
                name, unit = ["", *header[i].split("__")][-2:]
                name = name.replace("_", " ")
            measure = name if fold(unit) in _UNITS else f"{name} ({unit})"
            figures.append(_Figure(line, (*(text_of(cells[level]) for level in levels), measure), cells[i]))
    return figures, names


def _table(grid: Grid, rows: Sequence[Row], file: File) -> list[_Figure]:
    end = next((i for i, (_, cells) in enumerate(rows) if text_of(cells[0]).startswith("___")), None)
    if end is None:
        raise TafelwerkError(
            f"{grid.place} lacks the closing line of a GENESIS table, so it was cut off. Download it again."
        )
    for _, cells in rows[end + 1 :]:
        if not re.search(r"\(x\)|Destatis|^(Stand|created):", remark := text_of(cells[0])) and remark:
            file.note(f"Its footnote: {' '.join(remark.split())[:300]}")
    depth = next((i for i, (_, cells) in enumerate(rows[:end]) if i and cells[0] != ""), end)
    if not 0 < depth < end:
        return []
    width = max(len(cells) for _, cells in rows[:depth])
    headers = [[text_of(cell) for cell in cells] + [""] * (width - len(cells)) for _, cells in rows[:depth]]
    stub = next(i for i, text in enumerate(headers[-1]) if i and text)
    for header in headers:
        for i in range(stub + 1, width):
            header[i] = header[i] or header[i - 1]

    body = rows[depth:end]
    marks = {i: {cells[i] for _, cells in body if i < len(cells)} - {""} for i in range(stub, width)}
    values = [i for i, found in marks.items() if not found <= _QUALITY.keys()]
    for flag in sorted({text_of(flag) for i, found in marks.items() if i not in values for flag in found} - {"e"}):
        file.note(f"Some figures are flagged as {_QUALITY[flag]}.")

    headings = [text_of(cells[0]) for _, cells in body if not filled(cells[1:])]
    sections = dict.fromkeys(_sort(text) for text in headings if not is_total(text))
    current = dict.fromkeys(sections, "")
    row_labels, figures = [""] * stub, []
    for line, cells in body:
        if not filled(cells[1:]):
            heading = text_of(cells[0])
            totalled = next((sort for sort in ("sex", "other", "age") if sort in sections), "other")
            current[totalled if is_total(heading) else _sort(heading)] = heading
            continue
        if len(cells) <= max(values, default=0) or filled(cells[width:]):
            check_width(grid, (line, cells), headers[-1])
        row_labels = [text_of(cell) or last for cell, last in zip(cells, row_labels, strict=False)]
        shared = (*(current[sort] for sort in sections), *row_labels)
        figures += [_Figure(line, (*shared, *(header[i] for header in headers)), cells[i]) for i in values]
    return figures


def _measure(label: str) -> str | None:
    """`Gestorbene [d(x)]` belongs to the life table, and is no count of deaths."""
    name, _, unit = label.rpartition("(")
    role = role_of(name.strip() if name and fold(unit) in _UNITS else label)
    return role if role in ("q", "m", "deaths", "population") and fold(label) != "m" else None


def _sort(label: str) -> str:
    if labels.year_of(label):
        return "year"
    if labels.age_of(label) or labels.is_band(label):
        return "age"
    if fold(label) in SEX_WORDS:
        return "sex"
    return "measure" if _measure(label) or re.search(r"\[.\(x\)\]", label) else "other"


def _block(grid: Grid, file: File, figures: list[_Figure], names: dict[int, str], titles: list[str]) -> Block:
    levels = [list(dict.fromkeys(level)) for level in zip(*(figure.labels for figure in figures), strict=True)]
    where: dict[str, int] = {}
    for level, found in enumerate(levels):
        sorts = collections.Counter(_sort(label) for label in found if not is_total(label))
        sort = "measure" if sorts["measure"] else next((sort for sort, _ in sorts.most_common(1)), "other")
        if sort != "other" and sort not in where:
            where[sort] = level
        elif len(found) > 1 and not {fold(label) for label in found} <= _UNITS:
            name = "_".join(re.findall(r"\w+", names.get(level, "").lower())) or "group"
            where[name if name not in where else f"{name}_{level}"] = level
    if "age" not in where:
        raise no_ages(grid.place, "Download the table with single years of age (Altersjahre).")
    by_measure = where.pop("measure", None)
    titled = next(filter(None, map(_measure, reversed(titles))), None) or measure_in(" ".join(titles[1:2]))
    mapped = next((role for role, header in file.options.columns.items() if header == UNNAMED), None)

    cube = Cube(grid, list(where))
    ages = levels[where["age"]]
    single = {label for label in ages if labels.age_of(label)}
    if stray := [
        a
        for a in ages
        if a not in single and not (is_total(a) or labels.is_band(a) or "unbekannt" in a or "unknown" in a)
    ]:
        line = next(figure.line for figure in figures if figure.labels[where["age"]] == stray[0])
        raise TafelwerkError(f"{grid.at(line)}: {quoted(stray[0])} is no age. Download the table again.")
    if len(single) < sum(map(labels.is_band, ages)):
        single |= set(filter(labels.is_band, ages))
    if skipped := [label for label in ages if label not in single]:
        file.note(f"Left out the rows for {', '.join(map(repr, skipped[:6]))}.")
    measures = {label: _measure(label) for label in (levels[by_measure] if by_measure is not None else ())}
    if skipped := [label for label, measure in measures.items() if not measure]:
        file.note(f"Left out the figures for {', '.join(map(repr, skipped))}.")
    for line, at, cell in figures:
        measure = measures[at[by_measure]] if by_measure is not None else mapped or titled or UNNAMED
        if measure and at[where["age"]] in single:
            cube.add(line, tuple(at[level] for level in where.values()), measure, _value(cell, measure, file))
    block = cube.block()
    if "year" not in where and (dated := [t for title in titles[1:] for t in title.split() if labels.year_of(t)]):
        block.fixed["year"] = dated[-1]
    return block


def _value(cell: Cell, measure: str, file: File) -> Cell:
    if not isinstance(cell, str) or cell[-1:].isdigit():
        return cell
    if cell == "-" and measure in ("deaths", "population"):
        file.note("Read '-' in a count as 0, as Destatis defines it.")
        return 0.0
    if flagged := re.fullmatch(r"(.*\d) ?([eprs])|\((.*\d)\)", cell):
        file.note(f"Some figures are flagged as {_QUALITY[flagged[2] or '()']}.")
        return flagged[1] or flagged[3]
    return "" if cell in _WITHHELD and not is_missing(cell) else cell
