"""The tests of fit, for a table that was not graduated here."""

from typing import Annotated

import numpy as np
from pydantic import Field

from tafelwerk.errors import TafelwerkError
from tafelwerk.results import Result
from tafelwerk.toolkit.amounts import SOUND_CLAIMS, need_amounts
from tafelwerk.toolkit.declarations import method
from tafelwerk.toolkit.dispersion import Dispersion, dispersions
from tafelwerk.toolkit.fit import FIT_CHECKS, SIGNIFICANCE, fit_verdicts
from tafelwerk.toolkit.parameters import Ages, NonNegative, Observed, Rates, Weight
from tafelwerk.toolkit.rates import assumptions
from tafelwerk.toolkit.references import (
    with_rates,
)
from tafelwerk.toolkit.weights import weighed, weight_of


@method(
    "values",
    checks=(*FIT_CHECKS, SOUND_CLAIMS),
    formula="z = (deaths - l q) / sqrt(l q (1 - q)), with l the initial exposure",
)
def fit_tests(
    input: Rates,
    experience: Observed,
    ages: Ages | None = None,
    parameters: NonNegative = 0,
    significance: Annotated[float, Field(gt=0, lt=0.5)] = SIGNIFICANCE,
    weight: Weight | None = None,
    dispersion: Dispersion | None = None,
) -> Result:
    """Test any table against observed deaths, and list the deviations by age.

    Args:
        input: The table to test.
        experience: The observed exposure and deaths.
        ages: The first and last age. By default, all that both tables have.
        parameters: How many parameters were fitted to this experience.
        significance: A test fails when its p-value lies below this.
        weight: With `amounts`, the claims are tested, with the variance that the squared amounts give. The columns
            are then `amount_deaths` and `amount_expected`. By default by lives, or as crude rates were measured.
        dispersion: The variance of the deaths over that of independent ones: a number, or `estimated`.
    """
    weight = weight_of(experience, weight)
    size, by = dispersions(experience, dispersion)[weight], "amount_" * (weight == "amounts")
    if by:
        need_amounts(experience)
    cells = with_rates(experience, input, ages or (input.ages[0], input.ages[-1]))
    cells = cells.filter(cells[f"{by}exposure"] > 0)
    if cells.is_empty():
        raise TafelwerkError(f"'{experience.name}' has no exposure at these ages. Choose others.")
    x, position = np.unique(cells["age"].to_numpy(), return_inverse=True)
    mean, squares = (cells[name] * cells["q"] for name in (f"{by}exposure", f"{by}{'squared_' * bool(by)}exposure"))
    deaths, expected, variance, squared = (
        np.bincount(position, each).astype(float)
        for each in (cells[f"{by}deaths"], mean, size * squares * (1 - cells["q"]), size * squares)
    )
    if not variance.all():
        raise TafelwerkError(f"q is 0 or 1 at age {x[variance == 0][0]}, which leaves nothing to test. Narrow `ages`.")
    # Thin ages are pooled by their number of typical claims.
    claim = squared.sum() / expected.sum()
    result = Result(
        {"age": x, f"{by}deaths": deaths, f"{by}expected": expected, "z": (deaths - expected) / np.sqrt(variance)},
        {"actual_to_expected": deaths.sum() / expected.sum()},
        fit_verdicts(x, deaths / claim, expected / claim, variance / claim**2, parameters, significance),
        keys=("age",),
        notes=[
            *assumptions(input, experience),
            *[f"The checks count claims in units of {claim:,.2f}."] * int(claim != 1),
        ],
    )
    return weighed(result, experience, weight, size if dispersion else None)
