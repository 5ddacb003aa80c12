"""The German, English and French words for columns, sexes, totals and missing values."""

import functools
import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence

from tafelwerk.errors import TafelwerkError, nearest
from tafelwerk.readers.options import mapping

_SEX = "sex, gender, sexe, Geschlecht, Geschl, Geschlecht VP, sex code, genre"

#: Unlike a policy year, these may count from 0, or be something else such as a term.
_DURATIONS = (
    "duration, dur, policy duration, curtate duration, Dauer, Bestandsdauer, abgelaufene Dauer, durée, ancienneté"
)

_ATTAINED = "attained age, age attained, current age, erreichtes Alter, aktuelles Alter, âge atteint, âge actuel"
#: Each way of saying "age at", with each word for the start of a policy.
_AT_ENTRY = ", ".join(
    form.format(start)
    for forms, starts in (
        ("{} age, age at {}, age on {}", "entry issue selection inception commencement purchase"),
        (
            "{}alter, {}salter, Alter bei {}, Alter beim {}, Alter zu {}, Alter {}",
            "Eintritt Beitritt Beginn Abschluss Aufnahme Zugang Einstieg Versicherungsbeginn Vertragsbeginn "
            "Vertragsabschluss",
        ),
        ("âge à l'{}, âge à la {}, âge d'{}, âge de {}, âge {}", "entrée adhésion souscription affiliation émission"),
    )
    for form in forms.split(", ")
    for start in starts.split()
)
_FIRST_AGE = (
    "age from, from age, lower age, Alter von, von Alter, Alter ab, ab Alter, untere Altersgrenze, âge de, "
    "âge à partir de, âge inférieur"
)

RECORD_ROLES = {
    "policy_id": "id, policy, policy number, policy no, policy num, pol num, pol no, pol id, contract id, "
    "contract number, Police, Polizze, Policennummer, Policennr, Police Nr, Polizzennummer, Vertrag, Vertragsnummer, "
    "Vertragsnr, Vertrags ID, Versicherungsnummer, Versicherungsscheinnummer, VSNR, VNR, numéro de police, "
    "Vers Nr, Vers Nummer, Versicherungsnr, Versicherungsscheinnr, Vers Schein Nr, VS Nummer, Vertr Nr, Polizzennr, "
    "Polizze Nr, Pol Nr, policy nr, policy ref, policy reference, contract no, contract nr, "
    "numéro de contrat, no police, no contrat, num contrat, contrat, identifiant",
    "sex": _SEX,
    "birth_date": "date of birth, dob, birth, born, birthday, Geburtsdatum, Geb Datum, Geb Dat, Geburtstag, Geburt, "
    "geboren, Geburtsdatum VP, date de naissance, date naissance, naissance",
    "birth_year": "year of birth, yob, Geburtsjahr, Geb Jahr, Jahrgang, année de naissance, année naissance",
    "entry_age": "issue age, age at entry, age at issue, Eintrittsalter, Beginnalter, âge à l'entrée, âge d'entrée, "
    "âge à la souscription",
    "entry_date": "entry, date in, date of entry, issue date, date of issue, start date, start, inception date, "
    "commencement date, effective date, Beginn, Beginndatum, Versicherungsbeginn, Vertragsbeginn, Eintritt, "
    "Eintrittsdatum, Zugang, Zugangsdatum, date d'entrée, date entrée, entrée, date d'effet, date effet, "
    "date de souscription, date de début",
    "exit_date": "exit, date out, date of exit, term date, termination date, end date, end, Ende, Enddatum, "
    "Vertragsende, Austritt, Austrittsdatum, Abgang, Abgangsdatum, date de sortie, date sortie, sortie, date de fin",
    "exit_age": "age at exit, Austrittsalter, Abgangsalter, âge à la sortie, âge de sortie",
    "death_date": "date of death, date death, dod, death dt, died on, deceased date, date deceased, Todesdatum, "
    "Sterbedatum, Todestag, Sterbetag, Tod Datum, Datum Tod, verstorben am, gestorben am, date de décès, "
    "date du décès, date décès",
    "lapse_date": "date of lapse, date lapse, lapse dt, lapsed on, surrender date, date of surrender, Stornodatum, "
    "Stornierungsdatum, Datum Storno, storniert am, Rückkaufsdatum, Rückkaufdatum, date de rachat, date rachat, "
    "date de résiliation, date résiliation, date de chute",
    "expiry_date": "expiry, date of expiry, expiration date, maturity date, date of maturity, Ablauf, Ablaufdatum, "
    "Ablauftermin, Vertragsablauf, Versicherungsablauf, date d'expiration, date de terme, date du terme, date terme",
    "status": "policy status, exit reason, Vertragsstatus, Zustand, Abgangsgrund, Austrittsgrund, Abgangsart, statut, "
    "état, motif de sortie",
    "amount": "sum insured, sum assured, face amount, annuity amount, Versicherungssumme, Vers Summe, VS, Summe, "
    "Betrag, Jahresrente, montant, capital, capital assuré",
    "cause": "cause of death, Todesursache, Ursache, cause de décès, cause du décès",
    "policy_start": "",
    "person_id": "",
    "report_date": "",
}
#: These have no say in how a file is read either, since they may as well head the day of a valuation.
_REPORT_DATE = (
    "report date, reporting date, reported date, date reported, reported, reported on, notification date, "
    "date notified, date of notification, notified, notified on, death reported, death notified, Meldedatum, "
    "Meldetag, gemeldet am, Todesmeldung, Meldedatum Tod, Datum der Meldung, date de déclaration, date déclaration"
)
#: These get their role only where persons are counted, and so have no say in how a file is read.
_PERSON_ID = (
    "person id, person, person no, person nr, person number, pers id, pers no, life id, life no, life number, "
    "insured id, insured no, insured number, insured person id, annuitant id, member id, member no, member number, "
    "client id, client no, client number, customer id, customer no, customer number, Personennummer, Personennr, "
    "Personen ID, Pers Nr, VP ID, VP Nr, VP Nummer, Versichertennummer, Versichertennr, Versicherten ID, "
    "Partnernummer, Partnernr, Partner ID, Kundennummer, Kundennr, Kunden ID, Mitgliedsnummer, "
    "numéro d'assuré, id assuré, numéro de client"
)

