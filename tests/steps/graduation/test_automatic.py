import numpy as np
import polars as pl
import pytest
import scipy
from numpy.testing import assert_allclose
from support import PUBLIC

from tafelwerk import TafelwerkError
from tafelwerk.methods.likelihood import central_exposure
from tafelwerk.methods.smoothing import graduate

AGES = np.arange(20, 91)
SHAPE = np.exp(-(((AGES - 48) / 20) ** 2))


def gompertz(age):
    return 2e-5 * np.exp(0.1 * age)


def makeham(age):
    return 4e-4 + gompertz(age)


def hump(age):
    return 3e-4 + 6e-4 * np.exp(-(((age - 23) / 6) ** 2)) + gompertz(age)


def dense_penalty(shape, orders, smoothing):
    one, two = (np.diff(np.eye(n), order, axis=0) for n, order in zip(shape, orders, strict=True))
    return smoothing[0] * np.kron(one.T @ one, np.eye(shape[1])) + smoothing[1] * np.kron(np.eye(shape[0]), two.T @ two)


def dense_fit(deaths, exposure, orders, smoothing):
    """The textbook formulas on full matrices: ln hazard, its covariance, and the REML criterion."""
    d, e, penalty = deaths.ravel(), exposure.ravel(), dense_penalty(deaths.shape, orders, smoothing)
    values = np.full(d.size, np.log(d.sum() / e.sum()))
    for _ in range(25):
        hessian = penalty + np.diag(e * np.exp(values))
        values = values + np.linalg.solve(hessian, d - e * np.exp(values) - penalty @ values)
    positive = np.linalg.eigvalsh(penalty)[orders[0] * orders[1] :]
    criterion = 2 * np.sum(e * np.exp(values) - d * values) + values @ penalty @ values
    return values, np.linalg.inv(hessian), criterion + np.linalg.slogdet(hessian)[1] - np.log(positive).sum()


def wavy_surface(shape, seed=1):
    x, t = np.linspace(0, 1, shape[0])[:, None], np.linspace(0, 1, shape[1])
    truth, rng = -5 + 2 * x + 0.5 * np.sin(5 * x) + 0.4 * np.sin(4 * t), np.random.default_rng(seed)
    exposure = rng.uniform(500, 3000, shape)
    exposure[2, 2] = 0
    return rng.poisson(exposure * np.exp(truth)), exposure, truth


@pytest.mark.public_data
def test_agrees_with_the_r_package_wh():
    data = pl.read_csv(PUBLIC / "smoothing/portfolio_mort.csv")
    fit = graduate(data["d"], data["ec"])
    assert round(fit.smoothing[0]) == 9327
    assert round(fit.degrees_of_freedom, 2) == 6.85


@pytest.mark.parametrize(("shape", "orders"), [((17, 6), (2, 2)), ((5, 14), (1, 3)), ((9, 9), (3, 1))])
def test_banded_fit_equals_the_dense_one(shape, orders):
    deaths, exposure, _ = wavy_surface(shape)
    values, covariance, _ = dense_fit(deaths, exposure, orders, (30, 7))
    fit = graduate(deaths, exposure, order=orders, smoothing=(30, 7))
    assert_allclose(fit.log_hazard.ravel(), values, atol=1e-8)
    assert_allclose(fit.standard_error.ravel() ** 2, covariance.diagonal(), rtol=1e-5)
    assert fit.degrees_of_freedom == pytest.approx(covariance.diagonal() @ (exposure.ravel() * np.exp(values)))


@pytest.mark.parametrize("shape", [(10, 7), (7, 10)])
def test_reml_finds_the_minimum_of_the_dense_criterion(shape):
    deaths, exposure, _ = wavy_surface(shape)
    best = scipy.optimize.minimize(
        lambda p: dense_fit(deaths, exposure, (2, 2), np.exp(p))[2], [3, 3], method="Nelder-Mead"
    )
    assert_allclose(graduate(deaths, exposure).smoothing, np.exp(best.x), rtol=0.02)


