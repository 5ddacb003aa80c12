"""A release against the approved one. That may have been approved only after the release was made."""

from collections.abc import Callable, Mapping

from tafelwerk.errors import TafelwerkError
from tafelwerk.recipe.outcome import Check
from tafelwerk.recipe.study import RELEASE
from tafelwerk.results import CheckSpec, Verdict
from tafelwerk.store import approvals, changes, new_experience, volumes
from tafelwerk.store.approvals import Approval
from tafelwerk.store.changes import DRIFT, Record, drift_of
from tafelwerk.store.lineage import Manifest
from tafelwerk.store.releases import Release
from tafelwerk.tables import Table

Verdicts = dict[CheckSpec, Verdict | None]


def verdicts(
    approved: Release,
    manifest: Manifest,
    tables: Mapping[str, Table],
    table_of: Callable[[str], Table],
    seen: Callable[[Record], list[int]] = new_experience.years_stated,
) -> Verdicts:
    """`table_of` gives today's experience by name, and `seen` the years of a step of the approved release."""
    old, drift = approved.tables(), drift_of(manifest)
    # A wider limit is itself a change, which holds once it has been approved.
    drift = min(drift, drift_of(approved.manifest), key=lambda each: each.limit)
    moved = changes.compare(approved.manifest, old, manifest, tables, drift)
    found = changes.drift_verdict(moved, drift)
    if gone := [name for name in old if name not in tables]:
        message = f"{found.message} No longer published: {', '.join(gone)}."
        found = Verdict(False, message, found.offending)
    return {
        DRIFT: found,
        volumes.VOLUME: volumes.verdict(approved.manifest, manifest, ("policies", "experience")),
        new_experience.NEW_EXPERIENCE: new_experience.verdict(
            approved.manifest, old, seen, manifest, table_of, drift.limit
        ),
    }


def incomparable(error: TafelwerkError) -> Verdicts:
    return {DRIFT: Verdict(False, f"The approved release cannot be compared: {error}")}


def _since_approved(release: Release, approval: Approval) -> list[Check]:
    """From the stored tables alone, so new years count only where the experience is published."""
    try:
        approved, tables = approvals.release_of(release.folder.parents[2], approval), release.tables()
        found = verdicts(approved, release.manifest, tables, release.table)
    except TafelwerkError as error:
        found = incomparable(error)
    return [Check.of(RELEASE, spec, verdict) for spec, verdict in found.items() if verdict and not verdict.passed]


def failed_checks(release: Release, approval: Approval | None) -> list[Check]:
    """A release's failed checks while this approval is in force, each with its reason if it has one."""
    if approval and approval.release == release.number:
        return [check for check in approvals.with_reasons(release, approval) if not check.passed]
    failed = {check.key: check for check in release.checks if not check.passed}
    if approval and release.number > approval.release != (release.manifest["changes"] or {}).get("approved"):
        failed |= {check.key: check for check in _since_approved(release, approval)}
    return list(failed.values())
