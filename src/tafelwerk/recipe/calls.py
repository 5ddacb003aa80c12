"""The grammar: a step's function is called for each class, each sex and, along age, each policy year or cohort."""

import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import polars as pl

from tafelwerk.errors import TafelwerkError, located, nearest
from tafelwerk.recipe.study import COMMON, Step, bind, node_name
from tafelwerk.results import Result, Verdict
from tafelwerk.tables import SEXES, Table
from tafelwerk.toolkit.classes import RATE_KINDS, Class, classes_in, further_keys, is_select_generation, label, of_class
from tafelwerk.toolkit.rates import axes
from tafelwerk.toolkit.rows import matching, spelled_out

#: More classes than this are a number or a name that was meant to be banded, or no class at all.
MOST_CLASSES = 100

Tables = Mapping[str, Table]


@dataclass(frozen=True)
class Call:
    """One call of a step's function. Whatever it was not called by is empty."""

    group: Class
    sex: str
    #: The policy year or the year of birth.
    cut: Class
    #: The part of the first input that the call got.
    first: Table | None
    result: Any


def _counts_lives(table: Table) -> bool:
    counts = {"lives", "exposure", "deaths", "population"}.intersection(table.frame.columns)
    return bool(counts) and table.kind in ("experience", "stocks", "crude", "portfolio", "population")


def stated_classes(step: Step, tables: Tables) -> tuple[str, ...]:
    """The step's `per`, or else that of its inputs."""
    if step.per is None:
        return tuple(
            dict.fromkeys(key for table in tables.values() for key in table.meta.get("per", ()) if key in table.keys)
        )
    held = {key for table in tables.values() for key in table.keys}
    if absent := [key for key in step.per if key not in held]:
        raise TafelwerkError(
            f"`per` names '{absent[0]}', but no input is by that. Keep it in the steps before this one, with `per` or "
            f"`by`. {nearest(absent[0], held)}"
        )
    for table in tables.values():
        if table.kind in RATE_KINDS and (along := [axis for axis in axes(table) if axis in step.per]):
            raise TafelwerkError(
                f"`per` names {along[0]}, along which '{table.name}' runs already. Take it out of `per`."
            )
    return step.per


def _class_keys(step: Step, tables: Tables) -> tuple[str, ...]:
    keys = stated_classes(step, tables)
    built_in = step.declaration.own_file is None
    # A user's method may be meant for a table with further keys, so it is split only where the recipe says so.
    if step.along_age or (built_in and step.per is None and step.declaration.role == "method"):
        keys += tuple(key for table in tables.values() for key in further_keys(table))
    # A method that compares the classes needs them all.
    return tuple(key for key in dict.fromkeys(keys) if not (built_in and key == step.parameters.get("over")))


def _classes(step: Step, tables: Tables) -> list[Class]:
    """The first input that has a key says which values it takes."""
    keys = _class_keys(step, tables)
    groups: list[Class] = [{}]
    for table in tables.values():
        if new := [key for key in keys if key in table.keys and key not in groups[0]]:
            groups = [{**old, **each} for old in groups for each in classes_in(_rows(table, old), new)]
    if step.sexes and keys:
        # A class of men alone has no part in a table for women.
        first = next(iter(tables.values()))
        groups = [group for group in groups if {"u", *step.sexes} & set(of_class(first, group).sexes)] or groups
    if where := _class_filter(step, keys):
        first = next(table for table in tables.values() if where.keys() & set(table.keys))
        keep = matching(pl.DataFrame(groups), spelled_out(where, first))
        groups = [group for group, kept in zip(groups, keep, strict=True) if kept]
    if len(groups) > MOST_CLASSES and step.per:
        raise TafelwerkError(
            f"`per` gives {len(groups):,} classes by {' and '.join(keys)}, and the limit is {MOST_CLASSES}. "
            "Name a column with a few values; a policy source's `bands` makes one of a number."
        )
    return [{key: group[key] for key in keys} for group in groups]


