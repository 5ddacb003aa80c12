import numpy as np
import polars as pl
import pytest
import scipy
from grammar import CENTRAL, GENERATION, PERIOD, SELECT, by_hand, rate
from grammar import rows as grid
from risk_classes import MODEL, TRUTH, base_hazard, cells, experience, rows
from support import PUBLIC, derive

from tafelwerk import TafelwerkError
from tafelwerk.report.charts import plots
from tafelwerk.steps.classes.factors import risk_factors

KEYS = CENTRAL + 'keys = ["smoker", "product"]\n'
FULL = """factors = ["sex", "smoker", "product"]
    linear = ["year"]
    base = { sex = "f", smoker = "no", product = "endowment", year = 2020 }"""


@pytest.fixture
def model(study):
    """A study with the steps `factors` and `tables`."""

    def build(frame, keys, tables="", more="", source=KEYS, **sources):
        steps = f"""
        [steps.factors]
        method = "risk_factors"
        input = "data"
        {keys}
        [steps.tables]
        method = "class_tables"
        input = "factors"
        {tables}
        {more}"""
        return study(steps.replace("; ", "\n"), data=("experience", frame, source), **sources)

    return build


def test_two_classes_by_hand(model):
    frame = pl.DataFrame({"sex": "m", "age": 60, "smoker": ["no", "yes"], "exposure": [4e3, 1e3], "deaths": [40, 25]})
    made = model(frame, 'factors = ["smoker"]; level = 0.9', source=CENTRAL + 'keys = ["smoker"]')
    found = rows(made.outcome("factors").table.frame)
    reach = np.exp(1.6448536 * np.sqrt(1 / 40 + 1 / 25))
    chi_square = 2 * (40 * np.log(40 / 52) + 25 * np.log(25 / 13))
    figures = ("factor", "factor_lower", "factor_upper", "one_way", "deaths", "p_value")
    wanted = [2.5, 2.5 / reach, 2.5 * reach, 2.5, 25, scipy.stats.chi2.sf(chi_square, 1)]
    assert [found["smoker", "yes"][name] for name in figures] == pytest.approx(wanted)
    assert found["age", "60"]["factor_upper"] == pytest.approx(0.01 * np.exp(1.6448536 / np.sqrt(40)))
    assert made.outcome("factors").findings["tests"][0]["chi_square"] == pytest.approx(chi_square)
    table = made.outcome("tables").table
    assert table.frame.rows() == [
        ("m", "no", 60, pytest.approx(1 - np.exp(-0.01))),
        ("m", "yes", 60, pytest.approx(1 - np.exp(-0.025))),
    ]


def test_the_one_way_ratio_misleads_and_the_model_does_not(model, failed):
    frame = cells(20_000)
    made = model(frame, FULL + '; age_curve = "each_age"', "at.year = 2023")
    found = rows(made.outcome("factors").table.frame)
    assert {key: found[key]["factor"] for key in TRUTH} == pytest.approx(TRUTH)
    frame = frame.with_columns(expected=pl.col("exposure") * (pl.sum("deaths") / pl.sum("exposure")).over("age"))
    ratios = dict(frame.group_by("product").agg(pl.sum("deaths") / pl.sum("expected")).rows())
    assert found["product", "term"]["one_way"] == pytest.approx(ratios["term"] / ratios["endowment"])
    assert found["product", "term"]["one_way"] > 1 > found["product", "term"]["factor_upper"]
    assert failed(made.outcome("factors")) == {}

    def true(sex, age, smoker, product):
        factor = np.prod([TRUTH.get(key, 1) for key in [("sex", sex), ("smoker", smoker), ("product", product)]])
        return 1 - np.exp(-base_hazard(age) * factor * 0.98**3)

    table = made.outcome("tables").table
    ours, wanted = by_hand(table, true)
    assert len(ours) == 8 * 66 and ours == pytest.approx(wanted)
    assert table.meta == {"per": ["product", "smoker"], "year": 2023}


