"""Experience from policy records, as a recipe's source needs it."""

from collections.abc import Callable, Sequence
from pathlib import Path

import polars as pl

from tafelwerk.delivery import Delivery
from tafelwerk.policies.checks import claims, columns, counts, coverage, events
from tafelwerk.policies.exposure import expose_deliveries
from tafelwerk.policies.options import Combine, PolicyOptions
from tafelwerk.results import Result

__all__ = ["CHECKS", "derive_experience"]

CHECKS = (*counts.CHECKS, *events.CHECKS, *coverage.CHECKS, *columns.CHECKS, *claims.CHECKS)
_TYPES = {"VARCHAR": pl.String, "BIGINT": pl.Int64, "DOUBLE": pl.Float64}


def derive_experience(
    deliveries: Sequence[Delivery],
    options: PolicyOptions,
    *,
    combine: Combine = "append",
    cache: Path | None = None,
    rejects: Path | None = None,
    log: Callable[[str], None] = lambda message: None,
) -> Result:
    """Exposure and deaths by the dimensions in `options.by`.

    Args:
        deliveries: The files, without repeats, from the earliest to the latest. The files of `claims` and `prepare`
            may be among them, each with its role; otherwise the options are taken as their paths.
        options: The study's period and conventions, and how to read the files.
        combine: `append` adds the files up. With `latest`, a file's records of a policy replace those of earlier files.
            With `snapshots`, each file lists the policies in force on its day.
        cache: A folder for this function alone, and for one call at a time. With it only new files are read.
            It holds personal data, and may be deleted at any time.
        rejects: Where to write the bad records as CSV, if they are skipped.
        log: Told what is read, reused and assumed, and how far long work is. It may be called from another thread.
    """
    rejects = rejects if options.on_bad_rows == "skip" else None
    if rejects:
        rejects.parent.mkdir(parents=True, exist_ok=True)
    found = expose_deliveries(deliveries, options, how=combine, cache=cache, rejects_file=rejects, log=log)
    frame = pl.DataFrame(found.rows, {name: _TYPES[kind] for name, kind in found.columns.items()}, orient="row")
    meta = {
        "exposure": "central",
        "age_basis": options.age_basis,
        "select": options.select,
        **({"count": "persons"} if options.count == "persons" else {}),
        **{key: day.isoformat() for key, day in zip(("start", "end"), found.period or (), strict=False)},
    }
    return Result(frame, found.findings, found.checks, meta, options.by)
