import datetime

import numpy as np
import polars as pl
import pyarrow as pa
import pytest
from support import tafelwerk

from tafelwerk import Table, TafelwerkError
from tafelwerk.cli.simulate import simulate_example
from tafelwerk.policies.checks.simulated import blaming_simulated, simulated_apart
from tafelwerk.simulation.portfolio import Simulation, draw_policies


def flat(q, ages=range(121), sex="u"):
    return Table("period", pl.DataFrame({"sex": sex, "age": ages, "q": q}), name="flat")


def draw(table, **settings):
    return pl.DataFrame(pa.concat_tables(piece for _, piece in draw_policies(Simulation(**settings), table)))


def test_a_seed_fixes_the_policies_whatever_their_count_and_files():
    policies = draw(flat(0.01), policies=400_000, files=7)
    assert policies["policy_id"].to_list() == list(range(1, 400_001))
    assert policies.head(250_000).equals(draw(flat(0.01), policies=250_000))
    assert not policies.head(100).equals(draw(flat(0.01), policies=100, seed=2))


def test_under_a_generation_table_each_life_has_the_rates_of_its_year_of_birth():
    cells = pl.DataFrame({"birth_year": range(1940, 2000)}).join(pl.DataFrame({"age": range(100)}), how="cross")
    table = Table("generation", cells.with_columns(sex=pl.lit("u"), q=0.1 * (pl.col("birth_year") % 2)), name="odd")
    settings = {"policies": 20_000, "entry_ages": (50, 60), "level": 1, "selection": (), "lapse": 0}
    policies = draw(table, history=0, **settings)
    dead = policies.filter(status="death")
    assert set(dead["birth_date"].dt.year() % 2) == {1}
    odd = policies.filter(pl.col("birth_date").dt.year() % 2 == 1)
    days = (odd["exit_date"].fill_null(datetime.date(2024, 12, 31)) - odd["entry_date"]).dt.total_days().sum()
    assert dead.height == pytest.approx(-np.log(0.9) * days / 365.25, abs=3 * dead.height**0.5)
    with pytest.raises(TafelwerkError, match="lacks the year of birth 1928"):
        draw(table, history=25, **settings)


def test_every_record_keeps_to_the_settings():
    policies = draw(flat(0.05), policies=100_000, entry_ages=(40, 42), expiry_age=50, history=8, men=0)

    def age(on):
        birth = pl.col("birth_date")
        return (on.dt.strftime("%Y%m%d").cast(int) - birth.dt.strftime("%Y%m%d").cast(int)) // 10_000

    entry, exit_, status = pl.col("entry_date"), pl.col("exit_date"), pl.col("status")
    rules = policies.select(
        women=pl.col("sex") == "f",
        entry_age=age(entry).is_between(40, 42),
        sold=entry.is_between(datetime.date(2007, 1, 1), datetime.date(2024, 12, 31)),
        in_order=entry <= exit_,
        in_period=exit_.is_between(datetime.date(2015, 1, 1), datetime.date(2024, 12, 31)),
        covered=age(exit_.fill_null(datetime.date(2024, 12, 31))) < 50,
        expired=(status != "expiry") | (age(exit_) == 49),
        active=exit_.is_null() == (status == "active"),
        cause=pl.col("cause").is_null() == (status != "death"),
        amount=pl.col("amount") > 0,
    )
    assert [rule.name for rule in rules if not rule.all()] == []
    assert set(policies["status"]) == {"active", "lapse", "expiry", "death"}


def test_deaths_and_lapses_follow_their_rates():
    """Lives that all enter at once are counted year by year, with no exposure calculation between."""
    settings = {"policies": 400_000, "history": 0, "level": 0.5, "selection": (0.5, 2)}
    for status, changes, survival in [
        ("death", {"lapse": 0}, 0.9 ** np.array([0.5, 2.5, 3.5])),
        ("lapse", {"lapse": 0.2, "level": 1e-9}, 0.8 ** np.array([1, 2, 3])),
    ]:
        policies = draw(flat(0.2), **settings | changes).filter(pl.col("entry_date") < datetime.date(2021, 1, 1))
        days = (policies["exit_date"] - policies["entry_date"]).dt.total_days().filter(policies["status"] == status)
        stayed = [1 - (days < 365.25 * years).sum() / policies.height for years in (1, 2, 3)]
        assert stayed == pytest.approx(survival, abs=0.003)


def years_and_deaths(policies, first, last, after=0):
    """Between two days, and from so many years after each policy's entry."""
    since = pl.max_horizontal(pl.col("entry_date") + datetime.timedelta(days=round(365.25 * after)), first)
    days = ((pl.min_horizontal("exit_date", last) - since).dt.total_days() + 1).clip(0)
    died = (pl.col("status") == "death") & pl.col("exit_date").is_between(since, last)
    return policies.select(years=days.sum() / 365.25, deaths=died.sum()).row(0)


