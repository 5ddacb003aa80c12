"""How often `risk_factors` finds that a small, young line of business needs a table of its own."""

import sys
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

sys.path.insert(0, str(Path(__file__).parent.parent / "tests"))

from risk_classes import experience, lines_of_business

from tafelwerk.steps.classes.factors import risk_factors

SEEDS = int(sys.argv[1]) if sys.argv[1:] else 400


def main():
    print(
        "| Ages | True factor | Portfolios | p < 0.05, men | p < 0.05, women | Bounds hold | `no_interaction` warns |"
    )
    print("|---|---|---|---|---|---|---|")
    for first, ratio, count in ((65, 1, SEEDS), (65, 0.8, SEEDS // 4), (65, 0.6, SEEDS // 4), (0, 1, SEEDS)):
        found, held, warned = [], [], []
        for seed in range(count):
            cells = experience(lines_of_business(ratio, [round(100 * ratio) + first, seed]))
            result = risk_factors(cells, ["line"], where={"age": (first, 100)}, by_sex=True)
            rows = result.columns.filter(level="liability").sort("sex", descending=True)
            found.append((rows["p_value"] < 0.05).to_list())
            held += ((rows["factor_lower"] < ratio) & (rows["factor_upper"] > ratio)).to_list()
            warned.append(not result.checks["no_interaction"].passed)
        shares = [*np.mean(found, axis=0), np.mean(held), np.mean(warned)]
        figures = " | ".join(f"{100 * share:.1f} %" for share in shares)
        print(f"| {first}-100 | {ratio} | {count} | {figures} |", flush=True)


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
