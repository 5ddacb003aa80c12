"""Bad input is named, or left out and counted."""

import csv
import hashlib
import itertools
from datetime import date
from pathlib import Path

import duckdb
import pytest
from pydantic import ValidationError

from tafelwerk.delivery import Delivery, DeliveryError
from tafelwerk.errors import TafelwerkError
from tafelwerk.policies.experience import CHECKS

PATH = Path(__file__).with_name("bad_records.csv")
BAD = Delivery(PATH.name, PATH, hashlib.sha256(PATH.read_bytes()).hexdigest())
FAULTS = [
    (3, "exit_date", "2017-03-01", "exit before entry"),
    (4, "entry_date", "1985-03-01", "entry before birth"),
    (5, "exit_date", "", "death without a date"),
    (6, "birth_date", "1955-02-30", "missing or unreadable birth_date"),
    (7, "sex", "", "missing or unreadable sex"),
    (8, "birth_date", "1850-01-01", "older than 125 at entry"),
    (10, "policy_id", "8", "overlaps another record of the policy"),
    (11, "exit_date", "5009-05-05", "older than 125 at exit"),
]


def read(path):
    with path.open(encoding="utf-8-sig", newline="") as stream:
        return list(csv.DictReader(stream))


def test_the_error_names_file_line_column_value_and_rule(office):
    with pytest.raises(DeliveryError, match="8 of 11 records are bad") as error:
        office.study(BAD)
    assert error.value.name == "bad_records.csv"
    for line, column, value, rule in FAULTS:
        assert f"bad_records.csv, line {line}, column {column}, value '{value}': {rule}" in str(error.value)
        assert f"\n  1 {rule}" in str(error.value)


def test_skipped_records_are_listed_and_counted(office, tmp_path):
    result = office.study(BAD, on_bad_rows="skip", rejects=tmp_path / "rejects.csv")
    originals = read(PATH)
    assert read(tmp_path / "rejects.csv") == [
        originals[line - 2] | {"file": "bad_records.csv", "line": str(line), "reason": rule}
        for line, _, _, rule in FAULTS
    ]
    # Two policies from 1 March 2016 to the end, and one until 5 May 2019.
    assert result.columns["days"].sum() == 2 * 1767 + 1161
    assert result.findings["rejected_by_rule"] == {rule: 1 for *_, rule in FAULTS}
    assert result.findings["records_in_period"] == 3
    assert set(result.checks) <= {check.name for check in CHECKS}
    assert not result.checks["rejects"].passed
    assert "8 of 11 records (72.73%) and 2 of 2 deaths" in result.checks["rejects"].message
    assert "1955" not in str((result.findings, result.checks, office.log))


def test_one_rejected_death_in_a_few_fails_the_check_where_one_life_in_many_does_not(office):
    records = office.records(1, 150)
    for status, passed in (("lapse", True), ("death", False)):
        spoilt = records[0] | {"policy_id": 0, "status": status, "sex": None}
        assert office.study(office.deliver([*records, spoilt]), on_bad_rows="skip").checks["rejects"].passed is passed


@pytest.mark.parametrize("name", ["a.csv", "a.parquet"])
def test_each_rule_at_its_edge(office, tmp_path, name):
    sound = office.records(2, 3)
    base = sound[0] | {"birth_date": date(1950, 5, 5), "entry_date": date(2017, 1, 1), "cause": None}
    lapse, active = {"status": "lapse"}, {"status": "active", "exit_date": None}
    cases = [
        ({"birth_date": date(1892, 6, 2)}, None),
        ({"birth_date": date(1892, 6, 1)}, "older than 125 at exit"),
        ({"birth_date": date(1895, 1, 1)} | active, None),
        ({"birth_date": date(1894, 12, 31)} | active, "older than 125 and still in force"),
        ({"exit_date": date(2017, 1, 1)}, None),
        ({"exit_date": date(2016, 12, 31)}, "exit before entry"),
        ({"exit_date": date(2999, 12, 31)} | lapse, None),
        ({"exit_date": date(2918, 12, 31)} | lapse, "older than 125 at exit"),
        ({"exit_date": date(9999, 12, 31)}, "death without a date"),
        ({"entry_date": date(5009, 1, 1)} | active, "older than 125 at entry"),
        ({"entry_date": None}, "missing or unreadable entry_date"),
        ({"amount": None}, "missing or unreadable amount"),
        ({"amount": -0.01}, "amount out of range"),
        ({"amount": 1e12}, "amount out of range"),
        ({"policy_id": None}, "missing or unreadable policy_id"),
    ]
    records = [base | {"policy_id": 100 + n} | change for n, (change, _) in enumerate(cases)]
    result = office.study(office.deliver(records + sound, name), on_bad_rows="skip", rejects=tmp_path / "r.csv")
    first_line = 2 if name == "a.csv" else 1
    assert [(int(row["line"]), row["reason"]) for row in read(tmp_path / "r.csv")] == [
        (line, rule) for line, (_, rule) in enumerate(cases, first_line) if rule
    ]
    office.verify(result, sound + [record for record, (_, rule) in zip(records, cases, strict=True) if not rule])
    with pytest.raises(DeliveryError, match="11 of 18 records are bad"):
        office.study(office.deliver(records + sound, name))


def test_an_unreadable_exit_is_not_taken_for_no_exit(office):
    records = office.records(3, 30)
    records[10] |= {"exit_date": "soon", "status": "lapse"}
    with pytest.raises(DeliveryError, match="line 12, column exit_date, value 'soon': unreadable exit_date"):
        office.study(office.deliver(records))


