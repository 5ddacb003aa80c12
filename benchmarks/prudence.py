"""The example `company` on insurers whose truth is a real table: its error beside mgcv's, and its prudence.

Run: python benchmarks/prudence.py. It needs Rscript with mgcv (Debian's r-cran-mgcv).
"""

import argparse
import importlib.resources
import itertools
import re
import subprocess
import tempfile
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
from insurers import AGES, TABLES, Insurer, draw
from measure import print_table
from threadpoolctl import threadpool_limits

from tafelwerk.engine.derivation import Derivation
from tafelwerk.engine.project import Project
from tafelwerk.methods.arrays import Floats, hazard_of

RECIPE = (importlib.resources.files("tafelwerk.pipelines") / "company" / "study.toml").read_text("utf-8")
#: The example's own steps, on cells in place of records, and a margin that states 95 %.
CELLS = '[sources.experience]\nkind = "experience"\nfile = "cells.csv"\nexposure = "central"\n\n[sources.reference]'
STATED = """
[steps.stated]
method = "adequate_margin"
input = "second_order"
portfolio = "ultimate"
estimated_from = "ultimate"
cover = "death"
dispersion = "estimated"
"""
WEIGHTS = ("lives", "amounts")


def derived(root: Path, cells: pl.DataFrame) -> Derivation:
    folder = root / "pipelines" / "company"
    folder.mkdir(parents=True, exist_ok=True)
    recipe = re.sub(r"(?s)\[sources\.experience\].*\[sources\.reference\]", CELLS, RECIPE)
    recipe = recipe.replace('where.policy_year = "ultimate"', "where.policy_year = 6")
    (folder / "study.toml").write_text(recipe + STATED, "utf-8")
    cells.write_csv(folder / "cells.csv")
    return Derivation(Project(root), Project(root).study("company"))


def error(hazard: Floats, insurer: Insurer) -> float:
    """The mean of |estimate / truth - 1|, weighted by the true expected deaths."""
    return float(np.average(np.abs(hazard / insurer.hazard - 1), weights=insurer.years.sum(axis=2) * insurer.hazard))


def covers(first: Floats, insurer: Insurer) -> bool:
    """By lives and by amounts, for each sex, in every ten-year band with 2 % of that sex's exposure."""
    years, bands = insurer.years.sum(axis=2), np.eye(10)[AGES // 10]
    gaps = [years * (first + np.expm1(-insurer.hazard_by(weight))) @ bands for weight in WEIGHTS]
    return bool((np.array(gaps)[:, years @ bands >= 0.02 * years.sum(axis=1, keepdims=True)] >= 0).all())


def trial(study: Derivation, insurer: Insurer, random: np.random.Generator) -> dict[str, Any]:
    second, first = (
        np.array([study.outcome(name).table.where(sex=sex).at(AGES) for sex in "mf"])
        for name in ("second_order", "first_order")
    )
    initial = insurer.years[..., -1] * (1 + insurer.hazard / 2)
    found = {
        "error": error(hazard_of(second), insurer),
        "warnings": [f"{check.table}.{check.name}" for check in study.checks() if not check.passed],
        "covered": covers(first, insurer),
        "covered without": covers(first / 1.1, insurer),
        "margin": (initial * first).sum() / (initial * second).sum() - 1,
    }
    years, stated = insurer.further_years(random, 100), study.outcome("stated").findings
    for claims, weight, held in zip(years, WEIGHTS, insurer.persons, strict=False):
        truth = (initial * -np.expm1(-insurer.hazard_by(weight))).sum()
        found[f"over {weight}"] = (initial * first).sum() / truth - 1
        found[f"held {weight}"] = np.mean(
            claims <= (1 + stated[f"margin_by_{weight}"]) * held.mean() * (initial * second).sum()
        )
    return found


def mgcv(root: Path, cells: list[pl.DataFrame], insurers: list[Insurer]) -> dict[str, list[float]]:
    pl.concat(cells).write_csv(root / "in.csv")
    script = Path(__file__).with_name("peer_mgcv.R")
    subprocess.run(["Rscript", script, root / "in.csv", root / "out.csv"], check=True, capture_output=True)
    fits = pl.read_csv(root / "out.csv").sort("portfolio", pl.col("sex") == "f", "age")
    return {
        f"mgcv {name}": list(map(error, fits[name].to_numpy().reshape(len(insurers), 2, -1), insurers))
        for name in ("alone", "ratio")
    }


def of_size(root: Path, deaths: int, half: str, rounds: int, seed: int) -> pl.DataFrame:
    random, rows, peers, insurers = np.random.default_rng([seed, deaths]), [], [], []
    for table, effect, several, _ in itertools.product(TABLES[half].values(), (0, 1), (0, 1), range(rounds)):
        insurers.append(insurer := draw(random, table, deaths, bool(effect), bool(several)))
        study = derived(root, cells := insurer.experience(random))
        rows.append({"several": several, **trial(study, insurer, random)})
        sums = cells.group_by("sex", "age").agg(pl.sum("exposure", "deaths"))
        sums = sums.join(study.outcome("reference").table.frame.select("sex", "age", "q"), ["sex", "age"])
        peers.append(sums.with_columns(portfolio=len(rows), several=several, reference=-(-pl.col("q")).log1p()))
    print(f"Drew {len(rows)} portfolios of {deaths:,} deaths.", flush=True)
    frame = pl.DataFrame(rows, schema_overrides={"warnings": pl.List(pl.String)})
    return frame.hstack(pl.DataFrame(mgcv(root, peers, insurers)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--half", choices=list(TABLES), default="held out")
    parser.add_argument("--deaths", type=int, nargs="+", default=[300, 1500, 6000, 50_000])
    parser.add_argument("--rounds", type=int, default=3, help="Each round draws 48 portfolios of each size.")
    parser.add_argument("--seed", type=int, default=2)
    given = parser.parse_args()
    silent, mean = pl.col("warnings").list.len() == 0, pl.mean
    figures = {
        "Error": mean("error"),
        "mgcv": mean("mgcv alone"),
        "mgcv on the reference": mean("mgcv ratio"),
        "Covered": mean("covered"),
        "Covered or warned": (pl.col("covered") | ~silent).mean(),
        "Covered without the 10 %": mean("covered without"),
        "No warning": silent.mean(),
        "Margin": pl.median("margin"),
        "Over the truth by lives": pl.median("over lives"),
        "by amounts": pl.median("over amounts"),
        **{f"95 % held by {weight}": mean(f"held {weight}") for weight in WEIGHTS},
        **{f"by {w}, several policies": pl.col(f"held {w}").filter(pl.col("several") == 1).mean() for w in WEIGHTS},
    }
    with tempfile.TemporaryDirectory() as root, threadpool_limits(1):
        results = [of_size(Path(root), deaths, given.half, given.rounds, given.seed) for deaths in given.deaths]
    rows = [[name, *(f"{each.select(figure).item():.2%}" for each in results)] for name, figure in figures.items()]
    print_table(["Deaths", *(f"{deaths:,}" for deaths in given.deaths)], rows)
    for deaths, each in zip(given.deaths, results, strict=True):
        warned = Counter(itertools.chain(*each["warnings"].to_list()))
        print(f"Warnings in {each.height} portfolios of {deaths:,} deaths: {dict(warned)}")


if __name__ == "__main__":
    main()
