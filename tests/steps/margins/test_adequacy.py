import itertools

import numpy as np
import polars as pl
import pytest
import scipy

from tafelwerk import Table, TafelwerkError
from tafelwerk.methods.adequacy import amount_classes, claims
from tafelwerk.methods.margins import fluctuation_margin, safety_level
from tafelwerk.steps.margins.adequacy import adequacy, adequate_margin

AGES = np.arange(30, 91)


def table(factor=1.0):
    return Table("period", pl.DataFrame({"sex": "u", "age": AGES, "q": factor * 3e-5 * np.exp(0.095 * AGES)}))


def policies(count, ages, seed=0):
    rng = np.random.default_rng(seed)
    return pl.DataFrame({"sex": "u", "age": rng.integers(*ages, count), "amount": rng.lognormal(11, 1, count)})


def by_age(frame):
    sums = frame.group_by("sex", "age").agg(
        lives=pl.len(), amount=pl.col("amount").sum(), amount_squared=pl.col("amount").pow(2).sum()
    )
    return Table("portfolio", sums)


def simulated_years(frame, years, seed):
    """Each year's number of deaths and their amounts, by drawing every life's waiting times between deaths."""
    rng, q = np.random.default_rng(seed), table().at(frame["age"].to_numpy())
    who, when, counts, sums = np.arange(q.size), np.full(q.size, -1), np.zeros(years), np.zeros(years)
    amounts = frame["amount"].to_numpy()
    while who.size:
        when = when + rng.geometric(q[who])
        who, when = who[when < years], when[when < years]
        counts += np.bincount(when, minlength=years)
        sums += np.bincount(when, amounts[who], years)
    return {"lives": counts, "amounts": sums}


@pytest.mark.parametrize(("lives", "q"), [(1000, 0.003), (50, 0.5), (40, 0.8), (10**7, 0.01), (10**10, 0.01)])
def test_deaths_at_one_age_are_binomial(lives, q):
    found, exact, mean = claims(lives, q), scipy.stats.binom(lives, q), lives * q
    assert found.margin(0.95, "death") == pytest.approx(exact.ppf(0.95) / mean - 1, rel=1e-4)
    assert found.margin(0.95, "survival") == pytest.approx(1 - exact.ppf(0.05) / mean, rel=1e-4)
    assert found.level(exact.ppf(0.9), "death") == pytest.approx(exact.cdf(exact.ppf(0.9)), abs=1e-4)
    assert found.level(exact.ppf(0.1), "survival") == pytest.approx(exact.sf(exact.ppf(0.1) - 1), abs=1e-4)


def test_amounts_agree_with_counting_every_outcome():
    q, amounts = np.array([0.01, 0.1, 0.3, 0.49, 0.5, 0.7, 0.2, 1]), np.array([900, 10, 250, 30, 70, 120, 500, 40])
    dead = np.array(list(itertools.product([0, 1], repeat=q.size)))
    chance, total, found = np.where(dead, q, 1 - q).prod(axis=1), dead @ amounts, claims(1, q, amounts)
    for allowed in range(5, 2000, 90):
        assert found.level(allowed, "death") == pytest.approx(chance[total <= allowed].sum(), abs=1e-9)


def test_one_giant_amount_does_not_swamp_the_variance_of_the_rest():
    found = claims([1e6, 1], [0.01, 1e-9], [1, 20_000])
    assert found.margin(0.95, "death") == pytest.approx(claims(1e6, 0.01).margin(0.95, "death"), rel=0.03)


def test_a_large_portfolio_agrees_with_the_normal_approximation():
    lives, q = np.full(AGES.size, 50_000.5), table().at(AGES)
    found = claims(lives, q)
    assert found.margin(0.95, "death") == pytest.approx(fluctuation_margin(lives, q), rel=0.005)
    assert found.level(1.003 * found.mean, "death") == pytest.approx(safety_level(lives, q, 0.003), abs=0.002)


def test_an_estimate_from_as_many_deaths_as_a_year_has_doubles_the_variance():
    plain, wider = (claims(1e7, 1e-3, uncertainty=u).margin(0.95, "death") for u in (0, 0.01))
    assert wider / plain == pytest.approx(np.sqrt(2), rel=0.01)


def test_classes_keep_the_sums():
    lives, amounts = amount_classes([10, 1000, 5], [50, 1e6, 0], [250, 4e10, 0])
    for power, sums in enumerate(([10, 1000, 5], [50, 1e6, 0], [250, 4e10, 0])):
        assert (lives * amounts**power).sum(axis=1) == pytest.approx(sums)
    with pytest.raises(TafelwerkError, match="No amounts have these sums"):
        amount_classes([10], [100], [100])


