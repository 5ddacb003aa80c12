"""The whole pipeline, from files to published tables and report, by stage and beside R's pyears.

    python benchmarks/pipeline.py [--policies 15000000] [--files 47] [--folder DIR]

It runs the `company` example as a user would. Start-up and Dagster's own work count.
"""

import argparse
import json
import shutil
import sys
import tempfile
import time
from pathlib import Path

from measure import Cost, hardware, measure, print_table, simulate, tafelwerk
from peers import has_pyears, pyears

STAGED = Path(__file__).with_name("staged_run.py")


def project_with(records: list[Path], folder: Path) -> Path:
    shutil.rmtree(folder, ignore_errors=True)
    tafelwerk("init", folder)
    for example in (folder / "data" / "policies").iterdir():
        example.unlink()
    for file in records:
        (folder / "data" / "policies" / file.name).hardlink_to(file)
    return folder


def staged_run(project: Path) -> tuple[Cost, dict[str, float]]:
    cost = measure([sys.executable, STAGED, "run"], cwd=project)
    stages = json.loads(cost.stdout.splitlines()[-1])
    return cost, {**stages, "Python's start and exit": cost.cpu - sum(stages.values())}


def least_cpu(*command: object, cwd: Path) -> float:
    return min(measure([sys.executable, *command], cwd=cwd).cpu for _ in range(5))


def benchmark(folder: Path, policies: int, files: int) -> None:
    print(f"{hardware()}\n{policies:,} records in {files} files")
    records, runs = {}, {}
    for form in ("parquet", "csv"):
        records[form] = simulate(folder / f"{policies}_in_{files}_{form}", policies, files=files, format=form)
        project = project_with(records[form], folder / "project")
        runs[form] = staged_run(project)
    costs = [cost for cost, _ in runs.values()]
    rows = [[stage, *(stages[stage] for _, stages in runs.values())] for stage in runs["csv"][1]]
    rows += [["All stages", *(cost.cpu for cost in costs)], ["Wall seconds", *(cost.wall for cost in costs)]]
    rows += [["Peak MiB", *(round(cost.peak_mib) for cost in costs)]]
    if has_pyears():
        peer = pyears(records["parquet"], policy_years=True)
        print(f"pyears by policy year: {peer.cpu:.2f} CPU s, {peer.peak_mib:.0f} MiB, {peer.exposure:,.0f} years")
        rows += [["Share of pyears' CPU time", *(cost.cpu / peer.cpu for cost in costs)]]
    print_table(["CPU seconds", "Parquet", "CSV"], rows)

    # A file's hash is remembered only once its times have settled.
    time.sleep(4)
    idle, bare = least_cpu("-m", "tafelwerk", "run", cwd=project), least_cpu("-c", "import dagster", cwd=project)
    print_table(["A run with nothing to do", "import dagster", "Ratio"], [[idle, bare, idle / bare]])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--policies", type=int, default=15_000_000)
    parser.add_argument("--files", type=int, default=47)
    parser.add_argument("--folder", type=Path, help="Keep the simulated records here for the next call.")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        benchmark((arguments.folder or Path(scratch)).resolve(), arguments.policies, arguments.files)