TABLE_ROLES = {
    "sex": _SEX,
    "age": "ages, age x, age group, completed age, age in years, Alter, Alter x, Altersjahr, "
    "Altersjahre, Lebensalter, vollendetes Alter, Alter in Jahren, âge révolu, "
    "single year ages, five year age groups, ten year age groups, age groups, age band, age interval, age class, "
    "Altersgruppe, Altersgruppen, Altersklasse, groupe d'âge, groupe d'âges, tranche d'âge, classe d'âge, "
    f"{_ATTAINED}, {_FIRST_AGE}",
    "last_age": "age to, to age, age up to, up to age, upper age, Alter bis, bis Alter, Alter bis einschließlich, "
    "Alter bis unter, obere Altersgrenze, âge à, âge jusqu'à, jusqu'à l'âge, âge supérieur",
    "age_width": "",
    "entry_age": f"select age, {_AT_ENTRY}",
    "year": "calendar year, Jahr, Kalenderjahr, Beobachtungsjahr, Berichtsjahr, Stichtag, année, année civile, "
    "observation year",
    "birth_year": "year of birth, yob, cohort, Geburtsjahr, Jahrgang, Geburtsjahrgang, Kohorte, année de naissance, "
    "génération",
    "policy_year": f"Versicherungsjahr, Vertragsjahr, Selektionsjahr, année d'assurance, {_DURATIONS}",
    "exposure": "exposures, exposure to risk, exposed to risk, central exposure, person years, life years, ec, Ext, "
    "Bestand, Exposition, Risikojahre, Verweildauer, Personenjahre, Lebende unter Risiko, exposition au risque, "
    "policies exposed, lives exposed, exposure count, exposure by count",
    "initial_exposure": "initial exposed to risk, exposition initiale",
    "deaths": "death, death count, number of deaths, actual deaths, Dxt, Tote, Todesfälle, Sterbefälle, Gestorbene, "
    "Verstorbene, Anzahl Tote, Anzahl Todesfälle, décès, nombre de décès, morts, "
    "claim count, number of claims, death claim count, deaths by count",
    "amount_exposure": "amount exposed, amounts exposed, exposure amount, exposure by amount",
    "amount_deaths": "death claim amount, claim amount, death amount, deaths by amount",
    "lives": "Lebende, Personen, Anzahl Personen, effectif, effectifs",
    "population": "pop, population size, Bevölkerung, Bevölkerungsstand, Einwohner",
    "q": "qx, qy, qxt, probability of death, death probability, Sterbewahrscheinlichkeit, "
    "Sterbewahrscheinlichkeiten, Sterbenswahrscheinlichkeit, probabilité de décès, quotient de mortalité",
    "m": "mx, mxt, central death rate, death rate, death rates, hazard, haz, Sterberate, Sterbeziffer, Sterbeziffern",
    "F": "Fx, Fy, trend, Trendfunktion, Trendfaktor",
    "shift": "age shift, Altersverschiebung, décalage d'âge",
    "margin": "",
    "open_age": "open interval",
}

