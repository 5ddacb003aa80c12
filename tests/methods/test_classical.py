"""The numerics, each against an independent calculation."""

import itertools
from decimal import ROUND_HALF_UP, Decimal

import numpy as np
import pytest
from scipy import integrate, stats

from tafelwerk import TafelwerkError
from tafelwerk.methods import fit, margins, splicing, tails, valuation
from tafelwerk.methods.arrays import round_half_away
from tafelwerk.methods.whittaker import whittaker_henderson


@pytest.mark.parametrize("seed", range(20))
def test_whittaker_henderson_is_the_least_squares_solution(seed):
    rng = np.random.default_rng(seed)
    size, order, smoothing = rng.integers(12, 80), int(rng.integers(1, 6)), 10 ** rng.uniform(-3, 1)
    raw, weights = rng.uniform(0, 0.1, size), rng.uniform(1, 1000, size)
    weights[rng.choice(size, 4, replace=False)] = 0
    root = np.sqrt(weights / weights.sum())
    design = np.vstack([np.diag(root), np.sqrt(smoothing) * np.diff(np.eye(size), order, axis=0)])
    expected = np.linalg.lstsq(design, np.concatenate([root * raw, np.zeros(size - order)]))[0]

    graduated = whittaker_henderson(np.where(weights > 0, raw, np.nan), weights, order=order, smoothing=smoothing)

    np.testing.assert_allclose(graduated.values, expected, atol=1e-8)
    assert order < graduated.degrees_of_freedom < size - 4


def test_whittaker_henderson_refuses_what_it_cannot_solve():
    with pytest.raises(TafelwerkError, match="at least 4 ages with data, but there are 3"):
        whittaker_henderson([0.1, 0.2, 0.3, 0.4], [1, 1, 0, 1], order=3, smoothing=1)
    with pytest.raises(TafelwerkError, match="cannot be solved accurately"):
        whittaker_henderson(np.linspace(0, 1, 100), order=4, smoothing=1e14)
    with pytest.raises(TafelwerkError, match="must not be negative"):
        whittaker_henderson([0.1, 0.2, 0.3], [1, -1, 1], order=1, smoothing=1)


def test_rounding_agrees_with_decimal_arithmetic():
    millionths = np.arange(1, 20_000)
    exact = [float((Decimal(int(n)) * Decimal("1.34e-6")).quantize(Decimal("1e-6"), ROUND_HALF_UP)) for n in millionths]
    assert round_half_away(millionths / 1e6 * 1.34, 6).tolist() == exact
    assert round_half_away([-2.5, -1.495, 0.5, 2.4999999]).tolist() == [-3, -1, 1, 2]


@pytest.mark.parametrize(("above", "below"), [(1, 1), (3, 5), (6, 6), (2, 9)])
def test_runs_test_matches_a_count_of_all_orders(above, below):
    orders = [
        np.array([2.0 if cell in chosen else 0.0 for cell in range(above + below)])
        for chosen in itertools.combinations(range(above + below), above)
    ]
    runs = np.array([len(list(itertools.groupby(order))) for order in orders])
    for order, count in zip(orders, runs, strict=True):
        test = fit.runs_test(order, np.ones(order.size))
        assert (test.statistic, test.p_value) == (count, pytest.approx(np.mean(runs <= count)))


def test_signs_and_chi_square_match_scipy():
    rng = np.random.default_rng(1)
    expected = rng.uniform(20, 200, 30)
    deaths = rng.multinomial(3000, expected / expected.sum())
    expected *= 3000 / expected.sum()
    above = int((deaths > expected).sum())
    assert fit.signs_test(deaths, expected).p_value == pytest.approx(stats.binomtest(above, 30).pvalue)
    ours = fit.chi_square_test(deaths, expected, expected, parameters=3)
    assert (ours.statistic, ours.p_value) == pytest.approx(tuple(stats.chisquare(deaths, expected, ddof=2)))


