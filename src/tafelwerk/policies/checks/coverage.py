"""Whether deaths, lapses and survivors are observed throughout the study period."""

from __future__ import annotations

import datetime
import itertools
from collections.abc import Iterator, Sequence

from tafelwerk.policies.checks.events import Fault, verdict
from tafelwerk.policies.extracts import STATE_IT, Extract, limiting
from tafelwerk.policies.options import Job
from tafelwerk.policies.timeline import (
    FEW_DAYS,
    QUARTER,
    UNHEARD_OF,
    YEAR,
    Series,
    Timeline,
    count,
    last_of,
    longest_pause,
    month_of,
    on,
)
from tafelwerk.results import CheckSpec, Verdict

CHECKS = (
    CheckSpec("events_cover_period", "The deaths and exits of each delivery go on throughout the study period."),
    CheckSpec("end_follows_records", "No delivery has a whole year of events after the study's end."),
    CheckSpec("survivors_observed", "The survivors are in the records for as long as the deaths go on."),
    CheckSpec("history_kept", "Under `latest`, the later files cover the time that the records they replace did."),
)
#: How unlikely a time without events must be to count: of any kind at the end; of deaths at the end, the start or
#: in between. The limits are shared among the deliveries.
ANY_AT_END, AT_END, AT_START, BETWEEN = 0.005, 0.001, 1e-4, 1e-6
#: How many days before its date an event may lie, and one more.
_SPREAD = {"day": 1, "month": 15, "year": 183}


def _telling(extracts: Sequence[Extract], job: Job) -> list[Extract]:
    """The deliveries that should be whole by themselves. A snapshot need not list those who left long ago."""
    return [each for each in extracts if not each.superseded and not each.piece and job.combine != "snapshots"]


def _without_early_strays(series: Series) -> Series:
    first = -last_of({-day: series[day] for day in reversed(list(series))})
    return {day: n for day, n in series.items() if day >= first}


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
    last, chance = line.early_end(deaths, end)
    if chance * shares < AT_END:
        yield f"the deaths stop in {month_of(last)}, but {lives(last)} count as in force after that"
    later = _without_early_strays(deaths)
    first = min(later)
    opening = first - _SPREAD[line.grain]
    if from_start and start < opening and line.chance_of_none(later, start - 1, opening) * shares < AT_START:
        yield f"the deaths begin only in {month_of(first)}, but {lives(opening)} count as in force before that"
    for earlier, following in itertools.pairwise(day for day in later if start <= day <= min(end, last)):
        long = following - earlier > (YEAR + 1 if line.grain == "year" else 2 * QUARTER)
        if long and line.chance_of_none(deaths, earlier, following - 1) * shares < BETWEEN:
            yield f"nobody dies between {month_of(earlier)} and {month_of(following)}, among {lives(earlier)}"


def _lost_lapses(line: Timeline, start: int, end: int, from_start: bool) -> Iterator[str]:
    exits = line.series("lapses")
    if last := line.lapses_stop(min(end, line.last_event or end)):
        yield f"the lapses stop in {month_of(last)}, while the deaths go on"
    elif from_start and len(exits) >= FEW_DAYS:
        later = _without_early_strays(exits)
        first = min(later)
        if line.chance_of_none(later, start - 1, min(end, first - _SPREAD[line.grain])) < UNHEARD_OF:
            yield f"the lapses begin only in {month_of(first)}, as if earlier ones had been removed"


def _without_lapses(extracts: Sequence[Extract], start: int, end: int) -> Iterator[Fault]:
    """The products in the folders of one Hive tree may differ in this."""
    lines = {each.file.delivery.whole: each.whole for each in extracts}
    exits = {name: count(line.series("lapses"), start - 1, end) for name, line in lines.items()}
    lived = {name: line.lived(start - 1, end) for name, line in lines.items()}
    rate = sum(exits.values()) / max(1, sum(lived[name] for name in lines if exits[name]))
    for name in lines:
        if not exits[name] and (expected := rate * lived[name]) >= 20:
            found = f"In {name}, no policy lapses, where the other files lead one to expect {expected:,.0f}."
            found += " That is right only if its policies cannot lapse."
            yield {"file": name, "found": found}


