"""Read a study.toml, and validate it whole before anything runs. A recipe is data and is never evaluated as code."""

import graphlib
import inspect
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal

from tafelwerk.errors import TafelwerkError, located, nearest
from tafelwerk.recipe.accepting import standing_reasons
from tafelwerk.recipe.covers import with_annuity_uses
from tafelwerk.recipe.outlines import outline_of, settled
from tafelwerk.recipe.registry import Registry
from tafelwerk.recipe.sources import Source, parse_source
from tafelwerk.recipe.study import (
    COMMON,
    NAME,
    About,
    CheckKeys,
    Drift,
    Step,
    StepKeys,
    Study,
    Use,
    bind,
    node_name,
    own_checks,
    plain,
)
from tafelwerk.recipe.texts import Read, Recipe, beside, check_names, read_recipe
from tafelwerk.recipe.validation import validate
from tafelwerk.tables import SEXES
from tafelwerk.toolkit.declarations import RESERVED, Declaration, Outline
from tafelwerk.toolkit.plausibility import PLAUSIBLE


def _by_sex(value: object) -> bool:
    return isinstance(value, dict) and bool(value) and value.keys() <= set(SEXES)


def _variants(declaration: Declaration, values: Mapping[str, Any]) -> dict[str, Mapping[str, Any]]:
    split = {key: value for key, value in values.items() if _by_sex(value)} if declaration.per_sex else {}
    if not split:
        return {COMMON: values}
    sexes = [sex for sex in SEXES if any(sex in value for value in split.values())]
    for key, value in split.items():
        if lacking := [sex for sex in sexes if sex not in value]:
            raise TafelwerkError(f"'{key}' has no value for sex {lacking[0]}. Add {key}.{lacking[0]}.")
    return {sex: {**values, **{key: value[sex] for key, value in split.items()}} for sex in sexes}


def _resolve(declaration: Declaration, values: Mapping[str, Any]) -> tuple[dict[str, Any], tuple[Use, ...]]:
    uses: list[Use] = []

    def note(name: str, kinds: tuple[str, ...]) -> str:
        uses.append(Use(name, kinds))
        return name

    return plain(bind(declaration, values, note)), tuple(dict.fromkeys(uses))


def _parse_step(name: str, values: Mapping[str, Any], role: Literal["method", "check"], registry: Registry) -> Step:
    known = {key: declaration for (its_role, key), declaration in registry.items() if its_role == role}
    if role not in values:
        raise TafelwerkError(f"the key '{role}' is missing. Its keys are: {', '.join(values) or 'none'}.")
    wanted = str(values[role])
    if wanted not in known:
        raise TafelwerkError(f"there is no {role} '{wanted}'. {nearest(wanted, known)}")
    declaration = known[wanted]
    # A method's own parameter `per` goes before the key of that name.
    common = RESERVED | ({"per"} - inspect.signature(declaration.function).parameters.keys())
    own = {key: value for key, value in values.items() if key in common and key != role}
    keys: StepKeys | CheckKeys = validate(StepKeys, own) if role == "method" else validate(CheckKeys, own)
    variants = _variants(declaration, {key: value for key, value in values.items() if key not in common})
    resolved, uses = {}, {}
    for sex, variant in variants.items():
        resolved[sex], uses[sex] = _resolve(declaration, variant)
    if role == "check" and not all(uses.values()):
        raise TafelwerkError("a check needs a table as its input.")
    first = next(iter(resolved.values()))
    parameters = {
        key: value
        if all(other[key] == value for other in resolved.values())
        else {s: resolved[s][key] for s in resolved}
        for key, value in first.items()
    }
    step = Step(
        name,
        declaration,
        variants,
        uses,
        parameters,
        keys.description or declaration.summary,
        None,
        kind=declaration.output,
    )
    if keys.per and ("age" in keys.per or ("sex" in keys.per and not declaration.per_sex)):
        raise TafelwerkError("`per` names classes besides sex and age. To choose among those, use `sexes` or `ages`.")
    per = None if keys.per is None else tuple(key for key in dict.fromkeys(keys.per) if key != "sex")
    step = replace(step, sexes=tuple(keys.sexes) if keys.sexes else None, per=per)
    if isinstance(keys, StepKeys):
        return replace(step, publish=keys.publish)
    return replace(step, blocking=declaration.blocking if keys.blocking is None else keys.blocking)


def _link(step: Step, nodes: dict[str, Source | Step], folder: Path) -> Step:
    """Make sure that each input exists; a reference table named as an input becomes a source."""
    for name in step.inputs:
        if ":" in name:
            source = parse_source(node_name(name), {"reference": name}, folder)
            if nodes.setdefault(source.name, source) != source:
                raise TafelwerkError(
                    f"the name '{source.name}' is needed for the reference table '{name}'. Rename yours."
                )
        elif name not in nodes:
            others = nodes.keys() - {step.name}
            raise TafelwerkError(f"the input '{name}' is neither a source nor a step. {nearest(name, others)}")
    uses = {sex: tuple(replace(use, name=node_name(use.name)) for use in each) for sex, each in step.uses.items()}
    return replace(step, uses=uses)


