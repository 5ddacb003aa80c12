"""Two classes from an aggregate table, and keeping classes in their order."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Annotated

import numpy as np
import polars as pl
from pydantic import AfterValidator, Field

from tafelwerk.errors import TafelwerkError, nearest, spans
from tafelwerk.methods.adjustments import piecewise_linear
from tafelwerk.methods.arrays import Floats, Integers, round_half_away
from tafelwerk.results import CheckSpec, Result, Verdict
from tafelwerk.tables import Table
from tafelwerk.toolkit.classes import BLANK, of_class, texts
from tafelwerk.toolkit.declarations import SAME, Input, check, method, refuse_if
from tafelwerk.toolkit.parameters import Age, Rates
from tafelwerk.toolkit.rates import look_up
from tafelwerk.toolkit.rows import open_ages, value_column

CLASSES_IN_ORDER = CheckSpec("classes_in_order", "The first class lies at or below the aggregate, the second above.")
_RULES = {
    "share": "a share is a fraction from 0 to 1, such as 0.311 for 31.1 %",
    "ratio": "a ratio lies from 0.01 to 10, such as 2.3 for 230 %",
}
_TAKEN = ("", "sex", "age", "year", "birth_year", "policy_year", "q")


def _valid(name: str, value: float) -> bool:
    return 0 <= value <= 1 if name == "share" else 0.01 <= value <= 10


def _rule(name: str) -> AfterValidator:
    def validate(value: float) -> float:
        if not _valid(name, value):
            raise ValueError(_RULES[name])
        return value

    return AfterValidator(validate)


Share = Annotated[float, _rule("share")]
Ratio = Annotated[float, _rule("ratio")]
Figures = Annotated[Table, Input("values")]


def _by_age(given: Table | float | list[tuple[int, float]], name: str, x: Integers) -> Floats:
    if not isinstance(given, Table):
        return piecewise_linear(x, given) if isinstance(given, list) else np.full(x.size, given)
    if "age" not in given.keys:
        raise TafelwerkError(f"'{given.name}' is not by age. Add age to its `keys`, or give `{name}` as a number.")
    numbers = [each.name for each in given.frame if each.name not in given.keys and each.dtype.is_numeric()]
    if name not in numbers and (len(numbers) != 1 or numbers[0] in _RULES):
        raise TafelwerkError(f"'{given.name}' has no numbers under '{name}'. Give its column that name.")
    values = given.at(x, value_column(given, name if name in numbers else None))
    if wrong := [age for age, value in zip(x, values, strict=True) if not _valid(name, value)]:
        raise TafelwerkError(f"'{given.name}' is out of range at age {spans(wrong)}: {_RULES[name]}. Correct it.")
    return values


def _order(pairs: Sequence[tuple[pl.DataFrame, str, Floats, str, Floats]]) -> Verdict:
    """Each pair has the keys of some rows, and the names and rates of what should lie below and above there."""
    faults, offending = [], []
    for keys, lower, low, upper, high in pairs:
        # Rates that are equal but for the last bits are in order.
        if (wrong := low > high * (1 + 1e-12)).any():
            faults.append(f"{lower} lies above {upper} at age {spans(keys['age'].filter(wrong))}")
            offending += keys.with_columns(q=low, limit=high).filter(wrong).to_dicts()
    message = f"Out of order: {'; '.join(faults)}." if faults else "The classes are in order at every age."
    return Verdict(not faults, message, offending)


@refuse_if(lambda key: key in _TAKEN, "'{key}' cannot be the `key` of the classes. Choose a name such as smoker.")
@refuse_if(lambda classes: classes[0] == classes[1] or "" in classes, "give the two `classes` different names.")
@method(
    SAME,
    along_age=True,
    checks=[CLASSES_IN_ORDER],
    formula="q(first) = q / (1 - share + share * ratio); q(second) = ratio * q(first)",
)
def split_classes(
    input: Rates,
    share: Share | Annotated[list[tuple[Age, Share]], Field(min_length=1)] | Figures,
    ratio: Ratio | Annotated[list[tuple[Age, Ratio]], Field(min_length=1)] | Figures,
    key: str = "smoker",
    classes: tuple[str, str] = ("no", "yes"),
    factor_decimals: Annotated[int, Field(ge=2, le=12)] | None = None,
) -> Result:
    """Split an aggregate table into two classes whose mix gives it back. Later steps inherit the classes.

    A closing rate of 1 stays 1 in both. Where the second class would pass 1, it gets 1 and the first class the rest
    of the aggregate's deaths, and a note says so.

    Args:
        input: The aggregate table.
        share: The second class's share of the lives at each age: a number, a list of [age, share] that is linear
            between its ages and constant beyond, or figures by age with a column `share`.
        ratio: The second class's q over that of the first, given likewise; the column is `ratio`.
        key: The name of the new column.
        classes: The names of the class with the lower mortality and of that with the higher.
        factor_decimals: Round the first class's factor on q. DAV 2008 T has 6.
    """
    if key in input.keys:
        raise TafelwerkError(f"'{input.name}' is by {key} already. Name the aggregate table, or another `key`.")
    x, living = input.ages, open_ages(input)
    q, p, k = input.at(x), np.zeros(x.size), np.ones(x.size)
    p[: living.size], k[: living.size] = _by_age(share, "share", living), _by_age(ratio, "ratio", living)
    factor = 1 / (1 - p + p * k)
    first = q * (round_half_away(factor, factor_decimals) if factor_decimals else factor)
    second = k * first
    capped = np.maximum(first, second) > 1
    for high, low, weight in ((second, first, p), (first, second, 1 - p)):
        over = (high > 1) & (weight < 1)
        low[over] = (q - weight)[over] / (1 - weight[over])
    first, second = np.minimum(first, 1), np.minimum(second, 1)

    ages, (lighter, heavier) = pl.DataFrame({"age": x}), (f"{key} = {name}" for name in classes)
    verdict = _order([(ages, lighter, first, "the aggregate", q), (ages, "the aggregate", q, heavier, second)])
    if not verdict.passed:
        cure = f" `share` and `ratio` are those of {heavier}, so the ratio should be at least 1."
        verdict = Verdict(False, verdict.message + cure, verdict.offending)
    note = f"At age {spans(x[capped])}, one class would pass q = 1. It gets 1, and the other the rest of the deaths."
    return Result(
        {key: np.repeat(classes, x.size), "age": np.tile(x, 2), "q": np.concatenate([first, second])},
        {"capped_ages": spans(x[capped])} if capped.any() else {},
        {CLASSES_IN_ORDER.name: verdict},
        {"per": [key]},
        (key,),
        [note] * bool(capped.any()),
    )


def _refuse_unknown(table: Table, over: str, classes: Sequence[str]) -> None:
    if over not in table.keys or over in ("sex", "age"):
        raise TafelwerkError(
            f"'{table.name}' has no classes by {over}. {nearest(over, {*table.keys} - {'sex', 'age'})}"
        )
    held = set(texts(table.frame[over]).replace("", BLANK))
    if unknown := [name for name in classes if name not in held]:
        raise TafelwerkError(f"'{table.name}' has no class {over} = '{unknown[0]}'. {nearest(unknown[0], held)}")


def _rates_for(table: Table, rows: Table) -> Floats:
    """A table's rate for each of these rows."""
    if lacking := spans(np.setdiff1d(rows.ages, table.ages)):
        raise TafelwerkError(f"'{table.name}' has no rates at age {lacking}. Give the tables the same ages.")
    if further := [key for key in table.keys if key not in rows.keys and table.frame[key].n_unique() > 1]:
        raise TafelwerkError(f"'{table.name}' is by {further[0]}, and '{rows.name}' is not. Choose another table.")
    return look_up(table, rows.frame)


