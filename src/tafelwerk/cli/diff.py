"""`tafelwerk diff`."""

import json
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from tafelwerk.cli.options import ProjectFolder, StudyName, say, which_release
from tafelwerk.errors import TafelwerkError

if TYPE_CHECKING:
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
    for setting in changes["settings"]:
        yield f"  {setting['key']}: " + " -> ".join(
            json.dumps(setting[k], ensure_ascii=False) for k in ("before", "after")
        )
    for name, table in changes["tables"].items():
        count = f", {table['column']} in {table['rows_changed']} of {table['rows']} rows" if "rows" in table else ""
        yield f"\nTable {name}: {table['status']}{count}"
        if table["figures"]:
            yield f"  At {changes['interest']:.2%} interest:"
        for each in table["figures"]:
            yield "  {sex}  {figure:<46} {before:>9.4f} ->{after:>9.4f}{change:>+9.2%}".format_map(each)
        if table.get("rows_changed"):
            yield from _rates_by_age(old[name], new[name])


def diff(
    study: StudyName,
    a: Annotated[
        str | None, typer.Argument(help="The earlier release, or `approved`. By default, the one before the newest.")
    ] = None,
    b: Annotated[str | None, typer.Argument(help="The later release. By default, the newest.")] = None,
    project: ProjectFolder = Path(),
) -> None:
    """Show what changed between two releases: inputs, recipe, rates by age, and their effect."""
    from tafelwerk.recipe.study import Drift
    from tafelwerk.store import approvals, changes, releases
    from tafelwerk.store.warehouse import for_reading

    warehouse = for_reading(project, say)
    after = approvals.chosen(warehouse, study, which_release(b))
    earlier = [number for number in releases.numbers(warehouse, study) if number < after.number]
    if a is None and not earlier:
        raise TafelwerkError(f"The study '{study}' has only release {after.number}, so there is nothing to compare.")
    before = approvals.chosen(warehouse, study, earlier[-1] if a is None else which_release(a))
    old, new = before.tables(), after.tables()
    drift = Drift(**after.manifest["recipe"]["content"].get("drift", {}))
    print(f"{study}: " + " -> ".join(f"release {each.number} ({each.manifest['created']})" for each in (before, after)))
    print("\n".join(_lines(changes.compare(before.manifest, old, after.manifest, new, drift), old, new)))
