"""Rates from deaths and population that an office publishes apart."""

from typing import Literal

import polars as pl

from tafelwerk.errors import TafelwerkError, spans
from tafelwerk.results import CheckSpec, Result, Verdict
from tafelwerk.tables import AGE_GROUPS, Table
from tafelwerk.toolkit.declarations import method
from tafelwerk.toolkit.experience import refuse_swapped
from tafelwerk.toolkit.groups import takes_groups
from tafelwerk.toolkit.parameters import Population
from tafelwerk.toolkit.sexes import counted_once


def _figures(table: Table, column: str, cure: str) -> pl.DataFrame:
    if column not in table.frame.columns:
        raise TafelwerkError(f"'{table.name}' has no {column}. {cure}")
    # Rows meet only if they hold the same ages.
    plain = {"age_width": pl.lit(1, pl.Int64), "open_age": pl.lit(False)}
    frame = table.frame.with_columns(
        **{name: value for name, value in plain.items() if name not in table.frame.columns}
    )
    frame = frame.with_columns(age_width=pl.when(~pl.col("open_age")).then("age_width"))
    return frame[:, [*table.keys, *AGE_GROUPS, column]].drop_nulls(column)


def _holes(counted: pl.DataFrame, lived: pl.DataFrame, keys: list[str]) -> pl.DataFrame:
    """The cells with exposure and no figure for the deaths, in the years, classes and span of ages that these have."""
    rows = ["age", *AGE_GROUPS]
    holes = lived.join(counted, [*keys, *AGE_GROUPS], how="anti", nulls_equal=True)
    for key in set(keys) - {"age"}:
        holes = holes.join(counted[:, [key]], key, how="semi", nulls_equal=True)
    if (counted["age_width"] > 1).any():
        return holes.join(counted[:, rows], rows, how="semi", nulls_equal=True)
    single = counted.filter(~pl.col("open_age"))["age"]
    inside = holes.filter(pl.col("age_width") == 1, pl.col("age").is_between(single.min(), single.max()))
    return pl.concat([inside, holes.join(counted.filter("open_age")[:, rows], rows, how="semi", nulls_equal=True)])


@takes_groups
@method(
    "population",
    per_sex=False,
    checks=[CheckSpec("zeros_stated", "Cells without deaths are not simply missing from the series of deaths.")],
    formula="m = deaths / exposure; q = 1 - exp(-m)",
)
def death_rates(
    deaths: Population, exposure: Population, missing_deaths: Literal["zero", "unknown"] | None = None
) -> Result:
    """Join a series of deaths with one of exposure or population, and give their rates.

    Only what both series have is kept. The findings count the deaths that are left out, and name their years and ages.

    Args:
        deaths: A series with deaths.
        exposure: A series with years lived, or with population counts whose day is known.
        missing_deaths: What it means that a cell has exposure but no figure for the deaths, within the years and ages
            that the deaths cover. `zero` keeps the cell with no death, and `unknown` leaves it out. By default it is
            left out, and `zeros_stated` warns if no cell of the deaths is 0.
    """
    if set(deaths.keys) != set(exposure.keys):
        raise TafelwerkError(
            f"'{deaths.name}' runs by {', '.join(deaths.keys)}, but '{exposure.name}' by {', '.join(exposure.keys)}. "
            "Give both sources the same `keys`."
        )
    if exposure.meta.get("exposure") == "initial":
        raise TafelwerkError(f"'{exposure.name}' holds initial exposure. Give years lived, or population counts.")
    if "deaths" not in deaths.frame.columns and "deaths" in exposure.frame.columns:
        raise TafelwerkError(f"'{deaths.name}' has no deaths, but '{exposure.name}' has: they look swapped. Swap them.")
    counted = _figures(deaths, "deaths", "Name the series of deaths.")
    lived = _figures(exposure, "exposure", "Name a series of years lived, or of counts whose day is stated.")
    lived = lived.filter(pl.col("exposure") > 0)
    if counted["year"].dtype != lived["year"].dtype:
        counted, lived = (frame.cast({"year": pl.Float64}) for frame in (counted, lived))
    holes = _holes(counted, lived, list(deaths.keys))
    unstated = holes.height and not missing_deaths and not (counted["deaths"] == 0).any()
    verdict = Verdict(True, f"{holes.height:,} cells have exposure and no figure for the deaths.")
    if unstated:
        verdict = Verdict(
            False,
            f"{holes.height:,} cells at the ages {spans(holes['age'])} have exposure but no figure in '{deaths.name}', "
            "which has no 0 anywhere. If nobody died in them, leaving them out makes the rates too high. Set "
            'missing_deaths = "zero" (--missing-deaths zero) in that case, or else missing_deaths = "unknown".',
        )
    if missing_deaths == "zero":
        counted = pl.concat([counted, holes.drop("exposure").with_columns(deaths=0)], how="diagonal_relaxed")
    joined, rest = (
        counted.join(lived, [*deaths.keys, *AGE_GROUPS], how=how, nulls_equal=True) for how in ("inner", "anti")
    )
    if joined.is_empty():
        raise TafelwerkError(f"'{deaths.name}' and '{exposure.name}' share no sex, year and age. Check their `where`.")
    refuse_swapped(joined, f"give '{exposure.name}' as the deaths and '{deaths.name}' as the exposure")
    once = pl.col("sex").is_in(counted_once(deaths).sexes)
    findings: dict[str, object] = {
        "deaths": joined.filter(once)["deaths"].sum(),
        "deaths_left_out": rest.filter(once)["deaths"].sum(),
    }
    if rest.height:
        findings |= {"years_with_gaps": spans(rest["year"]), "ages_with_gaps": spans(rest["age"])}
    m = pl.col("deaths") / pl.col("exposure")
    joined = joined.with_columns(m=m, q=pl.when(pl.col("age_width") == 1).then(1 - (-m).exp()))
    unused = ["age_width"] * (not (joined["age_width"] > 1).any()) + ["open_age"] * (not joined["open_age"].any())
    return Result(
        joined.drop(unused), findings, {"zeros_stated": verdict}, meta={"exposure": "central"}, keys=deaths.keys
    )