def test_a_status_that_is_almost_a_death(office):
    records = office.records(3, 9)
    records[0]["status"] = "Death."
    with pytest.raises(DeliveryError, match=r"status 'Death\.' \(1 in all\), which is almost 'death'"):
        office.study(office.deliver(records))
    office.verify(office.study(office.deliver(records), death=["death", "death."]), office.records(3, 9))


def test_a_lapse_without_a_date_fails_a_check(office):
    records = office.records(3)
    assert office.study(office.deliver(records)).checks["exits_dated"].passed
    next(record for record in records if record["status"] == "lapse")["exit_date"] = None
    verdict = office.study(office.deliver(records)).checks["exits_dated"]
    assert (verdict.passed, verdict.offending) == (False, [{"status": "lapse", "records": 1}])


def test_dates_at_the_ends_of_time(office, tmp_path):
    file = office.deliver(office.records(3, 9), "a.parquet")
    with duckdb.connect() as connection:
        connection.execute(f"CREATE TABLE records AS FROM '{file.path}'")
        days = ["infinity", "-infinity", "5000000-01-01"]
        for number, (column, day) in enumerate(itertools.product(["birth_date", "entry_date", "exit_date"], days), 100):
            connection.execute(
                f"INSERT INTO records SELECT * REPLACE ({number} AS policy_id, DATE '{day}' AS {column}) "
                "FROM records WHERE policy_id = 1"
            )
        connection.execute(f"COPY records TO '{file.path}'")
    result = office.study(file, on_bad_rows="skip", rejects=tmp_path / "r.csv")
    assert result.findings["rejected"] == len(read(tmp_path / "r.csv")) == 9
    office.verify(result, office.records(3, 9))


def test_a_parquet_file_damaged_in_the_middle(office):
    file = office.deliver(office.records(3, 2000), "a.parquet")
    content = file.path.read_bytes()
    file.path.write_bytes(content[:4] + b"\xff" * 600 + content[604:])
    with pytest.raises(DeliveryError, match=r"a\.parquet is not a complete Parquet file"):
        office.study(file)


def test_a_value_that_fits_no_band(office):
    records = [record | {"bmi": 20 + n} for n, record in enumerate(office.records(3, 30))]
    records[4]["bmi"] = "heavy"
    with pytest.raises(DeliveryError, match="line 6, column bmi, value 'heavy': unreadable bmi"):
        office.study(office.deliver(records), by=["bmi"], bands={"bmi": [25]})


def test_many_bad_records_give_a_short_error(office):
    records = [record | {"sex": None} if n > 2 else record for n, record in enumerate(office.records(4, 200))]
    with pytest.raises(DeliveryError, match="197 of 200 records are bad, among them") as error:
        office.study(office.deliver(records))
    assert len(str(error.value).splitlines()) < 12


def test_rejects_are_safe_in_a_spreadsheet(office, tmp_path):
    records = [record | {"line": "x", "=note": "=1+1"} for record in office.records(4, 4)]
    records[3] |= {"amount": -5, "product": "@SUM(A1)"}
    office.study(office.deliver(records, "=a.csv"), on_bad_rows="skip", rejects=tmp_path / "r.csv")
    [row] = read(tmp_path / "r.csv")
    assert (row["'=note"], row["product"], row["file"], row["amount"]) == ("'=1+1", "'@SUM(A1)", "'=a.csv", "-5")
    assert (row["line (own)"], row["line"]) == ("x", "5")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"start": date(1700, 1, 1), "end": date(1700, 12, 31)}, "No record in policies.csv lies in the study period"),
        ({"death": "deceased"}, r"no record has the status 'deceased'. The values found are: 'death' \(\d+\), '"),
        ({"death": ["death", "daeth"]}, "no record has the status 'daeth'"),
        ({"exclude_causes": ["acident"]}, "no death has the cause 'acident'.*'accident'"),
        ({"causes": ["war"]}, "no death has the cause 'war'"),
        ({"by": ["sex", "prodcut"]}, "no column 'prodcut' to group by.*Did you mean 'product'"),
        ({"by": ["sex", "age", "policy_id"]}, "must not identify anyone"),
        ({"by": ["Birth_Date"]}, "must not identify anyone"),
    ],
)
def test_a_study_that_cannot_be_meant(office, options, message):
    with pytest.raises(TafelwerkError, match=message):
        office.study(office.deliver(office.records(5)), **options)


@pytest.mark.parametrize("column", ["sex", "birth_date", "entry_date", "exit_date", "status"])
def test_a_missing_column_names_those_found(office, column):
    records = [{("xyz" if key == column else key): value for key, value in r.items()} for r in office.records(6, 9)]
    with pytest.raises(DeliveryError, match=f"(?s)policies.csv.*{column}.*policy_id, .*xyz"):
        office.study(office.deliver(records))


@pytest.mark.parametrize(
    "options",
    [
        {"end": date(2015, 12, 31)},
        {"end": date(9999, 12, 31)},
        {"by": []},
        {"by": ["age", "Age"]},
        {"by": ["cause"]},
        {"by": ["deaths"]},
        {"death": [" "]},
        {"bands": {"amount": [1]}},
        {"by": ["amount"], "bands": {"amount": [2, 1]}},
        {"causes": ["a"], "exclude_causes": ["A"]},
    ],
)
def test_options_that_contradict_themselves(office, options):
    with pytest.raises(ValidationError):
        office.options(**options)
