"""Whether the lives in force at the study's end can be the whole portfolio."""

import datetime

from tafelwerk.results import CheckSpec, Verdict

WHOLE_PORTFOLIO = CheckSpec("whole_portfolio", "No policies drop out merely because their records end.")
#: Even if all contracts end on one day of the year, few portfolios lose this share on it.
_MOST_ENDING, _FEW = 0.2, 20
CENSORED = (
    "If that is only where observation ends, leave their exit blank, with `prepare` if need be, "
    "or set `end` a day earlier."
)


def whole_portfolio(lives: float, ending: int, earlier: list[str], end: datetime.date) -> Verdict:
    if earlier:
        return Verdict(
            False,
            f"{earlier[0]}{f' and {len(earlier) - 1} more' * (len(earlier) > 1)} had policies in force on a day of "
            f"extract before {end}. They are not in the portfolio. Deliver a later extract, or set an earlier `end`.",
        )
    if ending >= max(_FEW, _MOST_ENDING * (lives + ending)):
        return Verdict(False, f"{ending:,} records end on {end} without a death, and are left out. {CENSORED}")
    return Verdict(True, f"{lives:,.0f} lives are in force after {end}.")
