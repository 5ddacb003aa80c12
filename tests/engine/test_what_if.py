"""`try`, `explain`, the summary of `diff`, and the checks against the approved release."""

import json
import shutil
import subprocess
import sys

import numpy as np
import polars as pl
import pytest
from portfolios import Portfolio
from small_project import RECIPE, cells, command, current, deliver, refresh, start
from support import ROOT, write_study

from tafelwerk import read_lineage, read_table
from tafelwerk.engine import explaining, manifests, publishing
from tafelwerk.engine.approving import approve
from tafelwerk.engine.project import Project
from tafelwerk.engine.trying import try_changes

BY = "Appointed actuary"
POLICIES = """
[sources.experience]
kind = "policies"
folder = "policies"
start = 2015-01-01
end = 2024-12-31
death = ["death"]

[steps.crude]
method = "crude_rates"
input = "experience"

[steps.second_order]
method = "graduate_on_reference"
input = "crude"
reference = "printed:dav2008t_second_order"

[steps.first_order]
method = "add_margins"
input = "second_order"
cover = "death"
error = 0.1
publish = true
"""


@pytest.fixture(autouse=True)
def no_plots(monkeypatch):
    """The steps' plots take most of a small run, and nothing here looks at them."""
    monkeypatch.setattr(publishing, "plots_of", lambda derivation, name: [])


@pytest.fixture
def root(tmp_path):
    refresh(start(tmp_path / "project"))
    return tmp_path / "project"


def result(root, *arguments):
    done = command(root, *arguments, "--json")
    assert done.exit_code == 0, done.stderr
    return json.loads(done.stdout)


def assert_adds_up(found, order):
    assert found["order"] == order and found["effects"]
    for effect in found["effects"]:
        assert list(effect["causes"]) == order
        assert sum(effect["causes"].values()) == pytest.approx(effect["after"] - effect["before"], rel=0, abs=1e-13)


def test_data_period_and_margin_give_three_parts_that_each_equal_a_try(tmp_path, monkeypatch):
    policies = Portfolio(tmp_path / "all.parquet", policies=8000).policies
    root, period, margin = tmp_path / "project", "sources.experience.start=2017-01-01", "steps.first_order.error=0.2"
    write_study(root, POLICIES)
    deliver(root, "one.csv", policies[::2].write_csv(), "policies")
    refresh(root)
    deliver(root, "two.csv", policies[1::2].write_csv(), "policies")
    stages = ([], ["--set", period], ["--set", period, "--set", margin])
    tries = [result(root, "try", "study", *sets)["effects"] for sets in stages]
    write_study(root, POLICIES.replace("2015-01-01", "2017-01-01").replace("error = 0.1", "error = 0.2"))
    # A run leaves large files to `explain`.
    monkeypatch.setattr(manifests, "BYTES_IN_A_RUN", 1000)
    stored = refresh(root)[0].manifest["changes"]["explanation"]
    assert_adds_up(stored, ["experience: data + experience: parameters", "first_order: parameters"])
    assert "reads the records again" in (current(root) / "report.html").read_text(encoding="utf-8")

    found = result(root, "explain", "study")
    assert_adds_up(found, ["experience: data", "experience: parameters", "first_order: parameters"])
    assert len(found["effects"]) == 6
    for effect, *tried in zip(found["effects"], *tries, strict=True):
        assert len({(e["table"], e["sex"], e["figure"], e["before"]) for e in [effect, *tried]}) == 1
        levels = [effect["before"], *(each["after"] for each in tried)]
        assert list(effect["causes"].values()) == list(np.diff(levels)) and all(effect["causes"].values())
        assert levels[-1] == effect["after"]


