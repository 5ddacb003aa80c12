"""The age-period-cohort family against printed figures, simulated truths and closed forms."""

import numpy as np
import polars as pl
import pytest
import scipy
from numpy.testing import assert_allclose, assert_array_equal
from support import PUBLIC

from tafelwerk import Table, TafelwerkError
from tafelwerk.methods import forecasts
from tafelwerk.methods.cohort_series import CohortEffect
from tafelwerk.report.charts import plots
from tafelwerk.report.charts.drawing import draw
from tafelwerk.steps.trends.back_test import back_test
from tafelwerk.steps.trends.cohort_models import cohort_model, cohort_paths
from tafelwerk.steps.trends.forecasts import cairns_blake_dowd, lee_carter

AGES, YEARS = np.arange(60, 74), np.arange(2000, 2018)
X, BORN = AGES[:, None] - 66.5, YEARS - AGES[:, None]
COHORTS = np.unique(BORN)
K = np.cumsum(np.random.default_rng(1).normal([-0.02, 3e-4, 0], [0.02, 1e-3, 1e-4], (YEARS.size, 3)), axis=0).T
_ROUGH = np.random.default_rng(2).normal(0, 0.02, COHORTS.size) - 0.1 * (COHORTS == 1941)
#: Free of the polynomial that the other terms could take over.
EFFECT = _ROUGH - np.polynomial.Polynomial.fit(COHORTS, _ROUGH, 2)(COHORTS)
LINE, BENT = -4 + 0.1 * X, -4 + 0.1 * X + 0.05 * np.sin(X)
PERIOD = {
    "apc": BENT + K[0],
    "renshaw_haberman": BENT + (1 - X / 10) * K[0],
    "renshaw_haberman_no_trend": BENT + (1 - X / 10) * K[0],
    "m6": LINE + K[0] + X * K[1],
    "m7": LINE + K[0] + X * K[1] + X**2 * K[2],
    "plat": BENT + K[0] + X * K[1],
}
G = EFFECT[BORN - COHORTS[0]]
LIVES = np.full(BORN.shape, 2e5)
DEATHS = np.random.default_rng(3).poisson(LIVES * np.exp(PERIOD["apc"] + G)).astype(float)
PANDEMIC = DEATHS * np.where(YEARS == 2017, 1.2, 1)


def observed(deaths, lives=LIVES):
    frame = {"sex": "u", "age": AGES.repeat(YEARS.size), "year": np.tile(YEARS, AGES.size)}
    frame |= {"exposure": lives.ravel(), "deaths": deaths.ravel()}
    return Table("experience", pl.DataFrame(frame), meta={"exposure": "central"})


def ln_m(q):
    return np.log(-np.log1p(-q))


def england():
    return "population", pl.read_csv(PUBLIC / "smoothing/EWMaleData.csv").rename({"Dxt": "deaths", "Ext": "exposure"})


@pytest.mark.public_data
@pytest.mark.parametrize(
    ("model", "figures", "process"),
    [
        ("lee_carter", (119, -14814.16, 29866.32), None),
        ("apc", (162, -12072.62, 24469.24), "ARIMA(1,1,0)"),
        ("renshaw_haberman", (197, -10692.47, 21778.94), "ARIMA(1,1,0)"),
        ("m7", (229, -10474.09, 21406.18), "ARIMA(2,0,0)"),
        ("plat", (211, -10600.97, 21623.93), "ARIMA(2,0,0)"),
    ],
)
def test_agrees_with_the_r_package_stmomo(study, failed, model, figures, process):
    steps = f'[steps.f]\nmethod = "cohort_model"\ninput = "p"\nmodel = "{model}"\nages = [55, 89]\nlink = "logit"'
    outcome = study(steps + "\nclip = 3\nuntil = 2030", p=england()).outcome("f")
    found = outcome.findings["u"]
    assert (found["parameters"], round(found["log_likelihood"], 2), round(found["aic"], 2)) == figures
    assert found.get("cohort_process") == process
    assert not {"shows_cohorts", "continues_trend", "cohorts_settle", "trends_apart"} & {*failed(outcome)}


@pytest.mark.public_data
def test_a_maximum_beyond_the_ridge_is_found_and_its_forecast_is_doubted(study, failed):
    step = 'method = "cohort_model"\ninput = "p"\nages = [55, 89]\nyears = [1980, 2011]\nclip = 3\nuntil = 2040'
    steps = f'[steps.a]\n{step}\nmodel = "renshaw_haberman"\n[steps.b]\n{step}\nmodel = "renshaw_haberman_no_trend"'
    derivation = study(steps, p=england())
    free, held = derivation.outcome("a"), derivation.outcome("b")
    assert free.findings["u"]["log_likelihood"] > held.findings["u"]["log_likelihood"]
    assert {"trends_apart", "continues_trend"} <= {*failed(free)} and "trends_apart" not in failed(held)


