"""What detection adds to the reading of a large, clean file of policy records, in CPU time.

    python benchmarks/reading.py [RECORDS]

The baseline is DuckDB told the format in advance. "Detection" is `scan_records` alone. "All" adds the query with the
reader's expressions, which also trim cells and tell unreadable ones from blank ones.
"""

import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

from tafelwerk.db import connect, literal
from tafelwerk.readers.options import ReadOptions
from tafelwerk.readers.records.scan import RecordScan, scan_records

TYPES = {
    "policy_id": "VARCHAR",
    "sex": "VARCHAR",
    "birth_date": "DATE",
    "entry_date": "DATE",
    "exit_date": "DATE",
    "status": "VARCHAR",
    "amount": "DECIMAL(18, 2)",
}
RECORDS = """
    SELECT
        i AS policy_id,
        ['m', 'f'][1 + (hash(i, 1) % 2)::INTEGER] AS sex,
        DATE '1940-01-01' + (hash(i, 2) % 15000)::INTEGER AS birth_date,
        DATE '2000-01-01' + (hash(i, 3) % 5000)::INTEGER AS entry_date,
        CASE WHEN hash(i, 4) % 3 = 0 THEN DATE '2015-01-01' + (hash(i, 5) % 2000)::INTEGER END AS exit_date,
        CASE WHEN exit_date IS NULL THEN 'active' WHEN hash(i, 6) % 9 = 0 THEN 'death' ELSE 'lapse' END AS status,
        (hash(i, 7) % 10000000 / 100)::DECIMAL(18, 2) AS amount
    FROM range({count}) AS numbers(i)
"""
REPEATS = 5


def least_cpu(*works: Callable[[], object]) -> list[float]:
    """Each work's least CPU time, taken in turns so that a busy machine slows all alike."""
    times: list[list[float]] = [[] for _ in works]
    for _ in range(REPEATS):
        for work, taken in zip(works, times, strict=True):
            start = time.process_time()
            work()
            taken.append(time.process_time() - start)
    return [min(taken) for taken in times]


def measure(path: Path, count: int) -> None:
    connection = connect()
    connection.execute(f"COPY ({RECORDS.format(count=count)}) TO {literal(path)}")
    known = literal(path)
    if path.suffix == ".csv":
        known = f"read_csv({known}, header = true, auto_detect = false, columns = {TYPES})"

    def checksum(relation: str, cells: list[str]) -> object:
        return connection.sql(f"SELECT bit_xor(hash({', '.join(cells)})) FROM {relation}").fetchall()

    def baseline() -> object:
        return checksum(known, list(TYPES))

    def detect() -> RecordScan:
        return scan_records(connection, path, ReadOptions(), name=path.name, scratch=path.parent / "scratch")

    def read() -> object:
        scan = detect()
        return checksum(scan.relation, list(scan.typed.values()))

    if read() != baseline() or (path.parent / "scratch").exists():
        sys.exit("The reader gave other values, or made a copy.")
    bare, detection, whole = least_cpu(baseline, detect, read)
    print(
        f"| {path.suffix[1:]} | {bare:.2f} s | {detection:.3f} s, {detection / bare:.1%} | {whole / bare:.2f} times |"
    )


if __name__ == "__main__":
    records = int(sys.argv[1]) if sys.argv[1:] else 5_000_000
    print(f"| {records:,} records | Baseline | Detection | All |\n|---|---|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        for name in ("records.csv", "records.parquet"):
            measure(Path(folder) / name, records)
