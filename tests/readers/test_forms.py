"""One sample of each kind, rewritten in every form: each gives the sample's values, or names its ambiguity."""

import csv
import datetime
import decimal

import pytest
from readers.samples import TABLES
from readers.saving import as_gzip, as_ods, as_parquet, as_text, as_xlsx, as_zip, read_text

from tafelwerk.errors import TafelwerkError

GERMAN = {
    **{"sex": "Geschlecht", "age": "Alter", "year": "Jahr", "birth_year": "Geburtsjahr", "exposure": "Bestand"},
    **{"deaths": "Todesfälle", "lives": "Lebende", "q": "q(x)", "F": "Trend", "shift": "Altersverschiebung"},
    **{"policy_year": "Versicherungsjahr", "policy_id": "Vertragsnummer", "birth_date": "Geburtsdatum"},
    **{"entry_date": "Beginn", "exit_date": "Abgangsdatum", "amount": "Versicherungssumme"},
}
FRENCH = {
    **{"sex": "Sexe", "age": "Âge", "year": "Année", "birth_year": "Année de naissance", "exposure": "Exposition"},
    **{"deaths": "Décès", "lives": "Effectif", "q": "qx", "policy_id": "Numéro de police", "status": "Statut"},
    **{"birth_date": "Date de naissance", "entry_date": "Date d'effet", "exit_date": "Date de sortie"},
}


def translated(rows, headers, m, f):
    column = rows[0].index("sex")
    body = [[{"m": m, "f": f}[cell] if i == column else cell for i, cell in enumerate(row)] for row in rows[1:]]
    return [[headers.get(name, name) for name in rows[0]], *body]


def german(rows):
    rows = translated(rows, GERMAN, "männlich", "weiblich")
    return as_text(rows, ";", ",", ".", lambda day: f"{day:%d.%m.%Y}", "\r\n")


def decorated(rows):
    width = len(rows[0])
    total = ["Summe", *[None] * (width - 2), 99999.5]
    titles = [["Auswertung 2020, vorläufig"], ["Stand:", "31.12.2020"], []]
    return [*titles, rows[0], [], *rows[1:3], [None] * width, *rows[3:], total, [], ["Quelle: Bestandsführung"]]


def typed_as_text(rows):
    return list(csv.reader(german(rows).splitlines(), delimiter=";"))


FORMS = {
    "clean": as_text,
    "tabs": lambda rows: as_text(rows, "\t"),
    "bars": lambda rows: as_text(rows, "|"),
    "semicolons": lambda rows: as_text(rows, ";"),
    "sep line": lambda rows: "sep=;\n" + as_text(rows, ";", ","),
    "gzip": lambda rows: as_gzip(as_text(rows)),
    "zip": lambda rows: as_zip({"export.csv": german(rows).encode("cp1252")}),
    "utf-8 mark": lambda rows: german(rows).encode("utf-8-sig"),
    "utf-16": lambda rows: german(rows).encode("utf-16"),
    "utf-16 unmarked": lambda rows: german(rows).encode("utf-16-be"),
    "cp1252": lambda rows: german(rows).encode("cp1252"),
    "french": lambda rows: as_text(translated(rows, FRENCH, "H", "F"), ";", ",", "\u202f"),
    "m and w": lambda rows: as_text(translated(rows, {}, "M", "w")),
    "english": lambda rows: as_text(translated(rows, {"sex": "Gender"}, "Male", "FEMALE"), ",", ".", ","),
    "swiss": lambda rows: as_text(rows, ";", ".", "'"),
    "spaces in numbers": lambda rows: as_text(rows, "\t", ",", " "),
    "quoted decimal commas": lambda rows: as_text(rows, ",", ",", quoting=csv.QUOTE_ALL),
    "capitals": lambda rows: as_text([[name.upper() for name in rows[0]], *rows[1:]]),
    "padded": lambda rows: as_text(rows, pad="  "),
    "old line ends": lambda rows: as_text(rows, newline="\r"),
    "mixed line ends": lambda rows: as_text(rows).replace("\n", "\r\n", 2).rstrip(),
    "reversed": lambda rows: as_text([row[::-1] for row in rows]),
    "empty last column": lambda rows: as_text([[*row, None] for row in rows], ";"),
    "titles, totals, footers": lambda rows: as_text(decorated(rows), ";", ","),
    "two exports in one": lambda rows: as_text([*rows[:3], rows[0], *rows[3:]]),
    "parquet": as_parquet,
    "parquet of text": lambda rows: as_parquet(list(csv.reader(as_text(rows).splitlines()))),
    "xlsx": lambda rows: as_xlsx({"Daten": rows}),
    "xlsx with notes": lambda rows: as_xlsx({"Info": [["Bitte lesen"]], "Daten": decorated(rows)}, corner=(2, 1)),
    "xlsx of text": lambda rows: as_xlsx({"Daten": typed_as_text(rows)}),
    "ods": lambda rows: as_ods(decorated(rows)),
}


