import re
import shutil

import numpy as np
import polars as pl
import pytest
import scipy
from risk_classes import experience, lines_of_business
from support import PUBLIC, ROOT, derive, example

from tafelwerk.methods.valuation import annuity_due
from tafelwerk.steps.classes.factors import risk_factors

FOLDER = ROOT / "pipelines" / "dav2006hur"
PAGE = (ROOT / "docs" / "year-end-stocks.md").read_text(encoding="utf-8")

ON_PRINTED_SHIFTS = """
[steps.printed_extended]
method = "extend"
input = "printed:dav2006hur_age_shift"
birth_years = [1906, 2020]
[steps.on_printed_shifts]
method = "annuity_values"
input = "shift_base"
shift = "printed_extended"
ages = [0, 100]
start_years = [2006, 2007, 2017]
interest = [0.0, 0.0275]
"""


def public_trend(position):
    """A pair of columns of DAV 2004 R: start and target of second order, the same for portfolios, first order."""
    wide = pl.read_csv(PUBLIC / "tables" / "Germany_Annuities_DAV2004R_Trends.csv", skip_rows=4, has_header=False)
    return pl.concat(
        wide.select(sex=pl.lit(sex), age=pl.nth(0), F=pl.nth(1 + 2 * position + i)) for i, sex in enumerate("mf")
    ).sort("sex", "age")


def differing_shifts(table):
    both = table.frame.join(pl.read_csv(FOLDER / "printed" / "table5_age_shift.csv"), ["sex", "birth_year"])
    return set(both.filter(pl.col("shift") != pl.col("shift_right")).select("sex", "birth_year").rows())


def test_every_check_passes():
    study = example("dav2006hur")
    checks = study.checks()
    assert [str(check) for check in checks if not check.passed] == []
    assert sum(check.name.endswith("_as_printed") for check in checks) == 7
    assert set(study.study.published) == {"second_order", "first_order", "generation", "shift_base", "age_shift"}
    margins, lines = study.outcome("first_order").findings, study.outcome("shift_base").findings
    assert [round(margins[sex]["total_margin"], 4) for sex in "mf"] == [0.1471, 0.1259]
    assert lines["m"] == pytest.approx({"intercept": -7.228271274, "slope": 0.0474431581}, rel=1e-4)
    assert lines["f"] == pytest.approx({"intercept": -7.513144385, "slope": 0.0448942493}, rel=1e-4)
    assert differing_shifts(study.outcome("age_shift").table) == {("f", 1948)}


def test_the_bare_formula_differs_where_the_paper_says_and_after_2005(variant):
    more = """
[steps.bare]
method = "age_shift_by_bracketing"
input = "generation"
base = "shift_base"
birth_years = [1910, 2020]
years = [2005, 2020]
interest = 0.0
minimum_before = 1930
"""
    differing = differing_shifts(variant("dav2006hur", more).outcome("bare").table)
    assert {row for row in differing if row[1] <= 2005} == {("m", 1910), ("m", 1913), ("f", 1912), ("f", 1948)}
    assert {(sex, year) for sex in "mf" for year in range(2010, 2021)} <= differing


def test_all_shifted_annuities_on_the_printed_shifts(variant):
    ours = variant("dav2006hur", ON_PRINTED_SHIFTS).outcome("on_printed_shifts").table.frame
    both = pl.read_csv(FOLDER / "printed" / "tables6_15_annuities.csv").join(
        ours, ["sex", "age", "start_year", "interest"]
    )
    miss = (both["annuity"] - both["age_shifted"]).abs()
    assert both.height == 840
    assert miss.filter(both["age"] >= 10).max() <= 0.002
    assert miss.max() <= 0.02


@pytest.mark.public_data
def test_the_recipe_on_the_real_trend(variant):
    real = public_trend(2)
    reconstructed = pl.read_csv(FOLDER / "trend_reconstructed.csv").sort("sex", "age")
    assert (real["F"] - reconstructed["F"]).abs().max() <= 4e-4
    study = variant("dav2006hur", files={"trend_reconstructed.csv": real})
    assert [str(check) for check in study.checks() if not check.passed] == []


@pytest.mark.public_data
@pytest.mark.parametrize(
    ("start", "change", "wanted", "sexes"),
    [(0, "surcharge = 0.00025", 2, "mf"), (0, "surcharge = 0.0025", 4, "mf"), (0, "share = 0.75", 1, "f")],
)
def test_surcharges_and_the_target_trend_act_on_the_improvement(step, start, change, wanted, sexes):
    given = ("trend", public_trend(start), "where.age = [0, 120]")
    ours = step(f'method = "adjust_trend"; input = "start"; {change}', start=given).table
    for sex in sexes:
        theirs = public_trend(wanted).filter(sex=sex)["F"][:121]
        assert ours.where(sex=sex).at(range(121), "F") == pytest.approx(list(theirs), abs=2e-8)


