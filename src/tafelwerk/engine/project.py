"""A user's project folder: its studies, its deliveries and its own methods."""

import functools
import hashlib
import sys
import types
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from tafelwerk.errors import TafelwerkError, nearest, users_code
from tafelwerk.recipe.parsing import load_study
from tafelwerk.recipe.registry import Registry, built_in, collect
from tafelwerk.recipe.sources import Source
from tafelwerk.recipe.study import Step, Study

RECIPE = "study.toml"


def _import(path: Path, text: bytes) -> types.ModuleType:
    """Run exactly the bytes that were hashed, past any bytecode cache."""
    module = types.ModuleType(f"tafelwerk_own_{path.stem}")
    module.__file__ = str(path)
    sys.modules[module.__name__] = module
    with users_code(path):
        exec(compile(text, path, "exec"), module.__dict__)
    return module


@dataclass(frozen=True)
class Project:
    """The folder as it is when first looked at. Make a new one to see later edits."""

    root: Path

    @property
    def warehouse(self) -> Path:
        return self.root / "warehouse"

    @property
    def data(self) -> Path:
        return self.root / "data"

    def recipe(self, study: str) -> Path:
        return self.root / "pipelines" / study / RECIPE

    @functools.cached_property
    def studies(self) -> list[str]:
        names = sorted(path.parent.name for path in self.root.glob(f"pipelines/*/{RECIPE}"))
        if not names:
            raise TafelwerkError(
                f"{self.root} has no pipelines/<study>/{RECIPE}. Start a project with `tafelwerk init DIR`, "
                "or name its folder with --project."
            )
        return names

    @functools.cached_property
    def own_methods(self) -> dict[str, bytes]:
        """The text of each module in methods/, by file name."""
        return {path.name: path.read_bytes() for path in sorted(self.root.glob("methods/[!.]*.py"))}

    def with_methods(self, texts: Mapping[str, bytes]) -> "Project":
        """The project with these modules, such as a release's, in the place of those in methods/."""
        project = Project(self.root)
        vars(project)["own_methods"] = dict(texts)
        return project

    def versions_for(self, nodes: Iterable[Source | Step]) -> dict[str, str]:
        """The hash of each module in methods/ that these steps use. All of them, for a method that one imports."""
        files = {node.declaration.own_file for node in nodes if isinstance(node, Step)}
        used = {file.name if file.parent == self.root / "methods" else None for file in files if file}
        return {
            name: hashlib.sha256(text).hexdigest() for name, text in self.own_methods.items() if used & {name, None}
        }

    @functools.cached_property
    def registry(self) -> Registry:
        """A user's own method goes before ours, so that a name we add later breaks no project."""
        own: Registry = {}
        for name, text in self.own_methods.items():
            collect(_import(self.root / "methods" / name, text), own)
        return {**built_in(), **own}

    def choose(self, names: list[str]) -> list[str]:
        """These studies, or all if none is named."""
        for name in names:
            if name not in self.studies:
                raise TafelwerkError(f"There is no study '{name}' in {self.root}. {nearest(name, self.studies)}")
        return list(dict.fromkeys(names)) or self.studies

    def study(self, name: str, changes: Mapping[str, Any] | None = None) -> Study:
        self.choose([name])
        return load_study(self.recipe(name), self.registry, label=f"pipelines/{name}/{RECIPE}", changes=changes)
