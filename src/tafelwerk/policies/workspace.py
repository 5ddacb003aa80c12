"""A connection with a folder of working files, each named after all that it depends on."""

from __future__ import annotations

import contextlib
import json
import os
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, TypeVar

import duckdb

from tafelwerk import db
from tafelwerk.policies.options import Job
from tafelwerk.versions import digest

T = TypeVar("T")
Log = Callable[[str], None]

#: No one is older. A record that says otherwise has a wrong date.
OLDEST = 125
SECONDS_BETWEEN_REPORTS = 3.0
BYTES_PER_GROUP = 100


class Workspace:
    """Runs the tasks of one study in this process.

    A working file appears by renaming, so it is whole or absent, and a task that is killed can simply run again.

    Attributes:
        folder: Holds the working files.
        scratch: Holds what is of no use after this run.
        used: The working files that this run wrote or relied on.
    """

    #: Into how many shards a task that spans files is split.
    shards = 1

    def __init__(self, options: Job, folder: Path, scratch: Path, *, log: Log, spill: Path | None) -> None:
        self.options, self.folder, self.scratch, self.log = options, folder, scratch, log
        self.used: set[Path] = set()
        self.connection = db.connect(spill=spill)
        self.connection.execute("SET enable_progress_bar = TRUE")
        self._has_calendar = False
        self._quiet_since = time.monotonic()

    @property
    def settings(self) -> str:
        """A hash of the options that bear on working files. `as_of` and `claims` do so through the parts' keys."""
        others = {"on_bad_rows", "as_of", "claims", "reporting_lag", "late_deaths", "in_force"}
        return digest([duckdb.__version__, self.options.model_dump(mode="json", exclude=others)])[:16]

    def close(self) -> None:
        self.connection.close()

    def map(self, task: Callable[..., T], arguments: Sequence[tuple[Any, ...]]) -> Iterator[T]:
        """The results of `task(workspace, *each)`, in order."""
        return (task(self, *each) for each in arguments)

    def sql(self, name: str, /, **values: object) -> str:
        """The text of a query in sql/policies/."""
        return db.sql(f"policies/{name}", options=self.options, oldest=OLDEST, **values)

    def rows(self, query: str, doing: str = "Working") -> list[tuple[Any, ...]]:
        """Run a query, and say what is being done every few seconds, be the queries long or many."""
        finished = threading.Event()

        def report() -> None:
            while not finished.wait(self._quiet_since + SECONDS_BETWEEN_REPORTS - time.monotonic()):
                self._quiet_since = time.monotonic()
                share = self.connection.query_progress()
                self.log(f"{doing}: {int(share)} %" if 0 < share < 100 else f"{doing} ...")

        reporter = threading.Thread(target=report, daemon=True)
        reporter.start()
        try:
            return self.connection.execute(query).fetchall()
        except duckdb.Error as error:
            error.add_note(doing)
            raise
        finally:
            finished.set()
            reporter.join()

    def need_calendar(self) -> None:
        if not self._has_calendar:
            self.rows(self.sql("calendar"))
            self._has_calendar = True

    def path(self, kind: str, key: object, suffix: str) -> Path:
        """The working file that depends on `key` and on the options."""
        path = self.folder / f"{kind}-{self.settings}-{digest(key)[:32]}{suffix}"
        self.used.add(path)
        return path

    def table(self, kind: str, key: object, query: Callable[[], str], doing: str) -> Path:
        """A Parquet file with a query's rows, written unless it is there."""
        path = self.path(kind, key, ".parquet")
        if not path.exists():
            with replacing(path) as partial:
                self.rows(self.sql("relations.write", query=query(), path=partial), doing)
        return path

    def remember(self, kind: str, key: object, compute: Callable[[], T]) -> T:
        """A value that JSON can hold, computed unless it is there."""
        path = self.path(kind, key, ".json")
        if not path.exists():
            value = compute()
            with replacing(path) as partial:
                partial.write_text(json.dumps(value), encoding="utf-8")
        remembered: T = json.loads(path.read_text(encoding="utf-8"))
        return remembered

    def recall(self, kind: str) -> list[Any]:
        """All that earlier runs with these options remembered of one kind."""
        paths = sorted(self.folder.glob(f"{kind}-{self.settings}-*.json"))
        return [json.loads(path.read_text(encoding="utf-8")) for path in paths]

    def stored(self, *paths: Path, numbered: bool = False) -> str:
        """The rows of working files, as a relation."""
        return self.sql("relations.stored", paths=paths, numbered=numbered)

    def count(self, relation: str) -> int:
        return int(self.rows(self.sql("relations.count", relation=relation), "Counting records")[0][0])

    def pieces(self, groups: int) -> int:
        """Into how many pieces to cut an aggregate. DuckDB spills it, but may give up on one many times its memory."""
        [(_, memory)] = self.rows(db.sql("machine"))
        return 1 + groups * BYTES_PER_GROUP // db.size_in_bytes(memory)

    def union(self, relations: Iterable[str]) -> str:
        return self.sql("relations.union", relations=list(relations))


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A file to write, which then takes the place of `path` in one step."""
    partial = path.with_name(f".{path.name}.{os.urandom(4).hex()}.part")
    try:
        yield partial
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
