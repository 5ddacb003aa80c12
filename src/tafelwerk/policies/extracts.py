"""The day on which each delivery was extracted, and the study period that follows from these days."""

from __future__ import annotations

import datetime
import itertools
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import PurePath

from tafelwerk.delivery import Delivery, DeliveryError
from tafelwerk.errors import TafelwerkError, nearest
from tafelwerk.policies.options import Job
from tafelwerk.policies.parts import Loaded
from tafelwerk.policies.record_query import AGELESS
from tafelwerk.policies.timeline import Series, Timeline, month_end, month_of, on

_Y, _M, _D = "(?P<year>(?:19|20|21)[0-9]{2})", "(?P<month>0[1-9]|1[0-2])", "(?P<day>0[1-9]|[12][0-9]|3[01])"
#: How a name may give a day, the most exact first.
_IN_NAMES = (
    (f"{_Y}[-_.]?{_M}[-_.]?{_D}",),
    (f"{_D}[.]{_M}[.]{_Y}",),
    (f"{_D}[-_]?{_M}[-_]?{_Y}", f"{_M}[-_.]?{_D}[-_.]?{_Y}"),
    (f"{_Y}[-_. ]?[Qq](?P<quarter>[1-4])", f"[Qq](?P<quarter>[1-4])[-_. ]?{_Y}"),
    (f"{_Y}[-_.]?{_M}", f"{_M}[-_.]{_Y}"),
    (_Y,),
)
STATE_IT = "--as-of FILE=YYYY-MM-DD (recipe: as_of)"


class NoPeriodError(TafelwerkError):
    """Records with dates were given without `start` or `end`."""


@dataclass(frozen=True)
class Extract:
    """A delivery in time.

    Attributes:
        own: The events of this file, and `whole` those of all files in its Hive folder.
        superseded: Whether a later file takes over its policies.
        piece: Whether ended policies have files of their own, so that no file's events mean anything alone.
    """

    file: Loaded
    own: Timeline
    whole: Timeline
    stated: datetime.date | None
    superseded: bool = False
    piece: bool = False

    @property
    def name(self) -> str:
        return self.file.delivery.name

    @property
    def day(self) -> datetime.date | None:
        """The stated day, or else that of the last event."""
        return self.stated or (on(last) if (last := self.whole.last_event) else None)

    @property
    def published_day(self) -> str | None:
        """The stated day, or the month of an inferred one."""
        if self.stated:
            return self.stated.isoformat()
        return month_of(self.day.toordinal()) if self.day and not self.file.ageless else None

    @property
    def is_open(self) -> bool:
        """Whether policies are still in force. A file of one past year's spells has nothing more to report."""
        return bool(
            self.day and self.whole.in_force((self.whole.reach or 0) if not self.stated else self.day.toordinal())
        )

    def last_whole_year(self, lag: int) -> int:
        """The last year that had ended `lag` months before the extract."""
        reach = self.stated or on(self.whole.reach or 800)
        day = month_end(reach, -lag - (reach != month_end(reach)))
        return day.year - (day.month < 12)


def day_in_name(name: str) -> datetime.date:
    """The day that a file's name gives, or else its folder's. A month, quarter or year stands for its last day."""
    steps = re.split(r"[/\\]", name)
    for step in reversed(steps[-3:]):
        for patterns in _IN_NAMES:
            found = (match for each in patterns for match in re.finditer(f"(?<![0-9]){each}(?![0-9])", step))
            days = {_day(match.groupdict()) for match in found}
            if len(days) == 1 and (day := next(iter(days))):
                return day
            if days:
                raise DeliveryError(f"The name of {name} gives no single day. State it with {STATE_IT}.", name)
    raise DeliveryError(
        f"The name of {name} gives no day of extract. Put one into it, such as 2020-12-31, or use {STATE_IT}.", name
    )


def _day(found: dict[str, str]) -> datetime.date | None:
    first = datetime.date(int(found["year"]), int(found.get("month") or 3 * int(found.get("quarter", 4))), 1)
    last = month_end(first)
    day = int(found.get("day", last.day))
    return first.replace(day=day) if day <= last.day else None


