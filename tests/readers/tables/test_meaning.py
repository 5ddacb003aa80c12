"""Axes and figures in other words and layouts than the cases have."""

import gzip
import io

import numpy as np
import polars as pl
import pytest
import xlsxwriter
from pytest import approx
from readers.gompertz import AGES, BY_ATTAINED, BY_ENTRY, FROM_ONE, LONG, UPPER, csv, matrix, q
from readers.saving import as_xlsx

import tafelwerk
from tafelwerk import TafelwerkError
from tafelwerk.readers.files import bulk
from tafelwerk.readers.publishers import xtbml as xtbml_format
from tafelwerk.readers.read import read
from tafelwerk.readers.table_options import TableOptions
from tafelwerk.report.exports.delimited import as_csv


@pytest.fixture
def reading(tmp_path):
    def run(content, kind=None, **options):
        (tmp_path / "f.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
        return read(tmp_path / "f.csv", TableOptions(**options), kind=kind, name="f.csv")

    return run


@pytest.mark.parametrize(
    "text",
    [
        csv("Issue Age,1,2,3,4,Ultimate,Attained Age", [(*row, row[0] + 4) for row in BY_ENTRY]),
        csv("Eintrittsalter,Jahr 1,Jahr 2,Jahr 3,Jahr 4,Jahr 5+", BY_ENTRY),
        csv("[x],q[x],q[x]+1,q[x]+2,q[x]+3,qx+4", BY_ENTRY),
        csv("x,q[x],q[x-1]+1,q[x-2]+2,q[x-3]+3,qx", BY_ATTAINED),
        csv("Age,Dur 0,Dur 1,Dur 2,Dur 3,Ult", BY_ATTAINED),
        csv("âge à l'entrée,ancienneté,qx", LONG),
        csv("Issue,,\nAge,Duration,qx", LONG),
        csv("age at entry,policy year,q", [(x, "ultimate" if n == 4 else n + 1, rate) for x, n, rate in LONG]),
        *(
            csv(f"{age},Dauer,qx", LONG)
            for age in (
                "Beitrittsalter",
                "Alter bei Eintritt",
                "Age à l'adhésion",
                "Abschlussalter",
                "age at inception",
            )
        ),
        *(
            csv(f"{title}\nAlter,Versicherungsjahr,qx", FROM_ONE)
            for title in ("Tafel 2008 nach Eintrittsalter", "Rates by issue age", "Taux selon l'âge à l'adhésion")
        ),
        csv("Issue ages 40-60\nAge,Policy year,q", [(x, n, q(x, n)) for x in AGES for n in range(1, 6)]),
        csv("Eintrittsalter,1. Jahr,2. Jahr,3. Jahr,4. Jahr,Endtafel", BY_ENTRY),
        csv("Beitrittsalter,1. VJ,2. VJ,3. VJ,4. VJ,ab 5. VJ", BY_ENTRY),
        csv("Entry age,1st year,2nd year,3rd year,4th year,Ultimate rates", BY_ENTRY),
        csv("Âge d'adhésion,1re année,2e année,3ème année,4e année,Table ultime", BY_ENTRY),
        csv("Âge,Ancienneté 0,Ancienneté 1,Ancienneté 2,Ancienneté 3,Ancienneté 4 et plus", BY_ATTAINED),
        csv("Eintrittsalter \\ Dauer,0,1,2,3,4", BY_ENTRY),
    ],
)
def test_select_layouts_give_one_table(reading, text):
    found = reading(text)
    assert (found.kind, found.frame.height) == ("select", 105)
    assert all(rate == q(age, year) for year, age, rate in found.frame["policy_year", "age", "q"].rows())


def steady(rate):
    """By attained age, with selection that wears off by as much a year as mortality rises."""
    return [(n, x, factor * rate(x)) for n, factor in enumerate((0.6, 0.7, 0.8, 0.9, 1), 1) for x in AGES]


@pytest.mark.parametrize(
    ("header", "rows"),
    [
        ("sex,policy_year,age,q", [("m", *row) for row in steady(q)]),
        ("table,sex,policy_year,age,q", [("select", "m", *row) for row in steady(q)]),
        ("Versicherungsjahr,erreichtes Alter,qx", steady(q)),
        ("By attained age\nPolicy year,Age,q", steady(q)),
        ("policy_year,age,q", steady(lambda x: 5e-4 + q(x))),
        ("policy_year,age,q", [(n, x, rate) for n, x, rate in steady(q) if x - n >= 39]),
    ],
)
def test_attained_ages_need_no_option_where_the_file_or_its_rates_show_them(reading, header, rows):
    assert reading(csv(header, rows)).frame["policy_year", "age", "q"].rows() == [row[-3:] for row in rows]


@pytest.mark.parametrize("german", [False, True])
def test_an_exported_select_table_with_classes_reads_back(reading, study, german):
    ultimate = csv("smoker,age,q", [(smoker, x, q(x)) for smoker in ("no", "yes") for x in AGES])
    steps = '[steps.s]\nmethod = "select_table"\ninput = "rates"\nper = ["smoker"]\nfactors = [0.6, 0.7, 0.8, 0.9]'
    table = study(steps, rates=("period", ultimate, 'keys = ["smoker"]')).outcome("s").table
    columns = ["smoker", "policy_year", "age", "q"]
    assert reading(as_csv([table], german=german)).frame[columns].rows() == table.frame[columns].rows()


def test_a_short_select_period_by_entry_age_shows_in_the_curve_of_the_rates(reading):
    rows = [(x, n + 1, factor * (5e-4 + q(x + n))) for x in AGES for n, factor in enumerate((0.6, 1))]
    with pytest.raises(TafelwerkError, match="--age-axis entry"):
        reading(csv("age,duration,q", rows))


@pytest.mark.parametrize("header", ["age,policy_year,q", "Alter,Versicherungsjahr,qx", "Âge,Année d'assurance,qx"])
def test_doubtful_ages_beside_a_policy_year_stay_attained_and_warn(study, failed, header):
    outcome = study("", rates=("select", csv(header, FROM_ONE))).outcome("rates")
    assert outcome.table.frame["age", "policy_year", "q"].sort("age", "policy_year").rows() == FROM_ONE
    assert 'Set age_axis = "entry"' in failed(outcome)["plausible"]
    cured = study("", rates=("select", csv(header, FROM_ONE), 'age_axis = "entry"')).outcome("rates")
    assert all(rate == q(age, year) for year, age, rate in cured.table.frame["policy_year", "age", "q"].rows())
    assert not failed(cured)


@pytest.mark.parametrize(
    ("header", "columns"),
    [("Alter,1. Jahr,Endtafel", {"q": "Endtafel"}), ("Age,Duration 0,Ult", {"q": "Ult"}), ("Alter,Endtafel,qx", {})],
)
def test_one_column_of_rates_among_select_ones_is_a_period_table(reading, header, columns):
    found = reading(csv(header, [(x, q(x, 1), q(x)) for x in AGES]), columns=columns)
    assert (found.kind, found.frame["q"].to_list()) == ("period", [q(x) for x in AGES])


def test_numbered_headers_are_the_policy_years_of_a_select_table(reading):
    found = reading(csv("Eintrittsalter,S1,S2,S3,S4,S5+", BY_ENTRY), "select")
    assert found.frame.filter(policy_year=3, age=52)["q"].to_list() == [q(52, 3)]


@pytest.mark.parametrize(
    "text",
    [
        *(
            matrix(top)
            for top in (
                "Année de naissance\nAge",
                ",Année de naissance,,\nAge",
                "Age,Année de naissance,,\n",
                ",Naissance,,\nAge",
                "Age,Birth,Birth,Birth\n,Year,Year,Year\n",
                "Alter \\ Geburtsjahr",
                "Year of birth / Age",
                "x \\ Jahrgang",
            )
        ),
        csv("Alter,Jahrgang 1950,Jahrgang 1951,Jahrgang 1952", [(x, q(x), q(x), q(x)) for x in AGES]),
        *(
            csv(f"{top},49,50,51", [(year, q(49), q(50), q(51)) for year in (1950, 1951)])
            for top in ("Birth,,,\nYear", "Birth,Age,,\nYear", "Geburts-,Alter,,\njahr", "Geburtsjahr \\ Alter")
        ),
        csv("Birth,,Male,Female\nYear,Age,qx,qx", [(1951, 50, q(50), 0.1)]),
    ],
)
@pytest.mark.parametrize("workbook", [False, True])
def test_years_of_birth_are_found_wherever_the_header_names_them(reading, text, workbook):
    rows = [
        [float(cell) if cell[:1].isdigit() else cell or None for cell in line.split(",")] for line in text.splitlines()
    ]
    found = reading(as_xlsx({"Table": rows}) if workbook else text)
    assert (found.kind, found.frame.filter(birth_year=1951, age=50)["q"][0]) == ("generation", q(50))


@pytest.mark.parametrize(
    "top",
    [
        "Generationentafel\nAlter \\ Kalenderjahr",
        "Espérance à la naissance: 80 ans\nAge",
        "Born in France\nAge",
        "By country of birth\nAge",
    ],
)
def test_calendar_years_stay_so(reading, top):
    assert reading(matrix(top)).frame.filter(year=1951, age=50)["q"].to_list() == [q(50)]


@pytest.mark.parametrize(
    ("top", "scale"),
    [
        ("Gestorbene je 1 000 Einwohner\nAlter", 1e3),
        ("Sterbeziffern je 100 000 Einwohner\nAlter", 1e5),
        ("Deaths by age\nper 1000 person-years\nAge", 1e3),
        ("Décès pour 10 000 habitants\nAge", 1e4),
        ("Deaths per 1000 population", 1e3),
    ],
)
def test_deaths_per_head_are_central_rates(reading, top, scale):
    frame = reading(matrix(top, scale)).frame
    assert "deaths" not in frame.columns and frame.filter(year=1951, age=50)["m"].to_list() == [approx(q(50))]


@pytest.mark.parametrize(
    ("header", "last", "options"),
    [
        *((header, 59, {}) for header in ("Alter bis", "age to", "Âge jusqu'à")),
        *(("Alter bis", last, {}) for last in (999, "55+")),
        ("Alter bis", 59, {"columns": {"age": "Alter bis"}}),
        ("OG", 59, {"columns": {"last_age": "OG"}}),
    ],
)
def test_upper_bounds_alone_end_their_groups(reading, header, last, options):
    frame = reading(csv(f"{header},exposure,deaths", [*UPPER[:-1], (last, 9, 1)]), **options).frame
    assert frame["age"].to_list() == [30, 35, 40, 45, 50, 55]
    assert frame["age_width"].to_list() == [5] * 5 + [5 if last == 59 else None]


@pytest.mark.parametrize("end", [120, 150, 199, 999, 9999, "85+", "und mehr"])
def test_a_nominal_upper_bound_opens_the_last_group(reading, end):
    texts = [f"age from,age to,exposure,deaths\n75,79,9,1\n80,84,9,1\n85,{end},9,1"]
    texts += [f"age,exposure,deaths\n75-79,9,1\n80-84,9,1\n85-{end},9,1"] * (end in (120, 150, 199, 999))
    for text in texts:
        assert reading(text).frame["age", "age_width", "open_age"].rows() == [(75, 5, 0), (80, 5, 0), (85, None, 1)]


@pytest.mark.parametrize(
    ("labels", "ages", "widths"),
    [
        (["0", "1-4", "5-9", "10+"], [0, 1, 5, 10], [1, 4, 5, None]),
        (["0-1", "1-4", "5-9"], [0, 1, 5], [1, 4, 5]),
        (["20-25", "25-30", "30-40"], [20, 25, 30], [5, 5, 10]),
        (["unter 20", "20 bis unter 25 Jahre", "25 Jahre und mehr"], [0, 20, 25], [20, 5, None]),
        (["De 20 à 24 ans", "De 25 à 29 ans"], [20, 25], [5, 5]),
        (["[20;25)", "[25;30)"], [20, 25], [5, 5]),
        (["0", "1", "5", "10", "15", "20+"], [0, 1, 5, 10, 15, 20], [1, 4, 5, 5, 5, None]),
        (["90-99", "100-109", "110-119"], [90, 100, 110], [10, 10, 10]),
        (["21", "31", "41", "51"], [21, 31, 41, 51], [10, 10, 10, 10]),
    ],
)
def test_groups_keep_their_bounds(reading, labels, ages, widths):
    frame = reading(csv("age,exposure,deaths", [(label, 100, 1) for label in labels])).frame
    assert (frame["age"].to_list(), frame["age_width"].to_list()) == (ages, widths)


def test_bounds_in_two_columns_and_a_stated_width(reading):
    text = "Alter von,Alter bis,Bestand,Tote\n20,24,10,1\n25,34,10,1\n35,,10,1\n"
    assert reading(text).frame["age", "age_width", "open_age"].rows() == [(20, 5, 0), (25, 10, 0), (35, None, 1)]
    assert reading("age,exposure,deaths\n20,9,1\n23,9,1\n", age_width=3).frame["age_width"].to_list() == [3, 3]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            "age,exposure,deaths\n20-24,9,1\n24-29,9,1\n30-34,9,1\n35-39,9,1",
            "line 3: the ages 24-29 overlap with 20-24",
        ),
        ("age,exposure,deaths\n20-24,9,1\n22+,9,1", r"line 3: the ages 22\+ overlap with 20-24 of line 2"),
        ("age,exposure,deaths\n20-24,9,1\n30-34,9,1", "line 3: the groups leave a gap at age 25-29"),
        ("age,exposure,deaths\n24-20,9,1\n30-34,9,1", "line 2: the group ends before it starts"),
        ("age,q\n20-24,0.01\n25-29,0.02", "group of several ages"),
        (csv("age,qx", [(x, 0.01) for x in (0, 1, 5, 10, 15, 20)]), "'1-4' is a group of several ages"),
        ("x,lx\n0,100\n1,90\n2,95", "line 4: age 2 has more survivors than the age before"),
        ("x,lx\n0,100\n5,90\n10,85", "line 3: age 5 does not follow"),
        (
            csv("Issue age,Duration,q", LONG[:27] + LONG[28:]),
            "hole: no rate for sex u, attained age 47 in policy year 3",
        ),
        (csv("Issue age,Duration,q", [row for row in LONG if row[1] != 1]), "hole: no rate for sex u, policy year 2"),
        ("Issue age,exposure,deaths\n40,9,1", "no attained age without the policy year"),
        (csv("Alter bis,qx", [(x, q(x)) for x, *_ in UPPER]), "'30-34' is a group of several ages"),
        (csv("Issue age,1,2,3,4,Aggregat", BY_ENTRY), "'Aggregat' follows the policy years.*head it `Ultimate`"),
        ("Issue age,Duration,exposure,deaths\n40-44,1,9,1", "groups of entry ages"),
    ],
)
def test_bad_tables_are_refused(reading, text, message):
    with pytest.raises(TafelwerkError, match=message):
        reading(text)


