"""A portfolio whose every event is known, the command line in this process, and a day-by-day count."""

import contextlib
import csv
import io
import math
import random
import re
import shlex
import sys
from collections import Counter
from dataclasses import dataclass
from datetime import date, timedelta
from pathlib import Path
from unittest import mock

from tafelwerk import cli

CASES = Path(__file__).with_name("cases")
START, END, DAY = date(2016, 1, 1), date(2020, 12, 31), timedelta(1)


def portfolio(seed, size=300, lapse=0.06, until=END):
    """Policies with the day on which each would die, lapse and expire, and what an extract of `until` knows of that."""
    rng, policies = random.Random(seed), []
    while len(policies) < size:
        entry = date(2008, 1, 1) + rng.randrange((until - date(2008, 1, 1)).days + 1) * DAY
        age = rng.uniform(45, 85)
        lifetime = math.log1p(rng.expovariate(1) * 0.09 / (0.01 * math.exp(0.09 * (age - 55)))) / 0.09
        ends = {
            "death": entry + int(365.25 * lifetime) * DAY,
            "lapse": entry + int(365.25 * min(99, rng.expovariate(lapse) if lapse else 99)) * DAY,
            "expiry": entry + rng.choice([3653, 5479, 9131]) * DAY,
        }
        status = min(ends, key=ends.get)
        if ends[status] >= START:
            policy = {"policy_id": len(policies) + 1, "sex": rng.choice("mf"), "entry_date": entry}
            policy |= {"birth_date": entry - int(365.25 * age) * DAY, "amount": rng.randrange(1, 200) * 500}
            policies.append(policy | {"exit_date": ends[status], "status": status, "term": ends["expiry"]})
    return known_on(until, policies)


def known_on(day, policies):
    return [
        policy
        if policy["exit_date"] and policy["exit_date"] <= day
        else policy | {"exit_date": None, "status": "active"}
        for policy in policies
        if policy["entry_date"] <= day
    ]


def write(path, rows, without=("term",), delimiter=","):
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("w", newline="", encoding="utf-8") as stream:
        names = [name for name in rows[0] if name not in without]
        writer = csv.DictWriter(stream, names, extrasaction="ignore", delimiter=delimiter)
        writer.writeheader()
        writer.writerows(rows)
    return path


def by_hand(policies, start=START, end=END):
    """Days and deaths by sex and age."""
    days, deaths = Counter(), Counter()
    for policy in policies:
        birth, last = policy["birth_date"], policy["exit_date"] or date.max
        for ordinal in range(max(policy["entry_date"], start).toordinal(), min(last, end).toordinal() + 1):
            day = date.fromordinal(ordinal)
            birthday = (birth.month, birth.day - ((birth.month, birth.day) == (2, 29) and day.year % 4 > 0))
            cell = policy["sex"], day.year - birth.year - ((day.month, day.day) < birthday)
            days[cell] += 1
        if policy["status"] == "death" and start <= last <= end:
            deaths[cell] += 1
    return {cell: (days[cell], deaths[cell]) for cell in days}


@dataclass
class Run:
    code: int
    rows: list
    said: str

    def total(self, column):
        return sum(float(row[column]) for row in self.rows)

    @property
    def totals(self):
        assert self.code == 0, self.said
        return self.total("days"), self.total("deaths")

    @property
    def cells(self):
        assert self.code == 0, self.said
        return {(row["sex"], int(row["age"])): (int(row["days"]), int(row["deaths"])) for row in self.rows}

    @property
    def complaints(self):
        """The warnings, or the error."""
        return "\n".join(re.findall("^(?:Warning:.*|Error:(?s:.*))", self.said, re.MULTILINE))

    def hinted(self, *flags):
        """These flags with their values, exactly as the complaints offer them."""
        found = re.findall(rf"""({"|".join(flags)}) (?![A-Z]+ )((?:[^\s"),;]|,(?=\S)|"[^"]*")+)""", self.complaints)
        assert found, self.said
        return [part for flag, value in found for part in (flag, *shlex.split(value.rstrip(".")))]


def expose(*arguments, period=("--start", START, "--end", END)):
    out, err = io.StringIO(), io.StringIO()
    with (
        mock.patch.object(sys, "argv", ["tafelwerk", "expose", *map(str, (*period, *arguments))]),
        mock.patch.dict("os.environ", TAFELWERK_THREADS="1", COLUMNS="300"),
        contextlib.redirect_stdout(out),
        contextlib.redirect_stderr(err),
    ):
        try:
            cli.main()
            code = 0
        except SystemExit as stop:
            code = stop.code
    return Run(code, list(csv.DictReader(io.StringIO(out.getvalue()))), err.getvalue())
