"""Files of aggregated figures become one validated table."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import polars as pl

from tafelwerk.delivery import Delivery, DeliveryError
from tafelwerk.errors import TafelwerkError, nearest, spans
from tafelwerk.readers.read import read
from tafelwerk.recipe.outcome import Outcome, check_table, gaps
from tafelwerk.recipe.sources import Source, TableSource
from tafelwerk.recipe.study import plain
from tafelwerk.tables import KINDS, MEASURES, Table
from tafelwerk.toolkit.rows import matching
from tafelwerk.toolkit.sexes import counted_once
from tafelwerk.toolkit.years import MIDDLE

OLDEST_AGE = 130
_COUNTS = (*MEASURES, "lives", "population", "m")
_FILE, _LINE = "\0file", "\0line"


@dataclass(frozen=True)
class _File:
    """One file's rows, with the line of each."""

    frame: pl.DataFrame
    keys: tuple[str, ...]
    meta: dict[str, Any]
    notes: list[str]


def _measures(frame: pl.DataFrame) -> set[str]:
    """The columns of experience that add up, with deaths by cause such as `deaths_accident`."""
    by_cause = ("deaths_", "amount_deaths_")
    return {c.name for c in frame if c.name in MEASURES or (c.name.startswith(by_cause) and c.dtype.is_numeric())}


def _faults(
    frame: pl.DataFrame, kind: str, keys: Sequence[str], meta: dict[str, Any]
) -> Iterator[tuple[str, Any, str]]:
    """Each rule as its column, the rows that break it, and what to say."""
    for column in (*keys, *KINDS[kind].values):
        yield column, frame[column].is_null(), "is blank. Fill it in, or leave such rows out with `where`"
    for series in frame:
        if series.dtype.is_float():
            yield series.name, ~series.is_finite(), "is not a finite number. Correct it"
        if series.name in (*_COUNTS, *_measures(frame)) and series.dtype.is_numeric() and kind != "values":
            yield series.name, series < 0, "is negative. Correct it"
    if "age" in keys:
        yield "age", ~frame["age"].is_between(0, OLDEST_AGE), f"is not an age from 0 to {OLDEST_AGE}. Correct it"
    if "q" in frame.columns:
        yield "q", ~frame["q"].is_between(0, 1), "is not a probability. If the rates are per mille, set `unit`"
    if kind in ("experience", "crude"):
        deaths, exposure = frame["deaths"], frame["exposure"]
        yield "deaths", (deaths > 0) & (exposure == 0), "has no exposure. Correct one of them"
        if meta["exposure"] == "initial":
            yield "deaths", deaths > exposure, 'exceeds the initial exposure. Correct it, or set exposure = "central"'


def _meta(spec: TableSource, found: dict[str, Any], frame: pl.DataFrame) -> dict[str, Any]:
    # A published table's middle year gives way to a year that the recipe states.
    meta = {k: v for k, v in found.items() if not (spec.year and found.get(MIDDLE) and k in ("year", MIDDLE))}
    for key in ("exposure", "year", "age_basis"):
        if (stated := getattr(spec, key)) is not None and meta.setdefault(key, stated) != stated:
            raise TafelwerkError(
                f"the recipe says {key} = {stated}, but the file says {meta[key]}. Correct the recipe."
            )
    if spec.kind == "crude" and meta.setdefault("exposure", "initial") != "initial":
        raise TafelwerkError('crude rates need initial exposure. Read the file with kind = "experience".')
    if spec.kind == "experience" and "exposure" not in meta:
        raise TafelwerkError(
            'the file does not say which exposure it holds. Set exposure = "initial" (a death counts to the end of '
            'its year of age) or exposure = "central" (years lived).'
        )
    return meta


