"""Policy records: one date format a column, and large files that go straight into DuckDB."""

import datetime
import random
import subprocess
import sys
from decimal import Decimal

import polars as pl
import pytest
from readers.saving import as_gzip, as_text, as_xlsx, read_text

from tafelwerk.db import connect
from tafelwerk.errors import TafelwerkError
from tafelwerk.readers.options import ReadOptions
from tafelwerk.readers.records.scan import scan_records, with_records

DAY = datetime.date


def births(folder, *values, **options):
    text = "sex;birth_date\n" + "".join(f"m;{value}\n" for value in values)
    return read_text(folder, text, **options).frame["birth_date"].to_list()


def scanned(folder, content, select, **options):
    path = folder / "records [1].csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    with connect() as connection:

        def work(scan):
            return scan, connection.sql(f"SELECT {select(scan)} FROM {scan.relation}").fetchall()

        return with_records(connection, path, ReadOptions(**options), work, name="r.csv", scratch=folder / "scratch")


@pytest.mark.parametrize(
    "values, message",
    [
        (["01/02/1960", "03/04/1961"], r"'01/02/1960' is ambiguous.*DD/MM/YYYY.*MM/DD/YYYY"),
        (["01021960"], r"is ambiguous.*DDMMYYYY"),
        (["13/02/1960", "02/13/1961"], r"mixes orders of day and month"),
        (["1960.5", "1961.11"], r"'1960.5' is ambiguous: a year and a month, or a decimal year"),
        (["3650", "1200", "9000"], r"numbers of days.*days_since_1960.*days_since_1970.*excel"),
        (["-3650", "1200", "9000"], r"'-3650' is no Excel serial number"),
        (["130260", "140260", "150260"], r"in no usual format.*date_format"),
        (["1960-01-13", "1960-01-14", "01/02/1960"], r"line 4, column 'birth_date': '01/02/1960' is no valid"),
        (["1960-01-13", "60-01-14"], r"line 3.*'60-01-14' is no valid"),
        (["30.02.1955"], r"line 2.*'30.02.1955' is no valid"),
    ],
)
def test_dates_in_doubt(tmp_path, values, message):
    with pytest.raises(TafelwerkError, match=message):
        births(tmp_path, *values)


def test_what_settles_the_order_of_day_and_month(tmp_path):
    assert births(tmp_path, "01/02/1960", date_format="MM/DD/YYYY") == [DAY(1960, 1, 2)]
    assert births(tmp_path, "01/02/1960", date_format="%d/%m/%Y") == [DAY(1960, 2, 1)]
    assert births(tmp_path, "01.02.1960") == [DAY(1960, 2, 1)]
    assert births(tmp_path, "01/01/1960", "2/2/1961") == [DAY(1960, 1, 1), DAY(1961, 2, 2)]
    assert births(tmp_path, "1960", date_format="decimal_year") == [DAY(1960, 1, 1)]
    assert births(tmp_path, "59", "61", "2958465") == [DAY(1900, 2, 28), DAY(1900, 3, 1), DAY(9999, 12, 31)]
    assert births(tmp_path, "1. März 1960", "14 juillet 1961") == [DAY(1960, 3, 1), DAY(1961, 7, 14)]
    assert read_text(tmp_path, "birth_date,entry_date\n1960.5,2000").frame.rows() == [
        (DAY(1960, 7, 2), DAY(2000, 1, 1))
    ]
    other = read_text(tmp_path, "birth_date,entry_date,exit_date\n02/25/1960,03/01/2000,2010-04-05")
    assert other.frame.row(0)[1:] == (DAY(2000, 3, 1), DAY(2010, 4, 5))
    assert "Dates in 'entry_date' are MM/DD/YYYY, as in 'birth_date'." in other.notes


@pytest.mark.parametrize(
    "values, days",
    [
        (["1960", "1701"], [(1960, 7, 1), (1701, 7, 1)]),
        (["1960.05", "1961.1", "1962.11"], [(1960, 5, 15), (1961, 10, 15), (1962, 11, 15)]),
        (["1960,01", "1961,10"], [(1960, 1, 15), (1961, 10, 15)]),
        (["1960-05", "1961-12"], [(1960, 5, 15), (1961, 12, 15)]),
        (["5/1960", "12/1961"], [(1960, 5, 15), (1961, 12, 15)]),
        (["051960", "121961"], [(1960, 5, 15), (1961, 12, 15)]),
        (["Mai 1960", "Dec-1961"], [(1960, 5, 15), (1961, 12, 15)]),
        (["1765.5", "1799.25"], [(1765, 7, 2), (1799, 4, 2)]),
        (["17650513"], [(1765, 5, 13)]),
        (["5131960", "12011961"], [(1960, 5, 13), (1961, 12, 1)]),
        (["21916", "14611"], [(1960, 1, 1), (1940, 1, 1)]),
    ],
)
def test_coarse_old_and_numeric_dates(tmp_path, values, days):
    assert births(tmp_path, *values) == [DAY(*day) for day in days]


