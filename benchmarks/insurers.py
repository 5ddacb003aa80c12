"""Insurers whose true mortality is a real table in pymort, drawn as cells of experience."""

import functools
from dataclasses import dataclass

import numpy as np
import polars as pl
from library import library

from tafelwerk.methods.arrays import Floats, hazard_of
from tafelwerk.readers.read import read

#: The identities of the men's and the women's table. No country is in both halves.
TABLES = {
    "tuning": {
        "Canada, insured 1997-2004": (1449, 1452),
        "Canada, pensioners 2014": (2790, 2791),
        "Australia, population 2005-07": (1439, 1438),
        "Australia, insured 1995-97": (60063, 60064),
        "Brazil, insured 2010": (1587, 1589),
        "Belgium, population 2009-11": (2379, 2380),
        "Poland, population 2012": (2879, 2880),
        "Austria, annuitants 2001": (2959, 2960),
        "China, insured 2010-13": (3375, 3376),
        "Taiwan, insured 2011": (1876, 1877),
        "France, insured 2000-02": (2709, 2708),
        "Chile, beneficiaries 2006": (2710, 2711),
    },
    "held out": {
        "United States, insured 2015": (3275, 3276),
        "United States, pensions 2000": (987, 991),
        "United Kingdom, assured 1999-2002": (2319, 2322),
        "Scotland, population 2000-02": (2950, 2951),
        "Ireland, population 2005-07": (2579, 2580),
        "New Zealand, insured 2001": (2621, 2623),
        "New Zealand, population 2010-12": (2615, 2616),
        "Japan, insured 2007": (1465, 1466),
        "Hong Kong, insured 2001": (2008, 2009),
        "Switzerland, insured 1995": (34062, 34061),
        "Thailand, insured 2008": (2569, 2570),
        "Colombia, annuitants 2005-08": (2956, 2957),
    },
}
AGES, YEARS = np.arange(20, 96), np.arange(2015, 2025)
#: Each life of a portfolio is like one of this many.
_PERSONS = 4000


@functools.cache
def true_hazard(identities: tuple[int, int]) -> Floats:
    """By sex and age; of a select table, the ultimate rates."""
    paths, rows = dict(library()), []
    for identity in identities:
        frame = read(paths[identity]).frame
        if "policy_year" in frame.columns:
            frame = frame.filter(pl.col("policy_year") == pl.col("policy_year").max())
        rows.append(frame.filter(pl.col("age").is_in(AGES.tolist())).sort("age")["q"].to_numpy())
    return hazard_of(np.array(rows))


@dataclass(frozen=True)
class Insurer:
    """Arrays run by sex, age and year, as far as they depend on these."""

    #: Years lived by persons, and their true hazard.
    years: Floats
    hazard: Floats
    #: For each kind of person: policies, the sum of their amounts and that of their squares.
    persons: Floats
    #: By age and kind of person, a factor on the hazard. Its mean over the policies is 1.
    frailty: Floats

    def hazard_by(self, weight: str) -> Floats:
        held = self.persons[int(weight == "amounts")]
        return np.asarray(self.hazard * (self.frailty @ held) / held.sum())

    def _died(self, random: np.random.Generator, means: Floats) -> Floats:
        """Policies, amounts and squares of those who die in cells whose first axis is the age."""
        sums = np.zeros((3, *means.shape))
        for age, frailty in enumerate(self.frailty):
            cell = np.repeat(np.arange(means[age].size), random.poisson(means[age].ravel() * frailty.mean()))
            who = random.choice(_PERSONS, cell.size, p=frailty / frailty.sum())
            for total, each in zip(sums, self.persons, strict=True):
                total[age] = np.bincount(cell, each[who], means[age].size).reshape(means[age].shape)
        return sums

    def experience(self, random: np.random.Generator) -> pl.DataFrame:
        """Cells as `tafelwerk expose` gives them when it counts policies."""
        died = self._died(random, (self.years * self.hazard[..., None]).swapaxes(0, 1)).swapaxes(1, 2)
        sex, age, year = (each.ravel() for each in np.meshgrid(["m", "f"], AGES, YEARS, indexing="ij"))
        columns = {"sex": sex, "age": age, "year": year, "policy_year": np.full(age.size, 6)}
        for prefix, held, deaths in zip(("", "amount_", "amount_squared_"), self.persons, died, strict=True):
            columns |= {f"{prefix}exposure": self.years.ravel() * held.mean(), f"{prefix}deaths": deaths.ravel()}
        return pl.DataFrame(columns)

    def further_years(self, random: np.random.Generator, count: int) -> Floats:
        """The claims by lives and by amounts of so many years like the last."""
        means = (self.years[..., -1] * self.hazard).sum(axis=0)
        return np.asarray(self._died(random, means[:, None].repeat(count, axis=1)).sum(axis=1)[:2])


def draw(random: np.random.Generator, table: tuple[int, int], deaths: float, effect: bool, several: bool) -> Insurer:
    """An insurer of its own age, mix, growth and spread of amounts that expects so many deaths on its policies."""
    men, middle, width = random.uniform([0.45, 40, 9], [0.75, 60, 14])
    years = np.einsum(
        "s,a,y->say",
        [men, 1 - men],
        np.exp(-(((AGES - middle) / width) ** 2) / 2),
        np.exp(random.uniform(-0.03, 0.08) * (YEARS - YEARS[0])),
    )
    # Half of the variance of ln amount is the person's, and half the policy's.
    sigma, wealth = random.uniform(0.7, 1.0), random.standard_normal(_PERSONS) / np.sqrt(2)
    owner = np.repeat(np.arange(_PERSONS), 1 + random.poisson(0.5 * several, _PERSONS))
    amounts = 50_000 * np.exp(sigma * (wealth[owner] + random.standard_normal(owner.size) / np.sqrt(2)))
    persons = np.array([np.bincount(owner, amounts**power) for power in range(3)])
    # The factor for each doubling of the amount has faded by half at 95.
    factor = random.choice([0.75, 0.85, 1.2, 1.45]) if effect else 1.0
    frailty = factor ** np.outer(np.interp(AGES, [60, 95], [1, 0.5]), np.log2(persons[1] / persons[0] / 50_000))
    frailty /= (frailty @ persons[0] / owner.size)[:, None]
    hazard = true_hazard(table)
    return Insurer(
        years * deaths / (persons[0].mean() * np.einsum("say,sa->", years, hazard)), hazard, persons, frailty
    )