def test_extrapolation_by_age_equals_a_fit_with_empty_cells():
    exposure = 20_000 * SHAPE * (AGES > 29) * (AGES < 76)
    deaths = np.random.default_rng(0).poisson(exposure * makeham(AGES))
    # Two equal columns that are not tied together are two graduations by age.
    values, covariance, _ = dense_fit(*(np.column_stack([a, a]) for a in (deaths, exposure)), (2, 1), (500, 1e-9))
    fit = graduate(deaths, exposure, smoothing=500)
    assert_allclose(fit.log_hazard, values[::2], atol=1e-7)
    assert_allclose(fit.standard_error**2, covariance.diagonal()[::2], rtol=1e-5)


def test_extrapolating_a_surface_leaves_the_fitted_cells_alone():
    deaths, exposure, _ = wavy_surface((9, 6))
    values, covariance, _ = dense_fit(deaths, exposure, (2, 2), (30, 7))
    padding = ((2, 3), (0, 4))
    fit = graduate(np.pad(deaths, padding), np.pad(exposure, padding), smoothing=(30, 7))
    known, penalty = np.pad(np.ones((9, 6), bool), padding).ravel(), dense_penalty((14, 10), (2, 2), (30, 7))
    own = np.linalg.inv(penalty[~known][:, ~known])
    carry = -own @ penalty[~known][:, known]
    assert_allclose(fit.log_hazard.ravel()[known], values, atol=1e-8)
    assert_allclose(fit.log_hazard.ravel()[~known], carry @ values, atol=1e-7)
    assert_allclose(fit.standard_error.ravel()[~known] ** 2, np.diag(own + carry @ covariance @ carry.T), rtol=1e-5)


@pytest.mark.parametrize(("truth", "lives"), [(gompertz, 2000), (makeham, 20_000), (hump, 20_000)])
def test_bands_cover_a_smooth_truth(truth, lives):
    rng, q = np.random.default_rng(lives), -np.expm1(-truth(AGES))
    bands = [graduate(rng.poisson(lives * SHAPE * truth(AGES)), lives * SHAPE).band() for _ in range(150)]
    assert 0.90 <= np.mean([(lower <= q) & (q <= upper) for lower, upper in bands]) <= 0.98


def surface_coverage(draw):
    covered = []
    for deaths, exposure, truth in map(draw, range(25)):
        lower, upper = graduate(deaths, exposure).band()
        covered.append((lower <= -np.expm1(-np.exp(truth))) & (-np.expm1(-np.exp(truth)) <= upper))
    return np.mean(covered)


def test_bands_cover_a_smooth_surface():
    hazard, exposure = np.outer(makeham(AGES), np.exp(-0.02 * np.arange(10))), np.outer(20_000 * SHAPE, np.ones(10))
    coverage = surface_coverage(
        lambda seed: (np.random.default_rng(seed).poisson(exposure * hazard), exposure, np.log(hazard))
    )
    assert 0.90 <= coverage <= 0.98


def test_bands_err_on_the_wide_side_where_all_years_bend_alike():
    assert surface_coverage(lambda seed: wavy_surface((20, 10), seed)) >= 0.95


def test_random_portfolios_keep_their_deaths_and_get_ordered_bands():
    rng = np.random.default_rng(5)
    for _ in range(40):
        exposure = 10 ** rng.uniform(3, 7) * SHAPE * (rng.random(AGES.size) > 0.3)
        deaths = rng.poisson(exposure * hump(AGES))
        fit = graduate(deaths, exposure, order=int(rng.integers(1, 4)))
        lower, upper = fit.band()
        assert exposure @ fit.hazard == pytest.approx(deaths.sum(), rel=1e-6)
        assert ((lower > 0) & (lower < fit.q) & (fit.q < upper) & (upper <= 1)).all()


def test_initial_exposure_gives_back_high_rates():
    q = np.array([0.001, 0.1, 0.4])
    assert_allclose(-np.expm1(-1e6 * q / central_exposure(np.full(3, 1e6), 1e6 * q)), q, rtol=4e-4)


