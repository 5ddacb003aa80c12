"""Published tables as an Excel workbook: a sheet for each, one for the checks and one for the lineage."""

import datetime
import io
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import xlsxwriter

from tafelwerk.errors import TafelwerkError
from tafelwerk.report import wording
from tafelwerk.store.lineage import recipe_files
from tafelwerk.tables import Table

#: Excel's limits.
MOST_ROWS, MOST_CHARACTERS, LONGEST_NAME = 1_048_576, 32_767, 31
#: Sheet names that no table can have. Excel keeps the last for itself.
_TAKEN = ("checks", "lineage", "history")


class _Exact(float):
    """XlsxWriter formats numbers with 16 digits, one short of what reads back to the same float."""

    def __format__(self, specification: str) -> str:
        return float.__repr__(self)


def sheet_names(tables: Iterable[str]) -> dict[str, str]:
    """Each table's own name where Excel allows it, or else its beginning and a number."""
    names = {name: name if len(name) <= LONGEST_NAME and name not in _TAKEN else "" for name in tables}
    return {name: sheet or f"{name[: LONGEST_NAME - 6]} ({n})" for n, (name, sheet) in enumerate(names.items(), 1)}


def _lineage(manifest: Mapping[str, Any], tables: Sequence[Table], sheets: Mapping[str, str]) -> Iterator[list[Any]]:
    for key in ("study", "title", "citation", "release", "created", "tafelwerk", "code_version"):
        if manifest[key]:
            yield ["release", "", key, manifest[key]]
    if approval := manifest.get("approval"):
        yield from (["approval", "", key, _shortened(approval[key])] for key in ("by", "at", "note") if approval[key])
    for name, version in manifest["libraries"].items():
        yield ["library", name, "version", version]
    yield from (["recipe", name, "sha256", sha256] for name, sha256 in recipe_files(manifest).items())
    for name, sha256 in manifest["methods"].items():
        yield ["own methods", name, "sha256", sha256]
    for table in tables:
        about = {"sheet": sheets[table.name], "kind": table.kind, **table.meta}
        yield from (["table", table.name, key, value] for key, value in about.items())
    for file in manifest["inputs"]:
        yield from (["input", file["name"], key, file[key]] for key in ("source", "sha256", "citation") if file[key])
    for step in manifest["steps"]:
        for key in ("source", "method", "description", "data_version"):
            if key in step:
                yield ["step", step["name"], key, step[key]]
        for part, values in (("parameter", step["parameters"]), ("finding", step["findings"])):
            yield from ([part, step["name"], key, value] for key, value in _leaves(values))


def _leaves(values: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in values.items():
        if isinstance(value, Mapping):
            yield from _leaves(value, f"{prefix}{key}.")
        elif value is not None and value != []:
            text = wording.setting(value) if isinstance(value, list) else value
            # The manifest keeps the whole of a finding that no cell can hold.
            yield prefix + key, _shortened(text) if isinstance(text, str) else text


def _shortened(text: str) -> str:
    return text if len(text) <= MOST_CHARACTERS else text[: MOST_CHARACTERS - 30] + " ... (see manifest.json)"


def _write(sheet: Any, row: int, column: int, value: Any, style: Any = None) -> None:
    """Text is written as text, so that it never becomes a formula or a link."""
    if isinstance(value, bool):
        sheet.write_boolean(row, column, value, style)
    elif isinstance(value, int | float):
        sheet.write_number(row, column, _Exact(value) if isinstance(value, float) else value, style)
    elif value is not None and (text := str(value)):
        if len(text) > MOST_CHARACTERS:
            raise TafelwerkError(f"A text on the sheet '{sheet.name}' is too long for Excel. Export it as CSV.")
        if text.startswith("<r>") and text.endswith("</r>"):
            # XlsxWriter would take this for markup, and write it unescaped.
            sheet.write_rich_string(row, column, text[0], text[1], text[2:])
        else:
            sheet.write_string(row, column, text, style)


def _sheet(
    book: Any, name: str, header: Sequence[str], rows: Sequence[Sequence[Any]], formats: Mapping[str, dict[str, Any]]
) -> None:
    if len(rows) >= MOST_ROWS:
        raise TafelwerkError(f"'{name}' has {len(rows):,} rows, more than Excel allows. Export it as CSV.")
    sheet = book.add_worksheet(name)
    for position, title in enumerate(header):
        own = formats.get(title, {})
        texts = [len(row[position]) for row in rows[:2000] if isinstance(row[position], str)]
        sheet.set_column(position, position, min(max(len(title) + 4, 12, *texts), 70) + 1, book.add_format(own))
        _write(sheet, 0, position, title, book.add_format({"bold": True, "bottom": 1, "align": "left"}))
    for number, row in enumerate(rows, 1):
        for position, value in enumerate(row):
            _write(sheet, number, position, value)
    sheet.freeze_panes(1, 0)
    sheet.autofilter(0, 0, len(rows), len(header) - 1)
    sheet.repeat_rows(0)
    sheet.fit_to_pages(1, 0)


def _number_formats(table: Table) -> dict[str, dict[str, Any]]:
    """Only the display is rounded, and never turned into per cent."""
    formats = {}
    for column in table.frame:
        if column.dtype.is_float() and column.name not in table.keys:
            values = [value for value in column.to_list() if value is not None]
            decimals = wording.decimals_for("" if wording.is_share(column.name) else column.name, values)
            formats[column.name] = {"num_format": f"0.{'0' * decimals}".rstrip(".")}
    return formats


def as_workbook(tables: Sequence[Table], manifest: Mapping[str, Any]) -> bytes:
    buffer, sheets = io.BytesIO(), sheet_names(table.name for table in tables)
    book = xlsxwriter.Workbook(buffer, {"in_memory": True})
    # With the release's own date, one release always gives the same bytes.
    created = datetime.datetime.fromisoformat(manifest["created"])
    book.set_properties({"title": f"{manifest['study']}, release {manifest['release']}", "created": created})
    for table in tables:
        _sheet(book, sheets[table.name], table.frame.columns, table.frame.rows(), _number_formats(table))
    reasons = ["reason"] * any("reason" in check for check in manifest["checks"])
    checks = [
        [
            check["table"],
            check["name"],
            "passed" if check["passed"] else "accepted" if "reason" in check else "FAILED",
            check["blocking"],
            _shortened(check["message"]),
            check["description"],
            *[_shortened(check.get("reason", ""))] * len(reasons),
        ]
        for check in sorted(manifest["checks"], key=lambda check: check["passed"])
    ]
    wrapped = {"text_wrap": True, "valign": "top", "align": "left"}
    for name, header, rows in (
        ("Checks", ("table", "check", "result", "blocking", "verdict", "description", *reasons), checks),
        ("Lineage", ("part", "name", "key", "value"), list(_lineage(manifest, tables, sheets))),
    ):
        _sheet(book, name, header, rows, dict.fromkeys(header, wrapped))
    book.close()
    return buffer.getvalue()
