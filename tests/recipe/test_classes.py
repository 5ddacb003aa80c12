"""`per` gives a table for each class, and later steps inherit it."""

import numpy as np
import polars as pl
import pytest
from grammar import AGES, BY_SMOKER, INITIAL, PERIOD, SELECT, by_hand, deaths, rate, rates, rows
from numpy.testing import assert_allclose

from tafelwerk import TafelwerkError

CELLS = deaths(smoker=["no", "yes"], year=[2020, 2021])
EXPERIENCE = ("experience", CELLS, INITIAL, BY_SMOKER)
CRUDE = '[steps.crude]\nmethod = "crude_rates"\ninput = "e"\nper = ["smoker"]\n'
FIRST_ORDER = """
    [steps.second_order]
    method = "whittaker_henderson"
    input = "crude"
    order = 3
    smoothing = 0.5
    [steps.fluctuation]
    method = "fluctuation_margin"
    input = "second_order"
    portfolio = "e"
    ages = [50, 90]
    lives = 8200
    [steps.first_order]
    method = "add_margins"
    input = "second_order"
    cover = "death"
    fluctuation = "fluctuation"
    error = 0.1
"""


def test_one_recipe_gives_first_order_tables_for_smokers_and_non_smokers(study):
    derivation = study(CRUDE + FIRST_ORDER, e=EXPERIENCE)
    table, third = derivation.outcome("first_order").table, np.diff(np.eye(41), 3, axis=0)
    assert (table.keys, table.meta["per"]) == (("sex", "age", "smoker"), ["smoker"])
    for smoker in ("no", "yes"):
        raw = [[np.mean([rate(s, x, smoker=smoker, year=t) for t in (2020, 2021)]) for x in AGES] for s in "mf"]
        q = np.linalg.solve(np.eye(41) + 41 * 0.5 * third.T @ third, np.transpose(raw)).T
        margin = 1.6448536269514722 * np.sqrt(100 * (q * (1 - q)).sum()) / (100 * q.sum())
        for sex, second_order in zip("mf", q, strict=True):
            assert_allclose(table.where(sex=sex, smoker=smoker).at(AGES), second_order * (1 + margin) * 1.1, rtol=1e-9)
        found = derivation.outcome("fluctuation").findings["by_class"][f"smoker = {smoker}"]
        assert found["margin"] == pytest.approx(margin)


def test_a_check_says_which_class_fails(study):
    bent = CELLS.with_columns(pl.when(smoker="yes", sex="f", age=70).then(0.0).otherwise("deaths").alias("deaths"))
    check = '[checks.rises]\ncheck = "monotone"\ninput = "crude"\ncolumn = "q"'
    found = study(CRUDE + check, e=("experience", bent, INITIAL, BY_SMOKER)).check("rises")
    assert found.message.startswith("Women, smoker = yes: 1 of 41 values fall. Men, smoker = no: 0 of")
    assert [(row["sex"], row["smoker"], row["age"]) for row in found.offending] == [("f", "yes", 70)]


def test_rates_without_the_column_serve_every_class(study):
    steps = '[steps.c]\nmethod = "limited_fluctuation"\ninput = "e"\nreference = "r"\nper = ["smoker"]'
    table = (
        study(steps, e=("experience", deaths(0.9, smoker=["no", "yes"]), INITIAL, BY_SMOKER), r=PERIOD)
        .outcome("c")
        .table
    )
    assert_allclose(*by_hand(table, lambda **cell: 0.9 * rate(**cell)))


def test_lives_without_the_column_serve_no_class(study):
    steps = CRUDE + FIRST_ORDER.replace('portfolio = "e"', 'portfolio = "p"')
    derivation = study(steps, e=EXPERIENCE, p=("portfolio", rows(lambda sex, age: {"lives": 100})))
    with pytest.raises(TafelwerkError, match="'p' is not by smoker, so its lives would count once for each class"):
        derivation.outcome("fluctuation")


