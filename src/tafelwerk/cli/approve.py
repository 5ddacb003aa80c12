"""`tafelwerk approve`."""

from pathlib import Path
from typing import Annotated

import typer

from tafelwerk.cli.options import ProjectFolder, StudyName, say, shown, usage


def approve(
    study: StudyName,
    by: Annotated[str, typer.Option(metavar="NAME", help="Who approves. The name is a record, not a log-in.")],
    number: Annotated[int | None, typer.Argument(metavar="[N]", help="The release. By default, the newest.")] = None,
    note: Annotated[str, typer.Option(metavar="TEXT", help="Kept with the approval, and shown in its report.")] = "",
    accept: Annotated[
        list[str] | None,
        typer.Option(metavar="TABLE.CHECK=REASON", help="Why a failed check is accepted. One for each."),
    ] = None,
    project: ProjectFolder = Path(),
) -> None:
    """Approve a release, and put its tables into warehouse/approved/. An older release may be approved again."""
    from tafelwerk.engine import approving
    from tafelwerk.engine.project import Project
    from tafelwerk.recipe.accepting import stated
    from tafelwerk.report.wording import moment
    from tafelwerk.store import approvals, releases

    with usage("--by"):
        stated(by, "the name")
    reasons: dict[str, str] = {}
    for each in accept or ():
        key, sign, reason = (part.strip() for part in each.partition("="))
        if not sign or key in reasons:
            fault = f"'{key}' has two reasons. Keep one." if sign else f"'{each}' is not TABLE.CHECK=REASON."
            raise typer.BadParameter(fault, param_hint="--accept")
        with usage("--accept"):
            reasons[key] = stated(reason, f"the reason for '{key}'")
    folder = Project(project)
    approval = approving.approve(folder, study, number, by=by, note=note, reasons=reasons, log=say)
    print(f"{study}: release {approval.release} is approved by {approval.by}, {moment(approval.at)}")
    print(f"  Tables   {shown(approvals.approved_folder(folder.warehouse, study))}")
    for key, reason in approval.reasons.items():
        print(f"  Accepted {key}: {reason}")
    if (newest := releases.numbers(folder.warehouse, study)[-1]) != approval.release:
        say(f"The newest release is {newest}. It stays in warehouse/tables/{study}, and is not approved.")
