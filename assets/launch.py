"""Run a study from the command line, into the same history that the UI shows."""

import importlib.resources
import os
import shutil
import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import dagster as dg
import sqlalchemy.exc

from tafelwerk.engine.derivation import Derivation
from tafelwerk.engine.project import Project
from tafelwerk.errors import TafelwerkError
from tafelwerk.startpage.addresses import job_name
from tafelwerk.store import files

from .history import open_instance
from .jobs import LOCK_TAG, close_dead_runs, study_definitions

_SETTINGS = "dagster.yaml"


def dagster_home(project: Project) -> Path:
    """DAGSTER_HOME if it is set, or else warehouse/dagster with the project's settings. Needs the warehouse's lock."""
    if chosen := os.environ.get("DAGSTER_HOME"):
        return Path(chosen)
    home, own = project.warehouse / "dagster", project.root / _SETTINGS
    settings = (own if own.is_file() else importlib.resources.files(__package__) / _SETTINGS).read_bytes()
    if not home.is_dir():
        # Dagster cannot open a history whose creation was cut short.
        staging = home.with_name(files.UNFINISHED + home.name)
        shutil.rmtree(staging, ignore_errors=True)
        files.write(staging / _SETTINGS, settings)
        open_instance(staging).dispose()
        staging.rename(home)
    elif not (home / _SETTINGS).is_file() or (home / _SETTINGS).read_bytes() != settings:
        files.write(home / _SETTINGS, settings)
    return home


def materialise(derivation: Derivation) -> None:
    """Run the study's job in this process, which holds the warehouse's lock."""
    project, study, say = derivation.project, derivation.study, derivation.log
    errors: list[Exception] = []

    @contextmanager
    def session(context: dg.AssetExecutionContext) -> Iterator[Derivation]:
        def log(line: str) -> None:
            say(line)
            context.log.info(line)

        derivation.log = log
        try:
            yield derivation
        except Exception as error:
            errors.append(error)
            raise

    job = study_definitions(project, study, session).resolve_job_def(job_name(study.name))
    try:
        with open_instance(dagster_home(project)) as instance:
            close_dead_runs(instance, project.warehouse)
            result = job.execute_in_process(
                run_config={"loggers": {"console": {"config": {"log_level": "CRITICAL"}}}},
                instance=instance,
                tags={LOCK_TAG: str(project.warehouse)},
                raise_on_error=False,
            )
    except (sqlalchemy.exc.DatabaseError, sqlite3.DatabaseError) as error:
        raise TafelwerkError(
            f"Dagster cannot write its history: {getattr(error, 'orig', error)}. Check the free space of "
            f"{project.warehouse}, then run again. No release is lost."
        ) from error
    if errors:
        raise errors[0]
    if not result.success:
        causes = [event.step_failure_data.error for event in result.get_step_failure_events()]
        raise TafelwerkError(
            f"Dagster stopped the run: {causes[0].message.strip() if causes and causes[0] else 'see the UI'}"
        )
