"""How well rates fit the observed deaths: the checks that every graduation brings along."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np

from tafelwerk.errors import TafelwerkError
from tafelwerk.methods import fit
from tafelwerk.methods.arrays import Floats, Integers
from tafelwerk.results import CheckSpec, Verdict

#: Four tests for each of two sexes: at 5 %, a third of all sound graduations would draw a warning.
SIGNIFICANCE = 0.01
FIT_CHECKS = (
    CheckSpec("total_deaths", "Actual deaths agree with expected deaths."),
    CheckSpec("chi_square", "The deviations by age are no larger than chance explains."),
    CheckSpec("signs", "Deaths lie above the expected about as often as below."),
    CheckSpec("runs", "Deviations of one sign do not cluster."),
)
Name = TypeVar("Name", bound=str)
Fit = TypeVar("Fit")
ALL_FITTED = CheckSpec("all_fitted", "Every candidate could be fitted, and so is ranked.")


def fit_verdicts(
    ages: Integers,
    deaths: Floats,
    expected: Floats,
    variance: Floats,
    parameters: float = 0,
    significance: float = SIGNIFICANCE,
    dispersion: float = 1,
) -> dict[str, Verdict]:
    """The verdicts of FIT_CHECKS. Thin ages are pooled until they expect five independent deaths."""
    # Rates outside [0, 1] are for the blocking check to report.
    expected, variance = np.maximum(expected, 0), np.maximum(variance, 0) * dispersion
    groups = fit.group_cells(expected / dispersion)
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


def fit_each(
    names: Sequence[Name], fitter: Callable[[Name], Fit], needed: bool = True
) -> tuple[dict[Name, Fit], Verdict]:
    """The fits that succeed, and the verdict of ALL_FITTED. If one is `needed`, having none is an error."""
    fits, failures = {}, []
    for name in dict.fromkeys(names):
        try:
            fits[name] = fitter(name)
        except TafelwerkError as error:
            failures.append(f"Not ranked: {name}. {error}")
    reasons = " ".join(failures)
    if needed and not fits:
        raise TafelwerkError(f"no candidate could be fitted. {reasons}")
    return fits, Verdict(not failures, reasons or "All candidates are ranked.")
