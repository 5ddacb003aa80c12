"""What the word of a status suggests. A word decides only whether to stop or to warn, except under `snapshots`."""

import re

from tafelwerk.readers.vocabulary import words

_DEATH = re.compile(r"^tod|tod$|todes|death|dead|^died|deceas|storb|sterbe|^deces|^deced")
_LAPSE = re.compile(
    "^lapse|^surrend|^cancel|^terminated|^withdrawn|^storn|ruckk|rueckk|^gekun|^gekuen|^kundig|^kuendig|^erlosch|"
    "^abgang|^abgegang|^beendet|^rachat|^rachet|^resili|^chute|^annul|^sorti"
)
_EXPIRY = re.compile("^expir|^matur|^ablauf|^abgelauf|^echu|^terme$|^echeance")
_IN_FORCE = re.compile(
    "^a[ck]ti[fv]|force$|^if$|^alive|^liv|^leb|^vivant|^paid|^pup$|^rpu$|^reduced|^beitrag|^pramie|^praemie|frei$|"
    "^reduit|^libere|cours$|vigueur$|^laufend|^bestand|kraft$|^defer|payment$|^paying|^anwart|^aufgeschob|bezug$|"
    "^rent|^retire|^annuit|^disab|^invalid|^waive|^reinstat|^censor|^open$|^current"
)
#: "Lapse pending" is no lapse yet.
_NOT_YET = re.compile("^(not|no|non|nicht|pending|partial|partiel|vorgemerkt|notice)$|^teil")


def _reads_as(pattern: re.Pattern[str], status: str) -> bool:
    return any(map(pattern.search, words(status))) and not any(map(_NOT_YET.search, words(status)))


def is_death(status: str) -> bool:
    return any(map(_DEATH.search, words(status)))


def is_lapse(status: str) -> bool:
    return _reads_as(_LAPSE, status)


def is_other_exit(status: str) -> bool:
    """A lapse or an expiry."""
    return is_lapse(status) or _reads_as(_EXPIRY, status)


def is_in_force(status: str) -> bool:
    return _reads_as(_IN_FORCE, status)


def is_known(status: str) -> bool:
    return is_death(status) or is_other_exit(status) or is_in_force(status)
