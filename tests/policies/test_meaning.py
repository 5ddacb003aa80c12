"""Records that are sound one by one and would still give a wrong table. Each is loud, and its cure is followed."""

from datetime import date

import polars as pl
import pytest
from policies.extracting import DAY, END, START, by_hand, expose, known_on, portfolio, write

import tafelwerk

POLICIES = portfolio(5, 700)
RIGHT = by_hand(POLICIES)
DEAD = [p for p in POLICIES if p["status"] == "death"]


def only(p, *statuses):
    return p["exit_date"] if p["status"] in statuses else None


def apart(p):
    return p | {"death_date": only(p, "death"), "lapse_date": only(p, "lapse"), "expiry_date": p["term"]}


def without_deaths(path, policies):
    return write(path, list(map(apart, policies)), ("term", "status", "exit_date", "death_date"))


def claims(path, kind=lambda p: p["status"], header="status", statuses=("death",)):
    chosen = [p for p in POLICIES if p["status"] in statuses]
    return write(path, [{"policy_id": p["policy_id"], "death_date": p["exit_date"], header: kind(p)} for p in chosen])


def query(folder, text):
    (folder / "q.sql").write_text(text)
    return "--prepare", folder / "q.sql"


def is_right(run):
    return (run.cells, run.complaints) == (RIGHT, "")


def test_claims_of_several_kinds(tmp_path):
    records, word = without_deaths(tmp_path / "a.csv", POLICIES), {"death": "Tod", "lapse": "Rückkauf"}
    flags = [records, "--claims", claims(tmp_path / "c.csv", lambda p: word[p["status"]], "F3", tuple(word))]
    run = expose(*flags)
    assert "'F3' has the value 'Rückkauf'" in run.complaints
    flags += run.hinted("--map-claims")
    assert expose(*flags).code == 1 and "--death VALUE" in expose(*flags).complaints
    run = expose(*flags, "--death", "Tod")
    lapses = sum(p["status"] == "lapse" for p in POLICIES)
    assert is_right(run) and f"are left out: 'Rückkauf' ({lapses})" in run.said


def test_claims_with_a_second_word_for_death(tmp_path):
    second = claims(tmp_path / "c.csv", lambda p: "death" if p["policy_id"] % 5 else "accident")
    flags = [without_deaths(tmp_path / "a.csv", POLICIES), "--claims", second]
    assert "These claims count as no death: 'accident'" in expose(*flags).complaints
    assert is_right(expose(*flags, "--death", "death", "--death", "accident"))
    assert expose(*flags, "--in-force", "accident").complaints == ""


@pytest.mark.parametrize("other", ["Critical illness", "BU", "Rider 7"])
def test_claims_for_the_living(tmp_path, other):
    kinds = claims(tmp_path / "c.csv", lambda p: "Death" if only(p, "death") else other, "kind", ("death", "active"))
    kinds.write_text(kinds.read_text().replace(",,", ",2020-12-31,").replace("death_date", "paid"))
    flags = [without_deaths(tmp_path / "a.csv", POLICIES), "--claims", kinds]
    assert "--map-claims death_date=COLUMN" in expose(*flags).complaints
    flags += ["--map-claims", "death_date=paid"]
    run = expose(*flags, *expose(*flags).hinted("--map-claims"))
    assert run.cells == RIGHT and bool(run.complaints) == (other == "Rider 7")


def test_a_claim_from_before_the_entry_is_named_as_such(tmp_path):
    early = [{"policy_id": p["policy_id"], "death_date": p["entry_date"] - DAY} for p in DEAD[:1]]
    said = expose(without_deaths(tmp_path / "a.csv", POLICIES), "--claims", write(tmp_path / "c.csv", early)).complaints
    assert f"column entry_date, value '{DEAD[0]['entry_date']}': entry after the death in its claim" in said


def test_lapses_that_only_the_claims_know(tmp_path):
    records = write(
        tmp_path / "a.csv", list(map(apart, POLICIES)), ("term", "status", "exit_date", "death_date", "lapse_date")
    )
    run = expose(records, "--claims", claims(tmp_path / "c.csv", statuses=("death", "lapse")))
    assert "the records keep their policies in force" in run.complaints


