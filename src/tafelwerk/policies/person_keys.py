"""Which columns of a delivery tell its persons apart, and what may be wrong with a person."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from typing import NamedTuple

from tafelwerk.db import ident, literal
from tafelwerk.errors import TafelwerkError, nearest
from tafelwerk.policies.options import BY_QUERY, Job
from tafelwerk.readers.options import mapping
from tafelwerk.readers.records.scan import RecordScan
from tafelwerk.readers.vocabulary import PERSON_WORDS, choose, find_header, fold

#: More policies than this under one id are those of a placeholder, or of a firm.
MOST_POLICIES = 100
BLANK = "missing or unreadable person_id"
#: The rules of sql/policies/persons.sql.
RULES = {
    "many": f"one of over {MOST_POLICIES} policies of a person",
    "sex": "another sex than on the person's policy",
    "birth": "another date of birth than on the person's policy",
    "death": "a later day of death than on the person's policy",
    "alive": "in force after the death on the person's policy",
    "cause": "another cause of death than on the person's policy",
    "classes": "another group of `by` than on the person's overlapping policy",
}
#: The role whose cell a message shows beside the person's.
ROLES = {RULES["sex"]: "sex", RULES["birth"]: "birth_date", RULES["cause"]: "cause"}
ROLES |= dict.fromkeys((RULES["death"], RULES["alive"]), "exit_date")


class Key(NamedTuple):
    """The columns that make up a person, and the expression of each."""

    headers: list[str]
    values: list[str]


def _option(*names: str) -> str:
    return f"--person {','.join(dict.fromkeys(names))} (recipe: person)"


def _candidates(scan: RecordScan, job: Job) -> list[str]:
    if "person_id" in scan.columns:
        return [scan.columns["person_id"]]
    ignored = {scan.headers[i] for name in job.ignore for i in find_header(name, scan.headers)}
    return [h for h in scan.headers if fold(h) in PERSON_WORDS and h not in {*ignored, *scan.columns.values()}]


def hints(scan: RecordScan, job: Job) -> list[str]:
    """For a study that counts policies."""
    return [
        f"Each policy counts as a life. If '{header}' tells the insured persons apart, --count persons "
        '(recipe: count = "persons") joins the policies of each. That is needed if a death is booked on only one.'
        for header in _candidates(scan, job)[:1]
    ]


def find(scan: RecordScan, job: Job, name: str) -> Key:
    key = Key([], [])
    roles = {header: role for role, header in scan.columns.items() if role not in ("person_id", "policy_id")}
    for wanted in job.person or ("person_id",):
        if wanted == "sex" and wanted not in scan.columns and wanted in scan.typed:
            key.values.append(scan.typed[wanted])
            continue
        header = _header(scan, job, wanted, name)
        key.headers.append(header)
        # As read, so that files may write their dates and sexes in different ways.
        key.values.append(f"({scan.typed[roles[header]]})::VARCHAR" if header in roles else scan.identifier(header))
    return key


def _header(scan: RecordScan, job: Job, wanted: str, name: str) -> str:
    if wanted == "person_id" and (candidates := _candidates(scan, job)):
        return candidates[choose(wanted, candidates, name)]
    if wanted in scan.columns:
        return scan.columns[wanted]
    if found := find_header(wanted, scan.headers):
        return scan.headers[found[0]]
    listed = f"Its columns are: {', '.join(scan.headers)}."
    if wanted != "person_id":
        raise TafelwerkError(f"{name} has no column '{wanted}' for `person`. {listed} {nearest(wanted, scan.headers)}")
    raise TafelwerkError(
        f"{name} has no column for person_id, which counting persons needs. {listed} Name the right one with "
        f"{mapping('person_id')}, or the columns that together tell a person with "
        f"{_option('COLUMN,COLUMN')}."
    )


def refuse_unjoinable(scan: RecordScan, job: Job, name: str, used: Collection[str], grouped: dict[str, str]) -> None:
    """`used` are the roles of the study, and `grouped` has the header behind each dimension."""
    if "entry_date" in used and not {"birth_date", "birth_year"} & set(used):
        raise TafelwerkError(
            f"{name} has entry ages and no dates of birth, so each of a person's policies implies another birthday. "
            f"To count persons, give each a birth_date or a birth_year, in the file or in a query: {BY_QUERY}."
        )
    for dimension, header in grouped.items():
        if header == scan.columns.get("amount") and not (job.amounts and dimension in job.bands):
            raise TafelwerkError(
                f"Persons are grouped by their summed amount, so `by` can hold {dimension} only with amounts and "
                f"with bands, such as --bands {dimension}=50000,100000 (recipe: bands)."
            )


def classes(job: Job, columns: Mapping[str, str]) -> list[str]:
    """The dimensions in which a person's policies must agree."""
    return [name for name in job.dimensions if columns.get(name) != columns.get("amount")]


def cure(rule: str, job: Job, cells: Mapping[str, str | None], columns: Mapping[str, str]) -> str:
    """What to do about a rule, or nothing if it is none of a person. `cells` are those that tell the person."""
    named = job.person or ("person_id",)
    if rule in (BLANK, RULES["many"]):
        if len(cells) != 1:
            return f"Each column of `person` needs a value, and together they must tell one person: see {BY_QUERY}."
        [(header, value)] = cells.items()
        policy = ident(columns["policy_id"]) if "policy_id" in columns else "row_number() OVER ()"
        column, placeholder = ident(header), literal((value or "").strip())
        return (
            "If the id is blank or a placeholder, let each such policy be a person of its own, with "
            f"{BY_QUERY}: SELECT * REPLACE (coalesce(nullif({column}::VARCHAR, {placeholder}), 'policy ' || {policy}) "
            f"AS {column}) FROM delivery"
        )
    if rule in (RULES["sex"], RULES["birth"]):
        return (
            "Correct the sex or the date of birth. If one id stands for several people, as a policyholder's may, tell "
            f"them apart with {_option(*named, 'sex', 'birth_date')}."
        )
    if rule == RULES["classes"]:
        return (
            "A life can be in one group at a time. To count a person once in each group, set "
            f"{_option(*named, *classes(job, columns))}. Or give a person's policies one group."
        )
    if rule in RULES.values():
        return (
            "If it is one person, give each policy that was then in force the same death, in its record or by a claim. "
            "If the files were extracted on different days, state them with --as-of. "
            f"If it is not one person, name further columns with {_option(*named, 'COLUMN')}."
        )
    return ""
