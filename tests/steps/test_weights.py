"""The keys `weight` and `dispersion`, against hand calculations and persons who die one by one."""

from dataclasses import replace

import numpy as np
import polars as pl
import pytest
import scipy
from insured import AGES, YEARS, Insured, gompertz, rates

from tafelwerk import Table, TafelwerkError
from tafelwerk.steps.checks.years import steady_level
from tafelwerk.steps.classes.factors import risk_factors
from tafelwerk.steps.experience.actual_expected import actual_expected
from tafelwerk.steps.experience.aggregation import crude_rates
from tafelwerk.steps.experience.levels import selection_factors
from tafelwerk.steps.graduation.automatic import automatic_graduation, surface_graduation
from tafelwerk.steps.graduation.bayes import bayesian_graduation
from tafelwerk.steps.graduation.credibility import buhlmann_straub, limited_fluctuation
from tafelwerk.steps.graduation.fit_tests import fit_tests
from tafelwerk.steps.graduation.laws import brass, gompertz_makeham, mortality_law
from tafelwerk.steps.graduation.splines import regression_spline
from tafelwerk.steps.graduation.whittaker import graduate_on_reference, whittaker_henderson
from tafelwerk.steps.margins.fluctuation import fluctuation_margin, margin_by_age, safety_level
from tafelwerk.toolkit.dispersion import dispersions, of_policies

Z = 1.959963984540054


def one_age(**more):
    """900 lives of 1 and 100 of 11; nine of the first and two of the others die."""
    row = {"sex": "u", "age": 60, "exposure": 1000.0, "deaths": 11.0, "amount_exposure": 2000.0, "amount_deaths": 31.0}
    row |= {"amount_squared_exposure": 13_000.0, "amount_squared_deaths": 251.0}
    return Table("experience", pl.DataFrame([row | more]), meta={"exposure": "initial"}, name="one")


def flat(q):
    return Table("period", pl.DataFrame({"sex": "u", "age": [60], "q": q}), name="flat")


def crude(experience, **keys):
    result = crude_rates(experience, **keys)
    return Table("crude", result.columns, meta={k: v for k, v in result.meta.items() if v}, name="crude")


@pytest.mark.parametrize(
    ("keys", "q", "lives"),
    [
        ({"weight": "amounts"}, 31 / 2000, 2000**2 / 13_000),
        ({"dispersion": 2}, 0.011, 500),
        ({"weight": "amounts", "dispersion": 2}, 31 / 2000, 2000**2 / 26_000),
    ],
)
def test_crude_rates_have_the_bounds_of_fewer_lives_and_keep_their_counts(keys, q, lives):
    [row] = crude_rates(one_age(), **keys).columns.to_dicts()
    assert (row["exposure"], row["deaths"], row["q"]) == pytest.approx((1000, 11, q))
    for bound in (row["q_lower"], row["q_upper"]):
        assert abs(q - bound) == pytest.approx(Z * np.sqrt(bound * (1 - bound) / lives))
    assert not row["usable"]


def test_a_test_of_fit_by_amounts_has_the_variance_of_the_squares():
    [row] = fit_tests(flat(0.01), one_age(), weight="amounts", dispersion=1.5).columns["z"]
    assert row == pytest.approx((31 - 20) / np.sqrt(1.5 * 13_000 * 0.01 * 0.99))


def test_dispersion_lowers_credibility():
    alone, joined = (limited_fluctuation(one_age(), flat(0.01), dispersion=each).findings for each in (None, 4))
    assert joined["credibility"] == pytest.approx(alone["credibility"] / 2)


def test_buhlmann_straub_by_amounts_measures_each_group_by_its_claims():
    frame = pl.concat(one_age(product=name, amount_deaths=claims).frame for name, claims in (("a", 9.0), ("b", 70.0)))
    experience = Table("experience", frame, meta={"exposure": "initial"})
    groups = buhlmann_straub(experience, flat(0.01), "product", weight="amounts").findings["groups"]
    assert [each["ratio"] for each in groups.values()] == pytest.approx([9 / 20, 70 / 20])
    # Each group expects 20 / 6.5 claims of 6.5, and the two ratios' variance is that of chance plus that between.
    within, spread = (9 + 70) / 40 * 6.5 / 20, (70 / 20 - 9 / 20) ** 2 / 2
    assert groups["a"]["credibility"] == pytest.approx(1 - within / spread)


