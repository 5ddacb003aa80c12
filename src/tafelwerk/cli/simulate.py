"""`tafelwerk simulate`: a portfolio drawn from a known table."""

from __future__ import annotations

import datetime
import itertools
import sys
import tomllib
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from tafelwerk.errors import TafelwerkError
from tafelwerk.policies.checks.simulated import PREFIX

if TYPE_CHECKING:
    from tafelwerk.simulation.portfolio import Simulation
    from tafelwerk.tables import Table

_SUFFIXES = (".csv", ".parquet")


def _day(help: str) -> Any:
    return typer.Option(formats=["%Y-%m-%d"], metavar="DATE", help=help)


def simulate(
    out: Annotated[Path, typer.Argument(help="A new .csv or .parquet file, or a folder for several files.")],
    policies: Annotated[int | None, typer.Option(min=1, help="How many policies. Default: 100000.")] = None,
    files: Annotated[int | None, typer.Option(min=1, help="How many files in the folder share them.")] = None,
    format: Annotated[Literal["csv", "parquet"] | None, typer.Option(help="The format of a folder's files.")] = None,
    seed: Annotated[int | None, typer.Option(min=0, help="The same seed gives the same policies. Default: 1.")] = None,
    start: Annotated[datetime.datetime | None, _day("The first day of the period. Default: 2015-01-01.")] = None,
    end: Annotated[datetime.datetime | None, _day("The day of the extract. Default: 2024-12-31.")] = None,
    table: Annotated[
        str | None, typer.Option(help="The true table: a file, soa:<identity> or printed:<name>. Default: DAV 2008 T.")
    ] = None,
    level: Annotated[float | None, typer.Option(help="True q as a multiple of the table's. Default: 0.85.")] = None,
    settings: Annotated[
        Path | None, typer.Option(help="A TOML file with these and further settings, such as selection and lapse.")
    ] = None,
) -> None:
    """Write simulated policy records, with selection, lapses, amounts and causes of death."""
    if out.suffix.lower() in _SUFFIXES and format not in (None, out.suffix.lower()[1:]):
        raise typer.BadParameter(f"{out.name} is not the name of a {format} file.", param_hint="--format")
    flags = {"policies": policies, "files": files, "format": format, "seed": seed, "table": table, "level": level}
    days = {"start": start and start.date(), "end": end and end.date()}
    simulation = _simulation(settings, {key: value for key, value in (flags | days).items() if value is not None})
    paths = _write(simulation, _truth(simulation.table, settings.parent if settings and not table else Path()), out)
    print(
        f"Simulated {simulation.policies:,} policies for {simulation.start} to {simulation.end}, "
        f"at {simulation.level * 100:g} % of {simulation.table}.",
        file=sys.stderr,
    )
    print(*paths, sep="\n")


def simulate_example(settings_file: Path, data_folder: Path) -> list[Path]:
    """Fill a project's data/ as an example's simulate.toml says. Its key `folder` names the folder under data/."""
    values = _load(settings_file)
    folder = values.pop("folder", "policies")
    simulation = _validated(values, f"{settings_file}: ")
    return _write(simulation, _truth(simulation.table, settings_file.parent), data_folder / folder)


def _load(file: Path) -> dict[str, Any]:
    try:
        return tomllib.loads(file.read_text(encoding="utf-8-sig"))
    except (tomllib.TOMLDecodeError, UnicodeDecodeError) as error:
        raise TafelwerkError(f"{file} is not valid TOML in UTF-8: {error}.") from None


def _validated(values: dict[str, Any], place: str) -> Simulation:
    from tafelwerk.recipe.validation import validate
    from tafelwerk.simulation.portfolio import Simulation

    try:
        return validate(Simulation, values)
    except TafelwerkError as error:
        raise TafelwerkError(f"{place}{error}") from None


def _simulation(file: Path | None, flags: dict[str, Any]) -> Simulation:
    """Flags override the file. An example's `folder` gives way to the command's own destination."""
    values = {key: value for key, value in _load(file).items() if key != "folder"} if file else {}
    return _validated(values | flags, f"{file}: " if file else "")


def _truth(name: str, folder: Path) -> Table:
    from tafelwerk.recipe.loading import load_source
    from tafelwerk.recipe.outcome import BlockedError
    from tafelwerk.recipe.sources import parse_source
    from tafelwerk.store.deliveries import in_place

    location = {"reference": name} if name.startswith(("printed:", "soa:")) else {"kind": "period", "file": name}
    source = parse_source(name, location, folder)
    if not source.parts[0].path.is_file():
        raise TafelwerkError(f"There is no table {name}. Name a file, soa:<identity> or printed:<name>.")
    if source.kind not in ("period", "generation"):
        raise TafelwerkError(f"{name} is of kind {source.kind}. Name a period or generation table.")
    outcome = load_source(source, [in_place(part.name, part.path) for part in source.parts], log=lambda line: None)
    if blocking := [check for check in outcome.checks if check.blocks]:
        raise BlockedError(name, blocking)
    return outcome.table


def _destinations(simulation: Simulation, out: Path) -> list[Path]:
    """Nothing is overwritten: the file could be real data, and leftovers of another run would repeat policies."""
    if out.suffix.lower() in _SUFFIXES:
        if simulation.files > 1:
            raise TafelwerkError(f"{out} is one file. Name a folder for {simulation.files} files.")
        paths, taken = [out], [out] if out.exists() else []
    else:
        width = max(2, len(str(simulation.files)))
        paths = [out / f"{PREFIX}{n + 1:0{width}}.{simulation.format}" for n in range(simulation.files)]
        taken = [out] if out.is_file() else sorted(out.glob(f"{PREFIX}*"))
    if taken:
        raise TafelwerkError(f"{taken[0]} exists already. Delete it, or name another destination.")
    return paths


def _write(simulation: Simulation, truth: Table, out: Path) -> list[Path]:
    import polars as pl
    import pyarrow.parquet
    from rich.console import Console
    from rich.progress import track

    from tafelwerk.simulation.portfolio import draw_policies
    from tafelwerk.store.files import replacing

    paths = _destinations(simulation, out)
    files = itertools.groupby(draw_policies(simulation, truth), key=lambda numbered: numbered[0])
    quiet = not sys.stderr.isatty()
    for number, pieces in track(files, "Simulating", len(paths), console=Console(stderr=True), disable=quiet):
        with replacing(paths[number]) as file:
            if paths[number].suffix.lower() == ".csv":
                for position, (_, piece) in enumerate(pieces):
                    pl.DataFrame(piece).write_csv(file, include_header=not position)
                continue
            _, first = next(pieces)
            # Without Arrow's own schema, every reader sees the words as plain text.
            words = [name for name in first.column_names if not name.endswith(("_id", "_date"))]
            with pyarrow.parquet.ParquetWriter(file, first.schema, use_dictionary=words, store_schema=False) as writer:
                writer.write_table(first)
                for _, piece in pieces:
                    writer.write_table(piece)
    return paths
