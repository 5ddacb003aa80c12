"""Raw columns as a typed, long frame."""

import collections
import math
import re
from collections.abc import Callable, Sequence
from typing import Any, NoReturn

import polars as pl

from tafelwerk.errors import TafelwerkError
from tafelwerk.readers.cells import labels, numbers
from tafelwerk.readers.files.bulk import Packed
from tafelwerk.readers.files.file import File
from tafelwerk.readers.files.grid import UNCALCULATED, Cell, listing, quoted, text_of
from tafelwerk.readers.options import setting
from tafelwerk.readers.tables.blocks import KEYS, UNNAMED, Block, Column
from tafelwerk.readers.tables.cures import as_rates
from tafelwerk.readers.vocabulary import (
    RATES,
    STAND_INS,
    TABLE_ROLES,
    WITHHELD,
    check_sex_codes,
    is_missing,
    is_total,
    sex_of,
    split_unit,
)
from tafelwerk.tables import MEASURES

#: Working columns, under names that no header can have.
LINE, OLD_TERRITORY = "\nline", "\nold_territory"
FIGURES = (frozenset(TABLE_ROLES) | {*MEASURES, UNNAMED}) - {*KEYS, "open_age", "last_age", "age_width"}


def tidy(block: Block, file: File, kind: str | None) -> pl.DataFrame:
    """The block's rows, one per combination of keys, with the line of each in LINE."""
    typer = _Typer(block, file, lenient=kind == "values")
    shared = [pl.Series(LINE, block.lines, pl.Int64)]
    parts: dict[tuple[tuple[str, str], ...], list[pl.Series]] = collections.defaultdict(list)
    for column in block.columns:
        (parts[tuple(column.fixed.items())] if column.fixed else shared).extend(typer.typed(column))
    if len(flags := [each for each in shared if each.name == "open_age"]) > 1:
        shared = [*(each for each in shared if each.name != "open_age"), flags[0] | flags[1]]
    stacked = []
    bands = [label for fixed in parts for key, label in fixed if key == "age"]
    typer.bands = [band for label in bands if (band := labels.band_of(label))]
    for fixed, series in parts.items() or [((), [])]:
        own = {each.name for each in series}
        part = pl.DataFrame([*(each for each in shared if each.name not in own), *series])
        for key, label in (*block.fixed.items(), *fixed):
            constants = typer.typed(Column(label, [label], key, lines=block.lines), label=True)
            part = part.with_columns(each.new_from_index(0, part.height) for each in constants)
        figures = own or (FIGURES & set(part.columns) if block.official else set())
        if figures:
            known = pl.DataFrame([part[name].is_not_null() for name in figures]).max_horizontal()
            if missing := part.filter(~known)[LINE].to_list():
                typer.without_figures.extend(missing)
            part = part.filter(known)
            if part.is_empty() and "policy_year" in dict(fixed) and kind != "values":
                # Else the policy year before would pass for the ultimate table.
                header = next(column.header for column in block.columns if tuple(column.fixed.items()) == fixed)
                raise TafelwerkError(f"{block.grid.place}: the column '{header}' is empty. Fill it in, or remove it.")
        stacked.append(part)
    if sex := block.fixed.get("sex"):
        file.note(f"The title or name of {repr(block.grid.sheet) if block.grid.sheet else 'the table'} says sex {sex}.")
    if parts:
        file.note(f"Wide layout, with columns by {' and '.join(dict.fromkeys(k for f in parts for k, _ in f))}.")
    if typer.without_figures:
        file.note(f"Left out {len(typer.without_figures)} cells without a figure: {listing(typer.without_figures)}.")
    frame = pl.concat(stacked, how="diagonal_relaxed")
    return frame if kind == "values" else _without_totals(frame, block, file)


def _is_figures(column: Column) -> bool:
    return column.name in FIGURES or (column.called is not None and column.name in STAND_INS)


