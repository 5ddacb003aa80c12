import numpy as np
import polars as pl
import pytest
import scipy
from numpy.testing import assert_allclose

from tafelwerk import TafelwerkError
from tafelwerk.methods.laws import fit_brass, fit_law

AGES = np.arange(30, 100)
LIVES = np.full(AGES.size, 1e4)
FORCES = {
    "gompertz": (lambda x: 3e-5 * np.exp(0.095 * x), {"a": 3e-5, "b": 0.095}),
    "makeham": (lambda x: 7e-4 + 1e-5 * np.exp(0.11 * x), {"a": 1e-5, "b": 0.11, "c": 7e-4}),
    "kannisto": (lambda x: 1 / (1 + np.exp(-0.12 * x) / 6e-6), {"a": 6e-6, "b": 0.12}),
}


def integrated(law, ages):
    return np.array([scipy.integrate.quad(FORCES[law][0], x, x + 1)[0] for x in ages])


@pytest.mark.parametrize("law", FORCES)
def test_parameters_hold_for_true_ages(law):
    fit = fit_law(law, AGES, LIVES * integrated(law, AGES), LIVES)
    assert fit.parameters == pytest.approx(FORCES[law][1], rel=1e-5)


def test_ages_by_nearest_birthday_give_the_same_parameters(study, experience):
    e = (*experience(lambda age: integrated("gompertz", age - 0.5), 1e4, age=AGES), 'age_basis = "nearest_birthday"')
    outcome = study('[steps.g]\nmethod = "mortality_law"\ninput = "e"\nlaw = "gompertz"', e=e).outcome("g")
    assert outcome.findings["u"]["a"] == pytest.approx(3e-5, rel=1e-5)


def test_the_fit_solves_the_likelihood_equations_despite_empty_cells():
    exposure = np.where(AGES % 7, 40.0, 0)
    deaths = np.random.default_rng(0).poisson(exposure * integrated("gompertz", AGES))
    residuals = deaths - exposure * fit_law("gompertz", AGES, deaths, exposure).hazard
    assert (deaths[exposure > 0] == 0).sum() > 10
    assert_allclose([residuals.sum(), residuals @ (AGES - 80) / 10], 0, atol=1e-3)


def test_standard_errors_match_the_scatter_of_the_estimates():
    rng, hazard = np.random.default_rng(1), integrated("gompertz", AGES)
    fits = [fit_law("gompertz", AGES, rng.poisson(LIVES * hazard), LIVES) for _ in range(150)]
    assert np.std([f.parameters["b"] for f in fits]) == pytest.approx(fits[0].parameter_errors["b"], rel=0.15)
    assert_allclose(np.std([f.log_hazard for f in fits], axis=0), fits[0].standard_error, rtol=0.15)


def test_heligman_pollard_is_recovered():
    truth = {"A": 6e-4, "B": 0.02, "C": 0.11, "D": 8e-4, "E": 12, "F": 21, "G": 4e-5, "H": 1.1}
    x = np.arange(95)
    odds = 6e-4 ** ((x + 0.02) ** 0.11) + 4e-5 * 1.1**x
    odds[1:] += 8e-4 * np.exp(-12 * (np.log(x[1:]) - np.log(21)) ** 2)
    fit = fit_law("heligman_pollard", x, 1e5 * np.log1p(odds), np.full(95, 1e5))
    assert fit.parameters == pytest.approx(truth, rel=1e-4)
    assert_allclose(fit.q, odds / (1 + odds), rtol=1e-5)


def test_brass_on_survivors_counts_them_from_the_reference_s_first_age(study, experience):
    x = np.arange(101)
    q = np.where(x < 100, -np.expm1(-integrated("makeham", x)), 1)
    alive = np.cumprod(1 - q[:-1])
    bent = np.append(1, 1 / (1 + np.exp(2 * (-0.3 + 1.2 * np.log((1 - alive) / alive) / 2))))
    hazard = -np.diff(np.log(bent))
    steps = '[steps.b]\nmethod = "brass"\ninput = "e"\nreference = "r"\nages = [0, 100]'
    e = experience(lambda age: hazard[age], 1e4, age=range(40, 80))
    outcome = study(steps, e=e, r=("period", pl.DataFrame({"age": x, "q": q}))).outcome("b")
    assert [outcome.findings["u"][name] for name in ("alpha", "beta")] == pytest.approx([-0.3, 1.2], rel=1e-5)
    assert_allclose(outcome.table.at(x), np.append(-np.expm1(-hazard), 1), rtol=1e-4)


