"""Derive mortality tables from insured and population data.

The public API is the names below and `tafelwerk.methods`. Everything else may change.
"""

import importlib
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from tafelwerk.engine.notebook import derive, expose, read
    from tafelwerk.errors import TafelwerkError
    from tafelwerk.results import CheckSpec, Result, Verdict
    from tafelwerk.store.lineage import read_lineage, read_table
    from tafelwerk.tables import Table
    from tafelwerk.toolkit.declarations import Input, check, method

__all__ = [
    "CheckSpec",
    "Input",
    "Result",
    "Table",
    "TafelwerkError",
    "Verdict",
    "check",
    "derive",
    "expose",
    "method",
    "read",
    "read_lineage",
    "read_table",
]


def __getattr__(name: str) -> object:
    # Imported on first use, so that a command loads only what it needs.
    if name in __all__:
        for module in ("errors", "results", "tables", "toolkit.declarations", "store.lineage", "engine.notebook"):
            if found := vars(importlib.import_module(f"tafelwerk.{module}")).get(name):
                return found
    raise AttributeError(f"module 'tafelwerk' has no attribute '{name}'")
