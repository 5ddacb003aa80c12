"""Refresh a study when its files have changed and come to rest."""

import json
from collections.abc import Sequence
from pathlib import Path
from time import time as now

import dagster as dg

from tafelwerk.engine import watching
from tafelwerk.engine.project import Project
from tafelwerk.recipe.study import Study
from tafelwerk.startpage.addresses import job_name
from tafelwerk.store import releases

from .jobs import SIGNATURE_TAG

#: Seconds for which a study's files must stay as they are before it is refreshed.
QUIET = 10


def deliveries_sensor(
    root: Path, studies: Sequence[Study], definitions: dg.Definitions, loaded: str
) -> dg.SensorDefinition:
    """`loaded` is the signature of the recipes that `studies` were read from."""

    jobs = list(definitions.jobs or ())
    invalid = sorted({job.name for job in jobs} - {job_name(study.name) for study in studies})

    @dg.sensor(
        name="new_deliveries",
        jobs=jobs,
        minimum_interval_seconds=5,
        default_status=dg.DefaultSensorStatus.RUNNING,
        description="Refreshes a study once its deliveries, inputs or recipe have changed and stopped growing.",
    )
    def new_deliveries(context: dg.SensorEvaluationContext) -> dg.SensorResult:
        project = Project(root)
        if watching.definitions_signature(project) != loaded:
            return dg.SensorResult(skip_reason="A recipe has changed. Waiting for the code location to be reloaded.")
        cursor = json.loads(context.cursor or "{}")
        requests: list[dg.RunRequest] = []
        # An invalid recipe gets one failed run, so that nobody waits for a refresh in vain.
        if cursor.get("") != loaded:
            cursor[""] = loaded
            requests += [dg.RunRequest(job_name=name) for name in invalid]
        for study in studies:
            signature = watching.study_signature(project, study)
            if cursor.get(study.name, {}).get("signature") != signature:
                cursor[study.name] = {"signature": signature, "since": now(), "asked": False}
            seen = cursor[study.name]
            # A study with only fixed inputs waits for its first run.
            watched = any(s.spec.folder for s in study.sources) or releases.numbers(project.warehouse, study.name)
            due = watched and not seen["asked"] and signature != watching.released_signature(project, study)
            if due and now() - seen["since"] >= QUIET:
                seen["asked"] = True
                requests.append(dg.RunRequest(job_name=job_name(study.name), tags={SIGNATURE_TAG: signature}))
        return dg.SensorResult(requests, None if requests else "No study is due.", json.dumps(cursor))

    return new_deliveries
