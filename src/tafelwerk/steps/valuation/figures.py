"""The figures in which tables are compared: the rows of each, and their values under one table."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import polars as pl

from tafelwerk.errors import TafelwerkError
from tafelwerk.methods import valuation
from tafelwerk.methods.annuities import Timing, annual_premium, life_annuity
from tafelwerk.methods.arrays import Floats, Integers
from tafelwerk.methods.valuation import Product
from tafelwerk.steps.valuation.sides import ULTIMATE, Side
from tafelwerk.tables import OLDEST_AGE, Table
from tafelwerk.toolkit.classes import is_select
from tafelwerk.toolkit.rows import value_column

Figure = Literal["rates", "life_expectancy", "annuity", "premium", "single_premium", "reserve", "portfolio_reserve"]
#: Crude rates rise over fewer ages than this by chance.
_LEAST_RUN = 10


def _alive(q: Floats, values: Floats) -> Floats:
    """Values after 0, 1, ... years, with NaN once nobody is left."""
    return np.where(valuation.survivors(np.append(q, 1))[: values.size] > 0, values, np.nan)


def _term(q: Floats, years: int) -> Floats:
    """One life's rates for just so many years. It may be certain to die before they are over."""
    return np.concatenate([q, np.ones(years)])[:years]


@dataclass(frozen=True)
class Terms:
    """What is valued."""

    figure: Figure
    end_age: int | None
    entry_ages: Sequence[int]
    end_ages: Sequence[int]
    annuity_ages: Sequence[int]
    products: Sequence[Product]
    sum_insured: float
    timing: Timing
    frequency: int
    #: The table on which the premiums of a reserve were worked out, if not each table's own.
    priced: Side | None = None

    @property
    def policy_year(self) -> int:
        """That of a life at a given age. An annuity is one that starts there."""
        return 1 if self.figure == "annuity" else ULTIMATE

    def _annuity(self, q: Floats, interest: float, **terms: Any) -> Floats:
        return life_annuity(q, interest, timing=self.timing, frequency=self.frequency, **terms)

    def _annual(self, q: Floats, interest: float, deferment: Any) -> Floats:
        return annual_premium(q, interest, deferment=deferment, timing=self.timing, frequency=self.frequency)

    def by_age(self, side: Side, x: Integers, interest: float) -> Floats:
        if self.figure == "rates":
            return side.now(x)
        term = None if self.end_age is None else self.end_age - x
        try:
            q = side.ahead(x, term, policy_year=self.policy_year)
        except TafelwerkError as error:
            if "leaves survivors" in str(error):
                error.args = (f"{error} Or give {'a lower ' * bool(self.end_age)}`end_age`, for a temporary value.",)
            raise
        if self.figure == "annuity":
            return self._annuity(q, interest, term=term)
        # Those who die have lived half of their last year.
        return (life_annuity(q, 0, term=term) + life_annuity(q, 0, term=term, timing="arrears")) / 2

    def policies(self) -> pl.DataFrame:
        """The model policies, and for reserves each of their years."""
        immediate = bool(self.annuity_ages) and self.figure != "premium"
        ends, key = (self.annuity_ages, "annuity_age") if self.annuity_ages else (self.end_ages, "end_age")
        pairs = sorted({(entry, end) for entry in self.entry_ages for end in ends if entry < end + immediate})
        if not pairs:
            raise TafelwerkError(f"no entry age lies below one of the `{key}s`. Correct one of the lists.")
        rows = pl.DataFrame(pairs, ["entry_age", key], orient="row")
        if not self.annuity_ages:
            rows = pl.DataFrame({"product": list(dict.fromkeys(self.products))}).join(rows, how="cross")
        if self.figure != "reserve":
            return rows
        last = pl.lit(OLDEST_AGE) if self.annuity_ages else pl.col("end_age")
        return rows.with_columns(duration=pl.int_ranges(last - pl.col("entry_age") + 1)).explode("duration")

    def _of_annuity(self, q: Floats, priced: Floats, interest: float, deferment: int) -> Floats:
        if self.figure == "single_premium":
            return self._annuity(q, interest, deferment=deferment)
        premium = self._annual(priced, interest, deferment) if deferment else np.zeros(())
        if self.figure == "premium":
            return premium
        later = np.lib.stride_tricks.sliding_window_view(_term(q, 2 * q.size - 1), q.size)
        left = np.maximum(deferment - np.arange(q.size), 0)
        reserves = self._annuity(later, interest, deferment=left) - premium * life_annuity(later, interest, term=left)
        # At entry the premiums equal the benefits, up to a few bits that must not give a ratio.
        reserves[0] *= not deferment or not np.array_equal(q, priced)
        return _alive(q, reserves)

    def _of_cover(self, q: Floats, priced: Floats, interest: float, product: Product) -> Floats:
        if self.figure in ("reserve", "portfolio_reserve"):
            reserves = valuation.net_reserves(q, interest, product)
            own, paid = (valuation.net_premium(each, interest, product)[0] for each in (q, priced))
            reserves[: q.size] += (own - paid) * valuation.annuity_due(q, interest)
            return _alive(q, reserves)
        return (valuation.net_premium if self.figure == "premium" else valuation.insurance)(q, interest, product)[:1]

    def of_policies(self, side: Side, rows: pl.DataFrame, interest: float) -> Floats:
        """Each row's value. With a column `age`, the policies were taken out `duration` years ago."""
        x, cover = rows["entry_age"].to_numpy(), "end_age" in rows.columns
        years = rows["end_age" if cover else "annuity_age"].to_numpy() - x
        durations = rows["duration"].to_numpy() if "duration" in rows.columns else 0 * x
        ago = durations * ("age" in rows.columns)
        q, priced = (
            each.ahead(x, years if cover else None, policy_year=1, deferment=0 if cover else years, ago=ago)
            for each in (side, self.priced or side)
        )
        known: dict[tuple[Any, ...], Floats] = {}
        values = np.full(x.size, np.nan)
        for n, product in enumerate(rows.get_column("product", default=rows["entry_age"])):
            if (policy := (product, x[n], years[n], ago[n])) not in known:
                known[policy] = (
                    self.sum_insured
                    * self._of_cover(_term(q[n], years[n]), _term(priced[n], years[n]), interest, product)
                    if cover
                    else np.atleast_1d(self._of_annuity(q[n], priced[n], interest, years[n]))
                )
            if durations[n] < known[policy].size:
                values[n] = known[policy][durations[n]]
        return values

    def holdings(self, portfolio: Table, amount: str) -> pl.DataFrame:
        """One sex's policies with their amounts. They are death cover if they have an entry age and an end age."""
        frame, name = portfolio.frame, portfolio.name
        amounts = frame[value_column(portfolio, amount)].cast(pl.Float64)
        if amounts.has_nulls() or (amounts < 0).any() or not amounts.sum():
            raise TafelwerkError(f"the column '{amount}' of '{name}' is blank, negative or all 0. Correct it.")
        if not is_cover(portfolio):
            keys = [key for key in ("age", "policy_year") if key in portfolio.keys]
            rows = frame[:, keys].with_columns(amount=amounts).filter(amounts > 0)
            starts = pl.DataFrame({"annuity_age": sorted(set(self.annuity_ages))})
            return starts.join(rows, how="cross") if self.annuity_ages else rows
        if not {"product", "entry_age", "end_age"} <= {*frame.columns}:
            raise TafelwerkError(f"for death cover, `keys` of '{name}' must name product, entry_age and end_age.")
        ages = frame.select(pl.col("entry_age", "age", "end_age").cast(pl.Float64, strict=False))
        entry, age, end = ages.to_numpy().T
        sound = (entry >= 0) & (entry <= age) & (age < end) & (end <= OLDEST_AGE) & (entry % 1 + end % 1 == 0)
        sound &= frame["product"].cast(pl.String).is_in(["term", "endowment"]).fill_null(False).to_numpy()
        if not sound.all():
            row = frame["product", "entry_age", "age", "end_age"].filter(~sound).row(0, named=True)
            raise TafelwerkError(
                f"'{name}' has the policy {row}. Give term or endowment, and whole entry_age <= age < end_age."
            )
        rows = ages.cast(pl.Int64).with_columns(product=frame["product"], amount=amounts).filter(amounts > 0)
        return rows.with_columns(duration=pl.col("age") - pl.col("entry_age"))

    def of_holdings(self, side: Side, rows: pl.DataFrame, interest: float) -> Floats:
        if "end_age" in rows.columns:
            values = self.of_policies(side, rows, interest) / self.sum_insured
            if np.isnan(values).any():
                age = rows["age"].filter(np.isnan(values))[0]
                raise TafelwerkError(f"nobody reaches the portfolio's age {age} under '{side.entry.title}'. Extend it.")
        else:
            x = rows["age"].to_numpy()
            n = np.maximum((rows["annuity_age"].to_numpy() if self.annuity_ages else 0) - x, 0)
            held = "policy_year" in rows.columns and is_select(side.entry.table)
            q = side.ahead(x, policy_year=rows["policy_year"].to_numpy() if held else ULTIMATE, deferment=n)
            values = self._annuity(q, interest, deferment=n)
        return np.asarray(values * rows["amount"].to_numpy())


def is_cover(portfolio: Table) -> bool:
    return "end_age" in portfolio.frame.columns


def _rising(q: Floats) -> Integers:
    """The longest run of ages over which the rates rise, short of the closing rate of 1."""
    rises = (q[1:] > q[:-1]) & (q[:-1] > 0) & (q[1:] < 1)
    return max(np.split(np.arange(q.size), np.flatnonzero(~rises) + 1), key=len)


def age_gap(q: Floats, base: Floats) -> Floats:
    """For rates from age 0 on, the g with q(x) = base(x + g), where ln q is linear between ages.

    It is NaN outside the ages over which both rise, since a rate may there belong to several ages.
    """
    ours, theirs, gap = _rising(q), _rising(base), np.full(q.size, np.nan)
    if min(ours.size, theirs.size) >= _LEAST_RUN:
        gap[ours] = np.interp(np.log(q[ours]), np.log(base[theirs]), theirs, np.nan, np.nan) - ours
    return gap
