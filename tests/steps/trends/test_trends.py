import math

import numpy as np
import polars as pl
import pytest
import scipy.stats
from support import PUBLIC, derive

from tafelwerk import TafelwerkError
from tafelwerk.methods.trend import add_improvement, fit_trend, generation_rates, implied_trend, project

AGES = np.arange(60, 64)
F = np.array([0.03, 0.02, 0.0, -0.01])


def rates(year):
    return 0.01 * 1.1 ** (AGES - 60) * np.exp(-F * (year - 2000))


def series(years, change=lambda year, q: q, column="q"):
    return pl.concat(pl.DataFrame({"year": year, "age": AGES, column: change(year, rates(year))}) for year in years)


BASE = ("period", {"age": [*AGES, 64], "q": [*rates(2000), 1]}, "year = 2000")
TREND = ("trend", {"age": AGES, "F": F})


def test_the_regression_agrees_with_scipy():
    rng = np.random.default_rng(1)
    years, q = np.array([1875.5, 1901, 1950, 1987, 2003]), rng.uniform(0.001, 0.3, (5, 3))
    fit = fit_trend(years, q)
    for age in range(3):
        line = scipy.stats.linregress(years, np.log(q[:, age]))
        assert (fit.F[age], fit.standard_error[age]) == pytest.approx((-line.slope, line.stderr))
        assert fit.rates(2020)[age] == pytest.approx(math.exp(line.intercept + 2020 * line.slope))


def test_the_mean_improvement_and_correlation_agree_with_numpy(step):
    years, noise = np.arange(2000, 2008), np.random.default_rng(3).uniform(0.95, 1.05, (8, 4))
    # The rate at 62 never changes, so it has no correlation.
    noise[:, 2] = 1
    data = ("population", series(years, lambda year, q: q * noise[year - 2000]))
    logs, w = np.log(noise * [rates(year) for year in years]), np.append(np.ones(7), 0.25)
    r = np.array([(c := np.cov(years, logs[:, n], aweights=w))[0, 1] / np.sqrt(c[0, 0] * c[1, 1]) for n in (0, 1, 3)])
    keys = 'method = "log_linear_trend"; input = "data"; year_weights = { 2007 = 0.25 }'
    found = step(keys, data=data).findings["m"]
    assert found["mean_improvement"] == pytest.approx(1 - np.exp(np.polyfit(years, logs, 1, w=np.sqrt(w))[0]).mean())
    assert found["mean_correlation"] == pytest.approx(r.mean())
    assert found["weakest_correlation"] == {"age": [60, 61, 63][n := np.abs(r).argmin()], "r": pytest.approx(r[n])}
    assert "mean_correlation" not in step(f"{keys}; ages = [62, 62]", data=data).findings["m"]


def test_half_years_and_years_left_out(step):
    data = ("population", series([1990.5, 2000.0, 2010.5, 2020.0], lambda year, q: q * (2 if year == 2020 else 1)))
    trend = step('method = "log_linear_trend"; input = "data"; leave_out = [2020]', data=data)
    assert trend.table.at(AGES, "F") == pytest.approx(F, abs=1e-12)
    assert trend.findings["m"]["years"] == "1990.5, 2000, 2010.5"
    table = step('method = "projected_table"; input = "data"; year = 2030; years = [1990, 2015]', data=data).table
    assert (table.at(AGES), table.meta["year"]) == (pytest.approx(rates(2030)), 2030)


def test_weights_for_years_agree_with_numpy_and_0_leaves_a_year_out(step):
    years, noise = np.arange(2014, 2023), np.random.default_rng(2).uniform(0.9, 1.1, (9, 4))
    data = ("population", series(years, lambda year, q: q * noise[year - 2014]))
    w = np.array([1, 1, 1, 1, 1, 1, 0.25, 0.5, 1])
    logs = np.log(noise * [rates(year) for year in years])
    (slope, level), covariance = np.polyfit(years - 2030, logs, 1, w=np.sqrt(w), cov=True)
    weighted = 'input = "data"; year_weights = { 2020 = 0.25, 2021 = 0.5 }'
    trend = step(f'method = "log_linear_trend"; {weighted}', data=data).table
    assert trend.at(AGES, "F") == pytest.approx(-slope)
    assert trend.at(AGES, "standard_error") == pytest.approx(np.sqrt(covariance[0, 0]))
    table = step(f'method = "projected_table"; year = 2030; {weighted}', data=data).table
    assert table.at(AGES) == pytest.approx(np.exp(level))
    left_out, zero = (
        step(f'method = "log_linear_trend"; input = "data"; {keys}', data=data).table.version
        for keys in ("leave_out = [2020]", "year_weights = { 2020 = 0, 2021 = 1 }")
    )
    assert left_out == zero


