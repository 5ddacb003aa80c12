"""Work out the selected part of a study, and tell Dagster what came of it."""

import re
from collections.abc import Iterator
from pathlib import PurePosixPath

import dagster as dg

from tafelwerk.engine import publishing
from tafelwerk.engine.derivation import Derivation
from tafelwerk.engine.manifests import release_checks
from tafelwerk.engine.plotting import plots_of
from tafelwerk.errors import TafelwerkError
from tafelwerk.recipe.outcome import BlockedError, Check
from tafelwerk.recipe.sources import Source
from tafelwerk.recipe.standard_checks import READABLE
from tafelwerk.recipe.study import RELEASE, own_checks
from tafelwerk.results import Verdict
from tafelwerk.store import releases
from tafelwerk.store.changes import input_changes

from . import metadata
from .specs import deliveries_key, partitions_name

Event = dg.MaterializeResult[None] | dg.AssetCheckResult


class Run:
    """One Dagster run of one study."""

    def __init__(self, context: dg.AssetExecutionContext, derivation: Derivation) -> None:
        self.context, self.derivation, self.study = context, derivation, derivation.study
        self.assets = {key.path[-1] for key in context.selected_asset_keys}
        self.checks = {(key.asset_key.path[-1], key.name) for key in context.selected_asset_check_keys}

    def _report(self, *checks: Check) -> Iterator[Event]:
        for check in checks:
            if (check.table, check.name) in self.checks:
                yield metadata.check_result(self.study.name, check)

    def _partitions(self, source: Source) -> dict[str, dict[str, str]]:
        """Make the source's partitions those of its folder, and give the ones that are still to be materialised."""
        instance, name = self.context.instance, partitions_name(self.study, source)
        files = {
            re.sub(r"[^\w .()-]|\.{3,}", "_", PurePosixPath(file.name).name) + f" {file.sha256[:8]}": file
            for file in self.derivation.deliveries(source)
            if file.role == "data"
        }
        for key in set(instance.get_dynamic_partitions(name)) - files.keys():
            instance.delete_dynamic_partition(name, key)
        instance.add_dynamic_partitions(name, list(files))
        done = instance.get_materialized_partitions(deliveries_key(self.study, source))
        return {key: {"file": file.name, "sha256": file.sha256} for key, file in files.items() if key not in done}

    def _source(self, source: Source) -> Iterator[Event]:
        latest = releases.newest(self.derivation.project.warehouse, self.study.name)
        try:
            deliveries = self.derivation.deliveries(source)
            if latest:
                before = [file for file in latest.manifest["inputs"] if file["source"] == source.name]
                now = [{"source": source.name, "name": file.name, "sha256": file.sha256} for file in deliveries]
                for file in input_changes(before, now):
                    self.derivation.log(f"{file['name']} was {file['change']} since release {latest.number}.")
            partitions = self._partitions(source) if source.spec.folder else {}
            self.derivation.outcome(source.name)
        except TafelwerkError as error:
            # The UI would show the other checks as failed too, but without a reason.
            for spec in own_checks(source):
                reason = str(error) if spec == READABLE else f"Not evaluated, since a file is at fault: {error}"
                yield from self._report(Check.of(source.name, spec, Verdict(False, reason)))
            raise
        for key, about in partitions.items():
            self.context.log_event(dg.AssetMaterialization(deliveries_key(self.study, source), None, about, key))

    def _node(self, name: str) -> Iterator[Event]:
        node = self.study.nodes[name]
        if isinstance(node, Source):
            yield from self._source(node)
        outcome = self.derivation.outcome(name)
        blocking = [check for check in outcome.checks if check.blocks]
        # A table that fails a blocking check is not recorded as materialised.
        if name in self.assets and not blocking:
            yield dg.MaterializeResult(
                asset_key=[self.study.name, name],
                metadata=metadata.plotted(plots_of(self.derivation, name))
                | metadata.measured(outcome, computed=name in self.derivation.computed),
                data_version=dg.DataVersion(outcome.table.version[:16]),
            )
        yield from self._report(*outcome.checks)
        if blocking:
            raise BlockedError(self.study.label, blocking)

    def _release(self) -> Iterator[Event]:
        warehouse = self.derivation.warehouse
        assert warehouse is not None
        if RELEASE in self.assets:
            release, new = publishing.publish(self.derivation, warehouse)
            self.context.log.info(f"Release {release.number} is {'published' if new else 'up to date'}.")
            folder = releases.current_folder(warehouse.folder, self.study.name)
            yield dg.MaterializeResult(
                asset_key=[self.study.name, RELEASE],
                metadata={
                    "release": release.number,
                    "result": "a new release" if new else "no new release, since nothing has changed",
                    "tables": ", ".join(release.manifest["tables"]),
                    "folder": dg.MetadataValue.path(folder),
                    "report": dg.MetadataValue.path(folder / publishing.REPORT),
                    "changes": dg.MetadataValue.json(release.manifest["changes"] or {}),
                    **metadata.plotted(plots_of(self.derivation, RELEASE)),
                },
                data_version=dg.DataVersion(str(release.number)),
            )
        else:
            release = releases.release(warehouse.folder, self.study.name)
        recorded = {check["name"]: Check(**check) for check in release.manifest["checks"] if check["table"] == RELEASE}
        unchecked = Verdict(
            True, "It was not compared with an earlier one." if recorded else "This is the first release."
        )
        for spec in release_checks(self.study):
            yield from self._report(recorded.get(spec.name) or Check.of(RELEASE, spec, unchecked))

    def events(self) -> Iterator[Event]:
        wanted = self.assets | {table for table, _ in self.checks}
        for name in self.study.nodes:
            if name in wanted:
                yield from self._node(name)
        checks = [
            self.derivation.check(n) for n, step in self.study.checks.items() if (step.inputs[0], n) in self.checks
        ]
        yield from self._report(*checks)
        if blocking := [check for check in checks if check.blocks]:
            raise BlockedError(self.study.label, blocking)
        if RELEASE in wanted:
            yield from self._release()
        computed = [name for name in self.study.nodes if name in self.derivation.computed]
        every = len(computed) == len(self.study.nodes)
        self.derivation.log(f"Computed {'every source and step' if every else ', '.join(computed) or 'nothing anew'}.")
