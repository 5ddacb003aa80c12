"""A population series, completed with what follows from the figures it has."""

import polars as pl

from tafelwerk.db import query
from tafelwerk.errors import TafelwerkError, spans
from tafelwerk.readers.tables.blocks import KEYS
from tafelwerk.readers.tables.tidy import FIGURES, LINE, OLD_TERRITORY


def complete(frame: pl.DataFrame, counted: str | None, initial: bool = False) -> tuple[pl.DataFrame, list[str]]:
    """The frame with exposure, m and q where they are missing and can be derived, and a note on each.

    `counted` is the day of the population counts: year_start, mid_year or year_end. `initial` says
    that the exposure is.
    """
    notes = []
    counts = frame
    if OLD_TERRITORY in frame.columns:
        old = frame[OLD_TERRITORY].fill_null(False)
        notes.append("Where the territory changed, the count marked - closes the year before and + opens the year.")
        counts, frame = frame.sort(OLD_TERRITORY, descending=True, maintain_order=True), frame.filter(~old)
        frame = frame.drop(OLD_TERRITORY)
    has = set(frame.columns)
    derive = []
    if "exposure" not in has and {"population", "year", "age"} <= has:
        if counted and initial:
            raise TafelwerkError("a mean population is central exposure. Leave out `exposure`.")
        if counted:
            derive.append("exposure")
        else:
            notes.append("No exposure is derived, since the years do not give the day of the count (31.12.2020).")
    observed = {"deaths", "exposure"} <= has | set(derive)
    if "m" not in has and (observed or "q" in has):
        derive.append("m")
    if "q" not in has and "m" in has | set(derive):
        derive.append("q")
    if not derive:
        return frame, notes

    # SQL sees the figures and one number for each series, so that users' column names stay out of it.
    others = [name for name in frame.columns if name not in FIGURES | {LINE, "year", "age", "open_age"}]
    others = [name for name in others if frame[name].dtype == pl.String or name in KEYS]
    numbers: dict[tuple[object, ...], int] = {}

    def plain(table: pl.DataFrame) -> pl.DataFrame:
        kept = [
            table[name]
            for name in ("year", "age", "open_age", "population", "exposure", "deaths", "m", "q")
            if name in has
        ]
        if "exposure" in derive:
            keys = zip(*(table[name] for name in others), strict=True)
            kept.append(pl.Series("series", [numbers.setdefault(key, len(numbers)) for key in keys], pl.Int64))
        return pl.DataFrame(kept).with_row_index("position")

    frames = {"figures": plain(frame)}
    if "exposure" in derive:
        cell = [name for name in ("series", "year", "age", "open_age") if name in frames["figures"].columns]
        frames["counts"] = plain(counts).unique(cell, keep="first")
    open_age = "open_age" if "open_age" in has else "FALSE"
    initial = initial and observed and "m" in derive
    facts = {"counted": counted, "observed": observed, "initial": initial, "open_age": open_age}
    result = query("read/series", frames, derive=derive, **facts)
    if "q" in derive and "age_width" in has:
        result = result.with_columns(q=pl.when(frame["age_width"] == 1).then("q"))
    how = {
        "exposure": "exposure as the year's mean population",
        "m": "m = deaths / exposure" if observed else "m = -ln(1 - q)",
        "q": "q = 1 - exp(-m)",
    }
    if initial:
        how |= {"m": "m = -ln(1 - deaths / initial exposure)", "q": "q = deaths / initial exposure"}
    notes.append(f"Derived {', '.join(how[name] for name in derive)}.")
    if result["is_break"].any():
        years = spans(result.filter("is_break")["year"])
        notes.append(f"No exposure for {years}: the population changes by more than a tenth, as with a new territory.")
    return frame.with_columns(result[name] for name in derive), notes
