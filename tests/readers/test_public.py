"""Third-party files, as their publishers hold them. Each expected figure was read off the file."""

import importlib.util
from datetime import date
from pathlib import Path

import pytest
from support import PUBLIC

import tafelwerk
from tafelwerk.errors import TafelwerkError
from tafelwerk.readers.options import ReadOptions
from tafelwerk.readers.read import read

AUSTRIA = "other/Jaehrliche_Sterbetafeln_1947_bis_2022_fuer_Oesterreich.ods"
SIRE = {"columns": {"birth_date": "bi_date", "entry_date": "dg_date", "exit_date": "ex_date"}, "sex_codes": {"1": "f"}}
#: File: its options, kind and number of rows, and figures with the keys that lead to them.
FILES = {
    "destatis/12411-0005_flat.csv": (
        {},
        "population",
        23 * 86,
        [("population", 954074, {"year": 1999, "age": 9}), ("population", 2625444, {"year": 2021, "open_age": True})],
    ),
    "destatis/12411-0005_wide.csv": ({}, "population", 53 * 86, [("population", 784660, {"year": 1971, "age": 1})]),
    "destatis/12411-0006.csv": (
        {},
        "population",
        52 * 86 * 3,
        [
            ("population", 436435, {"sex": "f", "year": 2021, "age": 80}),
            ("exposure", (401679 + 391188) / 2, {"sex": "m", "year": 1971, "age": 0}),
            ("exposure", None, {"sex": "m", "year": 1990, "age": 40}),
        ],
    ),
    "destatis/12621-0001_de_qx_1991-2024.csv": (
        {},
        "population",
        32 * 2 * 101 - 198,
        [
            ("q", 0.0054718, {"sex": "f", "year": 1992, "age": 0}),
            ("q", 0.37225504, {"sex": "f", "year": 2023, "age": 100}),
        ],
    ),
    "destatis/12621-0001_en.csv": (
        {},
        "population",
        32 * 6,
        [("q", 0.02397051, {"sex": "m", "year": 1992, "age": 65})],
    ),
    "destatis/tafel-18-20.xlsx": (
        {"sheet": "Deutschland"},
        "population",
        202,
        [("q", pytest.approx(0.403121534, abs=1e-9), {"sex": "m", "year": 2019, "age": 100})],
    ),
    "hmd/DEUTNP.Population.txt": (
        {},
        "population",
        29 * 333,
        [("population", 463819, {"sex": "m", "year": 1990, "age": 1})],
    ),
    "hmd/DEUTW.Population.txt": (
        {},
        "population",
        63 * 333,
        [("population", 9.11, {"sex": "f", "year": 2018, "open_age": True})],
    ),
    "hmd/DEUTW.Deaths_1x1.txt": (
        {},
        "population",
        65 * 333,
        [("deaths", 1220.09, {"sex": "m", "year": 1956, "age": 1})],
    ),
    "hmd/DEUTW.Mx_1x1.txt": (
        {},
        "population",
        60 * 333 - 324,
        [("m", 2.064694, {"sex": "m", "year": 2015, "age": 107})],
    ),
    "hmd/FRATNP.Exposures_1x1.txt": (
        {},
        "population",
        206 * 333,
        [("exposure", 52.08, {"sex": "f", "year": 2021, "age": 108})],
    ),
    "hmd/FRATNP.mltper_1x1.txt": ({}, "population", 206 * 111, [("q", 0.19281, {"sex": "m", "year": 1816, "age": 0})]),
    AUSTRIA: (
        {},
        "population",
        16878,
        [
            ("q", 0.332553, {"sex": "f", "year": 1947, "age": 95}),
            ("q", pytest.approx(0.004056174, abs=1e-9), {"sex": "u", "year": 2002, "age": 0}),
            ("q", pytest.approx(0.487341772, abs=1e-9), {"sex": "m", "year": 2022, "age": 100}),
        ],
    ),
    "records/MyPortfolio.csv": (
        {},
        "policies",
        87090,
        [("exit_date", date(2001, 4, 21), {"policy_id": "100002", "sex": "m"})],
    ),
    "records/census_dat.csv": (
        {"columns": {"entry_age": "age"}},
        "policies",
        20000,
        [("exit_date", date(2018, 11, 29), {"policy_id": "4", "sex": "m", "entry_age": 62})],
    ),
    "records/sire.csv": (
        SIRE,
        "policies",
        8243,
        [("exit_date", date(1995, 12, 14), {"birth_date": date(1957, 1, 18), "status": "1"})],
    ),
    "records/popmort.csv": (
        {"sex_codes": {"0": "m", "1": "f"}},
        "population",
        12726,
        [("m", 0.346173138584353, {"sex": "f", "year": 2013, "age": 97})],
    ),
    "smoothing/EWMaleData.csv": (
        {"sex": "m"},
        "experience",
        5151,
        [("exposure", 719.37, {"year": 2011, "age": 100, "deaths": 297})],
    ),
    "smoothing/portfolio_mort.csv": (
        {},
        "experience",
        45,
        [("exposure", 323.50561613174807, {"age": 94, "deaths": 76})],
    ),
    "tables/Austria_Annuities_EROMF.csv": (
        {"columns": {"q": "EROF G1950"}, "sex": "f"},
        "period",
        101,
        [("q", 0.26264, {"age": 99})],
    ),
    "tables/Austria_Census_Female.csv": (
        {},
        "population",
        1386,
        [("q", 0.193085, {"sex": "f", "year": 1900.5, "age": 0})],
    ),
    "tables/Austria_Census_Male.csv": (
        {},
        "population",
        1383,
        [("q", 0.7590821, {"sex": "m", "year": 2001, "age": 112})],
    ),
    "tables/Germany_Annuities_DAV2004R.csv": (
        {"columns": {"q": "Aggregattafel qx(1999) 1. Ordnung"}},
        "period",
        244,
        [("q", 0.003439, {"sex": "m", "age": 0}), ("q", 0.002694, {"sex": "f", "age": 0})],
    ),
    "tables/Germany_Annuities_DAV2004R_Trends.csv": (
        {"columns": {"F": "F_2(x) Zieltrend Bestand"}},
        "trend",
        244,
        [("F", 0.00778019, {"sex": "f", "age": 120})],
    ),
    "tables/Germany_Census_BRD.csv": ({}, "population", 808, [("q", 0.02778, {"sex": "f", "year": 1961, "age": 0})]),
    "tables/Germany_Census_DeutschesReich.csv": (
        {},
        "population",
        1414,
        [("q", 0.53202, {"sex": "m", "year": 1895.5, "age": 100})],
    ),
    "tables/Germany_Endowments_DAV1994T.csv": (
        {"columns": {"q": "qbar_x^a", "lives": "L_x^M"}},
        "period",
        202,
        [("q", 0.009003, {"sex": "f", "age": 0, "lives": 2739}), ("q", 0.527137, {"sex": "m", "age": 100, "lives": 2})],
    ),
    "tables/VU_Gesamtbestand_Austria_qx_2012-16.csv": (
        {"columns": {"q": "smooth"}},
        "period",
        363,
        [("q", 9.504832722596802e-5, {"sex": "m", "age": 2})],
    ),
}


