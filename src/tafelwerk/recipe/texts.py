"""The keys of a recipe: those of its study.toml and of the files that it includes, with any changes."""

import re
import tomllib
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pydantic import BaseModel

from tafelwerk.errors import TafelwerkError, located, nearest
from tafelwerk.recipe.accepting import entries
from tafelwerk.recipe.study import NAME, RELEASE, About, Strict, plain
from tafelwerk.recipe.validation import validate

#: Gives the text of a recipe's file by its name.
Read = Callable[[str], bytes]
#: Lower case only, so that the names in a release differ on every file system.
_INCLUDED = re.compile(r"[a-z0-9][a-z0-9_-]{0,63}\.toml")
_NAMED = ("sources", "steps", "checks")


class Recipe(BaseModel):
    model_config = Strict.model_config

    study: dict[str, Any] = {}
    drift: dict[str, Any] = {}
    sources: dict[str, dict[str, Any]] = {}
    steps: dict[str, dict[str, Any]] = {}
    checks: dict[str, dict[str, Any]] = {}
    accept: dict[str, Any] = {}


@dataclass(frozen=True)
class Texts:
    """A recipe as read. `content` is what one file with all the keys would hold."""

    content: dict[str, Any]
    text: bytes
    included: dict[str, bytes]
    #: The file and line of each block of an included file, such as `steps.premiums`.
    places: dict[str, str]


def check_names(recipe: Recipe) -> None:
    for name in [*recipe.sources, *recipe.steps, *recipe.checks]:
        if not NAME.fullmatch(name):
            raise TafelwerkError(f"'{name}' cannot be a name. Use a-z, digits and _, and start with a letter.")
    if twice := recipe.sources.keys() & recipe.steps.keys():
        raise TafelwerkError(f"'{min(twice)}' is both a source and a step. Rename one.")
    if RELEASE in {*recipe.sources, *recipe.steps}:
        raise TafelwerkError(f"the name '{RELEASE}' belongs to the asset that publishes the study. Rename yours.")


def _parse_toml(text: bytes) -> dict[str, Any]:
    try:
        return tomllib.loads(text.decode("utf-8-sig"))
    except UnicodeDecodeError as error:
        line = text.count(b"\n", 0, error.start) + 1
        raise TafelwerkError(f"line {line} is not UTF-8. Save the file as UTF-8.") from None
    except tomllib.TOMLDecodeError as error:
        raise TafelwerkError(
            f"this is not valid TOML: {error}. Write text in quotes, numbers as 0.5 and dates as 2015-12-31."
        ) from None


def _change(content: dict[str, Any], changes: Mapping[str, Any]) -> None:
    """Set keys such as `steps.first_order.error`. None removes one."""
    validate(Recipe, content)
    for path, value in changes.items():
        *outer, last = str(path).split(".")
        place = content
        # A step's name or key without what goes before it.
        if (first := [*outer, last][0]) not in Recipe.model_fields:
            keys = [
                f"{part}.{name}.{key}"
                for part in _NAMED
                for name, given in content.get(part, {}).items()
                for key in (given if name != first else [last])
            ]
            meant = [key for key in keys if key.endswith(f".{path}")]
            hint = f"Did you mean '{meant[0]}'?" if len(meant) == 1 else nearest(first, Recipe.model_fields)
            raise TafelwerkError(f"the change '{path}' starts with the unknown key '{first}'. {hint}")
        for depth, key in enumerate(outer):
            # A mistyped step must not become a new one.
            if key not in place and depth == 1 and outer[0] in _NAMED:
                raise TafelwerkError(
                    f"the change '{path}' names '{key}', which the recipe lacks. {nearest(key, place)}"
                )
            if not isinstance(place := place.setdefault(key, {}), dict):
                raise TafelwerkError(f"the change '{path}' goes below '{key}', which is one value. Change all of it.")
        if value is not None:
            place[last] = plain(value)
        elif place.pop(last, None) is None:
            raise TafelwerkError(f"the change '{path}' removes a key that the recipe lacks. {nearest(last, place)}")


def beside(path: Path) -> Read:
    """Read files from the folder of this recipe."""

    def read(name: str) -> bytes:
        if not path.with_name(name).is_file():
            others = {each.name for each in path.parent.glob("*.toml")} - {path.name}
            hint = nearest(name, others) if others else "Put it there, or take it out of `include`."
            raise TafelwerkError(f"there is no file {name} beside the recipe. {hint}")
        return path.with_name(name).read_bytes()

    return read


def _place(label: str, text: bytes, part: str, name: str) -> str:
    header = re.search(rf"""^[ \t]*\[\s*{part}\s*\.\s*["']?{name}["']?\s*[].]""".encode(), text, re.MULTILINE)
    return f"{label}, line {len(text[: header.start()].splitlines()) + 1}" if header else label


def _include(recipe: Texts, text: bytes, label: str, main: str) -> None:
    added = _parse_toml(text)
    if whole := sorted(added.keys() & {"study", "drift"}):
        raise TafelwerkError(f"[{whole[0]}] is about the whole study. Move it to {main}.")
    check_names(validate(Recipe, added))
    for part in _NAMED:
        for name, block in added.get(part, {}).items():
            for rival in (part,) if part == "checks" else ("sources", "steps"):
                if name in recipe.content.get(rival, {}):
                    raise TafelwerkError(
                        f"'{name}' is in {recipe.places.get(f'{rival}.{name}', main)} too. Rename one."
                    )
            recipe.content.setdefault(part, {})[name] = block
            recipe.places[f"{part}.{name}"] = _place(label, text, part, name)
    for key, reason in entries(added.get("accept", {})):
        accept, (table, _, check) = recipe.content.setdefault("accept", {}), key.partition(".")
        if key in dict(entries(accept)):
            raise TafelwerkError(f"'{key}' has a reason in {recipe.places.get(f'accept.{key}', main)} too. Keep one.")
        if check and isinstance(accept.setdefault(table, {}), dict):
            accept[table][check] = reason
        else:
            accept[key] = reason
        recipe.places[f"accept.{key}"] = label


def read_recipe(main: str, read: Read, label: str, changes: Mapping[str, Any]) -> Texts:
    """The recipe in the file `main`, which messages call `label`."""
    # These may change which files are included.
    first = {key: value for key, value in changes.items() if str(key).partition(".")[0] == "study"}
    with located(label):
        text = read(main)
        recipe = Texts(_parse_toml(text), text, {}, {})
        _change(recipe.content, first)
        with located("[study]"):
            for name in validate(About, recipe.content.get("study", {})).include:
                if name == main or name in recipe.included:
                    raise TafelwerkError(f"`include` would read {name} twice. Take it out once.")
                if not _INCLUDED.fullmatch(name):
                    raise TafelwerkError(
                        f"`include` cannot take '{name}'. Name a file beside the recipe, such as \"printed.toml\", "
                        "using a-z, digits, _ and -."
                    )
                recipe.included[name] = read(name)
    for name, added in recipe.included.items():
        with located(place := label.removesuffix(main) + name):
            _include(recipe, added, place, label)
    with located(label):
        _change(recipe.content, {key: value for key, value in changes.items() if key not in first})
    return recipe
