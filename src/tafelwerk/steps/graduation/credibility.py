"""A reference table, moved towards the portfolio's own level as far as its data can be believed."""

from dataclasses import replace
from typing import Annotated, Any, Literal

import numpy as np
import polars as pl
from pydantic import Field

from tafelwerk.errors import TafelwerkError, nearest, spans
from tafelwerk.methods import credibility
from tafelwerk.methods.arrays import Floats, scaled
from tafelwerk.results import CheckSpec, Result, Verdict
from tafelwerk.tables import Table
from tafelwerk.toolkit.amounts import SOUND_CLAIMS, need_amounts
from tafelwerk.toolkit.declarations import LIKE_REFERENCE, method, refuse_if
from tafelwerk.toolkit.dispersion import Dispersion, dispersions
from tafelwerk.toolkit.parameters import Ages, AgeShift, Experience, Level, Observed, Rates, Weight
from tafelwerk.toolkit.rates import shifted
from tafelwerk.toolkit.references import (
    like,
    refuse_classes,
    rows_of,
    shifts_a_base_table,
    with_rates,
)
from tafelwerk.toolkit.weights import weighed, weight_of
from tafelwerk.toolkit.years import MIDDLE, common_year

GROUPS_DIFFER = CheckSpec("groups_differ", "The groups differ by more than chance, so that each has some credibility.")


def with_expected(experience: Table, reference: Table, ages: Ages | None, by: tuple[str, ...] = ()) -> pl.DataFrame:
    """The cells with exposure, and the deaths that the reference expects in them."""
    refuse_classes(reference)
    frame = with_rates(experience, reference, ages, by)
    if not frame["deaths"].sum():
        raise TafelwerkError(f"'{experience.name}' has no deaths at all at these ages, so it shows no level.")
    frame = frame.with_columns(expected=frame["exposure"] * frame["q"])
    if impossible := spans(frame.filter(pl.col("expected") == 0)["age"]):
        raise TafelwerkError(f"'{reference.name}' has q = 0 at age {impossible}. Narrow `fit_ages`.")
    return frame


def _scaled(reference: Table, factor: float | Floats) -> pl.DataFrame:
    rows = rows_of(reference)
    return rows.with_columns(q=scaled(rows["q"].to_numpy(), factor))


def _by_amounts(experience: Table, frame: pl.DataFrame) -> tuple[float, float]:
    """The ratio by amounts, and the share of the deaths that counts once the spread of the amounts is allowed for."""
    need_amounts(experience)
    needed = ["exposure", "amount_exposure", "amount_squared_exposure"]
    lives, amounts, squares = frame["q"].to_numpy() @ frame[:, needed].to_numpy()
    if not amounts:
        raise TafelwerkError(f"all amounts of '{experience.name}' are 0. Use weight = \"lives\".")
    return frame["amount_deaths"].to_numpy().sum() / amounts, amounts**2 / (lives * squares)


@shifts_a_base_table
@method(
    LIKE_REFERENCE,
    checks=[SOUND_CLAIMS],
    formula="q = reference * (Z * actual / expected + 1 - Z), with Z = min(1, sqrt(deaths / standard))",
)
def limited_fluctuation(
    input: Observed,
    reference: Rates,
    fit_ages: Ages | None = None,
    tolerance: Annotated[float, Field(gt=0, lt=1)] = 0.05,
    level: Level = 0.9,
    weight: Weight = "lives",
    shift: AgeShift | None = None,
    dispersion: Dispersion | None = None,
) -> Result:
    """Blend the portfolio's level with a reference table's, by the square-root rule of limited fluctuation.

    The standard for full credibility is (u / tolerance)^2 deaths: 1,082 with the defaults. By amounts it grows
    with their spread.

    Args:
        input: The experience.
        reference: The table that holds as far as the experience is not credible. The result has its kind and ages.
        fit_ages: Use only the experience at these ages.
        tolerance: Full credibility fixes the level within this share.
        level: It does so with this probability.
        weight: Measure the level by `lives` or by `amounts`.
        shift: The age shift for which `reference` is the base table. The result is then a generation table.
        dispersion: The variance of the deaths over that of independent ones: a number, or `estimated`.
    """
    reference, weight = shifted(reference, shift), weight_of(input, None if weight == "lives" else weight)
    frame, size = with_expected(input, reference, fit_ages), dispersions(input, dispersion)[weight]
    deaths, expected = frame[:, ["deaths", "expected"]].to_numpy().sum(axis=0)
    ratio, share = _by_amounts(input, frame) if weight == "amounts" else (deaths / expected, 1.0)
    share /= size
    z = float(credibility.limited_fluctuation(deaths * share, tolerance, level))
    factor = z * ratio + 1 - z
    findings = {
        "deaths": deaths,
        "deaths_for_full_credibility": credibility.full_credibility(tolerance, level) / share,
        "ratio": ratio,
        "credibility": z,
        "factor": factor,
    }
    result = like(reference, input, Result(_scaled(reference, factor), findings))
    result = weighed(result, input, weight, size if dispersion else None)
    # A blend of two years' levels belongs to neither.
    if (
        "year" in reference.meta
        and common_year([reference.meta["year"], input.meta.get("year")]) is None
        and MIDDLE in input.meta
    ):
        note = (
            f"'{reference.name}' belongs to {reference.meta['year']:g} and '{input.name}' to {input.meta['year']:g}, "
            "so their blend states no year. `apply_trend` moves the reference to the year of the experience."
        )
        return replace(result, meta={**result.meta, "year": None}, notes=[note])
    return result


