"""Ordinary tables that are easily misread. Unless a test says otherwise, the hazard is 3e-5 exp(0.095 x)."""

import io
from pathlib import Path

import polars as pl
import pytest
from pytest import approx
from support import derive, tafelwerk

import tafelwerk as api
from tafelwerk import TafelwerkError
from tafelwerk.readers.read import read
from tafelwerk.readers.table_options import TableOptions

CASES = Path(__file__).with_name("cases")
MAPPED = {"columns": {"age": "Issue Age", "policy_year": "Duration"}}
FROM_50 = [("q", q, {"policy_year": n + 1, "age": 50 + n}) for n, q in enumerate((0.001815, 0.002993, 0.004387))]
AT_40 = [("q", q, {"policy_year": n + 1, "age": 40}) for n, q in enumerate((0.000703, 0.001054, 0.001405))]

READ = [
    ("select_rows_by_attained_age.xml", {}, "select", [("q", 0.007486, {"age": 60, "policy_year": n}) for n in (2, 3)]),
    ("select_issue_age_named.csv", {}, "select", FROM_50),
    ("select_issue_age_named.csv", MAPPED, "select", FROM_50),
    ("select_duration_0.csv", {}, "select", FROM_50),
    ("select_duration_0.csv", {"columns": {"policy_year": "Duration"}}, "select", FROM_50),
    ("select_wide_uk.csv", {}, "select", AT_40),
    (
        "one_year_select_two_tables.xml",
        {},
        "select",
        [("q", 0.0072, {"age": 61, "policy_year": 1}), ("q", 0.010286, {"age": 61, "policy_year": 2})],
    ),
    ("cohort_birth_over_year.csv", {}, "generation", [("q", 0.015005, {"birth_year": 1950, "age": 65})]),
    ("male_flag.csv", {}, "period", [("q", 0.0056, {"sex": "f", "age": 60}), ("q", 0.0094, {"sex": "m", "age": 60})]),
    (
        "one_sex_column_mapped.csv",
        {"columns": {"q": "qx2000"}},
        "period",
        [("q", 0.015, {"sex": "m", "age": 65}), ("q", 0.008, {"sex": "f", "age": 65})],
    ),
    ("one_sex_column_mapped.csv", {"columns": {"q": "qy2000"}}, "period", [("q", 0.008, {"age": 65})]),
    ("m_per_1000.csv", {"unit": "per_mille"}, "population", [("q", approx(0.00021, rel=1e-3), {"age": 20})]),
    ("per_100000.csv", {}, "period", [("q", 0.00021, {"age": 20})]),
    (
        "commutation_Mx.csv",
        {},
        "population",
        [("m", approx(3.1e-5, rel=1e-4), {"age": 0}), ("M(x)", 21000, {"age": 0})],
    ),
    ("open_interval_flag.csv", {"columns": {"m": "value"}}, "population", [("q", None, {"age": 110, "sex": "m"})]),
    (
        "open_interval_flag.csv",
        {},
        "values",
        [("open_age", age == 110, {"age": age, "sex": "m"}) for age in (109, 110)],
    ),
    (
        "issue_age_duration.csv",
        {},
        "experience",
        [("age", age, {"deaths": deaths}) for age, deaths in ((40, 4), (41, 6), (41, 5))],
    ),
    ("issue_age_duration.csv", {"columns": {"age": "Issue_Age"}}, "experience", [("age", 41, {"deaths": 6})]),
    ("survivors_only.csv", {}, "period", [("q", approx(1 / (10 - age)), {"age": age}) for age in range(10)]),
    ("soa_csv_export.csv", {}, "period", [("q", 0.009358, {"sex": "f", "age": 60})]),
    (
        "improvement_by_age_and_year.csv",
        {},
        "trend",
        [(name, approx(value), {"sex": "m", "age": 21, "year": 2022}) for name, value in [("F", 0.00601807)]],
    ),
    (
        "estat_demo_magec_sdmx.csv",
        {},
        "population",
        [
            (name, value, {"sex": "f", "year": 2020, "age": x})
            for name, value, x in [("deaths", 20, 0), ("open_age", 1, 6)]
        ],
    ),
    ("interval_ages.csv", {}, "period", [("q", 0.000031, {"age": 0}), ("open_age", True, {"age": 10})]),
    ("wonder_layout.csv", {}, "population", [("deaths", 40, {"sex": "f", "age": 0}), ("deaths", 30, {"age": 6})]),
    ("french_open_group.csv", {}, "population", [("population", 320, {"sex": "f", "age": 100, "open_age": True})]),
    ("scratch_column_named_age.xlsx", {}, "period", [("q", 0.015005, {"sex": "m", "age": 65})]),
]


@pytest.mark.parametrize(("file", "options", "kind", "figures"), READ)
def test_a_case_is_read_as_it_is_meant(file, options, kind, figures):
    reading = read(CASES / file, TableOptions(**options))
    assert reading.kind == kind
    for column, expected, keys in figures:
        assert reading.frame.filter(**keys)[column].to_list() == [expected]


