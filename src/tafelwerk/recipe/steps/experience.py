"""From experience to crude rates."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Annotated, Literal

import numpy as np
import polars as pl

from tafelwerk import db
from tafelwerk.errors import TafelwerkError, nearest, spans
from tafelwerk.methods.arrays import two_sided
from tafelwerk.recipe.registry import Input, method
from tafelwerk.recipe.rows import matching
from tafelwerk.recipe.types import Ages, Experience, Level, NonNegative, Where
from tafelwerk.results import Result
from tafelwerk.tables import Table

Observed = Annotated[Table, Input("experience", "crude")]


def within(frame: pl.DataFrame, ages: Ages | None) -> pl.DataFrame:
    return frame.filter(pl.col("age").is_between(*ages)) if ages else frame


def summed(experience: Table, by: Sequence[str] = ()) -> Table:
    """Experience by sex, age and these dimensions, summed over all others."""
    if absent := [name for name in by if name not in experience.keys]:
        raise TafelwerkError(
            f"'{experience.name}' has no dimension '{absent[0]}'. {nearest(absent[0], experience.keys)}"
        )
    keys = tuple(dict.fromkeys(("sex", "age", *by)))
    measures = {c.name: c.dtype.is_integer() for c in experience.frame if c.name not in experience.keys}
    frame = db.query("aggregate", {"experience": experience.frame}, keys=keys, measures=measures)
    return replace(experience, frame=frame, keys=keys)


def totals(table: Table, exposure: Literal["central", "initial"], by: Sequence[str] = ()) -> Table:
    """Experience or crude rates as sex, age, the dimensions `by`, deaths and the wanted exposure.

    An exposure that the table lacks is derived from the other, with deaths in the middle of the year of age.
    """
    if table.kind == "crude":
        frame = table.frame.select("sex", "age", "exposure", "deaths")
        table = Table("experience", frame, meta={**table.meta, "exposure": "initial"}, name=table.name)
    table = summed(table, by)
    given, half_deaths = table.frame["exposure"], table.frame["deaths"] / 2
    if table.meta["exposure"] == exposure:
        years = given
    elif exposure == "central":
        # A death that entered late in the year of age cannot have lost half a year of it.
        years = pl.DataFrame([given - half_deaths, (given / 2).alias("half")]).max_horizontal()
    else:
        years = table.frame.get_column("initial_exposure", default=given + half_deaths)
    frame = table.frame[:, list(table.keys)].with_columns(
        exposure=years.cast(pl.Float64), deaths=table.frame["deaths"].cast(pl.Float64)
    )
    return replace(table, frame=frame, meta={**table.meta, "exposure": exposure})


def usable_ages(crude: Table) -> tuple[int, int] | None:
    """The longest unbroken run of ages with enough data, for one sex."""
    frame = crude.frame.filter("usable") if "usable" in crude.frame.columns else crude.frame
    ages = frame["age"].to_numpy()
    if not ages.size:
        return None
    longest = max(np.split(ages, np.flatnonzero(np.diff(ages) != 1) + 1), key=len)
    return int(longest[0]), int(longest[-1])


@method("experience", per_sex=False)
def aggregate(input: Experience, by: Sequence[str] = (), where: Where | None = None) -> Result:
    """Choose a part of the experience, and sum it over the dimensions that are not needed.

    Args:
        input: The experience.
        by: The dimensions to keep besides sex and age.
        where: Keep only rows with this value, these texts or this range of numbers, such as `where.policy_year = 6`.
    """
    table = summed(replace(input, frame=input.frame.filter(matching(input.frame, where or {}))), by)
    findings = {"exposure": table.frame["exposure"].sum(), "deaths": table.frame["deaths"].sum()}
    return Result(table.frame, findings, keys=table.keys)


@method("crude", formula="q = deaths / initial exposure")
def crude_rates(
    input: Experience, ages: Ages | None = None, level: Level = 0.95, min_variance: NonNegative = 9
) -> Result:
    """Observed rates by age with confidence bounds, and the ages that have enough data.

    Central exposure is made initial: exactly where the experience has both, else by adding half the deaths.
    The bounds are Wilson's. Where deaths exceed the exposure, q is 1 and the finding `capped_ages` says so.

    Args:
        input: The experience; further dimensions are summed.
        ages: The first and last age. By default, all.
        level: The confidence level of the bounds.
        min_variance: An age is usable if exposure * q * (1 - q) reaches this.
    """
    table = totals(input, "initial")
    frame = within(table.frame, ages)
    if not frame["exposure"].sum():
        raise TafelwerkError(f"'{input.name}' has no exposure at these ages; it covers {spans(table.ages)}.")
    rates = db.query("crude_rates", {"totals": frame}, z=two_sided(level), min_variance=min_variance)
    findings: dict[str, object] = {
        "exposure": rates["exposure"].sum(),
        "deaths": rates["deaths"].sum(),
        "usable_ages": usable_ages(Table("crude", rates)),
    }
    if capped := spans(rates.filter(pl.col("deaths") > pl.col("exposure"))["age"]):
        findings["capped_ages"] = capped
    return Result(rates, findings, meta={"exposure": "initial"})
