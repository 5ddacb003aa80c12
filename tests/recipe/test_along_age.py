"""A step that acts along age takes every kind, once for each policy year or year of birth."""

import numpy as np
import polars as pl
import pytest
from grammar import AGES, BY_SMOKER, GENERATION, PERIOD, SELECT, by_hand, rate, rates, rows
from numpy.testing import assert_allclose

from tafelwerk import TafelwerkError

TREND = ("trend", rows(lambda sex, age: {"F": 0.03 - 0.0005 * (age - 50) + 0.002 * (-1) ** age}))


def test_a_first_order_unisex_select_table(study, failed):
    steps = """
        [steps.mixed]
        method = "unisex"
        input = "t"
        male_share = 0.7
        age = 50
        [steps.first_order]
        method = "add_margins"
        input = "mixed"
        cover = "death"
        fluctuation = 0.1
        error = 0.2
        [steps.closed]
        method = "close"
        input = "first_order"
    """

    def mixed(sex, policy_year, age):
        men, women = (np.prod([1 - rate(s, x, policy_year) for x in range(50, age)]) for s in "mf")
        share = 0.7 * men / (0.7 * men + 0.3 * women)
        q = share * rate("m", age, policy_year) + (1 - share) * rate("f", age, policy_year)
        return 1.32 * q if age <= 90 else 1

    derivation = study(steps, t=SELECT)
    table = derivation.outcome("closed").table
    assert (table.kind, table.sexes, table.frame.height) == ("select", ["u"], 3 * 42)
    assert_allclose(*by_hand(table, mixed), rtol=1e-12)
    assert derivation.outcome("first_order").findings["u"]["total_margin"] == pytest.approx(0.32)
    assert not failed(derivation.outcome("first_order"))


def test_a_smoothed_trend(study):
    steps = '[steps.s]\nmethod = "whittaker_henderson"\ninput = "t"\norder = 2\nsmoothing = 0.5'
    table = study(steps, t=TREND).outcome("s").table
    second = np.diff(np.eye(41), 2, axis=0)
    raw = TREND[1].filter(sex="m")["F"].to_numpy()
    assert table.kind == "trend"
    assert_allclose(table.where(sex="m").at(AGES, "F"), np.linalg.solve(np.eye(41) + 41 * 0.5 * second.T @ second, raw))


ALONG_AGE = [
    'method = "add_margins"; input = "t"; cover = "survival"; fluctuation = "margin"; error = 0.1; decimals = 7',
    'method = "apply_factors"; input = "t"; factors = [[55, 0.7], [80, 1.1]]',
    'method = "rounding"; input = "t"; decimals = 4',
    'method = "close"; input = "t"; age = 85',
    'method = "splice"; segments = [["p", 50, 59], ["t", 60, 80], ["p", 81, 90]]',
    'method = "monotone_envelope"; input = "t"; direction = "rising"; side = "above"',
    'method = "bridge"; input = "t"; age_ranges = [[55, 65]]',
    'method = "regression_line"; input = "t"; fit_ages = [60, 80]; ages = [50, 60]',
    'method = "extend"; input = "t"; ages = [45, 95]',
    'method = "unisex"; input = "t"; male_share = 0.4; age = 65',
    'method = "one_sex_for_all"; input = "t"; sex = "f"',
    'method = "whittaker_henderson"; input = "t"; smoothing = { m = 0.1, f = 2 }',
    'method = "kannisto_tail"; input = "t"; fit_ages = [80, 90]; ages = [91, 110]',
    'method = "continue_in_ratio"; input = "t"; reference = "p"; age = 70',
]


@pytest.mark.parametrize("keys", ALONG_AGE, ids=lambda keys: keys.split('"')[1])
@pytest.mark.parametrize(
    ("kind", "axis", "values"),
    [
        ("select", "policy_year", [1, 2]),
        ("generation", "birth_year", [1949, 1950]),
        ("period", "smoker", ["no", "yes"]),
    ],
)
def test_each_part_gets_what_it_would_get_as_a_period_table(study, keys, kind, axis, values):
    frame = rates(**{axis: values})
    frame = frame.with_columns(q=frame["q"] * np.random.default_rng(1).uniform(0.8, 1.2, frame.height))
    steps = (
        "[steps.whole]\n"
        + keys.replace("; ", "\n")
        + "\n[steps.part]\n"
        + keys.replace("; ", "\n").replace('"t"', '"one"')
    )
    derivation = study(
        steps,
        t=(kind, frame, BY_SMOKER * (axis == "smoker")),
        one=("period", frame.filter(pl.col(axis) == values[1]).drop(axis)),
        p=PERIOD,
        margin=("margin", rows(lambda sex, age: {"margin": age / 500})),
    )
    whole, part = (derivation.outcome(name).table for name in ("whole", "part"))
    assert whole.kind == kind
    assert whole.frame.height == 2 * part.frame.height
    assert whole.where(**{axis: values[1]}).frame.select(part.frame.columns).equals(part.frame)


