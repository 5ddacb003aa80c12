"""`tafelwerk expose` as a user runs it."""

import io
import resource
import subprocess
import sys
from pathlib import Path

import polars as pl
import pytest
from support import PUBLIC, tafelwerk

HERE = Path(__file__).parent
PERIOD = ("--start", "2016-01-01", "--end", "2020-12-31")


def cells(*arguments, **keywords):
    done = tafelwerk("expose", *arguments, **keywords)
    assert done.returncode == 0, done.stderr
    return pl.read_csv(io.StringIO(done.stdout), infer_schema_length=None), done.stderr


def test_the_boundary_cases(tmp_path):
    by = ["sex", "age", "year", "policy_year"]
    profiled = {"PYTHONPROFILEIMPORTTIME": "1", "TAFELWERK_SCRATCH": str(tmp_path)}
    found, said = cells(HERE / "boundaries.csv", *PERIOD, "--by", ",".join(by), cwd=tmp_path, env=profiled)
    assert found.columns == [*by, "days", "exposure", "initial_exposure", "deaths"]
    assert found.select(*by, "days", "deaths").equals(pl.read_csv(HERE / "boundaries_expected.csv"))
    assert found["exposure"].to_list() == [days / 365.25 for days in found["days"]]
    assert "dagster" not in said
    assert not list(tmp_path.iterdir())


def test_every_flag_reaches_the_engine(office):
    records = office.records(1, 40)
    options = {
        "select": 2,
        "age_basis": "nearest_birthday",
        "exit_day": "uncovered",
        "leap_day": "march_1",
        "death_exposure": "whole_year",
    }
    flags = [part for key, value in options.items() for part in ("--" + key.replace("_", "-"), value)]
    files = [office.deliver(records[10:], "a.csv"), office.deliver(records[:30], "b.parquet")]
    flags += ["--by", "age,policy_year", "--by", "amount", "--bands", "amount=2000", "--combine", "latest"]
    flags += [
        "--cause",
        "cancer",
        "--exclude-cause",
        "accident",
        "--no-amounts",
        "--memory-limit",
        "1GB",
        "--threads",
        1,
    ]
    found, _ = cells(*(file.path for file in files), *PERIOD, *flags)
    options |= {"by": ["age", "policy_year", "amount"], "bands": {"amount": [2000]}, "amounts": False}
    assert found.equals(
        office.study(*files, combine="latest", causes="cancer", exclude_causes="accident", **options).columns
    )


def test_bad_records_stop_it_unless_skipped(tmp_path):
    done = tafelwerk("expose", HERE / "bad_records.csv", *PERIOD)
    assert (done.returncode, done.stdout) == (1, "")
    assert "line 3, column exit_date" in done.stderr
    assert "Traceback" not in done.stderr
    found, said = cells(HERE / "bad_records.csv", *PERIOD, "--on-bad-rows", "skip", "--rejects", tmp_path / "r.csv")
    assert "8 of 11 records (72.73%)" in said
    assert (found["days"].sum(), pl.read_csv(tmp_path / "r.csv").height) == (4695, 8)


def test_the_same_bytes_count_once(tmp_path):
    (tmp_path / "copy.csv").write_bytes((HERE / "boundaries.csv").read_bytes())
    found, said = cells(HERE / "boundaries.csv", tmp_path / "copy.csv", *PERIOD)
    assert "counts once" in said
    assert found["deaths"].sum() == 6


@pytest.mark.parametrize(
    ("flags", "code", "message"),
    [
        (["--start", "2021-01-01"], 2, "before it starts"),
        (["--rejects", "policies.csv"], 2, "files to read"),
        (["absent.csv"], 1, "absent.csv is no file"),
        (["--memory-limit", "1MB"], 1, "--memory-limit"),
    ],
)
def test_mistakes(office, flags, code, message):
    office.deliver(office.records(1, 9))
    done = tafelwerk("expose", "policies.csv", *PERIOD, *flags, cwd=office.folder, env={"COLUMNS": "200"})
    assert (done.returncode, done.stdout) == (code, "")
    assert message in done.stderr
    assert "Traceback" not in done.stderr


def test_a_write_that_fails_is_no_traceback(office):
    file = office.deliver(office.records(1, 2000))
    done = subprocess.run(
        [sys.executable, "-B", "-m", "tafelwerk", "expose", file.path, *PERIOD],
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (4096, 4096)),
        capture_output=True,
        text=True,
    )
    assert (done.returncode, done.stdout) == (1, "")
    assert "Free some space" in done.stderr


@pytest.mark.public_data
@pytest.mark.parametrize(
    ("name", "flags", "records", "deaths"),
    [
        ("MyPortfolio.csv", "--death deceased", 87_090, 4335),
        (
            "sire.csv",
            "--death 1 --death 2 --sex-codes 0=m,1=f "
            "--map birth_date=bi_date --map entry_date=dg_date --map exit_date=ex_date",
            8243,
            4595,
        ),
        ("census_dat.csv", "--map entry_age=age", 20_000, 1816),
    ],
)
def test_public_records(name, flags, records, deaths):
    found, said = cells(PUBLIC / "records" / name, "--start", "1990-01-01", "--end", "2020-12-31", *flags.split())
    assert f"{records:,} of {records:,} records" in said
    assert found["deaths"].sum() == deaths
