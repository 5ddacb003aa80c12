"""What a method or a check hands back."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import polars as pl
    from numpy.typing import ArrayLike


@dataclass(frozen=True)
class Verdict:
    """Whether a check passed, one sentence with the figures behind that, and the rows at fault."""

    passed: bool
    message: str
    offending: Sequence[Mapping[str, Any]] = ()


@dataclass(frozen=True)
class CheckSpec:
    """A check that a method brings along. A study that fails a blocking check publishes nothing."""

    name: str
    description: str
    blocking: bool = False


@dataclass(frozen=True)
class Result:
    """A method's table, with what it found on the way.

    Attributes:
        columns: The table. A method that runs once per sex leaves out `sex`.
        findings: Fitted parameters, margins and the like, for the lineage and the report.
        checks: A verdict for each declared check that applies.
        meta: Facts about the table that later steps need; see `Table.meta`.
        keys: Key columns beyond those of the table's kind.
        notes: Sentences on what was assumed or left out, for the log and the report.
    """

    columns: pl.DataFrame | Mapping[str, ArrayLike]
    findings: Mapping[str, Any] = field(default_factory=dict)
    checks: Mapping[str, Verdict] = field(default_factory=dict)
    meta: Mapping[str, Any] = field(default_factory=dict)
    keys: tuple[str, ...] = ()
    notes: Sequence[str] = ()
