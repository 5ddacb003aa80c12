"""Files of aggregated figures become one validated table."""

from collections.abc import Sequence

import polars as pl

from tafelwerk.delivery import Delivery, DeliveryError
from tafelwerk.errors import TafelwerkError
from tafelwerk.readers.options import setting
from tafelwerk.readers.tables.axes import FROM_ZERO
from tafelwerk.recipe.outcome import Check, Outcome, check_table, gaps
from tafelwerk.recipe.sources import Source, TableSource
from tafelwerk.recipe.study import is_judged, plain
from tafelwerk.recipe.table_rows import FILE, LINE, Rows, measures, plausible_as_read, read_rows
from tafelwerk.tables import KINDS, Table
from tafelwerk.toolkit.groups import OPEN_GROUP, without_open
from tafelwerk.toolkit.plausibility import PLAUSIBLE
from tafelwerk.toolkit.sexes import counted_once


def _refuse_repeats(frame: pl.DataFrame, keys: Sequence[str]) -> None:
    twice = frame.filter(frame[:, list(keys)].is_duplicated()) if keys else frame.slice(0, 0 if frame.height < 2 else 2)
    if twice.is_empty():
        return
    cells = twice[:, list(keys)].hash_rows() if keys else pl.Series([0, 0])
    first, second = twice.filter(cells == cells[0]).head(2).to_dicts()
    key = ", ".join(f"{name} {first[name]}" for name in keys) or "the row"
    if first[FILE] != second[FILE]:
        cure = 'Remove one, name a column that tells them apart in `keys`, or set combine = "latest"'
    elif first.get("policy_year") != second.get("policy_year"):
        cure = 'It is a select table, so set kind = "select"'
    elif first.get("birth_year") != second.get("birth_year") and "q" in first:
        cure = 'It is a generation table, so set kind = "generation"'
    elif first.get("year") != second.get("year"):
        cure = "Choose one year with `where.year`"
    else:
        cure = "Remove one, or name a column that tells them apart in `keys`"
    raise DeliveryError(
        f"{second[FILE]}, line {second[LINE]}: {key} is also in {first[FILE]}, line {first[LINE]}. {cure}.",
        second[FILE],
    )


def _refuse_gaps(table: Table, source: Source, deliveries: Sequence[Delivery]) -> None:
    cure, table = "Add it.", without_open(table)[0]
    if table.kind == "experience":
        # `tafelwerk expose`, which alone writes `days`, leaves out the cells without exposure.
        if source.parameters["missing_ages"] == "unobserved" or "days" in table.frame.columns:
            return
        steps = table.frame["age"].unique().sort().diff().drop_nulls()
        spaced = "age_width" not in table.frame.columns and len(steps) > 1 and (steps > 1).all()
        ages = pl.int_ranges("age", pl.col("age") + pl.col("age_width").fill_null(1))
        held = table.frame.with_columns(age=ages).explode("age") if "age_width" in table.frame.columns else table.frame
        table = Table("values", held.select("sex", "age").unique(), ("sex", "age"))
        cure = 'Add it, or set missing_ages = "unobserved" if nobody was observed there.'
        if spaced:
            labels = ("middle", "first") if table.ages[0] % 5 in (2, 3) else ("first", "middle")
            groups = "; ".join(f"if its {label} age names it, set {setting('age_label', label)}" for label in labels)
            cure = f"A row may hold a group of ages: {groups}. If rows hold single ages: {cure}"
    elif not KINDS[table.kind].gapless:
        return
    missing = gaps(table)
    if table.kind == "trend_by_year" and not missing:
        keys = tuple(key for key in table.keys if key != "age")
        missing = gaps(Table("values", table.frame[:, list(keys)].unique(), keys), "year")
    if missing:
        names = ", ".join(delivery.name for delivery in deliveries)
        where = ", ".join(f"{key} {value}" for key, value in missing[0].items())
        raise DeliveryError(f"{names}: there is no row for {where}. {cure}", deliveries[-1].name)


def load_tables(source: Source, deliveries: Sequence[Delivery], exposure: str | None = None) -> Outcome:
    """`exposure` is assumed where neither a file nor the source says which it is."""
    files: list[Rows] = []
    for position, delivery in enumerate(deliveries):
        spec = source.spec_at(position)
        assert isinstance(spec, TableSource)
        try:
            file = read_rows(delivery, spec, exposure)
        except TafelwerkError as error:
            raise DeliveryError(str(error), delivery.name) from None
        _refuse_repeats(file.frame, file.keys)
        facts = [(set(f.keys), [f.meta.get(key) for key in ("exposure", "age_basis")]) for f in (file, *files[:1])]
        figures = [measures(f.frame) for f in (file, *files[:1])]
        if facts[0] != facts[-1] or (source.kind == "experience" and figures[0] != figures[-1]):
            raise DeliveryError(
                f"{delivery.name} differs from {deliveries[0].name} in its columns, exposure or age basis. "
                "Bring them into one form.",
                delivery.name,
            )
        if files and (FROM_ZERO in file.notes) != (FROM_ZERO in files[0].notes):
            raise DeliveryError(
                f"only one of {deliveries[0].name} and {delivery.name} has a policy year 0. Say with "
                "`first_policy_year` how both count.",
                delivery.name,
            )
        files.append(file)

    keys = files[0].keys
    frame = pl.concat([file.frame for file in files], how="diagonal_relaxed")
    if "open_age" in frame.columns:
        frame = frame.with_columns(pl.col("open_age").fill_null(False))
    if "age_width" in frame.columns:
        closed = ~pl.col("open_age") if "open_age" in frame.columns else pl.lit(True)
        frame = frame.with_columns(age_width=pl.when(closed).then(pl.col("age_width").fill_null(1)))
    if source.spec.combine == "latest":
        frame = frame.unique(list(keys), keep="last", maintain_order=True)
    _refuse_repeats(frame, keys)
    meta = {key: value for key, value in files[0].meta.items() if all(f.meta.get(key) == value for f in files)}
    if closing := [row for file in files for row in file.meta.get(OPEN_GROUP, ())]:
        meta[OPEN_GROUP] = closing
    table = Table(source.kind, frame.drop(FILE, LINE), keys, plain(meta), source.name)
    _refuse_gaps(table, source, deliveries)
    notes = list(dict.fromkeys(note for file in files for note in file.notes))
    totals = {
        name: counted_once(table).frame[name].sum() for name in ("exposure", "deaths") if source.kind == "experience"
    }
    judged = [Check.of(source.name, PLAUSIBLE, plausible_as_read(table, notes))] if is_judged(source) else []
    return Outcome(table, plain({**totals, "notes": notes} if notes else totals), (*check_table(table), *judged))
