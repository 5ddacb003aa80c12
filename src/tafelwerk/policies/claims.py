"""Deaths that come in files of their own, and are matched to the records by policy number."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from tafelwerk.delivery import Delivery, DeliveryError
from tafelwerk.errors import TafelwerkError
from tafelwerk.policies.parts import Loaded, Part, load_with
from tafelwerk.policies.tally import Kind, Tally
from tafelwerk.policies.workspace import Workspace
from tafelwerk.readers.records.scan import RecordScan
from tafelwerk.readers.vocabulary import looks_like_a_record


@dataclass(frozen=True)
class Claims:
    """`counting` has one row for each policy with a claim, and `every` has all rows."""

    files: list[Loaded]
    every: Part
    counting: Part


@dataclass(frozen=True)
class Matched:
    """The claims with their rules, the bad ones counted, and how many only repeat another."""

    part: Part
    bad: Tally
    repeated: int


def read(workspace: Workspace, deliveries: Sequence[Delivery], first_position: int) -> Claims:
    files = list(workspace.map(_load, [(each, position) for position, each in enumerate(deliveries, first_position)]))
    key = [first_position, *(file.part.key for file in files)]
    query = workspace.sql("claims.ranked", claims=workspace.union(file.part.relation for file in files))
    ranked = workspace.table("claims", key, lambda: query, "Comparing the claims")
    every = workspace.stored(ranked)
    # Which claims count does not depend on the number of other deliveries.
    counting = Part("the claims", str(key[1:]), workspace.sql("claims.counting", claims=every))
    return Claims(files, Part("the claims", ranked.stem, every), counting)


def _load(workspace: Workspace, delivery: Delivery, position: int) -> Loaded:
    def query(scan: RecordScan, in_place: bool) -> tuple[str, dict[str, Any]]:
        needed = ["policy_id", "death_date"]
        if missing := [role for role in needed if role not in scan.typed]:
            listed = "" if looks_like_a_record(scan.headers) else f" Its columns are: {', '.join(scan.headers)}."
            raise TafelwerkError(
                f"{delivery.name} has no column for {' and '.join(missing)}.{listed} Name the right one with "
                f'--map-claims {missing[0]}=COLUMN (recipe: claims_columns.{missing[0]} = "COLUMN").'
            )
        columns = {role: scan.columns[role] for role in (*needed, "status", "cause") if role in scan.columns}
        facts = {"columns": columns, "notes": list(scan.notes), "grain": scan.grains.get("death_date", "day")}
        return workspace.sql("claims.read", typed=scan.typed, relation=scan.relation), facts

    file = load_with(workspace, delivery, position, delivery.identity, query, numbered=True)
    if not workspace.count(file.part.relation):
        name = delivery.name
        raise DeliveryError(f"There is no claim in {name}, only a header. Export it again, or remove it.", name)
    return file


def match(workspace: Workspace, claims: Claims, parts: Sequence[Part]) -> Matched:
    """Hold the claims against the policies of these parts."""

    def query() -> str:
        records = workspace.union(part.relation for part in parts)
        return workspace.sql("claims.matched", claims=claims.every.relation, records=records)

    path = workspace.table("matched", [claims.every.key, [part.key for part in parts]], query, "Matching the claims")
    part = Part("the claims", path.stem, workspace.stored(path))
    rows = workspace.rows(workspace.sql("claims.counted", claims=part.relation))
    bad = Tally(tuple(Kind(rule, "", True, "", None, False, count) for rule, _, count in rows if rule))
    return Matched(part, bad, sum(count for rule, counts, count in rows if not rule and not counts))
