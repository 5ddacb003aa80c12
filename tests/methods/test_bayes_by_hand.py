"""The Bayesian graduation where the deaths agree with the prior, or say nothing, so that it has a closed form."""

import numpy as np
import pytest

from tafelwerk.methods import bayes
from tafelwerk.methods.likelihood import Estimate

AGES = np.arange(20, 101)
SEXES, GOMPERTZ = np.zeros(AGES.size, int), 3e-5 * np.exp(0.09 * AGES)


def test_the_degrees_of_freedom_are_the_credibilities_of_the_cells():
    deaths, variance = np.array([100.0, 400]), 0.01
    found = bayes._departures(deaths, deaths, [(0.0, np.zeros(2), variance * np.eye(2))])
    assert found.standard_error == pytest.approx((deaths + 1 / variance) ** -0.5)
    assert found.degrees_of_freedom == pytest.approx(100 / 200 + 400 / 500)


def test_the_errors_and_freedoms_of_lives_and_of_claim_sizes_add_up():
    # One age's claims are so many that the prior does not count: their error is 0.003.
    precision = (AGES == 60) / 0.003**2
    lives = Estimate(np.log(GOMPERTZ), np.full(AGES.size, 0.004), 5)
    found = bayes.by_amounts(SEXES, AGES, lives, GOMPERTZ, np.full(AGES.size, 1.25), precision)
    assert (found.hazard / GOMPERTZ)[40] == pytest.approx(1.25, rel=1e-4)
    assert (found.standard_error[40], found.degrees_of_freedom) == pytest.approx((0.005, 6), rel=1e-4)


def test_without_data_most_of_a_kink_in_the_reference_is_gone():
    reference, exposure = GOMPERTZ * np.exp(0.2 * (AGES == 40)), 1e-9 * (AGES == 90)
    found = bayes.by_lives(SEXES, AGES, exposure * reference, exposure, reference, reference).log_hazard
    # With a probability of 0.75, the prior takes away 0.9 of it.
    assert found[20] - (found[19] + found[21]) / 2 == pytest.approx(0.2 * (1 - 0.75 * 0.9), rel=1e-3)
