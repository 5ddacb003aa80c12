"""The rates that lives meet from their present age on, under a period, generation or age-shifted table."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from tafelwerk.errors import TafelwerkError, spans
from tafelwerk.methods.arrays import Floats, Integers
from tafelwerk.tables import Table


def _rows(table: Table, birth_years: Integers) -> Integers:
    """Where these years of birth stand among the table's."""
    known = table.frame["birth_year"].unique().sort().to_numpy()
    if (missing := np.setdiff1d(birth_years, known)).size:
        cure = "Extend it with `extend`" if table.kind == "age_shift" else "Widen its years of birth"
        raise TafelwerkError(
            f"'{table.name}' lacks the year of birth {spans(missing)}; it covers {spans(known)}. "
            f"{cure}, or choose other ages or years."
        )
    return np.searchsorted(known, birth_years)


@dataclass(frozen=True)
class Basis:
    """One sex's table, with the age shift that it is to be used with."""

    table: Table
    shift: Table | None = None

    def __post_init__(self) -> None:
        if self.shift and self.table.kind == "generation":
            raise TafelwerkError(f"'{self.table.name}' is a generation table. Use an age shift with its base table.")
        for table, keys in ((self.table, ["birth_year", "age"]), (self.shift, ["birth_year"])):
            if table and table.frame[:, [key for key in keys if key in table.keys]].is_duplicated().any():
                raise TafelwerkError(f"'{table.name}' has several tables for one sex. Choose one with `where`.")

    @property
    def by_cohort(self) -> bool:
        """Whether a life's rates depend on its year of birth."""
        return bool(self.shift) or self.table.kind == "generation"

    def table_ages(self, birth_years: Integers, ages: Integers) -> Integers:
        """The ages at which lives enter the table. A shifted age below 0 counts as 0."""
        if not self.shift:
            return ages
        shifts = self.shift.frame["shift"].to_numpy()[_rows(self.shift, birth_years)]
        if (shifts % 1).any():
            raise TafelwerkError(f"'{self.shift.name}' has shifts that are not whole years. Round them.")
        return np.maximum(ages + shifts.astype(np.int64), 0)

    def rates(self, birth_years: ArrayLike, ages: ArrayLike, years: ArrayLike | None = None) -> Floats:
        """A row for each life: its rates for this many years, by default until the table closes, and 1 after that."""
        born, x = (each.ravel() for each in np.broadcast_arrays(birth_years, ages))
        table, start = self.table, self.table_ages(born, x)
        known = table.frame["age"].to_numpy()
        width = int(max(known.max(), start.max())) + 2
        generation = table.kind == "generation"
        table_rows = _rows(table, table.frame["birth_year"].to_numpy()) if generation else np.zeros_like(known)
        grid = np.full((table_rows.max() + 1, width), np.nan)
        grid[table_rows, known] = table.frame["q"].to_numpy()

        duration = np.arange(width - start.min())
        rows = _rows(table, born) if generation else np.zeros_like(start)
        q = grid[rows[:, np.newaxis], np.minimum(start[:, np.newaxis] + duration, width - 1)]
        over = np.logical_or.accumulate(q == 1, axis=1)
        if years is not None:
            over |= duration >= np.reshape(years, (-1, 1))
        q[over] = 1
        if np.isnan(q).any():
            life, year = np.argwhere(np.isnan(q))[0]
            raise self._lacking(int(born[life]), int(x[life]), int(start[life]), int(year))
        return q

    def _lacking(self, born: int, age: int, start: int, year: int) -> TafelwerkError:
        name, cohort = self.table.name, f" for the year of birth {born}" if self.by_cohort else ""
        if year:
            return TafelwerkError(
                f"'{name}' leaves survivors at age {start + year - 1}{cohort}. "
                "Extend it to the oldest ages and end it with the method `close`."
            )
        if start != age:
            return TafelwerkError(
                f"the shift{cohort} takes age {age} to {start}, which leaves the table '{name}' "
                f"({spans(self.table.ages)}). Narrow the ages or the years of birth, or extend the table."
            )
        return TafelwerkError(f"'{name}' has no rate at age {age}{cohort}. Choose other ages or years.")
