"""How many lives a table has at each age, for weights and model portfolios."""

import numpy as np
from numpy.typing import ArrayLike

from tafelwerk.errors import TafelwerkError, spans
from tafelwerk.methods.arrays import Floats
from tafelwerk.tables import Table
from tafelwerk.toolkit.experience import totals
from tafelwerk.toolkit.parameters import Ages, span
from tafelwerk.toolkit.sexes import counted_once, has_total


def counts_at(table: Table, ages: ArrayLike, column: str) -> Floats:
    """A count by age, for one sex. Experience has no row where nobody was observed, so those ages count 0."""
    wanted = np.asarray(ages)
    present = np.isin(wanted, table.ages)
    counts = np.zeros(wanted.shape)
    counts[present] = table.at(wanted[present], column)
    return counts


def lives_at(table: Table, ages: ArrayLike) -> Floats:
    """For one sex: a portfolio's lives, the initial exposure of experience, or one year's population."""
    if table.kind == "population":
        return table.at(ages, "population" if "population" in table.frame.columns else "exposure")
    if table.kind == "portfolio":
        return counts_at(table, ages, "lives")
    return counts_at(totals(table, "initial"), ages, "exposure")


def model_portfolio(table: Table, portfolio: Table, ages: Ages, lives: float | None) -> dict[str, Floats]:
    """Lives at these ages for each sex of `table`, scaled so that all of them add up to `lives`."""
    x = span(ages)
    if table.sexes == ["u"]:
        counts = {"u": np.sum([lives_at(portfolio.where(sex=s), x) for s in counted_once(portfolio).sexes], axis=0)}
    elif lacking := [sex for sex in table.sexes if sex not in portfolio.sexes]:
        raise TafelwerkError(f"'{portfolio.name}' has no lives of sex {lacking[0]}. Name the step's `sexes`.")
    elif "u" in table.sexes and has_total(portfolio):
        raise TafelwerkError(
            f"in '{portfolio.name}', sex u is the total of men and women, who would count twice. "
            'Set sexes = ["m", "f"].'
        )
    else:
        counts = {sex: lives_at(portfolio.where(sex=sex), x) for sex in table.sexes}
    total = sum(each.sum() for each in counts.values())
    if total == 0:
        raise TafelwerkError(f"'{portfolio.name}' has no lives at the ages {spans(x)}. Choose others.")
    return {sex: each * ((lives or total) / total) for sex, each in counts.items()}
