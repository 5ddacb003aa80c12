"""Whether a source of experience has shrunk since another release."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from tafelwerk.results import CheckSpec, Verdict
from tafelwerk.store.changes import since

#: Late reports and corrections take away less than this.
LARGEST_FALL = 0.01
VOLUME = CheckSpec(
    "volume", f"The records, their exposure and their deaths have not fallen by more than {LARGEST_FALL:.0%}."
)

Record = Mapping[str, Any]


def _falls(place: Record, before: Record, after: Record) -> Iterator[dict[str, Any]]:
    for figure in ("records", "exposure", "deaths"):
        if figure in before and figure in after and after[figure] < before[figure] * (1 - LARGEST_FALL):
            yield {**place, "figure": figure, "before": round(before[figure]), "after": round(after[figure])}


def _faults(before: Record, after: Record) -> Iterator[dict[str, Any]]:
    old, new, name = before["findings"], after["findings"], after["name"]
    first, last = ([step["parameters"].get(key) or "" for step in (before, after)] for key in ("start", "end"))
    # A period that the user has narrowed holds less by design. Its records are still compared.
    narrowed = (
        first[1] > first[0]
        or last[1] < last[0]
        or before["parameters"].get("where") != after["parameters"].get("where")
    )
    yield from _falls({"source": name}, {key: old[key] for key in old if key == "records" or not narrowed}, new)
    files = {row["file"]: row for row in new.get("deliveries", ())}
    for row in old.get("deliveries", ()) if len(files) > 1 else ():
        if row["file"] in files:
            yield from _falls({"source": name, "file": row["file"]}, row, files[row["file"]])


def verdict(before: Record, after: Record, kinds: Sequence[str] = ("policies",)) -> Verdict | None:
    """Compares two manifests, in total and file by file. None if they share no source of these kinds."""
    old, new = ({s["name"]: s for s in each["steps"] if s.get("source") in kinds} for each in (before, after))
    # Sources that only one side has are taken for renamed, in their order.
    renamed = zip((name for name in old if name not in new), (name for name in new if name not in old), strict=False)
    if not (pairs := [*((name, name) for name in new if name in old), *renamed]):
        return None
    faults = [fault for then, now in pairs for fault in _faults(old[then], new[now])]
    if not faults:
        return Verdict(True, f"Records, exposure and deaths have not fallen since {since(before['release'])}.")
    falls = "; ".join(
        f"{each['figure']} of {each.get('file', each['source'])} from {each['before']:,} to {each['after']:,}"
        for each in faults[:6]
    )
    return Verdict(
        False,
        f"Since {since(before['release'])}, these have fallen: {falls}. Check that no file is missing, cut off or "
        "older than before, and that ended policies are still in the extracts.",
        faults,
    )
