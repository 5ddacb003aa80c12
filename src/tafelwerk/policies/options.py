"""What a user can say about a study of policy records."""

import datetime
import itertools
import os
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, FiniteFloat, model_validator

from tafelwerk.readers.options import ReadOptions

#: The dimensions that Tafelwerk works out. Any other is a column of the file.
DERIVED = ("sex", "age", "year", "policy_year")
#: How a message names the option for a query.
BY_QUERY = "--prepare FILE.sql (recipe: prepare)"
_MEASURES = ("exposure", "initial_exposure", "deaths")
_RESERVED = ("days", *(prefix + name for prefix in ("", "amount_", "amount_squared_") for name in _MEASURES))


def _texts(value: Any) -> Any:
    """One value stands for a list of one, and a code may be written as a number."""
    values = value if isinstance(value, list | tuple) else [value]
    return tuple(str(v).strip() if isinstance(v, str | int | os.PathLike) else v for v in values)


def _path(value: Any) -> Any:
    return os.fspath(value) if isinstance(value, os.PathLike) else value


Combine = Literal["append", "latest", "snapshots"]
Texts = Annotated[tuple[str, ...], BeforeValidator(_texts)]


class PolicyOptions(ReadOptions):
    """Each field is a key of a recipe's source and a flag of `tafelwerk expose`."""

    start: datetime.date | None = Field(
        default=None, description="The first day of the study. Only records with ages and no dates do without."
    )
    end: datetime.date | Literal["latest"] | None = Field(
        default=None,
        description="The last day of the study, or `latest`: the last whole year that every delivery covers.",
    )
    reporting_lag: int = Field(
        default=0, ge=0, le=120, description="The months after a year's end until its deaths are taken to be reported."
    )
    late_deaths: Literal["gross_up"] | None = Field(
        default=None,
        description="`gross_up` raises each year's deaths and claims by the share that is not yet reported, which the "
        "role `report_date` tells.",
    )
    as_of: datetime.date | Literal["name"] | dict[str, datetime.date] | None = Field(
        default=None,
        description="The day of extract: one for all deliveries, one for each file name or pattern, or `name` for the "
        "day in each file's name. Default: inferred from the events.",
    )
    claims: Texts = Field(default=(), description="Files with a policy_id and a death_date for each death.")
    claims_columns: dict[str, str] = Field(default={}, description="As `columns`, for the files of `claims`.")
    prepare: Annotated[str | None, BeforeValidator(_path)] = Field(
        default=None,
        min_length=1,
        description="A file with one SELECT over the table `delivery`, which gives the records.",
    )
    ignore: Texts = Field(default=(), description="Columns that get no role and no warning.")
    in_force: Texts = Field(default=(), description="Values of `status` that mean no exit, where a check doubts it.")
    by: Texts = Field(
        default=("sex", "age"), description="The dimensions: sex, age, year, policy_year and any columns of the file."
    )
    select: int = Field(
        default=5, ge=0, le=125, description="The select period N. Policy years above it form one cell, N + 1."
    )
    bands: dict[str, tuple[FiniteFloat, ...]] = Field(
        default={}, description="For a numeric column in `by`, where each new band starts: {amount = [50000, 100000]}."
    )
    death: Texts = Field(default=("death",), description="The values of `status` that mean a death, in any case.")
    causes: Texts = Field(default=(), description="Causes of death that each get a column `deaths_<cause>`.")
    exclude_causes: Texts = Field(default=(), description="Causes whose deaths count as mere exits.")
    amounts: bool = Field(default=True, description="Whether to weight by the `amount` column too, if there is one.")
    max_amount: FiniteFloat | None = Field(
        default=None, ge=0.01, le=1e12, description="A larger amount counts as this one; with persons, a larger sum."
    )
    count: Literal["policies", "persons"] = Field(
        default="policies", description="`persons` joins a person's policies into one life with their summed amount."
    )
    person: Texts = Field(
        default=(), description="The roles or columns that together tell a person. Default: the role `person_id`."
    )
    age_basis: Literal["last_birthday", "nearest_birthday", "calendar_year"] = Field(
        default="last_birthday", description="How age is counted; `calendar_year` is the year minus the birth year."
    )
    entry_age_basis: Literal["nearest_birthday", "last_birthday", "calendar_year"] = Field(
        default="nearest_birthday",
        description="How `entry_age` was counted, for records without a birth date. The birthday is then taken to be "
        "the day of entry, six months before it, or 1 July.",
    )
    exit_day: Literal["covered", "uncovered"] = Field(
        default="covered", description="Whether the day of an exit counts. The day of a death always does."
    )
    leap_day: Literal["february_28", "march_1"] = Field(
        default="february_28", description="Where a birthday or anniversary on 29 February falls in a common year."
    )
    death_exposure: Literal["rest_of_year", "whole_year"] = Field(
        default="rest_of_year",
        description="In initial exposure, a death adds the rest of its year of age, or counts exactly 1 in that year.",
    )
    on_bad_rows: Literal["fail", "skip"] = Field(
        default="fail", description="Whether a bad record stops the run, or is left out and reported."
    )

    @property
    def dimensions(self) -> tuple[str, ...]:
        """The dimensions that are columns of the file."""
        return tuple(name for name in self.by if name not in DERIVED)

    @property
    def portfolio_keys(self) -> tuple[str, ...]:
        """The dimensions of the lives in force, who are all of one calendar year."""
        return tuple(name for name in self.by if name.lower() not in ("year", "birth_year"))

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        days = [day for day in (self.start, self.end) if isinstance(day, datetime.date)]
        if (self.start is None) != (self.end is None):
            raise ValueError(f"The study needs `{'end' if self.start else 'start'}` too.")
        if days != sorted(days):
            raise ValueError(f"The study ends ({self.end}) before it starts ({self.start}).")
        if not all(1600 <= day.year <= 2200 for day in days):
            raise ValueError("The study must lie between the years 1600 and 2200.")
        stated = self.as_of.values() if isinstance(self.as_of, dict) else [self.as_of]
        if any(isinstance(day, datetime.date) and not 1600 <= day.year <= 2200 for day in stated):
            raise ValueError("`as_of` must lie between the years 1600 and 2200.")
        if not self.by or not self.death:
            raise ValueError(f"`{'death' if self.by else 'by'}` needs at least one value.")
        for key in ("by", "death", "causes", "exclude_causes", "claims", "ignore", "in_force", "person"):
            values = [value.lower() for value in getattr(self, key)]
            if "" in values or len(set(values)) < len(values):
                raise ValueError(f"`{key}` has an empty value, or the same value twice.")
        if self.person and self.count != "persons":
            raise ValueError('`person` has no effect without count = "persons" (--count persons).')
        if self.late_deaths and "year" not in self.by:
            raise ValueError("`late_deaths` grosses up each year's deaths by a factor of its own. Add year to `by`.")
        if self.max_amount and not self.amounts:
            raise ValueError("`max_amount` has no effect where amounts are ignored. Leave out one of the two.")
        if both := {c.lower() for c in self.causes} & {c.lower() for c in self.exclude_causes}:
            raise ValueError(f"'{min(both)}' is in both `causes` and `exclude_causes`.")
        for name in self.dimensions:
            if name.lower() in ("cause", "status"):
                raise ValueError(
                    f"`by` cannot hold {name}, which is known only once the exposure has ended. "
                    "`causes` counts deaths by cause."
                )
            if name.lower() in _RESERVED or name.lower().startswith(("deaths_", "amount_deaths_")):
                raise ValueError(f"`by` cannot hold {name}, the name of a measure. Rename that column.")
        for name, limits in self.bands.items():
            if name not in self.dimensions:
                raise ValueError(f"`bands` names {name}, which must be a column of the file that is listed in `by`.")
            if not limits or any(low >= high for low, high in itertools.pairwise(limits)):
                raise ValueError(f"The bands of {name} need one or more limits, in rising order.")
        return self


class Job(PolicyOptions):
    """The options, with all else that a task needs to know of its study."""

    combine: Combine = "append"
    #: The text of the file that `prepare` names.
    query: str | None = None

    @classmethod
    def of(cls, options: PolicyOptions, **more: Any) -> "Job":
        return cls.model_construct(**{name: getattr(options, name) for name in PolicyOptions.model_fields} | more)

    @property
    def period(self) -> tuple[datetime.date, datetime.date]:
        """The first and the last day, once the deliveries have settled them."""
        assert self.start and isinstance(self.end, datetime.date)
        return self.start, self.end