def test_persons_share_their_life_and_each_policy_keeps_the_true_mortality():
    policies = draw(flat(0.02), policies=400_000, level=1, policies_per_person=2, selection=(0.2, 0.2))
    death = pl.col("exit_date").filter(pl.col("status") == "death")
    persons = policies.group_by("person_id").agg(
        pl.len(),
        one=pl.struct("sex", "birth_date", "product").n_unique() == 1,
        dies_once=death.n_unique() <= 1,
        stays_dead=pl.col("exit_date").fill_null(datetime.date.max).max() == death.max(),
        amounts=pl.col("amount").n_unique(),
    )
    assert persons.select(pl.col("one", "dies_once", "stays_dead").all()).row(0) == (True, True, True)
    assert 1.9 < persons["amounts"].mean() <= persons["len"].mean() <= 2
    years, deaths = years_and_deaths(policies, datetime.date(2015, 1, 1), datetime.date(2024, 12, 31), after=2)
    assert deaths / years == pytest.approx(-np.log(0.98), rel=0.025)


@pytest.mark.parametrize("trend", [0.1, -0.05])
def test_a_trend_turns_around_the_middle_of_the_period(trend):
    policies = draw(flat(0.05), policies=400_000, level=1, selection=(), history=3, trend=trend)
    for year in (2015, 2019, 2024):
        years, deaths = years_and_deaths(policies, datetime.date(year, 1, 1), datetime.date(year, 12, 31))
        assert deaths / years == pytest.approx(-np.log(0.95) * np.exp(-trend * (year - 2019.5)), rel=3 / deaths**0.5)


def test_nobody_outlives_a_closed_table():
    closed = flat([0.1] * 62 + [1.0], range(63))
    policies = draw(closed, policies=5000, level=1, entry_ages=(58, 60), lapse=0, history=3)
    assert "expiry" not in set(policies["status"])


def test_the_command_writes_the_same_policies_in_either_format(tmp_path):
    flat(0.02).frame.write_csv(tmp_path / "table.csv")
    (tmp_path / "more.toml").write_text('table = "table.csv"\npolicies = 5\ncompanies = {"A, Ltd" = 1, B = 2}')
    common = ("--policies", 1000, "--settings", tmp_path / "more.toml", "--start", "2001-01-01", "--end", "2004-12-31")
    run = tafelwerk("simulate", tmp_path / "many", "--files", 3, "--format", "parquet", *common)
    assert run.stdout.split() == [str(tmp_path / "many" / f"simulated_0{n}.parquet") for n in (1, 2, 3)], run.stderr
    assert tafelwerk("simulate", tmp_path / "one.csv", *common).returncode == 0
    policies = pl.read_parquet(tmp_path / "many")
    assert policies.equals(pl.read_csv(tmp_path / "one.csv", schema=policies.schema))
    assert (policies.height, set(policies["company"])) == (1000, {"A, Ltd", "B"})
    assert policies["exit_date"].dt.year().unique().drop_nulls().sort().to_list() == [2001, 2002, 2003, 2004]

    before = (tmp_path / "one.csv").read_bytes()
    again = tafelwerk("simulate", tmp_path / "one.csv")
    assert (again.returncode, (tmp_path / "one.csv").read_bytes()) == (1, before)
    assert "exists already" in again.stderr


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ("polices = 5", "Did you mean 'policies'"),
        ("policies = 2\nfiles = 3", "more `files` than `policies`"),
        ("start = 2030-01-01", "must not lie after"),
        ("expiry_age = 60", "must lie above"),
        ("lapse = 3", "less than 1"),
        ("policies_per_person = 0.5", "greater than or equal to 1"),
        ("trend = 2.5", "trend = 2.5"),
        ("level = 85", "level = 85"),
        ('table = "nowhere.csv"', "There is no table nowhere.csv"),
        ('table = "printed:dav2008"', "Did you mean"),
        ('table = "men.csv"', "no rates for sex f"),
        ('table = "men.csv"\nmen = 1', "no rate at age 18-29"),
        ("policies = ", "not valid TOML"),
    ],
)
def test_bad_settings_are_named_and_nothing_is_written(tmp_path, settings, message):
    flat(0.01, range(30, 100), "m").frame.write_csv(tmp_path / "men.csv")
    (tmp_path / "simulate.toml").write_text(settings)
    with pytest.raises(TafelwerkError, match=message):
        simulate_example(tmp_path / "simulate.toml", tmp_path / "data")
    assert not (tmp_path / "data").exists()


def test_simulated_files_beside_others_are_named():
    simulated, own = ["data/policies/simulated_01.csv", "data/policies/simulated_02.csv"], ["data/policies/own.csv"]
    assert simulated_apart(own) == {}
    assert simulated_apart(simulated)["simulated_apart"].passed
    assert not simulated_apart(own + simulated)["simulated_apart"].passed
    for names, message in [(own + simulated, r"No amount\.\n.*simulated_01.csv and 1 more"), (simulated, r"amount\.$")]:
        with pytest.raises(TafelwerkError, match=message), blaming_simulated(names):
            raise TafelwerkError("No amount.")
