"""Actual against expected deaths."""

from collections.abc import Mapping, Sequence
from typing import Annotated, Any, Literal

import numpy as np
import polars as pl
from pydantic import AfterValidator, Field

from tafelwerk import db
from tafelwerk.errors import TafelwerkError, nearest, spans
from tafelwerk.methods.arrays import two_sided
from tafelwerk.results import Result, Verdict
from tafelwerk.tables import Table
from tafelwerk.toolkit.declarations import Input, check, method
from tafelwerk.toolkit.dispersion import Dispersion, dispersions
from tafelwerk.toolkit.experience import chosen, pooled_policy_year, with_amounts
from tafelwerk.toolkit.parameters import (
    AgeShift,
    Experience,
    Level,
    NonNegative,
    Observed,
    Rates,
    Where,
    rising,
)
from tafelwerk.toolkit.rates import assumptions, dimensions, look_up, shifted
from tafelwerk.toolkit.references import shifts_a_base_table
from tafelwerk.toolkit.sexes import counted_once

_FIGURES = ("exposure", "deaths", "expected", "ratio", "ratio_lower", "ratio_upper")
_AMOUNT_FIGURES = tuple(f"amount_{name}" for name in _FIGURES)


def _check_grouping(experience: Table, by: Sequence[str], bands: Mapping[str, Sequence[int]]) -> None:
    taken = {*_FIGURES, *_AMOUNT_FIGURES, "withheld", *(f"{key}_to" for key in bands)}
    if clash := taken.intersection(by):
        raise TafelwerkError(f"the dimension '{min(clash)}' has the name of a result. Rename that column.")
    for key in (*by, *bands):
        if key not in experience.keys:
            raise TafelwerkError(f"'{experience.name}' has no dimension '{key}'. {nearest(key, experience.keys)}")
    for key in bands:
        if key not in by:
            raise TafelwerkError(f"`bands` names {key}. Add it to `by`.")
        if not experience.frame[key].dtype.is_integer() or experience.frame[key].has_nulls():
            raise TafelwerkError(f"only whole numbers can be banded here, which {key} is not. Band it in the source.")
    if (pooled := pooled_policy_year(experience)) and max(bands.get("policy_year", [0])) > pooled:
        raise TafelwerkError(
            f"'{experience.name}' pools all policy years from {pooled}, so no band can start later. "
            "Raise the source's `select`."
        )


def _weighted_by_exposure(cells: pl.DataFrame, age: str) -> dict[str, float]:
    """For each sex, the mean of its single ages' ratios. An age at which no death is expected has no ratio."""
    means = {}
    for (sex,), own in cells.partition_by("sex", as_dict=True).items():
        sums = (own["exposure"], own["deaths"], own["exposure"] * own["q"])
        exposure, deaths, expected = (np.bincount(own[age], each) for each in sums)
        if (known := expected > 0).any():
            means[str(sex)] = float(np.average(deaths[known] / expected[known], weights=exposure[known]))
    return means


