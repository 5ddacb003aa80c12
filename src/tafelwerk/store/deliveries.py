"""Which files a source has, and the archive that keeps their bytes."""

import hashlib
import json
import re
import time
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from tafelwerk.delivery import Delivery, DeliveryError
from tafelwerk.errors import TafelwerkError
from tafelwerk.store import files
from tafelwerk.versions import sha256_of

_TEMPORARY = re.compile(
    r"^[.~#]|~$|\.(part|partial|filepart|crdownload|download|tmp|temp|swp|lock|lck)$|^(thumbs\.db|desktop\.ini)$"
    r"|^_(success|(common_)?metadata|(started|committed)_\d+)$",
    re.IGNORECASE,
)
#: Seconds after which a file's times can be trusted to show a further change.
_SETTLED = 3


def _natural(name: str) -> tuple[list[str | int], str]:
    """So that extract_9 comes before extract_10."""
    return [int(part) if i % 2 else part for i, part in enumerate(re.split(r"([0-9]+)", name.casefold()))], name


def listing(folder: Path) -> dict[str, Path]:
    """The deliveries in a folder and its subfolders, in the order of their names."""
    found = {}
    for path in folder.iterdir() if folder.is_dir() else ():
        if _TEMPORARY.search(path.name):
            continue
        if path.is_dir():
            found.update({f"{path.name}/{name}": inner for name, inner in listing(path).items()})
        else:
            found[path.name] = path
    return {name: found[name] for name in sorted(found, key=_natural)}


def expanded(paths: Sequence[Path]) -> list[Path]:
    """The files, with those of a folder in its place."""
    found = []
    for path in paths:
        inside = list(listing(path).values())
        if not inside and not path.is_file():
            raise TafelwerkError(f"{path} holds no file." if path.is_dir() else f"{path} is no file. Check the path.")
        found += inside or [path]
    return found


def stamp(path: Path) -> list[int]:
    """What changes whenever a file's content does, also if its modification time is set back."""
    status = path.stat()
    return [status.st_size, status.st_ino, status.st_mtime_ns, status.st_ctime_ns]


def in_place(name: str, path: Path) -> Delivery:
    """A delivery that is read where it lies."""
    return Delivery(name, path, sha256_of(path))


def distinct(deliveries: Sequence[Delivery], combine: str, log: Callable[[str], None]) -> list[Delivery]:
    """The same bytes count once, under their first name. Two snapshots may be alike and still of different days."""
    if combine == "snapshots":
        return list(deliveries)
    first: dict[str, Delivery] = {}
    for delivery in deliveries:
        original = first.setdefault(delivery.identity + delivery.role, delivery)
        if original is delivery:
            continue
        if combine == "latest" and delivery.role == "data" and (between := list(first.values())[-1]) is not original:
            raise DeliveryError(
                f"{delivery.name} is a copy of {original.name}, with {between.name} between them, so it is unclear "
                "which extract is the later. Remove one of the copies.",
                delivery.name,
            )
        log(f"{delivery.name} is a copy of {original.name} and counts once.")
    return list(first.values())


class Archive:
    """The bytes of every input, named by their hash. Runs read from here, so nothing changes under them."""

    def __init__(self, warehouse: Path) -> None:
        self._folder = warehouse / "releases" / "_archive"
        self._index = warehouse / "cache" / "hashes.json"
        try:
            self._known = dict(json.loads(self._index.read_bytes()))
        except (OSError, ValueError, TypeError):
            self._known = {}

    def path(self, name: str, sha256: str) -> Path:
        suffix = re.search(r"(\.[a-z]{2,7})?(\.gz)?$", name.lower())
        return self._folder / (sha256 + (suffix[0] if suffix else ""))

    def _recalled(self, path: Path) -> str | None:
        known = self._known.get(str(path.resolve()))
        return str(known[1]) if known and known[0] == stamp(path) else None

    def hash_of(self, path: Path) -> str:
        """A file's hash, with nothing written."""
        return self._recalled(path) or sha256_of(path)

    def _hash(self, path: Path) -> str:
        key, before = str(path.resolve()), stamp(path)
        if known := self._recalled(path):
            return known
        settled = time.time_ns() - max(before[2:]) > _SETTLED * 10**9
        sha256 = sha256_of(path)
        if settled and stamp(path) == before:
            self._known[key] = [before, sha256]
            files.write(self._index, json.dumps(self._known).encode())
        return sha256

    def keep(self, name: str, path: Path) -> Delivery:
        """Archive a file, unless its bytes are there and intact."""
        sha256 = self._hash(path)
        kept = self.path(name, sha256)
        if not kept.is_file() or self._hash(kept) != sha256:
            with files.replacing(kept) as copy, path.open("rb") as original:
                copied = hashlib.sha256()
                while block := original.read(1 << 20):
                    copied.update(block)
                    copy.write(block)
                if copied.hexdigest() != sha256:
                    raise DeliveryError(f"{name} changed while it was read. Run again once it is complete.", name)
        return Delivery(name, kept, sha256)

    def listed(self, inputs: Sequence[Mapping[str, Any]]) -> list[Delivery]:
        """The archived files behind a manifest's inputs, unseen."""
        return [
            Delivery(file["name"], self.path(file["name"], file["sha256"]), file["sha256"], file.get("role", "data"))
            for file in inputs
        ]

    def fetched(self, inputs: Sequence[Mapping[str, Any]]) -> list[Delivery]:
        """The same, verified."""
        for file in (found := self.listed(inputs)):
            if not file.path.is_file() or sha256_of(file.path) != file.sha256:
                raise TafelwerkError(
                    f"{file.path}, the archived {file.name}, is missing or altered. Restore it from a backup."
                )
        return found
