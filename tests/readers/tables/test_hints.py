"""Each cure that an error about a table offers, followed as it is written, gives the right table."""

import io
import math
import re
import tomllib

import pytest
import xlsxwriter
from pytest import approx
from readers.gompertz import AGES, FROM_ONE, LONG, UPPER, csv, matrix, q
from readers.samples import xtbml
from readers.saving import as_xlsx
from support import derive

import tafelwerk
from tafelwerk import TafelwerkError


def follow(error, offer, header):
    """An option that a message offers, as a recipe would hold it. `header` stands in for its placeholder."""
    offers = re.findall(r'\b\w+ = (?:"[^"]*"|\{[^}]*\}|\d+ (?=\(--))', str(error))
    return tomllib.loads(offers[offer].replace("COLUMN", header))


def case(text, column, keys, expected, offer=0, header="", **given):
    return text, given, offer, header, column, keys, expected


def per_cent_cells():
    stream = io.BytesIO()
    with xlsxwriter.Workbook(stream) as book:
        sheet, shown = book.add_worksheet(), book.add_format({"num_format": "0.00%"})
        sheet.write_row(0, 0, ["age", "q in %"])
        sheet.write_column(1, 0, AGES)
        sheet.write_column(1, 1, [q(x) for x in AGES], shown)
    return stream.getvalue()


def scaled(power):
    text = xtbml((["Age"], {x: round(10**power * q(x), 7) for x in AGES}))
    return re.sub("<ScalingFactor>0</ScalingFactor>", "", text).replace(
        "<MetaData>", f"<MetaData><ScalingFactor>{power}</ScalingFactor>"
    )


def counts(header, ages):
    return csv(f"{header},exposure,deaths", [(x, 1000, x) for x in ages])


RATES = [(x, q(x)) for x in AGES]
PERIOD, COUNTS = csv("age,q", RATES), counts("age", AGES)
COHORTS = csv("Cohort life table\nYear,age,qx", [(1950, x, q(x)) for x in AGES])
FALLING = xtbml((["Age"], dict.fromkeys(AGES, -0.02)), content="Projection Scale")
STEPS = {x: {1: 0.001, 2: 0.002} for x in (42, 47, 52)}
STEADY = [(x, n, round(q(x) * (5 + n) / 10, 7)) for x in AGES for n in range(1, 6)]
BY_ATTAINED = [(x, n, q(x, n)) for x in AGES for n in range(1, 6)]
AT_50, SELECT, IN_1951 = {"age": 50}, {"age": 52, "policy_year": 3}, {"age": 50, "year": 1951}
BORN = {"birth_year": 1950, "age": 50}
GAP = {"missing_ages": "unobserved"}

