"""Whether the events of the records fit their day of extract and the study period."""

from __future__ import annotations

import datetime
import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from tafelwerk.delivery import DeliveryError
from tafelwerk.policies.checks import columns
from tafelwerk.policies.extracts import STATE_IT, Extract, limiting
from tafelwerk.policies.options import Job
from tafelwerk.policies.parts import Loaded
from tafelwerk.policies.tally import Tally
from tafelwerk.policies.timeline import QUARTER, YEAR, Timeline, count, last_of, longest_pause, month_of, on
from tafelwerk.results import CheckSpec, Verdict

CHECKS = (
    CheckSpec("events_within_extract", "No event is dated after its delivery's day of extract, or in the future."),
    CheckSpec("events_cover_period", "The deaths and exits of each delivery go on throughout the study period."),
    CheckSpec("end_follows_records", "No delivery has a whole year of events after the study's end."),
    CheckSpec("survivors_observed", "Deaths do not go on after all survivors have left."),
    CheckSpec("policies_stay", "No policy in force vanishes from later extracts, or under `snapshots` not a third."),
    CheckSpec("deaths_within_cover", "Few deaths go uncounted because their policy seems to have ended before."),
)
#: How unlikely a time without events must be to count: of any kind at the end; of deaths at the end, the start or
#: in between. The limits are shared among the deliveries.
ANY_AT_END, AT_END, AT_START, BETWEEN = 0.005, 0.001, 1e-4, 1e-6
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
    """Today decides only whether to stop or to warn. Records that also enter in the future are a projection."""
    today, entries = datetime.date.today().toordinal() + 1, extract.own.series("entries")
    if extract.file.ageless or not entries or last_of(entries) > today + YEAR:
        return 0
    return count(extract.own.deaths, extract.own.period_end(today), _NEVER)


def refuse_future_deaths(extracts: Sequence[Extract]) -> None:
    for each in extracts:
        future, deaths = _future_deaths(each), sum(each.own.deaths.values())
        if future > max(1, deaths / 100):
            cure = (
                columns.other_exit_date(each.file) or "Name the column with the day of death, or check the date format."
            )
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
            note(each, future, f"{deaths} are dated in the future", "Mend them, or the lives count as survivors.")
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


def _silences(line: Timeline, start: int, end: int, shares: int, from_start: bool) -> Iterator[str]:
    """Times within the period in which lives are in force, and against the odds nothing happens."""
    deaths, last = line.deaths, line.last_event

    def lives(day: int) -> str:
        return f"{line.in_force(day):,} policies"

    if last and last < end and count(line.series("entries", "exits"), last, end) < 5:
        exits = {day: n for day, n in line.series("deaths", "excluded", "exits").items() if day in line.happened}
        chance = line.chance_of_none(exits, last, end)
        entries = [day for day in line.series("entries") if last - YEAR < day <= last]
        if entries[2:] and line.in_force(last) and end - last > max(14, longest_pause([*entries, last])):
            chance *= (YEAR / (YEAR + end - last)) ** (len(entries) - 1)
        if chance * shares < ANY_AT_END:
            yield f"the events stop in {month_of(last)}, but {lives(last)} count as in force up to {on(end)}"
            return
    if not deaths:
        return
    last = line.period_end(last_of(deaths))
    if last < end and line.chance_of_none({d: n for d, n in deaths.items() if d <= last}, last, end) * shares < AT_END:
        yield f"the deaths stop in {month_of(last)}, but {lives(last)} count as in force after that"
    first = last_of({-day: deaths[day] for day in reversed(list(deaths))}) * -1
    later = {day: n for day, n in deaths.items() if day >= first}
    opening = first - {"day": 1, "month": 15, "year": 183}[line.grain]
    if from_start and start < opening and line.chance_of_none(later, start - 1, opening) * shares < AT_START:
        yield f"the deaths begin only in {month_of(first)}, but {lives(opening)} count as in force before that"
    for earlier, following in itertools.pairwise(day for day in later if start <= day <= min(end, last)):
        long = following - earlier > (YEAR + 1 if line.grain == "year" else 2 * QUARTER)
        if long and line.chance_of_none(deaths, earlier, following - 1) * shares < BETWEEN:
            yield f"nobody dies between {month_of(earlier)} and {month_of(following)}, among {lives(earlier)}"