@refuse_if(lambda over, classes: bool(over) != bool(classes), "give `over` and `classes` together, or neither.")
@method(SAME, along_age=True, formula="q = min(q, q of the other table)")
def cap_rates(input: Rates, at_most: Rates, over: str | None = None, classes: Sequence[str] = ()) -> Result:
    """Lower rates to those of another table wherever they exceed them, in all classes or in some.

    Args:
        input: The table.
        at_most: The cap, such as the first-order aggregate table.
        over: The column of the classes, such as `smoker`, if only some of them are capped.
        classes: Those that are capped, such as `["no"]`. The others are kept.
    """
    q, cap = input.frame["q"].to_numpy(), _rates_for(at_most, input)
    lowered = q > cap
    if over:
        _refuse_unknown(input, over, classes)
        lowered &= texts(input.frame[over]).replace("", BLANK).is_in(classes).to_numpy()
    keys = (over,) if over else ()
    frame = input.frame[:, [*keys, "age"]].with_columns(q=np.where(lowered, cap, q))
    return Result(frame, {"capped_ages": spans(frame["age"].filter(lowered)) or "none"}, keys=keys)


@refuse_if(lambda classes: len(set(classes)) < len(classes), "a class stands twice in `classes`. Name each once.")
@check(blocking=True)
def class_order(
    input: Rates,
    over: str = "smoker",
    classes: Annotated[Sequence[str], Field(min_length=2)] = ("no", "yes"),
    aggregate: Rates | None = None,
) -> Verdict:
    """The classes' rates lie in their order at every age, with the aggregate's between the first and the last.

    Args:
        input: The table with the classes.
        over: Their column.
        classes: Their names, from the lowest mortality to the highest.
        aggregate: The table for all classes together. By default, only the classes are compared.
    """
    _refuse_unknown(input, over, classes)
    parts = [(f"{over} = {name}", of_class(input, {over: name})) for name in classes]
    pairs = list(pairwise(parts))
    if aggregate:
        if over in aggregate.keys:
            raise TafelwerkError(f"'{aggregate.name}' is by {over}, so it is no aggregate. Name another table.")
        pairs += [(parts[0], ("the aggregate", aggregate)), (("the aggregate", aggregate), parts[-1])]
    compared = []
    for (lower, low), (upper, high) in pairs:
        rows = high if low is aggregate else low
        keys = rows.frame[:, [key for key in rows.keys if key != "sex"]]
        compared.append((keys, lower, _rates_for(low, rows), upper, _rates_for(high, rows)))
    return _order(compared)
