"""Bad records traced back to their lines: the error that names them, and the file that lists them."""

from __future__ import annotations

import csv
import functools
import json
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from tafelwerk.delivery import DeliveryError
from tafelwerk.policies import person_keys
from tafelwerk.policies.checks import columns
from tafelwerk.policies.checks.counts import MOST_REJECTED
from tafelwerk.policies.options import BY_QUERY, Job
from tafelwerk.policies.parts import Loaded, Part, with_scan
from tafelwerk.policies.record_query import LARGEST_AMOUNT
from tafelwerk.policies.tally import Tally
from tafelwerk.policies.workspace import OLDEST, Workspace, replacing
from tafelwerk.readers.records.roles import EXIT_ROLES
from tafelwerk.readers.records.scan import RecordScan

EXAMPLES_PER_RULE = 5
BATCH = 1_000_000

#: For the rules in sql/policies/records.sql and spells.sql, the role at fault. Other rules end in its name.
_ROLES = {
    "entry age out of range": "entry_age",
    "amount out of range": "amount",
    "entry before birth": "entry_date",
    "entry after the death in its claim": "entry_date",
    "policy start after entry or before birth": "policy_start",
    "exit before entry": "exit_date",
    "death without a date": "exit_date",
    f"older than {OLDEST} at entry": "birth_date",
    f"older than {OLDEST} at exit": "exit_date",
    f"older than {OLDEST} and still in force": "birth_date",
    "overlaps another record of the policy": "policy_id",
    "follows a death under the policy": "policy_id",
    "a claim without a policy": "policy_id",
    "a second date of death for the policy": "policy_id",
    **person_keys.ROLES,
}
#: The columns that may stand in for a role's own.
_INSTEAD = {
    "birth_date": ("birth_year", "entry_age"),
    "entry_date": ("entry_age", "birth_date", "birth_year"),
    "exit_date": (*EXIT_ROLES, "exit_age", "status", "policy_id"),
}
_CURES = {
    "missing or unreadable sex": "--sex-codes says what codes mean",
    "exit before entry": "if the date stands for no exit, blank it with --prepare",
    "a claim without a policy": "policy numbers must be written alike, leading zeros included",
    "missing or unreadable amount": "--no-amounts ignores that column",
    "amount out of range": f"it must be at least 0 and under {LARGEST_AMOUNT:,}",
    f"older than {OLDEST} at exit": "for no exit, leave the cell blank or write 9999-12-31",
    "overlaps another record of the policy": "for spells that meet on one day see --exit-day uncovered, "
    'recipe: exit_day = "uncovered"',
}
_MEND_OR_SKIP = 'Mend them, or leave them out with --on-bad-rows skip (recipe: on_bad_rows = "skip").'
_MEND = (
    f"Mend them in the file, or in a query with {BY_QUERY}. They are enough to bias the "
    'table, so use --on-bad-rows skip (recipe: on_bad_rows = "skip") only if they do not belong to the study.'
)
_BETWEEN_EXTRACTS = (
    "A life that entered and died between two extracts is in neither. Add its record to the later one, since skipping "
    "its claim makes mortality too low."
)
# Skipping would keep the older record, and lose the deaths that the newer one reports.
_ACROSS_FILES = (
    "If each file holds the spells of one period, and these meet on a day, set --exit-day uncovered. "
    "If the files are extracts of one portfolio, let the later one win with --combine latest "
    '(recipe: combine = "latest"), or use `snapshots` if they drop the policies that have lapsed. '
    "If they hold different policies, make the policy numbers differ."
)


def spreadsheet_safe(cell: object) -> object:
    """Text that a spreadsheet would run as a formula gets an apostrophe in front. Numbers stay as they are."""
    if isinstance(cell, str) and re.match(r"\s*[=+@-]|[\t\r]", cell) and not re.fullmatch(r"[+-]?[\d.,]+", cell):
        return "'" + cell
    return cell


def locate(workspace: Workspace, parts: Sequence[Part], spells: Sequence[Part]) -> None:
    """Gather the bad records of these parts in the table `bad`, for the functions below."""
    relations = {"broken": [part.relation for part in parts], "spells": [part.relation for part in spells]}
    workspace.rows(workspace.sql("bad.locate", **relations), "Finding the bad records")


def by_rule(total: Tally) -> str:
    """The number of bad records under each rule, a line each."""
    counts = total.bad.by("rule")
    width = len(f"{max(counts.values()):,}")
    return "\n".join(
        f"  {count:>{width},} {rule}" + (f" ({_CURES[rule]})" if rule in _CURES else "")
        for rule, count in counts.items()
    )


