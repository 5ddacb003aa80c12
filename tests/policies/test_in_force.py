"""The lives in force after the study, against a count in plain Python."""

import re
from collections import Counter, defaultdict
from datetime import date

import pytest
from policies.conftest import DAY, age_on
from policies.extracting import END, known_on, portfolio, write
from policies.test_persons import LIMIT, people
from support import write_study

import tafelwerk
from tafelwerk import TafelwerkError
from tafelwerk.engine.derivation import Derivation
from tafelwerk.engine.project import Project
from tafelwerk.policies.experience import derive_portfolio
from tafelwerk.store.warehouse import opened

BY = ("sex", "age", "year", "policy_year", "product")


def by_hand(records, options):
    """Those with a policy that is covered on the last day and on the next, with the amounts of the next."""
    end, day = options.end, options.end + DAY
    nearest = options.model_copy(update={"age_basis": "nearest_birthday"})
    deaths = {(r.get("person_id"), r["exit_date"]) for r in records if r["status"] == "death" and "person_id" in r}

    def covers(r, when):
        dead = r["status"] == "death" or (r.get("person_id"), r["exit_date"]) in deaths
        last = r["exit_date"] and r["exit_date"] - (options.exit_day == "uncovered" and not dead) * DAY
        return r["entry_date"] <= when <= (last or date.max)

    holders, before = defaultdict(list), {r["policy_id"] for r in records if covers(r, end)}
    for r in records:
        if covers(r, day) and r["policy_id"] in before:
            holders[r.get("person_id", r["policy_id"])].append(r)
    cells = defaultdict(Counter)
    for person, held in holders.items():
        since = held[0].get("policy_start", held[0]["entry_date"])
        own = [r for r in records if r.get("person_id") == person]
        while earlier := [r["entry_date"] for r in own if covers(r, since - DAY)]:
            since = min(earlier)
        amount = sum(r["amount"] for r in held)
        values = held[0] | {
            "age": age_on(held[0]["birth_date"], day, nearest),
            "policy_year": min(age_on(since, day, nearest), options.select) + 1,
            "amount": f"1: under {LIMIT}" if amount < LIMIT else f"2: {LIMIT} and over",
        }
        key = tuple("" if values[name] is None else values[name] for name in options.by if name != "year")
        cells[key].update(lives=1, amount=amount, amount_squared=amount**2)
    return cells


def in_force(office, *files, combine="append", **options):
    return derive_portfolio(office.study(*files, combine=combine, portfolio=True, **options), office.options(**options))


def verify(office, result, records, **options):
    expected = by_hand(records, office.options(**options))
    found = {tuple(row.pop(name) for name in result.keys): row for row in result.columns.to_dicts()}
    assert sorted(found) == sorted(expected)
    for key, row in found.items():
        assert row == pytest.approx(dict(expected[key]), rel=1e-12), key


def on_the_edge(end, first_id=1000):
    """Each way to enter or leave on the last day and the next, and spells that meet there or leave a gap."""
    life = {"sex": "f", "birth_date": date(1952, 8, 31), "cause": None, "product": "edge"}
    long_ago, day = date(2012, 2, 29), end + DAY
    policies = [[(long_ago, end + n * DAY, status)] for n in range(3) for status in ("lapse", "death")]
    policies += [[(entry, None, "active")] for entry in (end, day)]
    policies += [
        [(long_ago, end + n * DAY, "lapse"), (day + m * DAY, None, "active")] for n, m in ((0, 0), (-1, 0), (0, 1))
    ]
    return [
        {"policy_id": first_id + n, **life, "entry_date": a, "exit_date": b, "status": status, "amount": 2**n + k / 4}
        for n, spells in enumerate(policies)
        for k, (a, b, status) in enumerate(spells)
    ]


