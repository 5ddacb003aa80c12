"""One study, worked out on demand. Asking for a table brings everything that it rests on up to date."""

import functools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path

from tafelwerk.delivery import Delivery, DeliveryError, Role
from tafelwerk.engine.project import RECIPE, Project
from tafelwerk.errors import TafelwerkError, located
from tafelwerk.recipe.evaluate import evaluate_check, evaluate_step
from tafelwerk.recipe.loading import load_portfolio, load_source
from tafelwerk.recipe.outcome import BlockedError, Check, Outcome
from tafelwerk.recipe.parsing import load_study
from tafelwerk.recipe.sources import PolicySource, Source, settings
from tafelwerk.recipe.standard_checks import READABLE
from tafelwerk.recipe.study import Step, Study
from tafelwerk.results import Verdict
from tafelwerk.store.deliveries import Archive, distinct, in_place, listing
from tafelwerk.store.releases import Release
from tafelwerk.store.warehouse import Warehouse
from tafelwerk.tables import Table
from tafelwerk.toolkit.years import dated, off_centre
from tafelwerk.versions import code_version, digest

Log = Callable[[str], None]
_DATA_SUFFIXES = (".csv", ".tsv", ".parquet", ".xlsx", ".xls", ".ods", ".gz")


def source_files(project: Project, study: str, source: Source) -> list[tuple[str, Path, Role]]:
    """A source's files, each with the name that the user knows it by. Any claims and query come last."""
    attached = list(_attached(project, study, source.spec)) if isinstance(source.spec, PolicySource) else []
    if folder := source.spec.folder:
        others = {path.resolve() for _, path, _ in attached}
        listed = listing(project.data / folder).items()
        own = [(f"data/{folder}/{name}", path) for name, path in listed if not others or path.resolve() not in others]
    else:
        prefix = f"pipelines/{study}/" if source.spec.file else ""
        own = [(part.name if Path(part.name).is_absolute() else prefix + part.name, part.path) for part in source.parts]
    return [*((name, path, "data") for name, path in own), *attached]


def _attached(project: Project, study: str, spec: PolicySource) -> Iterator[tuple[str, Path, Role]]:
    """The files of `claims` and `prepare`. Claims are personal data, and so may lie under data/ instead."""
    labels: list[tuple[str, Role]] = [(label, "claims") for label in spec.claims]
    for label, role in labels + ([(spec.prepare, "prepare")] if spec.prepare else []):
        name, path = f"pipelines/{study}/{label}", project.recipe(study).parent / label
        if Path(label).is_absolute():
            name = label
        elif not path.exists() and (project.data / label).exists():
            name, path = f"data/{label}", project.data / label
        inside = listing(path) if role == "claims" else {}
        yield from [(f"{name.rstrip('/')}/{each}", file, role) for each, file in inside.items()] or [(name, path, role)]


def node_version(project: Project, node: Source | Step) -> str:
    """A hash of a source's or step's code and parameters."""
    if isinstance(node, Source):
        return digest([code_version(), node.parameters, [settings(part.spec) for part in node.parts]])
    keys = [node.declaration.name, node.sexes, node.publish, node.per, node.study_classes, node.annuity_use]
    return digest([code_version(), project.versions_for([node]), keys, node.parameters])


