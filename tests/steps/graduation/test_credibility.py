import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

from tafelwerk import Table, TafelwerkError
from tafelwerk.methods.credibility import buhlmann_straub, full_credibility
from tafelwerk.methods.unisex import unisex_rates
from tafelwerk.methods.valuation import annuity_due
from tafelwerk.steps.assembly.unisex import unisex
from tafelwerk.steps.graduation.credibility import limited_fluctuation

REFERENCE = pl.DataFrame({"sex": "u", "age": [50, 51, 52], "q": [0.01, 0.02, 1.0]})


def test_the_square_root_rule_by_lives_and_by_amounts():
    assert full_credibility() == pytest.approx(1082.2, abs=0.05)
    # Half of the lives have the amount 1 and half 3, so the mean square is 1.25 times the squared mean.
    cell = {"sex": "u", "age": [50], "exposure": 2e4, "initial_exposure": 2e4, "deaths": 120.0, "amount_deaths": 200.0}
    frame = pl.DataFrame({**cell, "amount_initial_exposure": 4e4, "amount_squared_initial_exposure": 1e5})
    experience = Table("experience", frame, meta={"exposure": "initial"})
    for weight, ratio, standard in (("lives", 0.6, 1082.2), ("amounts", 0.5, 1082.2 * 1.25)):
        factor = 1 + np.sqrt(120 / standard) * (ratio - 1)
        result = limited_fluctuation(experience, Table("period", REFERENCE), weight=weight)
        assert_allclose(result.columns["q"], [0.01 * factor, 0.02 * factor, 1], rtol=1e-5)
    with pytest.raises(TafelwerkError, match="no deaths at all"):
        limited_fluctuation(experience, Table("period", REFERENCE), fit_ages=(51, 51))


def test_buhlmann_straub_by_hand():
    # Means 1 and 1/3. Within: (3/2 + 1/3) / 5. Between: (7/4 - 11/30) / (16 - 130/16).
    fit = buhlmann_straub([[3, 2, 2, 0], [0, 2, 1, 0]], [[2, 2, 2, 1], [0, 4, 3, 2]])
    assert (fit.within_variance, fit.between_variance) == pytest.approx((11 / 30, 166 / 945))
    assert_allclose(fit.Z, [0.7703, 0.8117], atol=1e-4)
    assert fit.factor @ [7, 9] == pytest.approx(10)


def test_credibility_beats_both_the_own_ratio_and_the_collective():
    rng = np.random.default_rng(0)
    truth, expected = rng.gamma(25, 0.8 / 25, 3000), rng.uniform(5, 100, 3000)
    fit = buhlmann_straub(rng.poisson(truth * expected), expected)
    assert fit.between_variance == pytest.approx(0.8**2 / 25, rel=0.1)
    blended, own, pooled = (np.mean((guess - truth) ** 2) for guess in (fit.factor, fit.ratio, fit.collective))
    assert blended < 0.75 * min(own, pooled)


@pytest.mark.parametrize(("deaths", "factor"), [([60, 140], 1 - 0.4 * 31 / 32), ([79, 81], 0.8)])
def test_a_product_gets_its_table(study, failed, deaths, factor):
    steps = '[steps.c]\nmethod = "buhlmann_straub"\ninput = "e"\nreference = "r"\nover = "product"\ngroup = "term"'
    frame = pl.DataFrame({"age": 50, "product": ["term", "whole"], "exposure": 1e4, "deaths": deaths})
    e = ("experience", frame, 'exposure = "initial"\nkeys = ["product"]')
    outcome = study(steps, e=e, r=("period", REFERENCE)).outcome("c")
    assert_allclose(outcome.table.frame["q"], [0.01 * factor, 0.02 * factor, 1])
    assert ("groups_differ" in failed(outcome)) == (factor == 0.8)


def test_each_age_can_be_a_group(study):
    steps = '[steps.c]\nmethod = "buhlmann_straub"\ninput = "e"\nreference = "r"\nover = "age"'
    frame = pl.DataFrame({"age": [50, 51], "exposure": [1e4, 5e3], "deaths": [60, 140]})
    table = study(steps, e=("experience", frame, 'exposure = "initial"'), r=("period", REFERENCE)).outcome("c").table
    assert_allclose(table.frame["q"], [0.01 * (1 - 0.3875), 0.02 * (1 + 0.3875), 1])


def test_unisex_values_are_the_mean_of_the_sexes_in_the_mix_of_that_age():
    men = np.append(3e-5 * np.exp(0.095 * np.arange(20, 105)), 1)
    women = np.append(men[:-1] * 0.6, 1)
    q, share = unisex_rates(men, women, 0.7, position=45)
    assert share[45] == pytest.approx(0.7)
    assert (np.diff(share) < 0).all()
    assert_allclose(annuity_due(q, 0.02), share * annuity_due(men, 0.02) + (1 - share) * annuity_due(women, 0.02))
    assert q[-1] == 1


def test_women_go_on_alone_after_the_men_s_table_has_closed():
    frame = pl.DataFrame({"sex": [*"mmfff"], "age": [98, 99, 98, 99, 100], "q": [0.5, 1, 0.25, 0.5, 1]})
    assert_allclose(unisex(Table("period", frame), 0.5, 98).columns["q"], [0.375, 0.4 + 0.6 * 0.5, 1])
    with pytest.raises(TafelwerkError, match="for men and for women"):
        unisex(Table("period", REFERENCE), 0.5, 50)


def test_an_entry_age_passes_through_the_select_years(study):
    steps = """
        [steps.levels]
        method = "actual_expected"
        input = "e"
        reference = "r"
        by = ["policy_year"]
        [steps.factors]
        method = "selection_factors"
        input = "levels"
        [steps.select]
        method = "select_table"
        input = "r"
        factors = "factors"
        [steps.entry]
        method = "select_rates"
        input = "select"
        entry_age = 51
        [steps.ultimate]
        method = "select_rates"
        input = "select"
    """
    q = [0.01, 0.02, 0.03, 0.04, 0.05, 1]
    frame = pl.DataFrame({"age": 50, "policy_year": [1, 2, 3], "exposure": 1e4, "deaths": [45, 72, 90]})
    r = ("period", pl.DataFrame({"age": range(50, 56), "q": q}))
    derivation = study(steps, e=("experience", frame, 'exposure = "initial"'), r=r)
    assert_allclose(derivation.outcome("entry").table.frame["q"], [0.02 * 0.5, 0.03 * 0.8, 0.04, 0.05, 1])
    assert_allclose(derivation.outcome("ultimate").table.frame["q"], q)
