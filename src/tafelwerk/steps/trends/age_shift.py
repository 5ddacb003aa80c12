"""Age shifts, each with its error in annuity values against the exact generation table."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np
import polars as pl
from pydantic import Field

from tafelwerk.errors import TafelwerkError, located, spans
from tafelwerk.methods import age_shift
from tafelwerk.methods.annuities import life_annuity
from tafelwerk.methods.arrays import Floats, Integers, round_half_away
from tafelwerk.results import Result
from tafelwerk.tables import OLDEST_AGE, Table
from tafelwerk.toolkit.cohorts import Basis
from tafelwerk.toolkit.declarations import method
from tafelwerk.toolkit.parameters import (
    Age,
    AgeList,
    Ages,
    AgeShift,
    Dated,
    Generation,
    Interest,
    Interests,
    Period,
    Year,
    Years,
    interest_rates,
    span,
)
from tafelwerk.toolkit.years import named_year

Count = Annotated[int, Field(ge=1, le=130)]


def _errors(generation: Table, base: Table, shift: Table, lives: pl.DataFrame, interest: list[float]) -> pl.DataFrame:
    """The exact and the shifted annuity-due of these lives."""
    exact, shifted = (
        basis.rates(lives["birth_year"], lives["age"]) for basis in (Basis(generation), Basis(base, shift))
    )
    return pl.concat(
        lives.with_columns(interest=pl.lit(rate), exact=life_annuity(exact, rate), shifted=life_annuity(shifted, rate))
        for rate in interest
    ).with_columns(annuity_error=pl.col("shifted") / pl.col("exact") - 1)


def _summary(errors: pl.DataFrame) -> dict[str, Any]:
    size = np.abs(errors["annuity_error"].to_numpy())
    worst = errors.row(int(size.argmax()), named=True)
    return {
        "largest_annuity_error": worst["annuity_error"],
        "largest_error_at": {key: worst[key] for key in ("birth_year", "age", "interest")},
        "mean_absolute_annuity_error": size.mean(),
    }


@dataclass(frozen=True)
class _Shifting:
    """What all age shifts share: from each cohort's own shift to whole years, with their error."""

    generation: Table
    base: Table
    interest: float
    birth_years: Years | None
    line_before: Years | None
    line_after: Years | None
    monotone: bool

    @property
    def first_age(self) -> int:
        return int(self.base.ages[0])

    def base_rates(self) -> Floats:
        return Basis(self.base).rates(0, self.first_age)[0, : self.base.ages.size]

    def by_annuities(self, born: int, ages: Integers, whole: bool) -> Floats:
        exact = life_annuity(Basis(self.generation.where(birth_year=born)).rates(born, ages), self.interest)
        return age_shift.shifts_by_annuities(self.base_rates(), self.first_age, ages, exact, self.interest, whole=whole)

    def result(self, ages_of: Callable[[int], Integers], shift_of: Callable[[int, Integers], float]) -> Result:
        known = self.generation.frame["birth_year"].unique().sort().to_numpy()
        born = span(self.birth_years) if self.birth_years else known
        if (missing := np.setdiff1d(born, known)).size:
            raise TafelwerkError(
                f"'{self.generation.name}' lacks the year of birth {spans(missing)}. Narrow `birth_years`."
            )
        early = born < (self.line_before[0] if self.line_before else born[0])
        late = born > (self.line_after[1] if self.line_after else born[-1])
        own: dict[int, float] = {}
        for year in born[~early & ~late].tolist():
            with located(f"year of birth {year}"):
                own[year] = shift_of(year, ages_of(year))

        exact = np.array([own.get(year, 0.0) for year in born.tolist()])
        findings: dict[str, Any] = {}
        for name, through, rows in (("before", self.line_before, early), ("after", self.line_after, late)):
            if through:
                if not own.keys() >= set(through):
                    raise TafelwerkError(f"`line_{name}` must lie within the years of birth {spans(own) or 'matched'}.")
                ends = (own[through[0]], own[through[1]])
                exact[rows], findings[f"yearly_fall_{name}"] = age_shift.along_line(born[rows], through, ends)
        shifts = round_half_away(age_shift.monotone_shifts(exact) if self.monotone else exact).astype(np.int64)
        if self.monotone:
            findings["made_monotone"] = spans(born[shifts != round_half_away(exact)]) or "none"

        frame = pl.DataFrame({"birth_year": born, "shift": shifts, "shift_exact": exact})
        lives = pl.DataFrame(
            [(year, age) for year in born.tolist() for age in ages_of(year).tolist()],
            ["birth_year", "age"],
            orient="row",
        )
        table = Table("age_shift", frame.with_columns(sex=pl.lit("u")))
        errors = _errors(self.generation, self.base, table, lives, [self.interest])
        worst = errors.group_by("birth_year", maintain_order=True).agg(
            pl.col("annuity_error", "age").get(pl.col("annuity_error").abs().arg_max())
        )
        frame = frame.with_columns(annuity_error=worst["annuity_error"], error_age=worst["age"])
        return Result(frame, {**findings, **_summary(errors)}, meta={"year": None})


