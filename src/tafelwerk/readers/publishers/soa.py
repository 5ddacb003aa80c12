"""What a table from the Society of Actuaries' library means: its figures, its ages, and its select layout."""

import collections
import itertools
import re
import statistics

from tafelwerk.errors import TafelwerkError
from tafelwerk.readers.cells import numbers
from tafelwerk.readers.files.file import File
from tafelwerk.readers.files.grid import Grid
from tafelwerk.readers.options import mapping, setting
from tafelwerk.readers.publishers.xtbml import Document, Part, Value
from tafelwerk.readers.table_options import for_tables
from tafelwerk.readers.tables.blocks import UNNAMED, Block, Column, no_ages
from tafelwerk.readers.vocabulary import SEX_WORDS, sex_in, words

_MORTALITY = re.compile("(?i)mortality|CSO|life table|group life|AD&D")
_KNOWN = re.compile(f"{_MORTALITY.pattern}|projection scale")
#: The library files these under mortality too. A table "with selection factors" holds rates.
_OTHER_FIGURES = re.compile(r"(?i)^(?:(?!\bwith\b).)*?\b(factors|remarriage|incidence|recovery|lapse|monthly)\b")
_EXPONENT = re.compile(r"(?i)\blamb?da\b|λ")
_AGE_BASES = {"nearest_birthday": r"\bANB\b|(?i:age nearest)", "last_birthday": r"\bALB\b|(?i:age last)"}
#: How Tafelwerk's own exports state their layout.
_OWN = "Ultimate rates are by attained age"
_OWN_SCALE = "leads to that year from the one before"
_TO_SEE = f"To see its figures, set {setting('kind', 'values')}."


def blocks_of(document: Document, file: File, kind: str | None) -> list[Block]:
    parts = document.parts
    if not any("age" in part.axes for part in parts):
        raise no_ages(file.name, f"Its rates go by {' and '.join(parts[0].axes if parts else ()) or 'nothing'}.")
    if kind != "values" and not (
        _KNOWN.search(document.content or "mortality") or UNNAMED in file.options.columns.values()
    ):
        raise no_ages(file.name, f"Its content is '{document.content}'. {_TO_SEE}")
    blocks = []
    for group in _chosen(document, file, kind):
        measure = _measure(document, group[0], file, kind)
        rows = _rows(document, group, file, kind)
        columns = [Column(key, [float(row.at[key]) for row in rows], key) for key in rows[0].at]
        columns.append(Column("Y", [row.text for row in rows], measure, called=UNNAMED))
        grid, lines = Grid(file.name, [], delimiter="xml"), [row.line for row in rows]
        block = Block(grid, columns, lines, decimal=document.decimal, age_axis="attained")
        # The table's own description is the more exact where a file has several tables.
        titles = (document.name, group[0].description)[:: 1 if len(group) == len(parts) else -1]
        if sex := sex_in(titles[0]) or sex_in(titles[1]):
            # A blend such as "80% Male" is no table for men.
            block.fixed["sex"] = "u" if re.search(r"(?i)\d\s?%\s*(fe)?male", " ".join(titles)) else sex
        bases = [basis for basis, pattern in _AGE_BASES.items() if re.search(pattern, " ".join(titles))]
        if len(bases) == 1:
            block.meta["age_basis"] = bases[0]
        if "year" in rows[0].at and measure == "improvement" and not kind:
            if _OWN_SCALE in document.comments:
                block.meta["kind"] = "trend_by_year"
            else:
                file.note(
                    "The years are the file's own, each of which ends its step. To use them all, read the file with "
                    f"{setting('kind', 'trend_by_year')}, which moves each to the year that it leads from."
                )
        blocks.append(block)
    return blocks


def _figure(value: Value) -> float:
    return numbers.parse(value.text.replace(",", "."), ".") or 0


def _measure(document: Document, part: Part, file: File, kind: str | None) -> str:
    if mapped := [role for role, header in file.options.columns.items() if header == UNNAMED]:
        return mapped[0]
    own, titles = "Derived with Tafelwerk" in document.comments, (document.name, part.description)
    if "projection scale" in document.content.lower() and kind != "values":
        if own or not _EXPONENT.search(" ".join([*titles, document.comments])):
            return "improvement"
        file.note("A trend that stands in an exponent: the table holds F itself.")
        return "F"
    other = next(filter(None, map(_OTHER_FIGURES.search, () if own else titles)), None)
    if other and kind != "values":
        rates = f"If it holds yearly rates of death, set {mapping('q', UNNAMED)}."
        raise no_ages(file.name, f"Its title says '{other[1]}'. {_TO_SEE} {rates}")
    if other or not _MORTALITY.search(document.content or "mortality"):
        return UNNAMED
    # l(x) starts at a radix such as 100000 or 1, which no table of q does.
    if not file.options.unit and len(part.values) > 1 and _figure(part.values[0]) >= 1:
        return "survivors" if kind != "values" else UNNAMED
    return "q"


def _ages(part: Part) -> list[int]:
    return sorted({value.at["age"] for value in part.values if "age" in value.at})


def _step(part: Part, document: Document) -> int:
    """From one age to the next. An abridged table may have its ages 0 and 1-4 apart from the rest."""
    ages = _ages(part)
    if len(ages) == 2 and ages[0] == 0:
        ages = ages[1:] + [later[0] for other in document.parts if (later := _ages(other)) and later[0] > 1][:1]
    return min((high - low for low, high in itertools.pairwise(ages)), default=1)


def _refuse_steps(part: Part, document: Document, file: File, cure: str = "") -> None:
    if (step := _step(part, document)) > 1:
        raise TafelwerkError(
            f"{file.name} has its ages in steps of {step}, so its figures are for groups of several ages, and are no "
            f"rates for single ones. {cure}{_TO_SEE}"
        )


