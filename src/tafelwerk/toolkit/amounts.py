"""Whether experience has the amounts that weighting needs, and whether its claims can bear it."""

import numpy as np
import polars as pl

from tafelwerk.errors import TafelwerkError, spans
from tafelwerk.results import CheckSpec, Verdict
from tafelwerk.tables import Table
from tafelwerk.toolkit.experience import with_amounts

SOUND_CLAIMS = CheckSpec("sound_claims", "No claim outweighs all others, and claims are of the size that is insured.")
RIGHT_BY_AMOUNTS = CheckSpec("right_by_amounts", "The claims agree with the table that the margin is to go on.")
#: The checks that a step has only if it goes by amounts.
AMOUNT_CHECKS = (SOUND_CLAIMS, RIGHT_BY_AMOUNTS)
#: Mortality by amounts this many times above or below that by lives is a fault in the amounts.
_UNLIKE = 4


def has_amounts(experience: Table) -> bool:
    """Whether it has claims and exposure by amounts, with the squares that give their variance."""
    columns = set(experience.frame.columns)
    stems = ("exposure", "initial_exposure")
    return "amount_deaths" in columns and any({f"amount_{s}", f"amount_squared_{s}"} <= columns for s in stems)


def need_amounts(experience: Table) -> None:
    if has_amounts(experience):
        if not experience.frame["amount_deaths"].sum() and experience.frame["deaths"].sum():
            raise TafelwerkError(
                f"the amounts of all deaths in '{experience.name}' are 0. Give the amounts that were in force, or go "
                "by lives, with `amounts = false` on the policy source."
            )
        return
    if experience.kind == "crude":
        raise TafelwerkError(f"'{experience.name}' is by lives. Set weight = \"amounts\" on its step of `crude_rates`.")
    raise TafelwerkError(
        f"'{experience.name}' has no amounts with their squares. Give it the columns amount_exposure, amount_deaths "
        'and amount_squared_exposure, as policy records with an amount do, or use weight = "lives".'
    )


def claim_squares(frame: pl.DataFrame) -> pl.Series:
    """Each row's sum of squared claims, or the least that it can be."""
    least = (frame["amount_deaths"].cast(pl.Float64) ** 2 / frame["deaths"]).fill_nan(0).replace(np.inf, 0)
    return frame.get_column("amount_squared_deaths", default=least).cast(pl.Float64).fill_null(least)


def _as_insured(experience: Table) -> tuple[float, float]:
    """The sum of the claims and that of their squares, if the dead were like the living of their sex and age."""
    sums = with_amounts(experience).filter(pl.col("exposure") > 0)
    share = (sums["deaths"] / sums["exposure"]).to_numpy()
    amounts, squares = share @ sums[:, ["amount_exposure", "amount_squared_exposure"]].to_numpy()
    return float(amounts), float(squares)


def claim_growth(experience: Table) -> float:
    """The variance of the claims over what the amounts exposed would give for the same mean.

    Where large policies die more, each claim is larger than the living suggest. For lognormal amounts, the factor is
    that of the mean claim. The claims' own squares are too noisy to be taken whole, and may only raise it.
    """
    if not has_amounts(experience):
        return 1.0
    (amounts, squares), claims = _as_insured(experience), float(experience.frame["amount_deaths"].sum())
    if not amounts * squares * claims > 0:
        return 1.0
    deaths, own = float(experience.frame["deaths"].sum()), float(claim_squares(experience.frame).sum())
    return float(max(claims / amounts, np.sqrt(own / squares)) ** (deaths / (deaths + 20)))


def _years_without_claims(experience: Table) -> list[int]:
    if "year" not in experience.keys:
        return []
    sums = with_amounts(experience, ["year"]).filter(pl.col("exposure") > 0)
    insured = (pl.col("deaths") * pl.col("amount_exposure") / pl.col("exposure")).sum()
    years = sums.group_by("year").agg(pl.sum("deaths", "amount_deaths"), insured=insured)
    # A few claims may all be small, but not all 0.
    short = (pl.col("amount_deaths") * _UNLIKE < pl.col("insured")) & (pl.col("deaths") >= 40)
    return years.filter(short | ((pl.col("amount_deaths") == 0) & (pl.col("deaths") >= 5)))["year"].to_list()


def sound_claims(experience: Table) -> Verdict:
    """The verdict of SOUND_CLAIMS. The largest claim is known only from below, by its cell's squares."""
    claimed = experience.frame.filter(pl.col("amount_deaths") > 0, pl.col("deaths") > 0)
    deaths, total = float(experience.frame["deaths"].sum()), float(claimed["amount_deaths"].sum())
    if deaths < 5 or claimed.is_empty():
        return Verdict(deaths < 5, f"{deaths:,.0f} deaths claim {total:,.0f} in all.")
    squares = claim_squares(claimed).to_numpy()
    sizes = squares / claimed["amount_deaths"].cast(pl.Float64).to_numpy()
    largest, cell = sizes.max(), claimed[:, list(experience.keys)].row(int(sizes.argmax()), named=True)
    message = f"The largest of {deaths:,.0f} claims is at least {largest:,.0f}, or {largest / total:.1%} of their sum."
    # Among a few claims, one often stands out by chance.
    if largest**2 > (squares.sum() - largest**2) * (1 + 50 / deaths):
        return Verdict(
            False,
            f"{message} It adds more to the variance than all others together, so mortality by amounts hangs on this "
            f"one death at age {cell['age']}. Cap the amounts at your retention, with `max_amount` on the policy "
            "source.",
            [{**cell, "claim": largest}],
        )
    insured = _as_insured(experience)[0]
    if deaths >= 20 and not insured / _UNLIKE <= total <= insured * _UNLIKE:
        return Verdict(
            False,
            f"The mean claim is {total / deaths:,.0f}, but lives of the same ages hold {insured / deaths:,.0f}. Make "
            "sure that the records of the dead have the amount that was in force, in the same unit. If a few "
            "huge policies are the cause, cap them with `max_amount` on the policy source.",
        )
    if empty := spans(_years_without_claims(experience)):
        return Verdict(
            False, f"The deaths of {empty} claim far less than lives of their ages hold. Fill in their amounts."
        )
    return Verdict(True, message)
