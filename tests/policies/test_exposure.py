"""The cells against a day-by-day count."""

import itertools
import random
from datetime import date, timedelta

import polars as pl
import pytest
from polars.testing import assert_frame_equal

ALL = ("sex", "age", "year", "policy_year")
CONVENTIONS = {
    "age_basis": ["last_birthday", "nearest_birthday", "calendar_year"],
    "exit_day": ["covered", "uncovered"],
    "leap_day": ["february_28", "march_1"],
    "death_exposure": ["rest_of_year", "whole_year"],
}
EVERY = [dict(zip(CONVENTIONS, values, strict=True)) for values in itertools.product(*CONVENTIONS.values())]


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "conventions"), list(enumerate(EVERY)))
def test_every_convention_matches_a_day_by_day_count(office, seed, conventions):
    rng = random.Random(seed)
    # Around 1900 and 2100 a leap day is missing, around 2000 it is not.
    year = rng.choice([1900, 2000, 2018, 2019, 2101])
    records = [r for r in office.records(seed, year=year) if r["exit_date"] != date(2099, 12, 31)]
    options = {
        "start": date(year - 2, 1, 1) + timedelta(rng.choice([0, 58, 59, 60, 364, rng.randrange(700)])),
        "end": date(year + 2, 12, 31) - timedelta(rng.choice([0, 305, 306, 307, 364, rng.randrange(700)])),
        "by": rng.choice([ALL, (*ALL, "product"), ("sex", "age"), ("year", "age", "product"), ("policy_year",)]),
        "select": rng.choice([0, 1, 5, 125]),
        "causes": rng.choice([(), ("cancer", "other")]),
        "exclude_causes": rng.choice([(), ("accident",)]),
        **conventions,
    }
    delivery = office.deliver(records, rng.choice(["a.csv", "a.parquet"]))
    office.verify(office.study(delivery, **options), records, **options)


def test_a_study_of_one_day(office):
    records, options = office.records(1), {"start": date(2018, 6, 2), "end": date(2018, 6, 2), "by": ALL}
    office.verify(office.study(office.deliver(records), **options), records, **options)


@pytest.mark.parametrize("seed", range(2))
def test_splitting_the_period_or_the_file_changes_no_cell(office, seed):
    rng, records = random.Random(seed), office.records(seed, 200)
    options = {"by": ALL, **rng.choice(EVERY), "death_exposure": "rest_of_year"}
    delivery = office.deliver(records, "all.parquet")
    whole = office.study(delivery, **options).columns

    cut = [date(2016, 2, 29), date(2018, 12, 31)][seed]
    halves = [office.study(delivery, **options, end=cut), office.study(delivery, **options, start=cut + timedelta(1))]
    added = pl.concat(half.columns for half in halves).group_by(ALL).sum().sort(ALL)
    assert_frame_equal(added, whole, rel_tol=1e-14, abs_tol=0)

    rng.shuffle(records)
    pieces = [office.deliver(records[n::3], name) for n, name in enumerate(["a.csv", "b.parquet", "c.csv"])]
    assert office.study(*pieces, **options).columns.equals(whole)


def test_cutting_policies_into_spells_changes_no_cell(office):
    records = [record | {"policy_start": record["entry_date"]} for record in office.records(5, 40)]
    spells = []
    for record in records:
        cut = record["entry_date"] + timedelta(400)
        if cut < (record["exit_date"] or date.max):
            spells.append(record | {"entry_date": cut + timedelta(1)})
            record = record | {"exit_date": cut, "status": "change", "cause": None}
        spells.append(record)
    result = office.study(office.deliver(spells), by=ALL)
    office.verify(result, records, by=ALL)
    assert result.findings["later_spells"] == len(spells) - len(records) > 10
    assert not any("later spells" in line for line in office.log)

    office.study(office.deliver([{k: v for k, v in s.items() if k != "policy_start"} for s in spells]), by=ALL)
    assert any("later spells" in line and "policy_start" in line for line in office.log)


