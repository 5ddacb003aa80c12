"""Persons with amounts and policies, whose deaths are drawn one by one. Each year has the same persons."""

import numpy as np
import polars as pl

from tafelwerk import Table

AGES = np.arange(30, 91)
YEARS = np.arange(2015, 2025)


def gompertz(age):
    return 3e-5 * np.exp(0.095 * age)


def rates(factor=1.0, ages=AGES, sex="u"):
    return Table("period", pl.DataFrame({"sex": sex, "age": ages, "q": factor * gompertz(ages)}), name="table")


class Insured:
    """`factor` acts on q for each doubling of a person's wealth, and leaves mortality by lives at `gompertz`."""

    def __init__(self, persons, factor=1.0, policies=1.0, seed=0, ages=(30, 90), sigma=0.8):
        self.random = rng = np.random.default_rng(seed)
        self.age, wealth = rng.integers(ages[0], ages[1] + 1, persons), sigma * rng.standard_normal(persons)
        owner = np.repeat(np.arange(persons), 1 + rng.poisson(policies - 1, persons))
        amount = 1000 * np.exp(wealth[owner] + 0.3 * rng.standard_normal(owner.size))
        #: For each person: policies, their amounts and the squares of these.
        self.held = np.array([np.bincount(owner, amount**power) for power in range(3)])
        risk = factor ** (wealth / np.log(2))
        self.q = np.minimum(gompertz(self.age) * risk / risk.mean(), 1)
        self.by_amounts = self.held[1] @ self.q / (self.held[1] @ gompertz(self.age))

    def experience(self, years=YEARS, levels=1.0):
        frames = []
        for year, level in zip(years, np.broadcast_to(levels, len(years)), strict=True):
            dead, columns = self.random.random(self.q.size) < level * self.q, {}
            for prefix, held in zip(("", "amount_", "amount_squared_"), self.held, strict=True):
                columns[f"{prefix}exposure"] = np.bincount(self.age, held, 91)[AGES]
                columns[f"{prefix}deaths"] = np.bincount(self.age, held * dead, 91)[AGES]
            frames.append(pl.DataFrame({"sex": "u", "age": AGES, "year": year, **columns}))
        frame = pl.concat(frames).filter(pl.col("exposure") > 0)
        return Table("experience", frame, meta={"exposure": "initial"}, name="experience")

    def claims(self, years):
        """By lives and by amounts, for each of so many years."""
        return self.held[:2] @ (self.random.random((self.q.size, years)) < self.q[:, None])
