"""`tafelwerk ui`."""

from pathlib import Path
from typing import Annotated

import typer

from tafelwerk.cli import machine
from tafelwerk.cli.options import ProjectFolder, say


def ui(
    project: ProjectFolder = Path(),
    port: Annotated[int, typer.Option(min=1, max=65535, help="Dagster's port on 127.0.0.1.")] = 3000,
    memory_limit: machine.MemoryLimit = None,
    threads: machine.Threads = None,
    scheduler: machine.Scheduler = None,
    page_port: Annotated[
        int | None, typer.Option(min=1, max=65535, help="The start page's port. By default, the next free one.")
    ] = None,
) -> None:
    """Serve the start page and Dagster on this machine, and refresh studies as deliveries arrive. Stop with Ctrl-C."""
    if page_port == port:
        raise typer.BadParameter(f"Dagster has port {port}. Choose another.", param_hint="--page-port")

    from tafelwerk.assets.serve import serve
    from tafelwerk.engine.project import Project

    machine.use(memory_limit, threads, scheduler)
    serve(Project(project), port, say, page_port)
