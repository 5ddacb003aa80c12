"""Users' tables: what is ambiguous, what is unreadable, and what must not be taken for something else."""

import io
from pathlib import Path

import polars as pl
import pytest
import xlsxwriter
from readers.saving import as_parquet, as_xlsx, read_text
from support import tafelwerk

from tafelwerk.errors import TafelwerkError
from tafelwerk.readers.options import ReadOptions
from tafelwerk.readers.read import read

XLS = Path(__file__).parents[1] / "excel97.xls"


@pytest.mark.parametrize("delimiter", [";", "\t", ","])
def test_a_point_that_could_stand_between_thousands_stops_the_reading(tmp_path, delimiter):
    text = "age,exposure,deaths\n40,987,1\n41,1.234,2\n".replace(",", delimiter)
    with pytest.raises(TafelwerkError, match=r"line 3, column 'exposure': '1.234' is ambiguous.*--decimal"):
        read_text(tmp_path, text)
    assert read_text(tmp_path, text, decimal=",").frame["exposure"].to_list() == [987, 1234]
    assert read_text(tmp_path, text, decimal=".").frame["exposure"].to_list() == [987, 1.234]


@pytest.mark.parametrize(
    "text, exposure",
    [
        ("age;exposure;deaths\n40;1.234;1\n41;12.5;1", 1.234),
        ("age;exposure;deaths\n40;1.234;1\n41;0.125;1", 1.234),
        ("age;exposure;deaths\n40;1.234;1\n41;12,5;1", 1234),
        ("age;exposure;deaths\n40;1.234;1\n41;1.000.000;1", 1234),
        ("age;exposure;deaths\n40;1.234;0,5", 1234),
        ("age,exposure,deaths\n40,1.234,1\n41,2.345,1", 1.234),
    ],
)
def test_another_value_settles_the_decimal_mark(tmp_path, text, exposure):
    assert read_text(tmp_path, text).frame["exposure"][0] == exposure


@pytest.mark.parametrize(
    "text, message",
    [
        ("age;q\n40;0,001\n41;0.002", r"line 3, column 'q' mixes decimal points and commas"),
        ("Titel\n\nage;q\n40;0,001\n\n41;0,0O2", r"file.csv, line 6, column 'q': '0,0O2' is no number"),
        ("age,q\n40,0.001\n41,nan", r"line 3, column 'q': 'nan' is no number"),
        ("age,q\n40,0.001\n41,1e999", r"line 3, column 'q': '1e999' is no number"),
        ("age;exposure;deaths\n40;12.34.5;1", r"'12.34.5' is no number"),
        ("age,exposure,deaths\n40,5%,1", r"'5%' is no number"),
        ("age,q\n40,0,001\n41,0,002", r"line 2: 3 cells.*header has 2"),
        ("sex,age,q\nm,40,0.001\nm,41", r"line 3: 2 cells.*cut off"),
        ("sex,age,q\nm,40,0.001\nm", r"line 3: 1 cell.*cut off"),
        ('age,q,note\n40,0.001,"open\n41,0.002,x', r"line 2: a quotation mark"),
        ("age,q\n40,0.001\n4l,0.002", r"line 3, column 'age': '4l' is no age"),
        ("age,q\n40.5,0.001", r"'40.5' is no age"),
        ("age,q\n20-24,0.001", r"'20-24' is a group of several ages"),
        ("age,year,q\n20,2020-03,0.001", r"'2020-03' is no year"),
        ("sex,age,q\nm,40,0.001\nx,40,0.002", r"line 3, column 'sex': 'x' is no known sex"),
        ("sex,age,q\nH,40,0.001\nM,40,0.002", r"sex codes h, m could mean either"),
        ("age,q,q\n40,0.001,0.002", r"2 columns for 'q'"),
        ("age,Tote,Sterbefälle,exposure\n40,1,2,100", r"'Tote' and 'Sterbefälle' could each hold deaths"),
        ("age,exposure,deaths_m,deaths_f\n40,100,1,2", r"go by sex, but 'exposure' does not"),
        ("Männer\nage,q\n40,0.1\n\nFrauen\nage,q\n40,0.2", r"line 5: 1 cell, starting with 'Frauen'"),
        ("40,0.001\n41,0.002", r"no row that names its columns"),
        ("name,city\nA,B\nC,D", r"holds no mortality data by age"),
        ("Werte in Promille\nage;q\n40;0,9", r"unit of 'q' is ambiguous.*per_mille"),
        ("age,q\n", r"no rows below its header"),
        ("\n\n", r"is empty"),
        ("%PDF-1.7 ...", r"is no text, Parquet, xlsx"),
        ("<html><table></table></html>", r"save it as xlsx"),
        ("age,q,größe\n40,0.1,".encode() + b"\xe4", r"line 2: the text is not valid utf-8"),
    ],
)
def test_what_cannot_be_read_is_named(tmp_path, text, message):
    with pytest.raises(TafelwerkError, match=message):
        read_text(tmp_path, text)