def test_the_report_has_the_waterfall_and_diff_a_summary_before_its_full_account(root):
    deliver(root, "two.csv", cells(2, 1.5))
    loaded = '[steps.loaded]\nmethod = "add_margins"\ninput = "second_order"\ncover = "death"\nerror = 0.05\n'
    write_study(root, RECIPE.replace('"second_order"\ncover', '"loaded"\ncover') + loaded)
    second = refresh(root)[0]
    found = result(root, "explain", "study", 1, 2)
    assert_adds_up(found, ["experience: data", "first_order: parameters"])
    assert all(e["causes"]["first_order: parameters"] == 0 for e in found["effects"] if e["table"] == "second_order")
    report = (current(root) / "report.html").read_text(encoding="utf-8")
    parts = [part for effect in found["effects"] for part in effect["causes"].values() if part]
    assert len(parts) == 9 and all(f'<td class="part">{part:+,.3f}</td>' in report for part in parts)
    approve(Project(root), "study", by=BY, reasons={c.key: "Meant" for c in second.checks if not c.passed})
    assert result(root, "explain", "study", 1, "approved") == found
    assert_adds_up(result(root, "explain", "study", 2, 1), found["order"])

    summary, whole = (command(root, "diff", "study", *more).stdout for more in (["--summary"], []))
    assert whole.startswith(summary) and whole.removeprefix(summary).startswith("\nInputs\n  data/cells/two.csv: added")
    assert "1 file added" in summary and "release.drift" in summary and len(summary.splitlines()) <= 24


def test_a_change_that_cannot_stand_alone_counts_with_the_next(root):
    deliver(root, "one.csv", cells(2).replace("exposure", "x17"))
    write_study(root, RECIPE.replace('keys = ["company"]', 'keys = ["company"]\ncolumns.exposure = "x17"'))
    refresh(root)
    done = command(root, "explain", "study", "--json")
    assert_adds_up(json.loads(done.stdout), ["experience: data + experience: parameters"])
    assert "cannot be derived after 'experience: data' alone" in done.stderr


def test_own_methods_and_other_software_are_causes(tmp_path):
    module = start(tmp_path, RECIPE + '[steps.own]\nmethod = "scaled"\ninput = "first_order"\npublish = true\n')
    (module := module / "methods" / "mine.py").parent.mkdir()
    text = """from typing import Annotated
from tafelwerk import Input, Result, Table, method
@method("period")
def scaled(input: Annotated[Table, Input("period")]) -> Result:
    '''Scale.'''
    return Result({"age": input.ages, "q": 1.5 * input.at(input.ages)})
"""
    module.write_text(text)
    first = refresh(tmp_path)[0]
    module.write_text(text.replace("1.5", "1.6"))
    deliver(tmp_path, "two.csv", cells(2))
    second = refresh(tmp_path)[0]
    assert_adds_up(own := second.manifest["changes"]["explanation"], ["experience: data", "own methods"])
    assert {effect["table"] for effect in own["effects"] if effect["causes"]["own methods"]} == {"own"}

    # As if an earlier version had made of the same recipe what is now the first order.
    tables = first.tables() | {"second_order": first.table("first_order")}
    old = explaining.Side({**first.manifest, "code_version": "earlier"}, tables, first.methods())
    cache = explaining.Borrowed(tmp_path / "warehouse", None)
    found = explaining.split(Project(tmp_path), cache, old, explaining.Side.of(second))
    assert_adds_up(found, ["software", "experience: data", "own methods"])
    for effect, same_software in zip(found["effects"], own["effects"], strict=True):
        assert effect["causes"] == {"software": same_software["before"] - effect["before"], **same_software["causes"]}


def test_a_release_in_format_1_is_explained_and_tried(tmp_path):
    root = shutil.copytree(ROOT / "tests/compatibility/format1", tmp_path / "project")
    approve(Project(root), "study", by=BY)
    deliver(root, "two.csv", cells(2))
    tried = result(root, "try", "study", "--against", "approved")["effects"]
    refresh(root)
    assert_adds_up(found := result(root, "explain", "study", "approved"), ["software", "experience: data"])
    assert [effect["after"] for effect in found["effects"]] == [effect["after"] for effect in tried]