@pytest.mark.parametrize(
    ("file", "options", "message"),
    [
        ("m_per_1000.csv", {}, r'no table could be so.*seem to be per mille: set unit = "per_mille"'),
        ("factors_not_rates.xml", {}, "title says 'Factors'.*--kind values"),
        (
            "formulas_without_results.xlsx",
            {},
            "row 5, column 'qx': the formula has no stored result. Open the workbook",
        ),
        ("survivors_only.csv", {"columns": {"q": "lx"}}, "--map survivors=lx"),
        ("r_header.csv", {}, "--kind values"),
    ],
)
def test_a_case_is_refused_with_its_cure(file, options, message):
    with pytest.raises(TafelwerkError, match=message):
        api.read(CASES / file, **options)


def test_those_cures_work():
    assert api.read(CASES / "m_per_1000.csv", unit="per_mille").at([20]) == approx(0.00021, rel=1e-3)
    assert api.read(CASES / "factors_not_rates.xml", kind="values").frame["value"][0] == 0.8
    assert api.read(CASES / "survivors_only.csv", columns={"survivors": "lx"}).at([5]) == approx(0.2)
    assert api.read(CASES / "r_header.csv", kind="values").frame["EntryAgeM"].to_list() == [61.25, 67.5]


def test_the_export_of_the_society_of_actuaries_states_its_age_basis():
    assert read(CASES / "soa_csv_export.csv").meta == {"age_basis": "nearest_birthday"}


def source(file, kind, keys=""):
    return f"[sources.data]\nkind = '{kind}'\nfile = '{CASES / file}'\npublish = true\n{keys}\n"


PERIOD = '[steps.period]\nmethod = "period_table"\ninput = "data"\nyear = 2020\n'
LIFE = '[steps.closed]\nmethod = "close"\ninput = "period"\n{}\n[steps.life]\nmethod = "life_table"\ninput = "closed"\n'


def test_initial_exposure_in_a_series_gives_q_by_division(tmp_path):
    named = derive(tmp_path, source("series_initial_exposure.csv", "population") + PERIOD)
    assert named.outcome("period").table.at([95]) == approx(0.3)
    text = (CASES / "series_initial_exposure.csv").read_text().replace("initial_exposure", "exposure")
    recipe = '[sources.data]\nkind = "population"\nfile = "s.csv"\nexposure = "initial"\npublish = true\n'
    assert derive(tmp_path, recipe + PERIOD, {"s.csv": text}).outcome("period").table.at([95]) == approx(0.3)


@pytest.mark.parametrize("keys", ["", "age = 85", "age = 120", 'open_group = "period"'])
def test_an_open_group_closes_a_life_table(tmp_path, keys):
    study = derive(tmp_path, source("open_group_85.csv", "population") + PERIOD + LIFE.format(keys))
    assert study.outcome("life").table.at([85, 60], "e") == approx([6.25, 21.71], abs=0.005)
    assert study.outcome("period").table.ages[-1] == 84
    assert study.outcome("data").table.frame.filter("open_age")["m"].to_list() == [0.16]
    assert all(check.passed for check in study.checks())


def test_a_step_in_between_loses_the_open_group_and_the_early_end_draws_a_warning(tmp_path, failed):
    rounded = '[steps.round]\nmethod = "rounding"\ninput = "period"\ndecimals = 6\n'
    recipe = source("open_group_85.csv", "population") + PERIOD + rounded + LIFE.replace('"period"', '"round"')
    assert "q = 1 ends the table" in failed(derive(tmp_path, recipe.format("")).outcome("closed"))["plausible"]
    cured = derive(tmp_path, recipe.format('open_group = "period"'))
    assert cured.outcome("life").table.at([85], "e") == approx(6.25)


def test_thin_cells_and_blank_classes_are_ordinary(tmp_path):
    crude = '[steps.crude]\nmethod = "crude_rates"\ninput = "data"\n'

    def study(keys):
        return derive(tmp_path, source("grouped_thin_cells.csv", "experience", f'exposure = "initial"\n{keys}') + crude)

    assert study("").outcome("crude").table.at([60]) == approx(8 / 1400.4)
    kept = study('keys = ["Preferred_Class"]')
    assert kept.outcome("data").table.frame["Preferred_Class"].to_list() == ["1", "2", "blank"]
    assert kept.outcome("crude").table.at([60]) == approx(8 / 1400.4)
    assert study("where.Preferred_Class = 1").outcome("crude").table.at([60]) == approx(4 / 900)
    assert study('where.Preferred_Class = "blank"').outcome("crude").table.at([60]) == approx(3 / 500)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("file", "age", "q"), [("abridged_lower_bounds.csv", 65, 0.015005), ("age_groups.csv", 62, 0.0136)]
)
def test_graduate_fits_single_ages_to_groups_unasked(file, age, q):
    done = tafelwerk("graduate", CASES / file)
    assert done.returncode == 0, done.stderr
    assert pl.read_csv(io.StringIO(done.stdout)).filter(age=age)["q"][0] == approx(q, rel=0.02)


@pytest.mark.slow
def test_the_command_stops_at_a_wrong_unit():
    done = tafelwerk("read", CASES / "m_per_1000.csv")
    assert (done.returncode, done.stdout) == (1, "") and "--unit per_mille" in done.stderr
