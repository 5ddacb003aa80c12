"""Groups of ages, against a simulated truth by single age."""

import io

import numpy as np
import polars as pl
import pytest
from pytest import approx
from support import PUBLIC, tafelwerk

import tafelwerk as api
from tafelwerk import TafelwerkError

X = np.arange(30, 100)
HAZARD = 6e-4 + 2e-5 * np.exp(0.1 * X)
#: Falls by two thirds within an old group.
LIVES = 1e5 * np.exp(-(((X - 50) / 20) ** 2))
CENTRAL = 'exposure = "central"\n'


def grouped(width=5, open_from=200, seed=None, **keys):
    deaths = LIVES * HAZARD if seed is None else np.random.default_rng(seed).poisson(LIVES * HAZARD)
    labels = [f"{open_from}+" if x >= open_from else f"{x - x % width}-{x - x % width + width - 1}" for x in X]
    frame = pl.DataFrame({"age": labels, "exposure": LIVES, "deaths": deaths * 1.0})
    return frame.group_by("age", maintain_order=True).sum().with_columns(**{k: pl.lit(v) for k, v in keys.items()})


def step(method, more="", name="result", input="data"):
    return f'[steps.{name}]\nmethod = "{method}"\ninput = "{input}"\n{more}\n'


@pytest.mark.parametrize(("width", "tolerance"), [(5, 0.015), (10, 0.04)])
def test_the_graduation_finds_the_single_ages_though_exposure_is_not_level(study, failed, width, tolerance):
    outcome = study(step("automatic_graduation"), data=("experience", grouped(width), CENTRAL)).outcome("result")
    assert outcome.table.at(X[10:-5]) == approx(-np.expm1(-HAZARD[10:-5]), rel=tolerance)
    assert not failed(outcome)


def test_the_bounds_hold_the_truth_about_as_often_as_they_say(study):
    held = []
    for seed in range(12):
        source = ("experience", grouped(seed=seed), CENTRAL)
        frame = study(step("automatic_graduation"), data=source).outcome("result").table.frame
        held += [frame.select(pl.lit(-np.expm1(-HAZARD)).is_between("q_lower", "q_upper").mean()).item()]
    assert np.mean(held) > 0.88


def test_ungroup_keeps_each_total_and_spreads_the_open_group(study):
    data = pl.concat([grouped(5, 90, year=2019), grouped(10, 80, year=2020)]).with_columns(
        amount_deaths=pl.col("deaths") * 9
    )
    table = study(step("ungroup", "last_age = 99"), data=("experience", data, CENTRAL)).outcome("result").table
    fine = table.where(year=2019)
    assert fine.at(X, "deaths")[:60].reshape(-1, 5).sum(axis=1) == approx(data["deaths"][:12].to_numpy())
    assert table.frame["exposure"].sum() == approx(2 * LIVES.sum())
    assert fine.at(X[5:60], "exposure") == approx(LIVES[5:60], rel=0.02)
    assert fine.at(X[5:60], "amount_deaths") == approx(9 * (LIVES * HAZARD)[5:60], rel=0.02)


def test_empty_groups_stay_empty(study):
    data = pl.DataFrame(
        {"age": ["20-24", "25-29", "30-34", "35-39"], "exposure": [9, 0, 50, 70], "deaths": [0, 0, 1, 0]}
    )
    frame = study(step("ungroup"), data=("experience", data, CENTRAL)).outcome("result").table.frame
    assert frame.drop("sex").group_by(pl.col("age") // 5, maintain_order=True).sum()[
        "exposure", "deaths"
    ].to_numpy() == approx(data["exposure", "deaths"].to_numpy())


@pytest.mark.parametrize(
    "steps",
    [step("crude_rates"), step("actual_expected", 'reference = "soa:1"'), step("surface_graduation")],
)
def test_no_other_step_takes_a_group_for_one_age(study, steps):
    source = ("experience", grouped(year=2020, sex="m"), CENTRAL)
    with pytest.raises(TafelwerkError, match=r"groups of ages such as 30-34.*`ungroup`"):
        study(steps, data=source).outcome("result")


def test_unlike_groups_are_added_up_only_after_ungrouping(study):
    source = ("experience", pl.concat([grouped(5, year=2019), grouped(10, year=2020)]), CENTRAL)
    for method in ("aggregate", "automatic_graduation"):
        with pytest.raises(TafelwerkError, match="grouped differently at age 30"):
            study(step(method), data=source).outcome("result")
    cured = study(step("ungroup", name="single") + step("crude_rates", input="single"), data=source)
    assert cured.outcome("result").table.at([62]) == approx(1 - np.exp(-HAZARD[32]), rel=0.01)
    alike = ("experience", pl.concat([grouped(5, 90, year=2019), grouped(5, 90, year=2020)]), CENTRAL)
    assert study(step("aggregate"), data=alike).outcome("result").table.frame["age_width"].to_list() == [5] * 12 + [
        None
    ]


