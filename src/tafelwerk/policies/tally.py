"""Counts of records by rule, status and cause."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import NamedTuple

from tafelwerk.policies.parts import Part
from tafelwerk.policies.workspace import Workspace

MOST_CODES = 40


class Kind(NamedTuple):
    """A row of sql/policies/tally.sql."""

    rule: str | None
    status: str
    died: bool
    cause: str
    lost: str | None
    scheduled: bool
    records: int
    observed: int = 0
    dated: int = 0
    last_exit: int = 0
    lowest_key: int | None = None
    highest_key: int | None = None
    cents: int = 0
    most_cents: int = 0
    zeros: int = 0


@dataclass(frozen=True)
class Tally:
    """How many records there are of each kind."""

    kinds: tuple[Kind, ...]

    @classmethod
    def of(cls, tallies: Iterable[Tally]) -> Tally:
        return cls(tuple(kind for tally in tallies for kind in tally.kinds))

    def where(self, test: Callable[[Kind], object]) -> Tally:
        return Tally(tuple(filter(test, self.kinds)))

    def by(self, field: str) -> dict[str, int]:
        """The records for each value of a field, the most frequent first."""
        counts: Counter[str] = Counter()
        for kind in self.kinds:
            counts[getattr(kind, field)] += kind.records
        return dict(sorted(counts.items(), key=lambda item: (-item[1], item[0])))

    @property
    def records(self) -> int:
        return sum(kind.records for kind in self.kinds)

    @property
    def observed(self) -> int:
        """The records with a day in the study."""
        return sum(kind.observed for kind in self.kinds)

    @property
    def bad(self) -> Tally:
        return self.where(lambda kind: kind.rule)

    @property
    def sound(self) -> Tally:
        return self.where(lambda kind: not kind.rule)

    @property
    def dead(self) -> Tally:
        return self.where(lambda kind: kind.died)

    @property
    def lost(self) -> Tally:
        """The records with a death that does not count."""
        return self.where(lambda kind: kind.lost)

    @property
    def reported(self) -> Tally:
        return self.where(lambda kind: kind.died or kind.lost)

    @property
    def alive(self) -> Tally:
        return self.where(lambda kind: not kind.died)

    @property
    def keys(self) -> list[int]:
        """Policy keys that include the lowest and the highest."""
        return [key for kind in self.kinds for key in (kind.lowest_key, kind.highest_key) if key is not None]


def tally(workspace: Workspace, part: Part) -> Tally:
    def count() -> list[tuple[object, ...]]:
        return part.query(workspace, workspace.sql("tally", records=part.relation))

    return Tally(tuple(map(Kind._make, workspace.remember("tally", part.key, count))))


def showable(counts: dict[str, int]) -> dict[str, int]:
    """Codes with their counts; or nothing if they are too many for codes, and may be names or policy numbers."""
    too_many = len(counts) > MOST_CODES or len(counts) > max(5, sum(counts.values()) // 2)
    return {} if too_many else counts


def listing(counts: dict[str, int]) -> str:
    """Codes with their counts, for a message."""
    if counts and not showable(counts):
        return f"{len(counts):,} different ones, too many to show (is that the right column?)"
    return ", ".join(f"'{value}' ({count:,})" for value, count in counts.items()) or "none"
