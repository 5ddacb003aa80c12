"""How far mortality has strayed from its trend, taken as a random walk of ln hazard."""

import numpy as np
import scipy

from tafelwerk.errors import TafelwerkError
from tafelwerk.methods.arrays import Floats

__all__: list[str] = []

LEAST_YEARS = 15
#: From one year to the next, epidemics overstate the walk and overlapping tables understate it.
_LAGS = (3, 5)


def volatility(years: Floats, index: Floats) -> float:
    """The standard deviation of a yearly step, raised for its own error so that a bound of 95 % holds."""
    if years.size < LEAST_YEARS:
        raise TafelwerkError(
            f"{years.size} years cannot show how far a trend strays; it takes {LEAST_YEARS}. Use a longer series. Or "
            "keep it and state only `volatility`, so that the drift error is as large as so few years make it."
        )
    length, apart = np.ptp(years), np.subtract.outer(years, years)
    strayed = np.subtract.outer(index, index) - apart * (index[-1] - index[0]) / length
    # Of tables that lie further apart, as censuses do, each is compared with the one before it.
    pairs = ((apart >= _LAGS[0]) & (apart <= _LAGS[1])) | (np.eye(years.size, k=-1, dtype=bool) & (apart > _LAGS[1]))
    variance = np.sum(strayed[pairs] ** 2) / np.sum((apart * (1 - apart / length))[pairs])
    freedom = min(1.5 * length / apart[pairs].mean(), years.size) - 2
    return float(np.sqrt(variance) * scipy.special.stdtrit(freedom, 0.95) / scipy.special.ndtri(0.95))


def deviation(years: Floats, drift_error: float, volatility: float) -> Floats:
    """The standard deviation of ln hazard so many years ahead."""
    return np.asarray(np.sqrt((drift_error * years) ** 2 + volatility**2 * years))
