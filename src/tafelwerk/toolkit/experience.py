"""Exposure and deaths: a part of them, their sums, and their crude rates."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Literal

import numpy as np
import polars as pl

from tafelwerk import db
from tafelwerk.errors import TafelwerkError, nearest, spans
from tafelwerk.methods.arrays import two_sided
from tafelwerk.methods.likelihood import central_exposure
from tafelwerk.tables import Table
from tafelwerk.toolkit.parameters import Where
from tafelwerk.toolkit.rows import matching, spelled_out

#: A range of policy years that reaches this far means all later ones.
_OPEN_END = 100
#: Swapped, the deaths are the exposure of a whole study, which is hardly less than this.
_FEW_DEATHS = 100


def refuse_swapped(frame: pl.DataFrame, cure: str) -> None:
    """No large group of lives dies at a rate above 2."""
    if not {"deaths", "exposure"} <= set(frame.columns):
        return
    both = frame.filter(pl.col("exposure") > 0, pl.col("deaths").is_finite())
    deaths, exposure = float(both["deaths"].sum()), float(both["exposure"].sum())
    if deaths > 2 * exposure + _FEW_DEATHS:
        raise TafelwerkError(
            f"there are {deaths:,.0f} deaths on an exposure of {exposure:,.0f}, so the two look swapped. If they are, "
            f"{cure}. If the exposure is in thousands instead, multiply it out."
        )


def summed(experience: Table, by: Sequence[str] = ()) -> Table:
    """Experience by sex, age and these dimensions, summed over all others."""
    if absent := [name for name in by if name not in experience.keys]:
        raise TafelwerkError(
            f"'{experience.name}' has no dimension '{absent[0]}'. {nearest(absent[0], experience.keys)}"
        )
    keys = tuple(dict.fromkeys(("sex", "age", *by)))
    measures = {c.name: c.dtype.is_integer() for c in experience.frame if c.name not in experience.keys}
    for name in measures:
        # A sum would pass over the blanks.
        if blank := spans(experience.frame["age"].filter(experience.frame[name].is_null())):
            raise TafelwerkError(
                f"in '{experience.name}', '{name}' is blank at age {blank}. Fill it in, with 0 if need be."
            )
    frame = db.query("aggregate", {"experience": experience.frame}, keys=keys, measures=measures)
    return replace(experience, frame=frame, keys=keys)


def _sums(table: Table, by: Sequence[str], weights: Sequence[str]) -> Table:
    """Exposure and deaths under these prefixes, as experience by sex, age and the dimensions `by`."""
    names = [weight + name for weight in weights for name in ("exposure", "initial_exposure", "deaths")]
    columns = [*table.keys, *(name for name in names if name in table.frame.columns and name not in table.keys)]
    meta = {**table.meta, "exposure": "initial"} if table.kind == "crude" else table.meta
    return summed(Table("experience", table.frame[:, columns], table.keys, meta, table.name), by)


def _initial(sums: Table, weight: str = "") -> pl.Series | None:
    """The initial exposure under this prefix, if the table tells it. Deaths fall in the middle of the year of age."""
    columns = sums.frame.to_dict()
    given, exact, deaths = (columns.get(weight + name) for name in ("exposure", "initial_exposure", "deaths"))
    if sums.meta["exposure"] == "initial" and given is not None:
        return given
    return exact if exact is not None or given is None or deaths is None else given + deaths / 2


def totals(table: Table, exposure: Literal["central", "initial"], by: Sequence[str] = ()) -> Table:
    """Experience or crude rates as sex, age, the dimensions `by`, deaths and the wanted exposure."""
    sums = _sums(table, by, [""])
    years, deaths = sums.frame["exposure"], sums.frame["deaths"]
    if sums.meta["exposure"] != exposure:
        years = pl.Series(central_exposure(years, deaths) if exposure == "central" else _initial(sums))
    frame = sums.frame[:, list(sums.keys)].with_columns(exposure=years.cast(pl.Float64), deaths=deaths.cast(pl.Float64))
    return replace(sums, frame=frame, meta={**sums.meta, "exposure": exposure})


def with_amounts(table: Table, by: Sequence[str] = ()) -> pl.DataFrame:
    """The totals with initial exposure and, if known, amount_exposure, amount_deaths and amount_squared_exposure.

    The last is blank where the table has amounts but not their squares.
    """
    frame = totals(table, "initial", by).frame
    if "amount_deaths" not in table.frame.columns:
        return frame
    sums = _sums(table, by, ["", "amount_", "amount_squared_"])
    amounts, squares = _initial(sums, "amount_"), _initial(sums, "amount_squared_")
    if amounts is None:
        return frame
    if squares is None and {"amount_squared_exposure", "amount_exposure"} <= set(sums.frame.columns):
        # Without the squared claims, the squares grow from central to initial as the amounts do.
        squares = sums.frame["amount_squared_exposure"] * (amounts / sums.frame["amount_exposure"]).fill_nan(1).replace(
            np.inf, 1
        )
    return frame.with_columns(
        amount_exposure=amounts.cast(pl.Float64),
        amount_deaths=sums.frame["amount_deaths"].cast(pl.Float64),
        amount_squared_exposure=pl.lit(squares, pl.Float64),
    )


def pooled_policy_year(experience: Table) -> int | None:
    """The policy year whose rows hold all later ones too, if there are such rows."""
    if "select" not in experience.meta or "policy_year" not in experience.keys:
        return None
    pooled = int(experience.meta["select"]) + 1
    return pooled if pooled in experience.frame["policy_year"] else None


def chosen(experience: Table, where: Where | None) -> Table:
    """The rows that a recipe's `where` names."""
    bounds, pooled = (where or {}).get("policy_year"), pooled_policy_year(experience)
    if pooled and isinstance(bounds, tuple) and bounds[0] <= pooled < bounds[1] < _OPEN_END:
        raise TafelwerkError(
            f"'{experience.name}' pools all policy years from {pooled}, so they cannot end at {bounds[1]:g}. "
            f"Raise the source's `select`, or end the range at {pooled} to take them all."
        )
    return replace(
        experience, frame=experience.frame.filter(matching(experience.frame, spelled_out(where, experience)))
    )