def test_margins_by_amounts_follow_the_squares():
    variation = np.sqrt(2 * 13_000 * 0.01 * 0.99) / 20
    keys = {"portfolio": one_age(), "lives": 1000, "weight": "amounts", "dispersion": 2}
    margin = fluctuation_margin(flat(0.01), ages=(60, 60), **keys)
    assert margin.findings["margin"] == pytest.approx(scipy.stats.norm.ppf(0.95) * variation)
    by_age = margin_by_age(flat(0.01), ages=(60, 60), min_deaths=0, **keys)
    assert by_age.columns["margin"] == pytest.approx([scipy.stats.norm.ppf(0.99) * variation])
    level = safety_level(flat(0.01), Table("margin", margin.columns), age_ranges=[(60, 60)], **keys)
    assert level.columns["level"] == pytest.approx([0.95])


def test_margins_take_over_the_weight_of_crude_rates():
    keys = {"weight": "amounts", "dispersion": 2}
    direct = fluctuation_margin(flat(0.01), one_age(), (60, 60), 1000, **keys)
    inherited = fluctuation_margin(flat(0.01), crude(one_age(), **keys), (60, 60), 1000)
    assert inherited.findings["margin"] == pytest.approx(direct.findings["margin"])


def test_tests_of_fit_by_amounts_pass_where_large_policies_die_more():
    rejected = []
    for seed in range(20):
        insured = Insured(10_000, 1.6, seed=seed, ages=(45, 75))
        found = fit_tests(rates(insured.by_amounts), insured.experience(), weight="amounts", dispersion="estimated")
        rejected.append(not found.checks["chi_square"].passed)
    assert sum(rejected) <= 3


def test_dispersion_widens_ratios_and_selection_factors_like_fewer_deaths():
    def found(scale, dispersion):
        frame = pl.DataFrame({"sex": "u", "age": 60, "policy_year": [1, 2], "exposure": 1e4, "deaths": [60.0, 90]})
        experience = Table("experience", frame.with_columns(pl.col("exposure", "deaths") * scale), meta=one_age().meta)
        levels = actual_expected(experience, flat(0.01), by=["policy_year"], dispersion=dispersion)
        ordered = Table("values", levels.columns, levels.keys)
        factors = selection_factors(ordered).columns
        return np.append(ordered.frame["ratio_lower", "ratio_upper"], factors["factor_lower", "factor_upper"])

    assert found(1, 3) == pytest.approx(found(1 / 3, None))


@pytest.fixture(scope="module")
def unequal():
    insured = Insured(60_000, factor=0.75)
    assert insured.by_amounts < 0.8
    return insured, insured.experience()


@pytest.mark.parametrize(
    ("function", "keys"),
    [
        (automatic_graduation, {}),
        (surface_graduation, {}),
        (bayesian_graduation, {"reference": rates()}),
        (graduate_on_reference, {"reference": rates()}),
        (brass, {"reference": rates()}),
        (limited_fluctuation, {"reference": rates()}),
        (mortality_law, {"law": "gompertz"}),
        (gompertz_makeham, {"r": 0, "s": 3}),
        (regression_spline, {"knots": [60], "scale": "logit"}),
    ],
)
def test_each_graduation_finds_mortality_by_amounts(unequal, function, keys):
    insured, experience = unequal
    result = function(experience, weight="amounts", **keys)
    table = pl.DataFrame(result.columns)
    assert table["q"].sum() / gompertz(table["age"].to_numpy()).sum() == pytest.approx(insured.by_amounts, rel=0.04)
    assert result.meta["weight"] == "amounts" and result.checks["sound_claims"].passed


