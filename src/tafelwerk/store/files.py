"""Writes that leave a file either whole or untouched, whenever the process dies."""

import ctypes
import json
import os
import shutil
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

#: Files in the making. Whoever holds the warehouse's lock may delete them.
UNFINISHED = ".unfinished-"
_ASIDE = ".replaced-"
_AT_FDCWD, _RENAME_EXCHANGE = -100, 2


def as_json(value: object) -> bytes:
    return (json.dumps(value, indent=1, ensure_ascii=False, allow_nan=False) + "\n").encode()


def sync_folder(folder: Path) -> None:
    """Make renames in the folder outlast a power cut. Windows has no such call."""
    if os.name == "posix":
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """A file that takes the place of `path` once it is complete."""
    path.parent.mkdir(parents=True, exist_ok=True)
    unfinished = path.with_name(f"{UNFINISHED}{os.getpid()}-{path.name}")
    try:
        with unfinished.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        unfinished.replace(path)
        sync_folder(path.parent)
    finally:
        unfinished.unlink(missing_ok=True)


def write(path: Path, content: bytes) -> None:
    with replacing(path) as file:
        file.write(content)


def add_folder(final: Path, contents: Mapping[str, bytes]) -> None:
    """A new folder, which appears with all its files or not at all."""
    staging = final.with_name(UNFINISHED + final.name)
    try:
        for name, content in contents.items():
            write(staging / name, content)
        staging.rename(final)
    finally:
        shutil.rmtree(staging, ignore_errors=True)
    sync_folder(final.parent)
    sync_folder(final.parent.parent)


def _exchange(one: Path, other: Path) -> bool:
    """Swap two folders in one step, which Linux can do on most file systems. Says whether it did."""
    call = getattr(ctypes.CDLL(None), "renameat2", None) if sys.platform == "linux" else None
    return call is not None and not call(_AT_FDCWD, bytes(one), _AT_FDCWD, bytes(other), _RENAME_EXCHANGE)


def put_back(folder: Path) -> None:
    """Tidy up after `replacing_folder`. If it stopped between its two renames, the old folder returns."""
    aside = folder.with_name(_ASIDE + folder.name)
    if aside.is_dir() and not folder.exists():
        aside.rename(folder)
    shutil.rmtree(aside, ignore_errors=True)


@contextmanager
def replacing_folder(folder: Path) -> Iterator[Path]:
    """A folder to be made, which takes the place of `folder` once it is complete. The two are never mixed."""
    staging = folder.with_name(UNFINISHED + folder.name)
    try:
        yield staging
        if not folder.exists():
            staging.rename(folder)
        elif not _exchange(staging, folder):
            folder.rename(folder.with_name(_ASIDE + folder.name))
            staging.rename(folder)
        sync_folder(folder.parent)
    finally:
        put_back(folder)
        shutil.rmtree(staging, ignore_errors=True)
