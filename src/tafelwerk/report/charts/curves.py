"""Tables as the series of a chart."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl

from tafelwerk.methods.arrays import Floats
from tafelwerk.methods.fit import group_cells
from tafelwerk.recipe.outcome import Outcome
from tafelwerk.report import wording
from tafelwerk.report.charts.drawing import Series
from tafelwerk.tables import SEX_NAMES, Table
from tafelwerk.toolkit.experience import crude, totals

#: More lines than this in one panel cannot be told apart.
MOST_LINES = 6


def floats(column: pl.Series) -> Floats:
    """A column as numbers, with NaN for a blank."""
    return np.asarray(column.cast(pl.Float64, strict=False).to_numpy(), np.float64)


def plainly_named(outcome: Outcome) -> Outcome:
    """Polars takes a column named `*` or `^a.*$` for a pattern. With a space after it, it is a name and looks alike."""
    table = outcome.table
    names = {name: f"{name} " for name in table.frame.columns if name == "*" or (name[:1], name[-1:]) == ("^", "$")}
    if not names:
        return outcome
    frame = table.frame.clone()
    frame.columns = [names.get(name, name) for name in frame.columns]
    return replace(outcome, table=replace(table, frame=frame, keys=tuple(names.get(key, key) for key in table.keys)))


def is_number(table: Table, column: str) -> bool:
    return column in table.frame.columns and table.frame[column].dtype.is_numeric() and table.frame[column].count() > 0


def by_sex(table: Table) -> dict[str, Table]:
    """The table's panels, by their titles."""
    if "sex" not in table.keys or table.frame["sex"].dtype != pl.String or not table.sexes:
        return {"": table}
    return {SEX_NAMES[sex]: table.where(sex=sex) for sex in table.sexes}


def beside(table: Table, title: str) -> list[Table]:
    """What another table has for a panel. A unisex table goes with each sex, and each sex with a unisex panel."""
    parts = by_sex(table)
    if title in parts:
        return [parts[title]]
    if title == SEX_NAMES["u"]:
        return [replace(part, name=f"{table.name}, {sex.lower()}") for sex, part in parts.items()]
    return [parts[SEX_NAMES["u"]]] if SEX_NAMES["u"] in parts else []


def spread(values: Sequence[Any], most: int) -> list[Any]:
    """Some of these values, from one end to the other: round ones if they are a run of years."""
    if len(values) <= most:
        return list(values)
    if (
        all(isinstance(value, int) for value in values)
        and values[-1] - values[0] == len(values) - 1 > 2 * most
        and values[0] != 1
    ):
        for step in (5, 10, 15, 20, 25, 50):
            if most // 2 <= len(chosen := [value for value in values if value % step == 0]) <= most:
                return chosen
    return [values[position] for position in np.unique(np.linspace(0, len(values) - 1, most).round().astype(int))]


def groups(table: Table, axis: str) -> tuple[list[str], list[tuple[Any, ...]]]:
    """The keys that tell a panel's curves apart, and all their combinations."""
    keys = [key for key in table.keys if key not in ("sex", axis) and table.frame[key].n_unique() > 1]
    return keys, list(dict.fromkeys(table.frame[:, keys].rows())) if keys else [()]


def ranked(row: Sequence[Any]) -> list[Any]:
    """Sorts keys that may be blank, or be bands."""
    return [ranked(part) if isinstance(part, tuple) else (part is None, part) for part in row]


def chosen_groups(table: Table, axis: str, most: int = MOST_LINES) -> list[dict[str, Any]]:
    """Some groups. Where there are too many, only the key with the most values varies, if that leaves enough."""
    keys, combinations = groups(table, axis)
    combinations.sort(key=ranked)
    if len(combinations) > most:
        varied = max(range(len(keys)), key=lambda n: len({each[n] for each in combinations}))
        last = combinations[-1]
        alike = {e[varied]: e for e in combinations if all(e[n] == last[n] for n in range(len(keys)) if n != varied)}
        enough = len(alike) >= min(most, 3)
        combinations = [alike[value] for value in spread(list(alike), most)] if enough else spread(combinations, most)
    return [dict(zip(keys, each, strict=True)) for each in combinations]


