"""Show in Dagster what happens without a run: files that arrive, and approvals from the command line."""

import threading
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

import dagster as dg

from tafelwerk.delivery import Delivery
from tafelwerk.engine import status, watching
from tafelwerk.engine.derivation import source_files
from tafelwerk.engine.project import Project
from tafelwerk.errors import TafelwerkError
from tafelwerk.recipe.study import RELEASE, Study
from tafelwerk.startpage.pages import Refresh
from tafelwerk.store import approvals, releases
from tafelwerk.store.deliveries import Archive, distinct
from tafelwerk.store.warehouse import locked

from . import deliveries, standing

#: Seconds between two looks. Files are shown once two looks find them alike.
INTERVAL = 2


@dataclass
class Mirror:
    root: Path
    instance: dg.DagsterInstance
    log: Callable[[str], None]
    _recipes: str = ""
    _studies: list[Study] = field(default_factory=list)
    _seen: dict[str, str] = field(default_factory=dict)
    _shown: dict[str, str] = field(default_factory=dict)
    _approvals: dict[str, int] = field(default_factory=dict)
    _said: set[str] = field(default_factory=set)

    def last_refresh(self, study: str) -> Refresh | None:
        for record in self.instance.get_asset_records([dg.AssetKey([study, RELEASE])]):
            run = self.instance.get_run_by_id(record.asset_entry.last_run_id or "")
            if run and not run.is_success:
                return Refresh(run.run_id, failed=run.is_finished)
        return None

    def _files(self, project: Project, study: Study) -> None:
        name, signature = study.name, watching.study_signature(project, study)
        at_rest, self._seen[name] = self._seen.get(name) == signature, signature
        if not at_rest or self._shown.get(name) == signature:
            return
        archive, folders = Archive(project.warehouse), []
        for source in (each for each in study.sources if each.spec.folder):
            listed = source_files(project, name, source)
            files = [Delivery(label, path, archive.hash_of(path)) for label, path, role in listed if role == "data"]
            combine = "snapshots" if source.spec.combine == "snapshots" else "append"
            folders.append((source, distinct(files, combine, lambda line: None)))
        # The lock may restore files, which must be said. That this thread waits for it need not.
        with locked(project.warehouse, lambda line: None if "Waiting" in line else self._once(line)):
            if watching.study_signature(project, study) != signature:
                return
            newest = releases.newest(project.warehouse, name)
            released = {file["sha256"] for file in newest.manifest["inputs"]} if newest else set()
            for source, files in folders:
                for file in deliveries.show(self.instance, study, source, files).values():
                    if newest and file.sha256 not in released:
                        self._once(f"{name}: {file.name} has arrived, and is in no release yet.", file.sha256)
            self._shown[name] = signature

    def _approval(self, project: Project, study: Study) -> None:
        approval = approvals.last(project.warehouse, study.name)
        if approval and self._approvals.get(study.name) != approval.number:
            standing.restate(self.instance, releases.release(project.warehouse, study.name), approval)
            self._approvals[study.name] = approval.number

    def _once(self, line: str, version: str = "") -> None:
        if line + version not in self._said:
            self._said.add(line + version)
            self.log(line)

    def look(self) -> None:
        project = Project(self.root)
        if (recipes := watching.definitions_signature(project)) != self._recipes:
            self._recipes, self._studies = recipes, []
            for name in project.studies:
                # An invalid recipe has a failed run of its own.
                with suppress(TafelwerkError):
                    self._studies.append(project.study(name))
        for study in self._studies:
            for show in (self._approval, self._files):
                try:
                    show(project, study)
                except FileNotFoundError:
                    continue
                except (TafelwerkError, OSError) as error:
                    self._once(f"Warning: {study.name}: {error}")

    def watch(self, stop: threading.Event) -> None:
        first = True
        while not stop.wait(0 if first else INTERVAL):
            try:
                if first:
                    first = False
                    self._say_warnings()
                self.look()
            except Exception as error:
                # Dagster's history may be busy or its disk full; the next look tries again.
                self._once(f"Warning: new files and approvals may not show in Dagster: {error!r:.200}")

    def _say_warnings(self) -> None:
        """What is open when the UI starts."""
        project = Project(self.root)
        for name in status.study_names(project):
            found = status.status(project, name)
            for line in [*(standing.warnings(found.newest, found.approved) if found.newest else ()), *found.problems]:
                self.log(f"Warning: {name}: {line}")
