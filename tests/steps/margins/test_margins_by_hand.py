"""Margins and adequacy on portfolios so plain that binomial and normal laws give every figure."""

import numpy as np
import polars as pl
import pytest
import scipy

from tafelwerk import Table
from tafelwerk.methods.adequacy import claims
from tafelwerk.methods.margins import minimal_groups
from tafelwerk.steps.margins.adequacy import adequacy, adequate_margin
from tafelwerk.steps.margins.bounds import margin_from_bounds
from tafelwerk.steps.margins.fluctuation import fluctuation_margin, margin_by_age
from tafelwerk.steps.margins.holdings import holding_of
from tafelwerk.steps.margins.mortality import assess

binom, norm = scipy.stats.binom, scipy.stats.norm


def table(kind, meta=None, **columns):
    return Table(kind, pl.DataFrame({"sex": "u", "age": 60, **columns}), meta=meta or {})


def experience(**more):
    """At q = 0.01 it expects claims of 768, which vary like 96 of 8 each. It has 1,568, or 196 such claims."""
    columns = {"exposure": 38_400.0, "deaths": 784.0, "amount_exposure": 76_800.0, "amount_deaths": 1568.0}
    return table("experience", {"exposure": "initial"}, **columns | {"amount_squared_exposure": 614_400.0} | more)


BEST = table("period", q=0.01)
LIVES = table("portfolio", lives=10_000)
ALIKE = table("portfolio", lives=10_000, amount=3e4, amount_squared=9e4)


@pytest.mark.parametrize(
    ("source", "dispersion", "by_lives", "by_amounts"),
    [
        # The best estimate counts as four more claims, both expected and seen.
        (None, None, 0, ((196 + 4) / (96 + 4), 200**-0.5)),
        (None, 4, 0, ((49 + 4) / (24 + 4), 53**-0.5)),
        (400, 4, 0.1, (53 / 28, 53**-0.5)),
        (25, None, 0.2, (2, 0.2)),
    ],
)
def test_the_error_of_a_level_is_one_over_the_root_of_its_claims(source, dispersion, by_lives, by_amounts):
    levels = assess(BEST, experience(), "death", None, source, dispersion).levels
    assert (levels["lives"].factor, levels["lives"].error) == pytest.approx((1, by_lives))
    assert (levels["amounts"].factor, levels["amounts"].error) == pytest.approx(by_amounts)


def test_the_level_is_measured_at_the_chosen_ages():
    both = experience(age=[60, 61], amount_deaths=[1568.0, 500])
    found = assess(table("period", age=[60, 61], q=0.01), both, "death", (60, 60), None, None)
    assert found.levels["amounts"].factor == 2


@pytest.mark.parametrize(("squares", "growth"), [(1e4, 2), (9 * 392 * 16, 3)])
def test_larger_claims_count_as_fewer(squares, growth):
    # Half as many deaths with twice the mean amount. Twenty deaths' worth of doubt draw the growth towards 1.
    found = assess(BEST, experience(deaths=392.0, amount_squared_deaths=squares), "death", None, None, None)
    growth **= 392 / 412
    assert (found.levels["amounts"].growth, found.levels["amounts"].error) == pytest.approx(
        (growth, (196 / growth + 4) ** -0.5)
    )


@pytest.mark.parametrize(("dispersion", "deaths"), [(1, 40_000), (3, 40_000), (1, 25)])
def test_the_variances_of_the_year_and_of_the_estimate_add_up(dispersion, deaths):
    error = np.sqrt(dispersion * (0.99 / 1e5 + 1 / deaths))
    first = table("period", q=0.01 * (1 + error))
    found = adequacy(first, BEST, LIVES, "death", 0.99, lives=1e7, estimated_from=deaths, dispersion=dispersion)
    assert found.findings["level"]["lives"] == pytest.approx(norm.cdf(1), abs=1e-3)
    assert found.findings["required_margin"]["lives"] == pytest.approx(norm.ppf(0.99) * error, rel=3e-3)


@pytest.mark.parametrize(("cover", "q"), [("death", 0.0115), ("survival", 0.0085)])
def test_a_table_is_adequate_up_to_its_level_and_no_further(cover, q):
    level = binom.cdf(115, 10_000, 0.01) if cover == "death" else binom.sf(84, 10_000, 0.01)
    just, beyond = (adequacy(table("period", q=q), BEST, LIVES, cover, each) for each in (level, level + 1e-6))
    assert just.columns["margin", "level", "required_margin"].row(0) == pytest.approx((0.15, level, 0.15))
    assert just.checks["adequate"].passed and not beyond.checks["adequate"].passed


def test_no_margin_is_needed_where_the_mean_reaches_the_level():
    # With a probability of 99 %, nobody dies.
    assert claims(10, 0.001).margin(0.95, "death") == 0


@pytest.mark.parametrize(("cover", "sign", "factor"), [("death", 1, 2), ("survival", -1, 0.5)])
def test_the_margin_reaches_the_quantile_of_the_measured_mortality(cover, sign, factor):
    # So many claims leave the level no error.
    amounts = {"amount_exposure": 1e16, "amount_squared_exposure": 1e16, "amount_deaths": factor * 1e14}
    source = experience(exposure=1e16, deaths=factor * 1e14, **amounts)
    found = adequate_margin(BEST, ALIKE, cover, estimated_from=source).findings
    by_lives, by_amounts = (sign * (binom.ppf(0.5 + sign * 0.45, 10_000, q) / 100 - 1) for q in (0.01, 0.01 * factor))
    assert (found["margin_by_lives"], found["margin"]) == pytest.approx((by_lives, by_amounts))


