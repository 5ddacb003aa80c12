"""Trends by age and year, against a walk through the years."""

import math

import numpy as np
import polars as pl
import pytest
from grammar import by_hand, rows
from pytest import approx

import tafelwerk
from tafelwerk import Table, TafelwerkError
from tafelwerk.report.charts.plots import table_chart
from tafelwerk.report.exports.xtbml import as_xtbml
from tafelwerk.toolkit.trends import summed_improvement

AGES, YEARS = range(60, 66), range(2010, 2015)


def F(sex, age, year):
    return 0.01 + 0.002 * (min(year, 2014) - 2010) ** 2 - 0.001 * (age - 60) + 0.004 * (sex == "f")


def walked(sex, age, start, end):
    """Month by month."""
    months = range(round(12 * min(start, end)), round(12 * max(start, end)))
    return math.copysign(1, end - start) * sum(F(sex, age, month // 12) / 12 for month in months)


def q(sex, age, **_):
    return 0.01 * 1.1 ** (age - 60) * (0.6 if sex == "f" else 1)


SCALE = ("trend_by_year", rows(lambda **cell: {"F": F(**cell)}, age=AGES, year=YEARS))
BASE = ("period", rows(lambda **cell: {"q": q(**cell)}, age=AGES), "year = 2012.5")
GENERATIONS = 'method = "generation_table"; input = "base"; trend = "scale"; birth_years = '


def test_the_summed_improvement_is_that_of_a_walk_in_either_direction():
    rng = np.random.default_rng(0)
    x, (start, end) = rng.integers(60, 66, 200), rng.integers(12 * 2010, 12 * 2020, (2, 200)) / 12
    found = summed_improvement(Table(*SCALE).where(sex="f"), x, start, end)
    assert found == approx([walked("f", *each) for each in zip(x, start, end, strict=True)], abs=1e-13)


def test_generations_and_periods_follow_the_trend_of_each_year(step):
    table = step(GENERATIONS + "[1950, 1960]", base=BASE, scale=SCALE).table
    ours, wanted = by_hand(
        table, lambda sex, birth_year, age: q(sex, age) * math.exp(-walked(sex, age, 2012.5, birth_year + age))
    )
    assert ours == approx(wanted, rel=1e-12)
    table = step('method = "apply_trend"; input = "base"; trend = "scale"; year = 2010', base=BASE, scale=SCALE).table
    ours, wanted = by_hand(table, lambda sex, age: q(sex, age) * math.exp(walked(sex, age, 2010, 2012.5)))
    assert ours == approx(wanted, rel=1e-12)


def test_a_class_of_one_year_moves_through_the_later_years(study):
    steps = """
        [steps.classes]
        method = "apply_factors"
        input = "base"
        factors = 1
        per = ["year"]
        [steps.moved]
        method = "apply_trend"
        input = "classes"
        trend = "scale"
        year = 2016
    """
    base = ("period", rows(lambda **cell: {"q": q(**cell)}, age=AGES, year=[2010, 2011]), 'keys = ["year"]')
    table = study(steps, base=base, scale=SCALE).outcome("moved").table
    ours, wanted = by_hand(table, lambda sex, age, year: q(sex, age) * math.exp(-walked(sex, age, year, 2016)))
    assert ours == approx(wanted, rel=1e-12)


def test_missing_years_and_ages_are_refused_and_the_cures_work(study):
    steps = """
        [steps.earlier]
        method = "extend_years"
        input = "scale"
        first_year = 2005
        [steps.older]
        method = "extend"
        input = "earlier"
        ages = [60, 65]
    """
    for trend in ("scale", "earlier", "older"):
        steps += f"[steps.on_{trend}]\n{GENERATIONS.replace('; ', chr(10)).replace('scale', trend)}[1945, 1946]\n"
    worked = study(steps, base=BASE, scale=(*SCALE, "where.age = [60, 63]"))
    with pytest.raises(TafelwerkError, match=r"from 2010 to 2011.*`extend_years` and `first_year = 2005`"):
        worked.outcome("on_scale")
    with pytest.raises(TafelwerkError, match=r"no F at age 64-65.*`extend`"):
        worked.outcome("on_earlier")
    oldest = worked.outcome("on_older").table.where(sex="m", birth_year=1945)
    assert oldest.at([60, 65]) == approx(
        [q("m", 60) * math.exp(5 * 0.01 + walked("m", 60, 2010, 2012.5)), q("m", 65) * math.exp(0.007 + 0.009 + 0.0075)]
    )
    with pytest.raises(TafelwerkError, match="no row for sex f, year 2012"):
        study("", scale=("trend_by_year", SCALE[1].filter(pl.col("year") != 2012))).outcome("scale")


@pytest.mark.parametrize(
    ("keys", "formula"),
    [
        ('"apply_factors"; input = "scale"; factors = 0.5', lambda **cell: F(**cell) / 2),
        ('"rounding"; input = "scale"; decimals = 1', lambda **cell: 0),
        ('"whittaker_henderson"; input = "scale"; smoothing = 10', F),
        ('"adjust_trend"; input = "scale"; surcharge = 0.01', lambda **cell: -math.log(math.exp(-F(**cell)) - 0.01)),
        ('"one_sex_for_all"; input = "scale"; sex = "f"', lambda sex, **cell: F("f", **cell)),
        (
            '"splice"; segments = [["flat", 60, 61], ["scale", 62, 65]]',
            lambda **cell: F(**cell) if cell["age"] > 61 else 0.02,
        ),
    ],
)
def test_steps_along_age_act_on_each_year(step, keys, formula):
    table = step(f"method = {keys}", scale=SCALE, flat=("trend", rows(lambda **_: {"F": 0.02}, age=AGES))).table
    ours, wanted = by_hand(table, formula, "F")
    assert (table.kind, set(table.frame["year"]), ours) == ("trend_by_year", set(YEARS), approx(wanted))


@pytest.mark.parametrize("text", ["age,2020,2021\n60,1,2\n", "year,age,improvement\n2020,60,1\n2021,60,2\n"])
def test_a_file_must_say_which_step_its_years_stand_for(tmp_path, text):
    (path := tmp_path / "scale.csv").write_text(text)
    keys = {"kind": "trend_by_year", "unit": "per_cent", "columns": {"improvement": "value"} if text[0] == "a" else {}}
    with pytest.raises(TafelwerkError, match='trend_year = "to"'):
        tafelwerk.read(path, **keys)
    for stated, first in (("to", 2019), ("from", 2020)):
        frame = tafelwerk.read(path, trend_year=stated, **keys).frame
        assert frame["year"].to_list() == [first, first + 1]
        assert frame["F"].to_list() == approx([-math.log(0.99), -math.log(0.98)])


def test_it_is_drawn_and_comes_back_from_xtbml(tmp_path):
    table = Table(*SCALE, name="scale").where(sex="m")
    assert table_chart(table).title == "Trend over time"
    manifest = dict.fromkeys(("study", "release", "created", "tafelwerk", "citation", "title"), "x")
    manifest |= {"recipe": {"sha256": ""}, "steps": [{"name": "scale", "description": ""}]}
    (path := tmp_path / "scale.xml").write_bytes(as_xtbml([table], manifest))
    back = tafelwerk.read(path)
    assert back.kind == "trend_by_year"
    assert back.frame["year"].to_list() == table.frame["year"].to_list()
    assert back.frame["F"].to_list() == approx(table.frame["F"].to_list(), rel=1e-14)


def test_mp_2014_gives_the_published_factors_from_2014_back_to_2006():
    for scale, factors in ((3136, 3140), (3135, 3139)):
        trend, wanted = (
            tafelwerk.read(f"soa:{scale}"),
            tafelwerk.read(f"soa:{factors}", kind="values", keys=["age"]).frame,
        )
        found = np.exp(-summed_improvement(trend, wanted["age"], 2006, 2014))
        assert found == approx(wanted["value"].to_numpy(), rel=0, abs=1e-14)
    assert found[65 - 20] == approx(0.87257116791, abs=5e-12)
