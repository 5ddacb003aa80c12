"""Counting persons: each one's policies are checked against each other, joined into one life, and exposed."""

from __future__ import annotations

import shutil
import tempfile
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from tafelwerk.policies import cells, in_force
from tafelwerk.policies.parts import Loaded, Part
from tafelwerk.policies.person_keys import MOST_POLICIES, RULES
from tafelwerk.policies.record_query import band_labels
from tafelwerk.policies.tally import Kind, Tally
from tafelwerk.policies.workspace import Workspace

#: A record that is being joined takes as much memory as so many groups of an aggregate.
GROUPS_PER_RECORD = 8
_COUNTS = ("policies", "persons", "persons_with_several_policies", "deaths_of_policies", "deaths_of_persons")
_DOING = "Joining the policies of each person"


@dataclass(frozen=True)
class Joined:
    """The lives of all persons.

    Attributes:
        cells: The files with their integer cells.
        in_force: Those with the cells of the persons in force at the end.
        strays: The records that contradict another of their person, and are left out.
        counts: The policies, persons and deaths within the study.
        capped: The persons and the deaths above `max_amount`.
    """

    cells: list[Path]
    in_force: list[Path]
    strays: list[Part]
    counts: dict[str, int]
    capped: tuple[int, int]

    @property
    def repeated_deaths(self) -> int:
        return self.counts["deaths_of_policies"] - self.counts["deaths_of_persons"]

    @property
    def sentence(self) -> str:
        return (
            "Persons: {policies:,} policies in the study belong to {persons:,} persons, of whom "
            "{persons_with_several_policies:,} hold several. {deaths_of_policies:,} deaths of policies are "
            "{deaths_of_persons:,} of persons, and the account has the other {repeated:,} as replaced."
        ).format(**self.counts, repeated=self.repeated_deaths)


def join(
    workspace: Workspace,
    files: Sequence[Loaded],
    parts: Sequence[Part],
    withdrawn: Sequence[Part],
    records: int,
    amounts: bool,
) -> Joined:
    """The sound records of `parts` as lives, but for those that have a rule in `withdrawn`."""
    job, key = workspace.options, [part.key for part in parts]
    columns = {name: f"dimension_{number}" for number, name in enumerate(job.dimensions, 1)}
    summed = [name for name in columns if all(file.columns[name] == file.columns.get("amount") for file in files)]
    shape = {
        "classes": [column for name, column in columns.items() if name not in summed],
        "banded": {columns[name]: (job.bands[name], band_labels(job.bands[name])) for name in summed},
        "starts": job.combine == "snapshots" or any("policy_start" in file.columns for file in files),
        "vague": in_force.vague(files),
    }

    def compute() -> list[dict[str, Any]]:
        buckets = max(workspace.shards, workspace.pieces(GROUPS_PER_RECORD * records))
        bad = workspace.union(part.relation for part in withdrawn) if withdrawn else None
        folders = list(workspace.map(_deal_out, [(part, bad, buckets) for part in parts]))
        dealt = [[path for each in folders for path in each.glob(f"bucket={n}/*")] for n in range(buckets)]
        tasks = [([key, n, buckets], paths, shape, amounts) for n, paths in enumerate(dealt) if paths]
        found = list(workspace.map(_join_bucket, tasks))
        for folder in folders:
            shutil.rmtree(folder, ignore_errors=True)
        return found

    found = workspace.remember("persons", key, compute)
    kinds = ("cells", "in_force", "strays")
    exposed, held, strays = ([workspace.folder / each[kind] for each in found if each[kind]] for kind in kinds)
    workspace.used.update(exposed, held, strays)
    total: Counter[str] = Counter()
    for each in found:
        total.update(each["counts"])
    return Joined(
        exposed,
        held,
        [Part("the persons", path.stem, workspace.stored(path), joined=parts[0].joined) for path in strays],
        {name: total[name] for name in _COUNTS},
        (total["capped"], total["capped_deaths"]),
    )


def _deal_out(workspace: Workspace, part: Part, withdrawn: str | None, buckets: int) -> Path:
    # A folder for each attempt, since a worker that is lost leaves its own half written.
    folder = Path(tempfile.mkdtemp(dir=workspace.scratch))
    values = {"records": part.relation, "withdrawn": withdrawn, "buckets": buckets, "folder": folder}
    workspace.rows(workspace.sql("persons.dealt_out", **values), f"Sorting {part.name} by person")
    return folder


def _join_bucket(
    workspace: Workspace, key: object, paths: list[Path], shape: dict[str, Any], amounts: bool
) -> dict[str, Any]:
    def sql(name: str, **values: object) -> str:
        return workspace.sql(f"persons.{name}", most=MOST_POLICIES, rules=RULES, **shape, **values)

    workspace.rows(sql("gathered", records=workspace.stored(*paths)), _DOING)
    strays = workspace.table("strays", key, lambda: sql("strays"), _DOING)
    [(left_out,)] = workspace.rows(sql("without_strays", records=workspace.stored(strays)), _DOING)
    workspace.rows(sql("lives"), _DOING)
    [(*counts, cents, most_cents)] = workspace.rows(sql("counted"), _DOING)
    capped = cells.count_capped(workspace, "pieces", "DISTINCT person") if workspace.options.max_amount else (0, 0)
    sums = Tally((Kind(None, "", False, "", None, False, 0, cents=cents, most_cents=most_cents),))
    exposed = workspace.table("lives", key, lambda: cells.exposure_query(workspace, "pieces", amounts, sums), _DOING)
    held = in_force.of_persons(workspace, key, shape)
    workspace.rows(sql("dropped"))
    return {
        "cells": exposed.name,
        "in_force": held.name,
        "strays": strays.name if left_out else None,
        "counts": dict(zip((*_COUNTS, "capped", "capped_deaths"), (*counts, *capped), strict=True)),
    }
