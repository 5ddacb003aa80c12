"""The check `no_negative_reserves`, against each policy's reserves worked out by itself."""

import numpy as np
import polars as pl
import pytest
from grammar import BY_SMOKER, rows

from tafelwerk import TafelwerkError
from tafelwerk.methods.valuation import lowest_reserves, net_reserves

AGES = range(20, 45)


def verdict(study, source, *keys):
    check = '[checks.c]\ncheck = "no_negative_reserves"\ninput = "t"\ninterest = 0.02\n'
    return study(check + "\n".join(keys), t=source).check("c")


def humped(sex, age, policy_year=3, birth_year=1981):
    hump = 1e-3 * np.exp(-(((age - 24 - 3 * (birth_year - 1981)) / 3) ** 2)) * (sex == "m")
    return (hump + 1e-4 * np.exp(0.07 * age)) * {1: 0.9, 2: 0.95}.get(policy_year, 1)


def table(kind, formula=humped, **axes):
    return kind, rows(lambda **cell: {"q": formula(**cell)}, age=AGES, **axes)


@pytest.mark.parametrize("interest", [-0.01, 0, 0.04])
def test_the_lowest_reserve_of_each_term_is_that_of_the_policy(interest):
    q = np.random.default_rng(4).uniform(0, 0.3, (3, 20))
    lowest, after = lowest_reserves(q, interest)
    assert (lowest < 0).mean() > 0.5
    for life, term in np.ndindex(q.shape):
        reserves = net_reserves(q[life, : term + 1], interest)
        assert lowest[life, term] == pytest.approx(reserves.min(), abs=1e-14)
        assert reserves[after[life, term]] == pytest.approx(reserves.min(), abs=1e-14)
        assert (net_reserves(q[life, : term + 1], interest, "endowment") >= reserves - 1e-14).all()


@pytest.mark.parametrize(
    ("kind", "axes"),
    [
        ("period", {}),
        ("select", {"policy_year": [1, 2, 3]}),
        ("generation", {"birth_year": [1981, 1982]}),
        ("generation", {"birth_year": [1981, 1982], "policy_year": [1, 2, 3]}),
    ],
)
def test_it_finds_just_the_policies_with_a_negative_reserve(study, kind, axes):
    wanted = {}
    for born in axes.get("birth_year", [1981]):
        for entry in range(21, 31):
            q = [humped("m", x, x - entry + 1 if "policy_year" in axes else 3, born) for x in range(entry, 42)]
            lowest = np.array([1000 * net_reserves(q[:n], 0.02).min() for n in range(1, len(q) + 1)])
            if negative := (lowest < -1e-9).sum():
                wanted["m", born, entry] = (entry + lowest.argmin() + 1, negative, pytest.approx(lowest.min()))
    found = verdict(study, table(kind, **axes), "entry_ages = [21, 30]", "end_age = 42")
    assert wanted
    assert (found.passed, found.blocks) == (False, False)
    assert wanted == {
        (row["sex"], row.get("birth_year", 1981), row["entry_age"]): (
            row["end_age"],
            row["negative_terms"],
            row["reserve"],
        )
        for row in found.offending
    }


def test_the_cures_work(study):
    period = table("period")
    lowest = -verdict(study, period).offending[0]["reserve"]
    passed = [verdict(study, period, f"tolerance = {share * lowest}").passed for share in (0.99, 1.01)]
    assert passed == [False, True]
    assert verdict(study, period, "entry_ages = [30, 44]").passed
    steps = """
        [steps.flat]
        method = "monotone_envelope"
        input = "t"
        direction = "rising"
        side = "above"
        [checks.c]
        check = "no_negative_reserves"
        input = "flat"
        interest = 0.02
    """
    found = study(steps, t=table("select", policy_year=[1, 2, 3])).check("c")
    assert found.passed
    assert "None of the 325 policies with entry at age 20-44" in found.message


def test_no_policy_runs_past_the_closing_age(study):
    closed = table("period", lambda sex, age: 1.0 if age >= 30 else 0.01 + 0.01 * (sex == "m"))
    found = verdict(study, closed, "entry_ages = [20, 20]", "end_age = 100")
    assert "None of the 11 policies" in found.message


def test_what_the_table_lacks_is_refused(study):
    period = table("period")
    classes = ("period", period[1].join(pl.DataFrame({"smoker": ["no", "yes"]}), how="cross"), BY_SMOKER)
    for source, keys, message in (
        (period, ["entry_ages = [18, 30]"], "no rate for an entry at age 18-19"),
        (period, ["end_age = 46"], "ends at age 44"),
        (period, ["end_age = 20"], "no age below 20"),
        (period, ["entry_ages = [20, 30]", "end_age = 30"], "must lie above the entry ages"),
        (classes, [], "Add smoker to `per`"),
    ):
        with pytest.raises(TafelwerkError, match=message):
            verdict(study, source, *keys)
    assert "smoker = yes" in verdict(study, classes, 'per = ["smoker"]').message