def test_a_try_writes_a_draft_and_nothing_else(root, tmp_path):
    def files():
        return {path: path.read_bytes() for path in root.rglob("*") if path.is_file() and path.suffix != ".duckdb"}

    before, out = files(), tmp_path / "draft"
    found = result(root, "try", "study", "--set", "steps.first_order.error = 0.3", "--out", out)
    assert {effect["table"] for effect in found["effects"]} == {"first_order"}
    assert [(flip["name"], flip["after"]) for flip in found["flips"]] == [("drift", "failed")]
    assert files() == before and refresh(root)[1] == set()
    second_order = read_table(current(root) / "second_order.parquet").frame["q"]
    assert read_table(out / "first_order.parquet").frame["q"].to_numpy() == pytest.approx(1.3 * second_order)
    assert read_lineage(out / "first_order.parquet")["release"] is None
    assert "DRAFT" in command(None, "lineage", out / "first_order.parquet").stdout
    report = (out / "report.html").read_text(encoding="utf-8")
    assert "<b>DRAFT.</b>" in report and "New against old: first_order" in report and "Approved by" not in report
    flips = result(
        root, "try", "study", "--set", "steps.second_order.order=1", "--set", "steps.second_order.smoothing=50"
    )
    assert {"name": "chi_square", "before": "passed", "after": "failed"}.items() <= next(
        flip for flip in flips["flips"] if flip["name"] == "chi_square"
    ).items()


def test_a_try_reuses_the_cache_and_imports_neither_dagster_nor_matplotlib(root):
    code = """import sys
from pathlib import Path
from tafelwerk.engine import derivation, trying
derivation.load_source = None
assert trying.try_changes(trying.Project(Path(sys.argv[1])), "study", {"steps.first_order.error": 0.2}).effects
import tafelwerk.cli.try_
assert not {"dagster", "matplotlib"} & sys.modules.keys()"""
    subprocess.run([sys.executable, "-c", code, root], check=True)


def test_a_try_before_any_run_is_held_against_the_recipe(tmp_path):
    found = result(start(tmp_path), "try", "study", "--set", "steps.first_order.error=0.3", "--out", tmp_path / "draft")
    assert found["against"] is None and len(found["effects"]) == 3 and not (tmp_path / "warehouse").exists()


def test_a_mistaken_try_is_told_the_cure(root):
    for arguments, code, text in [
        (["--set", "steps.first_order.eror=0.1"], 1, "Did you mean 'error'?"),
        (["--set", "steps.frist_order.error=0.1"], 1, "Did you mean 'first_order'?"),
        (["--set", "step.first_order.error=0.1"], 1, "Did you mean 'steps'?"),
        (["--set", "first_order.error=0.1"], 1, "Did you mean 'steps.first_order.error'?"),
        (["--set", "steps.first_order.error='high'"], 1, "valid number"),
        (["--set", "steps.first_order.error=0,1"], 2, "not TOML"),
        (["--set", "steps.first_order.error=0.1\nother=1"], 2, "not TOML"),
        (["--set", "steps.first_order.error"], 2, "not KEY=TOML"),
        (["--against", "approved"], 1, "no approved release"),
        (["--against", "last"], 2, "names no release"),
        (["--out", root / "warehouse/approved/study"], 1, "lies in the warehouse"),
    ]:
        done = command(root, "try", "study", *arguments)
        assert (done.exit_code, text in done.stderr) == (code, True), done.stderr


def test_a_further_release_does_not_clear_the_drift_from_the_approved_one(root):
    approve(Project(root), "study", by=BY)
    for error in ("0.3", "0.301"):
        write_study(root, RECIPE.replace("error = 0.1", f"error = {error}"))
        [drift] = [check for check in refresh(root)[0].checks if check.name == "drift"]
        assert not drift.passed and "since release 1 " in drift.message


