"""The commands as a user runs them, through real Dagster."""

import hashlib
import json
import shutil
import subprocess
import sys
import tomllib

import dagster as dg
import pytest
from small_project import RECIPE, cells, current, deliver, refresh, snapshot, start
from support import ROOT, tafelwerk, write_study
from tafelwerk.assets.definitions import build_definitions

from tafelwerk import read_table


def history(root):
    return dg.DagsterInstance.from_config(str(root / "warehouse" / "dagster"))


def last_check(instance, table, name):
    key = dg.AssetCheckKey(dg.AssetKey(["study", table]), name)
    return instance.event_log_storage.get_latest_asset_check_execution_by_key([key])[key].evaluation


def test_init_and_run_work_from_a_built_wheel(tmp_path):
    source, site, project = tmp_path / "source", tmp_path / "site", tmp_path / "mein Büro's [project]"
    shutil.copytree(ROOT, source, ignore=shutil.ignore_patterns(".*", "warehouse", "data", "build", "*.egg-info"))
    pip = [sys.executable, "-m", "pip", "--quiet"]
    subprocess.run([*pip, "wheel", "--no-deps", "--wheel-dir", tmp_path, source], check=True)
    subprocess.run([*pip, "install", "--no-deps", "--target", site, *tmp_path.glob("*.whl")], check=True)
    assert [path.name for path in site.iterdir() if path.is_dir() and "." not in path.name and path.name != "bin"] == [
        "tafelwerk"
    ]
    for folder in ("sql", "pipelines", "assets", "src/tafelwerk"):
        shipped = site / "tafelwerk" / folder.removeprefix("src/tafelwerk")
        wanted = [p.relative_to(ROOT / folder) for p in (ROOT / folder).rglob("*.*") if p.suffix != ".pyc"]
        assert [path for path in wanted if not (shipped / path).exists()] == []

    environment = {"PYTHONPATH": str(site)}
    assert tafelwerk("init", project, "--example", "dav2008t", env=environment).returncode == 0
    run = tafelwerk("run", cwd=project, env=environment)

    assert run.returncode == 0, run.stderr
    for line in ("published release 1", "warehouse/tables/dav2008t", "second_order_as_printed", "fluctuation 7.4 %"):
        assert line in run.stdout
    assert read_table(project / "warehouse/tables/dav2008t/first_order.parquet").where(sex="m").at([40]) == 0.001301


def test_a_life_of_runs(tmp_path):
    root = start(tmp_path)
    write_study(root, RECIPE.replace('"cells"', '"others"'), name="zweite")
    deliver(root, "one.csv", cells(7), "others")
    assert "published release 1" in tafelwerk("run", "study", cwd=root).stdout

    # Nothing to do: Dagster is not even imported.
    idle = tafelwerk("run", "study", cwd=root, env={"PYTHONPROFILEIMPORTTIME": "1"})
    assert "release 1 is up to date" in idle.stdout
    assert "tafelwerk.engine.publishing" in idle.stderr and "dagster" not in idle.stderr

    # A bad delivery is a failed check, the release stays, and the other study goes on.
    before = snapshot(current(root))
    deliver(root, "two.csv", cells(2).replace("m,41,c2,100000", "m,41,c2,-5"))
    bad = tafelwerk("run", cwd=root)
    message = "data/cells/two.csv, line 3: exposure = -5 is negative"
    assert (bad.returncode, bad.stderr.count(message), "Traceback" in bad.stderr) == (1, 1, False)
    assert "zweite: published release 1" in bad.stdout
    assert snapshot(current(root)) == before
    with history(root) as instance:
        check = last_check(instance, "experience", "readable")
        assert not check.passed and message in check.metadata["verdict"].value

    deliver(root, "two.csv", cells(2, level=1.3))
    (root / "data/cells/one.csv").unlink()
    good = tafelwerk("run", "study", cwd=root)
    assert "data/cells/one.csv was removed since release 1" in good.stderr
    assert "drift on release" in good.stdout
    with history(root) as instance:
        assert [run.status.value for run in instance.get_runs()] == ["SUCCESS", "SUCCESS", "FAILURE", "SUCCESS"]
        sha256 = hashlib.sha256(cells(2, level=1.3).encode()).hexdigest()
        assert instance.get_dynamic_partitions("study.experience") == [f"two.csv {sha256[:8]}"]
        event = instance.get_latest_materialization_event(dg.AssetKey(["study", "second_order"])).asset_materialization
        assert event.metadata["dagster/row_count"].value == 31
        assert [column.name for column in event.metadata["dagster/column_schema"].schema.columns] == ["sex", "age", "q"]
        assert event.metadata["preview"].records[0].data["age"] == 40
        assert event.tags["dagster/data_version"] and event.tags["dagster/code_version"]
        assert last_check(instance, "release", "drift").metadata["offending"].records

    diff = tafelwerk("diff", "study", cwd=root).stdout
    for line in (
        "two.csv: added",
        "one.csv: removed",
        "experience, deaths: ",
        "life expectancy at 40",
        "annuity at 65",
        "term premium",
    ):
        assert line in diff
    old, new = (read_table(root / f"warehouse/releases/study/000{n}/second_order.parquet").at([55])[0] for n in (1, 2))
    assert ["55", f"{old:.6g}", f"{new:.6g}", f"{new / old - 1:+.2%}"] in [line.split() for line in diff.splitlines()]
    assert "second_order: identical" in tafelwerk("rebuild", "study", 1, cwd=root).stdout

    # The lineage needs nothing but the file.
    alone = shutil.move(current(root) / "second_order.parquet", tmp_path / "alone.parquet")
    shutil.rmtree(root / "warehouse")
    text = tafelwerk("lineage", alone).stdout
    for line in (sha256, "Simulated", "whittaker_henderson", "smoothing = 0.5", "degrees_of_freedom", "Release   2"):
        assert line in text
    record = json.loads(tafelwerk("lineage", alone, "--json").stdout)
    assert [step["name"] for step in record["steps"]] == ["experience", "crude", "second_order"]