def test_lines_that_differ_only_in_age_have_flat_p_values():
    portfolios = (experience(lines_of_business(1, seed)) for seed in range(12))
    results = [risk_factors(each, ["line"], where={"age": (65, 100)}, by_sex=True) for each in portfolios]
    p_values = np.concatenate([result.columns.filter(level="liability")["p_value"] for result in results])
    assert scipy.stats.kstest(p_values, "uniform").pvalue > 0.01
    # Of 24 sound tests, five or more reject at 5 % once in 170 times.
    assert (p_values < 0.05).sum() <= 4


def test_the_manual_finds_a_line_with_half_the_mortality(tmp_path):
    page = (ROOT / "docs" / "risk-classes.md").read_text(encoding="utf-8")
    recipe = re.search(r"```toml lines/\S+\n(.*?)```", page, re.S)[1]
    lines = derive(tmp_path, recipe, {"cells.csv": lines_of_business(0.5, 1)}).outcome("lines")
    rows = lines.table.frame.filter(level="liability")
    assert rows.height == 2 and (rows["p_value"] < 0.01).all()
    assert (rows["factor_lower"] < 0.5).all() and (rows["factor_upper"] > 0.5).all()
    assert all(check.passed for check in lines.checks)


def from_stocks(folder, monkeypatch, size=1, census=""):
    """The manual's simulation and recipe, with `size` times as many lives."""
    shutil.copytree(FOLDER, folder / "hur" / "pipelines" / "dav2006hur", dirs_exist_ok=True)
    stocks = folder / "hur" / "pipelines" / "stocks" / "stocks.csv"
    if not stocks.exists():
        stocks.parent.mkdir()
        monkeypatch.chdir(folder)
        exec(re.search(r"```python\n(.*?)```", PAGE, re.S)[1].replace("0_000", f"0_000 * {size}"), {})
    recipe = re.search(r"```toml \S+\n(.*?)```", PAGE, re.S)[1].replace(
        'input = "stocks"', f'input = "stocks"\n{census}'
    )
    return derive(folder, recipe, {"stocks.csv": stocks.read_text(encoding="utf-8")})


def against_truth(study, sex):
    """The rates and the annuity values at 2.75 %, each over the true ones."""
    truth = pl.read_csv(FOLDER / "second_order.csv").filter(sex=sex)["q"].to_numpy()
    q = study.outcome("second_order").table.where(sex=sex).at(range(122))
    return q / truth, annuity_due(q, 0.0275) / annuity_due(truth, 0.0275)


def test_the_recipe_for_stocks_as_the_manual_gives_it(tmp_path, monkeypatch):
    study = from_stocks(tmp_path, monkeypatch)
    assert {check.name for check in study.checks() if not check.passed} <= {"runs"}
    overrides = study.outcome("corrected").findings["f"]["overrides"]
    assert [(entry["age"], entry["was"] > 1.5 * entry["q"]) for entry in overrides] == [(44, True), (45, True)]
    assert "lapses" in overrides[0]["reason"]
    for sex in "mf":
        rates, annuities = against_truth(study, sex)
        assert np.abs(rates[70:101] - 1).max() < 0.05
        assert np.abs(annuities[65:91] - 1).max() < 0.02

    # The margin's definition, by simulation: 5 % of the portfolio has fewer deaths than allowed once in twenty.
    men = study.outcome("experience").table.where(sex="m").frame.filter(pl.col("age") <= 100)
    lives = (men.group_by("age").agg(pl.sum("initial_exposure")).sort("age")["initial_exposure"] * 0.05).round()
    q = study.outcome("second_order").table.where(sex="m").at(range(1, 101))
    deaths = np.random.default_rng(1).binomial(lives.cast(int), q, (20_000, 100)).sum(axis=1)
    allowed = lives.to_numpy() @ q * (1 - study.outcome("fluctuation").findings["margin"]["m"])
    assert np.mean(deaths < allowed) == pytest.approx(0.05, abs=0.008)


def test_large_stocks_recover_the_truth_unless_deaths_count_a_whole_year(tmp_path, monkeypatch):
    study = from_stocks(tmp_path, monkeypatch, 30)
    for sex in "mf":
        rates, annuities = against_truth(study, sex)
        assert np.abs(rates[70:101] - 1).max() < 0.025
        assert np.abs(annuities[:91] - 1).max() < 0.015
    as_in_paper = from_stocks(tmp_path, monkeypatch, 30, "years_per_death = 1")
    for sex in "mf":
        rates, annuities = against_truth(as_in_paper, sex)
        assert 0.89 < rates[90] < 0.93
        assert 1.02 < annuities[80] < 1.04
