"""Groups of ages. `age` is a group's first age, `age_width` the number of its ages, and `open_age` marks the last."""

import polars as pl

from tafelwerk.errors import TafelwerkError, spans
from tafelwerk.readers.cells.labels import widths_of
from tafelwerk.readers.files.file import File
from tafelwerk.readers.options import setting
from tafelwerk.readers.tables.bounds import bounds_of
from tafelwerk.readers.tables.tidy import LINE
from tafelwerk.tables import AGE_GROUPS, MEASURES

_COUNTS = {"deaths", "exposure", "population", "lives"}
#: A group of more than ten ages that reaches this age has no end but a nominal one, such as 120 or 999.
_NOMINAL_END = 110


def with_widths(frame: pl.DataFrame, file: File, kind: str | None, header: str) -> pl.DataFrame:
    """The frame with `age_width`, if rows hold several ages by their labels, `header`, steps or an option."""
    if "age" not in frame.columns:
        return frame
    is_open = frame["open_age"].fill_null(False) if "open_age" in frame.columns else frame["age"].is_null() & False
    if "last_age" in frame.columns:
        is_open |= frame["last_age"].is_null() & (frame["age"] == frame["age"].max())
        widths = widths_of(frame.filter(~is_open)["age", "last_age"].drop_nulls().unique().rows())
        found = [widths.get(bounds) for bounds in frame["age", "last_age"].iter_rows()]
        frame = frame.with_columns(age_width=pl.Series(found, dtype=pl.Int64), open_age=is_open).drop("last_age")
    elif "age_width" not in frame.columns:
        frame = _bounded(frame, is_open, file, kind, header)
    if "age_width" not in frame.columns:
        return frame
    if (endless := ((frame["age_width"] > 10) & (frame["age"] + frame["age_width"] > _NOMINAL_END) & ~is_open)).any():
        file.note(f"Read the group from {spans(frame['age'].filter(endless))} as open, since it outlasts all lives.")
        is_open |= endless.fill_null(False)
        frame = frame.with_columns(open_age=is_open)
    frame = frame.with_columns(age_width=pl.when(~is_open).then(pl.col("age_width").fill_null(1).cast(pl.Int64)))
    if (backwards := frame.filter(pl.col("age_width") < 1)).height:
        raise TafelwerkError(f"{file.name}, line {backwards[LINE][0]}: the group ends before it starts. Correct it.")
    if not (frame["age_width"] > 1).any():
        return frame.drop("age_width")
    file.note("The ages come in groups: `age` is a group's first, and `age_width` counts them.")
    return frame


def _bounded(frame: pl.DataFrame, is_open: pl.Series, file: File, kind: str | None, header: str) -> pl.DataFrame:
    """The frame with each group's first age and width, where one age names the group."""
    ages = frame["age"].drop_nulls().unique().sort().to_list()
    # Lives at every fifth age may be model points, and `expose` writes single ages however few they are.
    counted = bool({"deaths", "exposure", "population"} & set(frame.columns)) and kind != "portfolio"
    abridged = ages[:4] == [0, 1, 5, 10] and "q" in frame.columns
    if not (bounds := bounds_of(ages, header, file, (counted or abridged) and "days" not in frame.columns)):
        return frame
    firsts, widths = ({age: pair[i] for age, pair in bounds.items()} for i in (0, 1))
    return frame.with_columns(
        # 85+ names its first age, however the other groups are named.
        age=pl.when(is_open).then("age").otherwise(pl.col("age").replace_strict(firsts, return_dtype=pl.Int64)),
        age_width=pl.col("age").replace_strict(widths, return_dtype=pl.Int64),
    )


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
