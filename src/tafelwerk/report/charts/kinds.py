"""The charts of each kind of table. They follow from its inputs and its findings, whichever method made it."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import polars as pl

from tafelwerk.recipe.outcome import Outcome
from tafelwerk.recipe.sources import Source
from tafelwerk.recipe.study import Step
from tafelwerk.report.charts import curves as c
from tafelwerk.report.charts.drawing import Chart, Panel, Row, Series
from tafelwerk.report.charts.forecasts import paths_chart, residual_chart
from tafelwerk.report.charts.scenarios import scenario_chart
from tafelwerk.report.charts.values import figures_chart
from tafelwerk.tables import KINDS, SEX_NAMES, Table
from tafelwerk.toolkit.amounts import has_amounts
from tafelwerk.toolkit.classes import class_keys, classes_in, further_keys, is_select_generation
from tafelwerk.toolkit.parameters import Weight
from tafelwerk.toolkit.rates import series_rates
from tafelwerk.toolkit.weights import equivalent

Q = "Probability of death q"
_SEXES = {title: sex for sex, title in SEX_NAMES.items()}


@dataclass(frozen=True)
class Subject:
    outcome: Outcome
    inputs: Sequence[Table] = ()
    #: None for a table that is shown by itself.
    node: Source | Step | None = None

    @property
    def table(self) -> Table:
        return self.outcome.table

    @property
    def parameters(self) -> Mapping[str, Any]:
        return self.node.parameters if self.node else {}

    def of_kind(self, *kinds: str) -> list[Table]:
        return [table for table in self.inputs if table.kind in kinds]

    def fact(self, name: str, title: str) -> Any:
        """A finding, or else a parameter, for one panel's sex."""
        sex, findings = _SEXES.get(title, ""), self.outcome.findings
        own = findings.get(sex)
        value = (own if isinstance(own, Mapping) else findings).get(name, self.parameters.get(name))
        return value.get(sex) if isinstance(value, Mapping) else value

    def numbers(self, name: str, title: str) -> list[float]:
        value = self.fact(name, title)
        return value if isinstance(value, list) and all(isinstance(each, int | float) for each in value) else []

    def joins(self, title: str) -> list[float]:
        segments = self.fact("segments", title)
        parts = segments[1:] if isinstance(segments, list) else []
        return [part[1] - 0.5 for part in parts if isinstance(part, list) and part[1:] and isinstance(part[1], int)]

    def experience(self) -> Table | None:
        """The observations that a step follows. Weights are none, nor are data of which it uses only a part."""
        given = self.parameters
        if given.get("where") or given.get("group") is not None or given.get("part", "all") != "all":
            return None
        uses = [use for each in self.node.uses.values() for use in each] if isinstance(self.node, Step) else []
        names = {use.name for n, use in enumerate(uses) if not n or {*use.kinds} <= {"crude", "experience"}}
        return next((table for table in self.of_kind("crude", "experience") if table.name in names), None)

    def repeats_input(self) -> bool:
        """Whether the table is its only input again, rounded, cut short or closed."""
        if len(self.inputs) != 1 or self.inputs[0].keys != self.table.keys or self.inputs[0].kind != self.table.kind:
            return False
        keys, value = list(self.table.keys), KINDS[self.table.kind].values[-1]
        before = dict(zip(self.inputs[0].frame[:, keys].rows(), self.inputs[0].frame[value], strict=True))
        old = np.array([before.get(key, np.nan) for key in self.table.frame[:, keys].rows()], float)
        new = c.floats(self.table.frame[value])
        return bool((np.isclose(new, old, rtol=0, atol=5.1e-7) | ((new == 1) & (value == "q"))).all())


def _some_of(table: Table, axis: str = "age") -> str:
    keys, combinations = c.groups(table, axis)
    what = "years of birth" if keys == ["birth_year"] else "years" if keys == ["year"] else "curves"
    return f" Shown are some of the {len(combinations):,} {what}." if len(combinations) > c.MOST_LINES else ""


def _family(table: Table, column: str, scale: float = 1) -> dict[str, Panel]:
    """The same groups in each panel, such as years of birth. Their bounds would hide one another."""
    chosen = c.chosen_groups(table, "age")
    panels = {}
    for title, part in c.by_sex(table).items():
        lines = [c.curve(c.group_label(table, g), c.rows_of(part, g), "age", column, scale) for g in chosen]
        panels[title] = Panel([replace(line, lower=None) if len(lines) > 2 else line for line in lines if line.x.size])
    return panels


