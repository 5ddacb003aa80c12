"""Scenarios on every kind of table, cell by cell and in what they cost."""

import re

import numpy as np
import pytest
from grammar import BY_SMOKER, PERIOD, by_hand, rate, rates
from numpy.testing import assert_allclose
from support import ROOT, derive

from tafelwerk import TafelwerkError
from tafelwerk.methods.valuation import annuity_due
from tafelwerk.report.charts import plots

BORN = range(1948, 1953)
SOURCES = {
    "period": ("period", rates(smoker=["no", "yes"]), BY_SMOKER),
    "select": ("select", rates(policy_year=[1, 2, 3])),
    "generation": ("generation", rates(birth_year=BORN)),
    "select generation": ("generation", rates(birth_year=BORN, policy_year=[1, 2, 3])),
}
CHAINED = """
    [steps.pandemic]
    method = "scenario"
    input = "t"
    years = [2020, 2021]
    factor = { m = 1.2, f = 1.1 }
    extra_deaths = [[60, 0.05], [80, 0.1]]
    publish = true
    [steps.shifted]
    method = "scenario"
    input = "pandemic"
    from_year = 2021
    factor = 0.9
    improvement = 0.01
    publish = true
"""


@pytest.mark.parametrize("kind", SOURCES)
def test_each_cell_meets_the_changes_of_its_own_year(study, failed, kind):
    def wanted(sex, age, birth_year, **cell):
        q, year = rate(sex, age, birth_year=birth_year if "generation" in kind else 1950, **cell), birth_year + age
        if year in (2020, 2021):
            q = q * (1.2 if sex == "m" else 1.1) + min(max(0.05 + 0.0025 * (age - 60), 0.05), 0.1)
        return q * 0.9 * 0.99 ** (year - 2021) if year >= 2021 else q

    derivation = study(CHAINED, t=SOURCES[kind])
    table = derivation.outcome("shifted").table
    born = table.frame["birth_year"].unique().sort().to_list()
    assert born == list(BORN if "generation" in kind else range(2020 - 90, 2021 - 50 + 1))
    assert table.frame.height == SOURCES[kind][1].height * (1 if "generation" in kind else len(born))
    assert_allclose(*by_hand(table, wanted), rtol=1e-12)
    assert not failed(derivation.outcome("pandemic")) | failed(derivation.outcome("shifted"))


def test_the_chart_shows_the_change_in_its_years(study):
    derivation = study(CHAINED, t=SOURCES["select"])
    (chart,) = plots.charts(
        derivation.study, "pandemic", {name: derivation.outcome(name) for name in ("t", "pandemic")}
    )
    line = chart.rows[1].panels["Men"].series[0]
    assert line.label == "age 65"
    assert line.x[line.y > 100.001].tolist() == [2020, 2021]
    assert np.nanmax(line.y) == pytest.approx(100 * (1.2 + 0.0625 / rate("m", 65)))


def test_a_closing_rate_stays_and_a_capped_one_is_named(step):
    table = ("period", {"age": [118, 119, 120], "q": [0.5, 0.7, 1.0]})
    lower, higher = (
        step(f'method = "scenario"; input = "t"; from_year = 2020; birth_years = [1950, 1950]; factor = {f}', t=table)
        for f in (0.5, 1.6)
    )
    assert lower.table.frame["q"].to_list() == [0.25, 0.35, 1]
    assert higher.table.frame["q"].to_list() == [0.8, 1, 1]
    assert higher.findings["m"]["capped_ages"] == "119"


def test_one_cohorts_table_stays_that_cohorts(study):
    steps = '[steps.c]\nmethod = "cohort_table"\ninput = "t"\nbirth_year = 1950\n'
    steps += '[steps.s]\nmethod = "scenario"\ninput = "c"\nyears = [2020, 2020]\nfactor = 2'
    table = study(steps, t=SOURCES["generation"]).outcome("s").table
    assert table.frame["birth_year"].unique().to_list() == [1950]
    assert_allclose(*by_hand(table, lambda age, **cell: rate(age=age, **cell) * (1 + (age == 70))))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ("factor = 2", "either `years`"),
        ("years = [2020, 2020]", "nothing would change"),
        ("years = [2020, 2020]; improvement = 0.01", "a change of trend lasts"),
        ("years = [2020, 2020]; extra_deaths = 1.5", "extra_deaths"),
        ("years = [2039, 2042]; factor = 2; birth_years = [1950, 1950]", "lives in 2041-2042"),
        ("from_year = 2041; factor = 2; birth_years = [1950, 1950]", "lives in 2041"),
    ],
)
def test_a_scenario_that_cannot_be_meant_is_refused(step, keys, message):
    with pytest.raises(TafelwerkError, match=message):
        step(f'method = "scenario"; input = "t"; {keys}', t=PERIOD)


def test_the_figures_of_the_documented_recipe(tmp_path):
    page = (ROOT / "docs" / "scenarios.md").read_text(encoding="utf-8")
    study = derive(tmp_path, re.search(r"study.toml\n(.*?)```", page, re.DOTALL)[1])
    claims = study.outcome("claims").table.where(sex="m").frame
    # One year's cover costs the extra deaths more. Over 25 years, the extra dead cannot die again.
    one, long = (claims["pandemic_single_premium"] - claims["expected_single_premium"]).to_list()
    first_year, whole = claims["expected_single_premium"]
    assert one == pytest.approx(1.5 / 1.01)
    assert long == pytest.approx(one - 0.0015 * (whole - first_year) / (1 - 0.000971))
    cohort = study.outcome("printed_avoe2005r").table.where(sex="m", birth_year=1961)
    q = cohort.at(cohort.ages[cohort.ages >= 65])
    annuities = study.outcome("annuities").table.where(sex="m", age=65).frame
    for name, factor in (("lower_level", 0.8), ("faster_trend", 0.995 ** np.arange(q.size))):
        assert annuities[f"{name}_annuity"][0] == pytest.approx(annuity_due(q * factor, 0.01)[0])
    ratios = [claims["pandemic_ratio"][1], annuities["lower_level_ratio"][0], annuities["faster_trend_ratio"][0]]
    assert all(f"{100 * (ratio - 1):.1f} %" in page for ratio in ratios)


def test_a_reserve_under_a_scenario_keeps_the_premium_that_was_agreed(study):
    steps = """
        [steps.worse]; method = "scenario"; input = "t"; from_year = 2020; factor = 1.5
        [steps.cost]; method = "compare_tables"; tables = ["t", "worse"]; figure = "reserve"; products = ["term"]
        interest = 0; years = [2020]; entry_ages = [60]; end_ages = [62]
    """.replace("; ", "\n")
    with pytest.raises(TafelwerkError, match='already sold, set premiums = "base"'):
        study(steps, t=("period", rates())).outcome("cost")
    found = study(steps + 'premiums = "base"', t=("period", rates()))
    q = found.outcome("t").table.where(sex="m").at([60, 61])
    premium, worse = (q[0] + (1 - q[0]) * q[1]) / (2 - q[0]), 1.5 * q
    reserves = [worse[0] - premium + (1 - worse[0]) * (worse[1] - premium), worse[1] - premium, 0]
    assert_allclose(found.outcome("cost").table.where(sex="m").frame["worse_reserve"], 1000 * np.array(reserves))
