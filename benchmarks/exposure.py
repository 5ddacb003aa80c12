"""The exposure step beside actxps and R's survival::pyears, on the same simulated records.

python benchmarks/exposure.py FOLDER [--actxps PYTHON]
"""

import argparse
import json
import sys
from collections.abc import Callable, Iterator
from pathlib import Path

import peers
from measure import END, START, Cost, hardware, measure, print_table, simulate, tafelwerk


def ours(file: Path, by: str, amounts: bool, repeats: int) -> tuple[dict[str, float], Cost]:
    """The least CPU seconds of each stage in a few runs, and the cost of the whole command."""
    command = [sys.executable, Path(__file__).with_name("stages.py"), by, amounts, file]
    runs = [json.loads(measure(command).stdout) for _ in range(repeats)]
    flags = ["--start", START, "--end", END, "--by", by, "--amounts" if amounts else "--no-amounts"]
    whole = min((tafelwerk("expose", file, *flags) for _ in range(repeats)), key=lambda cost: cost.cpu)
    return {key: min(run[key] for run in runs) for key in runs[0]}, whole


def beside(run: Callable[[], peers.Peer], stages: dict[str, float], repeats: int) -> str:
    """A peer's cost and its ratio to our exposure step, once it is clear that it did the same work."""
    peer = min((run() for _ in range(repeats)), key=lambda peer: peer.cpu)
    # actxps gives a death its whole calendar year, and so has a little more exposure.
    if abs(peer.exposure / stages["years"] - 1) > 0.01 or abs(peer.deaths / stages["deaths"] - 1) > 0.01:
        sys.exit(f"The totals differ: {peer} against {stages}.")
    return f"{peer.cpu:.1f} s, {peer.peak_mib:,.0f} MiB ({peer.cpu / stages['exposure']:.1f}x)"


def rows(arguments: argparse.Namespace) -> Iterator[list[object]]:
    for policies in arguments.policies:
        [file] = simulate(arguments.folder / f"{policies}-parquet-1", policies)
        for policy_years, amounts in ((False, False), (True, False), (True, True)):
            stages, whole = ours(file, "sex,age,year" + ",policy_year" * policy_years, amounts, arguments.repeats)

            def pyears(file: Path = file, policy_years: bool = policy_years) -> peers.Peer:
                return peers.pyears([file], policy_years=policy_years)

            def actxps(file: Path = file, policy_years: bool = policy_years) -> peers.Peer:
                return peers.actxps(arguments.actxps, file, policy_years=policy_years)

            # actxps holds a row for each policy year, which is 3 GiB for a million policies.
            able = {pyears: peers.has_pyears(), actxps: arguments.actxps and policies <= 1_000_000}
            yield [
                f"{policies:,}" + ", policy years" * policy_years + ", amounts" * amounts,
                *(stages[stage] for stage in ("scan", "exposure", "validation")),
                f"{whole.cpu:.2f} s, {whole.peak_mib:,.0f} MiB",
                *(beside(run, stages, arguments.repeats) if can and not amounts else "" for run, can in able.items()),
            ]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="for the simulated records, which are kept for the next run")
    parser.add_argument("--actxps", type=Path, metavar="PYTHON", help="a Python that has actxps and pyarrow")
    parser.add_argument("--policies", type=int, nargs="+", default=[1_000_000, 10_000_000])
    parser.add_argument("--repeats", type=int, default=3, help="of each measurement; the least counts")
    arguments = parser.parse_args()
    print(hardware())
    header = ["Policies", "Bare scan", "Exposure", "Validation", "Whole command", "pyears", "actxps"]
    print_table(header, rows(arguments))
