"""One file of aggregated figures: the rows that a source takes from it, validated."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import polars as pl

from tafelwerk.delivery import Delivery
from tafelwerk.errors import TafelwerkError, located, nearest, spans
from tafelwerk.readers.read import Reading, read
from tafelwerk.readers.tables.axes import DOUBTED_AGES
from tafelwerk.readers.vocabulary import RECORD_WORDS, fold
from tafelwerk.recipe.sources import TableSource
from tafelwerk.results import Verdict
from tafelwerk.tables import AGE_GROUPS, KINDS, MEASURES, OLDEST_AGE, Table
from tafelwerk.toolkit.classes import BLANK
from tafelwerk.toolkit.experience import refuse_swapped
from tafelwerk.toolkit.groups import OPEN_GROUP
from tafelwerk.toolkit.plausibility import JUDGED_KINDS, plausible, refuse_impossible
from tafelwerk.toolkit.rows import matching
from tafelwerk.toolkit.years import MIDDLE

FILE, LINE = "\0file", "\0line"
UNSTATED = "The file does not say which exposure it holds."
_COUNTS = (*MEASURES, "lives", "population", "m")
#: The kinds whose rows may hold groups of ages.
_GROUPED = ("experience", "population", "portfolio")
#: So many deaths may exceed their initial exposure by chance, at one age and in one of many classes at that age.
_THIN_AGE, _THIN_CLASS = 3, 9


@dataclass(frozen=True)
class Rows:
    """One file's rows, with the line of each."""

    frame: pl.DataFrame
    keys: tuple[str, ...]
    meta: dict[str, Any]
    notes: list[str]


def measures(frame: pl.DataFrame) -> set[str]:
    """The columns of experience that add up, with deaths by cause such as `deaths_accident`."""
    by_cause = ("deaths_", "amount_deaths_")
    return {c.name for c in frame if c.name in MEASURES or (c.name.startswith(by_cause) and c.dtype.is_numeric())}


def _columns(frame: pl.DataFrame, names: Sequence[str]) -> list[pl.Expr]:
    """By index, since Polars reads a name such as `^a.*$` as a pattern."""
    return [pl.nth(frame.columns.index(name)) for name in names]


def _faults(
    frame: pl.DataFrame, kind: str, keys: Sequence[str], meta: dict[str, Any]
) -> Iterator[tuple[str, pl.Series, str]]:
    """Each rule as its column, the rows that break it, and what to say."""
    if kind == "experience":
        frame = frame[:, [name for name in frame.columns if name in (*keys, *measures(frame))]]
    for column in (*keys, *KINDS[kind].values):
        yield column, frame[column].alias("").is_null(), "is blank. Fill it in, or leave such rows out with `where`"
    for series in frame:
        if series.dtype.is_float():
            yield series.name, ~series.is_finite(), "is not a finite number. Correct it"
        if series.name in (*_COUNTS, *measures(frame)) and series.dtype.is_numeric() and kind != "values":
            yield series.name, series < 0, "is negative. Correct it"
    if "age" in keys:
        yield "age", ~frame["age"].is_between(0, OLDEST_AGE), f"is not an age from 0 to {OLDEST_AGE}. Correct it"
    if kind == "trend_by_year":
        yield "year", frame["year"] % 1 != 0, "is not a whole year. Give the trend for each calendar year"
    if kind == "generation" and "policy_year" in keys and frame["policy_year"].dtype.is_integer():
        yield "policy_year", ~frame["policy_year"].is_between(1, OLDEST_AGE), "is no policy year. Count from 1"
    if "q" in frame.columns:
        yield "q", ~frame["q"].is_between(0, 1), "is not a probability. Correct it, or set `unit` if all have one"
    if kind in ("experience", "crude"):
        deaths, exposure = frame["deaths"], frame["exposure"]
        ages = frame.select(exposure=pl.col("exposure").sum().over("sex", "age"), rows=pl.len().over("sex", "age"))
        yield "deaths", (deaths > 0) & (ages["exposure"] == 0), "has no exposure. Correct one of them"
        thin = ages.select(pl.when(pl.col("rows") > 1).then(_THIN_CLASS).otherwise(_THIN_AGE)).to_series()
        yield "deaths", (deaths > thin) & (exposure == 0), "has no exposure. Correct one of them"
        if meta["exposure"] == "initial":
            complaint = 'exceeds the initial exposure. Correct it, or set exposure = "central" if that is what it is'
            yield "deaths", (deaths > exposure) & (deaths > thin), complaint


