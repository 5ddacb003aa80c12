"""Approvals, standing reasons and status."""

import json
import re
import shutil

import polars as pl
import pytest
from small_project import RECIPE, cells, command, current, deliver, refresh, snapshot, start
from support import ROOT, write_study

import tafelwerk
from tafelwerk import TafelwerkError
from tafelwerk.engine.approving import approve
from tafelwerk.engine.project import Project
from tafelwerk.engine.status import status
from tafelwerk.store import approvals

BY = "Appointed actuary"
#: Rates that are hardly smoothed follow an outlier, and so fail this check.
WARNED = RECIPE + '[checks.low]\ncheck = "monotone"\ninput = "crude_table"\nblocking = false\n'
WARNED += '[steps.crude_table]\nmethod = "whittaker_henderson"\ninput = "crude"\norder = 3\nsmoothing = 1e-9\n'


@pytest.fixture(scope="module")
def template(tmp_path_factory):
    """Release 1 is sound, and release 2 fails `drift`."""
    root = start(tmp_path_factory.mktemp("template"))
    refresh(root)
    write_study(root, RECIPE.replace("error = 0.1", "error = 0.3"))
    refresh(root)
    return root


@pytest.fixture
def root(template, tmp_path):
    return shutil.copytree(template, tmp_path / "project")


def approved(root):
    return root / "warehouse/approved/study"


def stored(root, number):
    return root / f"warehouse/releases/study/{number:04}"


def test_a_failed_check_needs_a_reason_and_no_other_takes_one(root):
    for arguments, code, text in [
        ((), 1, '--accept "release.drift=REASON"'),
        (("--accept", "release.drfit=Meant"), 1, "Did you mean 'release.drift'?"),
        (("--accept", "release.drift=Meant", "--accept", "second_order.runs=Why"), 1, "did not fail"),
        (("--accept", "release.drift= \u200b"), 2, "blank"),
        (("--accept", "release.drift"), 2, "TABLE.CHECK=REASON"),
        (("--accept", "release.drift=a", "--accept", "release.drift=b"), 2, "two reasons"),
        ((1, "--by", " "), 2, "blank"),
        ((1, "--note", "a\x1b[2J"), 1, "control character"),
        ((3,), 1, "no release 3"),
    ]:
        done = command(root, "approve", "study", "--by", BY, *arguments)
        assert (done.exit_code, text in done.stderr) == (code, True), done.stderr
    assert not approved(root).exists() and not approvals.history(root / "warehouse", "study")


def test_the_approved_tables_stay_through_a_refresh_and_an_older_release_can_return(root):
    before = snapshot(stored(root, 2))
    assert command(root, "approve", "study", "--by", BY, "--accept", "release.drift=A margin = 30 %").exit_code == 0
    held = snapshot(approved(root))
    assert held.keys() == {
        "first_order.parquet",
        "second_order.parquet",
        "report.html",
        "manifest.json",
        "approval.json",
    }
    assert all(held[name] == before[name] for name in held.keys() - {"report.html", "approval.json"})
    assert b"A margin = 30 %" in held["report.html"] and snapshot(stored(root, 2)) == before
    assert [check.result for check in status(Project(root), "study").accepted] == ["accepted"]

    write_study(root, RECIPE.replace("0.5\npublish = true", "0.5").replace("error = 0.1", "error = 0.3"))
    assert refresh(root)[0].number == 3 and snapshot(approved(root)) == held
    assert "release 2 " in command(root, "diff", "study", "approved").stdout.splitlines()[0]
    command(root, "export", "study", "--release", "approved", "--out", root / "out.xlsx")
    book = pl.read_excel(root / "out.xlsx", sheet_name=["Checks", "Lineage"])
    first = book["Checks"].row(0)
    assert (first[1], first[2], first[-1]) == ("drift", "accepted", "A margin = 30 %")
    assert ("approval", None, "by", BY) in book["Lineage"].rows()

    (approved(root) / "signed.pdf").write_bytes(b"mine")
    approve(Project(root), "study", by=BY, reasons={"release.drift": "One table will do"})
    assert not (approved(root) / "second_order.parquet").exists()
    approve(Project(root), "study", 1, by="Deputy")
    assert snapshot(approved(root))["first_order.parquet"] == snapshot(stored(root, 1))["first_order.parquet"]
    assert (approved(root) / "signed.pdf").read_bytes() == b"mine"
    history = approvals.history(root / "warehouse", "study")
    assert [each.release for each in history] == [2, 3, 1]
    assert (history[0].folder / "approval.json").read_bytes() == held["approval.json"]


