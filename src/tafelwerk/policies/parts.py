"""One delivery becomes records in a common form, each with the rule it breaks, if any."""

from __future__ import annotations

import glob
import itertools
import json
import tempfile
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

from tafelwerk.db import literal
from tafelwerk.delivery import Delivery, DeliveryError
from tafelwerk.errors import TafelwerkError, nearest
from tafelwerk.policies.options import PolicyOptions
from tafelwerk.policies.workspace import Workspace, replacing
from tafelwerk.readers.records.scan import RecordScan, with_records
from tafelwerk.readers.vocabulary import looks_like_a_record

T = TypeVar("T")

#: Amounts stay below this, so that sums of their squares in cents fit into 128 bits.
LARGEST_AMOUNT = 10**12


@dataclass(frozen=True)
class Part:
    """Some records of the study.

    Attributes:
        key: Changes whenever the records do.
        relation: The records, with the columns of sql/policies/records.sql, `delivery` and `record`.
        in_place: Whether the relation reads the delivery itself, and no working file.
    """

    name: str
    key: str
    relation: str
    in_place: bool = False


@dataclass(frozen=True)
class Loaded:
    """A delivery's records, and what is known of the file.

    Attributes:
        columns: The header behind each role in use and each dimension.
        notes: What was detected or assumed.
        reused: Whether an earlier run had read these bytes.
    """

    delivery: Delivery
    part: Part
    headers: list[str]
    columns: dict[str, str]
    notes: list[str]
    reused: bool


def band_labels(limits: Sequence[float]) -> list[str]:
    """A label for each band, such as `2: 50000 to under 100000`. The numbers in front make them sort."""
    numbers = [f"{limit:.15g}" for limit in limits]
    inner = (f"{low} to under {high}" for low, high in itertools.pairwise(numbers))
    names = [f"under {numbers[0]}", *inner, f"{numbers[-1]} and over"]
    return [f"{number:0{len(str(len(names)))}}: {name}" for number, name in enumerate(names, 1)]


def with_scan(workspace: Workspace, delivery: Delivery, work: Callable[[RecordScan], T]) -> T:
    """Do some work on a delivery's raw records. It is done again if a CSV file turns out irregular halfway."""
    scratch = Path(tempfile.mkdtemp(dir=workspace.scratch))
    try:
        return with_records(
            workspace.connection, delivery.path.absolute(), workspace.options, work, name=delivery.name, scratch=scratch
        )
    except TafelwerkError as error:
        raise DeliveryError(str(error), delivery.name) from error


def load(workspace: Workspace, delivery: Delivery, position: int) -> Loaded:
    """Read a delivery, unless an earlier run has.

    Text is parsed once, into a working file. Parquet is queried where it lies: a copy would cost more than it saves.
    """
    key, source = delivery.sha256 + delivery.path.suffix, delivery.path.resolve()
    copy, facts = workspace.path("records", key, ".parquet"), workspace.path("records", key, ".json")

    def read(scan: RecordScan) -> dict[str, Any]:
        direct = scan.relation.startswith(f"read_parquet({literal(glob.escape(str(source)))}")
        in_place = direct and "file_row_number" not in map(str.lower, scan.headers)
        query, found = _query(workspace, scan, delivery.name, numbered=in_place)
        if in_place:
            return found | {"file": str(source), "relation": f"({query})"}
        with replacing(copy) as partial:
            workspace.rows(workspace.sql("relations.write", query=query, path=partial), f"Reading {delivery.name}")
        return found

    found = json.loads(facts.read_text(encoding="utf-8")) if facts.exists() else {}
    reused = bool(found) and (found["file"] == str(source) if "file" in found else copy.exists())
    if not reused:
        found = with_scan(workspace, delivery, read)
        with replacing(facts) as partial:
            partial.write_text(json.dumps(found), encoding="utf-8")
    relation = found.get("relation") or workspace.stored(copy, numbered=True)
    part = Part(
        delivery.name, key, workspace.sql("relations.delivered", relation=relation, position=position), "file" in found
    )
    return Loaded(delivery, part, found["headers"], found["columns"], found["notes"], reused)


def _query(workspace: Workspace, scan: RecordScan, name: str, *, numbered: bool) -> tuple[str, dict[str, Any]]:
    options = workspace.options
    typed = _roles(scan, options, name)
    columns = {role: header for role, header in scan.columns.items() if role in typed}
    dimensions = []
    for dimension in options.dimensions:
        header = columns[dimension] = _header(scan, dimension, name)
        if limits := options.bands.get(dimension):
            value = scan.typed[dimension] if dimension == "amount" and "amount" in scan.typed else scan.number(header)
            banding = {"blank": scan.blanks[header], "labels": band_labels(limits)}
        else:
            value, banding = scan.text(header), {}
        dimensions.append({"name": dimension, "value": value, "limits": limits, **banding})
    query = workspace.sql(
        "records",
        relation=scan.relation,
        typed=typed,
        blank_exit=scan.blank("exit_date"),
        dimensions=dimensions,
        largest_amount=LARGEST_AMOUNT,
        numbered=numbered,
    )
    notes = list(scan.notes)
    if "birth_date" not in typed:
        birthday = {"nearest_birthday": "the day of entry", "last_birthday": "six months before the day of entry"}
        notes.append(
            f"There is no birth date. The entry age is read as entry_age_basis = {options.entry_age_basis}, "
            f"so the birthday is taken to be {birthday.get(options.entry_age_basis, '1 July')}."
        )
    return query, {"headers": list(scan.headers), "columns": columns, "notes": notes}


def _roles(scan: RecordScan, options: PolicyOptions, name: str) -> dict[str, str]:
    """The expression for each role that the study uses."""
    typed = dict(scan.typed)
    needed = ["entry_date", "exit_date", "status"]
    if "birth_date" in typed or "entry_age" not in typed:
        needed.insert(0, "birth_date")
        typed.pop("entry_age", None)
    if "sex" in options.by:
        needed.insert(0, "sex")
    if options.causes or options.exclude_causes:
        needed.append("cause")
    else:
        typed.pop("cause", None)
    if not options.amounts:
        typed.pop("amount", None)
    if missing := [role for role in needed if role not in typed]:
        if looks_like_a_record(scan.headers):
            raise TafelwerkError(
                f"{name} has no column for {', '.join(missing)}, and the row taken for its header looks like a record. "
                "Add a row that names the columns, or point to it with --header-row (recipe: header_row)."
            )
        others = {
            "birth_date": " An entry_age will do in place of a birth_date.",
            "sex": " If all lives have one sex, or it is unknown, state that with --sex m, f or u (recipe: sex).",
        }
        raise TafelwerkError(
            f"{name} has no column for {', '.join(missing)}. Its columns are: {', '.join(scan.headers)}. "
            f'Name the right one with --map {missing[0]}=COLUMN (recipe: columns.{missing[0]} = "COLUMN").'
            + "".join(others.get(role, "") for role in missing)
        )
    return typed


def _header(scan: RecordScan, dimension: str, name: str) -> str:
    """The column that a dimension means: the one with that role or that name, in any case."""
    if dimension in scan.columns:
        return scan.columns[dimension]
    for header in sorted(scan.headers, key=lambda header: header != dimension):
        if header.lower() == dimension.lower():
            return header
    raise TafelwerkError(
        f"{name} has no column '{dimension}' to group by. Its columns are: {', '.join(scan.headers)}. "
        + nearest(dimension, [*scan.headers, "age", "year", "policy_year"])
    )
