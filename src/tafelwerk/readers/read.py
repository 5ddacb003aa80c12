"""A file as users bring it, as a tidy frame."""

import re
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any

import polars as pl

from tafelwerk.errors import TafelwerkError, located, nearest
from tafelwerk.readers.dispatch import read_blocks
from tafelwerk.readers.files.file import File
from tafelwerk.readers.options import ReadOptions, mapping, setting
from tafelwerk.readers.reading import Reading
from tafelwerk.readers.records import statistical
from tafelwerk.readers.records.frame import read_records, read_statistical
from tafelwerk.readers.table_options import for_tables
from tafelwerk.readers.tables import axes, cures, figures, groups, series, titles
from tafelwerk.readers.tables.blocks import KEYS, SERIES, UNNAMED, Block, no_ages
from tafelwerk.readers.tables.tidy import LINE, OLD_TERRITORY, tidy
from tafelwerk.readers.vocabulary import fold
from tafelwerk.tables import AGE_GROUPS, KINDS, MEASURES, SEXES

__all__ = ["Reading", "read"]

_DEFAULTS = ReadOptions()
_PLAIN = "\n\n"
#: The first kind whose columns a table has is its kind.
_SIGNATURES = (
    ("population", {"year", "age", "population"}),
    ("population", {"year", "age", "m"}),
    ("population", {"year", "age", "q"}),
    ("crude", {"age", "exposure", "deaths", "q"}),
    *((kind, {*KINDS[kind].keys, *KINDS[kind].values}) for kind in ("experience", "stocks", "select", "generation")),
    *((kind, {*KINDS[kind].keys, *KINDS[kind].values}) for kind in ("period", "trend", "margin", "age_shift")),
    ("select", {"policy_year", "age", "m"}),
    ("generation", {"birth_year", "age", "m"}),
    ("period", {"age", "m"}),
    ("portfolio", {"age", "lives"}),
)


def read(
    path: Path | str,
    options: ReadOptions = _DEFAULTS,
    *,
    kind: str | None = None,
    name: str | None = None,
    kept: Collection[str] = (),
) -> Reading:
    """Read a file as a table of the given kind, or of the kind that its columns suggest.

    `name` is what messages call the file, and `kept` are headers that the caller uses as they are. Rows keep the
    file's order.
    """
    if kind is not None and kind not in (*KINDS, "policies"):
        raise TafelwerkError(f"'{kind}' is no kind of table. {nearest(kind, [*KINDS, 'policies'])}")
    if kind in (None, "policies") and statistical.recognise(Path(path)):
        return read_statistical(Path(path), name or str(path), options)
    file = File(Path(path), name or str(path), options, kept=kept)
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
    frame = _joined([_meant(block, file, kind) for block in blocks], file)
    meta = {key: value for block in blocks for key, value in block.meta.items() if key != "kind"}
    if kind != "values":
        header = next((c.header for c in blocks[0].columns if c.name in ("age", "entry_age") and c.called), "age")
        frame = groups.with_widths(frame, file, kind, header)
    kind = kind or _kind(frame, blocks[0], file)
    frame = _with_sex(frame, file, kind)
    if "exposure" in frame.columns and (stated := _exposure_type(frame, blocks, file, kind)):
        meta["exposure"] = stated
    if kind != "values":
        frame = _completed(groups.checked(frame, file, kind), kind, meta, file)
        _require(frame, kind, blocks[0], file)
    if kind == "trend_by_year":
        frame = figures.with_years_from(frame, blocks[0], file)
    elif for_tables(options).trend_year:
        raise TafelwerkError(f"{file.name}: `trend_year` goes with {setting('kind', 'trend_by_year')}. Set that too.")
    if kind == "select":
        axes.refuse_holes(frame, file.name)
    if "open_age" in frame.columns:
        frame = frame.with_columns(frame["open_age"].fill_null(False))
        frame = frame if frame["open_age"].any() else frame.drop("open_age")
    return Reading(kind, _arranged(frame, kind), frame[LINE].to_list(), meta, tuple(file.notes))


def _meant(block: Block, file: File, kind: str | None) -> pl.DataFrame:
    """A block's rows, on the axes and in the figures that all tables here have."""
    for column in block.columns:
        # Polars would take such a name for a pattern.
        column.name = _PLAIN + column.name if column.name[:1] + column.name[-1:] == "^$" else column.name
    if kind == "values":
        return tidy(block, file, kind)
    titles.settle_years(block, file, kind)
    titles.settle_figures(block, file, kind)
    frame = figures.with_rates(axes.with_select_axes(tidy(block, file, kind), block, file), block, file)
    return _as_rates(frame, block, file) if UNNAMED in frame.columns and kind is None else frame