def rows_of(table: Table, group: dict[str, Any]) -> pl.DataFrame:
    frame = table.frame
    for key, value in group.items():
        frame = frame.filter(frame[key].is_null() if value is None else frame[key] == value)
    return frame


def group_label(table: Table, group: dict[str, Any]) -> str:
    if table.kind == "select" and group.get("policy_year") == table.frame["policy_year"].max() and len(group) == 1:
        return "ultimate"
    names = {"birth_year": "born ", "year": ""}
    return ", ".join(
        (
            ""
            if isinstance(value, str) and (len(group) == 1 or key == "product")
            else names.get(key, key.replace("_", " ") + " ")
        )
        + wording.key_text(key, value)
        for key, value in group.items()
    )


def curve(label: str, frame: pl.DataFrame, axis: str, column: str, scale: float = 1, style: Any = "line") -> Series:
    """A column along an axis, with its bounds if the table has them."""
    frame = frame.filter(frame[axis].is_not_null())
    x = floats(frame[axis])
    order = np.argsort(x, kind="stable")
    names = [column, f"{column}_lower", f"{column}_upper"]
    y, *bounds = (scale * floats(frame[name])[order] for name in (names if {*names} <= {*frame.columns} else names[:1]))
    return Series(label, x[order], y, style, *bounds)


def curves(table: Table, axis: str, column: str, scale: float = 1, most: int = MOST_LINES) -> list[Series]:
    """A curve for each of some of the table's groups, under the table's name."""
    return [
        curve(
            ", ".join(filter(None, (table.name, group_label(table, group)))), rows_of(table, group), axis, column, scale
        )
        for group in chosen_groups(table, axis, most)
    ]


def within(series: Series, first: float, last: float) -> Series:
    keep = (series.x >= first) & (series.x <= last)
    lower, upper = (None if side is None else side[keep] for side in (series.lower, series.upper))
    return replace(series, x=series.x[keep], y=series.y[keep], lower=lower, upper=upper)


def ratio(label: str, series: Series, base: Series) -> Iterator[Series]:
    """One curve of rates in per cent of another, if they meet. A closing rate of 1 says nothing about the two."""
    x, ours, theirs = np.intersect1d(series.x, base.x, return_indices=True)
    top, bottom = series.y[ours], base.y[theirs]
    if (keep := (bottom > 0) & (bottom < 1) & (top < 1)).any():
        yield Series(label, x, np.divide(100 * top, bottom, out=np.full(x.size, np.nan), where=keep))


def observed(table: Table) -> pl.DataFrame | None:
    """One sex's crude rates by age with their bounds, or None without exposure."""
    if table.kind == "crude" and len(table.keys) == 2 and {"q_lower", "q_upper"} <= set(table.frame.columns):
        return table.frame if table.frame.height else None
    if not table.frame["exposure"].sum() or ("exposure" not in table.meta and table.kind != "crude"):
        return None
    return crude(totals(table, "initial").frame)


def deviations(data: Table, rates: Series) -> Iterator[Series]:
    """Standardised deviations of one sex's deaths from these rates, with thin ages pooled as in the tests of fit."""
    ages, position = np.unique(floats(data.frame["age"]), return_inverse=True)
    x, ours, theirs = np.intersect1d(ages, rates.x, return_indices=True)
    lives, deaths = (np.bincount(position, floats(data.frame[name]))[ours] for name in ("exposure", "deaths"))
    q = rates.y[theirs]
    if not (keep := (lives > 0) & (q > 0) & (q < 1)).any():
        return
    x, lives, deaths, q = x[keep], lives[keep], deaths[keep], q[keep]
    # Deaths are Poisson on central exposure, and binomial on initial.
    central = data.kind == "experience" and data.meta["exposure"] == "central"
    expected = lives * (-np.log1p(-q) if central else q)
    group = group_cells(expected)
    z = np.bincount(group, deaths - expected) / np.sqrt(np.bincount(group, expected * (1 if central else 1 - q)))
    yield Series("", np.bincount(group, x) / np.bincount(group), z, "bars")
