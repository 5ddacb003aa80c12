"""Ages and years as tables label them: 110+, unter 1 Jahr, Y40, 1998/00, 31.12.2020."""

import itertools
import re
from collections.abc import Iterable
from typing import Literal, NamedTuple

from tafelwerk.readers.files.grid import Cell, text_of

Counted = Literal["year_start", "mid_year", "year_end"]

_YEARS = r"(?:\s*-?\s*(?:j(?:ä|ae|.)?hrige?r?|jahren?|jahr|j\.?|years?(?: old)?|year-olds|yrs?|ans?))?"
_SINGLE = re.compile(rf"(?:y|alter |age )?([0-9]{{1,3}})(?:[.,]0+)?{_YEARS}")
_INFANT = re.compile(rf"y_lt1|(?:unter|under|less than|moins d'|moins de|<)\s*(?:1|un|one){_YEARS}")
_OPEN = re.compile(
    rf"([0-9]{{1,3}}){_YEARS}\s*(?:\+|(?:und|u\.|oder|and|or|&|et|ou)\s*(?:mehr|.{{0,2}}lter|over|older|more|above|plus|\+))"
    rf"{_YEARS}|(?:>=|\u2265|ab |y_ge)\s*([0-9]{{1,3}}){_YEARS}"
)
_BAND = re.compile(
    rf"(?:y|de |von |from |ages? |alter )?([0-9]{{1,3}}){_YEARS}\s*(?:-|\u2013|bis|to|à)\s*(unter |under |<\s*)?"
    rf"([0-9]{{1,3}}){_YEARS}"
)
_INTERVAL = re.compile(r"\[([0-9]{1,3})\s*[,;-]\s*([0-9]{1,3})([)[\]])")
_BELOW = re.compile(rf"(?:y_lt|unter |under |less than |moins de |<|(<=|\u2264|bis |up to ))\s*([0-9]{{1,3}}){_YEARS}")
_OF_POLICY = (
    r"(?:durations?|dur\.?|(?:(?:policy|contract|select)[ _])?years?|(?:versicherungs|vertrags|selektions)?jahr|vj"
    r"|(?:bestands)?dauer|dur[ée]e|anciennet[ée]|ann[ée]e(?: d'assurance| de contrat| de police)?)"
)
_AND_LATER = r"\s*\+| (?:and|or|und|oder|et|ou) (?:over|more|later|mehr|später|folgende|plus|suivantes|\+)| ?ff\.?"
_POLICY_YEAR = re.compile(
    rf"(?:ab (?:dem )?|from )?(?:(?:q ?x?[ _]*)?{_OF_POLICY}[ _]*)?([0-9]{{1,3}})"
    rf"(?:[.,]0+|(?:\.|st|nd|rd|th|[eè]?re|er|e|[eè]me) ?{_OF_POLICY})?"
    rf"(?:{_AND_LATER})?"
)
_ULTIMATE = re.compile(
    r"(?:q ?x?[ _]*|table |taux )?(?:ult\.?|ultimate|ultime|(?:schluss|end|ultimate-?)tafel)(?: rates?| table)?"
)
#: q[x], q[x]+1 and q[x-1]+1, then qx+2 for the ultimate rates.
_SELECT_SYMBOL = re.compile(r"q(?:\[x(?:-[0-9]+)?\]|x)(?:\+([0-9]+))?")
YEAR = r"(?:1[5-9]|2[0-3])[0-9]{2}"
PERIOD = rf"({YEAR})(?:\s?[-/\u2013]\s?({YEAR}|[0-9]{{2}}))?"
_DAYS: dict[tuple[int, int], Counted] = {
    (1, 1): "year_start",
    (6, 30): "mid_year",
    (7, 1): "mid_year",
    (12, 31): "year_end",
}


class Age(NamedTuple):
    years: int
    #: This age and all above it.
    open: bool = False


class Year(NamedTuple):
    #: The middle of a period.
    middle: float
    #: The day of a population count, where the label is a date.
    counted: Counted | None = None
    is_period: bool = False
    #: The count on 1 January in the territory of the year before, which the HMD writes as 1990-.
    old_territory: bool = False