#: Figures that stand in for q or F, with their headers. They count only in a table that has no other figures.
STAND_INS = {
    "survivors": "lx, ly, number surviving, number of survivors, Überlebende, survivants",
    "improvement": "improvements, improvement rate, mortality improvement, Sterblichkeitsverbesserung, amélioration",
    "change": "",
}
RATES = ("q", "m", "F", "margin", "improvement", "change")
#: Figures that a life table computes from q. Its deaths and survivors are no observations.
LIFE_TABLE_SYMBOLS = frozenset({"lx", "dx", "px", "tx", "ex", "ax"})
MISSING = frozenset({"", ".", "..", "...", "\u2026", "-", "--", "\u2013", "\u2014", ":", "na", "n/a", "null", "\\n"})
#: What statistical offices print in the place of a figure.
WITHHELD = frozenset({"not applicable", "not available", "suppressed", "unreliable"})

_OF_WHOM = (
    r"(?![\d.,' ]?\d)"
    r"(?: (?:survivants|habitants|personnes|einwohner|lebende|personen|lives|persons|population|inhabitants))?"
)
_UNITS = {
    "per_100000": rf"(?:per|je|pro|pour|[*x])[ _]?100[ .,'\xa0\u202f]?000{_OF_WHOM}|100[ .,]?000[ _*x\u00b7]*(?=q)",
    "per_10000": rf"(?:per|je|pro|pour|[*x])[ _]?10[ .,'\xa0\u202f]?000{_OF_WHOM}",
    "per_mille": r"\u2030|%o\b|o/oo|(?:per|pro|pour)[ _-]?mille?(?![a-z])"
    rf"|(?:per|je|pro|pour|[*x])[ _]?1[ .,']?000{_OF_WHOM}|(?<![\d.])1[ .,]?000[ _*x\u00b7]*(?=q)",
    "per_cent": r"%|per[ _-]?cent(?![a-z])|prozent|pour[ _-]?cent|(?:per|je|pro|pour)[ _]?100(?![\d.,' ]?\d)",
}
_COHORTS = re.compile(
    r"(?i)geb(?:urts|\.)[ -]?jahr|jahrg[aä]|kohorte|cohort|g[eé]n[eé]ration|years? of birth|birth[ _-]?year|\byob\b"
    r"|ann[eé]es? (?:de )?naissance|^\W*(?:birth|born(?: in)?|geburt|geboren|naissance|née?s en)[\W\d]*$"
)
_UMLAUTS = (
    str.maketrans({"ä": "ae", "ö": "oe", "ü": "ue"}),
    # An umlaut that an earlier program has replaced by a question mark or U+FFFD.
    str.maketrans("", "", "äöüéè"),
)


@functools.lru_cache(maxsize=4096)
def fold(text: str) -> str:
    """The text without case, accents, spaces and punctuation."""
    return "".join(c for c in unicodedata.normalize("NFKD", text.casefold()) if c.isalnum())


def _spellings(words: str) -> list[str]:
    listed = [word.strip().lower() for word in words.split(",") if word.strip()]
    return [fold(word.translate(table)) for word in listed for table in ({}, *_UMLAUTS)]


def _index(words: Mapping[str, str]) -> dict[str, str]:
    return {spelling: key for key, listed in words.items() for spelling in _spellings(f"{key}, {listed}")}


