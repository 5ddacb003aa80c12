"""The record of a derivation, and of how it differs from a release."""

import datetime
import hashlib
from collections.abc import Mapping
from typing import Any

from tafelwerk.engine.derivation import Derivation
from tafelwerk.recipe.outcome import Check
from tafelwerk.recipe.sources import Source
from tafelwerk.recipe.study import RELEASE, Study, plain
from tafelwerk.results import CheckSpec
from tafelwerk.store import changes, volumes
from tafelwerk.store.lineage import Manifest
from tafelwerk.tables import Table
from tafelwerk.versions import FORMAT_VERSION, code_version, library_versions, package_version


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


def manifest_of(derivation: Derivation, number: int | None) -> Manifest:
    """Work out the whole study. A draft has no number."""
    study, checks = derivation.study, derivation.checks()
    tables = derivation.published()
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
            "checks": [check.record() for check in checks],
            "tables": {
                name: {"kind": table.kind, "keys": table.keys, "meta": table.meta, "rows": table.frame.height}
                for name, table in tables.items()
            },
            "changes": None,
        }
    )
    return manifest


def release_checks(study: Study) -> list[CheckSpec]:
    """The checks that hold a release against an earlier one."""
    kinds = {source.spec.kind for source in study.sources}
    return [changes.DRIFT, *[volumes.VOLUME] * ("policies" in kinds)]


def compared(derivation: Derivation, manifest: Manifest, before: Manifest, old: Mapping[str, Table]) -> Manifest:
    """The manifest with its changes since another, and with the checks on them."""
    drift = derivation.study.drift
    moved = changes.compare(before, old, manifest, derivation.published(), drift)
    verdicts = {changes.DRIFT: changes.drift_verdict(moved, drift), volumes.VOLUME: volumes.verdict(before, manifest)}
    since = [Check.of(RELEASE, spec, verdict).record() for spec, verdict in verdicts.items() if verdict]
    return {**manifest, "changes": plain(moved), "checks": [*manifest["checks"], *since]}
