import numpy as np
import polars as pl
import pytest
from support import PUBLIC, example


@pytest.fixture(scope="module")
def study():
    return example("rae7180")


def test_print_is_reproduced_and_only_the_chi_square_warns(study):
    checks = study.checks()
    warned = {(check.table, check.name) for check in checks if not check.passed}
    assert warned == {("spline_without_accident", "chi_square"), ("accident", "chi_square")}
    assert "failed" not in {check.result for check in study.checks()}
    assert sum(check.name.endswith("_as_printed") for check in checks) == 5
    assert sum(check.name.endswith("_as_quoted") for check in checks) == 4
    assert set(study.study.published) == {"all_causes", "without_accident", "accident"}


@pytest.mark.parametrize(("sex", "chi_square", "knots"), [("m", 94.9, 13), ("f", 80.5, 12)])
def test_the_search_fits_no_worse_than_print(study, sex, chi_square, knots):
    assert round(study.outcome("all_causes").findings[sex]["chi_square_by_age"], 1) == chi_square
    searched = study.outcome("all_causes_searched")
    assert len(searched.findings[sex]["knots"]) == knots
    seen, q = study.outcome("experience").table.where(sex=sex), searched.table.where(sex=sex).at(range(86))
    lives, deaths = seen.at(range(86), "exposure"), seen.at(range(86), "deaths")
    assert ((deaths - lives * q) ** 2 / (lives * q * (1 - q))).sum() <= chi_square


@pytest.mark.parametrize(("sex", "crossing"), [("m", 74), ("f", 83)])
def test_where_the_curves_cross_and_that_the_table_is_no_minimum(study, sex, crossing):
    every, spline, table = (
        study.outcome(name).table.where(sex=sex).at(range(86))
        for name in ("all_causes", "spline_without_accident", "without_accident")
    )
    above = np.flatnonzero(spline > every)
    assert above[above > 0][0] == crossing
    assert (table[74:] > np.minimum(every, spline)[74:]).any()


@pytest.mark.parametrize("sex", "mf")
def test_three_ways_to_the_accidents_agree_in_total(study, sex):
    ages, seen = range(71), study.outcome("accident_experience").table.where(sex=sex)
    joint = study.outcome("joint").table.where(sex=sex)
    assert joint.at(ages) == pytest.approx(joint.at(ages, "q_cause") + joint.at(ages, "q_others"), rel=1e-14)
    assert joint.at(ages, "q_cause").min() > 0
    lives, deaths = seen.at(ages, "exposure"), seen.at(ages, "deaths").sum()
    assert lives @ joint.at(ages, "q_cause") == pytest.approx(deaths)
    assert lives @ study.outcome("accident").table.where(sex=sex).at(ages) == pytest.approx(deaths)
    by_difference = study.outcome("accident_by_difference").table.where(sex=sex).at(ages)
    assert lives @ by_difference == pytest.approx(deaths, rel=0.01)


def test_the_totals_the_mix_of_the_sexes_and_the_survivors(study):
    for name, table, totals, survivors in (
        ("experience", "all_causes", [(5096721.5, 17626), (2109493.5, 2766)], [26277.08, 45587.14]),
        ("experience_without_accident", "without_accident", [(5095407, 14997), (2109365, 2509)], [27331.33, 46103.67]),
    ):
        seen, rates = study.outcome(name).table, study.outcome(table).table
        assert [seen.where(sex=sex).frame["exposure", "deaths"].sum().row(0) for sex in "mf"] == totals
        # The rounding of 85 printed rates can add up to this.
        assert [1e5 * np.prod(1 - rates.where(sex=sex).at(range(85))) for sex in "mf"] == pytest.approx(
            survivors, abs=0.2
        )
    lives = [study.outcome("experience").table.where(sex=sex).at(range(86), "exposure") for sex in "mf"]
    men, women = np.add.reduceat(lives, [0, 20, 65], axis=1)
    assert list((men / women).round(1)) == [1.2, 2.8, 3.6]


def test_the_gap_between_the_sexes_is_a_little_wider_than_the_six_to_eight_years_in_print(study):
    gap = -study.outcome("sexes").table.frame["women_gap"].to_numpy()
    assert (gap.min().round(1), gap.max().round(1)) == (5.4, 8.3)
    assert np.isin(gap.round(), [6, 7, 8]).sum() == 34


def test_the_ratio_to_the_population_runs_as_the_paper_describes_it(study):
    table = study.outcome("against_population").table
    men, women = (table.where(sex=sex).at(range(86), "all_causes_ratio") for sex in "mf")
    assert list(np.flatnonzero(men > 1)) == [*range(8, 12), *range(22, 27)] and women.max() < 1
    # The paper reads 10, 15 and 25 off its drawing for both sexes.
    for ratio, expected in ((men, [10, 15, 24]), (women, [10, 16, 25])):
        turns = 1 + np.flatnonzero(np.diff(np.sign(np.diff(ratio))))
        assert list(turns[(turns > 5) & (turns < 30)]) == expected


def test_the_womens_group_table_is_the_mens_seven_years_younger(study):
    table = study.outcome("gk_1980").table
    apart = abs(table.where(sex="f").at(range(22, 110)) - table.where(sex="m").at(range(15, 103))).round(7)
    # The collection's copies differ by 1.8e-5 at one age.
    assert list(22 + np.flatnonzero(apart > 1e-6)) == [94]


def test_without_its_knots_the_table_of_both_sexes_only_comes_near_print(study):
    ages = range(20, 61, 5)
    printed = study.outcome("quoted").table.where(sex="u").at(ages, "rae_1971_80")
    assert round(abs(study.outcome("both_sexes").table.at(ages) / printed - 1).max(), 3) == 0.027
    # The paper has 145 % and 76 %.
    assert list(study.outcome("against_dutch_insured").table.at([20, 60], "both_sexes_ratio").round(2)) == [1.49, 0.75]


@pytest.mark.public_data
def test_the_quoted_german_rates_are_those_of_1970_72(study):
    wide = pl.read_csv(PUBLIC / "tables" / "Germany_Census_BRD.csv", skip_rows=3, encoding="utf8-lossy")
    for sex in "mf":
        quoted = study.outcome("against_countries").table.where(sex=sex).at(range(20, 61, 10), "germany_q")
        assert quoted == pytest.approx(wide[f"ADSt 1970/72 {sex.upper()}"][20:61:10].to_numpy(), abs=5e-6)
