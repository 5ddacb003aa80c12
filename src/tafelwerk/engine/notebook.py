"""Reading, exposure and whole studies as functions. They publish nothing, and tell on stderr what they assumed."""

import datetime
import os
import sys
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import polars as pl

from tafelwerk.db import scratch_folder
from tafelwerk.engine.derivation import Derivation
from tafelwerk.engine.project import Project
from tafelwerk.errors import TafelwerkError, nearest
from tafelwerk.readers import read as readers
from tafelwerk.recipe.loading import load_source
from tafelwerk.recipe.outcome import BlockedError, Check
from tafelwerk.recipe.sources import Source, TableSource, parse_source
from tafelwerk.recipe.study import plain
from tafelwerk.store.deliveries import distinct, expanded, in_place
from tafelwerk.tables import KINDS, Table
from tafelwerk.toolkit.years import dated

File = str | os.PathLike[str]


def _say(line: str) -> None:
    print(line, file=sys.stderr)


def _warn(checks: Sequence[Check]) -> None:
    for check in checks:
        if not check.passed:
            _say(f"Accepted: {check.key}: {check.reason}" if check.reason else f"Warning: {check}")


def _load(source: Source, names: Sequence[str] = ()) -> Table:
    """A source's table, under the checks that it would get in a recipe."""
    if missing := [part.name for part in source.parts if not part.path.is_file()]:
        raise TafelwerkError(f"{missing[0]} is no file. Check the path.")
    names = names or [part.name for part in source.parts]
    files = [in_place(name, part.path) for name, part in zip(names, source.parts, strict=True)]
    outcome = load_source(source, distinct(files, source.spec.combine, _say), log=_say)
    if blocking := [check for check in outcome.checks if check.blocks]:
        raise BlockedError(names[0], blocking)
    if source.spec.kind != "policies":
        for note in outcome.findings.get("notes", ()):
            _say(note)
    _warn(outcome.checks)
    return dated(outcome.table)


def read(path: File, *, kind: str | None = None, **options: Any) -> Table:
    """A file as a table, read and validated as a recipe's source would be.

    Policy records come as they are, in a table of kind `values`; `expose` sums them up.

    Args:
        path: The file, or a reference table such as `printed:dav2008t_second_order` or `soa:893`.
        kind: The kind of table. By default, what its columns suggest.
        options: Any further keys of a source, such as `sheet`, `columns`, `unit`, `where` or `exposure`.
    """
    location, options = os.fspath(path), plain(options)
    if location.startswith(("printed:", "soa:")):
        return _load(
            parse_source(location, {**options, **({"kind": kind} if kind else {}), "reference": location}, Path())
        )
    name = Path(location).stem
    if not Path(location).is_file():
        raise TafelwerkError(f"{location} is no file. Check the path.")
    spec = parse_source(name, {**options, "kind": "period", "file": location}, Path()).spec
    assert isinstance(spec, TableSource)
    found = readers.read(location, spec, kind=kind, kept=[*options.get("keys", ()), *options.get("where", ())])
    if found.kind == "policies" or (found.kind == "values" and not options.keys() & {"keys", "where"}):
        for note in found.notes:
            _say(note)
        return Table("values", found.frame, name=name)
    # A table that was published with classes says which they are.
    if found.meta.get("per"):
        options.setdefault("keys", found.meta["per"])
    known = [key for key in (*KINDS[found.kind].keys, "year", "policy_year") if key in found.frame.columns]
    # Further columns of text count as keys where they are needed to tell rows apart.
    if found.kind not in ("values", "experience") and found.frame[:, list(dict.fromkeys(known))].is_duplicated().any():
        options.setdefault("keys", [c.name for c in found.frame if c.dtype == pl.String and c.name not in known])
    unstated = found.kind == "experience" and "exposure" not in {*found.meta, *options}
    # Central exposure asks least of the rows, and the table does not keep the claim.
    keys = {**options, **({"exposure": "central"} if unstated else {}), "kind": found.kind, "file": location}
    table = _load(parse_source(name, keys, Path()))
    if unstated:
        _say('The file does not say which exposure it holds. To state it, give exposure="initial" or "central".')
        return replace(table, meta={key: value for key, value in table.meta.items() if key != "exposure"})
    return table


def _write(frame: Any, path: Path) -> None:
    import pyarrow
    import pyarrow.parquet

    if isinstance(frame, pl.LazyFrame | pl.DataFrame):
        frame.lazy().sink_parquet(path)
        return
    if not hasattr(frame, "__arrow_c_stream__"):
        raise TafelwerkError(
            f"Records cannot be of type {type(frame).__name__}. Give paths, or a Polars, pandas or Arrow frame."
        )
    try:
        pyarrow.parquet.write_table(pyarrow.table(frame), path)
    except (pyarrow.ArrowException, ValueError) as error:
        raise TafelwerkError(
            f"The frame cannot be read: {error.args[-1]}. Give each column one name and one type."
        ) from None


