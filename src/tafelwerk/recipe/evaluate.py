"""Call a step's function with its tables, once per sex where it asks for that."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl

from tafelwerk.errors import TafelwerkError, located
from tafelwerk.recipe.outcome import Check, Outcome, check_table
from tafelwerk.recipe.study import COMMON, Step, bind, node_name, plain
from tafelwerk.results import CheckSpec, Result, Verdict
from tafelwerk.tables import KINDS, SEX_NAMES, SEXES, Table


def _of_sex(table: Table, sex: str, sexes: Sequence[str]) -> Table:
    if "sex" not in table.frame.columns:
        return table
    if sex in table.sexes:
        return table.where(sex=sex)
    if table.sexes == ["u"]:
        # Unisex rates serve every sex, but the same lives cannot be the men and also the women.
        counts = {"lives", "exposure", "deaths", "population"}.intersection(table.frame.columns)
        if len(sexes) > 1 and counts and table.kind in ("experience", "stocks", "crude", "portfolio", "population"):
            raise TafelwerkError(
                f"'{table.name}' is not by sex, so its lives would count once for each. Give it by sex, or use a "
                "unisex table. To use it for both all the same, give its source a `file` for each sex."
            )
        return replace(table, frame=table.frame.with_columns(sex=pl.lit(sex)))
    raise TafelwerkError(f"'{table.name}' has no rows for sex {sex}, only for {' and '.join(table.sexes)}.")


def _sexes(step: Step, tables: Mapping[str, Table]) -> list[str]:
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


def _calls(step: Step, tables: Mapping[str, Table]) -> Iterator[tuple[str, Any]]:
    declaration = step.declaration
    sexes = _sexes(step, tables) if declaration.per_sex else step.sexes or ()

    def call(sex: str) -> Any:
        def resolve(name: str, kinds: object) -> Table:
            table = tables[node_name(name)]
            if sex:
                return _of_sex(table, sex, sexes)
            if step.sexes and "sex" in table.frame.columns:
                return replace(table, frame=pl.concat([_of_sex(table, each, sexes).frame for each in sexes]))
            return table

        values = step.variants[COMMON if COMMON in step.variants else sex]
        arguments, wanted = bind(declaration, values, resolve), Result if declaration.role == "method" else Verdict
        with declaration.guarded():
            result = declaration.function(**arguments)
        if not isinstance(result, wanted):
            raise TafelwerkError(f"the {declaration.role} '{declaration.name}' must return a {wanted.__name__}.")
        return result

    if not declaration.per_sex:
        yield COMMON, call(COMMON)
        return
    for sex in sexes:
        with located(f"sex {sex}"):
            result = call(sex)
        yield sex, result


def _joined(verdicts: Mapping[str, Verdict]) -> Verdict:
    if verdicts.keys() <= {COMMON, "u"}:
        return next(iter(verdicts.values()))
    # Failures first, so that a short excerpt shows them.
    ranked = sorted(verdicts.items(), key=lambda item: bool(item[1].passed))
    return Verdict(
        all(verdict.passed for verdict in verdicts.values()),
        " ".join(f"{SEX_NAMES[sex]}: {verdict.message}" for sex, verdict in ranked),
        [{"sex": sex, **row} for sex, verdict in ranked for row in verdict.offending],
    )


def _frame(result: Result, sex: str) -> pl.DataFrame:
    columns = result.columns
    if not isinstance(columns, pl.DataFrame):
        columns = pl.DataFrame({name: np.asarray(values) for name, values in columns.items()})
    if sex:
        columns = columns.drop("sex", strict=False).insert_column(
            0, pl.Series("sex", [sex] * columns.height, pl.String)
        )
    return columns


def _meta(step: Step, tables: Mapping[str, Table], results: Mapping[str, Result]) -> dict[str, Any]:
    """A table inherits its first input's facts, as far as they still hold for its kind."""
    first = tables[step.inputs[0]] if step.inputs else None
    meta = dict(first.meta) if first else {}
    if first and first.kind != step.kind:
        meta = {key: value for key, value in meta.items() if key == "year"}
    bases = {name: tables[name].meta["age_basis"] for name in step.inputs if "age_basis" in tables[name].meta}
    stated = [result.meta for result in results.values()]
    if len(set(bases.values())) > 1 and not any("age_basis" in each for each in stated):
        found = ", ".join(f"'{name}' by {basis}" for name, basis in bases.items())
        raise TafelwerkError(
            f"its inputs count ages differently: {found}. Half a year of age is about 5 % of q, so bring them to one "
            "`age_basis`."
        )
    if bases:
        meta["age_basis"] = next(iter(bases.values()))
    for key in {key for each in stated for key in each}:
        values = [plain(each.get(key)) for each in stated]
        if any(value != values[0] for value in values):
            raise TafelwerkError(f"the sexes of one table cannot differ in {key} ({values}). Use a step for each.")
        meta[key] = values[0]
    return {key: value for key, value in sorted(meta.items()) if value is not None}


def evaluate_step(step: Step, tables: Mapping[str, Table]) -> Outcome:
    """Compute a step's table from its inputs, and check it."""
    results: dict[str, Result] = dict(_calls(step, tables))
    with step.declaration.guarded():
        frame = pl.concat([_frame(result, sex) for sex, result in results.items()], how="diagonal_relaxed")
    for name, dtype in frame.schema.items():
        numeric = name in KINDS[step.kind].keys + KINDS[step.kind].values and name != "sex"
        if dtype.is_nested() or dtype == pl.Object or (numeric and not dtype.is_numeric()):
            raise TafelwerkError(f"the column '{name}' is of type {dtype}. Return one plain value for each row.")
    if frame.is_empty():
        raise TafelwerkError("the result has no rows. Check the ages and the inputs.")
    first = next(iter(results.values()))
    keys = first.keys
    if not keys and step.inputs and tables[step.inputs[0]].kind == step.kind:
        keys = tuple(key for key in tables[step.inputs[0]].keys if key in frame.columns)
    if "sex" in frame.columns and "sex" not in KINDS[step.kind].keys + keys:
        keys = ("sex", *keys)
    table = Table(step.kind, frame, keys, _meta(step, tables, results), step.name)

    checks = list(check_table(table))
    declared = {spec.name for spec in step.declaration.checks}
    if undeclared := {name for result in results.values() for name in result.checks} - declared:
        raise TafelwerkError(f"the method returns the check '{min(undeclared)}'. Declare it in @method(checks=...).")
    for spec in step.declaration.checks:
        if verdicts := {sex: result.checks[spec.name] for sex, result in results.items() if spec.name in result.checks}:
            checks.append(Check.of(step.name, spec, _joined(verdicts)))
    findings = first.findings if COMMON in results else {s: r.findings for s, r in results.items() if r.findings}
    return Outcome(table, plain(findings), tuple(checks))


def check_spec(step: Step) -> CheckSpec:
    return CheckSpec(step.name, step.description, step.blocking)


def evaluate_check(step: Step, tables: Mapping[str, Table]) -> Check:
    """Run one of the recipe's own checks. It belongs to its first input."""
    return Check.of(step.inputs[0], check_spec(step), _joined(dict(_calls(step, tables))))