class _Typer:
    def __init__(self, block: Block, file: File, lenient: bool) -> None:
        self.block, self.file, self.lenient = block, file, lenient
        self.without_figures: list[int] = []
        #: The groups of ages that headers name.
        self.bands: list[tuple[int, int]] = []
        self.evidence = {
            id(column): numbers.examine(text for text in column.texts() if not is_missing(text))
            for column in block.columns
            if column.name not in KEYS or column.name == "entry_age"
        }
        known = {id(column) for column in block.columns if _is_figures(column)}
        #: The marks that the file proves, for its figures and for its further columns.
        self.proven = {
            strict: {m for key, found in self.evidence.items() for m in found.marks(trusted=key in known or not strict)}
            for strict in (True, False)
        }

    def typed(self, column: Column, label: bool = False) -> list[pl.Series]:
        if column.name in KEYS and (column.called or column.name != "entry_age"):
            try:
                return getattr(self, f"_{column.name}")(column)  # type: ignore[no-any-return]
            except TafelwerkError:
                if not self.lenient or label:
                    raise
                self.evidence[id(column)] = numbers.examine(filter(None, column.texts()))
                return [self._further(column)]
        if column.name == "open_age":
            flags = {"true": True, "1": True, "wahr": True, "false": False, "0": False, "falsch": False}
            found = self._each(column, lambda cell: flags.get(text_of(cell).lower()), "is neither true nor false.")
            return [column.mapped("open_age", found, pl.Boolean)]
        if column.name in ("last_age", "age_width") and not self.lenient:
            ages = self._each(column, labels.last_age_of, "is no age. Leave it empty for an open group.")
            closed = {cell: age.years if age and not age.open else None for cell, age in ages.items()}
            return [column.mapped(column.name, closed, pl.Int64)]
        if _is_figures(column) and not self.lenient:
            figures = self._figures(column)
            return [_whole(figures) if column.name == "shift" else figures]
        return [self._further(column)]

    def _place(self, column: Column, cell: Cell) -> str:
        position = next(i for i, each in enumerate(column.cells) if text_of(each) == text_of(cell))
        line = (column.lines or self.block.lines)[position]
        return f"{self.block.grid.at(line)}, column '{column.header}'"

    def _refuse(self, column: Column, cell: Cell, complaint: str) -> NoReturn:
        if cell == UNCALCULATED:
            raise TafelwerkError(
                f"{self._place(column, cell)}: the formula has no stored result. Open the workbook in a spreadsheet "
                "program, recalculate it and save it."
            )
        raise TafelwerkError(f"{self._place(column, cell)}: {quoted(cell)} {complaint}")

    def _each(self, column: Column, parse: Callable[[Cell], Any], complaint: str) -> dict[Cell, Any]:
        """Each distinct cell is parsed once."""
        parsed: dict[Cell, Any] = dict.fromkeys(column.distinct())
        marks = []
        for cell in parsed:
            if is_missing(cell) or (column.name in FIGURES and isinstance(cell, str) and cell.lower() in WITHHELD):
                marks.append(cell)
            elif (value := parse(cell)) is None:
                self._refuse(column, cell, complaint)
            else:
                parsed[cell] = value
        for mark in filter(None, marks):
            self.file.note(f"Read '{mark}' as no value.")
        return parsed

    def _sex(self, column: Column) -> list[pl.Series]:
        codes = self.file.options.sex_codes
        if column.lines is self.block.lines:
            codes = {}
        check_sex_codes(map(text_of, column.distinct()), codes, f"{self.block.grid.place}, column '{column.header}'")

        def parse(cell: Cell) -> str | None:
            text = text_of(cell)
            return sex_of(text, codes) or ("total" if not self.lenient and (is_total(text) or text == "T") else None)

        complaint = (
            'is no known sex. Write m, f or u, or say what it means with sex_codes = {CODE = "m"} (--sex-codes).'
        )
        return [column.mapped("sex", self._each(column, parse, complaint), pl.String)]

    def _age(self, column: Column) -> list[pl.Series]:
        bands = {cell: band for cell in column.distinct() if (band := labels.band_of(cell))}
        if bands and self.lenient:
            self._refuse(column, next(iter(bands)), "is a group of several ages.")
        complaint = "is no age. Give whole years such as 40, groups such as 40-44, or 110+ for an open group."
        ages = self._each(
            column, lambda cell: labels.Age(bands[cell][0]) if cell in bands else labels.age_of(cell), complaint
        )
        widths = labels.widths_of([*bands.values(), *self.bands])
        if (
            len(bands) == 1
            and not self.bands
            and not FIGURES & {c.name for c in self.block.columns} - {*RATES, UNNAMED}
        ):
            # Above single ages, one rate for all younger ones is a rate for each of them.
            ((cell, (first, last)),) = bands.items()
            if not first and text_of(cell)[0] != "0" and labels.Age(last + 1) in ages.values():
                self.file.note(f"Read {quoted(cell)} as age {last}.")
                ages[cell], bands = labels.Age(last), {}
        series = [column.mapped(column.name, {cell: age and age.years for cell, age in ages.items()}, pl.Int64)]
        if bands:
            found = {cell: widths[bands[cell]] if cell in bands else 1 for cell in ages}
            series += [column.mapped("age_width", found, pl.Int64)] if max(found.values()) > 1 else []
        if any((flags := {cell: bool(age and age.open) for cell, age in ages.items()}).values()):
            series.append(column.mapped("open_age", flags, pl.Boolean))
        return series

    _entry_age = _age

    def _year(self, column: Column) -> list[pl.Series]:
        years = self._each(column, labels.year_of, "is no year. Give 2020, a period such as 2019/21, or 31.12.2020.")
        distinct = set(years.values()) - {None}
        for counted in sorted({year.counted for year in distinct if year.counted}):
            if self.block.meta.setdefault("counted", counted) != counted:
                raise TafelwerkError(f"{self.block.grid.place} mixes reference days within the year. Keep one of them.")
        if any(year.is_period for year in distinct):
            self.file.note("A period such as 2002/04 counts as its middle year.")
        middles = {cell: year and year.middle for cell, year in years.items()}
        series = [_whole(column.mapped(column.name, middles, pl.Float64))]
        if any(year.old_territory for year in distinct):
            old = {cell: bool(year and year.old_territory) for cell, year in years.items()}
            series.append(column.mapped(OLD_TERRITORY, old, pl.Boolean))
        return series

    def _birth_year(self, column: Column) -> list[pl.Series]:
        def parse(cell: Cell) -> int | None:
            earlier = " (?:ou|et) avant| (?:or|and) (?:earlier|before)| (?:und|oder) früher"
            return (
                int(match[1]) if (match := re.fullmatch(rf"([0-9]{{4}})([.,]0+|{earlier})?", text_of(cell))) else None
            )

        return [column.mapped(column.name, self._each(column, parse, "is no year of birth such as 1955."), pl.Int64)]

    def _policy_year(self, column: Column) -> list[pl.Series]:
        last = max((labels.policy_year_of(cell) or 0 for cell in column.distinct()), default=0)

        def parse(cell: Cell) -> int | None:
            return last + 1 if labels.is_ultimate(cell) else labels.policy_year_of(cell)

        return [column.mapped(column.name, self._each(column, parse, "is no policy year such as 1 or 6+."), pl.Int64)]

    def _mark(self, column: Column) -> str:
        if given := self.block.decimal or self.file.options.decimal:
            return given
        found = self.evidence[id(column)]
        if len(found.proofs) > 1:
            raise numbers.mixed(self._place(column, list(found.proofs.values())[1]), found)
        mark = numbers.decimal_mark(
            found, self.proven[_is_figures(column)], commas_delimit=self.block.grid.delimiter == ","
        )
        if mark is None:
            raise numbers.ambiguous(self._place(column, found.doubtful or ""), found.doubtful or "")
        if found.proofs or found.doubtful:
            self.file.note(f"Numbers have a decimal {numbers.MARK_NAMES[mark]}.")
        return mark

    def _power(self, column: Column) -> int:
        """The power of ten that turns the column's rates into plain ones."""
        if column.name not in (*RATES, UNNAMED) or not _is_figures(column):
            if column.unit and column.name in FIGURES and not self.lenient:
                raise TafelwerkError(
                    f"{self.block.grid.place}: '{column.header}' is {column.unit.replace('_', ' ')}, so it cannot hold "
                    f"{column.name}. {as_rates(column.called or column.header)}"
                )
            return 0
        given = self.file.options.unit
        unit = given or column.unit or self._unit_in_title(column)
        shown = self.block.grid.percent_cells and not all(isinstance(cell, str) for cell in column.cells)
        if not given and unit == "per_cent" and shown:
            raise TafelwerkError(
                f"{self.block.grid.place}, column '{column.header}': the unit is ambiguous, since a cell shown as 5 % "
                f"stores 0.05. Set {setting('unit', 'plain')} if the cells show a per cent sign, else per_cent."
            )
        if given and column.unit and given not in (column.unit, "plain"):
            raise TafelwerkError(
                f"{self.block.grid.place}: the header '{column.header}' says {column.unit}, but `unit` says {given}."
            )
        if unit not in (None, "plain"):
            self.file.note(f"The rates in '{column.header}' are {str(unit).replace('_', ' ')}.")
        return numbers.POWERS[unit or "plain"]

    def _unit_in_title(self, column: Column) -> str | None:
        for title in self.block.titles:
            if unit := split_unit(title)[1]:
                mark = self._mark(column)
                cells = (cell for other in self.block.columns if other.name == column.name for cell in other.cells)
                if any((numbers.parse(c, mark) or 0 if isinstance(c, str) else c) > 1 for c in cells):
                    return unit
                if numbers.POWERS[unit] < -3:
                    # No table of rates per 100,000 stays below 1, so the title speaks of the survivors.
                    continue
                raise TafelwerkError(
                    f"{self.block.grid.place}: the unit of '{column.header}' is ambiguous; the title says "
                    f"{quoted(title)}. Set {setting('unit', unit)} or {setting('unit', 'plain')}."
                )
        return None

    def _figures(self, column: Column) -> pl.Series:
        mark, power = self._mark(column), self._power(column)
        if isinstance(column.cells, Packed) and not power and (plain := column.cells.numbers(mark)) is not None:
            return plain.alias(column.name)

        def parse(cell: Cell) -> float | None:
            if not isinstance(cell, str):
                return numbers.scaled(float(cell), power) if math.isfinite(cell) else None
            number, own = numbers.parse(cell, mark), numbers.own_power(cell)
            if number is None or (own and column.name in FIGURES - {*RATES, UNNAMED}):
                return None
            return numbers.scaled(number, own or power)

        complaint = f"is no number with a decimal {numbers.MARK_NAMES[mark]}. Correct the cell, or leave it empty."
        return column.mapped(column.name, self._each(column, parse, complaint), pl.Float64)

    def _further(self, column: Column) -> pl.Series:
        """Numbers if all its cells are, else text."""
        if (stored := column.stored) is not None and not (column.name in RATES and self._power(column)):
            wide = pl.Int64 if stored.dtype.is_signed_integer() and stored.dtype != pl.Int128 else pl.Float64
            kept = stored.dtype in (pl.Boolean, pl.Date) or stored.dtype.is_nested()
            return (stored if kept else _stored(column, wide if stored.dtype.is_numeric() else pl.String)).alias(
                column.name
            )
        found, texts = self.evidence[id(column)], column.texts()
        if UNCALCULATED in texts and self.lenient:
            self._refuse(column, UNCALCULATED, "")
        coded = any(re.match(r"0\d|\d{16,}$", text) for text in texts)
        if found.all_numbers and not coded and not column.textual:
            try:
                figures = self._figures(column)
            except TafelwerkError as error:
                if self.lenient:
                    raise
                self.file.note(f"Kept '{column.header}' as text: {str(error).removeprefix(self.file.name + ', ')}")
            else:
                return _whole(figures) if not found.proofs and column.name not in FIGURES - {"shift"} else figures
        return column.mapped(column.name, {cell: text_of(cell) or None for cell in column.distinct()}, pl.String)


