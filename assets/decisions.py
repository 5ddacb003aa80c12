"""The jobs that approve a release and try a change. Each takes its settings from the Launchpad."""

import re
from collections.abc import Callable, Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any

import dagster as dg

from tafelwerk.engine import approving, trying
from tafelwerk.engine.project import Project
from tafelwerk.errors import TafelwerkError
from tafelwerk.startpage.addresses import NEWEST, job_name
from tafelwerk.store import approvals, releases
from tafelwerk.store.changes import since

from . import metadata, standing
from .runs import name_run, readable_failure

Settings = Mapping[str, Any]

_APPROVE = {
    "release": dg.Field(int, description="The number of the release whose report you have read."),
    "by": dg.Field(str, description="Who approves. The name is a record, not a log-in."),
    "note": dg.Field(str, "", description="Kept with the approval, and shown in its report."),
    "reasons": dg.Field({str: str}, {}, description="Why each open warning, such as release.drift, is accepted."),
}
_TRY = {
    "set": dg.Field([str], [], description="Changes to the recipe as KEY=TOML, such as steps.first_order.error=0.15."),
    "against": dg.Field(
        dg.Enum("Release", [dg.EnumValue(NEWEST), dg.EnumValue(approvals.APPROVED)]),
        NEWEST,
        description="The release to compare with.",
    ),
}


def _approve(context: dg.OpExecutionContext, project: Project, study: str, config: Settings) -> Mapping[str, Any]:
    name_run(context, f"{config['release']}, not approved", ["an approval that was refused"])
    try:
        approval = approving.approve(
            project,
            study,
            config["release"],
            by=config["by"],
            note=config["note"],
            reasons=config["reasons"],
            log=context.log.info,
        )
    except TafelwerkError as error:
        # The cure is worded for the command line.
        cure = re.sub(
            r' --accept "(\S+)=REASON"',
            r"\n  \1: REASON",
            str(error).replace("or add --", "or add under `reasons`: --"),
        )
        raise TafelwerkError(cure) from None
    name_run(context, f"{approval.release}, approved", [f"approved by {approval.by}"])
    context.log.info(f"Release {approval.release} is approved by {approval.by}.")
    for key, reason in approval.reasons.items():
        context.log.info(f"Accepted {key}: {reason}")
    newest = releases.release(project.warehouse, study)
    if newest.number != approval.release:
        context.log.info(f"The newest release is {newest.number}, and is not approved.")
    standing.restate(context.instance, newest, approval)
    folder = approvals.approved_folder(project.warehouse, study)
    return {"folder": dg.MetadataValue.path(folder), **metadata.links(study, approvals.APPROVED)}


def _try(context: dg.OpExecutionContext, project: Project, study: str, config: Settings) -> Mapping[str, Any]:
    name_run(context, "none, a try", config["set"] or ["the files as they are"])
    against = None if config["against"] == NEWEST else approvals.APPROVED
    trial = trying.try_changes(
        project, study, trying.parse_changes(config["set"]), against=against, log=context.log.info
    )
    context.log.info(f"A try against {since(trial.against)}. It changes no recipe and makes no release.")
    for file in trial.changes["inputs"]:
        context.log.info(f"The effects include that {file['name']} was {file['change']}.")
    for each in trial.changes["settings"]:
        context.log.info("The effects include that {key} goes from {before} to {after}.".format(**each))
    effects = [
        {key: each[key] for key in ("table", "sex", "figure")}
        | {"before": f"{each['before']:.6g}", "after": f"{each['after']:.6g}", "change": f"{each['change']:+.2%}"}
        for each in trial.effects
    ]
    for each in effects:
        context.log.info("{table}, {sex}, {figure}: {before} to {after} ({change})".format(**each))
    tables = {name: table["status"] for name, table in trial.changes["tables"].items()}
    context.log.info(f"Tables: {', '.join(f'{name} {status}' for name, status in tables.items())}.")
    for flip in trial.flips:
        before, after = (result or "not run" for result in (flip.before, flip.after))
        context.log.info(f"The check {flip.table}.{flip.name} goes from {before} to {after}: {flip.message}")
    if not trial.flips:
        context.log.info("No check flips.")
    if unexplained := [check.key for check in trial.checks if check.result == "failed"]:
        context.log.info(f"As a release, it would have open warnings: {', '.join(unexplained)}.")
    found = {"effects": effects, "flipped checks": [asdict(flip) for flip in trial.flips]}
    return {"against": since(trial.against), **{name: metadata.rows(rows) for name, rows in found.items() if rows}}


def _job(
    root: Path, study: str, act: str, schema: Settings, work: Callable[..., Mapping[str, Any]], about: str
) -> dg.JobDefinition:
    @dg.op(name=f"{study}__{act}", config_schema=schema, description=about)
    def op(context: dg.OpExecutionContext) -> dg.Output[None]:
        with readable_failure(context):
            return dg.Output(None, metadata=work(context, Project(root), study, context.op_config))

    # So that the Launchpad asks for the settings themselves, without `ops` and `config` around them.
    flat = dg.ConfigMapping(lambda values: {"ops": {op.name: {"config": values}}}, schema)

    @dg.job(name=job_name(study, act), description=about, config=flat, executor_def=dg.in_process_executor)
    def job() -> None:
        op()

    return job


def approve_job(root: Path, study: str) -> dg.JobDefinition:
    about = "Approves a release, and puts its tables into warehouse/approved/. Each open warning needs a reason."
    return _job(root, study, "approve", _APPROVE, _approve, about)


def try_job(root: Path, study: str) -> dg.JobDefinition:
    about = "Shows the effect of changed keys, and the checks that flip. It changes no recipe and makes no release."
    return _job(root, study, "try", _TRY, _try, about)
