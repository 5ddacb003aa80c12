"""From deliveries to cells: load, settle the period, combine, validate, expose, and account for it all."""

from __future__ import annotations

import datetime
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from tafelwerk.delivery import Delivery
from tafelwerk.errors import TafelwerkError
from tafelwerk.policies import account, cells, claims, combine, in_force, late_deaths, persons, rejects
from tafelwerk.policies.checks import blocking, counts, events, verdicts
from tafelwerk.policies.checks import claims as claim_checks
from tafelwerk.policies.checks import records as record_checks
from tafelwerk.policies.extracts import STATE_IT, stated_days
from tafelwerk.policies.parts import Loaded, Part, load
from tafelwerk.policies.record_query import UNUSED
from tafelwerk.policies.standing import Standing, settle
from tafelwerk.policies.tally import Tally, listing, showable, tally
from tafelwerk.policies.timeline import YEAR, Timeline, count, timeline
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
    #: Only if asked for, and for records with dates.
    in_force: in_force.InForce | None = None


def study(
    workspace: Workspace,
    deliveries: Sequence[Delivery],
    claim_files: Sequence[Delivery],
    rejects_file: Path | None,
    personal: bool,
    portfolio: bool,
) -> Experience:
    job, log = workspace.options, workspace.log
    stated = stated_days(deliveries, job)
    if job.combine == "snapshots" and len(set(stated)) < 2:
        raise TafelwerkError(f"`snapshots` needs extracts of two days or more. Add one, or give each its {STATE_IT}.")
    if job.combine == "latest" and all(stated):
        order = sorted(range(len(stated)), key=lambda position: stated[position] or datetime.date.min)
        deliveries, stated = [deliveries[i] for i in order], [stated[i] for i in order]
    # What is read does not depend on the end, and so serves next year's study too.
    workspace.options = job.model_copy(update={"end": None})
    claimed = claims.read(workspace, claim_files, len(deliveries)) if claim_files else None
    files = _load(workspace, deliveries, claimed)
    amounts = blocking.agree(files, job, job.combine, personal)
    standing = settle(workspace, files, stated, job.end)
    job, parts, tallies = workspace.options, standing.parts, standing.tallies
    every_file = [*files, *(claimed.files if claimed else ())]

    records, delivered = Tally.of(tallies), Tally.of(standing.file_tallies)
    spells = combine.later_spells(workspace, parts, tallies)
    spell_tallies = list(workspace.map(tally, [(part,) for part in spells]))
    repeats = Tally.of(spell_tallies)
    overlapping = [(part, t) for part, t in zip(spells, spell_tallies, strict=True) if t.bad.records]
    joined = None
    if job.count == "persons":
        joined = persons.join(workspace, files, parts, [part for part, _ in overlapping], records.records, amounts)
        overlapping += zip(joined.strays, workspace.map(tally, [(part,) for part in joined.strays]), strict=True)
    # Sound on their own, but at odds with another record.
    at_odds = Tally.of(t.bad for _, t in overlapping)
    matched = claims.match(workspace, claimed, files) if claimed else None
    bad_claims = matched.bad if matched else Tally(())
    bad, read = Tally.of([records.bad, at_odds, bad_claims]), Tally.of([records, bad_claims])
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
            (e.file, t) for e, t in zip(standing.extracts, standing.file_tallies, strict=True) if not e.superseded
        ]
        blocking.refuse_undated_exits(
            [f for f, _ in current], [t for _, t in current], job, standing.latest(job.period[1])
        )
    # The spells between snapshots have the status with which they began.
    coded = delivered if job.combine == "snapshots" else records
    later_spells = 0 if job.combine == "snapshots" else repeats.sound.records
    notes = standing.notes + _notes(workspace, every_file, coded, later_spells)
    if claimed and claimed.others:
        notes.append(f"Claims that are no deaths, and are left out: {listing(dict(claimed.others.most_common()))}.")
        log(notes[-1])

    if joined:
        added, withdrawn = joined.cells, []
    else:
        tasks = [(part, t, amounts) for part, t in zip(parts, tallies, strict=True) if t.sound.observed]
        added = list(workspace.map(cells.expose, tasks))
        withdrawn = list(workspace.map(cells.expose, [(part, t, amounts, False) for part, t in overlapping]))
    rows = workspace.rows(cells.total_query(workspace, added, withdrawn, amounts), "Adding up")
    if joined and not rows:
        raise TafelwerkError("No person is left in the study. Without --on-bad-rows skip, the error says why.")
    types = {name: str(kind) for name, kind, *_ in workspace.connection.description}
    days, deaths = (sum(row[position] for row in rows) for position in map(list(types).index, ("days", "deaths")))

    late = late_deaths.assess(workspace, standing, claimed.files if claimed else (), [part for part, _ in overlapping])
    if late.factors:
        types, rows = late_deaths.grossed_up(types, rows, late.factors, job.by)
    for note in late.notes:
        log(note)

    line = _counted_events(workspace, standing, [part for part, _ in overlapping])
    lost = record_checks.lost_deaths(workspace, parts) if records.sound.lost.records else {}
    dated = not files[0].ageless
    findings: dict[str, Any] = {
        "records": records.records,
        "records_in_period": records.sound.observed - at_odds.observed,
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
            overlaps=at_odds,
            claims=matched,
            line=line,
            period=job.period,
            deaths=deaths,
            lost=lost,
            joined=joined.repeated_deaths if joined else 0,
        ),
        "account_by_year": account.by_year(line, *job.period) if dated else [],
        "deliveries": account.deliveries(standing.extracts, standing.file_tallies),
        "columns": account.columns(every_file),
        "notes": notes + late.notes,
        **late.findings,
    }
    for row in findings["account"]:
        log(account.sentence(row))
    if joined:
        findings |= joined.counts
        log(joined.sentence)
    if job.max_amount:
        findings |= _capped(workspace, parts, [part for part, _ in overlapping], joined)
    checks = {"rejects": counts.rejects(read, bad), **verdicts.of_files(workspace, standing, coded), **late.checks}
    if dated:
        checks |= verdicts.of_time(workspace, standing, line, later_spells, late.delay)
    if claimed:
        unseen = 0 if job.combine == "snapshots" else claims.unseen_exits(workspace, claimed, parts)
        checks["claims_are_deaths"] = claim_checks.claims_are_deaths(claimed.files, claimed.others, unseen, job)
    if amounts:
        checks["amounts_kept"] = counts.amounts_kept(records)
    if lost:
        checks["deaths_within_cover"] = events.deaths_within_cover(files, lost, records.sound, job)
    held = _in_force(workspace, standing, spells, joined, line) if portfolio and dated else None
    return Experience(types, rows, findings, checks, job.period if dated else None, held)


