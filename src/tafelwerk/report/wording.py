"""Names and numbers as a reader sees them."""

import json
import math
import re
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from tafelwerk.tables import KINDS, SEX_NAMES, Table
from tafelwerk.toolkit.years import MIDDLE

BLANK = "\N{EN DASH}"

_LABELS = {
    "birth_year": "Year of birth",
    "year": "Calendar year",
    "exposure": "Exposure (years)",
    "initial_exposure": "Initial exposure (years)",
    "shift": "Shift (years)",
    "shift_exact": "Exact shift (years)",
    "life_expectancy": "Life expectancy (years)",
    "duration": "Duration (years)",
    "annuity": "Annuity value",
    "chi_square": "Chi-square",
    "added": "Extended to",
    "aic": "AIC",
    "bic": "BIC",
}
#: Symbols, which keep their letter case.
_SYMBOLS = ("alpha", "beta")
_SHARES = {"margin", "level", "ratio", "share", "interest", "improvement", "coverage", "probability"}
_ALSO_SHARES = ("annuity_error", "actual_to_expected")
_RANGES = ("ages", "usable_ages", "graduated_ages", "fit_ages", "years")
_MOST_PARTS = 12
_KINDS = {
    "experience": "Experience",
    "stocks": "Year-end stocks",
    "crude": "Crude rates",
    "period": "Period table",
    "generation": "Generation table",
    "select": "Select table",
    "trend": "Trend",
    "trend_by_year": "Trend by age and year",
    "margin": "Margin",
    "age_shift": "Age shift",
    "population": "Population series",
    "portfolio": "Portfolio",
    "values": "Figures",
}


def label(name: str) -> str:
    """The heading for a column or a finding."""
    text = name.replace("_", " ")
    if name in _SYMBOLS or len(text.split(" ")[0]) < 2 or any(c.isdigit() for c in text[:2]):
        return text
    return _LABELS.get(name, text[0].upper() + text[1:])


def is_share(name: str) -> bool:
    """Whether figures of this name read best in per cent."""
    words = name.removesuffix("_lower").removesuffix("_upper").split("_")
    return words[-1] in _SHARES or words[0] in ("share", "level", "margin") or name.endswith(_ALSO_SHARES)


def kind_name(table: Table) -> str:
    return "Cohort table" if table.kind == "period" and "birth_year" in table.meta else _KINDS[table.kind]


def number(value: float, digits: int = 6, *, marks: bool = True) -> str:
    """A number with this many significant digits, but with all of its whole part. Years want no thousands `marks`."""
    if value and not 1e-7 <= abs(value) < 1e15:
        return f"{value:.{digits}g}"
    decimals = max(digits - 1 - math.floor(math.log10(abs(value) or 1)), 0) if abs(value) < 10_000 else 0
    text = f"{value + 0:{',' * marks}.{decimals}f}"
    return text.rstrip("0").rstrip(".") if decimals else text


def percent(value: float, digits: int = 4) -> str:
    return f"{number(100 * value, digits)}\N{NO-BREAK SPACE}%"


def moment(stamp: str) -> str:
    """A time as it is stored, to the minute."""
    return f"{stamp[:16].replace('T', ' ')} UTC"


def all_but_certain(name: str, value: float) -> bool:
    """A confidence level that would round to 100 %, which no margin gives."""
    return name in ("level", "probability") and 0.9995 <= value <= 1


def key_text(name: str, value: Any) -> str:
    """The value of a key, such as `Men` or `1955`. A pair is a band's first and last value."""
    if isinstance(value, tuple):
        first, last = (key_text(name, each) for each in value)
        return first if first == last else f"{first}+" if value[1] is None else f"{first}\N{EN DASH}{last}"
    if value is None or value == "":
        return "(blank)"
    if name == "sex":
        return SEX_NAMES.get(value, str(value))
    if isinstance(value, float):
        return percent(value) if is_share(name) else np.format_float_positional(value, 10, trim="-")
    return str(value)


def _pairs(name: str, values: Mapping[str, Any]) -> Iterator[str]:
    for key, value in values.items():
        if key.endswith(("_lower", "_upper")) and {key[:-6], f"{key[:-6]}_lower", f"{key[:-6]}_upper"} <= values.keys():
            continue
        # The parts of a margin or of a level are shares too.
        text = figure(
            name if key in SEX_NAMES or " = " in key or (is_share(name) and key in ("lives", "amounts")) else key, value
        )
        if {f"{key}_lower", f"{key}_upper"} <= values.keys():
            text += f" ({figure(key, values[f'{key}_lower'])} to {figure(key, values[f'{key}_upper'])})"
        yield f"{SEX_NAMES.get(key) or key.replace('_', ' ')}{':' * (' = ' in key)} {text}"