def test_days_from_a_stated_origin(tmp_path):
    assert births(tmp_path, "-365", "1", date_format="days_since_1960") == [DAY(1959, 1, 1), DAY(1960, 1, 2)]
    assert births(tmp_path, "-365", "1", date_format="days_since_1970") == [DAY(1969, 1, 1), DAY(1970, 1, 2)]


def test_one_row_deep_in_a_large_file_settles_the_column(tmp_path):
    values = ["01/02/1960"] * 3000
    assert births(tmp_path, *values, "01/13/1960", *values)[0] == DAY(1960, 1, 2)
    with pytest.raises(TafelwerkError, match="mixes orders"):
        births(tmp_path, "13/01/1960", *values, "01/13/1960", *values)


def test_headers_that_end_in_a_format_or_a_currency(tmp_path):
    text = "Geburtsdatum (TT.MM.JJJJ);Versicherungssumme in EUR\n01.02.1960;1.000,5"
    assert read_text(tmp_path, text).frame.to_dicts() == [{"birth_date": DAY(1960, 2, 1), "amount": Decimal("1000.5")}]


def test_a_workbook_that_counts_from_1904(tmp_path):
    content = as_xlsx({"A": [["birth_date", "entry_date"], [DAY(1960, 7, 1), 36526]]}, date_1904=True)
    assert read_text(tmp_path, content).frame.rows() == [(DAY(1960, 7, 1), DAY(2004, 1, 2))]


def test_blank_and_unreadable_cells_can_be_told_apart(tmp_path):
    cells = ["", " ", "NULL", "NA", "0000-00-00", "1955-02-30", "infinity", "#N/A", "9999-12-31", " 2020-1-5 "]
    text = "birth_date,exit_date\n" + "1960-01-01,2020-01-01\n" * 9 + "".join(f"1960-01-01,{c}\n" for c in cells)
    _, rows = scanned(tmp_path, text, lambda scan: f"{scan.typed['exit_date']}, {scan.blank('exit_date')}")
    assert rows[9:] == [(None, True)] * 5 + [(None, False)] * 3 + [(DAY(9999, 12, 31), False), (DAY(2020, 1, 5), False)]


def test_amounts_and_entry_ages(tmp_path):
    def values(role, *cells, **options):
        text = f"birth_date;{role}\n" + "".join(f"1960-01-01;{cell}\n" for cell in cells)
        return [value for (value,) in scanned(tmp_path, text, lambda scan: scan.typed[role], **options)[1]]

    assert values("amount", "1.000", "12,50 €", "1_0", "1e30") == [1000, Decimal("12.5"), None, None]
    assert values("amount", "100.000", decimal=",") == [100000]
    assert values("amount", "1,000", "12.5", "1_0", "inf") == [1000, Decimal("12.5"), None, None]
    with pytest.raises(TafelwerkError, match=r"column 'amount': '100.000' is ambiguous"):
        values("amount", "500", "100.000")
    whole = ["500"] * 2000
    assert values("amount", *whole, "1.234", "1.234,5", *whole)[2000:2002] == [None, Decimal("1234.5")]
    assert values("entry_age", "40", "41,0", "41,5", "0x10") == [40, 41, None, None]


def test_any_column_as_a_number(tmp_path):
    text = "birth_date;bmi\n" + "".join(f"1960-01-01;{cell}\n" for cell in ("21,5", "1.000", "NA", "inf"))
    _, rows = scanned(tmp_path, text, lambda scan: f"{scan.number('bmi')}, {scan.blanks['bmi']}")
    assert rows == [(21.5, False), (1000, False), (None, True), (None, False)]


def test_parquet_columns_are_read_as_they_are(tmp_path):
    midnight = pl.Series([datetime.datetime(2020, 1, 1)]).dt.replace_time_zone("Europe/Berlin")
    frame = pl.DataFrame({"Id": [7], "birth_date": [DAY(1960, 1, 1)], "entry_date": midnight, "exit_date": [20201231]})
    frame.write_parquet(tmp_path / "r*.parquet")
    frame.write_parquet(tmp_path / "rr.parquet")
    with connect() as connection:
        scan = scan_records(connection, tmp_path / "r*.parquet", ReadOptions(sex="f"), name="r", scratch=tmp_path)
        rows = connection.sql(f"SELECT {', '.join(scan.typed.values())} FROM {scan.relation}").fetchall()
    assert rows == [(7, "f", DAY(1960, 1, 1), DAY(2020, 1, 1), DAY(2020, 12, 31))]
    assert scan.integer_id and scan.typed["birth_date"] == '"birth_date"'


