"""Margins and adequacy where mortality by amounts is not that by lives, or a person has several policies."""

from dataclasses import replace

import numpy as np
import polars as pl
import pytest
import scipy
from insured import AGES, YEARS, Insured, gompertz, rates

from tafelwerk import Table, TafelwerkError
from tafelwerk.steps.margins.adequacy import adequacy, adequate_margin
from tafelwerk.steps.margins.bounds import margin_from_bounds
from tafelwerk.steps.margins.fluctuation import fluctuation_margin
from tafelwerk.steps.margins.loadings import add_margins


@pytest.mark.parametrize(("cover", "factor", "first"), [("death", 1.45, 1.34), ("survival", 0.85, 0.92)])
def test_adequacy_fails_where_the_claims_by_amounts_outrun_the_table(cover, factor, first):
    insured = Insured(60_000, factor, ages=(50, 75))
    experience = insured.experience()
    result = adequacy(rates(first), rates(), experience, cover)
    lives, amounts = result.columns.to_dicts()
    assert lives["level"] > 0.97 and amounts["level"] < 0.2 and amounts["required_margin"] > amounts["margin"]
    assert amounts["expected"] == pytest.approx(insured.held[1] @ insured.q, rel=0.05)
    assert not result.checks["adequate"].passed
    assert adequacy(rates(first), rates(), experience, cover, weight="lives").checks["adequate"].passed


def test_a_table_by_amounts_is_held_against_the_deaths_by_lives():
    insured = Insured(60_000, 0.7, ages=(50, 75))
    best = replace(rates(insured.by_amounts), meta={"weight": "amounts"})
    levels = adequacy(rates(1.2 * insured.by_amounts), best, insured.experience(), "death").findings["level"]
    assert levels["lives"] < 0.01 and levels["amounts"] > 0.95


@pytest.mark.parametrize(("cover", "factor"), [("death", 1.3), ("survival", 0.85)])
def test_a_stated_95_per_cent_holds_with_an_effect_of_amount_and_several_policies(cover, factor):
    sign, held = 1 if cover == "death" else -1, []
    for seed in range(30):
        insured = Insured(3000, factor, 1.5, seed, ages=(60, 80))
        experience = insured.experience()
        deaths, exposure = (experience.frame[name].to_numpy() for name in ("deaths", "exposure"))
        level = deaths.sum() / (exposure @ gompertz(experience.frame["age"].to_numpy()))
        found = adequate_margin(rates(level), experience, cover, estimated_from=experience, dispersion="estimated")
        margins = np.array([found.findings[f"margin_by_{weight}"] for weight in ("lives", "amounts")])
        allowed = (1 + sign * margins) * level * (insured.held[:2] @ gompertz(insured.age))
        held.append((sign * (insured.claims(300) - allowed[:, None]) <= 0).mean(axis=1))
    assert np.mean(held, axis=0) == pytest.approx([0.95, 0.95], abs=0.02)


def test_a_portfolio_without_claims_says_what_it_assumes():
    portfolio = Table("portfolio", pl.DataFrame({"sex": "u", "age": AGES, "lives": 1, "amount": 5.0}))
    assert "taken to be right by amounts too" in adequacy(rates(2), rates(), portfolio, "death").notes[0]


@pytest.mark.parametrize(("cover", "sign"), [("death", 1), ("survival", -1)])
def test_the_margin_from_bounds_joins_error_and_fluctuation_of_the_more_prudent_weight(cover, sign):
    q, by_amounts, error = np.array([0.01, 0.01]), np.array([0.012, 0.008]), np.array([0.1, 0.3])
    columns = {"sex": "u", "age": [60, 61]}
    for name, best in (("q", q), ("q_by_amounts", by_amounts)):
        columns |= {name: best, f"{name}_lower": best * np.exp(-error), f"{name}_upper": best * np.exp(error)}
    portfolio = Table(
        "portfolio", pl.DataFrame({"sex": "u", "age": [60], "lives": 20_000, "amount": 2e4, "amount_squared": 2e4})
    )
    result = margin_from_bounds(Table("period", pl.DataFrame(columns)), portfolio, cover, dispersion=2)

    def needed(best):
        deaths = scipy.stats.binom(10_000, best[0])
        fluctuation = np.log(deaths.ppf(0.5 + 0.45 * sign) / deaths.mean())
        return sign * (best * np.exp(sign * np.hypot(error, fluctuation)) / q - 1)

    assert result.columns["margin"].to_list() == pytest.approx(np.maximum(needed(q), needed(by_amounts)))
    assert result.findings["mean_margin"] == result.columns["margin"][0]
    with pytest.raises(TafelwerkError, match="has no bounds"):
        margin_from_bounds(rates(), portfolio, cover)


