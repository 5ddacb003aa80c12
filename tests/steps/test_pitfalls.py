"""Inputs on which a step could give a wrong number that looks right."""

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

from tafelwerk import Table, TafelwerkError
from tafelwerk.steps.experience.actual_expected import actual_expected
from tafelwerk.steps.experience.aggregation import aggregate
from tafelwerk.steps.graduation.automatic import select_graduation
from tafelwerk.steps.margins.adequacy import adequacy

AGES = np.arange(60, 100)
#: Gompertz's force of mortality 2e-5 e^(x / 10), integrated over each year of age.
HAZARD = 2e-4 * np.exp(AGES / 10) * np.expm1(0.1)
Q = -np.expm1(-HAZARD)
INITIAL = 'exposure = "initial"\n'


def by_sex(sexes, **columns):
    """The same rows for each sex, or where `sexes` maps to a factor, counts of that multiple."""
    frame = pl.DataFrame({"age": AGES, **columns})
    counts = pl.col(set(columns) & {"lives", "exposure", "deaths", "population"})
    sizes = sexes if isinstance(sexes, dict) else dict.fromkeys(sexes, 1)
    return pl.concat(frame.with_columns(counts * float(size), sex=pl.lit(sex)) for sex, size in sizes.items())


OPEN = ("period", by_sex("m", q=Q))
CLOSED = ("period", by_sex("m", age=np.append(AGES, 100), q=np.append(Q, 1)))
WITH_TOTAL = {"m": 1, "f": 2, "u": 3}


@pytest.fixture
def step(study):
    return lambda keys, **sources: study("[steps.s]\n" + keys.replace("; ", "\n"), **sources).outcome("s")


@pytest.mark.parametrize(
    "keys",
    [
        'method = "whittaker_henderson"; smoothing = 1',
        'method = "monotone_envelope"; direction = "falling"; side = "above"',
        'method = "monotone_envelope"; direction = "falling"; side = "below"',
        'method = "close"',
    ],
)
def test_a_closing_rate_stays_and_moves_no_other(step, keys):
    closed, unclosed = (step(f'{keys}; input = "t"', t=table).table for table in (CLOSED, OPEN))
    assert list(closed.frame["q"]) == [*unclosed.at(AGES), 1]


def test_a_closing_rate_is_no_part_of_a_line_or_a_difference(step):
    line = step('method = "regression_line"; input = "t"; fit_ages = [60, 70]; ages = [90, 100]', t=CLOSED).table
    assert line.at([100]) == 1 > line.at([99]) > Q[-1]
    keys, half = 'method = "subtract_rates"; input = "t"; other = "h"', ("period", by_sex("m", q=Q / 4))
    assert_allclose(step(keys, t=CLOSED, h=half).table.frame["q"], 0.75 * Q)
    with pytest.raises(TafelwerkError, match="age 100 closes a table"):
        step(f"{keys}; ages = [60, 100]", t=CLOSED, h=CLOSED)


@pytest.mark.parametrize(("own", "year"), [("", None), ("year = 2020", None), ("year = 2001", 2001)])
def test_a_splice_takes_no_year_from_one_segment(step, own, year):
    keys = 'method = "splice"; segments = [["a", 60, 89], ["b", 90, 99]]'
    assert step(keys, a=(*OPEN, own), b=(*OPEN, "year = 2001")).table.meta.get("year") == year


def test_a_cohort_spliced_with_a_period_table_is_neither(study):
    steps = """
        [steps.cohort]
        method = "cohort_table"
        input = "g"
        birth_year = 1950
        [steps.s]
        method = "splice"
        segments = [["cohort", 60, 89], ["b", 90, 99]]
    """
    generation = ("generation", by_sex("m", birth_year=1950, q=Q))
    assert study(steps, g=generation, b=(*OPEN, "year = 2001")).outcome("s").table.meta == {}


def test_chosen_years_do_not_keep_the_year_of_all(step):
    frame = pl.concat(by_sex("m", year=year, exposure=100, deaths=1) for year in (2010, 2020))
    source = ("experience", frame, INITIAL, "year = 2015")
    assert step('method = "aggregate"; input = "e"', e=source).table.meta["year"] == 2015
    assert step('method = "aggregate"; input = "e"; where.year = 2020', e=source).table.meta["year"] == 2020


def test_figures_that_came_with_a_rate_follow_it(study):
    steps = """
        [steps.law]
        method = "mortality_law"
        input = "e"
        law = "gompertz"
        [steps.rounded]
        method = "rounding"
        input = "law"
        decimals = 2
        [steps.parts]
        method = "joint_spline"
        input = "e"
        cause = "accident"
        knots = []
        cause_knots = []
        [steps.corrected]
        method = "override_rates"
        input = "parts"
        rates = [{ age = 61, q = 0.5, reason = "A test." }]
    """
    frame = by_sex("m", exposure=1e6, deaths=1e6 * Q, deaths_accident=1e5 * Q)
    derivation = study(steps, e=("experience", frame, INITIAL))
    assert derivation.outcome("rounded").table.frame.select(pl.col("q").is_between("q_lower", "q_upper").all()).item()
    corrected = derivation.outcome("corrected").table.frame
    assert corrected.filter(pl.col("q_cause").is_null(), pl.col("q_others").is_null())["age"].to_list() == [61]