def _class_filter(step: Step, keys: Sequence[str]) -> dict[str, Any]:
    """What a step's `where` says of its classes. That chooses among them, and is not the method's business."""
    if step.declaration.own_file or not set(keys).intersection(step.parameters.get("where") or ()):
        return {}
    where = bind(step.declaration, next(iter(step.variants.values())), lambda name, kinds: name)["where"]
    return {key: value for key, value in where.items() if key in keys}


def _rows(table: Table, group: Class) -> Table:
    part = of_class(table, group)
    if part.frame.is_empty():
        held = "; ".join(map(label, classes_in(table, [key for key in group if key in table.keys])[:8]))
        raise TafelwerkError(
            f"'{table.name}' has no rows for {label(group)}, only for {held}. Give the classes the same names in both "
            "tables, or leave this one out with `where`."
        )
    return part


def _of_class(step: Step, table: Table, name: str, group: Class) -> Table:
    """Rates serve every class, but the same lives cannot be the smokers and also the others."""
    uses = [use for each in step.uses.values() for use in each if use.name == name]
    as_rates = table.kind == "population" and all("period" in use.kinds for use in uses)
    if (lacking := [key for key in group if key not in table.keys]) and _counts_lives(table) and not as_rates:
        raise TafelwerkError(
            f"'{table.name}' is not by {lacking[0]}, so its lives would count once for each class. Keep that column "
            "in it: with `by` or `keys` on its source, and with `per` on the steps that lead to it."
        )
    # A class of one year or policy year moves on through the later ones.
    passing = "year" if table.kind == "trend_by_year" else "policy_year" if is_select_generation(table) else ""
    group = {key: value for key, value in group.items() if key != passing}
    part = _rows(table, group)
    if table.kind in RATE_KINDS and "year" in group and "year" in table.keys and "year" not in table.meta:
        return replace(part, meta={**part.meta, "year": group["year"]})
    return part


def _of_sex(table: Table, sex: str, sexes: Sequence[str]) -> Table:
    if "sex" not in table.frame.columns:
        return table
    if sex in table.sexes:
        return table.where(sex=sex)
    if table.sexes == ["u"]:
        if len(sexes) > 1 and _counts_lives(table):
            raise TafelwerkError(
                f"'{table.name}' is not by sex, so its lives would count once for each. Give it by sex, or use a "
                "unisex table. To use it for both all the same, give its source a `file` for each sex."
            )
        return replace(table, frame=table.frame.with_columns(sex=pl.lit(sex)))
    raise TafelwerkError(f"'{table.name}' has no rows for sex {sex}, only for {' and '.join(table.sexes)}.")


def _sexes(step: Step, tables: Tables) -> list[str]:
    """Those that the recipe names, or else those of the first input."""
    if step.sexes:
        wanted = set(step.sexes)
    else:
        wanted = {sex for uses in step.uses.values() if uses for sex in tables[uses[0].name].sexes}
        if COMMON not in step.variants and wanted <= {"u"}:
            wanted = set(step.variants)
    if COMMON not in step.variants and (lacking := wanted - step.variants.keys()):
        raise TafelwerkError(
            f"the parameters are given by sex, but not for {min(lacking)}. Add them, or name the step's `sexes`."
        )
    return [sex for sex in SEXES if sex in wanted] or ["u"]


def _for_sex(table: Table, sex: str, sexes: Sequence[str]) -> Table:
    if sex:
        return _of_sex(table, sex, sexes)
    if sexes and "sex" in table.frame.columns:
        return replace(table, frame=pl.concat([_of_sex(table, each, sexes).frame for each in sexes]))
    return table


