"""What changed from one release to another, and what that does to three figures that actuaries know by heart."""

import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import polars as pl

from tafelwerk.errors import TafelwerkError
from tafelwerk.methods import valuation
from tafelwerk.recipe.study import Drift
from tafelwerk.results import CheckSpec, Verdict
from tafelwerk.tables import KINDS, Table
from tafelwerk.toolkit.classes import Class, class_keys, classes_in, is_select_generation, label, of_class

DRIFT = CheckSpec("drift", "Life expectancy, an annuity and a term premium moved no further than the recipe allows.")

#: The kinds of table that have key figures.
VALUED = ("period", "generation", "select")

Record = dict[str, Any]
Measure = Callable[[Table], float]


def drift_of(manifest: Mapping[str, Any]) -> Drift:
    return Drift(**manifest["recipe"]["content"].get("drift", {}))


def input_changes(before: Sequence[Record], after: Sequence[Record]) -> list[Record]:
    """The input files that were added, replaced, renamed or removed."""

    def hashes(files: Sequence[Record]) -> dict[tuple[str, str], str]:
        return {(file["source"], file["name"]): file["sha256"] for file in files}

    old, new = hashes(before), hashes(after)
    gone = {(source, sha256): name for (source, name), sha256 in old.items() if (source, name) not in new}
    changes = []
    for (source, name), sha256 in new.items():
        if (source, name) in old:
            change = "replaced" if old[source, name] != sha256 else ""
        else:
            change = f"renamed from {gone.pop((source, sha256))}" if (source, sha256) in gone else "added"
        if change:
            changes.append({"source": source, "name": name, "change": change})
    return changes + [{"source": source, "name": name, "change": "removed"} for (source, _), name in gone.items()]


