"""What a source or step came to, with the blocking checks that every table of its kind gets."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from typing import TYPE_CHECKING, Any

import polars as pl

from tafelwerk.errors import TafelwerkError, spans
from tafelwerk.recipe.standard_checks import KEYS_UNIQUE, NO_GAPS, VALID_VALUES, kind_checks
from tafelwerk.recipe.study import plain
from tafelwerk.results import CheckSpec, Verdict
from tafelwerk.tables import KINDS, Table

if TYPE_CHECKING:
    from tafelwerk.policies.experience import Derived

#: Offending rows that a check keeps.
SHOWN = 25


@dataclass(frozen=True)
class Check:
    """A check that ran. `table` names the source or step that it belongs to."""

    table: str
    name: str
    description: str
    blocking: bool
    passed: bool
    message: str
    offending: Sequence[Mapping[str, Any]] = ()
    #: Why its failure is accepted. It has failed all the same.
    reason: str = ""

    @classmethod
    def of(cls, table: str, spec: CheckSpec, verdict: Verdict) -> "Check":
        offending = plain(list(verdict.offending)[:SHOWN])
        return cls(table, spec.name, spec.description, spec.blocking, bool(verdict.passed), verdict.message, offending)

    @property
    def blocks(self) -> bool:
        return self.blocking and not self.passed

    @property
    def key(self) -> str:
        return f"{self.table}.{self.name}"

    @property
    def result(self) -> str:
        return "passed" if self.passed else "accepted" if self.reason else "failed"

    def accepting(self, reasons: Mapping[str, str]) -> "Check":
        """With its reason, if it failed and these have one."""
        return self if self.passed or self.key not in reasons else replace(self, reason=reasons[self.key])

    def record(self) -> dict[str, Any]:
        """As it is stored."""
        return {key: value for key, value in asdict(self).items() if key != "reason" or value}

    def __str__(self) -> str:
        rows = [
            ", ".join(
                f"{key} {value:.6g}" if isinstance(value, float) else f"{key} {value}" for key, value in row.items()
            )
            for row in self.offending[:3]
        ]
        examples = f" For example: {'; '.join(rows)}." if rows and not self.passed else ""
        return f"{self.table}, check {self.name}: {self.message}{examples}"


@dataclass(frozen=True)
class Outcome:
    """A table with its findings and checks. Findings are keyed by class and by sex, as the step ran."""

    table: Table
    findings: Mapping[str, Any]
    checks: tuple[Check, ...]
    #: What a step assumed or left out.
    notes: tuple[str, ...] = ()
    #: What the same pass over policy records found for a portfolio source. It is not stored.
    derived: "Derived | None" = None


class BlockedError(TafelwerkError):
    """A blocking check failed."""

    def __init__(self, label: str, checks: Iterable[Check], places: Mapping[str, str] | None = None) -> None:
        def place(check: Check) -> str:
            blocks = (f"checks.{check.name}", f"steps.{check.table}", f"sources.{check.table}")
            return next(filter(None, map((places or {}).get, blocks)), label)

        super().__init__("\n".join(f"{place(check)}: {check}" for check in checks))


def _verdict(faulty: pl.DataFrame, good: str, bad: str) -> Verdict:
    return Verdict(
        faulty.is_empty(), f"{faulty.height} {bad}" if faulty.height else good, faulty.head(SHOWN).to_dicts()
    )


def gaps(table: Table, axis: str = "") -> list[dict[str, Any]]:
    """For each series of the table, what is missing between its first and last age."""
    axis = axis or KINDS[table.kind].gapless or "age"
    others = [key for key in table.keys if key != axis]
    held: dict[tuple[Any, ...], set[int]] = {}
    frame, along = table.frame[:, [*others, axis]].drop_nulls(axis), pl.col(axis)
    gapped = (along.max() - along.min() >= along.n_unique()).over([pl.nth(n) for n in range(len(others))] or pl.lit(0))
    for *labels, at in frame.filter(gapped).rows():
        held.setdefault(tuple(labels), set()).add(at)
    return [
        {**dict(zip(others, labels, strict=True)), axis: spans(set(range(min(each), max(each))) - each)}
        for labels, each in held.items()
    ]


def check_table(table: Table) -> tuple[Check, ...]:
    """Run the checks of the table's kind."""
    frame, kind = table.frame, KINDS[table.kind]
    nothing = pl.repeat(False, frame.height, eager=True)
    repeated = frame[:, list(table.keys)].is_duplicated() if table.keys else nothing | (frame.height > 1)
    for key in kind.keys:
        repeated = repeated | frame[key].is_null()
    invalid = nothing
    for column in frame:
        if column.dtype.is_float():
            invalid = invalid | ~column.is_finite().fill_null(True)
        if column.name in kind.values:
            invalid = invalid | column.is_null()
        if column.name == "q":
            invalid = invalid | ~column.is_between(0, 1).fill_null(True)
    verdicts = {
        KEYS_UNIQUE: _verdict(frame.filter(repeated), f"{frame.height} distinct keys.", "rows share or lack a key."),
        VALID_VALUES: _verdict(
            frame.filter(invalid), "All values are valid.", "rows have a value that is blank, infinite or out of range."
        ),
    }
    if kind.gapless:
        missing = gaps(table)
        verdicts[NO_GAPS] = Verdict(not missing, f"The {kind.gapless} has gaps." if missing else "No gaps.", missing)
    return tuple(Check.of(table.name, spec, verdicts[spec]) for spec in kind_checks(table.kind))
