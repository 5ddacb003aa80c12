"""The rate of a cell, from a table of any kind."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import polars as pl
from numpy.typing import ArrayLike

from tafelwerk.errors import TafelwerkError, spans
from tafelwerk.methods.arrays import Floats, Integers
from tafelwerk.tables import KINDS, OLDEST_AGE, Table
from tafelwerk.toolkit.classes import classes_in, further_keys, is_in, is_select, is_select_generation, label, of_class
from tafelwerk.toolkit.experience import pooled_policy_year

#: What chooses a rate besides sex, class and age.
AXES = {"select": "policy_year", "generation": "birth_year", "population": "year", "trend_by_year": "year"}


def axes(table: Table) -> tuple[str, ...]:
    """The table's axis, if it has one; and after it the policy year of a generation table that is select too."""
    return (*filter(None, [AXES.get(table.kind)]), *["policy_year"] * is_select_generation(table))


def series_rates(series: Table) -> Table:
    """A population series with the column q: as given, or else 1 - exp(-m), where m may be deaths / exposure."""
    frame = series.frame
    given = [pl.col("q")] if "q" in frame.columns else []
    if "m" in frame.columns:
        given.append(1 - (-pl.col("m")).exp())
    if {"deaths", "exposure"} <= set(frame.columns):
        ratio = pl.when(pl.col("exposure") > 0).then(pl.col("deaths") / pl.col("exposure"))
        given.append(ratio if series.meta.get("exposure") == "initial" else 1 - (-ratio).exp())
    if not given:
        raise TafelwerkError(f"'{series.name}' holds no rates. It needs q, m, or both deaths and exposure.")
    return replace(series, frame=frame.with_columns(q=pl.coalesce(given)).drop_nulls("q"))


def whole_shifts(shift: Table) -> pl.Series:
    if (shift.frame["shift"] % 1 != 0).any():
        raise TafelwerkError(f"'{shift.name}' has shifts that are not whole years. Round them.")
    return shift.frame["shift"].cast(pl.Int64)


def shifted(base: Table, shift: Table | None) -> Table:
    """The generation table that a base table and its age shift stand for. A shifted age below 0 counts as 0."""
    if shift is None:
        return base
    keys = (*further_keys(base), *(key for key in further_keys(shift) if key not in base.keys))
    frames = []
    # Either of the two may be by sex or by class, and the other then serves them all.
    for first in classes_in(shift if base.sexes == ["u"] else base, ["sex"]):
        for second in classes_in(base, further_keys(base)):
            for third in classes_in(of_class(shift, second), keys[len(second) :]) or [{}]:
                group = {**first, **second, **third}
                rates, years = _series(base, group), _series(shift, group)
                born, x = years.frame["birth_year"].to_numpy(), np.arange(OLDEST_AGE + 1)
                q = find(rates, np.maximum(x + whole_shifts(years).to_numpy()[:, np.newaxis], 0))
                cells = pl.DataFrame({"birth_year": born.repeat(x.size), "age": np.tile(x, born.size), "q": q.ravel()})
                frames.append(pl.DataFrame([group] * cells.height).hstack(cells).filter(cells["q"].is_not_nan()))
    meta = {key: value for key, value in base.meta.items() if key == "age_basis"}
    return Table("generation", pl.concat(frames), keys, meta, f"{base.name} shifted by {shift.name}")


def _class_keys(table: Table) -> tuple[str, ...]:
    own = KINDS[table.kind].keys
    if table.kind == "population" and table.frame[:, list(own)].is_duplicated().any():
        return tuple(key for key in table.keys if key not in own)
    return further_keys(table)


def _series(table: Table, group: dict[str, object]) -> Table:
    """One sex and class of a table. A table that is unisex and nothing else serves every sex."""
    sex = "u" if table.sexes == ["u"] else group["sex"]
    if sex not in table.sexes:
        raise TafelwerkError(
            f"'{table.name}' has no rate for sex {sex}. Use a table that has, or leave that sex out with `sexes`."
        )
    part = of_class(table, {**group, "sex": sex})
    if part.frame.is_empty():
        raise TafelwerkError(f"'{table.name}' has no rate for {label(group)}. Add them, or leave that class out.")
    return part


