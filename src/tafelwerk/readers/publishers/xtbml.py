"""XTbML, the format of the Society of Actuaries' table library, and that library's export of it as a sheet."""

import collections
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple
from xml.etree.ElementTree import Element, ParseError, TreeBuilder

from defusedxml import DefusedXmlException
from defusedxml.ElementTree import DefusedXMLParser

from tafelwerk.errors import TafelwerkError
from tafelwerk.readers.cells import numbers
from tafelwerk.readers.files.file import MAX_XML_BYTES, File
from tafelwerk.readers.files.grid import Grid, Row, filled, quoted, text_of
from tafelwerk.readers.options import setting
from tafelwerk.readers.vocabulary import fold


class Value(NamedTuple):
    line: int
    #: The position on each axis, by the axis's name.
    at: dict[str, int]
    text: str


class Part(NamedTuple):
    """One of a document's tables."""

    axes: tuple[str, ...]
    description: str
    values: list[Value]


class Document(NamedTuple):
    name: str
    content: str
    comments: str
    parts: list[Part]
    #: The decimal mark, where the format fixes it.
    decimal: str | None


def from_xml(file: File) -> Document:
    root = _parse(file)
    name, content, comments = (
        _text(root, f"ContentClassification/{tag}") for tag in ("TableName", "ContentType", "Comments")
    )
    file.note(f"XTbML: {name} ({content}).")
    parts = []
    for table in root.findall("Table"):
        values = [
            (int(y.attrib["line"]), position, text)
            for y, position in _walk(table.findall("Values/*"), (), file)
            if (text := (y.text or "").strip())
        ]
        names = [_text(axis, "AxisName") for axis in table.findall("MetaData/AxisDef")]
        scaling, description = (_text(table, f"MetaData/{tag}") for tag in ("ScalingFactor", "TableDescription"))
        parts.append(_part(file, int(table.attrib["line"]), names, scaling, description, values))
    return Document(name, content, comments, parts, ".")


def is_export(grid: Grid) -> bool:
    return {"tablename", "rowcolumn"} <= {fold(text_of(cells[0])) for _, cells in grid.rows[:60]}


def from_export(grid: Grid, file: File) -> Document:
    starts = [i for i, (_, cells) in enumerate(grid.rows) if text_of(cells[0]).lower().startswith("table #")]
    about = _fields(grid.rows[: starts[0] if starts else None])
    name, content, comments = (" ".join(about.get(key, ())) for key in ("tablename", "contenttype", "comments"))
    file.note(f"An export of the Society of Actuaries: {name} ({content}).")
    parts = []
    for start, end in zip(starts, [*starts[1:], None], strict=False):
        rows = grid.rows[start:end]
        top = next((i for i, (_, cells) in enumerate(rows) if fold(text_of(cells[0])) == "rowcolumn"), None)
        if top is None:
            raise TafelwerkError(f"{grid.at(rows[0][0])}: the table has no line 'Row\\Column'. Export it again.")
        fields, across = _fields(rows[:top]), filled(rows[top][1][1:])
        names, values = fields.get("axisname", ["Age"]), []
        for line, cells in rows[top + 1 :]:
            places = [text_of(cell) for cell in (cells[0], *across)]
            if not all(re.fullmatch("[0-9]{1,4}", place) for place in places) or filled(cells[len(places) :]):
                raise TafelwerkError(f"{grid.at(line)}: the row {quoted(cells[0])} does not fit the table's axes.")
            values += [
                (line, (int(places[0]), int(place))[: len(names)], text_of(cell))
                for place, cell in zip(places[1:], cells[1:], strict=False)
                if cell != ""
            ]
        if values and (last := fields.get("maxscalevalue", [""])[0]).isdigit() and int(places[0]) < int(last):
            file.note(f"The table announces rows up to {last}, but ends at {places[0]}.")
        scaling, description = (" ".join(fields.get(key, ())) for key in ("scalingfactor", "tabledescription"))
        parts.append(_part(file, rows[0][0], names, scaling, description, values))
    return Document(name, content, comments, parts, None if grid.delimiter else ".")


def _fields(rows: Sequence[Row]) -> dict[str, list[str]]:
    return {
        fold(text_of(cells[0]).rpartition("->")[2]): [text_of(cell) for cell in filled(cells[1:])] for _, cells in rows
    }


def _part(
    file: File,
    start: int,
    names: Sequence[str],
    scaling: str,
    description: str,
    found: Sequence[tuple[int, tuple[int, ...], str]],
) -> Part:
    lower = [name.lower() for name in names]
    axes = tuple("duration" if name.startswith("du") else "birth_year" if "birth" in name else name for name in lower)
    if (power := numbers.parse(scaling or "0", ".")) != 0 and not file.options.unit:
        unit = next((unit for unit, size in numbers.POWERS.items() if power and size == -abs(power)), None)
        cure = f"If its rates are {unit.replace('_', ' ')}, set {setting('unit', unit)}" if unit else "Set `unit`"
        raise TafelwerkError(f"{file.name}, line {start}: the table has a scaling factor of {scaling[:20]}. {cure}.")
    values = []
    for line, position, text in found:
        # An ultimate table may declare a duration that its values do not repeat.
        if not 0 < len(position) <= len(axes):
            raise TafelwerkError(f"{file.name}, line {line}: the value does not match the table's axes.")
        values.append(Value(line, dict(zip(axes, position, strict=False)), text))
    if len({len(value.at) for value in values}) > 1:
        raise TafelwerkError(f"{file.name}, line {start}: the table's values differ in their axes.")
    if values and values[0].at.keys() == {"age", "year"}:
        # The years of a generation table are years of birth. Some tables list their two axes in the wrong order.
        year = "birth_year" if re.search("(?i)g[eé]n[eé]ration table|cohort|of birth", description) else "year"
        ages, years = ("year", "age") if values[0].at["age"] > 1500 else ("age", "year")
        values = [value._replace(at={"age": value.at[ages], year: value.at[years]}) for value in values]
    return Part(tuple(values[0].at) if values else axes, description, values)


def _parse(file: File) -> Element:
    class Builder(TreeBuilder):
        def start(self, tag: str, attributes: dict[str, str], /) -> Element:
            return super().start(tag.rpartition("}")[2], {**attributes, "line": str(parser.parser.CurrentLineNumber)})

        def end(self, tag: str, /) -> Element:
            return super().end(tag.rpartition("}")[2])

    parser = DefusedXMLParser(target=Builder(), encoding=file.options.encoding)
    # A file over the limit must be refused before its tree fills the memory.
    collections.deque(file.chunks(MAX_XML_BYTES), maxlen=0)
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