def test_an_open_group_after_single_ages_stays_in_the_source_and_out_of_the_steps(study):
    data = pl.DataFrame({"age": ["60", "61", "62+"], "exposure": [100, 100, 900], "deaths": [1, 2, 90]})
    built = study(step("crude_rates"), data=("experience", data, 'exposure = "initial"\n'))
    assert built.outcome("data").table.frame["deaths"].sum() == 93
    assert built.outcome("result").table.frame["age", "q"].rows() == [(60, 0.01), (61, 0.02)]
    assert "open age group from 62" in built.outcome("result").notes[0]


def test_industry_experience_is_summed_by_count_and_by_amount(study):
    header = "Observation_Year,Gender,Plan,Issue_Age,Duration,Amount_Exposed,Policies_Exposed,Death_Claim_Amount,"
    text = header + "Number_Of_Deaths,Expected\n2019,Male,Term,40,2,1000,10,100,1,0.1\n2019,Male,,40,2,500,0,50,1,0.2\n"
    frame = pl.read_csv(io.StringIO(text))
    table = study("", data=("experience", frame, 'exposure = "initial"\n')).outcome("data").table
    cell = {"sex": "m", "age": 41, "year": 2019, "policy_year": 2}
    assert table.frame.to_dicts() == [
        {**cell, "exposure": 10, "deaths": 2, "amount_exposure": 1500, "amount_deaths": 150}
    ]


def test_exposure_that_is_repeated_for_each_cause_is_not_summed(study):
    data = pl.DataFrame({"age": 60, "cause": ["cancer", "other"], "exposure": 100, "deaths": [1, 2]})
    with pytest.raises(TafelwerkError, match="repeated for each 'cause'"):
        study("", data=("experience", data, CENTRAL)).outcome("data")


def test_a_recipe_that_names_a_duration_column_keeps_it_as_it_is(study):
    data = pl.DataFrame({"age": 60, "Duration": [0, 1], "exposure": 100, "deaths": [1, 2]})
    built = study(step("aggregate", "where.Duration = 0"), data=("experience", data, CENTRAL, 'keys = ["Duration"]'))
    assert built.outcome("result").table.frame["deaths"].to_list() == [1]


@pytest.mark.parametrize("kind", ["experience", "population"])
def test_graduated_groups_close_with_their_own_open_group(study, failed, kind):
    ages = np.arange(50, 125)
    hazard = 2e-5 * np.exp(0.1 * (ages + 0.5))
    alive = 1e6 * np.exp(hazard - np.cumsum(hazard))
    deaths = alive * -np.expm1(-hazard)
    labels = ["85+" if x >= 85 else f"{x - x % 5}-{x - x % 5 + 4}" for x in ages]
    sums = pl.DataFrame({"age": labels, "exposure": deaths / hazard, "deaths": deaths}).group_by("age").sum()
    data = pl.concat(sums.with_columns(year=year) for year in (2019, 2020))

    def closed(keys):
        steps = step("automatic_graduation") + step("close", keys, "closed", "result")
        return study(steps + step("life_table", name="life", input="closed"), data=(kind, data, CENTRAL))

    assert "`open_group`" in failed(closed("").outcome("closed"))["plausible"]
    cured = closed('open_group = "data"')
    truth = [(deaths / hazard)[ages >= x].sum() / alive[ages == x][0] for x in (60, 85)]
    assert cured.outcome("life").table.at([60, 85], "e") == approx(truth, abs=0.03)
    assert not failed(cured.outcome("closed"))


def test_an_open_group_closes_only_a_table_that_ends_where_it_starts(study):
    steps = step("automatic_graduation", "ages = [30, 79]") + step("close", 'open_group = "data"', "closed", "result")
    with pytest.raises(TafelwerkError, match="ends where the open group of 'data' starts"):
        study(steps, data=("experience", grouped(5, 90), CENTRAL)).outcome("closed")


@pytest.mark.parametrize(("offset", "label"), [(2, "middle"), (4, "last"), (5, "next")])
def test_groups_named_by_one_age_are_graduated_as_those_with_bounds(study, offset, label):
    data = grouped().with_columns(age=X[::5] + offset)
    source = ("experience", data, CENTRAL, f'age_label = "{label}"')
    table = study(step("automatic_graduation"), data=source).outcome("result").table
    assert table.at(X[10:-5]) == approx(-np.expm1(-HAZARD[10:-5]), rel=0.015)


