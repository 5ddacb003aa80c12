import math

import numpy as np
import polars as pl
import pytest
import scipy.stats
from support import derive

from tafelwerk import Table, TafelwerkError
from tafelwerk.steps.experience.actual_expected import actual_expected
from tafelwerk.steps.experience.levels import level_spread, selection_factors


def experience(rows, columns="sex age exposure deaths", **meta):
    frame = pl.DataFrame(rows, columns.split(), orient="row")
    return Table("experience", frame, meta={"exposure": "initial", **meta}, name="experience")


def table(kind, rows, columns):
    return Table(kind, pl.DataFrame(rows, columns.split(), orient="row"), name="reference")


def as_table(result):
    return Table("values", result.columns, result.keys, name="levels")


FLAT = table("period", [("u", age, 0.01) for age in range(121)], "sex age q")
YEARS = experience(
    [("m", 60, 2000, 1000, 12), ("m", 60, 2001, 2000, 18), ("m", 61, 2001, 500, 10)], "sex age year exposure deaths"
)


def test_population_rates_are_matched_by_calendar_year():
    rates = [("m", 2000, 60, 0.02), ("m", 2001, 60, 0.01), ("m", 2001, 61, 0.03), ("m", 2002, 60, 0.9)]
    result = actual_expected(YEARS, table("population", rates, "sex year age q"), by=["age"])
    assert as_table(result).frame["expected"].to_list() == pytest.approx([20 + 20, 15])
    assert result.findings["total"]["ratio"] == pytest.approx(40 / 55)


@pytest.mark.parametrize(("columns", "values"), [("m", (0.2,)), ("deaths exposure", (20.0, 100.0))])
def test_central_population_rates_become_probabilities(columns, values):
    rates = [("m", year, age, *values) for year in (2000, 2001) for age in (60, 61)]
    result = actual_expected(YEARS, table("population", rates, f"sex year age {columns}"))
    assert result.columns["expected"][0] == pytest.approx(3500 * (1 - math.exp(-0.2)))


def test_a_missing_year_fails_or_takes_the_nearest():
    rates = [("m", year, age, q) for year, q in [(1990, 0.5), (1999, 0.02), (2001.5, 0.01)] for age in (60, 61)]
    population = table("population", [(s, float(y), a, q) for s, y, a, q in rates], "sex year age q")
    with pytest.raises(TafelwerkError, match=r'year 2000-2001.*missing_years = "nearest"'):
        actual_expected(YEARS, population)
    assert actual_expected(YEARS, population, missing_years="nearest").columns["expected"][0] == pytest.approx(45)


def test_a_generation_table_is_matched_by_year_minus_age():
    rates = [("m", 1940, 60, 0.02), ("m", 1940, 61, 0.04), ("m", 1941, 60, 0.01), ("m", 1941, 61, 0.9)]
    generation = table("generation", rates, "sex birth_year age q")
    assert actual_expected(YEARS, generation).columns["expected"][0] == pytest.approx(20 + 20 + 20)
    with pytest.raises(TafelwerkError, match="birth_year 1941 at age 60"):
        actual_expected(YEARS, table("generation", rates[:2], "sex birth_year age q"))
    with pytest.raises(TafelwerkError, match="Keep year as a dimension"):
        actual_expected(experience([("m", 60, 1000, 12)]), generation)


def test_a_select_table_ends_in_its_ultimate_rates():
    select = table("select", [("m", 1, 40, 0.01), ("m", 2, 40, 0.02), ("m", 3, 40, 0.04)], "sex policy_year age q")
    columns = "sex age policy_year exposure deaths"
    rows = [("m", 40, year, 1000, 20) for year in (1, 2, 3, 4)]
    assert actual_expected(experience(rows, columns), select).columns["expected"][0] == pytest.approx(110)
    with pytest.raises(TafelwerkError, match="pools the policy years from 2"):
        actual_expected(experience(rows[:2], columns, select=1), select)


def test_central_exposure_is_made_initial():
    result = actual_expected(experience([("m", 60, 990, 20)], exposure="central"), FLAT)
    assert result.columns["expected"][0] == pytest.approx(10)


def test_bands_name_their_first_and_last_value():
    lives = experience([("m", age, 100, 10) for age in range(18, 43)])
    rows = as_table(actual_expected(lives, FLAT, by=["age"], bands={"age": [20, 30, 40, 90]})).frame
    assert rows.select("age", "age_to", "deaths").rows() == [(18, 19, 20), (20, 29, 100), (30, 39, 100), (40, 42, 30)]


