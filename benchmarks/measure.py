"""What a child process costs, and what else the benchmarks share.

This module imports nothing heavy: on Linux a child's peak memory starts from its parent's.
"""

import os
import platform
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

#: The period that `tafelwerk simulate` covers by default. A policy spends about seven years in it.
START, END = "2015-01-01", "2024-12-31"


@dataclass(frozen=True)
class Cost:
    """CPU seconds of a process and the children it waited for, wall seconds, and the peak resident MiB of any one."""

    cpu: float
    wall: float
    peak_mib: float
    stdout: str
    stderr: str


def measure(command: Sequence[object], *, env: Mapping[str, str] | None = None, cwd: Path | None = None) -> Cost:
    """Run a command to its end. Stops the benchmark if it fails."""
    with tempfile.TemporaryFile("w+") as out, tempfile.TemporaryFile("w+") as err:
        began = time.perf_counter()
        child = subprocess.Popen(
            list(map(str, command)), stdout=out, stderr=err, cwd=cwd, env={**os.environ, **(env or {})}
        )
        _, status, usage = os.wait4(child.pid, 0)
        wall = time.perf_counter() - began
        child.returncode = os.waitstatus_to_exitcode(status)
        out.seek(0)
        err.seek(0)
        if child.returncode:
            sys.exit(f"{' '.join(map(str, command))} failed with code {child.returncode}:\n{err.read()}")
        peak = usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
        return Cost(usage.ru_utime + usage.ru_stime, wall, peak, out.read(), err.read())


def tafelwerk(*arguments: object, env: Mapping[str, str] | None = None, cwd: Path | None = None) -> Cost:
    """The cost of one command of Tafelwerk, start-up included."""
    return measure([sys.executable, "-m", "tafelwerk", *arguments], env=env, cwd=cwd)


def simulate(folder: Path, policies: int, *flags: object, files: int = 1, format: str = "parquet") -> list[Path]:
    """Simulated records in a folder. Those of an earlier call are kept."""
    if not (folder / ".complete").exists():
        for leftover in folder.glob("simulated_*"):
            leftover.unlink()
        tafelwerk("simulate", folder, "--policies", policies, "--files", files, "--format", format, *flags)
        (folder / ".complete").touch()
    return sorted(folder.glob("simulated_*"))


def hardware() -> str:
    """The machine, in one line."""
    info = Path("/proc/cpuinfo")
    names = [line for line in info.read_text().splitlines() if line.startswith("model name")] if info.exists() else []
    name = names[0].partition(":")[2].strip() if names else platform.machine()
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / 2**30
    return f"{name}, {os.cpu_count()} cores, {memory:.0f} GiB, {platform.system()}, Python {platform.python_version()}"


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print a Markdown table, each row as soon as it is measured."""
    print(f"\n| {' | '.join(header)} |\n|{'---|' * len(header)}", flush=True)
    for row in rows:
        print(f"| {' | '.join(f'{cell:.2f}' if isinstance(cell, float) else str(cell) for cell in row)} |", flush=True)
