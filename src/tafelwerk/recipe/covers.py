"""Margins for death cover on a table that the recipe goes on to use for annuities."""

from collections.abc import Mapping
from dataclasses import replace

from tafelwerk.recipe.sources import Source
from tafelwerk.recipe.study import Step
from tafelwerk.results import Verdict


def _has_cover(step: Step, cover: str) -> bool:
    return not step.declaration.own_file and any(values.get("cover") == cover for values in step.variants.values())


def with_annuity_uses(nodes: Mapping[str, Source | Step], checks: Mapping[str, Step]) -> dict[str, Source | Step]:
    """Each step for death cover learns of a step or check for annuities that rests on it. Inputs come first."""
    used_by: dict[str, str] = {}
    for step in [*checks.values(), *reversed([node for node in nodes.values() if isinstance(node, Step)])]:
        own = _has_cover(step, "survival") or getattr(step.declaration.function, "values_annuities", False)
        if user := step.name if own else step.declaration.role == "method" and used_by.get(step.name):
            used_by |= dict.fromkeys(step.inputs, user)
    return {
        name: replace(node, annuity_use=used_by[name])
        if isinstance(node, Step) and name in used_by and _has_cover(node, "death")
        else node
        for name, node in nodes.items()
    }


def wrong_cover(step: Step) -> Verdict:
    return Verdict(
        False,
        f"This step is for death cover, but '{step.annuity_use}' uses its table for annuities. Higher mortality makes "
        'an annuity cheaper, so the margin works the wrong way. Set cover = "survival".',
    )