@method("age_shift", formula="shift = the mean over the ages of h, where base(x + h) = q(x, birth year)")
def age_shift_by_rates(
    input: Generation,
    base: Period,
    ages: Ages,
    interest: Interest,
    from_year: Year | None = None,
    min_ages: Count = 5,
    birth_years: Years | None = None,
    line_before: Years | None = None,
    line_after: Years | None = None,
    monotone: bool = False,
    age_step: Count = 1,
) -> Result:
    """The age shift at which the base table has a cohort's rates, on average over a range of ages.

    The base table must rise wherever it is matched; between ages it is read off a parabola. `annuity_error` is the
    shifted annuity-due over the exact one, less 1, at the matched age `error_age` where that is largest in size.

    Args:
        input: The generation table, ending with q = 1.
        base: The base table, ending with q = 1.
        ages: The first and last age to match.
        interest: The yearly rate for the error in annuity values. It has no bearing on the shifts.
        from_year: Ages that a cohort passed before this year are not matched.
        min_ages: A cohort with fewer ages left in `from_year` is matched at this many from then on.
        birth_years: The first and last year of birth. By default, all.
        line_before: Earlier cohorts continue the line through the shifts of these two years of birth.
        line_after: Likewise for later cohorts. Giving one year twice holds its shift.
        monotone: Move the shifts, by least squares, so that they never rise with the year of birth.
        age_step: With 5, match only a cohort's first age and every fifth after it.
    """
    shifting = _Shifting(input, base, interest, birth_years, line_before, line_after, monotone)
    curve = shifting.base_rates()

    def ages_of(born: int) -> Integers:
        if from_year is None or from_year - born <= ages[0]:
            return span(ages)[::age_step]
        return span((from_year - born, max(ages[1], from_year - born + min_ages - 1)))[::age_step]

    def shift_of(born: int, x: Integers) -> float:
        return float(age_shift.shifts_by_rates(curve, shifting.first_age, x, input.where(birth_year=born).at(x)).mean())

    return shifting.result(ages_of, shift_of)


@method("age_shift", formula="shift = the mean over the ages of h, where ä(x + h) on the base table = ä(x, birth year)")
def age_shift_by_annuities(
    input: Generation,
    base: Period,
    annuity_ages: AgeList,
    interest: Interest,
    from_year: Year | Dated | None = None,
    max_ages: Count | None = None,
    birth_years: Years | None = None,
    line_before: Years | None = None,
    line_after: Years | None = None,
    monotone: bool = False,
    oldest_age: Age = OLDEST_AGE,
) -> Result:
    """The age shift at which the base table gives a cohort's annuity values, on average over some ages.

    Between ages, annuity values are linear. `annuity_error` is the shifted annuity-due over the exact one, less 1,
    at the matched age `error_age` where that is largest in size.

    Args:
        input: The generation table, ending with q = 1.
        base: The base table, ending with q = 1.
        annuity_ages: A list of the ages to match, such as the usual ages of retirement.
        interest: The yearly rate.
        from_year: Ages that a cohort passed before this year are not matched. A cohort that has passed them all is
            matched at its age in this year. A table's name stands for its year.
        max_ages: Match only this many of a cohort's ages, the youngest.
        birth_years: The first and last year of birth. By default, all.
        line_before: Earlier cohorts continue the line through the shifts of these two years of birth.
        line_after: Likewise for later cohorts. Giving one year twice holds its shift.
        monotone: Move the shifts, by least squares, so that they never rise with the year of birth.
        oldest_age: A cohort that is older in `from_year` is matched at this age.
    """
    shifting = _Shifting(input, base, interest, birth_years, line_before, line_after, monotone)
    listed, first = np.unique(annuity_ages), int(named_year(from_year)) if from_year else None

    def ages_of(born: int) -> Integers:
        reached = 0 if first is None else min(first - born, oldest_age)
        return listed[listed >= reached][:max_ages] if reached <= listed[-1] else np.array([reached])

    return shifting.result(ages_of, lambda born, x: float(shifting.by_annuities(born, x, whole=False).mean()))


