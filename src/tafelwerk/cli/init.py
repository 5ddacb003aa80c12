"""`tafelwerk init`."""

import importlib.resources
import os
import shlex
import subprocess
import tomllib
from pathlib import Path
from typing import Annotated

import typer

from tafelwerk.errors import TafelwerkError, nearest

_GITIGNORE = "# Policy records are personal data, and the warehouse holds copies of them.\n/data/\n/warehouse/\n"


def _packaged(package: str) -> Path:
    return Path(str(importlib.resources.files(f"tafelwerk.{package}")))


def _examples() -> dict[str, Path]:
    return {recipe.parent.name: recipe.parent for recipe in sorted(_packaged("pipelines").glob("*/study.toml"))}


def _simulate(settings: Path, data: Path) -> None:
    """Give an example its simulated records, unless the user's own are there."""
    if settings.exists() and not any(data.glob(f"{tomllib.loads(settings.read_text(encoding='utf-8'))['folder']}/*")):
        from tafelwerk.cli.simulate import simulate_example

        written = simulate_example(settings, data)
        print(f"  with {len(written)} files of simulated records in {written[0].parent}")


def init(
    folder: Annotated[Path, typer.Argument(metavar="DIR", file_okay=False, help="The project's folder; may exist.")],
    example: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help=f"One of {', '.join(_examples())}. By default, company.")
    ] = None,
) -> None:
    """Start a project with example studies, or add one to a project. No file is ever overwritten."""
    examples, names = _examples(), list(dict.fromkeys(example or ["company"]))
    for name in names:
        if name not in examples:
            raise typer.BadParameter(f"there is no example '{name}'. {nearest(name, examples)}", param_hint="--example")
    copies = {
        folder / "pipelines" / name / path.relative_to(examples[name]): path.read_bytes()
        for name in names
        for path in examples[name].rglob("*")
        if path.is_file()
    }
    if edited := [path for path, content in copies.items() if path.exists() and path.read_bytes() != content]:
        raise TafelwerkError(f"{edited[0]} exists and differs from the example. Use another folder, or move it away.")
    copies[folder / "dagster.yaml"] = (_packaged("assets") / "dagster.yaml").read_bytes()
    copies[folder / ".gitignore"] = _GITIGNORE.encode()
    for path, content in copies.items():
        if not path.exists():
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(content)
    for name in names:
        print(f"Study {name}: {folder / 'pipelines' / name / 'study.toml'}")
        _simulate(examples[name] / "simulate.toml", folder / "data")
    quoted = subprocess.list2cmdline([str(folder)]) if os.name == "nt" else shlex.quote(str(folder))
    print(f"Next: tafelwerk run --project {quoted}")
