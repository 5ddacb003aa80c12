"""Keeps simulated records from being counted with real ones unnoticed. They are known by their file's name."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import PurePosixPath

from tafelwerk.errors import TafelwerkError
from tafelwerk.results import CheckSpec, Verdict

PREFIX = "simulated_"
SIMULATED_APART = CheckSpec("simulated_apart", "Simulated records are not counted together with others.")


def _some(names: Sequence[str]) -> str:
    return names[0] + (f" and {len(names) - 1} more" if len(names) > 1 else "")


def simulated_apart(names: Sequence[str]) -> dict[str, Verdict]:
    """The verdict by its check's name, or nothing if no file is simulated."""
    simulated = [name for name in names if PurePosixPath(name).name.startswith(PREFIX)]
    if not simulated:
        return {}
    if others := [name for name in names if name not in simulated]:
        message = (
            f"Simulated records ({_some(simulated)}) lie beside others ({_some(others)}) and count with them. "
            "Delete the simulated files."
        )
        return {SIMULATED_APART.name: Verdict(False, message)}
    return {SIMULATED_APART.name: Verdict(True, "All records are simulated.")}


@contextmanager
def blaming_simulated(names: Sequence[str]) -> Iterator[None]:
    """Simulated files beside others are the likely cause of any error, so its message names them."""
    try:
        yield
    except TafelwerkError as error:
        hints = [verdict.message for verdict in simulated_apart(names).values() if not verdict.passed]
        error.args = ("\n".join([str(error), *hints]),)
        raise
