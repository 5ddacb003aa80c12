"""How far a trend of either kind takes ln q down between two years, and how uncertain that is."""

import numpy as np
from numpy.typing import ArrayLike

from tafelwerk.errors import TafelwerkError, spans
from tafelwerk.methods.arrays import Floats, Integers
from tafelwerk.tables import Table
from tafelwerk.toolkit.sexes import of_sex


def yearly_trend(trend: Table, years: Integers, ages: Integers) -> Floats:
    """One sex's and class's F, with a row for each of these years and a column for each of these ages.

    The last year of a trend by year holds for all later ones. A year before its first is an error.
    """
    if trend.kind == "trend":
        return np.tile(trend.at(ages, "F"), (years.size, 1))
    held, x = (trend.frame[key].to_numpy() for key in ("year", "age"))
    if (held % 1).any() or trend.frame[:, ["year", "age"]].is_duplicated().any():
        raise TafelwerkError(f"'{trend.name}' must have one F for each whole year and age. Choose rows with `where`.")
    first, last = int(held.min()), int(held.max())
    if years.min(initial=first) < first:
        raise TafelwerkError(
            f"'{trend.name}' starts with the step from {first} to {first + 1}, but is needed from {years.min()} on. "
            f"Choose later years or years of birth, or let its first year hold for the earlier ones with a step of "
            f"`extend_years` and `first_year = {years.min()}`."
        )
    if lacking := spans(np.setdiff1d(ages, x)):
        raise TafelwerkError(
            f"'{trend.name}' has no F at age {lacking}; it covers {spans(trend.ages)}. Narrow the ages, or continue "
            "it with `extend`."
        )
    grid = np.full((last - first + 1, int(x.max()) + 1), np.nan)
    grid[held.astype(np.int64) - first, x.astype(np.int64)] = trend.frame["F"].to_numpy()
    rows = np.minimum(years, last)
    F = grid[np.ix_(rows - first, ages)]
    if (holes := np.isnan(F)).any():
        cure = "Add these years" if not np.isin(rows, held).all() else "Give every year the same ages with `extend`"
        raise TafelwerkError(
            f"'{trend.name}' has no F in {spans(rows[holes.any(axis=1)])} at age {spans(ages[holes.any(axis=0)])}. "
            f"{cure}."
        )
    return np.asarray(F)


def summed_improvement(trend: Table, ages: ArrayLike, start: ArrayLike, end: ArrayLike) -> Floats:
    """ln q(x, start) - ln q(x, end) under one sex's and class's trend, for arrays that broadcast.

    `end` may lie before `start`. A part of a year counts with that part of the year's F.
    """
    x, since, until = np.asarray(ages, np.int64), np.asarray(start, np.float64), np.asarray(end, np.float64)
    if trend.kind == "trend":
        return np.asarray(trend.at(x, "F") * (until - since))
    shape = np.broadcast_shapes(x.shape, since.shape, until.shape)
    if 0 in shape:
        return np.zeros(shape)
    first = int(np.floor(min(since.min(), until.min())))
    years = np.arange(first, max(int(np.ceil(max(since.max(), until.max()))), first + 1))
    distinct = np.unique(x)
    F, column = yearly_trend(trend, years, distinct), np.searchsorted(distinct, x)
    passed = np.vstack([np.zeros(distinct.size), np.cumsum(F[:-1], axis=0)])

    def up_to(year: Floats) -> Floats:
        row = np.minimum(np.floor(year).astype(np.int64) - first, years.size - 1)
        return np.asarray(passed[row, column] + F[row, column] * (year - first - row))

    return np.asarray(up_to(until) - up_to(since))


def risk_of(risk: Table, sex: str) -> tuple[float, float]:
    """One sex's drift error and volatility."""
    if not {"sex", "drift_error", "volatility"} <= set(risk.frame.columns):
        raise TafelwerkError(f"'{risk.name}' holds no uncertainty of a trend. Name a step of `trend_risk`.")
    rows = of_sex(risk, sex).frame
    if rows.height > 1:
        raise TafelwerkError(f"'{risk.name}' has several rows for sex {sex}. Give this step the same `per`.")
    return float(rows["drift_error"].item()), float(rows["volatility"].item())
