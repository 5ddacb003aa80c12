"""Counting persons and capping amounts, against a count that walks through each person's days."""

import math
import random
import re
from collections import Counter, defaultdict
from datetime import date
from fractions import Fraction

import polars as pl
import pytest
from policies.conftest import DAY, age_on, some_day, whole_years
from policies.extracting import END, expose, known_on, write
from support import PUBLIC, derive

import tafelwerk
from tafelwerk.delivery import Delivery
from tafelwerk.policies import persons
from tafelwerk.policies.account import FATES

PERSONS = ("--count", "persons")
LIMIT = 30_000


def people(seed, count=25):
    """Policies that often start or end on, or a day beside, the days of their person's others."""
    rng, records = random.Random(seed), []
    for person in range(1, count + 1):
        life = {"sex": rng.choice("mf"), "birth_date": some_day(rng, 1930, 1990), "product": rng.choice("ab")}
        death = some_day(rng, 2015, 2021) if person > 2 else date(2018, 6, 30)
        death = death if person <= 2 or rng.random() < 0.5 else date.max
        cause = ["accident", "cancer"][person % 2]
        marks = [some_day(rng, 2011, 2020) for _ in range(4)] + [death] * (death < date.max)
        for number in range(rng.choice([1, 2, 3, 6])):
            entry, exit_ = sorted(rng.choice(marks) + rng.choice([-1, 0, 0, 1]) * DAY for _ in range(2))
            exit_ = exit_ if rng.random() < 0.6 and (person > 2 or number) else date.max
            entry = min(entry, death)
            status = (
                "lapse" if exit_ < death or exit_ == death < date.max else "death" if death < date.max else "active"
            )
            records.append(
                {
                    "policy_id": len(records) + 1,
                    "person_id": person,
                    **life,
                    "entry_date": entry,
                    "exit_date": None if status == "active" else min(exit_, death),
                    "status": status,
                    "amount": rng.choice([0, 1000, 15_000, 12_345.67, 999_999_999.5]),
                    "cause": cause if status == "death" and (not number or rng.random() < 0.5) else None,
                }
            )
    rng.shuffle(records)
    return records


def count_lives(records, options):
    """Every measure of every cell, and the persons and deaths that were capped."""
    cells, capped, year = defaultdict(Counter), set(), Fraction(1461, 4)
    holders = defaultdict(list)
    for record in records:
        ends = record["exit_date"] and options.exit_day == "uncovered" and record["status"] != "death"
        dead = [r["exit_date"] for r in records if r["person_id"] == record["person_id"] and r["status"] == "death"]
        ends = ends and record["exit_date"] not in dead
        holders[record["person_id"]].append(record | {"last": (record["exit_date"] or date.max) - bool(ends) * DAY})
    for person, policies in holders.items():
        birth, since, lived, own = policies[0]["birth_date"], None, Counter(), defaultdict(Counter)
        for ordinal in range(min(p["entry_date"] for p in policies).toordinal(), options.end.toordinal() + 1):
            day = date.fromordinal(ordinal)
            if not (held := [p for p in policies if p["entry_date"] <= day <= p["last"]]):
                since, lived = None, Counter()
                continue
            since = min(since or date.max, *(p.get("policy_start", p["entry_date"]) for p in held))
            if day < options.start:
                continue
            cents = sum(round(100 * p["amount"]) for p in held)
            values = held[0] | {
                "age": (age := age_on(birth, day, options)),
                "year": day.year,
                "policy_year": min(whole_years(since, day, options.leap_day), options.select) + 1,
                "amount": f"1: under {LIMIT}" if cents < 100 * LIMIT else f"2: {LIMIT} and over",
            }
            if above := options.max_amount and cents > 100 * options.max_amount:
                capped.add((person, "alive"))
                cents = round(100 * options.max_amount)
            cell = own[tuple(values[name] for name in options.by), cents]
            cell["days"] += 1
            lived[age] += 1
            causes = {p["cause"] for p in held if p["status"] == "death" and p["last"] == day}
            if causes and not causes & set(options.exclude_causes):
                cell.update(["deaths", *(f"deaths_{cause}" for cause in causes)])
                capped |= {(person, "dead")} if above else set()
                rest = sum(age_on(birth, day + n * DAY, options) == age for n in range(1, 370))
                whole = options.death_exposure == "whole_year"
                cell["initial_exposure"] += 1 - lived[age] / year if whole else rest / year
        for (key, cents), cell in own.items():
            cell["exposure"] = cell["days"] / year
            cell["initial_exposure"] += cell["exposure"]
            for power, prefix in enumerate(("", "amount_", "amount_squared_")):
                cells[key].update({prefix + name: Fraction(cents, 100) ** power * n for name, n in cell.items()})
    return cells, Counter(state for _, state in capped)


