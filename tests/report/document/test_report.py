"""What the report says, read from its HTML."""

import hashlib
import html
import re

import fastexcel
import numpy as np
import polars as pl
import pytest
from small_project import RECIPE, cells, current, deliver, refresh, start
from support import ROOT, write_study
from tafelwerk.assets import metadata

from tafelwerk.report import wording
from tafelwerk.report.charts import plots
from tafelwerk.report.charts.drawing import Plot
from tafelwerk.report.document import grids
from tafelwerk.report.exports.delimited import as_csv
from tafelwerk.report.exports.workbook import as_workbook
from tafelwerk.tables import Table

OWN_METHOD = '''
import polars as pl
from tafelwerk import CheckSpec, Result, Verdict, method


@method("values", per_sex=False, checks=[CheckSpec("<b>", "<b>odd</b>")], formula="<b>x</b>")
def odd(note: str = "<b>") -> Result:
    """<b>Odd</b> figures."""
    columns = {
        "^a.*$": range(12),
        "*": [float(n % 3) or None for n in range(12)],
        "day": [pl.Series([n]).cast(pl.Date)[0] for n in range(12)],
        "blank": [None] * 12,
    }
    findings = {"m": 1, "segments": 3, "notes": "<b>", "own_margin": "none", "rows": [{"a": 1}, {"b": "<b>"}], "e": {}}
    verdict = Verdict(False, "<b>no</b>", [{"x": float("inf")}, {"x": 1.5, "y": [1]}])
    return Result(pl.DataFrame(columns), findings, {"<b>": verdict}, keys=("^a.*$",))
'''


def text_of(markup):
    markup = re.sub(r"<style>.*?</style>|<wbr>", "", markup, flags=re.DOTALL)
    return " ".join(html.unescape(re.sub(r"<[^>]*>", " ", markup)).split())


def report(release):
    return release.read("report.html").decode()


def chapters(markup):
    return re.findall(r'<h2 id="(\w+)"', markup)


def assert_sound(markup):
    ids = re.findall(r' id="([^"]*)"', markup)
    assert len(ids) == len(set(ids)) and set(re.findall(r'href="#([^"]*)"', markup)) <= set(ids)
    assert not re.search(r"\b(nan|None|Undefined)\b", text_of(markup))
    for chapter in re.split(r"<h2.*?</h2>", markup)[1:]:
        assert "<td" in chapter or "<img" in chapter


def single_source(root, kind, frame, more=""):
    write_study(root, f'[sources.only]\nkind = "{kind}"\nfile = "t.csv"\npublish = true\n{more}', {"t.csv": frame})
    return report(refresh(root)[0])


def test_text_stays_text(every_kind):
    markup = report(every_kind.release)
    assert_sound(markup)
    assert "<script" not in markup and "<img src=x" not in markup and "=cost<b>" not in markup
    assert f"<h1>{every_kind.markup}</h1>" == html.unescape(re.search("<h1>.*</h1>", markup)[0])
    assert all(product in text_of(markup) for product in every_kind.products)


def test_a_caption_stays_text_in_the_ui():
    shown = metadata.plotted([Plot("![a](b)", "<b> [c](d)", "QUJD")])["plot"].value
    assert shown == "![Plot](data:image/png;base64,QUJD)\n\n**\\!\\[a\\](b).** \\<b\\> \\[c\\](d)"


def test_every_published_rate_and_every_input_is_in_the_report(every_kind):
    words = set(text_of(report(every_kind.release)).split())
    for name in ("rates", "generations", "selected"):
        rates = every_kind.release.table(name).frame["q"]
        assert any({f"{q:.{decimals}f}" for q in rates} <= words for decimals in (6, 8))
    assert {file["sha256"] for file in every_kind.release.manifest["inputs"]} <= words
    assert hashlib.sha256(every_kind.release.read("rates.parquet")).hexdigest() in words


