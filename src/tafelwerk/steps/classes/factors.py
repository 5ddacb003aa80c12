"""Risk factors, each estimated with age and the others held equal."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Annotated, Any

import numpy as np
import polars as pl

from tafelwerk.errors import TafelwerkError, located, spans
from tafelwerk.methods.arrays import Floats, hazard_of, two_sided
from tafelwerk.methods.poisson import Fit, likelihood_ratio, maximise
from tafelwerk.results import Result, Verdict
from tafelwerk.steps.classes import misfit, terms
from tafelwerk.steps.classes.terms import PER_UNIT, REFERENCE, AgeCurve, Dimension
from tafelwerk.tables import SEX_NAMES, Table
from tafelwerk.toolkit.amounts import SOUND_CLAIMS
from tafelwerk.toolkit.cells import as_experience, central
from tafelwerk.toolkit.declarations import Input, method, refuse_if
from tafelwerk.toolkit.dispersion import Dispersion, dispersions
from tafelwerk.toolkit.parameters import AgeShift, Level, Rates, Weight, Where
from tafelwerk.toolkit.rates import assumptions, dimensions, look_up, shifted
from tafelwerk.toolkit.references import shifts_a_base_table
from tafelwerk.toolkit.sexes import counted_once
from tafelwerk.toolkit.weights import equivalent, weighed
from tafelwerk.toolkit.years import MIDDLE, middle_year

_FIGURES = ("number", "factor", "factor_lower", "factor_upper", "one_way", "exposure", "deaths", "p_value")
_SCHEMA = pl.Schema({"sex": pl.String, "term": pl.String, "level": pl.String} | dict.fromkeys(_FIGURES, pl.Float64))


def _offset(cells: pl.DataFrame, reference: Table | None, year: float | None) -> Floats:
    """The exposure, or the deaths that the reference expects."""
    if not reference:
        return cells["exposure"].to_numpy()
    q = look_up(reference, cells, year)
    if unusable := spans(cells["age"].filter((q == 0) | (q == 1))):
        raise TafelwerkError(f"'{reference.name}' has q = 0 or 1 at age {unusable}. Narrow the ages with `where.age`.")
    return np.asarray(cells["exposure"].to_numpy() * hazard_of(q))


def _bounded(effect: Floats, error: Floats, level: float) -> dict[str, Floats]:
    reach = two_sided(level) * error
    if (np.abs(effect) + reach > 700).any():
        raise TafelwerkError("the data leave a factor all but undetermined.")
    return {"factor": np.exp(effect), "factor_lower": np.exp(effect - reach), "factor_upper": np.exp(effect + reach)}


def _base_rows(fit: Fit, age: Dimension, reference: Table | None, level: float) -> Iterator[dict[str, Any]]:
    """The mortality of the base levels. The first of the rows holds the model's constant."""
    if reference:
        overall = fit.effect(age, np.zeros((1, age.basis.shape[1])), constant=True)
        figures = _bounded(*overall, level) if not age.basis.size else {"factor": [1.0]}
        yield {"term": REFERENCE, "level": [terms.reference_label(reference)], **figures}
    if age.basis.size or not reference:
        figures = _bounded(*fit.effect(age, age.basis, constant=True), level)
        yield {"term": "age", "level": age.labels, "number": age.numbers, **figures}


def _term_rows(
    fit: Fit, term: Dimension, deaths: Floats, actual: pl.DataFrame, by_age: Floats, level: float
) -> dict[str, Any]:
    """`by_age` is what a model of age alone expects, against which a one-way study would hold the deaths."""
    one_way = maximise([term], deaths, by_age)
    linear = term.origin is not None
    rows, codes = (np.ones((1, 1)), 0 * term.codes) if linear else (term.basis, term.codes)
    return {
        "term": term.name,
        "level": [PER_UNIT] if linear else term.labels,
        "number": [term.origin] if linear else term.numbers,
        **_bounded(*fit.effect(term, rows), level),
        "one_way": np.exp(one_way.effect(term, rows)[0]),
        **{name: np.bincount(codes, actual[name]) for name in ("exposure", "deaths")},
    }


