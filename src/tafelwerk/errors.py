"""The one error that a user's mistake raises."""

import difflib
import traceback
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import SupportsInt


class TafelwerkError(ValueError):
    """Bad data or a bad recipe. The message names the place and the cure, and is shown without a traceback."""


@contextmanager
def users_code(path: Path) -> Iterator[None]:
    """Report a crash in a module of the project's methods/ folder as the user's mistake, with its line."""
    try:
        yield
    except TafelwerkError:
        raise
    except Exception as error:
        lines = [frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == str(path)]
        place = f"methods/{path.name}" + (f", line {lines[-1]}" if lines else "")
        raise TafelwerkError(f"{place}: {type(error).__name__}: {error}") from error


def nearest(name: str, valid: Iterable[str]) -> str:
    """A sentence that offers the valid name closest to a mistyped one, or else lists them."""
    names = sorted(valid)
    if close := difflib.get_close_matches(name, names, n=1):
        return f"Did you mean '{close[0]}'?"
    return f"Choose from: {', '.join(names)}." if names else "There is none to choose from."


def spans(numbers: Iterable[SupportsInt]) -> str:
    """Whole numbers as ranges, such as `3, 7-9`."""
    runs: list[list[int]] = []
    for number in sorted({int(n) for n in numbers}):
        if runs and number == runs[-1][1] + 1:
            runs[-1][1] = number
        else:
            runs.append([number, number])
    return ", ".join(str(first) if first == last else f"{first}-{last}" for first, last in runs)


@contextmanager
def located(place: str) -> Iterator[None]:
    """Put the place in front of any error raised inside. An empty place adds nothing."""
    try:
        yield
    except TafelwerkError as error:
        error.args = (f"{place}: {error}" if place else str(error),)
        raise
