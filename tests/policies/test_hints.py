"""Following what an error or a warning advises gives the right answer. test_cases.py follows further hints."""

from datetime import date

import polars as pl
import pytest
import xlsxwriter
from policies.extracting import DAY, by_hand, expose, known_on, portfolio, write

POLICIES = portfolio(3, 120)
RIGHT = by_hand(POLICIES)
DATES = ("birth_date", "entry_date", "exit_date")


def renamed(**names):
    return lambda p: {names.get(key, key): value for key, value in p.items()}


def dates(form):
    return lambda p: p | {key: p[key] and form(p[key]) for key in DATES}


def only(p, *statuses):
    return p["exit_date"] if p["status"] in statuses else None


#: How the file is written, what the complaint must say, and the flags that it stands for; none if it spells them out.
HINTS = {
    "a header": (renamed(birth_date="G"), "--map birth_date=COLUMN", "--map birth_date=G"),
    "the status": (renamed(status="Z"), "--map status=COLUMN", "--map status=Z"),
    "two candidates": (lambda p: renamed(birth_date="dob")(p) | {"born": p["birth_date"]}, "--map", ""),
    "no sex": (renamed(sex="K"), "--map sex=COLUMN", "--map sex=K"),
    "sex codes": (lambda p: p | {"sex": 1 + (p["sex"] == "f")}, "--sex-codes", ""),
    "the word for death": (
        lambda p: p | {"status": p["status"].replace("death", "Tod")},
        "--death VALUE",
        "--death Tod",
    ),
    "a second word": (
        lambda p: p | {"status": "Unfalltod"} if p["status"] == "death" and p["policy_id"] % 2 else p,
        "add them with --death",
        "--death death --death Unfalltod",
    ),
    "each kind of exit": (
        lambda p: renamed(exit_date="A")(p) | {"A": only(p, "death"), "B": only(p, "lapse", "expiry")},
        "A column for one kind alone is a death_date, a lapse_date",
        "--map death_date=A --map lapse_date=B",
    ),
    "deaths apart": (lambda p: p | {"exit_date": only(p, "lapse", "expiry"), "T": only(p, "death")}, "--map", ""),
    "lapses apart": (lambda p: p | {"exit_date": only(p, "death", "expiry"), "S": only(p, "lapse")}, "--map", ""),
    "a booking": (
        lambda p: (
            p
            | {"T": only(p, "death"), "exit_date": p["exit_date"] and p["exit_date"] + 9 * DAY * bool(only(p, "death"))}
        ),
        "--map",
        "",
    ),
    "the end of the premiums": (lambda p: p | {"Ablauf": p["entry_date"] + 1000 * DAY}, "--ignore", ""),
    "a code in force": (
        lambda p: p | {"status": "P"} if p["status"] == "active" and p["policy_id"] % 3 == 0 else p,
        "--in-force VALUE",
        "--in-force P",
    ),
    "an unusual format": (dates("{:%Y %d %m}".format), "Name the format", "--date-format YYYY_DD_MM"),
    "two-digit years": (dates("{:%d.%m.%y}".format), "--century-start", "--century-start 1921"),
    "days since 1970": (dates(lambda day: (day - date(1970, 1, 1)).days), "for R", "--date-format days_since_1970"),
    "a decimal mark": (
        lambda p: p | {"amount": f"{p['amount'] + 1000:,}"[-6:].replace(",", ".")},
        "--decimal",
        "--decimal ,",
    ),
    "unreadable amounts": (lambda p: p | {"amount": "high"}, "--no-amounts", "--no-amounts"),
}


@pytest.mark.parametrize("hint", HINTS)
def test_a_flag_that_is_offered_cures_the_file(tmp_path, hint):
    rewrite, said, flags = HINTS[hint]
    file = write(tmp_path / "a.csv", list(map(rewrite, POLICIES)))
    run = expose(file)
    assert said in run.complaints
    cured = expose(file, *([flag.replace("_DD_", " DD ") for flag in flags.split()] or run.hinted(said)))
    assert (cured.cells, cured.complaints) == (RIGHT, "")


def test_an_unknown_marker_is_not_to_be_skipped(tmp_path):
    file = write(tmp_path / "a.csv", [p | {"exit_date": p["exit_date"] or date(1970, 1, 1)} for p in POLICIES])
    said = expose(file).complaints
    assert "blank it with --prepare" in said and "only if they do not belong to the study" in said
    (tmp_path / "q.sql").write_text("SELECT * REPLACE (nullif(exit_date, '1970-01-01') AS exit_date) FROM delivery")
    assert expose(file, "--prepare", tmp_path / "q.sql").cells == RIGHT


def test_extracts_of_one_portfolio(tmp_path):
    files = write(tmp_path / "a.csv", known_on(date(2019, 12, 31), POLICIES)), write(tmp_path / "b.csv", POLICIES)
    cured = expose(*files, *expose(*files).hinted("--combine"))
    assert (cured.cells, cured.complaints) == (RIGHT, "")


def test_spells_that_meet(tmp_path):
    cut = date(2018, 1, 1)
    spells = []
    for p in POLICIES:
        p = p | {"exit_date": p["exit_date"] + DAY} if p["status"] in ("lapse", "expiry") else p
        over = p["entry_date"] < cut < (p["exit_date"] or date.max)
        spells += [p | {"exit_date": cut, "status": "change"}, p | {"entry_date": cut}] if over else [p]
    file = write(tmp_path / "a.csv", spells)
    assert expose(file, *expose(file).hinted("--exit-day")).cells == RIGHT


