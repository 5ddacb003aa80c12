"""The recipe in docs/germany.md, run on the Destatis download."""

import csv
import re

import numpy as np
import pytest
from support import PUBLIC, ROOT, derive

DOWNLOAD = PUBLIC / "destatis" / "12621-0001_de_qx_1991-2024.csv"
PAGE = (ROOT / "docs" / "germany.md").read_text(encoding="utf-8")
RECIPE = re.search(r"```toml .*?\n(.*?)```", PAGE, re.DOTALL)[1]


def published(age):
    """Men's rates by middle year, without the reader: in each period the men's ages come first."""
    rows = csv.reader(DOWNLOAD.read_text(encoding="utf-8").splitlines(), delimiter=";")
    rates = [row[2] for row in rows if row[1:2] == [f"{age} Jahre"]][::2]
    return {1992 + i: float(rate.replace(",", ".")) for i, rate in enumerate(rates)}


@pytest.mark.public_data
def test_the_generation_table_follows_the_published_rates(tmp_path):
    q, trends = published(70), []
    for recipe, last in ((RECIPE, 2023), (RECIPE.replace("# leave_out", "leave_out"), 2018)):
        study = derive(tmp_path, recipe, {"12621-0001.csv": DOWNLOAD.read_text(encoding="utf-8")})
        table = study.outcome("generation").table
        years = range(2001, last + 1)
        trends.append(-np.polyfit(years, np.log([q[year] for year in years]), 1)[0])
        assert table.where(sex="m", birth_year=1953).at(70) == pytest.approx(q[2023], rel=1e-12)
        assert table.where(sex="m", birth_year=1983).at(70) == pytest.approx(q[2023] * np.exp(-30 * trends[-1]))
        assert (table.sexes, table.frame.height) == (["m", "f"], 2 * 126 * 121)
        assert table.frame.filter(age=120)["q"].unique().to_list() == [1]
        checks = [check for step in ("trend", "spliced", "base", "generation") for check in study.outcome(step).checks]
        assert checks and [check for check in checks if not check.passed] == []
    assert trends[1] > trends[0]