def _cutter(table: Table) -> Callable[[Class], Table]:
    """A table's rows for one place along its axes. Its last policy year or calendar year holds for all later ones."""
    along, sexes = axes(table), table.sexes
    parts = table.frame.partition_by("sex", *along, as_dict=True)
    last = {
        (sex, axis): max(key[n] for key in parts if key[0] == sex) if axis != "birth_year" else math.inf
        for sex in sexes
        for n, axis in enumerate(along, 1)
    }

    def cut(place: Class) -> Table:
        keys = [(sex, *(min(place[axis], last[sex, axis]) for axis in along)) for sex in sexes]
        if not (rows := [parts[key] for key in keys if key in parts]):
            cure = "Continue it with `extend_years`" if table.kind == "trend_by_year" else "Extend it"
            raise TafelwerkError(f"'{table.name}' has no rates for {label(place)}. {cure}.")
        return replace(table, kind="trend" if table.kind == "trend_by_year" else "period", frame=pl.concat(rows))

    return cut


def _cuts(step: Step, tables: Tables) -> Iterator[tuple[Class, Tables]]:
    """For each policy year, year of birth or year of a trend, the inputs with those rows as a table by age."""
    if not step.along_age or step.kind not in ("select", "generation", "trend_by_year"):
        yield {}, tables
        return
    whole = {name: table for name, table in tables.items() if table.kind == step.kind}
    # Parameters by sex may give one sex period tables only.
    if not whole:
        raise TafelwerkError(f"its inputs for another sex are of kind {step.kind}. Use a step for each sex.")
    values: dict[str, set[int]] = {}
    for table in whole.values():
        # The first table says which years of birth there are.
        for axis in (axis for axis in axes(table) if axis != "birth_year" or axis not in values):
            values.setdefault(axis, set()).update(table.frame[axis].unique())
    cutters = {name: _cutter(table) for name, table in whole.items()}
    for each in itertools.product(*map(sorted, values.values())):
        place = dict(zip(values, each, strict=True))
        yield place, {name: cutters[name](place) if name in whole else table for name, table in tables.items()}


def _call(step: Step, variant: str, tables: Tables, group: Class) -> Any:
    declaration = step.declaration
    arguments = bind(declaration, step.variants[variant], lambda name, kinds: tables[node_name(name)])
    if settled := _class_filter(step, list(group)):
        arguments["where"] = {key: value for key, value in arguments["where"].items() if key not in settled}
    with declaration.guarded():
        result = declaration.function(**arguments)
    if not isinstance(result, wanted := Result if declaration.role == "method" else Verdict):
        raise TafelwerkError(f"the {declaration.role} '{declaration.name}' must return a {wanted.__name__}.")
    return result


@contextmanager
def _in_class(group: Class, tables: Tables) -> Iterator[None]:
    """Name the class in an error, with its deaths: a class that cannot be fitted mostly has too few."""
    try:
        with located(f"class {label(group)}" if group else ""):
            yield
    except TafelwerkError as error:
        first = next(iter(tables.values()), None)
        if group and first and first.kind in ("experience", "crude") and (deaths := first.frame["deaths"].sum()) < 100:
            error.args = (
                f"{error} This class has {deaths:,.0f} deaths. To leave it out, put a step of `aggregate` before this "
                f"one, with the same `per` and the other classes under `where.{next(iter(group))}`.",
            )
        raise


def calls(step: Step, tables: Tables) -> Iterator[Call]:
    """Every call that a step takes, with its result."""
    for group in _classes(step, tables):
        parts = {name: _of_class(step, table, name, group) if group else table for name, table in tables.items()}
        with _in_class(group, parts):
            sexes = _sexes(step, parts) if step.declaration.per_sex else step.sexes or ()
            for sex in sexes if step.declaration.per_sex else [COMMON]:
                variant = COMMON if COMMON in step.variants else sex
                with located(sex and f"sex {sex}"):
                    own = {use.name: _for_sex(parts[use.name], sex, sexes) for use in step.uses[variant]}
                    for cut, inputs in _cuts(step, own):
                        with located(label(cut)):
                            yield Call(
                                group, sex, cut, next(iter(inputs.values()), None), _call(step, variant, inputs, group)
                            )
