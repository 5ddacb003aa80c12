"""Approvals, which are only ever added, and the copy of the release that the last one names.

An approval is written in a folder of its own beside the releases, and exists once that folder is renamed. Only then
is approved/<study>/ exchanged, as a whole. `recover` repeats this second half.
"""

import hashlib
import json
import shutil
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from tafelwerk.errors import TafelwerkError
from tafelwerk.recipe.outcome import Check
from tafelwerk.store import files, releases
from tafelwerk.store.lineage import require_known_format
from tafelwerk.store.releases import MANIFEST, REPORT, SEAL, Release, is_sealed, sealed
from tafelwerk.versions import FORMAT_VERSION, sha256_of

RECORD = "approval.json"
#: Stands for the approved release wherever a release's number is asked for.
APPROVED = "approved"


@dataclass(frozen=True)
class Approval:
    """`number` counts a study's approvals. `reasons` has one for each failed check, by TABLE.CHECK."""

    number: int
    release: int
    by: str
    at: str
    note: str
    reasons: Mapping[str, str]
    folder: Path
    record: Mapping[str, Any]


def approved_folder(warehouse: Path, study: str) -> Path:
    return warehouse / "approved" / study


def _folder(warehouse: Path, study: str, number: int) -> Path:
    return warehouse / "releases" / study / "approvals" / f"{number:04}"


def _approval(folder: Path, record: Mapping[str, Any]) -> Approval:
    reasons = {each["check"]: each["reason"] for each in record["accepted"]}
    facts = {key: record[key] for key in ("release", "by", "at", "note")}
    return Approval(record["approval"], **facts, reasons=reasons, folder=folder, record=record)


def _read(path: Path) -> dict[str, Any] | None:
    try:
        record: dict[str, Any] = json.loads(path.read_bytes())
        return record if is_sealed(record) else None
    except (FileNotFoundError, ValueError, KeyError, TypeError, AttributeError):
        return None


def history(warehouse: Path, study: str) -> list[Approval]:
    """Every approval, the first first. Each holds the hash of the one before, so that none goes missing unseen."""
    # The copy is read first, since another process may be adding an approval.
    copy = _read(approved_folder(warehouse, study) / RECORD) or {}
    stored = [int(path.name) for path in _folder(warehouse, study, 1).parent.glob("*") if path.name.isdecimal()]
    found: list[Approval] = []
    for number in range(1, max([*stored, copy.get("approval", 0)]) + 1):
        path = _folder(warehouse, study, number) / RECORD
        record, previous = _read(path), found[-1].record[SEAL] if found else None
        if record:
            require_known_format(record["format_version"], path)
        if not record or (record["study"], record["approval"], record["previous"]) != (study, number, previous):
            raise TafelwerkError(f"{path} is missing or was altered after the approval. Restore it from a backup.")
        found.append(_approval(path.parent, record))
    return found


def last(warehouse: Path, study: str) -> Approval | None:
    """The approval that is in force."""
    return next(reversed(history(warehouse, study)), None)


def last_intact(warehouse: Path, study: str) -> Approval | None:
    """For a run, which a damaged approval must not hold up. Opening the warehouse has named the damage."""
    try:
        return last(warehouse, study)
    except TafelwerkError:
        return None


def with_reasons(release: Release, approval: Approval) -> list[Check]:
    """The approved release's checks, with those that failed only against the approval before."""
    checks = {check.key: check for check in release.checks}
    for each in approval.record["accepted"]:
        table, _, name = each["check"].partition(".")
        stored = checks.get(each["check"]) or Check(table, name, "", False, False, "")
        checks[stored.key] = replace(stored, passed=False, message=each["message"], reason=each["reason"])
    return list(checks.values())


