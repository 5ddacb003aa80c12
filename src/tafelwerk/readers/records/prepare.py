"""The user's own SELECT over a file of records, which sees that file and nothing else."""

import contextlib
import json
import re
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import duckdb

from tafelwerk.db import Connection, connect, ident, sql
from tafelwerk.errors import TafelwerkError
from tafelwerk.readers.cells import numbers
from tafelwerk.readers.files.grid import PADDING
from tafelwerk.readers.options import setting
from tafelwerk.readers.records.raw import RecordFile

TABLE = "delivery"
_NUMERIC = re.compile("DOUBLE|FLOAT|REAL|DEC|NUMERIC|INT(EGER|[0-9]*)$|.+INT$").match
_GENERATORS = ("range", "generate_series", "unnest")
#: What tells the time or the machine, though DuckDB does not call it volatile.
_VARYING = re.compile(
    r"(get_)?current_(date|(local)?time(stamp)?|setting|database|schemas?)|localtime(stamp)?|transaction_timestamp"
).fullmatch


@dataclass(frozen=True)
class Query:
    name: str
    text: str


@dataclass(frozen=True)
class Prepared:
    """The query's result, and of the file's own columns whether the query names each."""

    path: Path
    rows_in: int
    rows_out: int
    named: dict[str, bool]


def read_query(name: str, path: Path) -> Query:
    content = path.read_bytes()
    try:
        text = content.decode("utf-16" if content.startswith((b"\xff\xfe", b"\xfe\xff")) else "utf-8-sig")
    except UnicodeDecodeError:
        raise TafelwerkError(f"{name} is no text in UTF-8. Save it in that encoding.") from None
    query = Query(name, text)
    with contextlib.closing(connect()) as connection:
        _parse(connection, query)
    return query


def _nodes(tree: Any) -> Iterator[dict[str, Any]]:
    if isinstance(tree, dict):
        yield tree
    for branch in tree.values() if isinstance(tree, dict) else tree if isinstance(tree, list) else ():
        yield from _nodes(branch)


def _parse(connection: Connection, query: Query) -> tuple[set[str], set[str]]:
    """The columns that the query names, and those that it casts to numbers.

    Refuses all but one SELECT whose result depends on the table alone.
    """
    [(text, varying)] = connection.execute(sql("read/prepare.parsed"), [query.text]).fetchall()
    tree = json.loads(text)
    if tree["error"] and tree["error_type"] == "parser":
        raise TafelwerkError(f"{query.name} is no valid SQL: {tree['error_message'].splitlines()[0]}")
    if tree["error"] or len(tree["statements"]) != 1:
        raise TafelwerkError(f"{query.name} must hold one SELECT and nothing else, such as SELECT * FROM {TABLE}.")
    nodes = list(_nodes(tree))
    own = {entry["key"].lower() for node in nodes for entry in node.get("cte_map", {}).get("map", ())}
    columns = {node["column_names"][-1].lower() for node in nodes if node.get("type") == "COLUMN_REF"}
    tables = [node["table_name"] for node in nodes if node.get("type") == "BASE_TABLE"]
    outside = [name for name in tables if name.lower() not in {TABLE, *own}]
    for node in nodes:
        if node.get("type") == "TABLE_FUNCTION" and node["function"]["function_name"].lower() not in _GENERATORS:
            outside.append(node["function"]["function_name"])
        elif node.get("type") == "SHOW_REF":
            outside.append("the database's catalogue")
    if outside or TABLE not in map(str.lower, tables):
        raise TafelwerkError(
            f"{query.name} reads {outside[0] if outside else 'no table'}. It must read the table `{TABLE}`, and may "
            "read nothing else. Write a small table into the query itself, with VALUES."
        )
    calls = [node for node in nodes if node.get("class") == "FUNCTION"]
    called = {node["function_name"].lower() for node in calls}
    unsteady = (called & {*varying, "now", "today", "ago"}) | set(filter(_VARYING, called | columns))
    # With one argument, age() counts up to today.
    unsteady |= {"age" for node in calls if node["function_name"].lower() == "age" and len(node["arguments"]) < 2}
    unsteady |= {"SAMPLE" for node in nodes if node.get("sample")}
    if unsteady:
        raise TafelwerkError(
            f"{query.name} uses {min(unsteady)}, so a release could not be rebuilt with the same result. "
            "Write a fixed value in its place."
        )
    casts = [node for node in nodes if node.get("class") == "CAST" and node["child"]["type"] == "COLUMN_REF"]
    numeric = [node["child"] for node in casts if _NUMERIC(node["type_expr"]["type_name"].upper())]
    return columns, {node["column_names"][-1].lower() for node in numeric}


