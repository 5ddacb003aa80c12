"""The checks that need a query of their own. What each file gives is kept, like its cells."""

from __future__ import annotations

import datetime
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from tafelwerk.policies import statuses
from tafelwerk.policies.checks import columns, counts, events
from tafelwerk.policies.extracts import STATE_IT, Extract
from tafelwerk.policies.options import BY_QUERY
from tafelwerk.policies.parts import Part
from tafelwerk.policies.tally import Tally
from tafelwerk.policies.timeline import QUARTER
from tafelwerk.policies.workspace import Workspace
from tafelwerk.results import Verdict

#: The share of a file's records that may be alike in another file beyond chance, or start on its first day.
MOST_ALIKE, MOST_ON_FIRST_DAY = 0.05, 0.1
#: Fewer records than this show nothing.
TELLING_RECORDS = 20
LARGEST_SAMPLE = 1_000_000


def deaths_stand(workspace: Workspace, files: Sequence[Part], standing: Sequence[Part]) -> Verdict:
    """Whether a later file has turned a death into something else."""
    earlier, now = (list(workspace.map(_deaths, [(part,) for part in parts])) for parts in (files[:-1], standing))
    query = workspace.sql("checks.undone", earlier=workspace.stored(*earlier), standing=workspace.stored(*now))
    [(undone,)] = workspace.rows(query, "Comparing the deaths")
    if not undone:
        return Verdict(True, "No later file takes back a death.")
    return Verdict(
        False,
        f"Later files take back the deaths of {undone:,} policies. That is right if these were reported in error. "
        "If a later file has another word for death, add it with --death (recipe: death). If the files are out of "
        f"order, state their days with {STATE_IT}.",
    )


def _deaths(workspace: Workspace, part: Part) -> Path:
    return workspace.table(
        "deaths",
        part.key,
        lambda: workspace.sql("checks.deaths", records=part.relation),
        f"Finding deaths in {part.name}",
    )


def hazard(workspace: Workspace, part: Part) -> float:
    return float(part.query(workspace, workspace.sql("checks.hazard", records=part.relation))[0][0])


def lost_deaths(workspace: Workspace, parts: Sequence[Part]) -> dict[str, int]:
    """The policies whose death does not count, by the reason."""
    query = workspace.sql("checks.lost", records=workspace.union(part.relation for part in parts))
    return dict(workspace.rows(query, "Comparing the deaths"))


def lapses_ahead(workspace: Workspace, extracts: Sequence[Extract], tallies: Sequence[Tally]) -> list[dict[str, Any]]:
    """The deliveries in which policies that have lapsed are dated to leave years later, as at the contract's end."""
    faults = []
    for each, tally in zip(extracts, tallies, strict=True):
        codes = counts.lapse_statuses(tally, workspace.options)
        lapsed = tally.sound.where(lambda kind, some=codes: kind.status in some and not kind.scheduled)  # type: ignore[misc]
        day = max(each.day or datetime.date.min, workspace.options.period[1]) + datetime.timedelta(731)
        if any(kind.last_exit > day.toordinal() for kind in lapsed.kinds):
            query = workspace.sql("checks.exits_after", records=each.file.part.relation, statuses=codes, day=day)
            [(late,)] = each.file.part.query(workspace, query)
            if late >= max(3, lapsed.records / 10):
                hint = columns.other_lapse_date(each.file) or "Name the day of the lapse with --map lapse_date=COLUMN."
                found = (
                    f"In {each.name}, {late:,} policies with the status '{codes[0]}' leave years after the last "
                    f"event, so {' or '.join(map(repr, each.file.exit_columns))} may be the contract's end. {hint}"
                )
                faults.append({"file": each.name, "events": late, "found": found})
    return faults


