"""`tafelwerk graduate`: aggregated experience in, a graduated table with its bounds out."""

from __future__ import annotations

import re
import sys
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from tafelwerk.cli import reading
from tafelwerk.cli.options import say
from tafelwerk.errors import TafelwerkError, spans

if TYPE_CHECKING:
    from tafelwerk.readers.options import ReadOptions
    from tafelwerk.results import Result
    from tafelwerk.tables import Table

_MEANINGS = {"initial": "a death counts to the end of its year of age", "central": "years lived"}


def _range(text: str | None, flag: str) -> tuple[int, int] | None:
    if text is None:
        return None
    found = re.fullmatch(r"([0-9]{1,3})-([0-9]{1,3})", text)
    if not found or not int(found[1]) <= int(found[2]) <= 130:
        raise typer.BadParameter(f"'{text}' is no range of ages such as 20-90.", param_hint=flag)
    return int(found[1]), int(found[2])


def _load(name: str, keys: dict[str, Any], exposure: str | None = None) -> tuple[Table, list[str]]:
    """A table that has passed the validation of a recipe's source, and the notes on it."""
    from tafelwerk.recipe.loading import load_source
    from tafelwerk.recipe.outcome import BlockedError
    from tafelwerk.recipe.sources import parse_source
    from tafelwerk.recipe.table_files import load_tables
    from tafelwerk.store.deliveries import in_place

    source = parse_source(name, keys, Path())
    if missing := [part.name for part in source.parts if not part.path.is_file()]:
        raise TafelwerkError(f"{missing[0]} does not exist, or is no file; check the path.")
    files = [in_place(part.name, part.path) for part in source.parts]
    outcome = load_source(source, files, log=say) if source.example else load_tables(source, files, exposure)
    if blocking := [check for check in outcome.checks if check.blocks]:
        raise BlockedError(name, blocking)
    notes = outcome.findings.get("notes", [])
    for line in (*notes, *(f"Warning: {check}" for check in outcome.checks if not check.passed)):
        say(line)
    return outcome.table, notes


def _experience(file: Path, options: ReadOptions, exposure: str | None) -> Table:
    from tafelwerk.recipe.table_rows import UNSTATED

    keys = {"kind": "experience", "file": str(file), "exposure": exposure, "missing_ages": "unobserved"}
    table, notes = _load(str(file), {**options.model_dump(exclude_none=True), **keys}, "initial")
    taken = table.meta["exposure"]
    why = (
        "as given"
        if exposure
        else "the default; else give --exposure central"
        if UNSTATED in notes
        else "as the file says"
    )
    say(f"Exposure taken as {taken} ({_MEANINGS[taken]}), {why}.")
    return table


def _matrices(
    deaths: Path, lived: Path, options: ReadOptions, exposure: str | None, missing: Literal["zero", "unknown"] | None
) -> Table:
    """Deaths and exposure by age and year, each in a file of its own."""
    import polars as pl

    from tafelwerk.readers.read import read
    from tafelwerk.readers.tables.blocks import UNNAMED
    from tafelwerk.steps.experience.population import death_rates

    series = []
    for file, role in ((deaths, "deaths"), (lived, "exposure")):
        keys = {**options.model_dump(exclude_none=True), "kind": "population", "file": str(file)}
        held = set(read(file, options).frame.columns)
        if held & {"q", "m"} and not held & {"deaths", "exposure", "population"}:
            raise TafelwerkError(
                f"{file} holds rates, and a graduation needs counts. Give the deaths and the exposure."
            )
        if UNNAMED in held:
            keys["columns"] = {**options.columns, role: UNNAMED}
        series.append(_load(str(file), keys)[0])
    stated = series[1].meta.get("exposure")
    if exposure and stated and exposure != stated:
        raise TafelwerkError(f"{lived} says that its exposure is {stated}. Leave out --exposure {exposure}.")
    taken = stated or exposure or "central"
    say(f"Exposure taken as {taken} ({_MEANINGS[taken]}); --exposure says otherwise.")
    joined = death_rates(series[0], replace(series[1], meta={}), missing)
    if not (verdict := joined.checks["zeros_stated"]).passed:
        raise TafelwerkError(verdict.message)
    if lost := joined.findings["deaths_left_out"]:
        years, ages = (joined.findings[f"{axis}_with_gaps"] for axis in ("years", "ages"))
        say(f"Warning: left out {lost:,.0f} deaths without exposure in {lived}, in {years} at the ages {ages}.")
    return replace(series[0], frame=pl.DataFrame(joined.columns), meta={"exposure": taken})


def _report(label: str, table: Table, result: Result) -> None:
    found = result.findings
    first, last = found["ages"]
    smoothing = found["smoothing"] if isinstance(found["smoothing"], str) else f"{found['smoothing']:.4g}"
    say(
        f"{label}: {found['deaths']:,.0f} deaths at the ages {first}-{last}; smoothing {smoothing}, "
        f"{found['degrees_of_freedom']:.2f} degrees of freedom."
    )
    if "note" in found:
        say(f"{label}: {found['note']}")
    for note in result.notes:
        say(f"{label}: {note}")
    if "age_width" not in table.frame.columns and (missing := spans(set(range(first, last + 1)) - set(table.ages))):
        say(f"{label}: no row for age {missing}; taken as no exposure.")
    if "extrapolated_ages" in found:
        say(f"{label}: extrapolated at the ages {found['extrapolated_ages']}.")
    for name, verdict in result.checks.items():
        if not verdict.passed:
            say(f"Warning: {label.lower()}, check {name} failed: {verdict.message}")


