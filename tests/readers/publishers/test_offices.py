"""The offices' formats, with made-up figures in the arrangements that their downloads offer."""

import csv
import math

import pytest
from readers.samples import EUROSTAT, GENESIS, HMD, SELECT_XTBML, xtbml
from readers.saving import as_gzip, as_xlsx, read_text

from tafelwerk.errors import TafelwerkError

END = "__________\n© Statistisches Bundesamt (Destatis), 2030\n"


def cells(reading, column):
    return {row[:3]: row[3] for row in reading.frame["sex", "age", "year", column].rows()}


def test_hmd_rates_give_q_except_in_the_open_group(tmp_path):
    reading = read_text(tmp_path, HMD)
    assert reading.kind == "population"
    assert reading.frame.filter(sex="m")["age", "m", "q", "open_age"].rows() == [
        (0, 0.005, pytest.approx(1 - math.exp(-0.005)), False),
        (2, 0.6, None, True),
    ]
    assert cells(reading, "m")["u", 1, 2000] == 0.00035
    assert read_text(tmp_path, HMD, sex="f").lines == [4, 5, 6]


def test_hmd_exposure_respects_a_change_of_territory(tmp_path):
    counts = [("1989", 100), ("1990-", 110), ("1990+", 200), ("1991", 220)]
    text = "Ruritania, Population size\n\nYear Age Female Male Total\n"
    reading = read_text(tmp_path, text + "".join(f"{year} 50 {n} {n} {2 * n}\n" for year, n in counts), sex="f")
    assert reading.frame["year", "population", "exposure"].rows() == [
        (1989, 100, 105),
        (1990, 200, 210),
        (1991, 220, None),
    ]


def test_hmd_variants(tmp_path):
    untitled = HMD.split("\n", 2)[2]
    assert cells(read_text(tmp_path, untitled, name="RUR.Deaths_1x1.txt"), "deaths")["f", 0, 2000] == 0.004
    with pytest.raises(TafelwerkError, match="--map q=value"):
        read_text(tmp_path, untitled, "population")
    assert "exposure" in read_text(tmp_path, untitled, columns={"exposure": "value"}).frame.columns
    cohort = read_text(tmp_path, HMD.replace("period", "cohort"))
    assert (cohort.kind, cohort.frame["birth_year"][0]) == ("generation", 2000)
    assert read_text(tmp_path, HMD.replace("  2000 ", "  2000-2004 ")).frame["year"][0] == 2002
    with pytest.raises(TafelwerkError, match="overlap with 1-4"):
        read_text(tmp_path, HMD.replace("  1  ", " 1-4 "))
    with pytest.raises(TafelwerkError, match="Lexis"):
        read_text(tmp_path, "Year Age Cohort Female Male Total\n2000 0 2000 1 2 3\n")


LIFE_TABLE = {("m", 0, 1999): 0.005, ("m", 1, 1999): 0.0004, ("f", 0, 1999): 0.004}
LIFE_TABLE |= {("m", 0, 2000): 0.0049, ("m", 1, 2000): 0.00039, ("f", 0, 2000): 0.0039, ("f", 1, 2000): 0.00029}
SEXES = {"m": "männlich", "f": "weiblich"}
FLAT = (
    "statistics_code;statistics_label;time_code;time_label;time;1_variable_code;1_variable_label;"
    "1_variable_attribute_code;1_variable_attribute_label;2_variable_code;2_variable_label;"
    "2_variable_attribute_code;2_variable_attribute_label;value;value_unit;"
    "value_variable_code;value_variable_label;value_q\n"
)
ARRANGEMENTS = {
    "years as headings": GENESIS,
    "windows": GENESIS.replace("\n", "\r\n").encode("cp1252"),
    "broken umlauts": GENESIS.replace("ä", "\ufffd"),
    "workbook": as_xlsx({"12621-0001": list(csv.reader(GENESIS.splitlines(keepends=True), delimiter=";"))[1:]}),
    "years across, with flags": "Tabelle: 12621-0001\nSterbetafel\nSterbewahrscheinlichkeit [q(x)] (Ziffer)\n"
    ";;1998/00;;1999/01;\nmännlich;0 Jahre;0,005;e;0,0049;p\n;1 Jahr;0,0004;e;0,00039;p\n"
    "weiblich;0 Jahre;0,004;e;0,0039;p\n;1 Jahr;.;;0,00029;p\n" + END,
    "two levels of headings, two measures": "Tabelle: 12621-0001\nLife table\n"
    ";Probability of death [q(x)];Number of deaths [d(x)]\n;rate;number\n"
    "1998/00\nMale\n0 years;0.005;500\n1 year;0.0004;40\nFemale\n0 years;0.004;400\n1 year;-;-\n"
    "1999/01\nMale\n0 years;0.0049;490\n1 year;0.00039;39\nFemale\n0 years;0.0039;390\n1 year;0.00029;29\n" + END,
    "ages across": "Tabelle: 12621-0001\nSterbewahrscheinlichkeit [q(x)]\n"
    ";männlich;;weiblich;\n;0 Jahre;1 Jahr;0 Jahre;1 Jahr\n"
    "1998/00;0,005;0,0004;0,004;...\n1999/01;0,0049;0,00039;0,0039;0,00029\n" + END,
    "flat": FLAT
    + "".join(
        f"12621;S;JAHRE;Jahre;{year - 1}/{(year + 1) % 100:02};GES;Geschlecht;G;{SEXES[sex]};"
        f"ALT;Alter;A;{age} Jahre;{str(q).replace('.', ',')};Ziffer;Q;Sterbewahrscheinlichkeit [q(x)];e\n"
        for (sex, age, year), q in LIFE_TABLE.items()
    ),
}


