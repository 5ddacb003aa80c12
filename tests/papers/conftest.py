import shutil

import polars as pl
import pytest
from support import ROOT, derive


@pytest.fixture
def variant(tmp_path):
    """A copy of an example, with further recipe text and with some of its files replaced."""

    def make(name, more="", files=None):
        shutil.copytree(ROOT / "pipelines" / name, tmp_path / "pipelines" / "study")
        recipe = (ROOT / "pipelines" / name / "study.toml").read_text(encoding="utf-8")
        return derive(tmp_path, f"{recipe}\n{more}", files)

    return make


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
