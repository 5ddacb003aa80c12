"""Turn a study that has passed its blocking checks into a release, and rebuild an old one."""

from collections.abc import Sequence
from pathlib import Path

from tafelwerk.engine.corrections import notes_behind
from tafelwerk.engine.derivation import Derivation, Log, archived
from tafelwerk.engine.manifests import compared, explained, manifest_of
from tafelwerk.engine.plotting import plots_of
from tafelwerk.engine.project import RECIPE, Project
from tafelwerk.recipe.study import RELEASE
from tafelwerk.report.charts.drawing import Plot
from tafelwerk.report.document.page import render
from tafelwerk.store import releases
from tafelwerk.store.lineage import Manifest, as_parquet, lineage_of
from tafelwerk.store.releases import Release
from tafelwerk.store.warehouse import Warehouse
from tafelwerk.tables import Table
from tafelwerk.versions import digest

REPORT = releases.REPORT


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


def current_release(derivation: Derivation, warehouse: Warehouse) -> Release | None:
    """The newest release, if nothing that the study depends on has changed since a run last confirmed it."""
    name = derivation.study.name
    latest = releases.newest(warehouse.folder, name)
    if latest and warehouse.note(name, RELEASE, derivation.state()) == _identity(latest.manifest):
        latest.verify()
        releases.make_current(warehouse.folder, latest)
        return latest
    return None


def contents_of(derivation: Derivation, manifest: Manifest, against_old: Sequence[Plot] = ()) -> dict[str, bytes]:
    """The files of a release or a draft, by name."""
    study, tables = derivation.study, derivation.published()
    outcomes = {name: derivation.outcome(name) for name in study.nodes}
    plots = {name: plots_of(derivation, name) for name in (*study.nodes, RELEASE)}
    contents = {
        **{f"{name}.parquet": as_parquet(table, lineage_of(manifest, name)) for name, table in tables.items()},
        **{f"methods/{name}": derivation.project.own_methods[name] for name in derivation.own_versions},
        RECIPE: study.text,
        **study.included,
    }
    return {**contents, REPORT: render(study, outcomes, manifest, plots, contents, against_old)}


def publish(derivation: Derivation, warehouse: Warehouse) -> tuple[Release, bool]:
    """Bring the whole study up to date, and release it unless nothing changed. Says whether the release is new."""
    study = derivation.study
    latest = releases.newest(warehouse.folder, study.name)
    if latest:
        latest.verify()
    manifest = manifest_of(derivation, latest.number + 1 if latest else 1)
    if latest and _identity(latest.manifest) == _identity(manifest):
        release = latest
        releases.make_current(warehouse.folder, latest)
    else:
        if latest:
            manifest = explained(derivation, compared(derivation, manifest, latest.manifest, latest.tables()), latest)
        release = releases.publish(warehouse.folder, manifest, contents_of(derivation, manifest))
    warehouse.prune(study.name, study.nodes)
    warehouse.take_note(study.name, RELEASE, derivation.state(), _identity(manifest))
    return release, release is not latest


def rebuild(warehouse: Path, release: Release, log: Log, notes: dict[str, list[str]] | None = None) -> dict[str, Table]:
    """A release's tables, derived again from its archived recipe, methods and inputs. Nothing cached is used.

    `notes` is filled with those of each table and of all that it rests on.
    """
    derivation = archived(Project(warehouse.parent), release, log)
    tables = {name: derivation.outcome(name).table for name in release.manifest["tables"]}
    if notes is not None:
        notes |= {name: notes_behind(derivation, name) for name in tables}
    return tables
