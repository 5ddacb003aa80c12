"""What follows from levels of mortality: selection factors, and the spread between companies."""

from collections.abc import Sequence
from typing import Annotated, Any

import numpy as np
import polars as pl
from pydantic import AfterValidator

from tafelwerk import db
from tafelwerk.errors import TafelwerkError
from tafelwerk.methods.arrays import two_sided
from tafelwerk.results import CheckSpec, Result, Verdict
from tafelwerk.tables import Table
from tafelwerk.toolkit.declarations import Input, method
from tafelwerk.toolkit.parameters import Level, Positive, rising
from tafelwerk.toolkit.rows import series_of

Levels = Annotated[Table, Input("values")]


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
    dispersion = pl.col("dispersion") if "dispersion" in {*input.frame.columns} - {*input.keys} else 1.0
    levels = input.frame.select("policy_year", "deaths", "expected", "ratio", series=series, dispersion=dispersion)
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
    limits: Annotated[Sequence[Positive], AfterValidator(rising)] = (0.5, 0.7, 0.9, 1.1),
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