def events_cover_period(extracts: Sequence[Extract], total: Timeline, job: Job) -> Verdict:
    start, end = (day.toordinal() for day in job.period)
    # A snapshot or a later extract need not list those who left long ago.
    own = [each for each in extracts if not each.superseded] if job.combine != "snapshots" else []
    faults = [
        {"file": each.name, "found": f"In {each.name}, {found}."}
        for each in own
        for until in [min(end, each.stated.toordinal()) if each.stated else end]
        for found in _silences(each.own, start, until, len(own), from_start=job.combine == "append")
    ]
    if not faults and len(extracts) > 1:
        silences = _silences(total, start, end, 2, from_start=True)
        faults = [{"file": "all", "found": f"In all files together, {found}."} for found in silences]
    return verdict(
        faults,
        "Deaths and exits go on throughout the period.",
        "Mortality then comes out too low. Deliver the missing events, or narrow `start` and `end`. "
        f"For a file that was extracted earlier, state its day with {STATE_IT}.",
    )


def end_follows_records(extracts: Sequence[Extract], total: Timeline, job: Job) -> Verdict:
    end, lag = job.period[1], job.reporting_lag
    faults = []
    for each in {each.file.delivery.whole: each for each in extracts if not each.superseded}.values():
        year = min(each.last_whole_year(lag), 2200)
        line = total if job.combine == "snapshots" else each.whole
        deaths = count(line.deaths, end.toordinal(), datetime.date(year, 12, 31).toordinal())
        if deaths and datetime.date(year - 1, 12, 31) >= end:
            name = each.file.delivery.whole
            found = f"{name} covers {year} in full, and has {deaths:,} deaths from the study's end, {end}, to then."
            faults.append({"file": name, "last_whole_year": year, "deaths": deaths, "found": found})
    cure = 'To use them, set a later `end`, or --end latest (recipe: end = "latest").'
    if faults and (last := limiting(extracts, lag)).last_whole_year(lag) <= end.year:
        cure = (
            f"But {last.name} reaches only to {last.published_day}. Replace it, or state a later day with {STATE_IT}."
        )
    return verdict(faults, "No whole year of events lies after the study's end.", cure)


def survivors_observed(extracts: Sequence[Extract], total: Timeline, job: Job) -> Verdict:
    start, end = (day.toordinal() for day in job.period)
    lines = {each.name: each.own for each in extracts if not each.superseded and job.combine != "snapshots"}
    faults: list[Fault] = []
    for name, line in (*lines.items(), *[("all files together", total)] * (len(extracts) > 1)):
        day, left = line.survivors_until or (end, 0)
        if (line is not total or not faults) and (deaths := count(line.deaths, max(day, start - 1), end)):
            last = on(max(each for each in line.deaths if each <= end)).year
            years = "-".join(map(str, sorted({on(day + 1).year, last})))
            sentence = (
                f"In {name}, the last {left:,} survivors leave by {on(day)}, but {deaths:,} deaths follow in {years}. "
                f"Then only the dying are observed, so end the study with --end {on(day)} (recipe: end)."
            )
            faults.append({"file": name, "survivors_until": on(day).isoformat(), "deaths": deaths, "found": sentence})
    lives = sum(total.series("entries").values())
    if lives >= 20 and count(total.deaths, 0, end) == lives:
        sentence = f"All {lives:,} records end in a death. Unless the cohort has died out, add those of the survivors."
        faults.append({"file": "all", "deaths": lives, "found": sentence})
    return verdict(faults, "Survivors are observed for as long as deaths are.")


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
        "date back, blank it for the dead in a query: --prepare FILE.sql (recipe: prepare).",
        [{"deaths": soon}],
    )
