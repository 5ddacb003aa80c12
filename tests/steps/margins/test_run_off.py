"""`run_off`, its margin and the prudent trend, against futures that are drawn year by year."""

import numpy as np
import polars as pl
import pytest

from tafelwerk import TafelwerkError

AGES, LATER = np.arange(50, 111), np.arange(52)
HAZARD = 2e-5 * np.exp(0.1 * AGES)
BASE = pl.DataFrame({"sex": "m", "age": AGES, "q": np.append(-np.expm1(-HAZARD[:-1]), 1)})
TREND = pl.DataFrame({"sex": "m", "age": AGES, "F": 0.015 * np.clip((100 - AGES) / 20, 0, 1)})
HELD = np.arange(60, 86, 5)
LIVES = pl.DataFrame({"sex": "m", "age": HELD, "lives": 40.0, "amount": 40_000.0, "amount_squared": 40e6})
TABLES = """
    [steps.risk]; method = "trend_risk"; volatility = 0.015; drift_error = 0.004
    [steps.best]; method = "generation_table"; input = "base"; trend = "trend"; birth_years = [1935, 1970]
    [steps.safe]; method = "prudent_trend"; input = "trend"; risk = "risk"; from_year = "base"; cover = "survival"
    [steps.first]; method = "generation_table"; input = "base"; trend = "safe"; birth_years = [1935, 1970]
"""
KEYS = 'portfolio = "lives"; interest = 0.02; year = 2025'
RESERVE = f'[steps.reserve]; method = "run_off"; input = "first"; second_order = "best"; {KEYS}'


@pytest.fixture
def annuities(study):
    def build(steps, lives=LIVES, **more):
        sources = {"base": ("period", BASE, "year = 2024"), "trend": ("trend", TREND), "lives": ("portfolio", lives)}
        return study((TABLES + steps).replace("; ", "\n"), **sources, **more)

    return build


def survival(paths, ages=HELD, seed=0):
    """By future, age and year: the chance to be alive for that year's payment."""
    random = np.random.default_rng(seed)
    walk = np.cumsum(random.normal(random.normal(0, 0.004, (paths, 1)), 0.015, (paths, LATER.size)), axis=1)
    at = np.minimum(ages[:, None] + LATER, 110) - 50
    q = BASE["q"].to_numpy()[at] * np.exp(-TREND["F"].to_numpy()[at] * (LATER + 1))
    alive = np.cumprod((1 - q) ** np.exp(walk[:, None]), axis=2)
    return np.concatenate([np.ones((paths, ages.size, 1)), alive[:, :, :-1]], axis=2)


def paid(paths):
    alive = survival(paths)
    draws = np.random.default_rng(1).random((paths, HELD.size, 40))
    return 1000 * sum((draws < alive[:, :, [year]]).sum(axis=(1, 2)) * 1.02**-year for year in LATER)


def test_each_risk_and_their_sum_hold_in_drawn_run_offs(annuities):
    table = annuities(RESERVE + '; trend_risk = "risk"').outcome("reserve").table
    rows = {row["risk"]: row for row in table.frame.to_dicts()}
    drawn, true = paid(8000), 40_000 * (survival(8000) @ 1.02**-LATER).sum(axis=1)
    assert rows["all"]["reserve"] == pytest.approx(drawn.mean(), rel=0.002)
    assert rows["trend"]["standard_deviation"] == pytest.approx(true.std(), rel=0.03)
    assert rows["chance"]["standard_deviation"] == pytest.approx((drawn - true).std(), rel=0.03)
    assert np.mean(drawn <= rows["all"]["required_reserve"]) == pytest.approx(0.95, abs=0.01)
    assert np.mean(drawn <= rows["all"]["first_order_reserve"]) == pytest.approx(rows["all"]["probability"], abs=0.015)


