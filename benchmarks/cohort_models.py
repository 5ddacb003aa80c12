"""The cost of fitting each model of the age-period-cohort family, beside R's gnm on the same cells.

    python benchmarks/cohort_models.py [--data FILE]

It needs Rscript with the package gnm. FILE has the columns age, year, Dxt and Ext (central exposure), like
EWMaleData of the R package StMoMo; without it, a population of that size is simulated. Every model is fitted with the
logit link to the ages 55-89, without three cohorts at each end. The two programs take turns, on one thread, and each
counts with its best CPU time. Neither is timed while it starts or reads.
"""

import argparse
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import polars as pl
from measure import hardware, measure, print_table
from threadpoolctl import threadpool_limits

from tafelwerk.methods.cohort_cells import unclipped
from tafelwerk.methods.forecasts import cohort_model

MODELS = ("lee_carter", "cairns_blake_dowd", "apc", "renshaw_haberman", "m6", "m7", "plat")
AGES, CLIP = np.arange(55, 90), 3
ONE_THREAD = {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}


def simulated() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Years, deaths and central exposure, with a trend that gathers pace and a cohort effect."""
    rng, years, x = np.random.default_rng(0), np.arange(1961, 2012), AGES[:, None]
    index = np.cumsum(rng.normal(np.linspace(0, -0.035, years.size), 0.025))
    effect = np.cumsum(rng.normal(0, 0.02, years.size + AGES.size))[years - years[0] + AGES[-1] - x]
    exposure = 3e5 * np.exp(-np.exp((x - 80) / 10)) * np.ones(years.size)
    return years, rng.poisson(exposure * np.exp(-9.5 + 0.093 * x + (2.6 - x / 45) * index + effect)), exposure


def read(path: Path) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    frame = pl.read_csv(path).filter(pl.col("age").is_in(AGES.tolist())).sort("age", "year")
    deaths, exposure = (frame[name].to_numpy().reshape(AGES.size, -1) for name in ("Dxt", "Ext"))
    return frame["year"].unique().sort().to_numpy(), deaths, exposure


def rows(years: np.ndarray, deaths: np.ndarray, lives: np.ndarray, file: Path, turns: int) -> Iterator[list[object]]:
    kept, (age, year) = unclipped(AGES, years, CLIP), np.meshgrid(AGES, years, indexing="ij")
    pl.DataFrame({"age": age[kept], "year": year[kept], "deaths": deaths[kept], "lives": lives[kept]}).write_csv(file)
    for model in MODELS:
        ours, theirs = [], []
        for _ in range(turns):
            for _ in range(3):
                began = time.process_time()
                fit = cohort_model(AGES, years, deaths, lives, model=model, link="logit", clip=CLIP)
                ours.append(time.process_time() - began)
            command = ["Rscript", Path(__file__).with_name("peer_gnm.R"), file, model, 3]
            seconds, likelihood, parameters = map(float, measure(command, env=ONE_THREAD).stdout.split())
            theirs.append(seconds)
        if abs(likelihood - fit.log_likelihood) > 0.001 or parameters != fit.parameters:
            sys.exit(f"{model}: gnm has {likelihood} with {parameters:.0f} parameters, not {fit.log_likelihood}.")
        times = f"{1000 * min(ours):.1f}", f"{1000 * min(theirs):.0f}", f"{min(theirs) / min(ours):.1f}"
        yield [f"`{model}`", fit.parameters, fit.log_likelihood, *times]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--data", type=Path, metavar="FILE")
    parser.add_argument("--turns", type=int, default=3, help="each turn has three fits by each program")
    options = parser.parse_args()
    years, deaths, exposure = read(options.data) if options.data else simulated()
    print(hardware())
    with tempfile.TemporaryDirectory() as folder, threadpool_limits(1):
        print_table(
            ["Model", "Parameters", "Log-likelihood of both", "Tafelwerk, ms", "gnm, ms", "Ratio"],
            rows(years, deaths, exposure + deaths / 2, Path(folder) / "cells.csv", options.turns),
        )


if __name__ == "__main__":
    main()
