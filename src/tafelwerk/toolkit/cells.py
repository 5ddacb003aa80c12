"""Deaths and central exposure as arrays, and the table and checks that a fit to them gives."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import polars as pl

from tafelwerk.errors import TafelwerkError, spans
from tafelwerk.methods.arrays import Floats, Integers
from tafelwerk.methods.likelihood import Estimate, deviance
from tafelwerk.results import Result, Verdict
from tafelwerk.tables import AGE_GROUPS, Table
from tafelwerk.toolkit.experience import totals
from tafelwerk.toolkit.fit import fit_verdicts
from tafelwerk.toolkit.parameters import Ages, span
from tafelwerk.toolkit.rows import within


@dataclass(frozen=True)
class Cells:
    """One sex's data by consecutive age, and in columns by one more dimension if there is one."""

    ages: Integers
    deaths: Floats
    exposure: Floats
    #: Where only the deaths of whole groups were counted: the first age of each group.
    starts: Integers | None = None

    @property
    def groups(self) -> Integers | None:
        return None if self.starts is None else np.searchsorted(self.starts, self.ages, side="right")

    def counted(self, hazard: Floats) -> tuple[Floats, Floats]:
        """The actual and the expected deaths of the cells that were counted."""
        actual, expected = self.deaths, self.exposure * hazard
        if self.groups is None:
            return actual, expected
        return np.asarray(np.bincount(self.groups, actual), float), np.asarray(
            np.bincount(self.groups, expected), float
        )

    def verdicts(self, hazard: Floats, parameters: float) -> dict[str, Verdict]:
        """The verdicts of FIT_CHECKS. A surface is tested column by column."""
        if self.starts is not None:
            actual, expected = self.counted(hazard)
            held = np.flatnonzero(expected)
            verdicts = fit_verdicts(self.starts[held - 1], actual[held], expected[held], expected[held], parameters)
            # Large groups are rightly fitted almost exactly, which leaves no deviations to test.
            return verdicts if held.size - parameters > 3 else {"total_deaths": verdicts["total_deaths"]}
        seen = self.exposure.T > 0
        expected = (self.exposure * hazard).T[seen]
        return fit_verdicts(
            np.broadcast_to(self.ages, seen.shape)[seen], self.deaths.T[seen], expected, expected, parameters
        )

    def exposed_ages(self) -> Ages:
        """The first and last age with exposure."""
        seen = self.ages[self.exposure.reshape(self.ages.size, -1).any(axis=1)]
        return int(seen[0]), int(seen[-1])

    def findings(self, fit: Estimate) -> dict[str, Any]:
        first, last = self.exposed_ages()
        findings = {
            "ages": (first, last),
            "deaths": self.deaths.sum(),
            "degrees_of_freedom": fit.degrees_of_freedom,
            "deviance": deviance(*self.counted(fit.hazard)),
        }
        if beyond := spans(self.ages[(self.ages < first) | (self.ages > last)]):
            findings["extrapolated_ages"] = beyond
        return findings


def as_experience(table: Table) -> tuple[Table, list[str]]:
    """A series with deaths and exposure as experience by year, and a note on the deaths that have no exposure."""
    if table.kind != "population":
        return table, []
    if not {"deaths", "exposure"} <= set(table.frame.columns):
        raise TafelwerkError(f"'{table.name}' needs both deaths and exposure. `death_rates` joins two series.")
    frame = table.frame[
        :, [name for name in (*table.keys, *AGE_GROUPS, "exposure", "deaths") if name in table.frame.columns]
    ]
    usable = ((frame["exposure"] > 0) & frame["deaths"].is_not_null()).fill_null(False)
    lost = frame.filter(~usable)["deaths"].sum()
    notes = [f"Left out {lost:,.0f} deaths of '{table.name}' that have no exposure."] if lost else []
    meta = {"exposure": "central", **table.meta}
    return Table("experience", frame.filter(usable), table.keys, meta, table.name), notes


