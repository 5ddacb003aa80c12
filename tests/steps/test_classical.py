"""The classical steps and checks, through recipes. Each check is seen both to pass and to fail."""

import numpy as np
import polars as pl
import pytest
from scipy import stats
from support import derive

from tafelwerk import TafelwerkError

AGES = np.arange(40, 90)
TRUTH = 0.001 * 1.1 ** (AGES - 40)


def run(root, recipe, **tables):
    """Period tables and experience, as sources named after the keywords."""
    sources = ""
    for name, columns in tables.items():
        kind = 'kind = "period"' if "q" in columns else 'kind = "experience"\nexposure = "initial"'
        sources += f'[sources.{name}]\n{kind}\nfile = "{name}.csv"\npublish = true\n'
    files = {f"{name}.csv": pl.DataFrame({"age": AGES, **columns}) for name, columns in tables.items()}
    return derive(root, sources + recipe, files)


def failed(outcome):
    return {check.name for check in outcome.checks if not check.passed}


def observed(seed=0, lives=50_000, q=TRUTH):
    return {"exposure": np.full(AGES.size, lives), "deaths": np.random.default_rng(seed).binomial(lives, q)}


def test_crude_bounds_are_wilsons_and_the_usable_ages_follow_the_rule(tmp_path):
    cells = {"age": [40, 41, 42, 43, 44], "exposure": [100, 100, 100, 100, 100], "deaths": [0, 11, 9, 10, 12]}
    outcome = run(tmp_path, '[steps.c]\nmethod = "crude_rates"\ninput = "e"\nlevel = 0.9', e=cells).outcome("c")
    for row in outcome.table.frame.to_dicts():
        interval = stats.binomtest(int(row["deaths"]), 100).proportion_ci(0.9, method="wilson")
        assert (row["q_lower"], row["q_upper"]) == pytest.approx(tuple(interval))
    assert outcome.table.frame["usable"].to_list() == [False, True, False, True, True]
    assert outcome.findings["u"]["usable_ages"] == [43, 44]


