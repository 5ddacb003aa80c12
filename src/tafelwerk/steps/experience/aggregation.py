"""From experience to crude rates."""

from collections.abc import Sequence
from dataclasses import replace

import polars as pl

from tafelwerk.errors import TafelwerkError, spans
from tafelwerk.results import Result
from tafelwerk.tables import Table
from tafelwerk.toolkit.amounts import SOUND_CLAIMS
from tafelwerk.toolkit.declarations import method
from tafelwerk.toolkit.dispersion import Dispersion, dispersions
from tafelwerk.toolkit.experience import (
    chosen,
    crude,
    summed,
    totals,
    usable_ages,
    with_amounts,
)
from tafelwerk.toolkit.groups import is_grouped, single_ages, summed_groups, takes_groups
from tafelwerk.toolkit.parameters import Ages, Experience, Level, NonNegative, Weight, Where
from tafelwerk.toolkit.rows import within
from tafelwerk.toolkit.sexes import counted_once
from tafelwerk.toolkit.weights import equivalent, weighed
from tafelwerk.toolkit.years import MIDDLE, common_middle


@takes_groups
@method("experience", per_sex=False)
def aggregate(
    input: Experience, by: Sequence[str] = (), where: Where | None = None, pool_sexes: bool = False
) -> Result:
    """Choose a part of the experience, and sum it over the dimensions that are not needed.

    Args:
        input: The experience.
        by: The dimensions to keep besides sex and age.
        where: Keep only rows with this value, these texts or this range of numbers, such as `where.year = 2020`.
            `where.policy_year = "ultimate"` keeps the policy years above the source's `select`.
        pool_sexes: Add men and women up as the sex `u`, for a unisex table with the portfolio's own mix at each age.
    """
    table, notes = (input, []) if is_grouped(input) else single_ages(input)
    part = chosen(table, where)
    if pool_sexes:
        part = replace(part, frame=counted_once(part).frame.with_columns(sex=pl.lit("u")))
    table = summed_groups(part, by) if is_grouped(input) else summed(part, by)
    findings = counted_once(table).frame.select("exposure", "deaths").sum().row(0, named=True)
    # The year that a source states is the middle of all its years, not of those chosen.
    anew = "year" in (where or {}) or ("year" in input.keys and MIDDLE in input.meta)
    return Result(
        table.frame,
        findings,
        meta={"year": common_middle(part, table.keys), MIDDLE: True} if anew else {},
        keys=table.keys,
        notes=notes,
    )


@method("crude", checks=[SOUND_CLAIMS], formula="q = deaths / initial exposure")
def crude_rates(
    input: Experience,
    ages: Ages | None = None,
    level: Level = 0.95,
    min_variance: NonNegative = 9,
    weight: Weight = "lives",
    dispersion: Dispersion | None = None,
) -> Result:
    """Observed rates by age with confidence bounds, and the ages that have enough data.

    Central exposure is made initial: exactly where the experience has both, else by adding half the deaths.
    The bounds are Wilson's. Where deaths exceed the exposure, q is 1 and the finding `capped_ages` says so.

    Args:
        input: The experience; further dimensions are summed.
        ages: The first and last age. By default, all.
        level: The confidence level of the bounds.
        min_variance: An age is usable if exposure * q * (1 - q) reaches this.
        weight: With `amounts`, q is the claims over the amounts exposed, and its variance follows from their squares.
            Graduations and tests of these rates are then by amounts too.
        dispersion: The variance of the deaths over that of independent ones, which several policies a person raise:
            a number, or `estimated`. Graduations and tests of these rates take it over.
    """
    table = totals(input, "initial")
    frame = within(table.frame, ages)
    if not frame["exposure"].sum():
        raise TafelwerkError(f"'{input.name}' has no exposure at these ages; it covers {spans(table.ages)}.")
    size, plain = dispersions(input, dispersion)[weight], weight == "lives" and not dispersion
    counted = frame if plain else within(totals(equivalent(input, weight, size), "initial").frame, ages)
    rates = crude(counted, level, min_variance)
    capped = spans(rates.filter(pl.col("deaths") > pl.col("exposure"))["age"])
    if not plain:
        sums = with_amounts(input) if weight == "amounts" else frame
        rates = sums.join(rates.drop("exposure", "deaths"), ["sex", "age"], maintain_order="left")
        rates = rates.with_columns(dispersion=size) if dispersion else rates
    findings: dict[str, object] = {
        "exposure": rates["exposure"].sum(),
        "deaths": rates["deaths"].sum(),
        "usable_ages": usable_ages(Table("crude", rates)),
    }
    if capped:
        findings["capped_ages"] = capped
    return weighed(Result(rates, findings, meta={"exposure": "initial"}), input, weight, size if dispersion else None)