def _joined(frames: list[pl.DataFrame], file: File) -> pl.DataFrame:
    """Sheets one below the other; or, where some hold the deaths and others the exposure, side by side."""
    deaths = [frame for frame in frames if "deaths" in frame.columns]
    others = [frame for frame in frames if "deaths" not in frame.columns]
    if not deaths or not others or not all({"exposure", "population"} & set(frame.columns) for frame in others):
        return pl.concat(frames, how="diagonal_relaxed")
    left, right = (pl.concat(part, how="diagonal_relaxed") for part in (deaths, others))
    keys = [key for key in (*KEYS, *AGE_GROUPS) if key in left.columns or key in right.columns]
    if unshared := [key for key in keys if key not in left.columns or key not in right.columns]:
        raise TafelwerkError(f"{file.name}: only one of deaths and exposure goes by {unshared[0]}. Lay both out alike.")
    both = left.join(right, keys, how="full", coalesce=True, nulls_equal=True, maintain_order="left_right")
    return both.with_columns(pl.coalesce(LINE, f"{LINE}_right")).drop(f"{LINE}_right")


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
    if {"q", "F"} & set(frame.columns):
        return frame
    if re.search(r"(?i)forces? (of mortality|de mortalit)|sterb(e|lichkeits)intensit", " ".join(block.titles)):
        raise TafelwerkError(
            f"{file.name} holds forces of mortality by its title. If each holds for a whole year of age or its middle, "
            f"set {mapping('m', UNNAMED)}. If the figures are probabilities all the same, set {mapping('q', UNNAMED)}."
        )
    if not block.official and frame[UNNAMED].is_between(0, 1).all():
        file.note(f"The file does not name its figures; read as q. For central rates, set {mapping('m', UNNAMED)}.")
        return frame.rename({UNNAMED: "q"})
    file.note(f"The file does not name its figures. {cures.for_unnamed(frame)}")
    return frame


def _kind(frame: pl.DataFrame, block: Block, file: File) -> str:
    columns = {*frame.columns, "sex"}
    if block.official and "year" in columns and columns & set(SERIES):
        return "population"
    if "age_width" in columns and {"deaths", "exposure"} <= columns:
        columns -= {"q"}
    if {"birth_year", "policy_year", "age", "q"} <= columns and frame["birth_year"].n_unique() > 1:
        return "generation"
    if kind := next((kind for kind, needed in _SIGNATURES if needed <= columns), None):
        return kind
    headers = ", ".join(dict.fromkeys(column.header for column in block.columns))[:500]
    if not {"age", "birth_year"} & columns:
        by_duration = "policy_year" in columns and bool({"q", "m", "deaths"} & columns)
        if by_duration or not any(c.name in KEYS or fold(c.header).endswith("age") for c in block.columns):
            raise no_ages(
                block.grid.place,
                f"Its columns are: {headers}. {cures.for_ages(block)} For policy records, name birth_date and "
                f"entry_date that way. To read it as it is, set {setting('kind', 'values')}.",
            )
        file.note("The file holds no mortality data by age.")
    elif UNNAMED not in columns:
        file.note(
            f"No column is known to hold rates, or exposure and deaths. Name the column. {cures.as_rates('COLUMN')}"
        )
    return "values"


def _completed(frame: pl.DataFrame, kind: str, meta: dict[str, Any], file: File) -> pl.DataFrame:
    has = set(frame.columns)
    lacks_q = "q" in KINDS[kind].values and "q" not in has and "m" in has
    lacks_exposure = kind == "experience" and "exposure" not in has and "population" in has
    if kind == "population" or lacks_q or lacks_exposure or OLD_TERRITORY in has:
        initial = (meta.get("exposure") or for_tables(file.options).exposure) == "initial"
        with located(file.name):
            frame, notes = series.complete(frame, meta.get("counted"), initial)
        file.notes.extend(notes)
        if lacks_exposure and "exposure" in frame.columns:
            meta["exposure"] = "central"
    return frame


def _require(frame: pl.DataFrame, kind: str, block: Block, file: File) -> None:
    if frame.is_empty():
        raise no_ages(block.grid.place, "All its figures are missing.")
    missing = [name for name in KINDS[kind].keys + KINDS[kind].values if name not in frame.columns]
    if kind == "population" and not set(SERIES) & set(frame.columns):
        missing.append(" or ".join(SERIES))
    if missing:
        found = [name for name in frame.columns if name != LINE and (name != "sex" or frame["sex"].n_unique() > 1)]
        fits = next((other for other, needed in _SIGNATURES if needed <= set(frame.columns)), None)
        cure = cures.for_missing(missing, frame, kind, fits, block)
        raise TafelwerkError(
            f"{block.grid.place} has no column for {' and '.join(missing)}, which a table of kind {kind} needs. "
            f"Its columns are: {', '.join(found)[:1000]}. {cure}"
        )


def _exposure_type(frame: pl.DataFrame, blocks: Sequence[Block], file: File, kind: str) -> str | None:
    """What the header, the sheet or the option says. A series holds central exposure unless they say otherwise."""
    block, column = next(((b, c) for b in blocks for c in b.columns if c.name == "exposure"), (blocks[0], None))
    header = fold(" ".join([*block.titles, block.grid.sheet]) if column and column.called == UNNAMED else "")
    header = header or fold(column.header if column else "")
    found = "initial" if "initial" in header else None
    central = re.search("central|zentral|^ec$|^(person|life)years$|^personenjahre$", header)
    if not found and (central or block.official or "initial_exposure" in frame.columns):
        found = "central"
    given = for_tables(file.options).exposure
    if given and found and given != found:
        raise TafelwerkError(f"{file.name} says that its exposure is {found}. Leave out {setting('exposure', given)}.")
    return given or (None if (kind, found) == ("population", "central") else found)


def _arranged(frame: pl.DataFrame, kind: str) -> pl.DataFrame:
    first: Sequence[str] = ()
    if kind == "population":
        first = ("sex", "age", "age_width", "year", *SERIES)
    elif kind != "values":
        dimensions = (each.name for each in frame if each.dtype == pl.String)
        measures = [name for name in MEASURES if kind == "experience"]
        first = (*KINDS[kind].keys, "age_width", "year", "policy_year", *dimensions, *measures, *KINDS[kind].values)
    else:
        first = ("sex",)
    names = dict.fromkeys(name for name in (*first, *frame.columns) if name in frame.columns and name != LINE)
    return pl.DataFrame([frame[name].alias(name.removeprefix(_PLAIN)) for name in names])