def stated_days(deliveries: Sequence[Delivery], job: Job) -> list[datetime.date | None]:
    given = job.as_of if isinstance(job.as_of, dict) else {}

    def named(delivery: Delivery) -> list[str]:
        names = (delivery.name, delivery.whole)
        return [key for key in given if any(key == n or (key.strip("./") and PurePath(n).match(key)) for n in names)]

    if unknown := set(given).difference(*map(named, deliveries)):
        names = [PurePath(delivery.name).name for delivery in deliveries]
        raise TafelwerkError(f"`as_of` names {min(unknown)}, which is no delivery. {nearest(min(unknown), names)}")

    def day(delivery: Delivery) -> datetime.date | None:
        if isinstance(job.as_of, datetime.date):
            return job.as_of
        if len(days := {given[key] for key in named(delivery)}) > 1:
            raise DeliveryError(f"`as_of` gives {delivery.name} more than one day. Keep one.", delivery.name)
        by_name = job.as_of == "name" or job.combine == "snapshots"
        return days.pop() if days else day_in_name(delivery.name) if by_name else None

    return list(map(day, deliveries))


def _split_by_fate(lines: Sequence[Timeline]) -> bool:
    """Whether the policies in force are in some files, and those that have ended in the others."""
    eventful = [line for line in lines if line.series("deaths", "excluded", "exits")]
    ended = all(not line.in_force(max(line.series("deaths", "excluded", "exits"))) for line in eventful)
    return 0 < len(eventful) < len(lines) and ended


def extracts_of(
    files: Sequence[Loaded], lines: Sequence[Timeline], stated: Sequence[datetime.date | None], job: Job
) -> list[Extract]:
    if job.combine == "append" and _split_by_fate(lines):
        whole = Timeline.of(lines)
        return [
            Extract(file, line, whole, day, piece=True) for file, line, day in zip(files, lines, stated, strict=True)
        ]
    pieces: dict[str, list[Timeline]] = {}
    for file, line in zip(files, lines, strict=True):
        pieces.setdefault(file.delivery.whole, []).append(line)
    wholes = {name: Timeline.of(each) for name, each in pieces.items()}
    return [
        Extract(file, line, wholes[file.delivery.whole], day)
        for file, line, day in zip(files, lines, stated, strict=True)
    ]


def limiting(extracts: Sequence[Extract], lag: int) -> Extract:
    """The delivery that decides up to which year the records are complete."""
    current = [each for each in extracts if not each.superseded]
    if going_on := [each for each in current if each.is_open]:
        return min(going_on, key=lambda each: each.last_whole_year(lag))
    return max(current, key=lambda each: each.last_whole_year(lag))


def period(extracts: Sequence[Extract], job: Job) -> tuple[datetime.date, datetime.date, list[str]]:
    """The first and the last day of the study, with a note on each that the deliveries have settled."""
    if extracts[0].file.ageless:
        ignored = " `start` and `end` do not apply." * bool(job.start or job.end)
        return *AGELESS, [f"The records have ages and no dates, so there are no calendar years.{ignored}"]
    if not job.start or not job.end:
        raise NoPeriodError("Records with dates need a study period. Give --start and --end (recipe: start, end).")
    start, notes = job.start, []
    if job.end == "latest":
        last = limiting(extracts, job.reporting_lag)
        end = datetime.date(last.last_whole_year(job.reporting_lag), 12, 31)
        lag = f", after {job.reporting_lag} months for reporting" * bool(job.reporting_lag)
        notes.append(f"The study ends on {end}, with the last whole year that every delivery covers{lag}.")
        reason = f"{last.name} reaches to {last.published_day}, so the last whole year ends on {end}{lag}"
    else:
        end, reason = job.end, ""
        days = [each.stated for each in extracts if each.stated]
        if len(days) == len(extracts) and max(days) < end:
            end, reason = max(days), f"The last extract is of {max(days)}"
            notes.append(f"The study ends on {end}, the day of the last extract.")
    if job.combine == "snapshots" and (opening := _opening(extracts)) > start:
        start, reason = opening, reason or f"The study ends on {end}"
        notes.append(f"The study starts on {start}, since the extracts do not show who left before that.")
    if end < start:
        raise TafelwerkError(
            f"{reason}. That is before it can start, on {start}. Check the period and the days of extract, {STATE_IT}."
        )
    return start, end, notes


def _opening(extracts: Sequence[Extract]) -> datetime.date:
    """The first snapshot's lives have all survived. So only those periods before it count whose deaths it lists.

    Without their lapses too, that is one period at most.
    """
    first, second = sorted({each.stated for each in extracts if each.stated})[:2]
    line = Timeline.of(each.own for each in extracts if each.stated == first)
    months = max(1, round((second - first).days / 30.44))

    def before(steps: int) -> datetime.date:
        last = month_end(first, -steps * months)
        return last if first == month_end(first) else last.replace(day=min(first.day, last.day))

    def periods(series: Series) -> int:
        earliest = min(series, default=first.toordinal() + 1)
        return next(steps for steps in itertools.count() if before(steps).toordinal() < earliest)

    return before(min(periods(line.deaths), max(1, periods(line.series("exits"))))) + datetime.timedelta(1)
