"""The example `company`, unedited, on insurers of every size and shape."""

import shutil

import numpy as np
import polars as pl
import pytest
from support import PUBLIC, ROOT

from tafelwerk import TafelwerkError
from tafelwerk.cli.simulate import simulate_example
from tafelwerk.engine.derivation import Derivation
from tafelwerk.engine.project import Project

EXAMPLE = ROOT / "pipelines" / "company"
#: A truth that is not the recipe's reference in shape: 55 % of it when young, and all of it when old.
TRUTH = pl.read_csv(ROOT / "pipelines/dav2008t/printed/appendix1_table.csv").select(
    "sex", "age", q=pl.col("q_second_order") * (0.55 + 0.45 * ((pl.col("age") - 30) / 60).clip(0, 1))
)
FIXED_END = 'end = "latest"', "end = 2024-12-31"


def company(root, *edits):
    shutil.copytree(EXAMPLE, root / "pipelines" / "company")
    project = Project(root)
    recipe = project.recipe("company").read_text(encoding="utf-8")
    for old, new in edits:
        assert recipe.count(old) == 1
        recipe = recipe.replace(old, new)
    project.recipe("company").write_text(recipe, encoding="utf-8")
    return Derivation(project, project.study("company"))


def simulate(root, *settings):
    TRUTH.write_csv(root / "truth.csv")
    (root / "simulate.toml").write_text(
        "\n".join(['table = "truth.csv"', "level = 1", 'format = "parquet"', *settings])
    )
    return simulate_example(root / "simulate.toml", root / "data")


def warnings(study):
    return {check.name for check in study.checks() if not check.passed}


def assert_whole_tables(study, sexes):
    second, first = (study.outcome(name).table for name in ("second_order", "first_order"))
    assert second.sexes == first.sexes == list(sexes)
    for sex in sexes:
        q, loaded = (table.where(sex=sex).at(range(122)) for table in (second, first))
        assert q.min() > 0
        assert q[-1] == 1
        assert (np.diff(q[35:]) > 0).all()
        assert (loaded >= np.minimum(1.12 * q, 1)).all()


def test_the_example_passes_every_check_and_finds_its_truth(tmp_path):
    files = simulate_example(EXAMPLE / "simulate.toml", tmp_path / "data")
    assert [file.relative_to(tmp_path).as_posix() for file in files[:2]] == [
        f"data/policies/simulated_0{n}.csv" for n in (1, 2)
    ]
    study = company(tmp_path)
    assert warnings(study) == set()
    published = {name for name, node in study.study.nodes.items() if node.publish}
    assert published == {"experience", "actual_expected", "second_order", "first_order"}
    assert_whole_tables(study, "mf")
    total = study.outcome("actual_expected").findings["total"]
    assert total["ratio_lower"] < 0.85 < total["ratio_upper"]
    for sex in "mf":
        q, reference = (study.outcome(n).table.where(sex=sex).at(range(45, 91)) for n in ("second_order", "reference"))
        assert q == pytest.approx(0.85 * reference, rel=0.1)


@pytest.mark.parametrize(
    ("settings", "sexes"),
    [
        pytest.param(["policies = 1_000_000"], "mf", id="large"),
        pytest.param(["policies = 80_000"], "mf", id="middling"),
        pytest.param(["policies = 80_000", "men = 0"], "f", id="women only"),
        pytest.param(["policies = 300_000", "entry_ages = [35, 40]", "expiry_age = 60"], "mf", id="narrow"),
        pytest.param(["policies = 10_000", "entry_ages = [70, 85]"], "mf", id="old"),
    ],
)
def test_the_table_is_near_a_truth_of_another_shape(tmp_path, settings, sexes):
    simulate(tmp_path, *settings)
    study = company(tmp_path)
    assert not warnings(study) & {"own_shape", "total_deaths", "rises_with_age", "deaths_fully_reported"}
    assert_whole_tables(study, sexes)
    cells = study.outcome("crude").table.frame.select("sex", "age", "exposure")
    cells = cells.join(study.outcome("second_order").table.frame, ["sex", "age"]).join(TRUTH, ["sex", "age"])
    # In standard errors of each age's crude rate, whose squares would average 1.
    errors = (cells["q"] - cells["q_right"]) / (cells["q_right"] / cells["exposure"]).sqrt()
    assert errors.abs().max() < 2
    assert (errors**2).mean() < 0.25


