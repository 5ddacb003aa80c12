"""The flags for memory, threads and Dask. They set the environment, which is where the library looks."""

import os
from typing import Annotated, Any

import typer


def _flag(name: str, metavar: str, text: str) -> Any:
    return typer.Option(name, metavar=metavar, help=text, rich_help_panel="The machine", show_default=False)


MemoryLimit = Annotated[
    str | None, _flag("--memory-limit", "SIZE", "The memory to stay within, such as 2GiB. More spills to disk.")
]
Threads = Annotated[int | None, _flag("--threads", "N", "The threads to use. Default: one a core, at most 8.")]
Scheduler = Annotated[
    str | None, _flag("--scheduler", "ADDRESS", "A Dask scheduler, whose workers then process the policy records.")
]


def use(memory_limit: str | None, threads: int | None, scheduler: str | None) -> None:
    """Put the flags that were given into the environment. A wrong value is wrong usage."""
    from tafelwerk.db import MOST_THREADS, size_in_bytes
    from tafelwerk.errors import TafelwerkError

    if threads is not None and not 1 <= threads <= MOST_THREADS:
        raise typer.BadParameter(f"Give a whole number from 1 to {MOST_THREADS}.", param_hint="--threads")
    if memory_limit is not None:
        try:
            size_in_bytes(memory_limit)
        except TafelwerkError as error:
            raise typer.BadParameter(str(error), param_hint="--memory-limit") from None
    for name, value in {"MEMORY_LIMIT": memory_limit, "THREADS": threads, "SCHEDULER": scheduler}.items():
        if value is not None:
            os.environ[f"TAFELWERK_{name}"] = str(value)
