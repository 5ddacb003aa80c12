"""How often the check `new_experience` warns: of sound years, and of years whose mortality has moved.

python benchmarks/new_experience.py [--draws 100] [--seed 1]
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np
import polars as pl

import tafelwerk
from tafelwerk.engine.derivation import Derivation
from tafelwerk.engine.manifests import manifest_of
from tafelwerk.engine.project import Project
from tafelwerk.store import new_experience

RECIPE = """
[sources.experience]
kind = "experience"
file = "cells.parquet"
exposure = "central"

[steps.second_order]
method = "graduate_on_reference"
input = "crude"
reference = "printed:dav2008t_second_order"
publish = true

[steps.crude]
method = "crude_rates"
input = "experience"
"""
YEARS = np.arange(2015, 2026)
#: The yearly improvement, the spread of good and bad years, and the factor on the new year.
CASES = {
    "Sound": (0, 0, 1),
    "Sound, years vary by 2 %": (0, 0.02, 1),
    "Improving by 1.5 % a year": (0.015, 0, 1),
    "New year 20 % higher": (0, 0, 1.2),
    "New year 30 % lower": (0, 0, 0.7),
}


def cells(deaths_a_year: int) -> pl.DataFrame:
    frame = tafelwerk.read("printed:dav2008t_second_order").frame.filter(pl.col("age").is_between(20, 90))
    frame = frame.select("sex", "age", "q", exposure=(-(((pl.col("age") - 50) / 20) ** 2)).exp())
    frame = frame.with_columns(mean=-0.85 * (1 - pl.col("q")).log() * pl.col("exposure")).drop("q")
    frame = frame.with_columns(pl.col("exposure", "mean") * deaths_a_year / pl.col("mean").sum())
    return frame.join(pl.DataFrame({"year": YEARS}), how="cross")


def warnings(project: Project, frame: pl.DataFrame, rng: np.random.Generator, case: tuple[float, ...]) -> bool:
    """Approve a table of ten years, and hold the eleventh against it."""
    trend, spread, factor = case
    level = np.exp(-trend * (YEARS - 2020) + rng.normal(0, spread, YEARS.size)) * np.where(YEARS == 2025, factor, 1)
    drawn = frame.with_columns(deaths=rng.poisson(frame["mean"] * level[frame["year"] - 2015])).drop("mean")
    sides = []
    for last in (2024, 2025):
        drawn.filter(pl.col("year") <= last).write_parquet(project.recipe("study").with_name("cells.parquet"))
        derivation = Derivation(project, project.study("study"))
        sides.append((manifest_of(derivation, 1), derivation))
    (approved, old), (manifest, new) = sides
    verdict = new_experience.verdict(
        approved, old.published(), lambda step: step["years"], manifest, lambda name: new.outcome(name).table, 0.05
    )
    assert verdict
    return not verdict.passed


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=100)
    parser.add_argument("--seed", type=int, default=1)
    arguments = parser.parse_args()
    rng, sizes = np.random.default_rng(arguments.seed), (100, 1_000, 10_000)
    print("| Deaths a year | " + " | ".join(f"{size:,}" for size in sizes) + " |")
    with tempfile.TemporaryDirectory() as folder:
        project = Project(Path(folder))
        project.recipe("study").parent.mkdir(parents=True)
        project.recipe("study").write_text(RECIPE, encoding="utf-8")
        for name, case in CASES.items():
            counts = [sum(warnings(project, f, rng, case) for _ in range(arguments.draws)) for f in map(cells, sizes)]
            print(f"| {name} | " + " | ".join(map(str, counts)) + " |", flush=True)
