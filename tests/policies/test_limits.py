"""Limits on memory and threads, spilling, and progress."""

import pytest

from tafelwerk import db
from tafelwerk.errors import TafelwerkError
from tafelwerk.policies import workspace


def settings():
    with db.connect() as connection:
        return dict(connection.execute("SELECT name, value FROM duckdb_settings()").fetchall())


def test_the_limits_follow_the_environment(monkeypatch):
    monkeypatch.setenv("TAFELWERK_MEMORY_LIMIT", "400 MiB")
    monkeypatch.delenv("TAFELWERK_THREADS", raising=False)
    assert (settings()["memory_limit"], settings()["threads"]) == ("250.0 MiB", "1")
    monkeypatch.setenv("TAFELWERK_THREADS", "3")
    assert settings()["threads"] == "3"


def test_the_default_leaves_the_machine_room(monkeypatch):
    monkeypatch.delenv("TAFELWERK_MEMORY_LIMIT", raising=False)
    monkeypatch.delenv("TAFELWERK_THREADS", raising=False)
    assert db.size_in_bytes(settings()["memory_limit"]) < 4 * 2**30


@pytest.mark.parametrize(
    ("name", "value"), [("MEMORY_LIMIT", "2"), ("THREADS", "0"), ("THREADS", "many"), ("SCRATCH", "no/such/folder")]
)
def test_a_wrong_setting_is_named(monkeypatch, name, value):
    monkeypatch.setenv(f"TAFELWERK_{name}", value)
    with pytest.raises(TafelwerkError, match=f"TAFELWERK_{name}"):
        db.connect()


def test_what_exceeds_the_memory_spills_into_the_scratch_folder(monkeypatch, tmp_path):
    monkeypatch.setenv("TAFELWERK_MEMORY_LIMIT", "32MiB")
    monkeypatch.setenv("TAFELWERK_SCRATCH", str(tmp_path))
    with db.connect() as connection:
        connection.execute("CREATE TEMP TABLE large AS SELECT hash(range) FROM range(4_000_000)")
        assert list(tmp_path.glob("tafelwerk-spill-*/*"))
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("combine", ["append", "latest"])
def test_work_cut_into_pieces_for_lack_of_memory_gives_the_same(office, monkeypatch, combine):
    files = [
        office.deliver(
            [r | {"policy_id": f"P{r['policy_id']}"} for r in office.records(n, 40, first_id=20 * n)], f"{n}.csv"
        )
        for n in range(2)
    ]
    whole = office.study(*files, combine=combine, on_bad_rows="skip", amounts=False)
    monkeypatch.setenv("TAFELWERK_MEMORY_LIMIT", "800MiB")
    monkeypatch.setattr(workspace, "BYTES_PER_GROUP", 30 * 2**20)
    pieces = office.study(*files, combine=combine, on_bad_rows="skip", amounts=False)
    assert pieces.columns.equals(whole.columns)
    assert pieces.findings == whole.findings
    assert whole.findings["records"] - whole.findings["rejected"] - whole.findings["later_spells"] == 60


def test_long_work_reports_its_progress(office, monkeypatch):
    monkeypatch.setattr(workspace, "SECONDS_BETWEEN_REPORTS", 0.001)
    office.study(office.deliver(office.records(1)))
    assert any(line.startswith("Exposing policies.csv") for line in office.log)
