"""A portfolio drawn from a known table, so that a method's result can be held against the truth."""

import datetime
import itertools
from collections.abc import Iterator, Mapping
from typing import Annotated, Any, Literal, Self

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray
from pydantic import BaseModel, ConfigDict, Field, model_validator

from tafelwerk.errors import TafelwerkError, spans
from tafelwerk.tables import Table

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]
STATUSES = ("active", "lapse", "expiry", "death")
CAUSES = ("accident", "cancer", "circulatory", "other")
#: How the deaths that are no accident divide among the other causes.
_ILLNESS_SHARES = (0.40, 0.35, 0.25)
_YEAR = 365.25
_EPOCH = datetime.date(1970, 1, 1)
#: Policies are drawn in blocks of this size, each with its own seed, so they do not depend on count or files.
_BLOCK = 2**18
#: A person buys further policies within so many years of the first, and their log amounts correlate so with its.
_BUYING_YEARS, _AMOUNT_CORRELATION = 10, 0.8

Factor = Annotated[float, Field(gt=0, le=100)]
Age = Annotated[int, Field(ge=0, le=130)]


class Simulation(BaseModel):
    """Each field is a key of a settings file for `tafelwerk simulate`."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    policies: int = Field(default=100_000, ge=1, description="How many policies, all in force in the period.")
    files: int = Field(default=1, ge=1, le=9999, description="How many files share them.")
    format: Literal["csv", "parquet"] = Field(default="csv", description="The format of the files in a folder.")
    seed: int = Field(default=1, ge=0, description="The same seed and settings give the same policies.")
    start: datetime.date = Field(default=datetime.date(2015, 1, 1), description="The first day of the period.")
    end: datetime.date = Field(default=datetime.date(2024, 12, 31), description="The day of the extract.")
    table: str = Field(
        default="printed:dav2008t_second_order", description="The true table: a reference table's name, or a file."
    )
    level: float = Field(default=0.85, gt=0, le=20, description="True q is this multiple of the table's, at most 1.")
    selection: tuple[Factor, ...] = Field(
        default=(0.6, 0.7, 0.8, 0.9, 0.95), description="Factors on the force of mortality in the first policy years."
    )
    products: dict[str, Factor] = Field(
        default={"endowment": 1, "term": 1}, description="Equally common products, each with a factor on the force."
    )
    companies: dict[str, Factor] = Field(default={}, description="The same for a column `company`.")
    amount: int = Field(default=50_000, ge=50, le=10**9, description="The median amount, from which doublings count.")
    amount_factor: Factor = Field(default=1, description="A factor on the force for each doubling of the amount.")
    men: float = Field(default=0.6, ge=0, le=1, description="The share of men among new policies.")
    entry_ages: tuple[Age, Age] = Field(default=(18, 70), description="The youngest and the oldest age at entry.")
    expiry_age: Age | None = Field(default=None, description="The age at which cover ends. Default: the table's end.")
    history: int = Field(default=25, ge=0, le=100, description="For how many years before `start` policies were sold.")
    lapse: float = Field(default=0.03, ge=0, lt=1, description="The share of policies that lapse in a year.")
    policies_per_person: float = Field(default=1, ge=1, le=10, description="The mean. Above 1, there is a `person_id`.")
    trend: float = Field(default=0, ge=-0.2, le=0.2, description="The yearly improvement around the period's middle.")

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if not datetime.date(1900, 1, 1) <= self.start <= self.end <= datetime.date(2200, 12, 31):
            raise ValueError("`start` must not lie after `end`, and both must lie in the years 1900 to 2200")
        if self.files > self.policies:
            raise ValueError("there are more `files` than `policies`")
        if self.entry_ages[0] > self.entry_ages[1]:
            raise ValueError("`entry_ages` needs the younger age first")
        if self.expiry_age is not None and self.expiry_age <= self.entry_ages[1]:
            raise ValueError(f"`expiry_age` must lie above the oldest of the `entry_ages`, {self.entry_ages[1]}")
        if abs(self.trend) * (self.end - self.start).days / _YEAR > 6:
            raise ValueError("`trend` changes mortality over 400-fold within the period. Lower it, or shorten that")
        return self

    @property
    def sexes(self) -> list[str]:
        return [sex for sex, share in (("m", self.men), ("f", 1 - self.men)) if share]


def _rates(table: Table, ages: Integers, born: int) -> Floats:
    if table.kind != "generation":
        return table.at(ages)
    if (cohort := table.where(birth_year=born)).frame.is_empty():
        raise TafelwerkError(
            f"'{table.name}' lacks the year of birth {born}; it covers {spans(table.frame['birth_year'].unique())}. "
            "Narrow `entry_ages`, `history` or the period."
        )
    return cohort.at(ages)


class _Hazard:
    """The true force of mortality, summed from birth. It is constant within each year of age.

    It has a row for each sex, and under a generation table for each sex and year of birth.
    """

    def __init__(self, table: Table, settings: Simulation) -> None:
        youngest, oldest = settings.entry_ages
        rates = {}
        for sex in settings.sexes:
            if sex not in table.sexes and table.sexes != ["u"]:
                raise TafelwerkError(f"'{table.name}' has no rates for sex {sex}. Set `men` to {int(sex == 'f')}.")
            rates[sex] = table.where(sex=sex if sex in table.sexes else "u")
        self.end = settings.expiry_age or min(int(each.ages[-1]) + 1 for each in rates.values())
        ages = np.arange(youngest, max(self.end, oldest + 1))
        self.first_born = settings.start.year - settings.history - oldest - 2 if table.kind == "generation" else None
        born = np.arange(self.first_born, settings.end.year - youngest + 1) if self.first_born else np.arange(1)
        self.summed = np.zeros((2 * born.size, ages[-1] + 2))
        for sex, each in rates.items():
            if missing := set(ages) - set(each.ages):
                raise TafelwerkError(
                    f"'{table.name}' has no rate at age {spans(missing)}. Narrow `entry_ages` or lower `expiry_age`."
                )
            q = np.array([_rates(each, ages, year) for year in born.tolist()])
            q = np.minimum(settings.level * q, 1 - 1e-12)
            self.summed[int(sex == "f") :: 2, youngest + 1 :] = np.cumsum(-np.log1p(-q), axis=1)

    def row(self, woman: Integers, birth: Floats) -> Integers:
        if self.first_born is None:
            return woman
        year = birth.astype("datetime64[D]").astype("datetime64[Y]").astype(np.int64) + _EPOCH.year
        return woman + 2 * np.clip(year - self.first_born, 0, len(self.summed) // 2 - 1)

    def until(self, row: Integers, age: Floats) -> Floats:
        whole = np.minimum(age.astype(np.int64), self.end - 1)
        below, above = self.summed[row, whole], self.summed[row, whole + 1]
        return np.asarray(below + (np.minimum(age, self.end) - whole) * (above - below))

    def age_at(self, row: Integers, summed: Floats) -> Floats:
        ages = np.empty(summed.size)
        for each in np.unique(row):
            ages[row == each] = np.interp(summed[row == each], self.summed[each], np.arange(self.summed.shape[1]))
        return ages


def _death_age(
    hazard: _Hazard, selection: tuple[float, ...], row: Integers, entry: Floats, leaving: Floats, endurance: Floats
) -> Floats:
    """The age at which a life has met as much hazard as it endures, or infinity if it has left by then."""
    at_entry = hazard.until(row, entry)
    ages = np.full(entry.size, np.inf)
    # Few can die at all, and only they are followed through the select years.
    at_risk = np.flatnonzero(endurance < max((1, *selection)) * (hazard.until(row, leaving) - at_entry))
    row, entry, left, met = row[at_risk], entry[at_risk], endurance[at_risk], at_entry[at_risk]
    for policy_year, factor in enumerate(selection, 1):
        passed = np.minimum(left / factor, hazard.until(row, entry + policy_year) - met)
        met, left = met + passed, np.maximum(left - factor * passed, 0)
    met = met + left
    dies = met < hazard.until(row, leaving[at_risk])
    ages[at_risk[dies]] = hazard.age_at(row[dies], met[dies])
    return ages


def _death_age_with_trend(
    settings: Simulation, hazard: _Hazard, random: np.random.Generator, birth: Floats, force: Floats, *lives: Any
) -> Floats:
    """Deaths are drawn at the period's highest mortality, and each stands with its day's share of that."""
    row, entry, leaving, endurance = lives
    start, end = ((day - _EPOCH).days for day in (settings.start, settings.end))
    highest = np.exp(abs(settings.trend) * (end + 1 - start) / 2 / _YEAR)
    ages, endurance, open_ = np.empty(birth.size), endurance / highest, np.arange(birth.size)
    while open_.size:
        ages[open_] = _death_age(hazard, settings.selection, *(of[open_] for of in (row, entry, leaving, endurance)))
        open_ = open_[np.isfinite(ages[open_])]
        years = (np.maximum(birth[open_] + ages[open_] * _YEAR, start) - (start + end + 1) / 2) / _YEAR
        open_ = open_[random.random(open_.size) * highest >= np.exp(-settings.trend * years)]
        endurance[open_] += random.standard_exponential(open_.size) / force[open_] / highest
    return ages


def _amounts(settings: Simulation, normal: Floats) -> Integers:
    return np.asarray(settings.amount / 50 * np.maximum(np.round(50 * np.exp(0.8 * normal)), 1), np.int64)


def _lapses(settings: Simulation, random: np.random.Generator, since: Floats) -> Floats:
    if not settings.lapse:
        return np.full(since.size, np.inf)
    return since + np.floor(random.exponential(-_YEAR / np.log1p(-settings.lapse), since.size))


def _words(codes: NDArray[np.integer], words: Mapping[str, float] | tuple[str, ...]) -> pa.Array:
    """Codes as words; a negative code is blank."""
    return pa.DictionaryArray.from_arrays(pa.array(codes.astype(np.int32), mask=codes < 0), list(words))


def _dates(days: Floats) -> pa.Array:
    """Days since 1970 as dates; infinity is blank."""
    blank = np.isinf(days)
    return pa.array(np.where(blank, 0, days).astype(np.int32), pa.date32(), mask=blank)


def _block(settings: Simulation, hazard: _Hazard, number: int) -> pa.Table:
    """Those of a block of new policies that are in force in the period. Time counts in days, ages in years."""
    random = np.random.default_rng([settings.seed, number])
    start, end = ((day - _EPOCH).days for day in (settings.start, settings.end))
    youngest, oldest = settings.entry_ages

    woman = (random.random(_BLOCK) >= settings.men).astype(np.int64)
    entry = random.integers(start - round(settings.history * _YEAR), end + 1, _BLOCK).astype(np.float64)
    # Two days inside the bounds, since a calendar's birthday strays from a multiple of 365.25 days.
    least, most = youngest * _YEAR + 2, (oldest + 1) * _YEAR - 2
    birth = entry - np.floor(random.triangular(least, (2 * least + most) / 3, most, _BLOCK))
    wealth = random.standard_normal(_BLOCK)
    force = settings.amount_factor ** np.log2(_amounts(settings, wealth) / settings.amount)
    groups = {}
    for column, factors in (("product", settings.products), ("company", settings.companies)):
        if factors:
            groups[column] = random.integers(len(factors), size=_BLOCK), factors
            force *= np.array(list(factors.values()))[groups[column][0]]

    lapse = _lapses(settings, random, entry)
    expiry = birth + np.floor(hazard.end * _YEAR) - 2
    last = np.minimum(np.minimum(lapse, expiry), end)
    endurance = random.standard_exponential(_BLOCK) / force

    # Further policies and the trend have a stream of their own, so that they leave the draws above as they are.
    extra = np.random.default_rng([settings.seed, number, 1])
    holder = np.repeat(np.arange(_BLOCK), extra.poisson(settings.policies_per_person - 1, _BLOCK) * (last >= start))
    latest = np.minimum(np.minimum(last, np.floor(birth + most)), entry + round(_BUYING_YEARS * _YEAR))
    bought = np.floor(extra.uniform(entry[holder], latest[holder] + 1))
    # Lapses have no memory, so this draws just those policies that last until the period.
    given_up = _lapses(settings, extra, np.maximum(bought, start))
    scatter = np.sqrt(1 - _AMOUNT_CORRELATION**2) * extra.standard_normal(holder.size)
    np.maximum.at(last, holder, np.minimum(np.minimum(given_up, expiry[holder]), end))

    # The last day is covered to its end.
    lives = hazard.row(woman, birth), (entry - birth) / _YEAR, (last + 1 - birth) / _YEAR, endurance
    age = _death_age_with_trend(settings, hazard, extra, birth, force, *lives)
    dead = np.isfinite(age)
    last[dead] = np.clip(birth[dead] + np.floor(age[dead] * _YEAR), entry[dead], last[dead])
    cause = np.full(_BLOCK, -1)
    accident = random.random(dead.sum()) < 0.5 * np.exp(-np.maximum(age[dead] - 20, 0) / 15)
    cause[dead] = np.where(accident, 0, 1 + random.choice(3, dead.sum(), p=_ILLNESS_SHARES))

    # From here on, an element is a policy. Each person's lie together, the first one first.
    person = np.concatenate([np.arange(_BLOCK), holder])
    entry, lapse = np.concatenate([entry, bought]), np.concatenate([lapse, given_up])
    amount = _amounts(settings, np.concatenate([wealth, _AMOUNT_CORRELATION * wealth[holder] + scatter]))
    exit_ = np.minimum(last[person], lapse)
    status = np.select([dead[person] & (exit_ == last[person]), exit_ == lapse, exit_ == expiry[person]], [3, 1, 2], 0)
    seen = np.flatnonzero(exit_ >= np.maximum(entry, start))
    seen = seen[np.argsort(person[seen], kind="stable")]
    of = person[seen]
    return pa.table(
        {
            **({"person_id": number * _BLOCK + of + 1} if settings.policies_per_person > 1 else {}),
            "sex": _words(woman[of], ("m", "f")),
            "birth_date": _dates(birth[of]),
            "entry_date": _dates(entry[seen]),
            "exit_date": _dates(np.where(status == 0, np.inf, exit_)[seen]),
            "status": _words(status[seen], STATUSES),
            "amount": amount[seen],
            "cause": _words(np.where(status[seen] == 3, cause[of], -1), CAUSES),
            **{column: _words(codes[of], factors) for column, (codes, factors) in groups.items()},
        }
    )


def draw_policies(settings: Simulation, table: Table) -> Iterator[tuple[int, pa.Table]]:
    """The policies in pieces of bounded size, each with the number of its file, from 0."""
    hazard = _Hazard(table, settings)
    blocks = (_block(settings, hazard, number) for number in itertools.count())
    block, done = next(blocks), 0
    if not block.num_rows:
        raise TafelwerkError("Hardly any policy is still in force at `start`. Shorten `history`, or lower `lapse`.")
    for file in range(settings.files):
        until = settings.policies * (file + 1) // settings.files
        while done < until:
            piece, block = block.slice(0, until - done), block.slice(until - done)
            yield file, piece.add_column(0, "policy_id", pa.array(np.arange(done, done + piece.num_rows) + 1))
            done += piece.num_rows
            if not block.num_rows:
                block = next(blocks)
