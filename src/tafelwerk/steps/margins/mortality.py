"""What a best estimate is worth against the deaths and the claims that were observed."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import polars as pl
import scipy

from tafelwerk.errors import TafelwerkError
from tafelwerk.methods.adequacy import Cover
from tafelwerk.results import Verdict
from tafelwerk.tables import Table
from tafelwerk.toolkit.amounts import claim_growth, has_amounts, need_amounts
from tafelwerk.toolkit.parameters import Ages
from tafelwerk.toolkit.references import with_rates
from tafelwerk.toolkit.rows import within
from tafelwerk.toolkit.sexes import counted_once
from tafelwerk.toolkit.weights import Dispersion, Weight, of_policies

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
    notes: dict[Weight, str] = field(default_factory=dict)
    #: Whether the deaths bear out a best estimate that is taken as it is, if there are any.
    borne_out: Verdict | None = None


def _measured(experience: Table, best: Table, ages: Ages | None, weight: Weight, dispersion: float) -> Mortality | None:
    """The level that the claims show, if the experience has them and can meet this table."""
    if weight == "amounts" and not has_amounts(experience):
        return None
    experience = counted_once(experience)
    experience = replace(
        experience, frame=within(experience.frame, ages).filter(pl.col("age").is_in(best.ages.tolist()))
    )
    try:
        cells = with_rates(experience, best, None)
    except TafelwerkError:
        return None
    by, squared = ("amount_", "amount_squared_") if weight == "amounts" else ("", "")
    expected, squares = (cells["q"].to_numpy() @ cells[f"{prefix}exposure"].to_numpy() for prefix in (by, squared))
    if not cells["deaths"].sum() or not expected * squares:
        return None
    if by:
        need_amounts(experience)
    growth = claim_growth(experience) if by else 1.0
    claim = dispersion * growth * squares / expected
    counted = cells[f"{by}deaths"].to_numpy().sum() / claim + _PRIOR_CLAIMS
    return Mortality(counted / (expected / claim + _PRIOR_CLAIMS), counted**-0.5, dispersion, growth)


def _first_measured(
    seen: Sequence[Table], best: Table, ages: Ages | None, weight: Weight, dispersion: float
) -> Mortality | None:
    return next(filter(None, (_measured(each, best, ages, weight, dispersion) for each in seen)), None)


def _borne_out(found: Mortality, best: Table, cover: Cover) -> Verdict:
    adverse = (found.factor - 1) * (1 if cover == "death" else -1)
    message = f"The deaths are {found.factor:.1%} of what '{best.name}' expects."
    # Under the best estimate, the variance of the level is that of the measured one over its factor.
    if adverse < _MATERIAL or scipy.special.ndtr(-adverse / found.error / found.factor**0.5) >= _SIGNIFICANCE:
        return Verdict(True, message)
    return Verdict(
        False,
        f"{message} So it is no best estimate for these lives, and the level by lives does not hold. Fit it to "
        "them first, as `bayesian_graduation` does.",
    )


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
    result = Assessment({})
    for weight, size in of_policies(seen[0] if seen else None, dispersion).items():
        result.levels[weight] = taken = Mortality(1.0, (size / deaths) ** 0.5 if deaths else 0.0, size)
        if not (found := _first_measured(seen, best, ages, weight, size)):
            continue
        if weight == "lives" and best.meta.get("weight") != "amounts":
            result = replace(result, borne_out=_borne_out(found, best, cover))
        else:
            result.levels[weight] = replace(found, error=max(found.error, taken.error))
            result.notes[weight] = f"Mortality by {weight} is measured: {found.factor:.1%} of '{best.name}'."
    return result