def verify(office, result, records, **options):
    options = office.options(**options)
    expected, capped = count_lives(records, options)
    found = {tuple(row.pop(name) for name in options.by): row for row in result.columns.to_dicts()}
    assert sorted(found) == sorted(expected)
    for key, row in found.items():
        assert row == pytest.approx({name: float(expected[key][name]) for name in row}, rel=1e-15, abs=0), key
    for row in result.findings["account"]:
        assert row["read"] == sum(row[fate] for fate in FATES)
    if options.max_amount:
        above = result.findings["capped_persons" if options.count == "persons" else "capped_records"]
        assert (above, result.findings["capped_deaths"]) == (capped["alive"], capped["dead"])


@pytest.mark.parametrize(
    ("seed", "more"),
    list(
        enumerate(
            [
                {},
                {"exit_day": "uncovered", "death_exposure": "whole_year", "causes": ["accident"], "select": 2},
                {"age_basis": "nearest_birthday", "exclude_causes": ["cancer"], "max_amount": 20_000.5},
                {"by": ["product", "amount", "policy_year"], "bands": {"amount": [LIMIT]}, "max_amount": 20_000},
                {"by": ["age"], "death_exposure": "whole_year", "person": ["person_id", "sex", "birth_date"]},
            ]
        )
    ),
)
def test_lives_are_those_of_a_day_by_day_count(office, monkeypatch, seed, more):
    records = people(seed)
    if seed % 2:
        records = [r | {"policy_start": r["entry_date"] - r["policy_id"] % 3 * 500 * DAY} for r in records]
    # Several buckets, even for so few.
    monkeypatch.setattr(persons, "GROUPS_PER_RECORD", 1 + seed % 3 * 100_000)
    options = {"count": "persons", "by": ["sex", "age", "year", "policy_year"], **more}
    result = office.study(office.deliver(records[::2]), office.deliver(records[1::2], "b.parquet"), **options)
    verify(office, result, records, **options)
    assert result.meta["count"] == "persons"
    assert result.findings["deaths_of_policies"] > result.findings["deaths_of_persons"] == result.findings["deaths"]


def test_a_cap_on_policies_leaves_out_those_that_are_bad(office):
    records = [r | {"person_id": r["policy_id"]} for r in people(5)]
    twice = [r | {"amount": 10**6} for r in records if r["exit_date"] != r["entry_date"]][:9]
    options = {"max_amount": 12_345.67, "on_bad_rows": "skip"}
    verify(office, office.study(office.deliver(records + twice), **options), records, **options)


def test_a_column_of_persons_changes_nothing_unless_they_are_counted(office):
    records = people(6)
    without = office.study(office.deliver([{k: v for k, v in r.items() if k != "person_id"} for r in records]))
    result = office.study(office.deliver([r | {"Kundennummer": None} for r in records]))
    assert (result.columns.rows(), result.meta, result.checks) == (without.columns.rows(), without.meta, without.checks)
    assert "count" not in result.meta and "--count persons" in "".join(office.log)


@pytest.mark.parametrize("combine", ["append", "latest"])
def test_a_changed_delivery_is_joined_with_those_that_were_kept(office, tmp_path, combine):
    records, options = people(7, 12), {"count": "persons", "by": ["age", "policy_year"]}
    old, new = records[::2], records[1::2]
    first = office.deliver(old + new[:5] * (combine == "latest"), "a.csv")
    for amount in (1, 2, 2):
        changed = [r | {"amount": amount} for r in new]
        result = office.study(first, office.deliver(changed, "b.csv"), combine=combine, cache=tmp_path / "c", **options)
        verify(office, result, old + changed, **options)
    assert not any(line.startswith(("Read ", "Working files")) for line in office.log)