def test_survivors_that_are_cut_off_get_no_closing_rate(reading):
    found = reading("Alter;lx;ly\n60;1000;1000\n61;990;995\n62;970;985\n")
    assert found.frame["sex", "age", "q"].rows() == [
        ("m", 60, 0.01), ("m", 61, approx(20 / 990)), ("f", 60, 0.005), ("f", 61, approx(10 / 995)),
    ]  # fmt: skip


@pytest.mark.parametrize(
    ("header", "cells"), [("weiblich", "1,0"), ("is_female", "true,false"), ("sex_male", "no,yes")]
)
def test_a_flag_is_the_sex(reading, header, cells):
    women, men = cells.split(",")
    found = reading(f"age,{header},exposure,deaths\n60,{women},10,1\n60,{men},20,0\n")
    assert found.frame["sex", "exposure"].rows() == [("f", 10), ("m", 20)]


def test_a_capital_m_is_a_rate_unless_it_shrinks_with_age(reading):
    assert reading("x,Dx,Nx,Mx\n60,5,500,0.01\n61,6,500,0.012\n62,7,500,0.014\n").frame["m"][0] == 0.01
    assert "m" not in reading("x;qx;Mx\n60;0,01;0,42\n61;0,011;0,41\n62;0,012;0,39\n").frame.columns


