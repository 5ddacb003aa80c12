"""Each damping against its closed form in the rates."""

import math

import polars as pl
import pytest
from grammar import by_hand
from pytest import approx

from tafelwerk import TafelwerkError

AGES = [60, 61, 62]
F, Q = dict(zip(AGES, (0.03, 0.02, -0.01), strict=True)), dict(zip(AGES, (0.01, 0.02, 0.04), strict=True))
SOURCES = {
    "trend": ("trend", {"age": AGES, "F": list(F.values())}),
    "target": ("trend", {"age": AGES, "F": 0.005}),
    "base": ("period", {"age": AGES, "q": list(Q.values())}, "year = 2000"),
    "limit": ("period", {"age": AGES, "q": 0.01}),
    "scale": ("trend_by_year", {"year": [1999, 2000, 2001], "age": 60, "F": [0.05, 0.03, 0.09]}),
}


@pytest.fixture
def generations(study):
    def work(keys, more=""):
        steps = f"""
            [steps.damped]; method = "damp_trend"; input = "trend"; from_year = 2000; {keys}
            [steps.table]; method = "generation_table"; input = "base"; trend = "damped"; birth_years = [1900, 2100]
            {more}
        """
        sources = {name: (kind, pl.DataFrame(c), *rest) for name, (kind, c, *rest) in SOURCES.items()}
        return study(steps.replace("; ", "\n"), **sources)

    return work


@pytest.mark.parametrize(
    ("keys", "later", "earlier"),
    [
        ("halved_after = 40", lambda x, t: math.exp(-F[x] * 40 * math.atan(t / 40)), None),
        ("halved_after = 40; backwards = true", lambda x, t: math.exp(-F[x] * 40 * math.atan(t / 40)), True),
        (
            "floor = [[60, 0.2], [62, 1]]",
            lambda x, t: (a := 0.2 + 0.4 * (x - 60)) + (1 - a) * math.exp(-F[x] * t),
            None,
        ),
        ("floor = 0", lambda x, t: math.exp(-F[x] * t), None),
        ('limit = "limit"; base = "base"', lambda x, t: (0.01 + (Q[x] - 0.01) * math.exp(-F[x] * t)) / Q[x], None),
    ],
)
def test_the_rates_have_their_closed_form(generations, keys, later, earlier):
    def rate(sex, birth_year, age):
        t = birth_year + age - 2000
        return Q[age] * (later(age, t) if t >= 0 or earlier else math.exp(-F[age] * t))

    ours, wanted = by_hand(generations(keys).outcome("table").table, rate)
    assert ours == approx(wanted, rel=1e-12)


def test_convergence_gives_the_rates_of_a_target_trend(generations):
    old = """[steps.old]; method = "generation_table"; input = "base"; trend = "trend"; birth_years = [1900, 2100]
        target_trend = "target"; damping_years = [2000, 2020]"""
    worked = generations('long_term = "target"; reached_in = 2020', old)
    assert worked.outcome("table").table.frame["q"].to_list() == approx(
        worked.outcome("old").table.frame["q"].to_list()
    )


def test_a_trend_by_year_keeps_its_past_and_converges_from_one_year(step):
    keys = 'method = "damp_trend"; input = "scale"; from_year = 2000; long_term = 0.01; reached_in = 2004'
    end = -math.log(0.99)
    for shape, parts in (("linear", (0, 8, 16, 24, 32)), ("cubic", (0, 5, 16, 27, 32))):
        frame = step(f'{keys}; shape = "{shape}"', scale=SOURCES["scale"]).table.frame
        assert frame["year"].to_list() == list(range(1999, 2005))
        assert frame["F"].to_list() == approx([0.05, *(0.03 + (end - 0.03) * part / 32 for part in parts)])


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ("halved_after = 40; floor = 0.5", "exactly one of"),
        ("long_term = 0.01", "both `long_term` and `reached_in`"),
        ("long_term = 1.5; reached_in = 2020", "less than 0.2"),
        ("long_term = 0.01; reached_in = 2000", "after `from_year`"),
        ('limit = "base"; base = "limit"', "'base' lies above 'limit' at age 61-62"),
    ],
)
def test_a_damping_that_makes_no_sense_is_refused(generations, keys, message):
    with pytest.raises(TafelwerkError, match=message):
        generations(keys).outcome("damped")
