"""The one date format of a column, decided from its values."""

import functools
import re
from collections.abc import Mapping
from dataclasses import dataclass

from tafelwerk.errors import TafelwerkError
from tafelwerk.readers.options import DATE_FIELDS, NAMED_DATE_FORMATS, ReadOptions, setting

#: A time of day after the date. It is dropped: the day counts as written, whatever the time zone.
TIME = r"(?:[ T:]+[0-9]{1,2}:[0-9]{2}(?::[0-9]{2}(?:[.,][0-9]+)?)? ?(?:[AaPp][Mm]|Z|UTC|[-+][0-9:]{2,5})?)?"
#: What databases and statistics packages write for no value.
NO_VALUE = r"(?i:NA|N/A|NaN|NaT|NULL|None|\\N|\.|-)?"
NO_DATE = rf"(?:{NO_VALUE}|0|0{{8}}|0+[-./]0+[-./]0+{TIME})"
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
    ("decimal_year",),
    ("excel",),
)
_NUMERIC = {
    "decimal_year": r"(?:1[89]|2[01])[0-9]{2}(?:[.,][0-9]+)?|9999",
    "excel": r"(?:[1-9][0-9]{1,4}|401768|2958465)(?:[.,][0-9]+)?",
}
_DESCRIPTIONS = {
    "excel": "Excel serial numbers",
    "excel1904": "Excel serial numbers that count from 1904",
    "decimal_year": "decimal years",
}
_DAY, _MONTH = "0[1-9]|[12][0-9]|3[01]", "0[1-9]|1[0-2]"


@dataclass(frozen=True)
class DateFormat:
    """A pattern such as DD.MM.YYYY, or one of the named formats."""

    name: str

    def __str__(self) -> str:
        return _DESCRIPTIONS.get(self.name, self.name)

    @property
    def fields(self) -> list[str]:
        return DATE_FIELDS.findall(self.name)

    @functools.cached_property
    def pattern(self) -> str:
        """For Python and DuckDB alike, with a group for each field."""
        if self.name in NAMED_DATE_FORMATS:
            return _NUMERIC[self.name.removesuffix("1904")]
        between = DATE_FIELDS.split(self.name)[1:-1]
        padded = not all(between) and "MMM" not in self.name
        parts = {
            "DD": f"({_DAY})" if padded else f"({_DAY}|[1-9])",
            "MM": f"({_MONTH})" if padded else f"({_MONTH}|[1-9])",
            "MMM": f"((?i:{'|'.join(MONTHS)}))[A-Za-zéû]*",
            "YY": "([0-9]{2})",
            "YYYY": "((?:1[89]|2[0-9]|99)[0-9]{2})" if padded else "([0-9]{4})",
        }
        marks = ["[-./, ]{0,2}" if "MMM" in self.name else re.escape(mark) for mark in between]
        first, second, third = (parts[field] for field in self.fields)
        return first + marks[0] + second + marks[1] + third + (r"(?:\.0)?" if padded else "") + TIME

    @property
    def strptime(self) -> str | None:
        """The format for the quick parse of values that have all ten characters."""
        if len(self.name) != 10 or not {"YYYY", "MM"} <= set(self.fields):
            return None
        return self.name.replace("YYYY", "%Y").replace("MM", "%m").replace("DD", "%d")

    def fits(self, values: Mapping[str, int]) -> dict[str, int]:
        match = re.compile(self.pattern).fullmatch
        return {value: count for value, count in values.items() if match(value)}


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
        families = [[given], *(family for family in families[:4] if family != [given])]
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
            f"Name the format, such as {setting('date_format', 'DD/MM/YYYY')}."
        )
    if 2 * most < total or not best:
        return [DateFormat(options.date_format or ISO)]
    return _remaining(best, values, place)


def _remaining(
    fitting: Mapping[DateFormat, Mapping[str, int]], values: Mapping[str, int], place: str
) -> list[DateFormat]:
    fits = set().union(*fitting.values())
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
    if name == "decimal_year" and not any(re.search(r"[.,]\d*[1-9]", value) for value in fits):
        return [*remaining, DateFormat("excel")]
    if name == "excel" and (before := [value for value in values if re.fullmatch(r"-\d+", value)]):
        raise TafelwerkError(
            f"{place}: '{before[0]}' is no Excel serial number; these days count from another date. "
            "Export the column as dates such as 2020-12-31."
        )
    # Nobody who writes dots puts the month first.
    return remaining[:1] if name.startswith("DD.MM.") else remaining


def settle(
    columns: Mapping[str, tuple[list[DateFormat], Mapping[str, int]]], options: ReadOptions, place: str
) -> dict[str, tuple[DateFormat, str]]:
    """Each column's format, and how it was found. A column that leaves the order open follows the file's others."""
    settled = {}
    proven = {formats[0]: header for header, (formats, _) in columns.items() if len(formats) == 1}
    for header, (formats, values) in columns.items():
        fits = list(formats[0].fits(values))
        doubtful = [value for value in fits if len({_reading(value, format) for format in formats}) > 1]
        chosen, why = formats[0], ""
        if chosen.name == "decimal_year" and len(formats) > 1 and chosen not in proven:
            raise TafelwerkError(
                f"{place}, column '{header}': '{min(fits)}' is ambiguous: a year without a day, or an Excel serial "
                f"number. Give full dates, or set {setting('date_format', 'decimal_year')} to take 1 January."
            )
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