def events_cover_period(extracts: Sequence[Extract], total: Timeline, job: Job, lapsing: bool, delay: int) -> Verdict:
    """`lapsing` says that some exits are known to be lapses. Mere expiries may begin late, or be missing.

    The last `delay` days are not judged, since their deaths are made up for.
    """
    start, end = job.period[0].toordinal(), job.period[1].toordinal() - delay
    own = _telling(extracts, job)

    def gaps(line: Timeline, until: int, shares: int, from_start: bool) -> list[str]:
        found = list(_silences(line, start, until, shares, from_start))
        # Under snapshots, lapses are dated by the extracts.
        return found or list(
            _lost_lapses(line, start, until, from_start and lapsing) if job.combine != "snapshots" else ()
        )

    faults: list[Fault] = [
        {"file": each.name, "found": f"In {each.name}, {found}."}
        for each in own
        for until in [min(end, each.stated.toordinal()) if each.stated else end]
        for found in gaps(each.own, until, len(own), from_start=job.combine == "append")
    ]
    if lapsing and job.combine == "append":
        faults += _without_lapses(own, start, end)
    if not faults and len(extracts) > 1:
        faults = [{"file": "all", "found": f"In all files together, {found}."} for found in gaps(total, end, 2, True)]
    return verdict(
        faults,
        "Deaths and exits go on throughout the period.",
        "If events are missing, the rates are biased. Deliver them, or narrow `start` and `end`. "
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


def _dwindles(line: Timeline) -> bool:
    """Whether policies enter to the last, and yet all leave one by one. Where observation ends, many leave at once."""
    if line.grain == "year" or not (last := line.last_event) or 50 * line.in_force(last) > line.in_force(last - YEAR):
        return False
    most = max((n for day, n in line.series("exits", "expiries").items() if day > last - YEAR), default=0)
    recent = count(line.series("entries"), last - 2 * YEAR, last)
    return recent >= 3 and line.in_force(last - YEAR) >= 20 and 4 * most < line.in_force(last - YEAR)


def survivors_observed(extracts: Sequence[Extract], total: Timeline, job: Job) -> Verdict:
    start, end = (day.toordinal() for day in job.period)
    lines = {each.name: each.own for each in _telling(extracts, job)}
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
    for name, line in lines.items() if len(lines) == len(extracts) else [("all files together", total)]:
        if not faults and _dwindles(line):
            sentence = (
                f"In {name}, every policy has ended, even the newest, so those in force seem to be missing. Add them. "
                "In a query, a condition on a date of exit also drops the rows that have none."
            )
            faults.append({"file": name, "found": sentence})
    return verdict(faults, "Survivors are observed for as long as deaths are.")


def history_kept(extracts: Sequence[Extract], total: Timeline, job: Job) -> Verdict:
    """Exits that are reported late shorten the past a little. Files that hold a period each wipe it out."""
    start, end = (day.toordinal() for day in job.period)
    faults: list[Fault] = []
    for each in extracts:
        until = max(start - 1, min(end, each.day.toordinal() if each.day else end))
        kept, had = (line.lived(start - 1, until) for line in (total, each.own))
        if each.superseded and kept < 0.85 * had:
            found = f"{each.name} has {had / 365.25:,.0f} years of exposure, but only {kept / 365.25:,.0f} are left."
            faults.append({"file": each.name, "found": found})
    cure = (
        "A later file replaces all records of a policy. If each file holds the spells of one period, use --combine "
        'append (recipe: combine = "append").'
    )
    return verdict(faults, "The later files keep the exposure of the earlier ones.", cure)
