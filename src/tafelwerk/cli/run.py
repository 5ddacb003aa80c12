"""`tafelwerk run`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from tafelwerk.cli import machine
from tafelwerk.cli.options import ProjectFolder, say
from tafelwerk.errors import TafelwerkError

if TYPE_CHECKING:
    from tafelwerk.engine.project import Project


def _run_study(project: "Project", name: str) -> None:
    from tafelwerk.cli.summary import print_summary
    from tafelwerk.engine import publishing, watching
    from tafelwerk.engine.derivation import Derivation
    from tafelwerk.store import approvals, releases
    from tafelwerk.store.warehouse import opened

    project.study(name)
    with opened(project.warehouse, say) as warehouse:
        # Loaded again, since the recipe may have been edited during the wait for the lock.
        study = project.study(name)
        signature = watching.study_signature(project, study)
        derivation = Derivation(project, study, warehouse, lambda line: say(f"{name}: {line}"))
        before = releases.numbers(project.warehouse, name)
        try:
            release = publishing.current_release(derivation, warehouse)
        except TafelwerkError:
            # The run below meets the same fault, and records it in the UI's history.
            release = None
        if release is None:
            from tafelwerk.assets.launch import materialise

            materialise(derivation)
            release = releases.release(project.warehouse, name)
        watching.mark_released(project, study, signature)
    approval = approvals.last_intact(project.warehouse, name)
    print_summary(release, releases.current_folder(project.warehouse, name), approval, new=release.number not in before)


def run(
    studies: Annotated[list[str] | None, typer.Argument(metavar="[STUDY]...", help="By default, all.")] = None,
    project: ProjectFolder = Path(),
    memory_limit: machine.MemoryLimit = None,
    threads: machine.Threads = None,
    scheduler: machine.Scheduler = None,
) -> None:
    """Bring studies up to date through Dagster, and publish those that pass their blocking checks."""
    from tafelwerk.engine.project import Project
    from tafelwerk.store import releases

    machine.use(memory_limit, threads, scheduler)
    folder = Project(project)
    names, failed = folder.choose(studies or []), []
    for name in names:
        try:
            _run_study(folder, name)
        except TafelwerkError as error:
            say(f"Error: {error}")
            failed.append(name)
        except KeyboardInterrupt:
            say(f"Interrupted during {name}. No release is half written; run again to see where it stands.")
            raise
    for orphan in sorted(set(releases.studies(folder.warehouse)) - set(folder.studies)):
        say(f"Warning: warehouse/tables/{orphan} is no longer refreshed, since pipelines/{orphan} is gone.")
    if failed:
        say(f"Not refreshed: {', '.join(failed)}. Earlier releases are untouched.")
        raise typer.Exit(1)
