"""The one date format of a column, decided from its values."""

import datetime
import functools
import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import Literal

from tafelwerk.errors import TafelwerkError
from tafelwerk.readers.options import DATE_FIELDS, NAMED_DATE_FORMATS, ReadOptions, mapping, setting

#: A time of day after the date. It is dropped: the day counts as written, whatever the time zone.
TIME = (
    r"(?:[ T:]+[0-9]{1,2}:[0-9]{2}(?::[0-9]{2}(?:[.,][0-9]+)?)? ?(?:[AaPp][Mm]|Z|UTC|[-+][0-9:]{2,5})?"
    r"|[- ][0-9]{2}\.[0-9]{2}\.[0-9]{2}(?:\.[0-9]+)?)?"
)
#: What databases and statistics packages write for no value.
NO_VALUE = r"(?i:NA|N/A|NaN|NaT|NULL|None|\\N|\.|-)?"
NO_DATE = (
    rf"(?:{NO_VALUE}|(?:0|0{{4,8}}|9{{6,8}}|00010101)(?:\.0)?|0+[-./]0+(?:[-./]0+)?{TIME}"
    r"|99(?:99)?[-./]99(?:99)?(?:[-./]99(?:99)?)?)"
)
MONTHS = (
    "jan|jän",
    "feb|fév|fev",
    "mar|mär|mrz",
    "apr|avr",
    "may|mai",
    "jun|juin",
    "jul|juil",
    "aug|aoû|aou",
    "sep",
    "oct|okt",
    "nov",
    "dec|dez|déc",
)
ISO = "YYYY-MM-DD"

Grain = Literal["day", "month", "year"]
GRAINS: tuple[Grain, ...] = ("day", "month", "year")

_BY_MONTH = ("YYYY-MM", "YYYY/MM", "YYYYMM", "MM/YYYY", "MM.YYYY", "MM-YYYY", "MMYYYY", "MMM YYYY")
#: Formats that look alike stand together, and only a day above 12 tells them apart.
_FAMILIES = (
    (ISO,),
    ("YYYY/MM/DD",),
    ("YYYY.MM.DD",),
    ("YYYYMMDD",),
    ("DD.MM.YYYY", "MM.DD.YYYY"),
    ("DD/MM/YYYY", "MM/DD/YYYY"),
    ("DD-MM-YYYY", "MM-DD-YYYY"),
    ("DDMMYYYY", "MMDDYYYY"),
    ("DD.MM.YY", "MM.DD.YY", "YY.MM.DD"),
    ("DD/MM/YY", "MM/DD/YY", "YY/MM/DD"),
    ("DD-MM-YY", "MM-DD-YY", "YY-MM-DD"),
    ("DD MMM YYYY",),
    ("MMM DD YYYY",),
    ("DD MMM YY",),
    *((name,) for name in _BY_MONTH),
    ("decimal_year",),
    ("excel", "days_since_1960"),
)
#: The day that has the number 0.
ORIGINS = {
    "excel": datetime.date(1899, 12, 30),
    "excel1904": datetime.date(1904, 1, 1),
    "days_since_1960": datetime.date(1960, 1, 1),
    "days_since_1970": datetime.date(1970, 1, 1),
}
_NUMERIC = {
    "decimal_year": r"(?:1[7-9]|2[01])[0-9]{2}(?:[.,][0-9]+)?|9999",
    "days_since": r"(?:-?[0-9]{1,5}|293[26][0-9]{3})(?:[.,][0-9]+)?",
    "excel": r"(?:[1-9][0-9]{1,4}|401768|2958465)(?:[.,][0-9]+)?",
}
_DESCRIPTIONS = {
    "excel": "Excel serial numbers",
    "excel1904": "Excel serial numbers that count from 1904",
    "decimal_year": "decimal years",
    "days_since_1960": "days since 1 January 1960",
    "days_since_1970": "days since 1 January 1970",
}
_DAY, _MONTH = "0[1-9]|[12][0-9]|3[01]", "0[1-9]|1[0-2]"