def test_newer_claims_do_not_make_the_records_newer(tmp_path):
    older = known_on(date(2019, 12, 31), POLICIES)
    known = {p["policy_id"] for p in older}
    deaths = [{"policy_id": p["policy_id"], "death_date": p["exit_date"]} for p in DEAD if p["policy_id"] in known]
    flags = [without_deaths(tmp_path / "a.csv", older), "--claims", write(tmp_path / "c.csv", deaths)]
    assert "the events stop in 2019-12" in expose(*flags).complaints
    run = expose(*flags, "--end", "latest")
    assert (run.cells, run.complaints) == (by_hand(POLICIES, end=date(2019, 12, 31)), "")


def test_the_claims_of_policies_that_the_query_drops_are_excluded(tmp_path):
    flags = [without_deaths(tmp_path / "a.csv", POLICIES), "--claims", claims(tmp_path / "c.csv")]
    run = expose(*flags, *query(tmp_path, "FROM delivery WHERE amount::INTEGER > 30000"))
    dropped = sum(p["amount"] <= 30000 for p in DEAD)
    assert (run.cells, run.complaints) == (by_hand([p for p in POLICIES if p["amount"] > 30000]), "")
    assert f"Deaths: {len(DEAD)} read = {len(DEAD) - dropped} used" in run.said and f"{dropped} excluded" in run.said
    # A query that also renumbers policies would lose their deaths unseen.
    padded = "SELECT * REPLACE (lpad(policy_id, 3, '0') AS policy_id) FROM delivery WHERE amount::INTEGER > 30000"
    assert "a claim without a policy" in expose(*flags, *query(tmp_path, padded)).complaints


def test_a_life_that_no_snapshot_lists(tmp_path):
    annuities = [p for p in portfolio(6, 900, lapse=0) if p["status"] != "expiry"]
    deaths = [{"policy_id": p["policy_id"], "death_date": p["exit_date"]} for p in annuities if only(p, "death")]

    def extracts(complete):
        for year in range(2015, 2021):
            listed = [
                p
                for p in known_on(date(year, 12, 31), annuities)
                if p["status"] == "active" or (complete and p["entry_date"].year == year)
            ]
            write(tmp_path / "in" / f"{year}.csv", listed, ("term", "status", "exit_date"))
        return expose(tmp_path / "in", "--combine", "snapshots", "--claims", write(tmp_path / "c.csv", deaths))

    assert "Add its record to the later one" in extracts(complete=False).complaints
    assert extracts(complete=True).cells == by_hand(annuities)


def test_claims_as_a_frame(tmp_path):
    frame = pl.read_csv(claims(tmp_path / "c.csv"))
    table = tafelwerk.expose(without_deaths(tmp_path / "a.csv", POLICIES), start=START, end=END, claims=frame)
    assert {(s, x): (days, d) for s, x, days, d in table.frame["sex", "age", "days", "deaths"].rows()} == RIGHT


def lapses_lost(after):
    return lambda p: apart(p) | ({"lapse_date": None} if (only(p, "lapse") or date.min) > after else {})


@pytest.mark.parametrize(
    ("files", "said"),
    [
        (
            [list(map(apart, POLICIES[::2])), list(map(lapses_lost(date.min), POLICIES[1::2]))],
            "1.csv, no policy lapses",
        ),
        ([list(map(lapses_lost(date(2018, 12, 31)), POLICIES))], "the lapses stop in 2018-12"),
        ([[apart(p) for p in POLICIES if (only(p, "lapse") or END).year > 2017]], "the lapses begin only in 2018-01"),
    ],
)
def test_lapses_that_are_lost(tmp_path, files, said):
    paths = [write(tmp_path / f"{n}.csv", rows, ("term", "status", "exit_date")) for n, rows in enumerate(files)]
    assert said in expose(*paths).complaints


def test_reinstated_policies_that_keep_their_date_of_lapse(tmp_path):
    def stale(p):
        again = p["status"] != "lapse" and p["policy_id"] % 10 == 0 and p["entry_date"].year < 2016
        return apart(p) | ({"lapse_date": p["entry_date"] + 30 * DAY} if again else {})

    file = write(tmp_path / "a.csv", list(map(stale, POLICIES)), ("term", "exit_date"))
    assert "a status in force, and yet leave on a past 'lapse_date'" in expose(file).complaints
    cure = "SELECT * REPLACE (if(status = 'lapse', lapse_date, NULL) AS lapse_date) FROM delivery"
    assert is_right(expose(file, *query(tmp_path, cure)))
    # One who has lapsed is still alive.
    vital = [apart(p) | {"status": "death" if only(p, "death") else "alive"} for p in POLICIES]
    assert is_right(expose(write(tmp_path / "b.csv", vital, ("term", "exit_date"))))


