import datetime

import polars as pl
import pyarrow as pa
from support import ROOT

from tafelwerk import Table
from tafelwerk.delivery import Delivery
from tafelwerk.policies.experience import derive_experience
from tafelwerk.policies.options import PolicyOptions
from tafelwerk.simulation.portfolio import Simulation, draw_policies


class Portfolio:
    """Simulated policies with their true table, which is DAV 2008 T at the simulation's level."""

    def __init__(self, file, **settings):
        self.file, self.settings = file, Simulation(**settings)
        printed = pl.read_csv(ROOT / "pipelines/dav2008t/printed/appendix1_table.csv")
        table = Table("period", printed.select("sex", "age", q="q_second_order"))
        self.truth = Table("period", table.frame.with_columns(pl.col("q") * self.settings.level))
        self.policies = pl.DataFrame(pa.concat_tables(piece for _, piece in draw_policies(self.settings, table)))
        self.policies.write_parquet(file)

    def experience(self, **options):
        """Exact exposure."""
        options = PolicyOptions(**{"start": self.settings.start, "end": self.settings.end, **options})
        result = derive_experience([Delivery(self.file.name, self.file, "0" * 64)], options)
        return Table("experience", result.columns, result.keys, result.meta)

    def stocks(self):
        """What an insurer counts at each year's end, from the one before the period on."""
        years = []
        for year in range(self.settings.start.year - 1, self.settings.end.year + 1):
            end = datetime.date(year, 12, 31)
            alive = (pl.col("entry_date") <= end) & (pl.col("exit_date").is_null() | (pl.col("exit_date") > end))
            died = (pl.col("status") == "death") & (pl.col("exit_date").dt.year() == year)
            cohorts = self.policies.group_by(
                pl.col("sex").cast(pl.String), age=year - pl.col("birth_date").dt.year().cast(pl.Int64)
            )
            years.append(cohorts.agg(lives=alive.sum(), deaths=died.sum()).with_columns(year=year))
        frame = pl.concat(years).filter(pl.col("age") >= 0)
        return Table("stocks", frame.cast({"lives": pl.Float64, "deaths": pl.Float64}))
