"""The chart of a scenario: some ages over the calendar years around the change."""

from collections.abc import Mapping, Sequence

import numpy as np

from tafelwerk.methods.arrays import Floats, Integers
from tafelwerk.report.charts import curves as c
from tafelwerk.report.charts.drawing import Chart, Panel, Row, Series
from tafelwerk.tables import OLDEST_AGE, Table
from tafelwerk.toolkit.classes import is_select
from tafelwerk.toolkit.rates import find

_YEARS_SHOWN = np.arange(-5, 21)


def _ultimate(table: Table, age: int, years: Integers) -> Floats:
    along = years - age if table.kind == "generation" else np.full(years.size, OLDEST_AGE)
    return find(table, age, along, policy_years=OLDEST_AGE)


def scenario_chart(table: Table, inputs: Sequence[Table], starts: Mapping[str, int]) -> Chart:
    """`starts` has the first year of the change for each panel."""
    rates, ratios = {}, {}
    for title, part in c.by_sex(table).items():
        years = starts[title] + _YEARS_SHOWN
        ages = [age for age in (25, 45, 65, 85) if age in part.ages] or c.spread(part.ages.tolist(), 4)
        lines = {age: Series(f"age {age}", years.astype(float), _ultimate(part, age, years)) for age in ages}
        rates[title] = Panel(list(lines.values()))
        # Inputs that differ by sex may both have this one.
        if len(before := [each for other in inputs for each in c.beside(other, title)]) == 1:
            bases = {age: Series("", line.x, _ultimate(before[0], age, years)) for age, line in lines.items()}
            ratios[title] = Panel(
                [each for age, line in lines.items() for each in c.ratio(line.label, line, bases[age])]
            )
    rows = [Row("Probability of death q", rates, log=True), Row("Result / input (%)", ratios, levels=[100])]
    return Chart("The scenario over time", "The rates are the ultimate ones." * is_select(table), "Calendar year", rows)
