"""Releases, which never change, and the copy of the newest that is a study's current tables.

A release is written in a folder of its own, and exists once that folder is renamed. Only then are the current
files replaced, one by one and the manifest last. `recover` repeats this second half, so a crash at any point
loses nothing.
"""

import hashlib
import json
import shutil
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from tafelwerk.errors import TafelwerkError, nearest, spans
from tafelwerk.recipe.outcome import Check
from tafelwerk.store import files
from tafelwerk.store.lineage import Manifest, lineage_of, read_lineage, read_table, require_known_format
from tafelwerk.tables import Table
from tafelwerk.versions import digest, sha256_of

MANIFEST = "manifest.json"
REPORT = "report.html"
#: The key under which a record holds the hash of its other keys. It shows damage and edits, and stops no forger.
SEAL = "sha256"


def sealed(record: Mapping[str, Any]) -> dict[str, Any]:
    return {**record, SEAL: digest({key: value for key, value in record.items() if key != SEAL})}


def is_sealed(record: Mapping[str, Any]) -> bool:
    return sealed(record) == record


@dataclass(frozen=True)
class Release:
    number: int
    folder: Path
    manifest: Manifest

    def read(self, name: str) -> bytes:
        """One of the release's files, verified."""
        path = self.folder / name
        content = path.read_bytes() if path.is_file() else b""
        if hashlib.sha256(content).hexdigest() != self.manifest["files"][name]:
            raise TafelwerkError(f"{path} is missing or was altered after its release. Restore it from a backup.")
        return content

    def verify(self) -> None:
        for name in self.manifest["files"]:
            self.read(name)

    def verify_manifest(self) -> None:
        """The stored manifest must match the lineage in each table, and its own hash or else the report's tally."""
        try:
            manifest = json.loads((self.folder / MANIFEST).read_bytes())
            passed, every = sum(check["passed"] for check in manifest["checks"]), len(manifest["checks"])
            tally = f"<p>{'All' if passed == every else f'{passed} of'} {every} checks passed.".encode()
            # Early releases have no hash of their own.
            whole = is_sealed(manifest) if SEAL in manifest else tally in self.read(REPORT)
            whole &= manifest["release"] == self.number
            for name in manifest["tables"]:
                whole &= read_lineage(self.folder / f"{name}.parquet") == lineage_of(manifest, name)
        except (KeyError, TypeError, json.JSONDecodeError):
            whole = False
        if not whole:
            raise TafelwerkError(f"{self.folder / MANIFEST} was altered after its release. Restore it from a backup.")

    @property
    def checks(self) -> list[Check]:
        return [Check(**check) for check in self.manifest["checks"]]

    def methods(self) -> dict[str, bytes]:
        """The text of each of the user's modules, by file name."""
        return {name: self.read(f"methods/{name}") for name in self.manifest["methods"]}

    def table(self, name: str) -> Table:
        self.read(f"{name}.parquet")
        return read_table(self.folder / f"{name}.parquet")

    def tables(self) -> dict[str, Table]:
        return {name: self.table(name) for name in self.manifest["tables"]}


def _folder(warehouse: Path, study: str, number: int) -> Path:
    return warehouse / "releases" / study / f"{number:04}"


def current_folder(warehouse: Path, study: str) -> Path:
    return warehouse / "tables" / study


def studies(warehouse: Path) -> list[str]:
    return sorted({path.parent.name for path in warehouse.glob("releases/[a-z]*/[0-9]*")})


def numbers(warehouse: Path, study: str) -> list[int]:
    folder = warehouse / "releases" / study
    return sorted(int(path.name) for path in folder.glob("[0-9]*") if path.name.isdecimal())