def series(table: Table, cells: pl.DataFrame) -> Iterator[tuple[pl.Series, Table]]:
    """For each sex and class among the cells: which they are, and the table's rows for them."""
    keys = ["sex", *_class_keys(table)]
    for group in classes_in(Table("values", cells[:, keys]), keys):
        yield is_in(cells, group), _series(table, dict(group))


def dimensions(table: Table, lives: Table) -> tuple[str, ...]:
    """The dimensions of experience or a portfolio, besides sex and age, that choose a rate in this table."""
    needed, axis = list(_class_keys(table)), AXES.get(table.kind)
    if axis == "birth_year" and axis not in lives.keys:
        axis = "year" if "year" in lives.keys or "year" not in lives.meta else None
    along = [*filter(None, [axis]), *axes(table)[1:]]
    for key in [*needed, *along]:
        if key not in lives.keys or (key in along and not lives.frame[key].dtype.is_numeric()):
            other = {"policy_year": ", or take the ultimate rates with `select_rates`", "year": ", or state `year`"}
            raise TafelwerkError(
                f"the rates of '{table.name}' depend on the {key}, but '{lives.name}' is not by {key}. "
                f"Keep {key} as a dimension of it, with `by` or `keys`"
                f"{other.get(key, '') if table.kind != 'population' else ''}."
                + " Crude rates have none, so name the experience itself."
                * (lives.kind == "crude")
            )
    pooled = pooled_policy_year(lives)
    if is_select(table) and pooled and pooled < table.frame["policy_year"].to_numpy().max():
        raise TafelwerkError(
            f"'{lives.name}' pools the policy years from {pooled}, which '{table.name}' tells apart. "
            "Raise the source's `select`, or take the ultimate rates with `select_rates`."
        )
    return (*needed, *along)


def assumptions(table: Table, lives: Table) -> Sequence[str]:
    """What the lookup takes for granted about these lives, for a step's notes."""
    if table.kind != "generation" or {"year", "birth_year"} & set(lives.keys):
        return ()
    return [f"'{lives.name}' is not by year, so all of it meets the rates of {lives.meta['year']:g} in '{table.name}'."]


def find(
    table: Table, ages: ArrayLike, along: ArrayLike = 0, column: str = "q", *, policy_years: ArrayLike | None = None
) -> Floats:
    """One sex's and class's rates by age and along the kind's axis, or NaN where it has none.

    The last policy year holds for all later ones. Between two years of birth, ln q is linear. A generation table
    that is select too needs `policy_years` as well; before policy year 1, it gives its ultimate rates.
    """
    x, wanted = np.broadcast_arrays(np.asarray(ages, np.int64), np.asarray(along))
    axis, held = AXES.get(table.kind), table.frame["age"].to_numpy().astype(np.int64)
    steps, rows = np.unique(table.frame[axis].to_numpy() if axis else 0 * held, return_inverse=True)
    layers, layer = np.zeros_like(held), np.zeros((), np.int64)
    if is_select_generation(table):
        if policy_years is None:
            raise TafelwerkError(f"'{table.name}' is also by policy year. Take its ultimate rates with `select_rates`.")
        layers, layer = table.frame["policy_year"].to_numpy(), np.asarray(policy_years, np.int64)
        layer = np.where(layer < 1, layers.max(), np.minimum(layer, layers.max()))
    grid = np.full((layers.max() + 1, steps.size, held.max() + 2), np.nan)
    grid[layers, rows, held] = table.frame[column].to_numpy()

    def exactly(at: ArrayLike) -> Floats:
        row = np.minimum(np.searchsorted(steps, at), steps.size - 1)
        return np.where(steps[row] == at, grid[layer, row, np.minimum(x, held.max() + 1)], np.nan)

    if table.kind == "generation" and (part := wanted % 1).any():
        return np.asarray(exactly(np.floor(wanted)) ** (1 - part) * exactly(np.ceil(wanted)) ** part)
    return exactly(np.minimum(wanted, steps[-1]) if table.kind == "select" else wanted if axis else 0 * x)