@dataclass(frozen=True)
class DateFormat:
    """A pattern such as DD.MM.YYYY, or one of the named formats."""

    name: str
    #: Whether YYYY.MM was stored as a number, so that October is .1.
    lost_zero: bool = False

    def __str__(self) -> str:
        middle = {
            "month": ", without a day. Each is taken as the middle of its month, the 15th",
            "year": ", years alone. Each is taken as the middle of its year, 1 July",
        }
        return _DESCRIPTIONS.get(self.name, self.name) + middle.get(self.grain, "")

    @property
    def grain(self) -> Grain:
        return "day" if "DD" in self.fields or not self.fields else "month" if self.fields[1:] else "year"

    @property
    def origin(self) -> datetime.date | None:
        return ORIGINS.get(self.name)

    @property
    def fields(self) -> list[str]:
        return DATE_FIELDS.findall(self.name)

    @functools.cached_property
    def pattern(self) -> str:
        """For Python and DuckDB alike, with a group for each field."""
        if self.name in NAMED_DATE_FORMATS:
            return _NUMERIC[self.name.rstrip("0123456789").removesuffix("_")]
        between = DATE_FIELDS.split(self.name)[1:-1]
        padded = not (between and all(between)) and "MMM" not in self.name
        parts = {
            "DD": f"({_DAY})" if padded else f"({_DAY}|[1-9])",
            "MM": f"({_MONTH})" if padded else f"({_MONTH}|[1-9])",
            "MMM": f"((?i:{'|'.join(MONTHS)}))[A-Za-zéû]*",
            "YY": "([0-9]{2})",
            "YYYY": "((?:1[7-9]|2[0-9]|99)[0-9]{2})" if padded else "([0-9]{4})",
        }
        if self.grain != "day":
            parts["YYYY"] = "((?:1[7-9]|2[01])[0-9]{2}|2999|9999)"
        marks = ["[-./, ]{0,2}" if "MMM" in self.name else re.escape(mark) for mark in between]
        if self.name == "YYYY.MM":
            marks = ["[.,]"]
        first, *others = (parts[field] for field in self.fields)
        if padded and self.name in ("DDMMYYYY", "MMDDYYYY"):
            # Stored as a number, the date has lost its leading zero.
            first = first.replace("(0", "(0?")
        rest = "".join(mark + part for mark, part in zip(marks, others, strict=True))
        return first + rest + (r"(?:\.0)?" if padded else "") + (TIME if self.grain == "day" else "")

    @property
    def strptime(self) -> str | None:
        """The format for the quick parse of values that have all ten characters."""
        if len(self.name) != 10 or not {"YYYY", "MM"} <= set(self.fields):
            return None
        return self.name.replace("YYYY", "%Y").replace("MM", "%m").replace("DD", "%d")

    def fits(self, values: Mapping[str, int]) -> dict[str, int]:
        match = re.compile(self.pattern).fullmatch
        return {value: count for value, count in values.items() if match(value)}


#: Formats that no column of anything but dates would suit.
UNMISTAKABLE = tuple(DateFormat(name) for family in _FAMILIES for name in family if "YYYY" in name and "DD" in name)


def without_blanks(values: Mapping[str, int]) -> dict[str, int]:
    blank = re.compile(NO_DATE).fullmatch
    return {value: count for value, count in values.items() if not blank(value)}


def candidates(values: Mapping[str, int], options: ReadOptions, place: str) -> list[DateFormat]:
    """The formats that the column's values, given with their counts, leave open."""
    total = sum(values.values())
    families = [[DateFormat(name) for name in family] for family in _FAMILIES]
    if options.date_format:
        given = DateFormat(options.date_format)
        if not total or 2 * sum(given.fits(values).values()) >= total:
            return [given]
        # The option settles the columns that it suits. Others must leave no doubt.
        evident = [*families[:4], *([DateFormat(name)] for name in (*_BY_MONTH, "YYYY"))]
        families = [[given], *(family for family in evident if family != [given])]
    best: dict[DateFormat, dict[str, int]] = {}
    most = 0
    for family in families:
        fitting = {candidate: candidate.fits(values) for candidate in family}
        count = sum(values[value] for value in set().union(*fitting.values()))
        if count > most:
            best, most = fitting, count
        if 2 * most > total:
            break
    if 2 * most < total and total - most > 2:
        odd = next(value for value in values if not any(value in fits for fits in best.values()))
        wanted = f"does not suit {options.date_format}" if options.date_format else "is in no usual format"
        raise TafelwerkError(
            f"{place}: the date {odd[:40]!r} {wanted}, like most of the column. "
            f"Name the format, such as {setting('date_format', 'DD/MM/YYYY')}. If no such pattern describes it, "
            f"convert the column in a query: {setting('prepare', 'FILE.sql')}."
        )
    if 2 * most < total or not best:
        return [DateFormat(options.date_format or ISO)]
    return _remaining(best, values, place)


def _remaining(
    fitting: Mapping[DateFormat, Mapping[str, int]], values: Mapping[str, int], place: str
) -> list[DateFormat]:
    fits = set().union(*fitting.values())
    if DateFormat("days_since_1960") in fitting and DateFormat("excel") in fitting:
        # `check_origin` has the last word.
        return [DateFormat("excel")]
    remaining = [candidate for candidate, found in fitting.items() if len(found) == len(fits)]
    if not remaining:
        first, second = sorted(fitting, key=lambda candidate: -len(fitting[candidate]))[:2]
        one = next(value for value in fitting[first] if value not in fitting[second])
        other = next(value for value in values if value in fits and value not in fitting[first])
        raise TafelwerkError(
            f"{place} mixes orders of day and month: '{one}' and '{other}'. Correct the file, or set "
            f"{setting('date_format', first.name)} to have the others reported as bad records."
        )
    name = remaining[0].name
    if name == "decimal_year":
        return [*remaining, *_like_decimal_years(fits, place)]
    # Nobody who writes dots puts the month first.
    return remaining[:1] if name.startswith("DD.MM.") else remaining


