"""The check `plausible`: what it lets pass, and what it names."""

import numpy as np
import polars as pl
import pytest

from tafelwerk import Table
from tafelwerk.toolkit.plausibility import plausible

X = np.arange(20, 101)
Q = -np.expm1(-(4e-4 + 2e-5 * np.exp(0.1 * X)))


def rates(q, x=X, sex="m", **keys):
    return pl.DataFrame({"sex": sex, **keys, "age": x, "q": q})


def select(*factors, q=Q):
    return Table("select", pl.concat(rates(q * factor, policy_year=n + 1) for n, factor in enumerate(factors)))


@pytest.mark.parametrize(
    "table",
    [
        Table("period", rates(np.append(Q, 1), np.append(X, 101))),
        Table("period", rates(0.012 + 1.3 * Q)),
        Table("period", rates(0.05 + Q)),
        Table("period", rates(3e-4 + Q / 50)),
        Table("period", pl.concat([rates(Q), rates(0.6 * Q, sex="f")])),
        select(0.4, 0.8, 1),
        select(1.8, 1.2, 1, q=0.03 + Q / 2),
        Table("trend", rates(0.02).rename({"q": "F"})),
        *(Table("period", rates(0.013 * np.exp(rise * (X[:76] - 95)), X[:76])) for rise in (0.1, 0.16, 0.25)),
        Table("period", rates(np.round(0.004 * np.exp(0.18 * (X[:76] - 95)), 6), X[:76])),
    ],
    ids=["closed", "history", "impaired", "accidents", "sexes", "select", "disabled", "trend", *["cause"] * 4],
)
def test_what_human_mortality_can_be_passes(table):
    assert plausible(table).passed


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (Table("period", rates(100 * Q[:40], X[:40])), 'per cent: set unit = "per_cent"'),
        (Table("period", rates(1000 * Q[:10], X[:10])), 'per mille: set unit = "per_mille"'),
        (Table("period", rates(Q / 1000)), "far below"),
        (Table("period", rates(Q / 100)), "far below"),
        (Table("period", rates(1.0)), "q is 1 from the first age on"),
        (Table("period", rates(0.98, X[-11:])), "beyond human mortality"),
        (Table("period", rates(0.8)), "beyond human mortality"),
        (Table("period", rates(0.1 * np.exp(-0.03 * X))), "change by -3% a year"),
        (Table("period", rates(np.where(X == 63, Q / 10, Q))), "age 63, the rate jumps"),
        (Table("period", rates(np.append(Q[:60], 1), X[:61])), "age 80, q = 1 ends the table while 61%"),
        (Table("period", pl.concat([rates(Q), rates(Q, sex="f")])), "the same rates to the last digit"),
        (select(0.8, 1.1, 1), "policy year 2, age 20, the select rates exceed"),
        (Table("trend", rates(1.5).rename({"q": "F"})), "per cent"),
    ],
)
def test_a_doubt_is_named(table, message):
    verdict = plausible(table)
    assert not verdict.passed and message in verdict.message


def test_chance_in_thin_crude_rates_draws_no_warning():
    rng, lives = np.random.default_rng(5), np.round(3000 * np.exp(-(((X - 50) / 18) ** 2))) + 1
    for _ in range(50):
        deaths = rng.binomial(lives.astype(int), Q)
        assert plausible(Table("crude", rates(deaths / lives, exposure=lives, deaths=deaths))).passed


def test_sources_and_published_steps_are_checked(study, failed):
    steps = """
        [steps.low]
        method = "rounding"
        input = "table"
        decimals = 9
        publish = true
        [checks.plausible]
        check = "monotone"
        input = "low"
        ages = [30, 90]
    """
    built = study(steps, table=("period", rates(Q / 1000)))
    assert "plausible" in failed(built.outcome("table")) and "plausible" in failed(built.outcome("low"))
    assert "plausible_by_recipe" in [check.name for check in built.checks()]
