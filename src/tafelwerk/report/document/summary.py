"""The few figures that open the report."""

from collections.abc import Mapping
from typing import Any

from tafelwerk.recipe.outcome import Outcome
from tafelwerk.recipe.study import Step, Study
from tafelwerk.report import wording
from tafelwerk.report.classes import parts
from tafelwerk.report.document.grids import Grid
from tafelwerk.report.document.sections import per_sex
from tafelwerk.tables import SEX_NAMES, TRENDS
from tafelwerk.toolkit.classes import findings_by_class
from tafelwerk.toolkit.sexes import counted_once


def _by_sex(name: str, values: Mapping[str, Any]) -> str:
    texts = {sex: wording.figure(name, value) for sex, value in values.items()}
    if len(set(texts.values())) == 1:
        return next(iter(texts.values()))
    return ", ".join(f"{SEX_NAMES[sex].lower()} {text}" for sex, text in texts.items())


def _margin_lines(step: Step, outcome: Outcome) -> list[str]:
    table = outcome.table
    if table.kind == "margin":
        sizes = {sex: table.where(sex=sex).frame["margin"].to_numpy() for sex in table.sexes}
        extent = _by_sex("margin", {sex: sorted({float(m.min()), float(m.max())}) for sex, m in sizes.items()})
        if not isinstance(mean := outcome.findings.get("mean_margin"), float):
            return [extent]
        return [f"{wording.percent(mean)} of the portfolio's expected deaths", f"By age: {extent}"]
    if table.kind in TRENDS and (surcharge := step.parameters.get("surcharge")):
        sizes = surcharge if isinstance(surcharge, dict) else {"": surcharge}
        return [f"Added to the yearly improvement: {_by_sex('margin', sizes)}"]
    if "reserve_margin" in outcome.findings:
        margin, reached = outcome.findings["reserve_margin"], outcome.findings["probability"]["all"]
        return [
            f"On the portfolio's reserve: {wording.percent(margin)}",
            f"Probability that it covers the run-off: {wording.figure('probability', reached)}",
        ]
    found = {key: values for key, values in per_sex(outcome.findings).items() if key.endswith("margin")}
    found = {key: values for key, values in found.items() if any(values.values()) or key == "total_margin"}
    effect = {"death": ", by which q is raised", "survival": ", by which q is lowered"}
    suffixes = {"total_margin": effect.get(str(step.parameters.get("cover")), "")}
    return [f"{wording.label(key)}{suffixes.get(key, '')}: {_by_sex(key, values)}" for key, values in found.items()]


def margins(study: Study, outcomes: Mapping[str, Outcome]) -> dict[str, list[str]]:
    """For each step that found or applied a margin, its size."""
    steps = [node for node in study.nodes.values() if isinstance(node, Step)]
    found = {
        step.name: [
            f"{group}: {line}" if group else line
            for group, part in parts(outcomes[step.name]).items()
            for line in _margin_lines(step, part)
        ]
        for step in steps
    }
    return {name: lines for name, lines in found.items() if lines}


def volume(outcome: Outcome) -> str:
    """How much experience a source holds, and what was left out of it."""
    if outcome.table.kind != "experience":
        return ""
    frame, found = counted_once(outcome.table).frame, outcome.findings
    text = f"{frame['exposure'].sum():,.0f} years of exposure and {frame['deaths'].sum():,.0f} deaths"
    if "records" not in found:
        return f"{text}."
    if "start" in outcome.table.meta:
        text += f" from {outcome.table.meta['start']} to {outcome.table.meta['end']}"
    text += f". Of {found['records']:,} records, "
    if not found["rejected"]:
        return f"{text}none rejected."
    return f"{text}{found['rejected']:,} rejected; deaths among these: {found['rejected_deaths']:,}."


def parts_used(study: Study, outcomes: Mapping[str, Outcome], source: str) -> str:
    """How much of a source's experience each step keeps that chooses among it."""
    parts = [
        f"The step {name} keeps {volume(outcomes[name])}"
        for name, node in study.nodes.items()
        if isinstance(node, Step) and node.kind == "experience" and node.inputs == (source,)
        if node.parameters.get("where")
    ]
    return "".join(f" {part}" for part in parts)


def shift_error(outcome: Outcome) -> str:
    errors = [
        _by_sex("annuity_error", found) + f" ({group})" * bool(group)
        for group, findings in findings_by_class(outcome.findings).items()
        if outcome.table.kind == "age_shift" and (found := per_sex(findings).get("largest_annuity_error"))
    ]
    return f"Largest error in an annuity's value: {'; '.join(errors)}." if errors else ""


def pooled_policy_year(study: Study, outcomes: Mapping[str, Outcome], name: str) -> int | None:
    """The policy year of a table that stands for all later ones too."""
    table, inputs = outcomes[name].table, study.nodes[name].inputs
    if "policy_year" not in table.keys:
        return None
    if isinstance(select := table.meta.get("select"), int):
        return select + 1 if select + 1 in table.frame["policy_year"].to_list() else None
    return pooled_policy_year(study, outcomes, inputs[0]) if inputs else None


def effects(changes: Mapping[str, Any] | None) -> Grid | None:
    """What the changes since the last release do to each table's key figures."""
    if not changes:
        return None
    rows = []
    for name, table in changes["tables"].items():
        for each in table["figures"]:
            numbers = f"{each['before']:,.3f}", f"{each['after']:,.3f}", f"{100 * each['change']:+.2f}"
            rows.append([name, SEX_NAMES[each["sex"]], each["figure"], *numbers])
    header = [
        "Table",
        "Sex",
        "Figure",
        f"Release {changes['since']}" if changes["since"] else "Before",
        "Now",
        "Change (%)",
    ]
    title = f"The effect, at {wording.percent(changes['interest'])} interest"
    return Grid(header, rows, [True] * 3 + [False] * 3, title=title) if rows else None
