"""What the word of a status suggests. A word decides only whether to stop or to warn, except under `snapshots`."""

import re

from tafelwerk.readers.vocabulary import fold, words

_DEATH = re.compile(r"^tod|tod$|todes|death|dead|^died|deceas|storb|sterbe|^deces|^deced")
_LAPSE = re.compile(
    "^lapse|^surrend|^cancel|^terminated|^withdrawn|^storn|ruckk|rueckk|^gekun|^gekuen|^kundig|^kuendig|^erlosch|"
    "^abgang|^abgegang|^beendet|^rachat|^rachet|^resili|^chute|^annul|^sorti"
)
#: How a word for the contract's end starts, for Python and DuckDB alike.
EXPIRY = r"\b(expir|matur|ablauf|abgelauf|echu|terme\b|echeance)"
_EXPIRY = re.compile(EXPIRY)
_IN_FORCE = re.compile(
    "^a[ck]ti[fv]|force$|^if$|^alive|^liv|^leb|^vivant|^paid|^pup$|^rpu$|^reduced|^beitrag|^pramie|^praemie|frei$|"
    "^reduit|^libere|cours$|vigueur$|^laufend|^bestand|kraft$|^defer|payment$|^paying|^anwart|^aufgeschob|bezug$|"
    "^rent|^retire|^annuit|^disab|^invalid|^waive|^reinstat|^censor|^open$|^current"
)
_OTHER_CLAIM = re.compile(
    "^disab|^invalid|^critical|^(ci|tpd|ltc|bu|eu)$|unf(a|ae)hig|^pflege|^waiver|^dread|^incapac|^dependance"
)
_CLAIM = re.compile("^claim|^leistungsfall|^sinistre")
#: "Lapse pending" is no lapse yet.
_NOT_YET = re.compile("^(not|no|non|nicht|pending|partial|partiel|vorgemerkt|notice)$|^teil")


def _reads_as(pattern: re.Pattern[str], status: str) -> bool:
    return any(map(pattern.search, words(status))) and not any(map(_NOT_YET.search, words(status)))


def is_death(status: str) -> bool:
    return any(map(_DEATH.search, words(status)))


def is_bare_death(status: str) -> bool:
    """A death, with no word on its cause."""
    return fold(status) in ("death", "deathclaim", "deathbenefit", "tod", "todesfall", "deces")


def may_be_death(status: str) -> bool:
    """A claim under a life policy is a death, unless it says what else it is."""
    return is_death(status) or (any(map(_CLAIM.search, words(status))) and not is_other_claim(status))


def is_other_claim(status: str) -> bool:
    """A benefit that is paid to the living."""
    return not is_death(status) and (is_other_exit(status) or any(map(_OTHER_CLAIM.search, words(status))))


def is_lapse(status: str) -> bool:
    return _reads_as(_LAPSE, status)


def is_other_exit(status: str) -> bool:
    """A lapse or an expiry."""
    return is_lapse(status) or _reads_as(_EXPIRY, status)


def is_in_force(status: str) -> bool:
    return _reads_as(_IN_FORCE, status)


def is_known(status: str) -> bool:
    return is_death(status) or is_other_exit(status) or is_in_force(status)