def test_a_shorter_select_period_goes_on_with_its_ultimate_rates(step):
    short = rates(policy_year=[1, 2]).with_columns(pl.col("q") * 1.5)
    table = step('method = "splice"; segments = [["a", 50, 69], ["b", 70, 90]]', a=("select", short), b=SELECT).table
    assert_allclose(
        *by_hand(
            table,
            lambda sex, policy_year, age: (
                rate(sex, age, policy_year) if age > 69 else 1.5 * rate(sex, age, min(policy_year, 2))
            ),
        )
    )
    assert table.frame.height == 2 * 3 * 41


def test_select_years_that_end_early_are_not_closed(step):
    ragged = SELECT[1].filter((pl.col("policy_year") == 3) | (pl.col("age") <= 70))
    table = step('method = "close"; input = "t"', t=("select", ragged)).table
    assert table.frame.filter(q=1).select("policy_year", "age").rows() == [(3, 91)] * 2


def test_a_policy_year_that_begins_late_has_the_stated_mix_at_its_first_age(step):
    ragged = SELECT[1].filter(pl.col("age") >= 49 + pl.col("policy_year"))
    outcome = step('method = "unisex"; input = "t"; male_share = 0.7; age = 51', t=("select", ragged))
    stated = outcome.table.frame.filter((pl.col("male_share") - 0.7).abs() < 1e-12)
    assert stated.select("policy_year", "age").rows() == [(1, 51), (2, 51), (3, 52)]
    assert "at their own first age" in outcome.notes[0]


def test_trends_are_spliced_and_a_jump_between_them_warns(step, failed):
    low, high = (("trend", rows(lambda sex, age, F=F: {"F": F})) for F in (-0.001, 0.02))
    outcome = step('method = "splice"; segments = [["a", 50, 69], ["b", 70, 90]]', a=low, b=high)
    assert outcome.table.where(sex="f").at([69, 70], "F").tolist() == [-0.001, 0.02]
    assert "smooth_joins" in failed(outcome)


def test_a_check_names_the_cohorts_at_fault(step):
    outcome = step('method = "add_margins"; input = "t"; cover = "death"; decimals = 4', t=GENERATION)
    [prudent] = [check for check in outcome.checks if check.name == "prudent"]
    assert prudent.blocks
    assert prudent.message.startswith("Men, birth_year = 1920: ")
    assert len(prudent.message) < 1000
    assert {"sex", "birth_year", "age"} <= prudent.offending[0].keys()


def test_an_error_names_the_policy_year(step):
    ragged = SELECT[1].filter((pl.col("policy_year") != 2) | (pl.col("age") > 50))
    with pytest.raises(TafelwerkError, match=r"sex m: policy_year = 2: 't' has no q at age 50"):
        step('method = "bridge"; input = "t"; age_ranges = [[50, 60]]', t=("select", ragged))


OWN = """
from typing import Annotated
from tafelwerk import Input, Result, Table, method

@method("period")
def relative(input: Annotated[Table, Input("period")]):
    q = input.at(input.ages)
    return Result({"age": input.ages, "q": q - q[0]}, {"first": q[0]})

@method("same")
def height(input: Annotated[Table, Input("period", "select")]):
    return Result(input.frame, {"rows": input.frame.height})
"""


def test_a_users_method_acts_along_age_on_the_kinds_that_it_does_not_name(study, tmp_path):
    (tmp_path / "methods").mkdir()
    (tmp_path / "methods" / "mine.py").write_text(OWN)
    derivation = study(
        '[steps.a]\nmethod = "relative"\ninput = "t"\n[steps.b]\nmethod = "height"\ninput = "t"', t=SELECT
    )
    outcome = derivation.outcome("a")
    assert outcome.table.kind == "select"
    assert_allclose(
        *by_hand(outcome.table, lambda age, **cell: rate(age=age, **cell) - rate(age=50, **cell)), atol=1e-15
    )
    assert outcome.findings["f"]["first"]["policy_year = 2"] == pytest.approx(rate("f", 50, 2))
    assert derivation.outcome("b").findings["m"] == {"rows": 3 * 41}