def _meta(spec: TableSource, found: dict[str, Any], assumed: str | None) -> dict[str, Any]:
    # A published table's middle year gives way to a year that the recipe states.
    meta = {k: v for k, v in found.items() if not (spec.year and found.get(MIDDLE) and k in ("year", MIDDLE))}
    for key in ("exposure", "year", "age_basis"):
        if (stated := getattr(spec, key)) is not None and meta.setdefault(key, stated) != stated:
            raise TafelwerkError(
                f"the recipe says {key} = {stated}, but the file says {meta[key]}. Correct the recipe."
            )
    if spec.kind == "crude" and meta.setdefault("exposure", "initial") != "initial":
        raise TafelwerkError('crude rates need initial exposure. Read the file with kind = "experience".')
    if spec.kind == "experience" and not meta.setdefault("exposure", assumed):
        raise TafelwerkError(
            'the file does not say which exposure it holds. Set exposure = "initial" (a death counts to the end of '
            'its year of age) or exposure = "central" (years lived).'
        )
    return meta


def _chosen(frame: pl.DataFrame, spec: TableSource) -> pl.DataFrame:
    """The rows that `where` names. An empty cell of a further column is a class of its own."""
    own = {"sex", "age", "year", "policy_year", *AGE_GROUPS, *measures(frame)}
    further = [c for c in frame if spec.kind == "experience" or (c.name in spec.keys and c.dtype == pl.String)]
    classes = [c.name for c in further if c.name not in own and c.alias("").has_nulls()]
    for name, column in zip(classes, _columns(frame, classes), strict=True):
        if name in spec.where and not isinstance(spec.where[name], str | list):
            frame = frame.filter(column.is_not_null())
        elif name in (*spec.keys, *spec.where):
            frame = frame.with_columns(column.cast(pl.String).fill_null(BLANK))
    return frame.filter(matching(frame, spec.where))


def _apart(
    frame: pl.DataFrame, kind: str, keys: Sequence[str], meta: dict[str, Any]
) -> tuple[pl.DataFrame, pl.DataFrame]:
    """The rows to keep, and the open groups that cannot be: in a table of rates, or beside the ages that they hold."""
    is_open = frame["open_age"].fill_null(False)
    series = _columns(frame, [key for key in keys if key != "age"]) or [pl.lit(0)]
    top = pl.when(~pl.col("open_age")).then("age").max().over(series)
    lowest = pl.when("open_age").then("age").min().over(series)
    sound = frame.select((pl.col("age") > top) & (pl.col("age") == lowest)).to_series().fill_null(False)
    if kind in _GROUPED:
        for _, broken, _ in _faults(frame, kind, keys, meta):
            sound &= ~broken.fill_null(False)
    left_out = is_open & (~sound | (kind not in _GROUPED))
    return frame.filter(~left_out), frame.filter(left_out).with_columns(sound=sound.filter(left_out))


def _is_class(column: pl.Series) -> bool:
    """Other figures, such as expected deaths, are none, and neither is a row's number."""
    numbering = column.dtype.is_integer() and len(column) > 5 and (column.diff() == 1).all()
    return not (column.dtype.is_float() or numbering) and column.n_unique() > 1


def _summed(frame: pl.DataFrame, keys: Sequence[str], notes: list[str]) -> pl.DataFrame:
    """Experience without the columns that the source does not keep. Rows that differ only in those are added up."""
    cell = [*keys, *(name for name in AGE_GROUPS if name in frame.columns)]
    figures = measures(frame)
    unused = [name for name in frame.columns if name not in (*cell, *figures, LINE)]
    classes = [name for name in unused if _is_class(frame[name].alias(""))]
    kept = [name for name in frame.columns if name not in unused]
    if unused:
        notes.append(f"Columns not used: {', '.join(unused)}.")
    if not classes or frame[:, cell].is_unique().all():
        return frame[:, kept]
    if (twice := frame[:, cell + classes].is_duplicated()).any():
        # The same row twice is a repeat, which the source refuses by its lines.
        rows = frame.filter(twice)
        first = rows[:, cell + classes].hash_rows()
        return rows.filter(first == first[0])[:, kept]
    by = _columns(frame, cell)
    if cause := next((name for name in classes if RECORD_WORDS.get(fold(name)) == "cause"), None):
        others = _columns(frame, [name for name in classes if name != cause])
        if frame.select(pl.col("exposure").n_unique().over(by + others) == 1).to_series().all():
            raise TafelwerkError(
                f"the exposure is repeated for each '{cause}', so a sum would count it several times. Choose one with "
                "`where`, or give each cause a column such as deaths_accident beside all deaths."
            )
    notes.append(f"Summed over {', '.join(classes)}; `keys` keeps a column.")
    # In order, so that the sums are the same in every run; and blank if a part is.
    sums = [
        pl.when(~column.has_nulls()).then(column.cum_sum().last())
        for column in _columns(frame, [name for name in kept if name in figures])
    ]
    return frame.group_by(by, maintain_order=True).agg(*sums, pl.col(LINE).first())[:, kept]


