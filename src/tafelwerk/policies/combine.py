"""What spans files: later extracts that replace earlier records, and policies that occur more than once."""

from __future__ import annotations

import datetime
import tempfile
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from tafelwerk.policies.parts import Part
from tafelwerk.policies.tally import Tally
from tafelwerk.policies.workspace import Workspace


@dataclass(frozen=True)
class _Search:
    """Fresh records to be compared with each other, and with those that an earlier run searched.

    Attributes:
        keys: Of all parts, fresh or not.
        known: The files with the repeated keys that the earlier run found.
    """

    keys: list[str]
    fresh: str
    tally: Tally
    searched: str | None
    known: list[Path]


def latest(workspace: Workspace, parts: Sequence[Part]) -> list[Part]:
    """The records that stand when each file replaces its policies: the last file, and what is carried over.

    What an earlier run carried over from the first few files takes the place of those files.
    """
    keys = [part.key for part in parts]
    if len(parts) == 1:
        return list(parts)
    start = max(
        (run for run in _earlier_runs(workspace, "carried") if run["keys"] == keys[: len(run["keys"])]),
        key=lambda run: len(run["keys"]),
        default={"keys": keys[:1], "files": []},
    )
    files, merged = [workspace.folder / name for name in start["files"]], len(start["keys"])
    if merged < len(parts):
        earlier = [*map(workspace.stored, files), *(part.relation for part in parts[merged - 1 : -1])]
        later = [part.relation for part in parts[merged:]]
        shards = max(workspace.shards, workspace.pieces(workspace.count(workspace.union(later))))
        files = list(workspace.map(_carry, [(keys, earlier, later, shard, shards) for shard in range(shards)]))
    _note_run(workspace, "carried", keys, files)
    return [*(Part("the records of earlier files", file.stem, workspace.stored(file)) for file in files), parts[-1]]


def _carry(
    workspace: Workspace, keys: list[str], earlier: list[str], later: list[str], shard: int, shards: int
) -> Path:
    def query() -> str:
        return workspace.sql(
            "carried", earlier=workspace.union(earlier), later=workspace.union(later), shard=shard, shards=shards
        )

    return workspace.table("carried", [keys, shard, shards], query, "Finding the latest record of each policy")


def carried_over(
    workspace: Workspace, parts: Sequence[Part], days: Sequence[datetime.date | None]
) -> dict[int, tuple[int, int]]:
    """For the place of each earlier file, how many of its records stand, and how many of those are still in force."""

    def count() -> list[tuple[int, ...]]:
        records = workspace.union(part.relation for part in parts)
        known = {position: day or datetime.date.max for position, day in enumerate(days)}
        return workspace.rows(workspace.sql("checks.carried_over", records=records, days=known), "Counting records")

    found = workspace.remember("standing", [[part.key for part in parts], days], count) if parts else []
    return {position: (standing, in_force) for position, standing, in_force in found}


def bounded(workspace: Workspace, part: Part, days: Mapping[int, datetime.date], claimed: Sequence[int] = ()) -> Part:
    """The records with the rule that depends on the study's end, and cut off at these days of their deliveries."""
    relation = workspace.sql("bounded", records=part.relation, days=days, claimed=list(claimed))
    return replace(part, relation=relation, key=f"{part.key} {sorted(days.items())} {claimed}" if days else part.key)


def snapshots(
    workspace: Workspace, parts: Sequence[Part], days: Sequence[datetime.date], ended: Sequence[str], rows: int
) -> list[Part]:
    """The spells between extracts of these days. Files of one day are one extract. `ended` are statuses of exit."""
    distinct = sorted(set(days))
    values = {
        "records": workspace.union(part.relation for part in parts),
        "days": distinct,
        "numbers": {position: distinct.index(day) + 1 for position, day in enumerate(days)},
        "ended": list(ended),
    }
    key, shards = [[part.key for part in parts], days, ended], max(workspace.shards, workspace.pieces(2 * rows))
    files = workspace.map(_between, [(key, values, shard, shards) for shard in range(shards)])
    return [Part("the spells between extracts", file.stem, workspace.stored(file), joined=True) for file in files]


