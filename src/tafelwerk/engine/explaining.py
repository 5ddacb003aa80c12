"""Split the change between two releases among its causes, by making the changes one after the other."""

import functools
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from tafelwerk.delivery import Delivery
from tafelwerk.engine.derivation import Derivation, Log
from tafelwerk.engine.project import Project
from tafelwerk.errors import TafelwerkError
from tafelwerk.recipe.parsing import study_of
from tafelwerk.recipe.sources import LOCATIONS, Source
from tafelwerk.store import changes
from tafelwerk.store.changes import Record
from tafelwerk.store.lineage import Manifest, ancestry
from tafelwerk.store.releases import Release
from tafelwerk.store.warehouse import Borrowed, borrowed
from tafelwerk.tables import Table
from tafelwerk.versions import code_version

SOFTWARE, METHODS = "software", "own methods"
#: The keys of a source that say which files it has, and so change with its data.
_FILES = (*LOCATIONS, "claims", "prepare")
_NO_EFFECT = ("description", "citation", "publish")
#: A run reads at most so many bytes again for the waterfall in its report, which takes a few seconds.
BYTES_IN_A_RUN = 32_000_000


@dataclass(frozen=True)
class Side:
    """A release or a draft, with what it was made of."""

    manifest: Manifest
    tables: Mapping[str, Table]
    methods: Mapping[str, bytes]
    #: Files that may not be in the archive.
    deliveries: Mapping[str, Sequence[Delivery]] = field(default_factory=dict)

    @classmethod
    def of(cls, release: Release) -> "Side":
        return cls(release.manifest, release.tables(), release.methods())

    def keys(self, name: str) -> Record:
        recipe = self.manifest["recipe"]["content"]
        given = recipe.get("sources", {}).get(name) or recipe.get("steps", {}).get(name, {})
        return {key: value for key, value in given.items() if key not in _NO_EFFECT}

    def files(self, name: str) -> list[Record]:
        return [file for file in self.manifest["inputs"] if file["source"] == name]

    def data(self, name: str) -> list[object]:
        """A file's name counts too, since it may give the order, a day of extract or a column."""
        return [*((file["name"], file["sha256"]) for file in self.files(name)), *map(self.keys(name).get, _FILES)]


def _data(name: str) -> str:
    return f"{name}: data"


def _parameters(name: str) -> str:
    return f"{name}: parameters"


def _without_files(keys: Record) -> Record:
    return {key: value for key, value in keys.items() if key not in _FILES}


class _Path:
    """The studies that lie between two sides. Each is known by the causes that have come into it."""

    def __init__(self, project: Project, cache: Borrowed, old: Side, new: Side, tables: Collection[str]) -> None:
        self.project, self.cache, self.old, self.new, self.tables = project, cache, old, new, tables
        self.then, self.now = (ancestry(side.manifest, tables) for side in (old, new))
        self.bytes_left = float("inf")
        self._with_methods = functools.cache(self._project)

    def causes(self) -> Iterator[str]:
        """A source or step that only one side has counts with the step that takes it up or drops it."""
        old, new, shared = self.old, self.new, [name for name in self.now if name in self.then]
        sources = [name for name in shared if "source" in self.now[name] and "source" in self.then[name]]
        for name in sources:
            if old.data(name) != new.data(name):
                yield _data(name)
            if _without_files(old.keys(name)) != _without_files(new.keys(name)):
                yield _parameters(name)
        if any(new.methods.get(name, text) != text for name, text in old.methods.items()):
            yield METHODS
        yield from (_parameters(name) for name in shared if name not in sources and old.keys(name) != new.keys(name))

    def with_new_sources(self, cause: str) -> list[str]:
        """A step that takes up a new or renamed source brings that source's data with it."""
        names = [name for name in self.now if _parameters(name) == cause]
        for name in names:
            names += [needed for needed in self.now[name]["inputs"] if needed not in (*self.then, *names)]
        return [*(_data(name) for name in names[1:] if "source" in self.now[name]), cause]

    def _project(self, changed: bool) -> Project:
        old, new = self.old.methods, self.new.methods
        return self.project.with_methods({**old, **new} if changed else {**new, **old})

    def _side(self, name: str, cause: str, made: Collection[str]) -> Side:
        return self.new if cause in made or name not in self.then else self.old

    def _recipe(self, made: Collection[str]) -> Record:
        recipe: Record = {"sources": {}, "steps": {}}
        names = list(self.tables)
        for name in names:
            side = self._side(name, _parameters(name), made)
            step, keys = (self.now if side is self.new else self.then)[name], side.keys(name)
            names += [needed for needed in step["inputs"] if needed not in names]
            if "source" in step and not step["inputs"] and (files := self._files_side(name, made)) is not side:
                keys = _without_files(keys) | {k: value for k, value in files.keys(name).items() if k in _FILES}
            # A reference table that a step names has no keys of its own.
            if keys:
                published = name in side.manifest["tables"]
                recipe["sources" if "source" in step else "steps"][name] = {**keys, "publish": published}
        return recipe

    def _files_side(self, name: str, made: Collection[str]) -> Side:
        both = self.old.files(name) and self.new.files(name)
        return self._side(name, _data(name), made) if both else self.old if self.old.files(name) else self.new

    def _supply(self, derivation: Derivation, source: Source, side: Side) -> None:
        name, archive, files = source.name, self.cache.archive, side.files(source.name)
        derivation.inputs[name] = side.deliveries.get(name) or archive.listed(files)
        readers = [name, *derivation.study.portfolios(name)]
        if not all(self.cache.recall(derivation.study.name, each, derivation.fingerprint(each)) for each in readers):
            if (size := sum(file["bytes"] for file in files)) > self.bytes_left:
                raise _TooMuchError
            self.bytes_left -= size
            if name not in side.deliveries:
                derivation.inputs[name] = archive.fetched(files)

    def derive(self, made: Collection[str]) -> dict[str, Table]:
        project, name = self._with_methods(METHODS in made), self.new.manifest["study"]
        study = study_of(self._recipe(made), project.recipe(name), project.registry, name=name, label=name)
        derivation = Derivation(project, study, self.cache)
        for source in (each for each in study.sources if not each.inputs):
            self._supply(derivation, source, self._files_side(source.name, made))
        return {table: replace(derivation.outcome(table).table, name=table) for table in self.tables}


