"""The checks that come with experience from policy records."""

import re
from collections import Counter
from collections.abc import Sequence

from tafelwerk.policies.options import PolicyOptions
from tafelwerk.policies.tally import Tally, listing, showable
from tafelwerk.readers.vocabulary import fold, words
from tafelwerk.results import CheckSpec, Verdict

MOST_REJECTED = 0.01
#: Where the other files lead one to expect this many deaths, none at all is no accident.
TELLING_DEATHS = 10
_DEATH_WORDS = re.compile(r"^tod|tod$|todes|death|dead|^died|deceas|storb|sterbe|^deces|^deced")

CHECKS = (
    CheckSpec("rejects", f"At most {MOST_REJECTED:.0%} of the records, and of the deaths, were left out as bad."),
    CheckSpec(
        "exits_dated", "No status that usually comes with an exit date lacks one, which would count as in force."
    ),
    CheckSpec("deaths_in_every_file", "No file of some size lacks deaths, as one with other status codes would."),
    CheckSpec("death_codes", "No status that reads like a death counts as a mere exit."),
    CheckSpec("deaths_stand", "No later file takes back a death that an earlier one reported."),
    CheckSpec("files_differ", "Files without policy numbers do not seem to hold the same policies."),
    CheckSpec("entries_spread", "Entry dates do not heap on one first day, as they do where observation began."),
)


def rejects(records: Tally, bad: Tally) -> Verdict:
    if not bad.records:
        return Verdict(True, f"All {records.records:,} records are sound.")
    lives, deaths = bad.records / records.records, bad.dead.records / records.dead.records
    return Verdict(
        max(lives, deaths) <= MOST_REJECTED,
        f"Left out as bad: {bad.records:,} of {records.records:,} records ({lives:.2%}) "
        f"and {bad.dead.records:,} of {records.dead.records:,} deaths ({deaths:.2%}).",
        [{"rule": rule, "records": count} for rule, count in bad.by("rule").items()],
    )


def exits_dated(records: Tally) -> Verdict:
    """The status with most records that lack an exit date means "in force". Any other may be a lapse without a date."""
    dated: Counter[str] = Counter()
    undated: Counter[str] = Counter()
    for kind in records.kinds:
        dated[kind.status] += kind.dated
        undated[kind.status] += kind.records - kind.dated
    others = sorted(undated, key=lambda status: (-undated[status], status))[1:]
    doubtful = {status: undated[status] for status in others if 0 < undated[status] < dated[status]}
    if not doubtful:
        return Verdict(True, "No status that usually has an exit date lacks one.")
    return Verdict(
        False,
        f"Records without an exit date count as in force, though their status usually has one: {listing(doubtful)}.",
        [{"status": status, "records": count} for status, count in showable(doubtful).items()],
    )


def death_codes(records: Tally, options: PolicyOptions) -> Verdict:
    listed = [fold(code) for code in options.death if sum(map(str.isalpha, code)) > 3]
    meant = set(map(fold, options.exclude_causes))
    doubtful = {
        status: count
        for status, count in records.alive.by("status").items()
        if fold(status) not in meant
        and (any(map(_DEATH_WORDS.search, words(status))) or any(code in fold(status) for code in listed))
    }
    if not doubtful:
        return Verdict(True, "No other status reads like a death.")
    return Verdict(
        False,
        f"These statuses read like a death, but count as none: {listing(doubtful)}. "
        "If they are deaths, add them with --death (recipe: death).",
    )


def deaths_in_every_file(names: Sequence[str], tallies: Sequence[Tally]) -> Verdict:
    with_deaths = Tally.of(tally for tally in tallies if tally.dead.records)
    share = with_deaths.dead.records / with_deaths.records
    lacking = [
        {"file": name, "records": tally.records, "statuses": listing(tally.by("status"))}
        for name, tally in zip(names, tallies, strict=True)
        if not tally.dead.records and tally.records * share >= TELLING_DEATHS
    ]
    if not lacking:
        return Verdict(True, f"Each file that would expect {TELLING_DEATHS} or more deaths has some.")
    found = "; ".join(f"{file['file']} has the statuses {file['statuses']}" for file in lacking)
    return Verdict(
        False, f"Not every file has deaths: {found}. If one of these means death, add it to `death`.", lacking
    )