def test_bounds_hold_the_truth_and_sound_data_rarely_warn():
    held, warned = [], []
    for seed in range(60):
        result = risk_factors(experience(cells(1_500, seed, year=[2017, 2020, 2023])), **MODEL, level=0.8)
        found = rows(result.columns)
        held += [found[key]["factor_lower"] < true < found[key]["factor_upper"] for key, true in TRUTH.items()]
        warned += [not verdict.passed for verdict in result.checks.values()]
    # Three standard deviations of 240 draws.
    assert np.mean(held) == pytest.approx(0.8, abs=0.078) and sum(warned) <= 2


def test_a_term_without_effect_has_a_flat_p_value():
    p_values = []
    for seed in range(40):
        frame = cells(800, seed, year=[2020], age=range(50, 70), region=["a", "b", "c"])
        result = risk_factors(experience(frame), ["sex", "smoker", "product", "region"], age_curve="gompertz")
        p_values.append(rows(result.columns)["region", "a"]["p_value"])
    assert scipy.stats.kstest(p_values, "uniform").pvalue > 0.01


def test_a_smooth_curve_follows_a_hump_that_gompertz_misses(model, failed):
    frame = cells(100_000, 1)
    made = model(frame, FULL)
    women = made.outcome("tables").table.where(sex="f", smoker="no", product="endowment")
    assert women.at(women.ages) == pytest.approx(1 - np.exp(-base_hazard(women.ages)), rel=0.15)
    assert failed(made.outcome("factors")) == {}
    assert "along age" in failed(model(frame, FULL + '; age_curve = "gompertz"').outcome("factors"))["shapes_fit"]


def test_a_shock_is_no_straight_line(model, failed):
    frame = cells(20_000, 1, extra=lambda frame: np.where(frame["year"] == 2021, 1.2, 1))
    assert "move year to `factors`" in failed(model(frame, FULL).outcome("factors"))["shapes_fit"]
    cured = model(frame, 'factors = ["sex", "smoker", "product", "year"]', 'by = ["year"]')
    assert failed(cured.outcome("factors")) == {}
    assert cured.outcome("tables").table.meta == {"per": ["year"]}
    assert cured.outcome("tables").table.frame["year"].dtype == pl.Int64


@pytest.mark.parametrize(
    ("name", "level", "said", "cure"),
    [
        ("smoker", "yes", "move smoker from `factors` to `per`", 'factors = ["sex", "product"]; per = ["smoker"]'),
        ("sex", "m", "set by_sex = true", 'factors = ["smoker", "product"]; by_sex = true'),
    ],
)
def test_an_interaction_is_named_and_its_cure_works(model, failed, name, level, said, cure):
    def extra(frame):
        return np.where(frame[name] == level, np.exp(0.015 * (60 - frame["age"])), 1)

    frame = cells(20_000, extra=extra)
    message = failed(model(frame, FULL).outcome("factors"))["no_interaction"]
    assert f"age and {name}" in message and said in message
    cured = model(frame, cure + '; linear = ["year"]; age_curve = "each_age"')
    assert failed(cured.outcome("factors")) == {}
    table, own = cured.outcome("tables").table, frame.filter(year=2020).sort("sex", "smoker", "product", "age")
    assert sorted(table.meta["per"]) == ["product", "smoker"] and table.meta["year"] == 2020
    q = table.frame.sort("sex", "smoker", "product", "age")["q"].to_numpy()
    assert q == pytest.approx(1 - np.exp(-own["deaths"] / own["exposure"]).to_numpy())


def test_a_slight_interaction_in_vast_data_is_no_fault(model, failed):
    frame = cells(1e8, extra=lambda frame: np.where((frame["smoker"] == "yes") & (frame["age"] < 60), 1.03, 1))
    assert failed(model(frame, FULL).outcome("factors")) == {}