@pytest.fixture(scope="module")
def large():
    generator = random.Random(1)
    rows = [
        [f"{n:06}", generator.choice("mf"), DAY(1950, 1, 1) + datetime.timedelta(generator.randrange(9999)), "x"]
        for n in range(3000)
    ]
    rows[1500][3] = "two\nlines"
    return rows, as_text([["policy_id", "sex", "birth_date", "note"], *rows])


def at_record(number, extra):
    return lambda text: text.replace(f"\n{number:06},", f"\n{extra}{number:06},")


#: How a large file is changed, whether DuckDB still reads it in place, and the line of its last record.
CHANGES = {
    "clean": (str, True, 3002),
    "byte-order mark and CRLF": (lambda text: "\ufeff" + text.replace("\n", "\r\n"), True, 3002),
    "empty line": (at_record(2000, "\n"), True, 3003),
    "padded cells": (lambda text: text.replace(",m,", ", M ,"), True, 3002),
    "gzip": (as_gzip, False, 3002),
    "utf-16": (lambda text: text.encode("utf-16"), False, 3002),
    "title": (lambda text: 'Export "neu"\n\n' + text, False, 3004),
    "footer": (lambda text: text + "\n(3000 rows affected)\n", False, 3002),
    "total": (lambda text: text + "Summe,,,3000\n", False, 3002),
    "row of delimiters": (at_record(2000, ",,,\n"), False, 3003),
    "line of spaces": (at_record(2000, "   \n"), False, 3003),
    "subtotal": (at_record(2000, "Zwischensumme,,,2000\n"), False, 3003),
    "second header": (at_record(2000, "policy_id,sex,birth_date,note\n"), False, 3003),
    "one CRLF": (lambda text: text.replace("x\n002000", "x\r\n002000"), False, 3002),
}


@pytest.mark.parametrize("change", CHANGES)
def test_a_large_file_gives_the_same_records_and_their_lines(tmp_path, large, change):
    rows, text = large
    rewrite, in_place, last_line = CHANGES[change]
    scan, found = scanned(tmp_path, rewrite(text), lambda scan: ", ".join(scan.typed.values()))
    assert found == [tuple(row[:3]) for row in rows]
    assert (tmp_path / "scratch").exists() != in_place
    assert scan.lines([2999, 1501])[0] == last_line
    assert scan.lines([1501])[0] - scan.lines([1500])[0] == 2


def test_a_code_page_that_shows_only_after_the_first_megabyte(tmp_path):
    plain = "1960-01-01,aktiv" + " " * 500 + "\n"
    text = "birth_date,status\n" + plain * 2500 + "1960-01-01,gekündigt\n" + plain * 100
    scan, found = scanned(tmp_path, text.encode("cp1252"), lambda scan: scan.typed["status"])
    assert found[2499:2501] == [("aktiv",), ("gekündigt",)] and "cp1252" in scan.notes[0]


@pytest.mark.parametrize(
    "rewrite, message",
    [
        (at_record(2000, "1,m,1960-01-01,a,b\n"), "line 2003: 5 cells"),
        (at_record(2000, "1,m\n"), "line 2003: 2 cells"),
        (at_record(2000, '1,m,1960-01-01,"a\n'), "line 2003: a quotation mark"),
        (lambda text: text + "003000", "line 3003: 1 cell.*cut off"),
        (lambda text: as_gzip(text)[:-2000], "cannot be read"),
    ],
)
def test_a_broken_large_file_is_refused_with_its_line(tmp_path, large, rewrite, message):
    with pytest.raises(TafelwerkError, match=message):
        scanned(tmp_path, rewrite(large[1]), lambda scan: scan.typed["sex"])


def test_headers_stay_text(tmp_path):
    header = "x\"); DROP TABLE t; --{{ 1 }}'"
    rows = [["birth_date", header, "Note", "note", None], [DAY(1960, 1, 1), "a", "b", "c", "d"]]
    frame = read_text(tmp_path, as_text(rows)).frame
    assert frame.columns == ["birth_date", header, "Note", "note_4", "column_5"] and frame.row(0)[1:] == tuple("abcd")


def test_scanning_records_imports_no_dataframe_library():
    code = "import sys, tafelwerk.readers.records; print({'polars', 'numpy', 'pyarrow'} & set(sys.modules))"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "set()\n"
