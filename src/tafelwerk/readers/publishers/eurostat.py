"""Eurostat's files: TSV, with the dimensions in the first cell and a column per year, and SDMX-CSV, a figure a line."""

import collections
import re
from collections.abc import Sequence
from pathlib import PurePath
from typing import NamedTuple

from tafelwerk.errors import TafelwerkError
from tafelwerk.readers.cells import labels
from tafelwerk.readers.files.file import File
from tafelwerk.readers.files.grid import Cell, Grid, check_width, quoted, text_of
from tafelwerk.readers.tables.blocks import UNNAMED, Block, Cube, no_ages

_INDICATORS = {"PROBDEATH": "q", "DEATHRATE": "m"}
#: Counts of people and of deaths look alike; only the dataset's code tells them apart.
_DATASETS = {"pjan": "population", "d2jan": "population", "magec": "deaths"}
_OPEN = "Y_OPEN"
#: A download may hold the labels alone.
_CODES = {"Open-ended age class": _OPEN, "Number": "NR"}
_FLAGS = {
    ":": "not available, left out",
    "b": "break in series",
    "e": "estimated",
    "p": "provisional",
    "u": "low reliability",
    "d": "definition differs",
}


def is_eurostat(first_line: str) -> bool:
    return bool(re.match(r"(?i)\w+(,\w+)*\\time(_period)?\b", first_line))


class _Row(NamedTuple):
    line: int
    codes: dict[str, str]
    #: Each year with its figure, which flags may follow.
    cells: Sequence[tuple[str, Cell]]


#: For a measure and its keys other than age: the line and the figure of each age code.
_Series = dict[tuple[str, tuple[str, ...]], dict[str, tuple[int, str]]]


def read_eurostat(grid: Grid, file: File) -> Block:
    file.note("Eurostat TSV.")
    header = [text_of(cell) for cell in grid.rows[0][1]]
    dimensions = header[0].partition("\\")[0].lower().split(",")
    rows = []
    for line, cells in grid.rows[1:]:
        check_width(grid, (line, cells), header)
        codes = text_of(cells[0]).split(",")
        if len(codes) != len(dimensions):
            raise TafelwerkError(f"{grid.at(line)}: {quoted(cells[0])} does not give {', '.join(dimensions)}.")
        rows.append(
            _Row(line, dict(zip(dimensions, codes, strict=True)), list(zip(header[1:], cells[1:], strict=False)))
        )
    return _block(grid, file, rows, dimensions, PurePath(file.name).name)


def is_sdmx(grid: Grid) -> bool:
    header = grid.rows[0][1] if grid.rows else ()
    return {"TIME_PERIOD", "OBS_VALUE"} <= set(header) and header[0] in ("DATAFLOW", "STRUCTURE")


def read_sdmx(grid: Grid, file: File) -> Block:
    file.note("Eurostat SDMX-CSV.")
    header = [text_of(cell) for cell in grid.rows[0][1]]
    # Codes of dimensions are in lower case. Their labels have columns of their own, or follow a colon.
    dimensions = [name for name in header if re.fullmatch("[a-z_0-9]+", name)]
    rows, dataset = [], ""
    for line, cells in grid.rows[1:]:
        check_width(grid, (line, cells), header)
        row = dict(zip(header, map(text_of, cells), strict=False))
        dataset = row.get("DATAFLOW") or row.get("STRUCTURE_ID", "")
        codes = {name: _CODES.get(row.get(name, ""), row.get(name, "").partition(":")[0]) for name in dimensions}
        figure = f"{row.get('OBS_VALUE', '')} {row.get('OBS_FLAG', '').partition(':')[0]}"
        rows.append(_Row(line, codes, [(row.get("TIME_PERIOD", ""), figure)]))
    return _block(grid, file, rows, dimensions, dataset)


def _block(grid: Grid, file: File, rows: list[_Row], dimensions: list[str], dataset: str) -> Block:
    codes = list(dict.fromkeys(row.codes.get("age", "TOTAL") for row in rows))
    ages = {code: age for code in codes if (age := labels.age_of(code))}
    ends = {code: age.years for code, age in ages.items() if not age.open}
    bands = {code: band[1] for code in codes if (band := labels.band_of(code))}
    if len(bands) > max(len(ends), 2):
        ends |= bands
    if not any(ends.values()):
        raise no_ages(grid.place, f"Its ages are {', '.join(codes[:6]) or 'none'}. Download single years of age.")
    if skipped := [code for code in codes if code not in (*ages, *ends, _OPEN)]:
        file.note(f"Left out the rows for the ages {', '.join(skipped[:8])}.")

    measure = _measure(file, dataset) if "indic_de" not in dimensions else None
    keys = []
    for name in dimensions:
        found = sorted({row.codes[name] for row in rows})
        if name == "unit" and found != ["NR"] and measure:
            raise TafelwerkError(f"{grid.place} is in the unit {', '.join(found)}. Download numbers (NR).")
        if name not in ("age", "indic_de", "unit") and (len(found) > 1 or name == "sex"):
            keys.append(name)
        elif name == "geo":
            file.note(f"The figures are for {found[0]}.")

    cube = Cube(grid, [*keys, "year", "age"])
    rows = [row for row in rows if row.codes["age"] not in skipped]
    for (name, at), figures in _series(grid, rows, keys, measure, file).items():
        # Countries and years end at different ages; the open group starts above the last single one.
        top = max((ends[code] for code in figures if code in ends), default=None)
        for code, (line, value) in figures.items():
            if code in ends:
                cube.add(line, (*at, code), name, value)
            elif top is not None and (code == _OPEN or ages[code].years > top):
                cube.add(line, (*at, f"{top + 1}+" if code == _OPEN else code), name, value)
            else:
                file.note("Left out open age groups that overlap single ages or stand alone.")
    block = cube.block()
    block.decimal = "."
    if measure == "population":
        block.meta["counted"] = "year_start"
    return block


def _series(grid: Grid, rows: Sequence[_Row], keys: Sequence[str], measure: str | None, file: File) -> _Series:
    series: _Series = collections.defaultdict(dict)
    flags: collections.Counter[str] = collections.Counter()
    for line, codes, cells in rows:
        if not (name := measure or _INDICATORS.get(codes["indic_de"])):
            file.note(f"Left out the indicator {codes['indic_de']}.")
            continue
        at = [codes[key] for key in keys]
        for year, cell in cells:
            value, _, flag = text_of(cell).partition(" ")
            if value in (":", ""):
                flags[":"] += bool(year)
                continue
            figures = series[name, (*at, year)]
            if codes["age"] in figures or not re.fullmatch("[a-zA-Z ]*", flag):
                what = "repeats an earlier row" if codes["age"] in figures else f"has the stray cell {quoted(cell)}"
                raise TafelwerkError(f"{grid.at(line)} {what}. Download the file again.")
            flags.update(flag.replace(" ", ""))
            figures[codes["age"]] = line, value
    for flag, count in sorted((+flags).items()):
        file.note(f"Cells flagged '{flag}'{f' ({_FLAGS[flag]})' if flag in _FLAGS else ''}: {count}.")
    return series


def _measure(file: File, dataset: str) -> str:
    if mapped := [role for role, header in file.options.columns.items() if header == UNNAMED]:
        return mapped[0]
    name = dataset.lower()
    if "mager" in name:
        raise TafelwerkError(f"{file.name} counts deaths by the age reached in the year. Download demo_magec instead.")
    for code, measure in _DATASETS.items():
        if code in name:
            file.note(f"The dataset's code says that it holds {measure}.")
            return measure
    return UNNAMED
