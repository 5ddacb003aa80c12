"""What every format is first read into: columns of raw cells, each with its meaning."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import polars as pl

from tafelwerk.errors import TafelwerkError
from tafelwerk.readers.files.bulk import Packed
from tafelwerk.readers.files.grid import Cell, Grid

KEYS = ("sex", "birth_year", "policy_year", "age", "year", "entry_age")
#: The figures of a population series.
SERIES = ("q", "m", "deaths", "exposure", "population")
#: The name of figures whose header says only whose they are, such as `Female` or `2020`.
UNNAMED = "value"


@dataclass
class Column:
    header: str
    cells: Sequence[Cell]
    #: Its role, or else the name that it keeps.
    name: str
    #: The keys that the header of a wide layout fixes, as labels: {"sex": "m", "year": "2002/04"}.
    fixed: Mapping[str, str] = field(default_factory=dict)
    unit: str | None = None
    #: Text that stays text, because the file says that it is.
    textual: bool = False
    #: The cells' own lines, where they differ from those of their rows.
    lines: Sequence[int] | None = None
    #: The column as a Parquet file types it.
    stored: pl.Series | None = None
    #: What the user would call it in `columns`, once it has a role.
    called: str | None = None

    def distinct(self) -> list[Cell]:
        return self.cells.distinct() if isinstance(self.cells, Packed) else list(dict.fromkeys(self.cells))

    def texts(self) -> list[str]:
        """Enough of its texts to show each way in which they are written."""
        cells = self.cells.samples if isinstance(self.cells, Packed) else self.distinct()
        return [cell for cell in cells if isinstance(cell, str)]

    def mapped(self, name: str, values: dict[Cell, Any], dtype: type[pl.DataType]) -> pl.Series:
        """The value of each cell."""
        if isinstance(self.cells, Packed):
            return self.cells.mapped(values, dtype).alias(name)
        return pl.Series(name, [values[cell] for cell in self.cells], dtype)


@dataclass
class Block:
    """One table of a file."""

    grid: Grid
    columns: list[Column]
    lines: Sequence[int]
    #: Keys that hold for the whole table, from its title or its sheet's name.
    fixed: dict[str, str] = field(default_factory=dict)
    titles: Sequence[str] = ()
    #: What stands over the columns of a wide layout, and in its corner.
    captions: Sequence[str] = ()
    #: Whether it is a statistical office's: a population series, in which a total over the sexes is a table too.
    official: bool = False
    meta: dict[str, Any] = field(default_factory=dict)
    #: The decimal mark, where the format fixes it.
    decimal: str | None = None
    #: `attained`, where the format's reader has settled the ages and the policy years.
    age_axis: str | None = None

    @property
    def meant(self) -> dict[str, str]:
        """The roles that its columns were given, each with the name that `columns` would take."""
        return {column.name: column.called for column in self.columns if column.called}


class Cube:
    """Collects figures that come one at a time, each with its keys, into a column per measure."""

    def __init__(self, grid: Grid, keys: Sequence[str]) -> None:
        self.grid, self.keys = grid, keys
        self._rows: dict[tuple[str, ...], int] = {}
        self._measures: dict[str, dict[tuple[str, ...], tuple[int, Cell]]] = {}

    def add(self, line: int, labels: tuple[str, ...], measure: str, cell: Cell) -> None:
        figures = self._measures.setdefault(measure, {})
        if labels in figures:
            raise TafelwerkError(
                f"{self.grid.at(line)}: a second figure for {measure} at {', '.join(labels)}, after that of line "
                f"{figures[labels][0]}. Download the table again, with each figure once."
            )
        figures[labels] = line, cell
        self._rows.setdefault(labels, line)

    def block(self) -> Block:
        if not self._rows:
            raise no_ages(self.grid.place, "It has no figures on deaths or population for single ages.")
        keys = [
            Column(key, labels, key, textual=True)
            for key, labels in zip(self.keys, zip(*self._rows, strict=True), strict=True)
        ]
        measures = []
        for measure, figures in self._measures.items():
            lines, cells = zip(*(figures.get(labels, (line, "")) for labels, line in self._rows.items()), strict=True)
            measures.append(Column(measure, cells, measure, lines=lines))
        return Block(self.grid, keys + measures, list(self._rows.values()), official=True)


def no_ages(place: str, detail: str) -> TafelwerkError:
    return TafelwerkError(f"{place} holds no mortality data by age. {detail}")
