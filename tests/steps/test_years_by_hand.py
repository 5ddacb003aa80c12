"""Dispersion and the test for a trend on two years, where both have a closed form."""

import numpy as np
import polars as pl
import pytest
import scipy

from tafelwerk import Table
from tafelwerk.steps.checks.years import steady_level
from tafelwerk.steps.experience.aggregation import crude_rates
from tafelwerk.steps.graduation.whittaker import graduate_on_reference
from tafelwerk.steps.margins.adequacy import adequate_margin
from tafelwerk.steps.margins.bounds import margin_from_bounds
from tafelwerk.toolkit.dispersion import dispersions
from tafelwerk.toolkit.weights import equivalent


def crossed(deaths=(30, 20), claims=(65, 35), insured=(50, 50)):
    """Two ages in two years. The second age has the first one's years swapped, so both years have the same level."""
    pairs = {"deaths": deaths, "amount_deaths": claims, "amount_squared_deaths": (260, 140), "exposure": (1e3, 1e3)}
    pairs |= {"amount_exposure": 40 * np.array(insured), "amount_squared_exposure": (16_000, 16_000)}
    columns = {name: np.array([a, b, b, a], dtype=float) for name, (a, b) in pairs.items()}
    frame = pl.DataFrame({"sex": "u", "age": [60, 60, 61, 61], "year": [2020, 2021] * 2, **columns})
    return Table("experience", frame, meta={"exposure": "central"})


@pytest.mark.parametrize("deaths", [(30, 20), (9, 2), (26, 24)])
def test_the_dispersion_of_four_cells_is_pearson_s_chi_square_but_at_least_1(deaths):
    chi_square = scipy.stats.chi2_contingency([deaths, deaths[::-1]], correction=False).statistic
    assert dispersions(crossed(deaths), "estimated")["lives"] == pytest.approx(max(chi_square, 1))


@pytest.mark.parametrize(
    ("claims", "insured", "dispersion"),
    [
        # An age's 50 claims sum to 100 and their squares to 400, so they are half as even as equal ones. The years'
        # levels then take a quarter of the variance, and not half.
        ((65, 35), (50, 50), (65 - 35) ** 2 / 400 / 0.75),
        # By lives the dispersion is 4. Of that excess of 3, amounts have at least half and at most 1.5 times.
        ((50, 50), (50, 50), 1 + 0.5 * 3),
        ((65, 35), (65, 35), 1 + 0.5 * 3),
        ((80, 20), (50, 50), 1 + 1.5 * 3),
    ],
)
def test_the_dispersion_by_amounts_stays_near_that_by_lives(claims, insured, dispersion):
    assert dispersions(crossed(claims=claims, insured=insured), "estimated")["amounts"] == pytest.approx(dispersion)


def test_each_weight_gets_its_own_dispersion():
    frame = pl.DataFrame({"sex": "u", "age": [60, 61], "q": 0.02, "q_upper": 0.03})
    rates, sizes = Table("period", frame), {"lives": 4, "amounts": 3}

    def fluctuation(dispersion):
        return margin_from_bounds(rates, crossed(), "death", dispersion=dispersion).findings["fluctuation_margin"]

    for weight, size in sizes.items():
        found = graduate_on_reference(crossed(), rates, weight=weight, dispersion="estimated")
        assert found.findings["dispersion"] == pytest.approx(size)
        assert fluctuation("estimated")[weight] == pytest.approx(fluctuation(size)[weight], rel=1e-3)
    # The experience behind the estimate counts, and not the portfolio's.
    found = adequate_margin(rates, crossed((25, 25)), "death", estimated_from=crossed(), dispersion="estimated")
    assert found.findings["dispersion"] == pytest.approx(sizes)


def test_crude_rates_pass_on_the_dispersion_that_was_estimated():
    crude = Table("crude", crude_rates(crossed(), dispersion="estimated").columns)
    assert dispersions(crude, None)["lives"] == pytest.approx(4)


def test_equivalent_lives_follow_the_amounts_of_their_own_age():
    columns = {"exposure": 100.0, "deaths": 2.0, "amount_exposure": 200.0, "amount_deaths": 8.0}
    frame = pl.DataFrame({"sex": "u", "age": [60, 61], **columns, "amount_squared_exposure": [400.0, 1600]})
    found = equivalent(Table("experience", frame, meta={"exposure": "initial"}), "amounts", 2.0).frame
    assert found["exposure", "deaths"].rows() == [(50, 2), (12.5, 0.5)]


def two_years(*deaths):
    frame = pl.DataFrame({"sex": "u", "age": 60, "year": [2020, 2022], "exposure": 1e4, "deaths": deaths})
    return Table("experience", frame, meta={"exposure": "central"})


@pytest.mark.parametrize(("first", "last"), [(300, 200), (200, 300)])
def test_a_trend_fails_just_beyond_its_tolerance_and_its_two_sided_p_value(first, last):
    slope, error = np.log(last / first) / 2, np.sqrt(3 * (1 / first + 1 / last)) / 2
    middle = 2020 + 2 * last / (first + last)
    moved, p_value = abs(np.exp(slope * (2022 - middle)) - 1), 2 * scipy.stats.norm.sf(abs(slope) / error)

    def verdict(tolerance, significance):
        return steady_level(two_years(first, last), tolerance * moved, significance * p_value, dispersion=3)

    assert verdict(0.999, 1.001).offending == [
        pytest.approx({"F": -slope, "standard_error": error, "mean_year": middle})
    ]
    assert verdict(1.001, 1.001).passed and verdict(0.999, 0.999).passed


@pytest.mark.parametrize(("deaths", "way"), [((50, 0), "falls"), ((0, 50), "rises")])
def test_deaths_in_one_year_alone_show_which_way_mortality_goes(deaths, way):
    assert f"Mortality {way}" in steady_level(two_years(*deaths)).message
