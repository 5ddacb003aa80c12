"""Policy records through a project: claims and a query in the lineage, the yearly update, and the account."""

import html
import re
import shutil
from datetime import date

import pytest
from policies.extracting import END, known_on, portfolio, write
from small_project import current, refresh
from support import tafelwerk, write_study

from tafelwerk import TafelwerkError, read_lineage
from tafelwerk.engine import publishing, watching
from tafelwerk.engine.project import Project

POLICIES = portfolio(11, 500)
RECIPE = """
    [sources.experience]
    kind = "policies"
    folder = "policies"
    start = 2016-01-01
    end = "latest"
    claims = "policies/claims"
    prepare = "clean.sql"
    by = ["sex", "age", "year", "product"]
    publish = true

    [sources.in_force]
    kind = "portfolio"
    records = "experience"
    publish = true
"""
QUERY = 'SELECT * EXCLUDE ("<b>old") FROM delivery WHERE amount::INTEGER > 0'


def deliver(root, policies):
    records = [p | {"exit_date": None if p["status"] == "death" else p["exit_date"], "<b>old": "x"} for p in policies]
    write(root / "data/policies/product=A/all.csv", records, ("term", "status"))
    claims = [{"id": p["policy_id"], "dod": p["exit_date"]} for p in policies if p["status"] == "death"]
    write(root / "data/policies/claims/all.csv", claims)


@pytest.fixture
def root(tmp_path):
    write_study(tmp_path, RECIPE, {"clean.sql": QUERY})
    deliver(tmp_path, known_on(date(2019, 12, 31), POLICIES))
    return tmp_path


def failed(release):
    return {check["name"]: check["message"] for check in release.manifest["checks"] if not check["passed"]}


def signature(root):
    return watching.study_signature(Project(root), Project(root).study("study"))


@pytest.mark.slow
def test_the_yearly_update_needs_no_edit_and_each_release_rebuilds(root):
    first, _ = refresh(root)
    assert [
        (file["name"], file.get("role")) for file in read_lineage(current(root) / "experience.parquet")["inputs"]
    ] == [
        ("data/policies/product=A/all.csv", None),
        ("data/policies/claims/all.csv", "claims"),
        ("pipelines/study/clean.sql", "prepare"),
    ]
    assert read_lineage(current(root) / "in_force.parquet")["inputs"] == first.manifest["inputs"]
    text = html.unescape(re.sub(r"\s*(<[^>]*>\s*)+", " ", first.read("report.html").decode()))
    year = first.manifest["steps"][0]["findings"]["account_by_year"][-1]
    assert " ".join(map(str, year.values())) in text and "<b>old unused" in text and "clean.sql" in text

    deliver(root, POLICIES)
    second, _ = refresh(root)
    assert [r.table("experience").meta["end"] for r in (first, second)] == ["2019-12-31", END.isoformat()]
    assert failed(first) == failed(second) == {}

    signatures = {signature(root)}
    (root / "pipelines/study/clean.sql").write_text(QUERY + " AND policy_id::INTEGER < 0")
    signatures.add(signature(root))
    with pytest.raises(TafelwerkError, match="leaves none of the"):
        refresh(root)
    (root / "pipelines/study/clean.sql").write_text(QUERY)
    signatures.add(signature(root))
    claims = root / "data/policies/claims/all.csv"
    claims.write_text("".join(claims.read_text().splitlines(keepends=True)[:-5]))
    assert len({*signatures, signature(root)}) == 4
    third, _ = refresh(root)
    deaths = sum(p["status"] == "death" for p in POLICIES)
    assert f"deaths of experience from {deaths} to {deaths - 5}" in failed(third)["volume"]

    shutil.rmtree(root / "data")
    shutil.rmtree(root / "pipelines")
    for release in (first, second, third):
        rebuilt = publishing.rebuild(root / "warehouse", release, lambda line: None)
        assert all(rebuilt[name].frame.equals(release.table(name).frame) for name in ("experience", "in_force"))


@pytest.mark.slow
def test_the_ui_shows_the_account(root):
    import dagster as dg
    from end_to_end.test_commands import history, last_check

    done = tafelwerk("run", cwd=root)
    assert (done.returncode, "Warning" in done.stderr) == (0, False), done.stderr
    with history(root) as instance:
        shown = instance.get_latest_materialization_event(dg.AssetKey(["study", "experience"])).asset_materialization
        assert shown.metadata["account"].records[0].data["read"] == len(known_on(date(2019, 12, 31), POLICIES))
        assert [row.data["year"] for row in shown.metadata["account_by_year"].records] == [2016, 2017, 2018, 2019]
        assert len(instance.get_dynamic_partitions("study.experience")) == 1
        assert last_check(instance, "release", "volume").passed


def test_ages_without_dates_are_released_without_a_period(tmp_path):
    recipe = '[sources.experience]\nkind = "policies"\nfile = "a.csv"\npublish = true'
    write_study(tmp_path, recipe, {"a.csv": "sex,entry_age,exit_age,status\nm,65.25,67.5,death\n"})
    assert not {"start", "end", "year"} & refresh(tmp_path)[0].table("experience").meta.keys()
