"""Faults of earlier versions that a rebuild can meet, each known by what the reader or a step says in its place."""

import re
from collections.abc import Iterable, Mapping
from typing import Any

from tafelwerk.engine.derivation import Derivation
from tafelwerk.versions import code_version

_FAULTS = {
    r"Each row of select rates has one attained age": "select rates by attained age were read by age at entry",
    r"ages are at entry|goes by age at entry": "ages at entry were read as attained ages",
    r"counts policy years from 0": "policy years that count from 0 were read as counting from 1",
    r"Select rates by attained age|pools the policy years": "a select reference table gave only its ultimate rates",
    r"holds F itself|they are improvement|improvements are negative": "a trend was read in the wrong convention",
    r"years of birth|speaks of cohorts|(?i:birth|geburt).*as one header": "years of birth were read as calendar years",
    r"as yes or no to that sex|as men and y as women|does not go with them": "the sexes were mixed up",
    r"no table could be so|are per 10000": "rates were read in the wrong unit",
    r"come in groups|groups of (several )?ages|groups of uneven": "groups of ages were read as single ages",
    r"and the other ages alike|look like the last ages|the group up to": "the bounds of groups of ages were misread",
    r"figures are (central )?rates": "rates were read as counts or as other rates",
    r"look swapped": "deaths and exposure were swapped",
    r"Its title says|as survivors do|commutation number": "other figures were read as rates of death",
    r"formula has no stored result": "a formula without a result was read as 0",
    r"deaths / initial exposure": "initial exposure was taken as central",
    r"open_age = '": "an open age group was read as a single age",
    r"closes with the rate of its open group": "a table was closed with q = 1 in the place of its open age group",
    r"Mortality by \w+ is measured": "a margin or an adequacy by amounts took its mean from mortality by lives",
    r"gives the (death|lapse|expiry)_date": "a column with dates of death, lapse or expiry was left unused",
    r"deaths are dated in the future": "another date was taken for the day of death",
    r"so all would count as in force": "exits without a date counted as in force",
    r"holds numbers of days": "numbers of days were counted from Excel's first day",
    r"are YYYY[.]MM,": "years with months were read as decimal years",
    r"by their day in the time zone": "timestamps counted by their day in the machine's time zone",
}


def _said(notes: Iterable[str], findings: Mapping[str, Any]) -> list[str]:
    """A source has its notes among its findings, and one of policy records also the use of each column."""
    own, columns = (found if isinstance(found := findings.get(key), list) else () for key in ("notes", "columns"))
    uses = [f"{row['column']} gives the {row['use']}" for row in columns if "account" in findings]
    return [*notes, *own, *uses]


def notes_behind(derivation: Derivation, name: str) -> list[str]:
    """The notes of a table and of all that it rests on."""
    names = [name]
    for each in names:
        names += [needed for needed in derivation.study.nodes[each].inputs if needed not in names]
    return [note for outcome in map(derivation.outcome, names) for note in _said(outcome.notes, outcome.findings)]


def corrected(manifest: Mapping[str, Any], sentences: Iterable[str]) -> list[str]:
    """The faults that these notes or errors point to, unless the release was made with the same notes."""
    if manifest["code_version"] == code_version():
        return []
    then = {note for step in manifest["steps"] for note in _said(step.get("notes", ()), step["findings"])}
    new = [sentence for sentence in sentences if sentence not in then]
    return [fault for pattern, fault in _FAULTS.items() if any(re.search(pattern, sentence) for sentence in new)]
