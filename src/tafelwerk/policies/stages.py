"""From deliveries to cells: load, settle the period, combine, validate, expose, and account for it all."""

from __future__ import annotations

import datetime
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from tafelwerk.delivery import Delivery
from tafelwerk.errors import TafelwerkError
from tafelwerk.policies import account, cells, claims, combine, rejects
from tafelwerk.policies.checks import blocking, columns, counts, events
from tafelwerk.policies.checks import records as record_checks
from tafelwerk.policies.extracts import STATE_IT, Extract, extracts_of, period, stated_days
from tafelwerk.policies.parts import UNUSED, Loaded, Part, load
from tafelwerk.policies.tally import Tally, listing, showable, tally
from tafelwerk.policies.timeline import QUARTER, Timeline, timeline
from tafelwerk.policies.workspace import Workspace
from tafelwerk.readers.cells.dates import GRAINS
from tafelwerk.results import Verdict


@dataclass(frozen=True)
class Experience:
    """The sorted cells, with what was found on the way. `columns` gives the DuckDB type of each."""

    columns: dict[str, str]
    rows: list[tuple[Any, ...]]
    findings: dict[str, Any]
    checks: dict[str, Verdict]
    #: None for records with ages and no dates.
    period: tuple[datetime.date, datetime.date] | None


@dataclass(frozen=True)
class _Combined:
    """The deliveries, and the records that stand when they are combined.

    Attributes:
        vanished: For the place of each earlier extract, its policies and those in force that later ones lack.
        ended: The statuses that end a policy without a date.
        as_delivered: Whether the parts are the files themselves.
    """

    extracts: list[Extract]
    file_tallies: list[Tally]
    parts: list[Part]
    tallies: list[Tally]
    vanished: dict[int, tuple[int, int]]
    ended: list[str]
    as_delivered: bool
    notes: list[str]

    @property
    def files(self) -> list[Loaded]:
        return [each.file for each in self.extracts]

    def latest(self, end: datetime.date) -> int:
        """No event that has happened lies after this day."""
        return max(end, *(each.day or end for each in self.extracts)).toordinal() + QUARTER


def study(
    workspace: Workspace,
    deliveries: Sequence[Delivery],
    claim_files: Sequence[Delivery],
    rejects_file: Path | None,
    personal: bool,
) -> Experience:
    job, log = workspace.options, workspace.log
    stated = stated_days(deliveries, job)
    if job.combine == "snapshots" and len(set(stated)) < 2:
        raise TafelwerkError(f"`snapshots` needs extracts of two days or more. Add one, or give each its {STATE_IT}.")
    # What is read does not depend on the end, and so serves next year's study too.
    workspace.options = job.model_copy(update={"end": None})
    claimed = claims.read(workspace, claim_files, len(deliveries)) if claim_files else None
    files = _load(workspace, deliveries, claimed)
    amounts = blocking.agree(files, job, job.combine, personal)
    combined = _combine(workspace, files, stated, job.end)
    job, parts, tallies = workspace.options, combined.parts, combined.tallies
    every_file = [*files, *(claimed.files if claimed else ())]

    records, delivered = Tally.of(tallies), Tally.of(combined.file_tallies)
    spells = combine.later_spells(workspace, parts, tallies)
    spell_tallies = list(workspace.map(tally, [(part,) for part in spells]))
    repeats = Tally.of(spell_tallies)
    overlapping = [(part, t) for part, t in zip(spells, spell_tallies, strict=True) if t.bad.records]
    matched = claims.match(workspace, claimed, [file.part for file in files]) if claimed else None
    bad_claims = matched.bad if matched else Tally(())
    bad, read = Tally.of([records.bad, repeats.bad, bad_claims]), Tally.of([records, bad_claims])
    if bad.records:
        broken = [part for part, t in zip(parts, tallies, strict=True) if t.bad.records]
        rejects.locate(workspace, broken + ([matched.part] if matched else []), [part for part, _ in overlapping])
    if rejects_file:
        rejects.write(workspace, every_file, rejects_file, any_bad=bool(bad.records))
    if bad.records:
        if job.on_bad_rows == "fail":
            raise rejects.refusal(workspace, every_file, bad, read)
        log(f"Left out {bad.records:,} of {read.records:,} records:\n{rejects.by_rule(bad)}")
    blocking.refuse_the_empty(workspace, files, parts, records, delivered)
    if job.combine != "snapshots":
        current = [
            (e.file, t) for e, t in zip(combined.extracts, combined.file_tallies, strict=True) if not e.superseded
        ]
        blocking.refuse_undated_exits(
            [f for f, _ in current], [t for _, t in current], job, combined.latest(job.period[1])
        )
    # The spells between snapshots have the status with which they began.
    coded = delivered if job.combine == "snapshots" else records
    later_spells = 0 if job.combine == "snapshots" else repeats.sound.records
    notes = combined.notes + _notes(workspace, every_file, coded, later_spells)

    tasks = [(part, t, amounts) for part, t in zip(parts, tallies, strict=True) if t.sound.observed]
    added = list(workspace.map(cells.expose, tasks))
    withdrawn = list(workspace.map(cells.expose, [(part, t, amounts, False) for part, t in overlapping]))
    rows = workspace.rows(cells.total_query(workspace, added, withdrawn, amounts), "Adding up")
    types = {name: str(kind) for name, kind, *_ in workspace.connection.description}
    days, deaths = (sum(row[position] for row in rows) for position in map(list(types).index, ("days", "deaths")))

    line = _counted_events(workspace, combined, [part for part, _ in overlapping])
    lost = record_checks.lost_deaths(workspace, parts) if records.sound.lost.records else {}
    dated = not files[0].ageless
    findings: dict[str, Any] = {
        "records": records.records,
        "records_in_period": records.sound.observed - repeats.bad.observed,
        "later_spells": later_spells,
        "rejected": bad.records,
        "rejected_deaths": bad.dead.records,
        "rejected_by_rule": bad.by("rule"),
        "statuses": showable(coded.by("status")),
        "exposure": days / 365.25,
        "deaths": deaths,
        "account": account.totals(
            files=files,
            delivered=delivered,
            standing=records,
            overlaps=repeats.bad,
            claims=matched,
            line=line,
            period=job.period,
            deaths=deaths,
            lost=lost,
        ),
        "account_by_year": account.by_year(line, *job.period) if dated else [],
        "deliveries": account.deliveries(combined.extracts, combined.file_tallies),
        "columns": account.columns(every_file),
        "notes": notes,
    }
    for row in findings["account"]:
        log(account.sentence(row))
    verdicts = {"rejects": counts.rejects(read, bad), **_checks(workspace, combined, coded)}
    if dated:
        verdicts |= _checks_of_time(workspace, combined, line)
    if lost:
        verdicts["deaths_within_cover"] = events.deaths_within_cover(files, lost, records.sound, job)
    return Experience(types, rows, findings, verdicts, job.period if dated else None)