def matrix(figures):
    return pl.DataFrame({"Age": X, "2019": figures, "2020": figures, "2021": figures})


def test_two_matrices_are_graduated(study):
    joined = '[steps.rates]\nmethod = "death_rates"\ndeaths = "d"\nexposure = "e"\n'
    built = study(
        joined
        + step("automatic_graduation", input="rates")
        + step("surface_graduation", name="surface", input="rates"),
        d=("population", matrix(LIVES * HAZARD), 'columns = {deaths = "value"}'),
        e=("population", matrix(LIVES), 'columns = {exposure = "value"}'),
    )
    for table in (built.outcome("result").table, built.outcome("surface").table.where(year=2020)):
        assert table.at(X[5:-5]) == approx(-np.expm1(-HAZARD[5:-5]), rel=0.02)


@pytest.mark.slow
def test_the_command_takes_two_matrices(tmp_path):
    matrix(LIVES * HAZARD).write_csv(tmp_path / "d.csv")
    matrix(LIVES).write_csv(tmp_path / "e.csv")
    done = tafelwerk("graduate", "d.csv", "e.csv", cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert pl.read_csv(io.StringIO(done.stdout))["q"][35] == approx(1 - np.exp(-HAZARD[35]), rel=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("titles", [("", ""), ("Tote\n", "Exposition\n")])
def test_the_command_stops_at_swapped_matrices(tmp_path, titles):
    (tmp_path / "d.csv").write_text(titles[0] + matrix(LIVES * HAZARD).write_csv())
    (tmp_path / "e.csv").write_text(titles[1] + matrix(LIVES).write_csv())
    done = tafelwerk("graduate", "e.csv", "d.csv", cwd=tmp_path)
    assert (done.returncode, done.stdout) == (1, "") and "look swapped" in done.stderr


@pytest.mark.slow
def test_the_command_takes_no_rates_for_deaths(tmp_path):
    (tmp_path / "d.csv").write_text("Gestorbene je 1 000 Einwohner\n" + matrix(1000 * HAZARD).write_csv())
    matrix(LIVES).write_csv(tmp_path / "e.csv")
    done = tafelwerk("graduate", "d.csv", "e.csv", cwd=tmp_path)
    assert (done.returncode, done.stdout) == (1, "") and "d.csv holds rates" in done.stderr


@pytest.mark.public_data
def test_west_german_deaths_come_back_from_five_year_groups(study):
    single = api.read(PUBLIC / "hmd/DEUTW.Deaths_1x1.txt").where(sex="f", year=2005)
    labels = pl.format("{}-{}", pl.col("age") // 5 * 5, pl.col("age") // 5 * 5 + 4)
    data = single.frame.filter(pl.col("age") < 100).group_by("year", age=labels).agg(pl.col("deaths").sum())
    table = study(step("ungroup"), data=("population", data)).outcome("result").table
    assert np.median(np.abs(table.at(X, "deaths") / single.at(X, "deaths") - 1)) < 0.05


def test_infants_keep_their_own_rate_and_leave_the_children_alone(study):
    ages = np.arange(60)
    hazard = np.where(ages == 0, 0.02, 2e-4 * np.exp(0.05 * ages))
    labels = ["0", *["1-4"] * 4, *(f"{x - x % 5}-{x - x % 5 + 4}" for x in ages[5:])]
    data = pl.DataFrame({"age": labels, "exposure": 1e6, "deaths": 1e6 * hazard}).group_by("age").sum()
    table = study(step("automatic_graduation"), data=("experience", data, CENTRAL)).outcome("result").table
    assert table.at(ages) == approx(-np.expm1(-hazard), rel=0.002)


@pytest.mark.parametrize(
    ("keys", "exposure", "warns"),
    [("", 400, True), ('missing_deaths = "unknown"', 400, False), ('missing_deaths = "zero"', 600, False)],
)
def test_deaths_that_leave_out_their_zeros(study, failed, keys, exposure, warns):
    deaths = "year,age,deaths\n2019,50,1\n2019,52,2\n2020,50,1\n2020,52,3"
    lived = "year,age,exposure\n" + "\n".join(f"{t},{x},100" for t in (2018, 2019, 2020) for x in range(49, 54))
    steps = f'[steps.m]\nmethod = "death_rates"\ndeaths = "d"\nexposure = "e"\n{keys}'
    outcome = study(steps, d=("population", deaths), e=("population", lived)).outcome("m")
    assert outcome.table.frame["deaths", "exposure"].sum().row(0) == (7, exposure)
    assert ("zeros_stated" in failed(outcome)) == warns
