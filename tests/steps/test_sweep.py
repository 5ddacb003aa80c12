"""Every method and check meets odd tables and odd parameters of the right types. It gives a result or refuses."""

import contextlib
import importlib
import inspect
import itertools
import json
import pkgutil
import random
import tomllib
import types
import typing
from collections.abc import Sequence

import numpy as np
import polars as pl
import pydantic
import pytest
from support import derive

from tafelwerk import Input, TafelwerkError, methods
from tafelwerk.recipe.outlines import outline_of, settled
from tafelwerk.recipe.parsing import _parse_step
from tafelwerk.recipe.registry import built_in

AGES = [0, 1, 39, 40, 41, 45, 45, 50, 50, 55, 60, 60, 64, 65, 65, 66, 100, 130]
YEARS = [2010, 2011, 2012, 2013, 2015, 2016, 2016, 2017, 2030, 1500, 1900, 2500, 10**9]
BIRTH_YEARS = [1945, 1950, 1950, 1951, 1953, 1955, 1955, 2010, 1500, 2500, -1]
COUNTS = [0, 1, 1, 2, 2, 3, 3, 4, 5, 10, 10**6]
NUMBERS = [0, 1e-300, 1e-9, 0.01, 0.03, 0.1, 0.5, 0.5, 0.9, 0.999999, 1, 2, 50.5, 1000, 1e12, 1e300, -0.05, -3]
WORDS = ["age", "year", "sex", "policy_year", "company", "accident", "q", "F", "lives", "ratio", "a", "m", ""]
LIKELY = {"cause": ["accident"], "over": ["company"], "group": ["a"], "factors": ["company"], "linear": ["year"]}


def grid(sexes="m", **axes):
    columns = np.meshgrid(*map(list, axes.values()))
    frame = pl.DataFrame({name: values.ravel() for name, values in zip(axes, columns, strict=True)})
    return pl.DataFrame({"sex": list(sexes)}).join(frame, how="cross")


