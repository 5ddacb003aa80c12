"""The whole way from simulated records to levels of mortality, against the truth."""

import numpy as np
import polars as pl
import scipy.stats

from tafelwerk import Table
from tafelwerk.steps.experience.actual_expected import actual_expected
from tafelwerk.steps.experience.aggregation import aggregate, crude_rates
from tafelwerk.steps.experience.levels import level_spread, selection_factors

#: Several bounds are tested at once, so each is wide enough that a sound method meets all of them.
LEVEL = 0.999


def table(kind, result, **fields):
    return Table(kind, result.columns, result.keys, **fields)


def assert_covers(rows, name, truth):
    assert ((rows[f"{name}_lower"].to_numpy() <= truth) & (truth <= rows[f"{name}_upper"].to_numpy())).all(), rows


def test_rates_and_selection_are_recovered(portfolio):
    lives = portfolio(policies=1_500_000)
    experience = lives.experience(by=["sex", "age", "policy_year"])
    ultimate = table("experience", aggregate(experience, where={"policy_year": 6}), meta=experience.meta)

    covered = []
    for sex in "mf":
        crude = crude_rates(ultimate.where(sex=sex)).columns.filter("usable")
        truth = lives.truth.where(sex=sex).at(crude["age"])
        covered += list((crude["q_lower"].to_numpy() <= truth) & (truth <= crude["q_upper"].to_numpy()))
    assert len(covered) > 100
    assert scipy.stats.binomtest(int(sum(covered)), len(covered), 0.95).pvalue > 0.01

    levels = actual_expected(ultimate, lives.truth, by=["sex", "age"], bands={"age": [40, 60, 80]}, level=LEVEL)
    assert_covers(levels.columns, "ratio", 1)
    assert_covers(levels.columns, "amount_ratio", 1)
    assert levels.findings["total"]["ratio_upper"] - levels.findings["total"]["ratio_lower"] < 0.03

    by_year = table("values", actual_expected(experience, lives.truth, by=["policy_year"]))
    assert_covers(selection_factors(by_year, LEVEL).columns, "factor", np.array([*lives.settings.selection, 1]))


def test_products_companies_and_amounts_are_recovered(portfolio):
    companies = {"a": 0.6, "b": 0.8, "c": 1, "d": 1.25}
    lives = portfolio(policies=500_000, selection=(), companies=companies, products={"x": 0.8, "y": 1.2}, expiry_age=75)
    experience = lives.experience(by=["sex", "age", "company", "product"])
    levels = table("values", actual_expected(experience, lives.truth, by=["company", "product"], level=LEVEL))
    assert_covers(levels.frame, "ratio", np.outer(list(companies.values()), [0.8, 1.2]).ravel())
    spread = level_spread(table("values", actual_expected(experience, lives.truth, by=["company"])))
    assert table("values", spread).frame["members"].to_list() == [0, 1, 1, 1, 1]


def test_large_amounts_with_low_mortality_show_in_the_ratio_by_amounts(portfolio):
    lives = portfolio(policies=300_000, selection=(), amount_factor=0.8, expiry_age=71)
    total = actual_expected(lives.experience(), lives.truth, by=[], level=LEVEL).columns
    factor = 0.8 ** (pl.col("amount") / 50_000).log(2)
    by_lives, by_amounts = lives.policies.select(
        lives=factor.mean(), amounts=(factor * pl.col("amount")).sum() / pl.col("amount").sum()
    ).row(0)
    assert_covers(total, "ratio", by_lives)
    assert_covers(total, "amount_ratio", by_amounts)
    assert total["amount_ratio_upper"][0] < total["ratio_lower"][0]
