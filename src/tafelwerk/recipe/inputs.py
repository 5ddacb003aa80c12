"""A step's inputs as it can take them: by single age, and without a select part that it cannot use."""

from collections.abc import Callable, Collection
from typing import TypeVar

import polars as pl

from tafelwerk.errors import TafelwerkError
from tafelwerk.recipe.calls import Tables
from tafelwerk.recipe.outlines import needs_ultimate, rekinded
from tafelwerk.recipe.study import Step
from tafelwerk.tables import Table
from tafelwerk.toolkit.classes import further_keys, is_select_generation
from tafelwerk.toolkit.declarations import Outline
from tafelwerk.toolkit.groups import single_ages

T = TypeVar("T")


def _ultimate(table: Table) -> Table:
    rows = table.frame.filter(pl.col("policy_year") == pl.col("policy_year").max().over("sex")).drop("policy_year")
    keys = tuple(key for key in table.keys if key != "policy_year")
    return Table("period", rows, keys, {key: value for key, value in table.meta.items() if key != "select"}, table.name)


def _with_ultimate(step: Step, tables: Tables, names: Collection[str]) -> tuple[Step, Tables, list[str]]:
    tables = {name: _ultimate(table) if name in names else table for name, table in tables.items()}
    notes = [f"This step drops the select part of '{name}', and takes its ultimate rates." for name in names]
    return rekinded(step, {name: Outline(name, table.kind) for name, table in tables.items()}), tables, notes


def _refuse_trends_by_year(step: Step, tables: Tables) -> None:
    """Each year would pass for a class, with its improvement going on for ever."""
    if step.declaration.own_file or step.kind not in ("period", "generation", "select", "trend_by_year"):
        return
    for table in tables.values():
        classes = (*(step.per or ()), *table.meta.get("per", ()))
        if table.kind == "trend" and "year" in further_keys(table) and "year" not in classes:
            raise TafelwerkError(
                f"'{table.name}' has a trend for each calendar year, but is of kind trend. On its source, set "
                'kind = "trend_by_year", or choose one year with `where.year`.'
            )


def _refuse_select_generations(step: Step, tables: Tables) -> None:
    """A step that knows nothing of policy years would mix them up, or let the first hold for life."""
    if step.along_age or step.declaration.own_file or hasattr(step.declaration.function, "takes_select_generations"):
        return
    for use in (use for uses in step.uses.values() for use in uses):
        if use.kinds and "select" not in use.kinds and is_select_generation(tables[use.name]):
            raise TafelwerkError(
                f"'{use.name}' is also by policy year, which {step.declaration.name} does not take. `select_rates` "
                "gives its ultimate rates, or those of one entry age."
            )


def with_inputs(step: Step, tables: Tables, work: Callable[[Step, Tables], T]) -> tuple[T, list[str]]:
    """What the work gives on the step and its inputs, with a note on all that these have lost."""
    _refuse_trends_by_year(step, tables)
    _refuse_select_generations(step, tables)
    notes = []
    if not getattr(step.declaration.function, "takes_groups", False):
        single = {name: single_ages(table) for name, table in tables.items()}
        tables = {name: table for name, (table, _) in single.items()}
        notes = [note for _, found in single.values() for note in found]
    if not step.references:
        return work(step, tables), notes

    select = [name for name in step.references if tables[name].kind == "select"]
    lives = [table for table in tables.values() if table.kind in ("experience", "crude", "portfolio", "population")]
    blind = bool(lives) and not any("policy_year" in table.keys for table in lives)
    kinds = {name: table.kind for name, table in tables.items()}
    dropped = [name for name in select if blind or needs_ultimate(step, name, kinds)]
    fitted, given, said = _with_ultimate(step, tables, dropped)
    try:
        return work(fitted, given), notes + said
    except TafelwerkError as error:
        # The select years cover other ages than the ultimate rates, for which the step's own ages may be meant.
        if not step.along_age or dropped == select:
            raise
        fitted, given, said = _with_ultimate(step, tables, select)
        return work(fitted, given), [*notes, *said, f"With the select part it fails: {error}"]