@pytest.mark.parametrize("name", ["first_order.parquet", "report.html", "study.toml", "manifest.json"])
def test_an_altered_or_missing_release_is_refused(root, name):
    path = stored(root, 2) / name
    path.write_bytes(path.read_bytes().replace(b'"passed": false', b'"passed": true') + b" ")
    for _ in range(2):
        with pytest.raises(TafelwerkError, match=f"{name}.* Restore it"):
            approve(Project(root), "study", 2, by=BY)
        path.unlink(missing_ok=True)
    assert not approved(root).exists()


def test_damage_to_an_approval_is_named_or_mended_and_stops_no_refresh(root):
    approve(Project(root), "study", 1, by=BY)
    last = approve(Project(root), "study", 2, by=BY, reasons={"release.drift": "Meant"})
    held = snapshot(approved(root))
    (approved(root) / "first_order.parquet").write_bytes(b"edited")
    assert "restored from release 2" in command(root, "status").stderr and snapshot(approved(root)) == held

    record = last.folder / "approval.json"
    record.write_text(record.read_text().replace(BY, "Someone else"))
    assert "was altered after the approval" in command(root, "status").stderr
    shutil.rmtree(last.folder)
    done = command(root, "status")
    assert (done.exit_code, "approvals/0002/approval.json is missing" in done.stderr) == (1, True)
    assert refresh(root)[0].number == 2 and snapshot(approved(root)) == held


def test_markup_stays_text(root):
    text = "<script>alert(1)</script> {{ 7*7 }}"
    approve(Project(root), "study", by=text, note=text, reasons={"release.drift": text})
    report = (approved(root) / "report.html").read_text(encoding="utf-8")
    assert "<script" not in report and report.count("&lt;script&gt;alert(1)&lt;/script&gt; {{ 7*7 }}") == 3


def test_a_release_in_format_1_is_approved_with_its_own_report_untouched(tmp_path):
    root = shutil.copytree(ROOT / "tests/compatibility/format1", tmp_path / "project")
    before = snapshot(stored(root, 1))
    manifest = stored(root, 1) / "manifest.json"
    manifest.write_bytes(before["manifest.json"].replace(b'"Simulated"', b'"Real"'))
    assert "was altered" in command(root, "approve", "study", "--by", BY).stderr
    manifest.write_bytes(before["manifest.json"])
    assert command(root, "approve", "study", "--by", BY, "--note", "Of old").exit_code == 0
    report = (approved(root) / "report.html").read_bytes()
    head, tail = before["report.html"].split(b"<main>")
    assert report.startswith(head) and report.endswith(tail) and BY.encode() in report and b"Of old" in report
    assert snapshot(stored(root, 1)) == before
    [found] = json.loads(command(root, "status", "--json").stdout)["studies"]
    assert (found["newest"], found["approved"], found["waiting"], found["changed"]) == (1, 1, False, [])


def test_status_tells_changed_content_from_a_touched_file(root):
    def changed():
        return status(Project(root), "study").changed

    found = status(Project(root), "study")
    assert (found.waiting, [check.key for check in found.open_warnings]) == (True, ["release.drift"])
    deliver(root, "one.csv", cells(1))
    write_study(root, "# A comment.\n" + RECIPE.replace("error = 0.1", "error = 0.3"))
    assert changed() == []
    deliver(root, "two.csv", cells(2))
    write_study(root, RECIPE)
    assert changed() == ["pipelines/study/study.toml: edited", "data/cells/two.csv: added"]
    write_study(root, "[steps")
    done = command(root, "status", "study")
    assert (done.exit_code, "not valid TOML" in done.stderr, "release 2" in done.stdout) == (1, True, True)


def test_a_standing_reason_shows_as_accepted_and_a_new_one_makes_a_release(tmp_path, capsys):
    root = start(tmp_path, WARNED + '[accept]\ncrude_table.low = "Known <b>noise</b>"\nsecond_order.runs = "Unused"\n')
    deliver(root, "one.csv", cells(1).replace("m,60,c1,100000", "m,60,c1,140000"))
    reasons = {check.key: "Known" for check in refresh(root)[0].checks if check.result == "failed"}
    report = (current(root) / "report.html").read_text(encoding="utf-8")
    assert '<span class="accepted">' in report and "Known &lt;b&gt;noise" in report and "Unused" not in report
    [check] = [check for check in tafelwerk.derive("study", root).checks if check.reason]
    assert (check.name, check.passed, check.result) == ("low", False, "accepted")
    assert "Warning: crude_table, check low" not in capsys.readouterr().err
    assert approve(Project(root), "study", by=BY, reasons=reasons).reasons["crude_table.low"] == "Known <b>noise</b>"

    write_study(root, WARNED + '[accept]\n"second_order.chi_square" = "An outlier"\n')
    release, computed = refresh(root)
    assert (release.number, computed) == (2, set())
    assert {check.key: check.reason for check in release.checks if check.reason} == {
        "second_order.chi_square": "An outlier"
    }
    lineage = command(None, "lineage", current(root) / "first_order.parquet").stdout
    assert "accepted  second_order, chi_square" in lineage and "Reason: An outlier" in lineage


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ('second_order.chi_squar = "Known"', "Did you mean 'second_order.chi_square'"),
        ('second_order.no_gaps = "Known"', "blocking check"),
        ('release.drift = "Known"', "approve --accept"),
        ('second_order.runs = " "', "blank"),
        ("second_order.runs = true", "no text"),
    ],
)
def test_a_standing_reason_that_cannot_hold_is_refused(tmp_path, line, message):
    with pytest.raises(TafelwerkError, match=message):
        Project(start(tmp_path, f"{RECIPE}[accept]\n{line}\n")).study("study")


