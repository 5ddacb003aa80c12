"""XTbML, the format of the Society of Actuaries' table library."""

import re
from collections.abc import Iterator
from typing import NamedTuple
from xml.etree.ElementTree import Element, ParseError, TreeBuilder

from defusedxml import DefusedXmlException
from defusedxml.ElementTree import DefusedXMLParser

from tafelwerk.errors import TafelwerkError
from tafelwerk.readers import numbers
from tafelwerk.readers.columns import Block, Column, no_ages
from tafelwerk.readers.files import MAX_XML_BYTES, File
from tafelwerk.readers.grid import Grid
from tafelwerk.readers.options import setting
from tafelwerk.readers.vocabulary import sex_in

_MORTALITY = re.compile("(?i)mortality|CSO|life table|group life|AD&D")
_AGE_BASES = {"nearest_birthday": r"\bANB\b|(?i:age nearest)", "last_birthday": r"\bALB\b|(?i:age last)"}


class _Value(NamedTuple):
    line: int
    #: The position on each axis, by the axis's name.
    at: dict[str, int]
    text: str


class _Table(NamedTuple):
    axes: tuple[str, ...]
    description: str
    values: list[_Value]


def read_xtbml(file: File, kind: str | None) -> Block:
    root = _parse(file)
    name, content = (_text(root, f"ContentClassification/{tag}") for tag in ("TableName", "ContentType"))
    file.note(f"XTbML: {name} ({content}).")
    tables = _chosen([_table(element, file) for element in root.findall("Table")], file)
    axes = set(tables[0].axes)
    if "age" not in axes:
        raise no_ages(file.name, f"Its rates go by {' and '.join(tables[0].axes) or 'nothing'}.")
    is_mortality = bool(_MORTALITY.search(content)) or not content
    if not is_mortality and kind != "values" and "value" not in file.options.columns.values():
        raise no_ages(file.name, f"Its content is '{content}'. To see its figures, read it as kind values.")
    measure = next((role for role, header in file.options.columns.items() if header == "value"), None)
    measure = measure or ("q" if is_mortality else "value")

    rows = [(value.line, value.at, value.text) for value in tables[0].values]
    if axes == {"age", "duration"}:
        rows = _select(tables, file, kind)
    elif not axes <= {"age", "year"} or any(value.at.get("year", 9999) < 1500 for value in tables[0].values):
        raise no_ages(file.name, f"Its rates go by {' and '.join(tables[0].axes)} since a claim.")
    if not rows:
        raise no_ages(file.name, "Its table has no values.")
    lines = [line for line, _, _ in rows]
    columns = [Column(key, [float(at[key]) for _, at, _ in rows], key) for key in rows[0][1]]
    columns.append(Column("Y", [text for _, _, text in rows], measure))
    block = Block(Grid(file.name, [], delimiter="xml"), columns, lines, decimal=".")
    description = f"{name} {tables[0].description}"
    if sex := sex_in(tables[0].description if file.options.sheet else name) or sex_in(description):
        # A blend such as "80% Male" is no table for men.
        block.fixed["sex"] = "u" if re.search(r"(?i)\d\s?%\s*(fe)?male|blend", name) else sex
    if len(bases := [basis for basis, pattern in _AGE_BASES.items() if re.search(pattern, description)]) == 1:
        block.meta["age_basis"] = bases[0]
    return block


def _parse(file: File) -> Element:
    class Builder(TreeBuilder):
        def start(self, tag: str, attributes: dict[str, str], /) -> Element:
            return super().start(tag.rpartition("}")[2], {**attributes, "line": str(parser.parser.CurrentLineNumber)})

        def end(self, tag: str, /) -> Element:
            return super().end(tag.rpartition("}")[2])

    parser = DefusedXMLParser(target=Builder(), encoding=file.options.encoding)
    try:
        for chunk in file.chunks(MAX_XML_BYTES):
            parser.feed(chunk)
        root: Element = parser.close()
    except DefusedXmlException:
        raise TafelwerkError(f"{file.name} declares XML entities; none are allowed. Write their text out.") from None
    except TafelwerkError:
        raise
    except (ParseError, LookupError, ValueError) as error:
        raise TafelwerkError(
            f"{file.name} is not well-formed XML ({error}). If a spreadsheet opens it, save it as xlsx or CSV."
        ) from None
    if root.tag != "XTbML":
        raise TafelwerkError(f"{file.name} is XML or HTML, but not XTbML. If a spreadsheet opens it, save it as xlsx.")
    return root


