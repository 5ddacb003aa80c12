"""Numbers with a decimal point or comma, and marks between thousands."""

import decimal
import math
import re
from collections.abc import Iterable, Mapping, Set
from dataclasses import dataclass

from tafelwerk.errors import TafelwerkError
from tafelwerk.readers.options import setting

#: Marks that can only stand between thousands.
GROUPING = " '\u2019\xa0\u202f\u2009"
OTHER = {".": ",", ",": "."}
MARK_NAMES = {".": "point", ",": "comma"}
POWERS = {"per_mille": -3, "per_cent": -2, "per_10000": -4, "per_100000": -5, "plain": 0}
_SIGNS = {"\u2030": -3, "%": -2}


def pattern(mark: str) -> str:
    """A number with this decimal mark, as a regular expression for Python and for DuckDB."""
    grouped = "|".join(f"[1-9][0-9]{{0,2}}(?:[{group}][0-9]{{3}})+" for group in (OTHER[mark], GROUPING))
    return f"[-+]?(?:(?:{grouped})(?:[{mark}][0-9]*)?|(?:[0-9]+[{mark}]?[0-9]*|[{mark}][0-9]+)(?:[eE][-+]?[0-9]+)?)"


_VALID = {mark: re.compile(pattern(mark)).fullmatch for mark in ".,"}
_SHAPE = str.maketrans("123456789", "000000000")
_SIMPLE = re.compile(r"[0-9]{1,30}(?:\.[0-9]{1,30})?").fullmatch
_PLAIN = {mark: str.maketrans({mark: ".", OTHER[mark]: None} | dict.fromkeys(GROUPING)) for mark in ".,"}


def _bare(text: str) -> str:
    return text.rstrip("%\u2030" + GROUPING).replace("\u2212", "-") if len(text) < 100 else ""


def own_power(text: str) -> int | None:
    """The power of ten of a per cent or per mille sign in the cell."""
    return _SIGNS.get(text[-1:])


def parse(text: str, mark: str) -> float | None:
    """The number, without any per cent sign; None if the text is none."""
    if mark == "." and _SIMPLE(text):
        return float(text)
    bare = _bare(text)
    number = float(bare.translate(_PLAIN[mark])) if _VALID[mark](bare) else math.nan
    return number if math.isfinite(number) else None


def scaled(number: float, power: int) -> float:
    """In decimal arithmetic, so that 2.3859 per mille is the same float as 0.0023859."""
    return float(decimal.Decimal(repr(number)).scaleb(power)) if power else number


@dataclass(frozen=True)
class Evidence:
    """What a column's texts say about the decimal mark."""

    #: For each mark, a text that can only be read with it.
    proofs: Mapping[str, str]
    #: A text such as 1.234, which reads differently with either.
    doubtful: str | None
    #: Whole numbers below 1000 beside doubtful ones only: how counts with thousands marks look.
    like_counts: bool
    all_numbers: bool

    def marks(self, *, trusted: bool) -> set[str]:
        """The marks that it proves for the whole file. In a column of unknown meaning, 1.5 may be a code."""
        return {
            mark
            for mark, text in self.proofs.items()
            if self.all_numbers and (trusted or re.search(r"^-?0[.,]\d\d|[.,]\d{4}|[.,]\d{3}[.,]", text))
        }


def examine(texts: Iterable[str]) -> Evidence:
    proofs: dict[str, str] = {}
    doubtful, small, large, all_numbers = None, False, False, True
    # One text of each shape is enough; only a leading zero matters among the digits.
    shapes: dict[tuple[str, str], str] = {}
    for text in texts:
        shapes.setdefault((text[:2], text.translate(_SHAPE)), text)
    for text in shapes.values():
        bare = _bare(text)
        marks = [mark for mark in ".," if _VALID[mark](bare)]
        if not marks:
            all_numbers = False
        elif len(marks) == 1:
            proofs.setdefault(marks[0], text)
        elif "." in bare or "," in bare:
            doubtful = doubtful or text
        else:
            small, large = small or (len(bare) <= 3 and bare != "0"), large or len(bare) > 3
    return Evidence(proofs, doubtful, small and not large, all_numbers)


def decimal_mark(column: Evidence, proven: Set[str], *, commas_delimit: bool) -> str | None:
    """The mark that the column proves, or else the file's other columns; None if it stays open and matters."""
    if column.proofs:
        return next(iter(column.proofs))
    if not column.doubtful:
        return "."
    if len(proven) == 1:
        return min(proven)
    # Whoever separates cells by commas writes a decimal point.
    return "." if commas_delimit and not proven and "." in column.doubtful and not column.like_counts else None


def ambiguous(place: str, text: str) -> TafelwerkError:
    mark = "." if "." in text else ","
    return TafelwerkError(
        f"{place}: '{text}' is ambiguous, since its {MARK_NAMES[mark]} could be a decimal mark or stand between "
        f"thousands, and no other value settles it. Set {setting('decimal', '.')} or {setting('decimal', ',')}."
    )


def mixed(place: str, column: Evidence) -> TafelwerkError:
    return TafelwerkError(
        f"{place} mixes decimal points and commas: '{column.proofs['.']}' and '{column.proofs[',']}'. "
        "Write all numbers one way."
    )
