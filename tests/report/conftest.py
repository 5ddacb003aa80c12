"""One release with a table of every kind, and with awkward text wherever a user can put some."""

import json
from types import SimpleNamespace

import numpy as np
import polars as pl
import pytest
from small_project import refresh
from support import write_study

MARKUP = "<img src=x onerror=alert(1)></td><script>alert(2)</script> {{ 7 * 7 }} $\\frac$ & 'ü' 表"
PRODUCTS = ["=1+1", "+SUM(A1)", "-2+3", "@cmd", "<r>rich</r>", 'a;b,"c"', "_x000D_", "http://a.example", MARKUP]
LONG_NAME = "a_name_that_is_longer_than_any_sheet_may_have"


def _grid(**axes):
    frame = pl.DataFrame({"sex": ["m", "f"]})
    for name, values in axes.items():
        frame = frame.join(pl.DataFrame({name: list(values)}), how="cross")
    return frame


def _sources():
    """Each as its kind, its further keys and its rows. The figures need all 17 digits."""
    random = np.random.default_rng(8)

    def with_random(frame, name, low=0.00001, high=0.02):
        return frame.with_columns(pl.Series(name, random.uniform(low, high, frame.height)))

    ages = range(30, 42)
    cells = with_random(_grid(age=ages, year=[2020, 2021], product=PRODUCTS), "exposure", 4000, 5000)
    cells = cells.with_columns(deaths=pl.Series(random.poisson(8, cells.height)))
    stocks = with_random(_grid(age=ages, year=[2020, 2021]), "lives", 100, 200).with_columns(deaths=2)
    figures = with_random(_grid(product=PRODUCTS), "cost", -5, 5).rename({"cost": "=cost<b>"})
    return {
        "cells": ("experience", ["product"], cells),
        "stocks": ("stocks", [], stocks),
        "rates": ("period", [], with_random(_grid(age=ages), "q")),
        LONG_NAME: ("period", [], with_random(_grid(age=ages), "q").filter(sex="f").with_columns(sex=pl.lit("u"))),
        "generations": ("generation", [], with_random(_grid(birth_year=range(1950, 1971), age=ages), "q")),
        "selected": ("select", [], with_random(_grid(policy_year=[1, 2, 3], age=ages), "q")),
        "one_select_year": (
            "select",
            [],
            _grid(policy_year=[1, 2], age=ages).with_columns(q=pl.col("policy_year") * pl.col("age") / 7e3),
        ),
        "trend": ("trend", [], with_random(_grid(age=ages), "F", -0.01, 0.03)),
        "scale": ("trend_by_year", [], with_random(_grid(year=[2020, 2021, 2022], age=ages), "F", -0.01, 0.03)),
        "margin": ("margin", [], with_random(_grid(age=ages), "margin", 0, 0.3)),
        "shift": (
            "age_shift",
            [],
            _grid(birth_year=range(1950, 1971)).with_columns(shift=(1960 - pl.col("birth_year")) // 4),
        ),
        "history": ("population", [], with_random(_grid(year=[2000, 2001, 2002], age=ages), "q")),
        "checks": ("portfolio", [], with_random(_grid(age=ages), "lives", 10, 99)),
        "figures": ("values", ["product"], figures),
    }


STEPS = """
[steps.crude]
method = "crude_rates"
input = "cells"
publish = true

[steps.levels]
method = "actual_expected"
input = "cells"
reference = "rates"
by = ["sex", "product"]
min_deaths = 190
publish = true
"""


@pytest.fixture(scope="session")
def every_kind(tmp_path_factory):
    root, text, files = tmp_path_factory.mktemp("every_kind"), json.dumps(MARKUP, ensure_ascii=False), {}
    recipe = f"[study]\ntitle = {text}\ndescription = {text}\ncitation = {text}\n"
    for name, (kind, keys, frame) in _sources().items():
        file = f"{name} & 'x' {{y}}.csv"
        files[file] = frame
        recipe += f'[sources.{name}]\nkind = "{kind}"\nfile = "{file}"\nkeys = {json.dumps(keys)}\npublish = true\n'
        recipe += f'description = "=1+1"\ncitation = {text}\n' + 'exposure = "central"\n' * (kind == "experience")
    write_study(root, recipe + STEPS, files)
    return SimpleNamespace(root=root, release=refresh(root)[0], markup=MARKUP, products=PRODUCTS, long_name=LONG_NAME)
