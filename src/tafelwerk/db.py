"""DuckDB connections and the queries in sql/.

A query is a Jinja template. Users' text enters it only through the filters `ident` and `literal`.
"""

from __future__ import annotations

import datetime
import functools
import importlib.resources
import os
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING

import duckdb
import jinja2

from tafelwerk.errors import TafelwerkError

if TYPE_CHECKING:
    import polars as pl

Connection = duckdb.DuckDBPyConnection


def ident(name: str) -> str:
    """A column or table name, quoted."""
    return '"' + name.replace('"', '""') + '"'


def literal(value: object) -> str:
    """A Python value as a SQL constant."""
    match value:
        case None:
            return "NULL"
        case bool():
            return str(value).upper()
        case int():
            return f"({value})" if value < 0 else str(value)
        case float():
            return f"'{float(value)!r}'::DOUBLE"
        case datetime.date():
            return f"DATE '{value.isoformat()}'"
        case list() | tuple():
            return "[" + ", ".join(map(literal, value)) + "]"
        case str() | Path():
            return "'" + str(value).replace("'", "''") + "'"
    raise TypeError(f"no SQL constant for {type(value).__name__}")


@functools.cache
def _templates() -> jinja2.Environment:
    folder = importlib.resources.files("tafelwerk.sql")
    templates = jinja2.Environment(
        loader=jinja2.FunctionLoader(lambda name: folder.joinpath(name).read_text(encoding="utf-8")),
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    templates.filters.update(ident=ident, literal=literal)
    return templates


def sql(name: str, /, **values: object) -> str:
    """The text of sql/<name>.sql with its values filled in."""
    return _templates().get_template(f"{name}.sql").render(values)


def connect(path: Path | str = ":memory:") -> Connection:
    """A connection that downloads nothing and keeps to TAFELWERK_MEMORY_LIMIT and TAFELWERK_THREADS."""
    connection = duckdb.connect(
        str(path), config={"autoinstall_known_extensions": False, "python_enable_replacements": False}
    )
    for setting, variable in (("memory_limit", "TAFELWERK_MEMORY_LIMIT"), ("threads", "TAFELWERK_THREADS")):
        if value := os.environ.get(variable):
            try:
                connection.execute(f"SET {setting} = {literal(value)}")
            except duckdb.Error as error:
                connection.close()
                raise TafelwerkError(f"{variable}={value} is not valid: {error}") from error
    return connection


@functools.cache
def _scratch() -> Connection:
    return connect()


def query(name: str, frames: Mapping[str, pl.DataFrame], /, **values: object) -> pl.DataFrame:
    """Run sql/<name>.sql over small frames, which it sees as tables under the given names."""
    with _scratch().cursor() as cursor:
        for table, frame in frames.items():
            cursor.register(table, frame.to_arrow())
        return cursor.sql(sql(name, **values)).pl()
