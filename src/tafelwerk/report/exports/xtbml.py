"""Published tables as XTbML, the format of the Society of Actuaries' table collection."""

import math
import re
import xml.etree.ElementTree as ET
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import polars as pl

from tafelwerk.tables import KINDS, TRENDS, Table

#: The kinds that XTbML can hold, with the code and name of their content type. A recipe does not say whose
#: mortality a period table describes, so it gets the most general one.
CONTENT_TYPES = {
    "period": ("57", "Life Table"),
    "select": ("4", "Insured Lives Mortality"),
    "generation": ("3", "Generational Mortality"),
    "trend": ("22", "Projection Scale"),
    "trend_by_year": ("22", "Projection Scale"),
}
_SEXES = {"m": "Male", "f": "Female", "u": "Unisex"}
_AXES = {
    "age": ("Age", "Age", "3", "Age"),
    "policy_year": ("Duration", "Duration", "2", "Ordinal Date"),
    "year": ("Year", "Year", "2", "Ordinal Date"),
    "birth_year": ("BirthYear", "Year of birth", "2", "Ordinal Date"),
}
_BASES = {
    "last_birthday": "Age Last Birthday",
    "nearest_birthday": "Age Nearest Birthday",
    "calendar_year": "Calendar Year Minus Year of Birth",
}
_NOT_IN_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")


def _add(parent: ET.Element, tag: str, text: object = None, **attributes: str) -> ET.Element:
    element = ET.SubElement(parent, tag, attributes)
    if text is not None:
        element.text = _NOT_IN_XML.sub("\N{REPLACEMENT CHARACTER}", str(text))
    return element


def before_birth(table: Table) -> int:
    """How many select rates belong to an entry age below 0. XTbML runs by entry age, and has no place for them."""
    if table.kind != "select":
        return 0
    year = pl.col("policy_year")
    return table.frame.filter(year < year.max(), pl.col("age") < year - 1).height


def _parts(table: Table) -> Iterator[tuple[str, pl.DataFrame]]:
    """Each XTbML table's description, and its axes and values."""
    others = [key for key in table.keys if key not in KINDS[table.kind].keys]
    for sex in table.sexes:
        frame = table.where(sex=sex).frame
        for rows in frame.partition_by(others) if others else [frame]:
            name = ", ".join([table.name, _SEXES[sex], *(f"{key} {rows[key][0]}" for key in others)])
            if table.kind == "trend":
                yield name, rows.select("age", q=pl.Series([-math.expm1(-F) for F in rows["F"]]))
            elif table.kind == "trend_by_year":
                improvement = pl.Series([-math.expm1(-F) for F in rows["F"]])
                yield name, rows.select("age", pl.col("year") + 1, q=improvement).sort("age", "year")
            elif table.kind == "generation":
                yield name, rows.select("age", "birth_year", "q").sort("age", "birth_year")
            elif table.kind == "select":
                year, last = pl.col("policy_year"), table.frame["policy_year"].max()
                select = rows.filter(year < last).select(pl.col("age") - year + 1, year, "q")
                if (select := select.filter(pl.col("age") >= 0)).height:
                    yield f"{name}, Select", select.sort("age", "policy_year")
                if (ultimate := rows.filter(year == last)).height:
                    yield f"{name}, Ultimate", ultimate.select("age", "q")
            else:
                yield name, rows.select("age", "q")


def _table(root: ET.Element, description: str, frame: pl.DataFrame) -> None:
    element = _add(root, "Table")
    about = _add(element, "MetaData")
    _add(about, "ScalingFactor", 0)
    _add(about, "DataType", "Floating Point", tc="2")
    _add(about, "Nation", "Unknown", tc="0")
    _add(about, "TableDescription", description)
    for key in frame.columns[:-1]:
        identity, name, code, scale = _AXES[key]
        axis = _add(about, "AxisDef", id=identity)
        _add(axis, "ScaleType", scale, tc=code)
        _add(axis, "AxisName", name)
        _add(axis, "MinScaleValue", int(frame[key].to_numpy().min()))
        _add(axis, "MaxScaleValue", int(frame[key].to_numpy().max()))
        _add(axis, "Increment", 1)
    values, nested = _add(element, "Values"), frame.width > 2
    for rows in frame.partition_by("age") if nested else [frame]:
        axis = _add(_add(values, "Axis", t=str(int(rows["age"][0]))) if nested else values, "Axis")
        for *_, position, value in rows.iter_rows():
            _add(axis, "Y", np.format_float_positional(value, trim="0"), t=str(int(position)))


def _comments(tables: Sequence[Table], manifest: Mapping[str, Any]) -> Iterator[str]:
    yield f"Study {manifest['study']}, release {manifest['release']} of {manifest['created']}."
    yield f"Derived with Tafelwerk {manifest['tafelwerk']} from the recipe with SHA-256 {manifest['recipe']['sha256']}."
    for name, sha256 in manifest["recipe"].get("included", {}).items():
        yield f"It includes {name} with SHA-256 {sha256}."
    for table in tables:
        if basis := _BASES.get(table.meta.get("age_basis", "")):
            yield f"Basis of {table.name}: {basis}."
        if "year" in table.meta and table.kind in ("period", "select"):
            yield f"Calendar year of {table.name}: {table.meta['year']}."
        if "birth_year" in table.meta:
            yield f"Year of birth of {table.name}: {table.meta['birth_year']}."
        if table.kind == "select":
            yield "Ultimate rates are by attained age."
        if table.kind in TRENDS:
            yield f"The values of {table.name} are yearly improvements, 1 - exp(-F)."
        if table.kind == "trend_by_year":
            yield "The value under a year leads to that year from the one before."


def as_xtbml(tables: Sequence[Table], manifest: Mapping[str, Any]) -> bytes:
    """A document with these tables, which are all trends or all rates."""
    root = ET.Element("XTbML")
    head = _add(root, "ContentClassification")
    kinds = {"trend" if table.kind in TRENDS else table.kind for table in tables}
    code, content = CONTENT_TYPES[kinds.pop() if len(kinds) == 1 else "period"]
    sexes = {sex for table in tables for sex in table.sexes}
    names = ", ".join([*(table.name for table in tables), *([_SEXES[sexes.pop()]] if len(sexes) == 1 else [])])
    descriptions = {step["name"]: step["description"] for step in manifest["steps"]}
    # Identities are given out by the Society of Actuaries.
    _add(head, "TableIdentity", 0)
    _add(head, "ProviderDomain", "")
    _add(head, "ProviderName", "")
    _add(head, "TableReference", manifest["citation"])
    _add(head, "ContentType", content, tc=code)
    _add(head, "TableName", f"{manifest['title']}: {names}")
    _add(head, "TableDescription", " ".join(f"{table.name}: {descriptions[table.name]}" for table in tables))
    _add(head, "Comments", " ".join(_comments(tables, manifest)))
    _add(head, "KeyWord", "Select" if code == CONTENT_TYPES["select"][0] else "Aggregate")
    for table in tables:
        for description, frame in _parts(table):
            _table(root, description, frame)
    ET.indent(root)
    # Character references keep the file readable for programs that ignore its declared encoding, as pymort does.
    text = f'<?xml version="1.0" encoding="utf-8"?>\n{ET.tostring(root, "unicode")}\n'
    return text.encode("ascii", "xmlcharrefreplace")