def test_snapshots_with_claims_and_a_query_give_the_lives_of_the_full_records(office, tmp_path):
    records = [r for r in people(8) if r["entry_date"] <= END]
    (tmp_path / "q.sql").write_text("SELECT * EXCLUDE (person_id), 'P' || person_id AS \"VP-Nr\" FROM delivery")
    files = []
    for year in (2015, 2018, 2020):
        listed = [r | {"lapse_date": r["exit_date"] if r["status"] == "lapse" else None} for r in records]
        listed = [r for r in listed if r["entry_date"].year <= year]
        path = write(tmp_path / f"{year}.csv", listed, ("exit_date", "status", "cause"))
        files.append(Delivery(path.name, path, path.name))
    dead = [
        {"policy_id": r["policy_id"], "dod": r["exit_date"]} for r in known_on(END, records) if r["status"] == "death"
    ]
    options = {"count": "persons", "by": ["age", "policy_year"]}
    more = {"claims": write(tmp_path / "claims.csv", dead), "prepare": tmp_path / "q.sql"}
    verify(office, office.study(*files, combine="snapshots", **options, **more), records, **options)


@pytest.mark.parametrize(
    ("later", "days", "amount"),
    [
        # Policy 2 is gone. Midway would be after the death.
        (["1,2010-01-01,2020-01-10,death,1"], 10, 3),
        (["1,2010-01-01,2020-12-01,death,1"], 336, 3),
        (["1,2010-01-01,2020-01-10,death,1", "2,2011-01-01,,death,2"], 10, 3),
        (["1,2010-01-01,2020-12-01,death,1", "2,2011-01-01,,death,2"], 336, 3),
        (["1,2010-01-01,,death,1", "2,2011-01-01,2020-12-01,lapse,2"], 336, 3),
        (["1,2010-01-01,,death,1", "3,2020-12-21,,death,4"], 361, 7),
        (["1,2010-01-01,,death,1", "2,2011-01-01,,active,2"], None, None),
    ],
)
def test_an_exit_between_snapshots_gives_way_to_the_persons_death(tmp_path, later, days, amount):
    for year, rows in ((2019, ["1,2010-01-01,,active,1", "2,2011-01-01,,active,2"]), (2020, later)):
        header = "person_id,sex,birth_date,policy_id,entry_date,exit_date,status,amount\n"
        (tmp_path / f"{year}.csv").write_text(header + "".join(f"7,m,1950-01-01,{row}\n" for row in rows))
    run = expose(tmp_path, *PERSONS, "--combine", "snapshots", period=("--start", "2020-01-01", "--end", END))
    if days:
        assert (*run.totals, run.total("amount_deaths")) == (days, 1, amount)
    else:
        assert "in force after the death" in run.complaints


HEADER = "policy_id,person_id,sex,birth_date,entry_date,exit_date,status,amount,product,cause\n"
SOUND = """1,7,m,1950-03-01,2010-01-01,2018-05-05,death,100,a,accident
2,8,f,1950-03-01,2010-01-01,2019-01-01,death,1,a,accident
"""


def files_with(tmp_path, *rows):
    (tmp_path / "a.csv").write_text(HEADER + SOUND)
    sound = "3,9,f,1960-01-01,2012-01-01,,active,5,b,\n"
    (tmp_path / "b.csv").write_text(HEADER + sound + "".join(f"{row}\n" for row in rows))
    return tmp_path / "a.csv", tmp_path / "b.csv", *PERSONS


