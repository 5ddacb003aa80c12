"""From deliveries to cells: load, combine, validate, expose, add up."""

from __future__ import annotations

import contextlib
import errno
import json
import os
import shutil
import tempfile
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import duckdb

from tafelwerk import db
from tafelwerk.delivery import Delivery
from tafelwerk.errors import TafelwerkError
from tafelwerk.policies import cells, combine, rejects
from tafelwerk.policies.checks import blocking, counts
from tafelwerk.policies.checks import records as record_checks
from tafelwerk.policies.options import PolicyOptions
from tafelwerk.policies.parts import Loaded, load
from tafelwerk.policies.tally import Tally, listing, showable, tally
from tafelwerk.policies.workspace import Log, Workspace
from tafelwerk.results import Verdict

Combine = Literal["append", "latest"]


@dataclass(frozen=True)
class Experience:
    """The sorted cells, with what was found on the way. `columns` gives the DuckDB type of each."""

    columns: dict[str, str]
    rows: list[tuple[Any, ...]]
    findings: dict[str, Any]
    checks: dict[str, Verdict]


def expose_deliveries(
    deliveries: Sequence[Delivery],
    options: PolicyOptions,
    *,
    how: Combine,
    cache: Path | None,
    rejects_file: Path | None,
    log: Log,
    personal: bool = False,
) -> Experience:
    """The experience of some files. Only with `personal` may a column that identifies people be a dimension."""
    if not deliveries:
        raise TafelwerkError("There is no file of policy records.")

    def attempt() -> Experience:
        with _workspace(options, cache, log) as workspace:
            return _study(workspace, deliveries, how, rejects_file, personal)

    try:
        try:
            return attempt()
        except (duckdb.Error, FileNotFoundError, json.JSONDecodeError) as error:
            if cache is None or isinstance(error, duckdb.OutOfMemoryException) or _disk_is_full(error):
                raise
            log("Working files of earlier runs are missing or damaged. Starting afresh.")
            shutil.rmtree(cache, ignore_errors=True)
            return attempt()
    except RuntimeError as error:
        # DuckDB's word for Ctrl-C.
        if str(error) == "Query interrupted":
            raise KeyboardInterrupt from None
        raise
    except duckdb.OutOfMemoryException as error:
        raise TafelwerkError(
            f"There is too little memory or scratch space: {str(error).splitlines()[0]}\n"
            "Raise --memory-limit, lower --threads, group by fewer columns, or set TAFELWERK_SCRATCH to a larger disk."
        ) from error
    except duckdb.Error as error:
        cure = " Free some space and run again." if _disk_is_full(error) else ""
        doing = getattr(error, "__notes__", ["Working"])[0]
        raise TafelwerkError(f"{doing} failed: {str(error).splitlines()[0]}{cure}") from error


def _disk_is_full(error: Exception) -> bool:
    return any(os.strerror(code) in str(error) for code in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG))


@contextlib.contextmanager
def _workspace(options: PolicyOptions, cache: Path | None, log: Log) -> Iterator[Workspace]:
    if cache:
        cache = cache.absolute()
        cache.mkdir(parents=True, exist_ok=True)
        _remove(path for path in cache.iterdir() if path.is_dir() or path.suffix == ".part")
    with tempfile.TemporaryDirectory(
        prefix="tafelwerk-", dir=cache or db.scratch_folder(), ignore_cleanup_errors=True
    ) as name:
        scratch = Path(name)
        if address := os.environ.get("TAFELWERK_SCHEDULER"):
            from tafelwerk.policies.cluster import Cluster

            workspace: Workspace = Cluster(address, options, cache or scratch, scratch, log=log)
        else:
            workspace = Workspace(options, cache or scratch, scratch, log=log, spill=scratch / "spill")
        with contextlib.closing(workspace):
            yield workspace
    if cache:
        _remove(set(cache.glob("*")) - workspace.used)


def _remove(paths: Iterator[Path] | set[Path]) -> None:
    for path in list(paths):
        if path.is_dir():
            shutil.rmtree(path, ignore_errors=True)
        else:
            path.unlink(missing_ok=True)


