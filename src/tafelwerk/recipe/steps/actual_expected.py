"""Actual against expected deaths, and what follows from it: selection factors and the spread between companies."""

from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Annotated, Any, Literal

import numpy as np
import polars as pl
from pydantic import AfterValidator, Field

from tafelwerk import db
from tafelwerk.errors import TafelwerkError, nearest, spans
from tafelwerk.methods.arrays import two_sided
from tafelwerk.recipe.registry import Input, check, method
from tafelwerk.recipe.rows import series_of
from tafelwerk.recipe.steps.experience import Observed, chosen, pooled_policy_year, with_amounts
from tafelwerk.recipe.steps.trend import series_rates
from tafelwerk.recipe.steps.unisex import counted_once
from tafelwerk.recipe.types import Experience, Level, NonNegative, Period, Positive, Where
from tafelwerk.results import CheckSpec, Result, Verdict
from tafelwerk.tables import KINDS, Table

_FIGURES = ("exposure", "deaths", "expected", "ratio", "ratio_lower", "ratio_upper")
_AMOUNT_FIGURES = tuple(f"amount_{name}" for name in _FIGURES)


def _rising(limits: Sequence[float]) -> Sequence[float]:
    if not limits or any(low >= high for low, high in pairwise(limits)):
        raise ValueError("give one or more limits, in rising order")
    return limits


Levels = Annotated[Table, Input("values")]


def _rates(reference: Table) -> pl.DataFrame:
    keys = list(KINDS[reference.kind].keys)
    if reference.frame[:, keys].is_duplicated().any():
        further = [key for key in reference.keys if key not in keys]
        raise TafelwerkError(f"'{reference.name}' has several rates per age. Choose one {' and '.join(further)}.")
    return (series_rates(reference) if reference.kind == "population" else reference).frame[:, [*keys, "q"]]


def _matched_by(experience: Table, reference: Table) -> list[str]:
    """The dimensions besides sex and age that choose a cell's rate."""
    needed = {"generation": ["year"], "population": ["year"], "select": ["policy_year"]}.get(reference.kind, [])
    if reference.kind == "generation" and "birth_year" in experience.keys:
        needed = ["birth_year"]
    for key in needed:
        if key not in experience.keys or not experience.frame[key].dtype.is_numeric():
            raise TafelwerkError(
                f"the rates of '{reference.name}' depend on the {key}, but '{experience.name}' has no such numbers. "
                f"Keep {key} as a dimension of the experience."
            )
    pooled = pooled_policy_year(experience)
    if reference.kind == "select" and pooled and pooled < reference.frame["policy_year"].to_numpy().max():
        raise TafelwerkError(
            f"'{experience.name}' pools the policy years from {pooled}, which '{reference.name}' tells apart. "
            "Raise the source's `select`."
        )
    return needed


def _refuse_unmatched(cells: pl.DataFrame, reference: Table) -> None:
    lacking = cells.filter(pl.col("q").is_null())
    if lacking.is_empty():
        return
    start = f"'{reference.name}' has no rate for"
    if sexes := sorted(set(lacking["rate_sex"]) - set(reference.sexes)):
        raise TafelwerkError(f"{start} sex {sexes[0]}. Use a table that has, or leave that sex out with `where.sex`.")
    lacking = lacking.filter(pl.col("sex") == lacking["sex"].min())
    known = reference.where(sex=lacking["rate_sex"][0]).frame
    if ages := set(lacking["age"]) - set(known["age"]):
        raise TafelwerkError(
            f"{start} age {spans(ages)} (sex {lacking['sex'][0]}); it covers {spans(known['age'])}. "
            "Extend it, or narrow the experience with `where.age`."
        )
    axis = {"population": "year", "generation": "birth_year", "select": "policy_year"}.get(reference.kind, "age")
    place = f"{axis} {spans(lacking[axis])} at age {spans(lacking['age'])} (sex {lacking['sex'][0]})"
    other_year = reference.kind == "population" and not set(lacking["year"]) <= set(known["year"])
    cure = ', or set missing_years = "nearest"' if other_year else ""
    raise TafelwerkError(f"{start} {place}. Extend it, or narrow the experience with `where`{cure}.")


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


