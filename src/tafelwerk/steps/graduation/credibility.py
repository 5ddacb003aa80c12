"""A reference table, moved towards the portfolio's own level as far as its data can be believed."""

from typing import Annotated, Any, Literal

import numpy as np
import polars as pl
from pydantic import Field

from tafelwerk.errors import TafelwerkError, nearest, spans
from tafelwerk.methods import credibility
from tafelwerk.methods.arrays import scaled
from tafelwerk.results import CheckSpec, Result, Verdict
from tafelwerk.tables import Table
from tafelwerk.toolkit.declarations import method
from tafelwerk.toolkit.experience import totals, with_amounts
from tafelwerk.toolkit.parameters import Ages, Experience, Level, Observed, Period
from tafelwerk.toolkit.rows import within

GROUPS_DIFFER = CheckSpec("groups_differ", "The groups differ by more than chance, so that each has some credibility.")


def with_expected(experience: Table, reference: Table, ages: Ages | None, by: tuple[str, ...] = ()) -> pl.DataFrame:
    """The cells with exposure, and the deaths that the reference expects in them."""
    frame = within(totals(experience, "initial", by).frame, ages).filter(pl.col("exposure") > 0)
    if not frame["deaths"].sum():
        raise TafelwerkError(f"'{experience.name}' has no deaths at all at these ages, so it shows no level.")
    frame = frame.with_columns(expected=frame["exposure"] * reference.at(frame["age"].to_numpy()))
    if impossible := spans(frame.filter(pl.col("expected") == 0)["age"]):
        raise TafelwerkError(f"'{reference.name}' has q = 0 at age {impossible}. Narrow `fit_ages`.")
    return frame


def _by_amounts(experience: Table, reference: Table, ages: Ages | None) -> tuple[float, float]:
    """The ratio by amounts, and the share of the deaths that counts once the spread of the amounts is allowed for."""
    frame = within(with_amounts(experience), ages).filter(pl.col("exposure") > 0)
    needed = ["exposure", "amount_exposure", "amount_squared_exposure"]
    if needed[-1] not in frame.columns or frame[needed[-1]].has_nulls():
        raise TafelwerkError(f"'{experience.name}' has no amounts with their squares. Use weight = \"lives\".")
    lives, amounts, squares = reference.at(frame["age"].to_numpy()) @ frame[:, needed].to_numpy()
    if not amounts:
        raise TafelwerkError(f"all amounts of '{experience.name}' are 0. Use weight = \"lives\".")
    return frame["amount_deaths"].to_numpy().sum() / amounts, amounts**2 / (lives * squares)


@method("period", formula="q = reference * (Z * actual / expected + 1 - Z), with Z = min(1, sqrt(deaths / standard))")
def limited_fluctuation(
    input: Observed,
    reference: Period,
    fit_ages: Ages | None = None,
    tolerance: Annotated[float, Field(gt=0, lt=1)] = 0.05,
    level: Level = 0.9,
    weight: Literal["lives", "amounts"] = "lives",
) -> Result:
    """Blend the portfolio's level with a reference table's, by the square-root rule of limited fluctuation.

    The standard for full credibility is (u / tolerance)^2 deaths: 1,082 with the defaults. By amounts it grows
    with their spread.

    Args:
        input: The experience.
        reference: The table that holds as far as the experience is not credible. The result has all its ages.
        fit_ages: Use only the experience at these ages.
        tolerance: Full credibility fixes the level within this share.
        level: It does so with this probability.
        weight: Measure the level by `lives` or by `amounts`.
    """
    deaths, expected = with_expected(input, reference, fit_ages)[:, ["deaths", "expected"]].to_numpy().sum(axis=0)
    ratio, share = _by_amounts(input, reference, fit_ages) if weight == "amounts" else (deaths / expected, 1.0)
    z = float(credibility.limited_fluctuation(deaths * share, tolerance, level))
    factor = z * ratio + 1 - z
    findings = {
        "deaths": deaths,
        "deaths_for_full_credibility": credibility.full_credibility(tolerance, level) / share,
        "ratio": ratio,
        "credibility": z,
        "factor": factor,
    }
    return Result({"age": reference.ages, "q": scaled(reference.at(reference.ages), factor)}, findings)


@method(
    "period",
    checks=[GROUPS_DIFFER],
    formula="q = reference * (Z * actual / expected + (1 - Z) * collective), "
    "with Z = expected / (expected + within variance / between variance)",
)
def buhlmann_straub(
    input: Experience,
    reference: Period,
    over: str,
    group: str | int | None = None,
    fit_ages: Ages | None = None,
    variance: Literal["poisson", "years"] = "poisson",
) -> Result:
    """The table of one group, such as a product or a company, by Bühlmann-Straub credibility among all groups.

    Each group's level against the reference is blended with the collective's. The findings hold all groups.

    Args:
        input: The experience of all groups.
        reference: The table whose shape all groups share. The result has all its ages.
        over: The dimension that tells the groups apart. With `age`, each age is a group and gets its own factor.
        group: The group whose table is wanted. Not with `over = "age"`.
        fit_ages: Use only the experience at these ages.
        variance: The variance within a group: that of `poisson` deaths, or as seen between the `years`.
    """
    if (group is None) != (over == "age") or over == "sex" or (over, variance) == ("year", "years"):
        raise TafelwerkError(
            'name the `group` whose table is wanted, unless over = "age". '
            '`over` cannot be sex, nor year with variance = "years".'
        )
    frame = with_expected(input, reference, fit_ages, (over, "year") if variance == "years" else (over,))
    labels, rows = np.unique(frame[over].cast(pl.String).fill_null("").to_numpy().astype(str), return_inverse=True)
    columns = frame["year"].rank("dense").to_numpy().astype(int) - 1 if variance == "years" else np.zeros_like(rows)
    deaths, expected = sums = np.zeros((2, labels.size, columns.max() + 1))
    for total, name in zip(sums, ("deaths", "expected"), strict=True):
        np.add.at(total, (rows, columns), frame[name].to_numpy())
    fit = credibility.buhlmann_straub(*(sums if variance == "years" else (deaths[:, 0], expected[:, 0])))
    factors = dict(zip(labels.tolist(), fit.factor, strict=True))
    findings: dict[str, Any] = {
        "collective": fit.collective,
        "within_variance": fit.within_variance,
        "between_variance": fit.between_variance,
    }
    if over == "age":
        factor = np.array([factors.get(str(age), fit.collective) for age in reference.ages])
    elif str(group) in factors:
        factor = findings["factor"] = factors[str(group)]
        findings["groups"] = {
            label: {"deaths": count, "ratio": ratio, "credibility": z, "factor": factors[label]}
            for label, count, ratio, z in zip(factors, deaths.sum(axis=1), fit.ratio, fit.Z, strict=True)
        }
    else:
        raise TafelwerkError(f"'{input.name}' has no exposure with {over} = '{group}'. {nearest(str(group), factors)}")
    message = (
        f"The credibilities run from {fit.Z.min():.2f} to {fit.Z.max():.2f}."
        if fit.between_variance
        else f"The variance between the groups ends on its bound 0, so all get the collective's {fit.collective:.1%}."
    )
    verdict = Verdict(fit.between_variance > 0, message)
    return Result(
        {"age": reference.ages, "q": scaled(reference.at(reference.ages), factor)},
        findings,
        {GROUPS_DIFFER.name: verdict},
    )
