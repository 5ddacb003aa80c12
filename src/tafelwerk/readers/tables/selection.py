"""What the rates of a select table show of its ages: whether a row keeps its age, or follows lives from their entry."""

import numpy as np
import polars as pl
from numpy.typing import NDArray

from tafelwerk.readers.tables.blocks import UNNAMED


def axis_shown(frame: pl.DataFrame) -> str | None:
    """`attained` if the rates prove it, `entry` if they suggest it, or else None."""
    figure = next((name for name in ("q", "m", UNNAMED) if name in frame.columns), None)
    if not figure or "deaths" in frame.columns or not frame[figure].dtype.is_numeric():
        return None
    rows = frame.drop_nulls(["age", "policy_year"]).filter(pl.col(figure) > 0, pl.col(figure) != 1)
    years, column = np.unique(rows["policy_year"].to_numpy(), return_inverse=True)
    if years.size < 2:
        return None
    # One series is enough: the last of a file that has several.
    logs = np.full((int(rows["age"].to_numpy().max()) + 1, years.size), np.nan)
    logs[rows["age"].to_numpy(), column] = np.log(rows[figure].to_numpy())
    # Nobody is in the third policy year at the youngest age of entry.
    if (np.diff(np.isfinite(logs).argmax(axis=0)) == 1).all():
        return "attained"
    # The effect of selection changes little with age, if it is measured between rates of one attained age.
    in_rows, across_rows = _unevenness(logs[1:, 1:] - logs[1:, :-1]), _unevenness(logs[:-1, 1:] - logs[1:, :-1])
    if across_rows > 3 * in_rows + 1e-5:
        return "attained"
    return "entry" if in_rows > 3 * across_rows + 1e-5 or _rises_as_with_age(logs[35:]) else None


def _unevenness(steps: NDArray[np.float64]) -> float:
    """How much the steps from one policy year to the next vary with age."""
    spreads = [np.std(known) for each in steps.T if (known := each[np.isfinite(each)]).size >= 10]
    return float(np.mean(spreads)) if spreads else np.nan


def _rises_as_with_age(logs: NDArray[np.float64]) -> bool:
    """Whether the rates grow into every policy year by about as much as from one age to the next, or more.

    At one attained age they would not: selection wears off, so some step would be small. A select period of a year or
    two is too short to show that.
    """
    steps = np.stack([logs[1:, 1:] - logs[1:, :-1], np.diff(logs[:, :-1], axis=0)]).T
    medians = [np.median(known, axis=0) for year in steps if (known := year[np.isfinite(year).all(axis=1)]).size]
    return len(medians) > 2 and all(along > 0.8 * down > 0 for along, down in medians)
