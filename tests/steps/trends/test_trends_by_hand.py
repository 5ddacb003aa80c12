"""Intervals, trends and back-tests against closed forms, which see a small slip that a simulation lets pass."""

import numpy as np
import polars as pl
import pytest
import scipy
from numpy.testing import assert_allclose

from tafelwerk import Table
from tafelwerk.methods import forecasts
from tafelwerk.methods.trend import add_improvement
from tafelwerk.steps.trends.back_test import back_test
from tafelwerk.steps.trends.estimation import implied_trend, log_linear_trend, rolling_trends
from tafelwerk.steps.trends.forecasts import cairns_blake_dowd, forecast_trend, lee_carter
from tafelwerk.steps.trends.generations import apply_trend, cohort_table, generation_table

AGES, YEARS = np.arange(80, 84), np.arange(2000, 2006)
A, B = np.log([0.1, 0.15, 0.2, 0.3]), np.array([0.4, 0.3, 0.2, 0.1])
#: Its five steps are -0.2 on average, and miss that by 0.1, -0.1, 0, 0.1, -0.1: a standard deviation of 0.1.
K = np.array([0.5, 0.4, 0.1, -0.1, -0.2, -0.5])
HAZARD = np.exp(A[:, None] + np.outer(B, K))
logit, expit = scipy.special.logit, scipy.special.expit


def log_hazard(q):
    return np.log(-np.log1p(-np.asarray(q)))


def by_year(values):
    """Rows for the ages, and for as many years from 2000 on as there are columns."""
    age, year = np.meshgrid(AGES, 2000 + np.arange(values.shape[1]), indexing="ij")
    return pl.DataFrame({"sex": "u", "age": age.ravel(), "year": year.ravel(), "q": values.ravel()})


def observed(rates, exposure, basis="central"):
    frame = by_year(rates).select("sex", "age", "year", exposure=exposure, deaths=pl.col("q") * exposure)
    return Table("experience", frame, meta={"exposure": basis})


def table(kind, result):
    frame = pl.DataFrame(result.columns).with_columns(sex=pl.lit("u"))
    return Table(kind, frame, meta={key: value for key, value in result.meta.items() if value is not None})


def column(kind, name, values, **meta):
    return Table(kind, pl.DataFrame({"sex": "u", "age": AGES, name: values}), meta=meta)


@pytest.mark.parametrize(("year", "start", "ahead"), [(2017, 2007, 10), (1997, 2000, -3)])
def test_the_interval_of_a_random_walk_holds_the_error_of_its_drift(year, start, ahead):
    years, loadings = np.array([2000.0, 2001, 2002, 2006, 2007]), np.array([[1.0, -2], [1, 3]])
    indices = np.array([[-3, -3.1, -3.1, -3.5, -3.7], [0.1, 0.12, 0.11, 0.16, 0.17]])
    model = forecasts.MortalityModel("logit", years, np.zeros(2), loadings, indices, 10, 0, 0, np.zeros((10, 10)))
    found = model.forecast([year], 0.9)
    for age, path in enumerate(loadings @ indices):
        drift = (path[-1] - path[0]) / 7
        # Four steps leave three degrees of freedom, and the step over four years has four times the variance.
        variance = sum((np.diff(path) - drift * np.array([1, 1, 4, 1])) ** 2 / [1, 1, 4, 1]) / 3
        centre = path[years == start][0] + ahead * drift
        walk = scipy.stats.t(3, centre, np.sqrt(abs(ahead) * variance + ahead**2 * variance / 7))
        assert_allclose(logit([found.q_lower, found.q, found.q_upper])[:, age, 0], walk.ppf([0.05, 0.5, 0.95]))


def test_on_a_straight_index_cairns_blake_dowd_has_the_errors_of_its_logistic_regressions():
    line = np.column_stack([np.ones(4), AGES - 80])
    q = expit(line @ [-1 - 0.05 * (YEARS - 2000), np.full(6, 0.2)])
    found = forecasts.cairns_blake_dowd(AGES, YEARS, 500 * q, np.full(q.shape, 500)).forecast([2002, 2015])
    variance = [np.diag(line @ np.linalg.inv(line.T * 500 * each * (1 - each) @ line) @ line.T) for each in q.T]
    # Ten years on, the line through the first and last year is at 3 * last - 2 * first.
    error = np.sqrt([variance[2], 9 * variance[-1] + 4 * variance[0]]).T
    assert_allclose(logit(found.q_upper) - logit(found.q), scipy.stats.norm.ppf(0.975) * error, rtol=1e-4)


def test_within_the_data_lee_carter_has_the_errors_of_its_hat_matrix():
    deaths = 1000 * HAZARD
    found = forecasts.lee_carter(AGES, YEARS, deaths, np.full(deaths.shape, 1000)).forecast(YEARS)
    slopes = np.array([[*np.eye(4)[x], *np.eye(4)[x] * K[t], *np.eye(6)[t] * B[x]] for x, t in np.ndindex(4, 6)])
    weighted = slopes * np.sqrt(deaths).reshape(-1, 1)
    error = np.sqrt(np.diag(weighted @ np.linalg.pinv(weighted, 1e-10)).reshape(4, 6) / deaths)
    assert_allclose(log_hazard(found.q_upper) - np.log(HAZARD), scipy.stats.norm.ppf(0.975) * error, rtol=1e-4)