def refusal(workspace: Workspace, files: Sequence[Loaded], total: Tally, read: Tally) -> DeliveryError:
    """The error for bad records: a few under each rule, and the counts."""
    job, blamed, across_files, hints, of_persons = workspace.options, [], False, [], []
    lines: list[str] = []
    # A line of the message, and the delivery and the record that its own record contradicts.
    pairs: list[tuple[int, int, int]] = []
    for position, numbers, others in workspace.rows(workspace.sql("bad.examples", each=EXAMPLES_PER_RULE)):
        file = files[position]

        def examples(scan: RecordScan, position: int = position, numbers: list[int] = numbers) -> list[list[Any]]:
            return list(_traced(workspace, scan, position, numbers, records=numbers))

        traced = with_scan(workspace, file.delivery, examples)
        for (line, rule, other, *cells), counterpart in zip(traced, others, strict=True):
            own = dict(zip(file.headers, cells, strict=True))
            cure = person_keys.cure(rule, job, {header: own[header] for header in file.person}, file.columns)
            shown = list(file.person) if cure else []
            if rule == person_keys.RULES["classes"]:
                shown += [file.columns[name] for name in person_keys.classes(job, file.columns)]
            elif not cure or rule in _ROLES:
                shown += _at_fault(file, _ROLES.get(rule) or rule.split("unreadable ", 1)[1], rule, own)
            place = "; ".join(f"column {each}, value {(own[each] or '')[:60]!r}" for each in dict.fromkeys(shown))
            reason = _reason(files, position, rule, other)
            if counterpart is not None:
                pairs.append((len(lines), other, counterpart))
            lines.append(f"  {file.delivery.name}, {_line(job, file, line)}, {place}: {reason}")
            of_persons += [cure] * bool(cure)
            if rule == "death without a date":
                hints.append(columns.other_exit_date(file))
            elif rule == "a claim without a policy" and workspace.options.combine == "snapshots":
                hints.append(_BETWEEN_EXTRACTS)
            # Of two files with the same policy, the later one brought the trouble.
            blamed.append(max(position, other or 0))
            across_files |= other not in (None, position) and not cure
    for position in {other for _, other, _ in pairs}:
        wanted = sorted({record for _, other, record in pairs if other == position})
        found = with_scan(workspace, files[position].delivery, functools.partial(_lines_of, wanted))
        for index, _, record in (pair for pair in pairs if pair[1] == position):
            lines[index] += f" ({_line(job, files[position], found[wanted.index(record)])})"
    count, records = total.bad.records, read.records
    few = count <= MOST_REJECTED * records and total.bad.dead.records <= MOST_REJECTED * read.dead.records
    cure = next(filter(None, hints), _MEND_OR_SKIP if few else _MEND)
    return DeliveryError(
        f"{count:,} of {records:,} records {'is' if count == 1 else 'are'} bad"
        + (", among them:\n" if count > len(lines) else ":\n")
        + "\n".join(lines)
        + f"\nBy rule:\n{by_rule(total)}\n"
        + "".join(f"{each}\n" for each in dict.fromkeys(of_persons))
        + (_ACROSS_FILES if across_files and workspace.options.combine == "append" else cure),
        files[min(blamed)].delivery.name,
    )


def place(workspace: Workspace, file: Loaded, record: int) -> str:
    """A record's file and line, for a message."""
    [line] = with_scan(workspace, file.delivery, functools.partial(_lines_of, [record]))
    return f"{file.delivery.name}, {_line(workspace.options, file, line)}"


def _lines_of(records: list[int], scan: RecordScan) -> list[int]:
    return scan.lines(records)


def _line(job: Job, file: Loaded, line: int) -> str:
    return f"row {line} of {job.prepare}'s result" if job.prepare and file.delivery.role == "data" else f"line {line}"


def _at_fault(file: Loaded, role: str, rule: str, cells: dict[str, str | None]) -> list[str]:
    roles = ("death_date", role) if rule == "death without a date" else (role,)
    headers = [file.columns[each] for each in (*roles, *_INSTEAD.get(role, ())) if each in file.columns][:1]
    if role == "exit_date" and (rule.startswith(("exit", "older")) or rule in person_keys.ROLES):
        # Any of the dates may be the exit.
        dates = [file.columns[each] for each in EXIT_ROLES if each in file.columns]
        headers = [header for header in dates if cells[header]] or headers
    return headers


def write(workspace: Workspace, files: Sequence[Loaded], path: Path, *, any_bad: bool) -> None:
    """Write the bad records as CSV: their own columns, then file, line and reason."""
    added = ["file", "line", "reason"]
    headers = list(dict.fromkeys(header for file in files for header in file.headers))
    with replacing(path) as partial, partial.open("w", encoding="utf-8", newline="") as stream:
        writer = csv.writer(stream, lineterminator="\n")
        writer.writerow(map(spreadsheet_safe, [*(f"{h} (own)" if h.lower() in added else h for h in headers), *added]))
        for position, *fingerprint in workspace.rows(workspace.sql("bad.by_delivery")) if any_bad else ():
            file = files[position]
            kept = workspace.path("rejects", [file.part.key, fingerprint], ".jsonl")
            if not kept.exists():
                with_scan(workspace, file.delivery, functools.partial(_keep, workspace, position, kept))
            with kept.open(encoding="utf-8") as rows:
                for line, rule, other, *cells in map(json.loads, rows):
                    own = dict(zip(file.headers, cells, strict=True))
                    row = [*map(own.get, headers), file.delivery.name, line, _reason(files, position, rule, other)]
                    writer.writerow(map(spreadsheet_safe, row))


def _keep(workspace: Workspace, position: int, path: Path, scan: RecordScan) -> None:
    with replacing(path) as partial, partial.open("w", encoding="utf-8") as stream:
        last = -1
        while batch := workspace.rows(workspace.sql("bad.batch", delivery=position, after=last, size=BATCH)):
            numbers = [number for (number,) in batch]
            last = numbers[-1]
            for row in _traced(workspace, scan, position, numbers, first=numbers[0], last=last):
                stream.write(json.dumps(row) + "\n")


def _traced(
    workspace: Workspace, scan: RecordScan, position: int, numbers: list[int], **which: object
) -> Iterator[list[Any]]:
    """The line, the rule, the other delivery involved and the cells of each of these records."""
    lines = iter(scan.lines(numbers))
    query = workspace.sql("bad.cells", relation=scan.relation, headers=scan.headers, delivery=position, **which)
    result = workspace.connection.execute(query)
    while rows := result.fetchmany(10_000):
        for row in rows:
            yield [next(lines), *row]


def _reason(files: Sequence[Loaded], position: int, rule: str, other: int | None) -> str:
    return rule if other is None or other == position else f"{rule} in {files[other].delivery.name}"
