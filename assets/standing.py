"""The check `no_open_warnings` on a release, and keeping Dagster's checks in step with approvals."""

from collections.abc import Iterable

import dagster as dg
from dagster._record import copy

from tafelwerk.recipe.study import RELEASE
from tafelwerk.store.approvals import Approval
from tafelwerk.store.baseline import failed_checks
from tafelwerk.store.releases import Release

from . import metadata

NO_OPEN_WARNINGS = "no_open_warnings"


def warnings(release: Release, approval: Approval | None) -> Iterable[str]:
    """A line for each open warning, as a terminal shows it."""
    return (
        f"release {release.number} is not approved: {check}"
        for check in failed_checks(release, approval)
        if not check.reason
    )


def summary(release: Release, approval: Approval | None) -> dg.AssetCheckResult:
    """Red for an open warning. An accepted one is named as such, and its own check stays yellow."""
    failed, study = failed_checks(release, approval), release.manifest["study"]
    unexplained = [check.key for check in failed if not check.reason]
    accepted = [check.key for check in failed if check.reason]
    if approval and approval.release == release.number:
        state = f"Release {release.number} is approved by {approval.by}."
    else:
        state = f"Release {release.number} is not approved."
    text = " ".join(
        [
            f"Open: {', '.join(unexplained)}." if unexplained else "No warning is open.",
            *[f"Failed, and accepted with a reason: {', '.join(accepted)}."] * bool(accepted),
            state,
        ]
    )
    rows = [
        {"check": c.key, "state": "accepted" if c.reason else "open", "reason": c.reason, "found": c.message}
        for c in failed
    ]
    return dg.AssetCheckResult(
        asset_key=[study, RELEASE],
        check_name=NO_OPEN_WARNINGS,
        passed=not unexplained,
        severity=dg.AssetCheckSeverity.ERROR,
        description=metadata.markdown(text),
        metadata={
            "verdict": text,
            "release": release.number,
            "open": len(unexplained),
            "accepted": len(accepted),
            **({"warnings": metadata.rows(rows)} if rows else {}),
            **metadata.links(study, release.number),
        },
    )


def restate(instance: dg.DagsterInstance, newest: Release, approval: Approval | None) -> None:
    """An approval runs no check, so its reasons are added to the last results, where these are still the release's."""
    study = newest.manifest["study"]
    results = [(metadata.check_result(study, check), "verdict") for check in failed_checks(newest, approval)]
    for result, subject in [*results, (summary(newest, approval), "release")]:
        assert result.asset_key and result.check_name
        key = dg.AssetCheckKey(result.asset_key, result.check_name)
        record = instance.event_log_storage.get_latest_asset_check_execution_by_key([key]).get(key)
        last = record.evaluation if record else None
        # A check that a run has planned but not evaluated has a record of another type.
        if not isinstance(last, dg.AssetCheckEvaluation) or last.metadata.get(subject) != result.metadata[subject]:
            continue
        if (last.passed, last.description) != (result.passed, result.description):
            links = {name: value for name, value in last.metadata.items() if isinstance(value, dg.UrlMetadataValue)}
            instance.report_runless_asset_event(
                copy(last, passed=result.passed, description=result.description, metadata={**links, **result.metadata})
            )
