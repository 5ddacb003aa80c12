"""What a study would come to with other keys. This changes no recipe and makes no release."""

import tomllib
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from tafelwerk.engine import manifests
from tafelwerk.engine.derivation import Derivation, Log
from tafelwerk.engine.project import Project
from tafelwerk.errors import TafelwerkError
from tafelwerk.recipe.outcome import Check
from tafelwerk.recipe.study import plain
from tafelwerk.store import approvals, releases
from tafelwerk.store.changes import DRIFT, Record, effects_of
from tafelwerk.store.lineage import read_lineage
from tafelwerk.store.volumes import VOLUME
from tafelwerk.store.warehouse import borrowed
from tafelwerk.tables import Table


@dataclass(frozen=True)
class Flip:
    """A check with another result: `passed`, `accepted` or `failed`, or None where it did not run."""

    table: str
    name: str
    before: str | None
    after: str | None
    message: str


@dataclass(frozen=True)
class Trial:
    study: str
    #: The release that it is held against. Without one, it is held against the recipe as it stands.
    against: int | None
    #: Each has table, sex, figure, before, after and the relative change.
    effects: Sequence[Record]
    flips: Sequence[Flip]
    checks: Sequence[Check]
    #: All that differs, as in a release's manifest: inputs, volumes, settings and tables.
    changes: Record
    #: The files of the draft, if one was asked for.
    written: Sequence[Path]


def parse_changes(assignments: Iterable[str]) -> dict[str, Any]:
    """Texts such as `steps.first_order.error=0.1`, as the changes to a recipe. Nothing after the = removes the key."""
    changes: dict[str, Any] = {}
    for assignment in assignments:
        key, sign, text = (part.strip() for part in assignment.partition("="))
        if not sign or not all(key.split(".")):
            raise TafelwerkError(f"'{assignment}' is not KEY=TOML, such as steps.first_order.error=0.1.")
        if key in changes:
            raise TafelwerkError(f"'{key}' is set twice. Keep one.")
        try:
            [changes[key]] = tomllib.loads(f"value = {text}").values() if text else [None]
        except ValueError:
            raise TafelwerkError(
                f"the value of '{key}' is not TOML: {text}. Write numbers as 0.5, lists as [1, 2], dates as "
                f"2015-12-31, and text in quotes that the shell leaves alone, as in \"{key}='text'\"."
            ) from None
    return changes


def _flips(before: Sequence[Record], after: Sequence[Check]) -> list[Flip]:
    # A release's own drift is from the release before it, and says nothing of this change.
    moves = {f"release.{spec.name}" for spec in (DRIFT, VOLUME)}
    old = {check.key: check for check in (Check(**each) for each in before) if check.key not in moves}
    new = {check.key: check for check in after}
    return [
        Flip(check.table, check.name, then.result if then else None, now.result if now else None, check.message)
        for key, check in {**old, **new}.items()
        for then, now in [(old.get(key), new.get(key))]
        if (not then or then.passed) != (not now or now.passed)
    ]


def _write_draft(derivation: Derivation, manifest: Record, old: Mapping[str, Table], out: Path) -> list[Path]:
    # Only a draft that is written pays for these imports.
    from tafelwerk.engine.publishing import contents_of
    from tafelwerk.report.charts import comparison
    from tafelwerk.report.exports.files import write

    number = manifest["changes"]["since"]
    plots = comparison.plots(old, derivation.published(), f"Release {number}" if number else "Before")
    contents = contents_of(derivation, manifest, plots)
    write(draft := {out / name: data for name, data in contents.items() if name.endswith((".parquet", ".html"))})
    for path in set(out.glob("*.parquet")) - draft.keys():
        # A table of an earlier draft would pass for one of this draft. Any other file is the user's.
        with suppress(TafelwerkError):
            if "draft" in (lineage := read_lineage(path)) and lineage["study"] == manifest["study"]:
                path.unlink()
    return list(draft)


def try_changes(
    project: Project,
    name: str,
    changes: Mapping[str, Any],
    *,
    against: int | str | None = None,
    out: Path | None = None,
    log: Log = lambda line: None,
) -> Trial:
    """Derive a study from today's files with changed keys, and hold it against a release, by default the newest.

    `against` is a number or `approved`. `out` is a folder for the draft. This takes the warehouse's lock, to read
    its cache. A failed blocking check raises.
    """
    study = project.study(name, changes)
    if not study.published:
        raise TafelwerkError(f"{study.label}: nothing is published. Put `publish = true` on at least one step.")
    if out and out.resolve().is_relative_to(project.warehouse.resolve()):
        raise TafelwerkError(f"{out} lies in the warehouse, where a draft could pass for a release. Choose another.")
    if out and any(out.resolve().is_relative_to((project.root / each).resolve()) for each in ("data", "pipelines")):
        raise TafelwerkError(f"{out} lies among the study's inputs, where a draft could pass for data. Choose another.")
    if out and (out / releases.MANIFEST).exists():
        raise TafelwerkError(f"{out} holds a release, whose tables a draft would replace. Choose another folder.")
    with borrowed(project.warehouse, log) as warehouse:
        release = None
        if against is not None or releases.numbers(project.warehouse, name):
            release = approvals.chosen(project.warehouse, name, against)
            before, old = release.manifest, release.tables()
        else:
            standing = Derivation(project, project.study(name, {}), warehouse, log)
            before, old = manifests.manifest_of(standing, None), standing.published()
        derivation = Derivation(project, study, warehouse, log)
        manifest = manifests.compared(derivation, manifests.manifest_of(derivation, None), before, old)
        written: list[Path] = []
        if out:
            draft = manifests.explained(derivation, manifest, release) if release else manifest
            written = _write_draft(derivation, {**draft, "draft": {"changes": plain(changes)}}, old, out)
    checks, moved = [Check(**check) for check in manifest["checks"]], manifest["changes"]
    return Trial(name, before["release"], effects_of(moved), _flips(before["checks"], checks), checks, moved, written)
