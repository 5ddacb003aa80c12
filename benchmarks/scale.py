"""How the work grows: with one more delivery, and with ten times the records.

python benchmarks/scale.py FOLDER deliveries
python benchmarks/scale.py FOLDER growth
python benchmarks/scale.py FOLDER persons
"""

import argparse
import csv
import json
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

from measure import END, START, hardware, measure, print_table, simulate, tafelwerk

BY = "sex,age,year,policy_year"
DELIVERIES = 10


def rewritten(
    files: list[Path], folder: Path, *, text_ids: bool = False, extracts: bool = False, format: str = "parquet"
) -> list[Path]:
    """The records with scattered text for policy numbers, or as full extracts that each drop and add a twentieth."""
    folder.mkdir(exist_ok=True)
    paths = [folder / f"{number:03}.{format}" for number in range(len(files))]
    if not (folder / ".complete").exists():
        job = [list(map(str, files)), list(map(str, paths)), text_ids, extracts]
        measure([sys.executable, __file__, "--rewrite", json.dumps(job)])
        (folder / ".complete").touch()
    return paths


def rewrite(files: list[str], paths: list[str], text_ids: bool, extracts: bool) -> None:
    import duckdb

    for number, (file, path) in enumerate(zip(files, paths, strict=True)):
        if extracts:
            size = duckdb.read_parquet(file).shape[0]
            first = number * size // 20
            records = duckdb.read_parquet(files).filter(f"policy_id > {first} AND policy_id <= {first + size}")
        else:
            records = duckdb.read_parquet(file)
        if text_ids:
            records = records.select("* REPLACE ('LV-' || (policy_id * 48271 % 2147483647) AS policy_id)")
        (records.write_csv if path.endswith(".csv") else records.write_parquet)(path)


def study(files: list[str], combine: str, cache: str) -> None:
    """Print the CPU seconds of a recipe's source, without the imports. Hashing the files is the store's work."""
    import time

    from tafelwerk.delivery import Delivery
    from tafelwerk.policies.experience import derive_experience
    from tafelwerk.policies.options import PolicyOptions

    began = time.process_time()
    deliveries = [Delivery(Path(file).name, Path(file), file) for file in files]
    result = derive_experience(
        deliveries, PolicyOptions(start=START, end=END, by=BY.split(",")), combine=combine, cache=Path(cache)
    )
    print(json.dumps([time.process_time() - began, result.columns.hash_rows().sum()]))


def deliveries(folder: Path, policies: int) -> Iterator[list[object]]:
    files = simulate(folder / f"{policies}-parquet-{DELIVERIES}", policies, files=DELIVERIES)

    def variant(**how: bool | str) -> list[Path]:
        return rewritten(files, folder / "-".join([str(policies), *(f"{k}={v}" for k, v in how.items())]), **how)

    def run(files: list[Path], combine: str, cache: str) -> list[float]:
        job = [list(map(str, files)), combine, cache]
        return json.loads(measure([sys.executable, __file__, "--study", json.dumps(job)]).stdout)

    for name, combine, paths in (
        ("Parquet", "append", files),
        ("Parquet, text for policy numbers", "append", variant(text_ids=True)),
        ("CSV", "append", variant(format="csv")),
        ("Parquet, full extracts", "latest", variant(extracts=True)),
        ("CSV, full extracts", "latest", variant(extracts=True, format="csv")),
    ):
        with tempfile.TemporaryDirectory(dir=folder) as cold, tempfile.TemporaryDirectory(dir=folder) as warm:
            all_ten, cells = run(paths, combine, cold)
            run(paths[:-1], combine, warm)
            tenth, same_cells = run(paths, combine, warm)
            nothing_new, _ = run(paths, combine, warm)
        if cells != same_cells:
            sys.exit(f"{name}: adding the tenth delivery gave other cells than loading all ten.")
        yield [name, combine, all_ten, tenth, f"{tenth / all_ten:.0%}", nothing_new]


def growth(folder: Path, policies: int) -> Iterator[list[object]]:
    """The small study is the first tenth of the large one's files."""
    files = simulate(folder / f"{policies}-parquet-20", policies, files=20)
    for name, paths in (
        ("Whole numbers", files),
        ("Text", rewritten(files, folder / f"{policies}-text", text_ids=True)),
    ):
        small, large = (
            tafelwerk("expose", *some, "--start", START, "--end", END, "--by", BY, "--memory-limit", "2GiB")
            for some in (paths[:2], paths)
        )
        costs = (f"{cost.cpu:.1f} s, {cost.peak_mib:,.0f} MiB" for cost in (small, large))
        yield [name, *costs, f"{large.cpu / small.cpu:.1f}", f"{large.wall:.0f} s"]


def persons(folder: Path, policies: int) -> Iterator[list[object]]:
    """Stops unless the persons' deaths are as many as the distinct ids among the dead."""
    folder.mkdir(parents=True, exist_ok=True)
    (settings := folder / "persons.toml").write_text("policies_per_person = 1.5")
    files = simulate(folder / f"{policies}-persons", policies, "--settings", settings, files=20)
    for some in (files[:2], files):
        options = "--start", START, "--end", END, "--by", BY, "--count", "persons", "--memory-limit", "2GiB"
        cost = tafelwerk("expose", *some, *options)
        deaths = sum(int(row["deaths"]) for row in csv.DictReader(cost.stdout.splitlines()))
        if deaths != int(measure([sys.executable, __file__, "--dead", json.dumps([list(map(str, some))])]).stdout):
            sys.exit(f"The cells have {deaths:,} deaths, and the files another number of dead persons.")
        yield [f"{policies * len(some) // 20:,}", f"{deaths:,}", cost.cpu, cost.wall, f"{cost.peak_mib:,.0f}"]


def dead(files: list[str]) -> None:
    import duckdb

    print(duckdb.read_parquet(files).filter("status = 'death'").aggregate("count(DISTINCT person_id)").fetchall()[0][0])


if __name__ == "__main__":
    if child := {"--rewrite": rewrite, "--study": study, "--dead": dead}.get(sys.argv[1] if sys.argv[1:] else ""):
        sys.exit(child(*json.loads(sys.argv[2])))
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="for the simulated records, which are kept for the next run")
    parser.add_argument("what", choices=["deliveries", "growth", "persons"])
    parser.add_argument("--policies", type=int, help="in all; default: 10 million for deliveries, else 100 million")
    arguments = parser.parse_args()
    print(hardware())
    if arguments.what == "deliveries":
        header = ["Files", "Combined by", "All ten", "The tenth", "Share", "Nothing new"]
        print_table(header, deliveries(arguments.folder, arguments.policies or 10_000_000))
    elif arguments.what == "persons":
        header = ["Records", "Deaths of persons", "CPU seconds", "Wall seconds", "Peak MiB"]
        print_table(header, persons(arguments.folder, arguments.policies or 100_000_000))
    else:
        policies = arguments.policies or 100_000_000
        header = [
            "Policy numbers",
            f"{policies // 10:,} records",
            f"{policies:,} records",
            "Ratio",
            "Wall time of the larger",
        ]
        print_table(header, growth(arguments.folder, policies))