@method(
    "age_shift",
    formula="shift = the mean or the least of the whole h with ä(x + h + 1) < ä(x, birth year) <= ä(x + h)",
)
def age_shift_by_bracketing(
    input: Generation,
    base: Period,
    years: Years,
    interest: Interest,
    minimum_before: Year | None = None,
    birth_years: Years | None = None,
    line_before: Years | None = None,
    line_after: Years | None = None,
    monotone: bool = False,
) -> Result:
    """The age shift from the whole shifts that just cover a cohort's annuity values in some calendar years.

    To find them, a base table that starts at age 0 continues below it with its first rate. In valuation, and so in
    the error, a shifted age below 0 counts as 0. `annuity_error` is the shifted annuity-due over the exact one, less
    1, at the matched age `error_age` where that is largest in size.

    Args:
        input: The generation table, ending with q = 1.
        base: The base table, ending with q = 1.
        years: The first and last calendar year. A cohort is matched at its ages in these years.
        interest: The yearly rate.
        minimum_before: Cohorts born before this year take their least shift, which is prudent at all matched ages.
            The others take the mean.
        birth_years: The first and last year of birth. By default, all.
        line_before: Earlier cohorts continue the line through the shifts of these two years of birth.
        line_after: Likewise for later cohorts. Giving one year twice holds its shift.
        monotone: Move the shifts, by least squares, so that they never rise with the year of birth.
    """
    shifting = _Shifting(input, base, interest, birth_years, line_before, line_after, monotone)

    def ages_of(born: int) -> Integers:
        if born > years[1]:
            raise TafelwerkError(f"nobody born in {born} is alive by {years[1]}. Narrow `birth_years`.")
        return span((max(years[0] - born, 0), years[1] - born))

    def shift_of(born: int, x: Integers) -> float:
        shifts = shifting.by_annuities(born, x, whole=True)
        return float(shifts.min() if minimum_before and born < minimum_before else shifts.mean())

    return shifting.result(ages_of, shift_of)


@method("values", formula="annuity_error = ä(x + shift) on the base table / ä(x, birth year) - 1")
def age_shift_errors(
    input: AgeShift,
    generation: Generation,
    base: Period,
    ages: Ages,
    interest: Interests,
    from_year: Year | None = None,
) -> Result:
    """The error of an age shift in annuity values, by interest, year of birth and age.

    A negative error means that the shifted table reserves too little. A shifted age below 0 counts as 0.

    Args:
        input: The age shift.
        generation: The exact table, ending with q = 1.
        base: The age shift's base table, ending with q = 1.
        ages: The first and last age.
        interest: The yearly rate, or a list of rates.
        from_year: Leave out the ages that a cohort passed before this year.
    """
    lives = input.frame.select("birth_year").join(pl.DataFrame({"age": span(ages)}), how="cross")
    if from_year is not None:
        lives = lives.filter(pl.col("birth_year") + pl.col("age") >= from_year)
    if lives.is_empty():
        raise TafelwerkError(f"every cohort has passed these ages by {from_year}. Lower `from_year`.")
    errors = _errors(generation, base, input, lives.sort("birth_year", "age"), interest_rates(interest))
    return Result(errors, _summary(errors), keys=("interest", "birth_year", "age"))
