import numpy as np
import pytest
import scipy.interpolate

from tafelwerk import TafelwerkError
from tafelwerk.methods.fit import von_neumann_test
from tafelwerk.methods.splines import fit_joint_splines, fit_spline, search_knots

AGES = np.arange(20, 81)
KINKED = 0.001 + 2e-8 * (AGES - 20) ** 3 + 3e-6 * np.maximum(AGES - 55, 0) ** 3
HUMP = 2e-4 + 8e-4 * np.exp(-(((AGES - 30) / 9) ** 2))


def experience(deaths, exposure=1e5, **more):
    return "experience", {"age": AGES, "exposure": exposure, "deaths": deaths, **more}, 'exposure = "initial"'


def passed(outcome):
    return {check.name: check.passed for check in outcome.checks}


def test_the_fit_is_the_fixed_point_of_reweighted_least_squares():
    rng = np.random.default_rng(2)
    lives = rng.integers(5_000, 50_000, AGES.size)
    deaths = rng.binomial(lives, KINKED)
    q = fit_spline(AGES, deaths, lives, [40, 55.5]).q
    knots = [20] * 4 + [40, 55.5] + [80] * 4
    again = scipy.interpolate.make_lsq_spline(AGES, deaths / lives, knots, w=np.sqrt(lives / (q * (1 - q))))
    assert again(AGES) == pytest.approx(q, rel=1e-8)


def test_the_search_finds_a_planted_knot_and_no_more():
    deaths = np.random.default_rng(3).binomial(2_000_000, KINKED)
    assert search_knots(AGES, deaths, np.full(AGES.size, 2e6)) == (55,)


def test_too_few_knots_fail_the_tests_and_enough_pass(step):
    data = experience(np.random.default_rng(5).binomial(100_000, KINKED + HUMP))
    stiff = passed(step('method = "regression_spline"; input = "data"; knots = []', data=data))
    assert not any(stiff[name] for name in ("chi_square", "runs", "no_trend"))
    assert all(passed(step('method = "regression_spline"; input = "data"', data=data)).values())


def test_the_trend_test_keeps_its_level():
    noise = np.random.default_rng(6).normal(size=(3000, 40))
    assert np.mean([von_neumann_test(z).p_value < 0.05 for z in noise]) == pytest.approx(0.05, abs=0.012)


def test_an_age_without_exposure_takes_its_rate_from_the_curve(step):
    lives = np.where(AGES == 50, 0, 1e5)
    table = step('method = "regression_spline"; input = "d"; knots = [55]', d=experience(lives * KINKED, lives)).table
    assert table.at(AGES) == pytest.approx(KINKED, rel=1e-6)


@pytest.mark.parametrize(
    ("lives", "deaths", "knots", "message"),
    [
        (np.where(abs(AGES - 45) < 5, 0, 1e5), KINKED, [42, 48], "interval from 42 to 48 has no exposure"),
        (1e5, KINKED, [40.2, 40.7], "interval from 40.2 to 40.7 has no exposure"),
        (1e5, KINKED, [50, 40], "must ascend"),
        (1e5, KINKED, [80], "strictly between the ages 20 and 80"),
        (1e5, KINKED, list(range(21, 80)), "do not determine"),
        (1e5, KINKED * (AGES > 30), [28, 35], "runs into q = 0 or 1"),
        (1e5, KINKED * 0, [], "some deaths"),
        (100, KINKED, 30, "knots at most"),
    ],
)
def test_splines_that_the_data_cannot_carry(step, lives, deaths, knots, message):
    with pytest.raises(TafelwerkError, match=message):
        step(f'method = "regression_spline"; input = "data"; knots = {knots}', data=experience(lives * deaths, lives))


def test_thin_data_gives_rates_or_a_clear_error():
    rng, fitted = np.random.default_rng(7), 0
    for scale in ("q", "logit") * 10:
        lives = rng.integers(0, rng.choice([5, 100, 1000]), AGES.size)
        deaths = rng.binomial(lives, KINKED)
        try:
            q = fit_spline(AGES, deaths, lives, search_knots(AGES, deaths, lives, scale=scale), scale).q
        except TafelwerkError:
            continue
        fitted += 1
        assert q.min() > 0 and lives @ q == pytest.approx(deaths.sum(), rel=0.05)
    assert fitted >= 10


def test_a_joint_fit_recovers_both_causes(step):
    counts = np.random.default_rng(9).multinomial(1_000_000, np.array([HUMP, KINKED, 1 - HUMP - KINKED]).T)
    data = experience(counts[:, :2].sum(axis=1), 1e6, deaths_accident=counts[:, 0])
    outcome = step('method = "joint_spline"; input = "data"; cause = "accident"; part = "cause"', data=data)
    assert all(passed(outcome).values())
    assert outcome.table.at(AGES) == pytest.approx(HUMP, rel=0.08)
    assert outcome.table.at(AGES, "q_others") == pytest.approx(KINKED, rel=0.05)


def test_the_chi_square_of_all_causes_has_the_stated_degrees_of_freedom():
    rng, ages, lives = np.random.default_rng(10), AGES[::3], np.full(21, 1e5)
    odds = np.exp([-6 - 0.02 * (ages - 50), -6 + 0.09 * (ages - 50), 0 * ages])
    statistics = []
    for _ in range(200):
        deaths = rng.multinomial(100_000, (odds / odds.sum(axis=0)).T).T[:2]
        fit = fit_joint_splines(ages, deaths, lives, [[35, 50], [50]])
        q = fit.q.sum(axis=0)
        statistics.append(((deaths.sum(axis=0) - lives * q) ** 2 / (lives * q * (1 - q))).sum())
    assert 5 < fit.parameters < 8
    assert np.mean(statistics) == pytest.approx(21 - fit.parameters, abs=1)


@pytest.mark.parametrize(
    ("more", "message"),
    [({}, "no column 'deaths_accident'"), ({"deaths_accident": AGES - 20}, "exceeds all deaths at age 71-80")],
)
def test_deaths_by_cause_must_be_there_and_fit(step, more, message):
    with pytest.raises(TafelwerkError, match=message):
        step(
            'method = "experience_by_cause"; input = "d"; cause = "accident"; part = "others"', d=experience(50, **more)
        )


def test_a_negative_difference_is_refused(step):
    tables = {"a": ("period", {"age": [1, 2], "q": [0.2, 0.2]}), "b": ("period", {"age": [1, 2], "q": [0.1, 0.3]})}
    with pytest.raises(TafelwerkError, match="'b' lies above 'a' at age 2"):
        step('method = "subtract_rates"; input = "a"; other = "b"', **tables)
