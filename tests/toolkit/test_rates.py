"""One lookup gives every step the rate of a cell, under a period, select, generation or age-shifted table."""

import numpy as np
import polars as pl
import pytest
from grammar import CENTRAL, GENERATION, INITIAL, PERIOD, SELECT, by_hand, deaths, rate, rates, rows
from numpy.testing import assert_allclose

from tafelwerk import Table, TafelwerkError
from tafelwerk.toolkit.rates import look_up, shifted

BASE = ("period", rates(age=range(100)))
SHIFT = (
    "age_shift",
    pl.DataFrame({"sex": "u", "birth_year": range(1920, 1976)}).with_columns(shift=(1950 - pl.col("birth_year")) // 8),
)
AXES = {"year": [2015, 2018, 2021], "policy_year": [1, 2, 3, 4]}


def shifted_rate(sex, age, birth_year=None, year=None, **_):
    return rate(sex, max(age + (1950 - (birth_year or year - age)) // 8, 0))


#: The sources, the step's further keys, and each cell's rate.
KINDS = {
    "period": ({"r": PERIOD}, "", lambda sex, age, **_: rate(sex, age)),
    "select": ({"r": SELECT}, "", lambda sex, age, policy_year, **_: rate(sex, age, policy_year)),
    "generation": ({"r": GENERATION}, "", lambda policy_year=None, **cell: rate(**cell)),
    "shifted": ({"r": BASE, "shift": SHIFT}, '; shift = "shift"', shifted_rate),
}
every_kind = pytest.mark.parametrize(("sources", "shift", "truth"), KINDS.values(), ids=KINDS)


def lives(policy_year, year, **_):
    return 3000.0 * policy_year + 500 * (year - 2015)


def observed(q, exposure=INITIAL):
    def figures(**cell):
        mean = q(**cell) if exposure == INITIAL else -np.log1p(-q(**cell))
        return {"exposure": lives(**cell), "deaths": lives(**cell) * mean}

    return "experience", rows(figures, **AXES), exposure


def at_the_data(table):
    return Table(table.kind, table.frame.filter(pl.col("age").is_between(50, 90)))


@every_kind
def test_actual_against_expected(step, sources, shift, truth):
    keys = 'method = "actual_expected"; input = "e"; reference = "r"; by = ["year", "policy_year"]' + shift
    assert_allclose(step(keys, e=observed(lambda **c: 0.8 * truth(**c)), **sources).table.frame["ratio"], [0.8] * 12)


@every_kind
def test_credibility(step, sources, shift, truth):
    e = observed(lambda **cell: 0.8 * truth(**cell))
    table = step(
        'method = "limited_fluctuation"; input = "e"; reference = "r"; tolerance = 0.001' + shift, e=e, **sources
    ).table
    assert table.kind == ("generation" if shift else sources["r"][0])
    for sex in "mf":
        z = np.sqrt(e[1].filter(sex=sex)["deaths"].sum()) * 0.001 / 1.6448536269514722
        assert 0.1 < z < 0.9
        assert_allclose(*by_hand(table.where(sex=sex), lambda z=z, **cell: (0.8 * z + 1 - z) * truth(**cell)))


@every_kind
@pytest.mark.parametrize(
    ("method", "ratio"),
    # Ratios that each method's smoothing leaves alone.
    [
        ("graduate_on_reference", lambda x: 0.5 + 0.01 * (x - 50)),
        ("automatic_graduation", lambda x: 0.5 * 1.02 ** (x - 50)),
    ],
)
def test_graduation_finds_the_ratio_by_age(step, sources, shift, truth, method, ratio):
    def moved(age, **cell):
        return 1 - (1 - truth(age=age, **cell)) ** ratio(age)

    keys = f'method = "{method}"; input = "e"; reference = "r"; order = 2' + shift
    outcome = step(keys, e=observed(moved, CENTRAL), **sources)
    assert_allclose(*by_hand(at_the_data(outcome.table), moved), rtol=1e-6)


@every_kind
def test_brass_on_rates_finds_its_parameters(step, sources, shift, truth):
    def bent(**cell):
        return 1 / (1 + np.exp(0.5) * (1 / truth(**cell) - 1) ** 0.9)

    outcome = step(
        'method = "brass"; input = "e"; reference = "r"; on = "rates"' + shift, e=observed(bent, CENTRAL), **sources
    )
    assert [outcome.findings["m"][name] for name in ("alpha", "beta")] == pytest.approx([-0.5, 0.9], abs=1e-5)
    assert_allclose(*by_hand(outcome.table, bent), rtol=1e-5)


def test_brass_follows_the_survivors_of_each_cohort(step):
    def bent(age, sex, birth_year=None, year=None, **_):
        born = birth_year or year - age
        before, after = (np.prod([1 - rate(sex, x, birth_year=born) for x in range(50, end)]) for end in (age, age + 1))
        return 1 - (1 + np.exp(-0.4) * (1 / before - 1) ** 1.1) / (1 + np.exp(-0.4) * (1 / after - 1) ** 1.1)

    outcome = step('method = "brass"; input = "e"; reference = "r"', e=observed(bent, CENTRAL), r=GENERATION)
    assert [outcome.findings["f"][name] for name in ("alpha", "beta")] == pytest.approx([-0.2, 1.1], abs=1e-5)
    assert_allclose(*by_hand(outcome.table.where(birth_year=1930), bent), rtol=1e-5)


@every_kind
def test_adequacy_expects_each_life_at_its_own_rate(step, sources, shift, truth):
    keys = 'method = "adequacy"; input = "r"; second_order = "r"; portfolio = "e"; cover = "death"' + shift
    e = observed(truth)
    [row] = step(keys, e=e, **sources).table.frame.to_dicts()
    assert [row["expected"], row["allowed"]] == pytest.approx([e[1].filter(year=2021)["deaths"].sum()] * 2)


@pytest.mark.parametrize("kind", ["select", "generation"])
def test_a_death_releases_the_annuity_of_its_own_path(step, kind):
    axis = {"policy_year": [1, 2, 3]} if kind == "select" else {"birth_year": range(1930, 1935)}
    closed = rates(age=range(87, 92), **axis).with_columns(q=pl.when(age=91).then(1.0).otherwise("q"))
    portfolio = pl.DataFrame({"sex": ["m"], "age": 88, "policy_year": 1, "lives": 1000})
    keys = 'method = "adequacy"; input = "r"; second_order = "r"; portfolio = "p"; cover = "survival"; interest = 0.1'
    found = step(
        keys + "; year = 2020" * (kind == "generation"),
        r=(kind, closed),
        p=("portfolio", portfolio, 'keys = ["policy_year"]'),
    )
    q = [rate("m", 88 + n, 1 + n) if kind == "select" else rate("m", 88 + n, birth_year=1932) for n in range(3)]
    annuity = 1 + (1 - q[1]) / 1.1 + (1 - q[1]) * (1 - q[2]) / 1.21
    assert found.table.where(weight="amounts").frame["expected"][0] == pytest.approx(1000 * q[0] * annuity)


@pytest.mark.parametrize("kind", ["select", "generation"])
def test_the_fluctuation_margin_and_the_tests_of_fit_take_any_kind(step, kind, failed):
    sources, _, truth = KINDS[kind]
    e = observed(truth)
    keys = 'method = "fluctuation_margin"; input = "r"; portfolio = "e"; ages = [50, 90]; share = 0.01'
    mean, q = e[1]["deaths"] / 100, e[1]["deaths"] / e[1]["exposure"]
    margin = step(keys, e=e, **sources).findings["margin"]
    assert margin == pytest.approx(1.6448536 * (mean * (1 - q)).sum() ** 0.5 / mean.sum(), rel=2e-3)
    assert_allclose(
        step('method = "fit_tests"; input = "r"; experience = "e"', e=e, **sources).table.frame["z"], 0, atol=1e-9
    )


def test_experience_without_years_meets_the_rates_of_its_own_year(step):
    cells = rows(lambda **cell: {"exposure": 1e5, "deaths": 9e4 * rate(**cell, year=2019.5)})
    keys = 'method = "actual_expected"; input = "e"; reference = "r"'
    outcome = step(keys, e=("experience", cells, INITIAL, "year = 2019.5"), r=GENERATION)
    assert_allclose(outcome.table.frame["ratio"], [0.9, 0.9])
    assert outcome.notes == ("'e' is not by year, so all of it meets the rates of 2019.5 in 'r'.",)


def test_a_select_reference_needs_policy_years(step):
    with pytest.raises(TafelwerkError, match=r"depend on the policy_year.*`select_rates`"):
        step('method = "brass"; input = "e"; reference = "r"', e=("experience", deaths(), INITIAL), r=SELECT)


def test_a_shift_by_sex_on_a_unisex_base_and_below_age_0():
    base = Table("period", pl.DataFrame({"sex": "u", "age": [0, 1, 2, 3], "q": [0.1, 0.2, 0.3, 1]}))
    shift = Table("age_shift", pl.DataFrame({"sex": ["m", "f"], "birth_year": 2000, "shift": [1, -2]}))
    table = shifted(base, shift)
    assert table.where(sex="m").frame["q"].to_list() == [0.2, 0.3, 1]
    assert table.where(sex="f").frame["q"].to_list() == [0.1, 0.1, 0.1, 0.2, 0.3, 1]


@pytest.mark.parametrize("seed", range(5))
def test_cells_in_any_order_get_their_own_rates(seed):
    cells = (
        deaths(smoker=["no", "yes"], policy_year=[1, 2, 3, 9])
        .sample(60, seed=seed, shuffle=True)
        .drop("exposure", "deaths")
    )
    table = Table("select", rates(smoker=["no", "yes"], policy_year=[1, 2, 3]), ("smoker",))
    assert look_up(table, cells).tolist() == [rate(**cell) for cell in cells.to_dicts()]
