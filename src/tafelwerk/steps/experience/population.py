"""Rates from deaths and population that an office publishes apart."""

import polars as pl

from tafelwerk.errors import TafelwerkError, spans
from tafelwerk.results import Result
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


@takes_groups
@method("population", per_sex=False, formula="m = deaths / exposure; q = 1 - exp(-m)")
def death_rates(deaths: Population, exposure: Population) -> Result:
    """Join a series of deaths with one of exposure or population, and give their rates.

    Only what both series have is kept. The findings count the deaths that are left out, and name their years and ages.

    Args:
        deaths: A series with deaths.
        exposure: A series with years lived, or with population counts whose day is known.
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
    return Result(joined.drop(unused), findings, meta={"exposure": "central"}, keys=deaths.keys)
