"""Days of extract, snapshots, claims and the account, against what is known of each policy."""

from datetime import date

import polars as pl
import pytest
from policies.extracting import DAY, END, START, by_hand, expose, known_on, portfolio, write

import tafelwerk
from tafelwerk.delivery import Delivery, DeliveryError
from tafelwerk.policies.account import FATES
from tafelwerk.policies.extracts import day_in_name

POLICIES = portfolio(7, 400)
YEAR_ENDS = [date(year, 12, 31) for year in range(2015, 2021)]


def until(day, policies):
    return [p if p["exit_date"] else p | {"exit_date": day} for p in known_on(day, policies)]


def balanced(result):
    assert all(row["read"] == sum(row[fate] for fate in FATES) for row in result.findings["account"])
    assert all(row[fate] >= 0 for row in result.findings["account"] for fate in FATES)
    years = result.findings["account_by_year"]
    assert all(
        r["in_force_at_start"] + r["entries"] - r["deaths"] - r["other_exits"] == r["in_force_at_end"] for r in years
    )
    assert sum(row["deaths"] for row in years) == result.columns["deaths"].sum()
    return result.findings["account"]


def cells(result):
    return {
        (sex, age): (days, deaths) for sex, age, days, deaths in result.columns["sex", "age", "days", "deaths"].rows()
    }


def failed(result):
    return {name for name, verdict in result.checks.items() if not verdict.passed}


def delivered(path, rows, **how):
    return Delivery(path.name, write(path, rows, **how), path.name)


def test_a_life_leaves_on_the_earliest_of_its_dates(tmp_path):
    (tmp_path / "a.csv").write_text(
        "sex,birth_date,entry_date,death_date,lapse_date,expiry_date,exit_date\n"
        "m,1950-01-01,2020-01-01,2020-01-10,,2040-01-01,2020-03-01\n"
        "m,1951-01-01,2020-01-01,2020-06-10,2020-01-20,2040-01-01,\n"
        "m,1952-01-01,2020-01-01,2020-06-10,,2020-01-30,\n"
        "m,1953-01-01,2020-01-01,2020-01-05,2020-01-05,2020-01-05,2020-01-05\n"
        "m,1954-01-01,2020-01-01,,2020-02-01,2200-01-01,2020-01-02\n"
    )
    run = expose(tmp_path / "a.csv")
    assert list(run.cells.values()) == [(2, 0), (5, 1), (30, 0), (20, 0), (10, 1)]
    assert "Deaths: 4 read = 2 used + 0 outside the period + 0 replaced + 0 rejected + 2 excluded" in run.said


def test_a_month_is_not_held_against_a_day_in_it(tmp_path):
    (tmp_path / "a.csv").write_text(
        "sex,birth_date,entry_date,death_date,exit_date\n"
        "m,1950-01-01,2020-01-01,2020-01,2020-01-03\nm,1951-01-01,2020-01-20,2020-01,\n"
    )
    assert expose(tmp_path / "a.csv").cells == {("m", 69): (1, 1), ("m", 70): (15, 1)}


def test_deaths_just_after_the_exit_warn(tmp_path):
    rows = [
        p
        | {
            "exit_date": p["exit_date"]
            and max(p["entry_date"], p["exit_date"] - (n % 2 * (p["status"] == "death")) * DAY)
        }
        | {"death_date": p["exit_date"] if p["status"] == "death" else None}
        for n, p in enumerate(POLICIES)
    ]
    assert "dated up to two months after 'exit_date'" in expose(write(tmp_path / "a.csv", rows)).complaints
    (tmp_path / "q.sql").write_text(
        "SELECT * REPLACE (if(death_date IS NULL, exit_date, NULL) AS exit_date) FROM delivery"
    )
    assert expose(tmp_path / "a.csv", "--prepare", tmp_path / "q.sql").cells == by_hand(POLICIES)


