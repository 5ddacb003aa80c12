"""A study as Dagster assets with their job.

All assets of a study share one op, which holds the warehouse's lock and sees one state of the files from the
first source to the release. Any subset can be materialised; what it rests on is brought up to date on the way.
"""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path

import dagster as dg

from tafelwerk.engine import watching
from tafelwerk.engine.derivation import Derivation
from tafelwerk.engine.project import Project
from tafelwerk.recipe.study import RELEASE, Study
from tafelwerk.startpage.addresses import job_name
from tafelwerk.store.warehouse import opened

from . import metadata, specs
from .events import Event, Run
from .runs import name_run, readable_failure

#: On a run that has held the warehouse's lock. The UI hides tags with this prefix, which leaves the run's name.
LOCK_TAG = ".dagster/tafelwerk_warehouse"
_EARLIER_LOCK_TAG = "tafelwerk/warehouse"
#: On a run that the sensor asked for: the state of the files that it found at rest.
SIGNATURE_TAG = ".dagster/tafelwerk_files"

Session = Callable[[dg.AssetExecutionContext], AbstractContextManager[Derivation | None]]


def close_dead_runs(instance: dg.DagsterInstance, warehouse: Path, own_run: str = "") -> None:
    """For the holder of the lock: any other unfinished run that once held it was killed."""
    unfinished = [dg.DagsterRunStatus.NOT_STARTED, dg.DagsterRunStatus.STARTING, dg.DagsterRunStatus.STARTED]
    for run in instance.get_runs(dg.RunsFilter(statuses=unfinished)):
        if run.run_id != own_run and run.tags.get(LOCK_TAG, run.tags.get(_EARLIER_LOCK_TAG)) == str(warehouse):
            instance.report_run_failed(run, "The run's process ended abruptly. No release was lost.")


def launched_session(root: Path, name: str) -> Session:
    """For a run that Dagster launches: take the lock, then read the recipe and the files as they are now."""

    @contextmanager
    def session(context: dg.AssetExecutionContext) -> Iterator[Derivation | None]:
        project, run = Project(root), context.run
        with opened(project.warehouse, context.log.info) as warehouse:
            close_dead_runs(context.instance, project.warehouse, run.run_id)
            context.instance.add_run_tags(run.run_id, {LOCK_TAG: str(project.warehouse)})
            try:
                study = project.study(name)
                signature = watching.study_signature(project, study)
                if run.tags.get(SIGNATURE_TAG, signature) != signature:
                    context.log.info("The files are changing again. The sensor starts a new run once they rest.")
                    name_run(context, "none", ["files that were still changing"])
                    yield None
                    return
                derivation = Derivation(project, study, warehouse, context.log.info)
                yield derivation
                if dg.AssetKey([name, RELEASE]) in context.selected_asset_keys:
                    watching.mark_released(project, study, signature)
            finally:
                # The run outlives its hold on the lock by a moment, and must not be taken for dead then.
                context.instance.add_run_tags(run.run_id, {LOCK_TAG: "released"})

    return session


def study_definitions(project: Project, study: Study, session: Session) -> dg.Definitions:
    @dg.multi_asset(
        name=f"derive_{study.name}",
        specs=specs.asset_specs(project, study),
        check_specs=specs.check_specs(study),
        can_subset=True,
    )
    def derive(context: dg.AssetExecutionContext) -> Iterator[Event]:
        with readable_failure(context), session(context) as derivation:
            if derivation:
                yield from Run(context, derivation).events()

    job = dg.define_asset_job(
        job_name(study.name),
        dg.AssetSelection.assets(derive),
        description=metadata.markdown(f"{study.about.title or study.name}. {study.about.description}"),
    )
    return dg.Definitions(assets=[derive, *specs.delivery_specs(study)], jobs=[job])
