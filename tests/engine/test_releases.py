"""Deliveries in, releases out."""

import os
import random
import shutil

import duckdb
import polars as pl
import pytest
from small_project import RECIPE, assert_whole, cells, current, deliver, refresh, snapshot, start
from support import derive, write_study

from tafelwerk import TafelwerkError, read_lineage, read_table
from tafelwerk.engine import publishing
from tafelwerk.store import deliveries

EVERYTHING = {"experience", "crude", "second_order", "first_order"}


@pytest.fixture
def root(tmp_path):
    refresh(start(tmp_path))
    return tmp_path


def outcome(root):
    release, computed = refresh(root)
    return release.number, computed


def test_unchanged_input_makes_no_release(root):
    before = snapshot(current(root))
    assert outcome(root) == (1, set())
    write_study(root, "# A comment.\n" + RECIPE)
    for ignored in ("~$one.xlsx", "two.csv.part", ".~lock.one.csv#", "Thumbs.db"):
        deliver(root, ignored, "not a delivery")
    deliver(root, "one_again.csv", cells(1))
    lines = []
    assert refresh(root, lines.append)[1] == set()
    assert lines == ["data/cells/one_again.csv is a copy of data/cells/one.csv and counts once."]
    (root / "data/cells/one.csv").unlink()
    assert outcome(root) == (1, {"experience"})
    assert snapshot(current(root)) == before


def test_only_what_an_edit_touches_is_computed_again(root):
    write_study(root, RECIPE.replace("error = 0.1", "error = 0.2"))
    release, computed = refresh(root)
    assert (release.number, computed) == (2, {"first_order"})
    assert release.manifest["changes"]["settings"] == [{"key": "steps.first_order.error", "before": 0.1, "after": 0.2}]
    assert release.manifest["changes"]["tables"]["second_order"]["status"] == "unchanged"


def test_an_edit_of_a_users_method_is_noticed_and_its_old_text_kept(tmp_path):
    module = start(tmp_path) / "methods" / "mine.py"
    module.parent.mkdir()
    text = """
from typing import Annotated
from tafelwerk import Input, Result, Table, method
@method("period")
def half(input: Annotated[Table, Input("period")]) -> Result:
    return Result({"age": input.ages, "q": input.at(input.ages) / 2})
"""
    module.write_text(text)
    write_study(tmp_path, RECIPE + '[steps.mine]\nmethod = "half"\ninput = "second_order"\npublish = true')
    first, _ = refresh(tmp_path)
    module.write_text(text.replace("/ 2", "/ 4"))
    second, computed = refresh(tmp_path)
    assert computed == {"mine"}
    assert second.table("mine").at([50]) == first.table("mine").at([50]) / 2
    assert publishing.rebuild(tmp_path / "warehouse", first, print)["mine"].frame.equals(first.table("mine").frame)


def test_a_replacement_with_the_old_size_and_time_is_noticed(root, monkeypatch):
    monkeypatch.setattr(deliveries, "_SETTLED", -1)
    refresh(root)
    path = root / "data/cells/one.csv"
    before = path.stat()
    path.write_text(path.read_text().replace("m,50,c1,100000", "m,50,c1,200000"))
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert outcome(root) == (2, EVERYTHING)


@pytest.mark.parametrize(
    "spoil",
    [
        lambda root: deliver(root, "two.csv", cells(2).replace("100000", "-1")),
        lambda root: (root / "data/cells/one.csv").unlink(),
        lambda root: write_study(root, RECIPE.replace("error = 0.1", "decimals = 1")),
        lambda root: write_study(
            root,
            RECIPE + '[checks.c]\ncheck = "monotone"\ninput = "first_order"\ndirection = "falling"\nblocking = true',
        ),
    ],
)
def test_a_study_that_fails_publishes_nothing(root, spoil):
    before = snapshot(current(root))
    spoil(root)
    for _ in range(2):
        with pytest.raises(TafelwerkError):
            refresh(root)
    assert snapshot(current(root)) == before
    assert [path.name for path in (root / "warehouse/releases/study").iterdir()] == ["0001"]


