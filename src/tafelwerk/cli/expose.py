"""`tafelwerk expose`: exposure and deaths from policy records, without a project."""

from __future__ import annotations

import csv
import datetime
import io
import sys
from collections import Counter
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from tafelwerk.cli import machine, reading
from tafelwerk.cli.options import say
from tafelwerk.delivery import Delivery

if TYPE_CHECKING:
    from tafelwerk.policies.options import PolicyOptions

AgeBasis = Literal["last_birthday", "nearest_birthday", "calendar_year"]


def _flag(name: str, metavar: str | None, text: str, panel: str | None = None) -> Any:
    return typer.Option(name, metavar=metavar, help=text, rich_help_panel=panel)


def _convention(name: str, text: str) -> Any:
    return _flag(name, "NAME", text, "Conventions")


def _delivery(name: str, metavar: str, text: str) -> Any:
    return _flag(name, metavar, text, "The deliveries")


def expose(
    files: Annotated[list[Path], typer.Argument(metavar="FILE...", help="Policy records: files, or folders of them.")],
    start: Annotated[str | None, _flag("--start", "YYYY-MM-DD", "The first day of the study.")] = None,
    end: Annotated[
        str | None, _flag("--end", "YYYY-MM-DD", "The last day of the study, or latest for the last whole year.")
    ] = None,
    by: Annotated[
        list[str] | None, _flag("--by", "A,B", "Any of sex, age, year, policy_year and columns. Default: sex,age.")
    ] = None,
    select: Annotated[int, _flag("--select", "N", "Policy years above N form one cell, N + 1.")] = 5,
    bands: Annotated[
        list[str] | None, _flag("--bands", "COLUMN=A,B", "Where the bands of a numeric --by column start. Repeatable.")
    ] = None,
    death: Annotated[
        list[str] | None, _flag("--death", "VALUE", "A status that means death. Repeatable. Default: death.")
    ] = None,
    causes: Annotated[
        list[str] | None, _flag("--cause", "VALUE", "A cause of death to count in a column of its own. Repeatable.")
    ] = None,
    exclude_causes: Annotated[
        list[str] | None, _flag("--exclude-cause", "VALUE", "A cause whose deaths count as mere exits. Repeatable.")
    ] = None,
    amounts: Annotated[bool, _flag("--amounts/--no-amounts", None, "Weight by the amount column too.")] = True,
    max_amount: Annotated[
        float | None, _flag("--max-amount", "N", "A larger amount counts as N; with persons, a larger sum.")
    ] = None,
    count: Annotated[
        Literal["policies", "persons"],
        _flag("--count", "policies|persons", "persons joins a person's policies into one life."),
    ] = "policies",
    person: Annotated[
        list[str] | None, _flag("--person", "A,B", "The roles or columns that tell a person. Default: person_id.")
    ] = None,
    combine: Annotated[
        Literal["append", "latest", "snapshots"],
        _delivery("--combine", "HOW", "append adds files up, latest lets later ones win, snapshots follows extracts."),
    ] = "append",
    as_of: Annotated[
        list[str] | None,
        _delivery("--as-of", "DAY", "The day of extract: YYYY-MM-DD, FILE=YYYY-MM-DD (repeatable), or name."),
    ] = None,
    reporting_lag: Annotated[
        int, _delivery("--reporting-lag", "MONTHS", "How long after a year's end its deaths are all reported.")
    ] = 0,
    claims: Annotated[
        list[Path] | None, _delivery("--claims", "FILE", "Deaths by policy_id and death_date. Repeatable.")
    ] = None,
    claims_columns: Annotated[
        list[str] | None, _delivery("--map-claims", "ROLE=COLUMN", "As --map, for the claims. Repeatable.")
    ] = None,
    prepare: Annotated[
        Path | None, _delivery("--prepare", "FILE.sql", "One SELECT over the table delivery, which gives the records.")
    ] = None,
    ignore: Annotated[
        list[str] | None, _delivery("--ignore", "COLUMN", "A column that gets no role and no warning. Repeatable.")
    ] = None,
    in_force: Annotated[
        list[str] | None, _delivery("--in-force", "VALUE", "A status that means no exit. Repeatable.")
    ] = None,
    on_bad_rows: Annotated[
        Literal["fail", "skip"], _flag("--on-bad-rows", "fail|skip", "Stop at bad records, or leave them out.")
    ] = "fail",
    rejects: Annotated[Path | None, _flag("--rejects", "FILE", "Write all bad records to this CSV file.")] = None,
    age_basis: Annotated[
        AgeBasis,
        _convention("--age-basis", "last_birthday, nearest_birthday or calendar_year (year minus birth year)."),
    ] = "last_birthday",
    entry_age_basis: Annotated[
        AgeBasis, _convention("--entry-age-basis", "How entry_age was counted, where there is no birth date.")
    ] = "nearest_birthday",
    exit_day: Annotated[
        Literal["covered", "uncovered"],
        _convention("--exit-day", "covered or uncovered. A day of death always counts."),
    ] = "covered",
    leap_day: Annotated[
        Literal["february_28", "march_1"],
        _convention("--leap-day", "29 February in common years: february_28 or march_1."),
    ] = "february_28",
    death_exposure: Annotated[
        Literal["rest_of_year", "whole_year"],
        _convention("--death-exposure", "A death adds the rest_of_year of age to initial exposure, or a whole_year."),
    ] = "rest_of_year",
    columns: reading.Map = None,
    sheet: reading.Sheet = None,
    sex: reading.Sex = None,
    sex_codes: reading.SexCodes = None,
    decimal: reading.Decimal = None,
    date_format: reading.DateFormat = None,
    century_start: reading.CenturyStart = None,
    encoding: reading.Encoding = None,
    delimiter: reading.Delimiter = None,
    header_row: reading.HeaderRow = None,
    memory_limit: machine.MemoryLimit = None,
    threads: machine.Threads = None,
    scheduler: machine.Scheduler = None,
    late_deaths: Annotated[
        Literal["gross_up"] | None,
        _delivery("--late-deaths", "gross_up", "Make up for deaths not yet reported, by the role report_date."),
    ] = None,
) -> None:
    """Print exact exposure and deaths from policy records, as CSV."""
    from tafelwerk.policies.exposure import expose_deliveries
    from tafelwerk.policies.extracts import NoPeriodError
    from tafelwerk.policies.rejects import spreadsheet_safe

    machine.use(memory_limit, threads, scheduler)
    read_options = reading.read_options(
        columns=columns,
        sheet=sheet,
        sex=sex,
        sex_codes=sex_codes,
        decimal=decimal,
        date_format=date_format,
        century_start=century_start,
        encoding=encoding,
        delimiter=delimiter,
        header_row=header_row,
    )
    options = _options(
        **read_options.model_dump(),
        start=None if start is None else _day("--start", start),
        end=end if end in (None, "latest") else _day("--end", str(end)),
        as_of=_as_of(as_of or []),
        reporting_lag=reporting_lag,
        late_deaths=late_deaths,
        claims=claims and _expanded(claims),
        claims_columns=reading.pairs("--map-claims", "ROLE=COLUMN", claims_columns or ()),
        prepare=prepare,
        ignore=ignore,
        in_force=in_force,
        by=by and [name for names in by for name in names.split(",")],
        select=select,
        bands=_bands(bands or []),
        death=death,
        causes=causes,
        exclude_causes=exclude_causes,
        amounts=amounts,
        max_amount=max_amount,
        count=count,
        person=person and [name for names in person for name in names.split(",")],
        on_bad_rows=on_bad_rows,
        age_basis=age_basis,
        entry_age_basis=entry_age_basis,
        exit_day=exit_day,
        leap_day=leap_day,
        death_exposure=death_exposure,
    )
    files = _expanded(files)
    deliveries = _deliveries(files, copies_count=combine == "snapshots")
    if rejects:
        _check_target(rejects, [*files, *map(Path, options.claims), *filter(None, [prepare])])
    try:
        found = expose_deliveries(
            deliveries, options, how=combine, cache=None, rejects_file=rejects, log=say, personal=True
        )
    except NoPeriodError as error:
        raise typer.BadParameter(str(error), param_hint="--end" if start else "--start") from None

    for name, verdict in found.checks.items():
        if not verdict.passed or (name == "rejects" and found.findings["rejected"]):
            say(("" if verdict.passed else "Warning: ") + verdict.message)
    if found.findings["rejected"]:
        say(f"They are listed in {rejects}." if rejects else "--rejects FILE lists them, each with its line.")
    say(
        "{records_in_period:,} of {records:,} records lie in the study: "
        "{exposure:,.1f} years of exposure and {deaths:,} {reported}deaths.".format(
            reported="reported " * bool(late_deaths), **found.findings
        )
    )
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8")
    writer = csv.writer(sys.stdout, lineterminator="\n")
    writer.writerow(map(spreadsheet_safe, found.columns))
    writer.writerows((map(spreadsheet_safe, row) for row in found.rows) if options.dimensions else found.rows)


