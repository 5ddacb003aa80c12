import numpy as np
import polars as pl
import pytest
import scipy
from numpy.testing import assert_allclose
from support import PUBLIC

from tafelwerk import TafelwerkError
from tafelwerk.methods.forecasts import cairns_blake_dowd, lee_carter

AGES, YEARS = np.arange(60, 72), np.arange(2000, 2020)
A, B = -10 + 0.095 * AGES, np.linspace(1.5, 0.5, 12) / 12
LIVES = np.full((12, 20), 2e5)


@pytest.mark.public_data
def test_agrees_with_the_r_package_stmomo(study):
    data = pl.read_csv(PUBLIC / "smoothing/EWMaleData.csv").rename({"Dxt": "deaths", "Ext": "exposure"})
    steps = '[steps.f]\nmethod = "lee_carter"\ninput = "p"\nages = [55, 89]\nlink = "logit"\nclip = 3\nuntil = 2030'
    findings = study(steps, p=("population", data)).outcome("f").findings["u"]
    assert findings["parameters"] == 119
    assert (round(findings["log_likelihood"], 2), round(findings["aic"], 2)) == (-14814.16, 29866.32)


@pytest.mark.parametrize(("link", "inverse"), [("log", np.exp), ("logit", scipy.special.expit)])
def test_lee_carter_recovers_its_parameters(link, inverse):
    k = np.cumsum(np.random.default_rng(0).normal(-0.3, 0.2, 20))
    k -= k.mean()
    fit = lee_carter(AGES, YEARS, LIVES * inverse(A[:, None] + np.outer(B, k)), LIVES, link=link)
    for found, truth in ((fit.level, A), (fit.loadings[:, 0], B), (fit.indices[0], k)):
        assert_allclose(found, truth, atol=1e-5)
    assert fit.step_covariance[0, 0] == pytest.approx(np.var(np.diff(k), ddof=1), rel=1e-4)


def test_the_log_likelihood_is_poisson_s():
    deaths = np.random.default_rng(0).poisson(LIVES * np.exp(A[:, None] - 0.02 * (YEARS - 2000)))
    fit = lee_carter(AGES, YEARS, deaths, LIVES)
    expected = -LIVES * np.log1p(-fit.forecast(YEARS).q)
    assert fit.log_likelihood == pytest.approx(scipy.stats.poisson.logpmf(deaths, expected).sum())


def test_cairns_blake_dowd_follows_its_drift_across_missing_years():
    def q(years):
        return scipy.special.expit(-4 - 0.02 * (years - 2000) + np.outer(AGES - 65.5, 0.1 + 3e-4 * (years - 2000)))

    years = np.delete(YEARS, [3, 17])
    fit = cairns_blake_dowd(AGES, years, 1e5 * q(years), np.full((12, 18), 1e5))
    assert_allclose(fit.drift, [-0.02, 3e-4], rtol=1e-5)
    assert_allclose(fit.forecast([2003, 2050]).q, q(np.array([2003, 2050])), rtol=1e-5)


@pytest.mark.parametrize("model", [lee_carter, cairns_blake_dowd])
def test_intervals_cover_the_rates_ten_years_on(model):
    rng, covered = np.random.default_rng(2), []
    for _ in range(500):
        if model is lee_carter:
            hazard = np.exp(A[:, None] + np.outer(B, np.cumsum(rng.normal(-0.25, 0.35, 30))))
            q, deaths = -np.expm1(-hazard), rng.poisson(LIVES * hazard[:, :20])
        else:
            k = np.cumsum(rng.normal([-0.02, 3e-4], [0.03, 2e-3], (30, 2)), axis=0)
            q = scipy.special.expit(A[:, None] + k[:, 0] + np.outer(AGES - 65.5, k[:, 1]))
            deaths = rng.binomial(200_000, q[:, :20])
        forecast = model(AGES, YEARS, deaths, LIVES).forecast([2029])
        covered.append((forecast.q_lower <= q[:, -1:]) & (q[:, -1:] <= forecast.q_upper))
    assert 0.90 <= np.mean(covered) <= 0.98


