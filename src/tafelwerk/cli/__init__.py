"""The command line. A command's module is light, and imports what it needs when it runs."""

import atexit
import gc
import importlib
import keyword
import os
import sys

import typer

from tafelwerk.errors import TafelwerkError

#: Each is the function of that name in the module of that name; a keyword gets a _ after it.
COMMANDS = (
    *("init", "run", "ui", "status", "try", "explain", "approve", "expose", "graduate", "read", "simulate"),
    *("lineage", "diff", "rebuild", "export"),
)


def _app(arguments: list[str]) -> typer.Typer:
    app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)

    def show_version(wanted: bool) -> None:
        if wanted:
            from tafelwerk.versions import package_version

            print(package_version())
            raise typer.Exit

    @app.callback()
    def tafelwerk(
        version: bool = typer.Option(False, "--version", callback=show_version, help="Print the version."),
    ) -> None:
        """Derive mortality tables from insured and population data."""

    for name in [arguments[0]] if arguments and arguments[0] in COMMANDS else COMMANDS:
        own = name + "_" * keyword.iskeyword(name)
        app.command(name)(getattr(importlib.import_module(f"tafelwerk.cli.{own}"), own))
    return app


def main() -> None:
    """Exit 0 on success, 1 on bad data or a failed blocking check, 2 on wrong usage."""
    # Small solves crawl when BLAS threads compete for the cores.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # The libraries' millions of objects live to the end; looking through them for garbage costs a tenth of a run.
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)
    try:
        _app(sys.argv[1:])(prog_name="tafelwerk")
    except (TafelwerkError, OSError) as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(1)
