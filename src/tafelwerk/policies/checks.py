"""The checks that come with experience from policy records."""

from collections import Counter
from collections.abc import Sequence

from tafelwerk.policies.tally import Tally, listing
from tafelwerk.results import CheckSpec, Verdict

MOST_REJECTED = 0.01
#: Where the other files lead one to expect this many deaths, none at all is no accident.
TELLING_DEATHS = 10

CHECKS = (
    CheckSpec("rejects", f"At most {MOST_REJECTED:.0%} of the records, and of the deaths, were left out as bad."),
    CheckSpec(
        "exits_dated", "No status that usually comes with an exit date lacks one, which would count as in force."
    ),
    CheckSpec("deaths_in_every_file", "No file of some size lacks deaths, as one with other status codes would."),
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
        [{"status": status, "records": count} for status, count in doubtful.items()],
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
