"""Files as administration systems write them. Unless stated, each holds the 60 policies of cases/base.csv."""

import csv
import io
from collections import Counter
from datetime import date, timedelta

import numpy as np
import polars as pl
import pytest
from policies.extracting import CASES, END, by_hand, expose, portfolio, write
from scipy.optimize import minimize
from support import PUBLIC, tafelwerk

RIGHT = 82_091, 11


def base():
    with (CASES / "base.csv").open() as stream:
        return [
            {
                key: (value and date.fromisoformat(value)) or None if "date" in key else value
                for key, value in row.items()
            }
            for row in csv.DictReader(stream)
        ]


def prepared(folder, file, query, *flags, **keywords):
    (folder / "q.sql").write_text(query)
    return expose(file, "--prepare", folder / "q.sql", *flags, **keywords)


@pytest.mark.parametrize(
    "name",
    [
        "base.csv",
        "death_and_lapse_dates.csv",
        "death_date_no_status.csv",
        "death_booked_later.csv",
        "open_99999999.csv",
        "open_0001.csv",
        "open_1900.csv",
        "db2_timestamps.csv",
        "no_leading_zero.csv",
        "amounts_chf.csv",
        "amounts_eur.csv",
        "fixed_width.txt",
        "berlin_nanoseconds.parquet",
        "hive",
    ],
)
def test_right_with_no_option(name):
    run = expose(CASES / name)
    assert (run.totals, run.cells, run.complaints) == (RIGHT, by_hand(base()), "")
    assert run.total("amount_deaths") == sum(int(row["amount"]) for row in base() if row["status"] == "death")


def test_the_date_of_death_as_the_only_exit_stops():
    flags = [CASES / "death_and_lapse_dates.csv", "--map", "exit_date=date_of_death"]
    run = expose(*flags)
    assert run.code == 1 and "no record with the status 'lapse' (16) has a date" in run.complaints
    assert expose(*flags, *run.hinted("--map")).totals == RIGHT


@pytest.mark.parametrize(
    ("name", "death", "column"),
    [("contract_end.csv", "death", "Status date"), ("contract_end_de.csv", "Tod", "Statusdatum")],
)
def test_deaths_dated_at_the_contracts_end_are_loud(name, death, column):
    run = expose(CASES / name, "--death", death)
    # Once those days have passed, the stop becomes a warning.
    assert f"'{column}'" in run.complaints and (run.code == 1 or date.today().year >= 2028)
    cured = expose(CASES / name, "--death", death, *run.hinted("--map"))
    assert (cured.totals, cured.complaints) == (RIGHT, "")


def test_extracts_from_which_lapses_vanish():
    run = expose(CASES / "extracts", "--combine", "latest")
    assert run.totals == (89_606, 11) and "Warning: 12 policies vanish without an exit" in run.said
    seen = []
    for policy in base():
        if policy["status"] == "lapse":
            before, after = (date(policy["exit_date"].year + n, 12, 31) for n in (-1, 0))
            if policy["entry_date"] > before or before.year < 2016:
                continue
            policy["exit_date"] = before + (after - before) // 2
        seen.append(policy)
    cured = expose(CASES / "extracts", *run.hinted("--combine"))
    assert (len(seen), cured.cells, cured.complaints) == (56, by_hand(seen), "")


def test_claims_in_a_file_of_their_own(tmp_path):
    records, claims = CASES / "claims/inforce.csv", CASES / "claims/claims.csv"
    run = expose(records, "--claims", claims, "--cause", "cancer")
    assert (run.cells, run.complaints) == (by_hand(base()), "")
    assert run.total("deaths_cancer") == claims.read_text().count("cancer")
    (tmp_path / "more.csv").write_text(claims.read_text() + "77,2019-01-01,cancer\n")
    run = expose(records, "--claims", tmp_path / "more.csv")
    assert run.code == 1 and "more.csv, line 13, column policy_id, value '77': a claim without a policy" in run.said
    run = expose(
        records, "--claims", tmp_path / "more.csv", *run.hinted("--on-bad-rows"), "--rejects", tmp_path / "r.csv"
    )
    assert (
        run.totals == RIGHT and "Deaths: 12 read = 11 used + 0 outside the period + 0 replaced + 1 rejected" in run.said
    )
    assert pl.read_csv(tmp_path / "r.csv").select("policy_id", "line").rows() == [(77, 13)]