@pytest.mark.parametrize(
    ("factor", "failures"),
    [
        (1, set()),
        (1.05, {"total_deaths", "chi_square", "signs"}),
        (np.where(AGES % 2, 1.08, 0.92), {"chi_square"}),
        (np.where(AGES // 5 % 2, 1.1, 0.85), {"chi_square", "runs"}),
    ],
)
def test_each_fit_check_finds_its_own_fault(tmp_path, factor, failures):
    recipe = '[steps.f]\nmethod = "fit_tests"\ninput = "t"\nexperience = "e"'
    assert failed(run(tmp_path, recipe, t={"q": TRUTH * factor}, e=observed()).outcome("f")) == failures


def test_oversmoothing_draws_warnings_and_negative_rates_block(tmp_path):
    recipe = """
[steps.c]
method = "crude_rates"
input = "e"
[steps.g]
method = "whittaker_henderson"
input = "c"
smoothing = 1000
"""
    assert failed(run(tmp_path, recipe, e=observed()).outcome("g")) >= {"valid_values", "chi_square", "runs"}


def test_a_splice_joins_where_the_tables_cross_and_warns_of_a_jump(tmp_path):
    steeper = {"age": AGES[10:] + 5, "q": TRUTH[10:] * 1.1**5 * 1.01 ** (AGES[10:] + 5 - 70.5)}
    recipe = '[steps.s]\nmethod = "splice"\nsegments = [["a", "auto", {0}], ["b", "auto", "auto"]]'
    outcome = run(tmp_path, recipe.format('"auto"'), a={"q": TRUTH}, b=steeper).outcome("s")
    assert outcome.findings["u"]["segments"] == [["a", 40, 70], ["b", 71, 94]]
    assert not failed(outcome)
    assert failed(run(tmp_path, recipe.format(56), a={"q": TRUTH}, b=steeper).outcome("s")) == {"smooth_joins"}
    same_ages = run(tmp_path, recipe.format('"auto"'), a={"q": TRUTH}, b={"q": TRUTH * 1.01 ** (AGES - 73.5)})
    assert same_ages.outcome("s").findings["u"]["suggested_joins"] == [74]
    with pytest.raises(TafelwerkError, match="'b' has no q at age 51-54; it covers 55-94"):
        run(tmp_path, recipe.format(50), a={"q": TRUTH}, b=steeper).outcome("s")


def test_tails_are_guarded(tmp_path):
    recipe = '[steps.s]\nmethod = "logistic_tail"\ninput = "t"\nages = [80, 120]\n'
    falling = run(tmp_path, recipe + "alpha = 0\nbeta = 0.5\nb = -0.01\nc = 0", t={"q": TRUTH}).outcome("s")
    assert [check.name for check in falling.checks if check.blocks] == ["tail_rises"]
    assert "inside_bounds" in failed(run(tmp_path, recipe + "fit_ages = [75, 89]", t={"q": TRUTH}).outcome("s"))
    with pytest.raises(TafelwerkError, match="either `fit_ages`, or all of the parameters"):
        run(tmp_path, recipe + "fit_ages = [75, 89]\nb = 0.1", t={"q": TRUTH}).outcome("s")
    kannisto = run(tmp_path, recipe.replace("logistic", "kannisto") + "fit_ages = [75, 89]", t={"q": TRUTH}).outcome(
        "s"
    )
    assert not failed(kannisto)
    assert kannisto.table.at([85]) == pytest.approx(TRUTH[45], rel=0.01)


def test_margins_go_the_prudent_way_and_rounding_cannot_undo_them(tmp_path):
    table = {"age": [60, 61, 62], "q": [0.0014, 0.9, 1]}
    recipe = '[steps.s]\nmethod = "add_margins"\ninput = "t"\nfluctuation = 0.1\nerror = [0.05, 0.05]\n'

    def outcome(keys):
        return run(tmp_path, recipe + keys, t=table).outcome("s")

    assert outcome('cover = "death"').table.frame["q"].to_list() == pytest.approx([0.0014 * 1.21, 1, 1])
    assert outcome('cover = "survival"').table.frame["q"].to_list() == pytest.approx([0.0014 * 0.81, 0.729, 1])
    (blocking,) = [check for check in outcome('cover = "death"\ndecimals = 2').checks if check.blocks]
    assert blocking.offending == [{"age": 60, "first_order": 0, "second_order": 0.0014}]


def test_the_life_table(tmp_path):
    recipe = '[steps.s]\nmethod = "life_table"\ninput = "t"\nradix = 1000'
    frame = run(tmp_path, recipe, t={"age": [0, 1, 2], "q": [0.2, 0.5, 1]}).outcome("s").table.frame
    assert frame.select("l", "d", "e").rows() == [(1000, 200, pytest.approx(1.7)), (800, 400, 1), (400, 400, 0.5)]
    with pytest.raises(TafelwerkError, match="leaves survivors"):
        run(tmp_path, recipe, t={"q": TRUTH}).outcome("s")


DENT = np.where(AGES == 50, 0.8, 1.001)


@pytest.mark.parametrize(
    ("keys", "offending_ages"),
    [
        ('check = "monotone"', [50]),
        ('check = "monotone"\nages = [50, 89]', []),
        ('check = "prudent"\nsecond_order = "b"\ncover = "death"', [50]),
        ('check = "prudent"\nsecond_order = "b"\ncover = "survival"\nages = [49, 50]', [49]),
        ('check = "reconcile"\nreference = "b"\ntolerance = 0.002\nrelative = true', [50]),
        ('check = "reconcile"\nreference = "b"\ntolerance = 0.002', []),
        ('check = "reconcile"\nreference = "b"\ntolerance = 0.002\nrelative = true\nexceptions = [{ age = 50 }]', []),
        ('check = "reconcile"\nreference = "longer"\ntolerance = 1', [90]),
    ],
)
def test_a_recipes_checks(tmp_path, keys, offending_ages):
    tables = {"a": {"q": TRUTH * DENT}, "b": {"q": TRUTH}, "longer": {"age": AGES + 1, "q": TRUTH}}
    check = run(tmp_path, f'[checks.c]\ninput = "a"\n{keys}', **tables).check("c")
    assert (check.passed, [row["age"] for row in check.offending]) == (not offending_ages, offending_ages)
