"""Aggregated inputs: what is refused, and how several files combine."""

import pytest
from support import derive

from tafelwerk import TafelwerkError

GOOD = "sex,age,exposure,deaths\nm,60,1000,10\nm,61,1000,12\nm,62,1000,15\nm,63,1000,17\n"
RECIPE = """
[sources.experience]
kind = "experience"
file = "experience.csv"
exposure = "initial"
{extra}
[steps.crude]
method = "crude_rates"
input = "experience"
[steps.graduated]
method = "whittaker_henderson"
input = "crude"
order = 3
smoothing = 1
ages = [60, 63]
publish = true
"""


def load(root, text, extra="", recipe=RECIPE):
    return derive(root, recipe.format(extra=extra), {"experience.csv": text})


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("m,61,1000,12", "m,61,-1000,12", "experience.csv, line 3: exposure = -1000 is negative"),
        ("m,61,1000,12", "m,61,1000,-1", "experience.csv, line 3: deaths = -1 is negative"),
        ("m,62,1000,15", "m,62,14.5,15", "experience.csv, line 4: deaths = 15 exceeds the initial exposure"),
        ("m,62,1000,15", "m,62,0,15", "experience.csv, line 4: deaths = 15 has no exposure"),
        ("m,62,1000,15", "m,62,1000,", "experience.csv, line 4"),
        ("m,62,1000,15", "m,,1000,15", "experience.csv, line 4"),
        ("m,62,1000,15\n", "", "experience.csv: there is no row for sex m, age 62"),
        ("m,62,", "m,162,", "experience.csv, line 4"),
        ("m,62,", "m,60,", "line 4: sex m, age 60 is also in pipelines/study/experience.csv, line 2"),
        ("m,62,1000,15", "m,62,0,0", "step 'graduated': sex m: Differences of order 3 need at least 4 ages"),
    ],
)
def test_bad_experience_is_named_by_file_and_line_or_by_step(tmp_path, old, new, message):
    with pytest.raises(TafelwerkError) as error:
        load(tmp_path, GOOD.replace(old, new)).checks()
    assert message in str(error.value)


def test_the_kind_of_exposure_is_never_guessed(tmp_path):
    with pytest.raises(TafelwerkError, match="does not say which exposure"):
        load(tmp_path, GOOD, recipe=RECIPE.replace('exposure = "initial"', "")).checks()


def test_central_exposure_gains_half_the_deaths(tmp_path):
    crude = load(tmp_path, GOOD, recipe=RECIPE.replace("initial", "central")).outcome("crude").table
    assert crude.at([60]) == pytest.approx(10 / 1005)


def test_an_unobserved_age_is_bridged_once_the_recipe_allows_it(tmp_path):
    text = "sex,age,exposure,deaths\nm,60,1000,10\nm,61,1000,12\nm,63,1000,16\n"
    study = load(tmp_path, text, 'missing_ages = "unobserved"', RECIPE.replace("order = 3", "order = 2"))
    assert study.outcome("graduated").table.at([62]) == pytest.approx(0.014)
    assert study.outcome("graduated").findings["m"]["ages_without_weight"] == "62"


def test_a_further_column_is_summed_over_unless_it_is_named(tmp_path):
    text = 'sex,age,exposure,deaths,company\nm,60,1000,10,"a\'; --"\nm,60,500,20,b\n'
    assert load(tmp_path, text).outcome("experience").table.frame.rows() == [("m", 60, 1500, 30)]
    with pytest.raises(TafelwerkError, match=r"line 4: sex m, age 60 is also in .*line 3"):
        load(tmp_path, text + "m,60,500,20,b\n").outcome("crude")
    assert load(tmp_path, text, 'keys = ["company"]').outcome("crude").table.at([60]) == pytest.approx(30 / 1500)
    chosen = load(tmp_path, text, 'where.company = "a\'; --"').outcome("crude")
    assert chosen.table.at([60]) == pytest.approx(0.01)
    with pytest.raises(TafelwerkError, match=r"no row has company = 'bb'\. Did you mean 'b'"):
        load(tmp_path, text, 'where.company = ["b", "bb"]').outcome("crude")


@pytest.mark.parametrize(("combine", "deaths"), [("append", None), ("latest", [10, 12, 15, 99])])
def test_the_same_cell_in_two_deliveries(tmp_path, combine, deaths):
    folder = tmp_path / "data" / "cells"
    folder.mkdir(parents=True)
    (folder / "extract_9.csv").write_text(GOOD)
    (folder / "extract_10.csv").write_text("sex,age,exposure,deaths\nm,63,1000,99\n")
    study = load(tmp_path, "", f'combine = "{combine}"', RECIPE.replace('file = "experience.csv"', 'folder = "cells"'))
    if deaths:
        assert study.outcome("experience").table.frame["deaths"].to_list() == deaths
    else:
        with pytest.raises(
            TafelwerkError, match=r"extract_10.csv, line 2: .* also in data/cells/extract_9.csv, line 5"
        ):
            study.outcome("experience")


def test_rates_per_mille_are_not_taken_for_probabilities(tmp_path):
    recipe = '[sources.rates]\nkind = "period"\nfile = "rates.csv"\npublish = true\n'
    files = {"rates.csv": "sex,age,q\nm,60,0.95\nm,61,1.25\n"}
    with pytest.raises(TafelwerkError, match="unit"):
        derive(tmp_path, recipe, files).checks()
    table = derive(tmp_path, recipe + 'unit = "per_mille"', files).outcome("rates").table
    assert table.at([60, 61]) == pytest.approx([0.00095, 0.00125])


def test_simulated_records_beside_real_ones_draw_a_warning(tmp_path):
    folder = tmp_path / "data" / "policies"
    folder.mkdir(parents=True)
    for number, name in enumerate(("simulated_01.csv", "ours.csv")):
        (folder / name).write_text(
            f"policy_id,sex,birth_date,entry_date,exit_date,status\n{number},m,1950-01-01,2016-01-01,2019-01-01,death\n"
        )
    recipe = '[sources.e]\nkind = "policies"\nfolder = "policies"\nstart = 2016-01-01\nend = 2019-12-31\npublish = true'
    assert "simulated_apart" in [check.name for check in derive(tmp_path, recipe).checks() if not check.passed]