@pytest.mark.parametrize("arrangement", ARRANGEMENTS)
def test_genesis_in_any_arrangement(tmp_path, arrangement):
    reading = read_text(tmp_path, ARRANGEMENTS[arrangement])
    assert cells(reading, "q") == LIFE_TABLE
    assert reading.frame.columns == ["sex", "age", "year", "q", "m"]


def test_genesis_counts(tmp_path):
    text = "GENESIS-Tabelle: 12411-0099\nBevölkerungsstand (Anzahl)\n;;31.12.2019;31.12.2020\n"
    text += "Nord;unter 1 Jahr;10;20\n;1-Jährige;-;4\n;2 Jahre und mehr;50;70\n;Insgesamt;60;94\nSüd;unter 1 Jahr;1;3\n"
    frame = read_text(tmp_path, text + END).frame.filter(year=2020)
    assert frame["group", "age", "open_age", "exposure"].rows() == [
        ("Nord", 0, False, 15),
        ("Nord", 1, False, 2),
        ("Nord", 2, True, 60),
        ("Süd", 0, False, 2),
    ]
    with pytest.raises(TafelwerkError, match="cut off"):
        read_text(tmp_path, text)
    with pytest.raises(TafelwerkError, match="no mortality data by age"):
        read_text(tmp_path, "Tabelle: 12411-0001\nBevölkerungsstand\n;Anzahl\n31.12.2019;10\n" + END)


def test_no_exposure_across_an_unmarked_change_of_territory(tmp_path):
    text = "Alter;Stichtag;Bevölkerung\n"
    text += "".join(f"{a};31.12.{y};{n}\n" for a in range(60) for y, n in ((1988, 100), (1989, 102), (1990, 130)))
    reading = read_text(tmp_path, text)
    assert reading.frame.filter(age=30)["exposure"].to_list() == [None, 101, None]
    assert any(note.startswith("No exposure for 1990") for note in reading.notes)


def test_deaths_and_population_give_rates(tmp_path):
    text = "Stichtag;Alter;Bevölkerung;Gestorbene\n31.12.2019;80;900;40\n31.12.2020;80;1100;50\n"
    row = read_text(tmp_path, text).frame.row(1, named=True)
    assert (row["exposure"], row["m"], row["q"]) == (1000, 0.05, pytest.approx(0.048770575499))


def test_eurostat_population(tmp_path):
    reading = read_text(tmp_path, as_gzip(EUROSTAT), name="estat_demo_pjan.tsv.gz")
    assert sorted(reading.frame["year", "age", "open_age", "population", "exposure"].rows()) == [
        (2019, 0, False, 100, 105),
        (2019, 1, False, 200, 210),
        (2019, 2, True, 300, None),
        (2020, 0, False, 110, None),
        (2020, 1, False, 220, None),
        (2020, 2, False, 130, None),
        (2020, 3, True, 200, None),
    ]
    assert "Cells flagged 'p' (provisional): 2." in reading.notes
    assert "deaths" in read_text(tmp_path, EUROSTAT, columns={"deaths": "value"}).frame.columns
    assert read_text(tmp_path, EUROSTAT).kind == "values"


