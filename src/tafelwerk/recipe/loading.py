"""A source's files become one validated table."""

from collections.abc import Callable, Sequence
from pathlib import Path

import polars as pl

from tafelwerk.delivery import Delivery
from tafelwerk.policies.checks.simulated import blaming_simulated, simulated_apart
from tafelwerk.recipe.outcome import Check, Outcome, check_table
from tafelwerk.recipe.sources import PolicySource, Source
from tafelwerk.recipe.standard_checks import source_checks
from tafelwerk.recipe.study import plain
from tafelwerk.recipe.table_files import load_tables
from tafelwerk.tables import Table


def load_source(
    source: Source,
    deliveries: Sequence[Delivery],
    *,
    cache: Path | None = None,
    rejects: Path | None = None,
    log: Callable[[str], None],
) -> Outcome:
    """Read, validate and combine a source's files. `cache` and `rejects` serve policy records."""
    if not isinstance(source.spec, PolicySource):
        return load_tables(source, deliveries)
    from tafelwerk.policies.experience import derive_experience

    names = [delivery.name for delivery in deliveries if delivery.role == "data"]
    with blaming_simulated(names):
        result = derive_experience(
            deliveries, source.spec, combine=source.spec.combine, cache=cache, rejects=rejects, log=log
        )
    verdicts = {**result.checks, **simulated_apart(names)}
    assert isinstance(result.columns, pl.DataFrame)
    table = Table(source.kind, result.columns, result.keys, plain(result.meta), source.name)
    own = [Check.of(source.name, s, verdicts[s.name]) for s in source_checks(source) if s.name in verdicts]
    return Outcome(table, plain(result.findings), (*check_table(table), *own))
