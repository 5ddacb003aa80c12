"""The dimensions of experience as the terms of a Poisson model, and all that can be wrong with them."""

import contextlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import polars as pl

from tafelwerk.errors import TafelwerkError, nearest, spans
from tafelwerk.methods.arrays import Floats
from tafelwerk.methods.poisson import Term, aliased, maximise, natural_spline
from tafelwerk.tables import Table
from tafelwerk.toolkit.classes import BLANK, texts
from tafelwerk.toolkit.experience import chosen
from tafelwerk.toolkit.parameters import Where

AgeCurve = Literal["smooth", "gompertz", "each_age"]

#: In a table of factors: the term whose level names the reference table, and the level of a linear term.
REFERENCE, PER_UNIT = "reference", "+1"
MOST_LEVELS = 100
_KNOTS = (2, 3, 4, 6, 8, 12)
_DEATHS_PER_KNOT = 20


@dataclass(frozen=True, eq=False)
class Dimension(Term):
    """A term with the names of its values, and the values themselves where they are numbers."""

    labels: Sequence[str]
    numbers: Floats | None = None
    #: For a linear term, the value at which its factor is 1.
    origin: float | None = None


def level_text(value: object) -> str:
    return str(texts(pl.Series([value]))[0]) or BLANK


def reference_label(reference: Table) -> str:
    """With the kind, since a select table may have served with its ultimate rates alone."""
    return f"{reference.name} ({reference.kind})"


def without_blanks(experience: Table, names: Sequence[str], where: Where) -> Table:
    """The rows of `where`. A blank in one of these dimensions is a level only if `where` lists it."""
    for name in names:
        if name not in experience.keys:
            raise TafelwerkError(
                f"'{experience.name}' has no dimension '{name}'. {nearest(name, set(experience.keys) - {'age'})} "
                "A source keeps a column that is named in its `by` (policy records) or `keys` (any other)."
            )
    columns = [experience.frame[name] for name in names if not experience.frame[name].dtype.is_numeric()]
    named = experience.frame.with_columns(texts(each).replace("", BLANK).alias(each.name) for each in columns)
    frame = chosen(replace(experience, frame=named), where).frame
    frame = frame.filter((pl.col("exposure") > 0) | (pl.col("deaths") > 0))
    for name in names:
        blank = texts(frame[name]) == ""
        if name in where:
            frame = frame.filter(frame[name].is_not_null())
        elif blank.any():
            held = frame[name].filter(~blank).unique().sort().to_list()
            cure = f"Leave those cells out with {_keeping(name, held)}" if held else "Take it out of the model"
            raise TafelwerkError(
                f"{name} is blank in cells with {frame['deaths'].filter(blank).sum():,.0f} deaths. {cure}"
                + f', or add "{BLANK}" to that list to make them a level' * (bool(held) and isinstance(held[0], str))
                + "."
            )
    return replace(experience, frame=frame)


def _keeping(name: str, values: Sequence[object], *, listed: bool = False) -> str:
    if not listed and not isinstance(values[0], str):
        return f"where.{name} = [{values[0]}, {values[-1]}]"
    return f"where.{name} = [" + ", ".join([f'"{each}"' for each in values[:12]] + ["..."] * (len(values) > 12)) + "]"


def _values(cells: pl.DataFrame, name: str) -> tuple[pl.Series, Term]:
    values = cells[name].alias("").unique().sort()
    if values.len() < 2:
        raise TafelwerkError(
            f"{name} is '{values[0]}' in every cell, so there is nothing to compare. Take it out of the model, or out "
            "of `per`, `where` and `sexes`."
        )
    codes = values.search_sorted(cells[name]).to_numpy().astype(np.int64)
    return values, Term(name, codes, np.empty((values.len(), 0)))


