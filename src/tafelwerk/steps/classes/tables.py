"""A table of rates for each class, from risk factors."""

import math
from collections.abc import Mapping, Sequence
from typing import Annotated, Any

import numpy as np
import polars as pl

from tafelwerk.errors import TafelwerkError, nearest
from tafelwerk.methods.arrays import hazard_of
from tafelwerk.results import Result
from tafelwerk.steps.classes.terms import MOST_LEVELS, PER_UNIT, REFERENCE, level_text, reference_label
from tafelwerk.tables import Table
from tafelwerk.toolkit.classes import BLANK, texts
from tafelwerk.toolkit.declarations import LIKE_REFERENCE, Input, method, refuse_if
from tafelwerk.toolkit.parameters import AgeShift, Rates
from tafelwerk.toolkit.rates import axes, shifted
from tafelwerk.toolkit.references import shifts_a_base_table
from tafelwerk.toolkit.rows import each_series
from tafelwerk.toolkit.sexes import of_sex
from tafelwerk.toolkit.years import MIDDLE

#: Each term's rows in a table of factors.
Model = Mapping[str, pl.DataFrame]


def _is_linear(rows: pl.DataFrame) -> bool:
    return rows["level"].to_list() == [PER_UNIT]


def _base(model: Model, sex: str, reference: Table | None) -> pl.DataFrame:
    """The keys of the base levels' table, and its force of mortality as q. A closing age has an infinite one."""
    used = model[REFERENCE]["level"][0] if REFERENCE in model else None
    if used != (reference and reference_label(reference)):
        raise TafelwerkError(
            f"the factors were fitted against {used or 'no reference'}, and this step has "
            f"{reference_label(reference) if reference else 'none'}. Give both steps the same `reference` and `shift`. "
            "Where the experience is not by policy year, take a select table's ultimate rates with `select_rates`."
        )
    by_age = dict(model["age"].select(pl.col("number").cast(pl.Int64), "factor").rows()) if "age" in model else {}
    if not reference:
        return pl.DataFrame({"sex": sex, "age": list(by_age), "q": list(by_age.values())})
    rows = reference.frame if sex == "u" else of_sex(reference, sex).frame.with_columns(sex=pl.lit(sex))
    rows = rows.filter(pl.col("age").is_in(list(by_age))) if by_age else rows
    factor = rows["age"].replace_strict(by_age).to_numpy() if by_age else model[REFERENCE]["factor"][0]
    q = rows["q"].to_numpy()
    return rows[:, list(reference.keys)].with_columns(q=np.where(q == 1, np.inf, hazard_of(q) * factor))


def _matched(frame: pl.DataFrame, name: str, rows: pl.DataFrame) -> pl.DataFrame:
    """Each row with the factor of its own level, where the base is by that term already."""
    if name == "policy_year" and frame[name].dtype.is_integer() and not rows["number"].has_nulls():
        # The ultimate rates serve the later policy years, whose factors may differ.
        ultimate = frame.filter(pl.col(name) == pl.col(name).max())
        later = range(ultimate[name][0] + 1, int(rows["number"].to_numpy().max()) + 1)
        frame = pl.concat([frame, *(ultimate.with_columns(policy_year=pl.lit(n, frame[name].dtype)) for n in later)])
    held, factors = texts(frame[name]).replace("", BLANK), dict(rows.select("level", "factor").rows())
    if lacking := set(held) - factors.keys():
        cure = (
            "Choose the step's `sexes`" if name == "sex" else "Leave it out of the reference, or widen the experience"
        )
        raise TafelwerkError(f"there is no factor for {name} = {min(lacking)}. {cure}.")
    return frame.with_columns(q=frame["q"] * held.replace_strict(factors))


def _for_each_level(frame: pl.DataFrame, name: str, rows: pl.DataFrame) -> pl.DataFrame:
    levels = rows["level"] if rows["number"].has_nulls() else rows["number"]
    levels = levels.cast(pl.Int64) if levels.dtype.is_float() and (levels % 1 == 0).all() else levels
    return pl.concat(
        frame.with_columns(pl.Series(name, [each] * frame.height), q=frame["q"] * factor)
        for each, factor in zip(levels, rows["factor"], strict=True)
    )


def _one_factor(name: str, rows: pl.DataFrame, at: str | float | None) -> tuple[float, str | float | None]:
    """The factor of a term that makes no classes, and its value there; none for the experience's mix."""
    if _is_linear(rows):
        origin, factor = rows["number"][0], rows["factor"][0]
        if isinstance(at, str) or (at is not None and abs((at - origin) * math.log(factor)) > math.log(10)):
            raise TafelwerkError(f"`at`: {name} is linear from {origin:g}. Give a number near that.")
        return (1.0, origin) if at is None else (factor ** (at - origin), at)
    if at is None:
        # A level's deaths over its factor are what it would expect at the base level.
        return float(rows["deaths"].sum()) / float((rows["deaths"] / rows["factor"]).sum()), None
    if level_text(at) not in rows["level"]:
        raise TafelwerkError(f"`at`: {name} has no level '{level_text(at)}'. {nearest(level_text(at), rows['level'])}")
    row = rows.filter(pl.col("level") == level_text(at)).row(0, named=True)
    return row["factor"], row["level"] if row["number"] is None else row["number"]