@pytest.mark.parametrize(
    "options",
    [
        {"end": END, "age_basis": "calendar_year", "max_amount": 500},
        {"end": date(2019, 2, 27), "leap_day": "march_1", "exit_day": "uncovered", "select": 20},
    ],
)
def test_policies_are_counted_as_by_hand(office, options):
    records = office.records(3, 200) + on_the_edge(options["end"])
    overlapping = next(r for r in records if r["status"] == "active" and r["entry_date"].year < 2018) | {"amount": 7}
    files = office.deliver(records[::2], "a.parquet"), office.deliver([*records[1::2], overlapping], "b.csv")
    result = in_force(office, *files, by=BY, on_bad_rows="skip", **options)
    verify(office, result, records, by=BY, **options)
    assert result.meta["year"] == (options["end"] + DAY).year and "age_basis" not in result.meta
    assert ("max_amount" in " ".join(result.notes)) == ("max_amount" in options)


@pytest.mark.parametrize(("end", "exit_day"), [(date(2018, 6, 30), "covered"), (date(2019, 12, 31), "uncovered")])
def test_persons_are_counted_with_their_summed_amounts(office, end, exit_day):
    edge = [r | {"person_id": r["policy_id"]} for r in on_the_edge(end)]
    # One person holds all the policies that end in no death.
    edge += [r | {"person_id": 2000, "policy_id": r["policy_id"] + 1000} for r in edge if r["status"] != "death"]
    records = people(5, 80) + edge
    options = {"end": end, "exit_day": exit_day, "by": (*BY, "amount"), "bands": {"amount": [LIMIT]}, "select": 9}
    result = in_force(office, office.deliver(records), count="persons", max_amount=2000, **options)
    assert result.keys[-1] == "amount_band"
    verify(office, result, records, **options)


def test_snapshots_give_the_lives_and_amounts_that_the_extract_lists(office):
    policies, extracts = portfolio(4, 120), {}
    for day in (date(year, 12, 31) for year in (2018, 2019, 2020)):
        listed = [p for p in known_on(day, policies) if not p["exit_date"] or p["exit_date"].year == day.year]
        extracts[day] = [
            {k: v for k, v in p.items() if k != "term"} | {"amount": p["amount"] + day.year} for p in listed
        ]
    files = [office.deliver(rows, f"{day}.csv") for day, rows in extracts.items()]
    options = {"by": ("sex", "age", "policy_year")}
    verify(office, in_force(office, *files, combine="snapshots", **options), extracts[END], **options)


@pytest.mark.parametrize(
    ("column", "options"), [({"birth_year": 1950}, {}), ({"entry_age": 60}, {"entry_age_basis": "last_birthday"})]
)
def test_a_life_without_a_birthday_is_shared_between_two_ages(office, column, options):
    record = {"sex": "m", **column, "entry_date": date(2011, 1, 1), "exit_date": None, "status": "active", "amount": 10}
    dead = record | {"exit_date": END, "status": "death"}
    result = in_force(office, office.deliver([record, dead]), **options)
    assert result.columns.rows() == [("m", 70, 0.5, 5, 50), ("m", 71, 0.5, 5, 50)]


def test_records_that_end_with_the_study_are_not_taken_for_a_small_portfolio(office):
    policies = [{k: v for k, v in p.items() if k != "term"} for p in portfolio(2, 150)]
    censored = [p | {"exit_date": p["exit_date"] or END} for p in policies]
    with pytest.raises(TafelwerkError, match=r"nobody is in force on 2021-01-01.* records end on 2020-12-31"):
        in_force(office, office.deliver(censored))
    assert not in_force(office, office.deliver(censored[:75] + policies[75:])).checks["whole_portfolio"].passed
    early = date(2019, 12, 31)
    files = office.deliver(known_on(early, policies[:75]), "a.csv"), office.deliver(policies[75:], "b.csv")
    verdict = in_force(office, *files, as_of={"a.csv": early, "b.csv": END}).checks["whole_portfolio"]
    assert not verdict.passed and verdict.message.startswith("a.csv had policies in force")


