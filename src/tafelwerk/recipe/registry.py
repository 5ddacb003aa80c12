"""The methods and checks that a recipe can name."""

import functools
import importlib
import inspect
import pkgutil
from types import ModuleType

from tafelwerk import steps
from tafelwerk.errors import TafelwerkError
from tafelwerk.toolkit.declarations import Declaration, Input, check, method

# Users' modules may import the declarations from here.
__all__ = ["Input", "Registry", "built_in", "check", "collect", "method"]

Registry = dict[tuple[str, str], Declaration]


def collect(module: ModuleType, registry: Registry) -> None:
    """Add a module's declarations to a registry, which is keyed by role and name."""
    for member in vars(module).values():
        declaration = getattr(member, "declaration", None) if inspect.isfunction(member) else None
        if isinstance(declaration, Declaration):
            known = registry.setdefault((declaration.role, declaration.name), declaration)
            if known is not declaration:
                raise TafelwerkError(
                    f"{module.__file__}: a {declaration.role} named '{declaration.name}' exists already. Rename yours."
                )


@functools.cache
def built_in() -> Registry:
    """The methods and checks that ship with Tafelwerk."""
    registry: Registry = {}
    for module in pkgutil.walk_packages(steps.__path__, f"{steps.__name__}."):
        collect(importlib.import_module(module.name), registry)
    return registry
