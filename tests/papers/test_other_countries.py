"""The methods that Appendix 6 of the DAV 2008 T paper describes, against the tables that were made with them."""

import numpy as np
import polars as pl
import pytest
import scipy.optimize
import scipy.stats
from support import PUBLIC, derive

from tafelwerk import TafelwerkError
from tafelwerk.methods.gompertz_makeham import Blend, GompertzMakeham, fit_gompertz_makeham

# The curve of the British table AMC00. The first test confirms it against the published ultimate rates.
AMC00 = GompertzMakeham((0.00044726,), (-4.594470, 5.890200, -0.575750))
AGES = np.arange(20, 91)


def reference(tmp_path, name, more=""):
    return derive(tmp_path, f'[sources.table]\nreference = "{name}"\npublish = true\n{more}')


def test_integral_and_blend_give_the_published_amc00(tmp_path):
    table = reference(tmp_path, "soa:2319", 'kind = "period"').outcome("table").table
    assert table.ages[-1] == 120
    assert AMC00.rates(table.ages, Blend()) == pytest.approx(table.at(table.ages), abs=1e-6)


def test_the_step_recovers_amc00_from_simulated_deaths(step):
    deaths = np.random.default_rng(1).poisson(2e6 * AMC00.force(AGES + 0.5))
    data = ("experience", {"age": AGES, "exposure": 2e6, "deaths": deaths}, 'exposure = "central"')
    outcome = step('method = "gompertz_makeham"; input = "data"; blend_ages = [100, 120]', data=data)
    assert all(check.passed for check in outcome.checks)
    assert outcome.table.at(range(20, 121)) == pytest.approx(AMC00.rates(range(20, 121), Blend()), rel=0.02)


@pytest.mark.parametrize(("r", "s"), [(0, 2), (1, 2), (1, 3), (2, 2), (0, 5), (2, 3)])
def test_no_general_optimiser_finds_a_higher_likelihood(r, s):
    deaths = np.random.default_rng(2).poisson(5e4 * AMC00.force(AGES))
    fit = fit_gompertz_makeham(AGES, deaths, np.full(AGES.size, 5e4), r, s)

    def loss(p):
        force = GompertzMakeham(tuple(p[:r] / 1000), tuple(p[r:])).force(AGES)
        return (5e4 * force - deaths * np.log(force)).sum() if force.min() > 0 else np.inf

    ours = np.array([*np.multiply(fit.a, 1000), *fit.b])
    assert loss(ours) <= scipy.optimize.minimize(loss, ours * 1.01, method="Nelder-Mead").fun + 1e-6


def test_a_force_that_turns_negative_and_too_few_deaths_are_refused():
    with pytest.raises(TafelwerkError, match="not positive at age 0-"):
        GompertzMakeham((-0.001,), (-4.0, 5.0)).rates(range(100))
    with pytest.raises(TafelwerkError, match="deaths at more than 4 ages"):
        fit_gompertz_makeham(AGES, AGES > 87, np.full(AGES.size, 100), 1, 3)


@pytest.mark.public_data
@pytest.mark.parametrize(("file", "changed"), [("Male", (21, 33)), ("Female", (20, 30))])
def test_austrias_flattening(step, file, changed):
    wide = pl.read_csv(PUBLIC / "tables" / f"Austria_Census_{file}.csv", skip_rows=3, infer_schema_length=None)
    census = wide.select(age="x", q="2000/02").head(100)
    keys = 'method = "monotone_envelope"; input = "census"; direction = "rising"; side = "above"; ages = [11, 99]'
    wanted = census["q"].to_numpy().copy()
    wanted[changed[0] : changed[1] + 1] = wanted[changed[0] - 1]
    assert list(step(keys, census=("period", census)).table.at(range(100))) == list(wanted)


def test_the_swiss_margin_meets_both_of_its_levels(tmp_path):
    recipe = """
        [sources.book]
        kind = "portfolio"
        file = "book.csv"
        [steps.margin]
        method = "margin_by_age"
        input = "printed:dav2008t_second_order"
        portfolio = "book"
        ages = [20, 90]
        min_deaths = 0
        age_level = { m = 0.62, f = 0.70 }
        [steps.loaded]
        method = "add_margins"
        input = "printed:dav2008t_second_order"
        cover = "death"
        fluctuation = "margin"
        [steps.first_order]
        method = "apply_factors"
        input = "loaded"
        factors = [[23, 1.20], [36, 1.07]]
        publish = true
    """
    book = pl.concat(pl.DataFrame({"sex": sex, "age": AGES, "lives": 50_000}) for sex in "mf")
    study = derive(tmp_path, recipe, {"book.csv": book})
    change = np.where(AGES <= 23, 1.2, np.where(AGES <= 36, 1.2 - 0.01 * (AGES - 23), 1.07))
    levels = {}
    for sex in "mf":
        q = study.outcome("printed_dav2008t_second_order").table.where(sex=sex).at(AGES)
        surplus = 50_000 * (study.outcome("first_order").table.where(sex=sex).at(AGES) / change - q)
        variance = 50_000 * q * (1 - q)
        by_age = scipy.stats.norm.cdf(surplus / np.sqrt(variance))
        assert np.ptp(by_age) < 1e-9
        levels[sex] = by_age[0], scipy.stats.norm.cdf(surplus.sum() / np.sqrt(variance.sum()))
    assert levels["m"][0] > 0.62 and levels["m"][1] == pytest.approx(0.99)
    assert levels["f"][0] == pytest.approx(0.70) and levels["f"][1] > 0.99


LOADING = """
[steps.margin]
method = "margin_by_expectancy"
input = "table"
coefficients = [0.0056, -0.00016, {}]
fade_from = 100
[steps.loaded]
method = "add_margins"
input = "table"
cover = "death"
fluctuation = "margin"
[sources.cso]
reference = "soa:1136"
kind = "period"
"""


def test_the_loading_takes_the_2001_vbt_to_the_2001_cso(tmp_path):
    study, ages = reference(tmp_path, "soa:1148", LOADING.format(0.000008)), np.arange(25, 121)
    assert study.outcome("loaded").table.at(ages) == pytest.approx(study.outcome("cso").table.at(ages), abs=1e-5)


def test_the_sign_in_the_dav_paper_would_make_the_loading_negative(tmp_path):
    with pytest.raises(TafelwerkError, match="negative at age 25-119"):
        reference(tmp_path, "soa:1148", LOADING.format(-0.000008)).outcome("margin")
