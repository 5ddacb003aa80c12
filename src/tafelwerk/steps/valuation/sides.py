"""One side of a comparison: a table of any kind, as the rates that the lives of one sex meet."""

from dataclasses import dataclass, replace
from typing import Annotated, Literal

import numpy as np
import polars as pl
from numpy.typing import ArrayLike
from pydantic import BaseModel, ConfigDict, Field

from tafelwerk.errors import TafelwerkError, nearest
from tafelwerk.methods.arrays import Floats, Integers
from tafelwerk.steps.valuation.annuities import SelectionFrom, policy_years_from
from tafelwerk.tables import AGE_GROUPS, OLDEST_AGE, Table
from tafelwerk.toolkit.classes import is_select, is_select_generation, own_keys
from tafelwerk.toolkit.cohorts import Basis
from tafelwerk.toolkit.declarations import Input
from tafelwerk.toolkit.parameters import AgeShift, Interest, TableYear, Where
from tafelwerk.toolkit.rates import find, series_rates, shifted
from tafelwerk.toolkit.rows import matching
from tafelwerk.toolkit.sexes import of_sex
from tafelwerk.toolkit.years import year_of

#: The kinds that hold no rates of death, each with the column that is compared.
OTHER_VALUES = {"trend": "F", "trend_by_year": "F", "margin": "margin", "age_shift": "shift"}
Comparable = Annotated[Table, Input("period", "generation", "select", "population", "crude", "values", *OTHER_VALUES)]
EVERY_AGE = np.arange(OLDEST_AGE + 1)
#: Beyond any select period.
ULTIMATE = OLDEST_AGE + 2


def _quoted_rates(table: Table, column: str) -> Table:
    """A column of a table of values as rates at the ages where it is not blank, as a paper quotes another's table."""
    frame = table.frame
    if "age" not in table.keys or set(AGE_GROUPS) & set(frame.columns):
        raise TafelwerkError(f"'{table.name}' is not by single ages. Give it such a column, and name 'age' in `keys`.")
    figures = [each.name for each in frame if each.dtype.is_numeric() and each.name not in table.keys]
    if column not in figures:
        raise TafelwerkError(f"'{table.name}' has no rates '{column}'. Name their `column`. {nearest(column, figures)}")
    keys = tuple(dict.fromkeys(("sex", *table.keys)))
    frame = frame if "sex" in table.keys else frame.with_columns(sex=pl.lit("u"))
    frame = frame[:, list(keys)].with_columns(q=frame[column].cast(pl.Float64)).drop_nulls("q")
    if (wrong := frame.filter(~pl.col("q").is_between(0, 1))).height:
        raise TafelwerkError(
            f"in '{table.name}', {column} is {wrong['q'][0]:g} at age {wrong['age'][0]}, which is no probability. "
            "Write 1.5 per mille as 0.0015."
        )
    return replace(table, kind="period", frame=frame, keys=keys)


class Entry(BaseModel):
    """A table with the way in which it is to be used."""

    model_config = ConfigDict(extra="forbid", allow_inf_nan=False)

    table: Comparable
    name: Annotated[str, Field(pattern=r"^[a-z][a-z0-9_]{0,63}$")] | None = None
    column: str | None = None
    shift: AgeShift | None = None
    sex: Literal["m", "f", "u"] | None = None
    year: TableYear | None = None
    policy_year: Annotated[int, Field(ge=1, le=OLDEST_AGE)] | None = None
    selection_from: SelectionFrom | None = None
    interest: Interest | None = None
    where: Where | None = None

    @property
    def title(self) -> str:
        return self.name or self.column or self.table.name

    @property
    def by_cohort(self) -> bool:
        return bool(self.shift) or self.table.kind == "generation"

    @property
    def by_year(self) -> bool:
        return self.table.kind in ("population", "trend_by_year")

    def chosen(self) -> "Entry":
        """The entry with the rows of its `where`, which must leave one value for each cell."""
        table = replace(self.table, frame=self.table.frame.filter(matching(self.table.frame, self.where or {})))
        shift = self.shift
        if shift and (where := {key: value for key, value in (self.where or {}).items() if key in shift.keys}):
            shift = replace(shift, frame=shift.frame.filter(matching(shift.frame, where)))
        table = series_rates(table) if table.kind == "population" else table
        table = _quoted_rates(table, self.column or "q") if table.kind == "values" else table
        if table.frame.is_empty():
            raise TafelwerkError(f"'{table.name}' has no cell with a rate. Compare another table.")
        for each in filter(None, (table, shift)):
            own = list(own_keys(each))
            if each.frame[:, own].is_duplicated().any():
                key = next(key for key in each.keys if key not in own and each.frame[key].n_unique() > 1)
                raise TafelwerkError(
                    f"'{each.name}' has a table for each {key}. Name it in `per`, or choose one with "
                    f'{{ table = "{table.name}", where.{key} = ... }}.'
                )
        if self.policy_year and not is_select(table):
            raise TafelwerkError(f"'{table.name}' is not by policy year. Take out its `policy_year`.")
        if self.selection_from and not is_select_generation(table):
            raise TafelwerkError(f"'{table.name}' is no generation table by policy year. Take out `selection_from`.")
        one_year = self.by_year and self.year is None and table.frame["year"].n_unique() == 1
        year = table.frame["year"][0] if one_year else self.year
        return self.model_copy(update={"table": table, "shift": shift, "year": year})


