"""One delivery becomes records in a common form, each with the rule it breaks, if any."""

from __future__ import annotations

import datetime
import glob
import itertools
import json
import re
import tempfile
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar

import duckdb

from tafelwerk.db import literal
from tafelwerk.delivery import Delivery, DeliveryError
from tafelwerk.errors import TafelwerkError, nearest
from tafelwerk.policies import spares
from tafelwerk.policies.options import Job
from tafelwerk.policies.workspace import OLDEST, Workspace, replacing
from tafelwerk.readers.cells.dates import GRAINS, Grain
from tafelwerk.readers.options import ReadOptions, setting
from tafelwerk.readers.records.prepare import Query
from tafelwerk.readers.records.raw import damaged
from tafelwerk.readers.records.roles import DATE_ROLES, EXIT_ROLES, how_to_name, missing_roles
from tafelwerk.readers.records.scan import RecordScan, Setting, with_records
from tafelwerk.readers.vocabulary import RECORD_ROLES, find_header, looks_like_a_record
from tafelwerk.versions import digest

T = TypeVar("T")

#: Amounts stay below this, so that sums of their squares in cents fit into 128 bits.
LARGEST_AMOUNT = 10**12
#: The made-up period in which records live that have ages and no dates.
AGELESS = datetime.date(1904, 1, 1), datetime.date(1904 + 4 + OLDEST + 1, 12, 31)
UNUSED = "unused"
_OF_CLAIMS = ("policy_id", "death_date", "status", "cause")
#: Days that stand for "no exit". So does any in the year 9999. The early ones do only before the entry.
_FAR = ("2099-12-31", "2199-12-31", "2999-12-31", "3000-01-01", "4712-12-31")
_EARLY = (
    "0001-01-01",
    "1000-01-01",
    "1601-01-01",
    "1753-01-01",
    "1800-01-01",
    "1899-12-30",
    "1899-12-31",
    "1900-01-01",
)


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

    @property
    def exit_columns(self) -> list[str]:
        """The headers of exits other than a death."""
        return [self.columns[role] for role in (*EXIT_ROLES[1:], "exit_age") if role in self.columns]

    @property
    def death_column(self) -> str:
        """For a message."""
        header = next(filter(None, map(self.columns.get, ("death_date", "exit_date", "exit_age"))), None)
        return f"'{header}'" if header else "the claims"


def band_labels(limits: Sequence[float]) -> list[str]:
    """A label for each band, such as `2: 50000 to under 100000`. The numbers in front make them sort."""
    numbers = [f"{limit:.15g}" for limit in limits]
    inner = (f"{low} to under {high}" for low, high in itertools.pairwise(numbers))
    names = [f"under {numbers[0]}", *inner, f"{numbers[-1]} and over"]
    return [f"{number:0{len(str(len(names)))}}: {name}" for number, name in enumerate(names, 1)]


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
        shared = {role: header for role, header in job.columns.items() if role in ("policy_id", "death_date", "cause")}
        written = job.model_dump(include={"encoding", "date_format", "century_start"})
        options = ReadOptions(columns=shared | job.claims_columns, **written)
        elsewhere = [role for role in shared if role not in job.claims_columns]
        known = Setting(ignore=job.ignore, elsewhere=elsewhere, start=job.start, only=_OF_CLAIMS)
    else:
        query = Query(job.prepare, job.query) if job.prepare and job.query else None
        known = Setting(
            delivery.partitions, query, job.ignore, ("death_date", "cause") if job.claims else (), job.start
        )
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
        return _query(workspace, scan, delivery.name, numbering, claims, grain)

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
        found |= {"headers": list(scan.headers), "uses": _uses(scan, found["columns"], workspace.options)}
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


