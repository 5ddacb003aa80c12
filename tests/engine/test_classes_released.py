"""Classes through a release: plots, report, drift and exports."""

import html
import io
import xml.etree.ElementTree as ET

import polars as pl
import pytest
from grammar import deaths, rates
from small_project import deliver, refresh
from support import write_study

from tafelwerk import Table, read
from tafelwerk.report.exports.delimited import as_csv
from tafelwerk.report.exports.xtbml import as_xtbml
from tafelwerk.store.lineage import as_parquet
from tafelwerk.toolkit.classes import of_class

RECIPE = """
[sources.experience]
kind = "experience"
folder = "cells"
keys = ["smoker"]
exposure = "initial"

[steps.second_order]
method = "automatic_graduation"
input = "experience"
per = ["smoker"]

[steps.first_order]
method = "add_margins"
input = "second_order"
cover = "death"
error = 0.1
publish = true

[steps.together]
method = "crude_rates"
input = "experience"
"""
CELLS = deaths(smoker=["no", "<b>yes"]).with_columns(pl.col("deaths") * pl.when(smoker="no").then(1).otherwise(2))


def release(root, cells, recipe=RECIPE):
    write_study(root, recipe)
    deliver(root, "cells.csv", cells.write_csv())
    return refresh(root)[0]


def drift(made):
    return made.manifest["checks"][-1]


def test_the_report_and_the_exports_have_each_class(tmp_path):
    made = release(tmp_path, CELLS)
    page = made.read("report.html").decode()
    assert "<b>yes" not in page
    text = html.unescape(page)
    for smoker in ("no", "<b>yes"):
        assert f"The table against the observed rates, smoker = {smoker} (second_order)" in text
        assert f"first_order, smoker = {smoker}: q" in text
        assert f"smoker = {smoker}: Total margin, by which q is raised: 10" in text
        assert f"<div>Women, smoker = {smoker}: " in text
    assert "This step sums 'experience' over smoker" in text
    table = made.table("first_order")
    assert pl.read_csv(io.BytesIO(as_csv([table]))).equals(table.frame)
    described = [
        each.text
        for each in ET.fromstring(as_xtbml([table], made.manifest)).iterfind("Table/MetaData/TableDescription")
    ]
    assert len(set(described)) == 4


@pytest.mark.slow
def test_drift_is_measured_for_each_class(tmp_path):
    release(tmp_path, CELLS)
    moved = release(tmp_path, CELLS.with_columns(pl.col("deaths") * pl.when(smoker="no").then(1).otherwise(1.3)))
    assert not drift(moved)["passed"]
    assert {row["class"] for row in drift(moved)["offending"]} == {"smoker = <b>yes"}
    lost = drift(release(tmp_path, CELLS.filter(smoker="no")))
    assert lost["offending"] == [{"table": "first_order", "class": "smoker = <b>yes"}]
    assert lost["message"].endswith("A table has lost a class.")


@pytest.mark.slow
def test_a_table_that_is_split_into_classes_is_held_against_the_whole(tmp_path):
    release(tmp_path, CELLS, RECIPE.replace('per = ["smoker"]', ""))
    assert {row["class"] for row in drift(release(tmp_path, CELLS))["offending"]} == {"smoker = no", "smoker = <b>yes"}


@pytest.mark.parametrize("per", ["smoker", "policy_year"])
def test_a_published_table_reads_back_with_its_classes(tmp_path, per):
    values = ["no", ""] if per == "smoker" else [1, 2]
    table = Table("period", rates(**{per: values}), (per,), {"per": [per]})
    lineage = {"format_version": 1, "table": {"kind": "period", "meta": table.meta}}
    (tmp_path / "t.parquet").write_bytes(as_parquet(table, lineage))
    back = read(tmp_path / "t.parquet")
    for value in values:
        assert of_class(back, {per: value}).frame["q"].equals(table.where(**{per: value}).frame["q"])
