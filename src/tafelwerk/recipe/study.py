"""A valid study: its sources, steps and checks."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

from pydantic import BaseModel, ConfigDict, Field

from tafelwerk.readers.options import Sex
from tafelwerk.recipe.sources import Source
from tafelwerk.recipe.standard_checks import kind_checks, source_checks
from tafelwerk.recipe.validation import validate
from tafelwerk.results import CheckSpec
from tafelwerk.toolkit.amounts import AMOUNT_CHECKS
from tafelwerk.toolkit.declarations import Declaration
from tafelwerk.toolkit.parameters import Age, Interest, Positive
from tafelwerk.toolkit.plausibility import JUDGED_KINDS, PLAUSIBLE
from tafelwerk.toolkit.prudence import RIGHT_COVER

#: Names become assets, files and tables, also where letter case is ignored.
NAME = re.compile(r"[a-z][a-z0-9_]{0,63}")
#: The asset that publishes a study.
RELEASE = "release"
#: The key of the parameters that hold for every sex.
COMMON = ""


class Strict(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


class About(Strict):
    """The [study] table."""

    title: str = Field("", description="The heading of the report.")
    description: str = Field("", description="What the tables are for.")
    citation: str = Field("", description="The publication that the study follows, if any.")
    include: list[str] = Field([], description="Further TOML files beside the recipe, with sources, steps and checks.")


class Drift(Strict):
    """The [drift] table: how far a refresh may move a published table before a check warns."""

    limit: Positive = Field(0.05, description="The largest relative change in any of the three figures.")
    interest: Interest = Field(0.01, description="For the annuity and the premium.")
    age: Age = Field(40, description="The age for life expectancy, and the entry age of the term cover.")
    annuity_age: Age = Field(65, description="The age at which the annuity starts and the term cover ends.")


class StepKeys(Strict):
    """The keys of every step, besides `method` and its parameters."""

    description: str = Field("", description="Shown in the UI and the report.")
    publish: bool = Field(False, description="Write the table into the release.")
    sexes: list[Sex] | None = Field(None, min_length=1, description="Compute only these sexes.")
    per: list[str] | None = Field(
        None,
        description="A table for each class of these columns. By default, the classes of the inputs; `[]` for none.",
    )


class CheckKeys(Strict):
    """The keys of every check, besides `check` and its parameters."""

    description: str = Field("", description="Shown in the UI and the report.")
    blocking: bool | None = Field(None, description="Whether a failure stops the release; each check has a default.")
    sexes: list[Sex] | None = Field(None, min_length=1, description="Check only these sexes.")
    per: list[str] | None = Field(None, description="Check each class of these columns. By default, as its inputs are.")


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
    #: The classes that the recipe names here, or None to inherit them.
    per: tuple[str, ...] | None = None
    #: Every column that the recipe makes a class anywhere. A step that sums over one says so.
    study_classes: tuple[str, ...] = ()
    along_age: bool = False
    #: The inputs that are select only because a reference table is.
    references: tuple[str, ...] = ()
    #: For a step for death cover, a later one that uses its table for annuities.
    annuity_use: str = ""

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
    #: The standing reason for a warning, by TABLE.CHECK.
    reasons: Mapping[str, str]
    #: The text of each file that the recipe includes, by name.
    included: Mapping[str, bytes] = field(default_factory=dict)
    #: The file and line of each block in those, such as `steps.premiums`.
    places: Mapping[str, str] = field(default_factory=dict)

    def place(self, what: Literal["source", "step", "check"], name: str) -> str:
        """A source, step or check with the file that holds it, as messages show it."""
        return f"{self.places.get(f'{what}s.{name}', self.label)}: {what} '{name}'"

    @property
    def sources(self) -> list[Source]:
        return [node for node in self.nodes.values() if isinstance(node, Source)]

    def portfolios(self, records: str) -> list[str]:
        """The sources that count the lives in force in this policy source."""
        return [source.name for source in self.sources if records in source.inputs]

    @property
    def published(self) -> list[str]:
        return [name for name, node in self.nodes.items() if node.publish]


def is_judged(node: Source | Step) -> bool:
    """Whether a table gets the check `plausible`: rates that are read or published, or whose method asks for it."""
    if isinstance(node, Source):
        return node.kind in JUDGED_KINDS
    named = [spec for spec in node.declaration.checks if spec.name == PLAUSIBLE.name]
    return node.kind in JUDGED_KINDS and (named == [PLAUSIBLE] if named else node.publish)


def own_checks(node: Source | Step) -> tuple[CheckSpec, ...]:
    """The checks of a source's or step's kind and those that it brings along."""
    own = source_checks(node) if isinstance(node, Source) else node.declaration.checks
    if isinstance(node, Step) and "amounts" not in str(node.parameters.get("weight")):
        own = tuple(spec for spec in own if spec not in AMOUNT_CHECKS)
    if isinstance(node, Step) and node.annuity_use:
        own = (*own, RIGHT_COVER)
    return tuple(dict.fromkeys((*kind_checks(node.kind), *own, *[PLAUSIBLE] * is_judged(node))))


def node_name(name: str) -> str:
    """The node behind an input. A reference table such as `soa:893` is a source by itself."""
    return name.replace(":", "_")


def bind(declaration: Declaration, values: Mapping[str, Any], resolve: Callable[..., object]) -> dict[str, Any]:
    """A function's arguments, with `resolve(name, kinds)` in the place of each table's name."""
    keys = StepKeys if declaration.role == "method" else CheckKeys
    return dict(validate(declaration.model, values, also=keys.model_fields, context=resolve))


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