def _study(
    workspace: Workspace, deliveries: Sequence[Delivery], how: Combine, rejects_file: Path | None, personal: bool
) -> Experience:
    options, log = workspace.options, workspace.log
    files = _load(workspace, deliveries)
    amounts = blocking.agree(files, options, how, personal)
    parts = delivered = [file.part for file in files]
    tallies = file_tallies = list(workspace.map(tally, [(part,) for part in parts]))
    blocking.refuse_empty_files(files, file_tallies)
    if how == "latest":
        parts = combine.latest(workspace, parts)
        tallies = list(workspace.map(tally, [(part,) for part in parts]))

    records = Tally.of(tallies)
    spells = combine.later_spells(workspace, parts, tallies)
    spell_tallies = list(workspace.map(tally, [(part,) for part in spells]))
    repeats = Tally.of(spell_tallies)
    bad = Tally.of([records.bad, repeats.bad])

    overlapping = [(part, t) for part, t in zip(spells, spell_tallies, strict=True) if t.bad.records]
    if bad.records:
        broken = [part for part, t in zip(parts, tallies, strict=True) if t.bad.records]
        rejects.locate(workspace, broken, [part for part, _ in overlapping])
    if rejects_file:
        rejects.write(workspace, files, rejects_file, any_bad=bool(bad.records))
    if bad.records:
        if options.on_bad_rows == "fail":
            raise rejects.refusal(workspace, files, bad, records.records)
        log(f"Left out {bad.records:,} of {records.records:,} records:\n{rejects.by_rule(bad)}")
    blocking.refuse_the_empty(workspace, files, parts, records, Tally.of(file_tallies))
    log(
        f"Statuses that count as death: {listing(records.dead.by('status'))}. "
        f"As no death: {listing(records.alive.by('status'))}."
    )
    notes = list(dict.fromkeys(note for file in files for note in file.notes))
    if unnumbered := "policy_id" not in files[0].columns:
        notes.append("There is no column for policy_id, so repeated policies cannot be found.")
        log(notes[-1])
    if repeats.sound.records and "policy_year" in options.by and any("policy_start" not in f.columns for f in files):
        log(
            f"{repeats.sound.records:,} records are later spells of their policy. Their policy years count from "
            "their own entry_date, unless a column policy_start gives the day to count from."
        )

    tasks = [(part, t, amounts) for part, t in zip(parts, tallies, strict=True) if t.sound.observed]
    added = list(workspace.map(cells.expose, tasks))
    withdrawn = list(workspace.map(cells.expose, [(part, t, amounts, False) for part, t in overlapping]))
    rows = workspace.rows(cells.total_query(workspace, added, withdrawn, amounts), "Adding up")
    columns = {name: str(kind) for name, kind, *_ in workspace.connection.description}

    def total(column: str) -> int:
        position = list(columns).index(column)
        return sum(row[position] for row in rows)

    findings: dict[str, Any] = {
        "records": records.records,
        "records_in_period": records.sound.observed - repeats.bad.observed,
        "later_spells": repeats.sound.records,
        "rejected": bad.records,
        "rejected_deaths": bad.dead.records,
        "rejected_by_rule": bad.by("rule"),
        "statuses": showable(records.by("status")),
        "exposure": total("days") / 365.25,
        "deaths": total("deaths"),
        "notes": notes,
    }
    verdicts = {
        "rejects": counts.rejects(records, bad),
        "exits_dated": counts.exits_dated(records.sound),
        "death_codes": counts.death_codes(records, options),
    }
    if "policy_year" in options.by:
        verdicts["entries_spread"] = record_checks.entries_spread(workspace, delivered, file_tallies)
    if len(files) > 1:
        verdicts["deaths_in_every_file"] = counts.deaths_in_every_file([p.name for p in delivered], file_tallies)
        if how == "latest":
            verdicts["deaths_stand"] = record_checks.deaths_stand(workspace, delivered, parts)
        elif unnumbered:
            verdicts["files_differ"] = record_checks.files_differ(workspace, delivered, records.records)
    return Experience(columns, rows, findings, verdicts)


def _load(workspace: Workspace, deliveries: Sequence[Delivery]) -> list[Loaded]:
    files: list[Loaded] = []
    said: set[str] = set()
    for file in workspace.map(load, [(delivery, position) for position, delivery in enumerate(deliveries)]):
        files.append(file)
        place = f" ({len(files)} of {len(deliveries)})" if len(deliveries) > 1 else ""
        workspace.log(f"{'Reused' if file.reused else 'Read'} {file.delivery.name}{place}")
        # Files mostly come alike, so a note is repeated only where the notes change.
        if set(file.notes) != said:
            said = set(file.notes)
            for note in file.notes:
                workspace.log(f"  {note}")
    return files
