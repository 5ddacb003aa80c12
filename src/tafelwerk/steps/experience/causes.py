"""Experience and rates by cause of death."""

from typing import Literal

import polars as pl

from tafelwerk.errors import TafelwerkError, spans
from tafelwerk.results import Result
from tafelwerk.toolkit.declarations import method
from tafelwerk.toolkit.experience import with_cause
from tafelwerk.toolkit.parameters import Ages, Experience, Period, span
from tafelwerk.toolkit.rows import open_ages


@method("experience", formula="without the cause: deaths - d, initial exposure - d / 2, with d the cause's deaths")
def experience_by_cause(input: Experience, cause: str, part: Literal["cause", "others"]) -> Result:
    """The experience of one cause of death, or the experience without it, by sex and age.

    Left out, the cause's deaths count as exits in the middle of the year of age.

    Args:
        input: Experience with a column such as `deaths_accident`.
        cause: The name that follows `deaths_`.
        part: `cause` keeps only these deaths, `others` leaves them out.
    """
    frame = with_cause(input, cause).frame
    if part == "cause":
        frame = frame.select("age", "exposure", deaths="cause")
    else:
        # A death that entered late in the year of age cannot have lost half a year of it.
        lost = pl.min_horizontal("cause", "exposure") / 2
        frame = frame.select("age", pl.col("exposure") - lost, pl.col("deaths") - pl.col("cause"))
    findings = {"exposure": frame["exposure"].sum(), "deaths": frame["deaths"].sum()}
    return Result(frame, findings, meta={"exposure": "initial"})


@method("period", formula="q = q(input) - q(other)")
def subtract_rates(input: Period, other: Period, ages: Ages | None = None) -> Result:
    """The rates of one table less those of another, such as all causes less those without accidents.

    Two separate graduations leave waves in their difference, which `joint_spline` avoids.

    Args:
        input: The higher rates.
        other: The rates to take off.
        ages: The first and last age. By default, those where the input has a rate below 1.
    """
    x = span(ages) if ages else open_ages(input)
    if closing := spans(x[(input.at(x) == 1) | (other.at(x) == 1)]):
        raise TafelwerkError(f"the rate of 1 at age {closing} closes a table and has no parts. Narrow `ages`.")
    q = input.at(x) - other.at(x)
    if (q < 0).any():
        raise TafelwerkError(
            f"'{other.name}' lies above '{input.name}' at age {spans(x[q < 0])}. Narrow `ages`, or use `joint_spline`."
        )
    return Result({"age": x, "q": q})
