"""The command line with a CPU clock around each stage. The last line of output is the seconds by stage, as JSON."""

import collections
import contextlib
import json
import os
import time
from collections.abc import Iterator

seconds: dict[str, float] = collections.defaultdict(float)
inner = [0.0]


@contextlib.contextmanager
def stage(name: str) -> Iterator[None]:
    """Time that an inner stage takes is not counted again."""
    began = time.process_time()
    inner.append(0.0)
    try:
        yield
    finally:
        spent = time.process_time() - began
        seconds[name] += spent - inner.pop()
        inner[-1] += spent


os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
with stage("Imports, Dagster's included"):
    from tafelwerk.assets import launch

    from tafelwerk.cli import main
    from tafelwerk.engine import derivation, publishing

for owner, function, name in [
    (derivation.Derivation, "deliveries", "Hash and archive the files"),
    (derivation, "load_source", "Read, validate, expose"),
    (derivation, "evaluate_step", "Steps and checks"),
    (derivation, "evaluate_check", "Steps and checks"),
    (derivation.Derivation, "_outcome", "Store results in DuckDB"),
    (derivation.Derivation, "_plots", "Plots, report, release"),
    (publishing, "publish", "Plots, report, release"),
    (launch, "materialise", "Dagster's records"),
]:
    setattr(owner, function, stage(name)(getattr(owner, function)))

with stage("Recipe, lock, summary"):
    try:
        main()
    except SystemExit as end:
        if end.code:
            raise
print(json.dumps(seconds))