def test_a_title_names_survivors_and_headers_name_groups(reading):
    assert reading("Survivors\nAge,Male,Female\n0,1000,1000\n1,990,995\n").frame["q"].to_list() == [0.01, 0.005]
    frame = reading("Deaths\nyear,20-24,25-34,35+\n2019,5,6,7\n2020,5,6,8\n", "population").frame
    assert frame.filter(year=2020)["age", "age_width", "deaths"].rows() == [(20, 5, 5), (25, 10, 6), (35, None, 8)]


def test_other_figures_by_entry_age_and_duration_stay_as_they_are(reading):
    found = reading("entry_age,duration,reserve\n40,0,1.5\n40,5,9.5\n")
    assert (found.kind, found.frame.to_dicts()[0]) == ("values", {"entry_age": 40, "duration": 0, "reserve": 1.5})


def test_bounds_of_other_figures_stay_as_they_are(reading, tmp_path):
    assert reading("first_age,last_age,level\n20,29,0.7\n30,39,0.8").frame.rows() == [(20, 29, 0.7), (30, 39, 0.8)]
    (path := tmp_path / "levels.csv").write_text("from_age,to_age,level\n20,29,0.7\n30,39,0.8")
    assert tafelwerk.read(path, kind="values", keys=["from_age", "to_age"]).keys == ("from_age", "to_age")


