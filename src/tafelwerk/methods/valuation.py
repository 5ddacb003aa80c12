"""Life-table functions and present values.

`q` holds the rates of consecutive ages along its last axis, and the cover ends where `q` ends. Each function gives
its value for a life at every one of those ages; leading axes, such as years of birth, are kept.
"""

from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from tafelwerk.errors import TafelwerkError
from tafelwerk.methods.arrays import Floats, Integers, probabilities

__all__ = ["annuity_due", "insurance", "life_expectancy", "lowest_reserves", "net_premium", "net_reserves", "survivors"]

Product = Literal["term", "endowment"]


def _check_interest(interest: float) -> None:
    if not interest > -1:
        raise TafelwerkError("Interest is a rate above -1, such as 0.0225.")


def _present_values(q: ArrayLike, interest: float, *, alive: float = 0, death: float = 0, end: float = 0) -> Floats:
    """Thiele's recursion: `alive` is paid in advance, `death` at the year's end, `end` on surviving the last age."""
    rates = probabilities(q)
    _check_interest(interest)
    values = np.empty(rates.shape)
    later = np.full(rates.shape[:-1], float(end))
    for year in reversed(range(rates.shape[-1])):
        dying = rates[..., year]
        later = values[..., year] = alive + (dying * death + (1 - dying) * later) / (1 + interest)
    return values


def survivors(q: ArrayLike) -> Floats:
    """The share of lives at the first age that reach each age."""
    alive = np.cumprod(1 - probabilities(q), axis=-1)
    return np.concatenate([np.ones_like(alive[..., :1]), alive[..., :-1]], axis=-1)


def annuity_due(q: ArrayLike, interest: float) -> Floats:
    """The value of 1 a year, paid in advance at each age while alive."""
    return _present_values(q, interest, alive=1)


def life_expectancy(q: ArrayLike) -> Floats:
    """Complete life expectancy, with deaths in mid-year. Whoever reaches the last age dies at it."""
    return annuity_due(q, 0) - 0.5


def insurance(q: ArrayLike, interest: float, product: Product = "term") -> Floats:
    """The value of 1 paid at the end of the year of death and, for an endowment, also on survival."""
    if product not in ("term", "endowment"):
        raise TafelwerkError(f"The product is 'term' or 'endowment', not '{product}'.")
    return _present_values(q, interest, death=1, end=product == "endowment")


def net_premium(q: ArrayLike, interest: float, product: Product = "term") -> Floats:
    """The level annual premium for a sum of 1, paid in advance for the whole term."""
    return insurance(q, interest, product) / annuity_due(q, interest)


def net_reserves(q: ArrayLike, interest: float, product: Product = "term") -> Floats:
    """The reserve of a policy that starts at the first age, after 0, 1, ... years and at its end."""
    benefits, annuity = insurance(q, interest, product), annuity_due(q, interest)
    reserves = benefits - benefits[..., :1] * (annuity / annuity[..., :1])
    return np.concatenate([reserves, np.full_like(reserves[..., :1], product == "endowment")], axis=-1)


def lowest_reserves(q: ArrayLike, interest: float) -> tuple[Floats, Integers]:
    """For term cover from the first age over 1, 2, ... years: its lowest net reserve, and after how many years.

    A reserve that never falls below 0 counts as 0, after 0 years.
    """
    rates = probabilities(q)
    _check_interest(interest)
    paying = survivors(rates) / (1 + interest) ** np.arange(rates.shape[-1])
    premiums = np.cumsum(paying * rates, axis=-1) / np.cumsum(paying, axis=-1) / (1 + interest)
    reserves, lowest, after = np.zeros(rates.shape), np.zeros(rates.shape), np.zeros(rates.shape, np.int64)
    # Thiele's recursion, for all terms that are still running at once.
    for year in range(rates.shape[-1] - 1, 0, -1):
        dying, running = rates[..., year, np.newaxis], np.s_[..., year:]
        reserves[running] = (dying + (1 - dying) * reserves[running]) / (1 + interest) - premiums[running]
        after[running][reserves[running] < lowest[running]] = year
        np.minimum(lowest[running], reserves[running], out=lowest[running])
    return lowest, after
