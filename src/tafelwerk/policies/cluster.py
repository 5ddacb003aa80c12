"""The same tasks on the workers of a Dask cluster, which see the files under the same paths as this process."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from pathlib import Path
from typing import Any, TypeVar

import duckdb

from tafelwerk.errors import TafelwerkError
from tafelwerk.policies.options import Job
from tafelwerk.policies.workspace import SECONDS_BETWEEN_REPORTS, Log, Workspace
from tafelwerk.versions import package_version

T = TypeVar("T")

SECONDS_TO_CONNECT = 10


class Cluster(Workspace):
    """Hands each task to a worker. Dask gives the tasks of a lost worker to another, and every task may be repeated."""

    def __init__(self, address: str, options: Job, folder: Path, scratch: Path, *, log: Log) -> None:
        try:
            import distributed
        except ImportError:
            raise TafelwerkError("A scheduler needs Dask. Install Tafelwerk with its extra `dask`.") from None
        with contextlib.ExitStack() as undo:
            try:
                client: Any = distributed.Client(address, timeout=SECONDS_TO_CONNECT, set_as_default=False)  # type: ignore[no-untyped-call]
            except (OSError, ValueError) as error:
                raise TafelwerkError(
                    f"There is no Dask scheduler at {address}: {error}. Give an address such as tcp://127.0.0.1:8786."
                ) from error
            self._client = client
            undo.callback(client.close)
            try:
                self._client.wait_for_workers(1, timeout=SECONDS_TO_CONNECT)
            except TimeoutError:
                raise TafelwerkError(f"The Dask scheduler at {address} has no worker. Start one.") from None
            super().__init__(options, folder, scratch, log=log, spill=scratch / "spill")
            undo.pop_all()
        self.shards = len(self._client.nthreads())
        log(f"Using {self.shards} Dask worker{'s' * (self.shards != 1)} at {address}")

    def close(self) -> None:
        self._client.close()
        super().close()

    def map(self, task: Callable[..., T], arguments: Sequence[tuple[Any, ...]]) -> Iterator[T]:
        from distributed import KilledWorker

        place = (_versions(), self.options, self.folder, self.scratch)
        # Bound beforehand, since Dask would search the arguments for tasks and keys of its own.
        calls = [functools.partial(_on_worker, *place, task, each) for each in arguments]
        futures = [self._client.submit(call, pure=False) for call in calls]
        for future in futures:
            while True:
                try:
                    result, used = future.result(timeout=SECONDS_BETWEEN_REPORTS)
                    break
                except TimeoutError:
                    self.log(f"The workers have done {sum(f.done() for f in futures)} of {len(futures)} tasks ...")
                except (KilledWorker, CancelledError) as error:
                    raise TafelwerkError(
                        f"The Dask cluster lost a task for good: {error}\n"
                        "If workers ran out of memory, set TAFELWERK_MEMORY_LIMIT for them."
                    ) from error
            self.used |= used
            yield result


def _versions() -> str:
    return f"{package_version()} {duckdb.__version__}"


def _on_worker(
    version: str,
    options: Job,
    folder: Path,
    scratch: Path,
    task: Callable[..., T],
    arguments: tuple[Any, ...],
) -> tuple[T, set[Path]]:
    if version != _versions():
        raise TafelwerkError("A Dask worker has another version of Tafelwerk or DuckDB. Install the same on all.")
    if not scratch.is_dir():
        raise TafelwerkError(
            f"A Dask worker does not see {scratch}. Put the files and the project on storage that all machines "
            "mount under the same path, and for `expose` set TAFELWERK_SCRATCH to a folder there."
        )
    # A worker spills to its own disk, and keeps to the limits in its own environment.
    workspace = Workspace(options, folder, scratch, log=lambda message: None, spill=None)
    with contextlib.closing(workspace):
        return task(workspace, *arguments), workspace.used