class Derivation:
    """With a warehouse, inputs are archived and a result is reused for as long as its fingerprint holds."""

    def __init__(
        self, project: Project, study: Study, warehouse: Warehouse | None = None, log: Log = lambda line: None
    ) -> None:
        self.project, self.study, self.warehouse, self.log = project, study, warehouse, log
        #: The sources and steps that were not reused.
        self.computed: set[str] = set()
        #: Each source's files, fixed at the first look.
        self.inputs: dict[str, Sequence[Delivery]] = {}
        self.own_versions = project.versions_for([*study.nodes.values(), *study.checks.values()])
        self.outcome = functools.cache(self._outcome)
        self.check = functools.cache(self._check)

    def deliveries(self, source: Source) -> Sequence[Delivery]:
        if source.name not in self.inputs:
            with located(self.study.place("source", source.name)):
                self.inputs[source.name] = self._gather(source)
        return self.inputs[source.name]

    def _gather(self, source: Source) -> list[Delivery]:
        take = self.warehouse.take if self.warehouse else in_place
        found = []
        for name, path, role in source_files(self.project, self.study.name, source):
            if not path.is_file():
                raise DeliveryError(f"there is no file {name}. Put it there, or correct the recipe.", name)
            found.append(replace(take(name, path), role=role))
        if not source.inputs and all(file.role != "data" for file in found):
            raise TafelwerkError(f"there is no file in data/{source.spec.folder}/. Put the deliveries there.")
        return distinct(found, source.spec.combine, self.log) if source.spec.folder else found

    def fingerprint(self, name: str) -> str:
        """A hash of all that a result depends on: inputs, parameters and code."""
        node = self.study.nodes[name]
        files = [(file.name, file.sha256) for file in self.deliveries(node)] if isinstance(node, Source) else []
        # A portfolio rests on the records themselves, of which their experience does not tell all.
        tables = [
            self.fingerprint(n) if isinstance(node, Source) else self.outcome(n).table.version for n in node.inputs
        ]
        return digest([node_version(self.project, node), files, tables])

    def state(self) -> str:
        """A hash of all that the whole study depends on, found without reading any table."""
        inputs = {source.name: self.fingerprint(source.name) for source in self.study.sources}
        return digest([code_version(), self.own_versions, self.study.content, inputs])

    def _tables(self, step: Source | Step) -> dict[str, Table]:
        outcomes = {name: self.outcome(name) for name in step.inputs}
        if blocking := [check for outcome in outcomes.values() for check in outcome.checks if check.blocks]:
            raise BlockedError(self.study.label, blocking, self.study.places)
        return {name: outcome.table for name, outcome in outcomes.items()}

    def _compute(self, node: Source | Step) -> Outcome:
        if isinstance(node, Step):
            tables = self._tables(node)
            with located(self.study.place("step", node.name)):
                return evaluate_step(node, tables)
        if not node.inputs:
            return self._load(node)
        [name] = self._tables(node)
        records, loaded = self.study.nodes[name], self.outcome(name)
        assert isinstance(records, Source)
        if not loaded.derived:
            loaded = self._load(records)
        with located(f"{self.study.label}: source '{node.name}'"):
            return load_portfolio(node, records, loaded)

    def _load(self, node: Source) -> Outcome:
        deliveries, portfolio = self.deliveries(node), bool(self.study.portfolios(node.name))
        cache, rejects = self.warehouse.workspace(self.study.name, node.name) if self.warehouse else (None, None)
        with located(self.study.place("source", node.name)):
            try:
                outcome = load_source(node, deliveries, cache=cache, rejects=rejects, log=self.log, portfolio=portfolio)
            except DeliveryError as error:
                if node.spec.folder and error.name and not error.name.lower().endswith(_DATA_SUFFIXES):
                    error.args = (f"{error} If it is no delivery, move it out of data/{node.spec.folder}/.",)
                raise
        readable = Verdict(True, f"Files read: {len(deliveries)}.")
        table = dated(outcome.table)
        checks = (Check.of(node.name, READABLE, readable), *outcome.checks)
        return replace(outcome, table=table, checks=checks, notes=(*outcome.notes, *off_centre(table)))

    def _outcome(self, name: str) -> Outcome:
        # Reasons are put on afterwards, so that a changed one neither recomputes a table nor comes from the cache.
        outcome = self._reused_or_computed(name)
        return replace(outcome, checks=tuple(check.accepting(self.study.reasons) for check in outcome.checks))

    def _reused_or_computed(self, name: str) -> Outcome:
        fingerprint = self.fingerprint(name)
        if self.warehouse and (known := self.warehouse.recall(self.study.name, name, fingerprint)):
            return known
        outcome = self._compute(self.study.nodes[name])
        self.computed.add(name)
        for note in outcome.notes:
            self.log(f"{name}: {note}")
        if self.warehouse:
            self.warehouse.remember(self.study.name, name, fingerprint, outcome)
        return outcome

    def _check(self, name: str) -> Check:
        step = self.study.checks[name]
        tables = self._tables(step)
        with located(self.study.place("check", name)):
            return evaluate_check(step, tables).accepting(self.study.reasons)

    def published(self) -> dict[str, Table]:
        return {name: self.outcome(name).table for name in self.study.published}

    def checks(self) -> list[Check]:
        """Work out the whole study and give every check. Raises if a blocking one fails."""
        checks = [check for name in self.study.nodes for check in self.outcome(name).checks]
        if not any(check.blocks for check in checks):
            checks += [self.check(name) for name in self.study.checks]
        if blocking := [check for check in checks if check.blocks]:
            raise BlockedError(self.study.label, blocking, self.study.places)
        return checks


def archived(project: Project, release: Release, log: Log = lambda line: None) -> Derivation:
    """A release's study, with its own recipe, methods and archived inputs. Nothing cached is used."""
    project, name = project.with_methods(release.methods()), release.manifest["study"]
    label = f"pipelines/{name}/{RECIPE}"
    study = load_study(project.recipe(name), project.registry, label=label, read=release.read)
    derivation, archive = Derivation(project, study, log=log), Archive(project.warehouse)
    for source in study.sources:
        used = [file for file in release.manifest["inputs"] if file["source"] == source.name]
        derivation.inputs[source.name] = archive.fetched(used)
    return derivation
