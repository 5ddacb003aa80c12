"""One table for both sexes."""

import numpy as np
import scipy
from numpy.typing import ArrayLike

from tafelwerk.errors import TafelwerkError
from tafelwerk.methods.arrays import Floats, probabilities
from tafelwerk.methods.valuation import survivors

__all__ = ["unisex_rates"]


def unisex_rates(men: ArrayLike, women: ArrayLike, male_share: float, position: int = 0) -> tuple[Floats, Floats]:
    """The rates of a closed group of men and women, and its share of men, by consecutive age.

    `male_share` holds at the age in this position. The share at all other ages, younger ones too, follows from the
    survivors, so a present value at that age is the mean of the two sexes' values in this mix.
    """
    male, female = probabilities(men), probabilities(women)
    if male.ndim != 1 or male.shape != female.shape or not 0 <= position < male.size:
        raise TafelwerkError("Give both sexes' rates for the same ages, and a position among them.")
    if not 0 < male_share < 1:
        raise TafelwerkError("The share of men must lie between 0 and 1, such as 0.6.")
    alive = survivors([male, female])
    if not alive[:, position].all() or not alive.any(axis=0).all():
        raise TafelwerkError("A table has q = 1 before the age of the mix, or both have before their last age.")
    with np.errstate(divide="ignore"):
        odds = np.log(alive[0]) - np.log(alive[1])
    share = scipy.special.expit(scipy.special.logit(male_share) + odds - odds[position])
    # In this form, the mix of two closing rates is exactly 1.
    return female + share * (male - female), share
