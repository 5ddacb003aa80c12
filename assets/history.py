"""Dagster's own SQLite history, written over connections that stay open for the length of a command.

Dagster builds a new engine for every statement, which is half the time of a small study's run. The files are
the same, so the UI reads them with the stock class.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import dagster as dg
import sqlalchemy
import yaml
from dagster._core.instance.ref import InstanceRef
from dagster._core.storage.event_log import SqliteEventLogStorage

from tafelwerk.errors import TafelwerkError


class PooledEventLog(SqliteEventLogStorage):
    def __init__(self, base_dir: str, inst_data: Any = None) -> None:
        self._engines: dict[str, sqlalchemy.Engine] = {}
        self._tables: dict[str, bool] = {}
        super().__init__(base_dir, inst_data)

    @classmethod
    def from_config_value(cls, inst_data: Any, config_value: Any) -> "PooledEventLog":
        return cls(inst_data=inst_data, **config_value)

    def has_table(self, table_name: str) -> bool:
        if table_name not in self._tables:
            self._tables[table_name] = super().has_table(table_name)
        return self._tables[table_name]

    @contextmanager
    def _connect(self, shard: str) -> Iterator[sqlalchemy.Connection]:
        if shard not in self._engines:
            # The stock connection creates the shard's tables.
            with super()._connect(shard):
                engine = sqlalchemy.create_engine(self.conn_string_for_shard(shard), connect_args={"timeout": 60})
            # In WAL mode, a power cut can then lose the last events but cannot damage the file.
            sqlalchemy.event.listen(engine, "connect", lambda raw, _: raw.execute("PRAGMA synchronous = NORMAL"))
            self._engines[shard] = engine
        with self._db_lock, self._engines[shard].begin() as connection:
            yield connection

    def dispose(self) -> None:
        for engine in self._engines.values():
            engine.dispose()
        super().dispose()


def open_instance(home: Path) -> dg.DagsterInstance:
    """The instance in this folder. Settings that choose their own storage are left alone."""
    settings = home / "dagster.yaml"
    try:
        chosen = yaml.safe_load(settings.read_bytes()) or {} if settings.is_file() else {}
        events = {"module": __name__, "class": "PooledEventLog", "config": {"base_dir": str(home / "history" / "runs")}}
        # Capturing the terminal's output would start four more processes; the log's lines are events anyway.
        logs = {"module": "dagster._core.storage.noop_compute_log_manager", "class": "NoOpComputeLogManager"}
        own = {"compute_logs": logs} | ({} if "storage" in chosen else {"event_log_storage": events})
        overrides = {key: value for key, value in own.items() if key not in chosen}
        return dg.DagsterInstance.from_ref(InstanceRef.from_dir(str(home), overrides=overrides))
    except (yaml.YAMLError, dg.DagsterInvalidConfigError) as error:
        raise TafelwerkError(
            f"dagster.yaml is not valid. Correct it, or delete it to get the defaults. {error}"
        ) from None
