"""Every export reads back to the published figures, and text stays text."""

import csv
import io
import sys
import xml.etree.ElementTree as ET
import zipfile
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal
from pymort import MortXML
from small_project import cells, deliver, refresh, start
from support import tafelwerk

from tafelwerk import TafelwerkError
from tafelwerk.cli import main
from tafelwerk.readers.options import ReadOptions
from tafelwerk.readers.read import read
from tafelwerk.report.exports import files as exports
from tafelwerk.report.exports import xtbml
from tafelwerk.report.exports.delimited import as_csv
from tafelwerk.report.exports.workbook import sheet_names
from tafelwerk.tables import KINDS, Table

SHEET = "{http://schemas.openxmlformats.org/spreadsheetml/2006/main}"


@pytest.fixture
def export(every_kind, tmp_path, monkeypatch, capsys):
    """Run the command in this process, in an empty folder. Gives its exit code, stdout and stderr."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments, project=every_kind.root):
        monkeypatch.setattr(sys, "argv", ["tafelwerk", "export", "study", "--project", str(project), *arguments])
        with pytest.raises(SystemExit) as stop:
            main()
        return stop.value.code, *capsys.readouterr()

    return run


def assert_same(frame, table, *, apostrophes=False):
    """To the last bit."""
    frame = frame[:, table.frame.columns]
    # The reader leaves a flag as the text that it finds.
    flags = [column.name for column in table.frame if column.dtype == pl.Boolean]
    frame = frame.with_columns(pl.col(flags).cast(pl.String).str.to_lowercase() == "true")
    if apostrophes and "product" in frame.columns:
        frame = frame.with_columns(pl.col("product").str.strip_prefix("'"))
    keys = list(table.keys)
    assert_frame_equal(frame.cast(table.frame.schema).sort(keys), table.frame.sort(keys), check_exact=True)


def test_the_release_has_every_kind(every_kind):
    assert {table.kind for table in every_kind.release.tables().values()} == set(KINDS)


@pytest.mark.parametrize("flags", [(), ("--german",)])
def test_csv_reads_back(every_kind, export, flags):
    code, out, _ = export("--format", "csv", "--out", "out", *flags)
    tables = every_kind.release.tables()
    assert code == 0 and out.split() == [str(Path("out", f"{name}.csv")) for name in tables]
    for name, table in tables.items():
        frame = read(f"out/{name}.csv", kind=table.kind).frame
        frame.columns = [column.removeprefix("'") for column in frame.columns]
        assert_same(frame, table, apostrophes=True)


def test_the_workbook_reads_back(every_kind, export):
    assert export("--out", "book.xlsx")[0] == 0
    tables = every_kind.release.tables()
    for name, sheet in sheet_names(tables).items():
        assert_same(read("book.xlsx", ReadOptions(sheet=sheet), kind=tables[name].kind).frame, tables[name])
    checks, lineage = (pl.read_excel("book.xlsx", sheet_name=name) for name in ("Checks", "Lineage"))
    manifest = every_kind.release.manifest
    assert sorted(checks["verdict"]) == sorted(check["message"] for check in manifest["checks"])
    assert {file["sha256"] for file in manifest["inputs"]} | {every_kind.markup} <= set(lineage["value"])


def test_the_workbook_holds_numbers_and_text_but_no_formula_or_link(every_kind, export, tmp_path):
    export("--out", "book.xlsx", "--table", "rates", "--table", "figures")
    with zipfile.ZipFile("book.xlsx") as book:
        parts = {name: ET.fromstring(book.read(name)) for name in book.namelist()}
    assert not [e for part in parts.values() for e in part.iter() if e.tag in (f"{SHEET}f", f"{SHEET}hyperlink")]
    rows = list(parts["xl/worksheets/sheet1.xml"].iter(f"{SHEET}row"))[1:]
    assert {tuple(cell.get("t") for cell in row) for row in rows} == {("s", None, None)}
    assert set(pl.read_excel("book.xlsx", sheet_name="figures")["product"]) == set(every_kind.products)
    export("--out", "again.xlsx", "--table", "rates", "--table", "figures")
    assert (tmp_path / "again.xlsx").read_bytes() == (tmp_path / "book.xlsx").read_bytes()


def test_german_csv_is_what_german_excel_writes():
    frame = pl.DataFrame({"name": ["=1+1", "Müller; A", "\t@x"], "+n": [-1234.5, 1e-7, None], "k": [-3, 12345, 0]})
    content = as_csv([Table("values", frame)], german=True)
    assert content.decode() == "\ufeffname;'+n;k\r\n'=1+1;-1234,5;-3\r\n\"Müller; A\";0,0000001;12345\r\n'\t@x;;0\r\n"


def test_no_csv_text_starts_like_a_formula(every_kind):
    header, *rows = csv.reader(io.StringIO(as_csv([every_kind.release.table("figures")]).decode()))
    assert header[2] == "'=cost<b>"
    assert not [row for row in rows if row[1][0] in "=+-@"]
    assert min(float(row[2]) for row in rows) < 0


def test_one_csv_file_takes_tables_of_one_shape(every_kind, export):
    assert export("--out", "both.csv", "--table", "rates", "--table", every_kind.long_name)[0] == 0
    for name in ("rates", every_kind.long_name):
        assert_same(read("both.csv").frame.filter(table=name), every_kind.release.table(name))
    code, _, error = export("--out", "all.csv")
    assert code == 1 and "Give a folder" in error


def test_pymort_reads_xtbml(every_kind, export):
    code, _, error = export("--format", "xtbml", "--out", "out")
    assert code == 0 and "Left out: XTbML cannot hold 'shift'" in error

    def values(name):
        document = MortXML.from_path(f"out/{name}_f.xml")
        assert document.ContentClassification.TableName == f"{every_kind.markup}: {name}, Female"
        return [table.Values["vals"].to_dict() for table in document.Tables]

    def rows(name):
        return every_kind.release.table(name).where(sex="f").frame.to_dicts()

    assert values("rates") == [{row["age"]: row["q"] for row in rows("rates")}]
    assert values("generations") == [{(row["age"], row["birth_year"]): row["q"] for row in rows("generations")}]
    assert values("trend") == [pytest.approx({row["age"]: 1 - np.exp(-row["F"]) for row in rows("trend")}, abs=1e-15)]
    select, ultimate = values("selected")
    q = {(row["policy_year"], row["age"]): row["q"] for row in rows("selected")}
    assert [select[35, 1], select[35, 2], ultimate[37]] == [q[1, 35], q[2, 36], q[3, 37]]
    assert len(select) + len(ultimate) == len(q)


@pytest.mark.parametrize("name", ["rates", "generations", "selected", "one_select_year", "trend"])
def test_xtbml_reads_back(every_kind, export, name):
    table = every_kind.release.table(name)
    export("--format", "xtbml", "--out", "out", "--table", name)
    export("--out", "one.xml", "--table", name)
    export("--out", "all.xml")
    frames = [pl.concat(read(f"out/{name}_{sex}.xml").frame for sex in "mf"), read("one.xml").frame]
    if name == "trend":
        # F goes through 1 - exp(-F) and back.
        for frame in frames:
            assert_frame_equal(frame.sort(table.keys)[:, table.frame.columns], table.frame, rel_tol=1e-15, abs_tol=0)
        with pytest.raises(TafelwerkError, match="Choose one"):
            read("all.xml", ReadOptions(sheet="trend")).frame["F"]
    else:
        for frame in (*frames, read("all.xml", ReadOptions(sheet=name)).frame):
            assert_same(frame, table)


def test_select_rates_from_before_birth_are_left_out(every_kind):
    frame = pl.DataFrame({"sex": "m", "policy_year": [1, 1, 2, 2, 3, 3], "age": [0, 1] * 3, "q": np.arange(1, 7) / 10})
    table = Table("select", frame, name="selected")
    select, ultimate = MortXML(xtbml.as_xtbml([table], every_kind.release.manifest).decode()).Tables
    assert xtbml.before_birth(table) == 1
    assert select.Values["vals"].to_dict() == {(0, 1): 0.1, (1, 1): 0.2, (0, 2): 0.4}
    assert ultimate.Values["vals"].to_dict() == {0: 0.5, 1: 0.6}


@pytest.mark.parametrize(
    ("arguments", "code", "said"),
    [
        (("--out", "x.csv", "--format", "xlsx"), 2, "cannot hold xlsx"),
        (("--out", "x.xls", "--format", "xlsx"), 2, "cannot hold xlsx"),
        (("--out", "folder"), 2, "choose xlsx"),
        (("--out", "x.xlsx", "--german"), 2, "only CSV"),
        (("--out", "x.xlsx", "--table", "ratse"), 1, "Did you mean 'rates'?"),
        (("--out", "x.xlsx", "--release", "7"), 1, "no release 7"),
        (("--out", "x.xml", "--table", "shift"), 1, "Export it as xlsx or csv"),
        (("--out", "x.xml", "--table", "trend", "--table", "rates"), 1, "cannot share"),
    ],
)
def test_a_refusal_says_why_and_writes_nothing(export, tmp_path, arguments, code, said):
    result = export(*arguments)
    assert result[0] == code and said in " ".join(result[2].split())
    assert not list(tmp_path.iterdir())


def test_nothing_is_written_into_a_release(every_kind, export):
    assert export("--out", str(every_kind.release.folder / "x.xlsx"))[0] == 2


def test_a_failed_export_leaves_the_old_files(tmp_path):
    (tmp_path / "old.csv").write_bytes(b"old")
    with pytest.raises(TafelwerkError, match="cannot be written"):
        exports.write({tmp_path / "old.csv": b"new", tmp_path / "old.csv" / "below_a_file.csv": b"new"})
    assert {path.name: path.read_bytes() for path in tmp_path.iterdir()} == {"old.csv": b"old"}


def test_the_commands_export_and_read_an_earlier_release(tmp_path, export):
    root = start(tmp_path / "project")
    first = refresh(root)[0]
    deliver(root, "two.csv", cells(2))
    second = refresh(root)[0]
    assert export("--out", "newest.csv", "--table", "first_order", project=root)[0] == 0
    assert_same(pl.read_csv("newest.csv"), second.table("first_order"))
    assert tafelwerk("export", "study", "--release", 1, "--out", "first.xlsx", cwd=root).returncode == 0
    printed = tafelwerk("read", "first.xlsx", "--sheet", "first_order", cwd=root).stdout
    assert_same(pl.read_csv(io.StringIO(printed)), first.table("first_order"))
    assert not first.table("first_order").frame.equals(second.table("first_order").frame)
