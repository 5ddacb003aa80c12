"""XTbML, the format of the Society of Actuaries' table library."""

import collections
import math
import re
from collections.abc import Iterator
from typing import NamedTuple
from xml.etree.ElementTree import Element, ParseError, TreeBuilder

from defusedxml import DefusedXmlException
from defusedxml.ElementTree import DefusedXMLParser

from tafelwerk.errors import TafelwerkError
from tafelwerk.readers.cells import numbers
from tafelwerk.readers.files.file import MAX_XML_BYTES, File
from tafelwerk.readers.files.grid import Grid, quoted
from tafelwerk.readers.options import setting
from tafelwerk.readers.tables.blocks import UNNAMED, Block, Column, no_ages
from tafelwerk.readers.vocabulary import SEX_WORDS, sex_in, words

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
    #: Whether the file says that its ultimate rates go by attained age.
    attained: bool = False


def read_xtbml(file: File, kind: str | None) -> list[Block]:
    root = _parse(file)
    name, content = (_text(root, f"ContentClassification/{tag}") for tag in ("TableName", "ContentType"))
    file.note(f"XTbML: {name} ({content}).")
    attained = "Ultimate rates are by attained age" in _text(root, "ContentClassification/Comments")
    tables = [_table(element, file)._replace(attained=attained) for element in root.findall("Table")]
    if not any("age" in table.axes for table in tables):
        raise no_ages(file.name, f"Its rates go by {' and '.join(tables[0].axes if tables else ()) or 'nothing'}.")
    measure = next((role for role, header in file.options.columns.items() if header == UNNAMED), None)
    is_scale = "projection scale" in content.lower() and not measure and kind != "values"
    measure = measure or ("F" if is_scale else "q" if _MORTALITY.search(content) or not content else UNNAMED)
    if measure == UNNAMED and kind != "values":
        raise no_ages(file.name, f"Its content is '{content}'. To see its figures, read it as kind values.")

    blocks = []
    for group in _chosen(tables, file):
        rows = _rows(group, file, kind)
        if measure == "q" and not file.options.unit and _are_survivors(rows):
            if kind != "values":
                raise no_ages(file.name, "It counts survivors. To see its figures, read it as kind values.")
            measure = UNNAMED
        columns = [Column(key, [float(row.at[key]) for row in rows], key) for key in rows[0].at]
        columns.append(Column("Y", [_trend(row, file) if is_scale else row.text for row in rows], measure))
        block = Block(Grid(file.name, [], delimiter="xml"), columns, [row.line for row in rows], decimal=".")
        # The table's own description is the more exact where a file has several tables.
        titles = (name, group[0].description) if len(group) == len(tables) else (group[0].description, name)
        if sex := sex_in(titles[0]) or sex_in(titles[1]):
            # A blend such as "80% Male" is no table for men.
            block.fixed["sex"] = "u" if re.search(r"(?i)\d\s?%\s*(fe)?male", " ".join(titles)) else sex
        bases = [basis for basis, pattern in _AGE_BASES.items() if re.search(pattern, " ".join(titles))]
        if len(bases) == 1:
            block.meta["age_basis"] = bases[0]
        blocks.append(block)
    return blocks


def _rows(tables: list[_Table], file: File, kind: str | None) -> list[_Value]:
    axes, values = set(tables[0].axes), tables[0].values
    if not values:
        raise no_ages(file.name, "Its table has no values.")
    if axes == {"age", "duration"}:
        return _select(tables, file, kind)
    if "age" not in axes or axes - {"age", "year", "birth_year"} or min(v.at.get("year", 9999) for v in values) < 1500:
        raise no_ages(file.name, f"Its rates go by {' and '.join(tables[0].axes)}, counted from an event.")
    return values


def _are_survivors(rows: list[_Value]) -> bool:
    """l(x) starts at a radix such as 100000 or 1, which no table of q does."""
    return len(rows) > 1 and (numbers.parse(rows[0].text, ".") or 0) >= 1