def position(table: Table, cells: pl.DataFrame, year: float | None) -> Floats:
    """Where each cell lies along the table's axis. A life aged x in the year t was born in t - x."""
    axis = AXES.get(table.kind)
    if axis == "birth_year" and axis not in cells.columns:
        return np.asarray((cells["year"].to_numpy() if "year" in cells.columns else year) - cells["age"].to_numpy())
    return cells[axis].to_numpy() if axis else np.zeros(cells.height)


def policy_years_of(table: Table, cells: pl.DataFrame) -> Integers | None:
    """Each cell's policy year, if the table needs it beside the year of birth."""
    if not is_select_generation(table):
        return None
    if "policy_year" not in cells.columns or cells["policy_year"].has_nulls() or (cells["policy_year"] < 1).any():
        raise TafelwerkError(
            f"'{table.name}' needs a policy year from 1 on for each life. Give them that, with `first_policy_year = 0` "
            "on a source that counts from 0, or take the ultimate rates with `select_rates`."
        )
    return cells["policy_year"].to_numpy().astype(np.int64)


def look_up(
    table: Table, cells: pl.DataFrame, year: float | None = None, *, column: str = "q", nearest: bool = False
) -> Floats:
    """The rate of each cell. A cell without one is an error.

    Args:
        table: A period, select or generation table, or a series. For an age-shifted table, see `shifted`.
        cells: Rows with sex, age and the table's `dimensions`.
        year: The calendar year of cells that have none of their own.
        column: The table's column.
        nearest: In a series, a year that it lacks takes the nearest one; of two, the earlier.
    """
    table = series_rates(table) if table.kind == "population" else table
    q, along = np.zeros(cells.height), position(table, cells, year)
    policy_years = policy_years_of(table, cells)
    for which, part in series(table, cells):
        rows = which.to_numpy()
        x, at = cells["age"].to_numpy()[rows], along[rows]
        if nearest and table.kind == "population":
            known = part.frame["year"].unique().sort().to_numpy()
            at = known[np.abs(known - at[:, np.newaxis]).argmin(axis=1)]
        years = None if policy_years is None else policy_years[rows]
        q[rows] = found = find(part, x, at, column, policy_years=years)
        if (lacking := np.isnan(found)).any():
            if years is not None:
                first = min(years[lacking][0], part.frame["policy_year"].to_numpy().max())
                lacking &= np.minimum(years, part.frame["policy_year"].to_numpy().max()) == first
                part = replace(part.where(policy_year=first), name=f"{part.name}, policy year {first}")
            raise _lacking(part, cells["sex"].filter(which)[0], x[lacking], at[lacking])
    return q


def _lacking(table: Table, sex: str, ages: Floats, along: Floats) -> TafelwerkError:
    start, axis = f"'{table.name}' has no rate for", AXES.get(table.kind)
    if beyond := set(ages) - set(table.ages):
        return TafelwerkError(
            f"{start} age {spans(beyond)} (sex {sex}); it covers {spans(table.ages)}. "
            "Extend it, or narrow the ages with the step's `fit_ages`, `ages` or `where.age`."
        )
    other_year = table.kind == "population" and not set(along) <= set(table.frame["year"])
    cure = ', or set missing_years = "nearest"' if other_year else ""
    return TafelwerkError(
        f"{start} {axis} {spans([*np.floor(along), *np.ceil(along)])} at age {spans(ages)} (sex {sex}). "
        f"Extend it, or narrow the experience with `where`{cure}."
    )