@shifts_a_base_table
@method("values", per_sex=False, formula="ratio = sum deaths / sum (initial exposure * q)")
def actual_expected(
    input: Observed,
    reference: Annotated[Table, Input("period", "generation", "select", "population")],
    by: Sequence[str] = ("sex",),
    bands: dict[str, Annotated[list[int], AfterValidator(rising)]] | None = None,
    where: Where | None = None,
    min_deaths: NonNegative = 10,
    level: Level = 0.95,
    missing_years: Literal["fail", "nearest"] = "fail",
    shift: AgeShift | None = None,
    dispersion: Dispersion | None = None,
) -> Result:
    """Actual against expected deaths by any dimensions, by lives and by amounts, with confidence bounds.

    Each cell of the experience meets its own rate before anything is summed. The findings hold the totals, with
    the withheld rows counted in. The bounds take deaths as Poisson; those by amounts need the squared amounts.
    Rows of sex `u` that are the total of men and women do not count again in a sum over the sexes.
    With age in `by`, each sex's findings also hold the mean of its single ages' ratios, weighted by exposure.

    Args:
        input: The experience.
        reference: The expected rates. Population rates are matched by calendar year, and a generation table by
            the year minus the age. A unisex table serves every sex.
        by: The dimensions of the result.
        bands: For a dimension of whole numbers, where each new band starts, such as `bands.age = [30, 40, 50]`.
            The column then holds a band's first value, and one such as `age_to` its last.
        where: Keep only rows with this value, these texts or this range of numbers, such as `where.age = [20, 65]`.
        min_deaths: A row with fewer deaths is marked `withheld`, and its figures are blank.
        level: The confidence level of the bounds.
        missing_years: Whether a year that population rates lack is an error, or takes the nearest year's rates.
        shift: The age shift for which `reference` is the base table.
        dispersion: The variance of the deaths over that of independent ones: a number, or `estimated`. It
            widens the bounds, also those of `selection_factors`.
    """
    by, bands = tuple(dict.fromkeys(by)), bands or {}
    experience = chosen(input, where)
    experience = experience if "sex" in by else counted_once(experience)
    _check_grouping(experience, by, bands)
    reference = shifted(reference, shift)
    matched_by = ["sex", "age", *dimensions(reference, experience)]
    cells = with_amounts(experience, [*by, *matched_by]).filter((pl.col("exposure") > 0) | (pl.col("deaths") > 0))
    if cells.is_empty():
        raise TafelwerkError(f"'{input.name}' has no exposure here. Widen `where`.")
    # The queries know the user's dimensions only by number, so that no name can clash with their own.
    keys = {f"key{position}": name for position, name in enumerate(by)}
    measures = [name for name in cells.columns if name not in (*by, *matched_by)]
    q = look_up(reference, cells, experience.meta.get("year"), nearest=missing_years == "nearest")
    cells = cells[:, ["sex", *measures]].with_columns((cells[name].alias(key) for key, name in keys.items()), q=q)

    amounts = "amount_deaths" in measures
    sizes = dispersions(experience, dispersion)
    starts = {key: bands[name] for key, name in keys.items() if name in bands}

    def compare(groups: Sequence[str], cells: pl.DataFrame = cells) -> pl.DataFrame:
        return db.query(
            "studies/actual_expected",
            {"cells": cells},
            keys=groups,
            bands=starts,
            labels=[label for key in groups for label in ([key, f"{key}_to"] if key in starts else [key])],
            amounts=amounts,
            figures=_FIGURES + _AMOUNT_FIGURES * amounts,
            z=two_sided(level),
            min_deaths=min_deaths,
            dispersion=sizes,
        )

    def shown(row: dict[str, Any]) -> dict[str, Any]:
        if row["withheld"]:
            return {"withheld": True}
        return {name: row[name] for name in (*_FIGURES[1:], *_AMOUNT_FIGURES[3:]) if row.get(name) is not None}

    names = keys | {f"{key}_to": f"{name}_to" for key, name in keys.items()}
    rows = compare(list(keys))
    rows.columns = [names.get(column, column) for column in rows.columns]
    once = cells.filter(pl.col("sex").is_in(counted_once(experience).sexes))
    findings: dict[str, Any] = {
        "total": shown(compare([], once).row(0, named=True)),
        "by_sex": {row["sex"]: shown(row) for row in compare(["sex"]).sort("sex").to_dicts()},
        "withheld_rows": rows["withheld"].sum(),
    }
    if "age" in by:
        for sex, ratio in _weighted_by_exposure(cells, f"key{by.index('age')}").items():
            if not findings["by_sex"][sex].get("withheld"):
                findings["by_sex"][sex]["exposure_weighted_ratio"] = ratio
    if (basis := input.meta.get("age_basis", "last_birthday")) != "last_birthday" and "age_basis" not in reference.meta:
        findings["note"] = (
            f"The experience counts ages by {basis.replace('_', ' ')}, and '{reference.name}' does not say how it "
            "counts them. If by last birthday, it is half a year older and the ratios are about 5 % too low."
        )
    findings |= {"dispersion": sizes if amounts else sizes["lives"]} if dispersion else {}
    rows = rows.with_columns(dispersion=sizes["lives"]) if dispersion else rows
    return Result(rows, findings, keys=by, notes=assumptions(reference, experience))


@check(per_sex=False, formula="a year fails if its ratio's upper 99.9 % bound < min_share * the ratio of all years")
def complete_years(
    input: Experience,
    reference: Rates,
    min_share: Annotated[float, Field(gt=0, le=1)] = 0.8,
    dispersion: Dispersion | None = None,
) -> Verdict:
    """No calendar year lacks deaths, as it would if the study ran past the extract or deaths were reported late.

    Args:
        input: The experience, by year.
        reference: Any table of a similar shape by age. Its level does not matter.
        min_share: A year fails if its level of mortality is clearly below this share of that of all years.
        dispersion: The variance of the deaths over that of independent ones: a number, or `estimated`.
    """
    result = actual_expected(input, reference, by=["year"], min_deaths=0, level=0.999, dispersion=dispersion)
    years = pl.DataFrame(result.columns).sort("year")
    short = years.filter(pl.col("ratio_upper") < min_share * result.findings["total"].get("ratio", 0))
    if short.is_empty():
        return Verdict(True, f"None of the {years.height} years lies clearly below {min_share:.0%} of the mean level.")
    return Verdict(
        False,
        f"Mortality in {spans(short['year'])} lies clearly below {min_share:.0%} of the mean level. If the records do "
        "not hold all deaths of that time, narrow the source's `start` and `end`.",
        short.select("year", "deaths", "expected").to_dicts(),
    )
