"""Names and numbers as a reader sees them."""

import json
import math
import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from tafelwerk.recipe.evaluate import SEX_NAMES
from tafelwerk.tables import KINDS, Table

BLANK = "\N{EN DASH}"

_LABELS = {
    "birth_year": "Year of birth",
    "year": "Calendar year",
    "exposure": "Exposure (years)",
    "initial_exposure": "Initial exposure (years)",
    "expected": "Expected deaths",
    "shift": "Shift (years)",
    "shift_exact": "Exact shift (years)",
    "life_expectancy": "Life expectancy (years)",
    "duration": "Duration (years)",
    "annuity": "Annuity value",
    "aic": "AIC",
    "bic": "BIC",
}
#: Symbols, which keep their letter case.
_SYMBOLS = ("alpha", "beta")
_SHARES = {"margin", "level", "ratio", "share", "interest", "improvement"}
_ALSO_SHARES = ("annuity_error", "actual_to_expected")
_KINDS = {
    "experience": "Experience",
    "stocks": "Year-end stocks",
    "crude": "Crude rates",
    "period": "Period table",
    "generation": "Generation table",
    "select": "Select table",
    "trend": "Trend",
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


def number(value: float, digits: int = 6) -> str:
    """A number with this many significant digits, but with all of its whole part. Years get no thousands mark."""
    if abs(value) >= 10_000:
        return f"{value:,.0f}" if abs(value) < 1e15 else f"{value:.{digits}g}"
    if value and abs(value) < 1e-7:
        return f"{value:.{digits}g}"
    return np.format_float_positional(value + 0.0, digits, fractional=False, trim="-")


def percent(value: float, digits: int = 4) -> str:
    return f"{number(100 * value, digits)}\N{NO-BREAK SPACE}%"


def key_text(name: str, value: Any) -> str:
    """The value of a key, such as `Men` or `1955`."""
    if value is None or value == "":
        return "(blank)"
    if name == "sex":
        return SEX_NAMES.get(value, str(value))
    if isinstance(value, float):
        return percent(value) if is_share(name) else number(value, 10)
    return str(value)


def figure(name: str, value: Any) -> str:
    """A finding, however it is nested."""
    if isinstance(value, Mapping):
        parts = (
            f"{SEX_NAMES[key]} {figure(name, each)}"
            if key in SEX_NAMES
            else f"{key.replace('_', ' ')} {figure(key, each)}"
            for key, each in value.items()
        )
        return "; ".join(parts) or "none"
    if isinstance(value, list):
        texts = [f"({figure(name, e)})" if isinstance(e, list | dict) else figure(name, e) for e in value]
        is_range = len(value) == 2 and (name in ("ages", "usable_ages", "fit_ages", "years") or name.endswith("margin"))
        return (" to " if is_range else ", ").join(texts) or "none"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float) and is_share(name):
        return percent(value)
    if isinstance(value, int | float):
        return number(value) if isinstance(value, float) or abs(value) < 10_000 else f"{value:,}"
    if value is None:
        return BLANK
    return SEX_NAMES.get(value, str(value)) if name == "sex" else str(value)


def lines(message: str) -> list[str]:
    """A check's message, with a line for each sex."""
    return re.split(rf" (?=(?:{'|'.join(SEX_NAMES.values())}): )", message)


def setting(value: Any) -> str:
    """A parameter with every digit, as a recipe would give it."""
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{key} = {setting(each)}" for key, each in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(map(setting, value)) + "]"
    return value if isinstance(value, str) else json.dumps(value).removesuffix(".0")


def decimals_for(name: str, values: Iterable[float]) -> int:
    """One number of decimals for a column: those that it was rounded to, or else enough to compare its values."""
    sizes = np.abs(np.fromiter(values, float))
    sizes = sizes[np.isfinite(sizes) & (sizes > 0)]
    if not sizes.size:
        return 0
    if name == "q" or name.startswith("q_") or name == "F":
        most, exact = 6 if sizes.min() >= 1e-4 else 8, 10
    else:
        most = exact = min(max((2 if is_share(name) else 4) - math.floor(math.log10(sizes.max())), 0), 10)
        if is_share(name):
            most = exact = max(most, 1)
        elif name.endswith(("premium", "reserve")) and sizes.max() < 10_000:
            most = exact = max(most, 2)
        elif name == "z":
            most = exact = 2
    return next((n for n in range(exact + 1) if np.allclose(sizes.round(n), sizes, rtol=1e-12, atol=0)), most)


def extent(table: Table) -> str:
    """What a table covers, such as `men and women, ages 0 to 121, year 2002`."""
    parts = [" and ".join(SEX_NAMES[sex].lower() for sex in table.sexes)] if "sex" in table.keys else []
    plurals = {"age": "ages", "birth_year": "years of birth", "year": "years", "policy_year": "policy years"}
    for key in table.keys:
        column = table.frame[key]
        if key in plurals and column.dtype.is_numeric():
            low, high = key_text(key, column.min()), key_text(key, column.max())
            parts.append(f"{plurals[key]} {low} to {high}" if low != high else f"{label(key).lower()} {low}")
    if others := [key.replace("_", " ") for key in table.keys if key not in ("sex", *plurals)]:
        parts.append(f"by {', '.join(others[:-1])}{' and ' * (len(others) > 1)}{others[-1]}")
    if "exposure" in KINDS[table.kind].values and "exposure" in table.meta:
        parts.append(f"{table.meta['exposure']} exposure")
    for key, text in (("year", "rates of {}"), ("birth_year", "born {}")):
        if key in table.meta and key not in table.keys and table.kind in ("period", "select", "crude"):
            parts.append(text.format(key_text(key, table.meta[key])))
    if basis := table.meta.get("age_basis"):
        parts.append(
            "age as year minus year of birth" if basis == "calendar_year" else f"age {basis}".replace("_", " ")
        )
    return ", ".join(parts)
