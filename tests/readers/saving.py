"""Writes rows of Python values as programs and people save them."""

import csv
import datetime
import decimal
import gzip
import io
import zipfile
from xml.sax.saxutils import escape

import polars as pl
import xlsxwriter

from tafelwerk.readers.options import ReadOptions
from tafelwerk.readers.read import read


def read_text(folder, text, kind=None, name="file.csv", **options):
    path = folder / name
    path.write_bytes(text if isinstance(text, bytes) else text.encode())
    return read(path, ReadOptions(**options), kind=kind, name=name)


def number(value, mark=".", thousands=""):
    text = f"{decimal.Decimal(repr(value)):,f}"
    return text.translate(str.maketrans({".": mark, ",": thousands}))


def as_text(rows, delimiter=",", mark=".", thousands="", date=str, newline="\n", quoting=csv.QUOTE_MINIMAL, pad=""):
    def written(value):
        if isinstance(value, float):
            return number(value, mark, thousands)
        if isinstance(value, datetime.date):
            return date(value)
        return "" if value is None else str(value)

    stream = io.StringIO()
    writer = csv.writer(stream, delimiter=delimiter, lineterminator=newline, quoting=quoting)
    writer.writerows([f"{pad}{written(value)}{pad}" for value in row] for row in rows)
    return stream.getvalue()


def as_xlsx(sheets, corner=(0, 0), **options):
    stream = io.BytesIO()
    with xlsxwriter.Workbook(stream, {"default_date_format": "dd.mm.yyyy", "in_memory": True, **options}) as workbook:
        for name, rows in sheets.items():
            sheet = workbook.add_worksheet(name)
            for number, row in enumerate(rows):
                sheet.write_row(corner[0] + number, corner[1], row)
    return stream.getvalue()


def as_ods(rows, row_attributes=""):
    def cell(value):
        if value is None:
            return "<table:table-cell/>"
        if isinstance(value, datetime.date):
            kind = f'"date" office:date-value="{value}"'
        else:
            kind = '"string"' if isinstance(value, str) else f'"float" office:value="{value!r}"'
        return f"<table:table-cell office:value-type={kind}><text:p>{escape(str(value))}</text:p></table:table-cell>"

    body = "".join(f"<table:table-row{row_attributes}>{''.join(map(cell, row))}</table:table-row>" for row in rows)
    spaces = " ".join(f'xmlns:{n}="urn:oasis:names:tc:opendocument:xmlns:{n}:1.0"' for n in ("office", "table", "text"))
    content = (
        f"<office:document-content {spaces}><office:body><office:spreadsheet>"
        f'<table:table table:name="Daten">{body}</table:table>'
        "</office:spreadsheet></office:body></office:document-content>"
    )
    return as_zip(
        {
            "mimetype": "application/vnd.oasis.opendocument.spreadsheet",
            "META-INF/manifest.xml": "<manifest/>",
            "content.xml": content,
        }
    )


def as_zip(members):
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(zipfile.ZipInfo(name), content, zipfile.ZIP_DEFLATED)
    return stream.getvalue()


def as_gzip(text):
    return gzip.compress(text.encode(), mtime=0)


def as_parquet(rows):
    stream = io.BytesIO()
    pl.DataFrame(rows[1:], schema=rows[0], orient="row").write_parquet(stream)
    return stream.getvalue()