def test_crude_rates_pass_their_weight_and_dispersion_on(unequal):
    keys = {"weight": "amounts", "dispersion": 2}
    rates_by_amounts = crude(unequal[1], **keys)
    direct, inherited = automatic_graduation(unequal[1], **keys), automatic_graduation(rates_by_amounts)
    assert inherited.columns.to_numpy() == pytest.approx(direct.columns.to_numpy())
    rough = whittaker_henderson(rates_by_amounts, smoothing=1e-12, ages=(40, 90))
    assert rough.columns["q"] == pytest.approx(rates_by_amounts.at(range(40, 91)), rel=1e-5)
    with pytest.raises(TafelwerkError, match="Name the experience"):
        automatic_graduation(rates_by_amounts, weight="lives")
    with pytest.raises(TafelwerkError, match='Set weight = "amounts" on its step'):
        automatic_graduation(crude(unequal[1]), weight="amounts")
    with pytest.raises(TafelwerkError, match="need deaths"):
        whittaker_henderson(rates(), smoothing=1, weight="amounts")


def test_risk_factors_by_amounts_compare_claims():
    frame = pl.concat(one_age(product=name, amount_deaths=claims).frame for name, claims in (("a", 20.0), ("b", 40.0)))
    experience = Table("experience", frame, meta={"exposure": "central"})
    result = risk_factors(experience, ["product"], base={"product": "a"}, weight="amounts", dispersion=2)
    row = result.columns.filter(level="b").row(0, named=True)
    assert (row["factor"], row["deaths"]) == pytest.approx((2, 11))
    assert np.log(row["factor_upper"] / 2) == pytest.approx(Z * np.sqrt(2 * 6.5 * (1 / 20 + 1 / 40)))


def test_with_several_policies_bands_and_tests_hold_only_with_dispersion():
    inside, rejected, freedom = ({None: [], "estimated": []} for _ in range(3))
    for seed in range(12):
        experience = Insured(4000, policies=2.5, seed=seed).experience()
        for dispersion in inside:
            keys = {"weight": "amounts", "dispersion": dispersion}
            fit = automatic_graduation(experience, **keys)
            inside[dispersion] += list(
                (fit.columns["q_lower"] < rates().frame["q"]) & (rates().frame["q"] < fit.columns["q_upper"])
            )
            freedom[dispersion].append(fit.findings["degrees_of_freedom"])
            rejected[dispersion].append(not fit_tests(rates(), experience, **keys).checks["chi_square"].passed)
    assert np.mean(inside[None]) < 0.93 < np.mean(inside["estimated"])
    assert sum(rejected[None]) > 9 and sum(rejected["estimated"]) < 2
    assert np.mean(freedom["estimated"]) < np.mean(freedom[None]) - 1


@pytest.mark.parametrize("policies", [1, 1.5])
@pytest.mark.parametrize(
    ("years", "levels", "persons", "slack"),
    [
        (YEARS, 1, 1500, 0.06),
        (YEARS, np.linspace(1.3, 0.8, 10) * np.where(YEARS == 2021, 1.3, 1), 20_000, 0.06),
        ([2020], 1, 20_000, 0.15),
    ],
    ids=["thin", "trend and a bad year", "one year"],
)
def test_the_estimated_dispersion_is_that_of_the_persons(policies, years, levels, persons, slack):
    shares = []
    for seed in range(12):
        insured = Insured(persons, policies=policies, seed=seed, ages=(30, 75))
        (count, amount, squares), q = insured.held, insured.q
        found = of_policies(insured.experience(years, levels), "estimated")
        shares.append(
            [found["lives"] / (q @ count**2 / (q @ count)), found["amounts"] / (q @ amount**2 / (q @ squares))]
        )
    assert np.mean(shares, axis=0) == pytest.approx([1, 1], abs=slack)


def test_persons_have_no_dispersion_and_a_portfolio_none_to_estimate():
    experience = Insured(3000, policies=2).experience()
    assert dispersions(replace(experience, meta={**experience.meta, "count": "persons"}), "estimated")["lives"] == 1
    portfolio = Table("portfolio", pl.DataFrame({"sex": "u", "age": AGES, "lives": 10.0}))
    with pytest.raises(TafelwerkError, match="estimated from experience"):
        fluctuation_margin(rates(), portfolio, (30, 90), 1000, dispersion="estimated")


