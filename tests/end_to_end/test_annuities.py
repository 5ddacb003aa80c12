"""The example `annuities`, against the truth of its simulated records and on real ones."""

import datetime
import re
import shutil
import tomllib

import numpy as np
import polars as pl
import pytest
from small_project import command
from support import PUBLIC, ROOT, example

import tafelwerk
from tafelwerk.recipe.evaluate import evaluate_check, evaluate_step

EXAMPLE = ROOT / "pipelines" / "annuities"
TRUTH = tomllib.loads((EXAMPLE / "simulate.toml").read_text(encoding="utf-8"))


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    root = tmp_path_factory.mktemp("annuities")
    assert command(None, "init", root, "--example", "annuities").exit_code == 0
    return example("annuities", root)


def row(study, risk):
    return study.outcome("reserve").table.where(risk=risk).frame.row(0, named=True)


def true_reserve(root):
    """Life by life and month by month, from exact ages."""
    day, months = datetime.date(2025, 1, 1), np.arange(12 * 68) / 12
    lives = pl.read_csv(root / "data/annuitants/*.csv", try_parse_dates=True).filter(status="active")
    lives = lives.group_by(
        "sex",
        age=((day - pl.col("birth_date")).dt.total_days() / 365.25 * 4).floor() / 4 + 1 / 8,
        paid=((day - pl.col("entry_date")).dt.total_days() / 365.25 * 2).floor().clip(0, 10) / 2 + 1 / 4,
        size=(pl.col("amount") / TRUTH["amount"]).log(2).round(),
    ).agg(pl.sum("amount"), doublings=((pl.col("amount") / TRUTH["amount"]).log(2) * pl.col("amount")).sum())
    total, middles = 0.0, months + 1 / 24
    for (sex,), own in lives.group_by("sex"):
        table = tafelwerk.read(TRUTH["table"], sex=sex)
        force = np.append(-np.log1p(-TRUTH["level"] * table.at(table.ages)), [1e3] * 70)
        age, paid = (own[name].to_numpy()[:, None] + middles for name in ("age", "paid"))
        hazard = force[age.astype(int)] * np.array([*TRUTH["selection"], 1])[np.minimum(paid, 5).astype(int)]
        hazard *= TRUTH["amount_factor"] ** (own["doublings"] / own["amount"]).to_numpy()[:, None]
        hazard *= np.exp(-TRUTH["trend"] * (5 + middles)) / 12
        total += own["amount"].to_numpy() @ (np.exp(hazard - hazard.cumsum(axis=1)) @ 1.01**-months) / 12
    return total


def test_it_runs_without_a_warning_and_publishes_both_orders(study):
    assert [str(check) for check in study.checks() if not check.passed] == []
    first, second = (study.published()[name] for name in ("first_order", "second_order"))
    for table in (first, second):
        assert (table.kind, table.keys, table.sexes) == ("generation", ("sex", "birth_year", "age"), ["m", "f"])
        assert table.frame["birth_year"].unique().sort().to_list() == list(range(1900, 2031))
    assert ((first.frame["q"] < second.frame["q"]) | (second.frame["age"] == 121)).all()


def test_the_true_reserve_lies_within_the_stated_bounds(study):
    true, estimate = true_reserve(study.project.root), row(study, "estimate")
    assert estimate["reserve_lower"] < true < estimate["reserve_upper"] < estimate["first_order_reserve"]


def test_with_the_true_trend_the_bounds_of_the_level_alone_hold(study, tmp_path):
    shutil.copytree(study.project.root / "data", tmp_path / "data")
    recipe = (EXAMPLE / "study.toml").read_text(encoding="utf-8").replace("[1870, 2030]", "[1895, 2030]")
    block = '[sources.trend]\nkind = "trend"\nfile = "trend.csv"\n[steps.trend_risk]'
    folder = tmp_path / "pipelines" / "annuities"
    folder.mkdir(parents=True)
    (folder / "study.toml").write_text(re.sub(r"(?s)\[steps\.undamped_trend].*\[steps\.trend_risk]", block, recipe))
    pl.DataFrame({"sex": "u", "age": range(122), "F": TRUTH["trend"]}).write_csv(folder / "trend.csv")
    level = row(example("annuities", tmp_path), "level")
    assert level["reserve_lower"] < true_reserve(tmp_path) < level["reserve_upper"] < 1.02 * level["reserve"]


