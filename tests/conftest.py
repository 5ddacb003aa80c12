import os

import polars as pl
import pytest
from support import PUBLIC, derive

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# Runs must keep their history in their own project.
os.environ.pop("DAGSTER_HOME", None)


def pytest_runtest_setup(item):
    if item.get_closest_marker("public_data") and not PUBLIC.is_dir():
        pytest.skip("the third-party data files are not here; set TAFELWERK_PUBLIC_DATA to their folder")


@pytest.fixture
def step(tmp_path):
    """The outcome of one step. Each keyword is a source: (kind, columns) or (kind, columns, further keys)."""

    def run(parameters, **sources):
        recipe, files = "", {}
        for name, (kind, columns, *more) in sources.items():
            frame = pl.DataFrame(columns)
            files[f"{name}.csv"] = frame if "sex" in frame.columns else frame.with_columns(sex=pl.lit("m"))
            recipe += "\n".join([f"[sources.{name}]", f'kind = "{kind}"', f'file = "{name}.csv"', *more, ""])
        keys = parameters.replace("; ", "\n")
        return derive(tmp_path, f"{recipe}[steps.result]\npublish = true\n{keys}", files).outcome("result")

    return run


@pytest.fixture
def portfolio(tmp_path):
    from portfolios import Portfolio

    return lambda **settings: Portfolio(tmp_path / "policies.parquet", **settings)