HINTS = [
    # Which ages
    case(csv("Age,Duration,qx", LONG), "q", SELECT, q(52, 3)),
    case(csv("Age,Duration,q", STEADY), "q", SELECT, round(0.8 * q(52), 7), 1),
    case(csv("By issue age\nAge,Policy year,q", [(x + n - 1, n, r) for x, n, r in FROM_ONE]), "q", SELECT, q(52, 3), 1),
    case(csv("EA,Dauer,qx", LONG), "q", SELECT, q(52, 3), 0, "EA"),
    case(csv("EA,Dauer,qx", LONG), "q", SELECT, q(52, 3), 0, "EA", kind="select"),
    case(csv("EA,Dauer,qx", BY_ATTAINED), "q", SELECT, q(52, 3), 1, "EA"),
    case(csv("EA,1. Jahr,2. Jahr", [(x, q(x, 1), q(x + 1)) for x in AGES]), "q", {"age": 61}, q(61), 0, "EA"),
    case("EA,Dauer,exposure,deaths\n50,1,9,1\n50,2,8,2", "deaths", {"age": 51}, 2, 0, "EA"),
    case(csv("VA,qx", RATES), "q", AT_50, q(50), 0, "VA"),
    case(csv("Issue age,t,qx", FROM_ONE), "q", SELECT, q(52, 3), 0, "t"),
    case(csv("Issue age,qx", RATES), "q", AT_50, q(50), 1),
    case(csv("age,t,qx", BY_ATTAINED), "q", SELECT, q(52, 3), 1, "t", kind="select"),
    case(csv("Issue age,Duration,q", LONG), "q", SELECT, q(52, 3), first_policy_year=1),
    # Which years
    case(COHORTS, "q", BORN, q(50)),
    case(COHORTS, "q", {"year": 1950, "age": 50}, q(50), 1),
    case(COHORTS.replace("Cohort", "A"), "q", BORN, q(50), kind="generation"),
    case(matrix("Alter \\ Geburtsjahr"), "q", BORN, q(50), kind="population"),
    case(matrix("Deaths of an annuitants' cohort\nAge", 1e7), "deaths", IN_1951, 1e7 * q(50), 1, kind="population"),
    # Which groups
    case(counts("age", (20, 25, 35, 40, 45)), "deaths", {"age": 25}, 25, **GAP),
    case(counts("age", (20, 25, 35, 40, 45)), "age_width", {"age": 25}, 10, 1),
    case(csv("age,exposure,deaths", UPPER), "deaths", AT_50, round(1e6 * q(52))),
    case(csv("age,exposure,deaths", UPPER), "deaths", AT_50, round(1e6 * q(52)), age_width=5),
    case(counts("age", (0, 4, 9, 14, 19)) + "20+,9,1", "age_width", {"age": 1}, 4),
    case(counts("age", (34, 39, 44, 49, 120)), "open_age", AT_50, True),
    case(counts("age", (34, 39, 44, 49)), "deaths", {"age": 39, "age_width": 5}, 39, 1),
    case(counts("age", (34, 39, 44, 49)), "deaths", {"age": 39}, 39, 2, **GAP),
    case(counts("Alter bis", (35, 40, 45, 50)), "deaths", {"age": 35, "age_width": 5}, 40),
    case(counts("Alter bis", (35, 40, 45, 50)), "deaths", {"age": 36, "age_width": 5}, 40, 1),
    case(counts("age", (22, 27, 32, 37)), "deaths", {"age": 25, "age_width": 5}, 27),
    case(counts("age", (22, 27, 32, 37)), "deaths", {"age": 25, "age_width": 5}, 27, age_width=5),
    case(counts("age", (22, 27, 32, 37)), "deaths", {"age": 27, "age_width": 5}, 27, 1),
    case(counts("age", (22, 27, 32, 37)), "deaths", {"age": 27}, 27, 2),
    case(counts("age", (20, 23, 26, 29)), "deaths", {"age": 23, "age_width": 3}, 23),
    case(csv("Issue age,Duration,exposure,deaths", [(x, 1, 99, x) for x in AGES[::5]]), "deaths", AT_50, 50, **GAP),
    case(counts("age", (20, 21, 23)), "deaths", {"age": 23}, 23),
    case("age,q\n20-24,0.01\n25-29,0.02", "q", {"age": "25-29"}, 0.02),
    # Which figures
    case(FALLING, "F", AT_50, -math.log(0.98)),
    case(FALLING, "F", AT_50, -math.log(1.02), 1),
    case(csv("age,improvement", [(x, 1.5) for x in AGES]), "F", AT_50, -math.log(0.985)),
    case(csv("age,improvement", [(x, 1.5) for x in AGES]), "improvement", AT_50, 1.5, 1),
    case(csv("age,q", [(x, 1e5 * 0.99**x) for x in range(9)]), "q", {"age": 5}, 0.01),
    case(matrix("Age", 1e7), "deaths", IN_1951, 1e7 * q(50), kind="population"),
    case(matrix("Age", 1e7), "exposure", IN_1951, 1e7 * q(50), 1, kind="population"),
    case(matrix("Age", 1e7), "population", IN_1951, 1e7 * q(50), 2, kind="population"),
    case(matrix("Age"), "q", IN_1951, q(50), kind="population"),
    case(matrix("Age"), "m", IN_1951, q(50), 1, kind="population"),
    case(matrix('"deaths per 1,000"\nAge', 1e3), "m", IN_1951, q(50)),
    case(matrix("Décès pour 100 000 survivants\nAge", 1e5), "q", IN_1951, q(50), 1),
    case(matrix("Deaths per 1000 policies written\nAge", 1e7), "deaths", IN_1951, 1e7 * q(50), 2),
    case(csv("Gestorbene je 1000\nAlter,Gestorbene", [(x, 1e3 * q(x)) for x in AGES]), "m", AT_50, q(50)),
    case(matrix(",Tote je 1000,,\nAlter", 1e3), "m", IN_1951, q(50)),
    case(csv("age,D per 1000", [(x, 1e3 * q(x)) for x in AGES]), "m", AT_50, q(50), columns={"deaths": "D per 1000"}),
    case(csv("age,rate", RATES), "q", AT_50, q(50), 0, "rate", kind="period"),
    case(csv("age,q,qx", [(x, q(x), 0.5) for x in AGES]).replace(",q,", ",q(x),"), "q", AT_50, q(50)),
    case(xtbml((["Age"], dict(RATES)), name="Monthly decrements"), "q", AT_50, q(50), 1),
    case(xtbml((["Age"], dict(RATES)), content="Claim Incidence"), "value", AT_50, q(50)),
    # Which unit
    case(csv("age,q", [(x, 1000 * q(x)) for x in AGES]), "q", AT_50, q(50)),
    case(csv("age,q", [(x, 100 * q(x)) for x in range(40, 91)]), "q", AT_50, q(50)),
    case(csv("age,mx", [(x, 1e5 * q(x)) for x in AGES]), "m", AT_50, q(50)),
    case(csv("Rates in %\nage,q", [(x, 100 * q(x)) for x in AGES]), "q", AT_50, q(50)),
    case(csv("Rates in %\nage,q", RATES), "q", AT_50, q(50), 1),
    case(per_cent_cells(), "q", AT_50, q(50)),
    *(case(scaled(power), "q", AT_50, q(50)) for power in (2, 3, 5)),
    case("age;exposure;deaths\n50;1.234;1", "exposure", AT_50, 1.234),
    case("age;exposure;deaths\n50;1.234;1", "exposure", AT_50, 1234, 1),
    # Which kind
    case(csv("age,F", [(x, 0.02) for x in AGES]), "F", AT_50, 0.02, kind="period"),
    case(COUNTS, "deaths", AT_50, 50, kind="period"),
    case(PERIOD, "q", AT_50, q(50), kind="select"),
    case(csv("age,policy_year,q", BY_ATTAINED), "q", SELECT, q(52, 3), kind="period"),
    case(csv("birth_year,age,q", [(y, *row) for y in (1950, 1951) for row in RATES]), "q", BORN, q(50), kind="period"),
    case("age,central exposure,deaths,q\n50,100,1,0.01", "exposure", AT_50, 100, kind="crude"),
    case(xtbml((["Age", "Duration"], STEPS), (["Age"], dict(RATES))), "q", AT_50, q(50)),
    case("name,size\na,1\nb,2", "size", {"name": "b"}, 2, 1),
    # Which exposure, sex, sheet, header and encoding
    case("age,exposure,deaths\n107,8,9", "deaths", {"age": 107}, 9, exposure="initial"),
    case("sex,age,q\n1,50,0.02\n2,50,0.01", "q", {"sex": "f"}, 0.01),
    case(as_xlsx({"New": [["age", "q"], *RATES], "Old": [["age", "q"], [50, 0.5]]}), "q", AT_50, q(50)),
    case(xtbml((["Age"], dict(RATES)), (["Age"], dict.fromkeys(AGES, 0.5))), "q", AT_50, q(50)),
    case("Birth Year,50,60,65\n1950,0.004,0.009,0.014", "50", {"birth_year": 1950}, 0.004, kind="values"),
    case("sex,age,q\nmännlich,50,0.02".encode("cp1252"), "q", {"sex": "m"}, 0.02, encoding="utf-8"),
]