def _uses(scan: RecordScan, columns: dict[str, str], job: Job) -> dict[str, str]:
    named = scan.prepared.named if scan.prepared else {}
    uses = {header: "prepare" if named.get(header) else UNUSED for header in (*named, *scan.headers)}
    for ignored in job.ignore:
        uses |= {scan.headers[i]: "ignored" for i in find_header(ignored, scan.headers)}
    for role, header in reversed(columns.items()):
        uses[header] = role if role in RECORD_ROLES and scan.columns.get(role) == header else "by"
    return uses


def _query(
    workspace: Workspace, scan: RecordScan, name: str, numbering: str, claims: Part | None, claims_grain: Grain
) -> tuple[str, dict[str, Any]]:
    options = workspace.options
    typed = _roles(scan, options, name)
    ageless = not {"birth_date", "birth_year", "entry_date"} & typed.keys()
    notes = [*scan.notes, *_ages(scan, typed, options, name, ageless)]
    columns = {role: header for role, header in scan.columns.items() if role in typed}
    dimensions = []
    for dimension in options.dimensions:
        header = columns[dimension] = _header(scan, dimension, name)
        if limits := options.bands.get(dimension):
            value = scan.typed[dimension] if dimension == "amount" and "amount" in scan.typed else scan.number(header)
            banding = {"blank": scan.blanks[header], "labels": band_labels(limits)}
        else:
            value, banding = scan.text(header), {}
        dimensions.append({"name": dimension, "value": value, "limits": limits, **banding})
    unused = [header for header, use in _uses(scan, columns, options).items() if use == UNUSED]
    # The column of a role that the study does without is no riddle.
    unknown = [header for header in unused if header in scan.headers and header not in scan.columns.values()]
    spare = [each for each in spares.find(scan, unknown, options) if not (ageless and each.kind == "date")]
    grains = {**scan.grains, "claims": claims_grain, **({"birth_date": "year"} if "birth_year" in typed else {})}

    def coarsest(*roles: str) -> str:
        return max((grains.get(role, "day") for role in roles), key=GRAINS.index)

    grain = {
        "birth": coarsest("birth_date", "entry_date"),
        "entry": coarsest("entry_date"),
        "start": coarsest("policy_start", "entry_date"),
        "exits": coarsest(*EXIT_ROLES, "claims"),
    }
    # A file that is queried where it lies would look for such dates in every pass.
    exits = [typed[role] for role in EXIT_ROLES if role in typed]
    remote = workspace.sql("checks.any_remote", relation=scan.relation, days=exits)
    query = workspace.sql(
        "records",
        unmarked=numbering == "file_row_number" and exits and not workspace.rows(remote, f"Reading {name}"),
        relation=scan.relation,
        typed=typed,
        blanks={role: scan.blank(role) for role in (*EXIT_ROLES, "exit_age") if role in typed},
        dimensions=dimensions,
        spares=[each.value for each in spare],
        claims=claims and claims.relation,
        grain=grain,
        exact_ages=scan.exact_ages,
        ageless=ageless,
        ageless_birth_year=AGELESS[0].year,
        far_markers=list(map(datetime.date.fromisoformat, _FAR)),
        early_markers=list(map(datetime.date.fromisoformat, _EARLY)),
        largest_amount=LARGEST_AMOUNT,
        numbering=numbering,
    )
    return query, {
        "columns": columns,
        "notes": notes,
        "grain": grain["exits"],
        "ageless": ageless,
        "spare_kinds": {each.header: each.kind for each in spare},
        "evenings": [header for role, header in columns.items() if role in DATE_ROLES and _evening(scan.hours(header))],
        "currency": scan.currency(columns["amount"]) if "amount" in typed else "",
        "rows_read": scan.prepared.rows_in if scan.prepared else 0,
        "rows_prepared": scan.prepared.rows_out if scan.prepared else 0,
    }


def _evening(times: Sequence[str]) -> bool:
    """Whether these are midnights of a zone east of Greenwich, written in UTC."""
    late = [time for time in times if re.fullmatch("(1[3-9]|2[0-3]):[03]0:00", time)]
    return bool(late) and len(late) >= 0.9 * len(times) and len(set(late)) <= 4