@pytest.mark.parametrize(("cover", "wrong"), [("death", 0.8), ("survival", 1.25)])
def test_a_best_estimate_that_the_deaths_contradict_proves_nothing(cover, wrong):
    experience = Insured(10_000).experience()
    experience = replace(experience, frame=experience.frame.select("sex", "age", "year", "exposure", "deaths"))
    for level, holds in ((wrong, False), (1, True), (1 / wrong, True)):
        verdict = adequacy(rates(level / wrong), rates(level), experience, cover).checks["adequate"]
        assert verdict.passed == holds and ("no best estimate" in verdict.message) != holds
        assert adequate_margin(rates(level), experience, cover).checks["borne_out"].passed == holds


@pytest.mark.parametrize("factor", [0.7, 1.45])
def test_claims_vary_as_those_of_the_dead_and_not_of_the_living(factor):
    insured = Insured(100_000, factor, ages=(45, 70))
    [row] = adequacy(
        rates(2), rates(insured.by_amounts), insured.experience(), "death", level=0.9, weight="amounts"
    ).columns.to_dicts()
    quantile = (1 + row["required_margin"]) * insured.held[1] @ insured.q
    # Ten years' claims fix the level, which adds a tenth to the variance.
    deviation = np.sqrt(1.1 * insured.held[2] @ (insured.q * (1 - insured.q)))
    assert quantile - row["expected"] == pytest.approx(scipy.stats.norm.ppf(0.9) * deviation, rel=0.06)


def test_a_trend_on_the_losing_side_warns_until_the_table_is_moved_along_it():
    insured = Insured(30_000, 0.85, ages=(60, 85))
    experience = insured.experience(levels=0.975 ** (YEARS - 2019.5))
    experience = replace(experience, meta={**experience.meta, "year": 2019.5})
    assert "Along their trend" in adequate_margin(rates(), experience, "survival").checks["borne_out"].message
    assert adequate_margin(rates(), experience, "death").checks["borne_out"].passed
    moved = replace(rates(0.975**4.5), meta={"year": 2024})
    for cover in ("survival", "death"):
        found = adequacy(moved, moved, experience, cover)
        assert "'table' expects" not in found.checks["adequate"].message
        truth = 0.975**4.5 * insured.held[:2] @ insured.q
        assert found.columns["expected"].to_numpy() == pytest.approx(truth, rel=0.03)


def test_a_margin_for_fluctuation_by_amounts_warns_of_a_table_by_lives():
    insured = Insured(10_000, 1.3, ages=(50, 80))
    experience = insured.experience()
    for level, right in ((1, False), (insured.by_amounts, True), (2, False)):
        found = fluctuation_margin(rates(level), experience, (50, 80), 10_000, weight="amounts")
        assert found.checks["right_by_amounts"].passed == right


def test_a_margin_for_the_other_cover_is_refused_and_a_sex_that_has_left_is_named():
    margin = Table("margin", pl.DataFrame({"sex": "u", "age": AGES, "margin": 0.1}), meta={"cover": "death"})
    with pytest.raises(TafelwerkError, match="same `cover`"):
        add_margins(rates(), "survival", margin)
    cells = Insured(1000).experience().frame
    frame = pl.concat([cells.with_columns(sex=pl.lit("m")), cells.filter(year=2015).with_columns(sex=pl.lit("f"))])
    found = adequate_margin(rates(), Table("experience", frame, meta={"exposure": "initial"}), "death")
    assert "no lives of sex f in 2024" in found.notes[0]
