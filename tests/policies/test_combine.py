"""Several files: repeated policies, later extracts, and reuse of what earlier runs read."""

import random
import shutil
from datetime import date, timedelta

import pytest

from tafelwerk.delivery import DeliveryError
from tafelwerk.errors import TafelwerkError

IDS = {"close": lambda n: n, "far apart": lambda n: (n - 40) * 10**15, "text": lambda n: f"P-{n}"}


def named(records, ids):
    return [record | {"policy_id": IDS[ids](record["policy_id"])} for record in records]


def spell(entry, exit_=None, status="lapse"):
    dates = {"birth_date": date(1960, 7, 1), "entry_date": entry, "exit_date": exit_}
    return {"policy_id": 7000, "sex": "m", **dates, "status": status, "amount": 5, "cause": None, "product": None}


@pytest.mark.parametrize("ids", IDS)
def test_the_same_policy_in_two_files_is_an_error(office, ids):
    records = named(office.records(1, 80), ids)
    first, second = office.deliver(records[:50], "a.parquet"), office.deliver(records[49:], "b.csv")
    with pytest.raises(DeliveryError, match=r"b.csv, line 2, column policy_id.*of the policy in a.parquet") as error:
        office.study(first, second)
    assert error.value.name == "b.csv"
    result = office.study(first, second, on_bad_rows="skip")
    office.verify(result, records)
    assert result.findings["rejected"] == 1


def test_numbers_that_differ_as_text_are_different_policies(office):
    records = [r | {"policy_id": n} for r, n in zip(office.records(1, 5), ["7", "007", "7a", "7A", "-7"], strict=True)]
    office.verify(office.study(office.deliver(records)), records)


def test_spells_that_meet_on_a_day_overlap_only_if_it_is_covered(office):
    records = [*office.records(2, 3), spell(date(2018, 1, 1)), spell(date(2016, 5, 5), date(2018, 1, 1))]
    with pytest.raises(DeliveryError, match=r"(?s)line 5, .*overlaps.*--exit-day uncovered"):
        office.study(office.deliver(records))
    records.append(spell(date(2018, 1, 1), date(2018, 1, 1)))
    office.verify(office.study(office.deliver(records), exit_day="uncovered"), records, exit_day="uncovered")


def test_a_short_spell_does_not_hide_the_long_one_before_it(office):
    spells = [spell(date(2016, 1, 1)), spell(date(2017, 1, 1), date(2017, 2, 1)), spell(date(2019, 1, 1))]
    with pytest.raises(DeliveryError, match="2 of 6 records are bad"):
        office.study(office.deliver(office.records(2, 3) + spells))


def test_nobody_dies_twice(office):
    deaths = [spell(date(year, 1, 1), date(year, 6, 1), "death") for year in (2017, 2018)]
    with pytest.raises(DeliveryError, match=r"line 3, .*follows a death"):
        office.study(office.deliver(deaths))


@pytest.mark.parametrize("ids", IDS)
def test_a_later_extract_replaces_all_records_of_its_policies(office, ids):
    stays, fine = office.records(3, 20), spell(date(2017, 1, 1), date(2019, 1, 1), "death")
    old = [spell(date(2016, 1, 1), date(2016, 6, 1)), spell(date(2017, 1, 1), None, "active")]
    mended = office.records(4, 3, first_id=30)
    first = office.deliver(named([*stays, *old, mended[0] | {"sex": None}], ids), "a.csv")
    second = office.deliver(named([fine, *mended], ids), "b.parquet")
    result = office.study(first, second, combine="latest")
    office.verify(result, [*stays, fine, *mended])
    assert result.findings["records"] == 24
    with pytest.raises(DeliveryError, match=r"a.csv, line 24, column sex"):
        office.study(second, first, combine="latest")


def test_a_file_may_lack_deaths_or_records_in_the_period(office):
    records = office.records(5)
    alive = [spell(date(2017, 1, 1), None, "active")]
    early = [spell(date(2001, 1, 1), date(2002, 1, 1))]
    result = office.study(*(office.deliver(r, f"{n}.csv") for n, r in enumerate([alive, early, records])))
    office.verify(result, records + alive)
    assert result.checks["deaths_in_every_file"].passed


def test_a_file_with_other_status_codes_fails_a_check(office):
    other = [r | {"status": r["status"].replace("death", "deceased")} for r in office.records(6, 80, first_id=100)]
    result = office.study(office.deliver(office.records(5), "a.csv"), office.deliver(other, "b.csv"))
    assert not result.checks["deaths_in_every_file"].passed
    assert "b.csv has the statuses 'deceased'" in result.checks["deaths_in_every_file"].message