def test_central_rates_and_counts_become_probabilities(step):
    central = series([2000, 2001], lambda year, q: -np.log1p(-q), "m")
    counts = central.select("year", "age", deaths=pl.col("m") * 1e5, exposure=pl.lit(1e5))
    for data in (central, counts):
        table = step('method = "period_table"; input = "data"; year = 2001', data=("population", data)).table
        assert table.at(AGES) == pytest.approx(rates(2001))


@pytest.mark.parametrize(
    ("data", "keys", "message"),
    [
        (series([2000, 2001]), "", "at least 3 years, but has 2"),
        (series(range(2000, 2004)), "leave_out = [2020]", "no rates for the year 2020. Choose from: 2000-2003"),
        (series(range(2000, 2004), lambda y, q: q * (AGES + y != 2063)), "", "in 2000 at age 63.*ages: 60-63"),
        (series(range(2000, 2004)), "year_weights.2020 = 0.5", "names 2020, which 'data' lacks. Choose from: 2000-"),
        (series(range(2000, 2004)), "year_weights.2001 = 50", "less than or equal to 1"),
        (series(range(2000, 2004)), "year_weights.2001 = 0.5; leave_out = [2001]", "gives 2001 a weight, but"),
        (series(range(2000, 2004)), "ages = [60, 70]", "year 2000' has no q at age 64-70"),
        (series(range(2000, 2004), column="population"), "", "holds no rates"),
    ],
)
def test_series_that_give_no_trend(step, data, keys, message):
    with pytest.raises(TafelwerkError, match=message):
        step(f'method = "log_linear_trend"; input = "data"; {keys}', data=("population", data))


def test_rolling_windows_find_a_change_of_trend(step):
    data = series(range(1991, 2021), lambda year, q: q * math.exp(-0.01 * max(year - 2010, 0)))
    outcome = step('method = "rolling_trends"; input = "data"; step = 10', data=("population", data))
    for first, extra in ((1991, 0), (2001, 0), (2011, 0.01)):
        window = outcome.table.where(first_year=first, last_year=first + 9)
        assert window.at(AGES, "F") == pytest.approx(F + extra, abs=1e-12)
    assert outcome.findings["m"]["windows"] == 3
    highest = {"first_year": 2011, "last_year": 2020, "age": 60, "improvement": 1 - math.exp(-0.04)}
    assert outcome.findings["m"]["highest"] == pytest.approx(highest)


@pytest.mark.public_data
def test_west_german_trends_were_negative_only_here_and_there(tmp_path):
    """Appendix 7 of the DAV 2008 T paper says so of its three windows."""
    recipe = f"""
        [sources.series]
        kind = "population"
        file = '{PUBLIC / "hmd" / "DEUTW.Mx_1x1.txt"}'
        where = {{ year = [1976, 2005], age = [20, 85] }}
        [steps.windows]
        method = "rolling_trends"
        input = "series"
        step = 10
        publish = true
    """
    findings = derive(tmp_path, recipe).outcome("windows").findings
    assert all(findings[sex]["windows"] == 3 and findings[sex]["share_negative"] < 0.1 for sex in "mf")
    assert findings["f"]["lowest"]["improvement"] < 0.005


@pytest.mark.parametrize("base_year", [1999, 2006, 2015])
def test_a_damped_trend_agrees_with_stepping_year_by_year(base_year):
    target, born = np.array([0.01, 0.0, 0.005, 0.02]), np.arange(1930, 1961)
    ours = generation_rates(AGES, rates(2000), F, base_year, born, target=target, damping=(2004, 2009))
    by_year = {base_year: rates(2000)}

    def trend(year):
        return F + (target - F) * min(max((year - 2004) / 5, 0), 1)

    for year in range(base_year, 2030):
        by_year[year + 1] = by_year[year] * np.exp(-trend(year))
    for year in range(base_year, 1980, -1):
        by_year[year - 1] = by_year[year] * np.exp(trend(year - 1))
    assert ours == pytest.approx(np.array([[by_year[b + x][i] for i, x in enumerate(AGES)] for b in born]))


def test_periods_cohorts_and_trends_lead_back_to_each_other(step):
    keys = 'method = "generation_table"; input = "base"; trend = "trend"; birth_years = [1930, 1960]'
    generation = step(keys, base=BASE, trend=TREND).table
    assert "year" not in generation.meta
    assert generation.where(birth_year=1950).at([61, 64]) == pytest.approx([rates(2011)[1], 1])
    source = ("generation", generation.frame)
    period = step('method = "period_table"; input = "table"; year = 2010', table=source).table
    moved = step('method = "apply_trend"; input = "base"; trend = "trend"; year = 2010', base=BASE, trend=TREND).table
    assert period.at(period.ages) == pytest.approx([*rates(2010), 1]) == moved.at(moved.ages)
    cohort = ("period", generation.where(birth_year=1939).frame.select("age", "q"))
    implied = step('method = "implied_trend"; input = "a"; other = "b"; birth_year = 1939', a=BASE, b=cohort)
    assert implied.table.at(AGES, "F") == pytest.approx([0.03, 0.015, 0, -0.01], abs=1e-12)
    assert implied.findings["m"] == {"interpolated_ages": "61"}