def test_deaths_that_outlast_the_survivors():
    flags = [CASES / "deaths_outlast.csv", "--start", "2015-01-01"]
    run = expose(*flags, "--end", "2022-12-31")
    assert "leave by 2019-12-31, but 175 deaths follow in 2020-2022" in run.complaints
    cured = expose(*flags, *run.hinted("--end"))
    assert cured.total("deaths") / cured.total("exposure") == pytest.approx(0.0409, abs=5e-5)
    assert cured.complaints == ""


def test_bare_day_numbers_stop_and_each_origin_is_offered():
    run = expose(CASES / "sas_days.csv")
    assert run.code == 1 and run.hinted("--date-format")[1::2] == ["days_since_1960", "days_since_1970", "excel"]
    assert expose(CASES / "sas_days.csv", *run.hinted("--date-format")[:2]).totals == (37_047, 4)


@pytest.mark.parametrize(
    ("name", "roles", "middle"),
    [
        ("year_dot_month.csv", ["birth_date", "entry_date", "exit_date"], {"day": 15}),
        ("birth_yyyymm.csv", ["birth_date"], {"day": 15}),
        ("birth_mm_yyyy.csv", ["birth_date"], {"day": 15}),
        ("birth_year.csv", ["birth_date"], {"month": 7, "day": 1}),
    ],
)
def test_months_and_years_count_by_their_middle(name, roles, middle):
    run = expose(CASES / name)
    assert run.cells == by_hand([row | {r: row[r] and row[r].replace(**middle) for r in roles} for row in base()])
    assert "the middle of its" in run.said and run.complaints == ""


@pytest.mark.parametrize("zone", ["America/Los_Angeles", "Asia/Tokyo"])
def test_the_machines_time_zone_does_not_matter(zone):
    period = ("--start", "2016-01-01", "--end", "2020-12-31")
    done = tafelwerk("expose", CASES / "berlin_nanoseconds.parquet", *period, env={"TZ": zone})
    assert pl.read_csv(io.StringIO(done.stdout)).select(pl.sum("days", "deaths")).row(0) == RIGHT


def test_midnights_that_have_lost_their_zone(tmp_path):
    import pyarrow.parquet

    table = pyarrow.parquet.read_table(CASES / "berlin_nanoseconds.parquet").replace_schema_metadata()
    pyarrow.parquet.write_table(
        table, tmp_path / "spark.parquet", use_deprecated_int96_timestamps=True, store_schema=False
    )
    run = expose(tmp_path / "spark.parquet")
    assert "'birth_date', 'entry_date', 'exit_date' are whole hours late in the day" in run.complaints
    cure = "(COLUMN::TIMESTAMP + INTERVAL 12 HOUR)::DATE"
    assert cure in run.complaints
    mended = ", ".join(f"{cure} AS COLUMN".replace("COLUMN", c) for c in ("birth_date", "entry_date", "exit_date"))
    run = prepared(tmp_path, tmp_path / "spark.parquet", f"SELECT * REPLACE ({mended}) FROM delivery")
    assert (run.cells, run.complaints) == (by_hand(base()), "")


@pytest.mark.parametrize(
    ("name", "columns"), [("second_life.csv", ["sex_2", "birth_date_2"]), ("currencies.csv", ["currency"])]
)
def test_an_unused_column_that_matters_is_named_whatever_its_header(tmp_path, name, columns):
    assert all(f"'{column}'" in expose(CASES / name).complaints for column in columns)
    frame = pl.read_csv(CASES / name).rename({column: f"F{n}" for n, column in enumerate(columns)})
    frame.write_csv(tmp_path / name)
    assert all(f"'F{n}'" in expose(tmp_path / name).complaints for n in range(len(columns)))
    quiet = expose(tmp_path / name, "--ignore", "F0", "--ignore", "F1")
    assert (quiet.totals, quiet.complaints) == (RIGHT, "")


