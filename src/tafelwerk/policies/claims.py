"""Deaths that come in files of their own, and are matched to the records by policy number."""

from __future__ import annotations

import contextlib
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from tafelwerk.delivery import Delivery, DeliveryError
from tafelwerk.errors import TafelwerkError
from tafelwerk.policies import statuses
from tafelwerk.policies.checks.claims import refuse_mixed
from tafelwerk.policies.parts import Loaded, Part, load_with, with_scan
from tafelwerk.policies.record_query import report_date
from tafelwerk.policies.tally import MOST_CODES, Kind, Tally
from tafelwerk.policies.workspace import Workspace
from tafelwerk.readers.records.scan import RecordScan
from tafelwerk.readers.vocabulary import looks_like_a_record


@dataclass(frozen=True)
class Claims:
    """`every` has the claims for a death, and `counting` one for each policy. `others` counts the rest by status."""

    files: list[Loaded]
    every: Part
    counting: Part
    others: Counter[str]


@dataclass(frozen=True)
class Matched:
    """The claims with their rules, and the bad ones counted.

    Attributes:
        repeated: The claims that only repeat another.
        dropped: Those whose policy the user's query leaves out.
    """

    part: Part
    bad: Tally
    repeated: int
    dropped: int


def read(workspace: Workspace, deliveries: Sequence[Delivery], first_position: int) -> Claims:
    files = list(workspace.map(_load, [(each, position) for position, each in enumerate(deliveries, first_position)]))
    others: Counter[str] = Counter()
    for file in files:
        rows = workspace.rows(workspace.sql("claims.by_status", claims=file.part.relation))
        if "status" in file.columns:
            refuse_mixed(file, {status: count for status, is_death, count in rows if is_death}, workspace.options)
        others.update({status: count for status, is_death, count in rows if not is_death})
    key = [first_position, *(file.part.key for file in files)]
    query = workspace.sql("claims.ranked", claims=workspace.union(file.part.relation for file in files))
    ranked = workspace.table("claims", key, lambda: query, "Comparing the claims")
    every = workspace.stored(ranked)
    # Which claims count does not depend on the number of other deliveries.
    counting = Part("the claims", str(key[1:]), workspace.sql("claims.counting", claims=every))
    return Claims(files, Part("the claims", ranked.stem, every), counting, others)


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
        role, reported = report_date(scan, workspace.options)
        facts = {"columns": columns | role, "notes": list(scan.notes), "grain": scan.grains.get("death_date", "day")}
        query = workspace.sql("claims.read", typed=scan.typed, reported=reported, relation=scan.relation)
        return query, facts | {"spares": _kinds_of_claim(workspace, scan)}

    file = load_with(workspace, delivery, position, delivery.identity, query, numbered=True)
    if not workspace.count(file.part.relation):
        name = delivery.name
        raise DeliveryError(f"There is no claim in {name}, only a header. Export it again, or remove it.", name)
    return file


def _kinds_of_claim(workspace: Workspace, scan: RecordScan) -> dict[str, dict[str, str]]:
    """The columns in which a claim that counts as a death is called something else, such as a surrender."""
    ignored = {header.lower() for header in workspace.options.ignore}
    headers = [each for each in scan.headers if each != scan.columns.get("status") and each.lower() not in ignored]
    given = {"cells": list(map(scan.text, headers)), "typed": scan.typed, "relation": scan.relation}
    [held] = workspace.rows(workspace.sql("claims.values", most=MOST_CODES + 1, **given)) if headers else [()]
    found = {}
    for header, values in zip(headers, held, strict=True):
        others = sorted(filter(statuses.is_other_claim, values))
        # Beside the bare word for death, any other names another kind of claim. Causes of death lack that word.
        if not others and any(map(statuses.is_bare_death, values)):
            others = sorted(value for value in values if not statuses.is_death(value))
        if others and len(values) <= MOST_CODES:
            found[header] = {"other": others[0]}
    return found


def match(workspace: Workspace, claims: Claims, files: Sequence[Loaded]) -> Matched:
    """Hold the claims against the policies of these files."""

    def query() -> str:
        records = workspace.union(file.part.relation for file in files)
        filtered = [file for file in files if file.rows_prepared < file.rows_read]
        before = [path for file in filtered if (path := _before_query(workspace, file))]
        dropped = workspace.stored(*before) if before else None
        return workspace.sql("claims.matched", claims=claims.every.relation, records=records, dropped=dropped)

    key = [claims.every.key, [file.part.key for file in files]]
    path = workspace.table("matched", key, query, "Matching the claims")
    part = Part("the claims", path.stem, workspace.stored(path))
    rows = workspace.rows(workspace.sql("claims.counted", claims=part.relation))
    bad = Tally(tuple(Kind(rule, "", True, "", None, False, count) for rule, *_, count in rows if rule))
    sound = [row[1:] for row in rows if not row[0]]
    repeated = sum(count for counts, _, count in sound if not counts)
    return Matched(part, bad, repeated, sum(count for counts, dropped, count in sound if counts and dropped))


def _before_query(workspace: Workspace, file: Loaded) -> Path | None:
    """The policies of a file as delivered. None if the query makes policy numbers of its own."""

    def write(scan: RecordScan) -> Path | None:
        if "policy_id" not in scan.typed:
            return None
        query = workspace.sql("claims.policies", typed=scan.typed, relation=scan.relation)
        return workspace.table("policies", file.part.key, lambda: query, f"Reading {file.delivery.name}")

    path = None
    # The mapped column may exist only in the query's result.
    with contextlib.suppress(DeliveryError):
        path = with_scan(workspace, file.delivery, write, policies_only=True)
    if path and workspace.rows(
        workspace.sql("claims.any_new", records=file.part.relation, before=workspace.stored(path))
    ):
        return None
    return path


def unseen_exits(workspace: Workspace, claims: Claims, parts: Sequence[Part]) -> int:
    """The claims for a lapse or an expiry whose policy no record shows to have ended in that way."""
    if not (exits := sorted(filter(statuses.is_other_exit, claims.others))):
        return 0
    relations = {
        "claims": workspace.union(file.part.relation for file in claims.files),
        "records": workspace.union(part.relation for part in parts),
    }
    return int(workspace.rows(workspace.sql("claims.unseen", statuses=exits, **relations), "Matching the claims")[0][0])
