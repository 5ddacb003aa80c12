"""What Dagster's history says of warnings, approvals, tries and bad deliveries. Real runs, in this process."""

import dagster as dg
import pytest
from dagster._core.storage.partition_status_cache import get_and_update_asset_status_cache_value
from end_to_end.test_commands import last_check
from small_project import RECIPE, cells, command, deliver, refresh, start
from support import write_study
from tafelwerk.assets import sensor
from tafelwerk.assets.definitions import build_definitions
from tafelwerk.assets.history import open_instance
from tafelwerk.assets.launch import dagster_home
from tafelwerk.assets.mirror import Mirror

from tafelwerk.engine.project import Project
from tafelwerk.store import approvals

OTHER = '[sources.other]\nkind = "experience"\nfile = "other.csv"\nkeys = ["company"]\nexposure = "initial"\n'
DELIVERIES = dg.AssetKey(["study", "experience", "deliveries"])


@pytest.fixture
def instance(tmp_path):
    with open_instance(dagster_home(Project(start(tmp_path)))) as opened:
        yield opened


@pytest.fixture
def run(tmp_path, instance):
    def launch(job, **config):
        definition = build_definitions(tmp_path).resolve_job_def(f"{job}_study")
        return definition.execute_in_process(config, instance=instance, raise_on_error=False)

    return launch


def name_of_last_run(instance):
    tags = instance.get_runs(limit=1)[0].tags
    return tags["release"], tags["cause"]


def failure(result):
    (event,) = result.get_step_failure_events()
    return event.step_failure_data.user_failure_data.description


def test_the_check_on_the_release_follows_warnings_and_approvals(tmp_path, instance, run):
    refresh(tmp_path)
    deliver(tmp_path, "two.csv", cells(2, level=1.4))
    assert run("refresh").success and name_of_last_run(instance) == ("2", "two.csv added")
    check = last_check(instance, "release", "no_open_warnings")
    assert not check.passed and "Open: release.drift" in check.description

    refused = failure(run("approve", release=2, by="Appointed actuary"))
    assert refused.endswith("add under `reasons`:\n  release.drift: REASON") and "--accept" not in refused
    assert name_of_last_run(instance)[0] == "2, not approved" and not approvals.last(tmp_path / "warehouse", "study")
    with pytest.raises(dg.DagsterInvalidConfigError, match="release"):
        run("approve", release="two", by="Appointed actuary")

    assert run("approve", release=2, by="Appointed actuary", reasons={"release.drift": "New *business*"}).success
    assert name_of_last_run(instance) == ("2, approved", "approved by Appointed actuary")
    for again in (False, True):
        assert not again or run("refresh").success
        check, drift = (last_check(instance, "release", name) for name in ("no_open_warnings", "drift"))
        assert check.passed and "accepted with a reason: release.drift" in check.description
        assert not drift.passed and drift.description.startswith(r"Accepted: New \*business\*")
        # Or else the UI would take it for the check of an earlier release.
        latest = instance.fetch_materializations(dg.AssetKey(["study", "release"]), 1).records[0]
        assert check.target_materialization_data.storage_id == latest.storage_id

    # Going back, from the command line, opens the newest release's warning again.
    assert command(tmp_path, "approve", "study", 1, "--by", "Appointed actuary").exit_code == 0
    Mirror(tmp_path, instance, print).look()
    assert not last_check(instance, "release", "no_open_warnings").passed
    assert "Accepted" not in last_check(instance, "release", "drift").description


def test_a_standing_reason_shows_as_accepted_and_a_try_shows_what_it_would_change(tmp_path, instance, run):
    stiff = RECIPE.replace("order = 3", "order = 1").replace("smoothing = 0.5", "smoothing = 50")
    reasons = "".join(f'second_order.{name} = "Known"\n' for name in ("chi_square", "signs", "runs", "total_deaths"))
    write_study(tmp_path, f"{stiff}[accept]\n{reasons}")
    assert run("refresh").success and name_of_last_run(instance) == ("1", "the first release")
    check = last_check(instance, "release", "no_open_warnings")
    assert check.passed and "accepted with a reason: second_order." in check.description
    assert not last_check(instance, "second_order", "chi_square").passed

    changes = ["steps.second_order.order=3", "steps.second_order.smoothing=0.5"]
    tried = run("try", set=changes)
    assert name_of_last_run(instance) == ("none, a try", "; ".join(changes))
    (shown,) = (event.step_output_data.metadata for event in tried.all_events if event.is_successful_output)
    flips = {row.data["name"]: (row.data["before"], row.data["after"]) for row in shown["flipped checks"].records}
    assert flips["chi_square"] == ("accepted", "passed")
    assert "Did you mean 'smoothing'" in failure(run("try", set=["steps.second_order.smothing=1"]))
    assert "no approved release" in failure(run("try", against="approved"))

    write_study(tmp_path, RECIPE)
    release, _ = refresh(tmp_path)
    real = release.manifest["changes"]["tables"]["first_order"]["figures"]
    effects = [row.data for row in shown["effects"].records if row.data["table"] == "first_order"]
    assert release.number == 2 and len(real) == 3
    assert [float(each["after"]) for each in effects] == pytest.approx([each["after"] for each in real], rel=1e-5)


def test_a_bad_delivery_marks_what_rests_on_it_until_it_is_removed(tmp_path, instance, run, monkeypatch):
    write_study(tmp_path, RECIPE + OTHER, {"other.csv": cells(5)})
    assert command(tmp_path, "run").exit_code == 0
    definitions, said = build_definitions(tmp_path), []
    mirror = Mirror(tmp_path, instance, said.append)

    def partitions():
        folder = definitions.resolve_assets_def(DELIVERIES).partitions_def
        cached = get_and_update_asset_status_cache_value(instance, DELIVERIES, folder)
        failed = cached.deserialize_failed_partition_subsets(folder).get_partition_keys()
        return {key.split()[0]: key in failed for key in instance.get_dynamic_partitions("study.experience")}

    # No sensor runs here.
    bad = deliver(tmp_path, "bad.csv", cells(2).replace("m,41,c2,100000", "m,41,c2,-5"))
    deliver(tmp_path, "copy.csv.part", cells(4))
    mirror.look()
    assert partitions() == {"one.csv": False}
    mirror.look()
    assert partitions() == {"one.csv": False, "bad.csv": False}
    assert said == ["study: data/cells/bad.csv has arrived, and is in no release yet."]

    result = run("refresh")
    assert "exposure = -5" in failure(result) and name_of_last_run(instance) == ("none, failed", "bad.csv added")
    assert [event.asset_key.path[-1] for event in result.get_asset_materialization_events()] == ["other"]
    assert last_check(instance, "other", "readable").passed
    assert partitions() == {"one.csv": False, "bad.csv": True} and mirror.last_refresh("study").failed

    # The files are those of release 1 again, and yet both the sensor and the command must run.
    bad.unlink()
    monkeypatch.setattr(sensor, "QUIET", 0)
    assert definitions.resolve_sensor_def("new_deliveries")(dg.build_sensor_context()).run_requests
    assert "release 1 is up to date" in command(tmp_path, "run").stdout
    assert name_of_last_run(instance)[0] == "1, unchanged" and last_check(instance, "experience", "readable").passed
    assert partitions() == {"one.csv": False} and mirror.last_refresh("study") is None
    assert not definitions.resolve_sensor_def("new_deliveries")(dg.build_sensor_context()).run_requests