def _leaves(content: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in content.items():
        if isinstance(value, Mapping):
            yield from _leaves(value, f"{prefix}{key}.")
        else:
            yield prefix + key, value


def _setting_changes(before: Record, after: Record) -> list[Record]:
    def settings(manifest: Record) -> Record:
        code = {"tafelwerk": manifest["tafelwerk"], **{f"methods/{k}": v[:12] for k, v in manifest["methods"].items()}}
        return {**dict(_leaves(manifest["recipe"]["content"])), **code}

    old, new = settings(before), settings(after)
    return [{"key": k, "before": old.get(k), "after": new.get(k)} for k in {**old, **new} if old.get(k) != new.get(k)]


def _volume_changes(before: Record, after: Record) -> list[Record]:
    """How the records, exposure and deaths of each source have moved."""
    old, new = ({s["name"]: s["findings"] for s in each["steps"] if "source" in s} for each in (before, after))
    return [
        {"source": name, "figure": figure, "before": old[name][figure], "after": found[figure]}
        for name, found in new.items()
        for figure in ("records", "exposure", "deaths")
        if figure in found and old.get(name, {}).get(figure, found[figure]) != found[figure]
    ]


def side_by_side(before: Table, after: Table) -> pl.DataFrame | None:
    """The keys, `before`, `after` and the relative `change` of the kind's value; None if the tables do not match."""
    values = KINDS[after.kind].values
    if not values or (before.kind, before.keys) != (after.kind, after.keys):
        return None
    keys = list(after.keys)
    old, new = ({row[:-1]: row[-1] for row in t.frame[:, [*keys, values[-1]]].rows()} for t in (before, after))
    rows = [
        (*key, a, b, 0.0 if a == b else b / a - 1 if a and b is not None else None)
        for key in sorted({*old, *new}, key=lambda key: [(part is None, str(type(part)), part) for part in key])
        for a, b in [(old.get(key), new.get(key))]
    ]
    schema: dict[str, Any] = {
        **{key: after.frame.schema[key] for key in keys},
        **dict.fromkeys(("before", "after", "change"), pl.Float64),
    }
    return pl.DataFrame(rows, schema=schema, orient="row", strict=False)


def _one_run(before: Table, after: Table) -> tuple[Callable[[Table], Table], str] | None:
    """How to take one run of rates by age from each: of the middle cohort, or the ultimate rates."""
    if after.kind == "select":
        return lambda table: table.where(policy_year=table.frame["policy_year"].max()), " (ultimate)"
    if after.kind == "generation":
        cohorts = sorted(set(before.frame["birth_year"]) & set(after.frame["birth_year"]))
        if not cohorts:
            return None
        born = cohorts[len(cohorts) // 2]

        def cohort(table: Table) -> Table:
            ultimate = {"policy_year": table.frame["policy_year"].max()} if is_select_generation(table) else {}
            return table.where(birth_year=born, **ultimate)

        return cohort, f" (born {born}{', ultimate' * is_select_generation(after)})"
    return lambda table: table, ""


def _measures(before: Table, after: Table, drift: Drift) -> dict[str, Measure]:
    """The three figures by name, as far as two tables of one sex and class can be compared by them."""
    if not (chosen := _one_run(before, after)):
        return {}
    run, which = chosen
    tables = run(before), run(after)
    first, last = max(table.ages[0] for table in tables), min(table.ages[-1] for table in tables)
    if first > last:
        return {}
    closed = all(table.frame["q"][-1] == 1 for table in tables)
    # Ages outside the tables give way to the nearest inside; open tables are valued over the ages that they share.
    age, annuity_age = (int(min(max(wanted, first), last)) for wanted in (drift.age, drift.annuity_age))
    end = min(max(drift.annuity_age, age + 1), last + 1)
    until = "" if closed else f" up to {last}"

    def rates(whole: Table, start: int) -> Any:
        table = run(whole)
        return table.at(range(start, (table.ages.max(initial=start) if closed else last) + 1))

    return {
        f"life expectancy at {age}{until}{which}": lambda t: float(valuation.life_expectancy(rates(t, age))[0]),
        f"annuity at {annuity_age}{until}{which}": lambda t: float(
            valuation.annuity_due(rates(t, annuity_age), drift.interest)[0]
        ),
        f"term premium per 1,000, {age} to {end}{which}": lambda t: float(
            1000 * valuation.net_premium(run(t).at(range(age, end)), drift.interest)[0]
        ),
    }


def key_figures(table: Table, drift: Drift) -> list[tuple[str, float]]:
    """The three figures, by name, for one sex's rates."""
    return [(name, measure(table)) for name, measure in _measures(table, table, drift).items()]


def _by_class(before: Table, after: Table) -> list[tuple[Class, Table, Table]]:
    """Each class of either table, with the rates that it had and has. A table without classes served them all."""
    groups = [
        {**old, **new}
        for table, other in ((after, before), (before, after))
        for new in classes_in(table, class_keys(table))
        for old in classes_in(of_class(other, new), class_keys(other)) or [{}]
    ]
    ordered = [dict(sorted(group.items())) for group in groups]
    distinct = {label(group): group for group in ordered}.values()
    return [(group, of_class(before, group), of_class(after, group)) for group in distinct]


def _of_part(measure: Measure, kind: str, group: Class, sex: str, table: Table) -> float:
    if table.kind != kind or (part := of_class(table, group).where(sex=sex)).frame.is_empty():
        raise TafelwerkError(f"'{table.name}' has no {kind} rates for {label({'sex': sex, **group})}.")
    return measure(part)


def yardsticks(before: Table, after: Table, drift: Drift) -> Iterator[tuple[Record, Measure]]:
    """Each sex's and class's figures, with a function that takes the figure from either table or from a third."""
    if after.kind != before.kind or after.kind not in VALUED:
        return
    for group, then, now in _by_class(before, after):
        name = label(group)
        for sex in (sex for sex in now.sexes if sex in then.sexes):
            for figure, measure in _measures(then.where(sex=sex), now.where(sex=sex), drift).items():
                about = {
                    "sex": sex,
                    **({"class": name} if name else {}),
                    "figure": ", ".join(filter(None, [figure, name])),
                }
                yield about, functools.partial(_of_part, measure, after.kind, group, sex)


def _table_change(before: Table | None, after: Table | None, drift: Drift) -> Record:
    if before is None or after is None:
        return {"status": "added" if after else "removed", "figures": []}
    if before.frame.equals(after.frame):
        return {"status": "unchanged", "figures": []}
    change: Record = {"status": "changed", "figures": []}
    if (rows := side_by_side(before, after)) is not None:
        moved = rows.filter(rows["before"].ne_missing(rows["after"]))
        change |= {"column": KINDS[after.kind].values[-1], "rows": rows.height, "rows_changed": moved.height}
        if (largest := moved["change"].abs().arg_max()) is not None:
            change["largest"] = moved.row(largest, named=True)
    if after.kind == before.kind and after.kind in VALUED:
        change["figures"] = [
            {**about, "before": old, "after": new, "change": new / old - 1 if old else float(new > 0)}
            for about, measure in yardsticks(before, after, drift)
            for old, new in [(measure(before), measure(after))]
        ]
        pairs = _by_class(before, after)
        lost = [(sex, label(group), now) for group, then, now in pairs for sex in then.sexes if sex not in now.sexes]
        change["sexes_lost"] = list(dict.fromkeys(sex for sex, name, now in lost if now.sexes or not name))
        if classes := list(dict.fromkeys(name for _, name, now in lost if name and not now.sexes)):
            change["classes_lost"] = classes
    return change


def compare(
    before: Record, old_tables: Mapping[str, Table], after: Record, new_tables: Mapping[str, Table], drift: Drift
) -> Record:
    """The differences between two manifests and their tables."""
    return {
        "since": before["release"],
        "interest": drift.interest,
        "inputs": input_changes(before["inputs"], after["inputs"]),
        "volumes": _volume_changes(before, after),
        "settings": _setting_changes(before, after),
        "tables": {
            name: _table_change(old_tables.get(name), new_tables.get(name), drift)
            for name in {**new_tables, **old_tables}
        },
    }


def effects_of(changes: Mapping[str, Any]) -> list[Record]:
    """Each key figure of each changed table, before and after."""
    return [{"table": name, **figure} for name, table in changes["tables"].items() for figure in table["figures"]]


def since(number: int | None) -> str:
    """What a comparison starts from. Only a draft can do without a release."""
    return f"release {number}" if number else "the recipe as it stands"


def drift_verdict(changes: Record, drift: Drift) -> Verdict:
    figures = sorted(effects_of(changes), key=lambda figure: -abs(figure["change"]))
    beyond = [figure for figure in figures if abs(figure["change"]) > drift.limit]
    lost = [{"table": name, "sex": sex} for name, t in changes["tables"].items() for sex in t.get("sexes_lost", ())]
    largest = abs(figures[0]["change"]) if figures else 0
    message = f"The largest move since {since(changes['since'])} is {largest:.2%}; the limit is {drift.limit:.2%}."
    gone = [
        {"table": name, "class": each} for name, t in changes["tables"].items() for each in t.get("classes_lost", ())
    ]
    message += " A table has lost a sex." * bool(lost) + " A table has lost a class." * bool(gone)
    return Verdict(not beyond and not lost and not gone, message, lost + gone + beyond)
