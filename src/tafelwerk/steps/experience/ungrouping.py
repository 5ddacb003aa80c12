"""From groups of ages to single ages."""

from typing import Annotated

import polars as pl

from tafelwerk.errors import TafelwerkError, spans
from tafelwerk.results import Result
from tafelwerk.tables import AGE_GROUPS, Table
from tafelwerk.toolkit.declarations import SAME, Input, method
from tafelwerk.toolkit.groups import open_rows, takes_groups, ungrouped
from tafelwerk.toolkit.parameters import Age

_COUNTS = ("exposure", "deaths", "population", "lives")


@takes_groups
@method(SAME, formula="a group's count = sum over its ages of weight * exp(smooth curve), by penalised likelihood")
def ungroup(input: Annotated[Table, Input("experience", "population", "portfolio")], last_age: Age = 110) -> Result:
    """Spread counts in groups of ages over the single ages. Each group keeps its total.

    Lives and exposure follow a smooth curve, and deaths a smooth rate on that exposure. Amounts and causes are shared
    out as the exposure or the deaths are. The result is smoother than counted data would be, which misleads tests of
    fit and confidence bounds; so give `automatic_graduation` the groups themselves.

    Args:
        input: Experience, a series with deaths, exposure or population, or a portfolio.
        last_age: The last age of an open group.
    """
    others = [name for name in input.frame.columns if name not in (*input.keys, *AGE_GROUPS)]
    counts = [name for name in others if input.kind == "experience" or name in _COUNTS]
    if not counts:
        raise TafelwerkError(f"'{input.name}' holds rates only. Give its deaths and its exposure.")
    frame = ungrouped(input, counts, last_age).frame
    if input.kind == "population" and {"deaths", "exposure"} <= set(counts):
        rate = pl.when(pl.col("exposure") > 0).then(pl.col("deaths") / pl.col("exposure"))
        initial = input.meta.get("exposure") == "initial"
        frame = frame.with_columns(q=rate.clip(0, 1)) if initial else frame.with_columns(m=rate, q=1 - (-rate).exp())
    notes = []
    if lost := [name for name in others if name not in frame.columns]:
        notes.append(f"The columns {', '.join(lost)} of '{input.name}' are no counts, and are left out.")
    if starts := spans(open_rows(input)["age"]):
        notes.append(f"The open group from {starts} is spread up to age {last_age}; within it, the curve is a guess.")
    return Result(frame, {name: frame[name].sum() for name in _COUNTS if name in counts}, keys=input.keys, notes=notes)
