"""Made-up records that crowd around the awkward days, and a day-by-day count to hold the engine against."""

import calendar
import csv
import hashlib
import random
from collections import Counter, defaultdict
from datetime import date, timedelta
from fractions import Fraction

import polars as pl
import pytest

from tafelwerk.delivery import Delivery
from tafelwerk.policies.experience import derive_experience
from tafelwerk.policies.options import PolicyOptions

DAY = timedelta(1)
AWKWARD = [(1, 1), (2, 28), (2, 29), (3, 1), (6, 30), (7, 1), (8, 28), (8, 29), (8, 31), (3, 31), (12, 31)]


def some_day(rng, first_year, last_year):
    year = rng.randint(first_year, last_year)
    if rng.random() < 0.4:
        return date(year, 1, 1) + rng.randrange(365) * DAY
    month, day = rng.choice(AWKWARD)
    return date(year, month, min(day, calendar.monthrange(year, month)[1]))


def make_records(seed, count=30, year=2018, first_id=1):
    """Sound records around a year. The first ones die in it, one of each cause."""
    rng = random.Random(seed)
    records = []
    for number in range(count):
        birth = some_day(rng, year - 121, year - 1) if number % 5 else some_day(rng, year - 7, year - 1)
        entry = max(birth, some_day(rng, year - 9, year + 3))
        exit_ = max(entry, some_day(rng, year - 4, year + 4))
        if rng.random() < 0.2:
            # On a birthday or an anniversary, or the day before.
            mark = rng.choice([birth, entry])
            exit_ = max(entry, step(year, mark.month, mark.day, "february_28") - rng.randrange(2) * DAY)
        status = rng.choice(["active", "lapse", "death", "death"])
        cause = rng.choice(["accident", "cancer", "other", None])
        if number < 3:
            entry, exit_, status = birth, date(year, 6, 1 + number), "death"
            cause = ["accident", "cancer", "other"][number]
        records.append(
            {
                "policy_id": first_id + number,
                "sex": rng.choice("mf"),
                "birth_date": birth,
                "entry_date": entry,
                "exit_date": None if status == "active" else exit_,
                "status": status,
                "amount": rng.choice([0, 1000, 250_000, 12_345.67, 999_999_999.5]),
                "cause": cause if status == "death" else None,
                "product": rng.choice(["term", "endowment", None]),
            }
        )
    return records


def step(year, month, day, leap_day):
    """The day in a year on which a yearly date falls."""
    if month == 2 and day >= 29 and not calendar.isleap(year):
        return date(year, 2, 28) if leap_day == "february_28" else date(year, 3, 1)
    return date(year, month, min(day, calendar.monthrange(year, month)[1]))


def whole_years(since, day, leap_day):
    return day.year - since.year - (day < step(day.year, since.month, since.day, leap_day))


def age_on(birth, day, options):
    if options.age_basis == "calendar_year":
        return day.year - birth.year
    if options.age_basis == "last_birthday":
        return whole_years(birth, day, options.leap_day)
    # The number of half-birthdays so far.
    year, month = divmod(birth.year * 12 + birth.month - 1 + 6, 12)
    return day.year - year + (day >= step(day.year, month + 1, birth.day, options.leap_day))


def count_day_by_day(records, options):
    """Every measure of every cell, in exact fractions, by walking through each life's days."""
    cells = defaultdict(Counter)
    year = Fraction(1461, 4)
    for record in records:
        birth, died = record["birth_date"], record["status"] == "death"
        last = record["exit_date"] or date.max
        if record["exit_date"] and options.exit_day == "uncovered" and not died:
            last -= DAY
        own, ages = defaultdict(Counter), Counter()
        day = max(record["entry_date"], options.start)
        while day <= min(last, options.end):
            since = record.get("policy_start", record["entry_date"])
            values = {
                "age": age_on(birth, day, options),
                "year": day.year,
                "policy_year": min(whole_years(since, day, options.leap_day), options.select) + 1,
            }
            cell = own[tuple(values[name] if name in values else record[name] or "" for name in options.by)]
            cell["days"] += 1
            ages[values["age"]] += 1
            if died and day == last and record["cause"] not in options.exclude_causes:
                cell["deaths"] += 1
                cell[f"deaths_{record['cause']}"] += 1
                if options.death_exposure == "whole_year":
                    cell["initial_exposure"] += 1 - ages[values["age"]] / year
                else:
                    rest = (age_on(birth, day + n * DAY, options) == values["age"] for n in range(1, 370))
                    cell["initial_exposure"] += sum(rest) / year
            day += DAY
        amount = Fraction(str(record["amount"]))
        for key, cell in own.items():
            cell["exposure"] = cell["days"] / year
            cell["initial_exposure"] += cell["exposure"]
            for prefix, weight in (("", 1), ("amount_", amount), ("amount_squared_", amount**2)):
                cells[key].update({prefix + name: weight * value for name, value in cell.items()})
    return cells


class Office:
    """Writes files of records and studies them."""

    records = staticmethod(make_records)

    def __init__(self, folder):
        self.folder, self.log = folder, []

    def deliver(self, records, name="policies.csv"):
        path = self.folder / name
        if path.suffix == ".parquet":
            pl.DataFrame(records, infer_schema_length=None, strict=False).write_parquet(path)
        else:
            with path.open("w", newline="", encoding="utf-8") as stream:
                writer = csv.DictWriter(stream, list(records[0]))
                writer.writeheader()
                writer.writerows(records)
        return Delivery(name, path, hashlib.sha256(path.read_bytes()).hexdigest())

    def options(self, **options):
        return PolicyOptions(**{"start": date(2016, 1, 1), "end": date(2020, 12, 31), **options})

    def study(self, *deliveries, combine="append", cache=None, rejects=None, portfolio=False, **options):
        self.log.clear()
        return derive_experience(
            deliveries,
            self.options(**options),
            combine=combine,
            cache=cache,
            rejects=rejects,
            log=self.log.append,
            portfolio=portfolio,
        )

    def verify(self, result, records, **options):
        """The result must be what a day-by-day count of these records gives."""
        options = self.options(**options)
        expected = count_day_by_day(records, options)
        found = {tuple(row.pop(name) for name in options.by): row for row in result.columns.to_dicts()}
        assert sorted(found) == sorted(expected)
        assert len(found) == result.columns.height
        for key, row in found.items():
            wanted = {name: float(expected[key][name]) for name in row}
            assert row == pytest.approx(wanted, rel=1e-15, abs=0), key


@pytest.fixture
def office(tmp_path, monkeypatch):
    # On so few records a second thread only costs time.
    monkeypatch.setenv("TAFELWERK_THREADS", "1")
    return Office(tmp_path)
