"""The kinds of table that flow through a study, and the table itself."""

from __future__ import annotations

import functools
import hashlib
import html
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import polars as pl
from numpy.typing import ArrayLike, NDArray

from tafelwerk.errors import TafelwerkError, nearest, spans
from tafelwerk.versions import digest

if TYPE_CHECKING:
    from matplotlib.figure import Figure

SEXES = ("m", "f", "u")
OLDEST_AGE = 130

#: Columns of experience that add up. Any other column is a dimension, unless the table lists its keys.
MEASURES = (
    "days",
    "exposure",
    "initial_exposure",
    "deaths",
    "amount_exposure",
    "amount_initial_exposure",
    "amount_deaths",
    "amount_squared_exposure",
    "amount_squared_initial_exposure",
    "amount_squared_deaths",
)
#: Where rows hold groups of ages: how many from `age` on, and whether all from there on.
AGE_GROUPS = ("age_width", "open_age")
SEX_NAMES = {"m": "Men", "f": "Women", "u": "Unisex"}


@dataclass(frozen=True)
class Kind:
    """What a kind of table must hold. It may hold further columns."""

    description: str
    keys: tuple[str, ...]
    values: tuple[str, ...]
    #: The key that runs without gaps within each combination of the other keys.
    gapless: str | None = None


KINDS = {
    "experience": Kind("Exposure and deaths, by any further dimensions", ("sex", "age"), ("exposure", "deaths")),
    "stocks": Kind("Lives at each year's end and deaths in the year", ("sex", "age", "year"), ("lives", "deaths")),
    "crude": Kind("Observed rates with their initial exposure", ("sex", "age"), ("exposure", "deaths", "q")),
    "period": Kind("A period table", ("sex", "age"), ("q",), "age"),
    "generation": Kind("A generation table", ("sex", "birth_year", "age"), ("q",), "age"),
    "select": Kind("A select and ultimate table by attained age", ("sex", "policy_year", "age"), ("q",), "age"),
    "trend": Kind("Yearly improvement: q(x, t+1) = q(x, t) exp(-F)", ("sex", "age"), ("F",), "age"),
    "trend_by_year": Kind(
        "Improvement by age and year: q(x, t+1) = q(x, t) exp(-F(x, t))", ("sex", "year", "age"), ("F",), "age"
    ),
    "margin": Kind("A safety margin as a share of q", ("sex", "age"), ("margin",), "age"),
    "age_shift": Kind("Years to add to the age, by year of birth", ("sex", "birth_year"), ("shift",), "birth_year"),
    "population": Kind("A series with any of q, m, deaths, exposure, population", ("sex", "year", "age"), ()),
    "portfolio": Kind("Lives by age, as a model portfolio or as weights", ("sex", "age"), ("lives",)),
    "values": Kind("Any other figures, such as premiums or ratios", (), ()),
}
TRENDS = ("trend", "trend_by_year")


@dataclass(frozen=True, eq=False)
class Table:
    """A tidy frame of one kind, sorted by its keys.

    `meta` holds what the columns cannot say: `exposure` (central or initial), `age_basis`, `year`, and under
    `per` the keys that are classes.
    """

    kind: str
    frame: pl.DataFrame
    keys: tuple[str, ...] = ()
    meta: Mapping[str, Any] = field(default_factory=dict)
    name: str = "table"

    def __post_init__(self) -> None:
        if self.kind not in KINDS:
            raise TafelwerkError(f"'{self.kind}' is no kind of table. {nearest(self.kind, KINDS)}")
        kind, columns = KINDS[self.kind], self.frame.columns
        keys = tuple(dict.fromkeys(kind.keys + tuple(self.keys)))
        if self.kind == "experience" and not self.keys:
            keys += tuple(c for c in columns if c not in keys and c not in MEASURES)
        if missing := [c for c in keys + kind.values if c not in columns]:
            raise TafelwerkError(
                f"'{self.name}' lacks {', '.join(missing)}, which a table of kind {self.kind} needs. "
                f"It has: {', '.join(columns)}."
            )
        object.__setattr__(self, "keys", keys)
        if keys:
            # By index, since Polars reads a name such as `^a.*$` as a pattern.
            order = [pl.nth(columns.index(key)) for key in keys]
            object.__setattr__(self, "frame", self.frame.sort(order, maintain_order=True, nulls_last=True))

    @functools.cached_property
    def version(self) -> str:
        """A hash of the content, down to the last digit."""
        content = hashlib.sha256(self.frame.write_csv().encode()).hexdigest()
        return digest([self.kind, self.keys, dict(self.meta), content])

    @property
    def sexes(self) -> list[str]:
        """The sexes present, in the order m, f, u. A table without the column counts as unisex."""
        if "sex" not in self.frame.columns:
            return ["u"]
        present = set(self.frame["sex"].unique())
        return [sex for sex in SEXES if sex in present]

    @property
    def ages(self) -> NDArray[np.int64]:
        """The distinct ages, ascending."""
        return self.frame["age"].unique().sort().to_numpy().astype(np.int64)

    def where(self, **values: object) -> Table:
        """The rows with these values, such as `where(sex="m", birth_year=1955)`."""
        return replace(self, frame=self.frame.filter(pl.col(c) == pl.lit(v) for c, v in values.items()))

    def at(self, ages: ArrayLike, column: str = "q") -> NDArray[np.float64]:
        """A column's values at these ages. Each age must have exactly one row."""
        if column not in self.frame.columns:
            raise TafelwerkError(f"'{self.name}' has no column '{column}'. {nearest(column, self.frame.columns)}")
        known = self.frame.filter(self.frame[column].is_not_null())
        if known["age"].is_duplicated().any():
            others = [key for key in self.keys if key != "age" and known[key].n_unique() > 1]
            raise TafelwerkError(
                f"'{self.name}' has several rows per age. Choose one {' and '.join(others) or 'row'} with `where`"
                + (" on its source, or name that in the step's `per`." if {*others} - {*KINDS[self.kind].keys} else ".")
            )
        by_age = dict(zip(known["age"], known[column], strict=True))
        wanted = np.asarray(ages)
        if missing := set(wanted.ravel().tolist()) - by_age.keys():
            raise TafelwerkError(
                f"'{self.name}' has no {column} at age {spans(missing)}; it covers {spans(by_age) or 'no age'}. "
                "Narrow the ages or extend the table."
            )
        return np.array([by_age[age] for age in wanted.ravel().tolist()], dtype=np.float64).reshape(wanted.shape)

    def plot(self) -> Figure:
        """A matplotlib figure of the table, as the report draws it. Its `savefig` writes a file."""
        from tafelwerk.report.charts import drawing, plots

        figure: Figure = drawing.for_notebook(plots.table_chart(self))
        return figure

    def _repr_html_(self) -> str:
        facts = [f"by {', '.join(self.keys)}"] * bool(self.keys) + [
            f"{key} {value}" for key, value in self.meta.items()
        ]
        about = html.escape("; ".join([f"kind {self.kind}", *facts]))
        return f"<p><b>{html.escape(self.name)}</b>: {about}</p>{self.frame._repr_html_()}"