@pytest.mark.parametrize(
    "text, kind, options, message",
    [
        ("age,q_raw\n40,0.1", "period", {}, r"no column for q.*Its columns are: age, q_raw.*--map q="),
        ("age,q_raw\n40,0.1", "period", {"columns": {"q": "q_rwa"}}, r"no column 'q_rwa'.*'q_raw'"),
        ("age,d,e\n40,1,9", "experience", {"columns": {"death": "d"}}, r"no role 'death'.*'deaths'"),
        ("sex,age,q\nf,40,0.1", "period", {"sex": "m"}, r"is for sex f, but `sex` asks for m"),
        ("age,q in %\n40,0.1", "period", {"unit": "per_mille"}, r"says per_cent, but `unit` says per_mille"),
        ("birth_date,entry_date\n1960-01-01,2000-01-01", "period", {}, r"holds policy records"),
        ("age,lx,dx,ex\n40,1000,5,40.2", "experience", {}, r"no column for exposure and deaths"),
        ("age,q\n40,0.1", "periods", {}, r"Did you mean 'period'"),
    ],
)
def test_options_and_kinds_that_do_not_suit_the_file(tmp_path, text, kind, options, message):
    with pytest.raises(TafelwerkError, match=message):
        read_text(tmp_path, text, kind, **options)


def test_lines_types_and_further_columns(tmp_path):
    text = 'Titel\n\nsex;age;q;tariff;n;note\nm;40;0,1;01;1;"a\nb"\n\nf;85+;;02;2;\nSumme;;;;3;\nStand: heute\n'
    reading = read_text(tmp_path, text)
    assert reading.lines == [4, 7]
    assert reading.frame.to_dicts() == [
        {"sex": "m", "age": 40, "tariff": "01", "note": "a\nb", "q": 0.1, "open_age": False, "n": 1},
        {"sex": "f", "age": 85, "tariff": "02", "note": None, "q": None, "open_age": True, "n": 2},
    ]
    assert [reading.frame[name].dtype for name in ("age", "q", "n")] == [pl.Int64, pl.Float64, pl.Int64]
    assert {"Left out as a total: line 8.", "Left out as a footer: line 9."} <= set(reading.notes)


def test_letters_are_columns_beside_a_sex_and_sexes_without_one(tmp_path):
    assert read_text(tmp_path, "sex,age,F,f,m\nm,40,0.02,0.9,0.001", "trend").frame.to_dicts() == [
        {"sex": "m", "age": 40, "F": 0.02, "f": 0.9, "m": 0.001}
    ]
    assert read_text(tmp_path, "age,F\n40,0.02").kind == "trend"
    assert read_text(tmp_path, "age,M,F\n40,0.02,0.01").frame.rows() == [("m", 40, 0.02), ("f", 40, 0.01)]
    assert read_text(tmp_path, "x,qx,qy\n40,0.02,0.01").frame.rows() == [("m", 40, 0.02), ("f", 40, 0.01)]
    assert read_text(tmp_path, "x,qx\n40,0.02").frame.rows() == [("u", 40, 0.02)]
    assert read_text(tmp_path, "age,m\n40,0.5", "period").frame["q"][0] == pytest.approx(0.3934693403)


def test_a_mapping_overrides_recognition(tmp_path):
    reading = read_text(tmp_path, "age,q,Q loaded\n40,0.1,0.2", "period", columns={"q": "q loaded"}, sex="f")
    assert reading.frame.rows() == [("f", 40, 0.2)]
    one = read_text(tmp_path, "age,q_male,q_female\n40,0.1,0.2", "period", columns={"q": "q_female"})
    assert one.frame["sex", "q"].rows() == [("f", 0.2)]


