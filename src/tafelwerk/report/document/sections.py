"""The report's account of one source or step."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import polars as pl

from tafelwerk.recipe.outcome import Check, Outcome
from tafelwerk.recipe.sources import Source
from tafelwerk.recipe.standard_checks import KEYS_UNIQUE, NO_GAPS, READABLE, VALID_VALUES
from tafelwerk.recipe.study import Step
from tafelwerk.report import wording
from tafelwerk.report.charts.drawing import Plot
from tafelwerk.report.document import grids
from tafelwerk.report.document.grids import Grid
from tafelwerk.tables import SEX_NAMES, Table
from tafelwerk.toolkit.classes import class_keys, findings_by_class

#: Checks that every table gets. A release exists only if they passed, so they are only counted.
ROUTINE = {spec.name for spec in (READABLE, KEYS_UNIQUE, NO_GAPS, VALID_VALUES)}
#: Keys of a source that the list of its files states already.
_PLACES = ("kind", "file", "folder", "reference")
_OFFENDING_ROWS = 10
#: The findings of policy records that get a table each, with its title and a note.
_ACCOUNTS = {
    "account": ("Records and deaths", "Read = used + outside the period + replaced + rejected + excluded."),
    "account_by_year": ("Policies in force", "At the start + entries - deaths - other exits = at the end."),
    "deliveries": ("Deliveries", "Where no day of extract is stated, the month of the file's last event is shown."),
    "columns": ("Columns of the files", ""),
}


@dataclass(frozen=True)
class Entry:
    """A parameter or a finding: one value, or one for each sex."""

    name: str
    values: Sequence[tuple[str, str]]
    meaning: str = ""


@dataclass(frozen=True)
class Section:
    name: str
    node: Source | Step
    table: Table
    parameters: Sequence[Entry]
    findings: Sequence[Entry]
    notes: Sequence[str]
    grids: Sequence[Grid]
    plots: Sequence[Plot]
    checks: Sequence[Check]


def _is_by_sex(value: object) -> bool:
    return isinstance(value, Mapping) and bool(value) and value.keys() <= SEX_NAMES.keys()


def _entry(name: str, texts: Mapping[str, str], meaning: str = "", *, whole: bool = True) -> Entry:
    """`whole` says that the texts cover every sex, so that equal ones are given once."""
    if whole and len(set(texts.values())) == 1:
        return Entry(name, [("", next(iter(texts.values())))], meaning)
    return Entry(name, [(title, texts[sex]) for sex, title in SEX_NAMES.items() if sex in texts], meaning)


def parameters(node: Source | Step) -> list[Entry]:
    """A step's parameters with their defaults. For a source, those that the recipe gives or that are conventions."""
    if isinstance(node, Step):
        meanings = {each.arg_name: each.description or "" for each in node.declaration.doc.params}
        values = {**node.parameters, "sexes": list(node.sexes or ()), **({"per": list(node.per)} if node.per else {})}
    else:
        meanings = {name: field.description or "" for name, field in type(node.spec).model_fields.items()}
        stated = node.spec.model_fields_set - {*_PLACES}
        if node.spec.kind == "policies":
            stated = node.parameters.keys() - {*_PLACES}
        values = {name: value for name, value in node.parameters.items() if name in stated}
    entries = []
    for name, value in values.items():
        if value is not None and value != [] and value != {} and name != "input":
            texts = {sex: wording.setting(each) for sex, each in (value if _is_by_sex(value) else {"": value}).items()}
            entries.append(_entry(name, texts, " ".join(meanings.get(name, "").replace("`", "").split())))
    return entries


def per_sex(findings: Mapping[str, Any]) -> dict[str, dict[str, Any]]:
    """Each finding's values by sex, or its one value under an empty key."""
    if not (_is_by_sex(findings) and all(isinstance(each, Mapping) for each in findings.values())):
        return {name: dict(value) if _is_by_sex(value) else {"": value} for name, value in findings.items()}
    names = dict.fromkeys(name for each in findings.values() for name in each)
    return {name: {sex: findings[sex][name] for sex in SEX_NAMES if name in findings.get(sex, ())} for name in names}


def _is_records(value: object) -> bool:
    return isinstance(value, list) and bool(value) and all(isinstance(row, Mapping) and row for row in value)


def _as_records(value: Any) -> Any:
    """Figures by group as a row for each group."""
    if isinstance(value, Mapping) and value and all(isinstance(each, Mapping) for each in value.values()):
        return [{"group": group, **figures} for group, figures in value.items()]
    return value


def _written(name: str, value: Any) -> str:
    if (
        name == "segments"
        and isinstance(value, list)
        and all(isinstance(part, list) and len(part) == 3 for part in value)
    ):
        return "; ".join(f"{table} {first} to {last}" for table, first, last in value)
    return wording.figure(name, value)


def _findings(outcome: Outcome, given: Mapping[str, Any]) -> Iterator[Entry | Grid]:
    for group, findings in findings_by_class(outcome.findings).items():
        yield from _class_findings(replace(outcome, findings=findings), given, f" ({group})" if group else "")


