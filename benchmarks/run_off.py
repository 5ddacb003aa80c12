"""The example `annuities` on portfolios with a known truth: whether its bounds and its probabilities hold.

Run: python benchmarks/run_off.py
"""

import argparse
import importlib.resources
import itertools
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
from annuitants import FIRST, LAST, OLDEST, SELECT, Portfolio, Truth
from measure import print_table
from threadpoolctl import threadpool_limits

from tafelwerk import Table
from tafelwerk.engine.derivation import Derivation
from tafelwerk.engine.project import Project
from tafelwerk.recipe.evaluate import evaluate_check, evaluate_step
from tafelwerk.recipe.parsing import load_study
from tafelwerk.recipe.study import Step
from tafelwerk.toolkit.years import dated

RECIPE = Path(str(importlib.resources.files("tafelwerk.pipelines"))) / "annuities" / "study.toml"
INTEREST, FUTURES = 0.01, 25
#: Yearly payments, as the simulation has them, and only the generations that it needs.
CHANGES = {f"steps.{step}.frequency": 1 for step in ("fluctuation", "reserve")} | {
    f"steps.{step}.birth_years": [1893, 1972] for step in ("reference", "second_order", "first_order")
}
#: The table `reserve` needs none of these, and judging a published table takes longer than making it.
_SKIPPED = ("actual_expected", "shift_base", "age_shift")
CHANGES |= {f"steps.{step}.publish": False for step in ("second_order", "first_order", "first_order_trend")}


class Example:
    """The example's steps, on cells in place of records."""

    def __init__(self, drift_error: float, volatility: float) -> None:
        project, self.risk = Project(RECIPE.parents[2]), (drift_error, volatility)
        changes = CHANGES | {"steps.trend_risk.drift_error": drift_error, "steps.trend_risk.volatility": volatility}
        self.study = load_study(RECIPE, project.registry, changes=changes)
        fixed = Derivation(project, self.study)
        self.fixed = {name: fixed.outcome(name).table for name in ("trend", "trend_risk", "reference")}
        trend = self.fixed["trend"].frame.filter(pl.col("year").is_between(FIRST, FIRST + 90))
        F = trend.sort("sex", "age", "year", descending=[True, False, False])["F"].to_numpy().reshape(2, OLDEST, -1)
        passed = np.pad(np.cumsum(F, axis=2) - F, ((0, 0), (0, 1), (0, 0)))
        self.improved = passed - passed[:, :, [2020 - FIRST]]

    def derived(self, portfolio: Portfolio) -> tuple[pl.DataFrame, list[str]]:
        """The table `reserve`, and the checks that failed."""
        meta = {"exposure": "central", "select": SELECT, "start": f"{FIRST}-01-01", "end": f"{LAST}-12-31"}
        held = {"year": LAST + 1, "select": SELECT}
        tables = self.fixed | {
            "experience": dated(Table("experience", portfolio.cells, meta=meta, name="experience")),
            "in_force": Table("portfolio", portfolio.in_force, ("policy_year",), held, "in_force"),
        }
        checks = []
        for name, step in self.study.nodes.items():
            if isinstance(step, Step) and name not in (*tables, *_SKIPPED) and {*step.inputs} <= tables.keys():
                outcome = evaluate_step(step, {each: tables[each] for each in step.inputs})
                tables[name], checks = outcome.table, [*checks, *outcome.checks]
        step = self.study.checks["trend_fits"]
        checks.append(evaluate_check(step, {name: tables[name] for name in step.inputs}))
        return tables["reserve"].frame, [check.name for check in checks if not check.passed]


def trial(example: Example, lives: int, seed: list[int]) -> dict[str, Any]:
    random = np.random.default_rng(seed)
    portfolio = Portfolio(random, Truth.drawn(random, example.improved, *example.risk), lives, 1 + seed[-1] % 2 / 2)
    frame, failed = example.derived(portfolio)
    estimate, whole = (frame.filter(risk=risk).row(0, named=True) for risk in ("estimate", "all"))
    futures = [portfolio.future() for _ in range(FUTURES)]
    true = np.array([portfolio.reserve(future, INTEREST) for future in futures[: 5 if any(example.risk) else 1]])
    paid = np.array([portfolio.paid(future, INTEREST) for future in futures])
    return {
        "deaths": portfolio.cells["deaths"].sum(),
        "bias": whole["reserve"] / true.mean() - 1,
        "bounds hold": np.mean((estimate["reserve_lower"] <= true) & (true <= estimate["reserve_upper"])),
        "95 % holds": np.mean(paid <= whole["required_reserve"]),
        "first order: stated": whole["probability"],
        "first order: holds": np.mean(paid <= whole["first_order_reserve"]),
        "margin": whole["first_order_reserve"] / whole["reserve"] - 1,
        "no warning": not failed,
        "failed": failed,
    }


def row(risk: tuple[float, float], lives: int, portfolios: int, seed: int, warnings: Counter[str]) -> list[str]:
    example = Example(*risk)
    trials = [trial(example, lives, [seed, lives, any(risk), n]) for n in range(portfolios)]
    warnings.update(name for each in trials for name in each.pop("failed"))
    deaths, *shares = pl.DataFrame(trials).cast(pl.Float64).to_numpy().T
    means = [f"{100 * each.mean():.1f} % ± {100 * each.std() / np.sqrt(portfolios):.1f}" for each in shares]
    return ["uncertain" if any(risk) else "known", f"{deaths.mean():,.0f}", *means]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--portfolios", type=int, default=120, help="How many of each size.")
    parser.add_argument("--lives", type=int, nargs="+", default=[1_500, 6_000, 40_000])
    parser.add_argument("--seed", type=int, default=2)
    options, warnings = parser.parse_args(), Counter[str]()
    cases = itertools.product([(0.0, 0.0), (0.004, 0.02)], options.lives)
    header = ["Trend", "Deaths", "Bias", "Bounds hold", "95 % holds", "First order: stated", "holds", "margin"]
    print_table([*header, "No warning"], (row(*case, options.portfolios, options.seed, warnings) for case in cases))
    print("Warnings:", dict(warnings))


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