def test_the_ratios_of_single_ages_are_weighted_by_exposure():
    rates = [("u", 60, 0.01), ("u", 61, 0.1), ("u", 62, 0.0)]
    rows = [("m", 60, 2000, 1000, 2), ("m", 60, 2001, 2000, 13), ("m", 61, 2000, 1000, 100), ("m", 62, 2000, 50, 0)]
    lives = experience([*rows, ("f", 60, 2000, 100, 1)], "sex age year exposure deaths")
    for keys in ({"by": ["age"]}, {"by": ["year", "age", "sex"], "bands": {"age": [60]}}):
        found = actual_expected(lives, table("period", rates, "sex age q"), **keys).findings["by_sex"]
        assert found["m"]["exposure_weighted_ratio"] == pytest.approx((3000 * 0.5 + 1000 * 1) / 4000)
        assert found["f"] == {"withheld": True}


def test_withheld_rows_show_nothing_but_count_in_the_totals():
    lives = experience(
        [("m", 40, 1000, 9, 5e6, 7e4), ("m", 41, 1000, 10, 5e6, 3e4), ("f", 40, 1000, 3, 1e6, 1e3)],
        "sex age exposure deaths amount_exposure amount_deaths",
    )
    result = actual_expected(lives, FLAT, by=["sex", "age"])
    withheld = result.columns.filter("withheld")
    assert sorted(withheld.select("sex", "age").rows()) == [("f", 40), ("m", 40)]
    assert all(column.is_null().all() for column in withheld.drop("sex", "age", "withheld"))
    assert result.findings["by_sex"]["f"] == {"withheld": True}
    assert result.findings["by_sex"]["m"]["amount_ratio"] == pytest.approx(1)
    assert result.findings["total"]["ratio"] == pytest.approx(22 / 30)
    # Without squared amounts, their variance is unknown.
    assert result.columns["amount_ratio_upper"].is_null().all()


def test_bounds_are_close_to_the_exact_poisson_bounds():
    deaths = np.array([0, 1, 5, 10, 100, 10_000])
    lives = experience([("m", age, 100_000, int(count)) for age, count in enumerate(deaths)])
    rows = as_table(actual_expected(lives, FLAT, by=["age"], min_deaths=0)).frame
    lower, upper = np.nan_to_num(scipy.stats.gamma.ppf(0.025, deaths)), scipy.stats.gamma.ppf(0.975, deaths + 1)
    assert rows["ratio_lower"].to_numpy() * 1000 == pytest.approx(lower, abs=0.025)
    assert rows["ratio_upper"].to_numpy() * 1000 == pytest.approx(upper, abs=0.025)


def test_bounds_by_amounts_cover_the_truth():
    random = np.random.default_rng(1)
    amounts = random.lognormal(10, 1, 5000)
    dead = random.random((1000, amounts.size)) < 0.008
    frame = pl.DataFrame({"trial": np.arange(1000), "deaths": dead.sum(axis=1)}).with_columns(
        sex=pl.lit("m"),
        age=50,
        exposure=amounts.size,
        amount_exposure=amounts.sum(),
        amount_squared_exposure=amounts @ amounts,
        amount_deaths=dead @ amounts,
        amount_squared_deaths=dead @ amounts**2,
    )
    rows = actual_expected(Table("experience", frame, meta={"exposure": "initial"}), FLAT, by=["trial"]).columns
    for weight in ("", "amount_"):
        covered = (rows[f"{weight}ratio_lower"] <= 0.8) & (rows[f"{weight}ratio_upper"] >= 0.8)
        assert 0.935 < covered.mean() < 0.98


