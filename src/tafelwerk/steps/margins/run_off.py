"""Whether a first-order reserve covers all that a portfolio of annuities will pay, and the margin for that."""

import re
from typing import Annotated, Any

import polars as pl
import scipy

from tafelwerk.errors import TafelwerkError
from tafelwerk.methods.annuities import Timing
from tafelwerk.methods.arrays import scaled
from tafelwerk.methods.run_off import Spread
from tafelwerk.results import CheckSpec, Result, Verdict
from tafelwerk.steps.margins.longevity import Annuities, Longevity, MissingYears
from tafelwerk.tables import Table
from tafelwerk.toolkit.declarations import Input, method, values_annuities
from tafelwerk.toolkit.dispersion import Dispersion
from tafelwerk.toolkit.parameters import Experience, Frequency, Interest, Level, Rates, TrendRisk, Year
from tafelwerk.toolkit.prudence import stated_probability
from tafelwerk.toolkit.trends import risk_of

COVERS = CheckSpec("covers_run_off", "The first-order reserve covers the payments with the wanted probability.")
BORNE_OUT = CheckSpec("borne_out", "The observed deaths are not clearly fewer than the best estimate expects.")
AS_VALUED = CheckSpec("yearly_for_life", "Nothing in the records says that annuities end early or are not yearly.")
_NOT_YEARLY = re.compile(r"month|monat|mtl|mensuel|quarter|quartal|viertelj|trimestr|week", re.IGNORECASE)
#: Of the lives. A few very old ones may reach a contract's nominal end.
_MOST_LEAVING = 0.05
InForce = Annotated[Table, Input("portfolio")]
_KEYS = {"level": "estimated_from", "trend": "trend_risk"}


def _sum(spreads: dict[str, Spread], *names: str) -> Spread:
    return sum((spread for name, spread in spreads.items() if name in names or not names), Spread(0.0))


def _as_valued(portfolio: Table, lives: float) -> dict[str, Verdict]:
    """Only a portfolio that comes from records can tell."""
    if "leaving" not in portfolio.meta:
        return {}
    leaving, header = portfolio.meta["leaving"], portfolio.meta["amount_header"]
    doubts = {
        f"{leaving:,} annuities are due to end within 25 years, but all {lives:,.0f} are valued for life. Leave "
        "temporary ones out with `prepare`, or blank an end that is only nominal.": leaving > _MOST_LEAVING * lives,
        f"The amounts come from '{header}', but are valued as those of a whole year. Multiply them out with "
        "`prepare`, under another name.": _NOT_YEARLY.search(header),
    }
    said = " ".join(text for text, holds in doubts.items() if holds)
    return {AS_VALUED.name: Verdict(not said, said or "The amounts are valued as yearly annuities for life.")}


