"""The tests of fit, for a table that was not graduated here."""

from typing import Annotated

import numpy as np
from pydantic import Field

from tafelwerk.errors import TafelwerkError
from tafelwerk.results import Result
from tafelwerk.toolkit.declarations import method
from tafelwerk.toolkit.fit import FIT_CHECKS, SIGNIFICANCE, fit_verdicts
from tafelwerk.toolkit.parameters import Ages, NonNegative, Observed, Rates
from tafelwerk.toolkit.rates import assumptions
from tafelwerk.toolkit.references import (
    with_rates,
)


@method("values", checks=FIT_CHECKS, formula="z = (deaths - l q) / sqrt(l q (1 - q)), with l the initial exposure")
def fit_tests(
    input: Rates,
    experience: Observed,
    ages: Ages | None = None,
    parameters: NonNegative = 0,
    significance: Annotated[float, Field(gt=0, lt=0.5)] = SIGNIFICANCE,
) -> Result:
    """Test any table against observed deaths, and list the deviations by age.

    Args:
        input: The table to test.
        experience: The observed exposure and deaths.
        ages: The first and last age. By default, all that both tables have.
        parameters: How many parameters were fitted to this experience.
        significance: A test fails when its p-value lies below this.
    """
    cells = with_rates(experience, input, ages or (input.ages[0], input.ages[-1]))
    if cells.is_empty():
        raise TafelwerkError(f"'{experience.name}' has no exposure at these ages. Choose others.")
    x, position = np.unique(cells["age"].to_numpy(), return_inverse=True)
    mean = cells["exposure"] * cells["q"]
    deaths, expected, variance = (
        np.bincount(position, each).astype(float) for each in (cells["deaths"], mean, mean * (1 - cells["q"]))
    )
    if not variance.all():
        raise TafelwerkError(f"q is 0 or 1 at age {x[variance == 0][0]}, which leaves nothing to test. Narrow `ages`.")
    return Result(
        {"age": x, "deaths": deaths, "expected": expected, "z": (deaths - expected) / np.sqrt(variance)},
        {"actual_to_expected": deaths.sum() / expected.sum()},
        fit_verdicts(x, deaths, expected, variance, parameters, significance),
        keys=("age",),
        notes=assumptions(input, experience),
    )
