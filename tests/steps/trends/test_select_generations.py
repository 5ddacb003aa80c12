"""Generation tables that are also by policy year, against a formula for each cell."""

import math

import polars as pl
import pytest
from grammar import INITIAL, SELECTION, by_hand, rows
from pytest import approx
from support import derive

from tafelwerk import TafelwerkError
from tafelwerk.report.charts.plots import table_chart

AGES = range(60, 76)


def rate(sex, age, birth_year, policy_year=3):
    q = (0.6 if sex == "f" else 1) * 0.01 * 1.1 ** (age - 60) * math.exp(-0.02 * (birth_year + age - 2020))
    return 1.0 if age == 75 else q * SELECTION.get(policy_year, 1)


def annuity(sex, age, policy_year, deferment=0):
    """At 2 %, from 2020."""
    alive, value = 1.0, 0.0
    for k in range(76 - age):
        value += alive / 1.02**k * (k >= deferment)
        alive *= 1 - rate(sex, age + k, 2020 - age, policy_year + k)
    return value


def lived(sex, age, year, policy_year):
    return {"exposure": 1e5, "deaths": 1e5 * 0.8 * rate(sex, age, year - age, policy_year)}


SOURCES = {
    "base": ("period", rows(lambda sex, age: {"q": rate(sex, age, 2020 - age)}, age=AGES), "year = 2020"),
    "trend": ("trend", rows(lambda **_: {"F": 0.02}, age=AGES), ""),
    "lived": ("experience", rows(lived, age=range(69, 75), year=[2019, 2020], policy_year=[1, 2, 3, 4]), INITIAL),
    "lives": (
        "portfolio",
        rows(lambda **_: {"lives": 100}, age=[70, 72], policy_year=[1, 2, 9]),
        'keys = ["policy_year"]',
    ),
    "by_age": ("portfolio", rows(lambda **_: {"lives": 100}, age=[70, 72]), ""),
}
TRENDED = 'method = "generation_table"; trend = "trend"; birth_years = [1945, 1951]; input = '
SELECTED = 'method = "select_table"; factors = [0.5, 0.8]; input = '
ON = 'input = "table"; interest = 0.02'
AGAINST = 'input = "lived"; reference = "table"'
STEPS = {
    "select": SELECTED + '"base"',
    "ultimate": TRENDED + '"base"',
    "table": TRENDED + '"select"',
    "other_way": SELECTED + '"ultimate"',
    "back": 'method = "select_rates"; input = "table"',
    "entered": 'method = "select_rates"; input = "table"; entry_age = 65',
    "loaded": 'method = "add_margins"; input = "table"; cover = "survival"; error = 0.1',
    "closed": 'method = "close"; input = "table"; age = 74',
    "capped": 'method = "cap_rates"; input = "ultimate"; at_most = "table"',
    "ratio": f'method = "actual_expected"; {AGAINST}; by = ["policy_year"]',
    **{name: f'method = "{name}"; {AGAINST}' for name in ("limited_fluctuation", "automatic_graduation")},
    **{name: f'method = "{name}"; {AGAINST}' for name in ("bayesian_graduation", "graduate_on_reference")},
    "brass": f'method = "brass"; {AGAINST}; on = "rates"',
    "values": f'method = "annuity_values"; {ON}; ages = [70, 72]; start_years = [2020]',
    **{
        f"premiums_{name}": f'method = "annuity_premiums"; {ON}; entry_ages = [70]; annuity_ages = [73]; '
        f"start_years = [2020]{more}"
        for name, more in (
            ("entry", '; selection_from = "entry"'),
            ("annuity", '; selection_from = "annuity"'),
            ("open", ""),
        )
    },
    "reserve": f'method = "annuity_reserve"; {ON}; portfolio = "lives"; year = 2020',
    "reserve_by_class": f'method = "annuity_reserve"; {ON}; portfolio = "lives"; year = 2020; per = ["policy_year"]',
    "reserve_by_age": f'method = "annuity_reserve"; {ON}; portfolio = "by_age"; year = 2020',
    "factors": f'method = "risk_factors"; {AGAINST}; factors = ["sex"]',
    "classes": 'method = "class_tables"; input = "factors"; reference = "table"',
    "adequacy": 'method = "adequacy"; input = "loaded"; second_order = "table"; portfolio = "lives"; year = 2020; '
    'cover = "survival"; interest = 0.02',
    "cohort": 'method = "cohort_table"; input = "table"; birth_year = 1950',
    "twice": SELECTED + '"table"',
}


