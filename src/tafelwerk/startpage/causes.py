"""What made a release, in a few words, as the start page and the names of runs give it."""

from pathlib import PurePosixPath

from tafelwerk.store.changes import Record


def file_cause(change: Record) -> str:
    return f"{PurePosixPath(change['name']).name} {change['change']}"


def causes(changes: Record | None) -> list[str]:
    """From the changes in a release's manifest."""
    if not changes:
        return ["the first release"]
    keys = [f"{each['key']} changed" for each in changes["settings"]]
    return list(dict.fromkeys([*map(file_cause, changes["inputs"]), *keys])) or ["the software changed"]