def test_a_small_insurer_gets_a_table_near_the_truth_and_a_warning(tmp_path):
    [file] = simulate(tmp_path, "policies = 1500")
    # The fewest columns that a study can do with.
    pl.read_parquet(file).select("sex", "birth_date", "entry_date", "exit_date", "status").write_csv(
        file.with_name("own.csv")
    )
    file.unlink()
    study = company(tmp_path)
    assert "own_shape" in warnings(study)
    assert_whole_tables(study, "mf")
    for sex in "mf":
        lives = study.outcome("crude").table.where(sex=sex)
        expected = lives.frame["exposure"].to_numpy()
        found = expected @ study.outcome("second_order").table.where(sex=sex).at(lives.ages)
        true = expected @ TRUTH.filter(sex=sex)["q"].to_numpy()[lives.ages]
        assert abs(found - true) < 2 * np.sqrt(true)


@pytest.mark.parametrize(("period", "years"), [("end = 2022-12-31", "2023-2024"), ("start = 2017-01-01", "2015-2016")])
def test_a_study_period_beyond_the_records_publishes_nothing(tmp_path, period, years):
    simulate(tmp_path, "policies = 20_000", period)
    with pytest.raises(TafelwerkError, match=f"Mortality in {years} .* narrow the source's `start` and `end`"):
        company(tmp_path, FIXED_END).checks()


def test_the_example_follows_the_records_to_their_last_whole_year(tmp_path):
    simulate(tmp_path, "policies = 20_000", "end = 2023-09-30")
    outcome = company(tmp_path).outcome("experience")
    assert (outcome.table.meta["end"], outcome.table.frame["year"].max()) == ("2022-12-31", 2022)
    assert all(check.passed for check in outcome.checks)


def test_half_a_year_without_deaths_warns(tmp_path):
    simulate(tmp_path, "policies = 50_000", "end = 2024-06-30")
    assert {"deaths_fully_reported", "events_cover_period"} <= warnings(company(tmp_path, FIXED_END))


def test_first_order_covers_the_claims_of_persons_with_several_policies_and_an_effect_of_amount(tmp_path):
    simulate(tmp_path, "policies = 40_000", "policies_per_person = 1.5", "amount_factor = 1.45", "expiry_age = 75")
    study = company(tmp_path)
    assert warnings(study) == set()
    assert study.outcome("graduated").findings["dispersion"]["lives"] > 1.3
    cells = study.outcome("ultimate").table.frame.join(study.outcome("first_order").table.frame, ["sex", "age"])
    assert 0.6 < cells["amount_deaths"].sum() / (cells["amount_initial_exposure"] * cells["q"]).sum() < 0.85
    shutil.copytree(tmp_path / "data", tmp_path / "persons" / "data")
    persons = company(tmp_path / "persons", ("# count =", "count ="))
    assert persons.outcome("graduated").findings["dispersion"] == {"lives": 1, "amounts": 1}


def test_a_trend_warns(tmp_path):
    simulate(tmp_path, "policies = 100_000", "trend = 0.025")
    assert warnings(company(tmp_path)) == {"no_trend"}


def test_adverse_selection_warns(tmp_path):
    simulate(tmp_path, "policies = 50_000", "selection = [3, 3]")
    assert "selection_lowers" in warnings(company(tmp_path))


@pytest.mark.public_data
def test_a_real_portfolio_needs_only_its_period_and_its_word_for_death(tmp_path):
    (tmp_path / "data" / "policies").mkdir(parents=True)
    shutil.copy(PUBLIC / "records" / "MyPortfolio.csv", tmp_path / "data" / "policies")
    study = company(tmp_path, ("start = 2015", "start = 1996"), ('"death"]', '"deceased"]'))
    # Half of its entry dates are the start of observation, so the early policy years are not select at all.
    assert "selection_lowers" in warnings(study)
    assert study.outcome("experience").findings["deaths"] == 4335
    assert_whole_tables(study, "mf")