def _load(workspace: Workspace, deliveries: Sequence[Delivery], claimed: claims.Claims | None) -> list[Loaded]:
    said: set[str] = set()

    def announce(file: Loaded, place: str) -> None:
        nonlocal said
        workspace.log(f"{'Reused' if file.reused else 'Read'} {file.delivery.name}{place}")
        unused = ", ".join(repr(header) for header, use in file.uses.items() if use == UNUSED)
        notes = [*file.notes, *[f"Unused columns: {unused}."] * bool(unused)]
        # Files mostly come alike, so a note is repeated only where the notes change.
        if set(notes) != said:
            said = set(notes)
            for note in notes:
                workspace.log(f"  {note}")

    joined: tuple[Any, ...] = ()
    if claimed:
        joined = claimed.counting, max((file.grain for file in claimed.files), key=GRAINS.index)
        for file in claimed.files:
            announce(file, " (claims)")
    files: list[Loaded] = []
    for file in workspace.map(load, [(delivery, position, *joined) for position, delivery in enumerate(deliveries)]):
        files.append(file)
        announce(file, f" ({len(files)} of {len(deliveries)})" if len(deliveries) > 1 else "")
    return files


def _combine(
    workspace: Workspace, files: Sequence[Loaded], stated: Sequence[datetime.date | None], end: object
) -> _Combined:
    """Settles the study period on the way, and puts it into the workspace's options."""
    job = workspace.options.model_copy(update={"end": end})
    extracts = extracts_of(files, list(workspace.map(timeline, [(file.part, file.grain) for file in files])), stated)
    events.refuse_future_deaths(extracts)
    parts, vanished = [file.part for file in files], {}
    if job.combine == "latest" and len(files) > 1:
        parts = combine.latest(workspace, parts)
        vanished = combine.carried_over(workspace, parts[:-1], [each.day for each in extracts])
        for position, each in enumerate(extracts[:-1]):
            extracts[position] = replace(each, superseded=vanished.get(position, (0, 0))[0] < each.own.records)
    elif job.combine == "snapshots":
        extracts = [replace(each, superseded=each.stated != max(filter(None, stated))) for each in extracts]
    if not any(each.own.records for each in extracts):
        blocking.refuse_empty_files(files, [Tally(())] * len(files))
    start, last, notes = period(extracts, job)
    job = workspace.options = job.model_copy(update={"start": start, "end": last})
    for note in (*_days(extracts), *notes):
        workspace.log(note)

    delivered = [combine.bounded(workspace, file.part, {}) for file in files]
    file_tallies = list(workspace.map(tally, [(part,) for part in delivered]))
    blocking.refuse_empty_files(files, file_tallies)
    ended = []
    if job.combine == "snapshots":
        rows = Tally.of(file_tallies)
        ended = counts.lapse_statuses(rows, job, expiries=True)
        # Beside the contract's end, "expired" needs no other date.
        ended = [s for s in ended if s in counts.lapse_statuses(rows, job) or "expiry_date" not in files[0].columns]
        parts = combine.snapshots(workspace, delivered, [*filter(None, stated)], ended, rows.records)
        vanished = combine.vanished(workspace, parts)
    else:
        early = {position: day for position, day in enumerate(stated) if day and day < last}
        claimed = [position for position in early if job.claims and extracts[position].superseded]
        own = {file.part: {position} & early.keys() for position, file in enumerate(files)}
        parts = [combine.bounded(workspace, p, {i: early[i] for i in own.get(p, early)}, claimed) for p in parts]
    same = parts == delivered
    tallies = file_tallies if same else list(workspace.map(tally, [(part,) for part in parts]))
    return _Combined(extracts, file_tallies, parts, tallies, vanished, ended, same, notes)