@pytest.mark.parametrize("model", PERIOD)
def test_each_model_recovers_its_cohort_effect(model):
    truth = PERIOD[model] + G
    rates = scipy.special.expit(truth) if model in ("m6", "m7") else np.exp(truth)
    fit = forecasts.cohort_model(AGES, YEARS, 1e7 * rates, np.full(G.shape, 1e7), model=model)
    assert_allclose(fit.cohorts.effects, EFFECT, atol=1e-5)
    assert_allclose(fit.forecast(YEARS).q, rates if fit.link == "logit" else -np.expm1(-rates), rtol=1e-5)


def test_within_the_data_the_errors_are_those_of_the_hat_matrix():
    found = forecasts.cohort_model(AGES, YEARS, DEATHS, LIVES).forecast(YEARS)
    marks = np.column_stack([each.reshape(-1, 1) == np.unique(each) for each in (X + 0 * BORN, YEARS + 0 * BORN, BORN)])
    mean = (LIVES * np.exp(ln_m(found.q))).ravel()
    assert_allclose(marks.T @ mean, marks.T @ DEATHS.ravel(), rtol=1e-6)
    weighted = marks * np.sqrt(mean)[:, None]
    error = np.sqrt(np.diag(weighted @ np.linalg.pinv(weighted, 1e-10)) / mean)
    assert_allclose((ln_m(found.q_upper) - ln_m(found.q)).ravel(), scipy.stats.norm.ppf(0.975) * error, rtol=1e-4)


#: From R's arima(method = "ML") and predict: coefficients, mean or drift, variance, and the next and tenth value.
ARIMA = {
    ((1, 1), ()): [-0.1675, -0.1108, 0.5359, -3.3166, -4.3028],
    ((2, 0), ()): [0.8438, 0.09, -1.8399, 0.5387, -3.0738, -2.543],
    ((1, 1), (20, 21)): [-0.1436, -0.1102, 0.5344, -3.3045, -4.2879],
    ((2, 0), (20, 21)): [0.8687, 0.0625, -1.8531, 0.5362, -3.0613, -2.5155],
}


@pytest.mark.parametrize(("order", "gap"), ARIMA)
def test_the_cohorts_go_on_as_in_r_s_arima(order, gap):
    c = np.arange(40.0)
    values, kept = np.cumsum(np.sin(c**2)) + np.cos(c / 3), ~np.isin(c, gap)
    series = CohortEffect(c[kept], values[kept], np.ones(kept.sum()), *order)
    variance = series.variance * series.freedom / (kept.sum() - order[1])
    ahead = values[kept] @ series.at(np.array([40.0, 49])).shares
    assert_allclose([*series.autoregression, series.mean, variance, *ahead], ARIMA[order, gap], atol=2e-4)


def test_bounds_cover_the_truth_also_for_clipped_and_unborn_cohorts():
    rng, years, covered = np.random.default_rng(4), np.arange(2000, 2038), []
    for _ in range(50):
        effect = np.cumsum(scipy.signal.lfilter([1], [1, 0.3], rng.normal(0, 0.04, 51)))
        truth = BENT + np.cumsum(rng.normal(-0.02, 0.005, 38)) + effect[years - AGES[:, None] - 1927]
        fit = forecasts.cohort_model(AGES, YEARS, rng.poisson(LIVES * np.exp(truth[:, :18])), LIVES, clip=3)
        found = fit.forecast([2017, 2027], 0.8)
        inside = (ln_m(found.q_lower) <= truth[:, [17, 27]]) & (truth[:, [17, 27]] <= ln_m(found.q_upper))
        covered.append([inside[:3, 0].mean(), inside[:10, 1].mean()])
    # With 50 truths, chance moves each share by about 0.05.
    assert_allclose(np.mean(covered, axis=0), 0.8, atol=0.1)


@pytest.mark.parametrize(
    "keys", [{"model": "apc"}, {"model": "m7", "jump_off": "observed"}, {"model": "lee_carter", "link": "logit"}]
)
def test_the_quantiles_of_paths_are_the_bounds(keys):
    keys = {"input": observed(PANDEMIC), "until": 2027, "clip": 2, "year_weights": {2017: 0.5}, **keys}
    bounds, paths = cohort_model(**keys, level=0.9).columns, cohort_paths(**keys, paths=4000).columns
    lower, middle, upper = (ln_m(bounds[name][bounds["year"] >= 2017]) for name in ("q_lower", "q", "q_upper"))
    found = np.quantile(ln_m(paths["q"]).reshape(4000, -1), [0.05, 0.5, 0.95], axis=0)
    miss = (found - [lower, middle, upper]) / (upper - middle)
    assert np.abs(miss).max() < 0.1 and abs(np.mean(miss[2] - miss[0]) / 2) < 0.04