def test_any_grouping_and_row_order_give_the_same_totals():
    random = np.random.default_rng(2)
    name = "q\"; key0 '^.*$"
    rows = [
        (sex, age, group, random.uniform(1, 900), int(random.integers(9)))
        for sex in "mf"
        for age in range(30, 70)
        for group in ("a", "b'", "")
    ]
    frame = pl.DataFrame(rows, ["sex", "age", name, "exposure", "deaths"], orient="row")
    results = [
        actual_expected(Table("experience", each, meta={"exposure": "initial"}), FLAT, by=by, min_deaths=0)
        for each in (frame, frame.reverse())
        for by in ([], [name], ["age", "sex", name])
    ]
    for result in results:
        assert result.columns["deaths"].sum() == frame["deaths"].sum()
        assert result.columns["expected"].sum() == pytest.approx(frame["exposure"].sum() / 100)
    assert as_table(results[1]).frame.equals(as_table(results[4]).frame)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"by": ["yaer"]}, "Did you mean 'year'"),
        ({"bands": {"age": [60]}}, "Add it to `by`"),
        ({"bands": {"sex": [1]}}, "whole numbers"),
        ({"reference": table("period", [("m", 60, 0.1)], "sex age q")}, r"age 61 \(sex m\).*where.age"),
        ({"reference": table("period", [("f", 60, 0.1)], "sex age q")}, "no rate for sex m"),
        ({"reference": table("population", [("m", 2000, 60, 5.0)], "sex year age population")}, "holds no rates"),
    ],
)
def test_mistakes_are_named(settings, message):
    with pytest.raises(TafelwerkError, match=message):
        actual_expected(YEARS, **{"reference": FLAT, **settings})


def test_selection_factors_are_relative_to_the_ultimate_level():
    rows = [("m", 40, 1, 10_000, 40), ("m", 40, 2, 1000, 5), ("m", 40, 3, 20_000, 160)]
    rows += [("f", 40, 1, 10_000, 40), ("f", 40, 3, 1000, 4)]
    levels = actual_expected(experience(rows, "sex age policy_year exposure deaths"), FLAT, by=["sex", "policy_year"])
    factors = selection_factors(as_table(levels)).columns
    assert factors["factor"].to_list() == [None, None, 0.5, None, 1]
    assert factors["withheld"].to_list() == [True, True, False, True, False]
    low, high = scipy.stats.binomtest(40, 200).proportion_ci(method="wilson")
    assert factors.select("factor_lower", "factor_upper").row(2) == pytest.approx(
        (2 * low / (1 - low), 2 * high / (1 - high))
    )
    with pytest.raises(TafelwerkError, match="does not run by company"):
        level_spread(as_table(levels))


def test_the_spread_between_companies_is_told_from_chance():
    random = np.random.default_rng(3)
    for deviation in (0, 0.15):
        deaths = random.poisson(100 * random.normal(1, deviation, 400))
        lives = experience(
            [("m", 40, i, 10_000, int(d)) for i, d in enumerate(deaths)], "sex age company exposure deaths"
        )
        result = level_spread(as_table(actual_expected(lives, FLAT, by=["company"])))
        assert result.findings["spread"][0]["deviation_beyond_chance"] == pytest.approx(deviation, abs=0.04)
        assert as_table(result).frame["members"].to_list() == list(np.histogram(deaths, [0, 50, 70, 90, 110, 999])[0])


def test_a_recipe_runs_the_three_steps(tmp_path):
    rows = [
        (sex, 40, year, company, 20_000, 10 * year * size)
        for sex in "mf"
        for year in (1, 2)
        for company, size in [("a", 1), ("b", 3), ("c", 4)]
    ]
    recipe = """
        [sources.pool]
        kind = "experience"
        file = "pool.csv"
        exposure = "initial"
        keys = ["company"]
        [sources.table]
        kind = "period"
        file = "table.csv"
        [steps.levels]
        method = "actual_expected"
        input = "pool"
        reference = "table"
        by = ["sex", "company", "policy_year", "age"]
        bands.age = [30]
        min_deaths = 15
        [steps.selection]
        method = "selection_factors"
        input = "levels"
        [steps.spread]
        method = "level_spread"
        input = "levels"
        limits = [0.175]
        publish = true
    """
    pool = experience(rows, "sex age policy_year company exposure deaths").frame
    study = derive(tmp_path, recipe, {"pool.csv": pool, "table.csv": FLAT.frame})
    assert [check.name for check in study.checks() if not check.passed] == ["plausible"]  # No real table is flat.
    assert study.outcome("selection").table.where(sex="m", policy_year=1).frame["factor"].to_list() == [None, 0.5, 0.5]
    spread = study.outcome("spread").table.where(sex="m")
    assert spread.frame.select("policy_year", "level_from", "members").rows() == [
        (1, 0, 1),
        (1, 0.175, 1),
        (2, 0, 1),
        (2, 0.175, 2),
    ]
