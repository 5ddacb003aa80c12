"""A release's report: one HTML file that needs nothing else."""

import hashlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

from tafelwerk.recipe.outcome import Check, Outcome
from tafelwerk.recipe.sources import Source
from tafelwerk.recipe.study import RELEASE, Step, Study
from tafelwerk.report import wording
from tafelwerk.report.charts.compared import holds_comparison
from tafelwerk.report.charts.curves import plainly_named
from tafelwerk.report.charts.drawing import Plot
from tafelwerk.report.charts.plots import REFERENCES, is_idle
from tafelwerk.report.charts.waterfall import waterfalls
from tafelwerk.report.document import grids, sections, summary
from tafelwerk.report.document.grids import Grid
from tafelwerk.report.document.templates import template
from tafelwerk.store.changes import key_figures, since
from tafelwerk.tables import KINDS, SEX_NAMES, Table
from tafelwerk.toolkit.classes import (
    RATE_KINDS,
    by_class,
    is_select_generation,
    own_keys,
)

#: A table of figures with a column that ends like one of these belongs with the premiums.
_VALUATION = ("premium", "annuity", "reserve", "life_expectancy")
_UNLISTED = ("experience", "stocks")


def _key_figures(study: Study, tables: Sequence[Table]) -> Grid | None:
    figures: dict[tuple[str, str], dict[str, float]] = {}
    for table in tables:
        if table.kind in ("period", "generation", "select") and {*table.keys} == {*own_keys(table)}:
            for sex in table.sexes:
                part = table.where(sex=sex)
                # Without a closing rate of 1 only the last figure, the term premium, means anything.
                for name, value in key_figures(part, study.drift)[0 if part.frame["q"].max() == 1 else -1 :]:
                    figures.setdefault((table.name, name), {})[sex] = value
    sexes = [sex for sex in SEX_NAMES if any(sex in values for values in figures.values())]
    rows, last = [], ""
    for (table_name, name), values in figures.items():
        cells = (f"{values[sex]:,.3f}" if sex in values else "" for sex in sexes)
        rows.append([table_name * (table_name != last), name, *cells])
        last = table_name
    header = ["Table", "Figure", *(SEX_NAMES[sex] for sex in sexes)]
    return Grid(header, rows, [True, True, *[False] * len(sexes)]) if rows else None


def _full_tables(tables: Sequence[Table]) -> Iterator[Grid]:
    plain = [t for t in tables if t.kind in ("period", "trend", "margin") and t.keys == KINDS[t.kind].keys]
    yield from map(grids.in_blocks, grids.by_age(plain))
    for table in tables:
        # Cells of experience may be small enough to point at a person.
        if table in plain or table.kind in _UNLISTED:
            continue
        # Simulated paths have their chart. An excerpt of them would say nothing.
        if table.kind == "population" and "path" in table.keys:
            continue
        if is_select_generation(table) and {*table.keys} == {*own_keys(table)}:
            years = table.frame["policy_year"].to_numpy()
            for year, name in {years.min(): f"policy year {years.min()}", years.max(): "ultimate"}.items():
                part = replace(table.where(policy_year=year), name=f"{table.name}, {name}")
                shown = [grid for grid in grids.crossed(part, "birth_year") if not grid.folded]
                note = "Some years of birth, in the first and the last policy year. The published file holds all."
                yield from (replace(grid, note=note) for grid in shown)
            continue
        if table.kind in ("generation", "select", "trend_by_year") and table.keys == KINDS[table.kind].keys:
            yield from grids.crossed(table, table.keys[1])
            continue
        if table.kind == "age_shift":
            table = replace(table, frame=table.frame[:, [*table.keys, "shift"]])
        for grid in grids.of_table(table, grids.MOST_ROWS if table.frame.height <= grids.MOST_ROWS else 120):
            note = grid.note and f"{grid.note} The published file holds all."
            yield grids.in_blocks(replace(grid, title=table.name, note=note))