@pytest.mark.parametrize(
    ("row", "flags", "said", "rejected", "deaths"),
    [
        ("f,1950-03-01,2017-01-01,2017-02-01,lapse,9,a,", (), "sex, value 'f': another sex", 2, 1),
        ("m,1950-03-02,2017-01-01,2017-02-01,lapse,9,a,", (), "'1950-03-02': another date of birth", 2, 1),
        ("m,1950-03-01,2017-01-01,,active,9,a,", (), "in force after the death", 1, 2),
        ("m,1950-03-01,2017-01-01,2018-05-06,lapse,9,a,", (), "'2018-05-06': in force after the death", 1, 2),
        ("m,1950-03-01,2017-01-01,2018-05-06,death,9,a,", (), "a later day of death", 1, 2),
        ("m,1950-03-01,2017-01-01,2018-05-05,death,9,a,fire", ("--cause", "accident"), "'fire': another cause", 1, 2),
        (
            "m,1950-03-01,2017-01-01,2017-02-01,lapse,9,b,",
            ("--by", "product"),
            "product, value 'b': another group",
            1,
            2,
        ),
    ],
)
def test_policies_that_contradict_each_other_are_named_in_pairs(tmp_path, row, flags, said, rejected, deaths):
    given = (*files_with(tmp_path, f"4,7,{row}"), *flags)
    run = expose(*given)
    assert run.code == 1 and "--combine" not in run.said
    assert re.search(rf"b.csv, line 3, column person_id, value '7'.*{said}.*a.csv \(line 2\)", run.said), run.said
    skipped = expose(*given, "--on-bad-rows", "skip", "--rejects", tmp_path / "bad.csv")
    assert (pl.read_csv(tmp_path / "bad.csv").height, skipped.totals[1]) == (rejected, deaths)
    for read, fates in re.findall(r"(\d+) read = (.*)", skipped.said):
        assert int(read) == sum(map(int, re.findall(r"\d+", fates)))
    if "death" not in said and "cause" not in said:
        assert expose(*given, *run.hinted("--person")).totals[1] == 2


def test_a_person_may_change_groups_between_policies(tmp_path):
    rows = "4,9,f,1960-01-01,2010-01-01,2015-12-31,lapse,9,a,", "5,6,m,1960-01-01,2020-01-01,2020-01-10,lapse,9,c,"
    run = expose(*files_with(tmp_path, *rows, "6,6,m,1960-01-01,2020-01-11,2020-01-13,lapse,9,d,"), "--by", "product")
    assert [(row["product"], row["days"]) for row in run.rows][1:] == [("b", "1827"), ("c", "10"), ("d", "3")]


def test_a_death_after_a_lapse_still_tells_that_the_person_is_dead(tmp_path):
    (tmp_path / "a.csv").write_text(
        "person_id,sex,birth_date,entry_date,lapse_date,death_date\n1,m,1950-01-01,2010-01-01,2016-06-01,2018-01-01\n"
        "1,m,1950-01-01,2011-01-01,,\n"
    )
    assert re.search(r"line 3.*in force after the death.*\(line 2\)", expose(tmp_path / "a.csv", *PERSONS).said)


@pytest.mark.parametrize(("person", "said"), [("", "missing"), ("NULL", "missing"), ("0", "one of over 100")])
def test_a_blank_or_a_placeholder_is_no_person_and_the_query_offered_cures_it(tmp_path, person, said):
    given = files_with(tmp_path, *(f"{n},{person},m,1950-01-01,2020-12-31,,active,1,a," for n in range(10, 111)))
    run = expose(*given)
    assert run.code == 1 and f"b.csv, line 3, column person_id, value '{person}': {said}" in run.said
    without = expose(*given, "--on-bad-rows", "skip").totals[0]
    (tmp_path / "q.sql").write_text(re.search("SELECT.*", run.said)[0])
    assert expose(*given, "--prepare", tmp_path / "q.sql").totals[0] == without + 101


@pytest.mark.parametrize(
    ("change", "flags", "code", "said"),
    [
        (("person_id", "Halter"), PERSONS, 1, "--map person_id=COLUMN"),
        (("person_id", "Halter"), (*PERSONS, "--map", "person_id=Halter"), 0, "told apart by 'Halter'"),
        (("person_id", "Halter"), (*PERSONS, "--person", "Haltr"), 1, "Did you mean 'Halter'"),
        (("product", "Kundennr"), PERSONS, 0, "told apart by 'person_id'"),
        (("birth_date", "entry_age"), PERSONS, 1, "implies another birthday"),
        (("", ""), (*PERSONS, "--by", "amount"), 1, "--bands amount="),
        (("", ""), ("--person", "sex"), 2, "--count persons"),
        (("amount", "premium"), ("--max-amount", 5), 1, "no column for amount"),
        (("", ""), ("--max-amount", 0), 2, "--max-amount"),
    ],
)
def test_what_the_options_need(tmp_path, change, flags, code, said):
    rows = SOUND.replace("1950-03-01", "60") if "entry_age" in change else SOUND
    (tmp_path / "a.csv").write_text(HEADER.replace(*change) + rows)
    run = expose(tmp_path / "a.csv", *flags)
    assert (run.code, said in run.said) == (code, True), run.said


