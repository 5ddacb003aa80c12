"""Which column of a file of policy records holds what, and which roles a study cannot do without."""

import re
from collections.abc import Collection, Sequence

from tafelwerk.errors import TafelwerkError, nearest
from tafelwerk.readers.options import ReadOptions, mapping
from tafelwerk.readers.vocabulary import RECORD_ROLES, RECORD_WORDS, choose, find_header, fold, mapped_roles

EXIT_ROLES = ("death_date", "lapse_date", "exit_date", "expiry_date")
DATE_ROLES = ("birth_date", "entry_date", "policy_start", *EXIT_ROLES, "report_date")
AGE_ROLES = ("entry_age", "exit_age")

#: Beside a date of exit, these may be the day of a notice or of a premium.
_IF_NO_EXIT = {
    **dict.fromkeys(map(fold, ("Kündigungsdatum", "Kuendigungsdatum", "cancellation date")), "lapse_date"),
    **dict.fromkeys(map(fold, ("date d'échéance", "date échéance")), "expiry_date"),
}
_INSTEAD = {
    "sex": "If all lives have one sex, or it is unknown, state that with --sex m, f or u (recipe: sex).",
    "birth_date": "A birth_year or an entry_age will do in place of a birth_date.",
    "entry_date": "An entry_age and an exit_age will do in place of dates.",
    "exit_date": "An exit_date is the day of any exit. A column for one kind alone is a death_date, a lapse_date or "
    "an expiry_date; name each that there is.",
    "status": "A death_date, or the deaths in a file of their own (--claims FILE), will do in place of a status.",
}


def role_of(header: str) -> str | None:
    """A header may end in a format or a currency: `Beginn (TT.MM.JJJJ)`, `Summe in EUR`."""
    return RECORD_WORDS.get(fold(re.sub(r"(?i)[ _(\[]+(in )?(EUR|CHF|€|[TDMJY][TDMJY./-]{5,9})[)\]]?$", "", header)))


def likely_roles(headers: Sequence[str], options: ReadOptions) -> dict[str, int]:
    """The first column that may hold each role. That is enough to tell records from other rows."""
    roles = {role: found[0] for role, header in options.columns.items() if (found := find_header(header, headers))}
    for position, header in enumerate(headers):
        if (role := role_of(header)) and position not in roles.values():
            roles.setdefault(role, position)
    return roles


def find_roles(
    headers: Sequence[str],
    options: ReadOptions,
    place: str,
    *,
    ignore: Sequence[str],
    elsewhere: Sequence[str],
    only: Sequence[str],
) -> dict[str, int]:
    """The position of each role's column."""
    for role in options.columns:
        if role not in only:
            raise TafelwerkError(f"{place}: policy records have no role '{role}'. {nearest(role, only)}")
    given = {role: h for role, h in options.columns.items() if role not in elsewhere or find_header(h, headers)}
    roles = mapped_roles(given, headers, place)
    taken = {*roles.values(), *(position for header in ignore for position in find_header(header, headers))}
    named = {i: role_of(header) for i, header in enumerate(headers) if i not in taken}
    has = {*roles, *named.values()}
    if "exit_date" not in has:
        named = {i: role or _if_no_exit(headers[i], has) for i, role in named.items()}
    needless = {
        "birth_year": "birth_date" in has or {"entry_age", "entry_date"} <= has,
        "exit_age": "exit_date" in has or {"entry_date", "death_date"} <= has,
        # The user says that the date of death is the day of every exit.
        "lapse_date": "exit_date" in roles and role_of(headers[roles["exit_date"]]) == "death_date",
    }
    for role in only:
        found = [i for i in named if named[i] == role]
        beside_exit = role in EXIT_ROLES and role != "exit_date" and "exit_date" in has
        if found and role not in roles and not needless.get(role) and not (beside_exit and found[1:]):
            roles[role] = found[choose(role, [headers[i] for i in found], place)]
    return {role: roles[role] for role in RECORD_ROLES if role in roles}


def _if_no_exit(header: str, has: Collection[str | None]) -> str | None:
    return role if (role := _IF_NO_EXIT.get(fold(header))) not in has else None


def missing_roles(roles: Collection[str]) -> list[str]:
    """Each role that is lacking, with none there to stand in for it."""
    has = set(roles)
    born = bool({"birth_date", "birth_year"} & has)
    present = {
        "sex": "sex" in has,
        "birth_date": born or "entry_age" in has,
        "entry_date": "entry_date" in has or ("entry_age" in has and (born or "exit_age" in has)),
        "exit_date": bool({"exit_date", "exit_age", "death_date"} & has),
        "status": bool({"status", "death_date"} & has),
    }
    return [role for role, there in present.items() if not there]


def how_to_name(missing: Sequence[str]) -> str:
    return " ".join([f"Name the right one with {mapping(missing[0])}.", *filter(None, map(_INSTEAD.get, missing))])