def _day(flag: str, text: str) -> datetime.date:
    try:
        return datetime.date.fromisoformat(text)
    except ValueError:
        raise typer.BadParameter(f"'{text}' is no date. Write it like 2020-12-31.", param_hint=flag) from None


def _as_of(items: list[str]) -> object:
    if len(items) == 1 and "=" not in items[0]:
        return items[0] if items[0] == "name" else _day("--as-of", items[0])
    days = {name: day for name, _, day in (item.rpartition("=") for item in items)}
    if "" in days or len(days) < len(items):
        raise typer.BadParameter(
            "Give one day for all files, or each file once: a.csv=2020-12-31.", param_hint="--as-of"
        )
    return {name: _day("--as-of", day) for name, day in days.items()} or None


def _bands(items: list[str]) -> dict[str, list[str]]:
    bands = {}
    for item in items:
        column, _, limits = item.rpartition("=")
        if not column or column in bands:
            raise typer.BadParameter("Give each column once, like amount=50000,100000.", param_hint="--bands")
        bands[column] = limits.split(",")
    return bands


def _options(**values: Any) -> PolicyOptions:
    from pydantic import ValidationError

    from tafelwerk.policies.options import PolicyOptions

    try:
        return PolicyOptions(**{key: value for key, value in values.items() if value is not None})
    except ValidationError as error:
        first = error.errors()[0]
        flag = "--" + str(first["loc"][0]).replace("_", "-") if first["loc"] else None
        raise typer.BadParameter(first["msg"].removeprefix("Value error, "), param_hint=flag) from None


