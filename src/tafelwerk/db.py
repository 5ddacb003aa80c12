"""DuckDB connections and the queries in sql/.

A query is a Jinja template. Users' text enters it only through the filters `ident`, `literal` and `files`.
"""

from __future__ import annotations

import contextlib
import datetime
import functools
import glob
import importlib.resources
import os
import re
import tempfile
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import duckdb
import jinja2

from tafelwerk.errors import TafelwerkError

if TYPE_CHECKING:
    import polars as pl

Connection = duckdb.DuckDBPyConnection
MIB = 2**20
MOST_THREADS = 1024
_MACHINE: dict[str, int] = {}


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


def files(paths: Path | Iterable[Path]) -> str:
    """Paths as a list for `read_parquet`, which would take `*`, `?` and `[` in them for a pattern."""
    return literal([glob.escape(str(path)) for path in ([paths] if isinstance(paths, Path) else paths)])


@functools.cache
def _templates() -> jinja2.Environment:
    folder = importlib.resources.files("tafelwerk.sql")
    templates = jinja2.Environment(
        loader=jinja2.FunctionLoader(lambda name: folder.joinpath(name).read_text(encoding="utf-8")),
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    templates.filters.update(ident=ident, literal=literal, files=files)
    return templates


def sql(name: str, /, **values: object) -> str:
    """The text of sql/<name>.sql with its values filled in. `file.macro` names one macro of a file."""
    file, _, macro = name.partition(".")
    template = _templates().get_template(f"{file}.sql")
    return str(getattr(template.make_module(values), macro)()) if macro else template.render(values)


def scratch_folder() -> Path:
    """Where large temporary files go: TAFELWERK_SCRATCH, or else the system's folder for them."""
    folder = Path(os.environ.get("TAFELWERK_SCRATCH") or tempfile.gettempdir()).absolute()
    if not folder.is_dir():
        raise TafelwerkError(f"TAFELWERK_SCRATCH={folder} is no folder. Create it, or name another.")
    return folder


def size_in_bytes(text: str) -> int:
    """The bytes in a size such as `2GiB` or `500 MB`."""
    match = re.fullmatch(r"(\d+\.?\d*) *([KMGTP])(I?)B?", text.strip().upper())
    if not match:
        raise TafelwerkError(f"'{text}' is no size of memory. Write it like 2GiB or 500MB.")
    return int(float(match[1]) * (1024 if match[3] else 1000) ** (1 + "KMGTP".index(match[2])))


def _limits(cores: int, machine_memory: int) -> tuple[int, int]:
    """The threads, and the bytes for the whole process, from the environment or else from the machine."""
    threads_text, memory_text = os.environ.get("TAFELWERK_THREADS"), os.environ.get("TAFELWERK_MEMORY_LIMIT")
    if threads_text and not (threads_text.isdecimal() and 1 <= int(threads_text) <= MOST_THREADS):
        raise TafelwerkError(
            f"TAFELWERK_THREADS={threads_text} is not valid. Give a whole number from 1 to {MOST_THREADS}."
        )
    threads = int(threads_text or min(cores, 8))
    try:
        memory = size_in_bytes(memory_text) if memory_text else min(max(threads, 4) * 512 * MIB, machine_memory // 2)
    except TafelwerkError as error:
        raise TafelwerkError(f"TAFELWERK_MEMORY_LIMIT: {error}") from None
    return threads if threads_text else max(1, min(threads, memory // (256 * MIB))), memory


def connect(path: Path | str = ":memory:", *, spill: Path | None = None) -> Connection:
    """A connection that downloads nothing, prints nothing and keeps to the limits on memory and threads.

    What does not fit into memory goes to `spill`: by default beside the database file, or into the scratch folder.
    """
    config: dict[str, Any] = {"autoinstall_known_extensions": False, "python_enable_replacements": False}
    with contextlib.ExitStack() as undo:
        connection = undo.enter_context(duckdb.connect(str(path), config=config))
        if not _MACHINE:
            # DuckDB's own defaults heed the limits of a container.
            [(cores, most)] = connection.execute(sql("machine")).fetchall()
            _MACHINE.update(cores=cores, machine_memory=size_in_bytes(most))
        threads, memory = _limits(**_MACHINE)
        # DuckDB counts only its own buffers. The rest is for Python, the libraries and the file readers.
        settings = {"threads": threads, "memory_limit": f"{memory * 5 // 8}B", "enable_progress_bar_print": False}
        settings["TimeZone"] = "UTC"
        if spill or path == ":memory:":
            settings["temp_directory"] = spill or scratch_folder() / f"tafelwerk-spill-{os.urandom(8).hex()}"
        for setting, value in settings.items():
            connection.execute(f"SET {setting} = {literal(value)}")
        undo.pop_all()
    return connection


@functools.cache
def _scratch() -> Connection:
    return connect()


def query(name: str, frames: Mapping[str, pl.DataFrame], /, **values: object) -> pl.DataFrame:
    """Run sql/<name>.sql over small frames, which it sees as tables under the given names."""
    with _scratch().cursor() as cursor:
        for table, frame in frames.items():
            cursor.register(table, frame.to_arrow())
        result: pl.DataFrame = cursor.sql(sql(name, **values)).pl()
    return result
