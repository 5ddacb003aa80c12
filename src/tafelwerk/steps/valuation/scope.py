"""What a recipe asks to have compared: which keys go together, and for which sexes and years."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from tafelwerk.errors import TafelwerkError, nearest
from tafelwerk.steps.valuation.figures import is_cover
from tafelwerk.steps.valuation.sides import OTHER_VALUES, Entry, When
from tafelwerk.tables import SEX_NAMES, SEXES, Table
from tafelwerk.toolkit.classes import is_select
from tafelwerk.toolkit.declarations import Function, refuse_if
from tafelwerk.toolkit.rates import dimensions

_POLICIES = ("premium", "single_premium", "reserve")
_ANNUITIES = ("annuity", *_POLICIES, "portfolio_reserve")
#: The figures that use each key, and whether they need it.
_USES = {
    "ages": (("rates", "life_expectancy", "annuity"), False),
    "end_age": (("life_expectancy", "annuity"), False),
    "interest": (_ANNUITIES, True),
    "entry_ages": (_POLICIES, True),
    "end_ages": (_POLICIES, False),
    "annuity_ages": ((*_POLICIES, "portfolio_reserve"), False),
    "portfolio": (("portfolio_reserve",), True),
}


def entries_of(tables: Sequence[Any]) -> list[Entry]:
    """One table alone stands for its men and its women. The tables may still be outlines."""
    entries = [each if isinstance(each, Entry) else Entry.model_construct(table=each) for each in tables]
    if len(entries) > 1:
        return entries
    if entries[0].sex or entries[0].name:
        raise TafelwerkError("one table alone has its sexes compared. Take out `sex` and `name`, or add a table.")
    return [entries[0].model_copy(update={"sex": sex, "name": SEX_NAMES[sex].lower()}) for sex in "mf"]


def base_of(entries: Sequence[Entry], relative_to: str | None) -> int:
    names = [entry.title for entry in entries]
    if twice := [name for name in names if names.count(name) > 1]:
        raise TafelwerkError(
            f"'{twice[0]}' stands twice in `tables`. Give one a name, as in "
            f'{{ table = "{twice[0]}", name = "other" }}.'
        )
    if (wanted := (relative_to or names[0]).replace(":", "_")) not in names:
        raise TafelwerkError(f"`relative_to` names '{relative_to}', which is not compared. {nearest(wanted, names)}")
    return names.index(wanted)


def _refuse_entries(tables: Sequence[Any], figure: str, relative_to: str | None, ages: Any, years: Any) -> None:
    entries = entries_of(tables)
    base_of(entries, relative_to)
    first = entries[0].table
    for entry in entries:
        name, kind = entry.table.name, entry.table.kind
        if OTHER_VALUES.get(kind) != OTHER_VALUES.get(first.kind):
            raise TafelwerkError(
                f"'{first.name}' is of kind {first.kind} and '{name}' of kind {kind}, which do not compare. "
                'A trend makes rates with `generation_table`, and a shift with { table = "BASE", shift = "SHIFT" }.'
            )
        if kind in (*OTHER_VALUES, "values") and figure != "rates":
            raise TafelwerkError(f"'{name}' is of kind {kind}, which has no {figure}. Take out `figure`.")
        idle = {
            "column": entry.column and kind != "values",
            "shift": entry.shift and kind != "period",
            "year": entry.year and not (entry.by_cohort or entry.by_year),
            "policy_year": entry.policy_year and kind not in ("select", "generation"),
            "ages": ages and kind == "age_shift",
            "years": years and kind == "age_shift",
        }
        if key := next((key for key, fault in idle.items() if fault), None):
            raise TafelwerkError(f"'{name}' is of kind {kind}, which takes no `{key}`. Take that out.")
        if entry.interest is not None and figure not in _ANNUITIES:
            raise TafelwerkError(f"the `interest` of '{name}' has no effect on {figure}. Take it out.")


def _refuse_keys(
    figure: str,
    ages: Any,
    end_age: Any,
    interest: Any,
    entry_ages: Any,
    end_ages: Any,
    annuity_ages: Any,
    portfolio: Any,
) -> None:
    values = (ages, end_age, interest, entry_ages, end_ages, annuity_ages, portfolio)
    for (key, (figures, needed)), value in zip(_USES.items(), values, strict=True):
        given = value not in (None, (), [])
        if given and figure not in figures:
            raise TafelwerkError(
                f"`{key}` has no effect on {figure}. Take it out, or set `figure`: {', '.join(figures)}."
            )
        if needed and not given and figure in figures:
            raise TafelwerkError(f"the figure {figure} needs `{key}`. Add it.")
    if figure in _POLICIES and bool(end_ages) == bool(annuity_ages):
        raise TafelwerkError("give either `end_ages`, for death cover, or `annuity_ages`, for annuities.")
    if end_age is not None and end_age <= (ages[1] if ages else 0):
        raise TafelwerkError("`end_age` must lie above the ages that are compared. Raise it, or narrow `ages`.")


def refusals(function: Function) -> Function:
    """All that the recipe alone can get wrong in a comparison."""
    faults: list[tuple[Any, str]] = [
        (_refuse_keys, ""),
        (_refuse_entries, ""),
        (lambda years, birth_years: years and birth_years, "give `years` or `birth_years`, not both."),
        (
            lambda tables, portfolio, birth_years: (
                birth_years and (portfolio or entries_of(tables)[0].table.kind in OTHER_VALUES)
            ),
            "`birth_years` fits neither a portfolio, nor trends, margins or age shifts. Take it out, or give `years`.",
        ),
        (
            lambda end_ages, products, sum_insured: (
                not end_ages and ({*products}, sum_insured) != ({"term", "endowment"}, 1000)
            ),
            "`products` and `sum_insured` are for death cover with `end_ages`. Take them out.",
        ),
        (
            lambda figure, end_ages, timing, frequency: (
                (end_ages or figure not in _ANNUITIES) and (timing, frequency) != ("advance", 1)
            ),
            "`timing` and `frequency` are for annuities. Take them out.",
        ),
        (lambda portfolio, amount: amount != "lives" and not portfolio, "`amount` needs a `portfolio`."),
    ]
    for fault, message in reversed(faults):
        function = refuse_if(fault, message)(function)
    return function


def refuse_open_premiums(entries: Sequence[Entry], premiums: str | None, due: bool) -> None:
    """`due` says whether the figure is a reserve of policies with premiums."""
    if premiums and not due:
        raise TafelwerkError("`premiums` is for reserves of policies that pay premiums. Take it out.")
    if premiums == "base" and any(entry.interest is not None for entry in entries):
        raise TafelwerkError('premiums = "base" needs one rate of interest for all tables. Take out their own.')
    if due and not premiums and (changed := [entry.title for entry in entries if "scenario" in entry.table.meta]):
        raise TafelwerkError(
            f"'{changed[0]}' is a scenario, and premiums that foresee it would hide its cost. For policies that are "
            'already sold, set premiums = "base"; for ones priced on it, premiums = "own".'
        )


def common_sexes(entries: Sequence[Entry], portfolio: Table | None) -> tuple[list[str], list[str]]:
    """The sexes that all tables have, with notes on the others. None if each table names its own."""
    free = [table for entry in entries if not entry.sex for table in (entry.table, entry.shift) if table]
    by_sex = [*(table for table in free if table.sexes != ["u"]), *filter(None, [portfolio])]
    if not by_sex:
        return ["u"] * bool(free), []
    held = "; ".join(dict.fromkeys(f"'{table.name}' has {' and '.join(table.sexes)}" for table in by_sex))
    sexes = [sex for sex in SEXES if all(sex in table.sexes for table in by_sex)]
    if not sexes:
        raise TafelwerkError(
            f"the tables have no sex in common: {held}. To compare across the sexes, give each table its own, as in "
            f'{{ table = "{by_sex[0].name}", sex = "{by_sex[0].sexes[0]}" }}.'
        )
    notes = [f"Compared for sex {' and '.join(sexes)} only: {held}."] * any(each.sexes != sexes for each in by_sex)
    unisex = [entry.table for entry in entries if not entry.sex and entry.table.sexes == ["u"] != sexes]
    return sexes, [*notes, *(f"The unisex '{table.name}' serves each sex." for table in unisex)]


def assumed(entries: Sequence[Entry], figure: str, portfolio: Table | None) -> list[str]:
    """Notes on what the recipe leaves open."""
    annuitants = portfolio if portfolio and not is_cover(portfolio) else None
    notes = [f"'{annuitants.name}' has no `end_age`, so it is valued as life annuities."] if annuitants else []
    for entry in (entry for entry in entries if is_select(entry.table) and not entry.policy_year):
        if annuitants and "policy_year" in annuitants.keys:
            # This refuses policy years that are pooled, or are no numbers.
            dimensions(entry.table, replace(annuitants, meta={**annuitants.meta, "year": 0}))
            if (since := annuitants.frame["policy_year"]).has_nulls() or (since < 1).any():
                raise TafelwerkError(f"'{annuitants.name}' needs a policy year from 1 on for each life. Correct it.")
            continue
        new = figure in _ANNUITIES and not annuitants
        use = "a policy starts in policy year 1" if new else "the ultimate rates are taken"
        notes.append(f"In '{entry.title}', {use}. Its key `policy_year` chooses another.")
    bases = {entry.table.meta.get("age_basis") for entry in entries}
    if None in bases and (stated := bases - {None}):
        silent = " and ".join(f"'{entry.title}'" for entry in entries if "age_basis" not in entry.table.meta)
        notes.append(f"No age basis is stated for {silent}, so it is taken to be {stated.pop()}.")
    return notes


def times(entries: Sequence[Entry], years: Sequence[float], birth_years: Sequence[int]) -> tuple[list[When], list[str]]:
    """The years asked for, or else the one that all dated tables belong to, with a note on that."""
    notes, waiting = list[str](), [e for e in entries if (e.by_cohort or e.by_year) and not e.year]
    whens = [When(year) for year in sorted(set(years))] or [When(None, born) for born in sorted(set(birth_years))]
    if waiting and not whens:
        metas: list[Mapping[str, Any]] = [
            {"year": e.year} if e.year else e.table.meta for e in entries if not any(e is w for w in waiting)
        ]
        known = {When(None, meta["birth_year"]) if "birth_year" in meta else When(meta.get("year")) for meta in metas}
        whens = list(known - {When()})
        if len(whens) != 1:
            raise TafelwerkError(
                f"the rates of '{waiting[0].title}' change over the years, and the other tables name no one year. "
                f"Give a list of `years`{' or of `birth_years`' * waiting[0].by_cohort}."
            )
        time = f"the year {whens[0].year:g}" if whens[0].year else f"those born in {whens[0].birth_year}"
        notes.append(f"Compared for {time}, to which the other tables belong. `years` chooses others.")
    if whens and whens[0].birth_year and (series := [entry.table.name for entry in waiting if entry.by_year]):
        raise TafelwerkError(f"'{series[0]}' is by calendar year. Name one: {{ table = \"{series[0]}\", year = ... }}.")
    return whens or [When()], notes
