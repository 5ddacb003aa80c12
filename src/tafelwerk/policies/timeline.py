"""Entries and exits by day: how far some records reach, and how many lives are in force."""

from __future__ import annotations

import bisect
import calendar
import datetime
import functools
import itertools
import statistics
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

from tafelwerk.policies.parts import Part
from tafelwerk.policies.statuses import EXPIRY
from tafelwerk.policies.workspace import Workspace
from tafelwerk.readers.cells.dates import GRAINS, Grain

YEAR, QUARTER = 365, 92
#: Rates are taken from this many days.
WINDOW = 3 * YEAR + 1
#: Lapses come in waves, so a time without them counts only at these odds, and after some days that had any.
UNHEARD_OF, FEW_DAYS = 1e-6, 5

#: A count for each day that has any, in order. Days are ordinals.
Series = Mapping[int, int]


class Events(NamedTuple):
    """What happens on one day.

    Attributes:
        excluded: Deaths of an excluded cause.
        matured: Exits whose status tells of an expiry. With the `lapses`, which are all others, they are the `exits`.
        expiries: Ends of contract, which may lie ahead.
    """

    entries: int
    deaths: int
    excluded: int
    lapses: int
    matured: int
    expiries: int


def on(day: int) -> datetime.date:
    return datetime.date.fromordinal(day)


def month_of(day: int) -> str:
    """For what is published. The day of a single event, such as the last death, could identify someone."""
    return f"{on(day):%Y-%m}"


def count(series: Series, after: int, until: int) -> int:
    return sum(events for day, events in series.items() if after < day <= until)


def month_end(day: datetime.date, months: int = 0) -> datetime.date:
    """The last day of the month that lies so many months from this day's."""
    year, month = divmod(12 * day.year + day.month - 1 + months, 12)
    return datetime.date(year, month + 1, calendar.monthrange(year, month + 1)[1])


def longest_pause(days: Iterable[int]) -> int:
    return max((later - earlier for earlier, later in itertools.pairwise(days)), default=0)


def last_of(series: Series, pause: int = QUARTER) -> int:
    """The last day of a series, but for a few strays more than `pause` days after it."""
    days, strays, most = list(series), 0, sum(series.values()) // 100
    last = days[-1]
    for later, earlier in itertools.pairwise(reversed(days)):
        if (strays := strays + series[later]) > most:
            break
        if later - earlier > pause and count(series, earlier - YEAR, earlier) * (later - earlier) > 12 * YEAR:
            last = earlier
    return last


