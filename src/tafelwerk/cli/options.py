"""Arguments that several commands share."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated

import typer

from tafelwerk.errors import TafelwerkError

ProjectFolder = Annotated[
    Path, typer.Option("--project", exists=True, file_okay=False, resolve_path=True, help="The project's folder.")
]
StudyName = Annotated[str, typer.Argument(metavar="STUDY", help="The study: the name of its folder under pipelines/.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print the result as JSON.")]


def which_release(text: str | None) -> int | str | None:
    """A release's number, or the word `approved`."""
    if text is None or text == "approved":
        return text
    try:
        return int(text)
    except ValueError:
        raise typer.BadParameter(f"'{text}' names no release. Give a number, or the word approved.") from None


@contextmanager
def usage(option: str) -> Iterator[None]:
    """Report an error as the wrong use of this option."""
    try:
        yield
    except TafelwerkError as error:
        raise typer.BadParameter(str(error), param_hint=option) from None


def shown(path: Path) -> Path:
    return path.relative_to(Path.cwd()) if path.is_relative_to(Path.cwd()) else path


def say(line: str) -> None:
    """Progress and warnings, which stay off stdout."""
    print(line, file=sys.stderr, flush=True)
