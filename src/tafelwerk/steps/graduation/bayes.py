"""One graduation for portfolios of every size, by lives and by amounts at once."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import polars as pl

from tafelwerk.errors import TafelwerkError, located, spans
from tafelwerk.methods import bayes
from tafelwerk.methods.arrays import Floats, hazard_of
from tafelwerk.methods.likelihood import observations
from tafelwerk.results import CheckSpec, Result, Verdict
from tafelwerk.tables import SEX_NAMES, Table
from tafelwerk.toolkit.amounts import SOUND_CLAIMS, has_amounts, need_amounts, sound_claims
from tafelwerk.toolkit.cells import Cells, against, cells, rates
from tafelwerk.toolkit.classes import is_select
from tafelwerk.toolkit.declarations import LIKE_REFERENCE, method
from tafelwerk.toolkit.dispersion import Dispersion, of_policies
from tafelwerk.toolkit.experience import with_amounts
from tafelwerk.toolkit.fit import FIT_CHECKS, fit_verdicts
from tafelwerk.toolkit.parameters import Ages, AgeShift, Level, Observed, Rates, Weight
from tafelwerk.toolkit.portfolios import counts_at
from tafelwerk.toolkit.rates import shifted
from tafelwerk.toolkit.references import carried_over, met_by, shifts_a_base_table
from tafelwerk.toolkit.rows import open_ages, within
from tafelwerk.toolkit.sexes import counted_once, of_sex
from tafelwerk.toolkit.weights import weight_of

OWN_SHAPE = CheckSpec("own_shape", "There are enough deaths, and of each sex, for the table to rest on them.")
SOUND_AMOUNTS = replace(SOUND_CLAIMS, description=f"Where there are amounts: {SOUND_CLAIMS.description.lower()}")
#: The least numbers of deaths with which the bounds were measured, in all and for a sex.
_LEAST, _LEAST_OF_SEX = 100, 5
_BY_LIVES = (
    " Those with large amounts live longer, so a table by lives reserves too little for annuities. Name the column "
    'of the amounts on the source, or state weight = "lives" here.'
)


@dataclass(frozen=True)
class _Part:
    """One sex: its experience, the reference as given and as a period table, and both by age."""

    experience: Table
    reference: Table
    met: Table
    data: Cells
    hazard: Floats
    #: How many ages at the reference's end have q = 1.
    closed: int

    @classmethod
    def of(cls, experience: Table, reference: Table, fit_ages: Ages | None) -> "_Part":
        met = met_by(experience, reference, fit_ages)
        x = open_ages(met)
        if unusable := spans(x[np.isin(met.at(x), (0, 1))] if x.size else met.ages):
            raise TafelwerkError(
                f"'{reference.name}' has q = 0 or 1 at age {unusable}. Cut those off with `where.age` on its source."
            )
        # The first closing age is kept, so that exposure there is refused.
        first, last = int(x[0]), int(min(x[-1] + 1, met.ages[-1]))
        bounds = (max(first, fit_ages[0]), min(last, fit_ages[1])) if fit_ages else (first, last)
        data, q, _ = against(cells(experience, (first, last), bounds), met)
        return cls(experience, reference, met, data, hazard_of(q), met.ages.size - x.size)

    def shape(self) -> Floats:
        """The reference's hazard by age: that of the ultimate years, or the mean of all years of birth."""
        rows = self.reference.frame.filter(pl.col("q") < 1)
        if is_select(self.reference):
            rows = rows.filter(pl.col("policy_year") == pl.col("policy_year").max().over("age"))
        age = rows["age"].to_numpy()
        return np.asarray(
            np.bincount(age, hazard_of(rows["q"].to_numpy()))[self.data.ages] / np.bincount(age)[self.data.ages]
        )

    def amounts(self) -> Floats:
        """By age: the lives, amounts and squares exposed, and the claims."""
        sums = Table("values", with_amounts(self.experience), ("age",))
        names = ("exposure", "amount_exposure", "amount_squared_exposure", "amount_deaths")
        return np.array([counts_at(sums, self.data.ages, name) * (self.data.exposure > 0) for name in names])

    def result(self, columns: Mapping[str, Floats]) -> Result:
        frame = pl.DataFrame({name: np.append(each, [1.0] * self.closed) for name, each in columns.items()})
        frame = frame.insert_column(0, pl.Series("age", self.met.ages))
        return carried_over(Result(frame), self.met, self.reference, self.experience)


def _claim_sizes(deaths: Floats, amounts: Floats, sizes: Mapping[Weight, float]) -> tuple[Floats, Floats]:
    """Each age's mean claim over its mean amount, and the inverse of that ratio's relative variance."""
    exposed, insured, squares, claims = amounts
    seen = (deaths > 0) & (insured > 0)
    if not claims[seen].any():
        raise TafelwerkError("no death at these ages has an amount. Set `amounts = false` on the source.")
    mean = insured[seen] / exposed[seen]
    # One spread for all ages, since an age with a single life would seem to have none.
    spread = np.average(squares[seen] / exposed[seen] / mean**2, weights=deaths[seen])
    variance = max(sizes["amounts"] * spread - sizes["lives"], spread - 1, 1e-4)
    size, precision = np.ones(deaths.size), np.zeros(deaths.size)
    size[seen], precision[seen] = np.maximum(claims[seen] / deaths[seen] / mean, 1e-6), deaths[seen] / variance
    return size, precision