def _repeats(frame: pl.DataFrame, keys: Sequence[str]) -> bool:
    return frame[:, list(dict.fromkeys(keys))].is_duplicated().any()


def plausible_as_read(table: Table, notes: Sequence[str]) -> Verdict:
    return Verdict(False, DOUBTED_AGES) if DOUBTED_AGES in notes else plausible(table)


def doubt_about(reading: Reading, name: str) -> str | None:
    """What the check `plausible` says of a file as it was read. Rates that no table could have are refused."""
    frame = reading.frame
    if reading.kind not in JUDGED_KINDS:
        return None
    keys = tuple(c.name for c in frame if c.name in (*KINDS[reading.kind].keys, "year") or c.dtype == pl.String)
    with located(name):
        refuse_impossible(reading.kind, frame, keys)
    verdict = plausible_as_read(Table(reading.kind, frame, keys), reading.notes)
    ages = frame["age"].unique().sort()
    if verdict.passed and "age_width" not in frame.columns and len(ages) > 3 and (ages.diff() >= 5).all():
        return "The ages rise in steps of 5 or more. If the rates are for whole groups, they are no yearly rates."
    return None if verdict.passed else verdict.message


def read_rows(delivery: Delivery, spec: TableSource, exposure: str | None = None) -> Rows:
    """`exposure` is assumed where neither the file nor the source says which it is."""
    reading = read(delivery.path, spec, kind=spec.kind, name=delivery.name, kept=[*spec.keys, *spec.where])
    notes, found = list(reading.notes), dict(reading.meta)
    frame = reading.frame.with_columns(pl.Series(LINE, reading.lines, pl.Int64))
    with located(delivery.name):
        frame = _chosen(frame, spec)
        if absent := [key for key in spec.keys if key not in frame.columns]:
            raise TafelwerkError(
                f"`keys` names '{absent[0]}', which is missing. {nearest(absent[0], reading.frame.columns)}"
            )
        keys = (*KINDS[spec.kind].keys, *spec.keys)
        if spec.kind == "experience":
            keys += tuple(key for key in ("year", "policy_year") if key in frame.columns)
        elif spec.kind == "generation" and "policy_year" in frame.columns and _repeats(frame, keys):
            keys += ("policy_year",)
        elif spec.kind == "values":
            keys = (*(["sex"] if "sex" in frame.columns else []), *keys)
        elif "year" in frame.columns and "year" not in keys and frame["year"].n_unique() == 1:
            found["year"], frame = frame["year"][0], frame.drop("year")
        elif "year" in frame.columns and spec.kind == "trend":
            keys += ("year",)
        keys, meta = tuple(dict.fromkeys(keys)), _meta(spec, found, exposure)
        if exposure and "exposure" not in found:
            notes.append(UNSTATED)
        if "open_age" in frame.columns:
            frame, left_out = _apart(frame, spec.kind, keys, meta)
            if left_out.height:
                notes.append(f"Left out the open age group from {spans(left_out['age'])}.")
            if spec.kind in ("period", "generation") and "m" in frame.columns:
                closing = left_out.filter("sound", pl.col("m") > 0)[:, [*keys, "m"]].to_dicts()
                meta |= {OPEN_GROUP: closing} if closing else {}
            frame = frame if frame["open_age"].any() else frame.drop("open_age")
        if frame.is_empty():
            raise TafelwerkError("it has no rows of data.")
        if spec.kind in ("experience", "crude", "population"):
            refuse_swapped(frame, "name each with `columns` (--map)")
        refuse_impossible(spec.kind, frame.drop(LINE), keys)

    for column, broken, complaint in _faults(frame, spec.kind, keys, meta):
        if (rows := frame.filter(broken.fill_null(False))).height:
            value = rows[column][0]
            shown = column if value is None else f"{column} = {value:.10g}"
            more = f" The same goes for line {spans(rows[LINE][1:20])}." if rows.height > 1 else ""
            raise TafelwerkError(f"{delivery.name}, line {rows[LINE][0]}: {shown} {complaint}.{more}")
    if spec.kind == "experience":
        with located(delivery.name):
            frame = _summed(frame, keys, notes)
    return Rows(frame.with_columns(pl.lit(delivery.name).alias(FILE)), keys, meta, notes)
