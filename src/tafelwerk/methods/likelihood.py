"""What the fits by likelihood share. Deaths are Poisson, with mean central exposure * hazard.

The hazard of a year of age is the force of mortality integrated over it, so q = 1 - exp(-hazard).
"""

from dataclasses import dataclass

import numpy as np
import scipy
from numpy.typing import ArrayLike

from tafelwerk.errors import TafelwerkError
from tafelwerk.methods.arrays import Floats, alike, hazard_of, non_negative, probabilities, two_sided

__all__ = ["Estimate", "central_exposure", "deviance"]


@dataclass(frozen=True)
class Estimate:
    """Fitted ln hazards with their standard errors, and the number of parameters in effect spent on them."""

    log_hazard: Floats
    standard_error: Floats
    degrees_of_freedom: float

    @property
    def hazard(self) -> Floats:
        return _exp(self.log_hazard)

    @property
    def q(self) -> Floats:
        return -np.expm1(-self.hazard)

    def band(self, level: float = 0.95) -> tuple[Floats, Floats]:
        """The lower and upper bound of q. They hold for each cell by itself, not for all at once."""
        reach = two_sided(level) * self.standard_error
        return -np.expm1(-_exp(self.log_hazard - reach)), -np.expm1(-_exp(self.log_hazard + reach))


def _exp(log_hazard: Floats) -> Floats:
    # Far below this cap, q is already 1 to the last digit.
    return np.asarray(np.exp(np.minimum(log_hazard, 50)))


def observations(deaths: ArrayLike, exposure: ArrayLike) -> tuple[Floats, Floats]:
    """Deaths and exposure that a likelihood can be built on."""
    d, e = non_negative(deaths, "Deaths"), non_negative(exposure, "Exposure")
    if d.shape != e.shape:
        raise TafelwerkError(f"Deaths have the shape {d.shape} and exposure {e.shape}. Give both for every cell.")
    if (d[e == 0] > 0).any():
        raise TafelwerkError("A cell has deaths but no exposure. Correct one of them.")
    if not d.any():
        raise TafelwerkError("There are no deaths at all, so no rate can be estimated. Use more data.")
    return d, e


def reference_hazard(q: ArrayLike) -> Floats:
    rates = probabilities(q, "The reference rates")
    if ((rates == 0) | (rates == 1)).any():
        raise TafelwerkError("The reference rates must lie strictly between 0 and 1. Narrow the ages.")
    return hazard_of(rates)


def central_exposure(initial: ArrayLike, deaths: ArrayLike) -> Floats:
    """Years lived, from initial exposure, such that 1 - exp(-deaths / years) gives back deaths / initial.

    Under a constant force, the dead have lived a little less than half the year: 1/2 - hazard / 12. Taking off
    just half a year for each would lower a q of 0.4 by 1.6 %.
    """
    lives, d = alike(non_negative(initial, "Exposure"), non_negative(deaths, "Deaths"))
    # A death that entered late in the year of age cannot have lost half a year of it.
    years = np.maximum(lives - d / 2, lives / 2)
    # d (d - 1) rather than d^2, which would overstate the squared hazard in thin cells.
    squared = np.divide(d * np.maximum(d - 1, 0), years**2, out=np.zeros(years.shape), where=years > 0)
    return np.asarray(years * (1 - np.minimum(squared, 4) / 12))


def unit_deviances(deaths: Floats, expected: Floats) -> Floats:
    return np.asarray(2 * np.maximum(scipy.special.kl_div(deaths, expected), 0))


def deviance(deaths: ArrayLike, expected: ArrayLike) -> float:
    """The Poisson deviance: twice the log-likelihood lost against a perfect fit."""
    cells = alike(non_negative(deaths, "Deaths"), non_negative(expected, "Expected deaths"))
    return float(unit_deviances(*cells).sum())