def test_the_drift_check_warns_beyond_the_recipes_limit(root):
    deliver(root, "two.csv", cells(2))
    assert refresh(root)[0].manifest["checks"][-1]["passed"]
    before = read_table(current(root) / "second_order.parquet").at(range(40, 65))
    deliver(root, "three.csv", cells(3, level=1.5))
    drift = refresh(root)[0].manifest["checks"][-1]
    assert (drift["name"], drift["passed"], drift["blocking"]) == ("drift", False, False)

    alive, benefits, annuity = 1, 0, 0
    for year, q in enumerate(before):
        annuity, benefits, alive = (
            annuity + alive / 1.01**year,
            benefits + alive * q / 1.01 ** (year + 1),
            alive * (1 - q),
        )
    (premium,) = [row for row in drift["offending"] if row["table"] == "second_order"]
    assert premium["before"] == pytest.approx(1000 * benefits / annuity)
    assert premium["change"] == pytest.approx(0.5 / 3, abs=0.02)

    write_study(root, "[drift]\nlimit = 0.5\n" + RECIPE)
    (root / "data/cells/three.csv").unlink()
    assert refresh(root)[0].manifest["checks"][-1]["passed"]


def test_a_table_no_longer_published_leaves_the_current_folder_but_a_users_file_stays(root):
    (current(root) / "mine.parquet").write_text("mine")
    write_study(root, RECIPE.replace("error = 0.1\npublish = true", "error = 0.1"))
    refresh(root)
    assert sorted(path.name for path in current(root).glob("*.parquet")) == ["mine.parquet", "second_order.parquet"]
    assert (root / "warehouse/releases/study/0001/first_order.parquet").is_file()


@pytest.mark.parametrize("damage", ["delete", "garble", "edit"])
def test_the_duckdb_file_is_only_a_cache(root, damage):
    database = root / "warehouse" / "tafelwerk.duckdb"
    if damage == "edit":
        with duckdb.connect(database) as connection:
            connection.execute("UPDATE study_study.second_order SET q = q / 2")
    else:
        database.unlink() if damage == "delete" else database.write_bytes(b"no database" * 2000)
    assert outcome(root) == (1, {"second_order"} if damage == "edit" else EVERYTHING)
    with duckdb.connect(database) as connection:
        stored = connection.sql("SELECT * FROM study_study.second_order").pl()
    assert stored.equals(pl.read_parquet(current(root) / "second_order.parquet"))


def test_damaged_current_tables_are_restored_and_a_damaged_release_is_reported(root):
    before = snapshot(current(root))
    (current(root) / "first_order.parquet").write_bytes(b"edited")
    assert outcome(root) == (1, set())
    assert snapshot(current(root)) == before
    (current(root) / "first_order.parquet").unlink()
    (root / "warehouse/releases/study/0001/first_order.parquet").write_bytes(b"edited")
    with pytest.raises(TafelwerkError, match="altered after its release"):
        refresh(root)


@pytest.mark.parametrize("lost", ["releases/study/0002", "releases"])
def test_the_last_copy_of_a_lost_release_is_not_overwritten(root, lost):
    deliver(root, "two.csv", cells(2))
    refresh(root)
    before = snapshot(current(root))
    shutil.rmtree(root / "warehouse" / lost)
    deliver(root, "three.csv", cells(3))
    with pytest.raises(TafelwerkError, match="holds release 2"):
        refresh(root)
    assert snapshot(current(root)) == before


def test_a_release_that_lacks_a_file_is_not_called_up_to_date(root):
    (root / "warehouse/releases/study/0001/first_order.parquet").unlink()
    with pytest.raises(TafelwerkError, match="missing or was altered"):
        refresh(root)


def test_a_method_that_the_study_does_not_use_makes_no_release(root):
    (root / "methods").mkdir()
    (root / "methods" / "other.py").write_text("UNUSED = 1")
    assert outcome(root) == (1, set())