def _counts(subject: Subject) -> Iterator[Chart]:
    table, rows = subject.table, []
    names = {"exposure": f"{table.meta.get('exposure', '')} exposure (years)".strip().capitalize()}
    names["lives"] = "Lives at the years' ends, summed" if table.kind == "stocks" else "Lives"
    for column in KINDS[table.kind].values:
        panels = {}
        for title, part in c.by_sex(table).items():
            x, position = np.unique(c.floats(part.frame["age"]), return_inverse=True)
            panels[title] = Panel(
                [Series("", x, np.bincount(position, c.floats(part.frame[column])).astype(float), "bars")]
            )
        rows.append(Row(names.get(column, "Deaths"), panels))
    if table.kind != "portfolio":
        yield Chart(
            "The data by age", "Summed over all dimensions but sex and age." * (len(table.keys) > 2), "Age", rows
        )
    elif table.frame["lives"].n_unique() > 1:
        yield Chart("Lives by age", "", "Age", rows)


def _bounds_note(table: Table) -> str:
    return "with their confidence bounds" if "q_lower" in table.frame.columns else "with 95 % confidence bounds"


def _crude(subject: Subject) -> Iterator[Chart]:
    panels = {}
    for title, part in c.by_sex(subject.table).items():
        own = part.frame if len(part.keys) == 2 else c.observed(part)
        if class_keys(part):
            panels[title] = Panel([replace(each, style="points") for each in c.curves(part, "age", "q")])
        elif own is not None:
            series = [c.curve("", own, "age", "q", style="observed")]
            panels[title] = Panel(series, shaded=subject.numbers("usable_ages", title)[:2])
    shaded = " The shaded ages have enough data to be graduated." * any(panel.shaded for panel in panels.values())
    bounds = " The bars are confidence bounds." * any(p.series[0].lower is not None for p in panels.values())
    yield Chart("Crude rates", (bounds + shaded).strip(), "Age", [Row(Q, panels, log=True)])


def _as_weighed(subject: Subject, data: Table, title: str) -> Table:
    """The deaths as the step counted them, so that the points and their chance are those that it fitted."""
    weight: Weight = "amounts" if subject.table.meta.get("weight") == "amounts" and has_amounts(data) else "lives"
    dispersion = subject.outcome.findings.get("dispersion") or subject.fact("dispersion", title)
    dispersion = dispersion.get(weight) if isinstance(dispersion, Mapping) else dispersion
    dispersion = dispersion if isinstance(dispersion, float) else 1.0
    return data if (weight, dispersion) == ("lives", 1) else equivalent(data, weight, dispersion)


def _graduation(subject: Subject, experience: Table) -> Iterator[Chart]:
    rates, residuals = {}, {}
    for title, part in c.by_sex(subject.table).items():
        line = c.curve(part.name, part.frame, "age", "q")
        others = [each for table in subject.of_kind("period") for each in c.beside(table, title)][:3]
        series = [line, *(c.within(c.curves(each, "age", "q", most=1)[0], line.x[0], line.x[-1]) for each in others)]
        if "q_by_amounts" in part.frame.columns:
            series.append(replace(c.curve("by amounts", part.frame, "age", "q_by_amounts"), lower=None, upper=None))
        parts = c.by_sex(experience)
        data = parts.get(title, experience if title == SEX_NAMES["u"] else None)
        if data is not None and title not in parts:
            frame = data.frame.with_columns(sex=pl.lit("u")).drop("q_lower", strict=False)
            data = replace(data, frame=frame)
        data = data and _as_weighed(subject, data, title)
        if data is not None and (crude := c.observed(data)) is not None:
            points = c.curve(f"observed ({experience.name})", crude, "age", "q", style="observed")
            series.append(c.within(points, line.x[0], line.x[-1]))
            residuals[title] = Panel(list(c.deviations(data, line)))
        rates[title] = Panel(series, marks=subject.numbers("knots", title))
    caption = (
        f"Observed rates{' by amounts' * (subject.table.meta.get('weight') == 'amounts')} {_bounds_note(experience)}."
    )
    caption += " The band is the table's own." * ("q_lower" in subject.table.frame.columns)
    caption += " Dotted verticals are knots." * any(panel.marks for panel in rates.values())
    if any(panel.series for panel in residuals.values()):
        caption += (
            " Below, z is actual less expected deaths in standard deviations, with thin ages pooled to five expected "
            "deaths: chance puts about one bar in twenty beyond 2."
        )
    rows = [Row(Q, rates, log=True), Row("Deviation z", residuals, levels=(-2, 0, 2))]
    yield Chart("The table against the observed rates", caption, "Age", rows)