def test_a_hive_folder_gives_a_column():
    run = expose(CASES / "hive", "--by", "product")
    assert ([row["product"] for row in run.rows], run.totals) == (["A", "B"], RIGHT)


def documented(name):
    """A query from the manual, by the comment in its first line."""
    text = (CASES.parents[2] / "docs" / "deliveries.md").read_text(encoding="utf-8")
    return text.split(f"```sql\n-- {name}", 1)[1].split("\n", 1)[1].split("```")[0]


@pytest.mark.parametrize(
    ("name", "query"), [("cyymmdd.csv", "Dates as CYYMMDD"), ("split_birth_date.csv", "A date in three")]
)
def test_right_through_the_manuals_query(tmp_path, name, query):
    assert "--prepare" in expose(CASES / name).complaints
    run = prepared(tmp_path, CASES / name, documented(query))
    assert (run.cells, run.complaints) == (by_hand(base()), "")


def test_the_manuals_other_queries(tmp_path):
    run = prepared(tmp_path, CASES / "currencies.csv", documented("Amounts in one currency"))
    dead = pl.read_csv(CASES / "currencies.csv").filter(status="death")
    in_euros = (dead["amount"] * dead["currency"].replace_strict({"EUR": 1.0, "JPY": 0.0079})).sum()
    assert (run.total("amount_deaths"), run.complaints) == (pytest.approx(in_euros), "")

    run = prepared(tmp_path, CASES / "base.csv", documented("A part of the portfolio"))
    kept = [row for row in base() if int(row["amount"]) >= 50_000 and row["entry_date"].year >= 2008]
    assert run.cells == by_hand(kept) and f"Records: 60 read = {len(kept)} used" in run.said
    assert f"{60 - len(kept)} excluded" in run.said

    (tmp_path / "joint.csv").write_text(
        "policy_id,entry_date,lapse_date,sex,birth_date,death_date,sex_2,birth_date_2,death_date_2\n"
        "1,2020-01-01,,m,1950-01-01,2020-01-10,f,1952-01-01,\n2,2020-12-01,,m,1950-01-01,,,,\n"
    )
    run = prepared(tmp_path, tmp_path / "joint.csv", documented("Both lives"))
    assert run.cells == {("m", 70): (10 + 31, 1), ("f", 68): (366, 0)}


def test_the_manuals_query_for_policies_that_end_with_the_first_death(tmp_path):
    rng, rows, lives, ends = np.random.default_rng(7), [], [], Counter()
    for policy in portfolio(7, size=200):
        entry, left = policy["entry_date"], policy["exit_date"]
        row = {key: policy[key] for key in ("policy_id", "sex", "birth_date", "entry_date")}
        row |= {f"{end}_date": left if policy["status"] == end else None for end in ("death", "lapse")}
        row |= {"expiry_date": policy["term"], "sex_2": None, "birth_date_2": None, "death_date_2": None}
        if rng.random() < 0.6:
            dies = entry + timedelta(int(rng.exponential(9000)))
            dies = row["death_date"] if row["death_date"] and rng.random() < 0.2 else dies
            born = policy["birth_date"] + timedelta(int(rng.integers(-2000, 2000)))
            row |= {"sex_2": rng.choice(["m", "f"]), "birth_date_2": born}
            row["death_date_2"] = dies if dies <= END else None
        rows.append(row)
        last = min(filter(None, (row[key] for key in ("death_date", "death_date_2", "lapse_date", "expiry_date"))))
        for n in ("", "_2")[: 1 + bool(row["sex_2"])]:
            life = {"sex": row[f"sex{n}"], "birth_date": row[f"birth_date{n}"], "entry_date": entry, "exit_date": last}
            lives.append(life | {"status": "death" if row[f"death_date{n}"] == last else "other"})
        if row["death_date"] and row["death_date_2"]:
            ends["together" if row["death_date"] == row["death_date_2"] else "in turn"] += 1
    assert ends["together"] and ends["in turn"]
    run = prepared(tmp_path, write(tmp_path / "joint.csv", rows), documented("Both lives of a policy that ends"))
    assert (run.cells, run.complaints) == (by_hand(lives), "")


