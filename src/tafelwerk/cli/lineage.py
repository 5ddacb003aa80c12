"""`tafelwerk lineage`."""

import json
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Annotated, Any

import typer


def _lines(record: Mapping[str, Any]) -> Iterator[str]:
    from tafelwerk.store.lineage import recipe_files

    table = record["table"]
    yield f"Table     {table['name']} ({table['kind']}, {table['rows']} rows)"
    yield f"Study     {record['study']}: {record['title']}"
    yield f"Release   {record['release'] or 'none: this is a DRAFT'}, {record['created']}"
    yield f"Made by   Tafelwerk {record['tafelwerk']}, code {record['code_version'][:12]}"
    yield f"Format    {record['format_version']}"
    yield from (f"Recipe    {name}, SHA-256 {sha256}" for name, sha256 in recipe_files(record).items())
    for key, value in record.get("draft", {}).get("changes", {}).items():
        yield f"Changed   {key} = {json.dumps(value, ensure_ascii=False)}"
    for name, sha256 in record["methods"].items():
        yield f"Methods   methods/{name}, SHA-256 {sha256}"
    yield "\nInputs"
    for file in record["inputs"]:
        role = f"{file['role']} of " if "role" in file else ""
        yield f"  {file['name']} ({role}source {file['source']})\n    SHA-256 {file['sha256']}"
        if file["citation"]:
            yield f"    {file['citation']}"
    yield "\nSteps"
    for step in record["steps"]:
        yield f"  {step['name']}: {step.get('method') or 'source of ' + step['source']}"
        for mark, values in (("", step["parameters"]), ("found ", step["findings"])):
            for key, value in values.items():
                if value not in (None, {}, []):
                    yield f"    {mark}{key} = {json.dumps(value, ensure_ascii=False)}"
    yield "\nChecks"
    for check in record["checks"]:
        result = "passed" if check["passed"] else "accepted" if "reason" in check else "FAILED"
        yield f"  {result}  {check['table']}, {check['name']}: {check['message']}"
        if "reason" in check:
            yield f"    Reason: {check['reason']}"


def lineage(
    file: Annotated[Path, typer.Argument(help="A published Parquet table, wherever it lies now.")],
    as_json: Annotated[bool, typer.Option("--json", help="Print the whole record as JSON.")] = False,
) -> None:
    """Print where a table came from: its inputs, steps, parameters, findings and checks."""
    from tafelwerk.store.lineage import read_lineage

    record = read_lineage(file)
    print(json.dumps(record, indent=1, ensure_ascii=False) if as_json else "\n".join(_lines(record)))