@pytest.mark.parametrize("column", ["amount", "policy_id"])
def test_files_must_agree_on_having_amounts_and_policy_numbers(office, column):
    without = office.deliver([{k: v for k, v in r.items() if k != column} for r in office.records(6, 9)], "b.csv")
    with pytest.raises(DeliveryError, match=f"b.csv has no column for {column}, but a.csv has"):
        office.study(office.deliver(office.records(5, 9, first_id=50), "a.csv"), without)


def test_latest_needs_policy_numbers(office):
    files = [
        office.deliver([{k: v for k, v in r.items() if k != "policy_id"} for r in office.records(n, 9)], f"{n}.csv")
        for n in range(2)
    ]
    with pytest.raises(TafelwerkError, match="needs a column for policy_id"):
        office.study(*files, combine="latest")


def outcome(result):
    return result.columns.rows(), result.findings, result.checks


@pytest.mark.parametrize(("combine", "ids"), [("append", "text"), ("latest", "close")])
def test_any_history_of_deliveries_ends_like_a_clean_run(office, tmp_path, combine, ids):
    rng, folder, cache = random.Random(combine + ids), {}, tmp_path / "it's [a] cache*"
    options = {"combine": combine, "on_bad_rows": "skip", "amounts": False}
    names = ["1.csv", "2.parquet", "3.csv", "0.parquet"]
    for turn in range(6):
        name = names[turn] if turn < 3 else rng.choice(names)
        removed = name in folder and len(folder) > 1 and turn % 2
        if removed:
            del folder[name]
        else:
            records = named(office.records(turn, 12, first_id=rng.randrange(25)), ids)
            records[-1]["entry_date"] = records[-1]["birth_date"] - timedelta(1)
            folder[name] = office.deliver(records, name)
        files = [folder[name] for name in sorted(folder)]
        cached = office.study(*files, cache=cache, rejects=tmp_path / "cached.csv", **options)
        assert [line.split()[1] for line in office.log if line.startswith("Read ")] == ([] if removed else [name])
        assert outcome(cached) == outcome(office.study(*files, rejects=tmp_path / "clean.csv", **options))
        assert (tmp_path / "cached.csv").read_bytes() == (tmp_path / "clean.csv").read_bytes()
    assert len(list(cache.glob("records-*.json"))) == len(folder)


@pytest.mark.parametrize("combine", ["append", "latest"])
def test_known_deliveries_are_not_opened_again(office, tmp_path, combine):
    files = [office.deliver(office.records(n, 9, first_id=10 * n), f"{n}.csv") for n in range(3)]
    clean = outcome(office.study(*files, combine=combine))
    office.study(*files[:2], combine=combine, cache=tmp_path / "cache")
    for file in files[:2]:
        file.path.unlink()
    assert outcome(office.study(*files, combine=combine, cache=tmp_path / "cache")) == clean


def test_other_options_do_not_reuse_the_cells(office, tmp_path):
    records = office.records(7, 20)
    file = office.deliver(records)
    for options in ({}, {"end": date(2019, 1, 1)}, {"age_basis": "calendar_year"}):
        office.verify(office.study(file, cache=tmp_path / "cache", **options), records, **options)


def test_working_files_may_be_lost_or_damaged(office, tmp_path):
    cache = tmp_path / "cache"
    files = [office.deliver(office.records(n, 9, first_id=8 * n), f"{n}.csv") for n in range(2)]

    def run():
        return outcome(office.study(*files, cache=cache, on_bad_rows="skip", amounts=False))

    expected = run()
    kinds = {(path.name.split("-")[0], path.suffix): path for path in sorted(cache.iterdir())}
    for path in kinds.values():
        path.unlink()
        assert run() == expected
    for suffix in (".json", ".parquet"):
        for path in cache.glob(f"*{suffix}"):
            path.write_bytes(path.read_bytes()[:9])
        assert run() == expected

    (cache / "tafelwerk-of-a-killed-run").mkdir()
    (cache / ".cells.parquet.0.part").write_text("half")
    assert run() == expected
    assert sorted(path.suffix for path in cache.iterdir() if path.suffix not in (".json", ".parquet")) == []


def test_the_cache_may_be_deleted_during_a_run(office, tmp_path):
    class Deleting(list):
        def append(self, line):
            if line.startswith("Read 0") and not self:
                shutil.rmtree(tmp_path / "cache")
            super().append(line)

    files = [office.deliver(office.records(n, 9, first_id=10 * n), f"{n}.csv") for n in range(2)]
    expected = outcome(office.study(*files))
    office.log = Deleting()
    assert outcome(office.study(*files, cache=tmp_path / "cache")) == expected
    assert any("afresh" in line for line in office.log)
