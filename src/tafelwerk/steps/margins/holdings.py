"""The lives that a portfolio holds in one year, and the distribution of their claims."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import date
from typing import Annotated, Any

import numpy as np
import polars as pl

from tafelwerk.errors import TafelwerkError, spans
from tafelwerk.methods.adequacy import Claims, amount_classes, claims
from tafelwerk.methods.annuities import life_annuity
from tafelwerk.methods.arrays import Floats, Integers, scaled
from tafelwerk.steps.margins.mortality import Mortality
from tafelwerk.tables import Table
from tafelwerk.toolkit.cohorts import Basis
from tafelwerk.toolkit.declarations import Input
from tafelwerk.toolkit.experience import summed, totals
from tafelwerk.toolkit.parameters import Ages, Weight
from tafelwerk.toolkit.rates import assumptions, dimensions, look_up, policy_years_of, position, series
from tafelwerk.toolkit.rows import within
from tafelwerk.toolkit.sexes import counted_once
from tafelwerk.toolkit.years import year_of

Portfolio = Annotated[Table, Input("portfolio", "experience")]


@dataclass(frozen=True)
class Holding:
    """A portfolio's rows: what chooses their rates, lives and, if known, the sums `amount` and `amount_squared`."""

    frame: pl.DataFrame
    #: The calendar year of rows that have none of their own.
    year: float | None
    findings: dict[str, Any]
    notes: Sequence[str]

    def rates(self, table: Table) -> Floats:
        return look_up(table, self.frame, self.year)

    def futures(self, table: Table) -> tuple[Floats, Integers]:
        """The rates of each distinct life from its age on, ending with 1, and which of them each row is."""
        found: list[Floats] = []
        which, along = np.zeros(self.frame.height, np.int64), position(table, self.frame, self.year)
        for rows, part in series(table, self.frame):
            if part.frame["q"].max() != 1:
                raise TafelwerkError(f"annuity values need '{table.name}' to end with q = 1. Use `close`.")
            # A list of single policies has few distinct ages.
            cells = self.frame.filter(rows)
            years = policy_years_of(table, cells)
            keys = np.array([along[rows], cells["age"], np.ones(cells.height) if years is None else years])
            lives, each = np.unique(keys, axis=1, return_inverse=True)
            which[rows] = each + sum(map(len, found))
            found.append(Basis(part).rates(lives[0], lives[1].astype(int), policy_years=lives[2].astype(int)))
        longest = max(q.shape[1] for q in found)
        return np.vstack([np.pad(q, ((0, 0), (0, longest - q.shape[1])), constant_values=1) for q in found]), which

    def annuities(self, table: Table, interest: float | None) -> Floats | None:
        """For each row, the value of an annuity to one who survives the year."""
        if interest is None:
            return None
        q, which = self.futures(table)
        return np.asarray((life_annuity(q[:, 1:], interest) * (q[:, 0] < 1))[which])


def _share_observed(experience: Table, year: int) -> float:
    """The share of a calendar year that lies within the study period."""
    if not {"start", "end"} <= experience.meta.keys():
        return 1.0
    start, end = (date.fromisoformat(experience.meta[key]) for key in ("start", "end"))
    return ((min(end, date(year, 12, 31)) - max(start, date(year, 1, 1))).days + 1) / 365.25


def _from_experience(
    experience: Table, by: Sequence[str], year: int | None, lives: float | None
) -> tuple[pl.DataFrame, int | None]:
    """The mean number of lives in force, and the year that they were taken from."""
    if "year" in experience.keys and (year or not lives):
        year = year or experience.frame["year"].to_numpy().max().item()
        if year % 1:
            raise TafelwerkError(
                f"the year {year:g} of '{experience.name}' stands for several, so it does not say how many lives there "
                "are at one time. Give `lives`."
            )
        experience = year_of(experience, year)
        length = _share_observed(experience, int(year))
    elif not year and lives:
        length = 1.0
    else:
        # Experience that was summed over chosen years no longer says how many, whatever its study period.
        raise TafelwerkError(
            f"'{experience.name}' is not by year, so it does not say how many lives there are at one time. "
            "Give `lives` and no `year`, or keep the dimension year."
        )
    sums = summed(experience, by).frame
    frame = sums[:, ["sex", "age", *by]].with_columns(
        lives=totals(experience, "initial", by).frame["exposure"] / length
    )
    for stem in ("initial_exposure", "exposure"):
        if {stem, f"amount_{stem}", f"amount_squared_{stem}"} <= set(sums.columns):
            scale = (frame["lives"] / sums[stem]).fill_nan(0)
            return frame.with_columns(**{n: sums[f"{n}_{stem}"] * scale for n in ("amount", "amount_squared")}), year
    return frame, year