def _read(delivery: Delivery, spec: TableSource) -> _File:
    reading = read(delivery.path, spec, kind=spec.kind, name=delivery.name)
    notes, found = list(reading.notes), dict(reading.meta)
    frame = reading.frame.with_columns(pl.Series(_LINE, reading.lines, pl.Int64))
    try:
        frame = frame.filter(matching(frame, spec.where))
        if "open_age" in frame.columns:
            open_age = frame["open_age"].fill_null(False)
            if open_age.any():
                notes.append(f"Left out the open age group from {spans(frame.filter(open_age)['age'])}.")
            frame = frame.filter(~open_age).drop("open_age")
        if frame.is_empty():
            raise TafelwerkError("it has no rows of data.")
        if absent := [key for key in spec.keys if key not in frame.columns]:
            raise TafelwerkError(
                f"`keys` names '{absent[0]}', which is missing. {nearest(absent[0], reading.frame.columns)}"
            )
        keys = (*KINDS[spec.kind].keys, *spec.keys)
        if spec.kind == "experience":
            keys += tuple(key for key in ("year", "policy_year") if key in frame.columns)
            if unused := [column for column in frame.columns if column not in (*keys, *_measures(frame), _LINE)]:
                notes.append(f"Columns not used: {', '.join(unused)}.")
                frame = frame[:, [column for column in frame.columns if column not in unused]]
        elif spec.kind == "values":
            keys = (*(["sex"] if "sex" in frame.columns else []), *keys)
        elif "year" in frame.columns and "year" not in keys and frame["year"].n_unique() == 1:
            found["year"], frame = frame["year"][0], frame.drop("year")
        meta = _meta(spec, found, frame)
    except TafelwerkError as error:
        raise TafelwerkError(f"{delivery.name}: {error}") from None

    for column, broken, complaint in _faults(frame, spec.kind, keys, meta):
        if (rows := frame.filter(broken.fill_null(False))).height:
            value = rows[column][0]
            shown = column if value is None else f"{column} = {value:.10g}"
            more = f" The same goes for line {spans(rows[_LINE][1:20])}." if rows.height > 1 else ""
            raise TafelwerkError(f"{delivery.name}, line {rows[_LINE][0]}: {shown} {complaint}.{more}")
    return _File(frame.with_columns(pl.lit(delivery.name).alias(_FILE)), tuple(dict.fromkeys(keys)), meta, notes)


def _refuse_repeats(frame: pl.DataFrame, keys: Sequence[str]) -> None:
    twice = frame.filter(frame[:, list(keys)].is_duplicated()) if keys else frame.slice(0, 0 if frame.height < 2 else 2)
    if twice.is_empty():
        return
    rows = twice.to_dicts()
    first, second = [row for row in rows if all(row[key] == rows[0][key] for key in keys)][:2]
    key = ", ".join(f"{name} {first[name]}" for name in keys) or "the row"
    if first[_FILE] != second[_FILE]:
        cure = 'Remove one, name a column that tells them apart in `keys`, or set combine = "latest"'
    elif first.get("year") != second.get("year"):
        cure = "Choose one year with `where.year`"
    else:
        cure = "Remove one, or name a column that tells them apart in `keys`"
    raise DeliveryError(
        f"{second[_FILE]}, line {second[_LINE]}: {key} is also in {first[_FILE]}, line {first[_LINE]}. {cure}.",
        second[_FILE],
    )


def _refuse_gaps(table: Table, source: Source, deliveries: Sequence[Delivery]) -> None:
    cure = "Add it."
    if table.kind == "experience":
        # `tafelwerk expose`, which alone writes `days`, leaves out the cells without exposure.
        if source.parameters["missing_ages"] == "unobserved" or "days" in table.frame.columns:
            return
        table = Table("values", table.frame.select("sex", "age"), ("sex", "age"))
        cure = 'Add it, or set missing_ages = "unobserved" if nobody was observed there.'
    elif not KINDS[table.kind].gapless:
        return
    if missing := gaps(table):
        names = ", ".join(delivery.name for delivery in deliveries)
        where = ", ".join(f"{key} {value}" for key, value in missing[0].items())
        raise DeliveryError(f"{names}: there is no row for {where}. {cure}", deliveries[-1].name)


def load_tables(source: Source, deliveries: Sequence[Delivery]) -> Outcome:
    files: list[_File] = []
    for position, delivery in enumerate(deliveries):
        spec = source.spec_at(position)
        assert isinstance(spec, TableSource)
        try:
            file = _read(delivery, spec)
        except TafelwerkError as error:
            raise DeliveryError(str(error), delivery.name) from None
        _refuse_repeats(file.frame, file.keys)
        facts = [(set(f.keys), [f.meta.get(key) for key in ("exposure", "age_basis")]) for f in (file, *files[:1])]
        measures = [_measures(f.frame) for f in (file, *files[:1])]
        if facts[0] != facts[-1] or (source.kind == "experience" and measures[0] != measures[-1]):
            raise DeliveryError(
                f"{delivery.name} differs from {deliveries[0].name} in its columns, exposure or age basis. "
                "Bring them into one form.",
                delivery.name,
            )
        files.append(file)

    keys = files[0].keys
    frame = pl.concat([file.frame for file in files], how="diagonal_relaxed")
    if source.spec.combine == "latest":
        frame = frame.unique(list(keys), keep="last", maintain_order=True)
    _refuse_repeats(frame, keys)
    meta = {key: value for key, value in files[0].meta.items() if all(f.meta.get(key) == value for f in files)}
    table = Table(source.kind, frame.drop(_FILE, _LINE), keys, plain(meta), source.name)
    _refuse_gaps(table, source, deliveries)
    notes = list(dict.fromkeys(note for file in files for note in file.notes))
    totals = {
        name: counted_once(table).frame[name].sum() for name in ("exposure", "deaths") if source.kind == "experience"
    }
    return Outcome(table, plain({**totals, "notes": notes} if notes else totals), check_table(table))