@pytest.mark.parametrize(
    ("cover", "count", "ages", "weights"),
    [
        ("death", 30_000, (30, 66), ["lives", "amounts"]),
        ("survival", 4000, (65, 91), ["lives", "amounts"]),
        # With some 15 deaths a year, whole numbers of deaths cannot meet 5 % closely, but amounts can.
        ("death", 3000, (30, 66), ["amounts"]),
        ("survival", 300, (65, 91), ["amounts"]),
    ],
)
def test_a_95_per_cent_margin_is_breached_in_4_to_6_per_cent_of_years(cover, count, ages, weights):
    frame, sign = policies(count, ages), 1 if cover == "death" else -1
    years, q = simulated_years(frame, 20_000, 1), table().at(frame["age"].to_numpy())
    for weight in weights:
        margin = adequate_margin(table(), by_age(frame), cover, weight=weight).findings["margin"]
        allowed = (1 + sign * margin) * (q.sum() if weight == "lives" else q @ frame["amount"].to_numpy())
        breached = np.mean(sign * (years[weight] - allowed) > 1e-6)
        assert 0.04 <= breached <= 0.06
        level = adequacy(table(1 + sign * margin), table(), by_age(frame), cover).findings["level"][weight]
        assert level == pytest.approx(1 - breached, abs=0.01)
        assert level >= 0.95


def test_a_margin_can_suffice_by_lives_and_fail_by_amounts():
    result = adequacy(table(1.17), table(), by_age(policies(30_000, (30, 66))), "death")
    assert not result.checks["adequate"].passed
    assert [row["weight"] for row in result.checks["adequate"].offending] == ["amounts"]


def test_a_half_observed_year_is_scaled_to_the_lives_in_force():
    frame = pl.DataFrame(
        {"sex": "u", "age": 50, "year": [2023, 2024], "exposure": [7e3, 1e4 * 182 / 365.25], "deaths": 0}
    )
    experience = Table("experience", frame, meta={"exposure": "central", "start": "2023-01-01", "end": "2024-06-30"})
    findings = adequacy(table(1.3), table(), experience, "death").findings
    assert (findings["year"], findings["lives"]) == (2024, pytest.approx(1e4))


def test_annuities_release_their_value():
    rates = Table("period", pl.DataFrame({"sex": "u", "age": [98, 99, 100], "q": [0.2, 0.5, 1]}))
    portfolio = Table("portfolio", pl.DataFrame({"sex": "u", "age": [98], "lives": [100]}))
    rows = adequacy(rates, rates, portfolio, "survival", interest=0.1).columns
    assert rows["expected"].to_list() == pytest.approx([20, 20 * (1 + 0.5 / 1.1)])


def test_the_margin_feeds_a_table_that_passes(study, failed):
    steps = """
        [steps.margin]
        method = "adequate_margin"
        input = "printed:dav2008t_second_order"
        portfolio = "p"
        cover = "death"
        [steps.first]
        method = "add_margins"
        input = "printed:dav2008t_second_order"
        cover = "death"
        fluctuation = "margin"
        [steps.proof]
        method = "adequacy"
        input = "first"
        second_order = "printed:dav2008t_second_order"
        portfolio = "p"
        cover = "death"
    """
    frame = pl.concat(by_age(policies(5000, (30, 66))).frame.with_columns(sex=pl.lit(sex)) for sex in "mf")
    outcome = study(steps, p=("portfolio", frame)).outcome("proof")
    assert not failed(outcome)
    assert outcome.findings["level"]["amounts"] == pytest.approx(0.95, abs=1e-3)


def test_what_cannot_be_assessed_is_refused():
    sums = by_age(policies(100, (30, 40)))
    with pytest.raises(TafelwerkError, match="hides the large ones"):
        adequacy(table(), table(), Table("portfolio", sums.frame.drop("amount_squared")), "death")
    with pytest.raises(TafelwerkError, match="only q = 0 reaches 95%"):
        adequate_margin(table(), sums, "survival", weight="amounts")
    pooled = Table(
        "experience", sums.frame.select("sex", "age", exposure="lives", deaths=0), meta={"exposure": "central"}
    )
    with pytest.raises(TafelwerkError, match="Give `lives`"):
        adequacy(table(), table(), pooled, "death")
