"""Deaths that are not yet reported: the dates that tell of them, the verdict, and the cells grossed up."""

from __future__ import annotations

import datetime
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from tafelwerk.errors import TafelwerkError, spans
from tafelwerk.policies import rejects
from tafelwerk.policies.options import BY_QUERY
from tafelwerk.policies.parts import Loaded, Part
from tafelwerk.policies.standing import Standing
from tafelwerk.policies.timeline import QUARTER, Series, count, last_of, on
from tafelwerk.policies.workspace import Workspace
from tafelwerk.readers.options import mapping, setting
from tafelwerk.results import CheckSpec, Verdict

if TYPE_CHECKING:
    from tafelwerk.policies.delays import Estimate

CHECK = CheckSpec(
    "reporting_delays", "By the reporting dates, few deaths are still unreported, or they are made up for."
)
FEWEST = 100
#: The shares of unreported deaths that matter: in one year, in all years, and too many to make up for.
IN_A_YEAR, IN_ALL, MOST = 0.05, 0.01, 0.5
#: If more reports than this take over half the time observed, others will take longer than all of it.
LONG = 0.02
#: The longest pause between reports. One mistyped day after it must not pass for that of the extract.
_HOLIDAYS = 10
#: So many reports stay away by chance less than once in a thousand times.
_UNLIKELY = 7
_DOING = "Measuring the delays of reports"
_WAIT = 'an earlier `end`, or end = "latest" with {}'


@dataclass(frozen=True)
class Late:
    """Only if deaths are grossed up, `factors` has one for each year with deaths, and `delay` the median in days."""

    notes: list[str] = field(default_factory=list)
    findings: dict[str, Any] = field(default_factory=dict)
    checks: dict[str, Verdict] = field(default_factory=dict)
    factors: dict[int, float] = field(default_factory=dict)
    delay: int = 0


class _NoEstimateError(TafelwerkError):
    """The dates cannot tell. That stops only a study that asks for the estimate."""