RECORD_WORDS = _index({role: words for role, words in RECORD_ROLES.items() if role not in ("person_id", "report_date")})
REPORT_WORDS = frozenset(_spellings(_REPORT_DATE))
PERSON_WORDS = frozenset(_spellings(_PERSON_ID))
TABLE_WORDS = _index(TABLE_ROLES)
STAND_IN_WORDS = _index(STAND_INS)
SEX_WORDS = _index(
    {
        "m": "h, male, males, man, men, männlich, männliches, männl, Mann, Männer, Herr, homme, hommes, masculin, "
        "sexe masculin",
        "f": "w, female, females, woman, women, weiblich, weibliches, weibl, Frau, Frauen, femme, femmes, féminin, "
        "sexe féminin",
        "u": "d, unisex, unisexe, unknown, unbekannt, divers, inconnu",
    }
)
#: In a title these speak of someone, not of the table: "Erstellt von Frau Meier".
_PERSONS = ("man", "mann", "herr", "frau")
_TOTALS = frozenset(
    _spellings(
        "total, totals, grand total, subtotal, sum, all ages, both sexes, Summe, Summen, Gesamt, Gesamtsumme, "
        "Gesamtergebnis, Zwischensumme, Insgesamt, Zusammen, Ergebnis, ensemble, somme, totaux, total général"
    )
)


def words(text: str) -> list[str]:
    """The folded words of a header or title."""
    return [fold(word) for word in re.findall(r"(?:[^\W_]|\ufffd)+", unicodedata.normalize("NFC", text))]


def split_unit(header: str) -> tuple[str, str | None]:
    """The header without its unit, and the unit."""
    for unit, pattern in _UNITS.items():
        # A rate of interest such as 2.25 % is no unit.
        if match := re.search(rf"(?:(?<![a-z])(?:in|en)[ _])?(?<!\d)(?<!\d )(?:{pattern})", header, re.IGNORECASE):
            return tidied(header[: match.start()] + " " + header[match.end() :]), unit
    return header, None


def tidied(text: str) -> str:
    return re.sub(r"\s+", " ", re.sub(r"[(\[]\s*[)\]]", "", text)).strip(" _-.,:/")


def role_of(header: str) -> str | None:
    """The role that a header names by itself. `f` and `M` may be sexes, and `x` needs the other headers."""
    bare, unit = split_unit(header)
    if unit:
        # Deaths per 1000 are no deaths.
        return role if (role := role_of(bare)) in RATES else None
    if bare in ("f", "M"):
        return None
    role = TABLE_WORDS.get(fold(bare))
    if role or not (parts := re.fullmatch(r"(.+?)\s*[(\[](.+)[)\]]", bare)):
        return role
    # `Sterbewahrscheinlichkeit [q(x)]`, `Alter (Jahre)`; but not `Tote (Unfall)`.
    outside = TABLE_WORDS.get(fold(parts[1]))
    plain = fold(parts[2]) in ("x", "anzahl", "number", "jahre", "years", "ans", "central", "initial")
    return outside if plain or outside == TABLE_WORDS.get(fold(parts[2])) else None


def is_duration(header: str) -> bool:
    return fold(header) in _spellings(_DURATIONS)


def is_first_age(header: str) -> bool:
    return fold(header) in _spellings(_FIRST_AGE)


def age_axis_in(text: str) -> str | None:
    """Whether a header or title speaks of `entry` or of `attained` ages, if of one of them alone."""
    found = words(text)
    # "Issue ages 20-65" says who was insured, and not how the table is laid out.
    phrases = {
        "".join(found[i:end]).removesuffix("s")
        for i in range(len(found))
        for end in range(i + 1, min(i + 5, len(found)) + 1)
        if not any(word.isdigit() and len(word) < 4 for word in found[end : end + 2])
    }
    entry = bool(phrases.intersection(_spellings(TABLE_ROLES["entry_age"])))
    attained = bool(phrases.intersection(_spellings(f"attained, erreichtem, erreichten, {_ATTAINED}")))
    return None if entry == attained else "entry" if entry else "attained"


def speaks_of_cohorts(text: str) -> bool:
    """A life expectancy at birth does not, and neither does a country of birth."""
    return bool(_COHORTS.search(unicodedata.normalize("NFC", text)))


def measure_in(text: str) -> str | None:
    """The one measure that a title names."""
    found = words(text)
    phrases = [(n, "".join(found[i : i + n])) for n in (3, 2, 1) for i in range(len(found) - n + 1)]
    named = {TABLE_WORDS[phrase] for _, phrase in phrases if len(phrase) > 3 and phrase in TABLE_WORDS}
    named &= {"q", "m", "deaths", "exposure", "population", "F"}
    # "Death rates" are not deaths, and the "Total Population" is whose they are.
    for specific, general in (("q", "deaths"), ("m", "deaths"), *((m, "population") for m in named - {"population"})):
        if specific in named:
            named.discard(general)
    return named.pop() if len(named) == 1 else None


