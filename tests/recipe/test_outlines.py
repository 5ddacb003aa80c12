"""What the recipe alone tells is refused before a file is opened; what only the data tell is handed on."""

import math

import polars as pl
import pytest
from grammar import AGES, BY_SMOKER, INITIAL, PERIOD, deaths, rows
from numpy.testing import assert_allclose
from support import derive

from tafelwerk import TafelwerkError, read
from tafelwerk.recipe.outlines import _CONVERSIONS
from tafelwerk.recipe.registry import built_in
from tafelwerk.recipe.sources import catalogue

#: None of these files exists.
SOURCES = "".join(
    f'[sources.{kind}]\nkind = "{kind}"\nfile = "none.csv"\npublish = true\n'
    for kind in ("period", "select", "generation", "trend", "experience", "age_shift")
)
PRINTED = '"printed:dav2008t_second_order"'


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        (
            f'method = "generation_table"; input = {PRINTED}; trend = "trend"; birth_years = [1950, 1960]',
            "Give `base_year`",
        ),
        (
            'method = "apply_trend"; input = "spliced"; trend = "trend"; year = 2030',
            "'spliced' does not say which year",
        ),
        (f'method = "implied_trend"; input = "period"; other = {PRINTED}', "Set `year` on its source"),
        ('method = "annuity_values"; input = "generation"; interest = 0.01; ages = [60, 70]', "Give `start_years`"),
        (
            'method = "fluctuation_margin"; input = "period"; portfolio = "experience"; ages = [20, 65]',
            "portfolio's size",
        ),
        ('method = "kannisto_tail"; input = "period"; ages = [90, 110]', "give either `fit_ages`"),
        ('method = "brass"; input = "experience"; reference = "generation"; shift = "age_shift"', "goes with its base"),
        (f'method = "actual_expected"; input = "records"; reference = {PRINTED}', "count ages differently"),
        ('method = "life_table"; input = "select"', "`select_rates` gives its ultimate rates"),
        ('method = "life_table"; input = "generation"', "`cohort_table` gives the rates of one year of birth"),
        ('method = "add_margins"; input = "trend"; cover = "survival"', "`adjust_trend` puts a margin on the trend"),
        ('method = "splice"; segments = [["select", 0, 60], ["generation", 61, 90]]', "do not combine. `select_rates`"),
        ('method = "splice"; segments = [["period", 0, 60], ["trend", 61, 90]]', "do not combine"),
    ],
)
def test_what_the_recipe_alone_tells_is_refused_on_loading(tmp_path, keys, message):
    others = f"""
        [sources.records]
        kind = "policies"
        file = "none.csv"
        start = 2015-01-01
        end = 2024-12-31
        age_basis = "nearest_birthday"
        [steps.spliced]
        method = "splice"
        segments = [["period", 0, 60], [{PRINTED}, 61, 121]]
        [steps.wrong]
    """
    with pytest.raises(TafelwerkError, match=f"step 'wrong': .*{message}"):
        derive(tmp_path, SOURCES + others + keys.replace("; ", "\n"))


def test_each_conversion_names_methods_that_exist():
    named = {word for text in _CONVERSIONS.values() for word in text.split("`")[1::2]}
    assert named <= {name for _, name in built_in()}


@pytest.mark.parametrize("name", catalogue())
def test_a_printed_table_states_no_year_that_the_recipe_does_not_know(name):
    assert read(name).meta.get("year") == catalogue()[name].get("year")


TREND = ("trend", rows(lambda sex, age: {"F": 0.02}))
CHAIN = """
    [steps.kept]
    method = "aggregate"
    input = "e"
    {}
    [steps.graduated]
    method = "automatic_graduation"
    input = "kept"
    [steps.loaded]
    method = "add_margins"
    input = "graduated"
    cover = "survival"
    error = 0.1
    [steps.cohorts]
    method = "generation_table"
    input = "loaded"
    trend = "trend"
    birth_years = [1950, 1950]
"""


