"""How well rates fit the observed deaths: the checks that every graduation brings along."""

from typing import Annotated, Any

import numpy as np
from pydantic import Field

from tafelwerk.errors import TafelwerkError
from tafelwerk.methods import fit
from tafelwerk.methods.arrays import Floats, Integers
from tafelwerk.recipe.registry import method
from tafelwerk.recipe.steps.experience import Observed, totals
from tafelwerk.recipe.types import Ages, NonNegative, Period, span
from tafelwerk.results import CheckSpec, Result, Verdict

#: Four tests for each of two sexes: at 5 %, a third of all sound graduations would draw a warning.
SIGNIFICANCE = 0.01

FIT_CHECKS = (
    CheckSpec("total_deaths", "Actual deaths agree with expected deaths."),
    CheckSpec("chi_square", "The deviations by age are no larger than chance explains."),
    CheckSpec("signs", "Deaths lie above the expected about as often as below."),
    CheckSpec("runs", "Deviations of one sign do not cluster."),
)


def fit_verdicts(
    ages: Integers,
    deaths: Floats,
    expected: Floats,
    variance: Floats,
    parameters: float = 0,
    significance: float = SIGNIFICANCE,
) -> dict[str, Verdict]:
    """The verdicts of FIT_CHECKS. Thin ages are pooled until they expect five deaths."""
    # Rates outside [0, 1] are for the blocking check to report.
    expected, variance = np.maximum(expected, 0), np.maximum(variance, 0)
    groups = fit.group_cells(expected)
    actual, wanted, spread = (np.bincount(groups, weights) for weights in (deaths, expected, variance))
    if not spread.all():
        return {
            spec.name: Verdict(False, "Cannot be tested: the rates leave no room for chance.") for spec in FIT_CHECKS
        }
    z = (actual - wanted) / np.sqrt(spread)
    cells = [
        {"ages": "-".join(map(str, sorted({held.min(), held.max()}))), "deaths": a, "expected": e, "z": deviation}
        for group, (a, e, deviation) in enumerate(zip(actual, wanted, z, strict=True))
        for held in [ages[groups == group]]
    ]
    worst = [cells[i] for i in np.argsort(-np.abs(z), kind="stable")[:10]]

    def verdict(test: fit.FitTest, text: str, rows: list[dict[str, Any]]) -> Verdict:
        passed = test.p_value >= significance
        return Verdict(passed, f"{text} (p = {test.p_value:.2g}).", [] if passed else rows)

    total = fit.total_deaths_test(actual, wanted, spread)
    signs, runs = fit.signs_test(actual, wanted), fit.runs_test(actual, wanted)
    ratio = actual.sum() / wanted.sum()
    verdicts = {
        "total_deaths": verdict(total, f"{actual.sum():,.0f} deaths are {ratio:.1%} of the expected", worst),
        "signs": verdict(signs, f"{signs.statistic:.0f} of {signs.size:.0f} deviations are positive", cells),
        "runs": verdict(runs, f"{runs.statistic:.0f} runs in {runs.size:.0f} deviations", cells),
    }
    if actual.size - parameters < 1:
        text = f"Cannot be tested: {actual.size} groups of five expected deaths for {parameters:.1f} parameters."
        return {**verdicts, "chi_square": Verdict(False, text)}
    chi = fit.chi_square_test(actual, wanted, spread, parameters)
    text = f"Chi-square {chi.statistic:.1f} on {chi.size:.1f} degrees of freedom"
    return {**verdicts, "chi_square": verdict(chi, text, worst)}


@method("values", checks=FIT_CHECKS, formula="z = (deaths - l q) / sqrt(l q (1 - q)), with l the initial exposure")
def fit_tests(
    input: Period,
    experience: Observed,
    ages: Ages | None = None,
    parameters: NonNegative = 0,
    significance: Annotated[float, Field(gt=0, lt=0.5)] = SIGNIFICANCE,
) -> Result:
    """Test any period table against observed deaths, and list the deviations by age.

    Args:
        input: The table to test.
        experience: The observed exposure and deaths.
        ages: The first and last age. By default, all that both tables have.
        parameters: How many parameters were fitted to this experience.
        significance: A test fails when its p-value lies below this.
    """
    observed = totals(experience, "initial")
    exposed = observed.ages[observed.at(observed.ages, "exposure") > 0]
    x = np.intersect1d(exposed, span(ages) if ages else input.ages)
    if not x.size:
        raise TafelwerkError(f"'{experience.name}' has no exposure at these ages. Choose others.")
    q, lives, deaths = input.at(x), observed.at(x, "exposure"), observed.at(x, "deaths")
    expected, variance = lives * q, lives * q * (1 - q)
    if not variance.all():
        raise TafelwerkError(f"q is 0 or 1 at age {x[variance == 0][0]}, which leaves nothing to test. Narrow `ages`.")
    return Result(
        {"age": x, "deaths": deaths, "expected": expected, "z": (deaths - expected) / np.sqrt(variance)},
        {"actual_to_expected": deaths.sum() / expected.sum()},
        fit_verdicts(x, deaths, expected, variance, parameters, significance),
        keys=("age",),
    )
