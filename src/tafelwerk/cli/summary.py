"""A release in a few lines of text."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from tafelwerk.cli.options import say
from tafelwerk.recipe.outcome import Check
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
    for key in ("margin", "total_margin"):
        found = {sex: each[key] for sex, each in by_sex.items() if isinstance(each.get(key), float | list | dict)}
        if found:
            texts = {_percent(value) for value in found.values()}
            yield f"{name} {texts.pop() if len(texts) == 1 else _percent(found)}"


def print_summary(release: Release, folder: Path, *, new: bool) -> None:
    manifest = release.manifest
    checks = [Check(**check) for check in manifest["checks"]]
    failed = [check for check in checks if not check.passed]
    passed = dict.fromkeys(check.name for check in checks if check.name not in {each.name for each in failed})
    shown = folder.relative_to(Path.cwd()) if folder.is_relative_to(Path.cwd()) else folder
    for check in failed:
        say(f"Warning: {manifest['study']}: {check}")
    lines = {
        "Tables": f"{shown}: {', '.join(name for name in manifest['files'] if name.endswith(('.parquet', '.html')))}",
        "Checks": f"{len(checks) - len(failed)} of {len(checks)} passed: {', '.join(passed)}",
        "Warnings": ", ".join(f"{check.name} on {check.table}" for check in failed),
        "Margins": "; ".join(margin for step in manifest["steps"] for margin in _margins(step)),
    }
    print(
        f"{manifest['study']}: "
        + (f"published release {release.number}" if new else f"release {release.number} is up to date")
    )
    for label, text in lines.items():
        if text:
            print(f"  {label:<9}{text}", flush=True)