def _days(extracts: Sequence[Extract]) -> list[str]:
    """A line for each day of extract."""
    alike: dict[str, list[str]] = {}
    for each in extracts:
        if each.day and not each.file.ageless:
            how = "as stated" if each.stated else "inferred from the last event"
            alike.setdefault(f"{each.day}, {how}", []).append(each.name)
    return [
        f"Day of extract of {names[0]}{f' and {len(names) - 1} more' * (len(names) > 1)}: {day}."
        for day, names in alike.items()
    ]


def _notes(workspace: Workspace, files: Sequence[Loaded], coded: Tally, later_spells: int) -> list[str]:
    """What was detected or assumed. What the files' own notes do not say is logged."""
    job, log = workspace.options, workspace.log
    if any("status" in file.columns for file in files if file.delivery.role == "data"):
        by_date = job.claims or any("death_date" in file.columns for file in files)
        first, second = ("of the dead", "Of the others") if by_date else ("that count as death", "As no death")
        log(f"Statuses {first}: {listing(coded.dead.by('status'))}. {second}: {listing(coded.alive.by('status'))}.")
    notes = list(dict.fromkeys(note for file in files for note in file.notes))
    if "policy_id" not in files[0].columns:
        notes.append("There is no column for policy_id, so repeated policies cannot be found.")
        log(notes[-1])
    if later_spells and "policy_year" in job.by and any("policy_start" not in file.columns for file in files):
        log(
            f"{later_spells:,} records are later spells of their policy. Their policy years count from "
            "their own entry_date, unless a column policy_start gives the day to count from."
        )
    return notes


def _counted_events(workspace: Workspace, combined: _Combined, overlapping: Sequence[Part]) -> Timeline:
    """The events of the records that count. Where a file's all do, its own timeline serves."""
    grain = max((file.grain for file in combined.files), key=GRAINS.index)
    whole = [combined.as_delivered and not each.bad.records for each in combined.tallies]
    known = [each.own for each, sound in zip(combined.extracts, whole, strict=False) if sound]
    tasks = [(part, grain, True) for part, sound in zip(combined.parts, whole, strict=True) if not sound]
    withdrawn = workspace.map(timeline, [(part, grain, False) for part in overlapping])
    return Timeline.of([*known, *workspace.map(timeline, tasks)], withdrawn)


def _checks(workspace: Workspace, combined: _Combined, coded: Tally) -> dict[str, Verdict]:
    job, files, tallies = workspace.options, combined.files, combined.file_tallies
    delivered, names = [file.part for file in files], [each.name for each in combined.extracts]
    current = [i for i, each in enumerate(combined.extracts) if job.combine != "latest" or not each.superseded]
    latest = combined.latest(job.period[1])
    verdicts = {
        "exits_dated": counts.exits_dated(
            [names[i] for i in current], [tallies[i] for i in current], job, latest, combined.ended
        ),
        "death_codes": counts.death_codes(coded, job),
        "unused_columns": columns.unused_columns(files),
        "dates_at_midnight": columns.dates_at_midnight(files),
    }
    if "policy_year" in job.by and not files[0].ageless:
        verdicts["entries_spread"] = record_checks.entries_spread(workspace, delivered, tallies)
    if len(files) == 1:
        return verdicts
    # The first snapshot may be a mere list of the policies in force, and with claims every one may.
    first = min(each.stated or datetime.date.min for each in combined.extracts) if job.combine == "snapshots" else None
    if not (first and job.claims):
        telling = [i for i, each in enumerate(combined.extracts) if not first or each.stated != first]
        verdicts["deaths_in_every_file"] = counts.deaths_in_every_file(
            [names[i] for i in telling], [tallies[i] for i in telling]
        )
    if job.combine != "append":
        if not job.claims:
            verdicts["deaths_stand"] = record_checks.deaths_stand(workspace, delivered, combined.parts)
        verdicts["policies_stay"] = events.policies_stay(combined.extracts, combined.vanished, job)
    elif "policy_id" not in files[0].columns and not files[0].ageless:
        verdicts["files_differ"] = record_checks.files_differ(workspace, delivered, coded.records)
    return verdicts


def _checks_of_time(workspace: Workspace, combined: _Combined, line: Timeline) -> dict[str, Verdict]:
    job, extracts = workspace.options, combined.extracts
    lapses = record_checks.lapses_ahead(workspace, extracts, combined.file_tallies)
    return {
        "events_within_extract": events.events_within_extract(extracts, bool(job.claims), lapses),
        "events_cover_period": events.events_cover_period(extracts, line, job),
        "end_follows_records": events.end_follows_records(extracts, line, job),
        "survivors_observed": events.survivors_observed(extracts, line, job),
    }
