"""Life-table functions, and net premiums and reserves for death cover."""

from collections.abc import Sequence
from typing import Annotated

import polars as pl
from pydantic import Field

from tafelwerk.errors import TafelwerkError
from tafelwerk.methods import valuation
from tafelwerk.methods.valuation import Product
from tafelwerk.results import Result
from tafelwerk.toolkit.declarations import method, refuse_if
from tafelwerk.toolkit.parameters import Age, Interest, Period, Positive, span

Products = Annotated[Sequence[Product], Field(min_length=1)]


@method("values", formula="l(x+1) = l(x) (1 - q(x)); d = l q; e(x) = sum of l from x on / l(x) - 1/2")
def life_table(input: Period, radix: Positive = 100_000) -> Result:
    """Survivors, deaths and complete life expectancy by age.

    Args:
        input: A table that ends with q = 1.
        radix: The lives at the first age.
    """
    q = input.at(input.ages)
    if q[-1] < 1:
        raise TafelwerkError(
            f"'{input.name}' leaves survivors at age {input.ages[-1]}. End it with the method `close`."
        )
    lives = radix * valuation.survivors(q)
    columns = {"age": input.ages, "q": q, "l": lives, "d": lives * q, "e": valuation.life_expectancy(q)}
    return Result(pl.DataFrame(columns), keys=("age",))


@method("values", formula="premium = sum insured * A(x, n) / ä(x, n), with benefits at the year's end")
def net_premiums(
    input: Period,
    interest: Interest,
    entry_ages: list[Age],
    end_ages: list[Age],
    products: Products = ("term", "endowment"),
    sum_insured: Positive = 1000,
) -> Result:
    """Level annual net premiums for term and endowment cover.

    Args:
        input: The table.
        interest: The yearly rate.
        entry_ages: Each is paired with every higher end age.
        end_ages: The ages at which cover and premiums end.
        products: `term`, `endowment` or both.
        sum_insured: The benefit.
    """
    rows = [
        (
            product,
            entry,
            end,
            sum_insured * valuation.net_premium(input.at(span((entry, end - 1))), interest, product)[0],
        )
        for product in products
        for entry in entry_ages
        for end in end_ages
        if entry < end
    ]
    keys = ("product", "entry_age", "end_age")
    return Result(pl.DataFrame(rows, schema=[*keys, "premium"], orient="row"), keys=keys)


@refuse_if(lambda entry_age, end_age: end_age <= entry_age, "`end_age` must lie above `entry_age`.")
@method("values", formula="reserve(t) = sum insured * (A(x+t, n-t) - premium * ä(x+t, n-t))")
def net_reserves(
    input: Period,
    interest: Interest,
    entry_age: Age,
    end_age: Age,
    products: Products = ("term", "endowment"),
    sum_insured: Positive = 1000,
) -> Result:
    """The net reserve of one policy after each year.

    Args:
        input: The table.
        interest: The yearly rate.
        entry_age: The age at entry.
        end_age: The age at which cover and premiums end.
        products: `term`, `endowment` or both.
        sum_insured: The benefit.
    """
    q = input.at(span((entry_age, end_age - 1)))
    rows = [
        (product, duration, sum_insured * reserve)
        for product in products
        for duration, reserve in enumerate(valuation.net_reserves(q, interest, product))
    ]
    keys = ("product", "duration")
    return Result(pl.DataFrame(rows, schema=[*keys, "reserve"], orient="row"), keys=keys)
