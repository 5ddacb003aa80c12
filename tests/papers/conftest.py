import shutil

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
