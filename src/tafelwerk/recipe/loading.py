"""A source's files become one validated table."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

import polars as pl

from tafelwerk.delivery import Delivery
from tafelwerk.policies.checks.simulated import blaming_simulated, simulated_apart
from tafelwerk.recipe.outcome import Check, Outcome, check_table
from tafelwerk.recipe.sources import PolicySource, Source
from tafelwerk.recipe.standard_checks import source_checks
from tafelwerk.recipe.study import plain
from tafelwerk.recipe.table_files import load_tables
from tafelwerk.results import Result
from tafelwerk.tables import Table


def load_source(
    source: Source,
    deliveries: Sequence[Delivery],
    *,
    cache: Path | None = None,
    rejects: Path | None = None,
    log: Callable[[str], None],
    portfolio: bool = False,
) -> Outcome:
    """Read, validate and combine a source's files. `cache`, `rejects` and `portfolio` serve policy records."""
    if source.example:
        from tafelwerk.recipe.examples import load_example

        return load_example(source, deliveries)
    if not isinstance(source.spec, PolicySource):
        return load_tables(source, deliveries)
    from tafelwerk.policies.experience import derive_experience

    names = [delivery.name for delivery in deliveries if delivery.role == "data"]
    with blaming_simulated(names):
        result = derive_experience(
            deliveries,
            source.spec,
            combine=source.spec.combine,
            cache=cache,
            rejects=rejects,
            log=log,
            portfolio=portfolio,
        )
    outcome = _outcome(source, replace(result, checks={**result.checks, **simulated_apart(names)}))
    return replace(outcome, derived=result) if portfolio else outcome


def load_portfolio(source: Source, records: Source, loaded: Outcome) -> Outcome:
    """A portfolio source's table, from its policy source as loaded with `portfolio`."""
    from tafelwerk.policies.experience import derive_portfolio

    assert loaded.derived and isinstance(records.spec, PolicySource)
    return _outcome(source, derive_portfolio(loaded.derived, records.spec))


def _outcome(source: Source, result: Result) -> Outcome:
    assert isinstance(result.columns, pl.DataFrame)
    table = Table(source.kind, result.columns, result.keys, plain(result.meta), source.name)
    own = [Check.of(source.name, s, result.checks[s.name]) for s in source_checks(source) if s.name in result.checks]
    return Outcome(table, plain(result.findings), (*check_table(table), *own), tuple(result.notes))