@shifts_a_base_table
@refuse_if(lambda by, at: set(by or ()) & set(at or ()), "a term stands both in `by` and in `at`. Keep one of them.")
@refuse_if(lambda at: "sex" in (at or ()), "`at` names sex. Choose one with `sexes`.")
@method(LIKE_REFERENCE, per_sex=False, formula="q = 1 - exp(-base(age) * factor 1 * factor 2 * ...)")
def class_tables(
    input: Annotated[Table, Input("values")],
    by: Sequence[str] | None = None,
    at: dict[str, str | float] | None = None,
    reference: Rates | None = None,
    shift: AgeShift | None = None,
) -> Result:
    """A table for each class from risk factors. Later steps inherit the classes.

    The tables have the ages of the experience, or of the reference if the model has no curve by age. A factor that is
    neither in `by` nor in `at` counts with its mean over the experience, the same for each class.

    Args:
        input: A step of `risk_factors`.
        by: The factors whose levels make the classes. By default, all that are not in `at`. Sex is always kept.
        at: Fix a term at one level or number, such as `at.policy_year = 6`. A linear term is by default at its base.
        reference: The table that the factors were fitted against, if any.
        shift: The age shift for which `reference` is the base table.
    """
    needed = {"sex", "term", "level", "number", "factor", "deaths"}
    if not needed <= set(input.frame.columns) or not {"age", REFERENCE} & set(input.frame["term"]):
        raise TafelwerkError(f"'{input.name}' holds no risk factors. Name a step of `risk_factors`.")
    if input.frame[:, ["sex", "term", "level"]].is_duplicated().any():
        raise TafelwerkError(f"'{input.name}' holds a model for each of its classes. Leave out this step's `per`.")
    reference, at = reference and shifted(reference, shift), at or {}
    kind = reference.kind if reference else "period"
    frames, notes, fixed = [], [], {}
    for group, part in each_series(input.frame, ["sex"]):
        model = {each["term"]: rows for each, rows in each_series(part, ["term"])}
        risks = [name for name in model if name not in ("age", REFERENCE)]
        for name in (*(by or ()), *at):
            if name not in (*risks, "sex"):
                raise TafelwerkError(f"'{input.name}' has no term '{name}'. {nearest(name, risks)}")
            if name not in at and name in risks and _is_linear(model[name]):
                raise TafelwerkError(f"{name} is linear, so it has no classes. Choose one value with `at.{name}`.")
        wanted = [name for name in risks if name not in at and not _is_linear(model[name])] if by is None else by
        classes = [name for name in dict.fromkeys(wanted) if name != "sex"]
        if (count := math.prod(model[name].height for name in classes)) > MOST_LEVELS:
            raise TafelwerkError(f"these are {count:,} classes, and the limit is {MOST_LEVELS}. Name fewer in `by`.")
        frame = _base(model, group["sex"], reference)
        for name in risks:
            if name == "sex" and set(frame["sex"]) == {"u"}:
                frame = frame.drop("sex")
            if name in frame.columns:
                if name in at or _is_linear(model[name]):
                    raise TafelwerkError(
                        f"the reference is by {name}, so each of its rows takes the factor of its own {name}. Name "
                        "that in the model's `factors`, and not in `at`."
                    )
                frame = _matched(frame, name, model[name])
                continue
            if name in ("sex", *classes):
                frame = _for_each_level(frame, name, model[name])
                continue
            factor, fixed[name] = _one_factor(name, model[name], at.get(name))
            frame = frame.with_columns(pl.col("q") * factor)
            mix = f"the experience's mix of {name}, the same in each class"
            notes.append(
                f"The tables hold for {mix if fixed[name] is None else f'{name} = {level_text(fixed[name])}'}."
            )
        frames.append(frame.with_columns(q=-np.expm1(-frame["q"].to_numpy())))

    along = axes(reference) if reference else ()
    keys = [name for name in frames[0].columns if name not in ("sex", "age", "q", *along)]
    meta: dict[str, Any] = {"per": [name for name in risks if name in keys]}
    if kind == "generation" or "year" in classes:
        meta["year"] = None
    elif isinstance(year := fixed.get("year"), int | float) and ("year" in at or year != input.meta.get("year")):
        meta |= {"year": year, MIDDLE: None}
    if kind == "select":
        meta["select"] = frames[0]["policy_year"].to_numpy().max() - 1
    order = ["sex", *keys, *along, "age", "q"]
    return Result(pl.concat(frame[:, order] for frame in frames), meta=meta, keys=tuple(keys), notes=notes)
