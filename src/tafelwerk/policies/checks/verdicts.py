"""Which checks apply to a study, and on which of its files."""

from __future__ import annotations

import datetime

from tafelwerk.policies.checks import columns, counts, coverage, events, records
from tafelwerk.policies.standing import Standing
from tafelwerk.policies.tally import Tally
from tafelwerk.policies.timeline import Timeline
from tafelwerk.policies.workspace import Workspace
from tafelwerk.results import Verdict


def of_files(workspace: Workspace, standing: Standing, coded: Tally) -> dict[str, Verdict]:
    job, files, tallies = workspace.options, standing.files, standing.file_tallies
    delivered, names = [file.part for file in files], [each.name for each in standing.extracts]
    current = [i for i, each in enumerate(standing.extracts) if job.combine != "latest" or not each.superseded]
    latest = standing.latest(job.period[1])
    verdicts = {
        "exits_dated": counts.exits_dated(
            [names[i] for i in current], [tallies[i] for i in current], job, latest, standing.ended
        ),
        "death_codes": counts.death_codes(coded, job),
        "unused_columns": columns.unused_columns(files),
        "dates_at_midnight": columns.dates_at_midnight(files),
    }
    if "policy_year" in job.by and job.select and not files[0].ageless:
        verdicts["entries_spread"] = records.entries_spread(workspace, delivered, tallies)
    if len(files) == 1:
        return verdicts
    # The first snapshot may be a mere list of the policies in force, and with claims every one may.
    first = min(each.stated or datetime.date.min for each in standing.extracts) if job.combine == "snapshots" else None
    if not (first and job.claims) and not standing.extracts[0].piece:
        telling = [i for i, each in enumerate(standing.extracts) if not first or each.stated != first]
        verdicts["deaths_in_every_file"] = counts.deaths_in_every_file(
            [names[i] for i in telling],
            [tallies[i] for i in telling],
            lambda: list(workspace.map(records.hazard, [(delivered[i],) for i in telling])),
            bool(job.claims),
        )
    if job.combine != "append":
        if not job.claims:
            verdicts["deaths_stand"] = records.deaths_stand(workspace, delivered, standing.parts)
        verdicts["policies_stay"] = events.policies_stay(standing.extracts, standing.vanished, job)
    elif "policy_id" not in files[0].columns and not files[0].ageless:
        verdicts["files_differ"] = records.files_differ(workspace, delivered, coded.records)
    return verdicts


def of_time(
    workspace: Workspace, standing: Standing, line: Timeline, later_spells: int, delay: int
) -> dict[str, Verdict]:
    job, extracts = workspace.options, standing.extracts
    lapses = records.lapses_ahead(workspace, extracts, standing.file_tallies)
    dated = Tally.of(standing.file_tallies).where(lambda kind: kind.dated and not kind.scheduled)
    lapsing = any("lapse_date" in file.columns for file in standing.files) or bool(counts.lapse_statuses(dated, job))
    spells = bool(later_spells) or "policy_id" not in standing.files[0].columns
    replacing = {"history_kept": coverage.history_kept(extracts, line, job)} if job.combine == "latest" else {}
    return {
        **replacing,
        "statuses_fit_dates": records.statuses_fit_dates(workspace, extracts, standing.file_tallies, spells),
        "events_within_extract": events.events_within_extract(extracts, bool(job.claims), lapses),
        "events_cover_period": coverage.events_cover_period(extracts, line, job, lapsing, delay),
        "end_follows_records": coverage.end_follows_records(extracts, line, job),
        "survivors_observed": coverage.survivors_observed(extracts, line, job),
    }