def test_a_margin_on_a_base_table_takes_the_rates_of_the_shifted_ages():
    base = table("period", age=[60, 61, 62], q=[0.01, 0.02, 0.04])
    shift = Table("age_shift", pl.DataFrame({"sex": "u", "birth_year": [1960], "shift": 2}))
    found = adequate_margin(base, LIVES, "death", year=2020, shift=shift)
    assert found.findings["margin"] == pytest.approx(binom.ppf(0.95, 10_000, 0.04) / 400 - 1)


def test_a_death_releases_the_first_order_value_of_its_annuity():
    first, second = (table("period", age=[60, 61, 62], q=q) for q in ([0.1, 0.25, 1], [0.2, 0.5, 1]))
    found = adequacy(first, second, LIVES, "survival", interest=0.5, weight="amounts").columns
    worth = 1 + 0.75 / 1.5
    assert found["expected", "allowed"].row(0) == pytest.approx((2000 * worth, 1000 * worth))


def test_annuities_without_amounts_die_at_the_level_by_lives():
    rates = table("period", age=[60, 61], q=[0.01, 1])
    found = adequacy(rates, rates, LIVES, "survival", estimated_from=experience(), interest=0.02)
    assert found.columns["expected"].to_list() == pytest.approx([100, 100])


def test_amounts_keep_their_size_where_the_lives_are_scaled():
    half_a_year = {"exposure": "initial", "start": "2023-01-01", "end": "2023-06-30"}
    part = Table("experience", experience(year=2023).frame, meta=half_a_year)
    for portfolio, lives, amount, square in (
        (part, 38_400 * 365.25 / 181, 2, 16),
        (table("portfolio", lives=0.5, amount=3.0), 0.5, 6, 36),
    ):
        found = holding_of(portfolio, [BEST], None, None, None).frame["lives", "amount", "amount_squared"].row(0)
        assert found == pytest.approx((lives, lives * amount, lives * square))


def test_each_sex_s_margin_by_amounts_has_its_own_squares():
    q, lives = np.array([0.1, 0.5, 0.05, 0.3]), np.array([100, 50, 200, 80])
    amounts, squares = lives * [1, 5, 2, 3], lives * [2, 60, 4, 10]
    keys = {"sex": list("mmff"), "age": [60, 61, 60, 61]}
    portfolio = table("portfolio", **keys, lives=lives, amount=amounts, amount_squared=squares)
    found = fluctuation_margin(table("period", **keys, q=q), portfolio, (60, 61), 430, by_sex=True, weight="amounts")
    for sex, own in (("m", slice(2)), ("f", slice(2, 4))):
        variation = np.sqrt((squares * q * (1 - q))[own].sum()) / (amounts * q)[own].sum()
        assert found.findings["margin"][sex] == pytest.approx(norm.ppf(0.95) * variation)


def test_a_share_of_the_portfolio_fluctuates_like_so_few_lives():
    found = fluctuation_margin(BEST, LIVES, (60, 60), share=0.25)
    assert found.findings["margin"] == pytest.approx(norm.ppf(0.95) * np.sqrt(0.99 / 25))


def test_a_peak_that_is_too_thin_joins_the_smaller_group_beside_it():
    assert minimal_groups([3, 3, 4, 3.5, 3.5]).tolist() == [0, 0, 0, 1, 1]


def test_infants_are_a_group_of_their_own():
    rates, lives = table("period", age=[0, 1], q=[0.2, 0.1]), table("portfolio", age=[0, 1], lives=[100, 400])
    found = margin_by_age(rates, lives, (1, 1)).columns["margin"]
    assert found == pytest.approx(norm.ppf(0.99) * np.sqrt([0.8 / 20, 0.9 / 40]))


def test_groups_of_unlike_lengths_can_miss_the_level_and_then_warn():
    # Runs of two would part the two thin ages, so their group gets too low a quantile.
    q, ages = np.array([0.006, 0.003, 0.003, 0.006]), range(60, 64)
    found = margin_by_age(table("period", age=ages, q=q), table("portfolio", age=ages, lives=1000), (60, 63))
    single = np.sqrt(1000 * q * (1 - q))
    runs = 2 * np.sqrt(9 * (1 - 9 / 2000))
    share = 2 * single[0] / single.sum() + np.sqrt(6 * (1 - 0.003)) / runs
    assert found.findings["level_reached"] == pytest.approx(norm.cdf(share * norm.ppf(0.99)))
    assert not found.checks["level_reached"].passed


def test_the_margin_from_bounds_takes_the_worst_policy_year_and_weighs_by_expected_deaths():
    q, error = np.array([0.01, 0.01, 0.01, 0.01]), np.array([0.3, 0.1, 0.2, 0.4])
    keys = {"policy_year": [1, 1, 2, 2], "age": [60, 61, 60, 61]}
    columns = {"q": q, "q_upper": q * np.exp(error), "q_by_amounts": 2 * q, "q_by_amounts_upper": 2 * q * np.exp(error)}
    lives = pl.DataFrame({"sex": "u", "age": [60, 61], "policy_year": 2, "lives": [7500, 2500]})
    portfolio = Table("portfolio", lives, ("sex", "age", "policy_year"))
    found = margin_from_bounds(table("select", **keys, **columns), portfolio, "death", level=0.99)
    # A portfolio without amounts fluctuates by amounts as it does by lives.
    margins = 2 * np.exp(np.hypot([0.3, 0.4], np.log(binom.ppf(0.99, 10_000, 0.01) / 100))) - 1
    assert found.columns["margin"].to_list() == pytest.approx(margins)
    assert found.findings["mean_margin"] == pytest.approx(margins @ [0.75, 0.25])
