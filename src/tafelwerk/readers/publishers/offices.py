"""Tables of the Human Mortality Database and the offices' life-table workbooks.

Both are laid out like anyone's table. Their titles say what the figures are.
"""

import re
from dataclasses import replace
from pathlib import PurePath

from tafelwerk.errors import TafelwerkError
from tafelwerk.readers.cells import labels
from tafelwerk.readers.files.file import File
from tafelwerk.readers.tables.blocks import KEYS, UNNAMED, Block
from tafelwerk.readers.vocabulary import LIFE_TABLE_SYMBOLS, fold, measure_in, speaks_of_cohorts

_HMD_FILES = {"deaths": "deaths", "exposures": "exposure", "population": "population", "mx": "m"}


def recognise(block: Block, file: File) -> None:
    """Complete a block from what its publisher's format implies."""
    headers = [column.header for column in block.columns]
    if headers[:2] == ["Year", "Age"] and ({"Female", "Male", "Total"} <= set(headers) or {"mx", "ax"} <= set(headers)):
        _hmd(block, file)
    elif len(LIFE_TABLE_SYMBOLS & set(map(fold, headers))) >= 3:
        _life_table(block, file)


def _hmd(block: Block, file: File) -> None:
    file.note("Human Mortality Database.")
    block.official = True
    title = block.titles[0].partition("Last modified")[0] if block.titles else ""
    # DEUTW.Deaths_1x1.txt, or cMx_1x1.txt for cohorts.
    named = re.search(
        r"(?:^|[\W_])(c?)(deaths|exposures|population|mx|[mfb]lt(?:per|coh))", PurePath(file.name).name.lower()
    )
    if any(column.name == "birth_year" for column in block.columns):
        raise TafelwerkError(
            f"{block.grid.place} is divided into Lexis triangles. Download the file by age and year (1x1)."
        )
    cohort = "cohort" in title.lower() if title else bool(named and (named[1] or named[2].endswith("coh")))
    measure = measure_in(title.partition(",")[2])
    if not title and named:
        file.note("The file has lost its title, so its name tells what it holds.")
        measure = _HMD_FILES.get(named[2])
        if "lt" in named[2] and "sex" not in block.fixed:
            block.fixed["sex"] = named[2][0].replace("b", "u")
    renamed = {UNNAMED: measure or UNNAMED, "year": "birth_year" if cohort else "year"}
    block.columns = [replace(column, name=renamed.get(column.name, column.name)) for column in block.columns]
    if any(column.name == "population" for column in block.columns):
        block.meta["counted"] = "year_start"
    _without_functions(block, file)


def _life_table(block: Block, file: File) -> None:
    years = [
        match[1]
        for title in block.titles
        if (match := re.search(rf"(?i)(?:Sterbetafel|Life table)\D{{0,40}}({labels.PERIOD})(?!\d)", title))
    ]
    dated = any(column.name in ("year", "birth_year") or "year" in column.fixed for column in block.columns)
    if years and labels.year_of(years[0]) and not dated and not is_by_cohort(block):
        file.note("Life table, with its year in the title.")
        block.official = True
        block.fixed["year"] = years[0]
        _without_functions(block, file)


def is_by_cohort(block: Block) -> bool:
    return speaks_of_cohorts(" ".join(block.titles))


def _without_functions(block: Block, file: File) -> None:
    """A life table's survivors and deaths follow from q, and would pass for observations."""
    kept = [column for column in block.columns if column.name in KEYS or fold(column.name) not in LIFE_TABLE_SYMBOLS]
    if len(kept) < len(block.columns):
        file.note("Left out the life-table functions that follow from q, such as l(x) and e(x).")
    block.columns = kept