def test_thin_cells_are_pooled_with_their_neighbours():
    assert fit.group_cells([1, 2, 3, 9, 4, 2, 1]).tolist() == [0, 0, 0, 1, 2, 2, 2]
    assert fit.group_cells([0.1, 0.2]).tolist() == [0, 0]


def test_the_fluctuation_margin_holds_in_simulated_years():
    lives, q = np.full(46, 4000), 0.0005 * 1.08 ** np.arange(46)
    margin = margins.fluctuation_margin(lives, q, 0.95)
    deaths = np.random.default_rng(2).binomial(lives, q, (20_000, 46)).sum(axis=1)
    assert np.mean(deaths <= (1 + margin) * (lives @ q)) == pytest.approx(0.95, abs=0.006)
    assert margins.safety_level(lives, q, margin) == pytest.approx(0.95)


@pytest.mark.parametrize("seed", range(5))
def test_present_values_match_commutation_functions(seed):
    rng = np.random.default_rng(seed)
    q, interest = rng.uniform(0, 0.2, 25), rng.uniform(-0.01, 0.06)
    alive = np.concatenate([[1], np.cumprod(1 - q)])
    d = alive / (1 + interest) ** np.arange(26)
    c = -np.diff(alive) / (1 + interest) ** np.arange(1, 26)
    np.testing.assert_allclose(valuation.survivors(q), alive[:-1])
    assert valuation.annuity_due(q, interest)[5] == pytest.approx(d[5:25].sum() / d[5])
    premium = (c.sum() + d[25]) / d[:25].sum()
    assert valuation.net_premium(q, interest, "endowment")[0] == pytest.approx(premium)
    retrospective = [(premium * d[:t].sum() - c[:t].sum()) / d[t] for t in range(26)]
    np.testing.assert_allclose(valuation.net_reserves(q, interest, "endowment"), retrospective, atol=1e-12)


def test_life_expectancy_is_the_mean_age_at_death():
    assert valuation.life_expectancy([0.5, 0.5, 1])[0] == 0.5 * 0.5 + 0.25 * 1.5 + 0.25 * 2.5
    with pytest.raises(TafelwerkError, match="not per mille"):
        valuation.life_expectancy([4.5, 1])


def test_kannisto_integrates_its_force_of_mortality():
    hazard = integrate.quad(lambda x: 2e-5 * np.exp(0.1 * x) / (1 + 2e-5 * np.exp(0.1 * x)), 100, 101)[0]
    assert tails.kannisto([100], 2e-5, 0.1)[0] == pytest.approx(1 - np.exp(-hazard))


def test_tail_fits_recover_their_parameters():
    ages = np.arange(70, 101)
    kannisto = tails.fit_kannisto(ages, tails.kannisto(ages, 2e-5, 0.105))
    assert kannisto.parameters == pytest.approx({"a": 2e-5, "b": 0.105}, rel=1e-6)
    truth = {"alpha": 1.2e-5, "beta": 1e-5, "b": 0.11, "c": 0.003}
    logistic = tails.fit_logistic(ages, tails.logistic(ages, **truth))
    assert (logistic.parameters, logistic.on_bound) == (pytest.approx(truth, rel=1e-4), ())


def test_tails_refuse_a_pole_and_falling_rates():
    with pytest.raises(TafelwerkError, match="pole"):
        tails.logistic(np.arange(90, 121), alpha=-np.exp(-0.1 * 110.5), beta=1e-5, b=0.1, c=0)
    with pytest.raises(TafelwerkError, match="unlike old-age mortality"):
        tails.fit_kannisto([90, 91, 92, 93], [0.14, 0.13, 0.11, 0.10])


def test_a_join_is_suggested_at_the_crossing_or_the_least_distance():
    ages, flat = np.arange(60, 65), np.full(5, 0.010)
    assert splicing.suggest_join(ages, [0.007, 0.008, 0.009, 0.011, 0.012], flat) == 63
    assert splicing.suggest_join(ages, [0.007, 0.0095, 0.009, 0.008, 0.007], flat) == 61