@pytest.mark.parametrize("per", ["", "per = []"])
def test_each_class_meets_its_own_reference(study, per):
    steps = f'[steps.a]\nmethod = "actual_expected"\ninput = "e"\nreference = "r"\n{per}'
    e = ("experience", deaths(0.8, smoker=["no", "yes"]), INITIAL, BY_SMOKER)
    table = study(steps, e=e, r=("period", rates(smoker=["no", "yes"]), BY_SMOKER)).outcome("a").table
    assert_allclose(table.frame["ratio"], [0.8] * (2 if per else 4))


def test_a_class_that_the_reference_lacks_is_named(study):
    steps = '[steps.a]\nmethod = "actual_expected"\ninput = "e"\nreference = "r"\nper = ["smoker"]'
    with pytest.raises(TafelwerkError, match="'r' has no rows for smoker = yes, only for smoker = Y; smoker = no"):
        study(steps, e=EXPERIENCE, r=("period", rates(smoker=["no", "Y"]), BY_SMOKER)).outcome("a")


def test_a_class_that_is_summed_away_is_noted(study):
    steps = """
        [steps.kept]
        method = "aggregate"
        input = "e"
        per = ["smoker"]
        [steps.inherited]
        method = "aggregate"
        input = "kept"
        [steps.summed]
        method = "crude_rates"
        input = "kept"
        per = []
        [steps.too_late]
        method = "whittaker_henderson"
        input = "summed"
        smoothing = 1
        per = ["smoker"]
    """
    derivation, log = study(steps, e=EXPERIENCE), []
    derivation.log = log.append
    assert derivation.outcome("inherited").table.keys == ("sex", "age", "smoker")
    assert log == []
    assert "per" not in derivation.outcome("summed").table.meta
    assert log == ["summed: This step sums 'kept' over smoker, so its table is for those classes together."]
    with pytest.raises(TafelwerkError, match="`per` names 'smoker', but no input is by that"):
        derivation.outcome("too_late")


def test_a_thin_class_is_named_and_can_be_left_out_as_the_error_says(study):
    cells = pl.concat([CELLS, deaths(0.0, 3.0, smoker=["unknown"], year=[2020])])
    e = ("experience", cells, INITIAL, BY_SMOKER)
    steps = '[steps.g]\nmethod = "automatic_graduation"\ninput = "kept"\n'
    kept = '[steps.kept]\nmethod = "aggregate"\ninput = "e"\nper = ["smoker"]\n'
    with pytest.raises(
        TafelwerkError, match=r"class smoker = unknown: sex m: there are no deaths.*same `per`.*`where\.smoker`"
    ):
        study(steps + kept, e=e).outcome("g")
    table = study(steps + kept + 'where.smoker = ["no", "yes"]', e=e).outcome("g").table
    assert set(table.frame["smoker"]) == {"no", "yes"}


@pytest.mark.parametrize(
    ("per", "message"),
    [
        ('["smokr"]', "`per` names 'smokr', but no source of this step is by that.*Did you mean 'smoker'"),
        ('["age"]', "classes besides sex and age"),
        ('"smoker"', "valid array"),
    ],
)
def test_a_wrong_per_is_refused_on_loading(study, per, message):
    with pytest.raises(TafelwerkError, match=message):
        study(CRUDE.replace('["smoker"]', per), e=EXPERIENCE)


def test_hundreds_of_classes_are_refused(study):
    e = ("experience", deaths(age=[50], smoker=range(300)), INITIAL, BY_SMOKER)
    with pytest.raises(TafelwerkError, match="300 classes by smoker, and the limit is 100"):
        study(CRUDE, e=e).outcome("crude")