@pytest.mark.parametrize(("year", "ahead"), [(None, 10), (2006, 1)])
@pytest.mark.parametrize(("bound", "probability"), [("q", 0.5), ("q_lower", 0.1), ("q_upper", 0.9)])
def test_a_forecast_s_trend_leads_from_the_last_observed_year_to_the_forecast(year, ahead, bound, probability):
    # So many lives leave the fit no error of its own.
    forecast = lee_carter(observed(HAZARD, 1e9), 2015, level=0.8)
    assert (*forecast.findings["drift"], *forecast.findings["step_deviation"]) == pytest.approx((-0.2, 0.1))
    k = scipy.stats.t(4, -0.5 - 0.2 * ahead, 0.1 * np.sqrt(ahead + ahead**2 / 5)).ppf(probability)
    now, then = (1 - np.exp(-np.exp(A + B * each)) for each in (-0.5, k))
    trend = forecast_trend(table("population", forecast), year, bound)
    assert_allclose(now * np.exp(-ahead * trend.columns["F"]), then, rtol=1e-6)
    assert (trend.findings["base_year"], trend.findings["year"]) == (2005, 2005 + ahead)


def test_clipping_one_cohort_leaves_out_the_two_corners():
    spoilt = HAZARD.copy()
    spoilt[-1, 0] = spoilt[0, -1] = 0.9
    found = lee_carter(observed(spoilt, 1e4), 2005, clip=1)
    assert_allclose(log_hazard(found.columns["q"]), np.log(HAZARD).ravel(), rtol=1e-5)


def test_a_logit_model_counts_initial_exposure_and_pays_for_its_parameters():
    q = expit(-1 + 0.2 * (AGES[:, None] - 80) + 0.3 * K)
    found = cairns_blake_dowd(observed(q, 1e4, "initial"), 2005, (80, 83))
    assert_allclose(found.columns["q"], q.ravel(), rtol=1e-6)
    # Lee-Carter fits these deaths exactly, with 12 parameters where steady rates have 4.
    deaths = 1e4 * HAZARD
    gain = 2 * np.sum(deaths * np.log(deaths / deaths.mean(axis=1, keepdims=True))) - 2 * (12 - 4)
    verdict = lee_carter(observed(HAZARD, 1e4), 2005).checks["shows_change"]
    assert verdict.passed and f" {gain:.0f} below" in verdict.message


def test_the_back_test_s_line_runs_through_ln_q():
    q = np.exp(A[:, None] - 0.05 * np.arange(8))
    found = back_test(observed(-np.log1p(-q), 1e4), (2006, 2007), (80, 83), models=["log_linear"])
    assert found.columns["error"][0] == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize(("reach", "coverage"), [(0.99, 1), (1.01, 0)])
@pytest.mark.parametrize("side", [-1, 1])
def test_coverage_ends_where_the_interval_and_the_chance_of_the_deaths_end(side, reach, coverage):
    forecast = table("population", lee_carter(observed(HAZARD, 1e4), 2006, level=0.8)).where(year=2006)
    mean, bound = (-1e4 * np.log1p(-forecast.at(AGES, name)) for name in ("q", "q_upper" if side > 0 else "q_lower"))
    deaths = mean + side * reach * np.hypot(bound - mean, scipy.stats.norm.ppf(0.9) * np.sqrt(mean))
    experience = observed(np.column_stack([HAZARD, deaths / 1e4]), 1e4)
    found = back_test(experience, (2006, 2006), (80, 83), models=["lee_carter"], level=0.8)
    assert found.columns["coverage"][0] == coverage


def test_a_window_of_years_includes_both_its_ends():
    series = Table("population", by_year(HAZARD))
    # Through three years, the slope is that from the first to the last.
    assert_allclose(log_linear_trend(series, years=(2001, 2003)).columns["F"], B * (K[1] - K[3]) / 2)


def test_rolling_windows_reach_the_first_year_and_count_the_ages_that_worsen():
    series = Table("population", by_year(np.exp(A[:, None] - np.outer([0.02, 0.01, 0.03, -0.01], range(6)))))
    found = rolling_trends(series, window=4).findings
    assert (found["windows"], found["share_negative"]) == (3, 0.25)


def test_the_surcharge_comes_after_the_share():
    assert add_improvement(-np.log(0.98), surcharge=0.003, share=0.5) == pytest.approx(-np.log(0.987))


def test_a_cohort_s_rates_belong_to_the_years_in_which_it_has_their_ages():
    base, trend = column("period", "q", np.exp(A), year=2000), column("trend", "F", B / 10)
    cohort = table("period", cohort_table(table("generation", generation_table(base, trend, (1930, 1931))), 1930))
    assert_allclose(cohort.at(AGES), np.exp(A - B / 10 * [10, 11, 12, 13]))
    assert_allclose(apply_trend(cohort, trend, 2000).columns["q"], np.exp(A))
    assert_allclose(implied_trend(base, cohort).columns["F"], B / 10)


def test_a_generation_table_runs_into_its_target_trend():
    base, trend, target = column("period", "q", 0.1, year=2000), column("trend", "F", 0.03), column("trend", "F", 0.01)
    found = generation_table(base, trend, (1921, 1921), target_trend=target, damping_years=(2001, 2003))
    assert_allclose(found.columns["q"], 0.1 * np.exp(-np.cumsum([0.03, 0.03, 0.02, 0.01])))


def test_moving_a_table_names_the_rates_that_reach_1():
    found = apply_trend(column("period", "q", np.exp(A), year=2000), column("trend", "F", np.log(2)), 1998)
    assert_allclose(found.columns["q"], [0.4, 0.6, 0.8, 1])
    assert [row["age"] for row in found.checks["below_one"].offending] == [83]