def test_eurostat_life_tables_of_several_countries(tmp_path):
    text = "indic_de,sex,age,geo\\time\t2020 \n"
    for indicator, value in (("PROBDEATH", "0.125"), ("DEATHRATE", "0.133"), ("LIFEXP", "6.125")):
        text += f"{indicator},T,Y84,XA\t{value} \n{indicator},T,Y84,XB\t{value} e\n{indicator},T,Y_GE85,XB\t1 \n"
    assert read_text(tmp_path, text).frame["geo", "sex", "age", "q", "m", "open_age"].rows() == [
        ("XA", "u", 84, 0.125, 0.133, False),
        ("XB", "u", 84, 0.125, 0.133, False),
        ("XB", "u", 85, 1, 1, True),
    ]


def test_life_table_workbooks(tmp_path):
    def sheet(year, q):
        titles = [[f"Sterbetafel {year}"], ["Alter", "Männer", None, None, None, "Frauen"], [None, "Sterbe-", "Über-"]]
        return [*titles, ["x", *["q(x)", "l(x)", "d(x)", "e(x)"] * 2, "x"], [0, q, 1e5, 5, 70, q / 2, 1e5, 4, 80, 0]]

    reading = read_text(tmp_path, as_xlsx({"2001": sheet(2001, 0.5), "2002": [*sheet(2002, 0.25), ["Q: Amt."]]}))
    assert cells(reading, "q") == {
        ("m", 0, 2001): 0.5,
        ("f", 0, 2001): 0.25,
        ("m", 0, 2002): 0.25,
        ("f", 0, 2002): 0.125,
    }
    assert reading.frame.columns == ["sex", "age", "year", "q", "m"]


def test_xtbml_select_rates_go_by_attained_age(tmp_path):
    reading = read_text(tmp_path, SELECT_XTBML)
    expected = [(1, 40, 0.001), (2, 41, 0.002), (1, 41, 0.0011), (2, 42, 0.0022), (3, 42, 0.003), (3, 43, 0.0033)]
    assert (reading.kind, reading.meta) == ("select", {"age_basis": "nearest_birthday"})
    assert reading.frame.rows() == [("f", *row) for row in expected]
    assert [SELECT_XTBML.splitlines()[line - 1] for line in reading.lines[-2:]] == [
        '<Y t="42">0.003</Y>',
        '<Y t="43">0.0033</Y>',
    ]
    from_zero = SELECT_XTBML.replace('t="1"', 't="0"').replace('t="2"', 't="1"')
    by_entry_age = SELECT_XTBML.replace('t="42"', 't="40"').replace('t="43"', 't="41"')
    for text in (from_zero, by_entry_age):
        assert read_text(tmp_path, text).frame.equals(reading.frame)
    assert read_text(tmp_path, SELECT_XTBML, "period").frame.rows() == [("f", 42, 0.003), ("f", 43, 0.0033)]


def test_xtbml_of_other_shapes(tmp_path):
    sexes = xtbml((["Age"], {40: 0.2}, "a, Male"), (["Age"], {40: 0.1}, "a, Female"), name="Study")
    assert read_text(tmp_path, sexes).frame.rows() == [("m", 40, 0.2), ("f", 40, 0.1)]
    blend = xtbml((["Age"], {40: 0.2}), name="Table B (80% Male Blend)")
    assert read_text(tmp_path, blend).frame["sex"][0] == "u"
    generation = xtbml((["Age", "Year of birth"], {65: {1955: 0.01}}))
    assert read_text(tmp_path, generation).frame.to_dicts() == [{"sex": "f", "birth_year": 1955, "age": 65, "q": 0.01}]
    scale = read_text(tmp_path, xtbml((["Age"], {40: 0.02}), content="Projection Scale"))
    assert (scale.kind, math.exp(-scale.frame["F"][0])) == ("trend", pytest.approx(0.98))
    two = xtbml((["Age"], {40: 0.2}, "Employees"), (["Age"], {40: 0.3}, "Retirees"))
    assert read_text(tmp_path, two, sheet="2").frame["q"][0] == 0.3
    for text, message in [
        (two, "1: Employees; 2: Retirees"),
        (xtbml((["Age"], {40: 0.02}), content="Claim Incidence"), "no mortality data by age"),
        (xtbml((["Duration"], {1: 0.02})), "no mortality data by age"),
        (xtbml((["Age"], {0: 1, 1: 1.01})), "survivors cannot rise"),
        (xtbml((["Age"], {0: "0,5"})), "line 4, column 'Y': '0,5' is no number"),
        (xtbml((["Age"], {0: 0.5})).replace(">0</Scal", ">3</Scal"), "scaling factor"),
    ]:
        with pytest.raises(TafelwerkError, match=message):
            read_text(tmp_path, text)
