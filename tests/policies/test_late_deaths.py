"""Deaths that are not yet reported, on records whose true deaths and delays are known."""

import random
import re
from datetime import date

import polars as pl
import pytest
from policies.conftest import DAY
from policies.extracting import END, START, expose, write

from tafelwerk import TafelwerkError
from tafelwerk.policies.delays import estimate

BY = ("sex", "age", "year")
ASKED = {"by": BY, "late_deaths": "gross_up"}


def lives(deaths, seed=1, mean=110):
    """All die within the study. No report takes under ten days, so nothing is known of the last ten."""
    rng = random.Random(seed)
    life = {"sex": "m", "birth_date": date(1940, 1, 1), "entry_date": date(2010, 1, 1), "status": "death"}
    days = [START + rng.randrange((END - START).days + 1) * DAY for _ in range(deaths)]
    return [
        {"policy_id": n, **life, "exit_date": day, "amount": 1000 * (1 + n % 3)}
        | {"Meldedatum": day + (10 + int(rng.expovariate(1 / mean))) * DAY}
        for n, day in enumerate(days)
    ]


def extract(records, day=END):
    unknown = {"exit_date": None, "status": "active", "Meldedatum": None}
    return [r if r["Meldedatum"] <= day else r | unknown for r in records]


def last_year(result, column="deaths"):
    return result.columns.filter(pl.col("year") == 2020)[column].sum()


def test_the_true_deaths_and_claims_are_recovered(office):
    truth = lives(10_000)
    true = [r["amount"] for r in truth if r["exit_date"].year == 2020]
    file = office.deliver(extract(truth), "a.parquet")
    plain, grossed = office.study(file, by=BY), office.study(file, **ASKED)
    # The standard error is 1.7 %.
    assert last_year(plain) < 0.72 * len(true) and last_year(grossed) == pytest.approx(len(true), rel=0.04)
    assert last_year(grossed, "amount_deaths") == pytest.approx(sum(true), rel=0.04)
    row = grossed.findings["unreported_deaths"][-1]
    assert row["share_lower"] < 1 - last_year(plain) / len(true) < row["share_upper"] < row["share_lower"] + 0.07
    assert grossed.columns["exposure"].equals(plain.columns["exposure"])
    assert grossed.checks["reporting_delays"].passed and "late_deaths" in grossed.meta

    # Unasked, the column changes no number, and the warning's other cure works too.
    ignored = office.study(file, by=BY, ignore=["Meldedatum"])
    assert plain.columns.equals(ignored.columns) and plain.meta == ignored.meta
    assert "reporting_delays" not in ignored.checks and not plain.checks["reporting_delays"].passed
    lag = int(re.search(r"--reporting-lag (\d+)", plain.checks["reporting_delays"].message)[1])
    waited = office.study(file, by=BY, end="latest", reporting_lag=lag)
    assert waited.checks["reporting_delays"].passed
    assert waited.findings["deaths"] > 0.99 * sum(str(r["exit_date"]) <= waited.meta["end"] for r in truth)


def test_the_last_weeks_without_deaths_are_no_fault_once_made_up_for(office):
    records = extract([r | {"Meldedatum": r["Meldedatum"] + 20 * DAY} for r in lives(1500, mean=30)])
    records += extract([r | {"policy_id": -1 - r["policy_id"]} for r in lives(1500)], START - DAY)
    file = office.deliver(records)
    assert not office.study(file, by=BY).checks["events_cover_period"].passed
    assert office.study(file, **ASKED).checks["events_cover_period"].passed


def test_truncation_is_allowed_for_as_in_a_triangle_by_hand():
    # Each day has 200 deaths, reported after 0, 1 and 2 days in the ratio 2 : 1 : 1.
    day = date(2020, 6, 1).toordinal()
    deaths = [(day + 2, day + n, known, known) for n, known in enumerate([200, 150, 100])]
    found = estimate(deaths, {0: 300, 1: 100, 2: 50}, (day, day + 2), True)
    assert found.reported == pytest.approx([0.5, 0.75, 1]) and found.shares[2020][0] == pytest.approx(150 / 600)


