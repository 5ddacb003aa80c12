"""Killed runs, full disks and runs at once. TAFELWERK_THOROUGH=1 tries every point in place of a few."""

import os
import shutil
import signal
import subprocess
import sys
import time

import dagster as dg
import pytest
from small_project import assert_whole, cells, current, deliver, refresh, snapshot, start
from support import tafelwerk
from warm import PYTHON

from tafelwerk import read_table
from tafelwerk.store.warehouse import locked

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs SIGKILL and resource limits")
THOROUGH = bool(os.environ.get("TAFELWERK_THOROUGH"))
#: For runs that are timed, limited or killed from outside. Bytecode written under a limit might be cut short.
FRESH = [sys.executable, "-B"]

#: `tafelwerk run`, killed just before its Nth change to the warehouse's files; with 0, it lists those changes.
KILLED_AT = """
import os, signal, sys
from tafelwerk.cli import main
point, seen = int(sys.argv.pop()), []
def watch(event, arguments):
    writes = event == "open" and arguments[2] & (os.O_WRONLY | os.O_RDWR)
    if (writes or event in ("os.rename", "os.remove")) and "/warehouse/" in str(arguments[0]):
        seen.append(event)
        print("change", event, arguments[event == "os.rename"], flush=True)
        if len(seen) == point:
            os.kill(os.getpid(), signal.SIGKILL)
sys.addaudithook(watch)
main()
"""


def launch(root, *, point=None, python=PYTHON, **options):
    start = ["-m", "tafelwerk", "run"] if point is None else ["-c", KILLED_AT, "run", str(point)]
    return subprocess.Popen([*python, *start], cwd=root, stdout=-1, stderr=-1, text=True, **options)


@pytest.fixture(scope="module")
def template(tmp_path_factory):
    """A project with one release and a new delivery, and what an undisturbed run of it does."""
    root = start(tmp_path_factory.mktemp("template"))
    assert tafelwerk("run", cwd=root).returncode == 0
    deliver(root, "two.csv", cells(2))
    clean = shutil.copytree(root, tmp_path_factory.mktemp("clean") / "project")
    began = time.monotonic()
    printed, _ = launch(clean, point=0, python=FRESH).communicate()
    changes = [line for line in printed.splitlines() if line.startswith("change")]
    return root, read_table(current(clean) / "first_order.parquet").frame, changes, time.monotonic() - began


def assert_recovers(root, expected, *, through_dagster):
    assert assert_whole(root) in (1, 2)
    if through_dagster:
        again = tafelwerk("run", cwd=root)
        assert again.returncode == 0, again.stderr
    else:
        refresh(root)
    assert assert_whole(root) == 2
    assert read_table(current(root) / "first_order.parquet").frame.equals(expected)
    assert not list((root / "warehouse").rglob(".unfinished*"))


def test_a_run_killed_between_any_two_writes(template, tmp_path):
    original, expected, changes, _ = template
    commit = next(n for n, line in enumerate(changes, 1) if line.endswith("releases/study/0002"))
    second_table = next(n for n, line in enumerate(changes, 1) if line.endswith("tables/study/first_order.parquet"))
    for point in range(1, len(changes) + 1) if THOROUGH else (commit, second_table):
        root = shutil.copytree(original, tmp_path / str(point))
        run = launch(root, point=point)
        run.communicate()
        # The count of changes varies by a few with the files' ages, so the last points may not be reached.
        assert run.returncode == -signal.SIGKILL or point > len(changes) - 6
        assert_recovers(root, expected, through_dagster=THOROUGH or point == commit)
    with dg.DagsterInstance.from_config(str(tmp_path / str(commit) / "warehouse" / "dagster")) as instance:
        assert all(run.is_finished for run in instance.get_runs())


def test_a_run_killed_at_any_time(template, tmp_path):
    original, expected, _, seconds = template
    for share in [0.2 + 0.8 * n / 50 for n in range(50)] if THOROUGH else [0.75]:
        root = shutil.copytree(original, tmp_path / str(share))
        run = launch(root, python=FRESH)
        time.sleep(share * seconds)
        run.kill()
        run.communicate()
        assert_recovers(root, expected, through_dagster=True)


@pytest.mark.parametrize("room", [500, 3_000, 20_000, 50_000, 100_000, 200_000, 500_000] if THOROUGH else [200_000])
def test_a_write_that_finds_no_room(template, tmp_path, room):
    import resource

    original, expected, _, _ = template
    root = shutil.copytree(original, tmp_path / "project")
    run = launch(root, python=FRESH, preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (room, room)))
    _, errors = run.communicate()
    assert (run.returncode, "Traceback" in errors) == (1, False), errors
    assert "free space" in errors
    assert_recovers(root, expected, through_dagster=True)


def test_runs_at_once_take_turns(template, tmp_path):
    original, expected, _, _ = template
    root = shutil.copytree(original, tmp_path / "project")
    before = snapshot(current(root))
    with locked(root / "warehouse", print):
        runs = [launch(root), launch(root)]
        for run in runs:
            assert "Another run is using the warehouse" in run.stderr.readline()
        assert snapshot(current(root)) == before
    summaries = sorted(run.communicate()[0].splitlines()[0] for run in runs)
    assert summaries == ["study: published release 2", "study: release 2 is up to date"]
    assert_recovers(root, expected, through_dagster=False)