def test_a_prudent_trend_reaches_its_level_at_every_age_and_little_more(annuities):
    steps = '[steps.values]; method = "annuity_values"; input = "first"; interest = [0, 0.04]; ages = [60, 90]'
    study, ages = annuities(steps + "; start_years = [2025]"), np.arange(60, 91, 10)
    for interest in (0, 0.04):
        true = survival(8000, ages) @ (1.0 + interest) ** -LATER
        covered = np.mean(true <= study.outcome("values").table.where(interest=interest).at(ages, "annuity"), axis=0)
        # At 90 it is more, since the trend acts on q and the walk on the hazard.
        assert (covered > 0.95).all() and (covered[:-1] < 0.98).all()
    first, best = (study.outcome(name).table.frame for name in ("first", "best"))
    past = first["birth_year"] + first["age"] <= 2024
    assert first["q"].filter(past).to_numpy() == pytest.approx(best["q"].filter(past).to_numpy(), rel=1e-12)


def test_the_margin_reaches_exactly_the_level(annuities, failed):
    study = annuities(
        f"""[steps.margin]; method = "run_off_margin"; input = "best"; trend_risk = "risk"; level = 0.9; {KEYS}
        [steps.loaded]; method = "add_margins"; input = "best"; cover = "survival"; fluctuation = "margin"
        {RESERVE.replace('"first"', '"loaded"')}; trend_risk = "risk"
        """
    )
    outcome = study.outcome("reserve")
    assert outcome.findings["probability"]["all"] == pytest.approx(0.9, abs=1e-8)
    assert "probability of 90.0%" in failed(outcome)["covers_run_off"]
    assert "level is taken as known" in failed(outcome)["covers_run_off"]


def observed(factor, years=5):
    cells = pl.DataFrame({"age": AGES[10:45]}).join(pl.DataFrame({"year": range(2025 - years, 2025)}), how="cross")
    at = cells["age"].to_numpy() - 50
    q = BASE["q"].to_numpy()[at] * np.exp(TREND["F"].to_numpy()[at] * (2024 - cells["year"].to_numpy()))
    frame = cells.with_columns(sex=pl.lit("m"), exposure=300.0, deaths=300 * factor * q)
    return "experience", frame, 'exposure = "initial"'


def test_the_error_of_the_level_lies_between_one_level_for_all_and_one_for_each_age(annuities, failed):
    study = annuities(RESERVE + '; estimated_from = "seen"', seen=observed(1))
    outcome, deaths = study.outcome("reserve"), observed(1)[1]["deaths"].to_numpy().reshape(-1, 5).sum(axis=1)
    best = study.outcome("best").table

    def reserve(age):
        total = 0
        for x in HELD:
            q = best.where(birth_year=2025 - x).at(np.arange(x, 110))
            total += np.cumprod((1 - q) ** (1 + 1e-4 * (np.arange(x, 110) == age))) @ 1.02 ** -np.arange(1, 111 - x)
        return 40_000 * total

    slopes = np.array([reserve(age) - reserve(0) for age in range(60, 95)]) * 1e4
    stated = outcome.table.where(risk="level").frame["standard_deviation"].item()
    assert -slopes.sum() / deaths.sum() ** 0.5 < stated < 1.05 * np.sqrt(slopes**2 @ (1 / deaths))
    assert "borne_out" not in failed(outcome)


def test_a_best_estimate_that_the_deaths_contradict_warns(annuities, failed):
    outcome = annuities(RESERVE + '; estimated_from = "seen"', seen=observed(0.85)).outcome("reserve")
    assert "the deaths are 85.0% of what 'best' expects" in failed(outcome)["borne_out"]


def test_annuitants_older_than_the_table_are_refused_or_stated(annuities):
    lives = LIVES.with_columns(age=pl.col("age") + 10)
    with pytest.raises(TafelwerkError, match=r"40 lives at age 95 were born before 1935.*missing_years"):
        annuities(RESERVE, lives).outcome("reserve")
    assert (
        "take the rates of that year"
        in annuities(RESERVE + '; missing_years = "nearest"', lives).outcome("reserve").notes[0]
    )
    with pytest.raises(TafelwerkError, match="has no rate at age 115"):
        annuities(RESERVE + '; missing_years = "nearest"', LIVES.with_columns(age=pl.col("age") + 30)).outcome(
            "reserve"
        )