def _stored(column: Column, dtype: type[pl.DataType]) -> pl.Series:
    if isinstance(column.cells, Packed):
        return column.cells.series.cast(dtype, strict=False)
    return pl.Series([None if cell == "" else cell for cell in column.cells], dtype=dtype, strict=False)


def _whole(series: pl.Series) -> pl.Series:
    whole = series.count() and ((series == series.round()) & (series.abs() < 2**53)).all()
    return series.cast(pl.Int64) if whole else series


def _without_totals(frame: pl.DataFrame, block: Block, file: File) -> pl.DataFrame:
    """Totals over the sexes, and over any further column whose other rows add up to them."""
    if "sex" in frame.columns and (total := (frame["sex"] == "total").fill_null(False)).any():
        if total.all() or block.official or file.options.sex == "u":
            file.note("Read the total of both sexes as sex u.")
            frame = frame.with_columns(frame["sex"].replace("total", "u"))
        else:
            file.note(f"Left out the totals of both sexes: {listing(frame.filter(total)[LINE].to_list())}.")
            frame = frame.filter(~total)
    counts = [name for name in ("deaths", "exposure", "lives") if name in frame.columns]
    for name in [] if block.official or not counts else frame.columns:
        if frame[name].dtype == pl.String and (words := [w for w in frame[name].unique() if is_total(w)]):
            total = frame[name].is_in(words).fill_null(False)
            totals, rest = frame.filter(total), frame.filter(~total)
            keys = [key for key in KEYS if key in frame.columns and totals[key].count()]
            parts = rest.join(totals[keys], on=keys, how="semi") if keys else rest
            if rest.height and all(_adds_up(totals[count], parts[count]) for count in counts):
                file.note(f"Left out the totals over '{name}': {listing(totals[LINE].to_list())}.")
                frame = rest
            elif rest.height:
                file.note(f"Kept the rows with '{words[0]}' in '{name}': they are not the sum of the others.")
    return frame


def _adds_up(totals: Sequence[float] | pl.Series, rest: Sequence[float] | pl.Series) -> bool:
    """Within what the rounding of printed figures explains."""
    return math.isclose(math.fsum(filter(None, totals)), math.fsum(filter(None, rest)), rel_tol=1e-3)
