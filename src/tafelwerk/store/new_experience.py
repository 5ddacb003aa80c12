"""The deaths of the years that an approved table has not seen, against those that it expects."""

import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import replace

import numpy as np
import polars as pl
import scipy

from tafelwerk.errors import TafelwerkError, spans
from tafelwerk.results import CheckSpec, Verdict
from tafelwerk.store.changes import VALUED, Record
from tafelwerk.store.lineage import Manifest, ancestry
from tafelwerk.tables import SEX_NAMES, Table
from tafelwerk.toolkit import rates
from tafelwerk.toolkit.classes import Class, class_keys, classes_in, is_in, label
from tafelwerk.toolkit.dispersion import dispersions
from tafelwerk.toolkit.experience import chosen, totals
from tafelwerk.toolkit.fit import SIGNIFICANCE
from tafelwerk.toolkit.groups import single_ages
from tafelwerk.toolkit.sexes import counted_once

NEW_EXPERIENCE = CheckSpec("new_experience", "The deaths of years that the approved table has not seen agree with it.")
_MOST_SENTENCES = 4


def years_of(table: Table) -> list[int]:
    """The calendar years in which experience has exposure."""
    if table.kind != "experience" or "year" not in table.keys or not table.frame["year"].dtype.is_numeric():
        return []
    return sorted({int(year) for year in table.frame["year"].filter(table.frame["exposure"] > 0).drop_nulls().unique()})


def years_stated(step: Record) -> list[int]:
    """The years of a step of a release. Early releases do not list them, but their policy records have a period."""
    if (
        "years" not in step
        and step.get("source") == "policies"
        and re.match(r"\d{4}", end := step["parameters"].get("end", ""))
    ):
        return list(range(int(step["parameters"]["start"][:4]), int(end[:4]) + 1))
    return list(step.get("years", ()))


def _is_loaded(manifest: Manifest, table: str) -> bool:
    steps = ancestry(manifest, [table]).values()
    return any(s["kind"] == "margin" or any(map(s["parameters"].get, ("cover", "surcharge"))) for s in steps)


def _behind(manifest: Manifest, table: str) -> list[Record]:
    """The experience that a table was made of, and then what that was chosen from."""
    steps = {step["name"]: step for step in manifest["steps"]}
    names = [table] * (table in steps)
    while names and steps[names[0]]["kind"] != "experience":
        names[:1] = steps[names[0]]["inputs"]
    chain = [steps[name] for name in names[:1]]
    while chain and chain[-1].get("method") == "aggregate":
        chain.append(steps[chain[-1]["inputs"][0]])
    return chain


def _cells(table: Table, chain: list[Record], table_of: Callable[[str], Table]) -> pl.DataFrame | None:
    """Deaths and expected deaths, from the nearest experience that has the year and all that the table goes by."""
    for position, step in enumerate(chain):
        with suppress(TafelwerkError):
            lives = single_ages(table_of(step["name"]))[0]
            # So an ultimate table meets the ultimate policy years only.
            for later in chain[:position]:
                where = later["parameters"].get("where") or {}
                ranges = {k: tuple(v) for k, v in where.items() if isinstance(v, list) and not isinstance(v[0], str)}
                lives = chosen(lives, where | ranges)
            if not years_of(lives):
                continue
            lives = counted_once(lives)
            frame = totals(lives, "initial", ("year", *class_keys(table), *rates.dimensions(table, lives))).frame
            q, along = np.full(frame.height, np.nan), rates.position(table, frame, None)
            for group in classes_in(Table("values", frame), ["sex", *class_keys(table)]):
                rows = is_in(frame, group).to_numpy()
                # A sex, a class or an age that the table lacks has no part in the test.
                with suppress(TafelwerkError):
                    [(_, part)] = rates.series(table, frame.filter(rows))
                    q[rows] = rates.find(part, frame["age"].to_numpy()[rows], along[rows])
            dispersion = dispersions(lives, "estimated")["lives"]
            return frame.with_columns(expected=frame["exposure"] * q, dispersion=dispersion).filter((q > 0) & (q < 1))
    return None


