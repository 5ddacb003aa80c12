"""A release in a few lines of text."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from tafelwerk.cli.options import say, shown
from tafelwerk.store.approvals import Approval
from tafelwerk.store.baseline import failed_checks
from tafelwerk.store.releases import Release
from tafelwerk.tables import SEXES
from tafelwerk.toolkit.classes import findings_by_class


def _percent(value: Any) -> str:
    if isinstance(value, Mapping):
        return ", ".join(f"{sex} {_percent(each)}" for sex, each in value.items())
    return " to ".join(map(_percent, value)) if isinstance(value, list) else f"{100 * value:.1f} %"


def _margins(step: Mapping[str, Any]) -> Iterator[str]:
    for name, findings in findings_by_class(step["findings"]).items():
        yield from _class_margins(f"{step['name']} ({name})" if name else step["name"], findings)


def _class_margins(name: str, findings: Mapping[str, Any]) -> Iterator[str]:
    by_sex = findings if findings and findings.keys() <= set(SEXES) else {"": findings}
    for key in ("margin", "total_margin", "yearly_margin", "reserve_margin"):
        found = {sex: each[key] for sex, each in by_sex.items() if isinstance(each.get(key), float | list | dict)}
        if found:
            texts = {_percent(value) for value in found.values()}
            yield f"{name} {texts.pop() if len(texts) == 1 else _percent(found)}"


def print_summary(release: Release, folder: Path, approval: Approval | None, *, new: bool) -> None:
    manifest = release.manifest
    failed = failed_checks(release, approval)
    checks = list({check.key: check for check in (*release.checks, *failed)}.values())
    unexplained = [check for check in failed if not check.reason]
    passed = dict.fromkeys(check.name for check in checks if check.name not in {each.name for each in failed})
    for check in unexplained:
        say(f"Warning: {manifest['study']}: {check}")
    copied = [name for name in manifest["files"] if name.endswith((".parquet", ".html"))]
    lines = {
        "Tables": f"{shown(folder)}: {', '.join(copied)}",
        "Checks": f"{len(checks) - len(failed)} of {len(checks)} passed: {', '.join(passed)}",
        "Warnings": ", ".join(f"{check.name} on {check.table}" for check in unexplained),
        "Accepted": ", ".join(f"{check.name} on {check.table}" for check in failed if check.reason),
        "Margins": "; ".join(margin for step in manifest["steps"] for margin in _margins(step)),
        "Approved": f"release {approval.release} by {approval.by}" if approval else "",
    }
    print(
        f"{manifest['study']}: "
        + (f"published release {release.number}" if new else f"release {release.number} is up to date")
    )
    for label, text in lines.items():
        if text:
            print(f"  {label:<9}{text}", flush=True)
    if unexplained:
        say(
            f"Warning: {manifest['study']}: release {release.number} has open warnings and is not approved: "
            f"{', '.join(check.key for check in unexplained)}. Correct the cause, or give reasons with "
            f"`tafelwerk approve {manifest['study']} {release.number}`."
        )
