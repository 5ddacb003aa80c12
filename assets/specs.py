"""A recipe's sources, steps and checks as Dagster's specifications."""

from collections import Counter

import dagster as dg

from tafelwerk.engine.derivation import node_version
from tafelwerk.engine.manifests import release_checks
from tafelwerk.engine.project import Project
from tafelwerk.errors import TafelwerkError
from tafelwerk.recipe.evaluate import check_spec
from tafelwerk.recipe.sources import Source
from tafelwerk.recipe.study import RELEASE, Study, own_checks
from tafelwerk.results import CheckSpec
from tafelwerk.startpage.addresses import NEWEST
from tafelwerk.versions import code_version

from . import metadata
from .standing import NO_OPEN_WARNINGS

_SUMMARY = CheckSpec(NO_OPEN_WARNINGS, "Every failed check of the release has a reason, in the recipe or an approval.")


def deliveries_key(study: Study, source: Source) -> dg.AssetKey:
    return dg.AssetKey([study.name, source.name, "deliveries"])


def partitions_name(study: Study, source: Source) -> str:
    return f"{study.name}.{source.name}"


def delivery_specs(study: Study) -> list[dg.AssetSpec]:
    """An asset outside Dagster's control for each folder of deliveries, with a partition per file."""
    return [
        dg.AssetSpec(
            deliveries_key(study, source),
            group_name=study.name,
            description=metadata.markdown(f"The files in data/{source.spec.folder}/, each known by its content."),
            partitions_def=dg.DynamicPartitionsDefinition(name=partitions_name(study, source)),
        )
        for source in study.sources
        if source.spec.folder
    ]


def asset_specs(project: Project, study: Study) -> list[dg.AssetSpec]:
    specs = []
    for name, node in study.nodes.items():
        folder = [deliveries_key(study, node)] if isinstance(node, Source) and node.spec.folder else []
        specs.append(
            dg.AssetSpec(
                [study.name, name],
                deps=[*folder, *(dg.AssetKey([study.name, each]) for each in node.inputs)],
                description=metadata.description(node),
                metadata=metadata.declared(node),
                code_version=node_version(project, node)[:16],
                kinds={"duckdb"} if isinstance(node, Source) else {"python"},
                group_name=study.name,
                skippable=True,
            )
        )
    # Every step bears on a release, since any may fail a blocking check. The ends of the graph stand for them all.
    feeding = {name for node in study.nodes.values() for name in node.inputs}
    ends = [name for name, node in study.nodes.items() if node.publish or name not in feeding]
    release = dg.AssetSpec(
        [study.name, RELEASE],
        deps=[dg.AssetKey([study.name, name]) for name in ends],
        description=metadata.markdown(
            f"Publishes {', '.join(study.published)} with lineage and report, after bringing every step up to date."
        ),
        metadata=metadata.links(study.name, NEWEST),
        code_version=code_version()[:16],
        kinds={"parquet"},
        group_name=study.name,
        skippable=True,
    )
    return [*specs, release]


def check_specs(study: Study) -> list[dg.AssetCheckSpec]:
    checks = [(name, spec) for name, node in study.nodes.items() for spec in own_checks(node)]
    checks += [(step.inputs[0], check_spec(step)) for step in study.checks.values()]
    checks += [(RELEASE, spec) for spec in (*release_checks(study), _SUMMARY)]
    # Dagster names a check's output after its asset and itself, and those names must differ from every other.
    outputs = Counter([*study.nodes, *(f"{table}_{spec.name}" for table, spec in checks)])
    for table, spec in checks:
        if outputs[joined := f"{table}_{spec.name}"] > 1:
            raise TafelwerkError(
                f"{study.label}: Dagster needs the name '{joined}' for the check '{spec.name}' on '{table}'. "
                "Rename the step or check that spells the same."
            )
    return [
        dg.AssetCheckSpec(
            spec.name,
            asset=[study.name, table],
            description=metadata.markdown(spec.description),
            blocking=spec.blocking,
        )
        for table, spec in checks
    ]
