"""The role of each column of a table: mapped by the user, or recognised by its header."""

import collections
import difflib
import itertools
import re
from collections.abc import Sequence
from dataclasses import replace

from tafelwerk.errors import TafelwerkError, nearest
from tafelwerk.readers.cells import labels, numbers
from tafelwerk.readers.files.file import File
from tafelwerk.readers.files.grid import text_of
from tafelwerk.readers.tables.blocks import KEYS, SERIES, UNNAMED, Column
from tafelwerk.readers.tables.wide import by_policy_year, spread_out
from tafelwerk.readers.vocabulary import (
    RATES,
    SEX_WORDS,
    STAND_IN_WORDS,
    STAND_INS,
    TABLE_ROLES,
    choose,
    find_header,
    fold,
    is_duration,
    is_missing,
    mapped_roles,
    role_of,
    sex_in,
    split_unit,
)
from tafelwerk.tables import MEASURES, TRENDS

_FLAGS = {"1": True, "true": True, "wahr": True, "yes": True, "ja": True}
_FLAGS |= {"0": False, "false": False, "falsch": False, "no": False, "nein": False}


def name_columns(
    columns: list[Column], upper: Sequence[Sequence[str]], file: File, place: str, kind: str | None
) -> list[Column]:
    """Give each column its role, and in a wide layout the sex, year, age or policy year that it stands for.

    `upper` are the rows above the header, nearest last, with a cell for each column.
    """
    given = file.options.columns
    for column in columns:
        column.unit = split_unit(column.header)[1] or column.unit
    if kind != "values":
        _flags_as_sex(columns, file)
    headers = [column.name for column in columns]
    plain = _only_look_like_roles(columns, file, kind)
    keyed = {i: role for role, header in given.items() if role in KEYS for i in find_header(header, headers)}
    for i, header in enumerate(headers):
        if (role := role_of(header)) in KEYS and role not in given and header not in plain:
            keyed.setdefault(i, role)
    if not {"age", "entry_age"} & set(keyed.values()):
        ages = [i for i, header in enumerate(headers) if header.lower() in ("x", "y", "x/y", "[x]")]
        keyed.update(dict.fromkeys(ages or [i for i, h in enumerate(headers) if role_of(h) == "last_age"], "age"))

    if kind != "values":
        free = [i for i in range(len(columns)) if i not in keyed]
        present = {"age" if role == "entry_age" else role for role in keyed.values()}
        if "age" in present and "policy_year" not in present:
            by_policy_year(columns, keyed, file, kind)
        spread = spread_out([columns[i] for i in free], [[row[i] for i in free] for row in upper], present, file)
        names = [column.name for column in spread]
        # Columns that the user names by their full headers, such as q_male, are read without their neighbours.
        alone = {i for header in given.values() if not find_header(header, names) for i in find_header(header, headers)}
        for i, column in zip(free, spread, strict=True):
            if not alone.intersection(free):
                columns[i] = column
            elif i in alone:
                columns[i].fixed, columns[i].unit = column.fixed, column.unit
    return _assign(_without_copies(columns, keyed, file), plain, file, place, kind)


def _flags_as_sex(columns: list[Column], file: File) -> None:
    """A column `male` of ones and zeros says whose the row is, and holds no figures of men."""
    named = {
        i: SEX_WORDS.get(word)
        for i, c in enumerate(columns)
        if len(word := re.sub("^(is|sex|gender|geschlecht)", "", fold(c.header))) > 2
    }
    sexes = {i: sex for i, sex in named.items() if sex in ("m", "f")}
    mapped = [find_header(header, [columns[i].header for i in sexes]) for header in file.options.columns.values()]
    if not sexes or len(columns) < len(sexes) + 2 or any(mapped) or any(role_of(c.header) == "sex" for c in columns):
        return
    found = []
    for i, sex in sexes.items():
        flags = {cell: _FLAGS.get(text_of(cell).lower()) for cell in columns[i].distinct() if not is_missing(cell)}
        if not flags or None in flags.values():
            return
        found.append(
            [{True: sex, False: "mf".replace(sex, ""), None: ""}[flags.get(cell)] for cell in columns[i].cells]
        )
    if all(cells == found[0] for cells in found):
        file.note(f"Read '{columns[min(sexes)].header}' as yes or no to that sex.")
        for i in sexes:
            columns[i] = Column(columns[i].header, found[0], "sex")


