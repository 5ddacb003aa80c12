"""The run-off of annuities against lives and walks that are drawn one by one."""

import numpy as np
import pytest

from tafelwerk import TafelwerkError
from tafelwerk.methods import random_walk
from tafelwerk.methods.annuities import life_annuity
from tafelwerk.methods.run_off import Payments, Spread, chance


def gompertz(ages):
    q = -np.expm1(-2e-5 * np.exp(0.1 * (np.asarray(ages)[:, None] + np.arange(60))))
    q[:, -1] = 1
    return q


@pytest.mark.parametrize(("timing", "frequency"), [("advance", 1), ("arrears", 1), ("advance", 12), ("arrears", 4)])
def test_mean_and_slopes_are_those_of_the_annuity(timing, frequency):
    q, terms = gompertz([62, 80]), {"timing": timing, "frequency": frequency}
    payments = Payments.of(q, 0.02, timing, frequency)
    assert payments.mean == pytest.approx(life_annuity(q, 0.02, **terms), rel=1e-12)
    for year in (0, 7, 25):
        moved = q.copy()
        moved[:, year] = 1 - (1 - q[:, year]) ** np.exp(1e-6)
        slope = (life_annuity(moved, 0.02, **terms) - payments.mean) / 1e-6
        assert payments.slopes[:, year] == pytest.approx(slope, rel=1e-4, abs=1e-8)


@pytest.mark.parametrize("lives", [20, 300])
def test_the_bounds_of_chance_hold_in_drawn_run_offs(lives):
    random = np.random.default_rng(lives)
    q, amounts = gompertz(random.integers(60, 91, lives)), np.exp(random.standard_normal(lives))
    payments = Payments.of(q, 0.02, "advance", 1)
    spread = chance(payments, np.ones(lives), amounts, amounts**2, 1.0)
    dead_by, worth = 1 - np.cumprod(1 - q, axis=1), np.cumsum(1.02 ** -np.arange(60))
    paid = sum(a * worth[np.searchsorted(row, random.random(20_000))] for a, row in zip(amounts, dead_by, strict=True))
    for level in (0.05, 0.5, 0.95, 0.99):
        assert np.mean(paid <= amounts @ payments.mean + spread.quantile(level)) == pytest.approx(level, abs=0.012)


@pytest.mark.parametrize("third_moment", [-5.0, 0.0, 3.0])
def test_a_probability_undoes_a_quantile(third_moment):
    spread = Spread(4.0, third_moment)
    assert [spread.probability(spread.quantile(p)) for p in (0.01, 0.5, 0.95)] == pytest.approx([0.01, 0.5, 0.95])
    assert (spread.probability(-1e9), spread.probability(1e9)) == (0, 1)


@pytest.mark.parametrize("years", [20, 45])
def test_a_bound_from_a_short_history_holds(years):
    random, held = np.random.default_rng(years), []
    for _ in range(3000):
        walk = np.cumsum(random.normal(-0.02, 0.015, years + 15))
        size = random_walk.volatility(np.arange(years), walk[:years])
        drift = (walk[years - 1] - walk[0]) / (years - 1)
        reach = 1.645 * random_walk.deviation(np.array(15.0), size / np.sqrt(years - 1), size)
        held.append(walk[-1] >= walk[years - 1] + 15 * drift - reach)
    assert 0.93 < np.mean(held) < 0.97


def test_a_few_years_show_no_volatility():
    with pytest.raises(TafelwerkError, match=r"9 years cannot show.*state only `volatility`"):
        random_walk.volatility(np.arange(9), np.zeros(9))