def test_a_mapped_rate_is_not_repeated_for_other_columns_sexes(reading):
    found = reading("age,loaded,Male,Female\n60,0.01,0.009,0.005\n", columns={"q": "loaded"})
    assert found.frame.rows() == [("u", 60, 0.01)]


def test_formulas_count_only_without_a_result_and_where_they_are_read(reading):
    def workbook(result, place):
        stream = io.BytesIO()
        with xlsxwriter.Workbook(stream) as book:
            sheet = book.add_worksheet()
            for row, cells in enumerate([["age", "exposure", "deaths"], [40, 10, 1], [41, 10, 2], ["Total"]]):
                sheet.write_row(row, 0, cells)
            sheet.write_formula(place, "=C2*2", None, result)
        return stream.getvalue()

    assert reading(workbook(2, "C3")).frame["deaths"].to_list() == [1, 2]
    assert reading(workbook(0, "C4")).frame["deaths"].to_list() == [1, 2]
    for result in (0, ""):
        with pytest.raises(TafelwerkError, match="row 3, column 'deaths': the formula has no stored result"):
            reading(workbook(result, "C3"))


def test_deaths_and_exposure_on_two_sheets(reading):
    sheets = {
        name: [[None, 2019, 2020], [60, n, n + 1], [61, n + 2, n + 3]] for name, n in (("Deaths", 1), ("Exposure", 100))
    }
    found = reading(as_xlsx(sheets))
    assert found.kind == "experience"
    assert found.frame.filter(age=61, year=2020)["exposure", "deaths"].rows() == [(103, 4)]