@pytest.mark.parametrize(
    ("where", "more", "year"),
    [("", "", 2019.5), ("where.year = [2020, 2024]", "", 2022), ("", "base_year = 2021", 2021)],
)
def test_experience_hands_its_middle_year_on(study, where, more, year):
    derivation = study(
        CHAIN.format(where) + more, e=("experience", deaths(year=range(2015, 2025)), INITIAL), trend=TREND
    )
    base, cohort = (derivation.outcome(name).table.where(sex="m").at(AGES) for name in ("loaded", "cohorts"))
    assert_allclose(cohort, [q * math.exp(-0.02 * (1950 + x - year)) for q, x in zip(base, AGES, strict=True)])


@pytest.mark.parametrize(
    ("start", "end", "year"), [("2015-01-01", "2024-12-31", 2019.5), ("2018-07-01", "2019-06-30", 2018.5)]
)
def test_policy_records_know_their_middle_year(tmp_path, start, end, year):
    records = "sex,birth_date,entry_date,exit_date,status\nm,1950-01-01,2000-01-01,,active\n"
    records += "m,1950-01-01,2000-01-01,2019-01-05,death\n"
    recipe = f'[sources.e]\nkind = "policies"\nfile = "r.csv"\nstart = {start}\nend = {end}\npublish = true'
    assert derive(tmp_path, recipe, {"r.csv": records}).outcome("e").table.meta["year"] == year


@pytest.mark.parametrize(
    ("late", "keep", "then", "year"),
    [
        ({"smoker": "yes"}, 'per = ["smoker"]', "", None),
        ({"smoker": "yes"}, 'by = ["smoker"]', 'per = ["smoker"]', None),
        ({"smoker": "yes"}, 'by = ["smoker", "year"]', 'per = ["smoker"]', None),
        ({"smoker": "yes"}, 'where.smoker = "yes"', "", 2023),
        ({"smoker": "yes"}, "", "", 2019.5),
        ({"sex": "f"}, "", "", None),
        ({"sex": "f"}, 'by = ["year"]', "", None),
        ({"sex": "f"}, 'by = ["year"]', 'sexes = ["f"]', 2023),
        ({"sex": "f"}, 'sexes = ["f"]', "", 2023),
    ],
)
def test_a_middle_year_must_hold_for_each_sex_and_class(study, late, keep, then, year):
    cells = deaths(year=range(2015, 2025), smoker=["no", "yes"]).remove(pl.col("year") < 2022, **late)
    steps = CHAIN.format(keep).replace('input = "kept"', f'input = "kept"\n{then}')
    derivation = study(steps, e=("experience", cells, INITIAL, BY_SMOKER), trend=TREND)
    assert derivation.outcome("loaded").table.meta.get("year") == year


def test_under_per_year_each_table_moves_from_its_own_year(study):
    steps = (
        CHAIN.format('per = ["year"]')
        + '[steps.moved]\nmethod = "apply_trend"\ninput = "loaded"\ntrend = "trend"\nyear = 2030'
    )
    derivation = study(steps, e=("experience", deaths(year=[2015, 2024]), INITIAL, "year = 2019.5"), trend=TREND)
    before, after = (derivation.outcome(name).table for name in ("loaded", "moved"))
    assert_allclose(after.frame["q"], before.frame["q"] * (-0.02 * (2030 - before.frame["year"])).exp())
    assert (before.meta.get("year"), after.meta["year"]) == (None, 2030)


@pytest.mark.parametrize(("stated", "year"), [("year = 2000", None), ("year = 2020", 2019.5), ("", 2019.5)])
def test_a_blend_of_two_years_belongs_to_neither(step, stated, year):
    keys, e = (
        'method = "limited_fluctuation"; input = "e"; reference = "r"',
        ("experience", deaths(year=[2019, 2020]), INITIAL),
    )
    outcome = step(keys, e=e, r=(*PERIOD, stated))
    assert (outcome.table.meta.get("year"), bool(outcome.notes)) == (year, year is None)


def test_deaths_that_crowd_into_the_last_years_are_noted(study):
    cells = deaths(year=range(2015, 2025)).with_columns(pl.col("exposure", "deaths") * (pl.col("year") - 2014))
    [note] = study("", e=("experience", cells, INITIAL)).outcome("e").notes
    assert note.startswith("Its middle year is 2019.5, but the mean year of its deaths is 2020.9.")
