"""Whether first order lies on the prudent side of second order."""

import polars as pl

from tafelwerk.methods.adequacy import Cover
from tafelwerk.methods.arrays import Floats
from tafelwerk.results import CheckSpec, Verdict

PRUDENT = CheckSpec("prudent", "First order lies on the prudent side of second order at every age.", blocking=True)
RIGHT_COVER = CheckSpec("right_cover", "No margin for death cover lies on a table that values annuities.")


def prudence(keys: pl.DataFrame, first: Floats, second: Floats, cover: Cover) -> Verdict:
    """The verdict of PRUDENT for rates that belong to these rows."""
    wrong = first < second if cover == "death" else first > second
    rows = keys.with_columns(first_order=first, second_order=second).filter(wrong)
    side = "below" if cover == "death" else "above"
    return Verdict(rows.is_empty(), f"{rows.height} of {keys.height} rates lie {side} second order.", rows.to_dicts())


def stated_probability(probability: float) -> str:
    """No margin gives certainty, so none is said to."""
    return "over 99.9%" if probability > 0.999 else f"{probability:.1%}"