@pytest.mark.parametrize(("sexes", "lives"), [(WITH_TOTAL, 3), ({"m": 1, "f": 2, "u": 1}, 4)])
def test_a_total_of_the_sexes_counts_once_and_lives_of_unknown_sex_count_too(step, sexes, lives):
    sources = {"e": ("experience", by_sex(sexes, year=2020, exposure=1000, deaths=1000 * Q), INITIAL)}
    sources["t"], deaths = ("period", by_sex("u", q=Q)), pytest.approx(lives * 1000 * Q.sum())
    compared = 'method = "actual_expected"; input = "e"; reference = "t"'
    assert step(f'{compared}; by = ["year"]', **sources).table.frame["deaths"].item() == deaths
    outcome = step(compared, **sources)
    assert (outcome.findings["total"]["deaths"], outcome.table.sexes) == (deaths, ["m", "f", "u"])
    assert step('method = "aggregate"; input = "e"', **sources).findings["deaths"] == deaths
    pooled = step('method = "aggregate"; input = "e"; pool_sexes = true', **sources).table
    assert (pooled.sexes, pooled.meta["year"]) == (["u"], 2020)
    assert pooled.at(AGES, "deaths") == pytest.approx(lives * 1000 * Q)
    proof = 'method = "adequacy"; input = "t"; second_order = "t"; portfolio = "e"; cover = "death"'
    assert step(proof, **sources).table.frame["expected"].item() == deaths
    margin = step('method = "fluctuation_margin"; input = "t"; portfolio = "e"; ages = [60, 99]; share = 1', **sources)
    assert margin.findings["margin"] == pytest.approx(1.644854 * np.sqrt(Q @ (1 - Q) / (lives * 1000)) / Q.sum())


def test_lives_without_a_sex_do_not_count_as_men_and_again_as_women(step):
    sources = {"t": ("period", by_sex("mf", age=np.append(AGES, 100), q=np.append(Q, 1)))}
    sources["p"] = ("portfolio", by_sex("u", lives=100))
    reserve = 'method = "annuity_reserve"; input = "t"; portfolio = "p"; interest = 0.01'
    proof = 'method = "adequacy"; input = "t"; second_order = "t"; portfolio = "p"; cover = "death"; sexes = ["m", "f"]'
    for keys in (reserve, proof):
        with pytest.raises(TafelwerkError, match="count once for each"):
            step(keys, **sources)
    assert step(f'{reserve}; sexes = ["f"]', **sources).findings["f"]["amount"] == 4000


def test_a_population_counts_once(step):
    series = ("population", by_sex(WITH_TOTAL, year=2020, exposure=1000, deaths=10))
    assert step('method = "death_rates"; deaths = "p"; exposure = "p"', p=series).findings["deaths"] == 3 * 400
    keys = 'method = "fluctuation_margin"; input = "t"; portfolio = "p"; ages = [60, 99]; share = 0.1'
    table = ("period", by_sex("mfu", q=Q))
    with pytest.raises(TafelwerkError, match="total of men and women"):
        step(keys, t=table, p=series)
    assert step(f'{keys}; sexes = ["m", "f"]', t=table, p=series).findings["lives"] == {"m": 4000, "f": 8000}
    stocks = ("stocks", pl.concat(by_sex(WITH_TOTAL, year=year, lives=1000, deaths=10) for year in (2019, 2020)))
    assert step('method = "hardy_exposure"; input = "k"', k=stocks).findings["deaths"] == 3 * 390


def test_the_rates_of_both_sexes_together_do_not_stand_in_for_a_missing_one():
    table, portfolio = Table("period", by_sex("mu", q=Q)), Table("portfolio", by_sex("f", lives=100))
    with pytest.raises(TafelwerkError, match="no rate for sex f"):
        adequacy(table, table, portfolio, "death")


def test_the_exposure_of_several_years_is_not_the_lives_of_one(step):
    sources = {"t": OPEN, "e": ("experience", by_sex("m", year=2013.5, exposure=4000, deaths=1), INITIAL)}
    for keys in ('"margin_by_age"; ages = [60, 99]', '"adequacy"; second_order = "t"; cover = "death"'):
        keys = f'input = "t"; portfolio = "e"; method = {keys}'
        with pytest.raises(TafelwerkError, match="Give `lives`"):
            step(keys, **sources)
        assert step(f"{keys}; lives = 40_000", **sources).table.frame.height