def _p_value(deaths: float, expected: float, old_deaths: float, old_expected: float, limit: float) -> float:
    """How likely so many or so few deaths are, if the level has moved by the limit and no further."""
    low, high = expected / (1 + limit), expected * (1 + limit)
    if old_deaths:
        # Given all the deaths, those of the new years are binomial. That allows for the chance in the old level too.
        many = scipy.special.betainc(deaths, old_deaths + 1, high / (high + old_expected)) if deaths else 1
        few = scipy.special.betaincc(deaths + 1, old_deaths, low / (low + old_expected))
    else:
        many, few = scipy.special.gammainc(deaths, high) if deaths else 1, scipy.special.gammaincc(deaths + 1, low)
    return float(min(1, 2 * many, 2 * few))


def _tests(table: Table, cells: pl.DataFrame, seen: list[int], loaded: bool, limit: float) -> Iterator[Record]:
    groups = classes_in(Table("values", cells), ["sex", *class_keys(table)])
    everyone: list[Class] = [{}] * (len(groups) > 1)
    for group in everyone + groups:
        part = cells.filter(is_in(cells, group))
        is_old = part["year"].cast(pl.Int64).is_in(seen)
        new, old = part.filter(~is_old), part.filter(is_old)
        sums = [float(each[column].to_numpy().sum()) for each in (new, old) for column in ("deaths", "expected")]
        # Without years that it has seen, a table's margins would pass for a change in mortality.
        if sums[1] and (sums[2] or not loaded):
            deaths, expected, old_deaths, old_expected = np.array(sums) / part["dispersion"][0]
            classes = label({key: value for key, value in group.items() if key != "sex"})
            yield {
                "table": table.name,
                "lives": ", ".join(filter(None, [SEX_NAMES.get(group.get("sex", ""), "All lives"), classes])),
                "years": spans(new["year"].filter(new["expected"] > 0)),
                "deaths": sums[0],
                "expected": sums[1],
                "ratio": sums[0] / sums[1],
                "earlier_ratio": sums[2] / sums[3] if sums[2] else None,
                "p": _p_value(deaths, expected, old_deaths, old_expected, limit),
            }


def _withholding(manifest: Manifest, test: Record) -> Record:
    """Without the figures, if the study withholds so few deaths anywhere."""
    limits = [step["parameters"].get("min_deaths") for step in manifest["steps"]]
    if any(isinstance(limit, int | float) and test["deaths"] < limit for limit in limits):
        return {key: test[key] for key in ("table", "lives", "years")}
    return test


def _sentence(test: Record) -> str:
    if "deaths" not in test:
        return f"{test['lives']}: the deaths in {test['years']} are too few to show."
    earlier = f", against {test['earlier_ratio']:.0%} in the years that it has seen" if test["earlier_ratio"] else ""
    return (
        f"{test['lives']}: {test['deaths']:,.0f} deaths in {test['years']} are {test['ratio']:.0%} of what "
        f"'{test['table']}' expects{earlier}."
    )


def verdict(
    approved: Manifest,
    tables: Mapping[str, Table],
    seen: Callable[[Record], list[int]],
    manifest: Manifest,
    table_of: Callable[[str], Table],
    limit: float,
) -> Verdict | None:
    """None if there is no new year. `seen` gives the years of a step of the approved release, and `table_of` today's.

    Each experience meets one table: the first without margins, or else the first. What counts is the move from the
    years that the table has seen to the new ones, so a table may lie above or below its experience by design.
    """
    tests: dict[str, list[Record]] = {}
    for name in sorted(tables, key=lambda name: _is_loaded(approved, name)):
        chain = _behind(manifest, name)
        if tables[name].kind not in VALUED or not chain or tests.get(chain[0]["name"]):
            continue
        years = next(filter(None, map(seen, _behind(approved, name))), [])
        if years and {year for step in chain for year in years_stated(step)} - set(years):
            table = replace(tables[name], name=name)
            if (cells := _cells(table, chain, table_of)) is not None:
                tests[chain[0]["name"]] = list(_tests(table, cells, years, _is_loaded(approved, name), limit))
    if not (every := [test for each in tests.values() for test in each]):
        return None
    failed = [test for test in every if test["p"] < SIGNIFICANCE / len(every)]
    shown = [_withholding(manifest, test) for test in failed or every]
    return Verdict(
        not failed,
        f"Against the approved release {approved['release']}, mortality has {'' if failed else 'not '}moved by "
        f"significantly more than {100 * limit:g}%. " + " ".join(map(_sentence, shown[:_MOST_SENTENCES])),
        shown if failed else (),
    )