@pytest.mark.parametrize("exit_day", ["covered", "uncovered"])
def test_a_file_that_ends_early_warns_and_its_stated_day_cures_that(tmp_path, exit_day):
    day, north, south = date(2019, 12, 31), POLICIES[::2], POLICIES[1::2]
    files = [write(tmp_path / "north_2020.csv", north), write(tmp_path / "south_2019.csv", known_on(day, south))]
    run = expose(*files, "--exit-day", exit_day)
    assert "south_2019.csv, the events stop in 2019-1" in run.complaints and "--as-of FILE=" in run.complaints
    if exit_day == "uncovered":
        north, south = (
            [p | {"exit_date": p["exit_date"] - DAY} if p["status"] in ("lapse", "expiry") else p for p in some]
            for some in (north, known_on(day, south))
        )
    for stated in (f"south_*={day}", "name"):
        cured = expose(*files, "--as-of", stated, "--exit-day", exit_day)
        assert (cured.cells, cured.complaints) == (by_hand(north + until(day, south)), "")


def test_events_after_a_stated_day_do_not_count(office, tmp_path):
    day, (north, south) = date(2018, 6, 30), (POLICIES[::2], POLICIES[1::2])
    result = office.study(
        delivered(tmp_path / "n.csv", north), delivered(tmp_path / "s.csv", south), as_of={"s.csv": day}
    )
    assert cells(result) == by_hand(north + until(day, south)) and failed(result) == {"events_within_extract"}
    assert balanced(result)[1]["excluded"] == sum(p["status"] == "death" and p["exit_date"] > day for p in south)
    assert [row["day_is"] for row in result.findings["deliveries"]] == ["inferred", "stated"]
    assert "no delivery. Did you mean 's.csv'" in expose(tmp_path / "s.csv", "--as-of", f"ss.csv={day}").complaints


@pytest.mark.parametrize(
    ("last", "lag", "year"),
    [(END, 0, 2020), (date(2020, 9, 30), 0, 2019), (date(2020, 3, 31), 3, 2019), (date(2020, 2, 29), 3, 2018)],
)
def test_latest_is_the_last_whole_year_after_the_lag(tmp_path, last, lag, year):
    # Neither a slip of the pen nor a policy that starts later moves the day.
    ahead = POLICIES[0] | {"policy_id": 0, "entry_date": last + 200 * DAY, "exit_date": None, "status": "active"}
    file = write(tmp_path / "2024.csv", [ahead, *known_on(last, portfolio(8, 2000))])
    table = tafelwerk.expose(file, start=START, end="latest", reporting_lag=lag, by=["sex", "age", "year"])
    assert (table.meta["end"], table.frame["year"].max()) == (f"{year}-12-31", year)


def test_a_year_that_is_left_out_warns(tmp_path):
    file = write(tmp_path / "a.csv", POLICIES)
    run = expose(file, "--end", "2019-12-31")
    deaths = sum(p["status"] == "death" and p["exit_date"].year == 2020 for p in POLICIES)
    assert f"covers 2020 in full, and has {deaths} deaths" in run.complaints
    assert expose(file, *run.hinted("--end")).cells == by_hand(POLICIES)
    assert expose(file, "--end", "2019-12-31", "--reporting-lag", 6).complaints == ""
    old = write(
        tmp_path / "old.csv", [p | {"policy_id": -p["policy_id"]} for p in known_on(date(2018, 12, 31), POLICIES)]
    )
    assert "old.csv reaches only to 2018-12" in expose(file, old, "--end", "latest").complaints


@pytest.mark.parametrize(
    ("years", "said"), [((2020,), "deaths stop in 2019"), ((2016,), "begin only in 2017"), ((2018,), "nobody dies")]
)
def test_a_year_without_deaths_warns(tmp_path, years, said):
    rows = [p for p in portfolio(9, 1500) if not (p["status"] == "death" and p["exit_date"].year in years)]
    assert said in expose(write(tmp_path / "a.csv", rows)).complaints


