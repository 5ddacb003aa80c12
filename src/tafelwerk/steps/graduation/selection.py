"""Selection factors that a portfolio of any size can bear."""

import numpy as np
import polars as pl

from tafelwerk.errors import TafelwerkError
from tafelwerk.methods import bayes
from tafelwerk.methods.arrays import hazard_of, two_sided
from tafelwerk.results import Result
from tafelwerk.toolkit.cells import central
from tafelwerk.toolkit.declarations import method
from tafelwerk.toolkit.dispersion import Dispersion, dispersions
from tafelwerk.toolkit.experience import pooled_policy_year
from tafelwerk.toolkit.parameters import Experience, Level, PeriodOrGeneration
from tafelwerk.toolkit.rates import assumptions, dimensions, look_up
from tafelwerk.toolkit.sexes import counted_once
from tafelwerk.toolkit.weights import equivalent


@method(
    "values",
    per_sex=False,
    formula="ln m = ln ultimate m + ln factor(sex, policy year), with a Gaussian prior on the factors",
)
def graduated_selection(
    input: Experience, ultimate: PeriodOrGeneration, level: Level = 0.95, dispersion: Dispersion | None = "estimated"
) -> Result:
    """Selection factors for `select_table`, where the deaths of a single policy year are too few to stand alone.

    The policy years and the sexes borrow from one another. With hardly any deaths, the factors stay near 1 and
    their bounds are wide. They are measured by amounts if the ultimate table was.

    Args:
        input: The experience by policy year. The years above its source's `select` are ultimate.
        ultimate: The table that was graduated from those years.
        level: The confidence level of the bounds.
        dispersion: The variance of the deaths over that of independent ones: a number, or `estimated`.
    """
    input, weight = counted_once(input), ultimate.meta.get("weight", "lives")
    if not (last := pooled_policy_year(input)):
        raise TafelwerkError(
            f"'{input.name}' has no ultimate policy years. Keep policy_year in the source's `by`, and set its `select` "
            "to a policy year that enough lives have passed."
        )
    lives = equivalent(input, weight, dispersions(input, dispersion)[weight], by=())
    cells = central(lives, ("policy_year", *dimensions(ultimate, input)))
    cells = cells.filter(pl.col("exposure") > 0, pl.col("policy_year") < last)
    expected = cells["exposure"].to_numpy() * hazard_of(look_up(ultimate, cells, input.meta.get("year")))
    if not np.isfinite(expected).all():
        raise TafelwerkError(f"'{ultimate.name}' closes at an age that has exposure. Correct those dates of birth.")
    sexes, years = np.divmod(np.arange(len(input.sexes) * last), last) + np.array([[0], [1]])
    place = cells["sex"].replace_strict(input.sexes, range(len(input.sexes))) * last + cells["policy_year"] - 1
    deaths, expected = (np.bincount(place.cast(pl.Int64), each, years.size) for each in (cells["deaths"], expected))

    select, (factor, error) = years < last, np.zeros((2, years.size))
    if expected.any():
        fit = bayes.selection(sexes[select], years[select], deaths[select], expected[select])
        factor[select], error[select] = fit.log_hazard, two_sided(level) * fit.standard_error
    columns = {
        "sex": np.array(input.sexes)[sexes],
        "policy_year": years,
        "observed": pl.Series(deaths / np.where(expected > 0, expected, np.nan), nan_to_null=True),
        **{f"factor{name}": np.exp(factor + side * error) for name, side in (("", 0), ("_lower", -1), ("_upper", 1))},
    }
    findings = {"weight": weight, "ultimate_from_policy_year": last}
    return Result(pl.DataFrame(columns), findings, keys=("policy_year",), notes=assumptions(ultimate, input))