def _period(subject: Subject) -> Iterator[Chart]:
    table = subject.table
    if len(c.groups(table, "age")[1]) > 1:
        yield from _several(subject)
        return
    if experience := subject.experience():
        yield from _graduation(subject, experience)
        return
    rates, ratios = {}, {}
    inputs = [] if subject.repeats_input() else subject.of_kind("period")
    for title, part in c.by_sex(table).items():
        line, fitted = c.curve(part.name, part.frame, "age", "q"), subject.numbers("fit_ages", title)[:2]
        # A tail is shown with the ages that lead up to it.
        first = min([line.x[0], *fitted]) - (0 if subject.joins(title) else 10)
        others = [c.curves(each, "age", "q", most=1)[0] for other in inputs for each in c.beside(other, title)]
        others = [each for other in others[: c.MOST_LINES] if (each := c.within(other, first, line.x[-1])).x.size]
        rates[title] = Panel([line, *others], subject.joins(title), fitted)
        if subject.joins(title):
            near = np.abs(line.x[:, np.newaxis] - subject.joins(title)).min(axis=1) < 10
            around = replace(line, y=np.where(near, line.y, np.nan))
            relative = [each for other in others for each in c.ratio(other.label, other, around)]
        else:
            labels = [line.label] if len(others) == 1 else [other.label for other in others]
            relative = [each for n, other in enumerate(others) for each in c.ratio(labels[n], line, other)]
        ratios[title] = Panel(relative, subject.joins(title), fitted)
    joined = any(panel.marks for panel in rates.values())
    if not any(np.nanmax(np.abs(each.y - 100)) > 1e-6 for panel in ratios.values() for each in panel.series):
        ratios = {}
    below = "Below, each segment's table near the joins, in per cent of the result."
    caption = "Dotted verticals are the joins. " * joined
    caption += (below if joined else "Below, the result in per cent of its input.") * bool(ratios)
    caption += " The curve was fitted to the shaded ages." * any(panel.shaded for panel in rates.values())
    rows = [
        Row(Q, rates, log=True),
        Row("Segment / result (%)" if joined else "Result / input (%)", ratios, levels=[100]),
    ]
    yield Chart("The joins" if joined else "Rates by age", caption.strip(), "Age", rows)


def _several(subject: Subject) -> Iterator[Chart]:
    """A table with several curves for each sex: a generation table, a select table or a series."""
    table = subject.table
    rates = _family(table, "q")
    rows, caption = [Row(Q, rates, log=True)], _some_of(table)
    same = [each for each in subject.of_kind(table.kind) if each.keys == table.keys and not subject.repeats_input()]
    ratios: dict[str, Panel] = {}
    chosen = c.chosen_groups(table, "age")
    for title, panel in rates.items():
        if same and (others := c.beside(same[0], title)[:1]):
            bases = {c.group_label(table, g): c.curve("", c.rows_of(others[0], g), "age", "q") for g in chosen}
            label = "Result / input (%)"
        elif table.kind == "select" and panel.series:
            base = panel.series[-1]
            bases, label = dict.fromkeys((each.label for each in panel.series), base), f"In % of {base.label}"
        else:
            continue
        ratios[title] = Panel([r for each in panel.series for r in c.ratio(each.label, each, bases[each.label])])
    if len(chosen) > 1 and ratios:
        rows.append(Row(label, ratios))
    titles = {"generation": "Rates by year of birth", "select": "Rates by policy year", "population": "Rates by year"}
    yield Chart(titles.get(table.kind, "Rates by age"), caption.strip(), "Age", rows)


def _over_time(table: Table) -> Chart:
    ages = c.spread(table.ages.tolist(), 4)
    panels = {
        title: Panel([c.curve(f"age {age}", part.where(age=age).frame, "year", "q") for age in ages])
        for title, part in c.by_sex(table).items()
    }
    caption = "The bands are the method's own bounds." * ("q_lower" in table.frame.columns)
    return Chart("Rates over time", caption, "Calendar year", [Row(Q, panels, log=True)])


def _population(subject: Subject) -> Iterator[Chart]:
    table, columns = subject.table, set(subject.table.frame.columns)
    if table.keys[3:] == ("path",) and "q" in columns and not class_keys(table):
        yield paths_chart(table, Q)
    elif columns & {"q", "m"} or columns >= {"deaths", "exposure"}:
        rates = series_rates(table)
        if rates.frame.height:
            yield from _several(replace(subject, outcome=replace(subject.outcome, table=rates), inputs=()))
        if isinstance(subject.node, Step) and rates.frame["year"].n_unique() > 2 and len(rates.keys) == 3:
            yield _over_time(rates)
            for data in subject.of_kind("population", "experience")[:1]:
                yield from residual_chart(table, data)
    elif column := next((name for name in ("population", "exposure", "deaths") if c.is_number(table, name)), None):
        rows = [Row(column.capitalize(), _family(table, column))]
        yield Chart(f"{column.capitalize()} by age", _some_of(table).strip(), "Age", rows)