def _comparisons(study: Study, checks: Sequence[Check]) -> list[tuple[Check, Step, Source]]:
    """The recipe's checks that hold a table against a source."""
    return [
        (check, step, source)
        for check in checks
        if (step := study.checks.get(check.name)) and step.inputs[0] == check.table
        for source in [study.nodes[name] for name in step.inputs[1:2]]
        if isinstance(source, Source) and (is_idle(study, source.name) or source.kind == study.nodes[check.table].kind)
    ]


def render(
    study: Study,
    outcomes: Mapping[str, Outcome],
    manifest: Mapping[str, Any],
    plots: Mapping[str, Sequence[Plot]],
    files: Mapping[str, bytes],
    against_old: Sequence[Plot] = (),
) -> bytes:
    """The report. `plots` are those of each source and step, and of the release; `files` are the release's others."""
    outcomes = {name: plainly_named(outcome) for name, outcome in outcomes.items()}
    checks = [Check(**check) for check in manifest["checks"]]
    comparisons = _comparisons(study, checks)
    compared = [check for check, *_ in comparisons]
    limits = [
        n.parameters["min_deaths"]
        for n in study.nodes.values()
        if isinstance(n.parameters.get("min_deaths"), int | float)
    ]
    data: list[sections.Section] = []
    for_checks: list[sections.Section] = []
    steps, valuation, side_by_side = [], [], []
    for name, node in study.nodes.items():
        own = [check for check in checks if check.table == name and check not in compared]
        section = sections.section(node, outcomes[name], own, plots[name], max(limits, default=0))
        if isinstance(node, Source):
            idle = is_idle(study, name) and not section.checks
            (for_checks if idle else data).append(section)
        elif holds_comparison(section.table):
            side_by_side.append(section)
        elif node.kind == "values" and any(column.endswith(_VALUATION) for column in section.table.frame.columns):
            valuation.append(section)
        else:
            steps.append(section)
    published = [outcomes[name].table for name in study.published]
    by_classes = [part for table in published for part in (by_class(table) if table.kind in RATE_KINDS else [table])]
    overview = [plot for plot in plots[RELEASE] if plot.title != REFERENCES]
    explanation = (manifest["changes"] or {}).get("explanation")
    return (
        template("report.html")
        .render(
            wording=wording,
            offending=sections.offending,
            SEX_NAMES=SEX_NAMES,
            since=since,
            edition=f"release {manifest['release']}" if manifest["release"] else "DRAFT",
            study=study,
            manifest=manifest,
            hashes={name: hashlib.sha256(content).hexdigest() for name, content in files.items()},
            published=published,
            overview=overview or [plot for name in study.published for plot in plots[name]][:1],
            checks=checks,
            routine=sum(check.name in sections.ROUTINE for check in checks),
            warnings=[check for check in checks if check.result == "failed"],
            accepted=[check for check in checks if check.reason],
            drift=[check for check in checks if check.table == RELEASE],
            margins=summary.margins(study, outcomes),
            volumes={
                each.name: summary.volume(outcomes[each.name]) + summary.parts_used(study, outcomes, each.name)
                for each in data
            },
            shift_errors={table.name: summary.shift_error(outcomes[table.name]) for table in published},
            unlisted=[table.name for table in published if table.kind in _UNLISTED],
            pooled={name: summary.pooled_policy_year(study, outcomes, name) for name in study.nodes},
            effects=summary.effects(manifest["changes"]),
            against_old=against_old,
            explanation=explanation,
            waterfalls=waterfalls(explanation["effects"]) if explanation else [],
            data=data,
            steps=steps,
            valuation=valuation,
            side_by_side=side_by_side,
            for_checks=for_checks,
            comparisons=comparisons,
            parameters=sections.parameters,
            against=[plot for plot in plots[RELEASE] if plot.title == REFERENCES],
            key_figures=_key_figures(study, by_classes),
            tables=list(_full_tables(by_classes)),
        )
        .encode("utf-8", "replace")
    )