def assess(workspace: Workspace, standing: Standing, claims: Sequence[Loaded], withdrawn: Sequence[Part]) -> Late:
    job = workspace.options
    if not any("report_date" in file.columns for file in (*standing.files, *claims)):
        if job.late_deaths:
            raise TafelwerkError(
                "`late_deaths` needs the day on which each death was reported, and no column is known to hold it. "
                f"Name it with {mapping('report_date')}."
            )
        return Late()
    try:
        found, notes = _estimate(workspace, standing, claims, withdrawn)
    except _NoEstimateError as error:
        if job.late_deaths:
            raise TafelwerkError(f"Late deaths cannot be estimated: {error} Or do without `late_deaths`.") from None
        return Late([f"Late deaths are not estimated: {error}"])
    rows = [
        {"year": year, **dict(zip(("share", "share_lower", "share_upper"), shares, strict=True))}
        for year, shares in found.shares.items()
    ]
    findings = {"unreported_deaths": rows, "median_reporting_days": found.days_until(0.5)}
    year, (share, lower, upper) = max(found.shares.items(), key=lambda each: each[1])
    said = (
        f"By the reporting dates, {share:.1%} of the deaths of {year} are not yet reported (95 % bounds: {lower:.1%} "
        f"to {upper:.1%}), and {found.share:.1%} of those of all years."
    )
    wait = _WAIT.format(setting("reporting_lag", min(found.months_until(IN_ALL), 120)))
    if job.late_deaths and share > MOST:
        raise TafelwerkError(f"{said} That is too many to make up for. Set {wait}.")
    if job.late_deaths:
        said += " Each year's deaths and claims are grossed up by its share."
        notes.append(said)
    if (beyond := 1 - found.reported[found.reported.size // 2]) > LONG:
        verdict = Verdict(
            False,
            f"{said} That is likely too few: {beyond:.0%} of the reports take over half of the {found.reported.size:,} "
            "days observed, and no longer delay can show. Start the study earlier, or use a later extract.",
        )
    elif not job.late_deaths and (share >= IN_A_YEAR or found.share >= IN_ALL):
        cure = f"Make up for them with {setting('late_deaths', 'gross_up')}. Or set {wait}."
        verdict = Verdict(False, f"{said} So the rates are too low. {cure}", [r for r in rows if r["share"] >= IN_ALL])
    else:
        verdict = Verdict(True, said)
    factors = {year: 1 / (1 - each[0]) for year, each in found.shares.items()} if job.late_deaths else {}
    return Late(notes, findings, {CHECK.name: verdict}, factors, found.days_until(0.5) if factors else 0)


def _estimate(
    workspace: Workspace, standing: Standing, claims: Sequence[Loaded], withdrawn: Sequence[Part]
) -> tuple[Estimate, list[str]]:
    from tafelwerk.policies.delays import estimate

    job, records = workspace.options, workspace.union(part.relation for part in standing.parts)
    bad = workspace.union(part.relation for part in withdrawn) if withdrawn else None
    query = workspace.sql("reports.of_deaths", records=records, withdrawn=bad)
    key = [part.key for part in (*standing.parts, *withdrawn)]
    deaths = workspace.stored(workspace.table("reports", key, lambda: query, _DOING))

    def rows(name: str, **values: object) -> list[Any]:
        return workspace.rows(workspace.sql(f"reports.{name}", **values), _DOING)

    reports, own = Counter[int](), [dict[int, int]() for _ in standing.extracts]
    for day, delivery, number in rows("by_day", deaths=deaths):
        reports[day] += number
        own[delivery][day] = number
    # Claims may be of a later day than the records. Where extracts replace each other, the last one knows all.
    claimed = any("report_date" in file.columns for file in claims)
    stated = [0 if claimed or not each.stated else each.stated.toordinal() for each in standing.extracts]
    if job.combine != "append":
        stated = stated[-1:] * len(stated) if job.combine == "latest" else [max(stated)] * len(stated)
    last = last_of(reports, _HOLIDAYS) if reports else 0
    # A file of ended policies may leave its late reports to the next one.
    alone = [job.combine == "append" and each.is_open for each in standing.extracts]
    cutoffs = [
        _known_until(its if apart else reports, day or last) for its, apart, day in zip(own, alone, stated, strict=True)
    ]
    judged = workspace.sql("reports.with_faults", deaths=deaths, cutoffs=dict(enumerate(cutoffs)))
    by_death, faults = rows("by_death", judged=judged), rows("faults", judged=judged)
    _refuse_coarse("reports", reports)
    _refuse_coarse("deaths", {day: n for _, day, n, _ in by_death})
    listed = ", ".join(f"{n:,} with {fault}" for fault, n, _ in faults)
    if faults and job.late_deaths and job.on_bad_rows == "fail":
        whose = ", in its claim" * claimed
        lines = [f"  {rejects.place(workspace, standing.files[at[0]], at[1])}{whose}: {f}\n" for f, _, at in faults]
        raise TafelwerkError(
            f"Some deaths have no usable delay: {listed}. The first of each kind:\n{''.join(lines)}"
            f"Mend them, in the file or with {BY_QUERY}, or correct a stated `as_of`. With "
            f"{setting('on_bad_rows', 'skip')}, these deaths count and only their delays are left out."
        )
    start, end = (day.toordinal() for day in job.period)
    if (timed := sum(row[3] for row in by_death)) < FEWEST or min(row[1] for row in by_death) > end:
        raise _NoEstimateError(
            f"{timed:,} deaths since {job.start} have a usable reporting date. It takes {FEWEST}, and some deaths "
            "within the study. Start the study earlier."
        )
    if (after := sum(n for cutoff, day, n, _ in by_death if cutoff < day <= end)) > 3:
        raise _NoEstimateError(f"the reports stop in {on(last):%Y-%m}, and {after:,} deaths follow. Give their dates.")
    _refuse_made_up(rows("undelayed", judged=judged))
    notes = [f"Some deaths count, but not their delays: {listed}."] * bool(faults)
    if not all(stated):
        notes.append(f"Reports are taken to be known up to the last one, in {on(last):%Y-%m}.")
    for each, cutoff, day in zip(standing.extracts, cutoffs, stated, strict=True):
        if cutoff < (day or last):
            notes.append(f"The reports of {each.name} stop in {on(cutoff):%Y-%m}, so none is taken to be known later.")
    if len(set(cutoffs)) > 1:
        notes.append("The extracts are of different days, and a year's share of unreported deaths is their mean.")
    cut = all(each.stated for each in standing.extracts)
    return estimate(by_death, dict(rows("by_delay", judged=judged)), (start, end), cut), notes


def _known_until(reports: Series, presumed: int) -> int:
    """The presumed day of extract, unless against the odds the reports stop well before it."""
    last = max((day for day in reports if day <= presumed), default=presumed)
    missed = count(reports, last - QUARTER, last) * (presumed - last) / QUARTER
    return last if presumed - last > _HOLIDAYS and missed > _UNLIKELY else presumed


def _refuse_made_up(years: Sequence[tuple[int, int, int]]) -> None:
    """After a migration, old deaths may lack the date of their report, or have that of the death in its place."""
    shares = {year: undelayed / deaths for year, deaths, undelayed in years if deaths >= 20}
    if odd := [year for year, share in shares.items() if year < max(shares) and share > shares[max(shares)] + 0.3]:
        raise _NoEstimateError(
            f"far more deaths of {spans(odd)} than of {max(shares)} have no reporting date, or that of the death "
            f"itself. Give their true dates, or start the study in {max(odd) + 1}."
        )


def _refuse_coarse(what: str, series: Series) -> None:
    """Dates by month, or of a monthly run, are no days. Nor is one date for all, such as that of a valuation."""
    days: Counter[int] = Counter()
    for day, n in series.items():
        if 1 < day < datetime.date.max.toordinal():
            days[0 if on(day + 1).day == 1 else on(day).day] += n
    if days.total() >= FEWEST and 2 * max(days.values()) > days.total():
        raise _NoEstimateError(f"most {what} are dated on the same day of a month. Delays need the true days.")


def grossed_up(
    columns: dict[str, str], rows: Sequence[tuple[Any, ...]], factors: dict[int, float], keys: Sequence[str]
) -> tuple[dict[str, str], list[tuple[Any, ...]]]:
    """The cells with each year's deaths, and what these add to the initial exposure, times its factor."""
    deaths = [name for name in columns if name not in keys and "deaths" in name]
    initial = [name for name in columns if name not in (*keys, *deaths) and name.endswith("initial_exposure")]
    cells = [dict(zip(columns, row, strict=True)) for row in rows]
    for cell in cells:
        factor = factors.get(cell["year"], 1.0)
        cell |= {name: cell[name] * factor for name in deaths}
        cell |= {n: cell[n] + (factor - 1) * (cell[n] - cell[n.replace("initial_", "")]) for n in initial}
    return columns | dict.fromkeys(deaths, "DOUBLE"), [tuple(cell.values()) for cell in cells]
