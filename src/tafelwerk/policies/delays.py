"""How many deaths are not yet reported, from the delays of those that are. Days are ordinals."""

from __future__ import annotations

import datetime
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]

_DRAWS = 400
#: Few deaths are old enough to show a very long delay, so that one such report would else outweigh all others.
_LEAST_AT_RISK = 20


@dataclass(frozen=True)
class Estimate:
    """`reported[d]` is the share of deaths that is reported within d days, of those that are by the last d.

    `shares` has, for each year with deaths, the share that is not yet reported, and its 95 % bounds.
    """

    reported: Floats
    shares: dict[int, tuple[float, float, float]]
    #: Of all years together.
    share: float

    def days_until(self, share: float) -> int:
        return int(np.argmax(self.reported >= share))

    def months_until(self, missing: float) -> int:
        """How long after a year's end at most this share of its deaths is unreported."""
        late = np.append(1 - self.reported, np.zeros(400))
        return next(months for months in range(late.size) if late[months * 365 // 12 :][:365].mean() <= missing)


def _distribution(hazard: Floats) -> Floats:
    """Going back in time, each delay takes its share of the reports that took no longer."""
    later = np.cumprod(1 - hazard[..., :0:-1], axis=-1)[..., ::-1]
    return np.concatenate([later, np.ones_like(hazard[..., :1])], axis=-1)


def _unreported(deaths: Floats, known: Floats) -> Floats:
    """Benktander's estimate for some days, of whose deaths these shares are `known`.

    Dividing a day's deaths by its share would miss the last days, of which nothing is known yet. So the less is
    known of a day, the more it is taken to be like the others.
    """
    usual = deaths.sum(-1, keepdims=True) / np.maximum(known.sum(-1, keepdims=True), 1e-3)
    return np.asarray(((1 - known) * (deaths + (1 - known) * usual)).sum(-1))


def estimate(
    deaths: Sequence[tuple[int, int, int, int]], delays: Mapping[int, int], period: tuple[int, int], cut: bool
) -> Estimate:
    """Lynden-Bell's estimate for delays that are seen only if they end by the day of extract.

    Args:
        deaths: A day of extract, a day of death, its deaths and those of them that have a delay.
        delays: How many reports took each number of days.
        period: The first and the last day of the study.
        cut: Whether exposure ends with each extract. Else it goes on, with no death known.
    """
    cutoffs, days, counts, timed = np.array(deaths, dtype=np.int64).T
    seen = timed > 0
    waited = np.bincount((cutoffs - days)[seen], timed[seen]).astype(np.int64)
    took = np.bincount(list(delays), list(delays.values()), waited.size).astype(np.int64)
    # The reports that took at most so long, among the deaths that are old enough to have taken that long.
    at_risk = took.cumsum() - waited.cumsum() + waited
    at_risk = np.maximum(at_risk, np.where(took.cumsum() - took > took.sum() / 2, _LEAST_AT_RISK, 1))
    rng, some = np.random.default_rng(0), took > 0
    # The first row is the estimate, and the others are drawn around it.
    hazards = np.tile(took / at_risk, (1 + _DRAWS, 1))
    hazards[1:, some] = rng.binomial(at_risk[some], hazards[1:, some]) / at_risk[some]
    reported = _distribution(hazards)

    found: dict[int, Floats] = {}
    for cutoff in np.unique(cutoffs):
        own = (cutoffs == cutoff) & (days >= period[0]) & (days <= period[1])
        if not own.any():
            continue
        span = np.arange(days[own].min(), max(days[own].max(), min(cutoff, period[1]) if cut else period[1]) + 1)
        daily = np.bincount(days[own] - span[0], counts[own], span.size)
        years = np.array([datetime.date.fromordinal(day).year for day in span.tolist()])
        for year in np.unique(years[daily > 0]).tolist():
            waits, known = cutoff - span[years == year], daily[years == year]
            drawn = np.vstack([known, rng.poisson(known, (_DRAWS, known.size))])
            late = _unreported(drawn, reported[:, waits.clip(0, took.size - 1)] * (waits >= 0))
            late[1:] = rng.poisson(late[1:])
            found[year] = found.get(year, 0) + np.array([late, late + known.sum()])
    shares = {}
    for year, (late, every) in sorted(found.items()):
        lower, upper = np.quantile(late[1:] / np.maximum(every[1:], 1), [0.025, 0.975]).tolist()
        share = float(late[0] / every[0])
        shares[year] = share, min(lower, share), max(upper, share)
    late, every = sum((each[:, 0] for each in found.values()), np.zeros(2))
    return Estimate(reported[0], shares, float(late / max(every, 1)))
