"""What a step came to, class by class."""

from dataclasses import replace

from tafelwerk.recipe.outcome import Outcome
from tafelwerk.toolkit.classes import Class, alone, class_keys, classes_in, findings_by_class, label


def part(outcome: Outcome, group: Class) -> Outcome:
    """The table and findings of one class, as if there were no others."""
    findings = findings_by_class(outcome.findings)
    return replace(
        outcome, table=alone(outcome.table, group), findings=findings.get(label(group), findings.get("", {}))
    )


def parts(outcome: Outcome) -> dict[str, Outcome]:
    """Each class's part under its label. A table without classes is its only part, under an empty label."""
    return {label(group): part(outcome, group) for group in classes_in(outcome.table, class_keys(outcome.table))}