def _only_look_like_roles(columns: Sequence[Column], file: File, kind: str | None) -> set[str]:
    """The headers that stay further columns, though their words name a role."""
    roles = {column.name: role_of(column.name) for column in columns}
    attained = "age" in file.options.columns or "age" in roles.values() or "x" in roles
    wide = sum(labels.policy_year_of(header) is not None for header in roles) > 1
    # Premiums go by entry age and duration too.
    figures = wide or any(role in SERIES or fold(header) in SEX_WORDS for header, role in roles.items())
    select = kind in ("experience", "select", "period") or (not kind and (figures or bool(file.options.columns)))
    plain = set()
    for column in columns:
        header, role = column.name, roles[column.name]
        named = header in file.kept and header != role
        if role == "entry_age":
            stays = not select or (attained and not wide) or "entry_age" in file.options.columns
        elif is_duration(header):
            cells = (cell for cell in column.distinct() if not is_missing(cell) and not labels.is_ultimate(cell))
            other = list(roles.values()).count("policy_year") > 1
            stays = not select or other or (named and attained) or None in map(labels.policy_year_of, cells)
        else:
            spare = role == "age" and (kind == "values" or list(roles.values()).count("age") > 1)
            stays = named and (spare or role in ("year", "last_age", *MEASURES))
        if role == "m" and kind != "values" and _is_commutation(column, list(roles)):
            file.note(f"'{header}' is a commutation number, and no rate.")
            stays = True
        plain |= {header} if stays else set()
    return plain


def _is_commutation(column: Column, headers: Sequence[str]) -> bool:
    """Beside other symbols, an M(x) that only ever shrinks a little is a discounted sum of deaths. Rates rise."""
    if not re.fullmatch(r"M\W*_?[xy]\W*", column.name) or not {"lx", "dx", "nx", "qx"} & set(map(fold, headers)):
        return False
    texts = [text_of(cell) for cell in itertools.islice(column.cells, 20)]
    for mark in ".,":
        figures = [numbers.parse(text, mark) or 0 for text in texts]
        steps = [after / before for before, after in itertools.pairwise(figures) if before]
        # The next year or sex starts anew.
        if len(steps) > 1 and sum(0.6 < step <= 1 for step in steps) > 0.8 * len(steps) and min(steps) < 1:
            return True
    return False


def _without_copies(columns: list[Column], keyed: dict[int, str], file: File) -> list[Column]:
    """Printed tables repeat the ages beside each part, and a sheet may have a calculation of its own to the right."""
    mapped = {fold(header) for header in file.options.columns.values()}
    used = [
        i
        for i, c in enumerate(columns)
        if i not in keyed and (role_of(c.name) or c.name == UNNAMED or sex_in(c.header) or fold(c.name) in mapped)
    ]
    kept: list[Column] = []
    first: dict[str, Column] = {}
    for i, column in enumerate(columns):
        original = first.setdefault(keyed[i], column) if i in keyed else column
        if original is not column and list(map(text_of, original.cells)) == list(map(text_of, column.cells)):
            continue
        if original is not column and used and i > used[-1] and fold(original.header) == fold(column.header):
            file.note(f"Left out a second column '{column.header}', which stands to the right of all figures.")
            continue
        if keyed.get(i) == "age" and "entry_age" in keyed.values() and any("policy_year" in c.fixed for c in columns):
            file.note(f"Left out the column '{column.header}', since the ages follow from those at entry.")
            continue
        kept.append(column)
    return kept


