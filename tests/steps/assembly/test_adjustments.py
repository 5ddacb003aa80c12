import numpy as np
import pytest
from support import derive

from tafelwerk import TafelwerkError
from tafelwerk.methods.adjustments import envelope
from tafelwerk.methods.margins import minimal_groups
from tafelwerk.recipe.sources import catalogue

TABLE = ("period", {"age": range(60, 66), "q": [0.1, 0.0, 0.3, 0.2, 0.8, 1.0]})
SEEN = (
    "experience",
    {"age": [1, 2, 2, 3, 4], "year": [2000, 2000, 2001, 2000, 2000], "exposure": 100.0, "deaths": [1, 2, 3, 4, 50]},
    'exposure = "initial"',
)


@pytest.mark.parametrize("name", catalogue())
def test_every_printed_reference_table_loads(tmp_path, name):
    outcome = derive(tmp_path, f'[sources.table]\nreference = "{name}"\npublish = true').outcome("table")
    assert outcome.table.sexes == ["m", "f"] and all(check.passed for check in outcome.checks)
    if outcome.table.kind == "period":
        assert 0.004 < outcome.table.where(sex="m").at([60]) < 0.02


def test_envelopes_are_the_closest_monotone_curves_on_their_side():
    values = np.random.default_rng(1).normal(size=30)
    for i in range(30):
        assert envelope(values, "rising", "above")[i] == values[: i + 1].max()
        assert envelope(values, "rising", "below")[i] == values[i:].min()
        assert envelope(values, "falling", "above")[i] == values[i:].max()
        assert envelope(values, "falling", "below")[i] == values[: i + 1].min()


def test_minimal_groups_are_whole_runs_that_expect_enough():
    rng = np.random.default_rng(2)
    for _ in range(300):
        expected = rng.exponential(rng.choice([1, 3, 10]), rng.integers(1, 30)) * rng.integers(0, 3, 1)
        if expected.sum() >= 5:
            groups = minimal_groups(expected)
            assert groups[0] == 0 and set(np.diff(groups)) <= {0, 1}
            assert np.bincount(groups, expected).min() >= 5
    assert list(minimal_groups([3, 3, 1, 9, 6, 1, 4, 2])) == [0, 0, 1, 1, 2, 2, 3, 3]


def test_factors_keep_the_closing_rate_and_say_where_they_cap(step):
    outcome = step('method = "apply_factors"; input = "table"; factors = [[61, 0.5], [63, 1.5]]', table=TABLE)
    assert outcome.table.at(range(60, 66)) == pytest.approx([0.05, 0, 0.3, 0.3, 1, 1])
    assert outcome.findings["m"] == {"capped_ages": "64"}
    assert step('method = "apply_factors"; input = "table"; factors = 0.5', table=TABLE).table.at([65]) == 1


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ('method = "apply_factors"; factors = [[63, 1], [61, 2]]', "youngest first"),
        ('method = "apply_factors"; factors = 75', "factors"),
        ('method = "regression_line"; fit_ages = [60, 63]; ages = [60, 61]', "0 or 1 at age 61"),
        ('method = "gompertz_tail"; fit_ages = [62, 65]; ages = [66, 70]', "0 or 1 at age 65"),
        ('method = "gompertz_tail"; fit_ages = [62, 64]; ages = [66, 70]', "at least 4 ages"),
        ('method = "bridge"; age_ranges = [[60, 63], [62, 64]]', "overlap at age 62"),
        ('method = "bridge"; age_ranges = [[58, 63]]', "no q at age 58"),
        ('method = "monotone_envelope"; direction = "rising"; side = "above"; ages = [50, 65]', "no q at age 50-59"),
        ('method = "extend"; birth_years = [1950, 1951]', "give `ages` alone"),
        ('method = "continue_in_ratio"; reference = "table"', "0 or 1 at age 65"),
        ('method = "one_sex_for_all"; sex = "f"', "no rows for sex f"),
        ('method = "override_rates"; rates = [{age = 61, q = 0.1}]', "reason"),
        ('method = "override_rates"; rates = [{age = 61, q = 0.1, reason = " "}]', "reason"),
        ('method = "override_rates"; rates = [{age = 70, q = 0.1, reason = "x"}]', "no q at age 70"),
    ],
)
def test_bad_requests(step, keys, message):
    with pytest.raises(TafelwerkError, match=message):
        step(f'input = "table"; {keys}', table=TABLE)


def test_pooling_keeps_the_totals(step):
    table = step('method = "pool_ages"; input = "seen"; ages = [0, 2]; at = 2', seen=SEEN).table
    assert table.frame.select("age", "exposure", "deaths").rows() == [(2, 300, 6), (3, 100, 4), (4, 100, 50)]
    assert table.meta["exposure"] == "initial"


def test_an_override_reaches_the_graduation(tmp_path):
    recipe = """
        [sources.seen]
        kind = "experience"
        file = "seen.csv"
        exposure = "initial"
        [steps.crude]
        method = "crude_rates"
        input = "seen"
        [steps.corrected]
        method = "override_rates"
        input = "crude"
        rates = [{age = 2, q = 0.02, reason = "Reported twice."}]
        [steps.table]
        method = "whittaker_henderson"
        input = "corrected"
        ages = [1, 4]
        smoothing = 1
        publish = true
    """
    seen = "sex,age,exposure,deaths\nm,1,100,1\nm,2,100,40\nm,3,100,3\nm,4,100,4\n"
    study = derive(tmp_path, recipe, {"seen.csv": seen})
    assert study.outcome("table").table.at([1, 2, 3, 4]) == pytest.approx([0.01, 0.02, 0.03, 0.04])
    corrected = study.outcome("corrected")
    assert corrected.findings["m"]["overrides"] == [{"age": 2, "was": 0.4, "q": 0.02, "reason": "Reported twice."}]
    assert corrected.table.frame["q_upper"].null_count() == 1


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ("lives = 50", "too few for a group of 5"),
        ("lives = 500; min_deaths = 0", "takes q to 0 or below at age"),
    ],
)
def test_a_portfolio_too_small_for_a_margin(tmp_path, keys, message):
    recipe = """
        [sources.book]
        kind = "portfolio"
        file = "book.csv"
        [steps.first_order]
        method = "add_margins"
        input = "printed:dav2008t_second_order"
        cover = "survival"
        fluctuation = "margin"
        publish = true
        [steps.margin]
        method = "margin_by_age"
        input = "printed:dav2008t_second_order"
        portfolio = "book"
        ages = [40, 41]
    """
    book = "sex,age,lives\nm,40,1\nm,41,1\nf,40,1\nf,41,1\n"
    study = derive(tmp_path, recipe + keys.replace("; ", "\n"), {"book.csv": book})
    with pytest.raises(TafelwerkError, match=message):
        study.outcome("first_order")
