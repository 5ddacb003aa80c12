"""The deaths and exposure that a forecast is fitted to."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Annotated

import numpy as np
import polars as pl
from pydantic import Field

from tafelwerk.errors import TafelwerkError, spans
from tafelwerk.methods.arrays import Floats, Integers
from tafelwerk.methods.cohort_cells import MOST_CLIPPED, Link, Observed
from tafelwerk.methods.cohort_fit import SETTINGS, Fit, Model, maximise
from tafelwerk.methods.forecasts import JumpOff, MortalityModel, cohort_model
from tafelwerk.tables import Table
from tafelwerk.toolkit.cells import Cells, cells, columns_of
from tafelwerk.toolkit.declarations import Input
from tafelwerk.toolkit.parameters import Ages, Years, YearWeights, span
from tafelwerk.toolkit.years import listed_years, weights_of, year_of

Series = Annotated[Table, Input("population", "experience")]
Clip = Annotated[int, Field(ge=0, le=MOST_CLIPPED)]


def counting(series: Table, leave_out: Sequence[int], weights: YearWeights | None) -> Table:
    """The years that count, as experience. A population's rows without deaths or exposure were not observed."""
    if series.kind == "population":
        if not {"deaths", "exposure"} <= set(series.frame.columns):
            raise TafelwerkError(f"'{series.name}' needs deaths and exposure. For rates alone, use `log_linear_trend`.")
        if further := [key for key in series.keys[3:] if series.frame[key].n_unique() > 1]:
            raise TafelwerkError(
                f"'{series.name}' is also by {further[0]}. Choose one with `where`, or add it to `per`."
            )
        frame = series.frame.select("sex", "age", "year", "exposure", "deaths").drop_nulls()
        series = Table("experience", frame, meta={"exposure": "central", **series.meta}, name=series.name)
    columns_of(series, "year")
    for year in leave_out:
        year_of(series, year)
    held = series.frame["year"].drop_nulls().unique().sort().to_numpy()
    gone = [*leave_out, *map(int, held[weights_of(held, weights, series.name) == 0])]
    return replace(series, frame=series.frame.filter(~pl.col("year").cast(pl.Int64).is_in(gone)))


def refuse_idle(weights: YearWeights | None, used: Integers) -> None:
    if idle := [year for year, weight in (weights or {}).items() if weight and year not in used]:
        raise TafelwerkError(
            f"`year_weights` gives {listed_years(idle)} a weight, but the step uses only {spans(used)}. "
            "Remove the weight, or let the year count."
        )


@dataclass(frozen=True)
class Grid:
    """The years with data, their weights, and their cells with central and with initial exposure."""

    years: Integers
    weights: Floats
    central: Cells
    initial: Cells

    @classmethod
    def of(cls, experience: Table, ages: Ages | None, years: Years | None, weights: YearWeights | None) -> "Grid":
        t = columns_of(experience, "year")
        t = span(years) if years else t
        both = [cells(experience, ages, None, initial, year=t) for initial in (False, True)]
        seen = both[0].exposure.any(axis=0)
        w = np.array([(weights or {}).get(year, 1.0) for year in t[seen].tolist()])
        return cls(t[seen], w, *(Cells(c.ages, c.deaths[:, seen], c.exposure[:, seen]) for c in both))

    @classmethod
    def chosen(
        cls,
        series: Table,
        ages: Ages | None,
        years: Years | None,
        leave_out: Sequence[int],
        weights: YearWeights | None,
    ) -> "Grid":
        grid = cls.of(counting(series, leave_out, weights), ages, years, weights)
        refuse_idle(weights, grid.years)
        return grid

    def _data(self, link: Link) -> tuple[Integers, Integers, Floats, Floats]:
        deaths = self.central.deaths
        # A life that enters late in a year of age and dies in it has less than a year of exposure.
        exposure = self.central.exposure if link == "log" else np.maximum(self.initial.exposure, deaths)
        return self.central.ages, self.years, deaths, exposure

    def fit(self, model: Model, link: Link | None, clip: int, jump_off: JumpOff) -> MortalityModel:
        link = link or SETTINGS[model].link
        return cohort_model(
            *self._data(link), model=model, link=link, clip=clip, weights=self.weights, jump_off=jump_off
        )

    def without_cohorts(self, model: Model, link: Link, clip: int) -> Fit:
        observed = Observed.of(*self._data(link), link, clip, self.weights)
        return maximise(observed, replace(SETTINGS[model], orthogonal=0))
