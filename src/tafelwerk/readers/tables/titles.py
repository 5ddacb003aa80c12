"""What the headers leave open, settled by the title, the options or the kind asked for."""

import re

from tafelwerk.errors import TafelwerkError
from tafelwerk.readers.files.file import File
from tafelwerk.readers.files.grid import quoted, text_of
from tafelwerk.readers.options import mapping, setting
from tafelwerk.readers.publishers import offices
from tafelwerk.readers.table_options import for_tables
from tafelwerk.readers.tables.blocks import SERIES, UNNAMED, Block
from tafelwerk.readers.tables.cures import as_rates
from tafelwerk.readers.vocabulary import measure_in, speaks_of_cohorts, split_unit
from tafelwerk.tables import KINDS, TRENDS

_SURVIVORS = re.compile(r"(?i)surviv|überlebende|\bl[ _(]?x\b")
_IMPROVEMENT = re.compile(r"(?i)improvement|\bscale\b|verbesserung|amélioration")
_CALENDAR = re.compile(r"(?i)calendar|kalender|civile")
#: Deaths over these are a central rate.
_PER_HEAD = re.compile(
    r"(?i)000 (?:der |of the |mid-year )?(?:einw|bevölkerung|personenjahre|inhabitants|population|residents"
    r"|(?:person|life)[ -]years|habitants|personnes[ -]années)"
)


def settle_years(block: Block, file: File, kind: str | None) -> None:
    """Tell years of birth from calendar years."""
    names, axis = {column.name for column in block.columns}, for_tables(file.options).year_axis
    if "birth_year" in names or axis == "calendar":
        return
    titled = offices.is_by_cohort(block)
    # What stands over the years themselves counts for more than the title.
    headed = any(map(speaks_of_cohorts, [*block.captions, *(c.header for c in block.columns if "year" in c.fixed)]))
    across = headed or (titled and not any(map(_CALENDAR.search, block.captions)))
    for column in block.columns:
        if "year" in column.fixed and (axis or across or kind == "generation"):
            file.note("The years in the header are years of birth.")
            column.fixed = {("birth_year" if key == "year" else key): label for key, label in column.fixed.items()}
        elif column.name == "year" and (axis or (titled and kind == "generation")):
            file.note(f"Read '{column.header}' as years of birth.")
            column.name = "birth_year"
        elif (
            column.name == "year"
            and titled
            and not (block.official or "deaths" in names or "year" in file.options.columns)
        ):
            raise TafelwerkError(
                f"{block.grid.place}: the title speaks of cohorts, but '{column.header}' does not say which years it "
                f"holds. Set {setting('year_axis', 'birth')} or {setting('year_axis', 'calendar')}."
            )


def _count_down(block: Block) -> bool:
    """Whether the unnamed figures start at a radix, since a title may also speak of survivors' pensions."""
    starts = [text_of(column.cells[0]) for column in block.columns if column.name == UNNAMED]
    return all(re.fullmatch(r"1[0 .,']+", text) for text in starts)


def _rates_by_title(block: Block, file: File) -> None:
    """Under "Deaths per 1,000" stand rates with a unit, and no deaths."""
    texts = [*block.titles, *block.captions, block.grid.sheet]
    stated = next((text for text in texts if split_unit(text)[1]), "")
    columns = [column for column in block.columns if column.fixed and UNNAMED in (column.name, column.called)]
    if not stated or block.official:
        return
    if {column.name for column in block.columns} & set(SERIES) == {"deaths"} and "deaths" not in file.options.columns:
        raise _no_counts(block, stated, block.meant.get("deaths", "deaths"))
    bare = [split_unit(text)[0] for text in texts]
    measure, per_head = measure_in(" ".join(bare)), _PER_HEAD.search(stated)
    if measure != "deaths" and not (per_head and measure in (None, "population")):
        return
    for column in columns:
        if column.name == UNNAMED and not per_head:
            raise _no_counts(block, stated, UNNAMED)
        if column.name == UNNAMED:
            file.note(f"By {quoted(stated)} the figures are central rates m.")
            column.name, column.called = "m", UNNAMED
        if column.name in ("m", "q"):
            column.unit = column.unit or split_unit(stated)[1]


def _no_counts(block: Block, title: str, header: str) -> TafelwerkError:
    return TafelwerkError(
        f"{block.grid.place}: by {quoted(title)} the figures are rates. {as_rates(header)} If they are counts all the "
        f"same, set {mapping('deaths', header)}."
    )


def settle_figures(block: Block, file: File, kind: str | None) -> None:
    """Name what the headers leave open, from the kind asked for, the title or the sheet's name."""
    names = {column.name for column in block.columns}
    renamed = {}
    if "initial_exposure" in names and "exposure" not in names:
        renamed["initial_exposure"] = "exposure"
    if kind == "portfolio" and "population" in names and "lives" not in names:
        renamed["population"] = "lives"
    if kind == "population" and "lives" in names and not names & set(SERIES):
        renamed["lives"] = "population"
    wanted = KINDS[kind].values if kind else ()
    _rates_by_title(block, file)
    if not block.official and any(column.name == UNNAMED and column.fixed for column in block.columns):
        title = " ".join(block.titles)
        titled = measure_in(title) or measure_in(block.grid.sheet) or measure_in(" ".join(block.captions[:1]))
        if not titled and kind in (None, *TRENDS) and _IMPROVEMENT.search(title):
            # "Projected with scale AA" heads rates of death.
            titled = "improvement" if kind or not re.search(r"(?i)\b(with|using|projected|mit|avec)\b", title) else None
        if not titled and _SURVIVORS.search(title) and _count_down(block):
            titled = "survivors"
        if (measure := titled or (wanted[0] if len(wanted) == 1 else None)) and measure not in names:
            file.note(
                f"The headers do not name the figures; {'by the title they are' if titled else 'read as'} {measure}."
            )
            renamed[UNNAMED] = measure
    for column in block.columns:
        if column.name in renamed:
            column.name, column.called = renamed[column.name], column.called or column.name
