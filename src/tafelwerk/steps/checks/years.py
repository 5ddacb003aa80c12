"""Whether one level of mortality holds for all years of a study."""

from typing import Annotated

import numpy as np
import polars as pl
import scipy
from pydantic import Field

from tafelwerk.methods.arrays import hazard_of
from tafelwerk.methods.dispersion import yearly_change
from tafelwerk.results import Verdict
from tafelwerk.toolkit.cells import central
from tafelwerk.toolkit.declarations import check
from tafelwerk.toolkit.dispersion import Dispersion, dispersions
from tafelwerk.toolkit.fit import SIGNIFICANCE
from tafelwerk.toolkit.parameters import Experience, Generation, NonNegative
from tafelwerk.toolkit.rates import look_up
from tafelwerk.toolkit.rows import series_of
from tafelwerk.toolkit.sexes import counted_once


@check(per_sex=False, formula="ln hazard = a(sex, age, class) + b * year, by Poisson likelihood")
def steady_level(
    input: Experience,
    tolerance: NonNegative = 0.05,
    significance: Annotated[float, Field(gt=0, lt=0.5)] = SIGNIFICANCE,
    dispersion: Dispersion | None = None,
    reference: Generation | None = None,
) -> Verdict:
    """Mortality shows no trend that would put the last year's rates far from those of the whole study.

    Only lives of the same sex, age and class are compared, so a portfolio that grows or ages shows no trend.

    Args:
        input: The experience, by year.
        tolerance: A trend passes if it moves the rates by less than this share from the mean year of the deaths to
            the last year.
        significance: It also passes unless its p-value lies below this.
        dispersion: The variance of the deaths over that of independent ones: a number, or `estimated`.
        reference: A generation table. Only a trend beyond its own then counts.
    """
    experience = counted_once(input)
    classes = [key for key in experience.keys if key not in ("year", "birth_year")]
    cells = central(experience, ("year", *classes)).filter(pl.col("exposure") > 0)
    years, deaths, exposure = (cells[name].cast(pl.Float64).to_numpy() for name in ("year", "deaths", "exposure"))
    if reference:
        exposure = exposure * hazard_of(np.minimum(look_up(reference, cells), 0.999))
    found = yearly_change(series_of(cells, classes)[1].to_numpy(), years, deaths, exposure) if deaths.any() else None
    if found is None:
        return Verdict(True, "No age with deaths was observed in two years, so no trend can show.")
    slope, error = found[0], found[1] * dispersions(experience, dispersion)["lives"] ** 0.5
    middle, last = np.average(years, weights=deaths), years.max()
    moved, p_value = np.expm1(slope * (last - middle)), 2 * scipy.special.ndtr(-abs(slope) / error)
    against = f" against '{reference.name}'" if reference else ""
    message = (
        f"Mortality {'rises' if slope > 0 else 'falls'}{against} by {abs(np.expm1(slope)):.1%} a year, with a standard "
        f"error of {error:.1%} (p = {p_value:.2g}). So that of {last:g} is {abs(moved):.1%} "
        f"{'above' if slope > 0 else 'below'} a table of all years, which holds for {middle:.1f}."
    )
    if p_value >= significance:
        return Verdict(
            True, f"No clear trend{against}: {np.expm1(slope):+.1%} a year, with a standard error of {error:.1%}."
        )
    if abs(moved) <= tolerance:
        return Verdict(True, message)
    cure = (
        "Start the study later, or move the table to its year of use with `apply_trend` and give this check a "
        "standing reason."
    )
    if reference:
        cure = f"Choose a faster trend, or add {-slope:.3f} to it as the `surcharge` of `adjust_trend`."
    # A slower trend would release reserves, on the evidence of a few years.
    if reference and slope > 0:
        cure = (
            f"If a pandemic raised some years, it raises the table too: end '{input.name}' before them with "
            "`where.year`. Otherwise keep the trend and give this check a standing reason, unless a long series "
            "bears out a slower one."
        )
    return Verdict(
        False,
        f"{message} {cure}",
        [{"F": -slope, "standard_error": error, "mean_year": middle}],
    )
