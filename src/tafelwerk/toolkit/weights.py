"""Weighting by amounts, and the dispersion of several policies a person.

Both widen the variance. So experience is restated as fewer, independent deaths with the same rates and the same
relative variance, and a method that knows only of lives works on those.
"""

import functools
import inspect
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, cast

import numpy as np
import polars as pl

from tafelwerk.errors import TafelwerkError
from tafelwerk.results import Result
from tafelwerk.tables import Table
from tafelwerk.toolkit.amounts import SOUND_CLAIMS, need_amounts, sound_claims
from tafelwerk.toolkit.declarations import Function
from tafelwerk.toolkit.dispersion import Dispersion, dispersions
from tafelwerk.toolkit.parameters import Weight
from tafelwerk.toolkit.rows import series_of
from tafelwerk.toolkit.sexes import counted_once

_COUNTS = ("exposure", "initial_exposure", "deaths")
_ARGS = """
    weight: Measure mortality by `lives` or by `amounts`. By default by lives, or as crude rates were measured.
    dispersion: The variance of the deaths over that of independent ones, which several policies a person raise:
        a number, or `estimated`. By default 1, or that of crude rates."""


def _counted(name: str) -> bool:
    return name in _COUNTS or name.startswith("deaths_")


def weight_of(table: Table, given: Weight | None) -> Weight:
    """Crude rates pass their weight on."""
    own: Weight = table.meta.get("weight", "lives") if table.kind == "crude" else "lives"
    if own == "amounts" and given == "lives":
        raise TafelwerkError(f"the crude rates '{table.name}' are by amounts. Name the experience in their place.")
    return given or own


def equivalent(experience: Table, weight: Weight, dispersion: float, by: Sequence[str] = ("age",)) -> Table:
    """Independent lives with the same rates and relative variance, for each sex and combination of `by`."""
    frame, meta, unit = experience.frame, experience.meta, np.full(experience.frame.height, float(dispersion))
    names = {name: name for name in frame.columns if _counted(name) and name not in experience.keys}
    if weight == "amounts":
        need_amounts(experience)
        stem = next(s for s in _COUNTS if {f"amount_{s}", f"amount_squared_{s}"} <= set(frame.columns))
        needed = frame[:, [f"amount_{stem}", f"amount_squared_{stem}", "amount_deaths"]].cast(pl.Float64)
        if needed.null_count().sum_horizontal().item():
            raise TafelwerkError(f"'{experience.name}' has blank amounts. Fill them in, with 0 if need be.")
        group = series_of(frame, [key for key in experience.keys if key in ("sex", *by)])[1].to_numpy()
        amounts, squares, _ = (np.bincount(group, column) for column in needed)
        unit *= np.divide(squares, amounts, out=np.ones(amounts.size), where=squares * amounts > 0)[group]
        names = {name: f"amount_{name}" for name in names if f"amount_{name}" in frame.columns}
        if "exposure" not in names:
            names, meta = {**names, "exposure": "amount_initial_exposure"}, {**meta, "exposure": "initial"}
    kept = [name for name in frame.columns if not _counted(name.removeprefix("amount_").removeprefix("squared_"))]
    scaled = {name: frame[source].cast(pl.Float64) / unit for name, source in names.items()}
    frame = frame[:, list(dict.fromkeys([*experience.keys, *kept]))].with_columns(**scaled)
    return replace(experience, frame=frame, meta=meta)


def weighed(result: Result, experience: Table, weight: Weight, dispersion: float | None) -> Result:
    """The result, with the facts and the check that go with its weight."""
    if dispersion:
        result = replace(result, findings={**result.findings, "dispersion": dispersion})
    if weight == "lives":
        return result
    # Crude rates have had the check already.
    checks = {} if experience.kind == "crude" else {SOUND_CLAIMS.name: sound_claims(experience)}
    return replace(result, checks={**result.checks, **checks}, meta={**result.meta, "weight": weight})


def takes_weights(*by: str) -> Callable[[Function], Function]:
    """Give a declared method the keys `weight` and `dispersion`. It then gets equivalent lives as its `input`.

    Args:
        by: The dimensions besides sex and age that it fits rates for.
    """

    def mark(function: Function) -> Function:
        signature = inspect.signature(function)

        @functools.wraps(function)
        def step(*args: Any, weight: Weight | None = None, dispersion: Dispersion | None = None, **keys: Any) -> Any:
            arguments = signature.bind(*args, **keys).arguments
            table = arguments["input"]
            if table.kind not in ("experience", "crude", "population") and (weight or dispersion):
                raise TafelwerkError(f"`weight` and `dispersion` need deaths, and '{table.name}' has none. Drop them.")
            weight = weight_of(table, weight)
            size = dispersions(table, dispersion)[weight]
            if weight == "lives" and size == 1 and not dispersion:
                return function(**arguments)
            lives = equivalent(table, weight, size, ("age", *by))
            result: Result = function(**{**arguments, "input": lives})
            findings = {"equivalent_" * (key == "deaths") + key: value for key, value in result.findings.items()}
            actual, counted = (
                float(counted_once(each).frame.get_column("deaths", default=pl.Series([0])).sum())
                for each in (table, lives)
            )
            note = (
                f"By {weight}, the {actual:,.0f} deaths of '{table.name}' tell as much as {counted:,.0f} independent "
                "ones of equal size. This step's findings and checks count those."
            )
            notes = [*result.notes, *[note] * (actual != counted)]
            return weighed(
                replace(result, findings=findings, notes=notes), table, weight, size if dispersion or size > 1 else None
            )

        types = {"weight": Weight | None, "dispersion": Dispersion | None}
        added = [inspect.Parameter(n, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=types[n]) for n in types]
        step.__dict__["__signature__"] = signature.replace(parameters=[*signature.parameters.values(), *added])
        step.__annotations__ = {**function.__annotations__, **types}
        step.__doc__ = f"{inspect.getdoc(function)}{_ARGS}"
        declared = function.__dict__["declaration"]
        step.__dict__["declaration"] = replace(declared, function=step, checks=(*declared.checks, SOUND_CLAIMS))
        return cast(Function, step)

    return mark