def test_a_rate_that_the_trend_takes_to_1_is_capped_with_a_warning(step):
    keys = 'method = "generation_table"; input = "base"; trend = "trend"; birth_years = [1750, 1751]'
    outcome = step(keys, base=BASE, trend=TREND)
    (verdict,) = [check for check in outcome.checks if check.name == "below_one"]
    assert (verdict.passed, verdict.offending[0]["age"], outcome.table.frame["q"].max()) == (False, 60, 1)
    assert list(project([0, 0.5, 1], 1, -1e6)) == [0, 1, 1]


@pytest.mark.parametrize(
    ("base", "keys", "message"),
    [
        (BASE[:2], "", "Give `base_year`"),
        (BASE, "base_year = 2001", "belongs to 2000"),
        (BASE, 'target_trend = "trend"', "both `target_trend` and `damping_years`"),
        (("period", {"age": [63, 64], "q": [0.1, 0.2]}, "year = 2000"), "", "'trend' has no F at age 64"),
    ],
)
def test_a_generation_table_needs_a_clear_year_and_a_whole_trend(step, base, keys, message):
    with pytest.raises(TafelwerkError, match=message):
        keys = f'method = "generation_table"; input = "base"; trend = "trend"; birth_years = [1940, 1941]; {keys}'
        step(keys, base=base, trend=TREND)


def test_surcharge_and_caps_refer_to_the_improvement(step):
    keys = 'method = "adjust_trend"; input = "trend"; surcharge = 0.002; least = 0.001; most = 0.03'
    outcome = step(keys, trend=TREND)
    assert 1 - np.exp(-outcome.table.at(AGES, "F")) == pytest.approx([0.03, 1.002 - math.exp(-0.02), 0.002, 0.001])
    assert outcome.findings["m"] == {"raised_ages": "63", "capped_ages": "60"}


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fit_trend([1, 2, 3], [[0.1], [0], [0.1]]), "no logarithm"),
        (lambda: fit_trend([1, 2, 2], [[0.1]] * 3), "at least 3"),
        (lambda: implied_trend([1, 2], [0.1, 0], [0.1, 0.1], 5), "0 or 1 at age 2"),
        (lambda: implied_trend([1], [0.1], [0.2], 0), "same year"),
        (lambda: add_improvement(0.02, 1), "100 %"),
    ],
)
def test_the_functions_refuse_what_has_no_trend(call, message):
    with pytest.raises(TafelwerkError, match=message):
        call()


def test_deaths_and_exposure_are_joined_and_the_rest_is_counted(step):
    deaths = ("population", {"year": [2000, 2000, 2001], "age": [60, 61, 60], "deaths": [10, 20, 30]})
    lived = ("population", {"year": [1999, 2000, 2000], "age": [60, 60, 61], "exposure": [7, 1000, 500]})
    outcome = step('method = "death_rates"; deaths = "deaths"; exposure = "lived"', deaths=deaths, lived=lived)
    assert outcome.table.at([60, 61]) == pytest.approx(1 - np.exp([-0.01, -0.04]))
    assert (outcome.findings["deaths_left_out"], outcome.findings["years_with_gaps"]) == (30, "2001")
    with pytest.raises(TafelwerkError, match="'lived' has no deaths"):
        step('method = "death_rates"; deaths = "lived"; exposure = "deaths"', deaths=deaths, lived=lived)


@pytest.mark.public_data
def test_rates_from_separate_files_agree_with_the_published_ones(tmp_path):
    recipe = '[steps.rates]\nmethod = "death_rates"\ndeaths = "deaths"\nexposure = "population"\npublish = true\n'
    for name, file in (("deaths", "Deaths_1x1"), ("population", "Population"), ("published", "Mx_1x1")):
        recipe += f"[sources.{name}]\nkind = 'population'\nfile = '{PUBLIC / 'hmd' / f'DEUTW.{file}.txt'}'\n"
        recipe += "where = { year = [1995, 2005], age = [30, 90] }\n"
    study = derive(tmp_path, recipe)
    both = study.outcome("rates").table.frame.join(study.outcome("published").table.frame, ["sex", "year", "age"])
    assert both.height == 3 * 11 * 61
    # The database's exposure allows for uneven births within a year, which matters for the cohorts of the wars.
    assert (both["m"] / both["m_right"] - 1).abs().median() < 0.003
