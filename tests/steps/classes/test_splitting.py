import numpy as np
import polars as pl
import pytest
from grammar import AGES, BY_SMOKER, GENERATION, PERIOD, SELECT, by_hand, rate, rates
from grammar import rows as grid
from support import PUBLIC

from tafelwerk import TafelwerkError

BY_AGE = 'keys = ["age"]\n'
FIRST_ORDER = """
[steps.aggregate]; method = "add_margins"; input = "table"; cover = "death"; error = 0.34; decimals = 6
[steps.rounded]; method = "rounding"; input = "split"; decimals = 6
[steps.loaded]; method = "add_margins"; input = "rounded"; cover = "death"; error = 0.45
[steps.first]; method = "cap_rates"; input = "loaded"; at_most = "aggregate"; over = "smoker"; classes = ["no"]
[checks.before]; check = "class_order"; input = "loaded"; aggregate = "aggregate"
[checks.after]; check = "class_order"; input = "first"; aggregate = "aggregate"
"""


@pytest.fixture
def split(study):
    def build(keys, more="", table=PERIOD, **sources):
        steps = f'[steps.split]; method = "split_classes"; input = "table"; {keys}\n{more}'
        return study(steps.replace("; ", "\n"), table=table, **sources)

    return build


def period(q, first=40):
    return "period", pl.DataFrame({"sex": "m", "age": range(first, first + len(q)), "q": q})


def test_a_man_of_forty_in_dav_2008_t(split):
    table = split("share = 0.311; ratio = 2.3", table=period([0.000971])).outcome("split").table
    assert table.frame["q"].round(6).to_list() == [0.000691, 0.001590]
    assert table.frame["smoker"].to_list() == ["no", "yes"] and table.meta["per"] == ["smoker"]


@pytest.mark.parametrize("table", [PERIOD, SELECT, GENERATION], ids=lambda table: table[0])
def test_knots_figures_and_sexes_on_any_kind(split, table):
    def true(smoker, **cell):
        share = 0.2 if cell["sex"] == "f" else np.interp(cell["age"], [60, 80], [0.4, 0.1])
        ratio = 3 - cell["age"] / 50
        return rate(**cell) / (1 - share + share * ratio) * (ratio if smoker == "yes" else 1)

    figures = "values", pl.DataFrame({"age": AGES, "ratio": [3 - age / 50 for age in AGES]}), BY_AGE
    keys = 'share.m = [[60, 0.4], [80, 0.1]]; share.f = 0.2; ratio = "figures"'
    made = split(keys, FIRST_ORDER.replace("decimals = 6", "decimals = 12"), table, figures=figures)
    ours, wanted = by_hand(made.outcome("split").table, true)
    assert len(ours) == 2 * table[1].height and ours == pytest.approx(wanted)

    def first(smoker, **cell):
        return min(1.45 * true(smoker, **cell), 1.34 * rate(**cell) if smoker == "no" else 1)

    ours, wanted = by_hand(made.outcome("first").table, first)
    assert made.outcome("first").table.kind == table[0] and ours == pytest.approx(wanted)
    assert made.check("before").blocks and "smoker = no lies above the aggregate" in made.check("before").message
    assert made.check("after").passed


def test_the_mix_gives_the_aggregate_back_also_near_one(split, failed):
    q = np.append(np.sort(np.random.default_rng(1).uniform(0.2, 0.95, 20)), 1)
    outcome = split("share = 0.25; ratio = 2", table=period(q, 100)).outcome("split")
    no, yes = (outcome.table.where(smoker=name).frame["q"].to_numpy() for name in ("no", "yes"))
    assert 0.75 * no + 0.25 * yes == pytest.approx(q) and no[-1] == yes[-1] == yes.max() == 1
    capped = f"{100 + np.argmax(q > 0.625)}-119"
    assert outcome.findings["m"]["capped_ages"] == capped and capped in outcome.notes[0] and failed(outcome) == {}


def test_a_ratio_below_one_is_out_of_order(split, failed):
    message = failed(split("share = 0.3; ratio = [[50, 2], [90, 0.8]]").outcome("split"))["classes_in_order"]
    assert "smoker = no lies above the aggregate at age 84-90" in message


