"""`tafelwerk ui`."""

from pathlib import Path
from typing import Annotated

import typer

from tafelwerk.cli import machine
from tafelwerk.cli.options import ProjectFolder, say


def ui(
    project: ProjectFolder = Path(),
    port: Annotated[int, typer.Option(min=1, max=65535, help="The port on 127.0.0.1.")] = 3000,
    memory_limit: machine.MemoryLimit = None,
    threads: machine.Threads = None,
    scheduler: machine.Scheduler = None,
) -> None:
    """Serve the Dagster UI on this machine, and refresh studies as deliveries arrive. Stop it with Ctrl-C."""
    from tafelwerk.assets.serve import serve
    from tafelwerk.engine.project import Project

    machine.use(memory_limit, threads, scheduler)
    serve(Project(project), port, say)
