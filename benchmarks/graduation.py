"""Two-dimensional graduation with REML: its cost, its distance from the truth, and both against a peer.

    python benchmarks/graduation.py --peer PYTHON

PYTHON is the interpreter of a separate environment that has the package insurance-whittaker. Each fit runs in a
child process with one BLAS thread, and is timed there in CPU seconds, without imports and after a small warm-up.
"""

import argparse
import json
import sys
import time

import numpy as np
from measure import hardware, measure, print_table

ONE_THREAD = {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}


def surface(ages: int, years: int, seed: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Deaths, exposure and the true ln hazard: ages 40-90, a trend that bends, about 40 deaths a cell."""
    x, t = np.linspace(40, 90, ages)[:, None], np.linspace(0, 1, years)
    truth = -10 + 0.095 * x + 0.15 * np.sin(x / 8) - (0.9 - x / 150) * t + 0.05 * np.sin(5 * t)
    exposure = np.broadcast_to(4000 * np.exp(-(((x - 60) / 25) ** 2)), truth.shape)
    return np.random.default_rng(seed).poisson(exposure * np.exp(truth)), exposure, truth


def ours(deaths: np.ndarray, exposure: np.ndarray) -> np.ndarray:
    from tafelwerk.methods.smoothing import graduate

    return graduate(deaths, exposure).log_hazard


def peer(deaths: np.ndarray, exposure: np.ndarray) -> np.ndarray:
    from insurance_whittaker import WhittakerHenderson2D

    # Its two-dimensional smoother is Gaussian: it gets ln rates, weighted by their precision.
    # Half a death more takes the bias out of the logarithm and keeps empty cells finite.
    return WhittakerHenderson2D().fit(np.log((deaths + 0.5) / exposure), weights=deaths + 0.5).fitted


def work(who: str, ages: int, years: int, seeds: int) -> None:
    fit = {"ours": ours, "peer": peer}[who]
    fit(*surface(8, 6, 0)[:2])
    seconds, errors = [], []
    for seed in range(seeds):
        deaths, exposure, truth = surface(ages, years, seed)
        began = time.process_time()
        fitted = fit(deaths, exposure)
        seconds.append(time.process_time() - began)
        errors.append(np.mean((fitted - truth) ** 2))
    print(json.dumps({"seconds": np.mean(seconds), "error": np.sqrt(np.mean(errors))}))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--peer", metavar="PYTHON", help="without it, only Tafelwerk is measured")
    parser.add_argument("--seeds", type=int, default=3, help="simulated surfaces for each row")
    parser.add_argument("--work", nargs=3, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.work:
        return work(options.work[0], *map(int, options.work[1:]), options.seeds)

    def run(python: str, *task: object) -> dict[str, float]:
        command = [python, __file__, "--work", *task, "--seeds", options.seeds]
        return json.loads(measure(command, env=ONE_THREAD).stdout)

    small, large = run(sys.executable, "ours", 50, 30), run(sys.executable, "ours", 100, 50)
    rows = [("Tafelwerk", "50 x 30", small), ("Tafelwerk", "100 x 50", large)]
    if options.peer:
        rows.append(("insurance-whittaker", "50 x 30", run(options.peer, "peer", 50, 30)))
    print(hardware())
    print_table(
        ["Program", "Cells", "CPU s", "Times Tafelwerk's 50 x 30", "RMS error of ln hazard"],
        (
            (name, cells, f"{r['seconds']:.3f}", f"{r['seconds'] / small['seconds']:.1f}", f"{r['error']:.4f}")
            for name, cells, r in rows
        ),
    )


if __name__ == "__main__":
    main()
