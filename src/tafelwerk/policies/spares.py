"""Columns without a role whose values could bear on the study: dates, sexes and currencies."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from tafelwerk.readers.records.scan import RecordScan
from tafelwerk.readers.vocabulary import SEX_WORDS, fold, words

MOST_SPARES = 30
CURRENCIES = {"€": "EUR", "$": "USD", "£": "GBP", "¥": "JPY", "FR.": "CHF", "SFR.": "CHF", "EURO": "EUR"}
_CODES = re.compile(
    "AED|ARS|ATS|AUD|BEF|BGN|BRL|CAD|CHF|CLP|CNY|CZK|DEM|DKK|ESP|EUR|FRF|GBP|HKD|HRK|HUF|IDR|ILS|INR|ISK|ITL|JPY|KRW|"
    "MXN|MYR|NLG|NOK|NZD|PHP|PLN|RON|RUB|SAR|SEK|SGD|THB|TRY|TWD|UAH|USD|ZAR"
).fullmatch
_CURRENCY_WORDS = frozenset({"currency", "ccy", "curr", "wahrung", "waehrung", "whg", "whrg", "devise", "monnaie"})


class Spare(NamedTuple):
    header: str
    kind: str
    value: str


def find(scan: RecordScan, headers: list[str], amounts: bool) -> list[Spare]:
    """Judged by a sample of the values. What the whole of each column holds is counted later."""
    found = [spare for header in headers for spare in _kinds(scan, header, amounts)]
    return sorted(found, key=lambda spare: not scan.sample(spare.header))[:MOST_SPARES]


def _kinds(scan: RecordScan, header: str, amounts: bool) -> Iterator[Spare]:
    values = {value.upper() for value in scan.sample(header)} - {"NA", "NULL"}
    coded = sum(bool(_CODES(value)) or value in CURRENCIES for value in values)
    if values and (2 * coded >= len(values) or (len(values) < 20 and _CURRENCY_WORDS & set(words(header)))):
        if amounts:
            yield Spare(header, "currency", scan.text(header))
    elif (
        0 < len(values) <= 3 and {"m", "f"} <= (sexes := {SEX_WORDS.get(fold(v)) for v in values}) and None not in sexes
    ):
        yield Spare(header, "sex", scan.sex(header))
    elif value := scan.date(header):
        yield Spare(header, "date", value)
