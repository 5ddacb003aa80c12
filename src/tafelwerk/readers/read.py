"""A file as users bring it, as a tidy frame."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import polars as pl

from tafelwerk.errors import TafelwerkError, nearest
from tafelwerk.readers.dispatch import read_blocks
from tafelwerk.readers.files.file import File
from tafelwerk.readers.options import ReadOptions, mapping, setting
from tafelwerk.readers.publishers import offices
from tafelwerk.readers.reading import Reading
from tafelwerk.readers.records.frame import read_records
from tafelwerk.readers.tables import series
from tafelwerk.readers.tables.blocks import KEYS, UNNAMED, Block, no_ages
from tafelwerk.readers.tables.tidy import LINE, OLD_TERRITORY, tidy
from tafelwerk.readers.vocabulary import fold, measure_in
from tafelwerk.tables import KINDS, MEASURES, SEXES

__all__ = ["Reading", "read"]

_DEFAULTS = ReadOptions()
#: The first kind whose columns a table has is its kind.
_SIGNATURES = (
    ("population", {"year", "age", "population"}),
    ("population", {"year", "age", "m"}),
    ("population", {"year", "age", "q"}),
    ("crude", {"age", "exposure", "deaths", "q"}),
    *((kind, {*KINDS[kind].keys, *KINDS[kind].values}) for kind in ("experience", "stocks", "select", "generation")),
    *((kind, {*KINDS[kind].keys, *KINDS[kind].values}) for kind in ("period", "trend", "margin", "age_shift")),
    ("generation", {"birth_year", "age", "m"}),
    ("period", {"age", "m"}),
    ("portfolio", {"age", "lives"}),
)
_SERIES = ("q", "m", "deaths", "exposure", "population")


def read(
    path: Path | str, options: ReadOptions = _DEFAULTS, *, kind: str | None = None, name: str | None = None
) -> Reading:
    """Read a file as a table of the given kind, or of the kind that its columns suggest.

    `name` is what messages call the file. Rows keep the file's order.
    """
    if kind is not None and kind not in (*KINDS, "policies"):
        raise TafelwerkError(f"'{kind}' is no kind of table. {nearest(kind, [*KINDS, 'policies'])}")
    file = File(Path(path), name or str(path), options)
    blocks = None if kind == "policies" else read_blocks(file, kind)
    if blocks is None:
        if kind not in (None, "policies"):
            raise TafelwerkError(
                f"{file.name} holds policy records, not a table of kind {kind}. "
                'Read it with kind = "policies", or sum it up with `tafelwerk expose`.'
            )
        return read_records(file)

    meta = {key: value for block in blocks for key, value in block.meta.items()}
    published = meta.pop("kind", None)
    kind = kind or (published if published in KINDS else None)
    for block in blocks:
        _settle_names(block, file, kind)
    frame = pl.concat([tidy(block, file, kind) for block in blocks], how="diagonal_relaxed")
    meta = {key: value for block in blocks for key, value in block.meta.items() if key != "kind"}
    if UNNAMED in frame.columns and kind is None:
        frame = _as_rates(frame, blocks[0], file)
    kind = kind or _kind(frame, blocks[0], file)
    frame = _with_sex(frame, file, kind)
    if kind != "values":
        frame = _completed(frame, kind, meta, file)
        _require(frame, kind, blocks[0], file)
    if "q" in frame.columns and kind not in ("values", "crude") and (frame["q"] > 1).any():
        file.note(f"Some q exceed 1. For rates per mille, set {setting('unit', 'per_mille')}.")
    if "open_age" in frame.columns:
        frame = frame.with_columns(frame["open_age"].fill_null(False))
        frame = frame if frame["open_age"].any() else frame.drop("open_age")
    if "exposure" in frame.columns and kind != "population" and (stated := _exposure_type(frame, blocks[0])):
        meta["exposure"] = stated
    return Reading(kind, _arranged(frame, kind), frame[LINE].to_list(), meta, tuple(file.notes))


def _settle_names(block: Block, file: File, kind: str | None) -> None:
    """Name what the headers leave open, from the kind asked for or from the title."""
    names = {column.name for column in block.columns}
    if kind == "values":
        return
    if "birth_year" not in names and (kind == "generation" or offices.is_by_cohort(block)):
        for column in block.columns:
            if "year" in column.fixed:
                file.note("The years in the header are years of birth.")
                column.fixed = {("birth_year" if key == "year" else key): label for key, label in column.fixed.items()}
    renamed = {}
    if "initial_exposure" in names and "exposure" not in names:
        renamed["initial_exposure"] = "exposure"
    if kind == "portfolio" and "population" in names and "lives" not in names:
        renamed["population"] = "lives"
    wanted = KINDS[kind].values if kind else ()
    if not block.official and any(column.name == UNNAMED and column.fixed for column in block.columns):
        titled = measure_in(" ".join(block.titles))
        if (measure := titled or (wanted[0] if len(wanted) == 1 else None)) and measure not in names:
            file.note(
                f"The headers do not name the figures; {'by the title they are' if titled else 'read as'} {measure}."
            )
            renamed[UNNAMED] = measure
    for column in block.columns:
        column.name = renamed.get(column.name, column.name)


def _with_sex(frame: pl.DataFrame, file: File, kind: str) -> pl.DataFrame:
    given = file.options.sex
    if "sex" not in frame.columns:
        if not given and kind != "values":
            file.note("The file states no sex, so it is u.")
        return frame.with_columns(sex=pl.lit(given or "u")) if given or kind != "values" else frame
    if not given or (frame["sex"] == given).all():
        return frame
    found = [sex for sex in SEXES if sex in frame["sex"]]
    if given in found:
        file.note(f"Left out the rows for other sexes than {given}.")
        return frame.filter((frame["sex"] == given).fill_null(True))
    if len(found) != 1 or "u" not in (given, *found):
        raise TafelwerkError(
            f"{file.name} is for sex {' and '.join(found)}, but `sex` asks for {given}. Check the file and the option."
        )
    file.note(f"The table is for sex {found[0]}, and is read as {given}.")
    return frame.with_columns(sex=pl.lit(given))


def _as_rates(frame: pl.DataFrame, block: Block, file: File) -> pl.DataFrame:
    """Figures between 0 and 1 under headers such as `Male` or `2020` are probabilities, unless mapped otherwise."""
    if not any(column.fixed for column in block.columns) and not block.official:
        return frame
    if "q" not in frame.columns and not block.official and frame[UNNAMED].is_between(0, 1).all():
        file.note(f"The file does not name its figures; read as q. For central rates, set {mapping('m', UNNAMED)}.")
        return frame.rename({UNNAMED: "q"})
    file.note(f"The file does not name its figures. Say what they are, such as {mapping('deaths', UNNAMED)}.")
    return frame


def _kind(frame: pl.DataFrame, block: Block, file: File) -> str:
    columns = {*frame.columns, "sex"}
    if block.official and "year" in columns and columns & set(_SERIES):
        return "population"
    if kind := next((kind for kind, needed in _SIGNATURES if needed <= columns), None):
        return kind
    headers = ", ".join(dict.fromkeys(column.header for column in block.columns))[:500]
    if not {"age", "birth_year"} & columns:
        if not any(column.name in KEYS or fold(column.header).endswith("age") for column in block.columns):
            raise no_ages(
                block.grid.place,
                f"Its columns are: {headers}. If one holds ages, name it with {mapping('age')}; for policy records, "
                "name birth_date and entry_date that way. Kind values reads any table.",
            )
        file.note("The file holds no mortality data by age.")
    elif UNNAMED not in columns:
        file.note(f"No column is known to hold rates, or exposure and deaths. Name one, such as {mapping('q')}.")
    return "values"


def _completed(frame: pl.DataFrame, kind: str, meta: dict[str, Any], file: File) -> pl.DataFrame:
    has = set(frame.columns)
    lacks_q = "q" in KINDS[kind].values and "q" not in has and "m" in has
    lacks_exposure = kind == "experience" and "exposure" not in has and "population" in has
    if kind == "population" or lacks_q or lacks_exposure or OLD_TERRITORY in has:
        frame, notes = series.complete(frame, meta.get("counted"))
        file.notes.extend(notes)
        if lacks_exposure and "exposure" in frame.columns:
            meta["exposure"] = "central"
    return frame


def _require(frame: pl.DataFrame, kind: str, block: Block, file: File) -> None:
    if frame.is_empty():
        raise no_ages(block.grid.place, "All its figures are missing.")
    missing = [name for name in KINDS[kind].keys + KINDS[kind].values if name not in frame.columns]
    if kind == "population" and not set(_SERIES) & set(frame.columns):
        missing.append(" or ".join(_SERIES))
    if missing:
        found = [name for name in frame.columns if name != LINE and (name != "sex" or frame["sex"].n_unique() > 1)]
        example = mapping(missing[0].split()[0], UNNAMED if UNNAMED in found else "COLUMN")
        raise TafelwerkError(
            f"{block.grid.place} has no column for {' and '.join(missing)}, which a table of kind {kind} needs. "
            f"Its columns are: {', '.join(found)[:1000]}. Name the right one with {example}."
        )


def _exposure_type(frame: pl.DataFrame, block: Block) -> str | None:
    header = next((fold(column.header) for column in block.columns if column.name == "exposure"), "")
    if "initial" in header:
        return "initial"
    if re.search("central|zentral|^ec$|^(person|life)years$|^personenjahre$", header) or block.official:
        return "central"
    return "central" if "initial_exposure" in frame.columns else None


def _arranged(frame: pl.DataFrame, kind: str) -> pl.DataFrame:
    first: Sequence[str] = ()
    if kind == "population":
        first = ("sex", "age", "year", *_SERIES)
    elif kind != "values":
        dimensions = (each.name for each in frame if each.dtype == pl.String)
        measures = [name for name in MEASURES if kind == "experience"]
        first = (*KINDS[kind].keys, "year", "policy_year", *dimensions, *measures, *KINDS[kind].values)
    else:
        first = ("sex",)
    names = dict.fromkeys(name for name in (*first, *frame.columns) if name in frame.columns and name != LINE)
    return pl.DataFrame([frame[name] for name in names])