def test_a_table_of_no_one_or_of_single_persons_is_refused(office):
    records = people(1, 2)
    options = {"count": "persons", "person": ["person_id", "product"]}
    with pytest.raises(tafelwerk.TafelwerkError, match="must not identify anyone"):
        office.study(office.deliver(records), by=["person_id"], **options)
    twins = [r | {"policy_id": -r["policy_id"], "birth_date": date(1900, 1, 1)} for r in records]
    with pytest.raises(tafelwerk.TafelwerkError, match="No person is left"):
        office.study(office.deliver(records + twins), on_bad_rows="skip", **options)


def test_records_with_ages_only_are_joined_along_age():
    lives = {"person_id": [1.0, 1.0, 2.0], "policy_id": [1, 2, 3], "sex": "m", "amount": [1, 2, 4]}
    ages = {"entry_age": [60.0, 61.0, 60.0], "exit_age": [62.5, 62.5, 61.0], "status": ["death", "death", "lapse"]}
    cells = tafelwerk.expose(pl.DataFrame(lives | ages), count="persons").frame
    assert cells["amount_squared_deaths"].to_list() == [0, 0, 9]
    assert cells["exposure"].to_list() == pytest.approx([2, 1, 0.5], abs=1.5 / 365)
    assert cells["amount_squared_exposure"].to_list() == pytest.approx([17, 9, 4.5], rel=1 / 180)


COUPLES = """
    SELECT sex, concat_ws(' ', *COLUMNS('^(Entry|Death|Annuity|IsDead)')) AS couple,
        if(sex = 'm', EntryAgeM, EntryAgeF)::DOUBLE AS entry_age,
        if(if(sex = 'm', IsDeadM, IsDeadF) = '1', 'death', 'alive') AS status,
        entry_age + if(status = 'death', if(sex = 'm', DeathTimeM, DeathTimeF), AnnuityExpiredM)::DOUBLE AS exit_age
    FROM delivery CROSS JOIN (VALUES ('m'), ('f')) AS lives (sex)"""


@pytest.mark.public_data
def test_canadian_joint_annuities_by_contracts_and_by_persons(tmp_path):
    """Frees, Carriere and Valdez's contracts. Equal rows are one couple."""
    source = 'kind = "policies"\nfile = "canlifins.csv"\nprepare = "q.sql"\npublish = true\n'
    recipe = (
        f'[sources.contracts]\n{source}[sources.lives]\n{source}count = "persons"\nperson = ["couple", "sex"]\n'
        '[steps.law]\nmethod = "mortality_law"\ninput = "contracts"\nlaw = "gompertz"\npublish = true\n'
    )
    study = derive(tmp_path, recipe, {"canlifins.csv": (PUBLIC / "records/canlifins.csv").read_text()})
    (tmp_path / "pipelines/study/q.sql").write_text(COUPLES)
    contracts, lives, law = map(study.outcome, ("contracts", "lives", "law"))
    assert (lives.findings["policies"], lives.findings["persons"]) == (2 * 14_889, 2 * 12_360)
    assert [each.table.where(sex="m").frame["deaths"].sum() for each in (contracts, lives)] == [1554, 1287]
    # The fit to the exact ages. Whole ages move each of D deaths by 0.29 years, and so b by 0.29 sqrt(D) var(b).
    # That is a standard deviation of 0.015 in the dispersion and up to 0.02 in the mode. Three of them are allowed.
    for sex, mode, dispersion in (("m", 86.369, 9.831), ("f", 92.163, 8.112)):
        a, b = law.findings[sex]["a"], law.findings[sex]["b"]
        assert math.log(b / a) / b == pytest.approx(mode, abs=0.06)
        assert 1 / b == pytest.approx(dispersion, abs=0.045)
