"""Whether a column without a role holds something that the study needs."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from tafelwerk.policies import statuses
from tafelwerk.policies.options import BY_QUERY
from tafelwerk.policies.parts import Loaded
from tafelwerk.policies.record_query import UNUSED
from tafelwerk.policies.spares import CURRENCIES
from tafelwerk.policies.tally import listing
from tafelwerk.readers.options import mapping
from tafelwerk.readers.vocabulary import fold
from tafelwerk.results import CheckSpec, Verdict

CHECKS = (
    CheckSpec("unused_columns", "No unused column tells of exits, a second life or several currencies."),
    CheckSpec("dates_at_midnight", "Dates are not stored as an evening hour, as a shift of the time zone makes them."),
)
_EXIT_HEADER = re.compile("death|^tod|sterbe|deces|laps|surrend|storn|rachat|resili|expir|maturi|ablauf").search
_BIRTH_MONTH = re.compile("(birth|geb|naiss).*(month|monat|mois)|(month|monat|mois).*(birth|geb|naiss)|^mob$").search
_TERM = re.compile(
    "^(policy)?term(years|months|inyears)?$|^(vers|versicherungs|vertrags)?(dauer|laufzeit)|^duree"
).search

Counts = Mapping[str, Any]


def _dates_of_the_dead(n: Counts) -> int:
    """How many deaths are dated later than in this column, if that is no mere date in a policy's history."""
    if 10 * n["open"] >= n["living"]:
        telling = 10 * n["open_filled"] <= n["open"] and 20 * n["dead_later"] >= n["dead"]
    else:
        # Nearly every record has a date of exit, so that may be the contract's end.
        only_dead = 100 * n["living_filled"] <= n["living"] and 20 * n["dead_later"] >= n["dead"]
        telling = only_dead or 2 * n["dead_years_later"] >= n["dead"]
    return int(n["dead_later"]) if telling else 0


def _dates_of_exit(header: str, n: Counts) -> int:
    """How many lives go on after this date, if none of those that have left did so after it."""
    staying = "open" if 10 * n["open"] >= n["living"] else "living"
    left = n["dead"] + n["living"] - n[staying]
    left_later = n["dead_later"] + n["living_later"] - n[f"{staying}_later"]
    expected = left * n[f"{staying}_later"] / max(n[staying], 1)
    unstamped = 2 * n["dead_stamped"] <= n["dead"]
    # The end of a contract shows even with few exits: the dead have one too, and it lies years ahead.
    if unstamped and n["dead_filled"] >= max(3, 0.9 * n["dead"]) and not left_later:
        return int(max(n["open_passed"], n[f"{staying}_later"]))
    telling = _EXIT_HEADER(fold(header)) or (unstamped and expected >= 3)
    return int(n[f"{staying}_later"]) if telling and 6 * left_later <= expected else 0


def _as_exit(file: Loaded, header: str, n: Counts) -> str:
    """How to use a column that has dates for the dead. Only if no others have one may it be the `death_date`."""
    if not n["living_filled"]:
        return f"If '{header}' is the day of death, set {mapping('death_date', header)}."
    partial = n["dead_filled"] < 0.9 * n["dead"]
    if partial or n["living_filled"] >= 0.9 * n["living"] or 10 * n["open_filled"] > n["open"]:
        return f"If '{header}' is the day of exit for those that ended, make it their exit_date in a query: {BY_QUERY}."
    now = file.columns.get("exit_date")
    ends = now and "expiry_date" not in file.columns and 10 * n["open"] < n["living"]
    cure = f"If '{header}' is the day of every exit, set {mapping('exit_date', header)}."
    return f"{cure} For the contract's end, add {mapping('expiry_date', now)}." if now and ends else cure


def _dates(file: Loaded) -> list[tuple[str, Counts]]:
    return [(header, n) for header, n in file.spares.items() if "dead" in n]


def other_exit_date(file: Loaded) -> str:
    """A hint at an unused column that has dates for the dead, if there is one."""
    found = [(header, n) for header, n in _dates(file) if 2 * n["dead_filled"] > n["dead"]]
    # Of several, the likeliest is the one that the fewest others have.
    return _as_exit(file, *min(found, key=lambda each: each[1]["living_filled"])) if found else ""


def other_lapse_date(file: Loaded) -> str:
    found = [header for header, n in _dates(file) if n["living_later"] and 2 * n["dead_filled"] <= n["dead"]]
    return f"If '{found[0]}' holds their dates, set {mapping('lapse_date', found[0])}." if found else ""


def _second_life(n: Counts) -> bool:
    return bool(n.get("other_lives", 0) >= max(1, n.get("values", 0) / (2 if "dead" in n else 20)))


def _undated_exits(n: Counts) -> dict[str, int]:
    """The values that may be exits among policies in force, if the column tells the dead from these."""
    dead, in_force = Counter[str](n["of_the_dead"]), Counter[str](n["of_the_open"])
    own = sum(
        count for value, count in dead.items() if 20 * in_force[value] < in_force.total() and in_force[value] < count
    )
    if own < max(3, 0.9 * dead.total()):
        return {}
    found = {
        value: count for value, count in in_force.items() if statuses.is_other_exit(value) or statuses.is_death(value)
    }
    # Mere codes are in doubt only if no lapse has a date.
    if not found and not n["lapses"]:
        found = {value: count for value, count in in_force.most_common()[1:] if not statuses.is_in_force(value)}
    return found if sum(found.values()) >= 3 else {}