YEARLY = RECIPE.replace('keys = ["company"]\n', "").replace('input = "experience"', 'input = "ultimate"')
YEARLY += '[steps.ultimate]\nmethod = "aggregate"\ninput = "experience"\nwhere.policy_year = [2, 2]\n'


def year(number, level=1.0, new_business=100_000):
    """The first policy year has half the ultimate mortality."""
    ages, rng = np.arange(40, 71), np.random.default_rng(number)
    parts = [
        {"policy_year": k, "exposure": lives, "deaths": rng.binomial(lives, level * k * 0.001 * 1.09 ** (ages - 40))}
        for k, lives in ((1, new_business), (2, 20_000))
    ]
    return pl.concat(pl.DataFrame({"sex": "m", "age": ages, "year": number, **part}) for part in parts)


def new_experience(root):
    return next((c for c in try_changes(Project(root), "study", {}).checks if c.name == "new_experience"), None)


@pytest.mark.parametrize("published", ["both", "first order only", "without its years listed"])
def test_new_years_are_held_against_the_approved_table(tmp_path, published, monkeypatch):
    only_loaded = published == "first order only"
    write_study(tmp_path, YEARLY.replace("0.5\npublish = true", "0.5") if only_loaded else YEARLY)
    deliver(tmp_path, "old.csv", pl.concat([year(2021), year(2022)]).write_csv())
    with monkeypatch.context() as patch:
        if published == "without its years listed":
            record = manifests._step_record
            patch.setattr(manifests, "_step_record", lambda *a: {k: v for k, v in record(*a).items() if k != "years"})
        release = refresh(tmp_path)[0]
    approve(Project(tmp_path), "study", by=BY, reasons={c.key: "Chance" for c in release.checks if not c.passed})
    assert new_experience(tmp_path) is None

    # Ten times the new business lowers the deaths per life, but not those of the ultimate policy years.
    deliver(tmp_path, "new.csv", year(2023, new_business=1_000_000).write_csv())
    assert new_experience(tmp_path).passed
    for level in (0.8, 1.2):
        deliver(tmp_path, "new.csv", (new := year(2023, level)).write_csv())
        [found] = new_experience(tmp_path).offending
        table = release.table("first_order" if only_loaded else "second_order")
        assert (found["table"], found["years"]) == (table.name, "2023")
        assert found["deaths"] == new.filter(policy_year=2)["deaths"].sum()
        assert found["expected"] == pytest.approx(20_000 * table.frame["q"].sum())
    assert "release.new_experience" in {check.key for check in refresh(tmp_path)[0].checks if not check.passed}

    withholding = '[steps.levels]\nmethod = "actual_expected"\ninput = "ultimate"\nreference = "second_order"\n'
    recipe = (tmp_path / "pipelines/study/study.toml").read_text(encoding="utf-8")
    write_study(tmp_path, f"{recipe}{withholding}min_deaths = 10_000\n")
    hidden = new_experience(tmp_path)
    assert not hidden.passed and "too few to show" in hidden.message and "deaths" not in hidden.offending[0]
    write_study(tmp_path, recipe)

    # With none of the years that it has seen, only a table without margins can be judged.
    (tmp_path / "data/cells/old.csv").unlink()
    assert new_experience(tmp_path) is None if only_loaded else not new_experience(tmp_path).passed


def test_deaths_that_come_several_at_a_time_prove_less_of_a_new_year(tmp_path):
    write_study(tmp_path, YEARLY)
    thirtyfold = pl.col("exposure", "deaths") * 30
    deliver(tmp_path, "old.csv", pl.concat([year(2021), year(2022)]).with_columns(thirtyfold).write_csv())
    release = refresh(tmp_path)[0]
    approve(Project(tmp_path), "study", by=BY, reasons={c.key: "Chance" for c in release.checks if not c.passed})
    # Taken as independent, thirty times as many deaths would make this move clear.
    deliver(tmp_path, "new.csv", year(2023, 1.07).with_columns(thirtyfold).write_csv())
    assert new_experience(tmp_path).passed