@shifts_a_base_table
@refuse_if(lambda over, group: over == "age" and group is not None, 'over = "age" gives one table. Leave out `group`.')
@refuse_if(
    lambda over, variance: over == "sex" or (over, variance) == ("year", "years"),
    '`over` cannot be sex, nor year with variance = "years".',
)
@method(
    LIKE_REFERENCE,
    checks=[GROUPS_DIFFER, SOUND_CLAIMS],
    formula="q = reference * (Z * actual / expected + (1 - Z) * collective), "
    "with Z = expected / (expected + within variance / between variance)",
)
def buhlmann_straub(
    input: Experience,
    reference: Rates,
    over: str,
    group: str | int | None = None,
    fit_ages: Ages | None = None,
    variance: Literal["poisson", "years"] = "poisson",
    shift: AgeShift | None = None,
    weight: Weight = "lives",
    dispersion: Dispersion | None = None,
) -> Result:
    """The table of each group, such as a product or a company, by Bühlmann-Straub credibility among all groups.

    Each group's level against the reference is blended with the collective's. The findings hold all groups.

    Args:
        input: The experience of all groups.
        reference: The table whose shape all groups share. The result has its kind and all its ages.
        over: The dimension that tells the groups apart. With `age`, each age is a group and gets its own factor.
        group: The one group whose table is wanted. By default, each group is a class of the result.
        fit_ages: Use only the experience at these ages.
        variance: The variance within a group: that of `poisson` deaths, or as seen between the `years`.
        shift: The age shift for which `reference` is the base table. The result is then a generation table.
        weight: Measure each level by `lives` or by `amounts`, where the spread of the amounts lowers its credibility.
        dispersion: The variance of the deaths over that of independent ones: a number, or `estimated`.
    """
    reference, size = shifted(reference, shift), dispersions(input, dispersion)[weight]
    frame = with_expected(input, reference, fit_ages, (over, "year") if variance == "years" else (over,))
    labels, rows = np.unique(frame[over].cast(pl.String).fill_null("").to_numpy().astype(str), return_inverse=True)
    columns = frame["year"].rank("dense").to_numpy().astype(int) - 1 if variance == "years" else np.zeros_like(rows)

    def total(figures: pl.Series) -> Floats:
        sums = np.zeros((labels.size, columns.max() + 1))
        np.add.at(sums, (rows, columns), figures.to_numpy())
        return sums

    deaths = total(frame["deaths"])
    actual, expected, claim = deaths, total(frame["expected"]), np.full((labels.size, 1), size)
    if weight == "amounts":
        _by_amounts(input, frame)
        actual, expected = total(frame["amount_deaths"]), total(frame["amount_exposure"] * frame["q"])
        if not (stakes := expected.sum(axis=1, keepdims=True)).all():
            raise TafelwerkError(f"all amounts with {over} = '{labels[stakes.argmin()]}' are 0. Leave that group out.")
        claim *= total(frame["amount_squared_exposure"] * frame["q"]).sum(axis=1, keepdims=True) / stakes
    counts = (actual / claim, expected / claim)
    fit = credibility.buhlmann_straub(*(each if variance == "years" else each[:, 0] for each in counts))
    factors = dict(zip(labels.tolist(), fit.factor, strict=True))
    findings: dict[str, Any] = {
        "collective": fit.collective,
        "within_variance": fit.within_variance,
        "between_variance": fit.between_variance,
    }
    if over == "age":
        rates = _scaled(reference, np.array([factors.get(str(age), fit.collective) for age in reference.frame["age"]]))
    elif group is None:
        if over in reference.keys:
            raise TafelwerkError(f"'{reference.name}' is itself by {over}. Name one `group`.")
        rates = pl.concat(
            _scaled(reference, each).insert_column(0, pl.lit(name).alias(over)) for name, each in factors.items()
        )
    elif str(group) in factors:
        findings["factor"] = factors[str(group)]
        rates = _scaled(reference, findings["factor"])
    else:
        raise TafelwerkError(f"'{input.name}' has no exposure with {over} = '{group}'. {nearest(str(group), factors)}")
    if over != "age":
        findings["groups"] = {
            label: {"deaths": count, "ratio": ratio, "credibility": z, "factor": factors[label]}
            for label, count, ratio, z in zip(factors, deaths.sum(axis=1), fit.ratio, fit.Z, strict=True)
        }
    message = (
        f"The credibilities run from {fit.Z.min():.2f} to {fit.Z.max():.2f}."
        if fit.between_variance
        else f"The variance between the groups ends on its bound 0, so all get the collective's {fit.collective:.1%}."
    )
    verdict = Verdict(fit.between_variance > 0, message)
    keys = (over,) if group is None and over != "age" else ()
    result = like(reference, input, Result(rates, findings, {GROUPS_DIFFER.name: verdict}, {"per": keys}, keys))
    return weighed(result, input, weight, size if dispersion else None)
