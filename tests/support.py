"""Helpers that several test modules share."""

import os
import subprocess
import textwrap
from pathlib import Path

from warm import PYTHON

from tafelwerk.engine.derivation import Derivation
from tafelwerk.engine.project import Project

ROOT = Path(__file__).parent.parent
#: Third-party files, which the project may not hold. docs/architecture.md lists them.
PUBLIC = Path(os.environ.get("TAFELWERK_PUBLIC_DATA", ROOT.parent / "shared" / "public")).resolve()


def tafelwerk(*arguments, cwd=None, env=None, timeout=600):
    """Run the command line as a user does."""
    return subprocess.run(
        [*PYTHON, "-m", "tafelwerk", *map(str, arguments)],
        cwd=cwd,
        env={**os.environ, **(env or {})},
        capture_output=True,
        encoding="utf-8",
        timeout=timeout,
    )


def example(name, root=ROOT):
    """One of the example studies, ready to be worked out in memory."""
    project = Project(root)
    return Derivation(project, project.study(name))


def write_study(root, recipe, files=None, name="study"):
    """Write a recipe into a project folder. `files` maps names beside the recipe to text or to a Polars frame."""
    folder = root / "pipelines" / name
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "study.toml").write_text(textwrap.dedent(recipe), encoding="utf-8")
    for file, content in (files or {}).items():
        (folder / file).write_text(content if isinstance(content, str) else content.write_csv(), encoding="utf-8")


def derive(root, recipe, files=None):
    """A recipe, ready to be worked out in memory: `.outcome(step)` has `.table`, `.findings` and `.checks`."""
    write_study(root, recipe, files)
    project = Project(root)
    return Derivation(project, project.study("study"))
