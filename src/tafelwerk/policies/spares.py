"""Columns without a role whose values could bear on the study: dates, sexes, currencies, statuses, causes."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from tafelwerk.policies import statuses
from tafelwerk.policies.options import Job
from tafelwerk.readers.records.scan import RecordScan
from tafelwerk.readers.vocabulary import SEX_WORDS, fold, words

MOST_SPARES, MOST_STATUSES = 30, 20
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


def find(scan: RecordScan, headers: list[str], job: Job) -> list[Spare]:
    """Judged by a sample of the values. What the whole of each column holds is counted later."""
    amounts = job.amounts and "amount" in scan.columns
    found = [spare for header in headers for spare in _kinds(scan, header, amounts)]
    if {"cause", "status"} <= scan.columns.keys() and "death_date" not in scan.columns and not job.claims:
        codes = {code.lower() for code in scan.sample(scan.columns["status"])} - set(map(str.lower, job.death))
        if not all(map(statuses.is_known, codes)):
            found.append(Spare(scan.columns["cause"], "cause", scan.typed["cause"]))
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
    elif "status" not in scan.columns and 1 < len(values) <= MOST_STATUSES:
        yield Spare(header, "status", scan.text(header))
