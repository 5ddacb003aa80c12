"""Headers that name a key in two cells, or two keys in one."""

import itertools
import re
from collections.abc import Sequence
from dataclasses import replace

from tafelwerk.readers.cells import labels
from tafelwerk.readers.files.file import File
from tafelwerk.readers.files.grid import HEAD_ROWS, Cell, Grid, filled, is_figure
from tafelwerk.readers.tables.blocks import KEYS
from tafelwerk.readers.vocabulary import role_of


def mended(grid: Grid, file: File) -> tuple[Grid, list[str]]:
    """The grid with broken headers joined in the fuller of their two lines, and those headers.

    `Birth` above `Year` is neither a date of birth nor a calendar year, and `Issue` above `Age` is no attained age.
    """
    head = [(line, list(cells)) for line, cells in grid.rows[:HEAD_ROWS]]
    given, joined = file.options.header_row, []
    for (line, upper), (next_line, lower) in itertools.pairwise(head):
        if next_line != line + 1:
            continue
        downwards = given == next_line if given else len(filled(lower)) >= len(filled(upper))
        for i, parts in enumerate(zip(upper, lower, strict=False)):
            words = [part for part in parts if isinstance(part, str) and part and not is_figure(part)]
            if len(words) < 2 or set(words) & set(file.options.columns.values()):
                continue
            if role_of(whole := " ".join(words)) in set(KEYS) - set(map(role_of, words)):
                upper[i], lower[i] = ("", whole) if downwards else (whole, "")
                joined.append(whole)
    if not joined:
        return grid, []
    return replace(grid, rows=[row for row in head if filled(row[1])] + grid.rows[HEAD_ROWS:]), joined


def split_corner(corner: str, down: Sequence[Cell]) -> tuple[str, str] | None:
    """What a corner such as `Age \\ Year of birth` calls the rows and the columns. The first column tells the order."""
    parts = re.split(r"\s*[\\/|]\s*", corner)
    roles = [role_of(part) or ("age" if part == "x" else None) for part in parts]
    if len(parts) != 2 or not set(roles) <= set(KEYS) - {"sex"} or roles[0] == roles[1]:
        return None
    dated = [role in ("year", "birth_year") for role in roles]
    turned = dated[1] == all(map(labels.year_of, down)) if dated[0] != dated[1] else roles[0] == "policy_year"
    if roles[0] == "policy_year" and down and labels.policy_year_of(down[0]) in (0, 1):
        turned = False
    return (parts[1], parts[0]) if turned else (parts[0], parts[1])
