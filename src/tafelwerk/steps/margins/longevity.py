"""A portfolio of annuities in payment, and the three reasons why it may pay more than its best estimate."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import date
from typing import Any, Literal

import numpy as np
import polars as pl

from tafelwerk.errors import TafelwerkError, spans
from tafelwerk.methods import bayes
from tafelwerk.methods.annuities import Timing, life_annuity
from tafelwerk.methods.arrays import Floats
from tafelwerk.methods.run_off import Payments, Spread, chance, random_walk
from tafelwerk.results import Verdict
from tafelwerk.steps.margins.holdings import Holding, holding_of
from tafelwerk.steps.margins.mortality import contradiction
from tafelwerk.tables import OLDEST_AGE, SEXES, Table
from tafelwerk.toolkit.amounts import has_amounts
from tafelwerk.toolkit.classes import is_select
from tafelwerk.toolkit.dispersion import Dispersion, dispersions, of_policies
from tafelwerk.toolkit.parameters import Weight
from tafelwerk.toolkit.sexes import counted_once
from tafelwerk.toolkit.trends import risk_of
from tafelwerk.toolkit.weights import equivalent

MissingYears = Literal["fail", "nearest"]
#: Without a death, a select year's level is still known as well as from this many.
_PRIOR_DEATHS = 4


def _first_born(table: Table) -> float:
    return float(table.frame["birth_year"].to_numpy().min()) if table.kind == "generation" else -np.inf


@dataclass(frozen=True)
class Annuities:
    """The annuitants, and the terms on which they are valued."""

    holding: Holding
    interest: float
    timing: Timing
    frequency: int
    missing_years: MissingYears
    findings: dict[str, Any]
    notes: Sequence[str]

    @classmethod
    def of(
        cls,
        portfolio: Table,
        tables: Sequence[Table],
        year: int | None,
        interest: float,
        timing: Timing,
        frequency: int,
        missing_years: MissingYears,
    ) -> "Annuities":
        if year and portfolio.meta.get("year", year) != year:
            raise TafelwerkError(f"'{portfolio.name}' belongs to {portfolio.meta['year']:g}. Leave `year` out.")
        if not (dated := year or portfolio.meta.get("year")):
            raise TafelwerkError(f"'{portfolio.name}' does not say when its lives have their ages. Give `year`.")
        for table in tables:
            if (basis := table.meta.get("age_basis", "last_birthday")) != "last_birthday":
                raise TafelwerkError(
                    f"'{table.name}' counts ages by {basis.replace('_', ' ')}, but a run-off starts from exact ages. "
                    'Derive the table with age_basis = "last_birthday".'
                )
        if "day" in portfolio.meta:
            dated += (date.fromisoformat(portfolio.meta["day"]).timetuple().tm_yday - 1) / 365
        holding = holding_of(replace(portfolio, meta={**portfolio.meta, "year": dated}), tables, None, None, None)
        frame, notes = holding.frame, []
        if "amount" not in frame.columns:
            if other := [
                c.name for c in portfolio.frame if c.dtype.is_numeric() and c.name not in (*portfolio.keys, "lives")
            ]:
                raise TafelwerkError(
                    f"'{portfolio.name}' has the column '{other[0]}', but none called amount. Give the yearly "
                    "annuities that header in the file. To value an annuity of 1 for each life, remove the column."
                )
            frame = frame.with_columns(amount="lives", amount_squared="lives")
            notes.append(f"'{portfolio.name}' has no amounts, so each life gets an annuity of 1 a year.")
        if (frame["amount"] < 0).any() or not frame["amount"].sum():
            raise TafelwerkError(f"the amounts of '{portfolio.name}' are negative or all 0. Correct them.")
        first = max(map(_first_born, tables))
        if (older := frame.filter(dated - pl.col("age") < first)).height:
            said = f"{older['lives'].sum():,.0f} lives at age {spans(older['age'])} were born before {first:g}"
            if missing_years == "fail":
                raise TafelwerkError(f'{said}, where a table starts. Widen it, or set missing_years = "nearest".')
            notes.append(f"{said}, and take the rates of that year of birth.")
        findings = {"year": round(dated, 2), **holding.findings, "amount": frame["amount"].sum()}
        # A list of single policies has few distinct ages.
        sums = frame.group_by(pl.exclude("lives", "amount", "amount_squared"), maintain_order=True).sum()
        holding = replace(holding, frame=sums.filter(pl.col("amount") > 0))
        return cls(holding, interest, timing, frequency, missing_years, findings, notes)

    def column(self, name: str) -> Floats:
        return self.holding.frame[name].to_numpy()

    def rates(self, table: Table) -> Floats:
        """For each row, the rates from its age on."""
        born = pl.max_horizontal(self.holding.year - pl.col("age"), _first_born(table))
        q, which = replace(self.holding, frame=self.holding.frame.with_columns(birth_year=born)).futures(table)
        return q[which]

    def reserve(self, q: Floats) -> float:
        values = life_annuity(q, self.interest, timing=self.timing, frequency=self.frequency)
        return float(self.column("amount") @ values)


def _level(book: Annuities, slopes: Floats, best: Table, lives: Table) -> Spread:
    """Ultimate rates err as a graduation of their deaths does, and each select year by its own deaths."""
    last = best.frame["policy_year"].to_numpy().max() if is_select(best) else 1
    if last > 1 and "policy_year" not in lives.keys:
        raise TafelwerkError(f"'{best.name}' is a select table, so `estimated_from` must be by policy year. Keep that.")
    size = OLDEST_AGE + 1

    def sums(frame: pl.DataFrame, values: Floats) -> tuple[Floats, Floats]:
        """By sex and age for the ultimate years, and by policy year for the others. A column is a year later."""
        later, sex = np.arange(values.shape[1]), frame["sex"].replace_strict(SEXES, range(3)).to_numpy()[:, None]
        cell = sex * size + np.minimum(frame["age"].to_numpy()[:, None] + later, OLDEST_AGE)
        years = np.minimum(frame["policy_year"].to_numpy()[:, None] + later, last) if last > 1 else np.ones_like(cell)
        ultimate = np.bincount(cell.ravel(), (values * (years == last)).ravel(), 3 * size)
        return np.asarray(ultimate), np.asarray(np.bincount(years.ravel(), values.ravel(), last + 1)[1:last])

    by_age, by_year = sums(book.holding.frame, slopes)
    deaths, select_deaths = sums(lives.frame, lives.frame["deaths"].to_numpy()[:, None])
    used = np.flatnonzero((by_age != 0) | (deaths > 0))
    ultimate = bayes.variance_of(by_age[used], *np.divmod(used, size), deaths[used])
    return Spread(ultimate + float(by_year**2 @ (1 / (select_deaths + _PRIOR_DEATHS))))


def _trend(book: Annuities, slopes: Floats, risk: Table, experience: Table | None) -> Spread:
    """The best estimate is right for the years of its deaths, and the future strays from these."""
    start = book.holding.year or 0
    known, shares = np.array([experience.meta.get("year", start - 1) if experience else start - 1]), np.ones(1)
    if experience and "year" in experience.keys:
        known, position = np.unique(experience.frame["year"].to_numpy(), return_inverse=True)
        shares = np.bincount(position, experience.frame["deaths"].to_numpy()).astype(np.float64)
    cells = []
    for sex in np.unique(book.column("sex")):
        own = slopes[book.column("sex") == sex].sum(axis=0)
        years, both = np.append(known, start + np.arange(own.size)), np.append(-own.sum() * shares / shares.sum(), own)
        cells.append([years, both, *(np.full(years.size, size) for size in risk_of(risk, sex))])
    return random_walk(*np.hstack(cells))


@dataclass(frozen=True)
class Longevity:
    """The best estimate of the payments, and their spread for each risk that could be assessed."""

    reserve: float
    spreads: dict[str, Spread]
    borne_out: Verdict | None

    @classmethod
    def of(
        cls, book: Annuities, best: Table, experience: Table | None, risk: Table | None, dispersion: Dispersion | None
    ) -> "Longevity":
        payments = Payments.of(book.rates(best), book.interest, book.timing, book.frequency)
        amounts, experience = book.column("amount"), experience and counted_once(experience)
        weight: Weight = "amounts" if experience and has_amounts(experience) else "lives"
        slopes, together = amounts[:, None] * payments.slopes, of_policies(experience, dispersion)[weight]
        spreads = {"chance": chance(payments, book.column("lives"), amounts, book.column("amount_squared"), together)}
        borne_out = None
        if experience:
            if not experience.frame["deaths"].sum():
                raise TafelwerkError("`estimated_from` has no deaths, so the best estimate cannot rest on it.")
            # One spread of amounts for all ages, since an age without a large annuity would seem to tell more.
            lives = equivalent(experience, weight, dispersions(experience, dispersion)[weight], by=())
            spreads["level"] = _level(book, slopes, best, lives)
            if "year" in experience.keys:
                covered = experience.frame.filter(pl.col("year") - pl.col("age") >= _first_born(best))
                experience = replace(experience, frame=covered)
            borne_out = contradiction(experience, best, weight, together)
        if risk:
            spreads["trend"] = _trend(book, slopes, risk, experience)
        return cls(float(amounts @ payments.mean), spreads, borne_out)
