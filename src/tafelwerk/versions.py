"""Versions of the package, of its code and of what it stores."""

import functools
import hashlib
import importlib.metadata
import importlib.resources
import json
from pathlib import Path

#: Of the warehouse, the manifests and the Parquet metadata. Raise it only together with a tested migration.
FORMAT_VERSION = 1


def digest(value: object) -> str:
    """SHA-256 of a value's JSON."""
    return hashlib.sha256(json.dumps(value, sort_keys=True, default=str).encode()).hexdigest()


def sha256_of(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


@functools.cache
def package_version() -> str:
    return importlib.metadata.version("tafelwerk")


@functools.cache
def library_versions() -> dict[str, str]:
    """The libraries that can move a result."""
    return {name: importlib.metadata.version(name) for name in ("duckdb", "fastexcel", "numpy", "polars", "scipy")}


@functools.cache
def code_version() -> str:
    """A hash of the package's code and queries and of the libraries' versions: any change recomputes every step."""
    queries = Path(str(importlib.resources.files("tafelwerk.sql")))
    files = sorted(Path(__file__).parent.rglob("*.py")) + sorted(queries.rglob("*.sql"))
    return digest([library_versions(), [sha256_of(file) for file in files]])