@dataclass(frozen=True)
class Timeline:
    days: Mapping[int, Events]
    grain: Grain = "day"
    #: All that were looked at, with a day of cover or without.
    records: int = 0
    #: Whether the deaths come from other files, which may be of a later day.
    claimed: bool = False

    @classmethod
    def of(cls, added: Iterable[Timeline], withdrawn: Iterable[Timeline] = ()) -> Timeline:
        lines = [*((1, line) for line in added), *((-1, line) for line in withdrawn)]
        if len(lines) == 1:
            return lines[0][1]
        total: dict[int, list[Iterable[int]]] = {}
        for sign, line in lines:
            for day, events in line.days.items():
                total.setdefault(day, []).append(events if sign > 0 else [-each for each in events])
        days = {day: Events(*map(sum, zip(*total[day], strict=True))) for day in sorted(total)}
        grain: Grain = max((line.grain for _, line in lines), key=GRAINS.index, default="day")
        return cls(days, grain, claimed=any(line.claimed for _, line in lines))

    def series(self, *kinds: str) -> Series:
        chosen = [kind in kinds or ("exits" in kinds and kind in ("lapses", "matured")) for kind in Events._fields]
        return {day: n for day, events in self.days.items() if (n := sum(itertools.compress(events, chosen)))}

    @functools.cached_property
    def deaths(self) -> Series:
        return self.series("deaths", "excluded")

    @functools.cached_property
    def _sums(self) -> tuple[list[int], list[int], list[int]]:
        """The days, the lives in force at the end of each, and the days lived up to then."""
        days, lives, lived = [0], [0], [0]
        for day, events in self.days.items():
            lived.append(lived[-1] + lives[-1] * (day - days[-1]) + events.entries)
            lives.append(lives[-1] + 2 * events.entries - sum(events))
            days.append(day)
        return days, lives, lived

    def in_force(self, day: int) -> int:
        """At the end of the day."""
        days, lives, _ = self._sums
        return lives[bisect.bisect_right(days, day) - 1]

    def lived(self, after: int, until: int) -> int:
        days, lives, lived = self._sums

        def up_to(day: int) -> int:
            position = bisect.bisect_right(days, day) - 1
            return lived[position] + lives[position] * (day - days[position])

        return up_to(until) - up_to(after)

    @functools.cached_property
    def happened(self) -> Series:
        """The events that had taken place when the records were extracted.

        A death is never dated ahead, but an entry or an exit may be. So these count only as far as deaths go on.
        """
        if not self.deaths:
            events = self.series("entries", "exits")
            last = last_of(events) if events else 0
        else:
            last = last_of(self.deaths)
            last += 5 * WINDOW // count(self.deaths, last - WINDOW, last)
            exits = self.series("exits")
            contract_ends = 10 * count(exits, last + WINDOW, 10**7) > sum(exits.values())
            events = self.series("entries", "deaths", "excluded", *["exits"] * (not contract_ends))
            if self.claimed and (stop := self.lapses_stop(last_of(self.deaths))):
                last = max([stop, *(day for day in self.series("entries") if day <= last)])
        return {day: n for day, n in events.items() if day <= last}

    def lapses_stop(self, until: int) -> int | None:
        """The day of the last lapse, if against the odds none follows up to `until`."""
        exits = {day: n for day, n in self.series("lapses").items() if day <= until}
        if len(exits) < FEW_DAYS:
            return None
        last, chance = self.early_end(exits, until)
        return last if chance < UNHEARD_OF else None

    def early_end(self, series: Series, until: int) -> tuple[int, float]:
        """The last day of these events, and how likely it is that none follows up to `until`."""
        last = self.period_end(last_of(series))
        return last, self.chance_of_none({day: n for day, n in series.items() if day <= last}, last, until)

    def period_end(self, day: int) -> int:
        """The last day that a date may stand for."""
        months = {"day": None, "month": 0, "year": 12 - on(day).month}[self.grain]
        return day if months is None else month_end(on(day), months).toordinal()

    @functools.cached_property
    def survivors_until(self) -> tuple[int, int] | None:
        """If the survivors all leave within a year while deaths go on: the day by which they have, and their number."""
        leaving = self.series("exits", "expiries")
        survivors, deaths = sum(leaving.values()) + self.in_force(10**7), sum(self.deaths.values())
        for day, events in self.days.items():
            survivors -= events.lapses + events.matured + events.expiries
            deaths -= events.deaths + events.excluded
            if day in leaving and deaths >= max(3, 10 * survivors):
                left = count(leaving, day - YEAR - 1, day)
                if left >= max(5, self.in_force(day) // 2):
                    return day, left
        return None

    @property
    def last_event(self) -> int | None:
        return self.period_end(max(self.happened)) if self.happened else None

    @property
    def reach(self) -> int | None:
        """The latest day of extract that the last event fits, given the usual pause between two events."""
        if self.survivors_until:
            return self.period_end(self.survivors_until[0])
        if (last := self.last_event) is None or self.grain != "day":
            return last
        pause = longest_pause(day for day in self.happened if day > last - 2 * YEAR) or YEAR
        return last + min(QUARTER, max(3, pause - 1))

    def chance_of_none(self, series: Series, after: int, until: int) -> float:
        """How likely it is that none of these events falls into a span, at the rate on either side of it."""
        sides = [
            {day: n for day, n in series.items() if low < day <= high}
            for low, high in ((after - WINDOW, after), (until, until + WINDOW))
        ]
        counts = [n for side in sides for n in side.values()]
        if not counts or until - after < max(14, *(1.1 * longest_pause(side) for side in sides)):
            return 1
        # One day on which many leave says little about the rate.
        usual = 2 * statistics.median_low(counts)
        events = sum(min(n, usual) for n in counts) - 1
        around = self.lived(after - WINDOW, after) * bool(sides[0])
        around += self.lived(until, max(sides[1])) if sides[1] else 0
        return float((around / (around + self.lived(after, until))) ** events) if around > 0 else 1


def timeline(workspace: Workspace, part: Part, grain: Grain = "day", sound: bool | None = None) -> Timeline:
    """The timeline of all of a part's records, or of the sound or the bad ones."""

    def rows() -> tuple[int, list[tuple[int, ...]]]:
        records = part.relation
        if sound is not None:
            records = workspace.sql("relations.where", relation=records, sound=sound)
        days = part.query(workspace, workspace.sql("timeline", records=records, joined=part.joined, expiry=EXPIRY))
        return workspace.count(part.relation), days

    records, found = workspace.remember("timeline", [part.key, sound], rows)
    return Timeline({row[0]: Events(*row[1:]) for row in found}, grain, records, bool(workspace.options.claims))