@pytest.mark.parametrize("curve", ["", 'age_curve = "gompertz"'])
@pytest.mark.parametrize(
    ("reference", "axes"), [(PERIOD, {}), (SELECT, {"policy_year": [1, 2, 3]}), (GENERATION, {"year": [2015, 2016]})]
)
def test_a_reference_of_any_kind(model, reference, axes, curve):
    def hazard(smoker, **cell):
        return -np.log1p(-rate(**cell)) * 0.8 * (1.5 if smoker == "yes" else 1)

    frame = grid(lambda **c: {"exposure": 1e3, "deaths": 1e3 * hazard(**c)}, smoker=["no", "yes"], **axes)
    keys = 'factors = ["smoker"]; reference = "table"; ' + curve
    made = model(frame, keys, 'reference = "table"', source=CENTRAL + 'keys = ["smoker"]', table=reference)
    table = made.outcome("tables").table
    ours, wanted = by_hand(table, lambda **cell: 1 - np.exp(-hazard(**cell)))
    assert table.kind == reference[0] and len(ours) == 2 * reference[1].height and ours == pytest.approx(wanted)


def test_factors_by_policy_year_correct_a_select_reference(model):
    def hazard(**cell):
        return -np.log1p(-rate(**cell)) * (0.7 + cell["policy_year"] / 10)

    frame = grid(lambda **cell: {"exposure": 1e3, "deaths": 1e3 * hazard(**cell)}, policy_year=range(1, 6))
    keys = 'factors = ["policy_year"]; reference = "table"'
    table = model(frame, keys, 'reference = "table"', source=CENTRAL, table=SELECT).outcome("tables").table
    ours, wanted = by_hand(table, lambda **cell: 1 - np.exp(-hazard(**cell)))
    assert len(ours) == frame.height and ours == pytest.approx(wanted) and table.meta == {"select": 4}
    with pytest.raises(TafelwerkError, match="not in `at`"):
        model(frame, keys, 'reference = "table"; at.policy_year = 5', source=CENTRAL, table=SELECT).outcome("tables")


def test_a_term_is_not_said_to_be_summed_away(model):
    more = '[steps.each]; method = "crude_rates"; input = "data"; per = ["smoker", "product"]'
    [note] = model(cells(500), 'factors = ["sex", "smoker"]', more=more).outcome("factors").notes
    assert "over product" in note


def test_later_steps_inherit_the_classes(model, failed):
    more = """[steps.first]; method = "add_margins"; input = "tables"; cover = "death"; error = 0.3
    [steps.enough]; method = "adequacy"; input = "first"; second_order = "tables"; portfolio = "data"; cover = "death"
    [steps.check]; method = "actual_expected"; input = "data"; reference = "tables"
    [checks.order]; check = "class_order"; input = "first" """
    printed = 'reference = "printed:dav2008t_second_order"'
    made = model(cells(20_000, 2), f'factors = ["sex", "smoker", "product"]; {printed}', printed, more)
    second, first = made.outcome("tables").table, made.outcome("first").table
    assert first.meta["per"] == ["product", "smoker"] and first.meta["year"] == 2020
    assert first.frame["q"].to_numpy() == pytest.approx(np.minimum(1.3 * second.frame["q"].to_numpy(), 1))
    assert second.where(age=121).frame["q"].to_list() == [1] * 8
    assert made.outcome("enough").table.frame.select("product", "smoker").n_unique() == 4
    assert made.check("order").passed
    assert made.outcome("check").table.frame.height == 8


