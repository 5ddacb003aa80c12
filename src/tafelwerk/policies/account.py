"""What became of every record, death and column, and how the lives in force moved from year to year."""

from __future__ import annotations

import datetime
from collections.abc import Mapping, Sequence
from typing import Any

from tafelwerk.policies.claims import Matched
from tafelwerk.policies.extracts import Extract
from tafelwerk.policies.parts import Loaded
from tafelwerk.policies.tally import Tally
from tafelwerk.policies.timeline import Timeline, count

Row = dict[str, Any]
#: The findings that make up the account. Each is a list of rows.
ACCOUNTS = ("account", "account_by_year", "deliveries", "columns")
FATES = ("used", "outside_period", "replaced", "rejected", "excluded")


def totals(
    *,
    files: Sequence[Loaded],
    delivered: Tally,
    standing: Tally,
    overlaps: Tally,
    claims: Matched | None,
    line: Timeline,
    period: tuple[datetime.date, datetime.date],
    deaths: int,
    lost: Mapping[str, int],
    joined: int,
) -> list[Row]:
    """A row for the records and one for the deaths.

    Args:
        files: The deliveries of records.
        delivered: The records of all files.
        standing: Those that no later file replaced.
        overlaps: Those among the sound ones that another record of their policy or person makes bad.
        claims: The claims, if they come apart.
        line: The events of the records that count.
        period: The study's first and last day.
        deaths: As the cells have them.
        lost: The deaths that come after their policy's end, by reason.
        joined: The deaths in the period that only repeat that of their person.
    """
    filtered = sum(max(0, file.rows_read - file.rows_prepared) for file in files)
    used = standing.sound.observed - overlaps.observed
    records = {
        "read": delivered.records + filtered,
        "used": used,
        "outside_period": standing.sound.records - overlaps.records - used,
        "replaced": delivered.records - standing.records,
        "rejected": standing.bad.records + overlaps.records,
        "excluded": filtered,
    }
    within = period[0].toordinal() - 1, period[1].toordinal()
    # A claim is joined to every record of its policy, and is still one death.
    repeated = standing.sound.lost.records - sum(lost.values())
    read = (
        standing.reported.records - repeated + claims.bad.records + claims.repeated + claims.dropped if claims else None
    )
    dead = {
        "read": delivered.reported.records if read is None else read,
        "used": deaths,
        "outside_period": sum(line.deaths.values()) - count(line.deaths, *within),
        "replaced": claims.repeated if claims else delivered.reported.records - standing.reported.records + repeated,
        "rejected": standing.bad.reported.records + overlaps.dead.records + (claims.bad.records if claims else 0),
        "excluded": count(line.series("excluded"), *within) + sum(lost.values()) + (claims.dropped if claims else 0),
    }
    dead["replaced"] += joined
    return [{"of": "records", **records}, {"of": "deaths", **dead}]


def sentence(row: Row) -> str:
    fates = " + ".join(f"{row[fate]:,} {fate.replace('_period', ' the period')}" for fate in FATES)
    return f"{row['of'].capitalize()}: {row['read']:,} read = {fates}."


def by_year(line: Timeline, start: datetime.date, end: datetime.date) -> list[Row]:
    """A policy whose last day is 31 December leaves in that year."""
    moves = {
        "entries": line.series("entries"),
        "deaths": line.series("deaths"),
        "other_exits": line.series("excluded", "exits", "expiries"),
    }
    rows = []
    for year in range(start.year, end.year + 1):
        after = max(start, datetime.date(year, 1, 1)).toordinal() - 1
        until = min(end, datetime.date(year, 12, 31)).toordinal()
        counts = {name: count(series, after, until) for name, series in moves.items()}
        ends = {"in_force_at_end": line.in_force(until)}
        rows.append({"year": year, "in_force_at_start": line.in_force(after), **counts, **ends})
    return rows


def deliveries(extracts: Sequence[Extract], tallies: Sequence[Tally]) -> list[Row]:
    return [
        {
            "file": each.name,
            **({"rows_before_query": each.file.rows_read} if each.file.rows_read else {}),
            "records": tally.records,
            "deaths": tally.dead.records,
            "as_of": each.published_day,
            "day_is": "unknown" if not each.published_day else "stated" if each.stated else "inferred",
        }
        for each, tally in zip(extracts, tallies, strict=True)
    ]


def columns(files: Sequence[Loaded]) -> list[Row]:
    """Each column with its use. Files that are alike in that share their rows."""
    alike: dict[tuple[tuple[str, str], ...], list[str]] = {}
    for file in files:
        alike.setdefault(tuple(file.uses.items()), []).append(file.delivery.name)
    return [
        {"file": names[0] + f" and {len(names) - 1} more" * (len(names) > 1), "column": column, "use": use}
        for uses, names in alike.items()
        for column, use in uses
    ]