def _uncounted_deaths(n: Counts) -> dict[str, int]:
    """The statuses whose records have a cause of death, where most of the living have none."""
    living, filled = Counter[str](n["statuses"]), Counter[str](n["with_cause"])
    found = {s: count for s, count in filled.items() if count >= max(3, 0.9 * living[s]) and not statuses.is_known(s)}
    return found if 2 * filled.total() < living.total() else {}


def _faults(file: Loaded) -> Iterator[tuple[str, int, str, str]]:
    """Each doubtful column with a count, what is counted, and the cure."""
    # One date for all is that of the extract or the valuation.
    spares = {header: n for header, n in file.spares.items() if not n.get("constant")}
    second = f"It may belong to a second life, which is left out. To count both, use a query: {BY_QUERY}."
    joint = any(map(_second_life, spares.values()))
    for header, n in spares.items():
        if _second_life(n):
            yield (
                header,
                n["other_lives"],
                f"has another {'date of birth' if 'dead' in n else 'sex'} in {{:,}} records",
                second,
            )
        elif "dead" in n and (dead := _dates_of_the_dead(n)):
            yield (
                header,
                dead,
                "has an earlier date for {:,} of the dead",
                second if joint else _as_exit(file, header, n),
            )
        elif "dead" in n and (living := _dates_of_exit(header, n)):
            role = "expiry_date" if 2 * n["dead_filled"] > n["dead"] else "lapse_date"
            cure = f"If it ends their cover other than by death, set {mapping(role, header)}."
            if role in file.columns:
                cure = f"If it ends their cover, make the earlier date their {role} in a query: {BY_QUERY}."
            yield (
                header,
                living,
                "has a date after which {:,} policies still count as in force",
                second if joint else cure,
            )
        elif "of_the_open" in n and (exits := _undated_exits(n)):
            cure = f"Its values there are {listing(exits)}. If it is their status, set {mapping('status', header)}."
            yield header, sum(exits.values()), "may tell of an exit for {:,} policies that count as in force", cure
        elif "with_cause" in n and (deaths := _uncounted_deaths(n)):
            cure = f"Their status is {listing(deaths)}. If that is a death, add it with --death (recipe: death)."
            yield header, sum(deaths.values()), "has a cause for {:,} records that count as no death", cure
    endless = "lapse_date" in file.columns and not {"expiry_date", "exit_date"} & file.columns.keys()
    for header in (header for header, use in file.uses.items() if use == UNUSED):
        if "birth_year" in file.columns and _BIRTH_MONTH(fold(header)):
            yield header, 0, "seems to be the month of birth", f"Make a birth_date of it in a query: {BY_QUERY}."
        elif endless and _TERM(fold(header)):
            yield (
                header,
                0,
                "seems to be the term, but no policy expires",
                f"Make an expiry_date of it in a query: {BY_QUERY}.",
            )


def unused_columns(files: Sequence[Loaded]) -> Verdict:
    found: dict[tuple[str, str, str], list[tuple[str, int]]] = {}
    currencies: Counter[str] = Counter()
    headers: dict[str, None] = {}
    for file in files:
        for header, records, text, cure in _faults(file):
            found.setdefault((header, text, cure), []).append((file.delivery.name, records))
        for header, n in file.spares.items():
            for code, records in (n.get("currencies") or {}).items():
                currencies[CURRENCIES.get(code, code)] += records
                headers[header] = None
        if file.currency:
            currencies[CURRENCIES.get(file.currency.upper(), file.currency)] += 0
            headers[file.columns["amount"]] = None
    rows = [{"file": name, "column": header, "records": n} for (header, *_), each in found.items() for name, n in each]
    sentences = [
        f"The unused column '{header}' of {each[0][0]}{f' and {len(each) - 1} more' * (len(each) > 1)} "
        f"{text.format(sum(records for _, records in each))}. {cure}"
        for (header, text, cure), each in found.items()
    ]
    if len(currencies := Counter({code: n for code, n in currencies.items() if code not in ("NA", "NULL")})) > 1:
        listed = ", ".join(f"{code[:12]} ({n:,})" if n else code for code, n in sorted(currencies.items())[:10])
        rows += [{"file": "all", "column": header, "records": currencies.total()} for header in headers]
        sentences.append(
            f"The column {' or '.join(map(repr, headers))} has several currencies, whose amounts are added up: "
            f"{listed}. Convert them in a query: {BY_QUERY}. Or leave them out with --no-amounts."
        )
    if not sentences:
        return Verdict(True, "No unused column seems to bear on the study.")
    return Verdict(False, " ".join([*sentences, "--ignore COLUMN (recipe: ignore) marks a column as of no use."]), rows)


def dates_at_midnight(files: Sequence[Loaded]) -> Verdict:
    rows = [{"file": file.delivery.name, "column": header} for file in files for header in file.evenings]
    if not rows:
        return Verdict(True, "No column of dates has only evening hours.")
    headers = ", ".join(map(repr, dict.fromkeys(row["column"] for row in rows)))
    return Verdict(
        False,
        f"In {rows[0]['file']}, all times in {headers} are whole hours late in the day, such as 23:00. That is "
        "midnight of the next day in another time zone, so each date is a day early. Replace each column by "
        f"(COLUMN::TIMESTAMP + INTERVAL 12 HOUR)::DATE in a query: {BY_QUERY}.",
        rows,
    )
