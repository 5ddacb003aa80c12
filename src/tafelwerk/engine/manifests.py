"""The record of a derivation, and of how it differs from a release."""

import datetime
import functools
import hashlib
from collections.abc import Mapping
from typing import Any

from tafelwerk.engine.derivation import Derivation, archived
from tafelwerk.engine.explaining import BYTES_IN_A_RUN, Side, split
from tafelwerk.engine.project import RECIPE
from tafelwerk.errors import TafelwerkError
from tafelwerk.recipe.outcome import Check
from tafelwerk.recipe.sources import Source
from tafelwerk.recipe.study import RELEASE, Study, plain
from tafelwerk.results import CheckSpec, Verdict
from tafelwerk.store import approvals, baseline, changes, new_experience, volumes
from tafelwerk.store.changes import Record
from tafelwerk.store.lineage import Manifest, ancestry
from tafelwerk.store.new_experience import NEW_EXPERIENCE
from tafelwerk.store.releases import Release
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
        **({"years": new_experience.years_of(outcome.table)} if outcome.table.kind == "experience" else {}),
        "rows": outcome.table.frame.height,
        "data_version": outcome.table.version,
    }


def recipe_record(study: Study) -> dict[str, Any]:
    folder = study.label.removesuffix(RECIPE)
    included = {folder + name: hashlib.sha256(text).hexdigest() for name, text in study.included.items()}
    record = {"name": study.label, "sha256": hashlib.sha256(study.text).hexdigest(), "content": study.content}
    return {**record, "included": included} if included else record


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
            "recipe": recipe_record(study),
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
    experience = any(node.kind == "experience" for node in study.nodes.values())
    return [changes.DRIFT, *[volumes.VOLUME, NEW_EXPERIENCE] * experience]


def _years_seen(derivation: Derivation, approved: Release, step: Record) -> list[int]:
    """Where an early release does not tell the years of its experience, its small files are read again."""
    behind = ancestry(approved.manifest, [step["name"]]).values()
    if "years" in step or any(each.get("source") == "policies" for each in behind):
        return new_experience.years_stated(step)
    return new_experience.years_of(archived(derivation.project, approved).outcome(step["name"]).table)


def _against_approved(derivation: Derivation, manifest: Manifest) -> tuple[int | None, baseline.Verdicts]:
    warehouse = derivation.project.warehouse
    try:
        if not (approval := approvals.last(warehouse, derivation.study.name)):
            return None, {}
        approved = approvals.release_of(warehouse, approval)
        seen = functools.partial(_years_seen, derivation, approved)
        return approved.number, baseline.verdicts(
            approved, manifest, derivation.published(), lambda name: derivation.outcome(name).table, seen
        )
    except TafelwerkError as error:
        return None, baseline.incomparable(error)


def compared(derivation: Derivation, manifest: Manifest, before: Manifest, old: Mapping[str, Table]) -> Manifest:
    """The manifest with its changes since another, and with the checks on them.

    These fail also on a move from the approved release, or else any further release would clear the warning.
    """
    drift = derivation.study.drift
    moved = changes.compare(before, old, manifest, derivation.published(), drift)
    verdicts = {changes.DRIFT: changes.drift_verdict(moved, drift), volumes.VOLUME: volumes.verdict(before, manifest)}
    approved, found = _against_approved(derivation, manifest)
    for spec, further in found.items():
        first = verdicts.get(spec)
        if not first or (further and not further.passed and approved == before["release"]):
            verdicts[spec] = further
        elif further and not further.passed:
            message = f"{first.message} Against the approved release: {further.message}"
            verdicts[spec] = Verdict(False, message, first.offending or further.offending)
    since = [Check.of(RELEASE, spec, verdict).record() for spec, verdict in verdicts.items() if verdict]
    return {**manifest, "changes": {**plain(moved), "approved": approved}, "checks": [*manifest["checks"], *since]}


def explained(derivation: Derivation, manifest: Manifest, before: Release) -> Manifest:
    """A compared manifest with the causes of its changes, as far as they can be had in a few seconds."""
    assert derivation.warehouse
    methods = {name: derivation.project.own_methods[name] for name in derivation.own_versions}
    sides = Side.of(before), Side(manifest, derivation.published(), methods, derivation.inputs)
    found = split(derivation.project, derivation.warehouse.lent(), *sides, most_bytes=BYTES_IN_A_RUN)
    return {**manifest, "changes": {**manifest["changes"], "explanation": found}}