def figure(name: str, value: Any) -> str:
    """A finding, however it is nested."""
    if isinstance(value, Mapping):
        pairs = list(_pairs(name, value))
        # One for each year of birth would fill a page.
        if len(pairs) > _MOST_PARTS and all(" = " in key for key in value):
            pairs = [*pairs[:2], f"{len(pairs) - 3} more in the manifest", pairs[-1]]
        return "; ".join(pairs) or "none"
    if isinstance(value, list):
        texts = [f"({figure(name, e)})" if isinstance(e, list | dict) else figure(name, e) for e in value]
        is_range = len(value) == 2 and (name.endswith("margin") or name in _RANGES)
        return (" to " if is_range else ", ").join(texts) or "none"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float) and is_share(name):
        return "over 99.9\N{NO-BREAK SPACE}%" if all_but_certain(name, value) else percent(value)
    if isinstance(value, int | float):
        return number(value, marks="year" not in name)
    if value is None:
        return BLANK
    return SEX_NAMES.get(value, str(value)) if name == "sex" else str(value)


def lines(message: str) -> list[str]:
    """A check's message, with a line for each sex and class."""
    return re.split(rf" (?=(?:{'|'.join(SEX_NAMES.values())})(?:, [^:=]+ = [^:]*)?: |For [^:=.]+ = [^:]*: )", message)


def setting(value: Any) -> str:
    """A parameter with every digit, as a recipe would give it."""
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{key} = {setting(each)}" for key, each in value.items() if each is not None) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(map(setting, value)) + "]"
    return value if isinstance(value, str) else json.dumps(value).removesuffix(".0")


def decimals_for(name: str, values: Iterable[float]) -> int:
    """One number of decimals for a column: those that it was rounded to, or else enough to compare its values."""
    sizes = np.abs(np.fromiter(values, float))
    sizes = sizes[np.isfinite(sizes) & (sizes > 0)]
    if not sizes.size:
        return 0
    if name in ("q", "F") or name.startswith("q_") or name.endswith(("_q", "_F")):
        most, exact = 6 if sizes.min() >= 1e-4 and name != "F" else 8, 10
    else:
        most = exact = min(max((2 if is_share(name) else 4) - math.floor(math.log10(sizes.max())), 0), 10)
        if is_share(name):
            most = exact = max(most, 1)
        elif name.endswith(("premium", "reserve")) and sizes.max() < 10_000:
            most = exact = max(most, 2)
        elif name == "z" or name.endswith("_gap"):
            most = exact = 2
    return next((n for n in range(exact + 1) if np.allclose(sizes.round(n), sizes, rtol=1e-12, atol=0)), most)


def extent(table: Table) -> str:
    """What a table covers, such as `men and women, ages 0 to 121, year 2002`."""
    parts = [" and ".join(SEX_NAMES[sex].lower() for sex in table.sexes)] if "sex" in table.keys else []
    plurals = {"age": "ages", "birth_year": "years of birth", "year": "years", "policy_year": "policy years"}
    for key in table.keys:
        column = table.frame[key]
        if key in plurals and column.dtype.is_numeric():
            low, high = (
                key_text(key, column.min()),
                key_text(key, table.frame.get_column(f"{key}_to", default=column).max()),
            )
            parts.append(f"{plurals[key]} {low} to {high}" if low != high else f"{label(key).lower()} {low}")
    if others := [key.replace("_", " ") for key in table.keys if key not in ("sex", *plurals)]:
        parts.append(f"by {', '.join(others[:-1])}{' and ' * (len(others) > 1)}{others[-1]}")
    if "exposure" in KINDS[table.kind].values and "exposure" in table.meta:
        parts.append(f"{table.meta['exposure']} exposure")
    for key, text in (("year", "rates of {}"), ("birth_year", "born {}")):
        if key in table.meta and key not in table.keys and table.kind in ("period", "select", "crude"):
            middle = ", the middle of the experience" * (key == "year" and MIDDLE in table.meta)
            parts.append(text.format(key_text(key, table.meta[key])) + middle)
    if basis := table.meta.get("age_basis"):
        parts.append(
            "age as year minus year of birth" if basis == "calendar_year" else f"age {basis}".replace("_", " ")
        )
    return ", ".join(parts)
