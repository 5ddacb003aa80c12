"""kill -9 at every write of an approval."""

import json
import os
import subprocess
import sys

import pytest
from small_project import RECIPE, command, refresh, snapshot, start
from support import write_study

from tafelwerk.engine.approving import approve
from tafelwerk.engine.project import Project
from tafelwerk.store import approvals

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs fork, SIGKILL and renameat2")

#: Approves in copies 1, 2, ... of a project, each in a fork that is killed before its change of that number.
SWEEP = """
import itertools, os, shutil, signal, sys
from pathlib import Path
original, copies, one_step = Path(sys.argv[1]), Path(sys.argv[2]), sys.argv[3] == "True"
from tafelwerk.engine.approving import approve
from tafelwerk.engine.project import Project
from tafelwerk.store import files
if not one_step:
    files._exchange = lambda *folders: False
for point in itertools.count(1):
    root = shutil.copytree(original, copies / str(point), ignore=shutil.ignore_patterns("*.duckdb"))
    if not os.fork():
        seen = itertools.count(1)
        def watch(event, arguments):
            writes = event == "open" and arguments[2] & (os.O_WRONLY | os.O_RDWR)
            if (writes or event in ("os.rename", "os.remove", "os.rmdir", "ctypes.dlsym")) and next(seen) == point:
                os.kill(os.getpid(), signal.SIGKILL)
        sys.addaudithook(watch)
        approve(Project(root), "study", 2, by="Deputy")
        os._exit(0)
    if (status := os.wait()[1]) != signal.SIGKILL:
        sys.exit(bool(status))
"""


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    root = start(tmp_path_factory.mktemp("original"))
    refresh(root)
    approve(Project(root), "study", by="Appointed actuary")
    write_study(root, RECIPE.replace("error = 0.1", "error = 0.11").replace("smoothing = 0.5", "smoothing = 0.6"))
    refresh(root)
    return root


def whole(root):
    """The release in the approved folder, all of whose files are those of one approval."""
    held = snapshot(root / "warehouse/approved/study")
    record = json.loads(held["approval.json"])
    stored = root / "warehouse/releases/study"
    released = {name: (stored / f"{record['release']:04}" / name).read_bytes() for name in record["files"]}
    del released["study.toml"]
    assert held == released | snapshot(stored / f"approvals/{record['approval']:04}")
    return record["release"]


@pytest.mark.parametrize("one_step", [True, False], ids=["exchange", "two renames"])
def test_an_approval_killed_at_any_write_leaves_the_old_or_the_new_one_whole(original, tmp_path, one_step):
    sweep = [sys.executable, "-B", "-c", SWEEP, original, tmp_path, str(one_step)]
    subprocess.run(sweep, check=True, env={**os.environ, "POLARS_MAX_THREADS": "1"}, timeout=300)
    states = []
    for root in sorted(tmp_path.iterdir(), key=lambda path: int(path.name)):
        at_once = whole(root) if (root / "warehouse/approved/study").exists() else None
        assert command(root, "status").exit_code == 0
        assert whole(root) == approvals.last(root / "warehouse", "study").release
        assert not [*root.rglob(".unfinished*"), *root.rglob(".replaced*")]
        states.append((at_once, whole(root)))
    assert list(dict.fromkeys(states)) == [(1, 1), (1, 2), *[(None, 2)] * (not one_step), (2, 2)]
    assert len(states) > 20
