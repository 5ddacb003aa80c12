"""The [accept] table of a recipe: standing reasons for warnings that are known."""

import unicodedata
from collections.abc import Iterator, Mapping
from typing import Any

from tafelwerk.errors import TafelwerkError, located, nearest
from tafelwerk.recipe.study import RELEASE, Study, own_checks


def stated(text: object, what: str) -> str:
    """A name or a reason as it is recorded. It must say something, and must not steer a terminal."""
    if not isinstance(text, str) or not any(letter.isalnum() for letter in text):
        raise TafelwerkError(f"{what} is blank, or is no text. Write it out in words.")
    if any(unicodedata.category(letter) in ("Cc", "Cs") and letter not in "\r\n\t" for letter in text):
        raise TafelwerkError(f"{what} holds a control character, or is not UTF-8. Type it again.")
    return " ".join(text.split())


def entries(accept: Mapping[str, Any]) -> Iterator[tuple[str, object]]:
    for table, inner in accept.items():
        if isinstance(inner, dict):
            yield from ((f"{table}.{name}", reason) for name, reason in inner.items())
        else:
            yield table, inner


def standing_reasons(accept: Mapping[str, Any], study: Study) -> dict[str, str]:
    """The reason for each TABLE.CHECK."""
    if not accept:
        return {}
    blocking = {f"{name}.{spec.name}": spec.blocking for name, node in study.nodes.items() for spec in own_checks(node)}
    blocking |= {f"{step.inputs[0]}.{name}": step.blocking for name, step in study.checks.items()}
    reasons = {}
    for key, reason in entries(accept):
        with located(f"{study.places.get(f'accept.{key}', study.label)}: [accept]"):
            if key.partition(".")[0] == RELEASE:
                raise TafelwerkError(
                    f"'{key}' is about what changed in one release, so no reason can stand for all of them. Give it "
                    "with `tafelwerk approve --accept`."
                )
            if key not in blocking:
                warnings = [each for each, blocks in blocking.items() if not blocks]
                raise TafelwerkError(f"there is no check '{key}'. Name it as TABLE.CHECK. {nearest(key, warnings)}")
            if blocking[key]:
                raise TafelwerkError(f"'{key}' is a blocking check, which no reason can lift. Take it out of [accept].")
            if key in reasons:
                raise TafelwerkError(f"'{key}' has two reasons. Keep one.")
            reasons[key] = stated(reason, f"the reason for '{key}'")
    return reasons
