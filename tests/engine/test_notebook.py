"""`tafelwerk.read`, `expose` and `derive`, and a table in Jupyter."""

import datetime
import subprocess
import sys

import polars as pl
import pytest
from grammar import GENERATION, SELECT, deaths, rates, rows
from numpy.testing import assert_allclose
from small_project import start
from support import write_study

import tafelwerk
from tafelwerk import Table, TafelwerkError

DAY = datetime.date
RECORDS = pl.DataFrame(
    {
        "policy_id": [1, 2],
        "sex": ["m", "f"],
        "birth_date": [DAY(1950, 1, 1), DAY(1960, 1, 1)],
        "entry_date": [DAY(2010, 1, 1), DAY(2020, 3, 1)],
        "exit_date": [DAY(2020, 1, 10), None],
        "status": ["Tod", "active"],
    }
)


def as_csv(frame, path):
    frame.write_csv(path)
    return path


@pytest.mark.parametrize(
    "form",
    [
        lambda path: RECORDS,
        lambda path: RECORDS.lazy(),
        lambda path: RECORDS.to_pandas(),
        lambda path: RECORDS.to_pandas().set_index("policy_id"),
        lambda path: RECORDS.to_arrow(),
        lambda path: as_csv(RECORDS, path),
        lambda path: [str(as_csv(RECORDS.head(1), path)), RECORDS.tail(1)],
        lambda path: tafelwerk.read(as_csv(RECORDS, path)),
    ],
)
def test_records_in_any_form_give_their_days(tmp_path, form):
    table = tafelwerk.expose(form(tmp_path / "r.csv"), start="2020-01-01", end=DAY(2020, 12, 31), death="Tod")
    assert table.frame.select("sex", "age", "days", "deaths").rows() == [("f", 60, 306, 0), ("m", 70, 10, 1)]
    assert (table.kind, table.meta["year"]) == ("experience", 2020)


def test_cells_need_no_sex_or_age_outside_a_recipe(tmp_path):
    table = tafelwerk.expose(RECORDS, start="2020-01-01", end="2020-12-31", death="Tod", by="year")
    assert (table.kind, table.frame.select("year", "days", "deaths").rows()) == ("values", [(2020, 316, 1)])
    write_study(tmp_path, '[sources.cells]\nkind = "policies"\nfolder = "none"\nby = ["year"]\npublish = true')
    with pytest.raises(TafelwerkError, match="source 'cells': `by` must hold sex and age"):
        tafelwerk.derive("study", tmp_path)


@pytest.mark.parametrize(
    ("records", "options", "message"),
    [
        (RECORDS, {"deth": "Tod"}, "unknown key 'deth'. Did you mean 'death'"),
        (RECORDS.with_columns(entry_date=DAY(1955, 1, 1)), {"death": "Tod"}, "the frame, line 2, column entry_date"),
        ("none.csv", {}, "none.csv is no file"),
        ({"sex": ["m"]}, {}, "Give paths, or a Polars"),
    ],
)
def test_bad_records_get_a_message(records, options, message):
    with pytest.raises(TafelwerkError, match=message):
        tafelwerk.expose(records, start="2020-01-01", end="2020-12-31", **options)


def test_a_file_is_read_as_its_kind_and_validated(tmp_path, capsys):
    table = tafelwerk.read(as_csv(SELECT[1], tmp_path / "t.csv"))
    assert (table.kind, table.name) == ("select", "t")
    assert table.frame.equals(Table(*SELECT).frame.select(table.frame.columns))
    assert tafelwerk.read(as_csv(rates(smoker=["no", "yes"]), tmp_path / "s.csv")).keys == ("sex", "age", "smoker")
    assert "exposure" not in tafelwerk.read(as_csv(deaths(), tmp_path / "e.csv")).meta
    assert "does not say which exposure" in capsys.readouterr().err
    per_mille = as_csv(rates().with_columns(pl.col("q") * 1000), tmp_path / "m.csv")
    with pytest.raises(TafelwerkError, match="unit"):
        tafelwerk.read(per_mille)
    assert_allclose(tafelwerk.read(per_mille, unit="per_mille").frame["q"], Table("period", rates()).frame["q"])


def test_a_study_is_derived_with_changes_and_nothing_is_written(tmp_path):
    before = {path: path.read_bytes() for path in start(tmp_path).rglob("*") if path.is_file()}
    tables = tafelwerk.derive("study", project=tmp_path, changes={"steps.first_order.error": 0.25})
    assert list(tables) == ["experience", "crude", "second_order", "first_order"]
    assert_allclose(tables["first_order"].frame["q"], 1.25 * tables["second_order"].frame["q"])
    assert ("first_order", "prudent", True) in [(check.table, check.name, check.passed) for check in tables.checks]
    assert (
        tafelwerk.derive("study", tmp_path, {"steps.first_order.error": None}).findings["first_order"]["m"][
            "total_margin"
        ]
        == 0
    )
    assert {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()} == before


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"steps.first_ordr.error": 0.1}, "Did you mean 'first_order'"),
        ({"steps.first_order.eror": 0.1}, "Did you mean 'error'"),
        ({"steps.first_order.error.m": 0.1}, "goes below 'error'"),
        ({"steps.first_order.decimals": 2}, "check prudent"),
    ],
)
def test_a_wrong_change_is_refused(tmp_path, changes, message):
    with pytest.raises(TafelwerkError, match=message):
        tafelwerk.derive("study", start(tmp_path), changes)


@pytest.mark.slow
def test_neither_dagster_nor_matplotlib_is_imported(tmp_path):
    as_csv(RECORDS, start(tmp_path) / "r.csv")
    script = """
import sys, tafelwerk
tafelwerk.read("data/cells/one.csv")._repr_html_()
tafelwerk.expose("r.csv", start="2020-01-01", end="2020-12-31", death="Tod")
tafelwerk.derive("study")
print(sorted({"dagster", "matplotlib", "polars"} & sys.modules.keys()))
"""
    result = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True)
    assert result.stdout == "['polars']\n", result.stderr


def test_a_table_shows_itself_with_its_text_as_text():
    frame = rates(smoker=["<i>"]).rename({"smoker": "<u>"})
    page = Table("period", frame, ("<u>",), {"note": "<s>"}, "<script>")._repr_html_()
    assert "kind period" in page and "<table" in page
    assert not any(tag in page for tag in ("<i>", "<u>", "<s>", "<script>"))


@pytest.mark.parametrize(
    ("table", "curves"),
    [
        (Table(*SELECT), 3),
        (Table(*GENERATION), 6),
        (Table("period", rates(smoker=["no", "yes"]), ("smoker",)), 2),
        (Table("trend", rows(lambda sex, age: {"F": 1 / age})), 0),
        (Table("experience", deaths()), 0),
    ],
)
def test_a_table_plots_itself(table, curves):
    figure = table.plot()
    assert figure._repr_png_().startswith(b"\x89PNG")
    assert any("Some of 56 curves" in text.get_text() for text in figure.texts) == (table.kind == "generation")
    assert sum(len(legend.texts) for legend in figure.legends) == curves