@pytest.mark.parametrize(("basis", "start"), [("last_birthday", 0), ("nearest_birthday", -0.5)])
def test_gompertz_makeham_knows_initial_exposure_and_the_age_basis(step, basis, start):
    q = -np.expm1(-HAZARD * np.exp(start / 10))
    source = ("experience", by_sex("m", exposure=1e7, deaths=1e7 * q), INITIAL, f'age_basis = "{basis}"')
    outcome = step('method = "gompertz_makeham"; input = "e"; r = 0; s = 2; blend_ages = [100, 120]', e=source)
    # The fit takes the force in mid-year for its integral, which is 0.04 % more.
    assert_allclose(outcome.table.at(AGES), q, rtol=1e-3)
    assert_allclose(outcome.findings["m"]["b"], [np.log(2e-5) + 7, 5], atol=2e-3)
    assert outcome.table.at([120]) == 1


@pytest.mark.parametrize("column", ["initial_exposure", "amount_exposure"])
def test_a_blank_count_is_not_summed_as_zero(step, column):
    counts = {"exposure": 90, "initial_exposure": 91, "deaths": 2, "amount_exposure": 900, "amount_deaths": 20}
    frame = by_sex("m", **counts).with_columns(pl.when(pl.col("age") != 70).then(column))
    with pytest.raises(TafelwerkError, match=f"'{column}' is blank at age 70"):
        keys = 'method = "actual_expected"; input = "e"; reference = "t"'
        step(keys, t=OPEN, e=("experience", frame, 'exposure = "central"'))


def test_a_reference_that_may_count_ages_differently_is_pointed_out(step):
    keys = 'method = "actual_expected"; input = "e"; reference = "t"'
    nearest = 'age_basis = "nearest_birthday"\n'
    source = ("experience", by_sex("m", exposure=1000, deaths=1000 * Q), INITIAL, nearest)
    assert "half a year older" in step(keys, e=source, t=OPEN).findings["note"]
    assert "note" not in step(keys, e=source, t=(*OPEN, nearest)).findings


def test_credibility_by_amounts_takes_a_file_of_initial_exposure(step):
    amounts = {"amount_exposure": 5e6, "amount_deaths": 5e6 * Q * 0.7, "amount_squared_exposure": 25e6}
    source = ("experience", by_sex("m", exposure=1e6, deaths=1e6 * Q, **amounts), INITIAL)
    keys = 'method = "limited_fluctuation"; input = "e"; reference = "t"; weight = "amounts"'
    assert_allclose(step(keys, e=source, t=OPEN).table.at(AGES), 0.7 * Q)


def test_leaving_a_cause_out_leaves_no_negative_exposure(step):
    source = ("experience", by_sex("m", exposure=0.1, initial_exposure=0.3, deaths=1, deaths_accident=1))
    keys = 'method = "experience_by_cause"; input = "e"; cause = "accident"; part = "others"'
    assert_allclose(step(keys, e=(*source, 'exposure = "central"')).table.frame["exposure"], 0.15)


def test_the_pooled_policy_year_is_neither_split_nor_made_up():
    frame = pl.concat(by_sex("m", policy_year=year, exposure=1e4, deaths=1e4 * HAZARD) for year in (1, 2, 3, 4))
    experience = Table("experience", frame, meta={"exposure": "central", "select": 3})
    with pytest.raises(TafelwerkError, match="from 4, so they cannot end at 10"):
        aggregate(experience, where={"policy_year": (3, 10)})
    with pytest.raises(TafelwerkError, match="from 4, so no band can start later"):
        actual_expected(experience, Table(*OPEN), by=["policy_year"], bands={"policy_year": [3, 11]})
    for last in (4, 126):
        assert aggregate(experience, where={"policy_year": (3, last)}).findings["exposure"] == 8e5
    early = Table("experience", frame.filter(pl.col("policy_year") < 4), meta=experience.meta)
    assert select_graduation(experience).checks["selection"].passed
    assert "no exposure reaches policy year 4" in select_graduation(early).checks["selection"].message
    assert not select_graduation(early).checks["selection"].passed


def test_ultimate_rates_may_start_later_than_select_ones(step):
    frame = pl.concat([by_sex("m", policy_year=1, q=Q / 2), by_sex("m", policy_year=2, q=Q).tail(-1)])
    assert_allclose(step('method = "select_rates"; input = "t"', t=("select", frame)).table.frame["q"], Q[1:])
    entered = step('method = "select_rates"; input = "t"; entry_age = 60', t=("select", frame)).table
    assert_allclose(entered.frame["q"], [Q[0] / 2, *Q[1:]])


def test_a_year_of_two_digits_is_refused(step):
    trend = ("trend", by_sex("m", F=0.02))
    with pytest.raises(TafelwerkError, match="base_year = 95"):
        step('method = "apply_trend"; input = "t"; trend = "f"; year = 2020; base_year = 95', t=OPEN, f=trend)