def _expanded(paths: list[Path]) -> list[Path]:
    from tafelwerk.store.deliveries import expanded

    return expanded(paths)


def _deliveries(files: list[Path], copies_count: bool) -> list[Delivery]:
    """The files, the same rows counting once. Only files of equal size need to be hashed for that.

    Two snapshots may be alike and still of different days.
    """
    from tafelwerk.versions import sha256_of

    sizes = Counter(file.stat().st_size for file in files)
    deliveries: dict[str, Delivery] = {}
    for file in files:
        size = file.stat().st_size
        content = sha256_of(file) if sizes[size] > 1 else str(size)
        delivery = Delivery(str(file), file.absolute(), content)
        identity = str(file) if copies_count else delivery.identity
        # The later mention keeps its place, which matters when later files win.
        if same := deliveries.pop(identity, None):
            say(f"{file} has the same content as {same.name}, and counts once.")
        deliveries[identity] = delivery
    return list(deliveries.values())


def _check_target(rejects: Path, files: list[Path]) -> None:
    if not rejects.parent.is_dir() or (rejects.exists() and not rejects.is_file()):
        raise typer.BadParameter(f"{rejects} must be a file in a folder that exists.", param_hint="--rejects")
    if rejects.exists() and any(file.exists() and rejects.samefile(file) for file in files):
        raise typer.BadParameter(f"{rejects} is one of the files to read.", param_hint="--rejects")
