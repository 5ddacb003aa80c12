"""What the Dagster UI shows of a table or a check."""

import json
import os
import re
from collections.abc import Mapping, Sequence
from typing import Any

import dagster as dg

from tafelwerk.policies.account import ACCOUNTS
from tafelwerk.recipe.outcome import Check, Outcome
from tafelwerk.recipe.sources import Source
from tafelwerk.recipe.study import Step
from tafelwerk.report.charts.drawing import Plot
from tafelwerk.startpage import addresses
from tafelwerk.store.releases import REPORT
from tafelwerk.tables import KINDS, SEXES
from tafelwerk.toolkit.classes import findings_by_class

_PREVIEW_ROWS = 10
_COLUMNS = {
    "sex": "m, f, or u for unisex or not given",
    "age": "In whole years",
    "q": "The probability of death within a year",
    "exposure": "In years",
    "F": "q(x, t+1) = q(x, t) exp(-F)",
    "margin": "A share of q",
    "shift": "Years to add to the age",
}


def markdown(text: str) -> str:
    """Text that Markdown shows as it is."""
    # Lists of assets show descriptions unrendered, so only what Markdown would act on is escaped.
    active = r"[\\`*\[\]<>|~&@]|(?<!\w)_|_(?!\w)|__|!(?=\[)|:(?=//)|(?<=www)\.|^[-+=#]|(?<=^\d)[.)]"
    return re.sub(active, lambda match: "".join(f"\\{each}" for each in match[0]), " ".join(text.split()))


def description(node: Source | Step) -> str:
    if isinstance(node, Source):
        return markdown(f"{node.description} {node.spec.citation}")
    formula = f": {node.declaration.formula}" if node.declaration.formula else ""
    return f"{markdown(node.description)}\n\n{markdown(f'Method {node.declaration.name}{formula}')}"


def _schema(types: Mapping[str, str]) -> dg.TableSchema:
    return dg.TableSchema([dg.TableColumn(name, dtype, _COLUMNS.get(name)) for name, dtype in types.items()])


def declared(node: Source | Step) -> dict[str, Any]:
    """What is known before a run."""
    kind = KINDS[node.kind]
    types = {key: "String" if key == "sex" else "Int64" for key in kind.keys} | dict.fromkeys(kind.values, "Float64")
    return {
        "dagster/column_schema": _schema(types),
        "kind": node.kind,
        "parameters": dg.MetadataValue.json(node.parameters),
    }


def rows(records: Sequence[Mapping[str, Any]]) -> dg.TableMetadataValue:
    names = list(dict.fromkeys(name for row in records for name in row))

    def cell(value: Any) -> Any:
        if isinstance(value, float):
            return float(f"{value:.8g}") if abs(value) < float("inf") else str(value)
        return value if value is None or isinstance(value, str | int) else json.dumps(value, default=str)

    cells = [dg.TableRecord({name: cell(row.get(name)) for name in names}) for row in records]
    return dg.MetadataValue.table(cells, dg.TableSchema([dg.TableColumn(name) for name in names]))


def measured(outcome: Outcome, *, computed: bool) -> dict[str, Any]:
    """What a run found. A single number gets an entry of its own, so that the UI plots it over time."""
    frame = outcome.table.frame
    if size := {"experience": "exposure", "portfolio": "lives"}.get(outcome.table.kind):
        # The fullest cells, since a thin one can describe a single life.
        preview = frame.sort(size, descending=True, maintain_order=True).head(_PREVIEW_ROWS)
    else:
        preview = frame.gather_every(-(-frame.height // _PREVIEW_ROWS) or 1)
    metadata: dict[str, Any] = {
        "dagster/row_count": frame.height,
        "dagster/column_schema": _schema({name: str(dtype) for name, dtype in frame.schema.items()}),
        "preview": rows(preview.to_dicts()),
        "result": "computed" if computed else "reused, since nothing that it depends on has changed",
    }
    for group, findings in findings_by_class(outcome.findings).items():
        for key, value in findings.items():
            place = ", ".join(filter(None, [key * (key in SEXES), group]))
            for name, each in (value if key in SEXES else {key: value}).items():
                if isinstance(each, int | float):
                    metadata.setdefault(f"{name} ({place})" if place else name, each)
    if "account" in outcome.findings:
        metadata |= {name: rows(account) for name in ACCOUNTS if (account := outcome.findings.get(name))}
    if outcome.notes:
        metadata["notes"] = " ".join(outcome.notes)
    if outcome.findings:
        metadata["findings"] = dg.MetadataValue.json(dict(outcome.findings))
    return metadata


def plotted(plots: Sequence[Plot]) -> dict[str, Any]:
    """The report's plots of a table."""
    texts = [f"![Plot](data:image/png;base64,{p.png})\n\n**{markdown(p.title)}.** {markdown(p.caption)}" for p in plots]
    return {"plot": dg.MetadataValue.md("\n\n".join(texts))} if texts else {}


def links(study: str, release: int | str) -> dict[str, Any]:
    """To the start page, where `tafelwerk ui` serves one."""
    if not (site := os.environ.get(addresses.START_PAGE)):
        return {}
    which = f"release {release}" if isinstance(release, int) else f"the {release} release"
    page = site + addresses.study_path(study) + f"#release-{release}" * isinstance(release, int)
    return {
        f"status and downloads of {which}": dg.MetadataValue.url(page),
        f"report of {which}": dg.MetadataValue.url(site + addresses.file_path(study, release, REPORT)),
        f"workbook of {which}": dg.MetadataValue.url(site + addresses.file_path(study, release, addresses.WORKBOOK)),
    }


def check_result(study: str, check: Check) -> dg.AssetCheckResult:
    return dg.AssetCheckResult(
        asset_key=[study, check.table],
        check_name=check.name,
        passed=check.passed,
        severity=dg.AssetCheckSeverity.ERROR if check.blocking else dg.AssetCheckSeverity.WARN,
        description=markdown(f"Accepted: {check.reason} {check.message}" if check.reason else check.message),
        metadata={"verdict": check.message, **({"offending": rows(check.offending)} if check.offending else {})},
    )
