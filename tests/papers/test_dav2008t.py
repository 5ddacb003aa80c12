import re
import shutil

import numpy as np
import polars as pl
import pytest
from support import PUBLIC, ROOT, derive, example

from tafelwerk.errors import spans

FOLDER = ROOT / "pipelines" / "dav2008t"
RECIPE = (FOLDER / "study.toml").read_text(encoding="utf-8")
PRINTED = pl.read_csv(FOLDER / "printed" / "appendix1_table.csv", infer_schema_length=None)
#: One unit in the last printed place, and the bits by which that differs in binary.
LAST_PLACE = 1e-6 + 1e-15


@pytest.fixture(scope="module")
def study():
    return example("dav2008t")


def beside(study, step, printed, keys=("sex", "age")):
    return printed.join(study.outcome(step).table.frame, on=keys, how="left")


def variant(root, recipe=RECIPE, files=None):
    shutil.copytree(FOLDER, root / "pipelines" / "study")
    return derive(root, recipe, files)


@pytest.mark.parametrize("order", ["second_order", "first_order"])
def test_all_244_rates_agree_with_print(study, order):
    rates = beside(study, order, PRINTED).drop_nulls("q")
    assert rates.height == 244
    assert (rates["q"] - rates[f"q_{order}"]).abs().max() <= LAST_PLACE


def test_crude_rates_agree_with_print(study):
    rates = beside(study, "crude", PRINTED.filter(pl.col("age").is_between(15, 75)))
    assert (rates["q"] - rates["q_raw"]).abs().max() <= 1e-6


def test_the_margins_are_computed(study):
    fluctuation = study.outcome("fluctuation").findings
    assert (round(fluctuation["margin"], 4), round(fluctuation["lives"]["m"])) == (0.0741, 125_044)
    totals = [study.outcome(name).findings["f"]["total_margin"] for name in ("first_order", "first_order_18")]
    assert totals == [0.34, 0.18]
    np.testing.assert_allclose(study.outcome("safety_levels").table.frame["level"], [0.76, 0.78, 0.9, 0.98], atol=0.01)


def test_the_100_premiums_and_reserves_agree_with_print(study):
    premiums = pl.read_csv(FOLDER / "printed" / "appendix2_3_premiums.csv")
    premiums = beside(study, "premiums", premiums, ("sex", "product", "entry_age", "end_age"))
    reserves = pl.read_csv(FOLDER / "printed" / "appendix4_5_reserves.csv")
    reserves = beside(study, "reserves", reserves, ("sex", "product", "duration"))
    errors = pl.concat([premiums["premium"] - premiums["dav2008t"], reserves["reserve"] - reserves["dav2008t"]])
    assert errors.count() == 100
    assert errors.abs().max() <= 0.006


def test_the_comparison_with_dav_1994_t_agrees_with_print(study):
    for figure, file, keys, count in (
        ("premium", "appendix2_3_premiums.csv", ("sex", "product", "entry_age", "end_age"), (80, 80)),
        ("reserve", "appendix4_5_reserves.csv", ("sex", "product", "duration"), (20, 18)),
    ):
        rows = beside(study, f"{figure}s_against_1994", pl.read_csv(FOLDER / "printed" / file), keys)
        errors = rows[f"dav1994t_{figure}"] - rows["dav1994t"], rows["first_order_ratio"] - rows["ratio"]
        assert tuple(each.count() for each in errors) == count
        assert max(each.abs().max() for each in errors) <= 0.005


def test_what_the_text_says_of_its_figures(study):
    # The preamble: lower than DAV 1994 T until age 88 for men and 87 for women.
    higher = study.outcome("rates_against_1994").table.frame.filter(pl.col("first_order_ratio") >= 1)
    assert dict(higher.group_by("sex").agg(pl.min("age")).rows()) == {"m": 88, "f": 87}
    # Section 2.3: women are lower at all ages.
    assert study.outcome("women_against_men").table.frame["women_ratio"].max() < 1
    # Anhang 6.5: at the central ages only the British table is lower.
    abroad = study.outcome("against_abroad").table.frame.filter(pl.col("age").is_between(30, 65))
    for _, rows in abroad.group_by("sex"):
        assert rows["britain_ratio"].median() < 1 < rows["austria_ratio"].min()


def test_reserves_are_negative_only_in_childhood_and_at_the_accident_hump(study):
    message = study.check("no_negative_reserves").message
    assert re.findall(r"all with entry at ([\d, -]+)\.", message) == ["0-8, 14-28", "0-8, 15-25"]


SIDE_STUDIES = """
[steps.all_ages]
method = "safety_level"
input = "second_order"
margin = "fluctuation"
portfolio = "experience"
age_ranges = [[6, 100]]
lives = 200_000
[steps.monotone]
method = "monotone_envelope"
input = "first_order"
direction = "rising"
side = "above"
ages = [11, 121]
"""


def test_the_side_remarks_of_chapter_4(tmp_path):
    study = variant(tmp_path, RECIPE + SIDE_STUDIES)
    assert study.outcome("all_ages").table.frame["level"][0] == pytest.approx(0.993, abs=0.0005)
    # "Until the late thirties" for men, and "the early thirties" for women.
    assert [study.outcome("monotone").findings[sex]["changed_ages"] for sex in "mf"] == ["22-37", "20-31"]