@pytest.mark.parametrize("codes", [{}, {"active": "1", "lapse": "2", "expiry": "3", "death": "4"}])
def test_a_status_under_a_meaningless_header(tmp_path, codes):
    rows = [apart(p) | {"F9": codes.get(p["status"], p["status"]), "plan": "ABC"[p["policy_id"] % 3]} for p in POLICIES]
    run = expose(write(tmp_path / "a.csv", rows, ("term", "status", "exit_date", "lapse_date")))
    assert "'F9'" in run.complaints and "'plan'" not in run.complaints
    assert "--map lapse_date=COLUMN" in expose(tmp_path / "a.csv", *run.hinted("--map")).complaints
    assert is_right(expose(write(tmp_path / "b.csv", rows, ("term", "status", "exit_date"))))


def test_a_code_whose_records_have_a_cause_of_death(tmp_path):
    def coded(p):
        code = {"death": "D" if p["policy_id"] % 4 else "DA"}.get(p["status"], p["status"][0].upper())
        return p | {"status": code, "cause": only(p, "death") and "natural"}

    flags = [write(tmp_path / "a.csv", list(map(coded, POLICIES))), "--death", "D"]
    assert "Their status is 'DA'" in expose(*flags).complaints
    assert is_right(expose(*flags, "--death", "DA"))


@pytest.mark.parametrize("ended", [("death",), ("lapse",), ("death", "lapse", "expiry")])
def test_amounts_that_the_exit_sets_to_zero(tmp_path, ended):
    file = write(tmp_path / "a.csv", [p | {"amount": p["amount"] * (p["status"] not in ended)} for p in POLICIES])
    run = expose(file)
    assert f"{sum(p['status'] in ended for p in POLICIES)} policies that have ended have the amount 0" in run.complaints
    assert is_right(expose(file, "--no-amounts"))


def test_amounts_of_zero_throughout_the_portfolio_are_no_fault(tmp_path):
    assert is_right(expose(write(tmp_path / "a.csv", [p | {"amount": p["policy_id"] % 3} for p in POLICIES])))


def test_a_term_in_years(tmp_path):
    rows = [apart(p) | {"Laufzeit": (p["term"] - p["entry_date"]).days} for p in POLICIES]
    file = write(tmp_path / "a.csv", rows, ("term", "status", "exit_date", "expiry_date"))
    assert "'Laufzeit'" in expose(file).complaints
    cure = "SELECT *, entry_date::DATE + Laufzeit::INTEGER AS expiry_date FROM delivery"
    assert is_right(expose(file, *query(tmp_path, cure)))


def test_a_query_that_loses_the_policies_in_force(tmp_path):
    file, recent = write(tmp_path / "a.csv", POLICIES), "FROM delivery WHERE exit_date >= '2016-01-01'"
    assert "those in force seem to be missing" in expose(file, *query(tmp_path, recent)).complaints
    assert is_right(expose(file, *query(tmp_path, f"{recent} OR exit_date IS NULL")))


@pytest.mark.parametrize(
    "groups", [[["active"], ["death"], ["lapse", "expiry"]], [["active"], ["death", "lapse", "expiry"]]]
)
def test_files_that_are_split_by_how_policies_ended(tmp_path, groups):
    files = [write(tmp_path / f"{group[0]}.csv", [p for p in POLICIES if p["status"] in group]) for group in groups]
    assert is_right(expose(*files)) and is_right(expose(*files, "--end", "latest"))


def test_the_second_lifes_death_is_not_offered_as_an_exit(tmp_path):
    second = [
        p | {"G": other["birth_date"] - 400 * DAY, "T": max(only(other, "death") or date.min, p["entry_date"])}
        for p, other in zip(POLICIES, POLICIES[1:] + POLICIES[:1], strict=True)
    ]
    rows = [p | {"T": p["T"] if p["T"] > p["entry_date"] else None} for p in second]
    said = expose(write(tmp_path / "a.csv", rows)).complaints
    assert "second life" in said and "--map" not in said


def test_stated_days_put_the_extracts_in_order(tmp_path):
    write(tmp_path / "in/31.12.2019.csv", known_on(date(2019, 12, 31), POLICIES))
    write(tmp_path / "in/30.06.2020.csv", known_on(date(2020, 6, 30), POLICIES))
    flags = [tmp_path / "in", "--combine", "latest", "--end", "2020-06-30"]
    assert "If the files are out of order" in expose(*flags).complaints
    run = expose(*flags, "--as-of", "name")
    assert (run.cells, run.complaints) == (by_hand(POLICIES, end=date(2020, 6, 30)), "")