def is_missing(cell: object) -> bool:
    return cell is None or (isinstance(cell, str) and cell.lower() in MISSING)


def is_total(cell: object) -> bool:
    """Whether a label is `Total`, or `Summe Männer` or the like."""
    if not isinstance(cell, str) or not cell or cell[-1].isdigit():
        return False
    return fold(cell) in _TOTALS or "".join(w for w in words(cell) if w not in SEX_WORDS) in _TOTALS


def sex_of(code: str, codes: Mapping[str, str]) -> str | None:
    """The sex that a cell names. The user's codes come first."""
    key = sex_key(code)
    for given, sex in codes.items():
        if sex_key(given) == key:
            return sex
    return SEX_WORDS.get(fold(code))


def sex_key(code: str) -> str:
    """A sex code as it is compared: 1.0 is 1, and M is m."""
    return re.sub(r"(?<=\d)[.,]0+$", "", code.strip().lower())


def sex_in(text: str) -> str | None:
    """The one sex that a title names in a whole word."""
    found = {SEX_WORDS[word] for word in words(text) if len(word) > 2 and word in SEX_WORDS and word not in _PERSONS}
    if {"unisex", "unisexe"} & set(words(text)):
        return "u"
    found.discard("u")
    return found.pop() if len(found) == 1 else None


def check_sex_codes(found: Iterable[str], codes: Mapping[str, str], place: str) -> None:
    """Refuse codes whose meaning varies from one insurer or language to the next."""
    keys = {sex_key(code) for code in found} - {sex_key(code) for code in codes}
    unmapped = sorted(key for key in keys if key.isdigit() or key in ("true", "false"))
    if {"h", "m"} <= keys and not {"f", "w"} & keys:
        unmapped = ["h", "m"]
    elif codes or keys & SEX_WORDS.keys():
        return
    if unmapped:
        pairs = list(zip(unmapped, "mf", strict=False))
        recipe = ", ".join(f'{code} = "{sex}"' for code, sex in pairs)
        raise TafelwerkError(
            f"{place}: the sex codes {', '.join(unmapped[:6])} could mean either sex. Say what they mean, such as "
            f"sex_codes = {{{recipe}}} (--sex-codes {','.join(f'{code}={sex}' for code, sex in pairs)})."
        )


def find_header(wanted: str, headers: Sequence[str]) -> list[int]:
    """The positions of a header that a user has named: as typed, or else in any case and spacing."""
    exact = [i for i, header in enumerate(headers) if header == wanted.strip()]
    return exact or [i for i, header in enumerate(headers) if fold(header) and fold(header) == fold(wanted)]


def looks_like_a_record(headers: Sequence[str]) -> bool:
    """A row with a date or a long number may be someone's record, so no message lists it."""
    return any(re.fullmatch(r"\d{1,4}[-./ ]?\w{1,9}[-./ ]\d{2,4}([ T][\d:.]+)?|\d{5,}(\.0)?", text) for text in headers)


def mapped_roles(given: Mapping[str, str], headers: Sequence[str], place: str) -> dict[str, int]:
    """The position of each column that the user has mapped."""
    positions = {}
    for role, wanted in given.items():
        found = find_header(wanted, headers)
        if not found:
            hint = "Its header row looks like data." if looks_like_a_record(headers) else nearest(wanted, set(headers))
            raise TafelwerkError(f"{place} has no column '{wanted}' for {role}. {hint}")
        if len(found) > 1:
            raise TafelwerkError(f"{place} has {len(found)} columns named '{wanted}'. Rename all but one.")
        positions[role] = found[0]
    return positions


def choose(role: str, candidates: Sequence[str], place: str) -> int:
    """Which of the headers that suit a role holds it: the only one, or the one that bears the role's own name."""
    alike = [i for i, header in enumerate(candidates) if fold(header) == fold(role)]
    for found in (range(len(candidates)), alike, [i for i in alike if candidates[i] == role]):
        if len(found) == 1:
            return found[0]
    if len(set(candidates)) == 1:
        raise TafelwerkError(f"{place} has {len(candidates)} columns named '{candidates[0]}'. Rename all but one.")
    raise TafelwerkError(
        f"{place}: {' and '.join(map(repr, candidates))} could each hold {role}. "
        f"Choose one with {mapping(role, candidates[0])}."
    )
