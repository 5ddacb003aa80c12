"""What has changed, and what it does to the key figures, in few lines."""

import json
from collections.abc import Iterator, Mapping, Sequence
from typing import Any


def as_json(record: object) -> str:
    return json.dumps(record, indent=1, ensure_ascii=False)


def setting(change: Mapping[str, Any]) -> str:
    values = (json.dumps(change[when], ensure_ascii=False) for when in ("before", "after"))
    return f"{change['key']}: {' -> '.join(values)}"


def some(lines: Sequence[str], most: int) -> list[str]:
    """At most so many lines, the last of which may count those left out."""
    return [*lines[: most - 1], f"and {len(lines) - most + 1} more"] if len(lines) > most else list(lines)


def labelled(label: str, lines: Sequence[str]) -> Iterator[str]:
    return (f"  {'' if position else label:<9}{line}" for position, line in enumerate(lines))


def figure(effect: Mapping[str, Any]) -> str:
    share = f"{effect['after'] / effect['before'] - 1:>+9.2%}" if effect["before"] else ""
    return "  {sex}  {figure:<46} {before:>9.4f} ->{after:>9.4f}".format_map(effect) + share