def test_exact_entry_ages():
    run = expose(CASES / "exact_entry_age.csv", "--start", "2020-01-01")
    assert run.totals == (732, 1) and run.cells["m", 71][1] == 1
    assert run.cells["m", 65][0] == pytest.approx(0.63 * 365.25, abs=1)


def test_ages_without_dates():
    run = expose(CASES / "ages_only.csv", period=())
    years = {int(row["age"]): float(row["exposure"]) for row in run.rows}
    assert years == pytest.approx({65: 0.75, 66: 2, 67: 1.5}, abs=0.004) and run.cells["m", 67][1] == 1
    assert expose(CASES / "ages_only.csv").rows == run.rows
    assert "which year needs" in expose(CASES / "ages_only.csv", "--by", "year").complaints
    assert expose(CASES / "base.csv", period=()).code == 2


def gompertz(run, *classes):
    """A Poisson fit of the log hazard: a level, a slope in age and a term for each (column, value)."""
    x = np.array([[1, int(row["age"]) + 0.5 - 80, *(row[c] == v for c, v in classes)] for row in run.rows])
    exposure, deaths = (np.array([float(row[column]) for row in run.rows]) for column in ("exposure", "deaths"))

    def loss(b):
        return exposure @ np.exp(x @ b) - deaths @ x @ b, (exposure * np.exp(x @ b) - deaths) @ x

    return minimize(loss, [-3, 0.1, *[0] * len(classes)], jac=True).x


@pytest.mark.public_data
def test_spells_of_ages_with_births_from_1765():
    roles = [part for role in ("entry_age=enter", "exit_age=exit", "status=event") for part in ("--map", role)]
    period = ("--start", "1859-12-01", "--end", "1880-01-31")
    run = expose(PUBLIC / "records/oldmort.csv", *roles, "--death", "TRUE", "--by", "sex,age,civ,region", period=period)
    spells = pl.read_csv(PUBLIC / "records/oldmort.csv", null_values="NA", infer_schema_length=None)
    assert run.totals[1] == 1971 and run.complaints == ""
    assert run.total("exposure") == pytest.approx((spells["exit"] - spells["enter"]).sum(), rel=1e-4)
    classes = [("sex", "f"), ("civ", "married"), ("civ", "widow"), ("region", "industry"), ("region", "rural")]
    # The R package eha's fit to the individual lives.
    assert gompertz(run, *classes)[2:] == pytest.approx([-0.239, -0.416, -0.262, 0.265, 0.119], abs=0.002)


@pytest.mark.public_data
@pytest.mark.parametrize(
    ("sex", "deaths", "mode", "dispersion"), [("M", 1554, 86.369, 9.831), ("F", 572, 92.163, 8.112)]
)
def test_joint_annuities_by_ages_and_durations(tmp_path, sex, deaths, mode, dispersion):
    query = f"""
        SELECT '{sex}' AS sex, EntryAge{sex} AS entry_age, if(IsDead{sex} = '1', 'death', 'alive') AS status,
            EntryAge{sex}::DOUBLE + if(IsDead{sex} = '1', DeathTime{sex}, AnnuityExpiredM)::DOUBLE AS exit_age
        FROM delivery"""
    run = prepared(tmp_path, PUBLIC / "records/canlifins.csv", query, period=())
    level, slope = gompertz(run)
    assert run.totals[1] == deaths and run.complaints == ""
    assert (80 + (np.log(slope) - level) / slope, 1 / slope) == pytest.approx((mode, dispersion), abs=0.05)