def test_a_second_split_keeps_the_first(split):
    more = """[steps.again]; method = "split_classes"; input = "split"; share = 0.5; ratio = 3; key = "risk"
    classes = ["preferred", "standard"]
    [steps.capped]; method = "cap_rates"; input = "again"; at_most = "table"; over = "risk"; classes = ["standard"]
    [checks.order]; check = "class_order"; input = "again"; over = "risk"; classes = ["preferred", "standard"]
    aggregate = "split"
    [checks.reversed]; check = "class_order"; input = "again"; classes = ["yes", "no"]"""
    made = split("share = 0.5; ratio = 4", more)

    def true(smoker, risk, **cell):
        factor = {"no": 0.4, "yes": 1.6}[smoker] * {"preferred": 0.5, "standard": 1.5}[risk]
        return rate(**cell) * (min(factor, 1) if risk == "standard" else factor)

    ours, wanted = by_hand(made.outcome("capped").table, true)
    assert ours == pytest.approx(wanted) and made.outcome("capped").table.meta["per"] == ["smoker", "risk"]
    assert made.check("order").passed and not made.check("reversed").passed


def figures(ages=AGES, **columns):
    return "values", grid(lambda **cell: columns, age=ages), 'keys = ["sex", "age"]'


@pytest.mark.parametrize(
    ("keys", "sources", "said"),
    [
        ("share = 31.1; ratio = 2", {}, "such as 0.311 for 31.1 %"),
        ("share = [[50, 31.1]]; ratio = 2", {}, "such as 0.311 for 31.1 %"),
        ("share = 0.3; ratio = 230", {}, "such as 2.3 for 230 %"),
        ("share = [[60, 0.3], [50, 0.2]]; ratio = 2", {}, "youngest first"),
        ("share.m = 0.3; ratio = 2", {}, "not for f"),
        ('share = "given"; ratio = 2', {"given": figures(share=31.1)}, "at age 50-90: a share is a fraction"),
        ('share = "given"; ratio = 2', {"given": figures(range(50, 80), share=0.3)}, "no share at age 80-90"),
        ('share = "given"; ratio = "given"', {"given": figures(share=0.3)}, "no numbers under 'ratio'"),
        ('share = 0.3; ratio = 2; key = "age"', {}, "cannot be the `key`"),
        ('share = 0.3; ratio = 2; classes = ["a", "a"]', {}, "different names"),
        ("share = 0.3; ratio = 2", {"table": ("period", rates(smoker=["no", "yes"]), BY_SMOKER)}, "by smoker already"),
    ],
)
def test_bad_input(split, keys, sources, said):
    with pytest.raises(TafelwerkError, match=said):
        split(keys, **sources).outcome("split")


def test_a_mistyped_class_is_never_passed_over(split):
    more = (
        FIRST_ORDER.replace('["no"]', '["non"]')
        + '[checks.typo]; check = "class_order"; input = "split"; over = "smokes"'
    )
    made = split("share = 0.3; ratio = 2", more)
    with pytest.raises(TafelwerkError, match=r"no class smoker = 'non'\. Did you mean 'no'"):
        made.outcome("first")
    with pytest.raises(TafelwerkError, match="Did you mean 'smoker'"):
        made.check("typo")


@pytest.mark.public_data
def test_the_published_tables_for_smokers_and_non_smokers(split):
    lines = (PUBLIC / "tables/Germany_Endowments_DAV2008T.csv").read_text(encoding="utf-8").splitlines()[5:]
    numbers = np.array([[float(c.strip("%")) / 100 ** ("%" in c) for c in line.split(",")] for line in lines])
    names = ["age", "share", "ratio", "factor", "q", "no", "yes", "first", "first_no", "first_yes"]
    halves = {"m": numbers[:, :10], "f": numbers[:, 10:]}
    printed = pl.concat(
        pl.DataFrame(half, names, orient="row").with_columns(sex=pl.lit(sex)) for sex, half in halves.items()
    )
    printed = printed.cast({"age": pl.Int64}).sort("sex", "age")
    given = "values", printed.select("sex", "age", "share", "ratio"), 'keys = ["sex", "age"]'
    made = split(
        'share = "given"; ratio = "given"; factor_decimals = 6',
        FIRST_ORDER,
        ("period", printed.select("sex", "age", "q")),
        given=given,
    )
    assert printed.height == 244 and made.check("after").passed and not made.check("before").passed
    for step, prefix in [("split", ""), ("first", "first_")]:
        for name in ("no", "yes"):
            ours = made.outcome(step).table.where(smoker=name).frame["q"].to_numpy()
            assert ours == pytest.approx(printed[prefix + name].to_numpy(), abs=5e-7 + 1e-15)
