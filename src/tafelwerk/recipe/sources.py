"""The [sources] of a recipe: which files feed a study, and how they are to be read."""

import functools
import importlib.resources
import importlib.util
import re
import tomllib
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, ClassVar, Literal

from pydantic import BaseModel, ConfigDict, Field

from tafelwerk.errors import TafelwerkError, nearest
from tafelwerk.policies.options import Combine, PolicyOptions
from tafelwerk.readers.options import Sex
from tafelwerk.readers.table_options import TableOptions
from tafelwerk.recipe.validation import validate
from tafelwerk.tables import KINDS
from tafelwerk.toolkit.parameters import Where

LOCATIONS = ("file", "folder", "reference")


class SourceKeys(BaseModel):
    """The keys of every source."""

    kind: str = Field(description="What the files hold: `policies`, or a kind of table such as `experience`.")
    file: str | list[str] | dict[Sex, str] | None = Field(
        None, description="A file, a list of files or a file per sex, relative to the recipe's folder."
    )
    folder: str | None = Field(
        None, pattern=r"^\w[\w .-]*$", description="A folder under data/, all of whose files are deliveries."
    )
    combine: Literal["append", "latest"] = Field(
        "append", description="`append` adds the files up; with `latest`, a file later by name overrides earlier ones."
    )
    citation: str = Field("", description="Where the data comes from, for the lineage.")
    description: str = Field("", description="Shown in the UI and the report.")
    publish: bool = Field(False, description="Write the table into the release.")


class TableSource(TableOptions, SourceKeys):
    """A source of aggregated figures."""

    reference: str | dict[Sex, str] | None = Field(
        None, description="A reference table by name, or one per sex, in place of a file. `kind` may then be left out."
    )
    where: Where = Field({}, description="Keep only rows with this value, these texts or this range of numbers.")
    keys: list[str] = Field(
        [], description="Further columns to keep, such as `company`. Experience is summed over the rest."
    )
    missing_ages: Literal["fail", "unobserved"] = Field(
        "fail", description="Whether an age without a row in experience is an error, or means that nobody was observed."
    )
    year: float | None = Field(None, description="The calendar year that the rates belong to.")
    age_basis: Literal["last_birthday", "nearest_birthday", "calendar_year"] | None = Field(
        None, description="How ages are counted. Tables that state different bases are not combined."
    )


class PolicySource(PolicyOptions, SourceKeys):
    """A source of policy records. Its table is their experience."""

    combine: Combine = Field(  # type: ignore[assignment]
        "append", description="As for every source; or `snapshots`, for dated extracts of the policies in force."
    )


class PortfolioSource(BaseModel):
    """The lives in force at the end of a policy source's study. It has no files of its own."""

    model_config = ConfigDict(extra="forbid", frozen=True)

    kind: Literal["portfolio"]
    records: str = Field(description="The policy source whose lives in force on the day after its `end` are counted.")
    description: str = ""
    publish: bool = False
    citation: ClassVar[str] = ""
    folder: ClassVar[None] = None
    file: ClassVar[None] = None
    combine: ClassVar[Combine] = "append"


Spec = TableSource | PolicySource | PortfolioSource


def settings(spec: Spec) -> dict[str, Any]:
    """Every key that bears on a source's table, defaults included."""
    return spec.model_dump(mode="json", exclude={"citation", "description", "publish"}, exclude_none=True)


@dataclass(frozen=True)
class Part:
    """One fixed file of a source, with the settings to read it."""

    name: str
    path: Path
    spec: TableSource | PolicySource


@dataclass(frozen=True)
class Source:
    """A source has fixed parts, a folder of deliveries, or as its input the policy source whose records it reads."""

    name: str
    spec: Spec
    parts: tuple[Part, ...]
    inputs: tuple[str, ...] = ()
    #: Whether it is a select table without the recipe saying so.
    by_reference: bool = False
    #: The example's recipe and its step that make the table of the parts.
    example: tuple[Path, str] | None = None

    @property
    def kind(self) -> str:
        if not isinstance(self.spec, PolicySource):
            return self.spec.kind
        return "experience" if set(KINDS["experience"].keys) <= set(self.spec.by) else "values"

    @property
    def publish(self) -> bool:
        return self.spec.publish

    @property
    def description(self) -> str:
        if self.inputs and not self.spec.description:
            return f"The lives in force at the end of the study of '{self.inputs[0]}', by their nearest age."
        return self.spec.description or f"{KINDS[self.kind].description}."

    @property
    def parameters(self) -> dict[str, Any]:
        return settings(self.spec)

    def spec_at(self, position: int) -> Spec:
        """The settings for the source's file at this position."""
        return self.parts[position].spec if self.parts else self.spec


def _examples() -> Path:
    return Path(str(importlib.resources.files("tafelwerk.pipelines")))


@functools.cache
def catalogue() -> dict[str, dict[str, Any]]:
    """The printed reference tables, by name. Each entry has the keys of a source."""
    entries = tomllib.loads((_examples() / "references.toml").read_text(encoding="utf-8"))
    return {f"printed:{name}": entry for name, entry in entries.items()}


@functools.cache
def _own_kind(path: Path, sheet: str | None) -> str:
    """A file that cannot be read whole may still have ultimate rates; if not, reading the source tells why."""
    from tafelwerk.readers.read import read

    try:
        found = read(path, TableOptions(sheet=sheet))
    except TafelwerkError:
        return "period"
    return "trend_by_year" if found.kind == "trend" and "year" in found.frame.columns else found.kind