def central(table: Table, by: tuple[str, ...] = ()) -> pl.DataFrame:
    """The cells with exposure: age, the dimensions `by`, deaths and central exposure."""
    return totals(table, "central", by).frame.filter((pl.col("exposure") > 0) | (pl.col("deaths") > 0))


def columns_of(table: Table, axis: str) -> Integers:
    """Every year or policy year from the first with exposure to the last."""
    values = central(table, (axis,))[axis]
    if values.is_empty() or not values.dtype.is_numeric() or (values != values.round()).any():
        raise TafelwerkError(f"'{table.name}' needs exposure by single {axis}, given as whole numbers.")
    return span((int(values.to_numpy().min()), int(values.to_numpy().max())))


def cells(table: Table, ages: Ages | None, fit_ages: Ages | None, initial: bool = False, /, **axis: Integers) -> Cells:
    """The data at `fit_ages`, on a grid that also holds `ages`. A keyword names a dimension and its columns."""
    frame = central(table, tuple(axis))
    if initial:
        frame = totals(table, "initial", tuple(axis)).frame.filter(pl.col("exposure") > 0)
    covered = spans(frame["age"]) or "no age"
    if bounds := fit_ages or ages:
        frame = frame.filter(pl.col("age").is_between(*bounds))
    for name, values in axis.items():
        frame = frame.filter(pl.col(name).is_between(values[0], values[-1]))
    if frame.is_empty():
        raise TafelwerkError(f"'{table.name}' has no exposure in the chosen range; it covers {covered}.")
    held = [*frame["age"], *(ages or ())]
    x = span((min(held), max(held)))
    index = [frame["age"].to_numpy() - x[0], *(frame[name].to_numpy().astype(int) - v[0] for name, v in axis.items())]
    deaths, exposure = np.zeros((2, x.size, *(values.size for values in axis.values())))
    deaths[tuple(index)], exposure[tuple(index)] = frame["deaths"], frame["exposure"]
    return Cells(x, deaths, exposure)


def outlived(reference: Table, ages: str) -> TafelwerkError:
    return TafelwerkError(
        f"'{reference.name}' closes at age {ages}, where there is exposure. Look in the records for a wrong date of "
        "birth, or a death that was never reported. If lives are that old, take a reference that closes later, or end "
        "`fit_ages` below it."
    )


def against(data: Cells, reference: Table) -> tuple[Cells, Floats, bool]:
    """The data below the reference's closing age, its rates there, and whether that age was cut off."""
    q = reference.at(data.ages)
    closed = bool(q[-1] == 1 and q.size > 1)
    if closed:
        if data.exposure[-1].any():
            raise outlived(reference, str(data.ages[-1]))
        data, q = replace(data, ages=data.ages[:-1], deaths=data.deaths[:-1], exposure=data.exposure[:-1]), q[:-1]
    if unusable := spans(data.ages[(q == 0) | (q == 1)]):
        raise TafelwerkError(f"'{reference.name}' has q = 0 or 1 at age {unusable}. Narrow `ages`.")
    return data, q, closed


def rates(fit: Estimate, level: float) -> dict[str, Floats]:
    lower, upper = fit.band(level)
    return {"q": fit.q.ravel(), "q_lower": lower.ravel(), "q_upper": upper.ravel()}


def period_result(
    data: Cells, fit: Estimate, ages: Ages | None, level: float, findings: Mapping[str, Any], closed: bool = False
) -> Result:
    """A period table with its bounds and FIT_CHECKS. `closed` adds a last age with q = 1."""
    frame = pl.DataFrame({"age": data.ages, **rates(fit, level)})
    if closed:
        frame = frame.vstack(pl.DataFrame([(int(data.ages[-1]) + 1, 1.0, 1.0, 1.0)], frame.schema, orient="row"))
    return Result(
        within(frame, ages), {**findings, **data.findings(fit)}, data.verdicts(fit.hazard, fit.degrees_of_freedom)
    )