def test_paths_follow_their_seed_and_hang_together():
    keys = {"input": observed(DEATHS), "model": "apc", "until": 2047, "paths": 200}
    one, again, other = (cohort_paths(**keys, seed=seed).columns["q"].reshape(200, 14, 31) for seed in (1, 1, 2))
    assert_array_equal(one, again)
    assert (one != other).all() and np.corrcoef(one[:, 5, -1], one[:, 4, -2])[0, 1] > 0.95
    with pytest.raises(TafelwerkError, match="at most 2177, or lower `until`"):
        cohort_paths(**keys | {"paths": 10_000, "until": 2180})


def test_an_observed_jump_off_starts_from_the_last_rates_and_keeps_the_pace():
    fitted, found = (
        cohort_model(observed(DEATHS), "plat", 2030, clip=3, jump_off=each).columns["q"].reshape(14, -1)
        for each in ("fitted", "observed")
    )
    assert_allclose(ln_m(found[:, 17]), np.log(DEATHS / LIVES)[:, -1])
    assert_allclose(np.diff(ln_m(found[:, 17:])), np.diff(ln_m(fitted[:, 17:])), atol=1e-12)
    assert_array_equal(found[:, :17], fitted[:, :17])


STEPS = {
    "lee_carter": lambda data, **keys: lee_carter(data, 2030, **keys),
    "cairns_blake_dowd": lambda data, **keys: cairns_blake_dowd(data, 2030, (60, 73), **keys),
    "apc": lambda data, **keys: cohort_model(data, "apc", 2030, **keys),
    "observed": lambda data, **keys: cohort_model(data, "lee_carter", 2030, jump_off="observed", **keys),
}


@pytest.mark.parametrize("name", STEPS)
def test_weights_lead_from_counting_a_year_to_leaving_it_out(name):
    def rates(**keys):
        columns = STEPS[name](observed(PANDEMIC), **keys).columns
        return np.array([columns["q"], columns["q_lower"]]).reshape(2, 14, -1)

    whole, without = rates(), rates(leave_out=[2008, 2017])
    assert_array_equal(rates(year_weights={2017: 1}), whole)
    assert_array_equal(rates(year_weights={2008: 0, 2017: 0}), without)
    slight, half = (rates(year_weights={2008: w, 2017: w}) for w in (1e-7, 0.5))
    assert_allclose(slight[..., 17:], without[..., 17:], rtol=1e-4)
    assert (without[0, :, 17:] < half[0, :, 17:]).all() and (half[0, :, 17:] < whole[0, :, 17:]).all()


def test_a_year_of_weight_w_keeps_about_that_share_of_its_shock():
    deaths = LIVES * np.exp(BENT - 0.02 * (YEARS - 2000) + 0.2 * (YEARS == 2017))
    fit = forecasts.cohort_model(AGES, YEARS, deaths, LIVES, model="lee_carter", weights=[1] * 17 + [0.25])
    # The step into the last year has the variance 1 + 1 / 16 with the drift's error, and the passing shock 3.
    share = (17 / 16) / (17 / 16 + 3)
    assert_allclose(ln_m(fit.forecast([2017]).q), BENT - 0.34 + 0.2 * share, atol=1e-6)
    assert fit.drift[0] / 14 == pytest.approx(-0.02 + 0.2 * share / 17)
    assert fit.step_covariance[0, 0] / 14**2 == pytest.approx(0.2**2 / (17 / 16 + 3) / (15 + share))


def test_the_older_steps_are_settings_and_keep_their_meta():
    for model in ("lee_carter", "cairns_blake_dowd"):
        old, new = STEPS[model](observed(DEATHS)), cohort_model(observed(DEATHS), model, 2030)
        assert_array_equal(list(old.columns.values()), list(new.columns.values()))
        assert new.meta == {**old.meta, "level": 0.95} and "level" not in old.meta


def test_the_back_test_prefers_cohorts_where_there_are_some_and_weighs_years():
    def ranks(**keys):
        models = ["lee_carter", "apc", "log_linear"]
        return back_test(observed(deaths), (2014, 2017), (60, 73), models=models, **keys).columns

    deaths = LIVES * np.exp(BENT - 0.02 * (YEARS - 2000) + 3 * G + 0.5 * np.isin(YEARS, [2013, 2017]))
    whole, half, none = (ranks(year_weights={2013: w, 2017: w}, clip=1).sort("model") for w in (1, 0.3, 0))
    assert none.equals(ranks(leave_out=[2013, 2017], clip=1).sort("model")) and none["rank"][0] == 1
    assert ((none["deviance"] < half["deviance"]) & (half["deviance"] < whole["deviance"])).all()


