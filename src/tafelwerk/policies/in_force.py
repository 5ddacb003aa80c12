"""The lives in force at the start of the day after the study: integer cells for each part, and their total."""

from __future__ import annotations

import datetime
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from tafelwerk.policies import cells
from tafelwerk.policies.options import Job
from tafelwerk.policies.parts import Loaded, Part
from tafelwerk.policies.timeline import month_end
from tafelwerk.policies.workspace import Workspace

_DOING = "Counting the lives in force"


@dataclass(frozen=True)
class InForce:
    """Rows of the `keys`, the lives, their amounts and the squares of those.

    Attributes:
        vague: Whether some birthdays are known only to within a year.
        ending: The policies whose last day is the study's, and that do not end by death.
        earlier: The deliveries with policies in force that were extracted before the study's end.
        leaving: The policies that are known to end within 25 years, and not by death.
        amount_header: What the records call the amounts.
    """

    keys: tuple[str, ...]
    rows: list[tuple[Any, ...]]
    vague: bool
    ending: int
    earlier: list[str]
    leaving: int
    amount_header: str


def keys(job: Job) -> dict[str, str]:
    kept = job.portfolio_keys
    return {name: column for name, column in cells.keys(job).items() if name in kept}


def vague(files: Sequence[Loaded]) -> list[int]:
    """The places of the deliveries that give a birthday only to within a year."""
    return [position for position, file in enumerate(files) if file.vague_births]


def _sql(workspace: Workspace, name: str, **values: object) -> str:
    job = workspace.options
    day = job.period[1] + datetime.timedelta(1)
    # An anniversary on a day that the month lacks falls on its last one.
    whole = day == month_end(day) and not (day.day == 28 and job.leap_day == "march_1")
    return workspace.sql(f"in_force.{name}", day=day, reached=31 if whole else day.day, keys=keys(job), **values)


def of_persons(workspace: Workspace, key: object, shape: dict[str, Any]) -> Path:
    """The cells of the bucket of persons that is being joined."""
    return _cells(workspace, key, _sql(workspace, "persons", **shape))


def _of_policies(workspace: Workspace, part: Part, role: str, unknown: list[int]) -> Path:
    lives = _sql(workspace, "policies", records=part.relation, role=role, vague=unknown)
    return _cells(workspace, [part.key, role, unknown, part.relation], lives)


def _cells(workspace: Workspace, key: object, lives: str) -> Path:
    return workspace.table("in_force", key, lambda: _sql(workspace, "cells", lives=lives), _DOING)


def of_policies(
    workspace: Workspace, files: Sequence[Loaded], parts: Sequence[Part], spells: Sequence[Part]
) -> tuple[list[Path], list[Path]]:
    """The cells to add and those to take away. `spells` has the records that follow another of their policy."""
    roles = [("sound", parts), ("continued", spells), ("withdrawn", spells)]
    found = list(workspace.map(_of_policies, [(part, role, vague(files)) for role, some in roles for part in some]))
    return found[: len(parts) + len(spells)], found[len(parts) + len(spells) :]


def total(workspace: Workspace, added: Sequence[Path], withdrawn: Sequence[Path]) -> list[tuple[Any, ...]]:
    return workspace.rows(_sql(workspace, "total", added=list(added), withdrawn=list(withdrawn)), _DOING)
