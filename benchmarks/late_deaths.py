"""How well the unreported share of the last year's deaths is estimated, and how often its bounds hold."""

import datetime
from collections import Counter

import numpy as np

from tafelwerk.policies.delays import estimate

START, END = datetime.date(2015, 1, 1).toordinal(), datetime.date(2024, 12, 31).toordinal()
RUNS = 200
#: Deaths a year, the median delay, the swing of the seasons, and how much longer the last year's delays are.
CASES = [(50, 30, 0, 1), (1000, 30, 0, 1), (1000, 120, 0, 1), (1000, 30, 0.15, 1), (1000, 30, 0, 1.5)]


def run(rng: np.random.Generator, yearly: int, median: int, swing: float, slower: float) -> tuple[float, float, bool]:
    days = np.arange(START, END + 1)
    died = days.repeat(rng.poisson(yearly / 365.25 * (1 + swing * np.cos(2 * np.pi * (days - START - 20) / 365.25))))
    last = died > END - 366
    delay = (rng.lognormal(np.log(median), 1, died.size) * np.where(last, slower, 1)).astype(int)
    known = died + delay <= END
    deaths = [(END, day, count, count) for day, count in Counter(died[known].tolist()).items()]
    share, lower, upper = estimate(deaths, Counter(delay[known].tolist()), (END - 365, END), True).shares[2024]
    reported = known[last].mean()
    return reported, reported / (1 - share), lower <= 1 - reported <= upper


if __name__ == "__main__":
    print("deaths a year, median delay, seasons, slower: reported, grossed up (deviation), within bounds")
    for case in CASES:
        rng = np.random.default_rng(1)
        reported, grossed, held = np.array([run(rng, *case) for _ in range(RUNS)]).T
        print(*case, f"{reported.mean():.1%} {grossed.mean():.1%} ({grossed.std():.1%}) {held.mean():.1%}", flush=True)
