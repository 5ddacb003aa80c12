"""Experience from policy records, as a recipe's source needs it."""

import datetime
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import polars as pl

from tafelwerk.delivery import Delivery
from tafelwerk.errors import TafelwerkError
from tafelwerk.policies import late_deaths
from tafelwerk.policies.checks import claims, columns, counts, coverage, events
from tafelwerk.policies.checks.portfolio import CENSORED, WHOLE_PORTFOLIO, whole_portfolio
from tafelwerk.policies.exposure import expose_deliveries
from tafelwerk.policies.in_force import InForce
from tafelwerk.policies.options import Combine, PolicyOptions
from tafelwerk.results import Result

__all__ = ["CHECKS", "Derived", "derive_experience", "derive_portfolio"]

CHECKS = (*counts.CHECKS, *events.CHECKS, *coverage.CHECKS, *columns.CHECKS, *claims.CHECKS, late_deaths.CHECK)
_TYPES = {"VARCHAR": pl.String, "BIGINT": pl.Int64, "DOUBLE": pl.Float64}


@dataclass(frozen=True)
class Derived(Result):
    """Experience, and what `derive_portfolio` needs if that was asked for."""

    in_force: InForce | None = None


def derive_experience(
    deliveries: Sequence[Delivery],
    options: PolicyOptions,
    *,
    combine: Combine = "append",
    cache: Path | None = None,
    rejects: Path | None = None,
    log: Callable[[str], None] = lambda message: None,
    portfolio: bool = False,
) -> Derived:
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
        portfolio: Whether to count the lives in force at the end too.
    """
    rejects = rejects if options.on_bad_rows == "skip" else None
    if rejects:
        rejects.parent.mkdir(parents=True, exist_ok=True)
    found = expose_deliveries(
        deliveries, options, how=combine, cache=cache, rejects_file=rejects, log=log, portfolio=portfolio
    )
    frame = pl.DataFrame(found.rows, {name: _TYPES[kind] for name, kind in found.columns.items()}, orient="row")
    meta = {
        "exposure": "central",
        "age_basis": options.age_basis,
        "select": options.select,
        **({"count": "persons"} if options.count == "persons" else {}),
        **({"late_deaths": options.late_deaths} if options.late_deaths else {}),
        **{key: day.isoformat() for key, day in zip(("start", "end"), found.period or (), strict=False)},
    }
    return Derived(frame, found.findings, found.checks, meta, options.by, in_force=found.in_force)


def derive_portfolio(experience: Derived, options: PolicyOptions) -> Result:
    """The lives in force at the start of the day after the study, by their nearest age."""
    if (held := experience.in_force) is None:
        raise TafelwerkError(
            "the records have ages and no dates, so they do not tell who is in force on a day. Name a date of birth "
            "or entry in their `columns`, or give the portfolio as a `file`."
        )
    end = datetime.date.fromisoformat(experience.meta["end"])
    day = end + datetime.timedelta(1)
    if not held.rows:
        cure = f"{held.ending:,} records end on {end}. {CENSORED}" if held.ending else "Set an earlier `end`."
        raise TafelwerkError(f"nobody is in force on {day}, the day after the study. {cure}")
    assert isinstance(experience.columns, pl.DataFrame)
    values = ["lives", "amount", "amount_squared"][: 3 if "amount_exposure" in experience.columns else 1]
    # A key such as the bands of `amount` gives up its name to the value.
    clash = [key for key in held.keys if key in ("lives", "amount", "amount_squared")]
    if taken := [key for key in clash if f"{key}_band" in held.keys]:
        raise TafelwerkError(f"the records are by both {taken[0]} and {taken[0]}_band. Rename the second.")
    schema = {f"{key}_band" if key in clash else key: experience.columns.schema[key] for key in held.keys}
    keys, schema = tuple(schema), schema | dict.fromkeys(values, pl.Float64())
    frame = pl.DataFrame([row[: len(schema)] for row in sorted(held.rows)], schema, orient="row")
    totals = {name: round(float(frame[name].to_numpy().sum()), 2) for name in values[:2]}
    notes = {
        "Birthdays are known only to within a year, so such a life is shared between the two ages it may have.": (
            held.vague
        ),
        "Lives whose death is not yet reported count as in force.": options.late_deaths,
        "The amounts are whole. `max_amount` caps those of the experience only.": options.max_amount,
        f"The ages are exact ones, rounded. By {options.age_basis}, the experience's year of age x begins half a year "
        "before the exact age x, so rates from it take these lives for half a year younger.": (
            options.age_basis != "last_birthday"
        ),
    }
    meta = {"year": day.year, "day": day.isoformat(), "leaving": held.leaving, "amount_header": held.amount_header}
    meta |= {"select": options.select} if "policy_year" in keys else {}
    meta |= {"count": "persons"} if options.count == "persons" else {}
    checks = {WHOLE_PORTFOLIO.name: whole_portfolio(totals["lives"], held.ending, held.earlier, end)}
    said = [note for note, holds in notes.items() if holds]
    return Result(frame, {"day": day.isoformat(), **totals}, checks, meta, keys, said)
