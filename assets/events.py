"""Work out the selected part of a study, and tell Dagster what came of it."""

from collections.abc import Iterator
from contextlib import suppress

import dagster as dg

from tafelwerk.delivery import Delivery, DeliveryError
from tafelwerk.engine import publishing, watching
from tafelwerk.engine.derivation import Derivation
from tafelwerk.engine.manifests import release_checks
from tafelwerk.engine.plotting import plots_of
from tafelwerk.errors import TafelwerkError
from tafelwerk.recipe.outcome import BlockedError, Check
from tafelwerk.recipe.sources import Source
from tafelwerk.recipe.standard_checks import READABLE
from tafelwerk.recipe.study import RELEASE, own_checks, plain
from tafelwerk.results import Verdict
from tafelwerk.startpage.causes import causes, file_cause
from tafelwerk.store import approvals, releases
from tafelwerk.store.baseline import failed_checks
from tafelwerk.store.changes import input_changes

from . import deliveries, metadata, standing
from .runs import name_run
from .specs import deliveries_key

Event = dg.MaterializeResult[None] | dg.AssetCheckResult


class Run:
    """One Dagster run of one study."""

    def __init__(self, context: dg.AssetExecutionContext, derivation: Derivation) -> None:
        self.context, self.derivation, self.study = context, derivation, derivation.study
        self.assets = {key.path[-1] for key in context.selected_asset_keys}
        self.checks = {(key.asset_key.path[-1], key.name) for key in context.selected_asset_check_keys}
        #: What differs from the newest release, as far as the run has looked.
        self.causes: list[str] = []

    def _report(self, *checks: Check) -> Iterator[Event]:
        for check in checks:
            if (check.table, check.name) in self.checks:
                yield metadata.check_result(self.study.name, check)

    def _source(self, source: Source) -> Iterator[Event]:
        latest = releases.newest(self.derivation.project.warehouse, self.study.name)
        asset, unread = deliveries_key(self.study, source), dict[str, Delivery]()
        try:
            files = self.derivation.deliveries(source)
            if latest:
                before = [file for file in latest.manifest["inputs"] if file["source"] == source.name]
                now = [{"source": source.name, "name": file.name, "sha256": file.sha256} for file in files]
                for file in input_changes(before, now):
                    self.causes.append(file_cause(file))
                    self.derivation.log(f"{file['name']} was {file['change']} since release {latest.number}.")
            if source.spec.folder:
                unread = deliveries.show(self.context.instance, self.study, source, files)
            self.derivation.outcome(source.name)
        except TafelwerkError as error:
            for key, delivery in unread.items():
                if delivery.name == error.name if isinstance(error, DeliveryError) else delivery.name in str(error):
                    deliveries.mark_failed(self.context, asset, key)
            # The UI would show the other checks as failed too, but without a reason.
            for spec in own_checks(source):
                reason = str(error) if spec == READABLE else f"Not evaluated, since a file is at fault: {error}"
                yield from self._report(Check.of(source.name, spec, Verdict(False, reason)))
            raise
        for key, delivery in unread.items():
            about = {"file": delivery.name, "sha256": delivery.sha256}
            self.context.log_event(dg.AssetMaterialization(asset, None, about, key))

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
            raise BlockedError(self.study.label, blocking, self.study.places)

    def _release(self) -> Iterator[Event]:
        warehouse = self.derivation.warehouse
        assert warehouse is not None
        if RELEASE in self.assets:
            release, new = publishing.publish(self.derivation, warehouse)
            self.context.log.info(f"Release {release.number} is {'published' if new else 'up to date'}.")
            if new:
                name_run(self.context, str(release.number), causes(release.manifest["changes"]))
            else:
                name_run(self.context, f"{release.number}, unchanged", self.causes or ["nothing has changed"])
            folder = releases.current_folder(warehouse.folder, self.study.name)
            yield dg.MaterializeResult(
                asset_key=[self.study.name, RELEASE],
                metadata={
                    "release": release.number,
                    "result": "a new release" if new else "no new release, since nothing has changed",
                    "tables": ", ".join(release.manifest["tables"]),
                    "folder": dg.MetadataValue.path(folder),
                    "report": dg.MetadataValue.path(folder / publishing.REPORT),
                    **metadata.links(self.study.name, release.number),
                    "changes": dg.MetadataValue.json(release.manifest["changes"] or {}),
                    **metadata.plotted(plots_of(self.derivation, RELEASE)),
                },
                data_version=dg.DataVersion(str(release.number)),
            )
        else:
            release = releases.release(warehouse.folder, self.study.name)
        approval = approvals.last_intact(warehouse.folder, self.study.name)
        checks = [*release.checks, *failed_checks(release, approval)]
        recorded = {check.name: check for check in checks if check.table == RELEASE}
        unchecked = Verdict(
            True, "It was not compared with an earlier one." if recorded else "This is the first release."
        )
        for spec in release_checks(self.study):
            yield from self._report(recorded.get(spec.name) or Check.of(RELEASE, spec, unchecked))
        if (RELEASE, standing.NO_OPEN_WARNINGS) in self.checks:
            yield standing.summary(release, approval)
        if approval and approval.release == release.number:
            standing.restate(self.context.instance, release, approval)
        for line in standing.warnings(release, approval):
            self.context.log.warning(line)

    def _check(self, name: str) -> Iterator[Event]:
        yield from self._report(check := self.derivation.check(name))
        if check.blocks:
            raise BlockedError(self.study.label, [check], self.study.places)

    def _tables(self, wanted: set[str]) -> Iterator[Event]:
        """Go on past a fault, since Dagster marks as failed every asset that a failed run has left out."""
        work = [
            (name, node.inputs, self._node(name) if name in wanted else ()) for name, node in self.study.nodes.items()
        ]
        work += [
            ("", step.inputs, self._check(name))
            for name, step in self.study.checks.items()
            if (step.inputs[0], name) in self.checks
        ]
        broken, errors = set[str](), dict[str, TafelwerkError]()
        for name, inputs, events in work:
            if broken.intersection(inputs):
                broken.add(name)
                continue
            try:
                yield from events
            except TafelwerkError as error:
                broken.add(name)
                errors[str(error)] = error
        if errors:
            raise TafelwerkError("\n".join(errors)) if len(errors) > 1 else errors.popitem()[1]

    def _failed(self) -> None:
        project, warehouse = self.derivation.project, self.derivation.warehouse
        assert warehouse is not None
        with suppress(TafelwerkError):
            latest = releases.newest(project.warehouse, self.study.name)
            if latest and latest.manifest["recipe"]["content"] != plain(self.study.content):
                self.causes.append("the recipe edited")
        name_run(self.context, "none, failed", self.causes or ["a refresh"])
        # Once the fault is gone, the files may be the newest release's again. It still takes a run to clear the red.
        watching.mark_released(project, self.study, "")
        warehouse.take_note(self.study.name, RELEASE, "", None)

    def events(self) -> Iterator[Event]:
        wanted = self.assets | {table for table, _ in self.checks}
        try:
            yield from self._tables(wanted)
            if RELEASE in wanted:
                yield from self._release()
        except TafelwerkError:
            self._failed()
            raise
        if RELEASE not in self.assets:
            name_run(self.context, "none", [f"only {', '.join(sorted(wanted))}"])
        computed = [name for name in self.study.nodes if name in self.derivation.computed]
        every = len(computed) == len(self.study.nodes)
        self.derivation.log(f"Computed {'every source and step' if every else ', '.join(computed) or 'nothing anew'}.")