def test_a_stray_file_is_to_be_moved(root):
    deliver(root, "readme.txt", "Please find the data attached.")
    with pytest.raises(TafelwerkError, match="move it out of data/cells/"):
        refresh(root)


def test_a_newer_format_is_refused(root):
    (root / "warehouse" / "format.json").write_text('{"format_version": 2}')
    with pytest.raises(TafelwerkError, match=r"format version 2.*Upgrade Tafelwerk"):
        refresh(root)
    pl.DataFrame({"q": [0.1]}).write_parquet(root / "new.parquet", metadata={"tafelwerk": '{"format_version": 2}'})
    with pytest.raises(TafelwerkError, match="format version 2"):
        read_lineage(root / "new.parquet")


def test_an_old_release_is_rebuilt_from_the_archive_alone(root):
    first, _ = refresh(root)
    deliver(root, "one.csv", cells(5))
    refresh(root)
    for folder in ("data", "pipelines"):
        shutil.rmtree(root / folder)
    rebuilt = publishing.rebuild(root / "warehouse", first, print)
    assert all(table.frame.equals(first.table(name).frame) for name, table in rebuilt.items()) and len(rebuilt) == 2
    (root / "warehouse/releases/_archive" / (first.manifest["inputs"][0]["sha256"] + ".csv")).write_text(cells(6))
    with pytest.raises(TafelwerkError, match="missing or altered"):
        publishing.rebuild(root / "warehouse", first, print)


def test_a_copy_that_would_reorder_full_extracts_is_refused(tmp_path):
    start(tmp_path, RECIPE.replace("keys =", 'combine = "latest"\nkeys ='))
    deliver(tmp_path, "two.csv", cells(1, level=1.1))
    deliver(tmp_path, "z_backup.csv", cells(1))
    with pytest.raises(TafelwerkError, match="unclear which extract is the later"):
        refresh(tmp_path)


POLICIES = """
[sources.experience]
kind = "policies"
folder = "policies"
combine = "{combine}"
start = 2016-01-01
end = 2020-12-31

[steps.crude]
method = "crude_rates"
input = "experience"
publish = true
"""


def policies(rng, numbers):
    rows = [
        f"{n},{'mf'[n % 2]},{1940 + n % 7}-03-0{1 + n % 9},2015-06-01,"
        + rng.choice([",active", f"20{rng.randint(16, 20)}-05-17,death", "2019-01-31,lapse"])
        for n in numbers
    ]
    return "\n".join(["policy_id,sex,birth_date,entry_date,exit_date,status", *rows, ""])


@pytest.mark.parametrize(("seed", "combine"), [(5, "append"), (2, "latest"), (3, "append"), (4, "latest")])
def test_any_history_of_deliveries_ends_like_one_clean_run(tmp_path, seed, combine):
    rng, root, recipe = random.Random(seed), tmp_path / "history", POLICIES.format(combine=combine)
    write_study(root, recipe)
    folder = root / "data" / "policies"

    def write(slot):
        first = 100 * slot if combine == "append" else 10 * slot
        deliver(root, f"file_{slot}.csv", policies(rng, range(first, first + rng.randint(30, 60))), "policies")

    write(0)
    for turn in range(7):
        slot, action = rng.randint(1, 4), rng.choice(["write", "write", "remove", "copy"])
        if action == "copy":
            original = rng.choice(sorted(folder.glob("file_?.csv")))
            shutil.copy(original, folder / f"{original.stem}_copy.csv")
        else:
            for path in folder.glob(f"file_{slot}*"):
                path.unlink()
            if action == "write":
                write(slot)
        release, _ = refresh(root)
        shutil.copytree(root / "data", tmp_path / str(turn) / "data")
        assert release.table("crude").frame.equals(derive(tmp_path / str(turn), recipe).outcome("crude").table.frame)
        assert assert_whole(root) == release.number
    assert release.number > 2