def graduate(
    file: Annotated[Path, typer.Argument(help="Exposure and deaths by age or age group, and perhaps by sex.")],
    exposure: Annotated[
        Literal["initial", "central"] | None,
        typer.Option(help="Which exposure the file holds. Default: what it says, else initial.", show_default=False),
    ] = None,
    ages: Annotated[
        str | None, typer.Option(metavar="FIRST-LAST", help="The ages to give rates for. Default: those with exposure.")
    ] = None,
    fit_ages: Annotated[
        str | None, typer.Option(metavar="FIRST-LAST", help="Use only the data at these ages. Default: --ages.")
    ] = None,
    reference: Annotated[
        str | None,
        typer.Option(
            metavar="TABLE",
            help="Smooth the ratio to this table: a file, printed:NAME or soa:IDENTITY.",
        ),
    ] = None,
    order: Annotated[
        int | None, typer.Option(min=1, max=3, help="The order of the differences. Default: 2; with --reference, 1.")
    ] = None,
    level: Annotated[float, typer.Option(help="The confidence level of the bounds.")] = 0.95,
    sheet: reading.Sheet = None,
    columns: reading.Map = None,
    sex: reading.Sex = None,
    sex_codes: reading.SexCodes = None,
    decimal: reading.Decimal = None,
    encoding: reading.Encoding = None,
    delimiter: reading.Delimiter = None,
    header_row: reading.HeaderRow = None,
    age_axis: reading.AgeAxis = None,
    first_policy_year: reading.FirstPolicyYear = None,
    age_width: reading.AgeWidth = None,
    age_label: reading.AgeLabel = None,
    year_axis: reading.YearAxis = None,
    missing_deaths: Annotated[
        Literal["zero", "unknown"] | None,
        typer.Option(help="With two files, what a cell means that has exposure but no figure for the deaths."),
    ] = None,
    exposure_file: Annotated[
        Path | None, typer.Argument(help="The exposure by age and year, if the first file holds only the deaths.")
    ] = None,
) -> None:
    """Graduate experience, with the smoothing chosen from the data. Prints CSV: sex, age, q, q_lower, q_upper."""
    bounds = _range(ages, "--ages"), _range(fit_ages, "--fit-ages")
    if not 0.5 <= level < 1:
        raise typer.BadParameter("give a probability from 0.5 to below 1, such as 0.95.", param_hint="--level")
    options = reading.read_options(
        sheet=sheet,
        columns=columns,
        sex=sex,
        sex_codes=sex_codes,
        decimal=decimal,
        encoding=encoding,
        delimiter=delimiter,
        header_row=header_row,
        table=True,
        age_axis=age_axis,
        first_policy_year=first_policy_year,
        age_width=age_width,
        age_label=age_label,
        year_axis=year_axis,
    )
    import polars as pl

    from tafelwerk.errors import located
    from tafelwerk.recipe.sources import catalogue
    from tafelwerk.steps.graduation.automatic import automatic_graduation
    from tafelwerk.tables import SEX_NAMES, Table
    from tafelwerk.toolkit.plausibility import plausible

    experience = (
        _matrices(file, exposure_file, options, exposure, missing_deaths)
        if exposure_file
        else _experience(file, options, exposure)
    )
    if summed := [key for key in experience.keys if key not in ("sex", "age") and experience.frame[key].n_unique() > 1]:
        say(f"Summed over {', '.join(summed)}.")
    standard = None
    if reference:
        location = "reference" if reference.startswith(("printed:", "soa:")) else "file"
        kind = "generation" if catalogue().get(reference, {}).get("kind") == "generation" else "period"
        standard = _load(reference, {"kind": kind, location: reference})[0]
        if kind == "generation" and not {"year", "birth_year"} & {*experience.keys, *experience.meta}:
            raise TafelwerkError(
                f"{reference} is a generation table, but {file} does not say which years it covers. Give it a column "
                "year, or choose a period table."
            )
        bases = {table.meta["age_basis"] for table in (experience, standard) if "age_basis" in table.meta}
        if len(bases) > 1:
            raise TafelwerkError(
                f"{file} and {reference} count ages differently. Give --age-basis {standard.meta['age_basis']} to "
                f"`tafelwerk expose`, or choose a reference by {experience.meta['age_basis']}."
            )
    frames = []
    for each in experience.sexes:
        own = experience.where(sex=each)
        with located(f"{file}: sex {each}"):
            shape = standard and standard.where(sex=each if each in standard.sexes else "u")
            if shape and shape.frame.is_empty():
                raise TafelwerkError(f"{reference} has no rates for this sex. Give --sex, or another reference.")
            result = automatic_graduation(own, *bounds, reference=shape, order=order, level=level)
        _report(SEX_NAMES[each], own, result)
        frames.append(pl.DataFrame(result.columns).select(pl.lit(each).alias("sex"), pl.all()))
    rates = Table(standard.kind if standard else "period", pl.concat(frames))
    if not (verdict := plausible(rates)).passed:
        say(f"Warning: check plausible failed: {verdict.message}")
    rates.frame.write_csv(sys.stdout.buffer, float_scientific=False)
