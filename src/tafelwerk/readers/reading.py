"""What a reader hands back."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import polars as pl


@dataclass(frozen=True, eq=False)
class Reading:
    """What a file holds."""

    #: A kind of table, or `policies`.
    kind: str
    frame: pl.DataFrame
    #: The file's line, or the sheet's row, for each row of the frame.
    lines: list[int]
    #: What the file says beyond its columns: `exposure`, `age_basis`, `year`, `counted`.
    meta: Mapping[str, Any]
    #: What was detected, and everything that was left out.
    notes: tuple[str, ...]