def test_withheld_rows_and_cells_of_experience_are_not_shown(every_kind):
    levels, experience = (every_kind.release.table(name).frame for name in ("levels", "cells"))
    sums = experience.group_by("sex", "product").agg(pl.col("exposure").sum()).join(levels, ["sex", "product"])
    words = set(text_of(report(every_kind.release)).split())
    assert 0 < sums["withheld"].sum() < sums.height
    for exposure, withheld in sums["exposure_right", "withheld"].rows():
        assert withheld or f"{exposure:,.0f}" in words
    for row in sums.filter("withheld").to_dicts():
        assert f"{row['exposure'] + 0.0:,.0f}" not in words
    assert not {f"{exposure:,.1f}" for exposure in experience["exposure"]} & words
    assert "withheld" in words


@pytest.mark.parametrize(("least", "shown"), [(0, True), (10, False)])
def test_the_totals_by_year_give_no_withheld_row_away(tmp_path, least, shown):
    frame = pl.DataFrame({"sex": "m", "age": 50, "year": [2020, 2021], "exposure": [7777.0, 4321.0], "deaths": [30, 3]})
    step = 'method = "actual_expected"\ninput = "only"\nreference = "printed:dav2008t_second_order"\nby = ["year"]'
    markup = single_source(
        tmp_path, "experience", frame, f'exposure = "initial"\n[steps.by_year]\n{step}\nmin_deaths = {least}'
    )
    assert "7,777" in markup and ("4,321" in markup) == shown


def test_a_second_release_says_what_changed_and_draws_only_that(tmp_path, monkeypatch):
    first = report(refresh(start(tmp_path))[0])
    assert "Changes since" not in first and chapters(first) == [
        "summary", "data", "derivation", "valuation", "tables", "lineage",
    ]  # fmt: skip
    drawn, draw = [], plots.draw
    monkeypatch.setattr(plots, "draw", lambda chart: drawn.append(chart.title) or draw(chart))
    write_study(tmp_path, RECIPE.replace("error = 0.1", "error = 0.25"))
    second = report(refresh(tmp_path)[0])
    assert drawn == ["Rates by age", "The published tables by age"]
    assert second.count("<img") == first.count("<img") == 5
    summary = text_of(second.partition('<h2 id="data"')[0])
    assert "steps.first_order.error : 0.1 → 0.25" in summary
    assert "second_order Unchanged" in summary and "The largest relative change is +13.64 %" in summary
    assert "failed drift" in summary and "Total margin, by which q is raised: 25 %" in summary

    deliver(tmp_path, "two.csv", cells(2))
    refresh(tmp_path)
    third = (current(tmp_path) / "report.html").read_text(encoding="utf-8")
    assert "data/cells/two.csv: added" in text_of(third) and "6,200,000 years of exposure" in text_of(third)
    assert_sound(third)


def test_rejected_records_are_counted_but_not_named(tmp_path):
    rows = [
        f"P{n}X,m,19{50 + n % 20}-03-17,2010-01-01,{'2021-06-23,death' if n % 9 == 0 else ',active'}" for n in range(90)
    ]
    rows.append("P777X,m,1955-03-17,2021-08-29,2020-02-11,death")
    deliver(tmp_path, "a.csv", "\n".join(["policy_id,sex,birth_date,entry_date,exit_date,status", *rows]), "policies")
    source = 'kind = "policies"\nfolder = "policies"\nstart = 2020-01-01\nend = 2022-12-31\non_bad_rows = "skip"'
    write_study(tmp_path, f"[sources.experience]\n{source}\npublish = true")
    markup = report(refresh(tmp_path)[0])
    text = text_of(markup)
    assert "Of 91 records, 1 rejected; deaths among these: 1" in text and "exit before entry: 1" in text
    assert not re.search(r"P\d+X|-03-17|2021-06-23|2021-08-29", text)
    assert chapters(markup) == ["summary", "data", "lineage"]


