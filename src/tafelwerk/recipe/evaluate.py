"""The results of a step's calls become one checked table, or one verdict."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl

from tafelwerk.errors import TafelwerkError, spans
from tafelwerk.recipe.calls import Call, Tables, calls, stated_classes
from tafelwerk.recipe.covers import wrong_cover
from tafelwerk.recipe.inputs import with_inputs
from tafelwerk.recipe.outcome import Check, Outcome, check_table
from tafelwerk.recipe.outlines import refuse_unlike_bases
from tafelwerk.recipe.study import Step, is_judged, plain
from tafelwerk.results import CheckSpec, Verdict
from tafelwerk.tables import KINDS, SEX_NAMES, Table
from tafelwerk.toolkit.classes import BY_CLASS, RATE_KINDS, is_in, is_select_generation, label
from tafelwerk.toolkit.groups import OPEN_GROUP
from tafelwerk.toolkit.plausibility import PLAUSIBLE, plausible
from tafelwerk.toolkit.prudence import RIGHT_COVER
from tafelwerk.toolkit.years import MIDDLE, common_middle, common_year, dated

#: Messages that one verdict spells out.
_MOST_MESSAGES = 8


def _place(call: Call, sexes: set[str]) -> dict[str, Any]:
    return {**({"sex": call.sex} if sexes - {"", "u"} else {}), **call.group, **call.cut}


def _joined(verdicts: Sequence[tuple[Call, Verdict]]) -> Verdict:
    sexes = {call.sex for call, _ in verdicts}
    # Failures first, so that a short excerpt shows them.
    ranked = sorted(
        ((_place(call, sexes), verdict) for call, verdict in verdicts), key=lambda each: bool(each[1].passed)
    )
    if not ranked[0][0]:
        return ranked[0][1]

    def title(place: Mapping[str, Any]) -> str:
        rest = label({key: value for key, value in place.items() if key != "sex"})
        return ", ".join(filter(None, [SEX_NAMES[place["sex"]], rest])) if "sex" in place else f"For {rest}"

    failed = sum(not verdict.passed for _, verdict in ranked)
    shown = len(ranked) if len(ranked) <= _MOST_MESSAGES else min(failed, _MOST_MESSAGES) or 1
    message = " ".join(f"{title(place)}: {verdict.message}" for place, verdict in ranked[:shown])
    if shown < len(ranked):
        message += f" In all, {len(ranked) - failed:,} of the table's {len(ranked):,} parts pass."
    return Verdict(not failed, message, [{**place, **row} for place, verdict in ranked for row in verdict.offending])


def _frame(call: Call) -> pl.DataFrame:
    columns = call.result.columns
    if not isinstance(columns, pl.DataFrame):
        columns = pl.DataFrame({name: np.asarray(values) for name, values in columns.items()})
    if (call.group or call.cut) and columns.is_empty():
        raise TafelwerkError(f"the result has no rows for {label({**call.group, **call.cut})}. Check the ages.")
    if call.group and not is_in(columns, call.group).all():
        raise TafelwerkError(f"the method gives a column {' or '.join(call.group)} of its own. Take it out of `per`.")
    front = {"sex": call.sex} if call.sex else {}
    front |= {key: value for key, value in call.group.items() if key not in columns.columns} | dict(call.cut)
    rest = [column for column in columns if column.name not in front]
    added = [
        pl.Series(key, [value] * columns.height, pl.String if key == "sex" else None) for key, value in front.items()
    ]
    first = [rest.pop(0)] if front and rest and rest[0].name == "sex" else []
    return pl.DataFrame([*first, *added, *rest])


def _year(call: Call, inherited: Mapping[str, Any], columns: Sequence[str]) -> tuple[float | None, bool]:
    """The year that one call's rates belong to, and whether that is the middle of experience."""
    stated, first = call.result.meta, call.first
    if "year" in stated:
        year, middle = plain(stated["year"]), bool(stated.get(MIDDLE))
    elif first and first.kind == "experience" and "year" in first.keys and MIDDLE in inherited:
        year, middle = common_middle(first, columns), True
    else:
        year, middle = inherited.get("year"), MIDDLE in inherited
    # A class that is a year carries it in its column, and a cohort has none.
    own_year = "year" in call.group and (year == call.group["year"] or (first and first.kind not in RATE_KINDS))
    return (None, False) if own_year or (middle and "birth_year" in call.group) else (year, middle)