@pytest.mark.parametrize(
    ("deaths", "lives", "keys", "reason"),
    [
        (DEATHS, LIVES, {"years": (2000, 2003)}, "needs 3 ages and 5 years"),
        (DEATHS, LIVES, {"years": (2000, 2005), "clip": 3}, "needs 15 cohorts, but has 13"),
        (DEATHS * (BORN < 1956), LIVES, {}, "born in 1956-1957. Set `clip = 2`"),
        (DEATHS * (X != 0.5), LIVES, {}, "lacks them at age 67"),
        (DEATHS * (YEARS % 3 == 0), LIVES * (YEARS % 3 == 0), {}, "cannot tell ages, years and cohorts apart"),
        (DEATHS * (BORN != 1950) + (BORN == 1950) * (X < -6), LIVES, {"jump_off": "observed"}, "2017 .* at age 67"),
        (DEATHS, LIVES, {"year_weights": {2030: 0.5}}, "names 2030"),
        (DEATHS, LIVES, {"year_weights": {2016: 0.5}, "years": (2000, 2010)}, "uses only 2000-2010"),
        (DEATHS, LIVES, {"year_weights": dict.fromkeys(YEARS.tolist(), 0.25)}, "add up to 4.5"),
        # On a straight index, any share of the trend may be the cohorts'.
        (LIVES * np.exp(BENT - (1 - X / 10) * (YEARS - 2000) / 50), LIVES, {"model": "renshaw_haberman"}, "converge"),
    ],
)
def test_what_cannot_be_fitted_is_refused(deaths, lives, keys, reason):
    with pytest.raises(TafelwerkError, match=reason):
        cohort_model(observed(deaths, lives), **{"model": "apc", "until": 2030, **keys})


@pytest.mark.parametrize(
    ("model", "predictor", "doubts"),
    [
        ("apc", PERIOD["apc"] + G, set()),
        ("apc", PERIOD["apc"], {"shows_cohorts"}),
        # M6 has no term for a bend by age, so its cohorts take it, and carry it into the future.
        ("m6", PERIOD["m6"] + 0.004 * X**2 + G, {"continues_trend"}),
        ("plat", PERIOD["plat"] + 0.3 * np.sin(BORN), {"cohorts_settle"}),
        (
            "renshaw_haberman",
            BENT + (1 - X / 30) * (3 * K[0] + (YEARS - 2000) / 8) - (BORN - 1940) / 12 + G,
            {"trends_apart"},
        ),
    ],
)
def test_a_forecast_that_makes_no_sense_fails_a_check(model, predictor, doubts):
    lives = LIVES * 100
    found = cohort_model(observed(np.random.default_rng(0).poisson(lives * np.exp(predictor)), lives), model, 2030)
    failed = {name for name, verdict in found.checks.items() if not verdict.passed}
    failed -= {"chi_square", "signs", "runs", "total_deaths"}
    assert doubts <= failed and bool(failed) == bool(doubts)


def test_a_recipe_gives_a_trend_and_shows_the_missed_cohort_as_a_diagonal(study):
    steps = """
        [steps.plain]
        method = "lee_carter"
        input = "e"
        until = 2030
        [steps.forecast]
        method = "cohort_model"
        input = "e"
        model = "apc"
        until = 2030
        year_weights = { 2005 = 0.9 }
        [steps.trend]
        method = "forecast_trend"
        input = "forecast"
        [steps.paths]
        method = "cohort_paths"
        input = "e"
        model = "apc"
        until = 2020
        paths = 10
    """
    derivation = study(steps, e=("experience", observed(DEATHS).frame, 'exposure = "central"\n'))
    outcomes = {name: derivation.outcome(name) for name in derivation.study.nodes}
    now, then = (outcomes["forecast"].table.where(year=year).at(AGES) for year in (2017, 2030))
    assert_allclose(now * np.exp(-13 * outcomes["trend"].table.at(AGES, "F")), then)
    diagonals = []
    for name in ("plain", "forecast"):
        chart = plots.charts(derivation.study, name, outcomes)[-1]
        (cells,) = chart.rows[0].panels["Unisex"].series
        diagonals.append(cells.z[cells.x - cells.y == 1941].mean())
    assert diagonals[0] < -0.6 and abs(diagonals[1]) < 0.1 and draw(chart).png
    assert [each.title for each in plots.charts(derivation.study, "paths", outcomes)] == ["Simulated paths at age 67"]