@pytest.mark.parametrize(
    ("deaths", "exposure", "settings", "reason"),
    [
        ([0] * 9, [100] * 9, {}, "no deaths at all"),
        ([5], [100], {}, "needs exposure at 3 ages or more, but has 1"),
        ([0, 0, 5, 0, 0], [0, 0, 100, 0, 0], {"order": 1}, "needs exposure at 2 ages"),
        ([0, 0, 0, 0, 9], [100] * 5, {}, "too few cells"),
        ([5000, 1] * 10, [1e5] * 20, {}, "ends on its lower bound"),
        ([1, 2, 3], [9, 0, 9], {}, "deaths but no exposure"),
        ([1, 2, np.nan], [9, 9, 9], {}, "finite"),
        ([1, 2, 3], [9, 9], {}, "shape"),
        ([1, 2, 3], [9, 9, 9], {"order": 4}, "1, 2 or 3"),
        ([1, 2, 3], [9, 9, 9], {"smoothing": 0}, "positive"),
        ([1, 2, 3], [9, 9, 9], {"reference": [0.1, 0, 0.1]}, "strictly between"),
        ([[1], [2], [3]], [[9], [9], [9]], {}, "3 years"),
    ],
)
def test_bad_input_is_refused_with_its_reason(deaths, exposure, settings, reason):
    with pytest.raises(TafelwerkError, match=reason):
        graduate(deaths, exposure, **settings)


def test_infinite_smoothing_is_told_as_ordinary(study, experience):
    steps = '[steps.g]\nmethod = "automatic_graduation"\ninput = "e"\nages = [30, 100]'
    outcome = study(steps, e=experience(gompertz, 1e4, age=range(40, 81))).outcome("g")
    assert outcome.findings["u"]["smoothing"] == "infinite"
    assert "straight line by age" in outcome.findings["u"]["note"]
    assert outcome.findings["u"]["extrapolated_ages"] == "30-39, 81-100"
    assert_allclose(outcome.table.at(range(30, 101)), -np.expm1(-gompertz(np.arange(30, 101))), rtol=1e-6)


def test_a_reference_lends_its_shape_and_its_closing_age(study, experience):
    x = np.arange(111)
    reference = pl.DataFrame({"age": x, "q": np.where(x < 110, -np.expm1(-hump(x)), 1)})
    steps = '[steps.g]\nmethod = "automatic_graduation"\ninput = "e"\nreference = "r"\nages = [0, 110]'
    e = experience(lambda age: 0.7 * hump(age), 100, age=range(40, 61))
    table = study(steps, e=e, r=("period", reference)).outcome("g").table
    assert_allclose(table.at(x), np.where(x < 110, -np.expm1(-0.7 * hump(x)), 1), rtol=1e-6)


def test_wild_rates_fail_a_check_that_names_their_ages(study, experience, failed):
    steps = """
        [steps.all]
        method = "automatic_graduation"
        input = "e"
        [steps.sound]
        method = "automatic_graduation"
        input = "e"
        fit_ages = [40, 75]
    """
    derivation = study(steps, e=experience(lambda age: makeham(age) * (1 + 4 * (age == 78)), 1e5, 1, age=range(40, 81)))
    assert "at age 77-79" in failed(derivation.outcome("all"))["smooths"]
    assert not failed(derivation.outcome("sound"))


def test_a_chance_cluster_among_a_dozen_deaths_is_not_taken_for_shape(study, failed):
    x = np.arange(30, 71)
    frame = pl.DataFrame({"sex": "m", "age": x, "exposure": 70.0, "deaths": np.isin(x, [44, 45, 46]) * 3 + (x > 67)})
    steps = '[steps.g]\nmethod = "automatic_graduation"\ninput = "e"\nreference = "printed:dav2008t_second_order"'
    outcome = study(steps, e=("experience", frame, 'exposure = "central"')).outcome("g")
    assert 1.4 < outcome.findings["m"]["degrees_of_freedom"] <= 1 + 12 / 20
    assert "ends on its bound" in failed(outcome)["smooths"]