@pytest.mark.parametrize(
    ("arguments", "code", "message"),
    [
        (["run", "stuyd"], 1, "Did you mean 'study'?"),
        (["run", "--project", "pipelines"], 1, "tafelwerk init"),
        (["run", "--project", "nowhere"], 2, "nowhere"),
        (["init", "new", "--example", "dav2008"], 2, "dav2008t"),
        (["diff", "study"], 1, "has no release"),
        (["lineage", "data/cells/one.csv"], 1, "not a table that Tafelwerk published"),
        (["lineage", "missing.parquet"], 1, "missing.parquet"),
    ],
)
def test_mistakes_get_a_message_and_no_traceback(tmp_path, arguments, code, message):
    result = tafelwerk(*arguments, cwd=start(tmp_path))
    assert (result.returncode, result.stdout, "Traceback" in result.stderr) == (code, "", False)
    assert message in result.stderr


def test_init_overwrites_nothing(tmp_path):
    assert tafelwerk("init", tmp_path, "--example", "dav2008t").returncode == 0
    assert (tmp_path / "dagster.yaml").read_bytes() == (ROOT / "dagster.yaml").read_bytes()
    recipe = tmp_path / "pipelines/dav2008t/study.toml"
    recipe.write_text("# mine")
    assert tafelwerk("init", tmp_path, "--example", "dav2008t").returncode == 1
    assert recipe.read_text() == "# mine"


def test_the_checkout_is_a_valid_code_location():
    definitions = build_definitions(ROOT)
    dg.Definitions.validate_loadable(definitions)
    studies = {path.parent.name for path in ROOT.glob("pipelines/*/study.toml")}
    specs = definitions.resolve_all_asset_specs()
    assert {spec.group_name for spec in specs} == studies
    assert {job.name for job in definitions.jobs} == {
        f"{act}_{study}" for study in studies for act in ("refresh", "approve", "try")
    }
    assert all(spec.description for spec in specs)


def test_an_invalid_recipe_does_not_take_the_other_studies_down(tmp_path):
    write_study(start(tmp_path), RECIPE.replace("smoothing", "smothing"), name="broken")
    write_study(tmp_path, RECIPE.replace("steps.first_order", "steps.second_order_runs"), name="clash")
    specs = {spec.key.to_user_string(): spec for spec in build_definitions(tmp_path).resolve_all_asset_specs()}
    assert "Did you mean 'smoothing'" in specs["invalid_broken/recipe"].description
    assert "Rename the step" in specs["invalid_clash/recipe"].description
    assert "study/release" in specs


def materialise(root, name):
    job = build_definitions(root).resolve_job_def("refresh_study")
    return job.execute_in_process(asset_selection=[dg.AssetKey(["study", name])], raise_on_error=False)


def test_an_asset_materialised_alone_never_publishes_from_stale_inputs(tmp_path):
    first, _ = refresh(start(tmp_path))
    deliver(tmp_path, "two.csv", cells(2, level=2))
    assert materialise(tmp_path, "first_order").success
    assert read_table(current(tmp_path) / "first_order.parquet").frame.equals(first.table("first_order").frame)

    deliver(tmp_path, "three.csv", cells(3, level=3))
    assert materialise(tmp_path, "release").success
    ratio = read_table(current(tmp_path) / "first_order.parquet").at([60]) / first.table("first_order").at([60])
    assert ratio == pytest.approx(2, rel=0.05)


def test_a_failed_blocking_check_is_no_materialisation(tmp_path):
    result = materialise(start(tmp_path, RECIPE.replace("error = 0.1", "decimals = 1")), "first_order")
    assert not result.success and not result.get_asset_materialization_events()
    assert [check.check_name for check in result.get_asset_check_evaluations() if not check.passed] == ["prudent"]


def test_every_package_is_listed_for_the_wheel():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["tool"]["setuptools"]["packages"]
    assert {".".join(path.parent.relative_to(ROOT / "src").parts) for path in ROOT.glob("src/**/__init__.py")} <= {
        *listed
    }
