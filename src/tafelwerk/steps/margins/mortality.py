"""What a best estimate is worth against the deaths and the claims that were observed."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import polars as pl
import scipy

from tafelwerk.errors import TafelwerkError
from tafelwerk.methods.adequacy import Cover
from tafelwerk.methods.dispersion import yearly_change
from tafelwerk.results import Verdict
from tafelwerk.tables import Table
from tafelwerk.toolkit.amounts import RIGHT_BY_AMOUNTS, claim_growth, has_amounts, need_amounts
from tafelwerk.toolkit.dispersion import Dispersion, of_policies
from tafelwerk.toolkit.parameters import Ages, Weight
from tafelwerk.toolkit.references import with_rates
from tafelwerk.toolkit.rows import series_of, within
from tafelwerk.toolkit.sexes import counted_once
from tafelwerk.toolkit.weights import weight_of
from tafelwerk.toolkit.years import MIDDLE

#: A measured level is drawn to the best estimate as by this many claims, so that a handful cannot prove a table safe.
_PRIOR_CLAIMS = 4
#: The deaths contradict a best estimate if they lie beyond it by this share, with a p-value below this.
_MATERIAL, _SIGNIFICANCE = 0.02, 0.001


@dataclass(frozen=True)
class Mortality:
    """Mortality by one weight as a multiple of the best estimate, and the relative standard error of that."""

    factor: float = 1.0
    error: float = 0.0
    dispersion: float = 1.0
    #: The part of the factor that comes from larger claims, and not from more of them.
    growth: float = 1.0


@dataclass(frozen=True)
class Assessment:
    levels: dict[Weight, Mortality]
    #: The levels that were measured, each in a sentence.
    notes: dict[Weight, str]
    #: Whether the deaths bear out a best estimate that is taken as it is, if there are any.
    borne_out: Verdict | None


def _met(experience: Table, best: Table, ages: Ages | None, by: Sequence[str] = ()) -> pl.DataFrame | None:
    """The cells with the table's rates, or None if the experience lacks what these go by."""
    frame = within(counted_once(experience).frame, ages).filter(pl.col("age").is_in(best.ages.tolist()))
    try:
        return with_rates(replace(experience, frame=frame), best, None, by)
    except TafelwerkError:
        return None


def _measured(experience: Table, best: Table, ages: Ages | None, weight: Weight, dispersion: float) -> Mortality | None:
    """The level that the claims show, if the experience has them and can meet this table."""
    if weight == "amounts" and not has_amounts(experience):
        return None
    if (cells := _met(experience, best, ages)) is None:
        return None
    by, squared = ("amount_", "amount_squared_") if weight == "amounts" else ("", "")
    expected, squares = (cells["q"].to_numpy() @ cells[f"{prefix}exposure"].to_numpy() for prefix in (by, squared))
    if not cells["deaths"].sum() or not expected * squares:
        return None
    if by:
        need_amounts(experience)
    growth = claim_growth(replace(experience, frame=within(counted_once(experience).frame, ages))) if by else 1.0
    claim = dispersion * growth * squares / expected
    counted = cells[f"{by}deaths"].to_numpy().sum() / claim + _PRIOR_CLAIMS
    return Mortality(counted / (expected / claim + _PRIOR_CLAIMS), counted**-0.5, dispersion, growth)


def _is_beyond(found: Mortality, side: int) -> bool:
    """Whether the level lies clearly and materially above 1, or with a side of -1 below."""
    gap = side * (found.factor - 1)
    # Under the best estimate, the variance of the level is that of the measured one over its factor.
    return bool(gap >= _MATERIAL and scipy.special.ndtr(-gap / found.error / found.factor**0.5) < _SIGNIFICANCE)


def right_by_amounts(
    table: Table, portfolio: Table, ages: Ages, weight: Weight | None, dispersion: Dispersion | None
) -> dict[str, Verdict]:
    """For a margin that covers fluctuation alone."""
    if weight_of(portfolio, weight) == "lives" or _moved_ahead(table, portfolio):
        return {}
    if not (found := _measured(portfolio, table, ages, "amounts", of_policies(portfolio, dispersion)["amounts"])):
        return {}
    wrong = _is_beyond(found, 1) or _is_beyond(found, -1)
    cure = ' This margin does not cover that gap. Graduate with weight = "amounts", or use `adequate_margin`.'
    message = f"The claims are {found.factor:.1%} of what '{table.name}' expects."
    return {RIGHT_BY_AMOUNTS.name: Verdict(not wrong, message + cure * wrong)}