def _between(workspace: Workspace, key: object, values: dict[str, object], shard: int, shards: int) -> Path:
    def query() -> str:
        return workspace.sql("snapshots", shard=shard, shards=shards, **values)

    return workspace.table("snapshots", [key, shard, shards], query, "Following the policies from extract to extract")


def vanished(workspace: Workspace, spells: Sequence[Part]) -> dict[int, tuple[int, int]]:
    """For the place of each snapshot, its policies in force and those of them that the next one lacks."""
    query = workspace.sql("checks.vanished", records=workspace.union(part.relation for part in spells))
    return {position: (listed, gone) for position, listed, gone in workspace.rows(query, "Counting records")}


def later_spells(workspace: Workspace, parts: Sequence[Part], tallies: Sequence[Tally]) -> list[Part]:
    """Each sound record that follows another of its policy. Those that may not have a rule.

    Files that an earlier run searched are only compared with the new ones.
    """
    keyed = [(part, tally) for part, tally in zip(parts, tallies, strict=True) if tally.keys]
    if not keyed:
        return []
    keys = [part.key for part, _ in keyed]
    start: dict[str, list[str]] = max(
        _earlier_runs(workspace, "repeats"),
        key=lambda run: len(set(run["keys"]) & set(keys)),
        default={"keys": [], "files": []},
    )
    files = [workspace.folder / name for name in start["files"]]
    if fresh := [(part, tally) for part, tally in keyed if part.key not in start["keys"]]:
        searched = [part.relation for part, _ in keyed if part.key in start["keys"]]
        search = _Search(
            keys,
            workspace.union(part.relation for part, _ in fresh),
            Tally.of(tally for _, tally in fresh),
            workspace.union(searched) if searched else None,
            files,
        )
        files = list(workspace.map(_repeats, [(search, shard, workspace.shards) for shard in range(workspace.shards)]))
    _note_run(workspace, "repeats", keys, files)
    # A record's `delivery` is part of the result, so the files' places are part of its key.
    key, records = [part.key for part in parts], workspace.union(part.relation for part, _ in keyed)
    spells = workspace.map(_spells, [(key, records, file) for file in files])
    return [
        Part("repeated policies", file.stem, workspace.stored(file), joined=parts[0].joined) for file in spells if file
    ]


def _repeats(workspace: Workspace, search: _Search, shard: int, shards: int) -> Path:
    doing = "Searching for repeated policies"

    def query() -> str:
        keys = workspace.sql("repeats.of_shard", records=search.fresh, shard=shard, shards=shards)
        span = max(search.tally.keys) - min(search.tally.keys)
        dense = span < 16 * search.tally.records
        buckets = workspace.pieces((span // 64 if dense else search.tally.records) // shards)
        with tempfile.TemporaryDirectory(dir=workspace.scratch) as folder:
            if buckets > 1:
                workspace.rows(workspace.sql("repeats.dealt_out", keys=keys, buckets=buckets, folder=folder), doing)
            sources = [workspace.stored(*bucket.iterdir()) for bucket in Path(folder).iterdir()] or [f"({keys})"]
            for number, source in enumerate(sources):
                workspace.rows(workspace.sql("repeats.repeated", keys=source, dense=dense, first=not number), doing)
        return workspace.sql(
            "repeats.with_earlier",
            fresh_keys=keys,
            searched=search.searched,
            known=search.known,
            shard=shard,
            shards=shards,
        )

    return workspace.table("repeats", [search.keys, shard, shards], query, doing)


def _spells(workspace: Workspace, key: list[str], records: str, repeats: Path) -> Path | None:
    def query() -> str:
        return workspace.sql("spells", records=records, repeats=repeats)

    if not workspace.count(workspace.stored(repeats)):
        return None
    return workspace.table("spells", [key, repeats.name], query, "Comparing the spells of repeated policies")


def _earlier_runs(workspace: Workspace, kind: str) -> list[dict[str, list[str]]]:
    return [run for run in workspace.recall(kind) if all((workspace.folder / name).exists() for name in run["files"])]


def _note_run(workspace: Workspace, kind: str, keys: list[str], files: list[Path]) -> None:
    workspace.used.update(files)
    run = {"keys": keys, "files": [file.name for file in files]}
    workspace.remember(kind, run, lambda: run)