def test_a_run_says_that_a_release_with_open_warnings_is_not_approved(root):
    assert "Warning: study: release 2 has open warnings and is not approved" in command(root, "run").stderr
    approve(Project(root), "study", by=BY, reasons={"release.drift": "Meant"})
    done = command(root, "run")
    assert "Warning" not in done.stderr and "Accepted drift on release" in done.stdout


def test_a_manifest_without_its_own_hash_is_held_against_the_report(root):
    path = stored(root, 2) / "manifest.json"
    early = {key: value for key, value in json.loads(path.read_bytes()).items() if key != "sha256"}
    path.write_text(json.dumps(early).replace('"passed": false', '"passed": true'))
    assert "was altered" in command(root, "approve", "study", "--by", BY).stderr
    path.write_text(json.dumps(early))
    assert approve(Project(root), "study", by=BY, reasons={"release.drift": "Meant"}).release == 2


def reasons_asked(root, *number):
    done = command(root, "approve", "study", *number, "--by", BY)
    return re.findall(r'--accept "(\S+)=REASON"', done.stderr)


def test_a_release_meets_an_approval_that_came_after_it(root):
    write_study(root, RECIPE.replace("error = 0.1", "error = 0.31"))
    assert all(check.passed for check in refresh(root)[0].checks)
    approve(Project(root), "study", 1, by=BY)
    [warning] = status(Project(root), "study").open_warnings
    assert warning.key == "release.drift" and "since release 1" in warning.message
    assert reasons_asked(root) == ["release.drift"]
    approve(Project(root), "study", by=BY, reasons={"release.drift": "Meant"})
    found = status(Project(root), "study")
    assert not found.open_warnings and [(c.message, c.reason) for c in found.accepted] == [(warning.message, "Meant")]
    assert "Meant" in (approved(root) / "report.html").read_text(encoding="utf-8")
    assert reasons_asked(root) == ["release.drift"] and reasons_asked(root, 1) == []


@pytest.mark.parametrize(
    ("recipe", "lost", "asked"),
    [
        (RECIPE.replace("steps.first_order", "steps.reserving"), False, ["release.drift"]),
        (RECIPE.replace("error = 0.1", "error = 0.3") + "[drift]\nlimit = 0.5", False, ["release.drift"]),
        (RECIPE, True, ["release.volume"]),
        (
            RECIPE.replace("sources.experience", "sources.book").replace('input = "experience"', 'input = "book"'),
            True,
            ["release.volume"],
        ),
    ],
    ids=["renamed table", "wider limit", "lost delivery", "lost delivery of a renamed source"],
)
def test_no_edit_lets_a_move_from_the_approved_release_pass_unasked(tmp_path, recipe, lost, asked):
    second = deliver(start(tmp_path), "two.csv", cells(2))
    refresh(tmp_path)
    approve(Project(tmp_path), "study", by=BY)
    write_study(tmp_path, recipe)
    if lost:
        second.unlink()
    refresh(tmp_path)
    assert reasons_asked(tmp_path) == asked
    if "book" in recipe:
        assert json.loads(command(tmp_path, "explain", "study", "--json").stdout)["order"] == [
            "book: data + crude: parameters"
        ]


def test_a_draft_replaces_an_earlier_one_and_stays_out_of_the_data(root):
    out = root / "draft"
    command(root, "try", "study", "--out", out)
    shutil.copy(current(root) / "first_order.parquet", out / "mine.parquet")
    command(root, "try", "study", "--set", "steps.first_order.publish=false", "--out", out)
    assert {path.name for path in out.iterdir()} == {"mine.parquet", "second_order.parquet", "report.html"}
    assert "could pass for data" in command(root, "try", "study", "--out", root / "data" / "cells").stderr