@pytest.mark.parametrize(
    ("later", "warned"),
    [
        ('method = "annuity_values"; input = "table"; interest = 0; ages = [60, 61]; start_years = [2025]', True),
        (f'method = "run_off"; input = "table"; second_order = "best"; {KEYS}', True),
        ('method = "cohort_table"; input = "table"; birth_year = 1960', False),
    ],
)
def test_a_margin_for_death_cover_under_annuities_warns(annuities, failed, later, warned):
    study = annuities(
        f"""[steps.loaded]; method = "add_margins"; input = "base"; cover = "death"; error = 0.1
        [steps.table]; method = "generation_table"; input = "loaded"; trend = "trend"; birth_years = [1935, 1970]
        [steps.later]; {later}"""
    )
    assert ("'later' uses its table for annuities" in failed(study.outcome("loaded")).get("right_cover", "")) == warned


@pytest.mark.parametrize(
    ("until", "header", "doubt"),
    [
        ("2090-01-01", "Pension", None),
        ("2035-01-01", "Pension", "30 annuities are due"),
        ("", "Monatsrente", "whole year"),
    ],
)
def test_temporary_annuities_and_monthly_amounts_warn(annuities, failed, tmp_path, until, header, doubt):
    rows = [f"m,1955-01-01,2020-01-01,{until if n < 30 else ''},,100" for n in range(100)]
    lines = [
        f"sex,birth_date,entry_date,expiry_date,death_date,{header}",
        *rows,
        "m,1955-01-01,2020-01-01,,2024-12-30,90",
    ]
    (tmp_path / "records.csv").write_text("\n".join(lines))
    sources = f"""
        [sources.records]; kind = "policies"; file = "../../records.csv"; start = 2020-01-01; end = 2024-12-31
        columns.amount = "{header}"
        [sources.held]; kind = "portfolio"; records = "records"
    """
    found = failed(annuities(sources + RESERVE.replace('"lives"', '"held"')).outcome("reserve"))
    assert doubt in found["yearly_for_life"] if doubt else "yearly_for_life" not in found


@pytest.mark.parametrize(("slope", "cure"), [(0.03, "keep the trend"), (-0.03, "Choose a faster trend")])
def test_only_a_faster_trend_is_offered_as_a_cure(annuities, slope, cure):
    kind, cells, keys = observed(1, years=10)
    cells = cells.filter(pl.col("year") - pl.col("age") >= 1935)
    cells = cells.with_columns(pl.col("deaths") * (slope * (pl.col("year") - 2020)).exp())
    check = '[checks.fits]; check = "steady_level"; input = "seen"; reference = "best"'
    verdict = annuities(check, seen=(kind, cells, keys)).check("fits")
    assert not verdict.passed and cure in verdict.message
    assert verdict.offending[0]["F"] == pytest.approx(-slope, abs=0.002)


def test_the_risk_of_a_trend_comes_from_a_series(study, failed):
    years = np.arange(1900, 2021)
    walk = np.cumsum(np.random.default_rng(3).normal(-0.01, 0.02, years.size))
    m = np.exp(walk)[:, None] * HAZARD[10:40]
    series = pl.DataFrame(
        {"sex": "m", "year": years.repeat(30), "age": np.tile(AGES[10:40], years.size), "m": m.ravel()}
    )
    steps = "".join(
        f'[steps.{name}]; method = "log_linear_trend"; input = "series"; years = [{first}, 2020]\n'
        f'[steps.{name}_risk]; method = "trend_risk"; input = "series"; trend = "{name}"\n'
        for name, first in (("long", 1900), ("short", 2018))
    )
    found = study(steps.replace("; ", "\n"), series=("population", series))
    assert [list(failed(found.outcome(f"{name}_risk"))) for name in ("long", "short")] == [[], ["like_series"]]
    row = found.outcome("long_risk").table.frame.row(0, named=True)
    assert row["volatility"] == pytest.approx(0.02, rel=0.25)
    assert row["drift_error"] == pytest.approx(row["volatility"] / 120**0.5)


def test_amounts_under_another_header_are_not_passed_over(annuities):
    lives = LIVES.drop("amount_squared").rename({"amount": "annuity"})
    with pytest.raises(TafelwerkError, match="has the column 'annuity', but none called amount"):
        annuities(RESERVE, lives).outcome("reserve")
