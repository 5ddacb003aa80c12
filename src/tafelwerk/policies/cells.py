"""Exposure and deaths: integer cells for each part of the records, and their total."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from tafelwerk.policies.options import DERIVED, PolicyOptions
from tafelwerk.policies.parts import Part
from tafelwerk.policies.tally import Tally
from tafelwerk.policies.workspace import Workspace


class Weight(NamedTuple):
    """What a record counts for. `value` is a whole number of 1/`unit`, and `type` holds its sums of days."""

    name: str
    prefix: str
    unit: int
    value: str
    type: str

    @property
    def times(self) -> str:
        return "" if self.value == "1" else f"{self.value} * "


def _weights(amounts: bool, tally: Tally) -> list[Weight]:
    def holding(total: int) -> str:
        # 64-bit arithmetic is several times faster. DuckDB would raise on an overflow, not wrap around.
        return "BIGINT" if total * 2048 < 2**63 else "HUGEINT"

    cents, most = sum(kind.cents for kind in tally.kinds), max((kind.most_cents for kind in tally.kinds), default=0)
    weights = [
        Weight("lives", "", 1, "1", "BIGINT"),
        Weight("cents", "amount_", 100, "cents", holding(cents)),
        Weight("squares", "amount_squared_", 100**2, f"cents::{holding(most**2)} * cents", holding(cents * most)),
    ]
    return weights if amounts else weights[:1]


def keys(options: PolicyOptions) -> dict[str, str]:
    """The column behind each dimension. Those of the file go by number, since their names may be anything."""
    return {name: name if name in DERIVED else f"dimension_{options.dimensions.index(name) + 1}" for name in options.by}


def _measures(options: PolicyOptions) -> list[str]:
    return ["days", "added", "deaths", *(f"deaths_{number + 1}" for number in range(len(options.causes)))]


def exposure_query(workspace: Workspace, records: str, amounts: bool, tally: Tally) -> str:
    """The query for the integer cells of some sound records."""
    workspace.need_calendar()
    return workspace.sql(
        "expose",
        records=records,
        dimensions=[key for key in keys(workspace.options).values() if key not in ("age", "year", "policy_year")],
        weights=_weights(amounts, tally),
        measures=_measures(workspace.options),
        cap=_cap(workspace.options),
    )


def _cap(options: PolicyOptions) -> int:
    """In cents, or 0 for none."""
    return round(100 * (options.max_amount or 0))


def count_capped(workspace: Workspace, records: str, what: str = "*") -> tuple[int, int]:
    """Among some sound records, those above `max_amount` and their deaths."""
    query = workspace.sql("checks.capped", records=records, what=what, cap=_cap(workspace.options))
    [(capped, deaths)] = workspace.rows(query, "Counting records")
    return capped, deaths


def capped(workspace: Workspace, part: Part, sound: bool) -> tuple[int, int]:
    records = workspace.sql("relations.where", relation=part.relation, sound=sound)
    return workspace.remember("capped", part.key, lambda: count_capped(workspace, records))


def expose(workspace: Workspace, part: Part, tally: Tally, amounts: bool, sound: bool = True) -> Path:
    """The file with the integer cells of a part's sound records, or else of those that have a rule."""

    def query() -> str:
        filtered = workspace.sql("relations.where", relation=part.relation, sound=sound)
        return exposure_query(workspace, filtered if tally.bad.records else part.relation, amounts, tally)

    return workspace.table("cells", [part.key, amounts], query, f"Exposing {part.name}")


def total_query(workspace: Workspace, added: Sequence[Path], withdrawn: Sequence[Path], amounts: bool) -> str:
    """The query for the finished table."""
    return workspace.sql(
        "total",
        added=list(added),
        withdrawn=list(withdrawn),
        keys=keys(workspace.options),
        weights=_weights(amounts, Tally(())),
        measures=_measures(workspace.options),
    )
