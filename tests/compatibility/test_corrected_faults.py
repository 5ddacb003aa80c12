"""misread/ has two releases of 7dadab3 that rest on misread files. It is never edited."""

import shutil
from pathlib import Path

import pytest
from support import tafelwerk

from tafelwerk.engine.corrections import corrected
from tafelwerk.versions import code_version


@pytest.mark.slow
@pytest.mark.parametrize(
    ("study", "same", "fault"),
    [("unit", [], "in the wrong unit"), ("open", ["data", "period"], "in the place of its open age group")],
)
def test_a_rebuild_names_the_corrected_fault(tmp_path, study, same, fault):
    root = shutil.copytree(Path(__file__).with_name("misread"), tmp_path / "project")
    done = tafelwerk("rebuild", study, cwd=root)
    assert done.returncode == 1
    assert "A corrected fault explains the difference" in done.stderr and fault in done.stderr
    assert [line.partition(":")[0] for line in done.stdout.splitlines() if "DIFFERENT" not in line] == same


def test_no_fault_is_claimed_for_what_the_release_knew_already():
    note = "The file counts policy years from 0; here they count from 1."
    before = {"code_version": "earlier", "steps": [{"findings": {}}]}
    assert corrected(before, [note]) and not corrected(before, ["Numbers have a decimal point."])
    assert not corrected({**before, "steps": [{"findings": {"notes": [note]}}]}, [note])
    assert not corrected({**before, "code_version": code_version()}, [note])
