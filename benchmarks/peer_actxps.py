"""Exposure with actxps. Arguments: a Parquet file, start, end, whether by policy year."""

import json
import sys
import time

import polars as pl
from actxps import ExposedDF

file, start, end, policy_years = sys.argv[1:]
began = time.process_time()
records = pl.read_parquet(file, columns=["policy_id", "sex", "birth_date", "entry_date", "exit_date", "status"]).rename(
    {"policy_id": "pol_num", "entry_date": "issue_date", "exit_date": "term_date"}
)
exposed = ExposedDF.expose_cy(records, end, start_date=start, target_status="death", default_status="active")
by = {"year": pl.col("cal_yr").dt.year(), "age": pl.col("cal_yr").dt.year() - pl.col("birth_date").dt.year()}
exposure = "exposure"
if policy_years == "True":
    exposed, exposure = exposed.expose_split(), "exposure_cal"
    by["policy_year"] = pl.col("pol_yr").clip(upper_bound=6)
cells = exposed.data.group_by("sex", **by).agg(exposure=pl.sum(exposure), deaths=(pl.col("status") == "death").sum())
totals = {name: cells[name].sum() for name in ("exposure", "deaths")}
print(json.dumps({"cpu": time.process_time() - began, **totals}))
