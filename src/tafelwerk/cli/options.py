"""Arguments that several commands share."""

import sys
from pathlib import Path
from typing import Annotated

import typer

ProjectFolder = Annotated[
    Path, typer.Option("--project", exists=True, file_okay=False, resolve_path=True, help="The project's folder.")
]
StudyName = Annotated[str, typer.Argument(metavar="STUDY", help="The study: the name of its folder under pipelines/.")]


def say(line: str) -> None:
    """Progress and warnings, which stay off stdout."""
    print(line, file=sys.stderr, flush=True)
