"""The causes of a change as waterfalls. They are laid out here and drawn by the page, so they cost a run nothing."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from tafelwerk.tables import SEX_NAMES


@dataclass(frozen=True)
class Bar:
    """From `start` to `end`, in per cent of its column's width. `zero` is where the old figure lies."""

    start: float
    end: float
    zero: float
    text: str


@dataclass(frozen=True)
class Waterfall:
    """One sex and class of a table: a column for each figure, and a row for each cause and for the whole."""

    title: str
    effects: Sequence[Mapping[str, Any]]
    rows: Mapping[str, Sequence[Bar]]


TOTAL = "All together"


def _bars(effect: Mapping[str, Any], causes: Sequence[str]) -> list[Bar]:
    levels = [0.0, *itertools.accumulate(effect["causes"][cause] for cause in causes)]
    low, span = min(levels), max(levels) - min(levels) or 1

    def place(level: float) -> float:
        return round(2 + 96 * (level - low) / span, 2)

    return [
        Bar(place(start), place(end), place(0), f"{end - start:+,.3f}")
        for start, end in [*itertools.pairwise(levels), (0, levels[-1])]
    ]


def waterfalls(effects: Sequence[Mapping[str, Any]]) -> list[Waterfall]:
    found = []
    for (table, sex, group), run in itertools.groupby(effects, lambda e: (e["table"], e["sex"], e.get("class"))):
        figures = list(run)
        if causes := [cause for cause in figures[0]["causes"] if any(each["causes"][cause] for each in figures)]:
            rows = zip(*(_bars(each, causes) for each in figures), strict=True)
            title = ", ".join(filter(None, [table, SEX_NAMES[sex].lower(), group]))
            found.append(Waterfall(title, figures, dict(zip([*causes, TOTAL], rows, strict=True))))
    return found