def test_what_cannot_be_fitted_is_refused():
    deaths = np.round(LIVES * np.exp(A[:, None] - 0.02 * (YEARS - 2000)))
    for model, arguments, reason in (
        (lee_carter, (AGES, YEARS, 0 * deaths, LIVES), "no deaths at all"),
        (cairns_blake_dowd, (AGES[:1], YEARS, deaths[:1], LIVES[:1]), "needs 3 ages and 5 years, but has 1 and 20"),
        (lee_carter, (AGES, YEARS, deaths * (AGES != 63)[:, None], LIVES), "lacks them at age 63"),
        (cairns_blake_dowd, (AGES, YEARS, deaths * (YEARS != 2004), LIVES), "lacks them at year 2004"),
        (cairns_blake_dowd, (AGES, YEARS, deaths, LIVES / 100), "exceed the initial exposure"),
        (lee_carter, (AGES, YEARS, deaths * ((AGES[:, None] > 60) | (YEARS < 2002)), LIVES), "run off to 0 at age 60"),
        # All deaths of 2004 lie at the two oldest ages, and none survive there, so that year's slope is infinite.
        (
            cairns_blake_dowd,
            (AGES, YEARS, np.where(YEARS == 2004, LIVES * (AGES[:, None] > 69), deaths), LIVES),
            "does not converge",
        ),
    ):
        with pytest.raises(TafelwerkError, match=reason):
            model(*arguments)


def improving(age, year):
    return np.exp(-10 + 0.095 * age - 0.02 * (year - 2019))


@pytest.mark.parametrize("model", ["lee_carter", "cairns_blake_dowd"])
def test_a_forecast_feeds_generation_table_and_age_shift(study, experience, model):
    steps = f"""
        [steps.forecast]
        method = "{model}"
        input = "e"
        ages = [50, 85]
        until = 2050
        [steps.now]
        method = "period_table"
        input = "forecast"
        year = 2019
        [steps.base]
        method = "close"
        input = "now"
        [steps.trend]
        method = "forecast_trend"
        input = "forecast"
        [steps.prudent]
        method = "forecast_trend"
        input = "forecast"
        column = "q_lower"
        [steps.generations]
        method = "generation_table"
        input = "base"
        trend = "trend"
        birth_years = [1950, 1970]
        [steps.cohort]
        method = "cohort_table"
        input = "generations"
        birth_year = 1960
        [steps.shift]
        method = "age_shift_by_annuities"
        input = "generations"
        base = "cohort"
        annuity_ages = [65]
        interest = 0.02
    """
    derivation = study(steps, e=experience(improving, 1e6, 0, age=range(50, 86), year=YEARS))
    x = np.arange(50, 86)
    assert_allclose(derivation.outcome("cohort").table.at(x), -np.expm1(-improving(x, 1960 + x)), rtol=0.04)
    assert (derivation.outcome("prudent").table.at(x, "F") > derivation.outcome("trend").table.at(x, "F")).all()
    shifts = derivation.outcome("shift").table.frame["shift"]
    assert (shifts[10], np.sign(shifts[0]), np.sign(shifts[-1])) == (0, 1, -1)


def test_a_model_that_fits_only_noise_fails_a_check(study, experience, failed):
    steps = '[steps.f]\nmethod = "cairns_blake_dowd"\ninput = "e"\nages = [60, 71]\nuntil = 2030'
    e = experience(lambda age, year: improving(age, 2019), 1e4, 0, age=AGES, year=YEARS)
    assert "shows_change" in failed(study(steps, e=e).outcome("f"))


def test_the_back_test_sees_only_the_earlier_years(study, experience):
    steps = """
        [steps.test]
        method = "back_test"
        input = "e"
        ages = [60, 71]
        held_out = [2014, 2017]
        leave_out = [2005]
        models = ["log_linear", "lee_carter", "lee_carter_logit", "cairns_blake_dowd", "surface"]
    """

    def hazard(age, year):
        return improving(age, year) * np.select([year == 2005, year > 2017, year > 2013], [3, 5, 1.25], 1)

    outcome = study(steps, e=experience(hazard, 1e6, age=AGES, year=YEARS)).outcome("test")
    frame = outcome.table.frame
    assert outcome.findings["u"]["years"] == "2000-2004, 2006-2013"
    assert frame.height == 5
    assert_allclose(frame["actual_to_expected"], 1.25, rtol=2e-3)
    assert_allclose(frame["error"], 0.2, rtol=1e-2)
    assert frame["coverage"].drop_nulls().to_list() == [0] * 4


def test_lee_carter_beats_the_line_after_a_lasting_drop(study, experience):
    steps = '[steps.test]\nmethod = "back_test"\ninput = "e"\nages = [60, 71]\nheld_out = [2017, 2019]'
    e = experience(lambda age, year: improving(age, year) * np.where(year > 2014, 0.8, 1), 1e5, 0, age=AGES, year=YEARS)
    assert study(steps, e=e).outcome("test").table.frame["model"][-1] == "log_linear"
