"""Other programs that compute exposure, run on the same simulated records."""

import json
import shutil
import sys
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from measure import END, START, measure

HERE = Path(__file__).parent


@dataclass(frozen=True)
class Peer:
    """CPU seconds of the exposure step alone, peak MiB of the process, and totals that show the work is the same."""

    cpu: float
    peak_mib: float
    exposure: float
    deaths: int


def has_pyears() -> bool:
    return shutil.which("Rscript") is not None


def pyears(files: Sequence[Path], *, policy_years: bool, start: str = START, end: str = END) -> Peer:
    """R's survival::pyears on Parquet files, by sex, age, year and perhaps policy year. Reading is not timed."""
    with tempfile.TemporaryDirectory() as folder:
        measure([sys.executable, HERE / "peer_columns.py", folder, *files])
        cost = measure(["Rscript", HERE / "peer_pyears.R", folder, start, end, str(policy_years).upper()])
    return Peer(peak_mib=cost.peak_mib, **json.loads(cost.stdout))


def actxps(python: Path, file: Path, *, policy_years: bool, start: str = START, end: str = END) -> Peer:
    """actxps under a Python that has it, by the same dimensions. Reading is timed, importing is not."""
    cost = measure([python, HERE / "peer_actxps.py", file, start, end, policy_years])
    return Peer(peak_mib=cost.peak_mib, **json.loads(cost.stdout))
