import numpy as np
import polars as pl
import pytest

from tafelwerk import Table, TafelwerkError
from tafelwerk.methods.credibility import credible_level
from tafelwerk.methods.whittaker import graduate_ratio
from tafelwerk.steps.graduation.whittaker import graduate_on_reference


def test_the_ratio_solves_its_least_squares_problem_and_keeps_the_deaths():
    random = np.random.default_rng(1)
    expected = random.uniform(1, 80, 40)
    deaths = random.poisson(0.6 * expected)
    ratio = graduate_ratio(deaths, expected, 8, 29, order=2, smoothing=500).values

    spread = np.eye(22)[np.clip(np.arange(40), 8, 29) - 8]
    root = np.sqrt(expected * deaths.sum() / expected.sum())
    design = np.vstack([root[:, None] * spread, np.sqrt(500) * np.diff(np.eye(22), 2, axis=0)])
    solution = np.linalg.lstsq(design, np.append(root * deaths / expected, np.zeros(20)))[0]
    assert ratio == pytest.approx(spread @ solution)
    assert ratio @ expected == pytest.approx(deaths.sum())


def test_a_level_moves_towards_the_standard_by_one_standard_error_at_most():
    assert credible_level(80, 100, 25) == pytest.approx(105 / 125)
    assert credible_level(80, 100, 0) == 0.8
    assert credible_level(0, 0.5, 25) == pytest.approx(25 / 25.5)
    assert credible_level(100, 30, 25) == pytest.approx(90 / 30, rel=0.002)
    assert credible_level(0, 20, 25) == pytest.approx(-np.log(0.1587) / 20)
    with pytest.raises(TafelwerkError, match="needs deaths"):
        credible_level(0, 20, 0)


def test_the_reference_fills_the_other_ages_and_stays_closed():
    ages = np.arange(101)
    force = 1e-4 * np.exp(0.09 * ages)
    reference = Table("period", pl.DataFrame({"sex": "m", "age": range(102), "q": [*-np.expm1(-force), 1]}))
    truth = -np.expm1(-3 * force)
    frame = pl.DataFrame({"age": ages, "q": truth, "deaths": 1e4 * truth}).with_columns(sex=pl.lit("m"), exposure=1e4)
    crude = Table("crude", frame.filter(pl.col("age").is_between(40, 49)))

    for settings, graduated in [({}, True), ({"fit_ages": (0, 48), "prior_deaths": 0}, False)]:
        result = graduate_on_reference(crude, reference, **settings)
        assert result.checks["own_shape"].passed == graduated
        assert result.columns["q"] == pytest.approx([*truth, 1])
