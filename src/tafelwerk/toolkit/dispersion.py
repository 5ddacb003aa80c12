"""The dispersion of experience: its variance over that of independent lives, as stated or as estimated."""

from typing import Annotated, Literal

import numpy as np
import polars as pl
from pydantic import Field

from tafelwerk.errors import TafelwerkError
from tafelwerk.methods.arrays import Floats
from tafelwerk.methods.dispersion import dispersion as pair_dispersion
from tafelwerk.methods.dispersion import year_factors
from tafelwerk.methods.smoothing import graduate
from tafelwerk.tables import Table
from tafelwerk.toolkit.amounts import claim_growth, has_amounts
from tafelwerk.toolkit.cells import as_experience, cells
from tafelwerk.toolkit.experience import summed, totals
from tafelwerk.toolkit.parameters import Weight
from tafelwerk.toolkit.rows import series_of
from tafelwerk.toolkit.sexes import counted_once

Dispersion = Annotated[float, Field(ge=1, le=100)] | Literal["estimated"]


def _stiff_hazard(sums: Table) -> Floats:
    """For each row, a hazard that is too stiff to follow the noise of single ages."""
    hazard = np.zeros(sums.frame.height)
    for sex in sums.sexes:
        own, rows = sums.where(sex=sex), (sums.frame["sex"] == sex).to_numpy()
        if own.frame["deaths"].sum() and own.ages.size > 2:
            data = cells(own, None, None)
            shape = np.exp(0.09 * (data.ages - 60))
            fit = graduate(data.deaths / 5, data.exposure * shape / 5, order=1)
            hazard[rows] = (fit.hazard * shape)[own.frame["age"].to_numpy() - data.ages[0]]
    return hazard


def _estimated(experience: Table) -> dict[Weight, float]:
    """A person's policies share sex, age and year of death. Without years, neighbouring ages are compared."""
    experience = counted_once(as_experience(experience)[0])
    frame = experience.frame.filter(pl.col("exposure") > 0)
    by_year = "year" in experience.keys and frame["year"].n_unique() > 1
    amounts = has_amounts(experience) and {"amount_squared_deaths", "amount_exposure"} <= set(frame.columns)
    names = ["exposure", "deaths", *(["amount_deaths", "amount_squared_deaths", "amount_exposure"] if amounts else [])]
    # The steep rates of childhood are no noise.
    frame = frame.filter(by_year or pl.col("age") >= 18)[:, [*experience.keys, *names]]
    if not frame["deaths"].sum():
        return {"lives": 1.0, "amounts": 1.0}
    meta = {"exposure": "initial", **experience.meta}
    sums = summed(Table("experience", frame, experience.keys, meta, experience.name), ["year"] * by_year)
    rows = sums.frame.with_columns(pl.col(names).cast(pl.Float64), run=pl.col("age") // (1 if by_year else 3))
    strata, deaths = series_of(rows, ["sex", "run"])[1].to_numpy(), rows["deaths"].to_numpy()
    chance = totals(sums, "central", ["year"] * by_year).frame["exposure"].to_numpy()
    if by_year:
        factors, leverage = year_factors(strata, rows["year"].to_numpy(), deaths, chance)
    else:
        factors, leverage = _stiff_hazard(sums), np.zeros(deaths.size)
    lives = max(pair_dispersion(strata, chance * factors, deaths, deaths, deaths, leverage), 1.0)
    if not amounts or not rows["amount_squared_deaths"].sum():
        return {"lives": lives, "amounts": lives}
    claims, squares, insured = (rows[name].to_numpy() for name in names[2:])
    even = min(claims.sum() ** 2 / (deaths.sum() * squares.sum()), 1)
    found = pair_dispersion(strata, insured * factors, deaths, claims, squares, even * leverage)
    # Large claims make this estimate noisy. It is no less than if a person's amounts were unrelated.
    excess = np.clip(found - 1, even * (lives - 1), 1.5 * (lives - 1))
    return {"lives": lives, "amounts": 1 + float(excess)}


def of_policies(experience: Table | None, given: Dispersion | None) -> dict[Weight, float]:
    """The dispersion that several policies a person give. Where persons were counted, there is none to estimate."""
    if not given and experience and experience.kind == "crude" and "dispersion" in experience.frame.columns:
        given = experience.frame["dispersion"].to_numpy().max(initial=1)
    if given != "estimated":
        return {"lives": float(given or 1), "amounts": float(given or 1)}
    if not experience or not {"deaths", "exposure"} <= set(experience.frame.columns):
        raise TafelwerkError("the dispersion is estimated from experience, and this step has none. Give a number.")
    return {"lives": 1.0, "amounts": 1.0} if experience.meta.get("count") == "persons" else _estimated(experience)


def dispersions(experience: Table | None, given: Dispersion | None) -> dict[Weight, float]:
    """The dispersion by lives and by amounts. An estimate also allows for claims that are larger than the amounts."""
    found = of_policies(experience, given)
    if experience and given == "estimated":
        found["amounts"] *= max(claim_growth(counted_once(experience)), 1)
    return found
