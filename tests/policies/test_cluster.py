"""A local Dask cluster of two worker processes gives the cells of one machine."""

import os
import signal
import socket
from datetime import date

import pytest
from policies.extracting import known_on, portfolio, write
from policies.test_persons import people

from tafelwerk.delivery import Delivery, DeliveryError
from tafelwerk.errors import TafelwerkError
from tafelwerk.policies import cluster as cluster_module

distributed = pytest.importorskip("distributed")
OPTIONS = {"by": ("sex", "age", "policy_year"), "on_bad_rows": "skip", "portfolio": True}


@pytest.fixture(scope="module")
def cluster():
    with distributed.LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        worker_dashboard_address=None,
        scheduler_kwargs={"dashboard": False},
    ) as cluster:
        yield cluster


@pytest.fixture
def files(office):
    # Neighbouring files share policies, and the numbers spread over both shards.
    return [
        office.deliver([r | {"policy_id": r["policy_id"] * 9} for r in office.records(n, 40, first_id=30 * n)], name)
        for n, name in enumerate(["a.csv", "b.parquet", "c.csv", "d.parquet"])
    ]


def outcome(result):
    return result.columns.rows(), result.findings, result.checks, result.in_force and sorted(result.in_force.rows)


@pytest.mark.parametrize("combine", ["append", "latest"])
def test_the_cells_are_identical(office, files, cluster, monkeypatch, tmp_path, combine):
    alone = office.study(*files, combine=combine, **OPTIONS)
    office.study(*files[:2], combine=combine, cache=tmp_path / "cache", **OPTIONS)
    monkeypatch.setenv("TAFELWERK_SCHEDULER", cluster.scheduler_address)
    assert outcome(office.study(*files, combine=combine, cache=tmp_path / "cache", **OPTIONS)) == outcome(alone)
    assert office.log[0].startswith("Using 2 Dask workers")
    monkeypatch.delenv("TAFELWERK_SCHEDULER")
    assert outcome(office.study(*files, combine=combine, cache=tmp_path / "cache", **OPTIONS)) == outcome(alone)
    assert not any(line.startswith("Read ") for line in office.log)


@pytest.mark.slow
@pytest.mark.parametrize("combine", ["append", "latest", "snapshots"])
def test_claims_a_query_and_days_of_extract_give_the_same(office, cluster, monkeypatch, tmp_path, combine):
    policies = [policy | {"policy_id": 9 * policy["policy_id"]} for policy in portfolio(1)]
    files = []
    for number, year in enumerate((2018, 2019, 2020)):
        listed = [p | {"lapse_date": p["exit_date"] if p["status"] == "lapse" else None} for p in policies]
        if combine == "append":
            listed = listed[number::3]
        else:
            listed = [p for p in known_on(date(year, 12, 31), listed) if p["status"] == "active"]
        name = f"part={number}/{year}.csv"
        files.append(Delivery(name, write(tmp_path / name, listed, ("exit_date", "status")), name))
    claims = [{"Nr": p["policy_id"], "dod": p["exit_date"]} for p in policies if p["status"] == "death"]
    (tmp_path / "q.sql").write_text("SELECT *, term AS expiry_date FROM delivery WHERE amount::INTEGER > 5000")
    options = {
        "combine": combine,
        "by": ("age", "policy_year", "part"),
        "on_bad_rows": "skip",
        "claims": write(tmp_path / "claims.csv", claims),
        "claims_columns": {"policy_id": "Nr"},
        "prepare": tmp_path / "q.sql",
        "as_of": "name",
        "end": date(2020, 12, 31) if combine == "append" else "latest",
        "reporting_lag": 3,
        "ignore": "term",
        "in_force": "active",
    }
    alone = office.study(*files, **options)
    monkeypatch.setenv("TAFELWERK_SCHEDULER", cluster.scheduler_address)
    assert outcome(office.study(*files, **options)) == outcome(alone)
    assert office.log[0].startswith("Using 2 Dask workers") and alone.findings["deaths"] > 5


def test_persons_are_joined_alike(office, cluster, monkeypatch):
    records = people(9)
    records.append(records[1] | {"policy_id": 999, "birth_date": date(1929, 1, 1)})
    files = office.deliver(records[::2]), office.deliver(records[1::2], "b.parquet")
    options = {**OPTIONS, "count": "persons", "max_amount": 20_000}
    alone = office.study(*files, **options)
    monkeypatch.setenv("TAFELWERK_SCHEDULER", cluster.scheduler_address)
    assert outcome(office.study(*files, **options)) == outcome(alone)
    assert office.log[0].startswith("Using 2 Dask workers")
    assert alone.findings["rejected"] and alone.findings["persons_with_several_policies"] > 5


def test_an_error_on_a_worker_names_its_file(office, cluster, monkeypatch):
    monkeypatch.setenv("TAFELWERK_SCHEDULER", cluster.scheduler_address)
    with pytest.raises(DeliveryError, match="no column 'smoker'") as error:
        office.study(office.deliver(office.records(1, 9)), by=["smoker"])
    assert error.value.name == "policies.csv"


def test_a_worker_killed_midway_changes_nothing(office, files, cluster, monkeypatch):
    alone = office.study(*files, **OPTIONS)
    killed = []

    class Killing(list):
        def append(self, line):
            if line.startswith("Read a.csv"):
                busy = max(cluster.scheduler.workers.values(), key=lambda worker: len(worker.processing))
                killed.append(cluster.workers[busy.name].pid)
                os.kill(killed[0], signal.SIGKILL)

    office.log = Killing()
    monkeypatch.setenv("TAFELWERK_SCHEDULER", cluster.scheduler_address)
    assert outcome(office.study(*files, **OPTIONS)) == outcome(alone)
    assert killed[0] not in [worker.pid for worker in cluster.workers.values()]


def test_no_scheduler_at_the_address(office, monkeypatch):
    monkeypatch.setattr(cluster_module, "SECONDS_TO_CONNECT", 0.2)
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        monkeypatch.setenv("TAFELWERK_SCHEDULER", f"tcp://127.0.0.1:{silent.getsockname()[1]}")
        with pytest.raises(TafelwerkError, match="no Dask scheduler at"):
            office.study(office.deliver(office.records(1, 9)))