def test_a_factor_outside_the_classes_counts_with_its_mean(model):
    frame = cells(20_000, year=[2020])
    keys = 'factors = ["sex", "smoker", "product"]; age_curve = "each_age"'
    outcome = model(frame, keys, 'by = ["smoker"]').outcome("tables")
    at_base = frame["deaths"] / np.where(frame["product"] == "term", 0.7, 1)
    wanted = 1 - np.exp(-base_hazard(50) * 2 * frame["deaths"].sum() / at_base.sum())
    assert outcome.table.where(sex="f", smoker="yes").at([50]) == pytest.approx([wanted])
    assert "mix of product" in outcome.notes[0]
    fixed = model(frame, keys, 'at.product = "term"; sexes = ["m"]').outcome("tables").table
    assert fixed.sexes == ["m"] and fixed.meta["per"] == ["smoker"]
    assert fixed.where(smoker="no").at([50]) == pytest.approx([1 - np.exp(-base_hazard(50) * 1.6 * 0.7)])


def test_the_chart_shows_factors_beside_one_way_ratios(model):
    made = model(cells(5_000, 1), FULL)
    [chart] = plots.charts(made.study, "factors", {name: made.outcome(name) for name in ("factors", "data")})
    fitted, one_way = chart.rows[0].panels[""].series
    row, at = rows(made.outcome("factors").table.frame)["product", "term"], chart.categories.index("product term")
    [n] = np.flatnonzero(fitted.x.round() == at)
    assert (fitted.y[n], fitted.upper[n], one_way.y[n]) == (row["factor"], row["factor_upper"], row["one_way"])


SMALL = cells(3_000, 3, year=[2019, 2020], age=range(50, 70))
TERM, SMOKER, DEATHS = pl.col("product") == "term", pl.col("smoker") == "yes", pl.col("deaths")
BOTH = 'factors = ["smoker", "product"]'


def tariff(value):
    return SMALL.with_columns(tariff=value)


def thrice(value):
    return pl.concat([SMALL, SMALL.filter(TERM).with_columns(product=pl.lit(value, pl.String))])


@pytest.mark.parametrize(
    ("frame", "keys", "said", "cure"),
    [
        (
            tariff(pl.when(TERM).then(pl.col("sex")).otherwise(pl.lit("x"))),
            'factors = ["smoker", "product", "tariff"]',
            ": product and tariff cannot be told apart.*Take tariff out",
            BOTH,
        ),
        (
            tariff(pl.col("year") - pl.col("age")),
            'factors = ["smoker"]; linear = ["year", "tariff"]',
            ": age, year and tariff cannot be told apart",
            'factors = ["smoker"]; linear = ["year"]',
        ),
        (
            thrice("unit").with_columns(DEATHS * (pl.col("product") != "unit")),
            BOTH,
            r'product = unit has no deaths.*where.product = \["endowment", "term"\]',
            BOTH + '; where.product = ["endowment", "term"]',
        ),
        (thrice(None), BOTH, "product is blank in cells", BOTH + '; where.product = ["endowment", "term"]'),
        (thrice(None), BOTH, 'add "blank"', BOTH + '; where.product = ["endowment", "term", "blank"]'),
        (SMALL.filter(TERM), BOTH, "product is 'term' in every cell", 'factors = ["smoker"]'),
        (tariff(pl.int_range(pl.len())), 'factors = ["tariff"]', "320 levels.*`linear`", 'linear = ["tariff"]'),
        (SMALL, 'factors = ["smokes"]', "no dimension 'smokes'. Did you mean 'smoker'", BOTH),
        (SMALL, BOTH + '; base.smoker = "non"', "Did you mean 'no'", BOTH + '; base.smoker = "no"'),
        (SMALL, 'linear = ["smoker"]', "holds text", BOTH),
        (SMALL, 'linear = ["year"]; base.year = 20', "runs from 2019 to 2020", 'linear = ["year"]; base.year = 2020'),
        (SMALL, 'factors = ["age"]', "age is the model's base", BOTH),
        (
            SMALL.filter(TERM | ~SMOKER).with_columns(DEATHS * (SMOKER | ~TERM)),
            BOTH,
            "does not converge.*Take a term out",
            'factors = ["smoker"]',
        ),
        (
            SMALL.with_columns(DEATHS * (pl.col("age") > 51)),
            BOTH + '; age_curve = "each_age"',
            "no deaths at age 50-51",
            BOTH + '; age_curve = "each_age"; where.age = [52, 69]',
        ),
    ],
)
def test_bad_input_is_named_and_its_cure_works(model, frame, keys, said, cure):
    source = KEYS.replace("]", ', "tariff"]') if "tariff" in frame.columns else KEYS
    with pytest.raises(TafelwerkError, match=said):
        model(frame, keys, source=source).outcome("factors")
    assert model(frame, cure, source=source).outcome("tables").table.frame["q"].is_between(1e-4, 0.1).all()


