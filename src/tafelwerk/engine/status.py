"""Where a study stands: its newest and its approved release, its open warnings, and what has changed since."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

from tafelwerk.engine import watching
from tafelwerk.engine.derivation import source_files
from tafelwerk.engine.manifests import recipe_record
from tafelwerk.engine.project import Project
from tafelwerk.errors import TafelwerkError, nearest
from tafelwerk.recipe.outcome import Check
from tafelwerk.recipe.study import Study, plain
from tafelwerk.store import approvals, releases
from tafelwerk.store.approvals import Approval
from tafelwerk.store.baseline import failed_checks
from tafelwerk.store.changes import input_changes
from tafelwerk.store.deliveries import Archive
from tafelwerk.store.lineage import Manifest, recipe_files
from tafelwerk.store.releases import Release


@dataclass(frozen=True)
class Status:
    study: str
    title: str
    #: The number of every release, the first first.
    releases: Sequence[int]
    newest: Release | None
    #: Every approval, the first first.
    approvals: Sequence[Approval]
    #: The newest release's failed checks that have no reason, and those that have one.
    open_warnings: Sequence[Check]
    accepted: Sequence[Check]
    #: A line for each file that differs from what the newest release was made of.
    changed: Sequence[str]
    #: An invalid recipe, or a damaged release or approval.
    problems: Sequence[str]

    @property
    def approved(self) -> Approval | None:
        """The approval that is in force."""
        return self.approvals[-1] if self.approvals else None

    @property
    def waiting(self) -> bool:
        """Whether the newest release is another than the approved one."""
        return self.newest is not None and (self.approved is None or self.approved.release != self.newest.number)


def _edited(study: Study, manifest: Manifest) -> list[str]:
    """The recipe's files that differ, if any key does."""
    if plain(study.content) == manifest["recipe"]["content"]:
        return []
    then, now = recipe_files(manifest), recipe_files({"recipe": recipe_record(study)})
    return [name for name, sha256 in now.items() if then.get(name) != sha256] or [study.label]


def changed_files(project: Project, study: Study, release: Release) -> list[str]:
    """What a run would find changed since the newest release. A file that was only touched is not among it."""
    if watching.released_signature(project, study) == watching.study_signature(project, study):
        return []
    manifest, archive = release.manifest, Archive(project.warehouse)
    now = [
        {"source": source.name, "name": name, "sha256": archive.hash_of(path)}
        for source in study.sources
        for name, path, _ in source_files(project, study.name, source)
        if path.is_file()
    ]
    own = project.versions_for([*study.nodes.values(), *study.checks.values()])
    return [
        *(f"{name}: edited" for name in _edited(study, manifest)),
        *(f"methods/{name}: edited" for name, sha256 in own.items() if manifest["methods"].get(name, sha256) != sha256),
        *dict.fromkeys(f"{file['name']}: {file['change']}" for file in input_changes(manifest["inputs"], now)),
    ]


def study_names(project: Project) -> list[str]:
    """The studies that have a recipe or a release."""
    released = releases.studies(project.warehouse)
    try:
        return sorted({*project.studies, *released})
    except TafelwerkError:
        if not released:
            raise
        return released


def status(project: Project, name: str) -> Status:
    """This only reads, and needs no lock. Damage is listed among the problems, and is not raised."""
    if name not in (names := study_names(project)):
        raise TafelwerkError(f"There is no study '{name}' in {project.root}. {nearest(name, names)}")
    warehouse, problems = project.warehouse, []

    @contextmanager
    def noting() -> Iterator[None]:
        try:
            yield
        except (TafelwerkError, OSError) as error:
            problems.append(str(error))

    newest, title = None, name
    history: list[Approval] = []
    changed: list[str] = []
    with noting():
        if newest := releases.newest(warehouse, name):
            title = newest.manifest["title"]
            newest.verify()
            newest.verify_manifest()
    with noting():
        if history := approvals.history(warehouse, name):
            approvals.release_of(warehouse, history[-1]).verify()
            approvals.report_of(history[-1])
    if project.recipe(name).is_file():
        with noting():
            # Until it is known to be valid, and so can be compared.
            changed = [f"pipelines/{name}/study.toml: cannot be compared"] if newest else []
            study = project.study(name)
            title = study.about.title or name
            changed = changed_files(project, study, newest) if newest else []
    else:
        changed = [f"pipelines/{name}/study.toml: removed"]
    failed = failed_checks(newest, history[-1] if history else None) if newest else []
    return Status(
        name,
        title,
        releases.numbers(warehouse, name),
        newest,
        history,
        [check for check in failed if not check.reason],
        [check for check in failed if check.reason],
        changed,
        list(dict.fromkeys(problems)),
    )