@method("values", per_sex=False, formula="ratio = sum deaths / sum (initial exposure * q)")
def actual_expected(
    input: Observed,
    reference: Annotated[Table, Input("period", "generation", "select", "population")],
    by: Sequence[str] = ("sex",),
    bands: dict[str, Annotated[list[int], AfterValidator(_rising)]] | None = None,
    where: Where | None = None,
    min_deaths: NonNegative = 10,
    level: Level = 0.95,
    missing_years: Literal["fail", "nearest"] = "fail",
) -> Result:
    """Actual against expected deaths by any dimensions, by lives and by amounts, with confidence bounds.

    Each cell of the experience meets its own rate before anything is summed. The findings hold the totals, with
    the withheld rows counted in. The bounds take deaths as Poisson; those by amounts need the squared amounts.
    Rows of sex `u` that are the total of men and women do not count again in a sum over the sexes.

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
    """
    by, bands = tuple(dict.fromkeys(by)), bands or {}
    experience = chosen(input, where)
    experience = experience if "sex" in by else counted_once(experience)
    _check_grouping(experience, by, bands)
    matched_by = ["sex", "age", *_matched_by(experience, reference)]
    cells = with_amounts(experience, [*by, *matched_by]).filter((pl.col("exposure") > 0) | (pl.col("deaths") > 0))
    if cells.is_empty():
        raise TafelwerkError(f"'{input.name}' has no exposure here. Widen `where`.")
    # The queries know the user's dimensions only by number, so that no name can clash with their own.
    keys = {f"key{position}": name for position, name in enumerate(by)}
    measures = [name for name in cells.columns if name not in (*by, *matched_by)]
    cells = cells[:, [*matched_by, *measures]].with_columns(cells[name].alias(key) for key, name in keys.items())
    frames = {"cells": cells, "reference": _rates(reference)}
    cells = db.query("studies/expected", frames, kind=reference.kind, columns=matched_by, missing_years=missing_years)
    _refuse_unmatched(cells, reference)

    amounts = "amount_deaths" in measures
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
    if (basis := input.meta.get("age_basis", "last_birthday")) != "last_birthday" and "age_basis" not in reference.meta:
        findings["note"] = (
            f"The experience counts ages by {basis.replace('_', ' ')}, and '{reference.name}' does not say how it "
            "counts them. If by last birthday, it is half a year older and the ratios are about 5 % too low."
        )
    return Result(rows, findings, keys=by)


@check(per_sex=False, formula="a year fails if its ratio's upper 99.9 % bound < min_share * the ratio of all years")
def complete_years(
    input: Experience, reference: Period, min_share: Annotated[float, Field(gt=0, le=1)] = 0.8
) -> Verdict:
    """No calendar year lacks deaths, as it would if the study ran past the extract or deaths were reported late.

    Args:
        input: The experience, by year.
        reference: Any table of a similar shape by age. Its level does not matter.
        min_share: A year fails if its level of mortality is clearly below this share of that of all years.
    """
    result = actual_expected(input, reference, by=["year"], min_deaths=0, level=0.999)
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


def _labels(levels: Table, over: str) -> tuple[pl.DataFrame, pl.Series]:
    """The series of a table of levels, each of which runs over one dimension."""
    if not {"deaths", "expected", "ratio", "withheld"} <= set(levels.frame.columns):
        raise TafelwerkError(f"'{levels.name}' holds no levels of mortality. Name a step of `actual_expected`.")
    if over not in levels.keys:
        raise TafelwerkError(f"'{levels.name}' does not run by {over}. Add it to that step's `by`.")
    others = [key for key in levels.keys if key != over]
    return series_of(levels.frame, [*others, *(f"{key}_to" for key in others if f"{key}_to" in levels.frame.columns)])


