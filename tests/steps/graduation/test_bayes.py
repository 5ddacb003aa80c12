import numpy as np
import polars as pl
import pytest
import scipy
from insured import AGES, Insured, gompertz, rates

from tafelwerk import Table, TafelwerkError
from tafelwerk.methods.bayes import _departures
from tafelwerk.steps.graduation.automatic import automatic_graduation
from tafelwerk.steps.graduation.bayes import bayesian_graduation

ALL = np.arange(101)
REFERENCE = rates(ages=ALL)
#: Unlike the reference: a constant part, and a dip around 65.
TRUTH = (4e-4 + 0.7 * gompertz(AGES)) * (1 - 0.2 * np.exp(-(((AGES - 65) / 12) ** 2)))
LIVES = np.exp(-(((AGES - 50) / 20) ** 2))


def experience(deaths, seed=None, sexes="u", **more):
    exposure = np.tile(LIVES * deaths / (LIVES @ TRUTH) / len(sexes), len(sexes))
    mean = exposure * np.tile(TRUTH, len(sexes))
    counts = mean if seed is None else np.random.default_rng(seed).poisson(mean)
    keys = {"sex": np.repeat(list(sexes), AGES.size), "age": np.tile(AGES, len(sexes)), **more}
    return Table(
        "experience", pl.DataFrame({**keys, "exposure": exposure, "deaths": counts}), meta={"exposure": "central"}
    )


def hazards(result, column="q"):
    return -np.log1p(-result.columns.filter(pl.col("age").is_between(30, 90))[column].to_numpy())


def test_the_posterior_agrees_with_summing_over_a_grid():
    deaths, expected = np.array([600.0, 0]), np.array([450.0, 0])
    models = [
        (np.log(0.7), np.zeros(2), 0.01 * np.array([[1, 0.5], [0.5, 1]])),
        (np.log(0.3), np.array([0.1, -0.1]), 0.09 * np.eye(2)),
    ]
    grid = np.stack(np.meshgrid(*[np.linspace(-1.6, 1.6, 401)] * 2), axis=-1).reshape(-1, 2)
    mass = sum(
        np.exp(chance) * scipy.stats.multivariate_normal(mean, spread).pdf(grid) for chance, mean, spread in models
    )
    mass *= scipy.stats.poisson.pmf(600, 450 * np.exp(grid[:, 0]))
    mean = mass @ grid / mass.sum()
    found = _departures(deaths, expected, models)
    assert found.log_hazard == pytest.approx(mean, abs=0.002)
    assert found.standard_error == pytest.approx(np.sqrt(mass @ (grid - mean) ** 2 / mass.sum()), rel=0.01)


def test_more_deaths_move_the_table_to_the_truth_without_a_jump():
    sizes = np.geomspace(100, 1e6, 21)
    logs = np.array(
        [np.log(hazards(bayesian_graduation(experience(n), REFERENCE, dispersion=1)) / TRUTH) for n in sizes]
    )
    errors = np.abs(logs) @ LIVES / LIVES.sum()
    assert (np.diff(errors) < 0).all() and errors[-1] < 0.002
    assert np.abs(np.diff(logs, axis=0)).max() < 0.1


@pytest.mark.parametrize("deaths", [100, 3000, 1_000_000])
def test_the_bounds_hold_a_truth_of_another_shape(deaths):
    fits = [bayesian_graduation(experience(deaths, seed), REFERENCE, dispersion=1) for seed in range(20)]
    inside = [(hazards(fit, "q_lower") < TRUTH) & (hazards(fit, "q_upper") > TRUTH) for fit in fits]
    assert 0.9 < np.mean(inside) < 0.995
    width = np.log(fits[0].columns["q_upper"] / fits[0].columns["q_lower"]).to_numpy()
    assert (np.diff(width[:31]) < 0).all() and width[0] > 2 * width[60]


def test_with_few_deaths_it_beats_a_graduation_that_knows_no_prior():
    def error(function, **keys):
        fits = [function(experience(150, seed), reference=REFERENCE, **keys) for seed in range(30)]
        return np.mean([np.abs(hazards(fit) / TRUTH - 1) @ (LIVES * TRUTH) for fit in fits])

    assert error(bayesian_graduation, dispersion=1) < error(automatic_graduation)


def test_mortality_by_amounts_has_bounds_that_hold():
    inside = []
    for seed in range(20):
        insured = Insured(3000, factor=1.3, policies=1.5, seed=seed, ages=(30, 80))
        rows = bayesian_graduation(insured.experience(), REFERENCE).columns.filter(pl.col("age").is_between(30, 80))
        truth = insured.by_amounts * gompertz(rows["age"].to_numpy())
        inside.append((rows["q_by_amounts_lower"].to_numpy() < truth) & (rows["q_by_amounts_upper"].to_numpy() > truth))
        assert (rows["q_by_amounts"] > 1.05 * rows["q"]).all()
    assert 0.92 < np.mean(inside) < 1


def test_a_sex_without_deaths_borrows_from_the_other_and_warns():
    both = experience(2000, 1, "mf")
    few = pl.when(pl.col("sex") == "f")
    frame = both.frame.with_columns(
        exposure=few.then(0.01).otherwise("exposure"), deaths=few.then(0).otherwise("deaths")
    )
    result = bayesian_graduation(Table("experience", frame, meta=both.meta), REFERENCE)
    men, women = hazards(result).reshape(2, -1)
    assert women == pytest.approx(men, rel=0.15)
    assert not result.checks["own_shape"].passed and bayesian_graduation(both, REFERENCE).checks["own_shape"].passed
    with pytest.raises(TafelwerkError, match="no deaths at all"):
        bayesian_graduation(Table("experience", frame.filter(sex="f"), meta=both.meta), REFERENCE)


def test_a_select_reference_keeps_its_selection():
    select = Table("select", pl.concat(rates(f, ALL).frame.with_columns(policy_year=n) for n, f in ((1, 0.5), (2, 1))))
    rows = bayesian_graduation(experience(5000, policy_year=2), select).columns
    first, later = (rows.filter(policy_year=n)["q"].to_numpy() for n in (1, 2))
    assert first[:70] / later[:70] == pytest.approx(0.5, rel=0.02)
    assert later == pytest.approx(bayesian_graduation(experience(5000), REFERENCE).columns["q"].to_numpy())


def test_a_reference_may_end_with_several_closing_ages():
    closed = Table("period", REFERENCE.frame.with_columns(q=pl.when(pl.col("age") > 94).then(1.0).otherwise("q")))
    q = bayesian_graduation(experience(2000), closed).columns["q"].to_numpy()
    assert q.size == 101 and (q[95:] == 1).all() and (q[:95] < 0.5).all()
