"""`tafelwerk graduate`: aggregated experience in, a graduated table with its bounds out."""

from __future__ import annotations

import re
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from tafelwerk.cli import reading
from tafelwerk.errors import TafelwerkError, spans

if TYPE_CHECKING:
    from tafelwerk.readers.options import ReadOptions
    from tafelwerk.results import Result
    from tafelwerk.tables import Table

_MEANINGS = {"initial": "a death counts to the end of its year of age", "central": "years lived"}


def _say(line: str) -> None:
    print(line, file=sys.stderr)


def _range(text: str | None, flag: str) -> tuple[int, int] | None:
    if text is None:
        return None
    found = re.fullmatch(r"([0-9]{1,3})-([0-9]{1,3})", text)
    if not found or not int(found[1]) <= int(found[2]) <= 130:
        raise typer.BadParameter(f"'{text}' is no range of ages such as 20-90.", param_hint=flag)
    return int(found[1]), int(found[2])


def _load(name: str, keys: dict[str, Any]) -> Table:
    """A table that has passed the validation of a recipe's source."""
    from tafelwerk.recipe.loading import load_source
    from tafelwerk.recipe.outcome import BlockedError
    from tafelwerk.recipe.sources import parse_source
    from tafelwerk.store.deliveries import in_place

    source = parse_source(name, keys, Path())
    outcome = load_source(source, [in_place(part.name, part.path) for part in source.parts], log=_say)
    if blocking := [check for check in outcome.checks if check.blocks]:
        raise BlockedError(name, blocking)
    for note in outcome.findings.get("notes", ()):
        _say(note)
    return outcome.table


def _experience(file: Path, options: ReadOptions, exposure: str | None) -> Table:
    from tafelwerk.readers.read import read
    from tafelwerk.tables import MEASURES

    found = read(file, options, kind="experience", name=str(file))
    stated = found.meta.get("exposure")
    if exposure and stated and exposure != stated:
        raise TafelwerkError(f"{file} says that its exposure is {stated}. Leave out --exposure {exposure}.")
    taken = stated or exposure or "initial"
    why = "as the file says" if stated else "as given" if exposure else "the default; else give --exposure central"
    _say(f"Exposure taken as {taken} ({_MEANINGS[taken]}), {why}.")

    # Further columns count as dimensions only where they are needed to tell rows apart.
    known = [name for name in ("sex", "age", "year", "policy_year") if name in found.frame.columns]
    further = [c.name for c in found.frame if c.name not in (*known, *MEASURES, "open_age") and not c.dtype.is_float()]
    keys = further if found.frame[:, known].is_duplicated().any() else []
    settings = {"kind": "experience", "file": str(file), "exposure": taken, "missing_ages": "unobserved", "keys": keys}
    table = _load(str(file), {**options.model_dump(exclude_none=True), **settings})
    if summed := [key for key in table.keys[2:] if table.frame[key].n_unique() > 1]:
        _say(f"Summed over {', '.join(summed)}.")
    return table


def _report(label: str, table: Table, result: Result) -> None:
    found = result.findings
    first, last = found["ages"]
    smoothing = found["smoothing"] if isinstance(found["smoothing"], str) else f"{found['smoothing']:.4g}"
    _say(
        f"{label}: {found['deaths']:,.0f} deaths at the ages {first}-{last}; smoothing {smoothing}, "
        f"{found['degrees_of_freedom']:.2f} degrees of freedom."
    )
    if "note" in found:
        _say(f"{label}: {found['note']}")
    if missing := spans(set(range(first, last + 1)) - set(table.ages)):
        _say(f"{label}: no row for age {missing}; taken as no exposure.")
    if "extrapolated_ages" in found:
        _say(f"{label}: extrapolated at the ages {found['extrapolated_ages']}.")
    for name, verdict in result.checks.items():
        if not verdict.passed:
            _say(f"Warning: {label.lower()}, check {name} failed: {verdict.message}")


def graduate(
    file: Annotated[Path, typer.Argument(help="Exposure and deaths by age, and perhaps by sex.")],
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
        typer.Option(metavar="TABLE", help="Smooth the ratio to this table: a file, printed:NAME or soa:IDENTITY."),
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
    )
    import polars as pl

    from tafelwerk.errors import located
    from tafelwerk.steps.graduation.automatic import automatic_graduation
    from tafelwerk.tables import SEX_NAMES

    experience, standard = _experience(file, options, exposure), None
    if reference:
        location = "reference" if reference.startswith(("printed:", "soa:")) else "file"
        standard = _load(reference, {"kind": "period", location: reference})
        bases = {table.meta["age_basis"] for table in (experience, standard) if "age_basis" in table.meta}
        if len(bases) > 1:
            raise TafelwerkError(f"{file} and {reference} count ages differently. Use one age basis.")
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
    pl.concat(frames).sort("sex", "age").write_csv(sys.stdout.buffer, float_scientific=False)
