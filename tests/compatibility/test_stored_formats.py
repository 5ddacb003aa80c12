"""What an earlier version stored still opens. format1/ is a project with one release, and is never edited."""

import shutil
from pathlib import Path

import pytest
from small_project import assert_whole, cells, deliver, refresh
from support import tafelwerk

from tafelwerk import read_lineage, read_table


def test_a_project_in_format_1_opens_rebuilds_and_goes_on(tmp_path):
    root = shutil.copytree(Path(__file__).with_name("format1"), tmp_path / "project")
    stored = root / "warehouse" / "releases" / "study" / "0001" / "first_order.parquet"
    assert read_lineage(stored)["format_version"] == 1
    second_order = read_table(stored.with_name("second_order.parquet"))
    assert read_table(stored).at(range(40, 71)) == pytest.approx(1.1 * second_order.at(range(40, 71)))
    for command in (["rebuild", "study", "1"], ["export", "study", "--out", "tables.xlsx"], ["lineage", stored]):
        result = tafelwerk(*command, cwd=root)
        assert result.returncode == 0, result.stderr
    assert assert_whole(root) == 1

    deliver(root, "two.csv", cells(2))
    assert refresh(root)[0].manifest["changes"]["since"] == 1
