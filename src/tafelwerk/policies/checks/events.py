"""Whether the events of the records fit their day of extract, the later extracts and each other."""

from __future__ import annotations

import datetime
from collections.abc import Mapping, Sequence
from typing import Any

from tafelwerk.delivery import DeliveryError
from tafelwerk.policies.checks import columns
from tafelwerk.policies.extracts import STATE_IT, Extract
from tafelwerk.policies.options import BY_QUERY, Job
from tafelwerk.policies.parts import Loaded
from tafelwerk.policies.tally import Tally
from tafelwerk.policies.timeline import (
    QUARTER,
    YEAR,
    count,
    last_of,
)
from tafelwerk.results import CheckSpec, Verdict

CHECKS = (
    CheckSpec("events_within_extract", "No event is dated after its delivery's day of extract, or in the future."),
    CheckSpec("policies_stay", "No policy in force vanishes from later extracts, or under `snapshots` not a third."),
    CheckSpec("deaths_within_cover", "Few deaths go uncounted because their policy seems to have ended before."),
)
MOST_VANISHING = 1 / 3
_NEVER = datetime.date.max.toordinal()

Fault = dict[str, Any]


def verdict(faults: Sequence[Fault], good: str, cure: str = "") -> Verdict:
    """Each fault has a sentence, `found`. The first few make the message."""
    if not faults:
        return Verdict(True, good)
    more = [f"The same holds for {len(faults) - 3} more."] * (len(faults) > 3)
    rows = [{key: value for key, value in fault.items() if key != "found"} for fault in faults]
    return Verdict(False, " ".join([*(fault["found"] for fault in faults[:3]), *more, cure]).strip(), rows)


def _future_deaths(extract: Extract) -> int:
    """Today decides only whether to stop or to warn."""
    today = extract.own.period_end(datetime.date.today().toordinal() + 1)
    return 0 if extract.file.ageless else count(extract.own.deaths, today, _NEVER)


def refuse_future_deaths(extracts: Sequence[Extract], job: Job) -> None:
    """Records that also enter in the future may be a projection. They can be studied up to a stated end."""
    for each in extracts:
        future, deaths, entries = _future_deaths(each), sum(each.own.deaths.values()), each.own.series("entries")
        projected = bool(entries) and last_of(entries) > datetime.date.today().toordinal() + YEAR
        if future > max(1, deaths / 100) and (not projected or job.end == "latest"):
            cure = (
                columns.other_exit_date(each.file) or "Name the column with the day of death, or check the date format."
            )
            if projected:
                cure = "Entries lie in the future too. Check the date format, or give a projection a day as its `end`."
            raise DeliveryError(
                f"In {each.name}, {future:,} of {deaths:,} deaths are dated in the future, so {each.file.death_column} "
                f"is not the day of death. {cure}",
                each.name,
            )


def events_within_extract(extracts: Sequence[Extract], with_claims: bool, lapses: Sequence[Fault]) -> Verdict:
    """`lapses` are the faults found among the statuses."""
    faults = list(lapses)

    def note(each: Extract, events: int, what: str, cure: str) -> None:
        if events:
            faults.append({"file": each.name, "events": events, "found": f"In {each.name}, {events:,} {what}. {cure}"})

    for each in extracts:
        deaths = f"deaths in {each.file.death_column}"
        if future := _future_deaths(each):
            note(each, future, f"{deaths} are dated in the future", "Check the date format, or mend them.")
        elif each.stated:
            day, after = each.own.period_end(each.stated.toordinal()), f"after its day of extract, {each.stated}"
            cure = f"If the file is of a later day, state that with {STATE_IT}."
            if not (with_claims and each.superseded):
                note(each, count(each.own.deaths, day, _NEVER), f"{deaths} are dated {after}", cure)
            # Cover is often agreed a few months before it starts.
            entries = each.own.series("entries")
            if 100 * (ahead := count(entries, day + QUARTER, _NEVER)) > sum(entries.values()):
                note(each, ahead, f"policies enter over three months {after}", cure)
    return verdict(faults, "No death is dated after its extract.")


def policies_stay(extracts: Sequence[Extract], vanished: Mapping[int, tuple[int, int]], job: Job) -> Verdict:
    """`vanished` has, for a delivery's place, its policies in force and those of them that later files lack."""
    gone = {
        position: counts
        for position, counts in sorted(vanished.items())
        if counts[1] and extracts[position].superseded and (extracts[position].day or job.period[0]) < job.period[1]
    }
    total = sum(lacking for _, lacking in gone.values())
    if job.combine == "snapshots":
        faults = [
            {
                "file": extracts[position].name,
                "vanished": lacking,
                "found": f"The next extract lacks {lacking:,} of the {listed:,} policies of {extracts[position].name}.",
            }
            for position, (listed, lacking) in gone.items()
            if lacking >= max(20, MOST_VANISHING * listed)
        ]
        good = f"{total:,} policies vanish, and each leaves midway between two extracts."
        return verdict(faults, good, "Check that it is complete, and that its policy numbers are written alike.")
    if not total:
        return Verdict(True, "Every policy in force is in the later extracts too.")
    rows = [{"file": extracts[position].name, "vanished": lacking} for position, (_, lacking) in gone.items()]
    places = ", ".join(f"{row['vanished']:,} after {row['file']}" for row in rows[:5])
    stated = all(extracts[position].stated for position in gone)
    fate = "They leave on the day of their last extract" if stated else "They count as in force to the study's end"
    changes = "state no days of extract" if any(extracts[position].stated for position in gone) else "all is well"
    return Verdict(
        False,
        f"{total:,} policies vanish without an exit: {places}. {fate}. If each file lists only the policies in force "
        'and the deaths, use --combine snapshots (recipe: combine = "snapshots"). '
        f"If later files hold only changes, {changes}.",
        rows,
    )


def deaths_within_cover(files: Sequence[Loaded], lost: Mapping[str, int], records: Tally, job: Job) -> Verdict:
    soon, after, deaths = lost.get("soon after leaving", 0), lost.get("after leaving", 0), records.dead.records
    # Where a policy's own status and exit tell of a death after its expiry, that may be the end of something else.
    coded = {code.lower() for code in job.death}
    expired = records.lost.where(lambda kind: kind.scheduled and kind.status.lower() in coded).records
    expiry = next((f.columns["expiry_date"] for f in files if {"expiry_date", "exit_date"} <= f.columns.keys()), None)
    if expiry and expired >= max(2, deaths / 50):
        return Verdict(
            False,
            f"{expired:,} policies end by death after their '{expiry}', so these deaths do not count. If that date "
            f'is not the end of cover, set --ignore "{expiry}" (recipe: ignore).',
            [{"deaths": expired}],
        )
    if soon < max(3, (deaths + soon) / 10):
        return Verdict(True, f"{soon + after:,} deaths come after their policy's end, and do not count.")
    ends = " or ".join(map(repr, files[-1].exit_columns)) or "the exit"
    return Verdict(
        False,
        f"{soon:,} deaths do not count, because they are dated up to two months after {ends}. If a death sets that "
        f"date back, blank it for the dead in a query: {BY_QUERY}.",
        [{"deaths": soon}],
    )