@pytest.mark.parametrize(
    ("name", "day"),
    [
        ("in/2021/Bestand_31.12.2020.csv", (2020, 12, 31)),
        ("v2_20200630_final.parquet", (2020, 6, 30)),
        ("2020Q1.csv", (2020, 3, 31)),
        ("stock-2020-02.csv", (2020, 2, 29)),
        ("year=2019/part-0.parquet", (2019, 12, 31)),
        ("2019_2020.csv", None),
        ("01-02-2020.csv", None),
        ("extract.csv", None),
    ],
)
def test_the_day_in_a_name(name, day):
    if day:
        assert day_in_name(name) == date(*day)
    else:
        with pytest.raises(DeliveryError, match="--as-of"):
            day_in_name(name)


def seen_in_snapshots(policies, undated):
    """The policies as year-end extracts show them: those with these statuses leave midway through their year."""
    for p in policies:
        if p["status"] in undated:
            before, after = (date(p["exit_date"].year + n, 12, 31) for n in (-1, 0))
            if p["entry_date"] <= before:
                yield p | {"exit_date": before + (after - before) // 2}
        else:
            yield p


@pytest.mark.parametrize("deaths", ["in their year", "for ever", "a year late", "undated", "claims"])
def test_snapshots(office, tmp_path, deaths):
    # Without a date or a claim's policy, nothing tells of a death in the year of entry.
    known = [p for p in POLICIES if p["status"] != "death" or p["exit_date"].year > p["entry_date"].year]
    known = POLICIES if deaths in ("in their year", "for ever") else known
    files = []
    for day in YEAR_ENDS:
        rows = known_on(day, known)
        dead = [p for p in rows if p["status"] == "death"]
        new = [p for p in dead if p["exit_date"].year == day.year]
        listed = {
            "in their year": new,
            "for ever": dead,
            "a year late": [p | {"status": "active", "exit_date": None} if p in new and day < END else p for p in dead],
            "undated": [p | {"exit_date": None} for p in new],
            "claims": [],
        }[deaths]
        files.append(delivered(tmp_path / f"{day}.csv", [p for p in rows if p["status"] == "active"] + listed))
    claims = [{"policy_id": p["policy_id"], "death_date": p["exit_date"]} for p in known if p["status"] == "death"]
    options = {"claims": write(tmp_path / "claims.csv", claims)} if deaths == "claims" else {}
    result = office.study(*reversed(files), combine="snapshots", **options)
    seen = list(seen_in_snapshots(known, ["lapse", "expiry", *["death"] * (deaths == "undated")]))
    assert cells(result) == by_hand(seen)
    assert failed(result) <= ({"deaths_in_every_file"} if deaths == "a year late" else set())
    assert balanced(result)[1]["used"] == len(claims)
    in_force = [sum(p["status"] == "active" for p in known_on(day, seen)) for day in YEAR_ENDS[1:]]
    assert [row["in_force_at_end"] for row in result.findings["account_by_year"]] == in_force


def test_each_period_between_snapshots_has_its_own_amount(tmp_path):
    header = "policy_id,sex,birth_date,amount\n"
    for year, rows in {
        2017: "1,m,1950-01-01,100\n",
        2018: "1,m,1950-01-01,200\n2,f,1950-01-01,7\n",
        2019: "2,f,1950-01-01,9\n",
    }.items():
        (tmp_path / f"{year}.csv").write_text(header + rows)
    (tmp_path / "claims.csv").write_text("policy_id,death_date\n1,2019-01-10\n1,2019-01-10\n")
    table = tafelwerk.expose(
        tmp_path, start=START, end=END, combine="snapshots", claims=tmp_path / "claims.csv", by=["sex", "age", "year"]
    )
    found = table.frame.select("sex", "year", "days", (365.25 * pl.col("amount_exposure")).round(), "amount_deaths")
    assert sorted(found.rows()) == [
        ("f", 2018, 183, 7 * 183, 0),
        ("f", 2019, 365, 7 * 365, 0),
        ("m", 2018, 365, 100 * 365, 0),
        ("m", 2019, 10, 200 * 10, 200),
    ]
    assert (table.meta["start"], table.meta["end"]) == ("2018-01-01", "2019-12-31")


def test_faulty_snapshots_are_loud(tmp_path):
    def snapshot(day, some=slice(None)):
        rows = [p for p in known_on(day, POLICIES) if p["status"] in ("active", "death")]
        return write(tmp_path / f"{day}.csv", rows[some] + rows[:1] * (some.step == 1))

    first = snapshot(YEAR_ENDS[-2])
    assert "two days or more" in expose(first, "--combine", "snapshots").complaints
    assert "The next extract lacks" in expose(first, snapshot(END, slice(100)), "--combine", "snapshots").complaints
    twice = expose(snapshot(YEAR_ENDS[-2], slice(0, None, 1)), snapshot(END), "--combine", "snapshots")
    assert twice.code == 1 and "overlaps another record" in twice.complaints


def test_claims_meet_the_spell_in_which_they_fall(office, tmp_path):
    spells = []
    for p in POLICIES:
        cut, last = p["entry_date"] + 400 * DAY, p["exit_date"] or END
        p = p | {"status": "active", "exit_date": None} if p["status"] == "death" else p
        spells += [p | {"exit_date": cut, "status": "change"}, p | {"entry_date": cut + DAY}] if cut < last else [p]
    claims = [{"Nr": p["policy_id"], "Tag": p["exit_date"], "status": p["status"]} for p in POLICIES if p["exit_date"]]
    lapsed = next(p for p in POLICIES if p["status"] == "lapse" and p["exit_date"].year < 2019)
    dead = [claim for claim in claims if claim["status"] == "death"]
    claims += [dead[0], {"Nr": lapsed["policy_id"], "Tag": END, "status": "death"}]
    options = {"claims": write(tmp_path / "c.csv", claims), "claims_columns": {"policy_id": "Nr", "death_date": "Tag"}}
    result = office.study(delivered(tmp_path / "a.csv", spells), **options)
    assert (cells(result), failed(result)) == (by_hand(POLICIES), set())
    assert [balanced(result)[1][key] for key in ("read", "replaced", "excluded")] == [len(dead) + 2, 1, 1]
    write(tmp_path / "c.csv", [*claims, dead[0] | {"Tag": END}])
    with pytest.raises(DeliveryError, match=f"c.csv, line {len(claims) + 2}, .*a second date of death"):
        office.study(delivered(tmp_path / "a.csv", spells), **options)


def test_the_account_against_a_count_by_hand(office, tmp_path):
    start, end = date(2017, 3, 1), date(2019, 10, 31)
    rows = [p | {"cause": "war" if p["policy_id"] % 5 == 0 else "other", "Note": "x"} for p in POLICIES]
    spoilt = [p | {"sex": "?"} for p in rows[:30]]
    files = (
        delivered(tmp_path / "a.csv", known_on(date(2018, 12, 31), rows)),
        delivered(tmp_path / "b.csv", spoilt + rows[30:]),
    )
    result = office.study(*files, combine="latest", start=start, end=end, on_bad_rows="skip", exclude_causes="war")
    old, sound = known_on(date(2018, 12, 31), rows), rows[30:]
    used = sum(p["entry_date"] <= end and (p["exit_date"] or end) >= start for p in sound)

    def dead(some, first=date.min, last=date.max, cause=("war", "other")):
        return sum(p["status"] == "death" and first <= p["exit_date"] <= last and p["cause"] in cause for p in some)

    outside = dead(sound) - dead(sound, start, end)
    assert [[row[fate] for fate in FATES] for row in balanced(result)] == [
        [used, len(sound) - used, len(old), 30, 0],
        [dead(sound, start, end, ["other"]), outside, dead(old), dead(spoilt), dead(sound, start, end, ["war"])],
    ]
    for row in result.findings["account_by_year"]:
        first, last = max(start, date(row["year"], 1, 1)), min(end, date(row["year"], 12, 31))
        assert row["in_force_at_start"] == sum(p["entry_date"] < first <= (p["exit_date"] or end) for p in sound)
        assert row["entries"] == sum(first <= p["entry_date"] <= last for p in sound)
        assert row["deaths"] == dead(sound, first, last, ["other"])
    uses = {row["column"]: row["use"] for row in result.findings["columns"]}
    assert uses == {name: name for name in rows[0] if name != "term"} | {"Note": "unused"}