@dataclass(frozen=True)
class When:
    """The calendar year in which lives have their ages, or else their year of birth."""

    year: float | None = None
    birth_year: int | None = None

    def born(self, ages: Integers) -> Floats:
        return np.asarray(self.year - ages if self.year else np.full(ages.shape, self.birth_year or 0))


@dataclass(frozen=True)
class Side:
    entry: Entry
    basis: Basis
    when: When

    @classmethod
    def of(cls, entry: Entry, sex: str, when: When) -> "Side":
        sex = entry.sex or sex
        if entry.sex and sex not in entry.table.sexes:
            raise TafelwerkError(f"'{entry.table.name}' has no rates for sex {sex}. Correct `sex`, or drop `sexes`.")
        table, shift = of_sex(entry.table, sex), entry.shift and of_sex(entry.shift, sex)
        if table.kind == "population":
            rows = year_of(table, entry.year or when.year or 0)
            table = Table("period", rows.frame["sex", "age", "q"], name=rows.name)
        elif table.kind == "trend_by_year":
            # Its last year holds for all later ones.
            rows = year_of(table, min(entry.year or when.year or 0, table.frame["year"].to_numpy().max()))
            table = Table("trend", rows.frame["sex", "age", "F"], name=rows.name)
        elif entry.by_cohort and entry.year:
            kind, layers = ("select", table.frame["policy_year"].unique()) if is_select(table) else ("period", [1])
            x, since = (each.ravel() for each in np.meshgrid(EVERY_AGE, layers))
            q = find(shifted(table, shift), x, entry.year - x, policy_years=since)
            frame = pl.DataFrame({"sex": sex, "policy_year": since, "age": x, "q": q}).filter(np.isfinite(q))
            if frame.is_empty():
                raise TafelwerkError(f"'{table.name}' has no rates for the year {entry.year:g}. Choose another.")
            table, shift = Table(kind, frame, name=f"{table.name}, year {entry.year:g}"), None
        elif shift and (when.year or 0) % 1:
            # There is no shift between two years of birth, but there are rates.
            table, shift = shifted(table, shift), None
        return cls(entry, Basis(table, shift), when)

    def now(self, x: Integers, policy_year: int = ULTIMATE) -> Floats:
        """The table's value at these ages, or NaN. For an age shift, `x` holds years of birth."""
        table, born, values = self.basis.table, self.when.born(x), np.full(x.size, np.nan)
        if table.kind == "age_shift":
            known = dict(table.frame["birth_year", "shift"].rows())
            return np.array([known.get(year, np.nan) for year in x], float)
        held = np.isin(born, self.basis.shift.frame["birth_year"]) if self.basis.shift else np.full(x.size, True)
        ages, since = self.basis.table_ages(born[held].astype(int), x[held]), self.entry.policy_year or policy_year
        along = since if table.kind == "select" else born[held]
        values[held] = find(table, ages, along, OTHER_VALUES.get(table.kind, "q"), policy_years=since)
        return values

    def ahead(
        self,
        x: Integers,
        years: ArrayLike | None = None,
        *,
        policy_year: Integers | int = ULTIMATE,
        deferment: Integers | int = 0,
        ago: Integers | int = 0,
    ) -> Floats:
        """As `Basis.rates`, for lives who were aged x and in this policy year some years `ago`."""
        table, since = self.basis.table, np.asarray(self.entry.policy_year or policy_year)
        if is_select(self.entry.table) and self.entry.by_cohort:
            if table.kind == "select" and self.entry.selection_from == "annuity" and np.any(deferment):
                raise TafelwerkError(f"with a `year`, '{self.entry.title}' takes only selection_from = \"entry\".")
            since = policy_years_from(self.entry.table, since, np.asarray(deferment), self.entry.selection_from)
        along = since if table.kind == "select" else self.when.born(x + ago)
        return self.basis.rates(along, x, years, policy_years=since)
