"""The code location: `dagster dev -m tafelwerk.assets.definitions`, with TAFELWERK_PROJECT naming the project."""

import os
import re
from pathlib import Path

import dagster as dg

from tafelwerk.engine import watching
from tafelwerk.engine.project import Project
from tafelwerk.errors import TafelwerkError

from . import metadata
from .jobs import launched_session, study_definitions
from .sensor import deliveries_sensor


def _broken(folder: str, error: TafelwerkError) -> dg.Definitions:
    """An invalid recipe shows as one asset that tells its fault, and the other studies go on."""
    name = "invalid_" + re.sub(r"\W", "_", folder, flags=re.ASCII)

    @dg.asset(key=[name, "recipe"], group_name=name, description=metadata.markdown(str(error)))
    def recipe(context: dg.AssetExecutionContext) -> None:
        context.log.error(str(error))
        raise dg.Failure(str(error), allow_retries=False)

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
    return dg.Definitions.merge(
        merged, dg.Definitions(sensors=[deliveries_sensor(project.root, studies, merged, loaded)])
    )


@dg.definitions
def definitions() -> dg.Definitions:
    return build_definitions(Path(os.environ.get("TAFELWERK_PROJECT", ".")))
