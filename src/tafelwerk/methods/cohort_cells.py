"""Deaths and exposure by age and year, and their likelihood under a log or a logit link."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
import scipy
from numpy.typing import ArrayLike, NDArray

from tafelwerk.errors import TafelwerkError, spans
from tafelwerk.methods.arrays import Floats, finite
from tafelwerk.methods.likelihood import observations, unit_deviances

__all__: list[str] = []

Link = Literal["log", "logit"]
#: Fewer years leave at most two degrees of freedom for the variance of the random walk.
LEAST_YEARS = 5
#: Fewer say little of how one cohort's effect follows from those before it.
LEAST_COHORTS = 15
#: More than this, and it is the ages that should be narrowed.
MOST_CLIPPED = 20


def rate(predictor: Floats, link: Link) -> Floats:
    """The q of a logit, or of a ln m."""
    if link == "logit":
        return np.asarray(scipy.special.expit(predictor))
    return np.asarray(-np.expm1(-np.exp(np.minimum(predictor, 50))))


def unclipped(ages: ArrayLike, years: ArrayLike, clip: int) -> NDArray[np.bool_]:
    """The cells that belong to neither the `clip` earliest nor the `clip` latest cohorts."""
    born = -np.subtract.outer(ages, years)
    return np.asarray((born >= born.min() + clip) & (born <= born.max() - clip))


@dataclass(frozen=True)
class Observed:
    """Deaths and exposure are multiplied by their year's weight. Cells that do not count have neither."""

    ages: Floats
    years: Floats
    deaths: Floats
    exposure: Floats
    link: Link
    weights: Floats

    @classmethod
    def of(
        cls,
        ages: ArrayLike,
        years: ArrayLike,
        deaths: ArrayLike,
        exposure: ArrayLike,
        link: Link,
        clip: int,
        weights: ArrayLike | None,
    ) -> "Observed":
        x, t, (d, e) = finite(ages, "Ages"), finite(years, "The years"), observations(deaths, exposure)
        w = np.ones(t.shape) if weights is None else finite(weights, "The weights")
        if link not in ("log", "logit") or clip < 0:
            raise TafelwerkError("The link is 'log' or 'logit', and the number of clipped cohorts is not negative.")
        if x.ndim != 1 or d.shape != (x.size, *t.shape) or (np.diff(t) <= 0).any():
            raise TafelwerkError("Give a row for each age and a column for each year, with the years ascending.")
        if w.shape != t.shape or ((w <= 0) | (w > 1)).any():
            raise TafelwerkError("Give each year a weight above 0 and at most 1, and leave out a year of weight 0.")
        if x.size < 3 or t.size < LEAST_YEARS:
            raise TafelwerkError(f"The model needs 3 ages and {LEAST_YEARS} years, but has {x.size} and {t.size}.")
        if w.sum() < LEAST_YEARS:
            raise TafelwerkError(
                f"The model needs {LEAST_YEARS} years, but their weights add up to {w.sum():g}. "
                "Raise the weights, or add years."
            )
        if link == "logit" and (over := (d > e).any(axis=1)).any():
            raise TafelwerkError(f"Deaths exceed the initial exposure at age {spans(x[over])}. Narrow the ages.")
        counted = unclipped(x, t, clip) * w
        return cls(x, t, d * counted, e * counted, link, w)

    @property
    def born(self) -> Floats:
        return self.years - self.ages[:, None]

    def need_deaths(self, axis: Literal["age", "year"], model: str) -> None:
        """Each has two parameters or shares them, and with deaths in only one cell they can run off to infinity."""
        labels, deaths = (self.ages, self.deaths) if axis == "age" else (self.years, self.deaths.T)
        if (thin := np.count_nonzero(deaths, axis=1) < 2).any():
            raise TafelwerkError(
                f"{model} needs deaths in at least two cells of each {axis}, and lacks them at {axis} "
                f"{spans(labels[thin])}. Narrow the range, or graduate the surface instead."
            )

    def need_cohorts(self, model: str, indices: int) -> None:
        """Enough cohorts, each with a death, and more cells in each year than it has indices."""
        born = self.born
        if (born != born.round()).any():
            raise TafelwerkError(f"{model} needs whole ages and years, so that each cell has its year of birth.")
        if (seen := np.unique(born[self.exposure > 0])).size < LEAST_COHORTS:
            raise TafelwerkError(
                f"{model} needs {LEAST_COHORTS} cohorts, but has {seen.size}. Add ages or years, or lower `clip`."
            )
        if (thin := np.count_nonzero(self.exposure, axis=0) < indices).any():
            raise TafelwerkError(
                f"{model} needs {indices} ages in each year, and lacks them in {spans(self.years[thin])}. "
                "Add ages, or lower `clip`."
            )
        if (deathless := np.setdiff1d(seen, born[self.deaths > 0])).size:
            clip = int(np.minimum(deathless - born.min(), born.max() - deathless).max()) + 1
            fits = clip <= MOST_CLIPPED and clip + indices < self.ages.size and np.ptp(born) - 2 * clip >= LEAST_COHORTS
            raise TafelwerkError(
                f"{model} needs a death in each cohort, and has none among those born in {spans(deathless)}. "
                + (f"Set `clip = {clip}`, narrow the ages," if fits else "Narrow the ages,")
                + " or take a model without cohorts."
            )

    def moments(self, predictor: Floats) -> tuple[Floats, Floats]:
        if self.link == "log":
            mean = self.exposure * np.exp(np.clip(predictor, -100, 50))
            return mean, mean
        q = scipy.special.expit(np.clip(predictor, -100, 30))
        return self.exposure * q, self.exposure * q * (1 - q)

    def deviance(self, mean: Floats) -> float:
        alive = unit_deviances(self.exposure - self.deaths, self.exposure - mean) if self.link == "logit" else 0
        return float(np.sum(unit_deviances(self.deaths, mean) + alive))

    def log_likelihood(self, predictor: Floats) -> float:
        """That of each cell, times its year's weight."""
        w, gammaln, xlogy = self.weights, scipy.special.gammaln, scipy.special.xlogy
        d, e, mean = self.deaths / w, self.exposure / w, self.moments(predictor)[0] / w
        if self.link == "log":
            return float(np.sum(w * (xlogy(d, mean) - mean - gammaln(d + 1))))
        # The binomial coefficient is taken at whole numbers, as is usual.
        n, k = e.round(), d.round()
        ways = gammaln(n + 1) - gammaln(k + 1) - gammaln(n - k + 1)
        return float(np.sum(w * (d * predictor - e * np.logaddexp(0, predictor) + ways)))

    def crude(self) -> Floats:
        """The observed predictors, nudged away from no deaths."""
        lives = self.exposure - self.deaths * (self.link == "logit")
        usual = (self.deaths.sum(axis=1, keepdims=True) + 0.5) / (lives.sum(axis=1, keepdims=True) + 0.5)
        return np.asarray(np.log((self.deaths + 1) / (lives + 1 / usual)))