def _trend(value: _Value, file: File) -> float:
    file.note("A projection scale: F = -ln(1 - improvement).")
    improvement = numbers.parse(value.text, ".")
    if improvement is None or abs(improvement) >= 0.5:
        raise TafelwerkError(
            f"{file.name}, line {value.line}: {quoted(value.text)} is no yearly rate of improvement. "
            "To see the figures, read the file as kind values."
        )
    return 0 - math.log1p(-improvement)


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
    axes = tuple("duration" if name.startswith("du") else "birth_year" if "birth" in name else name for name in names)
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
    description = _text(element, "MetaData/TableDescription")
    if values and values[0].at.keys() == {"age", "year"}:
        # The years of a generation table are years of birth. Some tables list their two axes in the wrong order.
        year = "birth_year" if re.search("(?i)g[eé]n[eé]ration table|cohort|of birth", description) else "year"
        ages, years = ("year", "age") if values[0].at["age"] > 1500 else ("age", "year")
        values = [value._replace(at={"age": value.at[ages], year: value.at[years]}) for value in values]
    return _Table(tuple(values[0].at) if values else axes, description, values)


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


def _chosen(tables: list[_Table], file: File) -> list[list[_Table]]:
    """For each sex one table, or a select table and its ultimate one."""
    chosen = tables
    if (sheet := file.options.sheet) is not None:
        numbered = [table for number, table in enumerate(tables, 1) if sheet == str(number)]
        chosen = numbered or [table for table in tables if table.description.partition(",")[0] == sheet]
    by_sex = collections.defaultdict(list)
    for table in chosen:
        by_sex[sex_in(table.description)].append(table)
    parts = {*SEX_WORDS, "select", "ultimate"}
    names = {tuple(word for word in words(table.description) if word not in parts) for table in chosen}
    groups = list(by_sex.values()) if len(names) == 1 else [chosen]
    if all(len(group) == 1 or [set(t.axes) for t in group] == [{"age", "duration"}, {"age"}] for group in groups):
        return groups
    listed = "; ".join(f"{number}: {table.description[:100]}" for number, table in enumerate(tables[:8], 1))
    raise TafelwerkError(f"{file.name} holds the tables {listed}. Choose one with {setting('sheet', '1')}.")


def _select(tables: list[_Table], file: File, kind: str | None) -> list[_Value]:
    """Select rates go by age at entry and duration; here they go by attained age and policy year."""
    select, ultimate = tables[0].values, tables[1].values if tables[1:] else []
    durations = {value.at["duration"] for value in select}
    first = min(*durations, 1)
    last = max(durations) - first + 2
    if (
        last > 2
        and not tables[0].attained
        and _by_entry_age(ultimate, [value for value in select if value.at["duration"] == max(durations)])
    ):
        file.note(f"The ultimate rates stand at their ages of entry, and were moved up by {last - 1} years.")
        ultimate = [value._replace(at={"age": value.at["age"] + last - 1}) for value in ultimate]
    if kind == "period" and ultimate:
        file.note("Took the ultimate rates of a select table; kind select gives all.")
        return ultimate
    file.note("Select rates by attained age" + (f"; policy year {last} is ultimate." if ultimate else "."))
    rows = [
        _Value(line, {"policy_year": at["duration"] - first + 1, "age": at["age"] + at["duration"] - first}, text)
        for line, at, text in select
    ]
    return rows + [_Value(line, {"policy_year": last, "age": at["age"]}, text) for line, at, text in ultimate]


def _by_entry_age(ultimate: list[_Value], last_select: list[_Value]) -> bool:
    """Printed tables put the ultimate rate at the end of each entry age's row, and some files keep it there.

    Then it has the same ages as the select rates, and exceeds the rate of the year before it in that row.
    """
    after, before = ({v.at["age"]: numbers.parse(v.text, ".") or 0 for v in part} for part in (ultimate, last_select))
    return after.keys() == before.keys() and sum(after[age] > before[age] for age in after) > 0.75 * len(after)