def test_brass_on_rates():
    q = -np.expm1(-integrated("makeham", AGES))
    hazard = -np.log1p(-scipy.special.expit(-0.4 + 0.9 * scipy.special.logit(q)))
    assert fit_brass(LIVES * hazard, LIVES, q, on="rates").parameters == pytest.approx({"alpha": -0.4, "beta": 0.9})


@pytest.mark.parametrize(
    ("law", "deaths", "reason"),
    [
        ("gompertz", 0 * LIVES, "no deaths at all"),
        ("gompertz", 9.0 * (AGES == 99), "needs exposure at 3 ages and deaths at 2"),
        ("gompertz", 130.0 - AGES, r"ends on a bound \(b = 0.001\)"),
        ("kannisto", 130.0 - AGES, "ends on a bound"),
        ("makeham", LIVES * (integrated("gompertz", AGES) - 3e-4), r"ends on a bound \(c = 0\)"),
        ("heligman_pollard", LIVES / 100, "needs exposure at age 0"),
        ("gomperz", LIVES / 100, "Did you mean 'gompertz'"),
    ],
)
def test_a_fit_that_means_nothing_is_refused(law, deaths, reason):
    with pytest.raises(TafelwerkError, match=reason):
        fit_law(law, AGES, deaths, LIVES)


def test_heligman_pollard_without_a_hump_is_refused():
    x = np.arange(95)
    deaths = 1e5 * np.log1p(6e-4 ** ((x + 0.02) ** 0.11) + 4e-5 * 1.1**x)
    with pytest.raises(TafelwerkError, match=r"on a bound|do not determine"):
        fit_law("heligman_pollard", x, deaths, np.full(95, 1e5))


COMPARISON = """
    [steps.ranking]
    method = "compare_graduations"
    input = "e"
    held_out = [2023, 2024]
"""


def test_the_true_law_ranks_first_and_the_wrong_one_last(study, experience):
    e = experience(lambda age, year: integrated("makeham", age), 2e4, 4, age=range(20, 80), year=range(2020, 2025))
    frame = study(COMPARISON, e=e).outcome("ranking").table.frame
    assert frame["candidate"].to_list() == ["makeham", "automatic", "gompertz"]
    assert frame.row(2, named=True).items() >= {"rank_aic": 3, "rank_fit": 3, "rank_held_out": 3}.items()


def test_held_out_years_stay_out_of_the_fit(study, experience, failed):
    def hazard(age, year):
        return (integrated("gompertz", age) - 1e-4) * np.where(year > 2022, 2, 1)

    x = np.arange(50, 80)
    given = ("period", pl.DataFrame({"age": x, "q": -np.expm1(-hazard(x, 2020))}))
    e = experience(hazard, 1e3, age=x, year=range(2020, 2025))
    outcome = study(COMPARISON + 'tables = [["given", 1.5]]', e=e, given=given).outcome("ranking")
    rows = {row["candidate"]: row for row in outcome.table.frame.to_dicts()}
    assert rows["given"]["aic"] == pytest.approx(3)
    assert rows["given"]["held_out_deviance"] == pytest.approx(2e3 * hazard(x, 2020).sum() * 2 * (2 * np.log(2) - 1))
    assert rows["gompertz"]["held_out_deviance"] == pytest.approx(rows["given"]["held_out_deviance"], rel=1e-3)
    assert "makeham" not in rows
    assert "Not ranked: makeham. Makeham's law ends on a bound" in failed(outcome)["all_fitted"]


def test_holding_out_needs_years(study, experience):
    with pytest.raises(TafelwerkError, match="is not by year"):
        study(COMPARISON, e=experience(lambda age: integrated("makeham", age), 1e4, age=AGES)).outcome("ranking")
