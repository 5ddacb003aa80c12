"""Fixed width, Hive folders, and the files of statistics programs."""

import sys
from datetime import date

import polars as pl
import pytest
from policies.extracting import CASES, expose

import tafelwerk

BASE = pl.read_csv(CASES / "base.csv", try_parse_dates=True)
RIGHT = 82_091, 11


def aligned(frame, right=(), gap="  "):
    rows = [frame.columns, *([str(cell or "") for cell in row] for row in frame.rows())]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    pads = [str.rjust if name in right else str.ljust for name in frame.columns]
    return [gap.join(pad(cell, n) for cell, n, pad in zip(row, widths, pads, strict=True)).rstrip() for row in rows]


@pytest.mark.parametrize("gap", [" ", "   "])
def test_fixed_width_with_spaces_in_cells_a_title_a_rule_and_a_footer(tmp_path, gap):
    frame = BASE.with_columns(
        pl.col("status").replace("active", "in force"), amount=pl.format("{},000.00", pl.col("amount") // 1000)
    ).rename({"birth_date": "Date of birth", "exit_date": "Date of exit", "amount": "Sum insured"})
    header, *rows = aligned(frame, right=("policy_id", "Sum insured"), gap=gap)
    (tmp_path / "a.txt").write_text("\n".join(["Export", header, "-" * len(header), *rows, "", "(60 rows affected)"]))
    run = expose(tmp_path / "a.txt")
    assert run.totals == RIGHT and "'in force' (33)" in run.said
    assert run.total("amount_deaths") == (BASE.filter(status="death")["amount"] // 1000 * 1000).sum()


def test_fixed_width_beyond_the_sample(tmp_path):
    many = pl.concat([BASE.filter(status="active")] * 40 + [BASE]).drop("policy_id")
    lines = aligned(many)
    (tmp_path / "a.txt").write_text("\n".join(lines))
    assert tafelwerk.read(tmp_path / "a.txt").frame.drop("amount").equals(many.drop("amount"))
    (tmp_path / "a.txt").write_text("\n".join([*lines, "    " + lines[-1]]))
    assert f"line {len(lines) + 1} does not keep to the columns" in expose(tmp_path / "a.txt").complaints


def test_hive_folders_give_roles_and_keep_equal_files_apart(tmp_path):
    for folder in ("sex=m/region=A%2FB", "sex=f/region=__HIVE_DEFAULT_PARTITION__"):
        (tmp_path / folder).mkdir(parents=True)
        BASE.drop("sex", "policy_id").write_parquet(tmp_path / folder / "0.parquet")
    found = tafelwerk.expose(tmp_path, start="2016-01-01", end="2020-12-31", by=["sex", "age", "region"]).frame
    totals = found.group_by("sex", "region").agg(pl.sum("days", "deaths")).sort("sex")
    assert totals.rows() == [("f", "", *RIGHT), ("m", "A/B", *RIGHT)]


def test_a_query_may_drop_a_whole_piece_but_not_all(tmp_path):
    (tmp_path / "q.sql").write_text("FROM delivery WHERE product = 'A'")
    run = expose(CASES / "hive", "--prepare", tmp_path / "q.sql")
    assert run.totals == expose(CASES / "hive/product=A").totals and "+ 40 excluded" in run.said
    assert "leaves none of the 40 rows" in expose(CASES / "hive/product=B", "--prepare", tmp_path / "q.sql").complaints


@pytest.mark.parametrize("suffix", [".dta", ".sav", ".xpt"])
def test_statistics_programs(tmp_path, suffix):
    readstat = pytest.importorskip("polars_readstat")
    codes = BASE.with_columns(
        pl.col("policy_id").cast(pl.Float64), status=(pl.col("status") == "death").cast(pl.Float64)
    )
    codes = codes.rename({"policy_id": "id", "birth_date": "dob", "entry_date": "entry", "exit_date": "exit"})
    (readstat.write_xpt if suffix == ".xpt" else readstat.write_readstat)(codes, tmp_path / f"a{suffix}")
    # The archive does not keep every suffix.
    file = (tmp_path / f"a{suffix}").rename(tmp_path / "a")
    assert expose(file, "--death", "1").totals == RIGHT
    assert tafelwerk.read(file).frame["birth_date"].equals(BASE["birth_date"])
    file.write_bytes(file.read_bytes()[:-1500])
    assert "export it again" in expose(file, "--death", "1").complaints


def test_without_the_extra_the_error_names_it(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "polars_readstat", None)
    (tmp_path / "a.sas7bdat").write_bytes(b"\0" * 12 + b"\xc2\xea\x81\x60" + b"\0" * 100)
    assert "by SAS. Install Tafelwerk with its extra `readstat`" in expose(tmp_path / "a.sas7bdat").complaints


@pytest.mark.parametrize(
    ("unit", "born"), [("tm", (1955, 5, 15)), ("tq", (1955, 5, 17)), ("th", (1955, 4, 2)), ("ty", (1955, 7, 1))]
)
def test_statas_dates_by_month_and_longer(tmp_path, unit, born):
    frame = BASE.with_columns(birth_date=date(1955, 5, 3)).to_pandas()
    frame.to_stata(tmp_path / "a.dta", write_index=False, convert_dates={"birth_date": unit})
    assert set(tafelwerk.read(tmp_path / "a.dta").frame["birth_date"]) == {date(*born)}