def with_deaths(frame, exposure):
    mean = exposure * 1e-4 * np.exp(0.09 * frame["age"].to_numpy())
    deaths = np.random.default_rng(0).poisson(mean)
    return frame.with_columns(exposure=exposure, deaths=deaths, deaths_accident=deaths // 3)


def sources():
    """For each kind a sound table, which is drawn most often, and awkward ones."""
    x, years, age = range(40, 66), range(2010, 2017), pl.col("age")
    q = 1e-4 * (0.09 * age).exp()
    closed = pl.when(age == age.max()).then(1.0).otherwise(q)
    central, initial = 'exposure = "central"', 'exposure = "initial"'
    amounts = {f"amount_{name}": pl.col(name) * 9.0 for name in ("exposure", "deaths")}
    amounts |= {f"amount_squared_{name}": pl.col(name) * 99.0 for name in ("exposure", "deaths")}
    cells = grid(age=x, year=years, policy_year=[1, 2, 3], company="ab")
    series = grid(age=x, year=years)
    levels = grid(policy_year=[1, 2], company="ab").with_columns(exposure=9, deaths=0, expected=1.0, ratio=0.0)
    return {
        "experience": [
            (with_deaths(cells, 900.0).with_columns(**amounts), central, 'keys = ["company"]'),
            (with_deaths(series, 2.0), central, 'age_basis = "nearest_birthday"'),
            (with_deaths(grid("mfu", age=[50], year=[2012.5]), 500.0), initial),
            (with_deaths(series, 0.0), initial),
            (grid(age=x).with_columns(exposure=0.1, deaths=1), central),
        ],
        "crude": [
            (with_deaths(grid(age=x), 9000.0).with_columns(q=pl.col("deaths") / 9000),),
            (grid(age=[0, 50]).with_columns(exposure=1.0, deaths=1, q=1.0),),
        ],
        "stocks": [
            (with_deaths(series, 900.0).rename({"exposure": "lives"}),),
            (grid(age=[0], year=[2011, 2012]).with_columns(lives=0, deaths=0),),
        ],
        "period": [
            (grid("mf", age=range(101)).with_columns(q=closed), "year = 2012.5"),
            (grid("m", age=x).with_columns(q=q), "year = 2000"),
            (grid("u", age=x).with_columns(q=0.0),),
            (grid("m", age=x).with_columns(q=1.0),),
            (grid("m", age=[50]).with_columns(q=0.5),),
            (grid("m", age=x, company="ab").with_columns(q=q), 'keys = ["company"]'),
        ],
        "generation": [
            (grid("mf", birth_year=range(1950, 1956), age=range(101)).with_columns(q=closed),),
            (grid(birth_year=[1950, 1951], policy_year=[1, 2], age=x).with_columns(q=closed),),
            (grid(birth_year=[1950, 1955], age=x).filter(pl.col("birth_year") + age > 2000).with_columns(q=q),),
        ],
        "select": [
            (grid(policy_year=[1, 2, 3], age=x).with_columns(q=q),),
            (grid(policy_year=[2, 3], age=x).filter(age > 40 + pl.col("policy_year")).with_columns(q=q),),
        ],
        "trend": [(grid("u", age=range(101)).with_columns(F=0.02),), (grid(age=x).with_columns(F=-0.15),)],
        "trend_by_year": [
            (grid("u", year=range(1945, 1950), age=range(101)).with_columns(F=0.02),),
            (series.filter(pl.col("year") + age > 2052).with_columns(F=-0.15),),
        ],
        "margin": [(grid("u", age=range(101)).with_columns(margin=0.1),), (grid(age=x).with_columns(margin=-2.0),)],
        "age_shift": [
            (grid("u", birth_year=range(1940, 1980)).with_columns(shift=1),),
            (grid(birth_year=[1950, 1951]).with_columns(shift=-200),),
        ],
        "population": [
            (with_deaths(series, 90_000.0).drop("deaths_accident"),),
            (grid("mfu", age=x, year=[2010.5, 2012, 2013.5]).with_columns(q=closed),),
            (with_deaths(grid(age=x, year=[2012]), 0.0).drop("deaths_accident"),),
        ],
        "portfolio": [
            (grid("mf", age=x).with_columns(lives=500.0),),
            (grid("m", age=[0, 100]).with_columns(lives=1, amount=0),),
            (grid("u", age=x).with_columns(lives=0),),
        ],
        "values": [(grid(age=x).with_columns(a=1.0), 'keys = ["age"]'), (levels, 'keys = ["policy_year", "company"]')],
    }


#: Tables that only a step makes, by kind.
MADE = {
    "values": 'method = "actual_expected"\ninput = "experience0"\nreference = "period0"\n'
    'by = ["policy_year", "company"]',
    "population": 'method = "lee_carter"\ninput = "population0"\nuntil = 2030',
}


def draw(rng, annotation, name, tables):
    """A value of this type, from those that the parameter's name suggests."""
    origin, arguments = typing.get_origin(annotation), typing.get_args(annotation)
    if origin is typing.Annotated:
        for mark in arguments:
            if isinstance(mark, Input):
                names = tables[rng.choice(mark.kinds or list(tables))]
                return names[0] if rng.random() < 0.55 else rng.choice(names)
        return draw(rng, arguments[0], name, tables)
    if origin is typing.Literal:
        return rng.choice(arguments)
    if origin in (typing.Union, types.UnionType):
        return draw(rng, rng.choice([each for each in arguments if each is not types.NoneType]), name, tables)
    if origin in (list, Sequence):
        return [draw(rng, arguments[0], name, tables) for _ in range(rng.choice([0, 1, 1, 2, 3]))]
    if origin is tuple:
        values = [draw(rng, each, name, tables) for each in arguments]
        return sorted(values) if arguments[0] == arguments[-1] and rng.random() < 0.9 else values
    if origin is dict:
        if name == "year_weights":
            return {str(rng.choice(YEARS)): rng.choice(NUMBERS)}
        key = rng.choice(WORDS[:5])
        return {key: draw(rng, arguments[1], key, tables)}
    if issubclass(annotation, pydantic.BaseModel):
        fields = {
            key: each for key, each in annotation.model_fields.items() if each.is_required() or rng.random() < 0.3
        }
        return {key: draw(rng, field.rebuild_annotation(), key, tables) for key, field in fields.items()}
    if annotation in (bool, str):
        return rng.choice([True, False] if annotation is bool else WORDS + LIKELY.get(name, []) * len(WORDS))
    if name.startswith(("birth", "line", "minimum")):
        return rng.choice(BIRTH_YEARS)
    if name.split("_")[-1] in ("year", "years", "out", "until", "in") and name != "policy_year":
        return rng.choice(YEARS + [2010.5, 2012.5] * (annotation is float))
    if "age" in name or name in ("at", "segments", "fade_from"):
        return rng.choice(AGES if annotation is int else NUMBERS)
    return rng.choice(COUNTS if annotation is int else NUMBERS)


def toml(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key} = {toml(item)}" for key, item in value.items()) + "}"
    return f"[{', '.join(map(toml, value))}]" if isinstance(value, list) else json.dumps(value)


