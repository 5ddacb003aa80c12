"""Annuitants with a known level, trend, selection and effect of amount, drawn life by life.

Everyone has a birthday on 1 January and starts the annuity on one. Nothing here uses Tafelwerk.
"""

from dataclasses import dataclass

import numpy as np
import polars as pl
from numpy.typing import NDArray

Floats = NDArray[np.float64]
FIRST, LAST, SELECT, OLDEST = 2015, 2024, 5, 121
_HISTORY, _FUTURE = 35, 70


@dataclass(frozen=True)
class Truth:
    """ln hazard by sex and age in 2020, the summed improvement by sex, age and year, and the walk's two sizes."""

    log_hazard: Floats
    improved: Floats
    selection: Floats
    amount_factor: float
    drift_error: float
    volatility: float

    @classmethod
    def drawn(cls, random: np.random.Generator, improved: Floats, drift_error: float, volatility: float) -> "Truth":
        """A logistic curve for each sex with a level and slope of its own, so unlike any reference table."""
        at_80 = np.log([0.04, 0.027]) + random.normal(0, 0.15) + random.normal(0, 0.05, 2)
        slope = np.array([0.115, 0.13]) + random.normal(0, 0.008)
        odds = np.exp(at_80[:, None] + slope[:, None] * (np.arange(OLDEST + 1) - 80))
        hazard = odds / (1 + odds) + random.uniform(0, 0.002)
        worn_off = (np.arange(SELECT + 1) / SELECT) ** random.uniform(0.4, 1.2)
        selection = 1 - random.uniform(0, 0.45) * (1 - worn_off)
        return cls(np.log(hazard), improved, selection, random.uniform(0.82, 1), drift_error, volatility)

    def hazard(self, sex: Floats, age: Floats, duration: Floats, year: Floats, walk: Floats) -> Floats:
        """`walk` has a value for each year from FIRST. Earlier years have the mortality of that one."""
        x, t = np.minimum(age, OLDEST), np.maximum(year - FIRST, 0)
        hazard = np.exp(self.log_hazard[sex, x] - self.improved[sex, x, t] + walk[t])
        return np.where(age < OLDEST, hazard * self.selection[np.minimum(duration, SELECT)], 1e3)


class Portfolio:
    """A study's cells, and those who are alive at its end."""

    def __init__(self, random: np.random.Generator, truth: Truth, lives: int, policies: float = 1) -> None:
        self.random, self.truth = random, truth
        self.drift = random.normal(0, truth.drift_error)
        self.walk = np.cumsum(random.normal(self.drift, truth.volatility, LAST - FIRST + 1))
        entry = LAST - np.floor(random.triangular(0, random.uniform(0, 20), _HISTORY + 10, lives)).astype(int)
        born, sex = entry - random.triangular(55, 64, 81, lives).astype(int), random.integers(0, 2, lives)
        wealth = random.uniform(0.5, 1) * random.standard_normal(lives)
        owner = np.repeat(np.arange(lives), 1 + random.poisson(policies - 1, lives))
        amount = np.round(6000 * np.exp(wealth[owner] + 0.2 * random.standard_normal(owner.size)))
        held = np.array([np.bincount(owner, amount**power) for power in range(3)])
        risk, alive, cells = truth.amount_factor ** (wealth / np.log(2)), np.ones(lives, bool), []
        for year in range(entry.min(), LAST + 1):
            on = np.flatnonzero(alive & (entry <= year))
            keys = sex[on], year - born[on], year - entry[on]
            lasts = random.standard_exponential(on.size) / truth.hazard(*keys, year, self.walk) / risk[on]
            alive[on[lasts < 1]] = False
            if year >= FIRST:
                parts = {"exposure": np.minimum(lasts, 1), "deaths": lasts < 1}
                prefixes = zip(("", "amount_", "amount_squared_"), held[:, on], strict=True)
                sums = {prefix + name: size * part for prefix, size in prefixes for name, part in parts.items()}
                cells.append(_summed(keys, sums).with_columns(year=year))
        self.cells = pl.concat(cells)
        keys = sex[alive], LAST + 1 - born[alive], LAST + 1 - entry[alive]
        self.in_force = _summed(keys, dict(zip(("lives", "amount", "amount_squared"), held[:, alive], strict=True)))
        self.groups, self.group = np.unique([*keys[:2], np.minimum(keys[2], SELECT)], axis=1, return_inverse=True)
        self.amount, self.risk = held[1, alive], risk[alive]

    def future(self) -> Floats:
        """One future: each group's hazard, summed to the end of each year."""
        steps = self.random.normal(self.drift, self.truth.volatility, _FUTURE)
        walk, later = np.append(self.walk, self.walk[-1] + np.cumsum(steps)), np.arange(_FUTURE)
        sex, age, duration = self.groups[:, :, None]
        return np.cumsum(self.truth.hazard(sex, age + later, duration + later, LAST + 1 + later, walk), axis=1)

    def reserve(self, future: Floats, interest: float) -> float:
        """The true reserve in that future, for yearly payments in advance."""
        alive = np.exp(-future[self.group] * self.risk[:, None])
        return float(self.amount @ (1 + alive @ (1 + interest) ** -np.arange(1.0, _FUTURE + 1)))

    def paid(self, future: Floats, interest: float) -> float:
        """The present value of one run-off in that future."""
        endured = self.random.standard_exponential(self.amount.size) / self.risk
        survived = (future[self.group] < endured[:, None]).sum(axis=1)
        return float(self.amount @ np.cumsum((1 + interest) ** -np.arange(_FUTURE + 1.0))[survived])


def _summed(keys: tuple[Floats, ...], sums: dict[str, Floats]) -> pl.DataFrame:
    sex, age, duration = keys
    named = {"sex": np.array(["m", "f"])[sex], "age": age, "policy_year": np.minimum(duration, SELECT) + 1}
    return pl.DataFrame(named | sums).group_by(*named).sum().sort(*named)