def test_a_select_table_as_the_library_exports_it(reading):
    def table(number, axes, top, rows):
        return f'Table # ,{number}\n"Row, Column (if applicable)->AxisName:",{axes}\n\n' + csv(
            f"Row\\Column,{top}", rows
        )

    select = table(1, "Age,Duration", "1,2,3,4", [row[:5] for row in BY_ENTRY])
    frame = reading("Table Name:,A - Male\n" + select + table(2, "Age", "1", [(x, q(x)) for x in range(44, 70)])).frame
    assert frame.height == 84 + 26
    assert all(rate == q(age, year) for _, year, age, rate in frame.rows())


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_xml_over_the_limit_is_refused_before_it_is_parsed(reading, monkeypatch, pack):
    monkeypatch.setattr(xtbml_format, "MAX_XML_BYTES", 2_000_000)
    with pytest.raises(TafelwerkError, match="more than 2 MB"):
        reading(pack(b"<?xml version='1.0'?><XTbML></broken>" + b" " * 3_000_000))


def test_a_column_named_like_a_pattern_stays_text(tmp_path):
    (path := tmp_path / "f.csv").write_text("age,^a.*$,exposure,deaths\n40,x,9,1\n40,,8,1\n40,Total,17,2\n45+,x,1,0\n")
    assert tafelwerk.read(path, exposure="central").frame["exposure"].to_list() == [17, 1]
    assert tafelwerk.read(path, exposure="central", keys=["^a.*$"]).frame["exposure"].to_list() == [8, 9, 1]


