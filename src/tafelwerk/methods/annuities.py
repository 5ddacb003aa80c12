"""Present values and premiums of life annuities of 1 a year.

`q` holds a life's rates along its last axis, from its present age on; leading axes are lives, and `deferment` and
`term` may differ among them. Nothing is paid after the last of those ages.
"""

from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from tafelwerk.errors import TafelwerkError
from tafelwerk.methods.arrays import Floats, non_negative, probabilities
from tafelwerk.methods.valuation import survivors

__all__ = ["annual_premium", "life_annuity"]

Timing = Literal["advance", "arrears"]


def _whole_years(years: ArrayLike, name: str) -> Floats:
    array = non_negative(years, name)
    if (array % 1).any():
        raise TafelwerkError(f"{name} must be whole years.")
    return array[..., np.newaxis]


def life_annuity(
    q: ArrayLike,
    interest: float,
    *,
    deferment: ArrayLike = 0,
    term: ArrayLike | None = None,
    timing: Timing = "advance",
    frequency: int = 1,
) -> Floats:
    """The single net premium of an annuity that starts after `deferment` years and runs for at most `term` years.

    It is paid in `frequency` equal parts a year. Within a year of age, deaths are spread evenly.
    """
    rates = probabilities(q)
    if not interest > -1:
        raise TafelwerkError("Interest is a rate above -1, such as 0.0225.")
    if timing not in ("advance", "arrears") or frequency < 1 or frequency % 1:
        raise TafelwerkError("Annuities are paid in 'advance' or in 'arrears', a whole number of times a year.")
    year, start = np.arange(rates.shape[-1]), _whole_years(deferment, "The deferment")
    paid = year >= start
    if term is not None:
        paid = paid & (year < start + _whole_years(term, "The term"))
    dates = (np.arange(frequency) + (timing == "arrears")) / frequency
    discount = (1 + interest) ** -dates
    in_year = discount.mean() - rates * (dates * discount).mean()
    return np.asarray(np.sum(survivors(rates) * (1.0 + interest) ** -year * in_year * paid, axis=-1))


def annual_premium(
    q: ArrayLike,
    interest: float,
    *,
    deferment: ArrayLike,
    term: ArrayLike | None = None,
    timing: Timing = "advance",
    frequency: int = 1,
) -> Floats:
    """The level net premium of a deferred annuity, paid yearly in advance during the deferment."""
    if (np.asarray(deferment) < 1).any():
        raise TafelwerkError("Annual premiums need a deferment of at least one year.")
    single = life_annuity(q, interest, deferment=deferment, term=term, timing=timing, frequency=frequency)
    return single / life_annuity(q, interest, term=deferment)
