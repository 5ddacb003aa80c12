"""`tafelwerk explain`."""

import itertools
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from tafelwerk.cli import effects, machine
from tafelwerk.cli.options import AsJson, Earlier, Later, ProjectFolder, StudyName, say, two_releases


def _lines(found: Mapping[str, Any]) -> Iterator[str]:
    yield f"{found['study']}: release {found['from']} -> release {found['to']}"
    if not found["effects"]:
        yield "No table of rates that both releases have has changed. `tafelwerk diff` shows what else has."
        return
    yield f"Annuities and premiums are at {found['interest']:.2%} interest."
    yield "The causes, in the order in which they are applied:"
    yield from (f"  {position}. {cause}" for position, cause in enumerate(found["order"], 1))
    for table, run in itertools.groupby(found["effects"], lambda effect: effect["table"]):
        yield f"\nTable {table}"
        for effect in run:
            yield effects.figure(effect)
            for cause, part in effect["causes"].items():
                share = f"{part / effect['before']:>+9.2%}" if effect["before"] else ""
                yield from [f"       {cause:<56} {part:>+9.4f}{share}"] * bool(part)


def explain(
    study: StudyName,
    a: Earlier = None,
    b: Later = None,
    as_json: AsJson = False,
    project: ProjectFolder = Path(),
    memory_limit: machine.MemoryLimit = None,
    threads: machine.Threads = None,
    scheduler: machine.Scheduler = None,
) -> None:
    """Split the change between two releases among its causes: the software, data, and each step's parameters."""
    from tafelwerk.engine import explaining
    from tafelwerk.engine.project import Project

    machine.use(memory_limit, threads, scheduler)
    before, after = two_releases(project, study, a, b)
    found = explaining.explain(Project(project), before, after, say)
    for note in found["notes"]:
        say(f"Warning: {note}")
    found = {"study": study, "from": before.number, "to": after.number, **found}
    print(effects.as_json(found) if as_json else "\n".join(_lines(found)))