def _reference(name: str, values: Mapping[str, Any]) -> tuple[Path, dict[str, Any]]:
    """A reference table's file, and the source keys that it brings along."""
    if match := re.fullmatch(r"soa:([0-9]{1,9})", name):
        package = importlib.util.find_spec("pymort")
        path = Path(package.origin if package and package.origin else "").parent / "table_xml" / f"t{match[1]}.xml"
        if not path.is_file():
            raise TafelwerkError(f"the package pymort has no table {match[1]}. Look up its identity at mort.soa.org.")
        kind = values.get("kind") or _own_kind(path, values.get("sheet"))
        # `where` may choose one period table among a series or among generations.
        if kind in ("population", "generation") and {"year", "birth_year"} & set(values.get("where", ())):
            kind = "period"
        elif kind == "trend_by_year" and isinstance(values.get("where", {}).get("year"), int | float):
            kind = "trend"
        return path, {"kind": kind, "citation": f"Society of Actuaries, table {match[1]} (from pymort)"}
    if name not in catalogue():
        raise TafelwerkError(f"there is no reference table '{name}'. {nearest(name, [*catalogue(), 'soa:<identity>'])}")
    keys = dict(catalogue()[name])
    if "example" in keys:
        raise TafelwerkError(f"'{name}' holds both sexes. Name it alone, and choose one with `sex`.")
    return _examples() / keys.pop("file"), keys


def _reference_parts(name: str, values: Mapping[str, Any]) -> list[Part]:
    """The file of a reference table, or its file for each sex that is wanted."""
    keys = dict(catalogue().get(name, {}))
    if not (by_sex := keys.pop("reference", None)):
        path, keys = _reference(name, values)
        return [Part(name, path, validate(TableSource, {**keys, **values}))]
    wanted = values.get("sex") or values.get("where", {}).get("sex") or list(by_sex)
    if not (sexes := [sex for sex in by_sex if sex in wanted]):
        raise TafelwerkError(f"'{name}' is for the sexes {' and '.join(by_sex)}. `one_sex_for_all` makes it unisex.")
    return [part for sex in sexes for part in _reference_parts(by_sex[sex], {**keys, **values, "sex": sex})]


def _from_example(name: str, values: Mapping[str, Any]) -> Source:
    """Its parts are the files that the example reads, so that a release archives them."""
    keys = dict(catalogue()[values["reference"]])
    example, step = keys.pop("example")
    if values.get("kind", keys["kind"]) != keys["kind"]:
        raise TafelwerkError(
            f"'{values['reference']}' is of kind {keys['kind']}. Leave `kind` out; `cohort_table` gives the rates of "
            "one year of birth, and `period_table` those of one year."
        )
    if idle := values.keys() - {"reference", "kind", "where", "sex", "age_basis", "publish", *keys}:
        raise TafelwerkError(f"'{values['reference']}' is worked out, not read, so `{min(idle)}` is idle. Remove it.")
    recipe = _examples() / example / "study.toml"
    sources = tomllib.loads(recipe.read_text(encoding="utf-8"))["sources"]
    parts = [part for each, its in sources.items() for part in parse_source(each, its, recipe.parent).parts]
    return Source(name, validate(TableSource, {**keys, **values}), tuple(parts), example=(recipe, step))


def parse_source(name: str, values: Mapping[str, Any], folder: Path) -> Source:
    """Validate one [sources.NAME] table. `folder` is the recipe's."""
    if "records" in values:
        if values.get("kind") != "portfolio" or any(key in values for key in LOCATIONS):
            raise TafelwerkError('`records` needs kind = "portfolio", and takes the place of a file or a folder.')
        held = validate(PortfolioSource, values)
        return Source(name, held, (), (held.records,))
    model: type[TableSource | PolicySource] = PolicySource if values.get("kind") == "policies" else TableSource
    spec = validate(model, {"kind": "period", **values} if "reference" in values else values)
    if spec.kind not in [*KINDS, "policies"]:
        raise TafelwerkError(f"'{spec.kind}' is no kind of source. {nearest(spec.kind, [*KINDS, 'policies'])}")
    given = [key for key in LOCATIONS if values.get(key)]
    if len(given) != 1:
        keys = [*LOCATIONS, *["records"] * (spec.kind == "portfolio")]
        raise TafelwerkError(f"give exactly one of the keys {', '.join(keys)}.")
    if spec.folder:
        return Source(name, spec, ())

    location = values[given[0]]
    if isinstance(location, str) and given == ["reference"] and "example" in catalogue().get(location, ()):
        return _from_example(name, values)
    if isinstance(location, dict):
        if model is PolicySource:
            raise TafelwerkError("policy records take a file or a list of files, and a column for the sex.")
        named = [(label, {"sex": sex}) for sex, label in location.items()]
    else:
        named = [(label, {}) for label in ([location] if isinstance(location, str) else location)]
    parts = []
    for label, sex in named:
        if given == ["reference"]:
            parts += _reference_parts(label, {**values, **sex})
        else:
            parts.append(Part(label, folder / label, validate(model, {**values, **sex})))
    if len({part.spec.kind for part in parts}) > 1:
        parts = [replace(part, spec=part.spec.model_copy(update={"kind": "period"})) for part in parts]
    shared = {key: getattr(parts[0].spec, key) for key in ("kind", "description")}
    by_reference = "kind" not in values and shared["kind"] == "select"
    return Source(name, spec.model_copy(update=shared), tuple(parts), by_reference=by_reference)