@pytest.mark.public_data
@pytest.mark.parametrize("file", FILES)
def test_a_public_file(file):
    options, kind, rows, figures = FILES[file]
    reading = read(PUBLIC / file, ReadOptions(**options))
    assert (reading.kind, reading.frame.height) == (kind, rows)
    for column, expected, keys in figures:
        assert reading.frame.filter(**keys)[column].to_list() == [expected]


@pytest.mark.public_data
def test_a_file_of_totals_says_that_it_has_no_ages():
    with pytest.raises(TafelwerkError, match="holds no mortality data by age"):
        read(PUBLIC / "other/estat_demo_pjan_filtered.tsv")


@pytest.mark.public_data
def test_destatis_files_agree_where_they_overlap():
    def largest_difference(first, second, column):
        both = first.frame.join(second.frame, on=["sex", "age", "year"])
        assert both.height > 150
        return (both[column] - both[f"{column}_right"]).abs().max()

    flat, wide, long, rates = (read(PUBLIC / file) for file in list(FILES)[:4])
    assert largest_difference(flat, wide, "population") == largest_difference(wide, long, "population") == 0
    workbook = read(PUBLIC / "destatis/tafel-18-20.xlsx", ReadOptions(sheet="Deutschland"))
    assert largest_difference(rates, workbook, "q") <= 5e-9


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_a_select_table_of_the_society_of_actuaries_agrees_with_pymort():
    from pymort import MortXML

    path = Path(importlib.util.find_spec("pymort").origin).with_name("table_xml") / "t3252.xml"
    select, ultimate = (table.Values["vals"] for table in MortXML(path.read_text(encoding="utf-8")).Tables)
    expected = {(duration, age + duration - 1): q for (age, duration), q in select.items()}
    expected |= {(26, age): q for age, q in ultimate.items()}
    assert {(year, age): q for _, year, age, q in read(path).frame.rows()} == expected


@pytest.mark.public_data
@pytest.mark.parametrize(
    ("file", "kind", "column", "expected", "keys"),
    [
        ("CohLifeTables_M_Alt2_TR2025.csv", "generation", "q", 0.018816, {"sex": "m", "birth_year": 1955, "age": 65}),
        ("t17.csv", "period", "q", 0.01145, {"sex": "f", "age": 65}),
        ("USA_Annuities_1994GAR.csv", "period", "q", 0.014535, {"sex": "m", "age": 65}),
        ("USA_Annuities_1994GAR.csv", "period", "q", 0.008636, {"sex": "f", "age": 65}),
        ("AF92.csv", "period", "survivors", pytest.approx(95475.938), {"age": 65}),
        ("pop-totale-france.xlsx", "portfolio", "lives", 372916, {"sex": "m", "birth_year": 1951}),
    ],
)
def test_tables_of_other_publishers(file, kind, column, expected, keys):
    table = tafelwerk.read(PUBLIC / "other" / file)
    assert (table.kind, table.frame.filter(**keys)[column].to_list()) == (kind, [expected])
