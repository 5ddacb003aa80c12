"""Which charts a table gets, and that they show its figures in the right place."""

import base64
import io

import numpy as np
import pytest
from PIL import Image
from support import derive, example

from tafelwerk.report.charts import plots
from tafelwerk.report.charts.drawing import Chart, Panel, Row, Series, draw

OWN_GRADUATION = '''
from typing import Annotated
from tafelwerk import Input, Result, Table, method


@method("period")
def flat(input: Annotated[Table, Input("experience")]) -> Result:
    """One rate at all ages."""
    return Result({"age": input.ages, "q": [0.1] * input.ages.size})
'''


def charts(derivation, name):
    return plots.charts(derivation.study, name, {each: derivation.outcome(each) for each in derivation.study.nodes})


@pytest.fixture(scope="module")
def dav2008t():
    return example("dav2008t")


def test_the_deviations_are_those_of_the_chi_square_test(dav2008t):
    (chart,) = charts(dav2008t, "graduated")
    rates, deviations = chart.rows
    assert rates.log and [series.style for series in rates.panels["Men"].series] == ["line", "observed"]
    (check,) = [check for check in dav2008t.outcome("graduated").checks if check.name == "chi_square"]
    for title, panel in deviations.panels.items():
        assert f"{title}: Chi-square {(panel.series[0].y ** 2).sum():.1f} " in check.message


def test_joins_and_margins_are_where_the_paper_has_them(dav2008t):
    (joins,), (margin,) = charts(dav2008t, "spliced"), charts(dav2008t, "first_order")
    assert joins.rows[0].panels["Women"].marks == [17.5, 72.5, 92.5]
    (ratio,) = margin.rows[1].panels["Men"].series
    assert ratio.y[30:110] == pytest.approx(134, abs=0.1) and np.isnan(ratio.y[121])


def test_a_chart_that_would_say_nothing_is_left_out(dav2008t):
    for name in ("closed", "fluctuation", "uniform_portfolio", "safety_levels", "printed_rates"):
        assert charts(dav2008t, name) == []


def test_an_age_shift_comes_with_its_error():
    derivation = example("erom1950")
    (chart,) = charts(derivation, "age_shift")
    women = derivation.outcome("age_shift").table.where(sex="f").frame
    assert chart.rows[0].panels["Women"].series[0].y.tolist() == women["shift"].to_list()
    assert chart.rows[1].panels["Women"].series[0].y == pytest.approx(100 * women["annuity_error"].to_numpy())


@pytest.mark.parametrize(
    ("exposure", "expected", "variance"), [("initial", 100, 90), ("central", -1000 * np.log(0.9), -1000 * np.log(0.9))]
)
def test_an_own_graduation_is_drawn_against_its_data(tmp_path, exposure, expected, variance):
    (tmp_path / "methods").mkdir()
    (tmp_path / "methods" / "own.py").write_text(OWN_GRADUATION, encoding="utf-8")
    recipe = f"""
        [sources.data]
        kind = "experience"
        file = "data.csv"
        exposure = "{exposure}"
        [steps.table]
        method = "flat"
        input = "data"
        publish = true
    """
    (chart,) = charts(derive(tmp_path, recipe, {"data.csv": "age,exposure,deaths\n60,1000,130\n61,1000,0\n"}), "table")
    z = (np.array([130, 0]) - expected) / np.sqrt(variance)
    assert chart.rows[1].panels["Unisex"].series[0].y == pytest.approx(z)
    assert "no place for 0" in draw(chart).caption


def test_a_point_is_drawn_at_the_crossing_of_its_grid_lines():
    x, y = np.array([0.0, 20, 100]), np.array([0.0001, 0.01, 1])
    plot = draw(Chart("", "", "Age", [Row("q", {"": Panel([Series("", x, y, "points")])}, log=True)]))
    pixels = np.asarray(Image.open(io.BytesIO(base64.b64decode(plot.png))).convert("RGB")).astype(int)
    grey = (np.ptp(pixels, axis=2) < 8) & (pixels[..., 0] > 200) & (pixels[..., 0] < 245)

    def middles(marked):
        positions = np.flatnonzero(marked)
        return np.array([run.mean() for run in np.split(positions, np.flatnonzero(np.diff(positions) > 1) + 1)])

    blue = pixels[..., 2] - pixels[..., 0] > 100
    decades, tens = middles(grey.mean(axis=1) > 0.6), middles(grey.mean(axis=0) > 0.6)
    assert middles(blue.any(axis=1)) == pytest.approx(decades[[0, 2, 4]], abs=1.5)
    assert middles(blue.any(axis=0)) == pytest.approx(tens[-11:][[0, 2, 10]], abs=1.5)
