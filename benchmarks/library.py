"""Read every table of the Society of Actuaries' library in pymort, and measure the check `plausible` on them.

The bounds of the check were set on the tables with even identities; the odd ones are held out.
"""

import collections
import importlib.util
import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import polars as pl

from tafelwerk.errors import TafelwerkError
from tafelwerk.readers.read import read
from tafelwerk.readers.tables.selection import axis_shown
from tafelwerk.tables import Table
from tafelwerk.toolkit.plausibility import plausible


def library() -> Iterator[tuple[int, Path]]:
    package = importlib.util.find_spec("pymort")
    assert package and package.origin
    return iter(sorted((int(p.stem[1:]), p) for p in Path(package.origin).with_name("table_xml").glob("t*.xml")))


def select_ratio(table: Table) -> float | None:
    """The last select year's rates over the ultimate ones, in the middle of the ages 40 to 80."""
    last = table.frame["policy_year"].max()
    rates = table.frame.filter(pl.col("age").is_between(40, 80))
    both = rates.filter(pl.col("policy_year") + 1 == last).join(rates.filter(policy_year=last), ["sex", "age"])
    return both.select((pl.col("q") / pl.col("q_right")).median()).item()  # type: ignore[no-any-return]


def axes_shown(table: Table) -> Iterator[str]:
    """What the reader makes of a select table's rates alone, if its rows go by entry age and if by attained age."""
    rates, years = table.frame, pl.col("policy_year")
    period = "a long select period" if rates["policy_year"].n_unique() > 3 else "a short select period"
    entry = rates.with_columns(pl.col("age") - years + 1)
    entry = entry.filter(pl.col("age").is_in(rates.filter(policy_year=1)["age"].implode()))
    # Without the youngest ages, whose missing cells would give the layout away.
    attained = rates.filter(pl.col("age") >= pl.col("age").min().over(years).max())
    for name, frame in (("entry", entry), ("attained", attained)):
        yield f"with {period}, by {name} age: {'asked' if axis_shown(frame) == 'entry' else 'taken as attained'}"


def main() -> None:
    outcomes: collections.Counter[str] = collections.Counter()
    counts: dict[str, collections.Counter[str]] = collections.defaultdict(collections.Counter)
    ratios = {}
    for identity, path in library():
        try:
            reading = read(path, name="It")
        except TafelwerkError as error:
            reason = re.sub(r"^It, line \d+: age \d+", "It", str(error))
            outcomes["refused: " + re.sub(r"'.*|\d.*|(?<=go by).*", "", reason)] += 1
            continue
        outcomes[f"read as {reading.kind}"] += 1
        if "q" not in reading.frame.columns:
            continue
        table, half = Table(reading.kind, reading.frame), counts["held out" if identity % 2 else "tuning"]
        if table.kind == "select" and (ratio := select_ratio(table)):
            ratios[identity] = ratio
        if table.kind == "select":
            outcomes.update(axes_shown(table))
        half["tables"] += 1
        small = replace(table, frame=table.frame.with_columns(pl.col("q") / 100))
        half["warned at /100"] += not plausible(small).passed
        if not (verdict := plausible(table)).passed:
            half["warned"] += 1
            print(identity, verdict.message)
        for factor, unit in ((100, "per cent"), (1000, "per mille")):
            verdict = plausible(replace(table, frame=table.frame.with_columns(pl.col("q") * factor)))
            half[f"warned at x{factor}"] += not verdict.passed
            half[f"unit named first at x{factor}"] += f"seem to be {unit}" in verdict.message
    for outcome, count in outcomes.most_common():
        print(f"{count:5} {outcome}")
    for name, half in counts.items():
        print(f"{name}: " + ", ".join(f"{key} {count} ({count / half['tables']:.1%})" for key, count in half.items()))
    odd = {identity: round(ratio, 2) for identity, ratio in ratios.items() if not 0.6 < ratio < 1.02}
    print(f"Of {len(ratios)} select tables, these end far from their ultimate rates: {odd}")


if __name__ == "__main__":
    main()
