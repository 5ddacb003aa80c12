"""The warehouse folder under its lock, and the DuckDB file that holds every source's and step's table.

The DuckDB file is only a cache: all that must last lies in releases/.
"""

import json
import os
import shutil
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import duckdb
import filelock

from tafelwerk import db
from tafelwerk.delivery import Delivery
from tafelwerk.errors import TafelwerkError
from tafelwerk.recipe.outcome import Check, Outcome
from tafelwerk.store import approvals, files, releases
from tafelwerk.store.deliveries import Archive
from tafelwerk.store.lineage import require_known_format
from tafelwerk.tables import Table
from tafelwerk.versions import FORMAT_VERSION, code_version

DATABASE = "tafelwerk.duckdb"


def _check_format(folder: Path) -> None:
    marker = folder / "format.json"
    if not marker.exists():
        return
    try:
        version = json.loads(marker.read_bytes())["format_version"]
    except (ValueError, KeyError, TypeError):
        raise TafelwerkError(f"{marker} is damaged. Restore it, or delete it if no newer Tafelwerk ran here.") from None
    require_known_format(version, marker)


@contextmanager
def locked(folder: Path, log: Callable[[str], None]) -> Iterator[None]:
    """Hold the warehouse alone, with any interrupted publish completed or undone. The lock dies with its process."""
    _check_format(folder)
    folder.mkdir(parents=True, exist_ok=True)
    lock = filelock.FileLock(folder / ".lock")
    try:
        lock.acquire(blocking=False)
    except filelock.Timeout:
        log("Another run is using the warehouse. Waiting for it to finish.")
        lock.acquire()
    try:
        _check_format(folder)
        if not (folder / "format.json").exists():
            files.write(folder / "format.json", files.as_json({"format_version": FORMAT_VERSION}))
        releases.recover(folder, log)
        approvals.recover(folder, log)
        yield
    finally:
        lock.release()


def for_reading(project: Path, log: Callable[[str], None]) -> Path:
    """A project's warehouse folder. Releases never change, so a reader waits for no run and needs no right to write."""
    folder = project / "warehouse"
    _check_format(folder)
    if (folder / "format.json").exists():
        with suppress(filelock.Timeout, OSError), filelock.FileLock(folder / ".lock", blocking=False):
            releases.recover(folder, log)
            approvals.recover(folder, log)
    return folder


class Warehouse:
    """Open it with `opened`."""

    def __init__(self, folder: Path, connection: db.Connection | None) -> None:
        self.folder, self._database = folder, connection
        self.archive = Archive(folder)

    @property
    def _connection(self) -> db.Connection:
        assert self._database, "only a borrowed warehouse does without its DuckDB file"
        return self._database

    def _run(self, query: str, **values: object) -> list[tuple[Any, ...]]:
        return self._connection.execute(db.sql(f"store/{query}", **values)).fetchall()

    def take(self, name: str, path: Path) -> Delivery:
        return self.archive.keep(name, path)

    def note(self, study: str, name: str, fingerprint: str) -> Any:
        """What was noted under this name, if its fingerprint still holds."""
        rows = self._run("recall_note", study=study, name=name, fingerprint=fingerprint)
        return json.loads(rows[0][0]) if rows else None

    def take_note(self, study: str, name: str, fingerprint: str, content: object) -> None:
        self._run("take_note", study=study, name=name, fingerprint=fingerprint, content=json.dumps(content))

    def recall(self, study: str, name: str, fingerprint: str) -> Outcome | None:
        if (note := self.note(study, name, fingerprint)) is None:
            return None
        try:
            frame = self._connection.sql(db.sql("store/recall_table", study=study, name=name)).pl()
        except duckdb.CatalogException:
            return None
        if frame.width != len(note["columns"]):
            return None
        # DuckDB renames columns that differ only in letter case.
        frame.columns = note["columns"]
        table = Table(note["kind"], frame, tuple(note["keys"]), note["meta"], name)
        # Someone may have edited the table with a DuckDB client.
        if table.version != note["version"]:
            return None
        return Outcome(table, note["findings"], tuple(Check(**check) for check in note["checks"]), tuple(note["notes"]))

    def remember(self, study: str, name: str, fingerprint: str, outcome: Outcome) -> None:
        table = outcome.table
        note = {
            "kind": table.kind,
            "keys": table.keys,
            "meta": table.meta,
            "columns": table.frame.columns,
            "version": table.version,
            "findings": outcome.findings,
            "notes": outcome.notes,
            "checks": [check.record() for check in outcome.checks],
        }
        self._connection.register("incoming", table.frame.to_arrow())
        self._run("remember_table", study=study, name=name, fingerprint=fingerprint, content=json.dumps(note))
        self._connection.unregister("incoming")

    def lent(self) -> "Borrowed":
        return Borrowed(self.folder, self._database)

    def prune(self, study: str, names: Iterable[str]) -> None:
        """Drop the study's tables other than these."""
        held = {row[0] for row in self._run("list_tables", study=study)}
        if obsolete := sorted(held - set(names)):
            self._run("drop_tables", study=study, names=obsolete)

    def workspace(self, study: str, source: str) -> tuple[Path | None, Path | None]:
        """A source's cache folder for this version of the code, and the file for its rejected records."""
        cache = self.folder / "cache" / study / source / code_version()[:16]
        for outdated in set(cache.parent.glob("*")) - {cache}:
            shutil.rmtree(outdated, ignore_errors=True)
        rejects = self.folder / "rejects" / study / f"{source}.csv"
        rejects.unlink(missing_ok=True)
        return cache, rejects


