"""How often the bounds of `company` hold the truth of simulated records. Run: python benchmarks/recovery.py."""

import importlib.resources
import shutil
import tempfile
from pathlib import Path

import numpy as np
import polars as pl
from measure import print_table

from tafelwerk.cli.simulate import simulate_example
from tafelwerk.engine.derivation import Derivation
from tafelwerk.engine.project import Project
from tafelwerk.simulation.portfolio import Simulation

EXAMPLES = Path(str(importlib.resources.files("tafelwerk.pipelines")))
SEEDS = range(1, 11)
SIZES = (5_000, 50_000, 1_000_000)
#: Unlike the recipe's reference in shape: 55 % of it up to age 30, rising to all of it at 90.
TRUTH = pl.read_csv(EXAMPLES / "dav2008t/printed/appendix1_table.csv").select(
    "sex", "age", q=pl.col("q_second_order") * (0.55 + 0.45 * ((pl.col("age") - 30) / 60).clip(0, 1))
)
AGAINST_TRUTH = """
[sources.truth]
kind = "period"
file = "truth.csv"
[steps.true_levels]
method = "actual_expected"
input = "ultimate"
reference = "truth"
by = ["sex", "year"]
min_deaths = 0
"""


def covers(rows: pl.DataFrame, name: str, truth: pl.Expr | float) -> list[bool]:
    inside = (pl.col(f"{name}_lower") <= truth) & (pl.col(f"{name}_upper") >= truth)
    return rows.select(inside).to_series().drop_nulls().to_list()


def trial(root: Path, policies: int, seed: int) -> dict[str, list[float]]:
    folder = shutil.copytree(EXAMPLES / "company", root / "pipelines" / "company")
    TRUTH.write_csv(folder / "truth.csv")
    (folder / "study.toml").write_text((folder / "study.toml").read_text("utf-8") + AGAINST_TRUTH, "utf-8")
    settings = f'table = "truth.csv"\nlevel = 1\nformat = "parquet"\npolicies = {policies}\nseed = {seed}'
    (folder / "simulate.toml").write_text(settings)
    simulate_example(folder / "simulate.toml", root / "data")
    study = Derivation(Project(root), Project(root).study("company"))

    def rows(step: str) -> pl.DataFrame:
        return study.outcome(step).table.frame

    crude = rows("crude").join(TRUTH.rename({"q": "truth"}), ["sex", "age"])
    levels, select = rows("true_levels"), rows("selection").filter(pl.col("policy_year") < 6)
    factors = pl.col("policy_year").replace_strict(dict(enumerate(Simulation().selection, 1)), default=1.0)
    return {
        "Deaths": [levels["deaths"].sum()],
        "Actual / true": [levels["deaths"].sum() / levels["expected"].sum()],
        "Covered: crude q": covers(crude, "q", pl.col("truth")),
        "ratio": covers(levels, "ratio", 1),
        "amount ratio": covers(levels, "amount_ratio", 1),
        "selection factor": covers(select, "factor", factors),
    }


def summary(policies: int) -> dict[str, str]:
    trials = []
    for seed in SEEDS:
        with tempfile.TemporaryDirectory() as root:
            trials.append(trial(Path(root), policies, seed))
    row = {"Policies": f"{policies:,}"}
    for name in trials[0]:
        values = [value for each in trials for value in each[name]]
        row[name] = format(np.mean(values), ",.0f" if name == "Deaths" else ".1%") if values else "withheld"
    return row


if __name__ == "__main__":
    summaries = [summary(policies) for policies in SIZES]
    print_table(list(summaries[0]), [list(row.values()) for row in summaries])
