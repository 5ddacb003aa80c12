"""How close five-year groups of real deaths come back to their single ages.

Takes the folder with the Human Mortality Database's FRATNP.Exposures_1x1.txt, FRATNP.mltper_1x1.txt,
DEUTW.Deaths_1x1.txt and DEUTW.Mx_1x1.txt. The smoothing of `ungroup` was set on French men before 1950.
"""

import sys
from pathlib import Path

import numpy as np
import polars as pl

from tafelwerk.methods import ungrouping
from tafelwerk.readers.read import read

WIDTHS = np.array([1, 4, *[5] * 19])
GROUP = np.repeat(np.arange(WIDTHS.size), WIDTHS)
CELL = ["sex", "year", "age"]


def populations(folder: Path) -> dict[str, pl.DataFrame]:
    def series(name: str, column: str) -> pl.DataFrame:
        frame = read(folder / f"{name}_1x1.txt").frame
        return frame.filter(pl.col("age") < 100, pl.col("year") >= 1950, pl.col("sex") != "u").select(*CELL, column)

    france = series("FRATNP.Exposures", "exposure").join(series("FRATNP.mltper", "m"), CELL)
    germany = series("DEUTW.Deaths", "deaths").join(series("DEUTW.Mx", "m"), CELL)
    return {
        "France, men": france.with_columns(deaths=pl.col("m") * pl.col("exposure")),
        "West Germany": germany.with_columns(exposure=pl.col("deaths") / pl.col("m")),
    }


def errors(rows: pl.DataFrame) -> dict[str, np.ndarray]:
    deaths, exposure = rows["deaths"].to_numpy(), rows["exposure"].to_numpy()
    died, lived = np.bincount(GROUP, deaths), np.bincount(GROUP, exposure)
    years = ungrouping.lives(lived, WIDTHS)
    spread = ungrouping.deaths(died, WIDTHS, years, 0)
    return {
        "deaths, spread evenly": (died / WIDTHS)[GROUP] / deaths,
        "deaths, ungrouped alone": ungrouping.deaths(died, WIDTHS, None, 0) / deaths,
        "deaths, ungrouped with exposure": spread / deaths,
        "exposure, ungrouped": years / exposure,
        "rate, the group's own": (died / lived)[GROUP] * exposure / deaths,
        "rate, ungrouped": spread / years * exposure / deaths,
        "rate, graduated from groups": ungrouping.graduate_from_birth(spread, years, GROUP).hazard * exposure / deaths,
    }


def main(folder: Path) -> None:
    for name, frame in populations(folder).items():
        whole = [rows.sort("age") for rows in frame.partition_by("sex", "year")]
        found = [errors(rows) for rows in whole if rows.height == 100 and (rows["deaths"] > 0).all()]
        print(f"{name}: {len(found)} tables. Mean absolute error at the ages 1-14, 15-29, 30-94 and 95-99:")
        for figure in found[0]:
            misses = np.abs(np.array([each[figure] for each in found]) - 1)
            means = (misses[:, low:high].mean() for low, high in ((1, 15), (15, 30), (30, 95), (95, 100)))
            print(f"  {figure:<34}" + "".join(f"{mean:8.1%}" for mean in means))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
