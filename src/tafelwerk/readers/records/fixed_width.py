"""Text whose cells stand in columns below a header, with spaces between them."""

import itertools
import re
import statistics
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

from tafelwerk.errors import TafelwerkError
from tafelwerk.readers.files.file import File
from tafelwerk.readers.files.grid import PADDING, Row

_RULE = re.compile(r"[-=_+ ]*\n?").fullmatch


@dataclass(frozen=True)
class Layout:
    """`gaps` are the stretches between columns that are blank in every line seen."""

    header_line: int
    gaps: Sequence[tuple[int, int]]

    def split(self, lines: Iterable[str], name: str) -> Iterator[Row]:
        for number, line in enumerate(lines, 1):
            if number < self.header_line or _RULE(line) or not line.strip(PADDING):
                continue
            if _is_remark(line, self.gaps):
                yield number, [line.strip(PADDING)]
                continue
            cuts = [self._cut(line, start, end, f"{name}, line {number}") for start, end in self.gaps]
            yield number, [line[a:b].strip(PADDING) for a, b in zip([0, *cuts], [*cuts, None], strict=True)]

    @staticmethod
    def _cut(line: str, start: int, end: int, place: str) -> int:
        """A longer value may reach into the gap from either side."""
        gap = line[start:end].rstrip("\n").ljust(end - start)
        if gap.isspace():
            return start
        if " " not in gap:
            raise TafelwerkError(
                f"{place} does not keep to the columns of fixed width, at character {start + 1}. "
                "Align it, or export the file with a delimiter."
            )
        return start + max(re.finditer(" +", gap), key=lambda run: len(run[0])).start()


def _is_remark(line: str, gaps: Sequence[tuple[int, int]]) -> bool:
    """A short line of running text, such as `(60 rows affected)`."""
    text = line.strip()
    return len(line.rstrip()) < gaps[-1][0] and "  " not in text and not re.search(r"\d{4}.*\d{4}", text)


def detect(lines: Sequence[str], delimiter: str, file: File) -> Layout | None:
    """The columns, unless a delimiter does the job."""
    if file.options.delimiter or any("\t" in line or '"' in line for line in lines):
        return None
    filled = {number: line.rstrip() for number, line in enumerate(lines, 1) if not _RULE(line)}
    if len(filled) < 2:
        return None
    usual = statistics.median(map(len, filled.values()))
    rows = {n: line for n, line in filled.items() if 2 * len(line) > usual and len(line.split()) > 2}
    first = file.options.header_row or min((n for n, line in rows.items() if "  " in line), default=0)
    header, *body = [line for number, line in rows.items() if number >= first] or [""]
    if first not in rows or not body or (delimiter != " " and delimiter in header):
        return None
    used = {position for line in body for position, character in enumerate(line) if character != " "}
    marks = "".join("x" if i in used or header[i : i + 1].strip() else " " for i in range(max(map(len, rows.values()))))
    columns: list[list[int]] = []
    for run in re.finditer("x+", marks):
        start, end = run.span()
        second_word = columns and start == columns[-1][1] + 1 and used.isdisjoint(range(start, end))
        # A header may have several words, and so may a value.
        if columns and (
            not header[start:end].strip() or (second_word and header[start - 2] != " " and "_" not in header[start:end])
        ):
            columns[-1][1] = end
        else:
            columns.append([start, end])
    gaps = [(left[1], right[0]) for left, right in itertools.pairwise(columns)]
    # Words that are separated by spaces need not stand below each other.
    ragged = len(columns) != len(header.split()) and all(len(line.split()) == len(header.split()) for line in body)
    return Layout(first, gaps) if len(gaps) > 1 and not ragged else None