def _years(made: Sequence[Call], inherited: Mapping[str, Any], columns: Sequence[str]) -> dict[str, Any]:
    """A middle year holds for a table only if it holds for each of its sexes and classes."""
    years, middles = zip(*(_year(call, inherited, columns) for call in made), strict=True)
    if not any(middles):
        return {"year": _agreed("year", years), MIDDLE: None}
    year = common_year(years)
    return {"year": year, MIDDLE: year and True}


def _agreed(key: str, values: Sequence[Any]) -> Any:
    if others := [value for value in values if value != values[0]]:
        raise TafelwerkError(
            f"the sexes and classes of one table cannot differ in {key} ({values[0]} and {others[0]}). "
            "Use a step for each."
        )
    return values[0]


def _meta(step: Step, tables: Tables, made: Sequence[Call], columns: Sequence[str]) -> dict[str, Any]:
    """A table inherits its first input's facts, as far as they still hold for its kind."""
    first = tables[step.inputs[0]] if step.inputs else None
    meta = dict(first.meta) if first else {}
    if first and first.kind != step.kind:
        meta = {key: value for key, value in meta.items() if key in ("year", MIDDLE, "weight")}
    bases = {name: tables[name].meta["age_basis"] for name in step.inputs if "age_basis" in tables[name].meta}
    stated = [call.result.meta for call in made]
    if not any("age_basis" in each for each in stated):
        refuse_unlike_bases(bases)
    if bases:
        meta["age_basis"] = next(iter(bases.values()))
    for key in {key for each in stated for key in each} - {"year", MIDDLE, OPEN_GROUP}:
        meta[key] = _agreed(key, [plain(each.get(key)) for each in stated])
    # Never inherited: what a step does to the rates, it does not do to that of the open group.
    meta[OPEN_GROUP] = plain([row for each in stated for row in each.get(OPEN_GROUP, ())]) or None
    if step.along_age and step.kind == "select" and "select" in meta:
        meta["select"] = max(call.cut["policy_year"] for call in made) - 1
    return meta | _years(made, meta, columns)


def _keys(step: Step, tables: Tables, first: Call, frame: pl.DataFrame) -> tuple[str, ...]:
    keys: tuple[str, ...] = first.result.keys
    if not keys and step.inputs and tables[step.inputs[0]].kind == step.kind:
        keys = tuple(key for key in tables[step.inputs[0]].keys if key in frame.columns)
    if step.kind == "generation" and "policy_year" in frame.columns and (first.cut or not step.declaration.own_file):
        keys += ("policy_year",)
    # Experience without stated keys finds them all by itself.
    if keys or step.kind != "experience":
        keys = (*(key for key in first.group if key not in keys), *keys)
    return ("sex", *keys) if "sex" in frame.columns and "sex" not in KINDS[step.kind].keys + keys else keys


def _over_cuts(made: Sequence[Call]) -> Mapping[str, Any]:
    """A finding stands once where all policy years or years of birth agree on it, and else for each run of them."""
    if not made[0].cut:
        return made[0].result.findings  # type: ignore[no-any-return]
    [axis, *further], findings = made[0].cut, {}
    if further:
        made = sorted(made, key=lambda call: call.cut[further[0]])
        layers = {
            f"{further[0]} = {value}": _over_cuts([replace(call, cut={axis: call.cut[axis]}) for call in run])
            for value, run in itertools.groupby(made, lambda call: call.cut[further[0]])
        }
        first = next(iter(layers.values()))
        return first if all(each == first for each in layers.values()) else layers
    for name in dict.fromkeys(name for call in made for name in call.result.findings):
        values = [(plain(call.result.findings.get(name)), call.cut[axis]) for call in made]
        runs = {
            f"{axis} = {spans(at for _, at in run)}": value
            for value, run in itertools.groupby(values, lambda each: each[0])
        }
        findings[name] = runs if len(runs) > 1 else next(iter(runs.values()))
    return findings