def release_of(warehouse: Path, approval: Approval) -> Release:
    """The very release that was approved. Its manifest comes with the approval, and its checks with their reasons."""
    found = releases.release(warehouse, approval.record["study"], approval.release)
    if sha256_of(found.folder / MANIFEST) != approval.record["files"][MANIFEST]:
        raise TafelwerkError(
            f"{found.folder / MANIFEST} is not the one that was approved on {approval.at[:10]}. Restore the release "
            "from a backup, or approve another."
        )
    checks = [check.record() for check in with_reasons(found, approval)]
    return replace(found, manifest={**found.manifest, "checks": checks, "approval": approval.record})


def chosen(warehouse: Path, study: str, which: int | str | None) -> Release:
    """A release by its number or by the word `approved`, or else the newest."""
    if not isinstance(which, str):
        return releases.release(warehouse, study, which)
    if which != APPROVED:
        raise TafelwerkError(f"'{which}' names no release. Give a number, or the word {APPROVED}.")
    if approval := last(warehouse, study):
        return release_of(warehouse, approval)
    newest = releases.release(warehouse, study).number
    raise TafelwerkError(
        f"The study '{study}' has no approved release. Approve one with `tafelwerk approve {study} {newest} --by NAME`."
    )


def report_of(approval: Approval) -> bytes:
    """The release's report with the approval on it, verified."""
    path = approval.folder / REPORT
    if not path.is_file() or sha256_of(path) != approval.record["report"]:
        raise TafelwerkError(f"{path} is missing or was altered after the approval. Restore it from a backup.")
    return path.read_bytes()


def make_approved(warehouse: Path, approval: Approval) -> bool:
    """Bring the study's approved folder into line with this approval. Says whether anything had to change."""
    study = approval.record["study"]
    folder = approved_folder(warehouse, study)
    tables = {name: sha256 for name, sha256 in approval.record["files"].items() if name.endswith(".parquet")}
    own = {MANIFEST: approval.record["files"][MANIFEST], RECORD: sha256_of(approval.folder / RECORD)}
    wanted = {**tables, **own, REPORT: approval.record["report"]}
    if all((folder / name).is_file() and sha256_of(folder / name) == sha256 for name, sha256 in wanted.items()):
        return False
    release = release_of(warehouse, approval)
    contents = {name: release.read(name) for name in tables} | {
        REPORT: report_of(approval),
        MANIFEST: (release.folder / MANIFEST).read_bytes(),
        RECORD: (approval.folder / RECORD).read_bytes(),
    }
    # Only what an approval put here is removed, never a user's own file.
    ours = {*wanted, *(name for each in history(warehouse, study) for name in each.record["files"] if ".parq" in name)}
    with files.replacing_folder(folder) as staging:
        if folder.is_dir():
            shutil.copytree(folder, staging, symlinks=True, ignore=lambda at, _: ours if Path(at) == folder else ())
        for name, content in contents.items():
            files.write(staging / name, content)
    return True


def add(warehouse: Path, release: Release, facts: Mapping[str, Any], report: bytes) -> Approval:
    """Store an approval of this release. Needs the warehouse's lock."""
    study = release.manifest["study"]
    before = last(warehouse, study)
    number = before.number + 1 if before else 1
    record = sealed(
        {
            "format_version": FORMAT_VERSION,
            "study": study,
            "approval": number,
            "release": release.number,
            **facts,
            "files": {**release.manifest["files"], MANIFEST: sha256_of(release.folder / MANIFEST)},
            "report": hashlib.sha256(report).hexdigest(),
            "previous": before.record[SEAL] if before else None,
        }
    )
    final = _folder(warehouse, study, number)
    files.add_folder(final, {REPORT: report, RECORD: files.as_json(record)})
    return _approval(final, record)


def recover(warehouse: Path, log: Callable[[str], None]) -> None:
    """Undo an approval that stopped before its record existed, and complete one that stopped after."""
    for study in releases.studies(warehouse):
        try:
            files.put_back(approved_folder(warehouse, study))
            if (approval := last(warehouse, study)) and make_approved(warehouse, approval):
                log(f"{study}: the approved tables were restored from release {approval.release}.")
        except (TafelwerkError, OSError) as error:
            # One study's damage must not stop the others; its own commands raise this again.
            log(f"Warning: {study}: {error}")
