"""A reference table that an example's recipe works out from the source's files."""

from collections.abc import Sequence
from dataclasses import replace

from tafelwerk.delivery import Delivery
from tafelwerk.recipe.evaluate import evaluate_step
from tafelwerk.recipe.outcome import BlockedError, Check, Outcome, check_table
from tafelwerk.recipe.parsing import load_study
from tafelwerk.recipe.registry import built_in
from tafelwerk.recipe.sources import Source, TableSource
from tafelwerk.recipe.table_files import load_tables
from tafelwerk.tables import Table
from tafelwerk.toolkit.plausibility import PLAUSIBLE, plausible
from tafelwerk.toolkit.rows import matching


def load_example(source: Source, deliveries: Sequence[Delivery]) -> Outcome:
    spec = source.spec
    assert source.example and isinstance(spec, TableSource)
    recipe, wanted = source.example
    nodes = load_study(recipe, built_in()).nodes
    files = {part.name: delivery for part, delivery in zip(source.parts, deliveries, strict=True)}

    def table_of(name: str) -> Table:
        node = nodes[name]
        if isinstance(node, Source):
            outcome = load_tables(node, [files[part.name] for part in node.parts])
        else:
            outcome = evaluate_step(replace(node, publish=False), {each: table_of(each) for each in node.inputs})
        if blocking := [check for check in outcome.checks if check.blocks]:
            raise BlockedError(recipe.parent.name, blocking)
        return outcome.table

    whole = table_of(wanted)
    rows = whole.frame.filter(matching(whole.frame, {**spec.where, **({"sex": spec.sex} if spec.sex else {})}))
    meta = {**whole.meta, **({"age_basis": spec.age_basis} if spec.age_basis else {})}
    table = replace(whole, frame=rows, meta=meta, name=source.name)
    return Outcome(table, {}, (*check_table(table), Check.of(source.name, PLAUSIBLE, plausible(table))))