class Borrowed(Warehouse):
    """The cache, for work that is no run. Its results are reused, new ones stay in memory, and no file is written."""

    def __init__(self, folder: Path, connection: db.Connection | None) -> None:
        super().__init__(folder, connection)
        self._outcomes: dict[tuple[str, str, str], Outcome] = {}

    def lent(self) -> "Borrowed":
        return self

    def recall(self, study: str, name: str, fingerprint: str) -> Outcome | None:
        key = (study, name, fingerprint)
        if key not in self._outcomes and (stored := super().recall(*key)):
            self._outcomes[key] = stored
        return self._outcomes.get(key)

    def note(self, study: str, name: str, fingerprint: str) -> Any:
        return super().note(study, name, fingerprint) if self._database else None

    def take(self, name: str, path: Path) -> Delivery:
        return Delivery(name, path, self.archive.hash_of(path))

    def take_note(self, study: str, name: str, fingerprint: str, content: object) -> None:
        pass

    def remember(self, study: str, name: str, fingerprint: str, outcome: Outcome) -> None:
        self._outcomes[study, name, fingerprint] = outcome

    def workspace(self, study: str, source: str) -> tuple[Path | None, Path | None]:
        return None, None


def _connect(path: Path, log: Callable[[str], None]) -> db.Connection:
    journal = path.with_name(path.name + ".wal")
    if not path.exists():
        journal.unlink(missing_ok=True)
    try:
        connection = db.connect(path)
    except duckdb.Error as error:
        if any(sign in str(error).lower() for sign in ("lock", "another process", "already open")):
            raise TafelwerkError(
                f"Another program has {path} open. Close it there, and read the Parquet files instead. ({error})"
            ) from None
        log(f"{path.name} cannot be opened, and is built anew.")
        journal.unlink(missing_ok=True)
        path.unlink(missing_ok=True)
        connection = db.connect(path)
    connection.execute(db.sql("store/create"))
    return connection


@contextmanager
def opened(folder: Path, log: Callable[[str], None]) -> Iterator[Warehouse]:
    """The warehouse, locked and ready for writing."""
    try:
        with locked(folder, log), _connect(folder / DATABASE, log) as connection:
            yield Warehouse(folder, connection)
    except (OSError, duckdb.IOException, duckdb.TransactionException, duckdb.FatalException) as error:
        raise TafelwerkError(
            f"A file could not be read or written: {str(error).splitlines()[0]}. Check the free space and the "
            f"permissions of {folder}, then run again. No release is lost."
        ) from error


@contextmanager
def borrowed(folder: Path, log: Callable[[str], None]) -> Iterator[Borrowed]:
    """The warehouse's cache under its lock, or an empty one if there is none or it is read-only."""
    if (folder / DATABASE).is_file() and os.access(folder, os.W_OK):
        with opened(folder, log) as warehouse:
            yield warehouse.lent()
    else:
        _check_format(folder)
        yield Borrowed(folder, None)
