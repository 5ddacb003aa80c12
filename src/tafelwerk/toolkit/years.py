"""Calendar years: the rows of some, and the one that experience belongs to."""

import calendar
import math
from collections.abc import Sequence
from dataclasses import replace
from datetime import date, timedelta

import numpy as np

from tafelwerk.errors import TafelwerkError, spans
from tafelwerk.methods.arrays import Floats
from tafelwerk.tables import Table
from tafelwerk.toolkit.classes import classes_in, of_class
from tafelwerk.toolkit.parameters import Years, YearWeights

#: In a table's meta: its `year` is the middle of the experience, and so gives way to a year that a recipe states.
MIDDLE = "year_is_middle"


def listed_years(years: Sequence[float] | Floats) -> str:
    return spans(map(int, years)) if all(year % 1 == 0 for year in years) else ", ".join(f"{y:g}" for y in years)


def year_of(series: Table, year: float) -> Table:
    """The rows of one year, named so that a message about them names the year."""
    rows = series.where(year=year)
    if rows.frame.is_empty():
        known = listed_years(series.frame["year"].unique().sort().to_list()) or "none"
        raise TafelwerkError(f"'{series.name}' has no rates for the year {year:g}. Choose from: {known}.")
    return replace(rows, name=f"{series.name}, year {year:g}")


def weights_of(years: Sequence[float] | Floats, weights: YearWeights | None, name: str) -> Floats:
    """The weight of each year that the table of this name holds. A weight for any other year is an error."""
    if absent := sorted(set(weights or ()) - set(years)):
        raise TafelwerkError(
            f"`year_weights` names {listed_years(absent)}, which '{name}' lacks. Choose from: {listed_years(years)}."
        )
    return np.array([(weights or {}).get(year, 1.0) for year in years], dtype=np.float64)


def split_years(table: Table, held_out: Years) -> tuple[Table, Table]:
    """The rows outside these years, and those within them."""
    if "year" not in table.keys:
        raise TafelwerkError(f"'{table.name}' is not by year, so no year can be held out. Keep that dimension.")
    inside = table.frame["year"].is_between(*held_out)
    if inside.all() or not inside.any():
        raise TafelwerkError(
            f"`held_out` must take some but not all of the years of '{table.name}': {spans(table.frame['year'])}."
        )
    return replace(table, frame=table.frame.filter(~inside)), replace(table, frame=table.frame.filter(inside))


def middle_year(experience: Table) -> float | None:
    """The middle of the years with exposure, within the study period: 2019.5 for 2015-2024, and 2020 for 2020."""
    first, last = -math.inf, math.inf
    if {"start", "end"} <= experience.meta.keys():
        start, end = (date.fromisoformat(experience.meta[key]) for key in ("start", "end"))
        first, last = _decimal(start), _decimal(end + timedelta(1))
    if "year" in experience.keys and experience.frame["year"].dtype.is_numeric():
        years = experience.frame["year"].filter(experience.frame["exposure"] > 0).drop_nulls().to_numpy()
        if not years.size:
            return None
        first, last = max(first, years.min()), min(last, years.max() + 1)
    return round(float(first + last - 1) / 2, 2) if math.isfinite(first) else None


def common_year(years: Sequence[float | None]) -> float | None:
    """The one year that holds, to within half a year, for parts with these middle years."""
    known = [year for year in years if year is not None]
    return (
        (min(known) + max(known)) / 2 if known and len(known) == len(years) and max(known) - min(known) <= 1 else None
    )


def common_middle(experience: Table, kept: Sequence[str]) -> float | None:
    """The middle year of what is left when experience is summed to these keys, if each sex and class has it."""
    keys = [key for key in experience.keys if key in kept and key not in ("age", "year", "policy_year", "birth_year")]
    exposed = replace(experience, frame=experience.frame.filter(experience.frame["exposure"] > 0))
    return common_year([middle_year(of_class(exposed, group)) for group in classes_in(exposed, keys)])


def _decimal(day: date) -> float:
    return day.year + (day - date(day.year, 1, 1)).days / (365 + calendar.isleap(day.year))


def dated(experience: Table) -> Table:
    """Experience with its middle year, unless it states a year of its own."""
    if experience.kind != "experience" or "year" in experience.meta or (year := middle_year(experience)) is None:
        return experience
    return replace(experience, meta={**experience.meta, "year": year, MIDDLE: True})


def off_centre(experience: Table) -> tuple[str, ...]:
    """A note if the deaths lie so unevenly over the years that the rates do not belong to the middle one."""
    if not experience.meta.get(MIDDLE) or "year" not in experience.keys or not experience.frame["deaths"].sum():
        return ()
    mean = np.average(experience.frame["year"].to_numpy(), weights=experience.frame["deaths"].to_numpy())
    if abs(mean - experience.meta["year"]) <= 1:
        return ()
    return (
        f"Its middle year is {experience.meta['year']:g}, but the mean year of its deaths is {mean:.1f}. "
        "A trend starts from the middle year, unless its step gives `base_year`.",
    )


def named_year(given: float | Table) -> float:
    """A year as given, or a table's own. The middle of experience is rounded, a half upwards."""
    if not isinstance(given, Table):
        return given
    if "year" not in given.meta:
        raise TafelwerkError(f"'{given.name}' does not say which year it belongs to. Give the year as a number.")
    return math.floor(given.meta["year"] + 0.5) if given.meta.get(MIDDLE) else float(given.meta["year"])