@pytest.mark.parametrize("flaw", [None, "total", "blank line", "quoted", "short", "typo", "semicolons"])
def test_the_fast_path_for_large_files_reads_as_the_slow_one_does(reading, monkeypatch, flaw):
    rng = np.random.default_rng(3)
    frame = pl.DataFrame(
        {
            "Sex": rng.choice(["M", "F"], 600),
            "Issue_Age": rng.integers(20, 70, 600),
            "Duration": rng.integers(1, 20, 600),
            "Class": rng.choice(["1", "NA", "2", ""], 600),
            "Plan": rng.choice(["Term, level" if flaw == "quoted" else " Term", "01"], 600),
            "Policies_Exposed": rng.random(600) * 100,
            "Death_Count": rng.integers(0, 3, 600),
        }
    )
    german = {"separator": ";", "decimal_comma": True} if flaw == "semicolons" else {}
    lines = ["A title", *frame.write_csv(**german).splitlines()]
    stray = {"total": "Total,,,,,9,9", "blank line": "", "short": "M,40,1,1,a,9", "typo": "M,40,1,1,a,9o,1"}
    lines[500:500] = [stray[flaw]] if flaw in stray else []

    def outcome():
        try:
            found = reading("\n".join(lines))
        except TafelwerkError as error:
            return str(error)
        return found.frame.schema, found.frame.rows(), found.lines, sorted(found.notes)

    slow, packed = outcome(), []
    monkeypatch.setattr(bulk, "LARGE", 100)
    monkeypatch.setattr(bulk.Packed, "numbers", lambda *given, f=bulk.Packed.numbers: packed.append(1) or f(*given))
    assert outcome() == slow
    assert bool(packed) == (flaw in (None, "quoted", "typo", "semicolons"))


@pytest.mark.parametrize("pooled", ["3+", "3 and over", "Ultimate", "ab 3"])
def test_experience_by_entry_age_cannot_pool_policy_years(reading, pooled):
    rows = [(x, year, 1000, 5) for x in AGES for year in (1, 2, pooled)]
    with pytest.raises(TafelwerkError, match="pools the policy years"):
        reading(csv("Issue_Age,Duration,Policies_Exposed,Deaths", rows))
    assert reading(csv("Attained_Age,Duration,Policies_Exposed,Deaths", rows)).frame.height == len(rows)


def test_select_survivors_are_no_period_table(reading):
    with pytest.raises(TafelwerkError, match="survivors by policy year"):
        reading(csv("x,l[x],l[x]+1,lx+2", [(x, 9000 - 10 * x, 8995 - 10 * x, 8988 - 10 * x) for x in AGES]))


def test_central_rates_and_forces_by_their_title(reading):
    rows = [(x, 0.2, 0.1) for x in AGES]
    by_title = reading(csv("Altersspezifische Sterbeziffern\nAlter,Männer,Frauen", rows))
    with pytest.raises(TafelwerkError, match="--map m=value"):
        reading(forces := csv("Force of mortality\nAge,Male,Female", rows))
    for found in (by_title, reading(forces, columns={"m": "value"})):
        assert found.frame.filter(sex="m")["q"].to_list() == approx([1 - np.exp(-0.2)] * len(AGES))


def test_an_empty_column_of_ultimate_rates_is_refused(reading):
    with pytest.raises(TafelwerkError, match=r"the column 'Durations 2[+]' is empty"):
        reading(csv("Age,Duration 0,Duration 1,Durations 2+", [(*row[:3], "") for row in BY_ATTAINED]))
