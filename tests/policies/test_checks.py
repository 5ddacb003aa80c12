"""Input that is sound record by record, and would still give a wrong table."""

from datetime import date

import pytest

from tafelwerk.delivery import Delivery, DeliveryError
from tafelwerk.errors import TafelwerkError
from tafelwerk.policies.checks import records as record_checks
from tafelwerk.policies.experience import CHECKS


def failed(result):
    assert set(result.checks) <= {check.name for check in CHECKS}
    # These records go on for years after the study.
    checks = {name: verdict for name, verdict in result.checks.items() if name != "end_follows_records"}
    return {name: verdict.message for name, verdict in checks.items() if not verdict.passed}


def reworded(records, word):
    return [record | {"status": record["status"].replace("death", word)} for record in records]


def test_a_later_file_that_takes_back_deaths(office):
    records = office.records(1, 80)
    first, later = office.deliver(records, "a.csv"), office.deliver(reworded(records[:50], "X9"), "b.csv")
    found = failed(office.study(first, later, combine="latest", amounts=False))
    assert set(found) == {"deaths_stand", "deaths_in_every_file"}
    assert f"deaths of {sum(r['status'] == 'death' for r in records[:50])} policies" in found["deaths_stand"]
    whole = office.deliver(reworded(records, "X9"), "c.csv")
    assert not failed(office.study(first, whole, combine="latest", amounts=False, death=["death", "X9"]))


def test_a_second_word_for_death(office):
    words = ["Unfalltod", "décès", "verstorben", "Tod im Ausland", "Storno", "autodebit"]
    records = reworded(office.records(1), "Tod")
    records += [records[0] | {"policy_id": 100 + n, "status": word} for n, word in enumerate(words)]
    message = failed(office.study(office.deliver(records), death="Tod"))["death_codes"]
    assert [word for word in words if f"'{word}' (1)" in message] == words[:4]
    [line] = [line for line in office.log if line.startswith("Statuses")]
    assert line.index("'Tod'") < line.index("As no death") < line.index("'Unfalltod' (1)")


def unnumbered(records, header="unheard of"):
    return [{header if key == "policy_id" else key: value for key, value in r.items()} for r in records]


@pytest.mark.parametrize("largest_sample", [1000, 500])
def test_files_without_policy_numbers_that_share_records(office, monkeypatch, largest_sample):
    monkeypatch.setattr(record_checks, "LARGEST_SAMPLE", largest_sample)
    records = unnumbered(office.records(1, 900))
    first, other, again = (
        office.deliver(some, f"{n}.csv") for n, some in enumerate([records[:450], records[450:], records[:449]])
    )
    result = office.study(first, other)
    assert not failed(result)
    assert any("repeated policies cannot be found" in note for note in result.findings["notes"])
    assert "100% of 2.csv" in failed(office.study(first, again))["files_differ"]


def test_repeats_across_files_point_to_latest_and_not_to_skipping(office):
    records = unnumbered(office.records(1, 9), "Vers.-Nr.")
    with pytest.raises(DeliveryError, match='combine = "latest"') as error:
        office.study(office.deliver(records, "a.csv"), office.deliver(records[:5], "b.csv"))
    assert "skip" not in str(error.value)


@pytest.mark.parametrize("combine", ["append", "latest"])
def test_a_file_with_only_a_header(office, combine):
    good, path = office.deliver(office.records(1, 9)), office.folder / "empty.csv"
    path.write_text(good.path.read_text().splitlines()[0] + "\n")
    with pytest.raises(DeliveryError, match=r"no record in empty\.csv") as error:
        office.study(good, Delivery("empty.csv", path, "0"), combine=combine)
    assert error.value.name == "empty.csv"


def test_entries_that_heap_where_observation_began(office):
    records = [r for r in office.records(1, 200) if (r["exit_date"] or date.max) > date(2014, 1, 1) > r["birth_date"]]
    cut = [r | {"entry_date": max(r["entry_date"], date(2014, 1, 1))} for r in records]
    options = {"by": ["policy_year"], "amounts": False}
    assert "enter on 2014-01-01" in failed(office.study(office.deliver(cut), **options))["entries_spread"]
    mended = [c | {"policy_start": r["entry_date"]} for c, r in zip(cut, records, strict=True)]
    assert not failed(office.study(office.deliver(mended), **options))


def test_errors_do_not_list_peoples_data(office):
    records = [record | {"name": f"Name{n}"} for n, record in enumerate(office.records(1, 12))]
    file = office.deliver(records)
    with pytest.raises(TafelwerkError, match="12 different ones") as error:
        office.study(file, columns={"status": "name"})
    assert "Name" + "1" not in str(error.value)

    file.path.write_text(file.path.read_text().split("\n", 1)[1])
    with pytest.raises(TafelwerkError, match="looks like a record") as error:
        office.study(file, header_row=1)
    assert "Name0" not in str(error.value)
    with pytest.raises(TafelwerkError, match="looks like data") as error:
        office.study(file, header_row=1, columns={"status": "x"})
    assert "Name0" not in str(error.value)