def release(warehouse: Path, study: str, number: int | None = None) -> Release:
    """A study's release by its number, or else its newest."""
    if study not in studies(warehouse):
        hint = nearest(study, studies(warehouse)) if studies(warehouse) else "Make one with `tafelwerk run`."
        raise TafelwerkError(f"The study '{study}' has no release in {warehouse}. {hint}")
    known = numbers(warehouse, study)
    number = known[-1] if number is None else number
    if number not in known:
        raise TafelwerkError(f"The study '{study}' has no release {number}. Choose from {spans(known)}.")
    path = _folder(warehouse, study, number) / MANIFEST
    try:
        manifest = json.loads(path.read_bytes())
        version = manifest["format_version"]
    except (FileNotFoundError, ValueError, KeyError, TypeError):
        raise TafelwerkError(f"{path} is missing or damaged. Restore it from a backup.") from None
    require_known_format(version, path)
    return Release(number, path.parent, manifest)


def _refuse_lost_release(warehouse: Path, study: str) -> None:
    """The current tables may be the last copy of a release, and its number must not be given twice."""
    folder = current_folder(warehouse, study)
    try:
        number = int(json.loads((folder / MANIFEST).read_bytes())["release"])
    except (OSError, ValueError, KeyError, TypeError):
        return
    if number > max(numbers(warehouse, study), default=0):
        raise TafelwerkError(
            f"{folder} holds release {number}, but {_folder(warehouse, study, number)} is missing. Restore that from a "
            f"backup. Or move {folder} elsewhere to go on without it; its number is then given anew."
        )


def newest(warehouse: Path, study: str) -> Release | None:
    _refuse_lost_release(warehouse, study)
    return release(warehouse, study) if numbers(warehouse, study) else None


def make_current(warehouse: Path, latest: Release) -> bool:
    """Bring the study's current folder into line with this release. Says whether anything had to change."""
    study = latest.manifest["study"]
    _refuse_lost_release(warehouse, study)
    folder = current_folder(warehouse, study)
    wanted = {name: sha256 for name, sha256 in latest.manifest["files"].items() if name.endswith((".parquet", ".html"))}

    def differs(name: str, sha256: str) -> bool:
        return not (folder / name).is_file() or sha256_of(folder / name) != sha256

    outdated = {name: latest.read(name) for name, sha256 in wanted.items() if differs(name, sha256)}
    if not outdated and not differs(MANIFEST, sha256_of(latest.folder / MANIFEST)):
        return False
    for name, content in outdated.items():
        files.write(folder / name, content)
    # Only what a release put here is removed, never a user's own file.
    for path in warehouse.glob(f"releases/{study}/[0-9]*/*.parquet"):
        if path.name not in wanted:
            (folder / path.name).unlink(missing_ok=True)
    files.write(folder / MANIFEST, (latest.folder / MANIFEST).read_bytes())
    return True


def publish(warehouse: Path, manifest: Manifest, contents: Mapping[str, bytes]) -> Release:
    """Store a new release and make it current. `contents` are its files, by name."""
    final = _folder(warehouse, manifest["study"], manifest["release"])
    manifest = sealed(
        {**manifest, "files": {name: hashlib.sha256(data).hexdigest() for name, data in contents.items()}}
    )
    files.add_folder(final, {**contents, MANIFEST: files.as_json(manifest)})
    new = Release(manifest["release"], final, manifest)
    make_current(warehouse, new)
    return new


def recover(warehouse: Path, log: Callable[[str], None]) -> None:
    """Undo a publish that stopped before its release existed, and complete one that stopped after."""
    for place in ("", "cache/", "releases/*/", "releases/*/approvals/", "tables/*/", "approved/"):
        for path in warehouse.glob(f"{place}{files.UNFINISHED}*"):
            shutil.rmtree(path) if path.is_dir() else path.unlink()
    for study in studies(warehouse):
        try:
            latest = release(warehouse, study)
            if make_current(warehouse, latest):
                log(f"{study}: the current tables were restored from release {latest.number}.")
        except TafelwerkError as error:
            # One study's damage must not stop the others; its own commands raise this again.
            log(f"{study}: {error}")