def age_of(cell: Cell) -> Age | None:
    text = text_of(cell).lower()
    if match := _SINGLE.fullmatch(text):
        return Age(int(match[1]))
    if _INFANT.fullmatch(text):
        return Age(0)
    if match := _OPEN.fullmatch(text):
        return Age(int(match[1] or match[2]), open=True)
    if (match := _BAND.fullmatch(text)) and match[2] and int(match[3]) == int(match[1]) + 1:
        return Age(int(match[1]))
    return None


def last_age_of(cell: Cell) -> Age | None:
    """A group's upper bound. That of an open group may be a word or a row of nines."""
    endless = re.fullmatch(
        r"9{4,}|\+|\u221e|ω|omega|inf|(?:und|and|or|et) (?:mehr|älter|over|older|plus)", text_of(cell).lower()
    )
    return Age(0, open=True) if endless else age_of(cell)


def is_band(cell: Cell) -> bool:
    """Whether the label is a group of several ages, such as 20-24."""
    return band_of(cell) is not None


def band_of(cell: Cell) -> tuple[int, int] | None:
    """A group's first age, and its last as far as the label alone tells."""
    if age_of(cell):
        return None
    text = text_of(cell).lower()
    if match := _BAND.fullmatch(text):
        return int(match[1]), int(match[3]) - bool(match[2])
    if match := _INTERVAL.fullmatch(text):
        return int(match[1]), int(match[2]) - (match[3] != "]")
    if match := _BELOW.fullmatch(text):
        return 0, int(match[2]) - (not match[1])
    return None


def widths_of(bands: Iterable[tuple[int, int]]) -> dict[tuple[int, int], int]:
    """How many ages each group holds. The second number is among them in 20-24, 25-29, but not in 20-25, 25-30."""
    ordered = sorted(set(bands))
    meeting = [last == first for (_, last), (first, _) in itertools.pairwise(ordered)]
    beyond = 2 * sum(meeting) > len(meeting)
    widths = {(first, last): last - first + (not beyond or first == last) for first, last in ordered}
    if (0, 1) in widths and any(first == 1 for first, _ in ordered):
        widths[0, 1] = 1
    return widths


def is_open_policy_year(text: str) -> bool:
    """Whether the label pools all later policy years, as 11+ does."""
    return is_ultimate(text) or bool(re.search(f"^(?:ab|from) |(?:{_AND_LATER})$", text.lower()))


def policy_year_of(cell: Cell) -> int | None:
    """The number in 3, 6+, Duration 0, 1. Jahr or q[x]+1."""
    text = text_of(cell).lower()
    if match := _SELECT_SYMBOL.fullmatch(re.sub(r"[ _(){}]", "", text)):
        return int(match[1] or 0)
    return int(match[1]) if (match := _POLICY_YEAR.fullmatch(text)) else None


def is_ultimate(cell: Cell) -> bool:
    return bool(_ULTIMATE.fullmatch(text_of(cell).lower()))


def year_of(cell: Cell) -> Year | None:
    text = text_of(cell)
    if match := re.fullmatch(rf"({YEAR})([-+]|[.,][05]0*)?", text):
        return Year(int(match[1]) + (0.5 if "5" in (match[2] or "") else 0), old_territory=match[2] == "-")
    if match := re.fullmatch(PERIOD, text):
        first = int(match[1])
        last = int(match[2]) if len(match[2]) == 4 else first + (int(match[2]) - first) % 100
        # 2020-03 is a month, not a period of 83 years.
        return Year((first + last) / 2, is_period=True) if 0 <= last - first <= 25 else None
    if match := re.fullmatch(rf"({YEAR})-([0-9]{{2}})-([0-9]{{2}})(?: 00:00:00)?", text):
        year, month, day = map(int, match.groups())
    elif match := re.fullmatch(rf"([0-9]{{1,2}})[./]([0-9]{{1,2}})[./]({YEAR})", text):
        day, month, year = map(int, match.groups())
    else:
        return None
    counted = _DAYS.get((month, day)) or (_DAYS.get((day, month)) if month > 12 else None)
    return Year(year, counted) if counted else None
