"""misread/ has releases of 7dadab3 that rest on misread files. They are never edited."""

import shutil
from pathlib import Path

import pytest
from policies.extracting import CASES, expose
from support import tafelwerk

from tafelwerk.engine.corrections import corrected
from tafelwerk.versions import code_version


@pytest.mark.slow
@pytest.mark.parametrize(
    ("study", "same", "fault"),
    [
        ("unit", [], "in the wrong unit"),
        ("open", ["data", "period"], "in the place of its open age group"),
        ("death_booked_later", [], "dates of death, lapse or expiry was left unused"),
    ],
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


@pytest.mark.parametrize(
    ("name", "flags", "fault"),
    [
        ("sas_days.csv", [], "Excel's first day"),
        ("year_dot_month.csv", [], "decimal years"),
        ("berlin_nanoseconds.parquet", [], "time zone"),
        ("death_and_lapse_dates.csv", ["--map", "exit_date=date_of_death"], "counted as in force"),
    ],
)
def test_what_is_said_of_misread_records_names_their_fault(name, flags, fault):
    before = {"code_version": "earlier", "steps": []}
    [found] = corrected(before, [expose(CASES / name, *flags).said])
    assert fault in found and not corrected(before, [expose(CASES / "base.csv").said])