def test_selection_and_the_effect_of_amount_are_found(study):
    found = study.outcome("selection").table.frame.filter(pl.col("policy_year") <= 5)
    true = np.tile(TRUTH["selection"], 2)
    factor, upper = found["factor"].to_numpy(), found["factor_upper"].to_numpy()
    # Ten factors at once, so three standard errors.
    assert (np.abs(np.log(factor / true)) < 3 * np.log(upper / factor) / 1.96).all()
    assert found["factor_upper"][0] < 1
    # For lognormal amounts, weighting by them moves ln amount by its variance.
    ratio = TRUTH["amount_factor"] ** (0.8**2 / np.log(2))
    ratios = study.outcome("graduated").findings["amounts_to_lives_ratio"]
    assert ratios == pytest.approx({"m": ratio, "f": ratio}, abs=0.025)


def test_a_first_order_above_second_order_is_stopped_and_an_equal_one_warns(study):
    tables = {name: study.outcome(name).table for name in study.study.nodes}
    swapped = {"first_order": tables["second_order"], "second_order": tables["first_order"]}
    assert evaluate_check(study.study.checks["below_second_order"], swapped).blocks
    step = study.study.nodes["reserve"]
    bare = evaluate_step(step, {name: tables[name.replace("first", "second")] for name in step.inputs})
    assert [check.name for check in bare.checks if not check.passed] == ["covers_run_off"]
    assert 0.3 < bare.findings["probability"]["all"] < 0.5


def manual(path):
    page = (ROOT / "docs" / "annuities.md").read_text(encoding="utf-8")
    return re.search(rf"(?s)```\w+ {path}\n(.*?)```", page)[1]


@pytest.mark.public_data
@pytest.mark.parametrize(
    ("file", "years"),
    [("hmd/DEUTW.Mx_1x1.txt", "1986, 2015"), ("destatis/12621-0001_de_qx_1991-2024.csv", "1992, 2018")],
)
def test_canadian_annuitants_with_a_german_trend_as_the_manual_says(tmp_path, file, years):
    folder = tmp_path / "pipelines" / "annuities"
    shutil.copytree(EXAMPLE, folder)
    (tmp_path / "data/annuitants").mkdir(parents=True)
    shutil.copy(PUBLIC / "records/canlifins.csv", tmp_path / "data/annuitants")
    trend = manual("trend.toml").replace("DEUTW.Mx_1x1.txt", (PUBLIC / file).as_posix()).replace("1986, 2015", years)
    recipe = (folder / "study.toml").read_text(encoding="utf-8")
    recipe = re.sub(r"(?s)\[sources\.experience].*?(?=\[sources\.in_force])", manual("block.toml"), recipe)
    (folder / "study.toml").write_text(re.sub(r"(?s)# THE TREND.*?(?=# SECOND)", trend, recipe), encoding="utf-8")
    (folder / "lives.sql").write_text(manual("pipelines/annuities/lives.sql"))
    study = example("annuities", tmp_path)
    assert [f"{check.table}.{check.name}" for check in study.checks() if not check.passed] == ["graduated.sound_claims"]
    # Frees, Carriere and Valdez's Gompertz law for these men, at an age with many deaths.
    published = 1 - np.exp(np.exp((75 - 86.369) / 9.831) * (1 - np.exp(1 / 9.831)))
    first, second = (
        study.published()[n].where(sex="m", birth_year=1916).at([75]) for n in ("first_order", "second_order")
    )
    assert second == pytest.approx(published, rel=0.08) and 0.8 * second < first < 0.95 * second
    assert row(study, "all")["probability"] > 0.95