def _in_force(
    workspace: Workspace, standing: Standing, spells: Sequence[Part], joined: persons.Joined | None, line: Timeline
) -> in_force.InForce:
    job, files, end = workspace.options, standing.files, workspace.options.period[1]
    paths = (joined.in_force, []) if joined else in_force.of_policies(workspace, files, standing.parts, spells)
    # Where one spell gives way to the next, nobody leaves.
    ending = line.series("exits", "expiries").get(end.toordinal(), 0)
    ending -= line.series("entries").get(end.toordinal() + 1, 0)
    earlier = [e.name for e in standing.extracts if e.stated and e.stated < end and e.is_open and not e.superseded]
    rows = in_force.total(workspace, *paths)
    ahead = end.toordinal(), end.toordinal() + 25 * YEAR
    leaving = count(line.series("exits", "expiries"), *ahead)
    leaving -= count(line.series("entries"), *ahead) if spells or job.combine == "snapshots" else 0
    header = ", ".join(dict.fromkeys(file.columns["amount"] for file in files if "amount" in file.columns))
    vague = bool(in_force.vague(files))
    return in_force.InForce(job.portfolio_keys, rows, vague, max(ending, 0), earlier, max(leaving, 0), header)


def _capped(
    workspace: Workspace, parts: Sequence[Part], withdrawn: Sequence[Part], joined: persons.Joined | None
) -> dict[str, int]:
    if joined:
        what, (above, deaths) = "persons", joined.capped
    else:
        tasks = [(part, sound) for sound, some in ((True, parts), (False, withdrawn)) for part in some]
        found = list(workspace.map(cells.capped, tasks))
        what = "records"
        above, deaths = (sum(n[: len(parts)]) - sum(n[len(parts) :]) for n in zip(*found, strict=True))
    cap = f"{workspace.options.max_amount:,.2f}".removesuffix(".00")
    workspace.log(f"Amounts are capped at {cap}. That lowers those of {above:,} {what} and {deaths:,} deaths.")
    return {f"capped_{what}": above, "capped_deaths": deaths}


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
    restarting = later_spells and "policy_year" in job.by and job.count == "policies"
    if restarting and any("policy_start" not in file.columns for file in files):
        log(
            f"{later_spells:,} records are later spells of their policy. Their policy years count from "
            "their own entry_date, unless a column policy_start gives the day to count from."
        )
    return notes


def _counted_events(workspace: Workspace, standing: Standing, overlapping: Sequence[Part]) -> Timeline:
    """The events of the records that count. Where a file's all do, its own timeline serves."""
    grain = max((file.grain for file in standing.files), key=GRAINS.index)
    whole = [standing.as_delivered and not each.bad.records for each in standing.tallies]
    known = [each.own for each, sound in zip(standing.extracts, whole, strict=False) if sound]
    tasks = [(part, grain, True) for part, sound in zip(standing.parts, whole, strict=True) if not sound]
    withdrawn = workspace.map(timeline, [(part, grain, False) for part in overlapping])
    return Timeline.of([*known, *workspace.map(timeline, tasks)], withdrawn)