def test_a_handful_of_deaths_at_one_age_is_restrained_rather_than_refused():
    exposure = np.where(AGES == 25, 1.0, 50.0)
    fit = graduate(8 * (AGES == 25), exposure, reference=makeham(AGES))
    assert fit.restrained
    assert fit.degrees_of_freedom <= 1 + 8 / 20


def test_surface_recovers_a_trend_and_carries_it_on(study, experience, failed):
    steps = """
        [steps.surface]
        method = "surface_graduation"
        input = "e"
        years = [2010, 2030]
        [steps.later]
        method = "period_table"
        input = "surface"
        year = 2030
    """

    def hazard(age, year):
        return makeham(age) * np.exp(-0.02 * (year - 2010))

    derivation = study(steps, e=experience(hazard, 1e6, 2, age=range(50, 80), year=range(2010, 2021)))
    assert not failed(derivation.outcome("surface"))
    x = np.arange(50, 80)
    assert_allclose(derivation.outcome("later").table.at(x), -np.expm1(-hazard(x, 2030)), rtol=0.03)


@pytest.mark.parametrize(("first", "passes"), [(0.5, True), (1.8, False)])
def test_select_rates_and_adverse_selection(study, experience, failed, first, passes):
    def hazard(age, policy_year):
        return makeham(age) * first ** ((4 - policy_year) / 3)

    e = experience(hazard, 2e5, 3, age=range(40, 70), policy_year=range(1, 5))
    outcome = study('[steps.s]\nmethod = "select_graduation"\ninput = "e"', e=e).outcome("s")
    frame = outcome.table.frame
    assert outcome.table.meta["select"] == 3
    assert_allclose(frame["q"], -np.expm1(-hazard(frame["age"].to_numpy(), frame["policy_year"].to_numpy())), rtol=0.08)
    assert set(failed(outcome)) == (set() if passes else {"selection"})


@pytest.mark.public_data
def test_austrian_experience(study, failed):
    file = PUBLIC / "tables/VU_Gesamtbestand_Austria_qx_2012-16.csv"
    pooled = pl.read_csv(file, null_values="NA", infer_schema_length=None).filter(pl.col("exposure") > 0)
    # The raw rate is deaths / (exposure + deaths / 2): only that gives whole numbers of deaths.
    deaths = pooled["raw"] * pooled["exposure"] / (1 - pooled["raw"] / 2)
    assert (deaths - deaths.round()).abs().max() < 1e-9
    data = pooled.select("sex", "age", "exposure", deaths=deaths.round())
    census = pl.concat(
        pl.read_csv(PUBLIC / f"tables/Austria_Census_{name}.csv", skip_rows=3, infer_schema_length=None)
        .select(sex=pl.lit(name[0].lower()), age="x", q=pl.col("2010/12").cast(pl.Float64))
        .head(100)
        for name in ("Male", "Female")
    )
    steps = """
        [steps.alone]
        method = "automatic_graduation"
        input = "e"
        [steps.relative]
        method = "automatic_graduation"
        input = "e"
        reference = "census"
        ages = [0, 99]
        sexes = ["m", "f"]
        [steps.theirs]
        method = "fit_tests"
        input = "published"
        experience = "e"
    """
    derivation = study(
        steps,
        e=("experience", data, 'exposure = "central"\nmissing_ages = "unobserved"'),
        census=("period", census),
        published=("period", pooled.filter(pl.col("age") < 100).select("sex", "age", q="smooth")),
    )
    assert not failed(derivation.outcome("relative"))
    # Men's deaths zigzag between even and odd ages, which no smooth curve follows.
    alone = {check.name: check for check in derivation.outcome("alone").checks if not check.passed}
    assert set(alone) == {"chi_square"}
    assert {row["sex"] for row in alone["chi_square"].offending} == {"m"}
    assert "Chi-square 89.0 on 59.5" in alone["chi_square"].message
    assert "chi_square" in failed(derivation.outcome("theirs"))
    for sex in "mf":
        ours, theirs = (derivation.outcome(n).table.where(sex=sex).at(range(30, 81)) for n in ("alone", "published"))
        assert np.median(np.abs(ours / theirs - 1)) < 0.03
