"""`tafelwerk try`."""

from collections.abc import Iterator
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from tafelwerk.cli import effects, machine
from tafelwerk.cli.options import AsJson, ProjectFolder, StudyName, say, usage, which_release

if TYPE_CHECKING:
    from tafelwerk.engine.trying import Trial


def _lines(trial: "Trial") -> Iterator[str]:
    from tafelwerk.store.changes import since

    changes = trial.changes
    yield f"{trial.study}: a draft against {since(trial.against)}. Nothing is published."
    yield from effects.labelled("Inputs", effects.some([f"{f['name']}: {f['change']}" for f in changes["inputs"]], 6))
    yield from effects.labelled("Keys", [effects.setting(each) for each in changes["settings"]])
    for name, table in changes["tables"].items():
        interest = f", at {changes['interest']:.2%} interest" * bool(table["figures"])
        yield f"Table {name}: {table['status']}{interest}"
        yield from map(effects.figure, table["figures"])
    yield "Checks that flip" + ": none" * (not trial.flips)
    for flip in trial.flips:
        results = " -> ".join(result or "not run" for result in (flip.before, flip.after))
        yield f"  {flip.table}.{flip.name}: {results}." + f" {flip.message}" * bool(flip.after)
    flipped = {(flip.table, flip.name) for flip in trial.flips}
    if still := [c.key for c in trial.checks if c.result == "failed" and (c.table, c.name) not in flipped]:
        yield f"Still failed: {', '.join(still)}"
    yield from (f"Wrote {path}" for path in trial.written)


def try_(
    study: StudyName,
    assignments: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="KEY=TOML", help="Such as steps.first_order.error=0.1. Repeatable."),
    ] = None,
    against: Annotated[
        str | None, typer.Option(metavar="N", help="A release's number, or `approved`. By default, the newest.")
    ] = None,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", file_okay=False, help="Write the draft's tables and report here.")
    ] = None,
    as_json: AsJson = False,
    project: ProjectFolder = Path(),
    memory_limit: machine.MemoryLimit = None,
    threads: machine.Threads = None,
    scheduler: machine.Scheduler = None,
) -> None:
    """Derive a study with changed keys, and show the effect. This changes no recipe and makes no release."""
    from tafelwerk.engine import trying
    from tafelwerk.engine.project import Project

    machine.use(memory_limit, threads, scheduler)
    with usage("--set"):
        changes = trying.parse_changes(assignments or ())
    trial = trying.try_changes(Project(project), study, changes, against=which_release(against), out=out, log=say)
    record = {
        "study": study,
        "against": trial.against,
        "inputs": trial.changes["inputs"],
        "settings": trial.changes["settings"],
        "tables": {name: table["status"] for name, table in trial.changes["tables"].items()},
        "effects": trial.effects,
        "flips": [asdict(flip) for flip in trial.flips],
        "open_warnings": [{"check": c.key, "message": c.message} for c in trial.checks if c.result == "failed"],
        "written": list(map(str, trial.written)),
    }
    print(effects.as_json(record) if as_json else "\n".join(_lines(trial)))