RECORDS = """
    [sources.experience]
    kind = "policies"
    folder = "policies"
    start = 2016-01-01
    end = "latest"
    claims = "policies/claims.csv"
    prepare = "clean.sql"
    by = ["sex", "age", "policy_year"]
    select = 3

    [steps.ultimate]
    method = "aggregate"
    input = "experience"
    where.policy_year = "ultimate"
    publish = true
"""
HELD = """
    [sources.in_force]
    kind = "portfolio"
    records = "experience"
    publish = true
"""


def project(root, policies, recipe):
    write_study(root, recipe, {"clean.sql": "FROM delivery WHERE amount::INTEGER > 9000"})
    records = [p | {"exit_date": None if p["status"] == "death" else p["exit_date"]} for p in policies]
    write(root / "data/policies/all.csv", records, ("term", "status"))
    claims = [{"id": p["policy_id"], "dod": p["exit_date"]} for p in policies if p["status"] == "death"]
    write(root / "data/policies/claims.csv", claims)


def derived(root, log=lambda line: None):
    folder = Project(root)
    with opened(folder.warehouse, log) as warehouse:
        derivation = Derivation(folder, folder.study("study"), warehouse, log)
        return derivation.published(), derivation.computed


def test_a_portfolio_source_is_cached_and_follows_the_records(office, tmp_path):
    policies = portfolio(11, 400)
    project(tmp_path, policies, RECORDS)
    before, _ = derived(tmp_path)
    project(tmp_path, policies, HELD + RECORDS)
    said = []
    tables, computed = derived(tmp_path, said.append)
    assert computed == {"in_force"} and not any(line.startswith("Read ") for line in said)
    assert tables["ultimate"].version == before["ultimate"].version
    table = tables["in_force"]
    assert table.meta == {"year": 2021, "day": "2021-01-01", "select": 3, "leaving": 0, "amount_header": "amount"}
    kept = [p for p in policies if p["amount"] > 9000]
    verify(office, tafelwerk.Result(table.frame, keys=table.keys), kept, by=table.keys, select=3)
    assert not derived(tmp_path)[1]

    # A lapse on the last day changes the portfolio, and not the experience.
    leaver = next(p for p in kept if p["status"] == "active")
    leaver["exit_date"] = END
    project(tmp_path, policies, HELD + RECORDS)
    later, computed = derived(tmp_path)
    assert computed == {"experience", "in_force"}
    assert later["in_force"].frame["lives"].sum() == table.frame["lives"].sum() - 1


@pytest.mark.parametrize(
    ("key", "value", "message"),
    [
        ("records", "experiense", "Did you mean 'experience'"),
        ("records", "in_force", "no source of kind policies"),
        ("kind", "experience", 'needs kind = "portfolio"'),
        ("file", "lives.csv", "takes the place of a file"),
        ("year", 2020, "unknown key 'year'"),
    ],
)
def test_a_faulty_portfolio_source_is_refused(tmp_path, key, value, message):
    write_study(tmp_path, HELD + RECORDS)
    with pytest.raises(TafelwerkError, match=re.escape(message)):
        tafelwerk.derive("study", project=tmp_path, changes={f"sources.in_force.{key}": value})


@pytest.mark.parametrize(("select", "per"), [(0, []), (3, ["policy_year"]), (40, [])])
def test_ultimate_names_the_policy_years_above_select(office, tmp_path, select, per):
    write_study(tmp_path, RECORDS.replace("claims =", "# ").replace("prepare =", "# "))
    write(tmp_path / "data/policies/all.csv", portfolio(11, 40))
    changes = {"sources.experience.select": select, "steps.ultimate.per": per}
    if select == 40:
        with pytest.raises(TafelwerkError, match="no ultimate policy years, which are those above 40"):
            tafelwerk.derive("study", project=tmp_path, changes=changes)["ultimate"]
        return
    tables = tafelwerk.derive("study", project=tmp_path, changes=changes)
    assert (
        tables["ultimate"].frame["days"].sum() == tables["experience"].where(policy_year=select + 1).frame["days"].sum()
    )