def test_a_second_header_row_divides_the_columns_or_gives_their_unit(tmp_path):
    text = "Alter;Bestand;;Tote;\n;Männer;Frauen;Männer;Frauen\n40;100;200;1;2\n41;300;400;3;4\n"
    assert read_text(tmp_path, text).frame.rows()[1:3] == [("m", 41, 300, 3), ("f", 40, 200, 2)]
    assert read_text(tmp_path, "Alter;qx\nJahre;\u2030\n40;1,5\n41;1,7\n").frame["q"].to_list() == [0.0015, 0.0017]
    assert read_text(tmp_path, "Werte in Promille\nAlter;qx\n40;1,5\n").frame["q"].to_list() == [0.0015]
    assert read_text(tmp_path, "Rechnungszins 2,25 %\nAlter;qx\n40;0,5\n").frame["q"].to_list() == [0.5]
    assert read_text(tmp_path, "Alter;qx in %\n40;1,5 %\n41;2\n").frame["q"].to_list() == [0.015, 0.02]


def test_words_and_units_elsewhere_are_not_the_tables(tmp_path):
    assert read_text(tmp_path, "Erstellt von Frau Meier\nAlter;qx\n40;0,5").frame["sex"][0] == "u"
    assert read_text(tmp_path, as_xlsx({"M": [["x", "q"], [1, 0.5]], "W": [["x", "q"], [1, 0.4]]})).frame.rows() == [
        ("m", 1, 0.5),
        ("f", 1, 0.4),
    ]
    assert read_text(tmp_path, "birth,age,q\n1955,40,0.5", columns={"birth_year": "birth"}).kind == "generation"
    assert read_text(tmp_path, ";in \u2030;\nAlter;Männer;Frauen\n40;2;1").frame["q"].to_list() == [0.002, 0.001]
    for text, message in [
        ("Alter;Bestand;Tote je 1000\n40;100;2", "no column for deaths"),
        ("Alter;Bestand;Tote\nJahre;;\u2030\n40;100;2\n41;100;2", "'Tote' is per mille"),
        ("Alter;Tarif;Bestand;Tote\n40;1.5;1.234;2", "'1.234' is ambiguous"),
    ]:
        with pytest.raises(TafelwerkError, match=message):
            read_text(tmp_path, text, "experience")


def test_ages_across_the_top(tmp_path):
    reading = read_text(tmp_path, "year,60,61,62\n2019,0.1,0.2,0.3\n2020,0.4,0.5,0.6")
    assert reading.frame.filter(age=61, year=2020)["q"].to_list() == [0.5]


def test_totals_are_not_counted_twice(tmp_path):
    rows = "m,40,A,10,1\nm,40,B,20,2\nm,40,Total,30,3\nf,40,A,5,0\nGesamt,40,A,15,1\nm,Summe,,30,3"
    assert read_text(tmp_path, "sex,age,product,exposure,deaths\n" + rows).frame["exposure"].to_list() == [10, 20, 5]
    wide = "age,Tote m,Tote w,Tote gesamt,Bestand m,Bestand w,Bestand gesamt\n40,1,2,3,10,20,30"
    assert read_text(tmp_path, wide).frame.rows() == [("m", 40, 10, 1), ("f", 40, 20, 2)]
    assert read_text(tmp_path, wide, sex="u").frame.rows() == [("u", 40, 30, 3)]
    degrees = "age,disability,exposure,deaths\n40,partial,10,1\n40,total,50,2"
    assert read_text(tmp_path, degrees).frame["exposure"].to_list() == [10, 50]


def test_the_header_says_which_exposure(tmp_path):
    for headers, stated in [
        ("exposure,x1", None),
        ("Central exposure,x1", "central"),
        ("initial_exposure,x1", "initial"),
        ("exposure,initial_exposure", "central"),
    ]:
        reading = read_text(tmp_path, f"age,{headers},deaths\n40,10,11,1", "experience")
        assert (reading.frame["exposure"][0], reading.meta.get("exposure")) == (10, stated)


def test_kind_values_takes_any_table_as_it_is(tmp_path):
    reading = read_text(tmp_path, "band,age,male,female,^a.*$\nall,20-24,1,2.5,x\nTotal,25-29,3,4,y", "values")
    assert reading.frame.columns == ["band", "age", "male", "female", "^a.*$"]
    assert reading.frame.rows() == [("all", "20-24", 1, 2.5, "x"), ("Total", "25-29", 3, 4, "y")]


def test_rows_without_figures_are_neither_headers_nor_footers(tmp_path):
    text = "product,exposure,withheld\na,,true\nb,10.5,false\nc,,true\nQuelle: Bestand\n"
    assert read_text(tmp_path, text, "values").frame["product"].to_list() == ["a", "b", "c"]


