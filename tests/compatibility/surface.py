"""What users' programs can rest on, as a flat mapping. Run as a script, it prints the pin of a new release."""

import dataclasses
import importlib
import inspect
import json
import pkgutil
import typing

import typer

import tafelwerk
from tafelwerk import cli, methods
from tafelwerk.recipe import sources, study
from tafelwerk.recipe.registry import built_in
from tafelwerk.tables import KINDS

REQUIRED = "(required)"


def _parameters(name, function):
    for position, each in enumerate(inspect.signature(function).parameters.values()):
        default = REQUIRED if each.default is each.empty else repr(each.default)
        by_position = each.kind in (each.POSITIONAL_ONLY, each.POSITIONAL_OR_KEYWORD)
        yield f"{name}({each.name})", {"default": default, **({"position": position} if by_position else {})}


def _python(name, member):
    yield name, {}
    if inspect.isfunction(member) or (inspect.isclass(member) and not issubclass(member, Exception)):
        yield from _parameters(name, member)
    if inspect.isclass(member):
        fields = [each.name for each in dataclasses.fields(member)] if dataclasses.is_dataclass(member) else []
        for attribute in {*fields, *dir(member)} - {*dir(Exception), *dir(tuple)}:
            if not attribute.startswith("_"):
                yield from _python(
                    f"{name}.{attribute}", getattr(member, attribute, None) if attribute not in fields else None
                )


def _names():
    for name in tafelwerk.__all__:
        yield from _python(f"python tafelwerk:{name}", getattr(tafelwerk, name))
    for found in pkgutil.iter_modules(methods.__path__):
        module = importlib.import_module(f"{methods.__name__}.{found.name}")
        for name in module.__all__:
            yield from _python(f"python {module.__name__}:{name}", getattr(module, name))


def _commands():
    for name, command in typer.main.get_command(cli._app([])).commands.items():
        yield f"command {name}", {}
        arguments = [each for each in command.params if each.param_type_name == "argument"]
        for each in command.params:
            facts = {"default": REQUIRED if each.required else str(each.default)}
            if choices := _choices(each.type_descriptor.annotation):
                facts["choices"] = sorted(choices)
            for flag in [arguments.index(each)] if each in arguments else [*each.opts, *each.secondary_opts]:
                yield f"command {name}({flag})", facts


def _choices(annotation):
    """The words and the kinds of table that a key takes."""
    if typing.get_origin(annotation) is typing.Literal:
        return set(map(str, typing.get_args(annotation)))
    if isinstance(annotation, tafelwerk.Input):
        return set(annotation.kinds or KINDS)
    return set().union(*map(_choices, typing.get_args(annotation)))


def _keys(name, model):
    yield name, {}
    for key, field in model.model_fields.items():
        facts = {"default": REQUIRED if field.is_required() else json.dumps(field.default, default=str)}
        if choices := _choices(field.rebuild_annotation()):
            facts["choices"] = sorted(choices)
        yield f"{name}({key})", facts


def _recipes():
    for model in (study.About, study.Drift, study.StepKeys, study.CheckKeys, sources.TableSource, sources.PolicySource):
        yield from _keys(f"recipe {model.__name__}", model)
    for (role, name), declaration in built_in().items():
        yield from _keys(f"{role} {name}", declaration.model)
        yield from ((f"{role} {name}, check {spec.name}", {}) for spec in declaration.checks)
    yield from ((f"reference {name}", {}) for name in sources.catalogue())
    yield from ((f"kind {name}", {"columns": [*kind.keys, *kind.values]}) for name, kind in KINDS.items())


def surface():
    return dict(sorted([*_names(), *_commands(), *_recipes()], key=lambda item: item[0]))


if __name__ == "__main__":
    homes = {f"home {getattr(tafelwerk, name).__module__}:{name}": {} for name in tafelwerk.__all__}
    print("{\n" + ",\n".join(f"{json.dumps(k)}: {json.dumps(v)}" for k, v in (homes | surface()).items()) + "\n}")