@pytest.fixture(scope="module")
def worked(tmp_path_factory):
    recipe = [f'[sources.{n}]; kind = "{kind}"; file = "{n}.csv"; {more}' for n, (kind, _, more) in SOURCES.items()]
    recipe += [f"[steps.{name}]; {keys}" for name, keys in STEPS.items()]
    files = {f"{name}.csv": frame for name, (_, frame, _) in SOURCES.items()}
    return derive(tmp_path_factory.mktemp("select"), "; ".join([*recipe, "publish = true"]).replace("; ", "\n"), files)


def times(factor):
    return lambda **cell: rate(**cell) * (factor if cell["age"] < 75 else 1)


@pytest.mark.parametrize(
    ("name", "formula", "tolerance"),
    [
        ("table", rate, 1e-12),
        ("other_way", rate, 1e-12),
        ("capped", rate, 1e-12),
        ("loaded", times(0.9), 1e-12),
        ("closed", lambda **cell: rate(**cell) if cell["age"] < 74 else 1, 1e-12),
        ("limited_fluctuation", times(0.8), 1e-9),
        # These move the hazard or the odds, not q.
        *((name, times(0.8), 0.01) for name in ("automatic_graduation", "bayesian_graduation", "brass")),
        ("graduate_on_reference", times(0.8), 0.01),
        ("classes", times(0.8), 0.01),
    ],
)
def test_each_cell_has_the_rate_of_its_cohort_and_policy_year(worked, name, formula, tolerance):
    outcome = worked.outcome(name)
    table = outcome.table
    assert (table.kind, table.meta["select"], set(table.frame["policy_year"])) == ("generation", 2, {1, 2, 3})
    assert not [check for check in outcome.checks if check.blocks]
    ours, wanted = by_hand(table, formula)
    assert ours == approx(wanted, rel=tolerance)


def test_select_rates_give_a_plain_generation_table(worked):
    assert worked.outcome("back").table.version == worked.outcome("ultimate").table.version
    ours, wanted = by_hand(worked.outcome("entered").table, lambda **cell: rate(**cell, policy_year=cell["age"] - 64))
    assert ours == approx(wanted)


def test_the_last_policy_year_is_expected_of_all_later_ones(worked):
    assert worked.outcome("ratio").table.frame["ratio"].to_list() == approx([0.8] * 4)


def test_adequacy_takes_each_life_at_its_own_policy_year(worked):
    expected = sum(100 * rate(sex, x, 2020 - x, year) for sex in "mf" for x in (70, 72) for year in (1, 2, 9))
    assert worked.outcome("adequacy").table.where(weight="lives").frame["expected"].item() == approx(expected)


def test_annuities_pass_through_the_select_years(worked):
    def agrees(name, column, formula):
        ours, wanted = by_hand(worked.outcome(name).table, formula, column)
        assert ours == approx(wanted, rel=1e-12)

    agrees("values", "annuity", lambda sex, age, **_: annuity(sex, age, 1))
    agrees("premiums_entry", "single_premium", lambda sex, **_: annuity(sex, 70, 1, 3))
    agrees("premiums_annuity", "single_premium", lambda sex, **_: annuity(sex, 70, -2, 3))
    agrees("reserve", "reserve", lambda sex, age, policy_year: 100 * annuity(sex, age, policy_year))


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("premiums_open", "selection_from"),
        ("reserve_by_age", "not by policy_year"),
        ("reserve_by_class", "Take it out of `per`"),
        ("cohort", "`select_rates` gives its ultimate rates"),
        ("twice", "also by policy year"),
    ],
)
def test_what_would_lose_the_policy_year_is_refused(worked, name, message):
    with pytest.raises(TafelwerkError, match=message):
        worked.outcome(name)


def test_it_is_drawn_and_comes_back_from_a_file(worked, step):
    table = worked.outcome("table").table
    assert table_chart(table).title == "Ultimate rates by year of birth"
    back = step('method = "select_rates"; input = "file"', file=("generation", table.frame)).table
    assert back.frame.equals(table.frame.filter(pl.col("policy_year") == 3).drop("policy_year"))
