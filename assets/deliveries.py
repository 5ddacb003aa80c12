"""A folder's files as the partitions of the asset `<source>/deliveries`."""

import re
from collections.abc import Iterable
from pathlib import PurePosixPath

import dagster as dg
from dagster._core.events import AssetMaterializationPlannedData

from tafelwerk.delivery import Delivery
from tafelwerk.recipe.sources import Source
from tafelwerk.recipe.study import Study

from .specs import deliveries_key, partitions_name


def show(instance: dg.DagsterInstance, study: Study, source: Source, files: Iterable[Delivery]) -> dict[str, Delivery]:
    """Make the partitions those of these files, and give the ones that no run has read. Needs the warehouse's lock."""
    name = partitions_name(study, source)
    keyed = {
        re.sub(r"[^\w .()-]|\.{3,}", "_", PurePosixPath(file.name).name) + f" {file.sha256[:8]}": file
        for file in files
        if file.role == "data"
    }
    for key in set(instance.get_dynamic_partitions(name)) - keyed.keys():
        instance.delete_dynamic_partition(name, key)
    instance.add_dynamic_partitions(name, list(keyed))
    done = instance.get_materialized_partitions(deliveries_key(study, source))
    return {key: file for key, file in keyed.items() if key not in done}


def mark_failed(context: dg.AssetExecutionContext, asset: dg.AssetKey, partition: str) -> None:
    """Dagster shows a partition as failed if a run that planned it fails, and has no other way to say so."""
    step = context.op_execution_context.op_handle.name
    planned = AssetMaterializationPlannedData(asset, partition=partition)
    event = dg.DagsterEvent.build_asset_materialization_planned_event(context.job_name, step, planned)
    context.instance.report_dagster_event(event, context.run.run_id)
