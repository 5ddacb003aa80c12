"""Runs a study of policy records: its files, its workspace, and what to say when the machine fails it."""

from __future__ import annotations

import contextlib
import errno
import json
import os
import shutil
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path

import duckdb

from tafelwerk import db
from tafelwerk.delivery import Delivery, Role
from tafelwerk.errors import TafelwerkError
from tafelwerk.policies.options import Combine, Job, PolicyOptions
from tafelwerk.policies.stages import Experience, study
from tafelwerk.policies.workspace import Log, Workspace
from tafelwerk.readers.records.prepare import read_query
from tafelwerk.versions import sha256_of


def expose_deliveries(
    deliveries: Sequence[Delivery],
    options: PolicyOptions,
    *,
    how: Combine,
    cache: Path | None,
    rejects_file: Path | None,
    log: Log,
    personal: bool = False,
    portfolio: bool = False,
) -> Experience:
    """The experience of some files. Only with `personal` may a column that identifies people be a dimension.

    With `portfolio`, the lives in force at the end are counted too.
    """
    claims = _attached(deliveries, "claims", options.claims)
    queries = _attached(deliveries, "prepare", [options.prepare] if options.prepare else [])
    # The claims and the query may lie in the folder of the records.
    attached = {file.path.resolve() for file in (*claims, *queries)}
    records = [file for file in deliveries if file.role == "data" and file.path.resolve() not in attached]
    if not records:
        raise TafelwerkError("There is no file of policy records.")
    job = Job.of(options, combine=how, query=read_query(queries[0].name, queries[0].path).text if queries else None)

    def attempt() -> Experience:
        with _workspace(job, cache, log) as workspace:
            return study(workspace, records, claims, rejects_file, personal, portfolio)

    try:
        try:
            return attempt()
        except (duckdb.Error, FileNotFoundError, json.JSONDecodeError) as error:
            if cache is None or isinstance(error, duckdb.OutOfMemoryException) or _disk_is_full(error):
                raise
            log("Working files of earlier runs are missing or damaged. Starting afresh.")
            shutil.rmtree(cache, ignore_errors=True)
            return attempt()
    except RuntimeError as error:
        # DuckDB's word for Ctrl-C.
        if str(error) == "Query interrupted":
            raise KeyboardInterrupt from None
        raise
    except duckdb.OutOfMemoryException as error:
        raise TafelwerkError(
            f"There is too little memory or scratch space: {str(error).splitlines()[0]}\n"
            "Raise --memory-limit, lower --threads, group by fewer columns, or set TAFELWERK_SCRATCH to a larger disk."
        ) from error
    except duckdb.Error as error:
        cure = " Free some space and run again." if _disk_is_full(error) else ""
        doing = getattr(error, "__notes__", ["Working"])[0]
        raise TafelwerkError(f"{doing} failed: {str(error).splitlines()[0]}{cure}") from error


def _attached(deliveries: Sequence[Delivery], role: Role, paths: Sequence[str]) -> list[Delivery]:
    """The files of an option: those among the deliveries, as a project archives them, or else those at its paths."""
    if given := [file for file in deliveries if file.role == role]:
        return given
    found = []
    for name in paths:
        if not (path := Path(name)).is_file():
            raise TafelwerkError(f"{name}, given as `{role}`, is no file. Check the path.")
        found.append(Delivery(name, path.absolute(), sha256_of(path), role))
    return found


def _disk_is_full(error: Exception) -> bool:
    return any(os.strerror(code) in str(error) for code in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG))


@contextlib.contextmanager
def _workspace(options: Job, cache: Path | None, log: Log) -> Iterator[Workspace]:
    if cache:
        cache = cache.absolute()
        cache.mkdir(parents=True, exist_ok=True)
        _remove(path for path in cache.iterdir() if path.is_dir() or path.suffix == ".part")
    with tempfile.TemporaryDirectory(
        prefix="tafelwerk-", dir=cache or db.scratch_folder(), ignore_cleanup_errors=True
    ) as name:
        scratch = Path(name)
        if address := os.environ.get("TAFELWERK_SCHEDULER"):
            from tafelwerk.policies.cluster import Cluster

            workspace: Workspace = Cluster(address, options, cache or scratch, scratch, log=log)
        else:
            workspace = Workspace(options, cache or scratch, scratch, log=log, spill=scratch / "spill")
        with contextlib.closing(workspace):
            yield workspace
    if cache:
        _remove(set(cache.glob("*")) - workspace.used)


def _remove(paths: Iterator[Path] | set[Path]) -> None:
    for path in list(paths):
        if path.is_dir():
            shutil.rmtree(path, ignore_errors=True)
        else:
            path.unlink(missing_ok=True)
