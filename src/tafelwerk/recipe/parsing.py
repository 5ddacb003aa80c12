"""Read a study.toml, and validate it whole before anything runs. A recipe is data and is never evaluated as code."""

import graphlib
import inspect
import tomllib
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal

from pydantic import BaseModel

from tafelwerk.errors import TafelwerkError, located, nearest
from tafelwerk.recipe.accepting import standing_reasons
from tafelwerk.recipe.outlines import outline_of, settled
from tafelwerk.recipe.registry import Registry
from tafelwerk.recipe.sources import Source, parse_source
from tafelwerk.recipe.study import (
    COMMON,
    NAME,
    RELEASE,
    About,
    CheckKeys,
    Drift,
    Step,
    StepKeys,
    Strict,
    Study,
    Use,
    bind,
    node_name,
    own_checks,
    plain,
)
from tafelwerk.recipe.validation import validate
from tafelwerk.tables import SEXES
from tafelwerk.toolkit.declarations import RESERVED, Declaration, Outline
from tafelwerk.toolkit.plausibility import PLAUSIBLE


class _Recipe(BaseModel):
    model_config = Strict.model_config

    study: dict[str, Any] = {}
    drift: dict[str, Any] = {}
    sources: dict[str, dict[str, Any]] = {}
    steps: dict[str, dict[str, Any]] = {}
    checks: dict[str, dict[str, Any]] = {}
    accept: dict[str, Any] = {}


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


def _check_names(recipe: _Recipe) -> None:
    for name in [*recipe.sources, *recipe.steps, *recipe.checks]:
        if not NAME.fullmatch(name):
            raise TafelwerkError(f"'{name}' cannot be a name. Use a-z, digits and _, and start with a letter.")
    if twice := recipe.sources.keys() & recipe.steps.keys():
        raise TafelwerkError(f"'{min(twice)}' is both a source and a step. Rename one.")
    if RELEASE in {*recipe.sources, *recipe.steps}:
        raise TafelwerkError(f"the name '{RELEASE}' belongs to the asset that publishes the study. Rename yours.")


def _parse_toml(text: bytes) -> dict[str, Any]:
    try:
        return tomllib.loads(text.decode("utf-8-sig"))
    except UnicodeDecodeError as error:
        line = text.count(b"\n", 0, error.start) + 1
        raise TafelwerkError(f"line {line} is not UTF-8. Save the file as UTF-8.") from None
    except tomllib.TOMLDecodeError as error:
        raise TafelwerkError(
            f"this is not valid TOML: {error}. Write text in quotes, numbers as 0.5 and dates as 2015-12-31."
        ) from None


def _change(content: dict[str, Any], changes: Mapping[str, Any]) -> None:
    """Set keys such as `steps.first_order.error`. None removes one."""
    validate(_Recipe, content)
    for path, value in changes.items():
        *outer, last = str(path).split(".")
        place = content
        # A step's name or key without what goes before it.
        if (first := [*outer, last][0]) not in _Recipe.model_fields:
            keys = [
                f"{part}.{name}.{key}"
                for part in ("sources", "steps", "checks")
                for name, given in content.get(part, {}).items()
                for key in (given if name != first else [last])
            ]
            meant = [key for key in keys if key.endswith(f".{path}")]
            hint = f"Did you mean '{meant[0]}'?" if len(meant) == 1 else nearest(first, _Recipe.model_fields)
            raise TafelwerkError(f"the change '{path}' starts with the unknown key '{first}'. {hint}")
        for depth, key in enumerate(outer):
            # A mistyped step must not become a new one.
            if key not in place and depth == 1 and outer[0] in ("sources", "steps", "checks"):
                raise TafelwerkError(
                    f"the change '{path}' names '{key}', which the recipe lacks. {nearest(key, place)}"
                )
            if not isinstance(place := place.setdefault(key, {}), dict):
                raise TafelwerkError(f"the change '{path}' goes below '{key}', which is one value. Change all of it.")
        if value is not None:
            place[last] = plain(value)
        elif place.pop(last, None) is None:
            raise TafelwerkError(f"the change '{path}' removes a key that the recipe lacks. {nearest(last, place)}")


def study_of(content: Mapping[str, Any], path: Path, registry: Registry, *, name: str, label: str) -> Study:
    """Validate the keys of a recipe. Its files are relative to `path`, which is not read."""
    recipe = validate(_Recipe, content)
    _check_names(recipe)
    with located("[study]"):
        about = validate(About, recipe.study)
    with located("[drift]"):
        drift = validate(Drift, recipe.drift)

    nodes: dict[str, Source | Step] = {}
    for key, values in recipe.sources.items():
        with located(f"source '{key}'"):
            nodes[key] = parse_source(key, values, path.parent)
            if values.get("kind") == "policies" and nodes[key].kind != "experience":
                raise TafelwerkError("`by` must hold sex and age, which every step on experience needs. Add them.")
    steps, checks = {}, {}
    for key, values in recipe.steps.items():
        with located(f"step '{key}'"):
            nodes[key] = steps[key] = _parse_step(key, values, "method", registry)
    for key, step in steps.items():
        with located(f"step '{key}'"):
            nodes[key] = _link(step, nodes, path.parent)
    for given, values in recipe.checks.items():
        # Recipes may be older than the built-in check of this name.
        key = f"{given}_by_recipe" if given == PLAUSIBLE.name else given
        with located(f"check '{given}'"):
            checks[key] = _link(_parse_step(key, values, "check", registry), nodes, path.parent)

    nodes = {key: nodes[key] for key in _ordered(nodes)}
    classes = tuple(dict.fromkeys(key for step in steps.values() for key in step.per or ()))
    outlines: dict[str, Outline] = {}
    for key, node in nodes.items():
        if isinstance(node, Step):
            with located(f"step '{key}'"):
                nodes[key] = replace(settled(node, outlines), study_classes=classes)
        outlines[key] = outline_of(nodes[key], outlines)
    for key, step in checks.items():
        with located(f"check '{key}'"):
            checks[key] = replace(step, references=settled(step, outlines).references)
            if key in {spec.name for spec in own_checks(nodes[step.inputs[0]])}:
                raise TafelwerkError(f"'{step.inputs[0]}' has a check of that name already. Rename yours.")
    with located("[accept]"):
        reasons = standing_reasons(recipe.accept, nodes, checks)
    return Study(name, label, b"", content, about, drift, nodes, checks, reasons)


def load_study(
    path: Path,
    registry: Registry,
    *,
    name: str = "",
    label: str = "",
    changes: Mapping[str, Any] | None = None,
    text: bytes = b"",
) -> Study:
    """Validate the recipe at `path`, or this `text` of it, with any changes. The study is named after its folder."""
    name, label, text = name or path.parent.name, label or str(path), text or path.read_bytes()
    with located(label):
        if not NAME.fullmatch(name):
            raise TafelwerkError(f"'{name}' cannot name a study. Rename the folder, using a-z, digits and _.")
        content = _parse_toml(text)
        _change(content, changes or {})
        study = study_of(content, path, registry, name=name, label=label)
        # With changes, a study is only ever worked out in memory.
        if changes is None and not study.published:
            raise TafelwerkError("nothing is published. Put `publish = true` on at least one step.")
    return replace(study, text=text)
