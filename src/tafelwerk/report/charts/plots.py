"""Which tables of a study are drawn, for which classes, and the overview of a release."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from tafelwerk.errors import TafelwerkError
from tafelwerk.recipe.outcome import Outcome
from tafelwerk.recipe.sources import Source, TableSource
from tafelwerk.recipe.study import RELEASE, Step, Study
from tafelwerk.report import classes
from tafelwerk.report.charts import curves as c
from tafelwerk.report.charts.drawing import Chart, Panel, Plot, Row, Series, draw
from tafelwerk.report.charts.kinds import BY_KIND, Q, Subject
from tafelwerk.tables import KINDS, SEX_NAMES, Table
from tafelwerk.toolkit.classes import RATE_KINDS, alone, by_class, class_keys, classes_in
from tafelwerk.toolkit.classes import label as class_label

REFERENCES = "Against the reference tables"
MOST_CLASSES = 6


def _for_each_class(subject: Subject) -> Iterator[Chart]:
    """A class is held against its own inputs and observations. Figures tell their classes apart in one chart."""
    table = subject.table
    groups = classes_in(table, class_keys(table) if table.kind != "values" else ())
    shown = c.spread(groups, MOST_CLASSES)
    for group in shown:
        inputs = [each for other in subject.inputs if (each := alone(other, group)).frame.height]
        for chart in BY_KIND[table.kind](replace(subject, outcome=classes.part(subject.outcome, group), inputs=inputs)):
            some = f" Shown are {len(shown)} of the {len(groups)} classes." * (len(shown) < len(groups))
            title = ", ".join(filter(None, [chart.title, class_label(group)]))
            yield replace(chart, title=title, caption=(chart.caption + some).strip())


def _references(study: Study) -> list[str]:
    """The reference tables that the recipe names."""
    specs = {source.name: source.spec for source in study.sources if source.kind == "period" and not source.publish}
    return [name for name, spec in specs.items() if isinstance(spec, TableSource) and spec.reference]


def _overview(study: Study, outcomes: Mapping[str, Outcome]) -> Iterator[Chart]:
    """The published period tables together, and against the reference tables."""
    published = [outcomes[name].table for name in study.published if outcomes[name].table.kind == "period"]
    every = [each for table in published for each in by_class(table)]
    tables = every[: c.MOST_LINES]
    panels: dict[str, list[Series]] = {}
    for table in tables:
        for title, part in c.by_sex(table).items():
            panels.setdefault(title, []).append(replace(c.curves(part, "age", "q", most=1)[0], lower=None))
    caption = f"Shown are {len(tables)} of {len(every)}." * (len(tables) < len(every))
    yield Chart(
        "The published tables by age", caption, "Age", [Row(Q, {t: Panel(s) for t, s in panels.items()}, log=True)]
    )
    for name in _references(study)[: c.MOST_LINES]:
        ratios = {
            title: Panel(
                [
                    each
                    for part in c.beside(outcomes[name].table, title)[:1]
                    for line in lines
                    for each in c.ratio(line.label, line, c.curves(part, "age", "q", most=1)[0])
                ]
            )
            for title, lines in panels.items()
            if title != SEX_NAMES["u"] or "u" in outcomes[name].table.sexes
        }
        caption = f"The published tables in per cent of '{name}': {study.nodes[name].description}"
        yield Chart(REFERENCES, caption, "Age", [Row("In % of the reference", ratios, levels=[100])])


def is_idle(study: Study, name: str) -> bool:
    """Whether this is a source that serves checks at most."""
    node = study.nodes[name]
    return isinstance(node, Source) and not node.publish and all(name not in n.inputs for n in study.nodes.values())


def shown(study: Study, name: str) -> list[str]:
    """The tables on which the plots of a source, a step or the release depend."""
    if name == RELEASE:
        return [*study.published, *_references(study)]
    return [] if is_idle(study, name) else [name, *study.nodes[name].inputs]


def _worth_drawing(node: Source | Step, subject: Subject) -> bool:
    kind = subject.table.kind
    if node.publish:
        return True
    if isinstance(node, Source):
        # Given rates appear in the charts of the steps that use them.
        return kind not in ("period", "values") and not (isinstance(node.spec, TableSource) and node.spec.reference)
    return not (KINDS[kind].gapless and subject.repeats_input())


def charts(study: Study, name: str, outcomes: Mapping[str, Outcome]) -> list[Chart]:
    """The charts of a source, a step or the release, without rows or panels that have nothing to show."""
    if not shown(study, name):
        return []
    outcomes = {each: c.plainly_named(outcomes[each]) for each in shown(study, name)}
    if name == RELEASE:
        found = _overview(study, outcomes)
    else:
        node = study.nodes[name]
        subject = Subject(outcomes[name], [outcomes[each].table for each in node.inputs], node)
        found = _for_each_class(subject) if _worth_drawing(node, subject) else iter(())
    return _filled(found)


def table_chart(table: Table) -> Chart:
    """The chart of a table by itself, with its classes side by side. Its caption says only what is left out."""
    subject = Subject(c.plainly_named(Outcome(table, {}, ())))
    if not (found := _filled(BY_KIND[table.kind](subject))):
        raise TafelwerkError(f"'{table.name}' has too few or too uniform figures for a plot. Look at its `frame`.")
    count = len(c.groups(subject.table, "age")[1]) if table.kind in (*RATE_KINDS, "crude", "population") else 0
    most = 3 if table.kind in ("trend", "margin") else c.MOST_LINES
    return replace(found[0], caption=f"Some of {count:,} curves. Choose others with `where`." * (count > most))


def _filled(found: Iterator[Chart]) -> list[Chart]:
    def filled(row: Row) -> bool:
        return any(np.isfinite(each.y).any() for panel in row.panels.values() for each in panel.series)

    kept = [replace(chart, rows=[row for row in chart.rows if filled(row)]) for chart in found]
    return [chart for chart in kept if chart.rows]


def plots(study: Study, name: str, outcomes: Mapping[str, Outcome]) -> list[Plot]:
    return [draw(chart) for chart in charts(study, name, outcomes)]