def test_amounts_without_their_squares_are_refused_or_named(unequal):
    bare = replace(unequal[1], frame=unequal[1].frame.drop("amount_squared_exposure"))
    for work in (crude_rates, automatic_graduation, lambda table, weight: fit_tests(rates(), table, weight=weight)):
        with pytest.raises(TafelwerkError, match="no amounts with their squares"):
            work(bare, weight="amounts")
    verdict = bayesian_graduation(bare, rates()).checks["sound_claims"]
    assert not verdict.passed and "not their squares" in verdict.message


def test_claims_that_cannot_bear_the_weight_warn():
    experience = Insured(3000).experience()

    def verdict(**columns):
        changed = replace(experience, frame=experience.frame.with_columns(**columns))
        return crude_rates(changed, weight="amounts").checks["sound_claims"]

    giant = ((pl.col("age") == 80) & (pl.col("year") == 2020)) * 3e5
    found = verdict(
        deaths=pl.col("deaths") + giant.sign(),
        amount_deaths=pl.col("amount_deaths") + giant,
        amount_squared_deaths=pl.col("amount_squared_deaths") + giant**2,
    )
    assert not found.passed and "one death at age 80" in found.message and "`max_amount`" in found.message
    found = verdict(
        amount_deaths=pl.col("amount_deaths") / 100, amount_squared_deaths=pl.col("amount_squared_deaths") / 1e4
    )
    assert not found.passed and "in the same unit" in found.message
    with pytest.raises(TafelwerkError, match="amounts of all deaths"):
        verdict(amount_deaths=0.0)
    found = verdict(amount_deaths=pl.col("amount_deaths") * (pl.col("year") > 2016))
    assert not found.passed and "deaths of 2015-2016" in found.message
    assert verdict().passed


def test_central_exposure_does_without_the_squared_claims(unequal):
    frame = unequal[1].frame.drop("amount_squared_deaths")
    central = replace(unequal[1], frame=frame, meta={"exposure": "central"})
    for work in (
        lambda table: abs(fit_tests(rates(), table, (30, 50), weight="amounts").columns["z"]).sum(),
        lambda table: actual_expected(table, rates(), where={"age": (30, 50)}).columns["amount_ratio_upper"].to_numpy(),
        lambda table: bayesian_graduation(table, rates()).columns["q_by_amounts_upper"].to_numpy()[:20],
    ):
        assert work(central) == pytest.approx(work(unequal[1]), rel=0.02)


def test_the_trend_is_that_of_a_poisson_model_with_a_factor_for_each_age():
    experience = Insured(20_000, ages=(55, 85)).experience(levels=0.975 ** (YEARS - 2020))
    verdict = steady_level(experience, dispersion=4)
    model = risk_factors(experience, linear=["year"], age_curve="each_age").columns.filter(term="year")
    assert not verdict.passed and "falls by 2." in verdict.message
    assert verdict.offending[0]["F"] == pytest.approx(-np.log(model["factor"][0]))
    assert verdict.offending[0]["standard_error"] == pytest.approx(
        2 * np.log(model["factor_upper"] / model["factor"])[0] / Z
    )
    assert steady_level(experience, tolerance=0.15).passed


def test_a_portfolio_that_ages_and_changes_its_mix_shows_no_trend():
    age, year, smoker = (each.ravel() for each in np.meshgrid(AGES, YEARS, [0, 1]))
    exposure = 1e5 * np.exp(-(((age - year + 1965) / 10) ** 2)) * np.where(smoker, 2025 - year, 5)
    columns = {"age": age, "year": year, "smoker": smoker, "exposure": exposure}
    frame = pl.DataFrame({"sex": "u", **columns, "deaths": exposure * gompertz(age) * (1 + smoker)})
    verdict = steady_level(Table("experience", frame, meta={"exposure": "central"}), tolerance=0)
    assert verdict.passed and "0.0% a year" in verdict.message


def test_deaths_that_vary_less_than_chance_have_the_dispersion_one():
    frame = pl.concat(one_age(year=year, amount_deaths=22.0).frame for year in (2020, 2021)).drop(
        "amount_squared_deaths"
    )
    result = crude_rates(Table("experience", frame, meta=one_age().meta), weight="amounts", dispersion="estimated")
    assert result.findings["dispersion"] == 1
