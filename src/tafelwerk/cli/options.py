"""Arguments that several commands share."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from tafelwerk.errors import TafelwerkError

if TYPE_CHECKING:
    from tafelwerk.store.releases import Release

ProjectFolder = Annotated[
    Path, typer.Option("--project", exists=True, file_okay=False, resolve_path=True, help="The project's folder.")
]
StudyName = Annotated[str, typer.Argument(metavar="STUDY", help="The study: the name of its folder under pipelines/.")]
Earlier = Annotated[
    str | None, typer.Argument(help="The earlier release, or `approved`. By default, the one before the newest.")
]
Later = Annotated[str | None, typer.Argument(help="The later release. By default, the newest.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print the result as JSON.")]


def which_release(text: str | None) -> int | str | None:
    """A release's number, or the word `approved`."""
    if text is None or text == "approved":
        return text
    try:
        return int(text)
    except ValueError:
        raise typer.BadParameter(f"'{text}' names no release. Give a number, or the word approved.") from None


def two_releases(project: Path, study: str, a: str | None, b: str | None) -> tuple["Release", "Release"]:
    from tafelwerk.store import approvals, releases
    from tafelwerk.store.warehouse import for_reading

    first, second = which_release(a), which_release(b)
    warehouse = for_reading(project, say)
    after = approvals.chosen(warehouse, study, second)
    earlier = [number for number in releases.numbers(warehouse, study) if number < after.number]
    if first is None and not earlier:
        raise TafelwerkError(f"The study '{study}' has only release {after.number}, so there is nothing to compare.")
    return approvals.chosen(warehouse, study, earlier[-1] if first is None else first), after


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
