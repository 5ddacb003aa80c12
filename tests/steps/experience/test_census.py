import numpy as np
import polars as pl
import pytest
from support import derive

from tafelwerk import Table, TafelwerkError
from tafelwerk.steps.experience.census import four_stock_exposure, hardy_exposure

COLUMNS = ["sex", "age", "year", "lives", "deaths"]
ROWS = [
    ("m", 59, 2000, 100, 7),
    ("m", 60, 2000, 200, 7),
    ("m", 61, 2000, 400, 7),
    ("m", 59, 2001, 50, 1),
    ("m", 60, 2001, 90, 6),
    ("m", 61, 2001, 180, 10),
]


def stocks(rows, columns=COLUMNS, **fields):
    return Table("stocks", pl.DataFrame(rows, columns, orient="row"), name="stocks", **fields)


def test_hardys_formula():
    result = hardy_exposure(stocks(ROWS))
    assert result.columns.select("age", "year", "initial_exposure", "deaths").rows() == [
        (60, 2001, (100 + 90 + 6) / 2, 6),
        (61, 2001, (200 + 180 + 10) / 2, 10),
    ]
    assert (result.findings["deaths_in_opening_year"], result.findings["deaths_at_edge_ages"]) == (21, 1)


def test_hardy_keeps_the_newborn():
    result = hardy_exposure(stocks([("f", 0, 2000, 50, 0), ("f", 0, 2001, 80, 2)]))
    assert result.columns.select("age", "initial_exposure").rows() == [(0, 41)]


def test_the_four_stock_formula_as_printed_and_unbiased():
    mean_stock, deaths = 0.25 * (200 + 100 + 90 + 180), 0.5 * (6 + 10)
    for result, added in [(four_stock_exposure(stocks(ROWS), 1), deaths), (four_stock_exposure(stocks(ROWS)), 4)]:
        assert result.columns.drop("sex").rows() == [(60, 2001, mean_stock, mean_stock + added, deaths)]


def test_a_company_that_joins_later_opens_with_its_own_first_stock(tmp_path):
    rows = [(*row, "old") for row in ROWS] + [("m", 60, 2002, 48, 2, "old")]
    rows += [(sex, age, year + 1, lives, deaths, "new") for sex, age, year, lives, deaths in ROWS]
    recipe = """
        [sources.stocks]
        kind = "stocks"
        file = "stocks.csv"
        keys = ["company"]
        [steps.experience]
        method = "hardy_exposure"
        input = "stocks"
        [steps.crude]
        method = "crude_rates"
        input = "experience"
        publish = true
    """
    study = derive(tmp_path, recipe, {"stocks.csv": pl.DataFrame(rows, [*COLUMNS, "company"], orient="row")})
    at_60 = study.outcome("experience").table.where(age=60).frame
    assert at_60.select("company", "year", "exposure").rows() == [
        ("old", 2001, 95),
        ("new", 2002, 95),
        ("old", 2002, 49),
    ]
    assert study.outcome("crude").table.at([60])[0] == pytest.approx(14 / (95 + 95 + 49 + 7))


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (stocks(ROWS[:3]), "sex m: there is only the stock of 2000"),
        (stocks([*ROWS, ("m", 60, 2004, 1, 0)]), "the year 2002-2003 is missing"),
        (stocks([ROWS[1], ROWS[4]]), "no age with stocks on both sides"),
        (stocks([("m", 60, 2000.5, 1, 0), ("m", 60, 2001.5, 1, 0)]), "whole years"),
        (stocks(ROWS, meta={"age_basis": "nearest_birthday"}), "year minus the year of birth"),
    ],
)
def test_unusable_stocks_are_refused(table, message):
    for formula in (hardy_exposure, four_stock_exposure):
        with pytest.raises(TafelwerkError, match=message):
            formula(table)


def by_band(frame):
    bands = frame.filter(pl.col("age").is_between(30, 89)).group_by(band=pl.col("age") // 10)
    return bands.agg(pl.col("exposure", "initial_exposure", "deaths").sum()).sort("band").drop("band").to_numpy()


def test_census_exposure_agrees_with_exact_exposure_on_the_same_lives(portfolio):
    lives = portfolio(policies=400_000, entry_ages=(18, 85))
    counted = lives.stocks()
    hardy = by_band(hardy_exposure(counted).columns) / by_band(lives.experience(age_basis="calendar_year").frame)
    exact = by_band(lives.experience().frame)
    four = by_band(four_stock_exposure(counted).columns) / exact
    assert np.abs(hardy[:, :2] - 1).max() < 0.002
    assert (hardy[:, 2] == 1).all()
    assert np.abs(four[:, :2] - 1).max() < 0.002
    # Half of each cohort's deaths go to either age, so only those at a band's two edges can be misplaced.
    assert (np.abs(four[:, 2] - 1) < 1 / np.sqrt(exact[:, 2])).all()
    # The printed denominator is too large by half the deaths, which shows at old ages.
    printed = by_band(four_stock_exposure(counted, years_per_death=1).columns) / exact
    assert printed[-1, 1] > 1.03
