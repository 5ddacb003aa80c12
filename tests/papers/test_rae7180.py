import numpy as np
import pytest
from support import example


@pytest.fixture(scope="module")
def study():
    return example("rae7180")


def test_print_is_reproduced_and_only_the_chi_square_warns(study):
    checks = study.checks()
    warned = {(check.table, check.name) for check in checks if not check.passed}
    assert warned == {("spline_without_accident", "chi_square"), ("accident", "chi_square")}
    assert "failed" not in {check.result for check in study.checks()}
    assert sum(check.name.endswith("_as_printed") for check in checks) == 5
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