def usable_ages(crude: Table) -> tuple[int, int] | None:
    """The longest unbroken run of ages with enough data, for one sex."""
    frame = crude.frame.filter("usable") if "usable" in crude.frame.columns else crude.frame
    ages = frame["age"].to_numpy()
    if not ages.size:
        return None
    longest = max(np.split(ages, np.flatnonzero(np.diff(ages) != 1) + 1), key=len)
    return int(longest[0]), int(longest[-1])


def with_cause(experience: Table, cause: str) -> Table:
    """Initial exposure, all deaths, and under `cause` those of the cause, by age."""
    column = f"deaths_{cause}"
    if column not in experience.frame.columns:
        raise TafelwerkError(
            f"'{experience.name}' has no column '{column}'. Add it to the file, or name the cause in the `causes` of "
            "the policy source."
        )
    observed = totals(experience, "initial")
    own = replace(experience, frame=experience.frame[:, [*experience.keys, "exposure", "deaths", column]])
    frame = observed.frame.with_columns(cause=summed(own).frame[column].cast(pl.Float64))
    if (beyond := frame.filter(pl.col("cause") > pl.col("deaths"))).height:
        raise TafelwerkError(f"'{column}' exceeds all deaths at age {spans(beyond['age'])}. Correct it.")
    return replace(observed, frame=frame)


def crude(sums: pl.DataFrame, level: float = 0.95, min_variance: float = 9) -> pl.DataFrame:
    """Observed rates with Wilson's bounds, from deaths and initial exposure by sex and age."""
    return db.query("crude_rates", {"totals": sums}, z=two_sided(level), min_variance=min_variance)