class _TooMuchError(TafelwerkError):
    """More records than a run should read again."""


def split(
    project: Project,
    cache: Borrowed,
    old: Side,
    new: Side,
    *,
    most_bytes: float = float("inf"),
    log: Log = lambda _: None,
) -> Record:
    """The `effects` with their `causes`, the `order` of these, and `notes` on any that could not be told apart."""
    drift = changes.drift_of(new.manifest)
    sticks = [
        ({"table": name, **about}, measure)
        for name, table in new.tables.items()
        if name in old.tables and not table.frame.equals(old.tables[name].frame)
        for about, measure in changes.yardsticks(old.tables[name], table, drift)
    ]

    def measured(tables: Mapping[str, Table]) -> list[float]:
        return [measure(tables[about["table"]]) for about, measure in sticks]

    path = _Path(project, cache, old, new, dict.fromkeys(about["table"] for about, _ in sticks))
    path.bytes_left = most_bytes
    causes, first, last = list(path.causes()) if sticks else [], measured(old.tables), measured(new.tables)
    versions = [side.manifest["code_version"] for side in (old, new)]
    # Today's software stands in between: it takes over from that of the old side, and hands over to that of the new.
    stages = causes
    if not causes:
        stages = [SOFTWARE] * bool(sticks)
    elif len(causes) > 1 or versions[0] != versions[1]:
        stages = [SOFTWARE] * (versions[0] != code_version()) + causes + [SOFTWARE] * (versions[1] != code_version())

    parts: dict[str, list[float]] = {}
    reached, pending, notes = first, list[str](), []
    for position, stage in enumerate(stages, 1):
        pending.append(stage)
        try:
            if position < len(stages):
                log(f"Deriving the study with the change in {stage}.")
            figures = measured(path.derive(stages[:position])) if position < len(stages) else last
        except _TooMuchError:
            notes.append(f"To tell '{stage}' from what follows, `tafelwerk explain` reads the records again.")
            continue
        except TafelwerkError as error:
            log(f"Warning: {error}")
            notes.append(f"The study cannot be derived after '{stage}' alone, so that counts with what follows.")
            continue
        name = " + ".join(dict.fromkeys(part for cause in pending for part in path.with_new_sources(cause)))
        earlier = parts.get(name, [0.0] * len(sticks))
        parts[name] = [part + (after - before) for part, before, after in zip(earlier, reached, figures, strict=True)]
        reached, pending = figures, []
    if versions[0] == versions[1] and not any(parts.get(SOFTWARE, ())):
        parts.pop(SOFTWARE, None)
    effects: list[dict[str, Any]] = [
        {**about, "before": first[n], "after": last[n], "causes": {name: part[n] for name, part in parts.items()}}
        for n, (about, _) in enumerate(sticks)
    ]
    return {"order": list(parts), "effects": effects, "notes": notes, "interest": drift.interest}


def explain(project: Project, before: Release, after: Release, log: Log = lambda line: None) -> Record:
    """As `split`, for two releases. This takes the warehouse's lock if it has anything to derive."""
    old, new = Side.of(before), Side.of(after)
    stored = after.manifest["changes"] or {}
    if stored.get("since") == before.number and not stored.get("explanation", {"notes": True})["notes"]:
        after.verify_manifest()
        return dict(stored["explanation"])
    with borrowed(project.warehouse, log) as cache:
        return split(project, cache, old, new, log=log)