def _ordered(nodes: Mapping[str, Source | Step]) -> list[str]:
    """The recipe's own order, except that inputs come before their step."""
    try:
        graphlib.TopologicalSorter({name: node.inputs for name, node in nodes.items()}).prepare()
    except graphlib.CycleError as error:
        raise TafelwerkError(f"these steps feed each other in a circle: {' -> '.join(error.args[1])}.") from None
    order: dict[str, None] = {}

    def visit(name: str) -> None:
        if name not in order:
            for needed in nodes[name].inputs:
                visit(needed)
            order[name] = None

    for name in nodes:
        visit(name)
    return list(order)


def study_of(
    content: Mapping[str, Any],
    path: Path,
    registry: Registry,
    *,
    name: str,
    label: str,
    places: Mapping[str, str] | None = None,
) -> Study:
    """Validate the keys of a recipe. Its files are relative to `path`, which is not read."""
    with located(label):
        recipe = validate(Recipe, content)
        check_names(recipe)
    with located(f"{label}: [study]"):
        about = validate(About, recipe.study)
    with located(f"{label}: [drift]"):
        drift = validate(Drift, recipe.drift)
    study = Study(name, label, b"", content, about, drift, {}, {}, {}, places=places or {})

    nodes: dict[str, Source | Step] = {}
    for key, values in recipe.sources.items():
        with located(study.place("source", key)):
            nodes[key] = parse_source(key, values, path.parent)
            if values.get("kind") == "policies" and nodes[key].kind != "experience":
                raise TafelwerkError("`by` must hold sex and age, which every step on experience needs. Add them.")
            policies = [name for name, other in recipe.sources.items() if other.get("kind") == "policies"]
            for needed in set(nodes[key].inputs) - set(policies):
                hint = nearest(needed, policies) if policies else "Add one, or give the portfolio as a `file`."
                raise TafelwerkError(f"`records` names '{needed}', which is no source of kind policies. {hint}")
    steps, checks = {}, {}
    for key, values in recipe.steps.items():
        with located(study.place("step", key)):
            nodes[key] = steps[key] = _parse_step(key, values, "method", registry)
    for key, step in steps.items():
        with located(study.place("step", key)):
            nodes[key] = _link(step, nodes, path.parent)
    for given, values in recipe.checks.items():
        # Recipes may be older than the built-in check of this name.
        key = f"{given}_by_recipe" if given == PLAUSIBLE.name else given
        with located(study.place("check", given)):
            checks[key] = _link(_parse_step(key, values, "check", registry), nodes, path.parent)

    with located(label):
        nodes = {key: nodes[key] for key in _ordered(nodes)}
    classes = tuple(dict.fromkeys(key for step in steps.values() for key in step.per or ()))
    outlines: dict[str, Outline] = {}
    for key, node in nodes.items():
        if isinstance(node, Step):
            with located(study.place("step", key)):
                nodes[key] = replace(settled(node, outlines), study_classes=classes)
        outlines[key] = outline_of(nodes[key], outlines)
    nodes = with_annuity_uses(nodes, checks)
    for key, step in checks.items():
        with located(study.place("check", key)):
            checks[key] = replace(step, references=settled(step, outlines).references)
            if key in {spec.name for spec in own_checks(nodes[step.inputs[0]])}:
                raise TafelwerkError(f"'{step.inputs[0]}' has a check of that name already. Rename yours.")
    study = replace(study, nodes=nodes, checks=checks)
    return replace(study, reasons=standing_reasons(recipe.accept, study))


def load_study(
    path: Path,
    registry: Registry,
    *,
    name: str = "",
    label: str = "",
    changes: Mapping[str, Any] | None = None,
    read: Read | None = None,
) -> Study:
    """Validate the recipe at `path`, or as `read` gives it, with any changes. The study is named after its folder."""
    name, label = name or path.parent.name, label or str(path)
    if not NAME.fullmatch(name):
        raise TafelwerkError(f"{label}: '{name}' cannot name a study. Rename the folder, using a-z, digits and _.")
    recipe = read_recipe(path.name, read or beside(path), label, changes or {})
    study = study_of(recipe.content, path, registry, name=name, label=label, places=recipe.places)
    # With changes, a study is only ever worked out in memory.
    if changes is None and not study.published:
        raise TafelwerkError(f"{label}: nothing is published. Put `publish = true` on at least one step.")
    return replace(study, text=recipe.text, included=recipe.included)
