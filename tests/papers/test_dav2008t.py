import re
import shutil

import numpy as np
import polars as pl
import pytest
from support import PUBLIC, ROOT, derive, example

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


def test_only_the_chi_square_warns(study):
    assert [(check.table, check.name) for check in study.checks() if not check.passed] == [("graduated", "chi_square")]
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