def parameters(rng, declaration, tables):
    """Lines for the required parameters and some others. What a recipe refuses on loading is drawn again."""
    for name, field in declaration.model.model_fields.items():
        if field.is_required() or rng.random() < 0.3:
            annotation = field.rebuild_annotation()
            adapter = pydantic.TypeAdapter(annotation)
            while True:
                value = draw(rng, annotation, name, tables)
                try:
                    adapter.validate_json(json.dumps(value), strict=True, context=lambda table, kinds: table)
                except pydantic.ValidationError:
                    continue
                yield f"{name} = {toml(value)}"
                break


def sweep(root, seed, draws):
    """Each step or check as its recipe text, and a function that works it out."""
    rng, recipe, files, tables, cases = random.Random(seed), [], {}, {}, {}
    for kind, variants in sources().items():
        tables[kind] = [f"{kind}{number}" for number in range(len(variants))]
        for name, (frame, *keys) in zip(tables[kind], variants, strict=True):
            recipe += [f"[sources.{name}]", f'kind = "{kind}"', f'file = "{name}.csv"', "publish = true", *keys]
            files[f"{name}.csv"] = frame
    for kind, step in MADE.items():
        recipe += [f"[steps.made_{kind}]", step]
        tables[kind].append(f"made_{kind}")
    outlines = {}
    for name, node in derive(root, "\n".join(recipe), files).study.nodes.items():
        outlines[name] = outline_of(node, outlines)
    for (role, method), declaration in sorted(built_in().items()):
        for number in range(draws):
            while True:
                lines = [f'{role} = "{method}"', *parameters(rng, declaration, tables)]
                lines += ['sexes = ["m"]'] * (rng.random() < 0.6) + ['per = ["company"]'] * (rng.random() < 0.3)
                with contextlib.suppress(TafelwerkError):
                    settled(_parse_step("step", tomllib.loads("\n".join(lines)), role, built_in()), outlines)
                    break
            cases[role, f"{method}_{number}"] = "; ".join(lines)
            recipe += [f"[{'steps' if role == 'method' else 'checks'}.{method}_{number}]", *lines]
    study = derive(root, "\n".join(recipe), files)
    for names in tables.values():
        assert not [check for name in names for check in study.outcome(name).checks if check.blocks]
    return [(text, study.outcome if role == "method" else study.check, name) for (role, name), text in cases.items()]


def gives_result(work, name):
    try:
        found = work(name)
    except TafelwerkError:
        return False
    if hasattr(found, "table") and not isinstance(found.table, str):
        assert all(column.is_finite().all() for column in found.table.frame if column.dtype.is_float())
        assert not any(f'"{word}"' in json.dumps(found.findings) for word in ("nan", "inf", "-inf"))
    return True


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_odd_input_gives_a_result_or_a_message(tmp_path):
    results = []
    for text, work, name in sweep(tmp_path, seed=1, draws=8):
        try:
            results.append(gives_result(work, name))
        except Exception as error:
            error.add_note(text)
            raise
    # A sweep in which everything is refused at the door would show nothing.
    assert np.mean(results) > 0.2


def public_functions():
    for module in pkgutil.iter_modules(methods.__path__):
        members = vars(importlib.import_module(f"{methods.__name__}.{module.name}"))
        yield from (members[name] for name in members["__all__"] if inspect.isfunction(members[name]))


@pytest.mark.parametrize("function", list(public_functions()), ids=lambda function: function.__name__)
def test_arrays_that_are_empty_or_unlike_give_no_traceback_and_no_nan(function):
    fixed = {"law": "gompertz", "direction": "rising", "side": "above", "r": 0, "s": 2, "order": 2, "first_age": 0}
    required = [each for each in inspect.signature(function).parameters.values() if each.default is each.empty]
    for (size, growth), number in itertools.product([(0, 0), (8, 0), (8, 1)], [0.5, np.nan]):
        arguments = {
            each.name: number if each.annotation is float else np.linspace(0.01, 0.2, size + growth * position)
            for position, each in enumerate(required)
        }
        with contextlib.suppress(TafelwerkError):
            found = function(**{name: fixed.get(name, value) for name, value in arguments.items()})
            assert not (isinstance(found, np.ndarray | float) and np.isnan(found).any())
