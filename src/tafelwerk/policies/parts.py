"""A delivery's records as a part of the study. They are read once, and kept for later runs."""

from __future__ import annotations

import glob
import json
import tempfile
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar

import duckdb

from tafelwerk.db import literal
from tafelwerk.delivery import Delivery, DeliveryError
from tafelwerk.errors import TafelwerkError
from tafelwerk.policies.record_query import records_query, uses_of
from tafelwerk.policies.workspace import Workspace, replacing
from tafelwerk.readers.cells.dates import Grain
from tafelwerk.readers.options import ReadOptions
from tafelwerk.readers.records.prepare import Query
from tafelwerk.readers.records.raw import damaged
from tafelwerk.readers.records.roles import EXIT_ROLES
from tafelwerk.readers.records.scan import RecordScan, Setting, with_records
from tafelwerk.versions import digest

T = TypeVar("T")

_OF_CLAIMS = ("policy_id", "death_date", "status", "cause", "report_date")


@dataclass(frozen=True)
class Part:
    """Some records of the study.

    Attributes:
        key: Changes whenever the records do.
        relation: The records, with the columns of sql/policies/records.sql, `delivery` and `record`.
        in_place: Whether the relation reads the delivery itself, and no working file.
        joined: Whether the records are spells cut from snapshots, and say which of them continue another.
    """

    name: str
    key: str
    relation: str
    in_place: bool = False
    joined: bool = False

    def query(self, workspace: Workspace, text: str) -> list[tuple[Any, ...]]:
        """The rows of a query that may be the first to read all of a file."""
        try:
            return workspace.rows(text, f"Validating {self.name}")
        except duckdb.Error as error:
            if self.in_place and not isinstance(error, duckdb.OutOfMemoryException | duckdb.InterruptException):
                raise DeliveryError(str(damaged(self.name, error)), self.name) from error
            raise


@dataclass(frozen=True)
class Loaded:
    """A delivery's records, and what is known of the file.

    Attributes:
        columns: The header behind each role in use and each dimension.
        uses: What became of each column.
        notes: What was detected or assumed.
        reused: Whether an earlier run had read these bytes.
        grain: How exact the dates of exit are.
        ageless: Whether the records have ages and no dates.
        spares: For some unused columns, the counts of sql/policies/spares.sql.
        evenings: The columns whose dates seem shifted by a time zone.
        currency: What the amounts are marked with.
        rows_read: With `rows_prepared`, the rows before and after the user's query.
        person: The headers that tell a person, if persons are counted.
        vague_births: Whether birthdays are known only to within a year.
    """

    delivery: Delivery
    part: Part
    reused: bool
    headers: list[str]
    columns: dict[str, str]
    uses: dict[str, str]
    notes: list[str]
    grain: Grain = "day"
    ageless: bool = False
    spares: dict[str, dict[str, Any]] = field(default_factory=dict)
    evenings: list[str] = field(default_factory=list)
    currency: str = ""
    rows_read: int = 0
    rows_prepared: int = 0
    person: list[str] = field(default_factory=list)
    vague_births: bool = False

    @property
    def exit_columns(self) -> list[str]:
        """The headers of exits other than a death."""
        return [self.columns[role] for role in (*EXIT_ROLES[1:], "exit_age") if role in self.columns]

    @property
    def death_column(self) -> str:
        """For a message."""
        header = next(filter(None, map(self.columns.get, ("death_date", "exit_date", "exit_age"))), None)
        return f"'{header}'" if header else "the claims"


