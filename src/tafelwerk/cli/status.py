"""`tafelwerk status`."""

from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from tafelwerk.cli import effects
from tafelwerk.cli.options import AsJson, ProjectFolder, say

if TYPE_CHECKING:
    from tafelwerk.engine.status import Status
    from tafelwerk.store.approvals import Approval

_MOST_FILES = 8


def _record(found: "Status") -> dict[str, Any]:
    def approval(each: "Approval") -> dict[str, Any]:
        return {key: getattr(each, key) for key in ("release", "by", "at", "note", "reasons")}

    return {
        "study": found.study,
        "title": found.title,
        "newest": found.newest and found.newest.number,
        "created": found.newest and found.newest.manifest["created"],
        "approved": found.approved and found.approved.release,
        "waiting": found.waiting,
        "open_warnings": [{"check": check.key, "message": check.message} for check in found.open_warnings],
        "accepted": [{"check": c.key, "message": c.message, "reason": c.reason} for c in found.accepted],
        "files_changed": bool(found.changed),
        "changed": found.changed,
        "approvals": [approval(each) for each in found.approvals],
        "problems": found.problems,
    }


def _lines(found: "Status") -> Iterator[tuple[str, str]]:
    from tafelwerk.report.wording import moment

    if newest := found.newest:
        yield (
            "Newest",
            f"release {newest.number}, {moment(newest.manifest['created'])}" + ", not approved" * found.waiting,
        )
    elif not found.problems:
        yield "Newest", f"none; make one with `tafelwerk run {found.study}`"
    if last := found.approved:
        yield "Approved", f"release {last.release} by {last.by}, {moment(last.at)}" + f": {last.note}" * bool(last.note)
    elif not found.problems:
        yield "Approved", "none"
    yield from (("Open", f"{check.key}: {check.message}") for check in found.open_warnings)
    yield from (("Accepted", f"{check.key}: {check.reason}") for check in found.accepted)
    yield from (("Changed", line) for line in found.changed[:_MOST_FILES])
    if len(found.changed) > _MOST_FILES:
        yield "Changed", f"{len(found.changed) - _MOST_FILES} more files"
    if newest and not found.changed:
        yield "Files", f"unchanged since release {newest.number}"


def status(
    study: Annotated[str | None, typer.Argument(metavar="[STUDY]", help="By default, all.")] = None,
    as_json: AsJson = False,
    project: ProjectFolder = Path(),
) -> None:
    """Show each study's newest and approved release, its open warnings, and whether its files have changed."""
    from tafelwerk.engine import status as engine
    from tafelwerk.engine.project import Project
    from tafelwerk.store.warehouse import for_reading

    folder, said = Project(project), list[str]()
    for_reading(project, said.append)
    studies = [engine.status(folder, name) for name in ([study] if study else engine.study_names(folder))]
    problems = [problem for each in studies for problem in each.problems]
    for line in said:
        if not line.endswith(tuple(problems)):
            say(line)
    if as_json:
        print(effects.as_json({"studies": [_record(each) for each in studies]}))
    for each in () if as_json else studies:
        print(each.study + f": {each.title}" * (each.title != each.study))
        for label, text in _lines(each):
            print(f"  {label:<9}{text}", flush=True)
    for problem in problems:
        say(f"Error: {problem}")
    if problems:
        raise typer.Exit(1)