def _moved_ahead(best: Table, experience: Table) -> bool:
    """Whether the table was moved along a trend to a later year than that of the experience."""
    year, middle = best.meta.get("year"), experience.meta.get("year")
    return bool(year and middle and year > middle and MIDDLE not in best.meta)


def _in_year(found: Mortality, experience: Table, best: Table, ages: Ages | None) -> tuple[Mortality, float] | None:
    """The level in the table's year or else in the last one, along the trend that the deaths show against the table."""
    if "year" not in experience.keys:
        return None
    cells = _met(experience, best, ages, ["year"])
    if cells is None or not cells["deaths"].sum():
        return None
    years, deaths = (cells[name].cast(pl.Float64).to_numpy() for name in ("year", "deaths"))
    strata = series_of(cells, ["sex", "age"])[1].to_numpy()
    if not (trend := yearly_change(strata, years, deaths, (cells["exposure"] * cells["q"]).to_numpy())):
        return None
    year = best.meta["year"] if _moved_ahead(best, experience) else years.max()
    slope, error = np.array(trend) * np.clip(year - np.average(years, weights=deaths), 0, 30)
    return Mortality(found.factor * np.exp(slope), np.hypot(found.error, error * found.dispersion**0.5)), year


def _borne_out(found: Mortality, experience: Table, best: Table, ages: Ages | None, cover: Cover) -> Verdict:
    side, message = 1 if cover == "death" else -1, f"The deaths are {found.factor:.1%} of what '{best.name}' expects."
    if not _moved_ahead(best, experience) and _is_beyond(found, side):
        cure = "So it is no best estimate for these lives, and the level by lives does not hold. Graduate them first."
        return Verdict(False, f"{message} {cure}")
    if (later := _in_year(found, experience, best, ages)) and _is_beyond(later[0], side):
        return Verdict(
            False,
            f"Along their trend, the deaths of {later[1]:g} are {later[0].factor:.1%} of what '{best.name}' expects, "
            "so the levels do not hold for that year. Give the table that trend, as `apply_trend` does.",
        )
    return Verdict(True, message)


def assess(
    best: Table,
    portfolio: Table,
    cover: Cover,
    ages: Ages | None,
    estimated_from: Table | float | None,
    dispersion: Dispersion | None,
) -> Assessment:
    """By amounts the best estimate is moved to the claims, and by lives too if it was not made by lives."""
    seen = [each for each in (estimated_from, portfolio) if isinstance(each, Table) and each.kind != "portfolio"]
    deaths = estimated_from
    if isinstance(deaths, Table):
        deaths = float(counted_once(deaths).frame["deaths"].sum())
    if deaths == 0:
        raise TafelwerkError("`estimated_from` has no deaths, so the best estimate cannot rest on it.")
    sizes = of_policies(seen[0] if seen else None, dispersion)
    levels = {by: Mortality(1.0, (size / deaths) ** 0.5 if deaths else 0.0, size) for by, size in sizes.items()}
    own: Weight = "amounts" if best.meta.get("weight") == "amounts" else "lives"
    notes, borne_out = {}, None
    for experience in seen:
        found = {by: each for by, size in sizes.items() if (each := _measured(experience, best, ages, by, size))}
        if "lives" not in found:
            continue
        # The years of the experience cannot tell the level of a later one, but they tell how the weights differ.
        gap = found.get(own, found["lives"]).factor if _moved_ahead(best, experience) else 1.0
        if not borne_out:
            # Where both levels are measured, only a trend is left to contradict them.
            taken = found["lives"] if own == "lives" else replace(found["lives"], factor=gap)
            borne_out = _borne_out(taken, experience, best, ages, cover)
        for by in [by for by in found if by not in notes and "amounts" in (by, own)]:
            levels[by] = replace(found[by], factor=found[by].factor / gap, error=max(found[by].error, levels[by].error))
            notes[by] = f"Mortality by {by} is measured: {levels[by].factor:.1%} of '{best.name}'."
        if "amounts" in notes:
            break
    return Assessment(levels, notes, borne_out)


def contradiction(experience: Table, best: Table, weight: Weight, dispersion: float) -> Verdict:
    """Whether the deaths bear out a best estimate for annuities, which they do unless they are clearly too few."""
    if not (found := _measured(experience, best, None, weight, dispersion)):
        return Verdict(
            False,
            f"The deaths of '{experience.name}' cannot be held against '{best.name}'. Keep the dimensions that its "
            "rates go by, such as year and policy_year.",
        )
    message = f"By {weight}, the deaths are {found.factor:.1%} of what '{best.name}' expects."
    cure = " So it is no best estimate for these lives, and no probability holds. Graduate them by that weight first."
    return Verdict(False, message + cure) if _is_beyond(found, -1) else Verdict(True, message)