def _text(element: Element, path: str) -> str:
    return " ".join((element.findtext(path) or "").split())


def _table(element: Element, file: File) -> _Table:
    names = [_text(axis, "AxisName").lower() for axis in element.findall("MetaData/AxisDef")]
    axes = tuple("duration" if name.startswith("du") else name for name in names)
    scaling = numbers.parse(_text(element, "MetaData/ScalingFactor") or "0", ".")
    if scaling != 0 and not file.options.unit:
        raise TafelwerkError(
            f"{file.name}, line {element.get('line')}: the table has a scaling factor. "
            f"State the unit of its rates, such as {setting('unit', 'per_mille')}."
        )
    values = []
    for y, position in _walk(element.findall("Values/*"), (), file):
        if text := (y.text or "").strip():
            # An ultimate table may declare a duration that its values do not repeat.
            if not 0 < len(position) <= len(axes):
                raise TafelwerkError(f"{file.name}, line {y.get('line')}: the value does not match the table's axes.")
            values.append(_Value(int(y.attrib["line"]), dict(zip(axes, position, strict=False)), text))
    if len({len(value.at) for value in values}) > 1:
        raise TafelwerkError(f"{file.name}, line {element.get('line')}: the table's values differ in their axes.")
    return _Table(tuple(values[0].at) if values else axes, _text(element, "MetaData/TableDescription"), values)


def _walk(
    elements: list[Element], outer: tuple[int, ...], file: File, depth: int = 0
) -> Iterator[tuple[Element, tuple[int, ...]]]:
    for element in elements:
        label = element.get("t", "").strip()
        if depth > 8 or ((label or element.tag == "Y") and not re.fullmatch("[0-9]{1,4}", label)):
            raise TafelwerkError(f"{file.name}, line {element.get('line')}: t={label[:20]!r} is no place on an axis.")
        position = (*outer, int(label)) if label else outer
        if element.tag == "Y":
            yield element, position
        else:
            yield from _walk(list(element), position, file, depth + 1)


def _chosen(tables: list[_Table], file: File) -> list[_Table]:
    """One table, or a select table and its ultimate one."""
    if not tables:
        raise no_ages(file.name, "It has no table.")
    if (sheet := file.options.sheet) is not None:
        if sheet not in [str(number + 1) for number in range(len(tables))]:
            raise TafelwerkError(f"{file.name} has no table '{sheet}'. Choose a number from 1 to {len(tables)}.")
        return [tables[int(sheet) - 1]]
    if len(tables) == 1 or [set(table.axes) for table in tables] == [{"age", "duration"}, {"age"}]:
        return tables
    if not any("age" in table.axes for table in tables):
        return tables[:1]
    listed = "; ".join(f"{number}: {table.description[:100]}" for number, table in enumerate(tables[:8], 1))
    raise TafelwerkError(f"{file.name} holds {len(tables)} tables ({listed}). Choose one with {setting('sheet', '1')}.")


def _select(tables: list[_Table], file: File, kind: str | None) -> list[tuple[int, dict[str, int], str]]:
    """Select rates go by age at entry and duration; here they go by attained age and policy year."""
    select, ultimate = tables[0].values, tables[1].values if tables[1:] else []
    if kind == "period" and ultimate:
        file.note("Took the ultimate rates of a select table; kind select gives all.")
        return [(value.line, value.at, value.text) for value in ultimate]
    durations = {value.at["duration"] for value in select} or {1}
    first = min(*durations, 1)
    file.note(
        "Select rates by attained age"
        + (f"; policy year {max(durations) - first + 2} is ultimate." if ultimate else ".")
    )
    rows = [
        (line, {"policy_year": at["duration"] - first + 1, "age": at["age"] + at["duration"] - first}, text)
        for line, at, text in select
    ]
    return rows + [
        (line, {"policy_year": max(durations) - first + 2, "age": at["age"]}, text) for line, at, text in ultimate
    ]