@pytest.mark.parametrize(
    ("kind", "columns", "pictures"),
    [
        ("period", {"age": [40], "q": [0.01]}, 2),
        ("period", {"age": [0, 1, 2], "q": [0.0] * 3}, 2),
        ("period", {"age": [0, 1, 2, 3], "q": [0.0, 1e-30, 0.0, 1.0]}, 2),
        ("trend", {"sex": "f", "age": [60, 61], "F": [0.02, 0.02]}, 0),
        ("generation", {"birth_year": [1950, 1951], "age": [60, 70], "q": [0.01, 0.02]}, 2),
        ("population", {"year": [2000, 2000], "age": [1, 2], "population": [5.0, 6.0]}, 2),
        ("values", {"answer": [42.5]}, 0),
    ],
)
def test_a_study_of_one_odd_table_gets_a_report_without_empty_parts(tmp_path, kind, columns, pictures):
    markup = single_source(tmp_path, kind, pl.DataFrame(columns))
    assert_sound(markup)
    assert markup.count("<img") == pictures
    assert "derivation" not in chapters(markup) and "comparison" not in chapters(markup)


def test_whatever_an_own_method_returns_is_shown_as_text(tmp_path):
    (tmp_path / "methods").mkdir()
    (tmp_path / "methods" / "own.py").write_text(OWN_METHOD, encoding="utf-8")
    write_study(tmp_path, '[steps.odd]\nmethod = "odd"\npublish = true')
    release = refresh(tmp_path)[0]
    markup = report(release)
    assert_sound(markup)
    assert as_csv([release.table("odd")]).startswith(b"^a.*$,*,day,blank\r\n0,,1970-01-01,\r\n")
    book = fastexcel.read_excel(as_workbook([release.table("odd")], release.manifest))
    assert book.load_sheet("odd").to_polars().row(1) == (1, 1, "1970-01-02", None)
    assert not re.search("<b>(Odd|odd|no|x)?</", markup) and "<b>no</b>" in text_of(markup)
    assert "1970-01-12" in markup and markup.count("<img") == 2


def test_the_key_figures_of_a_constant_rate(tmp_path):
    q = np.append(np.full(100, 0.05), 1)
    markup = single_source(tmp_path, "period", pl.DataFrame({"age": range(101), "q": q}), "[drift]\ninterest = 0.03")
    ratio = 0.95 / 1.03
    for figure in (
        f"life expectancy at 40 {(1 - 0.95**61) / 0.05 - 0.5:.3f}",
        f"annuity at 65 {(1 - ratio**36) / (1 - ratio):.3f}",
        f"40 to 65 {50 / 1.03:.3f}",
    ):
        assert figure in text_of(markup)


def test_the_listed_rates_of_dav2008t_are_the_printed_ones():
    printed = pl.read_csv(ROOT / "pipelines/dav2008t/printed/appendix1_table.csv")
    table = Table("period", printed.select("sex", "age", q="q_first_order"), name="first_order")
    (grid,) = grids.by_age([table])
    assert grid.header == ["Age", "Men", "Women"]
    assert grid.rows[0] == ["0", "0.006113", "0.005088"] and grid.rows[-1] == ["121", "1.000000", "1.000000"]
    blocks = grids.in_blocks(grid)
    cut = [row[start : start + 3] for start in range(0, len(blocks.header), 3) for row in blocks.rows]
    assert len(blocks.header) == 9 and [row for row in cut if row[0]] == grid.rows


def test_bands_that_differ_by_sex_keep_their_own_ends():
    frame = pl.DataFrame({"sex": ["m", "f"], "age": [90, 90], "age_to": [99, 104], "ratio": [0.5, 0.755]})
    (grid,) = grids.of_table(Table("values", frame, ("sex", "age")), 10)
    assert grid.rows == [["90\N{EN DASH}99", "50.0", ""], ["90\N{EN DASH}104", "", "75.5"]]


@pytest.mark.parametrize(
    ("name", "value", "text"),
    [
        ("base_year", 2001.5, "2001.5"),
        ("deaths", 9960, "9,960"),
        ("exposure", 72012074.4, "72,012,074"),
        ("b", -0.00006115784, "-0.0000611578"),
        ("total_margin", [0.0648, 0.5591], "6.48 % to 55.91 %"),
        ("level", {"lives": 1.0, "amounts": 0.95}, "lives over 99.9 %; amounts 95 %"),
        ("total", {"ratio": 1.0, "ratio_lower": 0.9, "ratio_upper": 1.11}, "ratio 100 % (90 % to 111 %)"),
    ],
)
def test_findings_as_a_reader_sees_them(name, value, text):
    assert " ".join(wording.figure(name, value).split()) == text
