"""Names, parameters, commands, flags and recipe keys of release 7dadab3 keep working. Its pin is never edited."""

import importlib
import json
from pathlib import Path

import pytest
from compatibility.surface import REQUIRED, surface

import tafelwerk

PIN = json.loads(Path(__file__).with_name("surface_7dadab3.json").read_text(encoding="utf-8"))
HOMES = [name.removeprefix("home ") for name in PIN if name.startswith("home ")]


def breaks(then, now):
    """A default may come where there was none, choices may grow, and what is new must be optional."""
    for name, facts in then.items():
        if name not in now:
            yield f"{name} is gone"
            continue
        for fact, old in facts.items():
            new = now[name].get(fact)
            if not (old in (new, REQUIRED) or (fact == "choices" and (new is None or {*old} <= {*new}))):
                yield f"{name}: {fact} was {old}, and is {new}"
    for name, facts in now.items():
        if name not in then and name.partition("(")[0] in then and facts.get("default") == REQUIRED:
            yield f"{name} is new and required"


def test_the_released_surface_holds():
    assert list(breaks({name: facts for name, facts in PIN.items() if not name.startswith("home ")}, surface())) == []


@pytest.mark.parametrize(
    "now",
    [
        {"f": {}},
        {"f": {}, "f(a)": {"default": "2", "position": 0, "choices": ["x", "y"]}},
        {"f": {}, "f(a)": {"default": "1", "position": 1, "choices": ["x", "y"]}},
        {"f": {}, "f(a)": {"default": "1", "position": 0, "choices": ["x"]}},
        {"f": {}, "f(a)": {"default": "1", "position": 0, "choices": ["x", "y"]}, "f(b)": {"default": REQUIRED}},
    ],
)
def test_each_kind_of_break_is_seen(now):
    assert len(list(breaks({"f": {}, "f(a)": {"default": "1", "position": 0, "choices": ["x", "y"]}}, now))) == 1


@pytest.mark.parametrize("home", HOMES)
def test_a_public_name_is_still_in_the_module_that_defined_it(home):
    module, name = home.split(":")
    assert getattr(importlib.import_module(module), name) is getattr(tafelwerk, name)
