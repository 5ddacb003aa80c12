"""Tell from sizes and times alone whether a study's files have changed. This needs no lock and reads no data."""

from collections.abc import Iterable
from pathlib import Path

from tafelwerk.engine.derivation import source_files
from tafelwerk.engine.project import Project
from tafelwerk.recipe.study import Study
from tafelwerk.store import files
from tafelwerk.store.deliveries import stamp
from tafelwerk.versions import digest


def _signature(paths: Iterable[Path]) -> str:
    def stamped(path: Path) -> list[int] | None:
        try:
            return stamp(path)
        except OSError:
            return None

    return digest([(path, stamped(path)) for path in paths])


def _methods(project: Project) -> list[Path]:
    return sorted(project.root.glob("methods/*.py"))


def definitions_signature(project: Project) -> str:
    """Changes when the asset graph may have: with any file of a recipe or any of the user's methods."""
    return _signature([*sorted(project.root.glob("pipelines/*/[!.]*.toml")), *_methods(project)])


def study_signature(project: Project, study: Study) -> str:
    """Changes with the study's recipe and input files, and with the user's methods."""
    inputs = [path for source in study.sources for _, path, _ in source_files(project, study.name, source)]
    recipe = project.recipe(study.name)
    return _signature([recipe, *map(recipe.with_name, study.included), *_methods(project), *inputs])


def _marker(project: Project, study: Study) -> Path:
    return project.warehouse / "cache" / f"{study.name}.released"


def released_signature(project: Project, study: Study) -> str | None:
    """The study's signature when a run last released or confirmed it."""
    try:
        return _marker(project, study).read_text(encoding="ascii")
    except (OSError, ValueError):
        return None


def mark_released(project: Project, study: Study, signature: str) -> None:
    if released_signature(project, study) != signature:
        files.write(_marker(project, study), signature.encode())
