"""Time and memory of `tafelwerk graduate` on a million rows of grouped experience, beside Polars reading them."""

import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import polars as pl

#: Some are drawn twice, which leaves a million.
ROWS = 1_012_000


def write(path: Path) -> None:
    """In the layout of the Society of Actuaries' studies of individual life insurance."""
    rng = np.random.default_rng(1)
    entry, duration = rng.integers(18, 70, ROWS), rng.integers(1, 31, ROWS)
    exposure, amount = rng.exponential(30, ROWS).round(6), rng.choice([1e4, 1e5, 1e6], ROWS)
    rate = 3e-5 * np.exp(0.095 * (entry + duration - 1))
    deaths = rng.poisson(exposure * rate)
    classes = {
        "Gender": ["Male", "Female"],
        "Smoker_Status": ["NonSmoker", "Smoker", "Unknown"],
        "Insurance_Plan": ["Term", "Perm", "UL", "ULSG", "VL", "Other"],
        "Face_Amount_Band": ["1-9999", "10000-24999", "25000-49999", "50000-99999", "100000+"],
        "Level_Term_Period": ["5 yr", "10 yr", "20 yr", "N/A (Not Term)"],
        "Preferred_Class": ["1", "2", "3", "NA"],
    }
    frame = pl.DataFrame({name: rng.choice(values, ROWS) for name, values in classes.items()}).with_columns(
        Observation_Year=rng.integers(2009, 2020, ROWS), Issue_Age=entry, Duration=duration
    )
    figures = {"Policies_Exposed": exposure, "Death_Count": deaths, "Amount_Exposed": (exposure * amount).round(2)}
    figures |= {"Death_Claim_Amount": deaths * amount} | {f"Expected_{n}": exposure * rate * n for n in range(1, 7)}
    frame.with_columns(**figures).filter(frame.hash_rows().is_first_distinct()).write_csv(path, float_precision=6)


def run(label: str, *arguments: str) -> None:
    start, before = time.perf_counter(), resource.getrusage(resource.RUSAGE_CHILDREN)
    subprocess.run([sys.executable, *arguments], check=True, capture_output=True)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    cpu = after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime
    print(f"{label}: {time.perf_counter() - start:.1f} s, {cpu:.1f} CPU s, at most {after.ru_maxrss / 1e6:.2f} GB")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        write(file := Path(folder) / "experience.csv")
        print(f"{pl.scan_csv(file).select(pl.len()).collect().item():,} rows, {file.stat().st_size / 1e6:.0f} MB")
        run("Polars alone", "-c", f"import polars; polars.read_csv({str(file)!r}, infer_schema=False)")
        run("tafelwerk graduate", "-m", "tafelwerk", "graduate", str(file), "--exposure", "central")