@pytest.mark.parametrize("name", ["smoker", "*", 'it\'s "x"'])
def test_two_columns_odd_names_and_a_class_of_one_sex(study, name):
    cells = (
        deaths(smoker=["no", "yes"])
        .join(pl.DataFrame({"product": [1, 2]}), how="cross")
        .filter(~((pl.col("product") == 2) & (pl.col("sex") == "m")))
    )
    cells = cells.with_columns(pl.col("smoker").replace("no", "n, = '"))
    cells.columns = [name if column == "smoker" else column for column in cells.columns]
    keys = f"['''{name}''', 'product']"
    steps = CRUDE.replace('["smoker"]', keys) + FIRST_ORDER
    frame = study(steps, e=("experience", cells, INITIAL, f"keys = {keys}\n")).outcome("first_order").table.frame
    assert frame[:, ["sex", name, "product"]].n_unique() == 6
    assert frame.height == 6 * 41


def test_a_method_that_compares_classes_gets_them_all(study):
    steps = """
        [steps.kept]
        method = "aggregate"
        input = "e"
        per = ["smoker"]
        [steps.each]
        method = "buhlmann_straub"
        input = "e"
        reference = "r"
        over = "smoker"
        [steps.one]
        method = "buhlmann_straub"
        input = "kept"
        reference = "r"
        over = "smoker"
        group = "yes"
    """
    derivation = study(steps, e=EXPERIENCE, r=PERIOD)
    each, one = (derivation.outcome(name).table for name in ("each", "one"))
    assert each.where(smoker="yes").frame.drop("smoker").equals(one.frame)
    assert each.meta["per"] == ["smoker"]
    assert "per" not in one.meta


def test_a_class_of_men_has_no_part_in_a_table_for_women(study):
    e = ("experience", CELLS.remove(sex="f", smoker="yes"), INITIAL, BY_SMOKER)
    table = study(CRUDE + 'sexes = ["f"]', e=e).outcome("crude").table
    assert table.frame.select("sex", "smoker").unique().rows() == [("f", "no")]


def test_one_first_order_table_is_held_against_each_class(study):
    check = '[checks.covers]\ncheck = "prudent"\ninput = "r"\nsecond_order = "second_order"\ncover = "death"'
    found = study(
        CRUDE + FIRST_ORDER + check, e=EXPERIENCE, r=("period", rates(birth_year=[1925]).drop("birth_year"))
    ).check("covers")
    assert {row["smoker"] for row in found.offending} == {"yes"}
    assert "Men, smoker = no: 0 of 41" in found.message


def test_the_axis_of_a_reference_is_no_class(step):
    e = ("experience", deaths(policy_year=[1, 2, 3]), INITIAL)
    with pytest.raises(TafelwerkError, match="along which 'r' runs already"):
        step('method = "brass"; input = "e"; reference = "r"; per = ["policy_year"]', e=e, r=SELECT)


OWN = """
from typing import Annotated
from tafelwerk import Input, Result, Table, method

@method("period")
def halved(input: Annotated[Table, Input("crude")]):
    return Result({"age": input.ages, "q": input.at(input.ages) / 2})

@method("values")
def quoted(input: Annotated[Table, Input("period")], per: float = 1):
    return Result({"q": [per * input.frame["q"].sum()]})
"""


def test_a_users_method_runs_for_each_class_and_keeps_its_own_per(study, tmp_path):
    (tmp_path / "methods").mkdir()
    (tmp_path / "methods" / "mine.py").write_text(OWN)
    steps = """
        [steps.half]
        method = "halved"
        input = "crude"
        [steps.own]
        method = "quoted"
        input = "half"
        per = 1000
        [steps.whole]
        method = "quoted"
        input = "r"
    """
    e = ("experience", deaths(smoker=["no", "yes"]), INITIAL, BY_SMOKER)
    derivation = study(CRUDE + steps, e=e, r=("period", rates(smoker=["no", "yes"]), BY_SMOKER))
    assert_allclose(*by_hand(derivation.outcome("half").table, lambda **cell: rate(**cell) / 2))
    assert_allclose(
        *by_hand(derivation.outcome("own").table, lambda **cell: 500 * sum(rate(age=x, **cell) for x in AGES))
    )
    # Without `per`, a user's method gets a table with further keys whole.
    assert derivation.outcome("whole").table.keys == ("sex",)
