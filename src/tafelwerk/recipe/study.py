"""A study.toml, validated whole before anything runs. A recipe is data and is never evaluated as code."""

import graphlib
import re
import tomllib
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Literal

from pydantic import BaseModel, ConfigDict, Field

from tafelwerk.errors import TafelwerkError, located, nearest
from tafelwerk.readers.options import Sex
from tafelwerk.recipe.registry import Registry
from tafelwerk.recipe.sources import Source, parse_source
from tafelwerk.recipe.standard_checks import kind_checks, source_checks
from tafelwerk.recipe.validation import validate
from tafelwerk.results import CheckSpec
from tafelwerk.tables import SEXES
from tafelwerk.toolkit.declarations import RESERVED, SAME, Declaration
from tafelwerk.toolkit.parameters import Age, Interest, Positive

#: Names become assets, files and tables, also where letter case is ignored.
NAME = re.compile(r"[a-z][a-z0-9_]{0,63}")
#: The asset that publishes a study.
RELEASE = "release"
#: The key of the parameters that hold for every sex.
COMMON = ""


class _Strict(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


class About(_Strict):
    """The [study] table."""

    title: str = Field("", description="The heading of the report.")
    description: str = Field("", description="What the tables are for.")
    citation: str = Field("", description="The publication that the study follows, if any.")


class Drift(_Strict):
    """The [drift] table: how far a refresh may move a published table before a check warns."""

    limit: Positive = Field(0.05, description="The largest relative change in any of the three figures.")
    interest: Interest = Field(0.01, description="For the annuity and the premium.")
    age: Age = Field(40, description="The age for life expectancy, and the entry age of the term cover.")
    annuity_age: Age = Field(65, description="The age at which the annuity starts and the term cover ends.")


class StepKeys(_Strict):
    """The keys of every step, besides `method` and its parameters."""

    description: str = Field("", description="Shown in the UI and the report.")
    publish: bool = Field(False, description="Write the table into the release.")
    sexes: list[Sex] | None = Field(None, min_length=1, description="Compute only these sexes.")


class CheckKeys(_Strict):
    """The keys of every check, besides `check` and its parameters."""

    description: str = Field("", description="Shown in the UI and the report.")
    blocking: bool | None = Field(None, description="Whether a failure stops the release; each check has a default.")
    sexes: list[Sex] | None = Field(None, min_length=1, description="Check only these sexes.")


class _Recipe(_Strict):
    study: dict[str, Any] = {}
    drift: dict[str, Any] = {}
    sources: dict[str, dict[str, Any]] = {}
    steps: dict[str, dict[str, Any]] = {}
    checks: dict[str, dict[str, Any]] = {}


@dataclass(frozen=True)
class Use:
    """One place where a step names another's table."""

    name: str
    kinds: tuple[str, ...]


@dataclass(frozen=True)
class Step:
    """A step or a check of a recipe."""

    name: str
    declaration: Declaration
    #: The parameters as written: for each sex, or under COMMON.
    variants: Mapping[str, Mapping[str, Any]]
    #: The tables that each variant names, the first input first.
    uses: Mapping[str, tuple[Use, ...]]
    #: The parameters with their defaults, as a recipe would give them.
    parameters: Mapping[str, Any]
    description: str
    sexes: tuple[str, ...] | None
    publish: bool = False
    blocking: bool = False
    kind: str = ""

    @property
    def inputs(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(use.name for uses in self.uses.values() for use in uses))


@dataclass(frozen=True)
class Study:
    """A valid recipe. `nodes` are its sources and steps, each after its inputs."""

    name: str
    #: The recipe's path as messages show it.
    label: str
    text: bytes
    content: Mapping[str, Any]
    about: About
    drift: Drift
    nodes: Mapping[str, Source | Step]
    checks: Mapping[str, Step]

    @property
    def sources(self) -> list[Source]:
        return [node for node in self.nodes.values() if isinstance(node, Source)]

    @property
    def published(self) -> list[str]:
        return [name for name, node in self.nodes.items() if node.publish]


def own_checks(node: Source | Step) -> tuple[CheckSpec, ...]:
    """The checks of a source's or step's kind and those that it brings along."""
    return (*kind_checks(node.kind), *(source_checks(node) if isinstance(node, Source) else node.declaration.checks))


def node_name(name: str) -> str:
    """The node behind an input. A reference table such as `soa:893` is a source by itself."""
    return name.replace(":", "_")


def bind(declaration: Declaration, values: Mapping[str, Any], resolve: Callable[..., object]) -> dict[str, Any]:
    """A function's arguments, with `resolve(name, kinds)` in the place of each table's name."""
    keys = StepKeys if declaration.role == "method" else CheckKeys
    return dict(validate(declaration.model, values, also=keys.model_fields, context=resolve))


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


def plain(value: Any) -> Any:
    """A value as JSON can hold it."""
    if isinstance(value, BaseModel):
        value = dict(value)
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if hasattr(value, "tolist"):
        return plain(value.tolist())
    if isinstance(value, float):
        return value if abs(value) < float("inf") else str(value)
    return value if value is None or isinstance(value, str | int) else str(value)


def _parse_step(name: str, values: Mapping[str, Any], role: Literal["method", "check"], registry: Registry) -> Step:
    known = {key: declaration for (its_role, key), declaration in registry.items() if its_role == role}
    if role not in values:
        raise TafelwerkError(f"the key '{role}' is missing. Its keys are: {', '.join(values) or 'none'}.")
    wanted = str(values[role])
    if wanted not in known:
        raise TafelwerkError(f"there is no {role} '{wanted}'. {nearest(wanted, known)}")
    declaration = known[wanted]
    own = {key: value for key, value in values.items() if key in RESERVED and key != role}
    keys: StepKeys | CheckKeys = validate(StepKeys, own) if role == "method" else validate(CheckKeys, own)
    variants = _variants(declaration, {key: value for key, value in values.items() if key not in RESERVED})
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
    step = replace(step, sexes=tuple(keys.sexes) if keys.sexes else None)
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


def _with_kind(step: Step, nodes: Mapping[str, Source | Step]) -> Step:
    for use in (use for uses in step.uses.values() for use in uses):
        kind = nodes[use.name].kind
        if use.kinds and kind not in use.kinds:
            fitting = [name for name, node in nodes.items() if node.kind in use.kinds and name != step.name]
            raise TafelwerkError(
                f"'{use.name}' is of kind {kind}, where {step.declaration.name} needs {' or '.join(use.kinds)}. "
                + nearest(use.name, fitting)
            )
    return replace(step, kind=nodes[step.inputs[0]].kind) if step.kind == SAME else step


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


def load_study(path: Path, registry: Registry, *, name: str = "", label: str = "") -> Study:
    """Read and validate a recipe. The study is named after its folder."""
    name, label, text = name or path.parent.name, label or str(path), path.read_bytes()
    with located(label):
        if not NAME.fullmatch(name):
            raise TafelwerkError(f"'{name}' cannot name a study. Rename the folder, using a-z, digits and _.")
        content = _parse_toml(text)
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
        steps, checks = {}, {}
        for key, values in recipe.steps.items():
            with located(f"step '{key}'"):
                nodes[key] = steps[key] = _parse_step(key, values, "method", registry)
        for key, step in steps.items():
            with located(f"step '{key}'"):
                nodes[key] = _link(step, nodes, path.parent)
        for key, values in recipe.checks.items():
            with located(f"check '{key}'"):
                checks[key] = _link(_parse_step(key, values, "check", registry), nodes, path.parent)

        nodes = {key: nodes[key] for key in _ordered(nodes)}
        for key, node in nodes.items():
            if isinstance(node, Step):
                with located(f"step '{key}'"):
                    nodes[key] = _with_kind(node, nodes)
        for key, step in checks.items():
            with located(f"check '{key}'"):
                _with_kind(step, nodes)
                if key in {spec.name for spec in own_checks(nodes[step.inputs[0]])}:
                    raise TafelwerkError(f"'{step.inputs[0]}' has a check of that name already. Rename yours.")
        if not any(node.publish for node in nodes.values()):
            raise TafelwerkError("nothing is published. Put `publish = true` on at least one step.")
    return Study(name, label, text, content, about, drift, nodes, checks)