def statuses_fit_dates(
    workspace: Workspace, extracts: Sequence[Extract], tallies: Sequence[Tally], spells: bool
) -> Verdict:
    """A reinstated policy may keep the date of its lapse. If there may be `spells`, an earlier one ends in force."""
    job, faults = workspace.options, []
    meant = {code.lower() for code in job.in_force}
    for each, tally in zip(extracts, tallies, strict=True):
        header = each.file.columns.get("lapse_date") or (None if spells else each.file.columns.get("exit_date"))
        # "Alive" fits a lapse, unless lapses have their own status.
        if not header or not each.day or each.superseded or not counts.lapse_statuses(tally, job):
            continue
        codes: list[str] = []
        left = listed = 0
        for status, records in tally.sound.alive.by("status").items():
            dated = sum(kind.dated for kind in tally.sound.alive.kinds if kind.status == status and not kind.scheduled)
            # A status that always has a date marks the end of observation.
            if (statuses.is_in_force(status) or status.lower() in meant) and dated < records:
                codes, left, listed = [*codes, status], left + dated, listed + records
        if left >= (least := max(3, listed / 100)):
            day = each.day - datetime.timedelta(QUARTER)
            query = workspace.sql("checks.exits_after", records=each.file.part.relation, statuses=codes, day=day)
            if (left := left - each.file.part.query(workspace, query)[0][0]) >= least:
                found = f"In {each.name}, {left:,} policies have a status in force, and yet leave on a past '{header}'."
                faults.append({"file": each.name, "records": left, "found": found})
    cure = f"If they were reinstated, blank the old date of their lapse in a query: {BY_QUERY}."
    return events.verdict(faults, "No policy in force has a date of lapse in the past.", cure)


def files_differ(workspace: Workspace, files: Sequence[Part], records: int) -> Verdict:
    """Whether files without policy numbers seem to hold the same policies."""
    one_in = 1
    while records > one_in * LARGEST_SAMPLE:
        one_in *= 16
    samples = workspace.union(
        workspace.sql("relations.delivered", relation=workspace.stored(path), position=position)
        for position, path in enumerate(workspace.map(_sample, [(part, one_in) for part in files]))
    )
    sharing = [
        {"file": files[position].name, "share": round(alike / sampled, 2)}
        for position, sampled, alike, by_chance in workspace.rows(
            workspace.sql("checks.alike", samples=samples), "Comparing"
        )
        if alike - 2 * by_chance >= max(MOST_ALIKE * sampled, min(TELLING_RECORDS, sampled), 1)
    ]
    if not sharing:
        return Verdict(True, "The files have no policy numbers, but few of their records are alike.")
    shares = ", ".join(f"{file['share']:.0%} of {file['file']}" for file in sharing)
    return Verdict(
        False,
        f"Policies may count twice: {shares} have the sex, birth date, entry date and amount of a record in another "
        'file. Name the policy number with --map policy_id=COLUMN (recipe: columns.policy_id = "COLUMN").',
        sharing,
    )


def _sample(workspace: Workspace, part: Part, one_in: int) -> Path:
    def query() -> str:
        return workspace.sql("checks.fingerprints", records=part.relation, one_in=one_in)

    return workspace.table("sample", [part.key, one_in], query, f"Sampling {part.name}")


def entries_spread(workspace: Workspace, files: Sequence[Part], tallies: Sequence[Tally]) -> Verdict:
    """Whether the entry date seems to be the start of observation, from which policy years cannot be counted."""
    firsts = workspace.map(_first_entries, [(part,) for part in files])
    heaps = [
        {"file": part.name, "day": day, "share": round(count / tally.records, 2)}
        for part, tally, days in zip(files, tallies, firsts, strict=True)
        for day, count in days
        if count >= max(MOST_ON_FIRST_DAY * tally.records, TELLING_RECORDS)
    ]
    if not heaps:
        return Verdict(True, "Entries do not heap on a file's earliest day or on the study's first.")
    shares = ", ".join(f"{heap['share']:.0%} of {heap['file']} enter on {heap['day']}" for heap in heaps)
    return Verdict(
        False,
        f"Policy years may be wrong: {shares}. If that is when observation began, name the day on which each policy "
        'started with --map policy_start=COLUMN (recipe: columns.policy_start = "COLUMN"), or leave out policy_year.',
        heaps,
    )


def _first_entries(workspace: Workspace, part: Part) -> list[tuple[Any, ...]]:
    def count() -> list[tuple[Any, ...]]:
        return workspace.rows(workspace.sql("checks.first_entries", records=part.relation), f"Validating {part.name}")

    return workspace.remember("entries", part.key, count)