def _model(
    cells: pl.DataFrame,
    actual: pl.DataFrame,
    risks: Sequence[Dimension],
    curve: AgeCurve | None,
    offset: Floats,
    reference: Table | None,
    level: float,
) -> Result:
    deaths = cells["deaths"].to_numpy()
    age = terms.age_term(cells, curve, risks, offset)
    try:
        fit, by_age = maximise([age, *risks], deaths, offset), maximise([age], deaths, offset).expected
        parts, tests = list(_base_rows(fit, age, reference, level)), []
        for term in risks:
            reduced = maximise([each for each in fit.terms if each is not term], deaths, offset)
            statistic, freedom, p_value = likelihood_ratio(fit, reduced)
            parts.append(_term_rows(fit, term, deaths, actual, by_age, level) | {"p_value": p_value})
            tests.append(
                {"term": term.name, "chi_square": statistic, "degrees_of_freedom": freedom, "p_value": p_value}
            )
    except TafelwerkError as error:
        raise TafelwerkError(
            f"{error} There are {actual['deaths'].sum():,.0f} deaths. Take a term out of the model, or give a "
            "`reference` in place of the `age_curve`."
        ) from None
    rows = [row for part in parts for row in pl.DataFrame(part).to_dicts()]
    findings = {"deaths": actual["deaths"].sum(), "age_parameters": 1 + age.basis.shape[1], "tests": tests}
    return Result(pl.DataFrame(rows, _SCHEMA), findings, misfit.verdicts([age, *risks], deaths, fit.expected))


def _joined(models: dict[str, Result], name: str) -> Verdict:
    found = sorted(((sex, model.checks[name]) for sex, model in models.items()), key=lambda each: each[1].passed)
    if len(found) == 1:
        return found[0][1]
    message = " ".join(f"{SEX_NAMES[sex]}: {verdict.message}" for sex, verdict in found)
    return Verdict(found[0][1].passed, message, [{"sex": sex, **row} for sex, each in found for row in each.offending])


