"""The code location: `dagster dev -m tafelwerk.assets.definitions`, with TAFELWERK_PROJECT naming the project."""

import os
import re
from pathlib import Path

import dagster as dg

from tafelwerk.engine import watching
from tafelwerk.engine.project import Project
from tafelwerk.errors import TafelwerkError
from tafelwerk.recipe.study import NAME
from tafelwerk.store import releases

from . import metadata
from .decisions import approve_job, try_job
from .jobs import launched_session, study_definitions
from .runs import name_run, readable_failure
from .sensor import deliveries_sensor


def _broken(folder: str, error: TafelwerkError) -> dg.Definitions:
    """An invalid recipe shows as one asset that tells its fault, and the other studies go on."""
    name = "invalid_" + re.sub(r"\W", "_", folder, flags=re.ASCII)

    @dg.asset(key=[name, "recipe"], group_name=name, description=metadata.markdown(str(error)))
    def recipe(context: dg.AssetExecutionContext) -> None:
        name_run(context, "none, failed", ["an invalid recipe"])
        with readable_failure(context):
            raise error

    return dg.Definitions(assets=[recipe], jobs=[dg.define_asset_job(name, [recipe])])


def build_definitions(root: Path) -> dg.Definitions:
    project = Project(root.resolve())
    loaded = watching.definitions_signature(project)
    studies, parts = [], [dg.Definitions(executor=dg.in_process_executor)]
    for name in project.studies:
        try:
            study = project.study(name)
            parts.append(study_definitions(project, study, launched_session(project.root, name)))
        except TafelwerkError as error:
            parts.append(_broken(name, error))
        else:
            studies.append(study)
    merged = dg.Definitions.merge(*parts)
    # A release can be approved whatever has since become of its recipe.
    released = sorted(
        {*(study.name for study in studies), *filter(NAME.fullmatch, releases.studies(project.warehouse))}
    )
    jobs = [approve_job(project.root, name) for name in released]
    jobs += [try_job(project.root, study.name) for study in studies]
    sensor = deliveries_sensor(project.root, studies, merged, loaded)
    return dg.Definitions.merge(merged, dg.Definitions(jobs=jobs, sensors=[sensor]))


@dg.definitions
def definitions() -> dg.Definitions:
    return build_definitions(Path(os.environ.get("TAFELWERK_PROJECT", ".")))
