"""The check `plausible`: a table of rates, held against what human mortality can be."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import polars as pl

from tafelwerk.errors import TafelwerkError
from tafelwerk.methods.plausibility import Doubt, doubt, exceeds_ultimate
from tafelwerk.results import CheckSpec, Verdict
from tafelwerk.tables import TRENDS, Table
from tafelwerk.toolkit.rows import each_series

PLAUSIBLE = CheckSpec("plausible", "The rates are such as human mortality can be.")
JUDGED_KINDS = ("period", "select", "generation", "population", "crude", *TRENDS)
#: With fewer ages, equal rates may be chance.
_AGES_TO_COMPARE = 5
#: No lasting yearly improvement comes near this.
_FASTEST_TREND = 0.12

_Found = tuple[dict[str, Any], Doubt]


def _column(kind: str, frame: pl.DataFrame) -> str | None:
    """q hides how far a central rate is out, since it never passes 1."""
    if kind in TRENDS:
        return "F"
    both = {"q", "m"} <= set(frame.columns) and frame["m"].dtype.is_numeric() and (frame["m"] > 1).any()
    if both and ((frame["q"] - 1 + (-frame["m"]).exp()).abs() < 1e-9).all():
        return "m"
    return next((name for name in ("q", "m") if name in frame.columns and frame[name].count()), None)


def _along_age(kind: str, frame: pl.DataFrame, keys: Sequence[str], column: str) -> Iterator[_Found]:
    ultimate = frame["policy_year"].max() if "policy_year" in keys else None
    if kind == "trend_by_year":
        # Single years may move far, so all are judged together.
        keys = [key for key in keys if key != "year"]
    for labels, rows in each_series(frame, keys):
        ages, rates = rows["age"].to_numpy(), rows[column].to_numpy().astype(np.float64)
        if kind in TRENDS:
            if (level := float(np.median(np.abs(rates)))) > _FASTEST_TREND and "year" not in keys:
                text = f"mortality would change by {level:.0%} a year"
                yield labels, Doubt(int(ages[0]), text, units=("per_cent",) if level < 10 else ())
            continue
        graduated, whole = kind not in ("population", "crude"), labels.get("policy_year") == ultimate
        if found := doubt(ages, rates, is_q=column == "q", graduated=graduated, whole=whole):
            yield labels, found


def _select(frame: pl.DataFrame, keys: Sequence[str]) -> Iterator[_Found]:
    # An estimate may lie above the ultimate rate by chance.
    column = "q_lower" if "q_lower" in frame.columns else "q"
    for labels, rows in each_series(frame, [key for key in keys if key != "policy_year"]):
        last = rows["policy_year"] == rows["policy_year"].max()
        ultimate = rows.filter(last).select("age", ultimate="q")
        select = rows.filter(~last).select("policy_year", "age", select=column).join(ultimate, "age")
        for year, both in each_series(select.drop_nulls().sort("policy_year", "age"), ["policy_year"]):
            if exceeds_ultimate(both["age"].to_numpy(), both["select"].to_numpy(), both["ultimate"].to_numpy()):
                text = "the select rates exceed the ultimate ones. Check `age_axis` and `first_policy_year`"
                yield labels | year, Doubt(both["age"][0], text)
                break


def _sexes(frame: pl.DataFrame, keys: Sequence[str], column: str) -> Iterator[_Found]:
    cell = [*(key for key in keys if key != "sex"), "age", column]
    men, women = (frame.filter(frame["sex"] == sex)[:, cell].sort(pl.nth(range(len(cell)))) for sex in "mf")
    if men[column].n_unique() >= _AGES_TO_COMPARE and men.equals(women):
        text = "men and women have the same rates to the last digit. Give each its own, or use sex u"
        yield {}, Doubt(men["age"][0], text)


def _doubts(kind: str, frame: pl.DataFrame, keys: Sequence[str]) -> list[_Found]:
    if kind not in JUDGED_KINDS or not (column := _column(kind, frame)):
        return []
    keys = [key for key in keys if key != "age"]
    if kind == "population" and "path" in keys:
        # One simulated path stands for all. Among thousands, some are extreme on purpose.
        frame = frame.filter(pl.col("path") == pl.col("path").first())
    if "open_age" in frame.columns:
        frame = frame.filter(~pl.col("open_age").fill_null(False))
    if "age_width" in frame.columns:
        frame = frame.with_columns(pl.col("age") + pl.col("age_width") // 2)
    frame = frame.filter(pl.col(column).is_finite(), pl.col("age").is_not_null()).sort("age", maintain_order=True)
    if frame.is_empty():
        return []
    select = frame if kind == "select" else frame.clear()
    if kind == "generation" and "policy_year" in keys and frame["policy_year"].dtype.is_integer():
        # The ultimate rates of every cohort are judged, and the select years of three.
        born = frame["birth_year"].unique().sort()
        some = frame["birth_year"].is_in(born.gather([0, len(born) // 2, len(born) - 1]).to_list())
        select, frame = frame.filter(some), frame.filter(some | (frame["policy_year"] == frame["policy_year"].max()))
    found = list(_along_age(kind, frame, keys, column))
    if select.height:
        found += _select(select, keys)
    if kind not in TRENDS:
        found += _sexes(frame, keys, column)
    # The ultimate rates tell the unit; selection can hide a factor of ten.
    return sorted(found, key=lambda each: (not each[1].certain, not each[1].units, -each[0].get("policy_year", 0)))


def _said(labels: dict[str, Any], found: Doubt) -> str:
    place = ", ".join(f"{key.replace('_', ' ')} {value}" for key, value in {**labels, "age": found.age}.items())
    units = " or ".join(f'unit = "{unit}" (--unit {unit})' for unit in found.units)
    named = " or ".join(unit.replace("_", " ") for unit in found.units)
    said = f"At {place}, {found.text}."
    if found.counts:
        said += " If the figures are counts, no unit makes rates of them: name them deaths or exposure in `columns`."
    rates = "If they are rates, they" if found.counts else "The rates"
    return said + (f" {rates} seem to be {named}: set {units}." if units else "")


def refuse_impossible(kind: str, frame: pl.DataFrame, keys: Sequence[str]) -> None:
    """Stop at rates that are in another unit beyond doubt."""
    if kind in JUDGED_KINDS and any((frame[name] > 1).any() for name in ("q", "m") if name in frame.columns):
        for labels, found in _doubts(kind, frame, keys)[:1]:
            if found.certain and (found.units or found.counts):
                raise TafelwerkError(f"no table could be so (check {PLAUSIBLE.name}). {_said(labels, found)}")


def plausible(table: Table) -> Verdict:
    found = _doubts(table.kind, table.frame, table.keys)
    if not found:
        return Verdict(True, "Level and course are within what human mortality can be.")
    more = f" There are doubts about {len(found) - 1} more series." if found[1:] else ""
    return Verdict(False, _said(*found[0]) + more)
