"""Parameter types that many methods share."""

from typing import Annotated

import numpy as np
from numpy.typing import NDArray
from pydantic import AfterValidator, Field

from tafelwerk.recipe.registry import Input
from tafelwerk.tables import Table


def _ascending(bounds: tuple[int, int]) -> tuple[int, int]:
    if bounds[0] > bounds[1]:
        raise ValueError("give the lower bound first")
    return bounds


Age = Annotated[int, Field(ge=0, le=130)]
#: First and last, both included.
Ages = Annotated[tuple[Age, Age], AfterValidator(_ascending)]
Years = Annotated[tuple[int, int], AfterValidator(_ascending)]
Positive = Annotated[float, Field(gt=0)]
NonNegative = Annotated[float, Field(ge=0)]
#: A confidence level, such as 0.95.
Level = Annotated[float, Field(ge=0.5, lt=1)]
#: A yearly rate, such as 0.0225. The bound catches 2.25 meant as per cent.
Interest = Annotated[float, Field(gt=-0.1, lt=0.2)]

#: Rows to keep, by column: one value, a list of texts, or a range of numbers with both bounds included.
Where = dict[str, str | float | tuple[float, float] | list[str]]

AnyTable = Annotated[Table, Input()]
Crude = Annotated[Table, Input("crude")]
Experience = Annotated[Table, Input("experience")]
Period = Annotated[Table, Input("period")]
Generation = Annotated[Table, Input("generation")]
Trend = Annotated[Table, Input("trend")]
Margin = Annotated[Table, Input("margin")]
#: Anything that says how many lives there are at each age; see `steps.portfolios.lives_at`.
Lives = Annotated[Table, Input("portfolio", "experience", "crude", "population")]
Population = Annotated[Table, Input("population")]


def span(bounds: tuple[int, int]) -> NDArray[np.int64]:
    """Every whole number from the first bound to the last."""
    return np.arange(bounds[0], bounds[1] + 1, dtype=np.int64)
