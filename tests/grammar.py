"""Small tables of every kind whose rates are a formula, so that a test can work out any result by hand."""

import itertools

import numpy as np
import polars as pl

AGES = range(50, 91)
INITIAL, CENTRAL = 'exposure = "initial"\n', 'exposure = "central"\n'
BY_SMOKER = 'keys = ["smoker"]\n'
SELECTION = {1: 0.5, 2: 0.8, 3: 1.0}


def rate(sex, age, policy_year=3, birth_year=1950, smoker="no", year=None):
    born = birth_year if year is None else year - age
    level = (0.6 if sex == "f" else 1) * SELECTION[min(policy_year, 3)] * (2 if smoker == "yes" else 1)
    return level * 3e-5 * np.exp(0.09 * age - 0.02 * (born - 1950))


def rows(values, **axes):
    """A row for each combination of the axes, with the columns that `values` gives for it."""
    axes = {"sex": "mf", "age": AGES, **axes}
    cells = [dict(zip(axes, each, strict=True)) for each in itertools.product(*axes.values())]
    return pl.DataFrame([cell | values(**cell) for cell in cells])


def rates(**axes):
    return rows(lambda **cell: {"q": rate(**cell)}, **axes)


def deaths(level=1.0, lives=20_000.0, **axes):
    """Initial exposure, and exactly the deaths that this share of `rate` expects."""
    return rows(lambda **cell: {"exposure": lives, "deaths": lives * level * rate(**cell)}, **axes)


def by_hand(table, formula, column="q"):
    """The table's values, and what a formula gives for each row's keys."""
    return table.frame[column].to_list(), [formula(**row) for row in table.frame[:, list(table.keys)].to_dicts()]


PERIOD = ("period", rates())
SELECT = ("select", rates(policy_year=[1, 2, 3]))
GENERATION = ("generation", rates(birth_year=range(1920, 1976)))