@values_annuities
@method(
    "values",
    per_sex=False,
    checks=[COVERS, BORNE_OUT, AS_VALUED],
    formula="probability = P(present value of all payments <= first-order reserve)",
)
def run_off(
    input: Rates,
    second_order: Rates,
    portfolio: InForce,
    interest: Interest,
    estimated_from: Experience | None = None,
    trend_risk: TrendRisk | None = None,
    level: Level = 0.95,
    year: Year | None = None,
    timing: Timing = "advance",
    frequency: Frequency = 1,
    missing_years: MissingYears = "fail",
    dispersion: Dispersion | None = None,
) -> Result:
    """The reserve of annuities in payment, and the probability that it covers their payments until the last death.

    There is a row for each `risk` alone: `chance` in who dies when, the error of the `level`, and that of the
    `trend`. The row `estimate` has the last two together, so its bounds are those of the second-order reserve. The row
    `all` has the three. `required_reserve` is the reserve that reaches the wanted level.

    Args:
        input: The first-order table.
        second_order: The best estimate, with its selection and its trend.
        portfolio: The annuitants by exact age, with the sums of their yearly annuities as `amount` and of the
            squares as `amount_squared`. Without amounts, each gets 1 a year.
        interest: The yearly rate.
        estimated_from: The experience that the best estimate was graduated from. It gives the error of the level.
        trend_risk: A step of `trend_risk`.
        level: The wanted probability, and the confidence level of the bounds.
        year: The calendar year in which the lives have their ages. By default, the portfolio's own.
        timing: Paid in `advance` or in `arrears`.
        frequency: Payments a year.
        missing_years: Whether a life born before a table's first year of birth is an error, or takes its rates.
        dispersion: The variance of the deaths over that of independent ones: a number, or `estimated`.
    """
    book = Annuities.of(portfolio, [input, second_order], year, interest, timing, frequency, missing_years)
    found = Longevity.of(book, second_order, estimated_from, trend_risk, dispersion)
    first, best, alone = book.reserve(book.rates(input)), found.reserve, found.spreads
    spreads = {**alone, **({"estimate": _sum(alone, "level", "trend")} if len(alone) > 1 else {}), "all": _sum(alone)}
    rows: list[dict[str, Any]] = [
        {
            "risk": name,
            "first_order_reserve": first,
            "reserve": best,
            "reserve_lower": best + spread.quantile((1 - level) / 2),
            "reserve_upper": best + spread.quantile((1 + level) / 2),
            "standard_deviation": spread.deviation,
            "required_reserve": best + spread.quantile(level),
            "probability": spread.probability(first - best),
        }
        for name, spread in spreads.items()
    ]
    reached, required = rows[-1]["probability"], rows[-1]["required_reserve"]
    parts = ", ".join(f"{name} {spread.deviation / best:.1%}" for name, spread in alone.items())
    message = (
        f"The first-order reserve of {first:,.0f} lies {abs(first / best - 1):.1%} "
        f"{'above' if first >= best else 'below'} the best estimate, and covers the payments with a probability of "
        f"{stated_probability(reached)}; {100 * level:g}% takes {required / best - 1:.1%}. "
        f"Standard deviations: {parts}."
    )
    for name in (name for name in _KEYS if name not in alone):
        message += f" The {name} is taken as known, since `{_KEYS[name]}` is not given."
    if trend_risk:
        error = max(risk_of(trend_risk, sex)[0] for sex in set(book.column("sex")))
        message += f" This holds if the trend is right to within a standard error of {100 * error:.2g} points a year."
    covered = reached >= level - 1e-9
    findings = {
        **book.findings,
        "first_order_reserve": first,
        "second_order_reserve": best,
        "reserve_margin": first / best - 1,
        "probability": {row["risk"]: row["probability"] for row in rows},
    }
    checks = {COVERS.name: Verdict(covered, message + " Raise the margins." * (not covered))}
    checks |= _as_valued(portfolio, book.findings["lives"])
    checks |= {BORNE_OUT.name: found.borne_out} if found.borne_out else {}
    return Result(pl.DataFrame(rows), findings, checks, keys=("risk",), notes=book.notes)


@values_annuities
@method(
    "margin",
    per_sex=False,
    checks=[BORNE_OUT],
    formula="the least s with P(present value of all payments <= reserve under q (1 - s)) >= level",
)
def run_off_margin(
    input: Rates,
    portfolio: InForce,
    interest: Interest,
    second_order: Rates | None = None,
    estimated_from: Experience | None = None,
    trend_risk: TrendRisk | None = None,
    level: Level = 0.95,
    year: Year | None = None,
    timing: Timing = "advance",
    frequency: Frequency = 1,
    missing_years: MissingYears = "fail",
    dispersion: Dispersion | None = None,
) -> Result:
    """The margin with which a reserve covers a portfolio's run-off, for `add_margins`. See `run_off`.

    Args:
        input: The table that the margin is to go on.
        portfolio: The annuitants, as for `run_off`.
        interest: The yearly rate.
        second_order: The best estimate, if that is not `input` but has selection, say. The margin makes up the gap.
        estimated_from: The experience that the best estimate was graduated from. It gives the error of the level.
        trend_risk: A step of `trend_risk`, if the margin is to cover the trend too.
        level: The probability that the reserve suffices.
        year: The calendar year in which the lives have their ages. By default, the portfolio's own.
        timing: Paid in `advance` or in `arrears`.
        frequency: Payments a year.
        missing_years: Whether a life born before a table's first year of birth is an error, or takes its rates.
        dispersion: The variance of the deaths over that of independent ones: a number, or `estimated`.
    """
    best = second_order or input
    book = Annuities.of(portfolio, [input, best], year, interest, timing, frequency, missing_years)
    found, q = Longevity.of(book, best, estimated_from, trend_risk, dispersion), book.rates(input)
    required = found.reserve + _sum(found.spreads).quantile(level)

    def short(margin: float) -> float:
        return required - book.reserve(scaled(q, 1 - margin))

    if short(1) > 0:
        raise TafelwerkError(f"no margin on '{input.name}' reaches {100 * level:g}%. Lower `level`.")
    margin = scipy.optimize.brentq(short, 0, 1, xtol=1e-12) if short(0) > 0 else 0.0
    return Result(
        input.frame.select("sex", "age").unique(maintain_order=True).with_columns(margin=margin),
        {**book.findings, "margin": margin, "risks": list(found.spreads), "required_reserve": required},
        {BORNE_OUT.name: found.borne_out} if found.borne_out else {},
        meta={"cover": "survival"},
        notes=book.notes,
    )
