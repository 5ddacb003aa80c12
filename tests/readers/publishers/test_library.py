"""The Society of Actuaries' library as pymort holds it. benchmarks/library.py sweeps all of it."""

import importlib.util
import random
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from pytest import approx
from support import derive

import tafelwerk
from tafelwerk import Table, TafelwerkError
from tafelwerk.readers.read import read
from tafelwerk.toolkit.plausibility import plausible

LIBRARY = Path(importlib.util.find_spec("pymort").origin).with_name("table_xml")


@pytest.mark.parametrize(
    ("identity", "year", "age", "q"),
    [(2360, 2, 61, 0.008680), (2360, 1, 60, 0.005774), (2362, 5, 64, 0.009313), (2319, 2, 18, 0.000386)],
)
def test_british_select_tables_are_read_at_their_ages(identity, year, age, q):
    assert tafelwerk.read(f"soa:{identity}").where(policy_year=year).at([age]) == approx(q)


def test_a_trend_in_an_exponent_is_f_itself():
    assert tafelwerk.read("soa:2963").at([65], "F") == approx(0.027973, abs=5e-7)


@pytest.mark.parametrize(
    ("identity", "options", "reason"),
    [
        *((2979, options, "steps of [45]") for options in ({}, {"sheet": "1"}, {"sheet": "2"})),
        *((identity, {}, "title says '[Ff]actors'") for identity in (2855, 3139, 3140)),
        (950, {}, "Remarriage"),
        (1441, {}, "nearly all improvements are negative"),
    ],
)
def test_other_figures_are_not_read_as_q(identity, options, reason):
    with pytest.raises(TafelwerkError, match=reason):
        tafelwerk.read(f"soa:{identity}", **options)


@pytest.mark.slow
def test_a_sample_is_read_as_mortality_or_refused_and_a_wrong_unit_is_seen():
    files = random.Random(14).sample(sorted(path for path in LIBRARY.glob("t*[13579].xml")), 150)
    sound, seen = [], []
    for path in files:
        content = re.search("<ContentType[^>]*>([^<]*)", path.read_text(encoding="utf-8"))[1]
        try:
            reading = read(path)
        except TafelwerkError:
            continue
        if "q" in reading.frame.columns:
            assert not re.search("Claim|Termination|Scale|Factors|Recovery|Remarriage|Persistency", content)
            table = Table(reading.kind, reading.frame)
            sound.append(plausible(table).passed)
            seen += [not plausible(replace(table, frame=table.frame.with_columns(pl.col("q") * 100))).passed]
    assert len(sound) > 70 and np.mean(sound) >= 0.97 and np.mean(seen) > 0.95


EXPERIENCE = '[sources.lives]\nkind = "experience"\nfile = "e.csv"\nexposure = "initial"\npublish = true\n'
AGAINST = '[steps.result]\nmethod = "{}"\ninput = "lives"\nreference = "soa:3265"\n'


def test_a_select_reference_meets_experience_with_its_select_rates(tmp_path):
    files = {"e.csv": "sex,age,policy_year,exposure,deaths\nm,60,1,100000,150\n"}
    outcome = derive(tmp_path, EXPERIENCE + AGAINST.format("actual_expected"), files).outcome("result")
    assert 150 / outcome.table.frame["expected"][0] == approx(1.103, abs=5e-4)
    assert not outcome.notes


def test_without_policy_years_the_ultimate_rates_serve_and_the_step_says_so(tmp_path):
    ultimate = tafelwerk.read("soa:3265", kind="period")
    ages = np.arange(50, 80)
    files = {"e.csv": pl.DataFrame({"sex": "m", "age": ages, "exposure": 1e5, "deaths": 1e5 * ultimate.at(ages)})}
    scaled = '[steps.scaled]\nmethod = "rounding"\ninput = "result"\ndecimals = 6\n'
    study = derive(tmp_path, EXPERIENCE + AGAINST.format("automatic_graduation") + scaled, files)
    assert study.outcome("scaled").table.kind == "period"
    assert study.outcome("scaled").table.at(ages) == approx(ultimate.at(ages), rel=1e-3)
    assert "drops the select part of 'soa_3265'" in study.outcome("result").notes[0]


def test_a_step_that_needs_a_period_table_takes_the_ultimate_rates_of_a_reference_only(tmp_path):
    recipe = (
        '[sources.t]\nreference = "soa:2360"\npublish = true\n{}\n[steps.life]\nmethod = "life_table"\ninput = "t"\n'
    )
    study = derive(tmp_path, recipe.format(""))
    assert (study.outcome("t").table.kind, study.outcome("life").table.at([60])) == ("select", approx(0.008022))
    assert "drops the select part of 't'" in study.outcome("life").notes[0]
    with pytest.raises(TafelwerkError, match="select_rates"):
        derive(tmp_path, recipe.format('kind = "select"'))


def test_a_scale_by_calendar_year_is_not_taken_for_a_trend_of_each_year(tmp_path):
    recipe = """
        [sources.scale]
        reference = "soa:3135"
        {}
        [steps.later]
        method = "apply_trend"
        input = "soa:3534"
        trend = "scale"
        base_year = 2020
        year = 2021
        publish = true
    """
    with pytest.raises(TafelwerkError, match=r"a trend for each calendar year.*where\.year"):
        derive(tmp_path, recipe.format('kind = "trend"')).outcome("later")
    study = derive(tmp_path, recipe.format("where.year = 2030"))
    assert study.outcome("later").table.at([65]) == approx(0.99 * study.outcome("soa_3534").table.at([65]))
