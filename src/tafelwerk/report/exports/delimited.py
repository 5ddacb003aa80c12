"""Published tables as CSV."""

import csv
import io
from collections.abc import Sequence

import numpy as np

from tafelwerk.errors import TafelwerkError
from tafelwerk.policies.rejects import spreadsheet_safe
from tafelwerk.tables import Table


def as_csv(tables: Sequence[Table], *, german: bool = False) -> bytes:
    """One table, or several of one shape with their names in a first column. Numbers keep every digit."""
    first, several = tables[0], len(tables) > 1
    for table in tables[1:]:
        if (table.kind, table.frame.columns) != (first.kind, first.frame.columns) or "table" in first.frame.columns:
            raise TafelwerkError(
                f"The tables '{first.name}' and '{table.name}' do not fit into one CSV file. "
                "Give a folder as --out, or choose one with --table."
            )

    def cell(value: object) -> object:
        if isinstance(value, float):
            text = np.format_float_positional(value, trim="0")
            return text.replace(".", ",") if german else text
        if isinstance(value, bool):
            return "true" if value else "false"
        return value if value is None or isinstance(value, int) else spreadsheet_safe(str(value))

    text = io.StringIO()
    # With this line end the writer quotes a cell that holds either of its characters.
    writer = csv.writer(text, delimiter=";" if german else ",", lineterminator="\r\n")
    writer.writerow(map(cell, ["table"] * several + first.frame.columns))
    for table in tables:
        writer.writerows(map(cell, (table.name,) * several + row) for row in table.frame.iter_rows())
    # Excel takes a file without the byte order mark for cp1252.
    return text.getvalue().encode("utf-8-sig" if german else "utf-8")
