"""Whether rates by age can be human mortality, with room for history, single causes and impaired lives."""

from typing import NamedTuple

import numpy as np

from tafelwerk.methods.arrays import Floats, Integers

__all__: list[str] = []

UNITS = {"per_cent": 100, "per_mille": 1000, "per_100000": 100_000}


class Doubt(NamedTuple):
    age: int
    text: str
    #: No table could be so.
    certain: bool = False
    #: The units in which the rates would be ordinary, the likeliest first.
    units: tuple[str, ...] = ()
    #: The figures may be counts, of which no unit makes rates.
    counts: bool = False


def usual(ages: Integers) -> Floats:
    """The hazard of an ordinary population, to within a factor of five."""
    return np.asarray(np.minimum(5e-4 + 3e-5 * np.exp(0.095 * ages), 0.7) + 0.01 * (ages == 0))


def _ceiling(ages: Integers) -> Floats:
    return np.asarray(np.where(ages < 5, 0.6, 0.12) + 12 * usual(ages))


def _slope(ages: Integers, rates: Floats) -> tuple[float, float]:
    """The yearly growth of the positive rates, with its standard error."""
    x, y = ages[rates > 0] - ages[rates > 0].mean(), np.log(rates[rates > 0])
    slope = float(x @ y / (x @ x))
    return slope, float(np.sqrt(np.sum((y - y.mean() - slope * x) ** 2) / (x.size - 2) / (x @ x)))


def _units(ages: Integers, rates: Floats) -> tuple[str, ...]:
    """Tables differ least in old age, so that is where their level tells the unit."""
    nearest = np.argsort(np.abs(ages - 80), kind="stable")[:10]
    level = max(float(np.median(rates[nearest] / usual(ages[nearest]))), 1e-9)
    misses = {unit: abs(np.log(level / size)) for unit, size in UNITS.items()}
    best = min(misses.values())
    return tuple(unit for unit in sorted(misses, key=misses.__getitem__) if misses[unit] < min(best + 0.5, 2.5))


def dwindles(ages: Integers, figures: Floats) -> bool:
    """Whether figures by rising age fall far from a peak among adults, as counts do when few are left."""
    adult = figures[(ages >= 20) & (ages <= 100)]
    return adult.size >= 6 and bool(adult[-2:].max() < 0.7 * np.sort(adult)[-3])


