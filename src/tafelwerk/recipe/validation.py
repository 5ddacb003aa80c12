"""Validate a part of a recipe against its model, and say what is wrong in the recipe's own terms."""

import json
from collections.abc import Iterable, Mapping
from typing import Any, TypeVar

import pydantic

from tafelwerk.errors import TafelwerkError, nearest

Model = TypeVar("Model", bound=pydantic.BaseModel)


def validate(model: type[Model], values: Mapping[str, Any], *, also: Iterable[str] = (), context: Any = None) -> Model:
    """Build the model. `also` names further keys that are valid at this place."""
    try:
        # By way of JSON, strict mode takes TOML's lists and dates but neither "3" nor true for a number.
        return model.model_validate_json(json.dumps(values, default=str), strict=True, context=context)
    except pydantic.ValidationError as error:
        faults = error.errors()
        # A mistyped key is also reported as the right key missing; the typo is the cause.
        unknown = [fault for fault in faults if fault["type"] == "extra_forbidden"]
        # Of a union's alternatives, the one that raised our own message is the one that was meant.
        explained = [fault for fault in faults if fault["type"] == "value_error"]
        fault = (unknown or explained or faults)[0]
        key = str(fault["loc"][0]) if fault["loc"] else ""
        if fault["type"] == "extra_forbidden" and len(fault["loc"]) == 1:
            message = f"unknown key '{key}'. {nearest(key, [*model.model_fields, *also])}"
        elif fault["type"] == "extra_forbidden":
            message = f"key '{key}' has an unknown entry '{fault['loc'][-1]}'."
        elif fault["type"] == "missing" and len(fault["loc"]) == 1:
            message = f"the key '{key}' is missing. {model.model_fields[key].description or 'Add it.'}"
        elif fault["type"] == "missing" and isinstance(fault["loc"][-1], str):
            message = f"key '{key}' lacks the entry '{fault['loc'][-1]}'. Add it."
        else:
            reasons = dict.fromkeys(f["msg"] for f in explained or faults if f["loc"][:1] == fault["loc"][:1])
            reason = "; or ".join(reasons).removeprefix("Value error, ").rstrip(".?")
            end = "?" if fault["msg"].endswith("?") else "."
            message = f"{key} = {json.dumps(values.get(key), default=str)}: {reason}{end}" if key else reason + end
        raise TafelwerkError(message) from None
