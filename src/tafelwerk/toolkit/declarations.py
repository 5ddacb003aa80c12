"""One declaration per method: a typed function, whose signature validates recipes and whose docstring is its manual."""

import functools
import inspect
import typing
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal, ParamSpec, TypeVar

import docstring_parser
import pydantic
from pydantic_core import core_schema

from tafelwerk.errors import TafelwerkError, nearest, users_code
from tafelwerk.results import CheckSpec, Result, Verdict
from tafelwerk.tables import KINDS

P = ParamSpec("P")
R = TypeVar("R")
#: As an output kind: the kind of the method's first input.
SAME = "same"
#: Keys that every step or check has, so no parameter may take these names.
RESERVED = frozenset({"method", "check", "publish", "description", "sexes", "blocking"})


class Input:
    """Marks a parameter as a table of one of these kinds (any, if none is given): `Annotated[Table, Input("period")]`.

    The recipe gives the name of a source or step, also inside lists and tuples; the function gets its table.
    """

    def __init__(self, *kinds: str) -> None:
        for kind in kinds:
            if kind not in KINDS:
                raise TafelwerkError(f"'{kind}' is no kind of table. {nearest(kind, KINDS)}")
        self.kinds = kinds

    def __get_pydantic_core_schema__(self, source: object, handler: object) -> core_schema.CoreSchema:
        def resolve(name: str, info: core_schema.ValidationInfo[Any]) -> object:
            return info.context(name, self.kinds)

        return core_schema.with_info_after_validator_function(resolve, core_schema.str_schema())


@dataclass(frozen=True, eq=False)
class Declaration:
    """A method or a check, as the registry knows it."""

    role: Literal["method", "check"]
    function: Callable[..., Any]
    per_sex: bool
    output: str = ""
    checks: tuple[CheckSpec, ...] = ()
    formula: str = ""
    blocking: bool = False

    @property
    def name(self) -> str:
        return self.function.__name__

    @property
    def own_file(self) -> Path | None:
        """The file of a method that is the user's own."""
        return None if self.function.__module__.startswith("tafelwerk.") else Path(inspect.getfile(self.function))

    def guarded(self) -> AbstractContextManager[None]:
        """A crash in a user's method is told as their mistake; one in ours keeps its traceback."""
        return users_code(self.own_file) if self.own_file else nullcontext()

    @functools.cached_property
    def doc(self) -> docstring_parser.Docstring:
        return docstring_parser.parse(inspect.getdoc(self.function) or "", docstring_parser.DocstringStyle.GOOGLE)

    @property
    def summary(self) -> str:
        return self.doc.short_description or self.name

    @functools.cached_property
    def model(self) -> type[pydantic.BaseModel]:
        """The parameters as a model, built on first use."""
        with self.guarded():
            hints = typing.get_type_hints(self.function, include_extras=True)
        fields: dict[str, Any] = {}
        for name, parameter in inspect.signature(self.function).parameters.items():
            if name in RESERVED or name not in hints:
                fault = "is a key of every step; rename it" if name in RESERVED else "needs a type annotation"
                raise TafelwerkError(f"The parameter '{name}' of {self.role} '{self.name}' {fault}.")
            fields[name] = (hints[name], ... if parameter.default is parameter.empty else parameter.default)
        config = pydantic.ConfigDict(extra="forbid", allow_inf_nan=False, protected_namespaces=())
        with self.guarded():
            return pydantic.create_model(self.name, __config__=config, **fields)


def _declare(**fields: Any) -> Callable[[Callable[P, R]], Callable[P, R]]:
    def mark(function: Callable[P, R]) -> Callable[P, R]:
        function.__dict__["declaration"] = Declaration(function=function, **fields)
        return function

    return mark


def method(
    output: str, *, per_sex: bool = True, checks: Sequence[CheckSpec] = (), formula: str = ""
) -> Callable[[Callable[P, Result]], Callable[P, Result]]:
    """Declare a function as a method that recipes can name.

    Args:
        output: The kind of table it returns, or "same" for the kind of its first input.
        per_sex: Call it once for each sex of its first input, with that sex's rows and parameters.
        checks: The checks whose verdicts it returns.
        formula: The formula in plain text, for the report and the reference.
    """
    if callable(output):
        raise TypeError('@method needs the kind of table that it returns, as in @method("period")')
    if output != SAME and output not in KINDS:
        raise TafelwerkError(f"'{output}' is no kind of table. {nearest(output, KINDS)}")
    return _declare(role="method", output=output, per_sex=per_sex, checks=tuple(checks), formula=formula)


def check(
    *, blocking: bool = False, per_sex: bool = True, formula: str = ""
) -> Callable[[Callable[P, Verdict]], Callable[P, Verdict]]:
    """Declare a function as a check that recipes can put on the table that is its first input."""
    return _declare(role="check", blocking=blocking, per_sex=per_sex, formula=formula)
