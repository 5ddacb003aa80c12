"""Write docs/reference.md from the declarations: `python docs/build_reference.py`."""

import datetime
import json
import types
import typing
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from pydantic import BaseModel

from tafelwerk.policies.experience import CHECKS
from tafelwerk.readers.options import ReadOptions
from tafelwerk.recipe import standard_checks
from tafelwerk.recipe.registry import built_in
from tafelwerk.recipe.sources import PolicySource, PortfolioSource, SourceKeys, TableSource, catalogue
from tafelwerk.recipe.study import About, CheckKeys, Drift, StepKeys, plain
from tafelwerk.results import CheckSpec
from tafelwerk.store.changes import DRIFT
from tafelwerk.store.new_experience import NEW_EXPERIENCE
from tafelwerk.store.volumes import VOLUME
from tafelwerk.tables import KINDS
from tafelwerk.toolkit.declarations import LIKE_REFERENCE, SAME, Declaration, Input

PAGE = Path(__file__).with_name("reference.md")
WORDS = {int: "integer", float: "number", str: "text", bool: "true or false", datetime.date: "date"}


def words(annotation: Any) -> str:
    """A type as a recipe's author thinks of it."""
    origin, arguments = typing.get_origin(annotation), typing.get_args(annotation)
    if origin is typing.Annotated:
        inputs = [mark for mark in arguments if isinstance(mark, Input)]
        return f"*{'/'.join(inputs[0].kinds) or 'any'} table*" if inputs else words(arguments[0])
    if origin is typing.Literal:
        return " or ".join(f"`{json.dumps(value)}`" for value in arguments)
    if origin in (typing.Union, types.UnionType):
        return " or ".join(dict.fromkeys(words(each) for each in arguments if each is not types.NoneType))
    if origin in (list, Sequence) or Ellipsis in arguments:
        return f"[{words(arguments[0])}, ...]"
    if origin is tuple:
        return f"[{', '.join(map(words, arguments))}]"
    if origin in (dict, Mapping):
        return f"{{name = {words(arguments[1])}}}"
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return f"{{{', '.join(annotation.model_fields)}}}"
    return WORDS[annotation]


def table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(" ".join(c.split()).replace("|", "\\|") for c in line) + " |" for line in lines)


def keys(
    model: type[BaseModel], *, less: Sequence[type[BaseModel]] = (), notes: Mapping[str, str] | None = None
) -> str:
    rows = []
    for name, field in model.model_fields.items():
        if not any(name in other.model_fields for other in less):
            default = "required" if field.is_required() else plain(field.default)
            if not field.is_required():
                default = "" if default in (None, "", [], {}) else f"`{json.dumps(default)}`"
            rows.append(
                [f"`{name}`", words(field.rebuild_annotation()), default, field.description or (notes or {})[name]]
            )
    return table(["Key", "Type", "Default", "Meaning"], rows)


def checks(specs: Sequence[CheckSpec]) -> str:
    return table(["Check", "Blocks", "Passes if"], [[f"`{s.name}`", "yes" * s.blocking, s.description] for s in specs])


def entry(declaration: Declaration) -> Iterator[str]:
    yield f"### {declaration.name}"
    yield declaration.summary
    if declaration.doc.long_description:
        yield declaration.doc.long_description
    if declaration.formula:
        yield f"    {declaration.formula}"
    yield keys(declaration.model, notes={each.arg_name: each.description or "" for each in declaration.doc.params})
    if declaration.role == "check":
        facts = ["Blocks by default." if declaration.blocking else "Warns by default."]
    else:
        kind = "its input's kind" if declaration.output == SAME else f"kind *{declaration.output}*"
        kind = "its reference's kind" if declaration.output == LIKE_REFERENCE else kind
        kind += "".join(f", or *{kept}* if its input is" for kept in declaration.keeps)
        facts = [f"Gives a table of {kind}.", *["Acts along age."] * declaration.along_age]
    facts += [] if declaration.per_sex else ["Takes all sexes at once."]
    if declaration.checks:
        named = [f"`{spec.name}`" + " (blocks)" * spec.blocking for spec in declaration.checks]
        facts.append(f"Checks: {', '.join(named)}.")
    yield " ".join(facts)


def topic(declaration: Declaration) -> str:
    return declaration.function.__module__.split(".")[2]


def page() -> Iterator[str]:
    declarations = sorted(built_in().values(), key=lambda each: (topic(each), each.name))
    methods = [each for each in declarations if each.role == "method"]
    yield "# Recipe and method reference"
    yield "Generated from the declarations by `python docs/build_reference.py`. See also [recipes](recipes.md)."
    yield "## Kinds of table"
    yield table(
        ["Kind", "Keys", "Values", "Holds"],
        [[name, ", ".join(kind.keys), ", ".join(kind.values), kind.description] for name, kind in KINDS.items()],
    )
    yield from ("## [study]", keys(About), "## [drift]", keys(Drift), "## [sources.NAME]", keys(SourceKeys))
    yield from ("How a file is read:", keys(ReadOptions))
    yield from ("For aggregated figures:", keys(TableSource, less=[SourceKeys, ReadOptions]))
    yield from ('For `kind = "policies"`:', keys(PolicySource, less=[SourceKeys, ReadOptions]))
    yield from ('For `kind = "portfolio"`, in place of a file:', keys(PortfolioSource, less=[SourceKeys]))
    yield "## Reference tables"
    rows = [[f"`{name}`", keys["kind"], keys["description"]] for name, keys in catalogue().items()]
    yield table(["Name", "Kind", "Holds"], [*rows, ["`soa:893`", "its own", "Any table of the SOA, by its identity."]])
    yield from ("## [steps.NAME]", keys(StepKeys))
    links: dict[str, list[str]] = {}
    for each in methods:
        links.setdefault(topic(each), []).append(f"[{each.name}](#{each.name})")
    yield table(["Topic", "Methods"], [[name, ", ".join(each)] for name, each in links.items()])
    for each in methods:
        yield from entry(each)
    yield from ("## [checks.NAME]", keys(CheckKeys))
    for each in declarations:
        if each.role == "check":
            yield from entry(each)
    yield "## [accept]"
    yield '`TABLE.CHECK = "reason"` gives a [standing reason](approval.md#standing-reasons) for a known warning.'
    yield "## Checks that need no entry in the recipe"
    standard = [spec for spec in vars(standard_checks).values() if isinstance(spec, CheckSpec)]
    own = [spec for each in methods for spec in each.checks]
    yield checks(list(dict.fromkeys([*standard, *CHECKS, DRIFT, VOLUME, NEW_EXPERIENCE, *own])))


def text() -> str:
    return "\n\n".join(page()) + "\n"


if __name__ == "__main__":
    PAGE.write_text(text(), encoding="utf-8")