@pytest.mark.parametrize(
    ("text", "given", "offer", "header", "column", "keys", "expected"), HINTS, ids=range(len(HINTS))
)
def test_following_a_hint_gives_the_right_table(tmp_path, text, given, offer, header, column, keys, expected):
    (path := tmp_path / "f.csv").write_bytes(text if isinstance(text, bytes) else text.encode())
    with pytest.raises(TafelwerkError) as refusal:
        tafelwerk.read(path, **given)
    table = tafelwerk.read(path, **{**given, **follow(refusal.value, offer, header)})
    assert table.where(**keys).frame[column].to_list() == [approx(expected)]


YEARS = csv("year,age,q", [(year, x, factor * q(x)) for year, factor in ((2019, 2), (2020, 1)) for x in AGES])
PLANS = YEARS.replace("year", "plan").replace("\n2019", "\n1").replace("\n2020", "\n2")
CAUSES = "age,cause,exposure,deaths\n50,cancer,100,1\n50,other,100,2"
SWAPPED = csv("age,deaths,exposure", [(x, 1000, 4) for x in AGES])
UNSWAPPED = {"columns": {"deaths": "exposure", "exposure": "deaths"}}
CENTRAL = "age,central exposure,deaths\n50,100,1"
STOCKS = "year,age,population\n31.12.2019,50,100\n31.12.2020,50,102"


