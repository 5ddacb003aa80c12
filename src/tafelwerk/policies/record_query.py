"""Which columns of a delivery a study uses, and the query that gives its records in the common form."""

from __future__ import annotations

import datetime
import itertools
import re
from collections.abc import Sequence
from typing import Any

from tafelwerk.errors import TafelwerkError, nearest
from tafelwerk.policies import person_keys, spares
from tafelwerk.policies.options import Job
from tafelwerk.policies.workspace import OLDEST, Workspace
from tafelwerk.readers.cells.dates import GRAINS, Grain
from tafelwerk.readers.options import setting
from tafelwerk.readers.records.roles import DATE_ROLES, EXIT_ROLES, how_to_name, missing_roles
from tafelwerk.readers.records.scan import RecordScan
from tafelwerk.readers.vocabulary import MISSING, RECORD_ROLES, REPORT_WORDS, find_header, fold, looks_like_a_record

#: Amounts stay below this, so that sums of their squares in cents fit into 128 bits.
LARGEST_AMOUNT = 10**12
#: The made-up period in which records live that have ages and no dates.
AGELESS = datetime.date(1904, 1, 1), datetime.date(1904 + 4 + OLDEST + 1, 12, 31)
UNUSED = "unused"
#: The dates by which days are counted.
_COUNTED = {*DATE_ROLES} - {"report_date"}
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


def band_labels(limits: Sequence[float]) -> list[str]:
    """A label for each band, such as `2: 50000 to under 100000`. The numbers in front make them sort."""
    numbers = [f"{limit:.15g}" for limit in limits]
    inner = (f"{low} to under {high}" for low, high in itertools.pairwise(numbers))
    names = [f"under {numbers[0]}", *inner, f"{numbers[-1]} and over"]
    return [f"{number:0{len(str(len(names)))}}: {name}" for number, name in enumerate(names, 1)]


def uses_of(scan: RecordScan, columns: dict[str, str], job: Job, person: Sequence[str]) -> dict[str, str]:
    named = scan.prepared.named if scan.prepared else {}
    uses = {header: "prepare" if named.get(header) else UNUSED for header in (*named, *scan.headers)}
    for ignored in job.ignore:
        uses |= {scan.headers[i]: "ignored" for i in find_header(ignored, scan.headers)}
    uses |= dict.fromkeys(person, "person" if job.person else "person_id")
    for role, header in reversed(columns.items()):
        own = role == "report_date" or (role in RECORD_ROLES and scan.columns.get(role) == header)
        uses[header] = role if own else "by"
    return uses


def report_date(scan: RecordScan, job: Job) -> tuple[dict[str, str], str]:
    """The role with its header, if the file has it, and the expression for its dates."""
    if "report_date" in scan.typed:
        return {"report_date": scan.columns["report_date"]}, scan.typed["report_date"]
    taken = {*scan.columns.values(), *(scan.headers[i] for name in job.ignore for i in find_header(name, scan.headers))}
    found = [header for header in scan.headers if fold(header) in REPORT_WORDS and header not in taken]
    if len(found) == 1 and (value := scan.date(found[0])):
        return {"report_date": found[0]}, value
    return {}, "NULL::DATE"


def records_query(
    workspace: Workspace, scan: RecordScan, name: str, numbering: str, claims: str | None, claims_grain: Grain
) -> tuple[str, dict[str, Any]]:
    options = workspace.options
    typed = _roles(scan, options, name)
    ageless = not {"birth_date", "birth_year", "entry_date"} & typed.keys()
    notes = [*scan.notes, *_ages(scan, typed, options, name, ageless)]
    columns = {role: header for role, header in scan.columns.items() if role in typed}
    role, reported = ({}, "NULL::DATE") if ageless else report_date(scan, options)
    columns |= role
    dimensions = []
    for dimension in options.dimensions:
        header = columns[dimension] = _header(scan, dimension, name)
        if limits := options.bands.get(dimension):
            value = scan.typed[dimension] if dimension == "amount" and "amount" in scan.typed else scan.number(header)
            banding = {"blank": scan.blanks[header], "labels": band_labels(limits)}
        else:
            value, banding = scan.text(header), {}
        dimensions.append({"name": dimension, "value": value, "limits": limits, **banding})
    person = person_keys.Key([], [])
    if options.count == "persons":
        person_keys.refuse_unjoinable(scan, options, name, typed, {each: columns[each] for each in options.dimensions})
        person = person_keys.find(scan, options, name)
        notes.append(f"Persons are told apart by {', '.join(map(repr, person.headers)) or 'their sex'}.")
    else:
        notes += person_keys.hints(scan, options)
    unused = [header for header, use in uses_of(scan, columns, options, person.headers).items() if use == UNUSED]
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
        reported=reported,
        blanks={role: scan.blank(role) for role in (*EXIT_ROLES, "exit_age") if role in typed},
        dimensions=dimensions,
        spares=[each.value for each in spare],
        claims=claims,
        person=person.values,
        no_id=sorted(MISSING),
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
        "person": person.headers,
        "notes": notes,
        "grain": grain["exits"],
        "ageless": ageless,
        "vague_births": grains.get("birth_date") == "year" or not ("birth_date" in typed or scan.exact_ages),
        "spare_kinds": {each.header: each.kind for each in spare},
        "evenings": [header for role, header in columns.items() if role in _COUNTED and _evening(scan.hours(header))],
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
        # It is one of the ways to tell a person, and is read with the others.
        "person_id": True,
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
    missing += ["amount"] * (bool(job.max_amount) and "amount" not in typed)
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
