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
Function = TypeVar("Function", bound=Callable[..., Any])
#: As an output kind: the kind of the method's first input.
SAME = "same"
#: As an output kind: that of the parameter `reference`; a generation table with `shift`, and else a period table.
LIKE_REFERENCE = "reference"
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
    along_age: bool = False
    #: Kinds of the first input that the result has too, in place of `output`.
    keeps: tuple[str, ...] = ()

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
    output: str,
    *,
    per_sex: bool = True,
    checks: Sequence[CheckSpec] = (),
    formula: str = "",
    along_age: bool = False,
    keeps: Sequence[str] = (),
) -> Callable[[Callable[P, Result]], Callable[P, Result]]:
    """Declare a function as a method that recipes can name.

    Args:
        output: The kind of table it returns, or "same" for the kind of its first input.
        per_sex: Call it once for each sex of its first input, with that sex's rows and parameters.
        checks: The checks whose verdicts it returns.
        formula: The formula in plain text, for the report and the reference.
        along_age: Call it for each policy year of a select table and each year of birth of a generation table,
            with those rates as a period table. It must return "same". Each year of a trend by year comes as a trend.
        keeps: If the first input is of one of these kinds, the result is too.
    """
    if callable(output):
        raise TypeError('@method needs the kind of table that it returns, as in @method("period")')
    if output not in (SAME, LIKE_REFERENCE, *KINDS):
        raise TafelwerkError(f"'{output}' is no kind of table. {nearest(output, KINDS)}")
    if along_age and output != SAME:
        raise TafelwerkError('A method along age returns the kind of its input. Write @method("same", along_age=True).')
    return _declare(
        role="method",
        output=output,
        per_sex=per_sex,
        checks=tuple(checks),
        formula=formula,
        along_age=along_age,
        keeps=tuple(keeps),
    )


def check(
    *, blocking: bool = False, per_sex: bool = True, formula: str = ""
) -> Callable[[Callable[P, Verdict]], Callable[P, Verdict]]:
    """Declare a function as a check that recipes can put on the table that is its first input."""
    return _declare(role="check", blocking=blocking, per_sex=per_sex, formula=formula)


@dataclass(frozen=True)
class Outline:
    """What the recipe alone tells of a table."""

    name: str
    kind: str
    #: Whether it is certain to state neither a calendar year nor a year of birth.
    undated: bool = False
    age_basis: str | None = None
    #: The columns that it may be keyed by, or None if only a run can tell.
    columns: frozenset[str] | None = None
    #: Whether it is select only because a reference table is, so that its ultimate rates may serve as a period table.
    by_reference: bool = False


def refuse_if(fault: Callable[..., object], message: str) -> Callable[[Function], Function]:
    """Refuse a recipe as it is loaded. `fault` takes some of the step's parameters, with an Outline for each table.

    The message may name parameters in braces.
    """

    def mark(function: Function) -> Function:
        function.__dict__["faults"] = ((fault, message), *function.__dict__.get("faults", ()))
        return function

    return mark


def takes_select_generations(function: Function) -> Function:
    """Mark a step that takes no select table, but knows what to do with a generation table by policy year."""
    function.__dict__["takes_select_generations"] = True
    return function


def values_annuities(function: Function) -> Function:
    """Mark a method whose tables must carry no margin for death cover."""
    function.__dict__["values_annuities"] = True
    return function