def _chosen(document: Document, file: File, kind: str | None) -> list[list[Part]]:
    """For each sex one table, or a select table and its ultimate one."""
    chosen = parts = document.parts
    if (sheet := file.options.sheet) is not None:
        numbered = [part for number, part in enumerate(parts, 1) if sheet == str(number)]
        chosen = numbered or [part for part in parts if part.description.partition(",")[0] == sheet]
    by_sex = collections.defaultdict(list)
    for part in chosen:
        by_sex[sex_in(part.description)].append(part)
    plain = {*SEX_WORDS, "select", "ultimate"}
    names = {tuple(word for word in words(part.description) if word not in plain) for part in chosen}
    groups = [_with_duration(group) for group in (by_sex.values() if len(names) == 1 else [chosen])]
    if all(len(group) == 1 or [set(t.axes) for t in group] == [{"age", "duration"}, {"age"}] for group in groups):
        return groups
    single = [number for number, part in enumerate(parts, 1) if kind == "values" or _step(part, document) == 1]
    if not single:
        _refuse_steps(parts[-1], document, file)
    example = next((number for number in single if parts[number - 1].axes == ("age",)), single[0])
    listed = "; ".join(f"{number}: {part.description[:100]}" for number, part in enumerate(parts[:8], 1))
    raise TafelwerkError(f"{file.name} holds the tables {listed}. Choose one with {setting('sheet', str(example))}.")


def _with_duration(group: list[Part]) -> list[Part]:
    """A select period of one year needs no axis of its own, and only the descriptions tell the two tables apart."""
    said = [{"select", "ultimate"} & set(words(part.description)) for part in group]
    if [part.axes for part in group] != [("age",)] * 2 or said[0] != {"select"} or "select" in said[1]:
        return group
    values = [value._replace(at={**value.at, "duration": 1}) for value in group[0].values]
    return [Part(("age", "duration"), group[0].description, values), group[1]]


def _rows(document: Document, group: list[Part], file: File, kind: str | None) -> list[Value]:
    axes, values = set(group[0].axes), group[0].values
    if not values:
        raise no_ages(file.name, "Its table has no values.")
    if axes == {"age", "duration"}:
        return _select(document, group, file, kind)
    if "age" not in axes or axes - {"age", "year", "birth_year"} or min(v.at.get("year", 9999) for v in values) < 1500:
        raise no_ages(file.name, f"Its rates go by {' and '.join(group[0].axes)}, counted from an event.")
    if kind != "values":
        _refuse_steps(group[0], document, file)
    return values


def _select(document: Document, group: list[Part], file: File, kind: str | None) -> list[Value]:
    """Select rates go by duration, and as a rule by age at entry; here they go by attained age and policy year."""
    select, ultimate = group[0].values, group[1].values if group[1:] else []
    durations = {value.at["duration"] for value in select}
    first = min(*durations, 1)
    last = max(durations) - first + 2
    axis = for_tables(file.options).age_axis
    if not axis and re.search(r"\[x\s*-\s*\w\]", group[0].description):
        axis = "attained"
    if last > 2 and axis != "attained" and _OWN not in document.comments:
        if _by_entry_age(ultimate, [value for value in select if value.at["duration"] == max(durations)]):
            file.note(f"The ultimate rates stand at their ages of entry, and were moved up by {last - 1} years.")
            ultimate = [value._replace(at={"age": value.at["age"] + last - 1}) for value in ultimate]
        elif not axis and _by_attained_age(select, ultimate, first):
            axis = "attained"
    if kind == "period" and ultimate:
        file.note("Took the ultimate rates of a select table; kind select gives all.")
        return ultimate
    if kind != "values":
        cure = f"For the ultimate rates, set {setting('kind', 'period')}. " if ultimate else ""
        _refuse_steps(group[0], document, file, cure)
    if axis == "attained" and last > 2:
        file.note(f"Each row of select rates has one attained age; {setting('age_axis', 'entry')} says otherwise.")
    file.note("Select rates by attained age" + (f"; policy year {last} is ultimate." if ultimate else "."))
    ageing = axis != "attained"
    rows = [
        Value(line, {"policy_year": year + 1, "age": at["age"] + ageing * year}, text)
        for line, at, text in select
        for year in [at["duration"] - first]
    ]
    return rows + [Value(line, {"policy_year": last, "age": at["age"]}, text) for line, at, text in ultimate]


def _by_entry_age(ultimate: list[Value], last_select: list[Value]) -> bool:
    """Printed tables put the ultimate rate at the end of each entry age's row, and some files keep it there.

    Then it has the same ages as the select rates, and exceeds the rate of the year before it in that row.
    """
    after, before = ({value.at["age"]: _figure(value) for value in part} for part in (ultimate, last_select))
    return after.keys() == before.keys() and sum(after[age] > before[age] for age in after) > 0.75 * len(after)


def _by_attained_age(select: list[Value], ultimate: list[Value], first: int) -> bool:
    """Whether selection wears off along every row only if the row keeps its age. It never deepens with time."""
    final = {value.at["age"]: _figure(value) for value in ultimate}
    deepenings = []
    for ageing in (1, 0):
        ratios = {
            (value.at["age"], year): _figure(value) / rate
            for value in select
            for year in [value.at["duration"] - first]
            if (rate := final.get(value.at["age"] + ageing * year))
        }
        # Half a per cent allows for the rounding of printed rates.
        deepenings.append(sum(ratio > 1.005 * ratios.get((age, year + 1), 1) for (age, year), ratio in ratios.items()))
    ends = [ratio for (age, year), ratio in ratios.items() if (age, year + 1) not in ratios]
    return deepenings[0] > 2 and not deepenings[1] and statistics.median(ends or [0]) > 0.9