def assert_is_sample(reading, kind):
    header, *rows = TABLES[kind]
    assert (reading.kind, sorted(reading.frame.columns)) == (kind, sorted(header))
    found = [[float(v) if isinstance(v, decimal.Decimal) else v for v in row] for row in reading.frame[header].rows()]
    assert sorted(found, key=str) == sorted(rows, key=str)


@pytest.mark.parametrize("kind", TABLES)
@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_samples_values(tmp_path, kind, form):
    # The file's name says nothing of its format.
    assert_is_sample(read_text(tmp_path, FORMS[form](TABLES[kind]), name="delivery"), kind)


def widened(rows, key, header):
    """A column for each value of the key, and for each figure."""
    names = rows[0]
    figures = [name for name in names if name not in ("sex", "age", "year", "birth_year", "policy_year")]
    rest = [name for name in names if name != key and name not in figures]
    cells = [dict(zip(names, row, strict=True)) for row in rows[1:]]
    labels = list(dict.fromkeys(cell[key] for cell in cells))
    body = {}
    for cell in cells:
        body.setdefault(tuple(cell[name] for name in rest), []).extend(cell[name] for name in figures)
    headers = [header(label, figure) for label in labels for figure in figures]
    if isinstance(headers[0], str):
        return [[*rest, *headers], *([*keys, *values] for keys, values in body.items())]
    upper = [text if i == 0 or text != headers[i - 1][0] else None for i, (text, _) in enumerate(headers)]
    top = [[*[None] * len(rest), *upper], [*rest, *(lower for _, lower in headers)]]
    return [*top, *([*keys, *values] for keys, values in body.items())]


WORDS = {"m": "Männer", "f": "Frauen"}
WIDE = {
    "suffix": lambda sex, figure: f"{figure}_{sex}",
    "word": lambda sex, figure: f"{GERMAN.get(figure, figure)} {WORDS[sex]}",
    "sex above figure": lambda sex, figure: (WORDS[sex], figure),
}


@pytest.mark.parametrize("kind", [kind for kind in TABLES if kind not in ("policies", "population")])
@pytest.mark.parametrize("form", WIDE)
def test_a_column_per_sex(tmp_path, kind, form):
    rows = widened(TABLES[kind], "sex", WIDE[form])
    assert_is_sample(read_text(tmp_path, as_text(rows, ";", ",")), kind)
    assert_is_sample(read_text(tmp_path, as_xlsx({"Tafel": rows})), kind)


@pytest.mark.parametrize("kind", ["period", "trend", "margin", "age_shift", "portfolio", "select", "generation"])
@pytest.mark.parametrize("men, women", [("Male", "Female"), ("M", "F"), ("m", "f"), ("m", "w")])
def test_headers_that_name_only_the_sex_take_the_kinds_figure(tmp_path, kind, men, women):
    rows = widened(TABLES[kind], "sex", lambda sex, _: {"m": men, "f": women}[sex])
    assert_is_sample(read_text(tmp_path, as_text(rows), kind), kind)