def _by_age(subject: Subject) -> Iterator[Chart]:
    """A trend or a margin, with the inputs of its own kind."""
    table, value = subject.table, KINDS[subject.table.kind].values[0]
    if table.frame.select(pl.col(value).n_unique().over("sex").max()).item() == 1 and not subject.of_kind(table.kind):
        return
    if banded := c.is_number(table, "standard_error"):
        reach = 1.96 * pl.col("standard_error")
        bounds = {f"{value}_lower": pl.col(value) - reach, f"{value}_upper": pl.col(value) + reach}
        table = replace(table, frame=table.frame.with_columns(**bounds))
    panels = {}
    for title, part in c.by_sex(table).items():
        inputs = [each for other in subject.of_kind(table.kind)[:3] for each in c.beside(other, title)]
        others = [replace(c.curves(each, "age", value, 100, most=1)[0], lower=None) for each in inputs]
        panels[title] = Panel(
            [*c.curves(part, "age", value, 100, most=3), *([] if subject.repeats_input() else others)]
        )
    if table.kind == "trend":
        caption = "Above 0, mortality falls." + " The band is 1.96 standard errors to each side." * banded
        yield Chart("Trend by age", caption, "Age", [Row("Trend F (% a year)", panels, levels=[0])])
    else:
        yield Chart("Margin by age", "", "Age", [Row("Margin (% of q)", panels, levels=[0])])


def _generations(subject: Subject) -> Iterator[Chart]:
    """With select years: the ultimate rates of some cohorts, and then every policy year of the middle one."""
    table = subject.table
    starts = {title: subject.fact("changed_from", title) for title in c.by_sex(table)}
    if "scenario" in table.meta and subject.inputs and all(isinstance(year, int) for year in starts.values()):
        yield scenario_chart(table, subject.inputs, starts)
        return
    if not is_select_generation(table):
        yield from _several(subject)
        return
    years, born = (table.frame[key].unique().sort() for key in ("policy_year", "birth_year"))
    middle = born[len(born) // 2]
    ultimate, cohort = table.where(policy_year=years[-1]), table.where(birth_year=middle)
    for part, title in (
        (ultimate, "Ultimate rates by year of birth"),
        (replace(cohort, kind="select"), f"Rates by policy year, born {middle}"),
    ):
        for chart in _several(replace(subject, outcome=replace(subject.outcome, table=part), inputs=())):
            yield replace(chart, title=title)


def _trend_by_year(subject: Subject) -> Iterator[Chart]:
    table = subject.table
    ages = c.spread([age for age in table.ages.tolist() if age % 20 == 5 and 40 < age < 110] or table.ages.tolist(), 4)
    panels = {
        title: Panel(
            [
                c.curve(f"age {age}", c.rows_of(part, {**group, "age": age}), "year", "F", 100)
                for group in classes_in(part, further_keys(part))[:1]
                for age in ages
            ]
        )
        for title, part in c.by_sex(table).items()
    }
    label, caption = "Trend F (% a year)", "Above 0, mortality falls. The last year holds for all later ones."
    yield Chart("Trend over time", caption, "Calendar year", [Row(label, panels, levels=[0])])
    yield Chart("Trend by age", _some_of(table).strip(), "Age", [Row(label, _family(table, "F", 100), levels=[0])])


def _age_shift(subject: Subject) -> Iterator[Chart]:
    shifts, errors = {}, {}
    for title, part in c.by_sex(subject.table).items():
        frame = c.rows_of(part, c.chosen_groups(part, "birth_year", 1)[0])
        series = [c.curve("shift", frame, "birth_year", "shift", style="steps")]
        if c.is_number(part, "shift_exact"):
            series.append(c.curve("before rounding", frame, "birth_year", "shift_exact"))
        shifts[title] = Panel(series)
        if c.is_number(part, "annuity_error"):
            errors[title] = Panel([c.curve("", frame, "birth_year", "annuity_error", 100, "bars")])
    caption = (
        "Below, each cohort's largest error in an annuity's value against the generation table. A negative error "
        "means that the shifted table reserves too little."
    )
    rows = [Row("Shift (years)", shifts, levels=[0]), Row("Error in annuity value (%)", errors, levels=[0])]
    yield Chart("Age shift by year of birth", caption * bool(errors), "Year of birth", rows)


BY_KIND: dict[str, Callable[[Subject], Iterator[Chart]]] = {
    "experience": _counts,
    "stocks": _counts,
    "portfolio": _counts,
    "crude": _crude,
    "period": _period,
    "generation": _generations,
    "select": _several,
    "population": _population,
    "trend": _by_age,
    "trend_by_year": _trend_by_year,
    "margin": _by_age,
    "age_shift": _age_shift,
    "values": lambda subject: figures_chart(subject.table, subject.fact("sum_insured", "")),
}