def _like_decimal_years(values: Collection[str], place: str) -> list[DateFormat]:
    """What else numbers such as 1956 or 1956.05 may be."""
    fractions = [re.sub("^[0-9]+[.,]?", "", value) for value in values if value != "9999"]
    if not any(fraction.strip("0") for fraction in fractions):
        return [DateFormat("YYYY")]
    if sum(bool(re.fullmatch(f"{_MONTH}|1", fraction)) for fraction in fractions) >= 0.9 * len(fractions):
        return [DateFormat("YYYY.MM")]
    if {"11", "12"} & set(fractions) and all(re.fullmatch("[1-9]|1[012]", fraction) for fraction in fractions):
        raise TafelwerkError(
            f"{place}: '{min(values)}' is ambiguous: a year and a month, or a decimal year. "
            f"Set {setting('date_format', 'YYYY.MM')} or {setting('date_format', 'decimal_year')}."
        )
    return []


def check_origin(
    columns: Mapping[str, Mapping[str, int]], birth: str | None, start: datetime.date | None, place: str
) -> None:
    """Refuse bare day numbers, unless only Excel's origin makes sense of them.

    `columns` starts with the one that says most. `start` is that of the study, if there is one.
    """
    numbers = {
        header: [int(re.sub("[.,].*", "", value)) for value in DateFormat("days_since_1960").fits(values)]
        for header, values in columns.items()
    }
    header = next((header for header in numbers if numbers[header]), None)
    if header is None:
        return
    least, most = min(min(found, default=0) for found in numbers.values()), max(numbers[header])
    # Counted from 1960, these would be entries after 2050 or births after 2000.
    early = datetime.date(1940 if header == birth else 1990, 1, 1)
    marked = any(value.startswith(("2958465", "401768")) for values in columns.values() for value in values)
    reached = ORIGINS["excel"] + datetime.timedelta(min(most, 99_999))
    if least >= 0 and (marked or (most > 200 and reached >= min(early, start or early))):
        return
    if least >= 0 and most <= 130:
        ages = f" If it holds ages, say so with {mapping('exit_age', header)}, or likewise for entry_age."
        raise TafelwerkError(
            f"{place}, column '{header}' holds no dates.{ages * (header != birth)} If it is a part of a date, put "
            f"the parts together in a query: {setting('prepare', 'FILE.sql')}."
        )
    users = {"days_since_1960": "SAS and Stata", "days_since_1970": "R and Unix"} | (
        {"excel": "Excel"} if least >= 0 else {}
    )
    choices = (
        f"{setting('date_format', name)} for {who}, which makes its last year {ORIGINS[name].year + most // 365}"
        for name, who in users.items()
    )
    negative = f" '{least}' is no Excel serial number." * (least < 0)
    raise TafelwerkError(
        f"{place}, column '{header}' holds numbers of days, and nothing shows from which day they count.{negative} "
        f"Set {'; or '.join(choices)}."
    )


def settle(
    columns: Mapping[str, tuple[list[DateFormat], Mapping[str, int]]],
    options: ReadOptions,
    place: str,
    birth: str | None = None,
) -> dict[str, tuple[DateFormat, str]]:
    """Each column's format, and how it was found. A column that leaves the order open follows the file's others."""
    settled = {}
    proven = {formats[0]: header for header, (formats, _) in columns.items() if len(formats) == 1}
    for header, (formats, values) in columns.items():
        if formats[0].name == "decimal_year" and formats[1:]:
            # Many policies may start on 1 January, but not all lives are born on it.
            telling = len(values) >= 10 and (header == birth or formats[1].grain == "month")
            formats = formats[:1] if formats[0] in proven and not telling else formats[1:]
        fits = list(formats[0].fits(values))
        doubtful = [value for value in fits if len({_reading(value, format) for format in formats}) > 1]
        chosen, why = formats[0], ""
        if chosen.name == "YYYY.MM":
            chosen = replace(chosen, lost_zero=not any(re.search("[.,]([2-9]|10)$", value) for value in fits))
        if doubtful:
            shared = [format for format in formats if format in proven]
            if len(shared) != 1:
                raise TafelwerkError(
                    f"{place}, column '{header}': the date '{doubtful[0]}' is ambiguous, and no other value settles "
                    f"the order of day and month. Set {' or '.join(setting('date_format', f.name) for f in formats)}."
                )
            chosen, why = shared[0], f", as in '{proven[shared[0]]}'"
        if "YY" in chosen.fields and fits and not options.century_start:
            raise TafelwerkError(
                f"{place}, column '{header}': the two-digit year in '{fits[0]}' is ambiguous. Export four digits, or "
                f"name the earliest year that two digits can mean, such as {setting('century_start', 1930)}."
            )
        settled[header] = chosen, why
    return settled


def _reading(value: str, format: DateFormat) -> tuple[tuple[str, str], ...]:
    match = re.fullmatch(format.pattern, value)
    groups = [group.lstrip("0") for group in match.groups()] if match else []
    return tuple(sorted(zip(format.fields, groups, strict=False)))