def life(**changes):
    dates = {"birth_date": date(1960, 7, 1), "entry_date": date(2010, 3, 15), "exit_date": date(2018, 2, 10)}
    return {"policy_id": 1, "sex": "m", **dates, "status": "death", **changes}


def test_initial_exposure_of_one_death(office):
    delivery = office.deliver([life()])
    # Aged 57 from 1 July 2017: 225 days up to the death, and 140 more up to 30 June.
    rest, whole = (
        office.study(delivery, death_exposure=rule).columns.row(-1, named=True)
        for rule in CONVENTIONS["death_exposure"]
    )
    assert (rest["age"], rest["days"], rest["deaths"], rest["initial_exposure"]) == (57, 225, 1, 365 / 365.25)
    assert (whole["exposure"], whole["initial_exposure"]) == (225 / 365.25, 1)


@pytest.mark.parametrize(
    ("basis", "birth"),
    [
        ("nearest_birthday", date(1970, 3, 15)),
        ("last_birthday", date(1969, 9, 15)),
        ("calendar_year", date(1970, 7, 1)),
    ],
)
def test_an_entry_age_stands_for_a_stated_birthday(office, basis, birth):
    aged = life(entry_age=40)
    del aged["birth_date"]
    result = office.study(office.deliver([aged]), entry_age_basis=basis, by=ALL)
    assert any(basis in note for note in result.findings["notes"])
    assert result.columns.equals(office.study(office.deliver([life(birth_date=birth)]), by=ALL).columns)


def test_bands_start_at_their_limits_and_sort(office):
    records = [life(policy_id=n, amount=amount) for n, amount in enumerate([0, 4999.99, 5000, 99_999, 100_000, 2e6])]
    result = office.study(office.deliver(records), by=["amount"], bands={"amount": [5000, 100_000]})
    assert result.columns.select("amount", "deaths", "amount_deaths").rows() == [
        ("1: under 5000", 2, 4999.99),
        ("2: 5000 to under 100000", 2, 104_999),
        ("3: 100000 and over", 2, 2_100_000),
    ]
    records = [life(policy_id=n, bmi=bmi) for n, bmi in enumerate([18.5, 25, 30.5, None])]
    labels = office.study(office.deliver(records), by=["bmi"], bands={"bmi": range(20, 31)}).columns["bmi"].to_list()
    assert labels == sorted(labels) == ["", "01: under 20", "07: 25 to under 26", "12: 30 and over"]


def test_the_largest_amounts_do_not_overflow(office):
    count, amount = 3000, 999_999_999_999
    records = [life(policy_id=n, amount=amount) for n in range(count)]
    [row] = office.study(office.deliver(records, "a.parquet"), by=["sex", "policy_year"], select=0).columns.to_dicts()
    assert row["days"] == count * 772
    assert row["amount_squared_exposure"] == pytest.approx(count * 772 * amount**2 / 365.25, rel=1e-15)


def test_awkward_names_and_values_stay_text(office):
    names = ['it\'s "odd"; --', "rule", "dimension_1", "{{ x }}", "^a.*$"]
    records = [life(status="Tod 'x'", cause="a'b\"c", **dict.fromkeys(names, "v'"))]
    result = office.study(office.deliver(records), by=names, death="TOD 'x'", causes=["A'b\"c"])
    assert result.keys == tuple(names)
    assert result.columns.columns[-1] == "deaths_A'b\"c"
    assert result.columns.rows() == [("v'",) * 5 + (772, 772 / 365.25, 912 / 365.25, 1, 1)]


def test_threads_and_row_order_change_nothing(office, monkeypatch):
    records = office.records(9, 500)
    monkeypatch.setenv("TAFELWERK_THREADS", "1")
    one = office.study(office.deliver(records, "a.parquet"), by=ALL)
    monkeypatch.setenv("TAFELWERK_THREADS", "4")
    four = office.study(office.deliver(records[::-1], "a.parquet"), by=ALL)
    assert one.columns.equals(four.columns)
    assert one.findings == four.findings
