"""The example `pool` finds the levels that its companies were simulated with."""

import shutil
import tomllib

import numpy as np
import polars as pl
import pytest
import scipy.stats
from support import ROOT, example

from tafelwerk.cli.simulate import simulate_example

EXAMPLE = ROOT / "pipelines" / "pool"
SETTINGS = tomllib.loads((EXAMPLE / "simulate.toml").read_text(encoding="utf-8"))
#: Amounts are lognormal, and in whole thousands.
AMOUNTS = np.round(50 * np.exp(0.8 * scipy.stats.norm.ppf(np.linspace(0, 1, 10_001)[1:-1]))) * 1000
BY_AMOUNT = SETTINGS["amount_factor"] ** np.log2(AMOUNTS / 50_000)
BANDS = np.searchsorted([30_000, 80_000], AMOUNTS, side="right")
TRUTH = {
    "sex": {"m": 1, "f": 1},
    "product": SETTINGS["products"],
    "company": SETTINGS["companies"],
    "policy_year": {str(year): factor for year, factor in enumerate([*SETTINGS["selection"], 1], 1)},
    "amount": {
        name: BY_AMOUNT[band == BANDS].mean()
        for band, name in enumerate(["1: under 30000", "2: 30000 to under 80000", "3: 80000 and over"])
    },
}
#: Chance goes beyond so many standard deviations once in a thousand times.
Z = 3.3


@pytest.fixture(scope="module")
def pool(tmp_path_factory):
    root = tmp_path_factory.mktemp("pool")
    shutil.copytree(EXAMPLE, root / "pipelines" / "pool")
    simulate_example(EXAMPLE / "simulate.toml", root / "data")
    return example("pool", root)


def true_level(row):
    """The product of the row's own factors, and of the mean of all others. Without a policy year, it is ultimate."""
    means = {key: np.mean([*TRUTH[key].values()]) for key in ("product", "company")} | {"amount": BY_AMOUNT.mean()}
    return np.prod([TRUTH[key][str(row[key])] if key in row else means.get(key, 1) for key in TRUTH])


def test_nothing_warns(pool):
    assert [str(check) for check in pool.checks() if not check.passed] == []


@pytest.mark.parametrize(
    ("name", "shown"),
    [("by_product", 4), ("by_product_and_age", 8), ("by_policy_year", 6), ("by_amount", 11), ("by_company", 12)],
)
def test_each_level_is_the_true_one_within_chance(pool, name, shown):
    rows = pool.outcome(name).table.frame.filter(~pl.col("withheld"))
    truth = np.array([true_level(row) for row in rows.to_dicts()])
    deaths, expected = rows["deaths"].to_numpy(), rows["expected"].to_numpy()
    assert rows.height >= shown
    assert np.abs((deaths - truth * expected) / np.sqrt(truth * expected)).max() < Z
    # The pool is large enough to tell these levels from a common one.
    common = deaths.sum() / expected.sum() * expected
    assert np.abs((deaths - common) / np.sqrt(common)).max() > Z


def test_large_policies_lower_the_level_by_amounts(pool):
    total = pool.outcome("by_product").findings["total"]
    wanted = np.average(BY_AMOUNT, weights=AMOUNTS) / BY_AMOUNT.mean()
    assert total["amount_ratio"] / total["ratio"] == pytest.approx(wanted, abs=0.04)


def test_the_spread_between_the_companies(pool):
    truth = np.std([true_level({"company": name}) for name in TRUTH["company"]], ddof=1)
    for found in pool.outcome("spread").findings["spread"]:
        assert found["deviation_beyond_chance"] == pytest.approx(truth, rel=0.25)


def test_the_model_finds_every_factor(pool):
    frame = pool.outcome("factors").table.frame
    for term, truth in TRUTH.items():
        rows = frame.filter(term=term)
        base = truth[rows.filter(factor=1)["level"].item()]
        assert sorted(rows["level"]) == sorted(truth)
        for row in rows.filter(pl.col("factor") != 1).to_dicts():
            deviation = np.log(row["factor_upper"] / row["factor"]) / 1.96
            assert abs(np.log(row["factor"] * base / truth[row["level"]])) < Z * deviation < 0.35