def _assign(columns: list[Column], plain: set[str], file: File, place: str, kind: str | None) -> list[Column]:
    given = file.options.columns
    names = list(dict.fromkeys(column.name for column in columns))
    roles = [*TABLE_ROLES, *STAND_INS, *MEASURES]
    for wanted in given:
        if wanted not in roles and kind not in (None, "values") and difflib.get_close_matches(wanted, roles):
            raise TafelwerkError(f"{place}: a table has no role '{wanted}'. {nearest(wanted, roles)}")
    chosen = {role: names[i] for role, i in mapped_roles(given, names, place).items()}
    free = [name for name in names if name not in chosen.values() and name not in plain]
    suits = collections.defaultdict(list)
    for name in free:
        if (role := role_of(name)) and (kind != "values" or role in KEYS or role == name):
            suits[role].append(name)
    _add_symbols(suits, free, set(chosen), kind)
    for role, candidates in suits.items():
        if role not in chosen:
            # The parts of a wide layout may spell one role in different ways: qx for men, qy for women.
            parts = [tuple(c.fixed.values()) for c in columns if c.name in candidates]
            if all(parts) and len(set(parts)) == len(parts):
                for column in columns:
                    column.name = candidates[0] if column.name in candidates else column.name
                candidates = candidates[:1]
            chosen[role] = candidates[choose(role, candidates, place)]
    figures = {*SERIES, "lives"} & set(chosen) or UNNAMED in names
    if "last_age" in chosen and figures and not {"age", "entry_age"} & set(chosen) and kind != "values":
        # Upper bounds alone name their groups, and their header says how.
        chosen["age"] = chosen.pop("last_age")

    result: list[Column] = []
    for column in columns:
        roles = [role for role, name in chosen.items() if name == column.name]
        if not roles and column.name in chosen:
            file.note(f"Left out the column '{column.header}', since '{chosen[column.name]}' holds {column.name}.")
        else:
            result.extend([replace(column, name=role, called=column.name) for role in roles] or [column])
    if renamed := [f"{role} = '{name}'" for role, name in chosen.items() if role != name]:
        file.note(f"Columns: {', '.join(renamed)}.")
    counts = collections.Counter((column.name, *column.fixed.items()) for column in result)
    for identity, count in counts.items():
        if count > 1:
            raise TafelwerkError(f"{place} has {count} columns for '{identity[0]}'. Rename or remove all but one.")
    result = _without_other_parts(result, file)
    _check_parts(result, place)
    return result


def _without_other_parts(columns: list[Column], file: File) -> list[Column]:
    """Rates that stand outside the parts of a wide layout, or in some of them, are not the rates of the others."""
    rates = [column for column in columns if column.called and column.name in (*RATES, "survivors")]
    held = {tuple(column.fixed.items()) for column in columns if column.called and column.name not in KEYS}
    others = [column for column in columns if column.fixed and tuple(column.fixed.items()) not in held]
    if not rates or not others:
        return columns
    headers = ", ".join(dict.fromkeys(repr(column.header) for column in others[:8]))
    file.note(f"Left out the columns {headers}, since '{rates[0].header}' does not go with them.")
    return [column for column in columns if not any(column is other for other in others)]


def _check_parts(columns: Sequence[Column], place: str) -> None:
    """A column outside the parts of a wide layout is repeated for each, which would count its lives twice."""
    parts = {tuple(column.fixed.items()) for column in columns if column.fixed}
    keys = {key for part in parts for key, _ in part}
    divided = {column.name for column in columns if set(column.fixed) == keys}
    for column in columns:
        counted = column.name in {"exposure", "deaths", "lives", "population"} - divided
        if len(parts) > 1 and set(column.fixed) != keys and (counted or column.fixed):
            raise TafelwerkError(
                f"{place}: the other columns go by {' and '.join(sorted(keys))}, but '{column.header}' does not. "
                "Give it a column for each, or remove it."
            )


def _add_symbols(suits: dict[str, list[str]], free: Sequence[str], mapped: set[str], kind: str | None) -> None:
    """Letters that mean something only beside the other headers, or in the kind of table asked for."""
    folded = {name: fold(name) for name in free}

    def offer(role: str, *spellings: str) -> None:
        if role not in mapped and not suits.get(role) and (found := [n for n in free if folded[n] in spellings]):
            suits[role] = found

    offer("age", "x", "xy")
    offer("age", "y")
    if kind == "values":
        return
    rates = [spelling for spelling in folded.values() if spelling.startswith("q")]
    if len(rates) == 1 and re.fullmatch(rf"q[xy]{labels.YEAR}", rates[0]):
        offer("q", *rates)
    if "lx" not in folded.values():
        if "deaths" in {*suits, *mapped} or {"d", "dx"} & set(folded.values()):
            offer("exposure", "e", "ex")
        if {"exposure", "initial_exposure"} & {*suits, *mapped}:
            offer("deaths", "d", "dx")
    if kind in TRENDS:
        offer("F", "f")
    if kind in ("stocks", "portfolio"):
        offer("lives", "bestand")
        if suits.get("lives") == suits.get("exposure"):
            suits.pop("exposure", None)
    offer("m", "m")
    if not {"q", "m", "F", "exposure", "population", "lives", *STAND_INS} & {*mapped, *(r for r in suits if suits[r])}:
        for name in free:
            role = STAND_IN_WORDS.get(fold(split_unit(name)[0]))
            kinds = ("period", "generation", "population") if role == "survivors" else TRENDS
            if role and role != "change" and kind in (None, *kinds):
                suits[role].append(name)