def with_scan(
    workspace: Workspace, delivery: Delivery, work: Callable[[RecordScan], T], *, policies_only: bool = False
) -> T:
    """Do some work on a delivery's raw records. It is done again if a CSV file turns out irregular halfway.

    With `policies_only`, the user's query is not run, and no role but policy_id is looked for.
    """
    job = workspace.options
    options: ReadOptions = job
    if policies_only:
        options = job.model_copy(update={"columns": {r: h for r, h in job.columns.items() if r == "policy_id"}})
        known = Setting(ignore=job.ignore, only=("policy_id",))
    elif delivery.role == "claims":
        # What describes the layout of the records need not hold for another file.
        shared = {role: header for role, header in job.columns.items() if role in _OF_CLAIMS and role != "status"}
        written = job.model_dump(include={"encoding", "date_format", "century_start"})
        options = ReadOptions(columns=shared | job.claims_columns, **written)
        elsewhere = [role for role in shared if role not in job.claims_columns]
        known = Setting(ignore=job.ignore, elsewhere=elsewhere, start=job.start, only=_OF_CLAIMS)
    else:
        query = Query(job.prepare, job.query) if job.prepare and job.query else None
        elsewhere = ["death_date", "cause", "report_date"] if job.claims else []
        known = Setting(delivery.partitions, query, job.ignore, elsewhere, job.start)
    path, scratch = delivery.path.absolute(), Path(tempfile.mkdtemp(dir=workspace.scratch))
    try:
        return with_records(workspace.connection, path, options, work, name=delivery.name, scratch=scratch, known=known)
    except TafelwerkError as error:
        raise DeliveryError(str(error), delivery.name) from error


def load(
    workspace: Workspace, delivery: Delivery, position: int, claims: Part | None = None, grain: Grain = "day"
) -> Loaded:
    """A delivery of records, joined with any claims. `grain` says how exact the claims' dates are."""

    def query(scan: RecordScan, in_place: bool) -> tuple[str, dict[str, Any]]:
        # A join does not keep the order of the rows.
        numbering = "row_number() OVER () - 1" if claims else "file_row_number" if in_place else ""
        return records_query(workspace, scan, delivery.name, numbering, claims.relation if claims else None, grain)

    key = delivery.identity + (digest(claims.key) if claims else "")
    return load_with(workspace, delivery, position, key, query, numbered=bool(claims))


def load_with(
    workspace: Workspace,
    delivery: Delivery,
    position: int,
    key: str,
    make_query: Callable[[RecordScan, bool], tuple[str, dict[str, Any]]],
    *,
    numbered: bool,
) -> Loaded:
    """Read a delivery, unless an earlier run has. `numbered` says that the query numbers the rows itself.

    Text is parsed once, into a working file. Parquet is queried where it lies: a copy would cost more than it saves.
    """
    key, source = f"{key} {delivery.role}{delivery.path.suffix}", delivery.path.resolve()
    copy, facts = workspace.path("records", key, ".parquet"), workspace.path("records", key, ".json")

    def read(scan: RecordScan) -> dict[str, Any]:
        direct = scan.relation.startswith(f"read_parquet({literal(glob.escape(str(source)))}")
        in_place = direct and not numbered and "file_row_number" not in map(str.lower, scan.headers)
        query, found = make_query(scan, in_place)
        uses = uses_of(scan, found["columns"], workspace.options, found.get("person", ()))
        found |= {"headers": list(scan.headers), "uses": uses}
        if in_place:
            found |= {"file": str(source), "relation": f"({query})"}
        else:
            with replacing(copy) as partial:
                workspace.rows(workspace.sql("relations.write", query=query, path=partial), f"Reading {delivery.name}")
        if kinds := found.pop("spare_kinds", None):
            records = found.get("relation") or workspace.stored(copy)
            text = workspace.sql("spares", records=records, kinds=list(kinds.values()))
            found["spares"] = dict(zip(kinds, workspace.rows(text, f"Validating {delivery.name}")[0], strict=True))
        return found

    found = json.loads(facts.read_text(encoding="utf-8")) if facts.exists() else {}
    reused = bool(found) and (found["file"] == str(source) if "file" in found else copy.exists())
    if not reused:
        found = with_scan(workspace, delivery, read)
        with replacing(facts) as partial:
            partial.write_text(json.dumps(found), encoding="utf-8")
    relation = found.pop("relation", None) or workspace.stored(copy, numbered=not numbered)
    delivered = workspace.sql("relations.delivered", relation=relation, position=position)
    return Loaded(delivery, Part(delivery.name, key, delivered, bool(found.pop("file", None))), reused, **found)