def _level(ages: Integers, rates: Floats, is_q: bool) -> Doubt | None:
    young = ages < 90
    high = young & (rates > np.minimum(_ceiling(ages), 1 if is_q else np.inf))
    if high.sum() >= max(3, 0.15 * young.sum()) or (is_q and (rates > 1).any()):
        high |= is_q & (rates > 1)
        adult = (ages >= 20) & (rates > 0)
        rises = adult.sum() < 5 or _slope(ages[adult], rates[adult])[0] > 0.02
        falls = rates.max() > 10 and dwindles(ages, rates)
        units = _units(ages, rates) if rises and not falls else ()
        counts = bool(falls or (rates.max() > 10 and (rates % 1 == 0).all()))
        beyond = (rates > 1) & (ages < 80)
        certain = (is_q and (rates > 1).any()) or (bool(units or counts) and beyond.sum() >= 3)
        at = np.flatnonzero(high)[high.sum() // 2]
        text = f"a rate of {rates[at]:.3g} is beyond human mortality"
        return Doubt(int(ages[at]), text, bool(certain), units, counts)
    if is_q and (oldest := rates[(ages >= 85) & (ages < 97)]).size >= 3 and oldest.min() > 0.75:
        return Doubt(int(ages[ages >= 85][0]), f"a rate of {oldest[0]:.3g} is beyond human mortality")
    # A single cause may be rare, but it is not a hundredth of all deaths at every age alike.
    seen = (ages >= 15) & young & (rates > 0)
    if seen.sum() >= 10 and np.quantile(rates[seen] / usual(ages[seen]), 0.9) < 0.025 and not _is_a_cause(ages, rates):
        at = np.flatnonzero(seen)[seen.sum() // 2]
        text = f"a rate of {rates[at]:.3g} is far below human mortality, as if a unit had been applied twice"
        return Doubt(int(ages[at]), text)
    return None


def _is_a_cause(ages: Integers, rates: Floats) -> bool:
    """Whether low rates are no whole mortality in another unit: they pass 1 %, or rise faster than it does."""
    old = (ages >= 50) & (ages <= 95) & (rates > 0)
    return bool(rates.max() > 0.0101 or (old.sum() >= 15 and _slope(ages[old], rates[old])[0] > 0.14))


def _course(ages: Integers, rates: Floats) -> Doubt | None:
    old = (ages >= 50) & (ages <= 95) & (rates > 0)
    if old.sum() < 15:
        return None
    slope, error = _slope(ages[old], rates[old])
    # A minor cause may well fall with age, as accidents do, or rise as steeply as dementia.
    major = np.max(rates[old] / usual(ages[old])) > 0.5
    if (major and slope + 3 * error < 0.005) or slope - 3 * error > (0.2 if major else 0.3):
        text = f"the rates change by {np.expm1(slope):+.0%} a year from here on, where mortality rises by about 10 %"
        return Doubt(int(ages[old][0]), text)
    return None


def _break(ages: Integers, rates: Floats) -> Doubt | None:
    """A slip of the decimal mark, or a lost value, in a curve that is smooth otherwise."""
    adult = ages >= 30
    x, logs = ages[adult], np.log(np.maximum(rates[adult], 1e-12))
    if x.size < 10 or (np.diff(x) != 1).any() or np.quantile(np.abs(np.diff(logs, 2)), 0.75) > 0.03:
        return None
    # A rare cause starts from rates that are rounded to 0.
    visible = np.maximum(logs[:-1], logs[1:]) > np.log(2e-5)
    if (jumps := np.flatnonzero(visible & (np.abs(np.diff(logs)) > np.log(5)))).size:
        before, after = rates[adult][jumps[0] : jumps[0] + 2]
        return Doubt(int(x[jumps[0] + 1]), f"the rate jumps from {before:.3g} to {after:.3g}")
    return None


def ends_early(ages: Integers, q: Floats) -> float | None:
    """The share of those aged 60, or of the youngest if older, who outlive these rates; None at a natural end."""
    alive = float(np.prod(1 - q[ages >= min(60, ages[-1])]))
    return alive if alive > 0.1 and q[-3:].max() < 0.25 else None


def doubt(
    ages: Integers, rates: Floats, *, is_q: bool = True, graduated: bool = True, whole: bool = True
) -> Doubt | None:
    """The gravest doubt about one series of q or m, by rising age.

    `graduated` rates have no chance in them, and a `whole` table is no single select year.
    """
    closed = np.flatnonzero(rates == 1) if is_q and not (rates > 1).any() else np.array([], dtype=np.int64)
    end = int(closed[0]) if closed.size and graduated and (rates[closed[0] :] % 1 == 0).all() else ages.size
    if not end:
        # A select year or a generation may hold no more than the closing ages.
        return Doubt(int(ages[0]), "q is 1 from the first age on") if ages.size > 1 and ages[0] < 98 else None
    x, q = ages[:end], rates[:end]
    if found := _level(x, q, is_q) or (_course(x, q) if whole else None) or (_break(x, q) if graduated else None):
        return found
    # Under a prudent trend, a tenth of a late cohort may reach the age at which all tables end.
    if end < ages.size and ages[end] < 120 and whole and (alive := ends_early(x, q)):
        text = f"q = 1 ends the table while {alive:.0%} of those aged {max(min(60, x[-1]), x[0])} still live"
        return Doubt(int(ages[end]), f"{text}. Extend it with a tail first, or give `close` an `open_group`")
    return None


def exceeds_ultimate(ages: Integers, select: Floats, ultimate: Floats) -> bool:
    """Whether a select year lies above the ultimate rates. Among impaired lives, that is how selection works."""
    usable = (ultimate > 0) & (ultimate < 1)
    if not usable.any() or np.median(ultimate[usable] / usual(ages[usable])) > 3:
        return False
    return bool(np.mean(select[usable] > 1.02 * ultimate[usable]) > 0.5)
