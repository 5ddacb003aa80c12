"""Studies that cannot be meant, though each record may be sound."""

from collections.abc import Sequence

from tafelwerk.delivery import DeliveryError
from tafelwerk.errors import TafelwerkError
from tafelwerk.policies.checks import columns, counts
from tafelwerk.policies.options import PolicyOptions
from tafelwerk.policies.parts import Loaded, Part
from tafelwerk.policies.tally import Tally, listing
from tafelwerk.policies.workspace import Workspace
from tafelwerk.readers.vocabulary import PERSON_WORDS, fold


def refuse_empty_files(files: Sequence[Loaded], tallies: Sequence[Tally]) -> None:
    """A query may leave nothing of a file, so long as it leaves something."""
    if not any(tally.records for tally in tallies) and (rows := sum(file.rows_read for file in files)):
        raise TafelwerkError(f"The query of `prepare` leaves none of the {rows:,} rows. Check its conditions.")
    for file, tally in zip(files, tallies, strict=True):
        if not tally.records and not file.rows_read:
            name = file.delivery.name
            raise DeliveryError(f"There is no record in {name}, only a header. Export it again, or remove it.", name)


def agree(files: Sequence[Loaded], options: PolicyOptions, how: str, personal: bool) -> bool:
    """Whether there are amounts. Refuses files that cannot be combined."""
    cures = {
        "amount": "Add or map the column, or ignore amounts with --no-amounts (recipe: amounts = false).",
        "policy_id": "Add or map the column: without it a policy in two files would count twice.",
    }
    for role, cure in cures.items():
        having = [file.delivery.name for file in files if role in file.columns]
        lacking = [file.delivery.name for file in files if role not in file.columns]
        if having and lacking:
            raise DeliveryError(f"{lacking[0]} has no column for {role}, but {having[0]} has. {cure}", lacking[0])
    if mixed := [file.delivery.name for file in files if file.ageless != files[0].ageless]:
        raise DeliveryError(
            f"Of {files[0].delivery.name} and {mixed[0]}, one has dates and the other only ages. Study them apart.",
            mixed[0],
        )
    if how == "latest" and len(files) > 1 and "policy_id" not in files[0].columns:
        raise TafelwerkError(
            "Combining by `latest` needs a column for policy_id, to tell which records replace which. "
            f"{files[0].delivery.name} has: {', '.join(files[0].headers)}. "
            'Name the right one with --map policy_id=COLUMN (recipe: columns.policy_id = "COLUMN").'
        )
    for file in files:
        identifying = {file.columns.get(role) for role in ("policy_id", "birth_date")}
        all_shown = set(file.person) <= set(map(file.columns.get, options.dimensions))
        identifying |= {header for header in file.person if all_shown or fold(header) in PERSON_WORDS}
        for name in options.dimensions:
            if not personal and file.columns[name] in identifying:
                raise TafelwerkError(f"`by` cannot hold {name}: a study's tables must not identify anyone.")
    return options.amounts and "amount" in files[0].columns


def refuse_undated_exits(
    files: Sequence[Loaded], tallies: Sequence[Tally], options: PolicyOptions, latest: int
) -> None:
    """A few lapses without a date are a gap in the data, and all of them are a column that is missing."""
    anywhere = counts.never_dated(Tally.of(tallies), options, latest)
    for file, tally in zip(files, tallies, strict=True):
        found = counts.never_dated(tally, options, latest)
        if found := {s: n for s, n in found.items() if n >= (3 if s in anywhere else counts.TELLING_DEATHS)}:
            name, dates = file.delivery.name, " or ".join(map(repr, file.exit_columns)) or "any column"
            hint = columns.other_lapse_date(file) or "Name the column of their dates with --map lapse_date=COLUMN."
            raise DeliveryError(
                f"In {name}, no record with the status {listing(found)} has a date of exit in {dates}, "
                f"so all would count as in force. {hint} If the status means no exit, say so with --in-force VALUE "
                "(recipe: in_force).",
                name,
            )


def refuse_the_empty(
    workspace: Workspace, files: Sequence[Loaded], parts: Sequence[Part], records: Tally, delivered: Tally
) -> None:
    """A study without lives, or a code that matches nothing, is a mistake and not a result.

    `records` counts those that stand, and `delivered` also those that later files replaced.
    """
    options = workspace.options
    where = files[0].delivery.name if len(files) == 1 else f"the {len(files)} files"
    culprit = files[0].delivery.name if len(files) == 1 else ""

    def refuse(message: str) -> TafelwerkError:
        return DeliveryError(message, culprit) if culprit else TafelwerkError(message)

    if not records.sound.records:
        raise refuse(f"There is no sound record in {where}.")
    if not records.sound.observed:
        [(first, last)] = workspace.rows(
            workspace.sql("checks.extent", records=workspace.union(p.relation for p in parts))
        )
        raise refuse(
            f"No record in {where} lies in the study period {options.start} to {options.end}. "
            f"The records run from {first} {f'to {last}' if last else 'on'}. Check the period and the date format."
        )
    # A code that only replaced records have is no mistake, so long as some death stands.
    statuses = (delivered if records.reported.records else records).by("status")
    # With dates of death, a status need not say it.
    by_date = bool(options.claims) or any("death_date" in file.columns for file in files)
    if by_date and not records.reported.records:
        raise refuse(f"There is no death in {where}. Check the column of the dates of death.")
    unstated = by_date and options.death == PolicyOptions.model_fields["death"].default
    for codes, found, what, cure in (
        (
            () if unstated or options.claims else options.death,
            statuses,
            "record has the status",
            "--death VALUE (recipe: death)",
        ),
        (options.causes, records.dead.by("cause"), "death has the cause", "--cause (recipe: causes)"),
        (
            options.exclude_causes,
            records.dead.by("cause"),
            "death has the cause",
            "--exclude-cause (recipe: exclude_causes)",
        ),
    ):
        if unmatched := [code for code in codes if code.lower() not in {value.lower() for value in found}]:
            raise refuse(
                f"In {where}, no {what} '{unmatched[0]}'. The values found are: {listing(found)}. "
                f"Name the right ones with {cure}."
            )
        # Codes of digits or signs, such as 1 and -1, differ by design.
        words = {fold(code): code for code in codes if any(map(str.isalpha, code))}
        for value in found:
            if fold(value) in words and value.lower() not in map(str.lower, codes):
                raise refuse(
                    f"In {where}, a {what} '{value}' ({found[value]:,} in all), "
                    f"which is almost '{words[fold(value)]}'. "
                    f"Mend it, or name it too with {cure}."
                )
