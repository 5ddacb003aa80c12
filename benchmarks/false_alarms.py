"""How often the checks of policy records warn of sound portfolios, and how often they see a file that ends early.

python benchmarks/false_alarms.py [--portfolios 200] [--seed 1]
"""

import argparse
import datetime
import random
import tempfile
from collections import Counter
from pathlib import Path

import polars as pl

import tafelwerk
from tafelwerk.delivery import Delivery
from tafelwerk.policies.experience import derive_experience
from tafelwerk.policies.options import PolicyOptions
from tafelwerk.simulation.portfolio import Simulation, draw_policies

END = datetime.date(2024, 12, 31)


def sound(rng: random.Random, table: tafelwerk.Table) -> tuple[pl.DataFrame, datetime.date]:
    """100 to 100,000 annuities without lapses, term or whole-life policies, in a book that is open or closed."""
    kind = rng.choice(
        [
            {"lapse": 0, "entry_ages": (60, 80), "selection": ()},
            {"lapse": rng.uniform(0.02, 0.12), "entry_ages": (25, 55), "expiry_age": 65},
            {"lapse": rng.uniform(0.01, 0.06)},
        ]
    )
    start = datetime.date(rng.randint(2010, 2022), 1, 1)
    size, history = round(10 ** rng.uniform(2, 5)), rng.choice([0, 10, 25])
    settings = Simulation(policies=size, seed=rng.randrange(10**9), start=start, end=END, history=history, **kind)
    frame = pl.concat(pl.DataFrame(piece) for _, piece in draw_policies(settings, table))
    frame = frame.with_columns(pl.col(pl.Categorical).cast(pl.String))
    entry, exit_, dead = pl.col("entry_date"), pl.col("exit_date"), pl.col("status") == "death"
    if history and rng.random() < 0.3:
        frame = frame.filter(entry.dt.year() < rng.randint(start.year, 2024))
    if rng.random() < 0.3:
        frame = frame.with_columns(entry.dt.month_start(), pl.when(dead).then(exit_).otherwise(exit_.dt.month_end()))
    if rng.random() < 0.3:
        # Lapses die down, so that a closed book has hardly any.
        late = (pl.col("status") == "lapse") & (exit_ > entry.dt.offset_by("5y")) & (pl.col("policy_id") % 10 > 0)
        frame = frame.filter(~late)
    if rng.random() < 0.5:
        # Columns that an extract has and a study needs not.
        last = exit_.fill_null(END)
        frame = frame.with_columns(
            currency=pl.lit("EUR"),
            plan=pl.format("plan {}", pl.col("policy_id") % 5),
            applied=entry.dt.offset_by("-20d"),
            booked=exit_.dt.offset_by("30d"),
            last_premium=pl.max_horizontal(entry, last.dt.month_start()),
            changed=pl.when(pl.col("policy_id") % 4 == 0).then(entry + (last - entry) / 2),
        )
    if rng.random() < 0.3:
        frame = frame.with_columns(death_date=pl.when(dead).then(exit_), lapse_date=pl.when(~dead).then(exit_))
        frame = frame.drop("exit_date", "status")
    return frame, start


def earlier(frame: pl.DataFrame, day: datetime.date) -> pl.DataFrame:
    """The extract of an earlier day."""
    exits = [name for name in ("exit_date", "death_date", "lapse_date") if name in frame.columns]
    if "status" in frame.columns:
        frame = frame.with_columns(
            status=pl.when(pl.col("exit_date") <= day).then("status").otherwise(pl.lit("active"))
        )
    known = frame.filter(pl.col("entry_date") <= day).drop("booked", "last_premium", "changed", strict=False)
    return known.with_columns(pl.when(pl.col(name) <= day).then(name) for name in exits)


def warnings(frames: list[pl.DataFrame], start: datetime.date) -> list[str] | None:
    """The checks that fail. None for a portfolio in which nobody has died, which is refused."""
    with tempfile.TemporaryDirectory() as folder:
        files = [Delivery(f"{n}.parquet", Path(folder, f"{n}.parquet"), str(n)) for n in range(len(frames))]
        for frame, file in zip(frames, files, strict=True):
            frame.write_parquet(file.path)
        try:
            result = derive_experience(files, PolicyOptions(start=start, end=END))
        except tafelwerk.TafelwerkError as error:
            return None if "no record has the status 'death'" in str(error) or "no death" in str(error) else ["a stop"]
    return [name for name, verdict in result.checks.items() if not verdict.passed]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--portfolios", type=int, default=200)
    parser.add_argument("--seed", type=int, default=1)
    arguments = parser.parse_args()
    rng, table = random.Random(arguments.seed), tafelwerk.read("printed:dav2008t_second_order")
    alarms: list[list[str]] = []
    seen: Counter[tuple[int, bool]] = Counter()
    while len(alarms) < arguments.portfolios:
        frame, start = sound(rng, table)
        count = rng.choice([1, 1, 2, 4])
        frames = [frame.gather_every(count, offset) for offset in range(count)]
        if (found := warnings(frames, start)) is None:
            continue
        alarms.append(found)
        if found:
            print(f"{frame.height:,} policies in {count} files from {start}: {', '.join(found)}")
        short = earlier(frames[0], datetime.date(2023, 12, 31))
        seen[len(str(short.height)), warnings([short, *frames[1:]], start) != []] += 1
    print(f"{sum(map(bool, alarms))} of {len(alarms)} sound portfolios get a warning.")
    for digits in sorted({digits for digits, _ in seen}):
        loud, every = seen[digits, True], seen[digits, True] + seen[digits, False]
        print(f"A file of under {10**digits:,} policies that ends a year early is noticed in {loud} of {every}.")