def _refuse_thousands(query: Query, raw: RecordFile, cast: set[str], decimal: str | None) -> None:
    """SQL reads 85.000 as 85, whatever the file means by it."""
    for header in (each for each in raw.headers if each.lower() in cast and each not in raw.types):
        texts = raw.sample.get(header, ())
        found = numbers.examine(texts)
        mark = raw.decimal or decimal or numbers.decimal_mark(found, set(), commas_delimit=False)
        if mark != "." and (odd := next((text for text in texts if re.search("[0-9][.][0-9]{3}", text)), None)):
            raise TafelwerkError(
                f"{query.name} casts {ident(header)} to a number, and SQL takes the point in '{odd}' for a decimal "
                f"point. If it stands between thousands, write "
                f"replace(replace({ident(header)}, '.', ''), ',', '.')::DOUBLE. If not, set {setting('decimal', '.')}."
            )


def _without_semicolon(text: str) -> str:
    """DuckDB wraps the statement in another to write its result."""
    content = text.encode()
    ends = [start for start, _ in duckdb.tokenize(text) if content[start : start + 1] == b";"]
    return content[: ends[0]].decode() if ends else text


def confine(connection: Connection, *paths: Path) -> None:
    """From now on the connection opens only these files, and no address."""
    connection.execute(sql("read/prepare.confined", paths=[str(path) for path in paths]))


def run(query: Query, raw: RecordFile, name: str, scratch: Path, decimal: str | None) -> Prepared:
    """Write the query's result as Parquet. It runs on a connection of its own."""
    scratch.mkdir(parents=True, exist_ok=True)
    folder = Path(tempfile.mkdtemp(dir=scratch)).resolve()
    given, result = folder / "delivery.parquet", folder / "prepared.parquet"
    cells = {header: raw.local(header) if header in raw.types else None for header in raw.headers}
    with contextlib.closing(connect(spill=folder / "spill")) as connection:
        columns, cast = _parse(connection, query)
        _refuse_thousands(query, raw, cast, decimal)
        values = {"cells": cells, "relation": raw.relation, "padding": PADDING.replace("\0", ""), "path": given}
        [(rows_in,)] = connection.execute(sql("read/prepare.copied", **values)).fetchall()
        connection.execute(sql("read/prepare.view", path=given, table=TABLE))
        confine(connection, given, result)
        try:
            selected = connection.sql(_without_semicolon(query.text))
            if twice := [column for column in selected.columns if selected.columns.count(column) > 1]:
                raise TafelwerkError(
                    f"{query.name} gives two columns named {ident(twice[0])}. To change a column, write "
                    f"SELECT * REPLACE (... AS {ident(twice[0])}) FROM {TABLE}."
                )
            selected.write_parquet(str(result), use_tmp_file=False)
        except (duckdb.OutOfMemoryException, duckdb.InterruptException, duckdb.IOException):
            raise
        except duckdb.Error as error:
            raise _failure(query, name, raw, error) from None
        [(rows_out,)] = connection.execute(sql("read/prepare.counted", path=result)).fetchall()
    given.unlink()
    return Prepared(result, rows_in, rows_out, {header: header.lower() in columns for header in raw.headers})


def _failure(query: Query, name: str, raw: RecordFile, error: duckdb.Error) -> TafelwerkError:
    reason = str(error).splitlines()[0][:300]
    cure = "Correct the query."
    if re.search("VARCHAR|[Cc]onvert", str(error)) and not raw.types:
        cure = "Every column of this file is text, so cast it first: amount::DOUBLE, or try_cast(amount AS DOUBLE)."
    return TafelwerkError(f"{query.name} fails on {name}: {reason} {cure}")
