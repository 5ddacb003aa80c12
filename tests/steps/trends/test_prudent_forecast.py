"""Annuity values under a forecast's lower bound, against simulated futures."""

import numpy as np
import polars as pl
import pytest
from support import PUBLIC

AGES, STARTS = np.arange(55, 90), (55, 65, 75)
STEPS = """
    [steps.forecast]; method = "cohort_model"; input = "seen"; model = "{}"; ages = [55, 89]; clip = 3; until = 2061
    level = 0.9
    [steps.base]; method = "period_table"; input = "forecast"; year = 2011
    [steps.line]; method = "forecast_trend"; input = "forecast"; column = "q_lower"
    [steps.bound]; method = "forecast_trend_by_year"; input = "forecast"; column = "q_lower"
    [steps.median]; method = "forecast_trend_by_year"; input = "forecast"
""" + "".join(
    f'[steps.{trend}_table]; method = "generation_table"; input = "base"; trend = "{trend}"\n'
    "birth_years = [1900, 1960]\n"
    for trend in ("line", "bound", "median")
)


def annuity(q):
    return np.cumprod(1 - q, axis=-1) @ 1.02 ** -np.arange(1, q.shape[-1] + 1)


def covered(study, trend, futures):
    """`futures` has q by path, age and year from 2012."""
    table = study.outcome(f"{trend}_table").table
    return [
        np.mean(
            annuity(futures[:, np.arange(x - 55, 35), np.arange(90 - x)])
            <= annuity(table.where(birth_year=2012 - x).at(np.arange(x, 90)))
        )
        for x in STARTS
    ]


def test_the_bound_year_by_year_reaches_its_level_and_a_straight_line_does_not(study, experience):
    random, loadings = np.random.default_rng(5), np.linspace(1.3, 0.6, AGES.size)
    walk = np.cumsum(random.normal(-0.02, 0.02, 62))

    def hazard(age, year):
        return 3e-5 * np.exp(0.1 * age + loadings[age - 55] * walk[year - 1950])

    seen = experience(hazard, 1e6, seed=1, age=AGES, year=range(1950, 2012))
    seen = (seen[0], seen[1].with_columns(sex=pl.lit("m")), seen[2])
    found, steps = study(STEPS.format("lee_carter").replace("; ", "\n"), seen=seen), np.diff(walk)
    drifts = random.normal(steps.mean(), steps.std(ddof=1) / steps.size**0.5, (5000, 1))
    later = np.cumsum(random.normal(drifts, steps.std(ddof=1), (5000, 35)), axis=1)
    futures = -np.expm1(-hazard(AGES, np.array(2011))[:, None] * np.exp(loadings[:, None] * later[:, None]))
    assert max(covered(found, "line", futures)) < 0.93
    assert covered(found, "bound", futures) == pytest.approx([0.965] * 3, abs=0.015)
    forecast, table = (found.outcome(name).table for name in ("forecast", "median_table"))
    diagonal = forecast.frame.filter(pl.col("year") - pl.col("age") == 1960)
    assert table.where(birth_year=1960).at(AGES) == pytest.approx(diagonal["q"].to_numpy(), rel=1e-12)


@pytest.mark.public_data
@pytest.mark.parametrize("model", ["lee_carter", "cairns_blake_dowd", "apc", "m7", "plat"])
def test_so_it_does_for_english_men_under_each_model(study, model):
    frame = pl.read_csv(PUBLIC / "smoothing/EWMaleData.csv").rename({"Dxt": "deaths", "Ext": "exposure"})
    frame = frame.filter(pl.col("age").is_between(55, 89)).sort("age", "year").with_columns(sex=pl.lit("m"))
    paths = f'[steps.paths]; method = "cohort_paths"; input = "seen"; model = "{model}"; clip = 3; until = 2046'
    steps = f"{STEPS.format(model)}{paths}; paths = 3000".replace("; ", "\n")
    found = study(steps, seen=("experience", frame, 'exposure = "central"'))
    futures = found.outcome("paths").table.frame.sort("path", "age", "year")["q"].to_numpy().reshape(3000, 35, 36)
    line, bound = (covered(found, trend, futures[:, :, 1:]) for trend in ("line", "bound"))
    assert min(line) < 0.95 < min(bound)