def _files(given: Any, folder: Path, label: str) -> list[tuple[str, str]]:
    """The name and the path of each file, of those in a folder, and of the file that a frame is written to."""
    items = list(given) if isinstance(given, list | tuple) else [given]
    found = []
    for number, each in enumerate(items, 1):
        if isinstance(each, str | os.PathLike):
            paths = list(map(str, expanded([Path(each)]))) if Path(each).is_dir() else [os.fspath(each)]
            found += [(path, path) for path in paths]
        else:
            _write(each.frame if isinstance(each, Table) else each, path := folder / f"{label}-{number}.parquet")
            found.append((f"{label} {number}" if len(items) > 1 else f"the {label}", os.fspath(path)))
    return found


def expose(
    records: Any, *, start: datetime.date | str | None = None, end: datetime.date | str | None = None, **options: Any
) -> Table:
    """Exact exposure and deaths from policy records, as a table of kind `experience`.

    If `by` leaves out sex or age, the table is of kind `values`.

    Args:
        records: A file or folder, a Polars, pandas or Arrow frame, or a list of these from the earliest to the latest.
            A frame passes through a temporary file, and messages call its rows lines.
        start: The first day of the study. Only records with ages and no dates do without it.
        end: The last day of the study, or "latest".
        options: Any further keys of a policy source, such as `by`, `death`, `columns` or `combine`.
            `claims` is given like `records`, and `prepare` is a path.
    """
    if not isinstance(query := options.get("prepare"), str | os.PathLike | None):
        raise TafelwerkError("`prepare` takes the path of a file. Write the file first.")
    days = {
        key: day.date() if isinstance(day, datetime.datetime) else day for key, day in (("start", start), ("end", end))
    }
    with tempfile.TemporaryDirectory(prefix="tafelwerk-", dir=scratch_folder()) as folder:
        if not (files := _files(records, Path(folder), "frame")):
            raise TafelwerkError("There are no records. Give a path or a frame.")
        claims = _files(() if options.get("claims") is None else options["claims"], Path(folder), "claims")
        paths = {
            "file": [path for _, path in files],
            "claims": [path for _, path in claims],
            "prepare": query and os.fspath(query),
        }
        keys = plain({**options, **days, **paths, "kind": "policies"})
        return _load(parse_source("experience", keys, Path()), [name for name, _ in files])


@dataclass(frozen=True, eq=False, repr=False)
class Derived(Mapping[str, Table]):
    """The table of each source and step, by name.

    Attributes:
        checks: Every check that ran, each with `table`, `name`, `passed`, `message` and `offending`. One that
            failed has the recipe's standing `reason`, if there is one. `result` is passed, accepted or failed.
        findings: What each source and step found, such as its fitted parameters or its margin.
    """

    _tables: Mapping[str, Table]
    checks: Sequence[Check]
    findings: Mapping[str, Mapping[str, Any]]

    def __getitem__(self, name: str) -> Table:
        if name not in self._tables:
            raise KeyError(f"The study has no source or step '{name}'. {nearest(str(name), self._tables)}")
        return self._tables[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._tables)

    def __len__(self) -> int:
        return len(self._tables)

    def __repr__(self) -> str:
        passed = sum(check.passed for check in self.checks)
        accepted = sum(bool(check.reason) for check in self.checks)
        tally = f"{passed} of {len(self.checks)} checks passed" + f", {accepted} accepted" * bool(accepted)
        return f"<Tables {', '.join(self)}; {tally}>"


def derive(study: str, project: File = ".", changes: Mapping[str, Any] | None = None) -> Derived:
    """Work out a study in memory. Its recipe and the warehouse stay as they are. A failed blocking check raises.

    Args:
        study: The name of its folder under pipelines/.
        project: The project's folder.
        changes: Keys of the recipe with other values, such as `{"steps.first_order.error": 0.1}`. None removes a key.
    """
    folder = Project(Path(project))
    derivation = Derivation(folder, folder.study(study, changes or {}), log=_say)
    checks = derivation.checks()
    _warn(checks)
    outcomes = {name: derivation.outcome(name) for name in derivation.study.nodes}
    tables = {name: outcome.table for name, outcome in outcomes.items()}
    return Derived(tables, checks, {name: outcome.findings for name, outcome in outcomes.items()})