def categorical(cells: pl.DataFrame, name: str, base: object = None) -> Dimension:
    """A factor for each level against the base, which by default is the level with the most deaths."""
    values, term = _values(cells, name)
    if values.len() > MOST_LEVELS:
        raise TafelwerkError(
            f"{name} has {values.len():,} levels, and the limit is {MOST_LEVELS}. "
            + ("Move it to `linear`, or band" if values.dtype.is_numeric() else "Choose some with `where`, or group")
            + " it in the source."
        )
    labels, deaths = [level_text(each) for each in values], np.bincount(term.codes, cells["deaths"])
    if not deaths.all():
        raise TafelwerkError(
            f"{name} = {', '.join(values.filter(deaths == 0).cast(pl.String))} has no deaths, so its factor would be "
            "0. If its records have another word for a death, add that to the source's `death`. If nobody died, "
            f"leave it out with {_keeping(name, values.filter(deaths > 0).to_list(), listed=True)}, or join it with "
            "another level in the source."
        )
    if base is not None and level_text(base) not in labels:
        raise TafelwerkError(f"`base`: no cell has {name} = '{level_text(base)}'. {nearest(level_text(base), labels)}")
    position = int(deaths.argmax()) if base is None else labels.index(level_text(base))
    numbers = values.cast(pl.Float64).to_numpy() if values.dtype.is_numeric() else None
    return Dimension(name, term.codes, np.delete(np.eye(len(labels)), position, axis=1), labels, numbers)


def straight(cells: pl.DataFrame, name: str, origin: object = None) -> Dimension:
    """One factor for each unit of a number. By default it is 1 at the mean of the exposure."""
    if not cells[name].dtype.is_numeric():
        raise TafelwerkError(f"{name} holds text, so it cannot be `linear`. Move it to `factors`.")
    values, term = _values(cells, name)
    numbers = values.cast(pl.Float64).to_numpy()
    if origin is None:
        origin = float(f"{np.average(numbers[term.codes], weights=cells['exposure']):.6g}")
    if not isinstance(origin, int | float) or abs(origin - numbers.mean()) > 10 * np.ptp(numbers):
        raise TafelwerkError(f"`base`: {name} runs from {numbers[0]:g} to {numbers[-1]:g}. Give a number near those.")
    basis = (numbers - origin)[:, np.newaxis]
    return Dimension(name, term.codes, basis, [level_text(each) for each in values], numbers, origin)


def _age_curves(cells: pl.DataFrame, curve: AgeCurve | None) -> list[Dimension]:
    age = cells["age"].to_numpy().astype(np.int64)
    x, codes = np.arange(age.min(), age.max() + 1), age - age.min()
    deaths = np.bincount(codes, cells["deaths"]).astype(float)
    if curve is None or x.size == 1:
        bases = [np.empty((x.size, 0))]
    elif curve == "each_age":
        if not deaths.all():
            raise TafelwerkError(
                f"there are no deaths at age {spans(x[deaths == 0])}, so a factor for each age would be 0 there. "
                'Set age_curve = "smooth", or narrow the ages with `where.age`.'
            )
        bases = [np.delete(np.eye(x.size), deaths.argmax(), axis=1)]
    else:
        most = min(deaths.sum() / _DEATHS_PER_KNOT, np.count_nonzero(deaths)) if curve == "smooth" else 2
        bases = [natural_spline(deaths, knots) for knots in _KNOTS if knots <= max(most, 2)]
    return [Dimension("age", codes, basis, [str(each) for each in x], x.astype(float)) for basis in bases]


def age_term(cells: pl.DataFrame, curve: AgeCurve | None, others: Sequence[Dimension], exposure: Floats) -> Dimension:
    """The curve by age, once the terms are seen to differ. A smooth one has the number of knots with the best AIC."""
    plainest, *richer = _age_curves(cells, curve)
    if names := aliased([plainest, *others], exposure):
        listed = f"{', '.join(names[:-1])} and {names[-1]}" if names[1:] else f"the levels of {names[0]}"
        raise TafelwerkError(
            f"{listed} cannot be told apart, since one follows from the rest, in all cells or for some of its levels. "
            f"Take {names[-1]} out of the model."
        )
    scores, deaths = {}, cells["deaths"].to_numpy()
    for term in [plainest, *richer] if richer else ():
        # A curve that the deaths cannot carry is no candidate. If none is left, the fit itself says so.
        with contextlib.suppress(TafelwerkError):
            fit = maximise([term, *others], deaths, exposure)
            scores[term] = fit.log_likelihood - fit.parameters.size
    return max(scores, key=lambda term: scores[term], default=plainest)