def test_all_dates_in_the_future(tmp_path):
    shift = (date.today() - START).days * DAY
    moved = [
        p | {key: p[key] and p[key] + shift for key in ("birth_date", "entry_date", "exit_date")} for p in POLICIES
    ]
    file = write(tmp_path / "a.csv", moved)
    run = expose(file, "--end", "latest")
    assert run.code == 1 and "Entries lie in the future too" in run.complaints
    run = expose(file, period=("--start", START + shift, "--end", END + shift))
    assert run.totals == tuple(map(sum, zip(*RIGHT.values(), strict=True))) and "in the future" in run.complaints


def test_a_cast_that_would_misread_thousands(tmp_path):
    rows = [p | {"amount": f"{p['amount']:,}".replace(",", ".")} for p in POLICIES]
    file, text = write(tmp_path / "a.csv", rows, delimiter=";"), "SELECT * REPLACE ({} AS amount) FROM delivery"
    cure = """replace(replace("amount", '.', ''), ',', '.')::DOUBLE"""
    for flags in ([], ["--decimal", ","]):
        assert cure in expose(file, *query(tmp_path, text.format("amount::DOUBLE")), *flags).complaints
    assert expose(file, *query(tmp_path, text.format("amount::DOUBLE")), "--decimal", ".").code == 0
    run = expose(file, *query(tmp_path, text.format(cure)))
    assert run.total("amount_deaths") == sum(p["amount"] for p in DEAD)


@pytest.mark.parametrize(
    ("kept", "said"),
    [(lambda year: year > 2017, "lapses begin only in 2018"), (lambda year: year < 2019, "lapses stop")],
)
def test_expiries_do_not_hide_lost_lapses(tmp_path, kept, said):
    rows = [p for p in POLICIES if not only(p, "lapse") or kept(p["exit_date"].year)]
    french = [p | {"status": p["status"].replace("expiry", "Échu")} for p in rows]
    assert said in expose(write(tmp_path / "a.csv", french)).complaints


def test_reinstated_policies_that_keep_their_date_of_exit(tmp_path):
    stale = [
        p | {"exit_date": p["entry_date"] + 30 * DAY} if p["status"] == "active" and p["policy_id"] % 9 == 0 else p
        for p in POLICIES
    ]
    file = write(tmp_path / "a.csv", stale)
    assert "yet leave on a past 'exit_date'" in expose(file).complaints
    cure = "SELECT * REPLACE (if(status = 'active', NULL, exit_date) AS exit_date) FROM delivery"
    assert is_right(expose(file, *query(tmp_path, cure)))
    assert is_right(expose(write(tmp_path / "b.csv", [p | {"exit_date": p["exit_date"] or END} for p in POLICIES])))


def test_a_status_that_says_only_claim(tmp_path):
    rows = [p | {"status": "claim paid"} if only(p, "death") and p["policy_id"] % 2 else p for p in POLICIES]
    assert "'claim paid'" in expose(file := write(tmp_path / "a.csv", rows)).complaints
    assert is_right(expose(file, "--death", "death", "--death", "claim paid"))


def test_yearly_spells_are_not_to_be_replaced(tmp_path):
    for year in range(2016, 2021):
        first, following = date(year, 1, 1), date(year + 1, 1, 1)
        spells = [
            p
            | {"entry_date": max(p["entry_date"], first)}
            | ({"exit_date": p["exit_date"] + DAY * (not only(p, "death"))} if p["exit_date"] else {})
            | ({} if p["exit_date"] else {"exit_date": following, "status": "renewed"})
            for p in known_on(following - DAY, POLICIES)
            if (p["exit_date"] or END) >= first
        ]
        write(tmp_path / f"{year}.csv", spells)
    assert "--combine append" in expose(tmp_path, "--combine", "latest").complaints
    assert is_right(expose(tmp_path, *expose(tmp_path).hinted("--exit-day")[:2]))


def test_a_file_of_young_lives_needs_no_death(tmp_path):
    def others(years):
        born = [p | {"birth_date": p["birth_date"] + 365 * years * DAY} for p in POLICIES if not only(p, "death")]
        return write(tmp_path / "b.csv", [p | {"policy_id": -p["policy_id"]} for p in born])

    old = write(tmp_path / "a.csv", POLICIES)
    assert expose(old, others(44)).complaints == "" and "Not every file has deaths" in expose(old, others(0)).complaints