@pytest.mark.parametrize(
    ("keys", "tables", "said"),
    [
        (BOTH + '; reference = "table"', "", r"fitted against table \(period\), and this step has none"),
        (BOTH, 'reference = "table"', "fitted against no reference"),
        (BOTH + '; reference = "soa:1137"', 'reference = "soa:1137"', r"\(period\), and this step has .*\(select\)"),
        (BOTH, 'by = ["smokers"]', "Did you mean 'smoker'"),
        (BOTH, 'at.product = "terms"', "Did you mean 'term'"),
        ('linear = ["year"]', 'by = ["year"]', "at.year"),
        ('linear = ["year"]', "at.year = 25", "Give a number near"),
    ],
)
def test_tables_that_do_not_belong_to_the_factors_are_refused(model, keys, tables, said):
    with pytest.raises(TafelwerkError, match=said):
        model(SMALL.filter(sex="m"), keys, tables, table=PERIOD).outcome("tables")


def public(root, source, keys):
    recipe = (
        f'[sources.data]\n{source}\n[steps.factors]\nmethod = "risk_factors"\ninput = "data"\npublish = true\n{keys}'
    )
    return derive(root, recipe.replace("; ", "\n")).outcome("factors")


@pytest.mark.public_data
def test_sweden_as_the_r_package_eha_has_it(tmp_path, failed):
    source = f"""kind = "population"; file = '{PUBLIC}/smoothing/sweden_1969_2020.csv'; columns.exposure = "pop" """
    keys = 'factors = ["sex"]; linear = ["year"]; base = { sex = "f", year = 2000 }; age_curve = "each_age"'
    outcome = public(tmp_path, source, keys)
    found = rows(outcome.table.frame)
    for key, effect, error in [(("year", "+1"), -0.01497, 3.136e-5), (("sex", "m"), 0.43997, 9.304e-4)]:
        assert np.log(found[key]["factor"]) == pytest.approx(effect, abs=5e-6)
        assert np.log(found[key]["factor_upper"] / found[key]["factor"]) / 1.959964 == pytest.approx(error, rel=2e-4)
    assert "age and sex" in failed(outcome)["no_interaction"]


@pytest.mark.public_data
def test_oldmort_as_the_r_package_eha_has_it(tmp_path):
    source = f"""kind = "policies"; file = '{PUBLIC}/records/oldmort.csv'; start = 1859-12-01; end = 1880-01-31
    columns = {{ entry_age = "enter", exit_age = "exit", status = "event" }}
    death = ["TRUE"]; by = ["sex", "age", "civ", "region"]"""
    keys = """factors = ["sex", "civ", "region"]; age_curve = "gompertz"
    base = { sex = "m", civ = "unmarried", region = "town" }"""
    outcome = public(tmp_path, source, keys)
    found = rows(outcome.table.frame)
    levels = [("sex", "f"), ("civ", "married"), ("civ", "widow"), ("region", "industry"), ("region", "rural")]
    effects = np.log([found[level]["factor"] for level in levels])
    assert effects == pytest.approx([-0.239, -0.416, -0.262, 0.265, 0.119], abs=0.001)
    assert outcome.findings["deaths"] == 1971