@pytest.mark.parametrize(
    ("text", "given", "said", "cured", "column", "expected"),
    [
        (YEARS, {"kind": "period"}, "`where.year`", {"kind": "period", "where": {"year": 2020}}, "q", [q(50)]),
        (PLANS, {}, "in `keys`", {"keys": ["plan"]}, "q", [2 * q(50), q(50)]),
        (CAUSES, {}, "Choose one with `where`", {"where": {"cause": "other"}}, "exposure", [100]),
        (SWAPPED, {"exposure": "initial"}, "look swapped.*`columns`", UNSWAPPED, "deaths", [4]),
        (CENTRAL, {"exposure": "initial"}, "Leave out exposure", {}, "exposure", [100]),
        (STOCKS, {"exposure": "initial"}, "Leave out `exposure`", {}, "exposure", [None, 101]),
        ("age,q\n50,0.01\n51,", {}, "leave such rows out with `where`", {"where": {"age": [0, 50]}}, "q", [0.01]),
        ("age,q in ‰\n50,4", {"unit": "per_cent"}, "the header 'q in ‰' says per_mille", {}, "q", [0.004]),
        ("\ufeff" + PERIOD, {"encoding": "cp1252"}, "Leave out `encoding`", {}, "q", [q(50)]),
        ("\n" + PERIOD, {"header_row": 1}, "Correct `header_row`", {"header_row": 2}, "q", [q(50)]),
        (PERIOD, {"columns": {"q": "qq"}}, "Did you mean 'q'", {"columns": {"q": "q"}}, "q", [q(50)]),
    ],
)
def test_following_a_hint_in_words_gives_the_right_table(tmp_path, text, given, said, cured, column, expected):
    (path := tmp_path / "f.csv").write_text(text, encoding="utf-8")
    with pytest.raises(TafelwerkError, match=said):
        tafelwerk.read(path, **given)
    assert tafelwerk.read(path, **cured).where(age=50).frame[column].to_list() == approx(expected)


@pytest.mark.parametrize(
    ("first", "said", "cure", "expected"),
    [
        ("1,50,0.5", 'combine = "latest"', 'combine = "latest"', [(1, 50, 0.002)]),
        ("0,50,0.001", "`first_policy_year`", "first_policy_year = 0", [(1, 50, 0.001), (2, 50, 0.002)]),
    ],
)
def test_following_a_hint_on_several_files(tmp_path, first, said, cure, expected):
    files = {"a.csv": f"Duration,age,q\n{first}", "b.csv": "Duration,age,q\n1,50,0.002"}
    recipe = '[sources.data]\nkind = "select"\nfile = ["a.csv", "b.csv"]\npublish = true\n'
    with pytest.raises(TafelwerkError, match=said):
        derive(tmp_path, recipe, files).outcome("data")
    assert derive(tmp_path, recipe + cure, files).outcome("data").table.frame.drop("sex").rows() == expected


@pytest.mark.parametrize(("offer", "expected"), [(0, 0.05), (1, 50 / 1025)])
def test_following_the_hint_on_exposure(step, offer, expected):
    counted = {"age": [50], "exposure": 1000, "deaths": 50}
    with pytest.raises(TafelwerkError) as refusal:
        step('method = "crude_rates"; input = "data"', data=("experience", counted))
    cure = f'exposure = "{follow(refusal.value, offer, "")["exposure"]}"'
    assert step('method = "crude_rates"; input = "data"', data=("experience", counted, cure)).table.at([50]) == approx(
        expected, rel=1e-3
    )


def test_following_the_hint_on_age_bases(tmp_path):
    recipe = """
        [steps.ratio]
        method = "actual_expected"
        input = "records"
        reference = "table"
        publish = true
        [sources.table]
        kind = "period"
        file = "q.csv"
        age_basis = "nearest_birthday"
        [sources.records]
        kind = "policies"
        file = "r.csv"
        start = 2020-01-01
        end = 2020-12-31
    """
    # At the ages 50.7 to 50.9, which are 51 by the nearest birthday.
    record = "id,sex,birth_date,entry_date,exit_date,status\n1,m,1969-04-20,2020-01-01,2020-03-01,death\n"
    files = {"q.csv": PERIOD, "r.csv": record}
    with pytest.raises(TafelwerkError, match=r"'records' comes from policy records.*\[sources.NAME\]") as refusal:
        derive(tmp_path, recipe, files).outcome("ratio")
    cured = derive(tmp_path, f'{recipe}    age_basis = "{follow(refusal.value, 0, "")["age_basis"]}"', files)
    assert cured.outcome("records").table.ages.tolist() == [51]
    assert cured.outcome("ratio").table.meta["age_basis"] == "nearest_birthday"


@pytest.mark.parametrize("last_age", [80, 100])
def test_no_hint_makes_rates_of_counts(tmp_path, last_age):
    deaths = [(x, *[round(1e5 * q(x) * math.exp(-q(x) / 0.095))] * 2) for x in range(30, last_age + 1)]
    (path := tmp_path / "f.csv").write_text(csv("Age,2019,2020", deaths))
    with pytest.raises(TafelwerkError, match="deaths = ") as refusal:
        tafelwerk.read(path, kind="population")
    assert "q = " not in str(refusal.value)
    with pytest.raises(TafelwerkError, match="If the figures are counts, no unit makes rates of them") as refusal:
        tafelwerk.read(path, kind="population", columns={"q": "value"})
    # Deaths that still rise at the last age might be rates per 100,000.
    assert ("--unit" in str(refusal.value)) == (last_age == 80)
    with pytest.raises(TafelwerkError, match="two sources of kind population to `death_rates`"):
        tafelwerk.read(path, kind="experience")