def holding_of(
    portfolio: Table, tables: Sequence[Table], ages: Ages | None, year: int | None, lives: float | None
) -> Holding:
    portfolio = counted_once(portfolio)
    if year and portfolio.kind == "portfolio":
        if all(table.kind != "generation" for table in tables):
            raise TafelwerkError(f"`year` chooses from experience, but '{portfolio.name}' is a portfolio. Remove it.")
        portfolio = replace(portfolio, meta={**portfolio.meta, "year": year})
    by = list(dict.fromkeys(key for table in tables for key in dimensions(table, portfolio)))
    if portfolio.kind == "experience":
        frame, year = _from_experience(portfolio, by, year, lives)
    else:
        frame = portfolio.frame
        if "amount" in frame.columns and "amount_squared" not in frame.columns:
            if (frame["lives"] > 1).any():
                raise TafelwerkError(
                    f"'{portfolio.name}' sums the amounts of several lives, which hides the large ones. Add the "
                    "column amount_squared with the sum of their squares, or give a row for each life, with its "
                    "number in a column that the source's `keys` names."
                )
            frame = frame.with_columns(amount_squared=pl.col("amount").cast(pl.Float64) ** 2 / pl.col("lives"))
    counts = [name for name in ("lives", "amount", "amount_squared") if name in frame.columns]
    frame = within(frame, ages).filter(pl.col("lives") > 0)[:, ["sex", "age", *by, *counts]]
    frame = frame.with_columns(pl.col(counts).cast(pl.Float64))
    if frame[:, counts].null_count().sum_horizontal().item():
        raise TafelwerkError(f"'{portfolio.name}' has blank amounts. Fill them in, or remove the column.")
    if frame.is_empty():
        raise TafelwerkError(f"'{portfolio.name}' has no lives at these ages; it covers {spans(portfolio.ages)}.")
    if lives:
        frame = frame.with_columns(pl.col(counts) * (lives / frame["lives"].to_numpy().sum()))
    findings = {**({"year": year} if year else {}), "lives": frame["lives"].to_numpy().sum()}
    notes = [note for table in tables for note in assumptions(table, portfolio) if not year]
    if absent := [sex for sex in portfolio.sexes if sex not in frame["sex"]]:
        notes.append(
            f"'{portfolio.name}' has no lives of sex {absent[0]}{f' in {year}' * bool(year)}, so they are left out."
        )
    return Holding(frame, portfolio.meta.get("year"), findings, notes)


def distributions(
    holding: Holding, q: Floats, worth: Floats | None, levels: Mapping[Weight, Mortality]
) -> Iterator[tuple[Weight, Floats, Claims]]:
    """For each of these weights that the portfolio has: what each row stands to claim, and all claims' distribution."""
    frame, lives = holding.frame, holding.frame["lives"].to_numpy()

    def of(level: Mortality, counts: Floats, rates: Floats, sizes: Floats | float) -> Claims:
        # Fewer lives with larger claims have the same mean, and the variance times the dispersion.
        counts, sizes = counts / level.dispersion, sizes * level.dispersion * level.growth
        return claims(counts, scaled(rates, level.factor / level.growth), sizes, uncertainty=level.error)

    if "lives" in levels:
        yield "lives", lives, of(levels["lives"], lives, q, 1.0)
    if "amounts" not in levels or ("amount" not in frame.columns and worth is None):
        return
    total, squares = (frame.get_column(n, default=frame["lives"]).to_numpy() for n in ("amount", "amount_squared"))
    # A row whose amounts are all alike needs no classes, which keeps a list of single policies small.
    mixed = ~np.isclose(total**2, lives * squares, rtol=1e-9, atol=0)
    counts, sizes = amount_classes(lives[mixed], total[mixed], squares[mixed])
    rows = np.append(np.flatnonzero(~mixed), np.flatnonzero(mixed).repeat(counts.shape[1]))
    counts, sizes = np.append(lives[~mixed], counts), np.append((total / lives)[~mixed], sizes)
    worth = np.ones(lives.size) if worth is None else worth
    level = levels["amounts" if "amount" in frame.columns else "lives"]
    yield "amounts", total * worth, of(level, counts, q[rows], sizes * worth[rows])
