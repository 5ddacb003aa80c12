"""How often the bounds of `risk_factors` hold the truth, how often its checks warn, and how long it takes."""

import sys
import time
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

sys.path.insert(0, str(Path(__file__).parent.parent / "tests"))

from risk_classes import MODEL, TRUTH, cells, experience, rows

from tafelwerk.steps.classes.factors import risk_factors

SEEDS = int(sys.argv[1]) if sys.argv[1:] else 200


def fading(frame):
    """The smokers' factor is 2.6 below age 60 and 2 from there on."""
    return np.where((frame["smoker"] == "yes") & (frame["age"] < 60), 1.3, 1)


def main():
    print("| Deaths | Bounds hold | `no_interaction` warns | `shapes_fit` warns | Interaction found |")
    print("|---|---|---|---|---|")
    for deaths in (100, 300, 1_500, 6_000, 50_000):
        held, warned, found = [], [], []
        for seed in range(SEEDS):
            result = risk_factors(experience(cells(deaths, [deaths, seed])), **MODEL)
            fitted = rows(result.columns)
            held += [fitted[key]["factor_lower"] < true < fitted[key]["factor_upper"] for key, true in TRUTH.items()]
            warned.append([not verdict.passed for verdict in result.checks.values()])
            if seed % 4 == 0:
                result = risk_factors(experience(cells(deaths, [deaths, seed], extra=fading)), **MODEL)
                found.append(not result.checks["no_interaction"].passed)
        shares = [np.mean(held), *np.mean(warned, axis=0), np.mean(found)]
        print(f"| {deaths:,} | " + " | ".join(f"{100 * share:.1f} %" for share in shares) + " |", flush=True)
    large = experience(cells(50_000, 1, company=[f"c{number}" for number in range(22)]))
    for curve in ("gompertz", "smooth", "each_age"):
        start = time.process_time()
        risk_factors(large, **MODEL | {"factors": [*MODEL["factors"], "company"]}, age_curve=curve)
        print(f"{large.frame.height:,} cells, five terms, {curve}: {time.process_time() - start:.1f} CPU seconds")


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
