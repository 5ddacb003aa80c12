"""Groups of ages. `age` is a group's first age, `age_width` the number of its ages, and `open_age` marks the last."""

import itertools

import polars as pl

from tafelwerk.errors import TafelwerkError, spans
from tafelwerk.readers.cells.labels import widths_of
from tafelwerk.readers.files.file import File
from tafelwerk.readers.options import setting
from tafelwerk.readers.table_options import for_tables
from tafelwerk.readers.tables.tidy import LINE
from tafelwerk.tables import AGE_GROUPS, MEASURES

_COUNTS = {"deaths", "exposure", "population", "lives"}


def with_widths(frame: pl.DataFrame, file: File, kind: str | None) -> pl.DataFrame:
    """The frame with `age_width`, if rows hold several ages by their labels, the option or the step of the ages."""
    if "age" not in frame.columns:
        return frame
    is_open = frame["open_age"].fill_null(False) if "open_age" in frame.columns else frame["age"].is_null() & False
    given = for_tables(file.options).age_width
    if "last_age" in frame.columns:
        is_open |= frame["last_age"].is_null() & (frame["age"] == frame["age"].max())
        widths = widths_of(frame.filter(~is_open)["age", "last_age"].drop_nulls().unique().rows())
        found = [widths.get(bounds) for bounds in frame["age", "last_age"].iter_rows()]
        frame = frame.with_columns(age_width=pl.Series(found, dtype=pl.Int64), open_age=is_open).drop("last_age")
    elif "age_width" not in frame.columns and given != 1:
        bounds = frame["age"].drop_nulls().unique().sort().to_list()
        # Lives at every fifth age may be model points, and `expose` writes single ages however few they are.
        counted = {"deaths", "exposure", "population"} & set(frame.columns) and kind != "portfolio"
        abridged = bounds[:4] == [0, 1, 5, 10] and "q" in frame.columns
        if width := given or ((counted or abridged) and "days" not in frame.columns and _step(bounds, file)):
            steps = {low: min(high - low, width) for low, high in itertools.pairwise([*bounds, 1000])}
            frame = frame.with_columns(age_width=frame["age"].replace_strict(steps, return_dtype=pl.Int64))
    if "age_width" not in frame.columns:
        return frame
    frame = frame.with_columns(age_width=pl.when(~is_open).then(pl.col("age_width").fill_null(1).cast(pl.Int64)))
    if (backwards := frame.filter(pl.col("age_width") < 1)).height:
        raise TafelwerkError(f"{file.name}, line {backwards[LINE][0]}: the group ends before it starts. Correct it.")
    if not (frame["age_width"] > 1).any():
        return frame.drop("age_width")
    file.note("The ages come in groups: `age` is a group's first, and `age_width` counts them.")
    return frame


def _step(ages: list[int], file: File) -> int | None:
    """The width of groups that are named by their first ages, such as 0, 1, 5, 10, 15."""
    steps = [high - low for low, high in itertools.pairwise(ages)]
    regular = steps[2:] if len(steps) > 4 else steps
    if len(regular) < 3 or any(step % 5 for step in regular):
        return None
    width, single = regular[0], f"If they are single ages, set {setting('age_width', 1)}."
    if len(set(regular)) > 1 or max(steps) > width:
        raise TafelwerkError(
            f"{file.name} has the ages {spans(ages)}, which look like groups of uneven width or with a gap. Write "
            f"each group's bounds, as in 20-24. {single}"
        )
    if ages[-1] % 5 in (2, 3):
        file.note(f"Took each age as the middle of its group. If it is the first, set {setting('age_width', width)}.")
        return None
    file.note(
        f"The ages rise in steps of {width}, so each is taken as the first of a group, the last one as "
        f"{ages[-1]}-{ages[-1] + width - 1}; an open group is written {ages[-1]}+. {single}"
    )
    return width


def checked(frame: pl.DataFrame, file: File, kind: str) -> pl.DataFrame:
    """Groups must hold counts or central rates, and follow each other without overlap or gap."""
    if "age_width" not in frame.columns:
        return frame
    grouped = (frame["age_width"] > 1).fill_null(False)
    if kind not in ("experience", "population", "portfolio") or not {*_COUNTS, "m"} & set(frame.columns):
        row = frame.filter(grouped).row(0, named=True)
        raise TafelwerkError(
            f"{file.name}, line {row[LINE]}: '{_label(row)}' is a group of several ages, and a table of kind {kind} "
            "has a rate for each single age. Give deaths and exposure, which `graduate` and `ungroup` spread over "
            f"the ages. To see the figures, set {setting('kind', 'values')}."
        )
    _refuse_overlaps(frame, file)
    if "q" in frame.columns:
        file.note("Left out q for the groups, since it is no probability for one year of age.")
        frame = frame.with_columns(q=pl.when(~grouped).then("q"))
    return frame


def _label(row: dict[str, int]) -> str:
    age, width = row["age"], row["age_width"]
    return f"{age}+" if width is None else f"{age}-{age + width - 1}" if width > 1 else str(age)


def _refuse_overlaps(frame: pl.DataFrame, file: File) -> None:
    own = {"age", LINE, *AGE_GROUPS, *MEASURES, *_COUNTS}
    keys = [c.name for c in frame if c.name in ("year", "policy_year") or (c.dtype == pl.String and c.name not in own)]
    series = pl.struct(pl.nth(frame.columns.index(key)) for key in keys).hash() if keys else pl.lit(0)
    rows = frame.select("age", "age_width", LINE, series=series).drop_nulls("age")
    rows = rows.unique(["series", "age", "age_width"], keep="first").sort("series", "age", LINE)
    end = pl.col("age") + pl.col("age_width").fill_null(1000)
    rows = rows.with_columns(end=end, overlaps=pl.col("age") < end.shift().over("series"))
    if rows["overlaps"].any():
        first, second = rows.slice(rows["overlaps"].arg_true()[0] - 1, 2).to_dicts()
        raise TafelwerkError(
            f"{file.name}, line {second[LINE]}: the ages {_label(second)} overlap with {_label(first)} of line "
            f"{first[LINE]}. Keep each age in one group."
        )
    bounds = rows["age", "end"].unique().rows()
    held = {age for low, high in bounds for age in range(low, high)}
    if missing := set(range(min(held), max(held))) - held:
        after = rows.filter(pl.col("age") > min(missing)).sort("age", LINE)[LINE][0]
        raise TafelwerkError(
            f"{file.name}, line {after}: the groups leave a gap at age {spans(missing)}. Add its row, with 0 if "
            "nobody was observed."
        )