@pytest.mark.parametrize(
    "kind, key, header",
    [
        ("generation", "birth_year", lambda year, _: str(year)),
        ("stocks", "year", lambda year, figure: f"{figure} {year}"),
        ("population", "year", lambda year, figure: (year, figure)),
    ],
)
def test_a_column_per_year(tmp_path, kind, key, header):
    assert_is_sample(read_text(tmp_path, as_text(widened(TABLES[kind], key, header)), kind), kind)


@pytest.mark.parametrize(
    "header, power, options",
    [
        ("qx in \u2030", 3, {}),
        ("q (per mille)", 3, {}),
        ("1000 qx", 3, {}),
        ("Sterbewahrscheinlichkeit in Promille", 3, {}),
        ("q je 1.000", 3, {}),
        ("q [%]", 2, {}),
        ("q_percent", 2, {}),
        ("q", 3, {"unit": "per_mille"}),
        ("q", 2, {"unit": "per_cent"}),
    ],
)
def test_rates_per_mille_and_per_cent_give_the_same_floats(tmp_path, header, power, options):
    rows = [[sex, age, float(decimal.Decimal(repr(q)).scaleb(power))] for sex, age, q in TABLES["period"][1:]]
    assert_is_sample(read_text(tmp_path, as_text([["sex", "age", header], *rows], ";", ","), **options), "period")


def decimal_year(day):
    first = datetime.date(day.year, 1, 1)
    return f"{day.year + (day - first) / (first.replace(year=day.year + 1) - first):.4f}"


def serial(day):
    return (day - datetime.date(1899, 12, 30)).days


DATES = {
    **{
        pattern: lambda day, pattern=pattern: format(day, pattern)
        for pattern in (
            *("%d.%m.%Y", "%Y/%m/%d", "%Y%m%d", "%d%m%Y", "%d/%m/%Y", "%m/%d/%Y", "%d-%m-%Y", "%Y.%m.%d"),
            *("%Y-%m-%d 00:00:00", "%Y-%m-%dT23:30:00.000-05:00", "%d.%m.%Y 12:00", "%m/%d/%Y 12:00:00 AM"),
            *("%d %b %Y", "%d%b%Y", "%B %d, %Y", "%Y%m%d.0"),
        )
    },
    "unpadded": lambda day: f"{day.day}.{day.month}.{day.year}",
    "unpadded american": lambda day: f"{day.month}/{day.day}/{day.year}",
    "serial": serial,
    "serial with time": lambda day: f"{serial(day)},75",
    "decimal year": decimal_year,
}


@pytest.mark.parametrize("form", DATES)
def test_every_date_format(tmp_path, form):
    assert_is_sample(read_text(tmp_path, as_text(TABLES["policies"], ";", date=DATES[form])), "policies")


@pytest.mark.parametrize("pattern, name", [("%d.%m.%y", None), ("%m/%d/%y", "MM/DD/YY"), ("%d%m%y", "TTMMJJ")])
def test_two_digit_years_need_their_century(tmp_path, pattern, name):
    text = as_text(TABLES["policies"], date=lambda day: format(day, pattern))
    with pytest.raises(TafelwerkError, match=r"two-digit year.*century_start"):
        read_text(tmp_path, text, date_format=name)
    assert_is_sample(read_text(tmp_path, text, date_format=name, century_start=1930), "policies")


@pytest.mark.parametrize("kind", TABLES)
def test_numeric_sex_codes_need_a_mapping(tmp_path, kind):
    rows = translated(TABLES[kind], {}, 2, 1)
    for content in (as_text(rows), as_xlsx({"Daten": rows}), as_parquet(rows)):
        with pytest.raises(TafelwerkError, match=r"sex codes 1, 2 .* sex_codes"):
            read_text(tmp_path, content)
        assert_is_sample(read_text(tmp_path, content, sex_codes={"2": "m", "1": "f"}), kind)