def test_claims_snapshots_and_persons_give_the_same_shares(office):
    truth = lives(400, mean=40)
    truth[0] |= {"exit_date": END - 20 * DAY, "Meldedatum": END}
    records = extract(truth)
    shares = office.study(office.deliver(records), **ASKED).findings["unreported_deaths"]

    dead = [r for r in records if r["exit_date"]]
    claims = [
        {"id": r["policy_id"], "dod": r["exit_date"], "seen": r["Meldedatum"] + n * DAY} for n in (1, 0) for r in dead
    ]
    policies = [{key: r[key] for key in ("policy_id", "sex", "birth_date", "entry_date")} for r in records]
    options = {"claims": [office.deliver(claims, "claims.csv").path], "columns": {"report_date": "seen"}}
    assert office.study(office.deliver(policies), **options, **ASKED).findings["unreported_deaths"] == shares

    twice = [r | {"policy_id": r["policy_id"] + n, "person_id": r["policy_id"]} for r in records for n in (0, 1000)]
    assert office.study(office.deliver(twice), count="persons", **ASKED).findings["unreported_deaths"] == shares

    files = [office.deliver(extract(truth, day), f"{day}.csv") for day in (START - DAY, date(2018, 12, 31), END)]
    assert office.study(*files, combine="snapshots", **ASKED).findings["unreported_deaths"] == shares


def test_a_mistyped_report_does_not_pass_for_the_day_of_extract(office):
    records = extract(lives(1000, mean=20))
    next(r for r in records if r["exit_date"])["Meldedatum"] = END + 45 * DAY
    with pytest.raises(TafelwerkError, match="1 with a report after the extract"):
        office.study(office.deliver(records), **ASKED)


def test_unusable_dates_are_named_and_their_deaths_still_count(tmp_path):
    records = [r for r in extract(lives(300, mean=20)) if r["exit_date"]]
    for record, day in zip(records, (None, START - DAY, END + DAY), strict=False):
        record["Meldedatum"] = day
    asked = (write(tmp_path / "a.csv", records), "--by", "year", "--as-of", END, "--late-deaths", "gross_up")
    refused = expose(*asked)
    assert refused.code == 1
    for line, fault in enumerate(("no readable reporting date", "a report before the death", "a report after"), 2):
        assert f"a.csv, line {line}: {fault}" in refused.said
    skipped = expose(*asked, *refused.hinted("--on-bad-rows"))
    assert f"{len(records)} reported deaths" in skipped.said and skipped.total("deaths") > len(records)


@pytest.mark.parametrize(
    ("records", "options", "message"),
    [
        (extract(lives(60)), {}, "It takes 100"),
        ([r | {"Meldedatum": END} for r in lives(150)], {}, "most reports are dated on the same day"),
        (
            [r | {"Meldedatum": None} if r["Meldedatum"].year > 2018 else r for r in lives(300)],
            {"on_bad_rows": "skip"},
            "reports stop in 2018",
        ),
        (extract(lives(150)), {"ignore": ["Meldedatum"]}, "--map report_date="),
    ],
)
def test_dates_that_cannot_tell_stop_only_a_study_that_asks(office, records, options, message):
    file = office.deliver(records)
    with pytest.raises(TafelwerkError, match=message):
        office.study(file, **ASKED, **options)
    if "same day" in message:
        assert "reporting_delays" not in office.study(file, **options).checks


def test_a_short_history_is_doubted_and_most_of_a_year_is_not_made_up(office):
    file = office.deliver(extract(lives(2000)))
    verdict = office.study(file, start=date(2020, 1, 1), **ASKED).checks["reporting_delays"]
    assert not verdict.passed and "likely too few" in verdict.message
    day = date(2020, 3, 31)
    with pytest.raises(TafelwerkError, match="too many to make up for"):
        office.study(office.deliver(extract(lives(2000), day)), end=day, **ASKED)


def test_reports_that_stop_early_end_their_own_file_s_extract(office):
    first, later = lives(3000, mean=60), END + 180 * DAY
    second = [
        r | {"policy_id": -1 - r["policy_id"]} | {key: r[key] + 180 * DAY for key in ("exit_date", "Meldedatum")}
        for r in lives(3000, 2, mean=60)
    ]
    true = sum(r["exit_date"].year == 2020 for r in first + second)
    files = office.deliver(extract(first), "a.csv"), office.deliver(extract(second, later), "b.csv")
    assert last_year(office.study(*files, **ASKED)) == pytest.approx(true, rel=0.03)
    overstated = office.study(office.deliver(extract(first + second)), as_of=later, **ASKED)
    assert last_year(overstated) == pytest.approx(true, rel=0.04)


@pytest.mark.parametrize("filled", ["exit_date", "nothing"])
def test_reporting_dates_that_a_migration_made_up_give_no_estimate(office, filled):
    records = extract(lives(1500, mean=40))
    old = [r | {"Meldedatum": r.get(filled)} if r["exit_date"] and r["Meldedatum"].year < 2019 else r for r in records]
    with pytest.raises(TafelwerkError, match="start the study in 2019"):
        office.study(office.deliver(old), on_bad_rows="skip", **ASKED)
    cured = office.study(office.deliver(old), on_bad_rows="skip", start=date(2019, 1, 1), **ASKED)
    assert cured.checks["reporting_delays"].passed