def _ages(scan: RecordScan, typed: dict[str, str], job: Job, name: str, ageless: bool) -> list[str]:
    """What is assumed where ages stand in for dates. Refuses what they cannot give."""
    if ageless:
        dated = {"year": "year" in job.by, "age_basis = calendar_year": job.age_basis == "calendar_year"}
        dated |= {"as_of": bool(job.as_of), "claims": bool(job.claims), "snapshots": job.combine == "snapshots"}
        dated |= {role: role in typed for role in DATE_ROLES}
        if needing := [what for what, asked in dated.items() if asked]:
            raise TafelwerkError(
                f"{name} has ages, but no date of birth or entry, which {needing[0]} needs. Do without it, or name "
                "such a column with --map (recipe: columns)."
            )
    if not {"entry_age", "exit_age"} & typed.keys():
        return []
    if scan.exact_ages:
        return ["The ages are exact, with fractions of a year."]
    if "exit_age" in typed and scan.sample(scan.columns["exit_age"]):
        if job.entry_age_basis != "last_birthday":
            raise TafelwerkError(
                f"{name}, column '{scan.columns['exit_age']}' has whole numbers only, which leaves the age at death "
                f"open. If they are completed years, set {setting('entry_age_basis', 'last_birthday')}."
            )
        return ["The ages are completed years. Entries and exits are taken to lie in the middle of the year of age."]
    birthday = {"nearest_birthday": "the day of entry", "last_birthday": "six months before the day of entry"}
    lacking = "birth" if "entry_date" in typed else "entry"
    return [
        f"There is no {lacking} date. The entry age is read as entry_age_basis = {job.entry_age_basis}, "
        f"so the birthday is taken to be {birthday.get(job.entry_age_basis, '1 July')}."
    ]


def _roles(scan: RecordScan, job: Job, name: str) -> dict[str, str]:
    """The expression for each role that the study uses."""
    typed = dict(scan.typed)
    idle = {
        "birth_year": "birth_date" in typed,
        "entry_age": "entry_date" in typed and bool({"birth_date", "birth_year"} & typed.keys()),
        "exit_age": "exit_date" in typed,
        "cause": not (job.causes or job.exclude_causes),
        "amount": not job.amounts,
    }
    typed = {role: value for role, value in typed.items() if not idle.get(role)}
    snapshots = job.combine == "snapshots"
    spared = {
        "sex": "sex" not in job.by,
        "entry_date": snapshots and "policy_year" not in job.by and "entry_age" not in typed,
        "exit_date": snapshots or bool(job.claims),
        "status": bool(job.claims),
    }
    missing = [role for role in missing_roles(typed) if not spared.get(role)]
    missing += ["cause"] * (not idle["cause"] and "cause" not in typed and not job.claims)
    missing += ["policy_id"] * ((snapshots or bool(job.claims)) and "policy_id" not in typed)
    if missing and looks_like_a_record(scan.headers):
        raise TafelwerkError(
            f"{name} has no column for {', '.join(missing)}, and the row taken for its header looks like a record. "
            "Add a row that names the columns, or point to it with --header-row (recipe: header_row)."
        )
    if missing:
        raise TafelwerkError(
            f"{name} has no column for {', '.join(missing)}. Its columns are: {', '.join(scan.headers)}. "
            + how_to_name(missing)
        )
    return typed


def _header(scan: RecordScan, dimension: str, name: str) -> str:
    """The column that a dimension means: the one with that role or that name, in any case."""
    if dimension in scan.columns:
        return scan.columns[dimension]
    for header in sorted(scan.headers, key=lambda header: header != dimension):
        if header.lower() == dimension.lower():
            return header
    raise TafelwerkError(
        f"{name} has no column '{dimension}' to group by. Its columns are: {', '.join(scan.headers)}. "
        + nearest(dimension, [*scan.headers, "age", "year", "policy_year"])
    )
