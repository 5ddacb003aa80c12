"""The study period that the deliveries settle, and the records that stand when they are combined."""

from __future__ import annotations

import datetime
from collections.abc import Sequence
from dataclasses import dataclass, replace

from tafelwerk.policies import combine
from tafelwerk.policies.checks import blocking, counts, events
from tafelwerk.policies.extracts import Extract, extracts_of, period
from tafelwerk.policies.parts import Loaded, Part
from tafelwerk.policies.tally import Tally, tally
from tafelwerk.policies.timeline import QUARTER, timeline
from tafelwerk.policies.workspace import Workspace


@dataclass(frozen=True)
class Standing:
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


def settle(
    workspace: Workspace, files: Sequence[Loaded], stated: Sequence[datetime.date | None], end: object
) -> Standing:
    """Settles the study period on the way, and puts it into the workspace's options."""
    job = workspace.options.model_copy(update={"end": end})
    extracts = extracts_of(
        files, list(workspace.map(timeline, [(file.part, file.grain) for file in files])), stated, job
    )
    events.refuse_future_deaths(extracts, job)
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
    return Standing(extracts, file_tallies, parts, tallies, vanished, ended, same, notes)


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