@shifts_a_base_table
@refuse_if(lambda factors, linear: not factors and not linear, "name a dimension in `factors` or `linear`.")
@refuse_if(
    lambda factors, linear: len({*factors, *linear}) < len(factors) + len(linear),
    "a dimension stands twice in `factors` and `linear`. Name each once.",
)
@refuse_if(
    lambda factors, linear: "age" in (*factors, *linear),
    "age is the model's base, and no factor. Take it out, and choose its form with `age_curve`.",
)
@refuse_if(
    lambda factors, linear: {REFERENCE, "q"} & {*factors, *linear},
    "a dimension named 'reference' or 'q' has the name of a result. Rename that column.",
)
@refuse_if(
    lambda factors, linear, base: set(base or ()) - {*factors, *linear},
    "`base` names a dimension that is neither in `factors` nor in `linear`. Add it there, or take it out.",
)
@refuse_if(
    lambda factors, by_sex: by_sex and "sex" in factors,
    "with `by_sex`, each sex has a model of its own. Take sex out of `factors`.",
)
@method(
    "values",
    per_sex=False,
    checks=(*misfit.MODEL_CHECKS, SOUND_CLAIMS),
    formula="deaths ~ Poisson(central exposure * base(age) * factor 1 * factor 2 * ...)",
)
def risk_factors(
    input: Annotated[Table, Input("experience", "population")],
    factors: Sequence[str] = (),
    linear: Sequence[str] = (),
    base: dict[str, str | float] | None = None,
    age_curve: AgeCurve | None = None,
    reference: Rates | None = None,
    where: Where | None = None,
    by_sex: bool = False,
    level: Level = 0.95,
    shift: AgeShift | None = None,
    weight: Weight = "lives",
    dispersion: Dispersion | None = None,
) -> Result:
    """Factors on the force of mortality from a Poisson model, each with age and all others held equal.

    A row has a level's factor with its bounds, the `one_way` ratio that allows for age alone, and the p-value of the
    term's likelihood ratio test. The rows of the terms `age` and `reference` hold the mortality of the base levels.
    `class_tables` makes rates of the result.

    Args:
        input: The experience, or a series with deaths and exposure. Dimensions outside the model are summed.
        factors: The dimensions that get a factor for each level, such as `["sex", "smoker"]`.
        linear: The numbers that get one factor for each unit, such as `["year"]`.
        base: Where a factor is 1, such as `base.smoker = "no"` or `base.year = 2020`. By default, at the level with
            the most deaths, and at a number's mean.
        age_curve: `smooth` is a natural spline in ln mortality, `gompertz` a straight line, and `each_age` a factor
            for each age. By default `smooth`, or none with a `reference`, whose shape a curve would correct.
        reference: A table that gives the shape by sex and age.
        where: Keep only rows with this value, these texts or this range of numbers, such as `where.age = [20, 65]`.
        by_sex: Give each sex a model of its own, in place of one for all.
        level: The confidence level of the bounds.
        shift: The age shift for which `reference` is the base table.
        weight: Measure mortality by `lives` or by `amounts`. The columns of exposure and deaths stay by lives.
        dispersion: The variance of the deaths over that of independent ones: a number, or `estimated`.
    """
    names, base = [*factors, *linear], base or {}
    experience, notes = as_experience(input)
    experience = terms.without_blanks(experience, names, where or {})
    if not experience.frame["deaths"].sum() or not experience.frame["exposure"].sum():
        raise TafelwerkError(f"'{input.name}' has no deaths or no exposure here. Widen `where`, or use more data.")
    experience = experience if by_sex else counted_once(experience)
    meta: dict[str, Any] = {}
    if "year" in experience.keys and (MIDDLE in input.meta or "year" not in input.meta or "year" in (where or {})):
        meta = {"year": middle_year(experience), MIDDLE: True}
        if "year" in linear and meta["year"]:
            base = {"year": meta["year"], **base}
    if reference:
        reference = shifted(reference, shift)
        names += dimensions(reference, experience)
        notes += assumptions(reference, experience)
    elif not by_sex and "sex" not in factors and experience.sexes[1:]:
        notes.append("The sexes are taken together, so a class's mix of them counts as its risk. Add sex to `factors`.")

    size = dispersions(experience, dispersion)[weight]
    models, every = {}, central(equivalent(experience, weight, size, factors), tuple(names))
    lives, keys = central(experience, tuple(names)), [key for key in every.columns if key in experience.keys]
    for sex in experience.sexes if by_sex or not experience.sexes[1:] else ["u"]:
        with located(f"sex {sex}" * by_sex):
            cells = every.filter(pl.col("sex") == sex) if by_sex else every
            if not cells["deaths"].sum() or not cells["exposure"].sum():
                raise TafelwerkError("there are no deaths or no exposure. Leave this sex out with `sexes`.")
            risks = [terms.categorical(cells, name, base.get(name)) for name in factors]
            risks += [terms.straight(cells, name, base.get(name)) for name in linear]
            offset = _offset(cells, reference, experience.meta.get("year"))
            actual = cells[:, keys].join(lives, keys, nulls_equal=True, maintain_order="left")
            model = _model(
                cells, actual, risks, age_curve or (None if reference else "smooth"), offset, reference, level
            )
            models[sex] = replace(model, columns=pl.DataFrame(model.columns).with_columns(sex=pl.lit(sex)))
    result = Result(
        pl.concat(pl.DataFrame(model.columns) for model in models.values()),
        {sex: model.findings for sex, model in models.items()} if by_sex else model.findings,
        {spec.name: _joined(models, spec.name) for spec in misfit.MODEL_CHECKS},
        meta,
        ("sex", "term", "number", "level"),
        notes,
    )
    return weighed(result, experience, weight, size if dispersion else None)