def _own_shape(deaths: Mapping[str, float], reference: Table) -> Verdict:
    message = (
        f"The table rests on {' and '.join(f'{n:,.0f} deaths of {SEX_NAMES[s].lower()}' for s, n in deaths.items())}."
    )
    if sum(deaths.values()) >= _LEAST and min(deaths.values()) >= _LEAST_OF_SEX:
        return Verdict(True, message)
    return Verdict(
        False,
        f"{message} With fewer than {_LEAST} in all, or {_LEAST_OF_SEX} of one sex, its shape is more that of "
        f"'{reference.name}' than your own, and its bounds are untested. A longer study period gives more deaths.",
    )


@shifts_a_base_table
@method(
    LIKE_REFERENCE,
    per_sex=False,
    checks=(OWN_SHAPE, *FIT_CHECKS, SOUND_AMOUNTS),
    formula="ln m = ln reference + f(sex, age), with a Gaussian prior on f and Poisson deaths; q = 1 - exp(-m)",
)
def bayesian_graduation(
    input: Observed,
    reference: Rates,
    fit_ages: Ages | None = None,
    level: Level = 0.95,
    weight: Weight | None = None,
    dispersion: Dispersion | None = "estimated",
    shift: AgeShift | None = None,
    prefer_amounts: bool = False,
) -> Result:
    """Graduate a portfolio of any size: from the reference, as far towards the deaths as these can bear.

    The prior says how far real tables depart from one another, in level and in shape. The sexes are fitted together,
    and borrow from each other where their deaths are few. `q_lower` and `q_upper` bound each age's rate, and widen
    beyond the data. Where the experience has amounts, `q_by_amounts` and its bounds are the mortality by amounts.

    Args:
        input: The experience; further dimensions are summed.
        reference: The table to start from. The result has its kind and ages: every policy year or year of birth
            gets the same ratio at an age.
        fit_ages: Use only the experience at these ages. By default, at all that the reference has.
        level: The confidence level of the bounds.
        weight: With `lives` or `amounts`, q is measured that way and no other mortality is given.
        dispersion: The variance of the deaths over that of independent ones, which several policies a person raise:
            a number, or `estimated`.
        shift: The age shift for which `reference` is the base table. The result is then a generation table.
        prefer_amounts: Without `weight`, measure q by amounts. If the experience has none, go by lives and warn.
    """
    whole, input = shifted(reference, shift), counted_once(input)
    amounts = weight_of(input, weight) == "amounts" or (prefer_amounts and not weight and has_amounts(input))
    parts = {}
    for sex in input.sexes:
        with located(f"sex {sex}"):
            parts[sex] = _Part.of(input.where(sex=sex), of_sex(whole, sex), fit_ages)
    data = [part.data for part in parts.values()]
    sexes, ages = np.repeat(np.arange(len(data)), [d.ages.size for d in data]), np.concatenate([d.ages for d in data])
    deaths, exposure = observations(*(np.concatenate([getattr(d, n) for d in data]) for n in ("deaths", "exposure")))
    standard = np.concatenate([part.hazard for part in parts.values()])
    shape = np.concatenate([part.shape() for part in parts.values()])
    used = replace(input, frame=within(input.frame, fit_ages))
    sizes = of_policies(used, dispersion)
    fit = bayes.by_lives(sexes, ages, deaths / sizes["lives"], exposure / sizes["lives"], standard, shape)

    seen, expected = exposure > 0, exposure * fit.hazard
    mean = expected[seen]
    checks = fit_verdicts(ages[seen], deaths[seen], mean, mean, fit.degrees_of_freedom, dispersion=sizes["lives"])
    checks[OWN_SHAPE.name] = _own_shape(dict(zip(parts, np.bincount(sexes, deaths), strict=True)), reference)
    columns, claimed, notes = rates(fit, level), None, []
    if amounts or (has_amounts(input) and not weight):
        need_amounts(input)
        claims = _claim_sizes(deaths, np.hstack([part.amounts() for part in parts.values()]), sizes)
        claimed = bayes.by_amounts(sexes, ages, fit, shape, *claims)
        named = {name.replace("q", "q" if amounts else "q_by_amounts"): q for name, q in rates(claimed, level).items()}
        columns, checks[SOUND_CLAIMS.name] = columns | named, sound_claims(used)
    elif not weight:
        lacking = "amount_deaths" in input.frame.columns
        text = f"'{input.name}' has {'amounts but not their squares' if lacking else 'no amounts'}, so all is by lives."
        cure = " Add amount_squared_exposure." if lacking else _BY_LIVES * prefer_amounts
        checks[SOUND_CLAIMS.name] = Verdict(not cure, text + cure)

    findings: dict[str, Any] = {
        "dispersion": sizes if claimed else sizes["lives"],
        "degrees_of_freedom": fit.degrees_of_freedom,
    }
    frames = []
    for number, (sex, part) in enumerate(parts.items()):
        own = sexes == number
        result = part.result({name: each[own] for name, each in columns.items()})
        frames.append(pl.DataFrame(result.columns).insert_column(0, pl.lit(sex).alias("sex")))
        found = {
            "deaths": deaths[own].sum(),
            "level": expected[own].sum() / (exposure @ (standard * own)),
            "ages_without_exposure": spans(ages[own & ~seen]) or "none",
        }
        if claimed:
            found["amounts_to_lives_ratio"] = exposure @ (claimed.hazard * own) / expected[own].sum()
        for name, value in found.items():
            findings.setdefault(name, {})[sex] = value
    if (left := float(used.frame["deaths"].sum() - deaths.sum())) > 1e-6 * deaths.sum():
        notes.append(f"Left out {left:,.0f} deaths at ages that '{reference.name}' does not have.")
    meta = {**result.meta, "weight": "amounts"} if amounts else result.meta
    return Result(pl.concat(frames), findings, checks, meta, notes=[*result.notes, *notes])