def _findings(made: Sequence[Call]) -> dict[str, Any]:
    classes: dict[str, Any] = {}
    for (name, sex), run in itertools.groupby(made, lambda call: (label(call.group), call.sex)):
        if found := _over_cuts(list(run)):
            classes.setdefault(name, {}).update({sex: found} if sex else found)
    return plain({BY_CLASS: classes} if classes and made[0].group else classes.get("", {}))  # type: ignore[no-any-return]


def _summed_away(step: Step, tables: Tables, result: Table) -> Iterator[str]:
    for table in tables.values():
        for key in step.study_classes:
            if (
                table.kind not in RATE_KINDS
                and key in table.keys
                and key not in result.keys
                and table.frame[key].n_unique() > 1
            ):
                chosen = key in (step.parameters.get("where") or ()) or key == step.parameters.get("over")
                modelled = step.declaration.name == "risk_factors" and key in result.frame["term"]
                if not chosen and not modelled:
                    yield f"This step sums '{table.name}' over {key}, so its table is for those classes together."


def evaluate_step(step: Step, tables: Tables) -> Outcome:
    """Compute a step's table from its inputs, and check it."""
    outcome, notes = with_inputs(step, tables, _outcome)
    return replace(outcome, notes=(*notes, *outcome.notes))


def _outcome(step: Step, tables: Tables) -> Outcome:
    made = list(calls(step, tables))
    with step.declaration.guarded():
        frame = pl.concat([_frame(call) for call in made], how="diagonal_relaxed")
    for name, dtype in frame.schema.items():
        numeric = name in KINDS[step.kind].keys + KINDS[step.kind].values and name != "sex"
        if dtype.is_nested() or dtype == pl.Object or (numeric and not dtype.is_numeric()):
            raise TafelwerkError(f"the column '{name}' is of type {dtype}. Return one plain value for each row.")
    if frame.is_empty():
        raise TafelwerkError("the result has no rows. Check the ages and the inputs.")
    meta = _meta(step, tables, made, frame.columns)
    classes = dict.fromkeys([*stated_classes(step, tables), *made[0].result.meta.get("per", ())])
    meta["per"] = (per := [key for key in classes if key in frame.columns]) or None
    meta = {key: value for key, value in sorted(meta.items()) if value is not None}
    table = Table(step.kind, frame, _keys(step, tables, made[0], frame), meta, step.name)
    if is_select_generation(table):
        table = replace(table, meta={**meta, "select": int(frame["policy_year"].to_numpy().max()) - 1})
    if "year" in table.keys and "year" not in per:
        table = dated(table)

    checks = list(check_table(table))
    declared = {spec.name for spec in step.declaration.checks}
    if undeclared := {name for call in made for name in call.result.checks} - declared:
        raise TafelwerkError(f"the method returns the check '{min(undeclared)}'. Declare it in @method(checks=...).")
    for spec in step.declaration.checks:
        if verdicts := [(call, call.result.checks[spec.name]) for call in made if spec.name in call.result.checks]:
            checks.append(Check.of(step.name, spec, _joined(verdicts)))
    if is_judged(step):
        checks.append(Check.of(step.name, PLAUSIBLE, plausible(table)))
    if step.annuity_use:
        checks.append(Check.of(step.name, RIGHT_COVER, wrong_cover(step)))
    notes = [*_summed_away(step, tables, table), *(str(note) for call in made for note in call.result.notes)]
    return Outcome(table, _findings(made), tuple(checks), tuple(dict.fromkeys(notes)))


def check_spec(step: Step) -> CheckSpec:
    return CheckSpec(step.name, step.description, step.blocking)


def evaluate_check(step: Step, tables: Tables) -> Check:
    """Run one of the recipe's own checks. It belongs to its first input."""
    verdict, notes = with_inputs(step, tables, lambda *given: _joined([(call, call.result) for call in calls(*given)]))
    return Check.of(step.inputs[0], check_spec(step), replace(verdict, message=" ".join([verdict.message, *notes])))
