"""Parameter types that many methods share."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Annotated, Literal

import numpy as np
from numpy.typing import NDArray
from pydantic import AfterValidator, Field

from tafelwerk.tables import OLDEST_AGE, TRENDS, Table
from tafelwerk.toolkit.declarations import Input


def _ascending(bounds: tuple[int, int]) -> tuple[int, int]:
    if bounds[0] > bounds[1]:
        raise ValueError("give the lower bound first")
    return bounds


Age = Annotated[int, Field(ge=0, le=OLDEST_AGE)]
#: First and last, both included.
Ages = Annotated[tuple[Age, Age], AfterValidator(_ascending)]
Positive = Annotated[float, Field(gt=0)]
NonNegative = Annotated[float, Field(ge=0)]
#: A confidence level, such as 0.95.
Level = Annotated[float, Field(ge=0.5, lt=1)]
Weight = Literal["lives", "amounts"]
#: A yearly rate, such as 0.0225. The bound catches 2.25 meant as per cent.
Interest = Annotated[float, Field(gt=-0.1, lt=0.2)]
#: A yearly improvement, such as 0.0025. The bound catches 0.25 meant as per cent.
Improvement = Annotated[float, Field(gt=-0.2, lt=0.2)]

#: Rows to keep, by column: one value, a list of texts, or a range of numbers with both bounds included.
Where = dict[str, str | float | tuple[float, float] | list[str]]

AnyTable = Annotated[Table, Input()]
Crude = Annotated[Table, Input("crude")]
Experience = Annotated[Table, Input("experience")]
Period = Annotated[Table, Input("period")]
Generation = Annotated[Table, Input("generation")]
Rates = Annotated[Table, Input("period", "generation", "select")]
RatesOrTrend = Annotated[Table, Input("period", "generation", "select", *TRENDS)]
Trend = Annotated[Table, Input("trend")]
AnyTrend = Annotated[Table, Input(*TRENDS)]
TrendRisk = Annotated[Table, Input("values")]
Margin = Annotated[Table, Input("margin")]
#: Anything that says how many lives there are at each age; see `portfolios.lives_at`.
Lives = Annotated[Table, Input("portfolio", "experience", "crude", "population")]
Population = Annotated[Table, Input("population")]


def span(bounds: tuple[int, int]) -> NDArray[np.int64]:
    """Every whole number from the first bound to the last."""
    return np.arange(bounds[0], bounds[1] + 1, dtype=np.int64)


#: The bounds catch 95 meant as 1995, a digit too many, and an age given for a year.
_FIRST, _LAST = 1500, 2500
#: No table serves more years or generations than this.
_MOST_YEARS = 400


def _plausible(years: tuple[int, int]) -> tuple[int, int]:
    if years[0] < _FIRST or years[1] > _LAST or years[1] - years[0] >= _MOST_YEARS:
        raise ValueError(f"give at most {_MOST_YEARS} years between {_FIRST} and {_LAST}")
    return years


Year = Annotated[int, Field(ge=_FIRST, le=_LAST)]
#: The year of a table. One of several years counts at their middle, which may be a half year.
TableYear = Annotated[float, Field(ge=_FIRST, le=_LAST)]
Years = Annotated[tuple[int, int], AfterValidator(_ascending), AfterValidator(_plausible)]


def _by_year(weights: dict[float, float]) -> dict[float, float]:
    return {int(year) if year % 1 == 0 else year: weights[year] for year in sorted(weights)}


#: Such as `{ 2020 = 0.25, 2021 = 0.5 }`. Any other year has the weight 1; see `years.weights_of`.
YearWeights = Annotated[dict[TableYear, Annotated[float, Field(ge=0, le=1)]], AfterValidator(_by_year)]

#: In place of a year: a table that states its year, or experience for its middle year.
Dated = Annotated[Table, Input("experience", "crude", "portfolio", "period")]

Observed = Annotated[Table, Input("experience", "crude")]

Decimals = Annotated[int, Field(ge=0, le=12)]

#: The bound catches 75 meant as per cent.
Factor = Annotated[float, Field(gt=0, le=10)]

#: A number of lives.
Size = Annotated[float, Field(ge=1, le=1e10)]

AgeShift = Annotated[Table, Input("age_shift")]
PeriodOrGeneration = Annotated[Table, Input("period", "generation")]

Interests = Interest | Annotated[list[Interest], Field(min_length=1)]
#: Payments a year.
Frequency = Literal[1, 2, 4, 12]
AgeList = Annotated[list[Age], Field(min_length=1)]


def interest_rates(interest: float | list[float]) -> list[float]:
    return sorted(set(interest)) if isinstance(interest, list) else [interest]


def rising(limits: Sequence[float]) -> Sequence[float]:
    if not limits or any(low >= high for low, high in pairwise(limits)):
        raise ValueError("give one or more limits, in rising order")
    return limits
