import contextlib
import gc
import hashlib
import os
import pickle
import sys

# As the command does, and before numpy reads it.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
import polars as pl
import pytest
import warm
from support import PUBLIC, derive

gc.set_threshold(50_000)
# Runs must keep their history in their own project.
os.environ.pop("DAGSTER_HOME", None)

#: These start processes, a browser or a cluster, derive whole studies, or sweep over many simulated inputs.
SLOW = {
    "test_persons.py",
    "startpage",
    *("end_to_end", "papers", "document", "exports", "simulation", "test_releases.py", "test_stored_formats.py"),
    *(
        "test_command.py",
        "test_weights.py",
        "test_bayes.py",
        "test_measured.py",
        "test_graduate.py",
        "test_sweep.py",
        "test_automatic.py",
        "test_forecasts.py",
        "test_cohort_models.py",
    ),
    *("test_forms.py", "test_fuzz.py", "test_cluster.py", "test_combine.py", "test_deliveries.py", "test_layouts.py"),
    *("policies/test_cases.py", "policies/test_hints.py", "policies/test_meaning.py", "classes/test_factors.py"),
    *("test_approval.py", "test_what_if.py"),
}


def pytest_configure(config):
    # The workers of xdist use their controller's server.
    if sys.platform == "linux" and not hasattr(config, "workerinput"):
        stack = contextlib.ExitStack()
        config.add_cleanup(stack.close)
        stack.enter_context(warm.serving())


def pytest_collection_finish():
    # The libraries and the tests live to the end, so the collector need not look through them again and again.
    gc.freeze()


def pytest_collection_modifyitems(items):
    for item in items:
        folder, name = item.path.parts[-2:]
        if SLOW & {folder, name, f"{folder}/{name}"}:
            item.add_marker("slow")


def pytest_runtest_setup(item):
    if item.get_closest_marker("public_data") and not PUBLIC.is_dir():
        pytest.skip("the third-party data files are not here; set TAFELWERK_PUBLIC_DATA to their folder")


@pytest.fixture(scope="session", autouse=True)
def each_chart_is_drawn_once():
    """Scores of tests release the same small study. A chart that differs in any bit is drawn anew."""
    from tafelwerk.report.charts import drawing, plots

    drawn = {}

    def draw(chart):
        if (key := hashlib.sha256(pickle.dumps(chart)).digest()) not in drawn:
            drawn[key] = drawing.draw(chart)
        return drawn[key]

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(plots, "draw", draw)
        yield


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


@pytest.fixture
def study(tmp_path):
    """Work out steps, given as TOML, on frames. Each keyword names a source: (kind, frame, further keys)."""

    def build(steps, **sources):
        recipe = "".join(
            f'[sources.{name}]\nkind = "{kind}"\nfile = "{name}.csv"\npublish = true\n{"".join(keys)}\n'
            for name, (kind, _, *keys) in sources.items()
        )
        files = {f"{name}.csv": source[1] for name, source in sources.items()}
        return derive(tmp_path, recipe + "\n".join(line.strip() for line in steps.splitlines()), files)

    return build


@pytest.fixture
def experience():
    """A source with Poisson deaths on a grid. `hazard` takes the grid's columns; no seed gives the mean deaths."""

    def draw(hazard, exposure, seed=None, **axes):
        grid = dict(zip(axes, (each.ravel() for each in np.meshgrid(*map(list, axes.values()))), strict=True))
        mean = exposure * hazard(**grid)
        deaths = mean if seed is None else np.random.default_rng(seed).poisson(mean)
        frame = pl.DataFrame({**grid, "exposure": np.full(mean.size, float(exposure)), "deaths": deaths})
        return "experience", frame, 'exposure = "central"\n'

    return draw


@pytest.fixture
def failed():
    return lambda outcome: {check.name: check.message for check in outcome.checks if not check.passed}
