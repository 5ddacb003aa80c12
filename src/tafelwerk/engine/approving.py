"""Record that someone accepts a release, with a reason for each check that it failed."""

import datetime
from collections.abc import Mapping, Sequence
from typing import Any

from tafelwerk.engine.derivation import Log
from tafelwerk.engine.project import Project
from tafelwerk.errors import TafelwerkError, nearest
from tafelwerk.recipe.accepting import stated
from tafelwerk.report.document.stamp import stamped
from tafelwerk.store import approvals, releases
from tafelwerk.store.approvals import Approval
from tafelwerk.store.baseline import failed_checks
from tafelwerk.store.releases import Release
from tafelwerk.store.warehouse import locked


def _accepted(release: Release, earlier: Sequence[Approval], given: Mapping[str, str]) -> Sequence[Mapping[str, Any]]:
    # To approve a release anew takes its reasons anew.
    before = next((each for each in reversed(earlier) if each.release != release.number), None)
    failed = {check.key: check for check in failed_checks(release, before)}
    checks = {*failed, *(check.key for check in release.checks)}
    which = f"release {release.number} of '{release.manifest['study']}'"
    for key in given:
        if key not in checks:
            hint = nearest(key, failed) if failed else "None failed, so leave it out."
            raise TafelwerkError(f"There is no check '{key}' in {which}. {hint}")
        if key not in failed:
            raise TafelwerkError(f"The check '{key}' did not fail in {which}, so it takes no reason. Leave it out.")
    if lacking := [check for key, check in failed.items() if not check.reason and key not in given]:
        raise TafelwerkError(
            f"Nothing is approved, since {which} has failed checks without a reason:\n"
            + "".join(f"  {check}\n" for check in lacking)
            + "Correct the cause and run the study again, or add "
            + " ".join(f'--accept "{check.key}=REASON"' for check in lacking)
        )
    return [
        {"check": key, "message": check.message, "reason": given.get(key, check.reason), "standing": key not in given}
        for key, check in failed.items()
    ]


def approve(
    project: Project,
    study: str,
    number: int | None = None,
    *,
    by: str,
    note: str = "",
    reasons: Mapping[str, str] | None = None,
    log: Log = lambda line: None,
) -> Approval:
    """Approve a release, by default the newest. `reasons` go by TABLE.CHECK. This takes the warehouse's lock."""
    by, note = stated(by, "The name"), note.strip() and stated(note, "The note")
    given = {key: stated(reason, f"The reason for '{key}'") for key, reason in (reasons or {}).items()}
    warehouse = project.warehouse
    # Before the wait for the lock, during which a run may make a release that the approver has not seen.
    found = releases.newest(warehouse, study) if number is None else None
    number = (found or releases.release(warehouse, study, number)).number
    with locked(warehouse, log):
        release = releases.release(warehouse, study, number)
        release.verify()
        release.verify_manifest()
        earlier = approvals.history(warehouse, study)
        now = datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds")
        facts = {"by": by, "at": now, "note": note, "accepted": _accepted(release, earlier, given)}
        report = stamped(release, facts, earlier)
        try:
            approval = approvals.add(warehouse, release, facts, report)
        except OSError as error:
            raise TafelwerkError(
                f"The approval cannot be written: {error}. Check the free space and the permissions of {warehouse}."
            ) from error
        try:
            approvals.make_approved(warehouse, approval)
        except OSError as error:
            raise TafelwerkError(
                f"The approval is recorded, but {approvals.approved_folder(warehouse, study)} is still as it was: "
                f"{error}. Check the free space and close its files; the next command then completes it."
            ) from error
    return approval
