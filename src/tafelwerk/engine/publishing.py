"""Turn a study that has passed its blocking checks into a release, and rebuild an old one."""

import dataclasses
import datetime
import hashlib
import tempfile
from pathlib import Path
from typing import Any

from tafelwerk.engine.corrections import notes_behind
from tafelwerk.engine.derivation import Derivation, Log
from tafelwerk.engine.plotting import plots_of
from tafelwerk.engine.project import RECIPE, Project
from tafelwerk.recipe.outcome import Check
from tafelwerk.recipe.sources import Source
from tafelwerk.recipe.study import RELEASE, plain
from tafelwerk.report.document.page import render
from tafelwerk.store import changes, releases, volumes
from tafelwerk.store.deliveries import Archive
from tafelwerk.store.lineage import Manifest, as_parquet, lineage_of
from tafelwerk.store.releases import Release
from tafelwerk.store.warehouse import Warehouse
from tafelwerk.tables import Table
from tafelwerk.versions import FORMAT_VERSION, code_version, digest, library_versions, package_version

REPORT = "report.html"


def input_records(derivation: Derivation) -> list[dict[str, Any]]:
    return [
        {
            "source": source.name,
            "name": file.name,
            "sha256": file.sha256,
            "bytes": file.path.stat().st_size,
            **({"role": file.role} if file.role != "data" else {}),
            "citation": source.spec_at(position).citation if file.role == "data" else "",
        }
        for source in derivation.study.sources
        for position, file in enumerate(derivation.deliveries(source))
    ]


def _step_record(derivation: Derivation, name: str) -> dict[str, Any]:
    node, outcome = derivation.study.nodes[name], derivation.outcome(name)
    what = {"source": node.spec.kind} if isinstance(node, Source) else {"method": node.declaration.name}
    return {
        "name": name,
        **what,
        "description": node.description,
        "inputs": list(node.inputs),
        "parameters": node.parameters,
        "findings": outcome.findings,
        **({"notes": outcome.notes} if outcome.notes else {}),
        "kind": outcome.table.kind,
        "rows": outcome.table.frame.height,
        "data_version": outcome.table.version,
    }


def _identity(manifest: Manifest) -> str:
    """What makes a release new. A comment in the recipe, a file's name or an upgrade that moves nothing does not."""
    return digest(
        [
            manifest["recipe"]["content"],
            manifest["methods"],
            sorted((file["source"], file["sha256"]) for file in manifest["inputs"]),
            {step["name"]: step["data_version"] for step in manifest["steps"]},
            [(c["table"], c["name"]) for c in manifest["checks"] if not c["passed"] and c["table"] != RELEASE],
        ]
    )


def _manifest(derivation: Derivation, number: int) -> Manifest:
    study, checks = derivation.study, derivation.checks()
    tables = {name: derivation.outcome(name).table for name in study.published}
    manifest: Manifest = plain(
        {
            "format_version": FORMAT_VERSION,
            "study": study.name,
            "release": number,
            "created": datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds"),
            "title": study.about.title or study.name,
            "citation": study.about.citation,
            "tafelwerk": package_version(),
            "code_version": code_version(),
            "libraries": library_versions(),
            "recipe": {"name": study.label, "sha256": hashlib.sha256(study.text).hexdigest(), "content": study.content},
            "methods": derivation.own_versions,
            "inputs": input_records(derivation),
            "steps": [_step_record(derivation, name) for name in study.nodes],
            "checks": [dataclasses.asdict(check) for check in checks],
            "tables": {
                name: {"kind": table.kind, "keys": table.keys, "meta": table.meta, "rows": table.frame.height}
                for name, table in tables.items()
            },
            "changes": None,
        }
    )
    return manifest


def current_release(derivation: Derivation, warehouse: Warehouse) -> Release | None:
    """The newest release, if nothing that the study depends on has changed since a run last confirmed it."""
    name = derivation.study.name
    latest = releases.newest(warehouse.folder, name)
    if latest and warehouse.note(name, RELEASE, derivation.state()) == _identity(latest.manifest):
        latest.verify()
        releases.make_current(warehouse.folder, latest)
        return latest
    return None


def publish(derivation: Derivation, warehouse: Warehouse) -> tuple[Release, bool]:
    """Bring the whole study up to date, and release it unless nothing changed. Says whether the release is new."""
    study = derivation.study
    latest = releases.newest(warehouse.folder, study.name)
    if latest:
        latest.verify()
    manifest = _manifest(derivation, latest.number + 1 if latest else 1)
    if latest and _identity(latest.manifest) == _identity(manifest):
        release = latest
        releases.make_current(warehouse.folder, latest)
    else:
        tables = {name: derivation.outcome(name).table for name in study.published}
        if latest:
            moved = changes.compare(latest.manifest, latest.tables(), manifest, tables, study.drift)
            verdicts = {changes.DRIFT: changes.drift_verdict(moved, study.drift)}
            if volume := volumes.verdict(latest.manifest, manifest):
                verdicts[volumes.VOLUME] = volume
            since = [dataclasses.asdict(Check.of(RELEASE, spec, verdict)) for spec, verdict in verdicts.items()]
            manifest |= {"changes": plain(moved), "checks": [*manifest["checks"], *since]}
        outcomes = {name: derivation.outcome(name) for name in study.nodes}
        plots = {name: plots_of(derivation, name) for name in (*study.nodes, RELEASE)}
        contents = {
            **{f"{name}.parquet": as_parquet(table, lineage_of(manifest, name)) for name, table in tables.items()},
            **{f"methods/{name}": derivation.project.own_methods[name] for name in derivation.own_versions},
            RECIPE: study.text,
        }
        contents[REPORT] = render(study, outcomes, manifest, plots, contents)
        release = releases.publish(warehouse.folder, manifest, contents)
    warehouse.prune(study.name, study.nodes)
    warehouse.take_note(study.name, RELEASE, derivation.state(), _identity(manifest))
    return release, release is not latest


def rebuild(warehouse: Path, release: Release, log: Log, notes: dict[str, list[str]] | None = None) -> dict[str, Table]:
    """A release's tables, derived again from its archived recipe, methods and inputs. Nothing cached is used.

    `notes` is filled with those of each table and of all that it rests on.
    """
    manifest, archive = release.manifest, Archive(warehouse)
    with tempfile.TemporaryDirectory() as folder:
        project = Project(Path(folder))
        targets = {f"methods/{name}": project.root / "methods" / name for name in manifest["methods"]}
        for name, path in {**targets, RECIPE: project.recipe(manifest["study"])}.items():
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(release.read(name))
        derivation = Derivation(project, project.study(manifest["study"]), log=log)
        for source in derivation.study.sources:
            used = [file for file in manifest["inputs"] if file["source"] == source.name]
            derivation.inputs[source.name] = [
                dataclasses.replace(archive.fetch(file["name"], file["sha256"]), role=file.get("role", "data"))
                for file in used
            ]
        tables = {name: derivation.outcome(name).table for name in manifest["tables"]}
        if notes is not None:
            notes |= {name: notes_behind(derivation, name) for name in tables}
        return tables