@method(
    "values",
    per_sex=False,
    checks=[CheckSpec("selection_lowers", "No select year has clearly higher mortality than the ultimate years.")],
    formula="factor(k) = ratio(policy year k) / ratio(ultimate policy years)",
)
def selection_factors(input: Levels, level: Level = 0.95) -> Result:
    """Each policy year's mortality as a share of the ultimate mortality, with confidence bounds.

    The last policy year, or band of them, counts as ultimate. A factor is withheld if either of its levels is.
    New policies are younger than old ones, so the reference should have the portfolio's own shape by age.

    Args:
        input: A step of `actual_expected` with `policy_year` in `by`. Its other dimensions are kept.
        level: The confidence level of the bounds.
    """
    _, series = _labels(input, "policy_year")
    levels = input.frame.select("policy_year", "deaths", "expected", "ratio").with_columns(series=series)
    ultimate = levels["policy_year"].max()
    kept = input.frame[:, input.frame.columns[: input.frame.columns.index("exposure")]]

    def factors(confidence: float) -> pl.DataFrame:
        frames = {"levels": levels.with_row_index("position")}
        return kept.hstack(db.query("studies/selection_factors", frames, ultimate=ultimate, z=two_sided(confidence)))

    # Ten factors or so are tested at once, hence the high level.
    adverse = factors(0.999).filter(pl.col("factor_lower") > 1).drop("withheld")
    message = "No factor lies above 1 at 99.9 % confidence."
    if adverse.height:
        message = (
            f"Factors above 1 at 99.9 % confidence: {adverse.height}. A table from the ultimate years alone is too low "
            "for these policies. Make sure that the entry dates are the policies' starts, or count all policy years."
        )
    verdicts = {"selection_lowers": Verdict(adverse.is_empty(), message, adverse.to_dicts())}
    return Result(factors(level), {"ultimate_from_policy_year": ultimate}, verdicts, keys=input.keys)


def _spread(levels: pl.DataFrame) -> dict[str, Any]:
    shown = levels.filter(pl.col("ratio").is_not_null())
    found: dict[str, Any] = {"members": shown.height, "withheld": levels.height - shown.height}
    ratio, expected = shown["ratio"].to_numpy(), shown["expected"].to_numpy()
    if shown.height:
        found |= {"lowest": ratio.min(), "median": np.median(ratio), "highest": ratio.max()}
    if shown.height > 1:
        # Bühlmann and Straub's estimate, with Poisson deaths within each member.
        mean, total = np.average(ratio, weights=expected), expected.sum()
        excess = expected @ (ratio - mean) ** 2 - (shown.height - 1) * mean
        found["deviation_beyond_chance"] = np.sqrt(max(excess, 0) / (total - expected @ expected / total))
    return found


@method("values", per_sex=False, formula="members = how many have level_from <= ratio < level_below")
def level_spread(
    input: Levels,
    over: str = "company",
    limits: Annotated[Sequence[Positive], AfterValidator(_rising)] = (0.5, 0.7, 0.9, 1.1),
) -> Result:
    """How the level of mortality by lives spreads between companies, or the members of another dimension.

    Withheld members are not counted. The findings give the lowest, median and highest level, and the standard
    deviation between members that is left once chance is allowed for.

    Args:
        input: A step of `actual_expected` with the dimension in `by`. Its other dimensions are kept.
        over: The dimension.
        limits: Where each new interval of levels starts.
    """
    labels, series = _labels(input, over)
    levels = input.frame.select("expected", "ratio").with_columns(series=series)
    counts = db.query("studies/level_spread", {"levels": levels}, starts=[0.0, *map(float, limits)])
    spreads = [
        (labels.row(number, named=True) if labels.width else {}) | _spread(levels.filter(series == number))
        for number in range(max(labels.height, 1))
    ]
    frame = pl.DataFrame([*(column.gather(counts["series"]) for column in labels), *counts.drop("series")])
    return Result(frame, {"spread": spreads}, keys=(*(key for key in input.keys if key != over), "level_from"))
