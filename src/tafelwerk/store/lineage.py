"""A published table: a Parquet file that carries its own lineage."""

import io
import json
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import polars as pl

from tafelwerk.errors import TafelwerkError
from tafelwerk.tables import Table
from tafelwerk.versions import FORMAT_VERSION

#: The key of the lineage in a Parquet file's metadata.
KEY = "tafelwerk"
Manifest = dict[str, Any]


def require_known_format(version: object, place: Path) -> None:
    if not isinstance(version, int) or version > FORMAT_VERSION:
        raise TafelwerkError(
            f"{place} has format version {version}, and this Tafelwerk knows up to {FORMAT_VERSION}. "
            "Upgrade Tafelwerk. Nothing was changed."
        )


def recipe_files(manifest: Mapping[str, Any]) -> dict[str, str]:
    """The SHA-256 of the recipe and of each file that it includes, by path."""
    recipe = manifest["recipe"]
    return {recipe["name"]: recipe["sha256"], **recipe.get("included", {})}


def ancestry(manifest: Mapping[str, Any], tables: Iterable[str]) -> dict[str, dict[str, Any]]:
    """The records of these tables' steps and of all that they rest on, by name, in the order of the derivation."""
    needed = set(tables)
    for step in reversed(manifest["steps"]):
        if step["name"] in needed:
            needed.update(step["inputs"])
    return {step["name"]: step for step in manifest["steps"] if step["name"] in needed}


def lineage_of(manifest: Mapping[str, Any], table: str) -> Manifest:
    """The part of a manifest that one table rests on."""
    needed = ancestry(manifest, [table])
    return {
        **{key: value for key, value in manifest.items() if key not in ("tables", "files", "changes", "sha256")},
        "table": {"name": table, **manifest["tables"][table]},
        "inputs": [file for file in manifest["inputs"] if file["source"] in needed],
        "steps": list(needed.values()),
        "checks": [check for check in manifest["checks"] if check["table"] in needed],
    }


def as_parquet(table: Table, lineage: Mapping[str, Any]) -> bytes:
    buffer = io.BytesIO()
    table.frame.write_parquet(buffer, metadata={KEY: json.dumps(lineage, allow_nan=False)})
    return buffer.getvalue()


def read_lineage(path: Path | str) -> Manifest:
    """The lineage of a published table, from its Parquet file alone."""
    with Path(path).open("rb") as file:
        try:
            lineage: Manifest = json.loads(pl.read_parquet_metadata(file)[KEY])
            version = lineage["format_version"]
        except (pl.exceptions.PolarsError, OSError, KeyError, TypeError, ValueError):
            raise TafelwerkError(
                f"{path} is not a table that Tafelwerk published. Choose a .parquet file under warehouse/tables/."
            ) from None
    require_known_format(version, Path(path))
    return lineage


def read_table(path: Path | str) -> Table:
    """A published table, with its kind and keys."""
    about = read_lineage(path)["table"]
    frame = pl.read_parquet(Path(path).read_bytes())
    return Table(about["kind"], frame, tuple(about["keys"]), about["meta"], about["name"])