def _class_findings(outcome: Outcome, given: Mapping[str, Any], suffix: str) -> Iterator[Entry | Grid]:
    for name, values in per_sex(outcome.findings).items():
        title = wording.label(name) + suffix
        repeated = name in given and (given[name] == values or all(given[name] == each for each in values.values()))
        accounted = name in _ACCOUNTS and "account" in outcome.findings and "records" in outcome.findings
        if repeated or accounted or (name == "notes" and isinstance(values.get(""), list)):
            continue
        values = {sex: _as_records(value) for sex, value in values.items()}
        if all(map(_is_records, values.values())):
            records = [({"sex": sex} if sex else {}) | row for sex, rows in values.items() for row in rows]
            grid = grids.of_records(records[: 2 * grids.EXCERPT_ROWS], title=title)
            yield replace(grid, note=f"The first {len(grid.rows)} of {len(records)}." * (len(grid.rows) < len(records)))
        elif name in ("statuses", "rejected_by_rule") and isinstance(counts := values.get(""), Mapping):
            # The keys are the user's own texts.
            texts = "; ".join(f"{key or '(blank)'}: {wording.figure('', count)}" for key, count in counts.items())
            yield from [Entry(title, [("", texts)])] if texts else []
        else:
            whole = "" in values or len(values) == len(outcome.table.sexes)
            # Equal counts for each sex must not read as one total.
            counted = len(values) > 1 and name.endswith(("lives", "deaths", "exposure", "amount", "reserve"))
            yield _entry(
                title, {sex: _written(name, value) for sex, value in values.items()}, whole=whole and not counted
            )


def _accounts(findings: Mapping[str, Any], least_deaths: float) -> Iterator[Grid]:
    """What became of the records. The deaths of a year or a file are withheld where the study withholds so few."""
    for name, (title, note) in _ACCOUNTS.items():
        rows = findings.get(name, ())
        if any(row.get("deaths", least_deaths) < least_deaths for row in rows):
            rows = [{key: value for key, value in row.items() if key not in ("deaths", "other_exits")} for row in rows]
            note = "The deaths are too few to show."
        if rows:
            # The names of files and columns are the user's own texts.
            grid = grids.of_records(rows, keys=("year", "file", "column", "use"), title=title)
            yield replace(grid, note=note, folded=len(rows) > 2 * grids.EXCERPT_ROWS)


def _totals(table: Table, least_deaths: float) -> list[Grid]:
    """Experience by sex, class and perhaps calendar year, unless that would show what the study withholds."""
    yearly = "year" in table.keys and 1 < table.frame["year"].n_unique() <= grids.EXCERPT_ROWS
    classes = ("sex", *(key for key in class_keys(table) if key != "year"))
    for keys in [(*classes, "year")] * yearly + [classes] * (len(table.sexes) > 1 or len(classes) > 1):
        frame = table.frame.group_by(keys, maintain_order=True).agg(pl.col("exposure", "deaths").sum())
        if (frame["deaths"] >= least_deaths).all():
            return grids.of_table(Table("values", frame, keys), grids.EXCERPT_ROWS)
    return []


def offending(check: Check) -> Grid | None:
    """The rows at fault in a check that failed, some for each sex."""
    if check.passed or not check.offending:
        return None
    sexes: dict[Any, list[Mapping[str, Any]]] = {}
    for row in check.offending:
        sexes.setdefault(str(row.get("sex")), []).append(row)
    rows = [row for each in sexes.values() for row in each[: max(_OFFENDING_ROWS // len(sexes), 1)]]
    return replace(grids.of_records(rows), note="The first of the rows at fault." * (len(rows) < len(check.offending)))


def section(
    node: Source | Step, outcome: Outcome, checks: Sequence[Check], plots: Sequence[Plot], least_deaths: float
) -> Section:
    table, found = outcome.table, list(_findings(outcome, node.parameters))
    shown = [each for each in found if isinstance(each, Grid)]
    if isinstance(node, Source):
        shown += _accounts(outcome.findings, least_deaths)
    if table.kind == "experience":
        shown += _totals(table, least_deaths)
    elif table.kind == "values" and isinstance(node, Step) and not node.publish:
        long = table.frame.height > 4 * grids.EXCERPT_ROWS
        shown += map(grids.in_blocks, grids.of_table(table, grids.EXCERPT_ROWS if long else table.frame.height))
        if long and table.frame.height <= grids.MOST_ROWS and shown[-1].note:
            shown += [replace(each, title="All rows", folded=True) for each in grids.of_table(table, grids.MOST_ROWS)]
    # A grid may land on the next page.
    shown = [each if each.title else replace(each, title=node.name) for each in shown]
    notes = outcome.findings.get("notes")
    return Section(
        node.name,
        node,
        table,
        parameters(node),
        [each for each in found if isinstance(each, Entry)],
        [*outcome.notes, *map(str, notes if isinstance(notes, list) else [])],
        shown,
        plots,
        [check for check in checks if check.name not in ROUTINE or not check.passed],
    )
