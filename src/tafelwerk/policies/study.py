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
from tafelwerk.delivery import Delivery, DeliveryError
from tafelwerk.errors import TafelwerkError
from tafelwerk.policies import cells, checks, combine, rejects
from tafelwerk.policies.load import Loaded, Part, load
from tafelwerk.policies.options import PolicyOptions
from tafelwerk.policies.tally import Tally, listing, tally
from tafelwerk.policies.workspace import Log, Workspace
from tafelwerk.readers.vocabulary import fold
from tafelwerk.results import Verdict

Combine = Literal["append", "latest"]


@dataclass(frozen=True)
class Experience:
    """The sorted cells, with what was found on the way. `columns` gives the DuckDB type of each."""

    columns: dict[str, str]
    rows: list[tuple[Any, ...]]
    findings: dict[str, Any]
    checks: dict[str, Verdict]


def run_study(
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
    amounts = _agree(files, options, how, personal)
    parts = [file.part for file in files]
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
    _refuse_the_empty(workspace, files, parts, records)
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
        "statuses": dict(list(records.by("status").items())[:20]),
        "exposure": total("days") / 365.25,
        "deaths": total("deaths"),
        "notes": list(dict.fromkeys(note for file in files for note in file.notes)),
    }
    verdicts = {"rejects": checks.rejects(records, bad), "exits_dated": checks.exits_dated(records.sound)}
    if how == "append" and len(files) > 1:
        verdicts["deaths_in_every_file"] = checks.deaths_in_every_file([part.name for part in parts], tallies)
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


def _agree(files: Sequence[Loaded], options: PolicyOptions, how: Combine, personal: bool) -> bool:
    """Whether there are amounts. Refuses files that cannot be combined."""
    cures = {
        "amount": "Add or map the column, or ignore amounts with --no-amounts (recipe: amounts = false).",
        "policy_id": "Add or map the column: without it a policy in two files would count twice.",
    }
    for role, cure in cures.items():
        having = [file.delivery.name for file in files if role in file.columns]
        lacking = [file.delivery.name for file in files if role not in file.columns]
        if having and lacking:
            raise DeliveryError(f"{lacking[0]} has no column for {role}, but {having[0]} has. {cure}", lacking[0])
    if how == "latest" and len(files) > 1 and "policy_id" not in files[0].columns:
        raise TafelwerkError(
            "Combining by `latest` needs a column for policy_id, to tell which records replace which. "
            f"{files[0].delivery.name} has: {', '.join(files[0].headers)}."
        )
    for file in files:
        identifying = {file.columns.get(role) for role in ("policy_id", "birth_date")}
        for name in options.dimensions:
            if not personal and file.columns[name] in identifying:
                raise TafelwerkError(f"`by` cannot hold {name}: a study's tables must not identify anyone.")
    return options.amounts and "amount" in files[0].columns


def _refuse_the_empty(workspace: Workspace, files: Sequence[Loaded], parts: Sequence[Part], records: Tally) -> None:
    """A study without lives, or a code that matches nothing, is a mistake and not a result."""
    options = workspace.options
    where = files[0].delivery.name if len(files) == 1 else f"the {len(files)} files"
    culprit = files[0].delivery.name if len(files) == 1 else ""

    def refuse(message: str) -> TafelwerkError:
        return DeliveryError(message, culprit) if culprit else TafelwerkError(message)

    if not records.sound.records:
        raise refuse(f"There is no {'sound ' if records.records else ''}record in {where}.")
    if not records.sound.observed:
        [(first, last)] = workspace.rows(workspace.sql("extent", records=workspace.union(p.relation for p in parts)))
        raise refuse(
            f"No record in {where} lies in the study period {options.start} to {options.end}. "
            f"The records run from {first} {f'to {last}' if last else 'on'}. Check the period and the date format."
        )
    for codes, found, what, cure in (
        (options.death, records.by("status"), "record has the status", "--death VALUE (recipe: death)"),
        (options.causes, records.dead.by("cause"), "death has the cause", "--cause (recipe: causes)"),
        (
            options.exclude_causes,
            records.dead.by("cause"),
            "death has the cause",
            "--exclude-cause (recipe: exclude_causes)",
        ),
    ):
        if unmatched := [code for code in codes if code.lower() not in {value.lower() for value in found}]:
            raise refuse(
                f"In {where}, no {what} '{unmatched[0]}'. The values found are: {listing(found)}. "
                f"Name the right ones with {cure}."
            )
        # Codes of digits or signs, such as 1 and -1, differ by design.
        words = {fold(code): code for code in codes if any(map(str.isalpha, code))}
        for value in found:
            if fold(value) in words and value.lower() not in map(str.lower, codes):
                raise refuse(
                    f"In {where}, a {what} '{value}' ({found[value]:,} in all), "
                    f"which is almost '{words[fold(value)]}'. "
                    f"Mend it, or name it too with {cure}."
                )