def test_parquet_keeps_its_types(tmp_path):
    reading = read_text(tmp_path, as_parquet([["age", "q", "tariff", "used", "ratio"], [40, 0.1, "12", True, 1.0]]))
    assert reading.frame.to_dicts() == [{"sex": "u", "age": 40, "tariff": "12", "q": 0.1, "used": True, "ratio": 1.0}]
    assert reading.frame["ratio"].dtype == pl.Float64
    with pytest.raises(TafelwerkError, match=r"row 2, column 'q': 'nan' is no number"):
        read_text(tmp_path, as_parquet([["age", "q"], [40, 0.1], [41, float("nan")]]))


def test_sheets_by_sex_or_year_belong_together_and_others_need_a_choice(tmp_path):
    def table(q):
        return [["Alter", "qx"], [40, q]]

    sexes = as_xlsx({"Männer": table(0.2), "Frauen": table(0.1)})
    assert read_text(tmp_path, sexes).frame.rows() == [("m", 40, 0.2), ("f", 40, 0.1)]
    years = as_xlsx({"2019": table(0.2), "2020": table(0.1)})
    assert read_text(tmp_path, years).frame["year", "q"].rows() == [(2019, 0.2), (2020, 0.1)]
    others = as_xlsx({"Raucher": table("kaputt"), "Nichtraucher": table(0.1)})
    with pytest.raises(TafelwerkError, match=r"several sheets: 'Raucher', 'Nichtraucher'.*--sheet"):
        read_text(tmp_path, others)
    assert read_text(tmp_path, others, sheet="nichtraucher").frame["q"][0] == 0.1
    with pytest.raises(TafelwerkError, match="Did you mean 'Raucher'"):
        read_text(tmp_path, others, sheet="Rauche")


def test_a_workbooks_errors_and_percent_cells(tmp_path):
    def workbook(header, write):
        stream = io.BytesIO()
        with xlsxwriter.Workbook(stream) as book:
            sheet = book.add_worksheet("T")
            sheet.write_row(2, 2, ["age", header])
            sheet.write(3, 2, 40)
            write(sheet, book)
        return stream.getvalue()

    broken = workbook("q", lambda sheet, _: sheet.write_formula(3, 3, "=1/0", None, "#DIV/0!"))
    with pytest.raises(TafelwerkError, match=r"sheet 'T', row 4, column 'q': '#ERROR' is no number"):
        read_text(tmp_path, broken)
    shown = workbook("q in %", lambda sheet, book: sheet.write(3, 3, 0.05, book.add_format({"num_format": "0.0%"})))
    with pytest.raises(TafelwerkError, match="unit is ambiguous"):
        read_text(tmp_path, shown)
    assert read_text(tmp_path, shown, unit="plain").frame["q"][0] == 0.05
    assert read_text(tmp_path, workbook("q in %", lambda sheet, _: sheet.write(3, 3, 5))).frame["q"][0] == 0.05


def test_excel_97():
    table = read(XLS, ReadOptions(sheet="Tafel"))
    assert table.frame.rows() == [("m", 40, 0.00123456789012), ("m", 41, 0.0014), ("f", 40, 0.0007), ("f", 41, 0.00081)]
    assert table.lines == [4, 5, 4, 5]
    records = read(XLS, ReadOptions(sheet="Bestand")).frame.write_csv().splitlines()
    assert records[1:] == ["007,f,1960-07-01,2016-02-29,,aktiv", "008,m,1952-02-03,2010-05-10,2019-02-28,Tod"]
    with pytest.raises(TafelwerkError, match="several sheets"):
        read(XLS)


def test_the_command_prints_the_table_and_tells_what_it_detected(tmp_path):
    path = tmp_path / "Tafel [neu].csv"
    path.write_bytes("Alter;G;Wert\r\n40;1;1,5\r\n40;2;0,9\r\n".encode("cp1252"))
    flags = ["--map", "sex=G", "--map", "q=Wert", "--unit", "per_mille"]
    result = tafelwerk("read", path, *flags, "--sex-codes", "1=m,2=f")
    assert (result.returncode, result.stdout) == (0, "sex,age,q\nm,40,0.0015\nf,40,0.0009\n")
    assert "semicolons" in result.stderr and "kind period" in result.stderr
    refused = tafelwerk("read", path, *flags)
    assert (refused.returncode, refused.stdout) == (1, "") and "--sex-codes" in refused.stderr
    assert tafelwerk("read", path, "--date-format", "tomorrow").returncode == 2