def test_only_the_chi_square_and_the_reserves_warn(study):
    warned = [(check.table, check.name) for check in study.checks() if not check.passed]
    assert warned == [("graduated", "chi_square"), ("first_order", "no_negative_reserves")]
    assert "failed" not in {check.result for check in study.checks()}


def test_no_printed_result_feeds_a_step(study):
    assert not [each for node in study.study.nodes.values() for each in node.inputs if each.startswith("printed")]


def test_one_more_death_changes_the_table(study, tmp_path):
    text = (FOLDER / "experience.csv").read_text().replace("m,21,64534,64\n", "m,21,64534,65\n")
    changed = variant(tmp_path, files={"experience.csv": text})
    before, after = (each.outcome("second_order").table for each in (study, changed))
    assert after.where(sex="m").at([21]) > before.where(sex="m").at([21])
    assert after.where(sex="f").frame.equals(before.where(sex="f").frame)


def test_the_order_of_rows_changes_nothing(study, tmp_path):
    shuffled = pl.read_csv(FOLDER / "experience.csv").sample(fraction=1, shuffle=True, seed=3)
    again = variant(tmp_path, files={"experience.csv": shuffled})
    for name in study.study.nodes:
        assert again.outcome(name).table.frame.equals(study.outcome(name).table.frame)


@pytest.mark.public_data
def test_the_official_population_table_reproduces_print(tmp_path):
    recipe = re.sub(r"\[sources\.population_(young|old)\].*?\n\n", "", RECIPE, flags=re.DOTALL)
    recipe = re.sub(r'"population_(young|old)"', '"population"', recipe)
    recipe += f"""
[sources.life_table]
kind = "period"
file = '{PUBLIC / "destatis" / "12621-0001_de_qx_1991-2024.csv"}'
where.year = 2003
[sources.census]
kind = "population"
file = '{PUBLIC / "hmd" / "DEUTNP.Population.txt"}'
where.year = 2003
[steps.population]
method = "whittaker_henderson"
input = "life_table"
weights = "census"
ages = [1, 100]
smoothing = 0.1
outside = "keep"
"""
    study = variant(tmp_path, recipe)
    rates = beside(study, "second_order", PRINTED).with_columns(error=(pl.col("q") - pl.col("q_second_order")).abs())
    young, old = rates.filter(pl.col("age") <= 70), rates.filter(pl.col("age") > 70)
    assert young["error"].max() <= LAST_PLACE
    assert (old["error"] / old["q_second_order"]).max() <= 0.0015
    joins = study.outcome("spliced").findings
    assert (joins["m"]["suggested_joins"][:2], joins["f"]["suggested_joins"]) == ([21, 72], [17, 73, 93])
    # The paper joins women at 18. At 17 the two curves all but meet, so the choice is within the last printed place.
    population, insured = (study.outcome(name).table.where(sex="f").at([17])[0] for name in ("population", "graduated"))
    assert abs(population - insured) < 1e-6
    # Abbildung 4: at the central ages, the sexes differ less among the insured than in the population.
    men, women = (study.outcome("population").table.where(sex=sex).at(range(30, 66)) for sex in "mf")
    assert study.outcome("women_against_men").table.at(range(30, 66), "women_ratio").mean() > (women / men).mean()


@pytest.mark.public_data
def test_abbildung_3_against_the_census_and_the_annuitants(tmp_path):
    tables = PUBLIC / "tables"
    recipe = f"""
[sources.census]
kind = "period"
file = "census.csv"
[sources.dav2004r]
kind = "period"
file = '{tables / "Germany_Annuities_DAV2004R.csv"}'
columns.q = "Aggregattafel qx(1999) 2. Ordnung"
year = 1999
[sources.trend]
kind = "trend"
file = '{tables / "Germany_Annuities_DAV2004R_Trends.csv"}'
columns.F = "F(x) Trend 1. Ordnung"
[steps.annuitants]
method = "apply_trend"
input = "dav2004r"
trend = "trend"
year = 2003
[steps.compared]
method = "compare_tables"
tables = ["second_order", "census", "annuitants"]
ages = [15, 75]
"""
    # DAV 1994 T starts from the census table of 1986/88.
    wide = pl.read_csv(tables / "Germany_Endowments_DAV1994T.csv", skip_rows=1, infer_schema_length=None).head(101)
    census = pl.concat(wide.select(sex=pl.lit(s), age="Alter", q=q) for s, q in (("m", "q_x"), ("f", "q_y")))
    compared = variant(tmp_path, RECIPE + recipe, {"census.csv": census}).outcome("compared").table
    assert compared.frame["census_ratio"].min() > 1
    # The text has the annuitants higher at 19-50 and 18-47, which does not follow from the published tables.
    higher = compared.frame.filter(pl.col("annuitants_ratio") > 1)
    assert [spans(higher.filter(sex=sex)["age"]) for sex in "mf"] == ["25-49", "18-19, 24-47"]


@pytest.mark.public_data
def test_the_librarys_austrian_table_is_that_of_the_census(study):
    for sex, file in (("m", "Male"), ("f", "Female")):
        wide = pl.read_csv(PUBLIC / "tables" / f"Austria_Census_{file}.csv", skip_rows=3, infer_schema_length=None)
        ours = study.outcome("austria").table.where(sex=sex).at(range(100))
        np.testing.assert_allclose(ours, wide["2000/02"].head(100), atol=1e-6)
