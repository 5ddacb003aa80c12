"""The rates that lives meet from their present age on, under a table of any kind."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from tafelwerk.errors import TafelwerkError, spans
from tafelwerk.methods.arrays import Floats, Integers
from tafelwerk.tables import Table
from tafelwerk.toolkit.classes import further_keys
from tafelwerk.toolkit.rates import find, whole_shifts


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
    """The table of one sex and class, with the age shift that it is to be used with."""

    table: Table
    shift: Table | None = None

    def __post_init__(self) -> None:
        for table in filter(None, (self.table, self.shift)):
            if keys := further_keys(table):
                raise TafelwerkError(f"'{table.name}' has a table for each {keys[0]}. Add {keys[0]} to `per`.")

    @property
    def by_cohort(self) -> bool:
        """Whether a life's rates depend on its year of birth."""
        return bool(self.shift) or self.table.kind == "generation"

    def table_ages(self, birth_years: Integers, ages: Integers) -> Integers:
        """The ages at which lives enter the table. A shifted age below 0 counts as 0."""
        if not self.shift:
            return ages
        return np.asarray(np.maximum(ages + whole_shifts(self.shift).to_numpy()[_rows(self.shift, birth_years)], 0))

    def rates(
        self,
        along: ArrayLike,
        ages: ArrayLike,
        years: ArrayLike | None = None,
        *,
        policy_years: ArrayLike | None = None,
    ) -> Floats:
        """A row for each life: its rates for this many years, by default until the table closes, and 1 after that.

        `along` is each life's year of birth; under a select table, its policy year. A generation table that is
        select too also needs each life's `policy_years`, which other tables ignore. There, policy year 1 - n is a life
        whose selection starts in n years, and who meets the ultimate rates until then.
        """
        given = np.broadcast_arrays(along, ages, 0 if policy_years is None else policy_years)
        born, x, since = (each.ravel() for each in given)
        table, start = self.table, self.table_ages(born, x)
        if table.kind == "generation":
            _rows(table, np.floor(born))
        duration = np.arange(max(table.ages[-1], start.max()) + 2 - start.min())
        q = find(
            table,
            start[:, np.newaxis] + duration,
            born[:, np.newaxis] + duration * (table.kind == "select"),
            policy_years=None if policy_years is None else since[:, np.newaxis] + duration,
        )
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
