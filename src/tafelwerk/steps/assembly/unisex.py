"""Unisex tables."""

from typing import Annotated, Literal

import numpy as np
import polars as pl
from pydantic import Field

from tafelwerk.errors import TafelwerkError
from tafelwerk.methods.unisex import unisex_rates
from tafelwerk.results import Result
from tafelwerk.tables import TRENDS, Table
from tafelwerk.toolkit.declarations import SAME, Input, method
from tafelwerk.toolkit.parameters import Age, Rates, span


def _mixed(table: Table, male_share: float, age: int) -> pl.DataFrame:
    sexes = [table.where(sex=sex) for sex in ("m", "f")]
    if not all(each.frame.height for each in sexes):
        raise TafelwerkError(
            f"'{table.name}' needs rates for men and for women, and has only sex {table.sexes[0]}. Leave a class of "
            "one sex out with `where` on its experience; `one_sex_for_all` makes one sex's table unisex."
        )
    if not all(age in each.ages for each in sexes):
        raise TafelwerkError(f"'{table.name}' needs rates for men and for women at age {age}. Choose another `age`.")
    # A sex whose table has closed has no survivors, and the other goes on alone.
    ends = [int(each.ages[each.at(each.ages) == 1].min(initial=10**6)) for each in sexes]
    last = min([max(ends), *(int(s.ages[-1]) for s, end in zip(sexes, ends, strict=True) if end > s.ages[-1])])
    x = span((max(int(each.ages[0]) for each in sexes), last))
    men, women = (each.at(np.minimum(x, end)) for each, end in zip(sexes, ends, strict=True))
    q, share = unisex_rates(men, women, male_share, age - int(x[0]))
    return pl.DataFrame({"sex": "u", "age": x, "q": q, "male_share": share})


@method(
    SAME,
    per_sex=False,
    along_age=True,
    formula="q = w q(men) + (1 - w) q(women), with w the share of men among the survivors",
)
def unisex(input: Rates, male_share: Annotated[float, Field(gt=0, lt=1)], age: Age) -> Result:
    """A unisex table from a stated mix of men and women, which ages with the survivors.

    The column `male_share` shows the mix at each age. Each year of birth of a generation table, and each policy year
    of a select table, has the stated mix at the stated age.

    Args:
        input: A table for men and women. The result has the ages that both have.
        male_share: The share of men, such as 0.6.
        age: The age at which that share holds, such as the mean entry age.
    """
    held = np.intersect1d(input.where(sex="m").ages, input.where(sex="f").ages)
    if "policy_year" in input.keys and held.size and age < held[0]:
        # In a published select table, the later policy years begin at later ages.
        note = f"Policy years that begin above age {age} have the stated share of men at their own first age."
        return Result(_mixed(input, male_share, int(held[0])), notes=[note])
    return Result(_mixed(input, male_share, age))


@method(SAME, per_sex=False)
def one_sex_for_all(
    input: Annotated[Table, Input("period", "generation", "select", *TRENDS, "margin")], sex: Literal["m", "f"]
) -> Result:
    """One sex's table as a unisex table, which later steps then use for every sex.

    Args:
        input: The table.
        sex: The sex whose rows are taken.
    """
    if sex not in input.sexes:
        raise TafelwerkError(f"'{input.name}' has no rows for sex {sex}, only for {' and '.join(input.sexes)}.")
    return Result(input.where(sex=sex).frame.with_columns(sex=pl.lit("u")))
