"""`tafelwerk diff`."""

from collections import Counter
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from tafelwerk.cli import effects
from tafelwerk.cli.effects import some
from tafelwerk.cli.options import Earlier, Later, ProjectFolder, StudyName, two_releases

if TYPE_CHECKING:
    from tafelwerk.store.releases import Release
    from tafelwerk.tables import Table


def _rates_by_age(before: "Table", after: "Table") -> Iterator[str]:
    """A line per age with a column per sex. A table with further keys shows each age's largest change."""
    import polars as pl

    from tafelwerk.store.changes import side_by_side
    from tafelwerk.tables import KINDS

    rows, axis = side_by_side(before, after), KINDS[after.kind].gapless
    if rows is None or axis is None:
        return
    moved = rows.filter(pl.col("before").ne_missing(pl.col("after"))).sort(pl.col("change").abs(), maintain_order=True)
    cells = {(row[axis], row["sex"]): row for row in moved.to_dicts()}
    sexes = list(dict.fromkeys(after.sexes + before.sexes))

    def cell(row: Mapping[str, Any]) -> str:
        old, new = ("-" if row.get(key) is None else f"{row[key]:.6g}" for key in ("before", "after"))
        return f"{old:>13}{new:>13}{'' if row.get('change') is None else format(row['change'], '+.2%'):>10}"

    if others := [key for key in after.keys if key not in ("sex", axis)]:
        yield f"  For each age, the {' and '.join(others)} with the largest change:"
    yield f"  {axis:>10}" + "".join(f"{sex + ' before':>13}{sex + ' after':>13}{'change':>10}" for sex in sexes)
    for age in sorted({age for age, _ in cells}):
        yield f"  {age:>10}" + "".join(cell(cells[age, sex]) if (age, sex) in cells else " " * 36 for sex in sexes)


def _lines(changes: Mapping[str, Any], old: Mapping[str, "Table"], new: Mapping[str, "Table"]) -> Iterator[str]:
    yield "\nInputs" + ("" if changes["inputs"] else ": unchanged")
    for file in changes["inputs"]:
        yield f"  {file['name']}: {file['change']}"
    for volume in changes["volumes"]:
        yield "  {source}, {figure}: {before:,.0f} -> {after:,.0f}".format_map(volume)
    yield "\nRecipe and code" + ("" if changes["settings"] else ": unchanged")
    yield from (f"  {effects.setting(each)}" for each in changes["settings"])
    for name, table in changes["tables"].items():
        count = f", {table['column']} in {table['rows_changed']} of {table['rows']} rows" if "rows" in table else ""
        yield f"\nTable {name}: {table['status']}{count}"
        if table["figures"]:
            yield f"  At {changes['interest']:.2%} interest:"
        for each in table["figures"]:
            yield "  {sex}  {figure:<46} {before:>9.4f} ->{after:>9.4f}{change:>+9.2%}".format_map(each)
        if table.get("rows_changed"):
            yield from _rates_by_age(old[name], new[name])


def _summary(changes: Mapping[str, Any], after: "Release") -> Iterator[str]:
    """At most 20 lines of 100 characters, none of which a program could take for a line of the full account."""
    from tafelwerk.store.changes import effects_of

    files = Counter(file["change"].split()[0] for file in changes["inputs"])
    volumes = [
        "{figure} of {source} from {before:,.0f} to {after:,.0f}".format_map(each) for each in changes["volumes"]
    ]
    statuses: dict[str, list[str]] = {}
    for name, table in changes["tables"].items():
        statuses.setdefault(table["status"], []).append(name)
    largest: dict[tuple[str, str], Mapping[str, Any]] = {}
    for each in sorted(effects_of(changes), key=lambda each: -abs(each["change"])):
        largest.setdefault((each["table"], each["sex"]), each)
    failed = [check.key + " (accepted)" * bool(check.reason) for check in after.checks if not check.passed]
    parts = {
        "Data": some([", ".join(f"{n} file{'s' * (n > 1)} {how}" for how, n in files.items()) or "same", *volumes], 4),
        "Keys": some(
            [
                effects.setting(each).replace(": ", " from ", 1).replace(" -> ", " to ", 1)
                for each in changes["settings"]
            ],
            4,
        )
        or ["same"],
        "Tables": [f"{', '.join(names)} {status}" for status, names in statuses.items()],
        "Largest": some(["{change:+8.2%}  {table}, {sex}, {figure}".format_map(each) for each in largest.values()], 5),
        "Failed": [", ".join(failed) or "no check"],
    }
    yield "\nSummary"
    for label, lines in parts.items():
        yield from (line if len(line) <= 100 else f"{line[:97]}..." for line in effects.labelled(label, lines))


def diff(
    study: StudyName,
    a: Earlier = None,
    b: Later = None,
    project: ProjectFolder = Path(),
    summary: Annotated[bool, typer.Option("--summary", help="Print the summary alone.")] = False,
) -> None:
    """Show what changed between two releases: a summary, then inputs, recipe, rates by age, and their effect."""
    from tafelwerk.store import changes

    before, after = two_releases(project, study, a, b)
    old, new = before.tables(), after.tables()
    drift = changes.drift_of(after.manifest)
    moved = changes.compare(before.manifest, old, after.manifest, new, drift)
    print(f"{study}: " + " -> ".join(f"release {each.number} ({each.manifest['created']})" for each in (before, after)))
    print("\n".join([*_summary(moved, after), *(() if summary else _lines(moved, old, new))]))
