"""Rank candidate graduations of one experience."""

from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
import polars as pl

from tafelwerk.errors import TafelwerkError
from tafelwerk.methods import fit
from tafelwerk.methods.arrays import Floats, Integers
from tafelwerk.methods.laws import Law
from tafelwerk.methods.likelihood import Estimate, deviance, observations, reference_hazard
from tafelwerk.methods.smoothing import graduate
from tafelwerk.results import Result
from tafelwerk.steps.graduation.laws import brass_fit, law_fit
from tafelwerk.tables import Table
from tafelwerk.toolkit.cells import Cells, against, cells
from tafelwerk.toolkit.declarations import method, refuse_if
from tafelwerk.toolkit.fit import ALL_FITTED, fit_each
from tafelwerk.toolkit.parameters import Ages, NonNegative, Observed, Period, Years
from tafelwerk.toolkit.weights import takes_weights
from tafelwerk.toolkit.years import split_years

Candidate = Literal["automatic", "automatic_reference", "brass"] | Law


def _fitted(candidate: Candidate, data: Cells, experience: Table, reference: Table | None) -> Estimate:
    if candidate == "automatic":
        return graduate(data.deaths, data.exposure)
    if candidate != "automatic_reference" and candidate != "brass":
        return law_fit(candidate, data, experience)
    assert reference is not None
    if candidate == "brass":
        return brass_fit(data, reference)
    return graduate(data.deaths, data.exposure, reference=reference.at(data.ages))


def _scores(data: Cells, later: Cells | None, hazard: Floats, parameters: float, groups: Integers) -> dict[str, Any]:
    expected = data.exposure * hazard
    misfit, pooled = deviance(data.deaths, expected), np.bincount(groups, expected)
    scores = {
        "parameters": float(parameters),
        "deviance": misfit,
        "aic": misfit + 2 * parameters,
        "bic": misfit + float(np.log(np.count_nonzero(data.exposure))) * parameters,
        "chi_square": None,
        "p_value": None,
    }
    if pooled.size - parameters >= 1:
        test = fit.chi_square_test(np.bincount(groups, data.deaths), pooled, pooled, parameters)
        scores |= {"chi_square": test.statistic, "p_value": test.p_value}
    return scores | ({"held_out_deviance": deviance(later.deaths, later.exposure * hazard)} if later else {})


def _ranked(rows: list[dict[str, Any]], criterion: str) -> pl.DataFrame:
    frame = pl.DataFrame(rows, schema_overrides={"chi_square": pl.Float64, "p_value": pl.Float64})
    worse = {f"rank_{criterion}": pl.col(criterion), "rank_fit": -pl.col("p_value").fill_null(-1)}
    if "held_out_deviance" in frame.columns:
        worse["rank_held_out"] = pl.col("held_out_deviance")
    frame = frame.with_columns(**{name: score.rank("min").cast(pl.Int64) for name, score in worse.items()})
    frame = frame.sort(pl.sum_horizontal(*worse), criterion, "candidate")
    return frame.select(pl.int_range(1, pl.len() + 1).alias("rank"), pl.all())


@takes_weights()
@refuse_if(
    lambda candidates, reference: not reference and {"automatic_reference", "brass"} & {*(candidates or ())},
    "the candidate automatic_reference or brass needs a `reference`. Give one.",
)
@method(
    "values",
    checks=[ALL_FITTED],
    formula="AIC = deviance + 2 parameters; BIC = deviance + ln(ages) parameters; rank by the sum of the single ranks",
)
def compare_graduations(
    input: Observed,
    candidates: Sequence[Candidate] | None = None,
    tables: Sequence[tuple[Period, NonNegative]] = (),
    reference: Period | None = None,
    ages: Ages | None = None,
    held_out: Years | None = None,
    criterion: Literal["aic", "bic"] = "aic",
) -> Result:
    """Rank graduations by an information criterion, by the chi-square test and by their error in held-out years.

    All are judged on the same deaths, by Poisson likelihood. Ties go to the information criterion. A candidate that
    cannot be fitted is not ranked, and the check says why.

    Args:
        input: The experience.
        candidates: What to fit here, with default settings: `automatic`, `automatic_reference`, `brass` or a law of
            `mortality_law`. By default the automatic graduation, Gompertz and Makeham, and those with a reference.
        tables: Further candidates, as a list of [table, number of fitted parameters]. They are taken as they are,
            so fit them without the held-out years.
        reference: The table for `automatic_reference` and `brass`.
        ages: The first and last age. By default, those with exposure.
        held_out: The first and last year to keep out of the fits and to predict. No trend is allowed for.
        criterion: `bic` charges more for each parameter than `aic`.
    """
    relational: list[Candidate] = ["automatic_reference", "brass"]
    if candidates is None:
        candidates = ["automatic", "gompertz", "makeham", *(relational if reference else [])]
    names = [*candidates, *(table.name for table, _ in tables)]
    if not names or len(set(names)) < len(names):
        raise TafelwerkError("give at least one candidate, and each name only once.")
    whole = cells(input, ages, None)
    observations(whole.deaths, whole.exposure)
    x = whole.exposed_ages()
    earlier, later = split_years(input, held_out) if held_out else (input, None)
    data, unseen = cells(earlier, x, None), cells(later, x, None) if later else None
    for standard in (*([reference] if reference else []), *(table for table, _ in tables)):
        against(data, standard)

    found, verdict = fit_each(candidates, lambda name: _fitted(name, data, input, reference), needed=not tables)
    fits: dict[str, tuple[Floats, float]] = {name: (f.hazard, f.degrees_of_freedom) for name, f in found.items()}
    fits |= {table.name: (reference_hazard(table.at(data.ages)), parameters) for table, parameters in tables}
    # One grouping of thin ages for all, so that their chi-squares can be compared.
    groups = fit.group_cells(data.exposure * np.median([hazard for hazard, _ in fits.values()], axis=0))
    frame = _ranked([{"candidate": n, **_scores(data, unseen, *f, groups)} for n, f in fits.items()], criterion)
    return Result(frame, {"best": frame["candidate"][0], "ages": x}, {ALL_FITTED.name: verdict}, keys=("rank",))