def test_the_columns_of_the_claims(tmp_path):
    file = write(
        tmp_path / "a.csv", [p | {"exit_date": only(p, "lapse", "expiry")} for p in POLICIES], ("term", "status")
    )
    assert "--claims FILE" in expose(file).complaints
    claims = write(
        tmp_path / "c.csv", [{"id": p["policy_id"], "T": only(p, "death")} for p in POLICIES if only(p, "death")]
    )
    assert "--map-claims death_date=COLUMN" in expose(file, "--claims", claims).complaints
    for flag in ("--map-claims", "--map"):
        assert expose(file, "--claims", claims, flag, "death_date=T").cells == RIGHT


def test_ages_under_the_header_of_a_date_and_in_whole_years(tmp_path):
    (tmp_path / "a.csv").write_text("sex,entry_age,exit,status\nm,65,67,death\nm,66,68,alive\n")
    flags = expose(tmp_path / "a.csv").hinted("--map")
    run = expose(tmp_path / "a.csv", *flags, *expose(tmp_path / "a.csv", *flags).hinted("--entry-age-basis"))
    years = {int(row["age"]): float(row["exposure"]) for row in run.rows}
    assert years == pytest.approx({65: 0.5, 66: 1.5, 67: 1.5, 68: 0.5}, abs=0.005) and run.cells["m", 67][1] == 1


def test_lapses_that_are_dated_at_the_contracts_end(tmp_path):
    rows = [p | {"exit_date": p["term"], "death_date": only(p, "death"), "S": only(p, "lapse")} for p in POLICIES]
    run = expose(write(tmp_path / "a.csv", rows))
    assert "'exit_date' may be the contract's end" in run.complaints
    assert expose(tmp_path / "a.csv", *run.hinted("--map")).cells == RIGHT


def test_a_status_without_dates_in_one_delivery_of_two(tmp_path):
    coded = [p | {"status": {"lapse": "7"}.get(p["status"], p["status"])} for p in POLICIES]
    undated = [p | {"exit_date": only(p, "death", "expiry")} for p in coded[60:]]
    assert (
        "may be an exit: '7'"
        in expose(write(tmp_path / "a.csv", coded[:60]), write(tmp_path / "b.csv", undated)).complaints
    )


def test_an_overlooked_end_of_contract_shows_from_one_policy_on(tmp_path):
    first = min((p for p in POLICIES if p["status"] == "expiry"), key=lambda p: p["exit_date"])
    some = [p for p in POLICIES if p["status"] != "expiry"] + [first]
    rows = [p | {"F": p["term"], "D": only(p, "death"), "exit_date": only(p, "lapse")} for p in some]
    flags = [write(tmp_path / "a.csv", rows, ("term", "status")), "--map", "death_date=D"]
    assert expose(*flags, *expose(*flags).hinted("--map")).cells == by_hand(some)


def test_columns_that_an_extract_merely_has_give_no_warning(tmp_path):
    last = date(2020, 12, 31)
    ahead = POLICIES[0] | {"policy_id": 0, "entry_date": date(2021, 3, 1), "exit_date": None, "status": "active"}
    rows = [
        p
        | {"valued": last, "applied": p["entry_date"] - 20 * DAY, "paid to": (p["exit_date"] or last) - 40 * DAY}
        | {"booked": p["exit_date"] and p["exit_date"] + 30 * DAY, "holder born": p["birth_date"], "ccy": "EUR"}
        for p in (*POLICIES, ahead)
    ]
    run = expose(write(tmp_path / "a.csv", rows))
    assert (run.cells, run.complaints) == (RIGHT, "")


def test_currencies_that_differ_from_file_to_file(tmp_path):
    files = [
        write(tmp_path / f"{sign}.csv", [p | {"amount": f"{sign} {p['amount']}"} for p in some])
        for sign, some in (("EUR", POLICIES[:60]), ("CHF", POLICIES[60:]))
    ]
    assert "'amount' has several currencies" in expose(*files).complaints
    cured = expose(*files, "--no-amounts")
    assert (cured.cells, cured.complaints) == (RIGHT, "")


def test_a_file_of_one_sex(tmp_path):
    women = [p for p in POLICIES if p["sex"] == "f"]
    file = write(tmp_path / "a.csv", women, ("term", "sex"))
    assert "--sex m, f or u" in expose(file).complaints
    assert expose(file, "--sex", "f").cells == by_hand(women)


def test_policy_numbers_that_are_not_recognised(tmp_path):
    extracts = {"a.csv": known_on(date(2019, 12, 31), POLICIES), "b.csv": POLICIES}
    files = [write(tmp_path / name, list(map(renamed(policy_id="K"), rows))) for name, rows in extracts.items()]
    for combine in ("append", "latest"):
        assert "--map policy_id=COLUMN" in expose(*files, "--combine", combine).complaints
    assert expose(*files, "--combine", "latest", "--map", "policy_id=K").cells == RIGHT


def test_a_workbook_with_two_sheets_of_records(tmp_path):
    with xlsxwriter.Workbook(tmp_path / "a.xlsx") as workbook:
        for sheet, rows in {"All": POLICIES, "Sample": POLICIES[:9]}.items():
            pl.DataFrame(rows).drop("term").write_excel(workbook, sheet)
    assert expose(tmp_path / "a.xlsx", *expose(tmp_path / "a.xlsx").hinted("--sheet")).cells == RIGHT
