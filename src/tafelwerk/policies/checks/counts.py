"""The checks that need only the counts of records by rule and status."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from tafelwerk.policies import statuses
from tafelwerk.policies.options import PolicyOptions
from tafelwerk.policies.tally import Kind, Tally, listing, showable
from tafelwerk.readers.vocabulary import fold
from tafelwerk.results import CheckSpec, Verdict

MOST_REJECTED = 0.01
#: Where the other files lead one to expect this many deaths, none at all is no accident.
TELLING_DEATHS = 10

CHECKS = (
    CheckSpec("rejects", f"At most {MOST_REJECTED:.0%} of the records, and of the deaths, were left out as bad."),
    CheckSpec("exits_dated", "No status of exit lacks a date, with which its policies would count as in force."),
    CheckSpec("deaths_in_every_file", "No file of some size lacks deaths, as one with other status codes would."),
    CheckSpec("death_codes", "No status that reads like a death counts as a mere exit."),
    CheckSpec("deaths_stand", "No later file takes back a death that an earlier one reported."),
    CheckSpec("files_differ", "Files without policy numbers do not seem to hold the same policies."),
    CheckSpec("entries_spread", "Entry dates do not heap on one first day, as they do where observation began."),
    CheckSpec("statuses_fit_dates", "Policies whose status means in force have no date of lapse in the past."),
    CheckSpec("amounts_kept", "Policies that have ended keep their amount."),
)


def rejects(records: Tally, bad: Tally) -> Verdict:
    if not bad.records:
        return Verdict(True, f"All {records.records:,} records are sound.")
    lives, deaths = bad.records / records.records, bad.dead.records / max(records.dead.records, 1)
    return Verdict(
        max(lives, deaths) <= MOST_REJECTED,
        f"Left out as bad: {bad.records:,} of {records.records:,} records ({lives:.2%}) "
        f"and {bad.dead.records:,} of {records.dead.records:,} deaths ({deaths:.2%}).",
        [{"rule": rule, "records": count} for rule, count in bad.by("rule").items()],
    )


def lapse_statuses(records: Tally, options: PolicyOptions, *, expiries: bool = False) -> list[str]:
    """The statuses whose word means that the policy has ended early, or with `expiries` at all."""
    meant = {code.lower() for code in options.in_force}
    return sorted(
        status
        for status in records.alive.by("status")
        if status.lower() not in meant and (statuses.is_other_exit if expiries else statuses.is_lapse)(status)
    )


@dataclass
class _Dated:
    """A status's records with a date of exit and without. The end of a contract is one only if all have passed."""

    dated: int = 0
    undated: int = 0


def _dated(records: Tally, latest: int) -> dict[str, _Dated]:
    ahead = records.where(lambda kind: kind.scheduled and kind.last_exit > latest).by("status")
    counts: dict[str, _Dated] = {}
    living, dead = records.alive.by("status"), records.dead.by("status")
    for kind in records.sound.kinds:
        dated = 0 if kind.scheduled and kind.status in ahead else kind.dated
        each = counts.setdefault(kind.status, _Dated())
        # A date of death says nothing on whether a status that the living have too means an exit.
        if not kind.died or dead[kind.status] >= living.get(kind.status, 0):
            each.dated += dated
            each.undated += kind.records - dated
    return counts


def never_dated(records: Tally, options: PolicyOptions, latest: int) -> dict[str, int]:
    """The statuses that are certainly exits, and of whose records none has a date. `latest` is the extract's day."""
    counts = _dated(records, latest)
    scheduled = records.where(lambda kind: kind.scheduled).by("status")
    early = lapse_statuses(records.sound, options)
    return {
        status: counts[status].undated
        for status in lapse_statuses(records.sound, options, expiries=True)
        if not counts[status].dated and (status in early or status not in scheduled)
    }


def exits_dated(
    names: Sequence[str], tallies: Sequence[Tally], options: PolicyOptions, latest: int, ended: Sequence[str]
) -> Verdict:
    """One status without dates means "in force". Any other may be a lapse. `ended` are those that need no date."""
    meant = {code.lower() for code in (*options.in_force, *options.death, *ended)}
    doubtful: dict[str, int] = {}
    places = []
    # In total, and then by delivery for what the total hides.
    for name, tally in [("", Tally.of(tallies)), *zip(names, tallies, strict=True)][: 1 if len(names) == 1 else None]:
        counts = {status: n for status, n in _dated(tally, latest).items() if n.undated}
        in_force = {s for s in counts if statuses.is_in_force(s) or s.lower() in map(str.lower, options.in_force)}
        exits = lapse_statuses(tally, options, expiries=True)
        if not in_force and (others := [status for status in counts if status not in exits]):
            in_force = {min(others, key=lambda status: (-counts[status].undated, status))}
        elif "" in counts and not counts[""].dated:
            in_force.add("")
        found = {s: n.undated for s, n in counts.items() if s not in in_force and s.lower() not in meant}
        if new := {status: n for status, n in found.items() if status not in doubtful}:
            doubtful |= new
            places += [name] * bool(name)
    if not doubtful:
        return Verdict(True, "No status of exit lacks a date.")
    return Verdict(
        False,
        f"Records without a date of exit count as in force, though their status may be an exit: {listing(doubtful)}"
        f"{' in ' + places[0] if places else ''}. Add the dates, or name their column with --map lapse_date=COLUMN. "
        "If a status means no exit, say so with --in-force VALUE (recipe: in_force).",
        [{"status": status, "records": count} for status, count in showable(doubtful).items()],
    )


def death_codes(records: Tally, options: PolicyOptions) -> Verdict:
    listed = [fold(code) for code in options.death if sum(map(str.isalpha, code)) > 3]
    meant = set(map(fold, (*options.exclude_causes, *options.in_force)))
    dead = records.dead.by("status")
    doubtful = {
        status: count
        for status, count in records.where(lambda kind: not kind.died and not kind.lost).by("status").items()
        if fold(status) not in meant
        and (
            statuses.may_be_death(status)
            or any(code in fold(status) for code in listed)
            or (status and dead.get(status, 0) >= 9 * count)
        )
    }
    if not doubtful:
        return Verdict(True, "No other status reads like a death.")
    return Verdict(
        False,
        f"These statuses read like a death, but count as none: {listing(doubtful)}. "
        "If they are deaths, add them with --death (recipe: death).",
    )


def deaths_in_every_file(
    names: Sequence[str], tallies: Sequence[Tally], hazards: Callable[[], Sequence[float]], with_claims: bool
) -> Verdict:
    """`hazards` gives numbers in proportion to the deaths that each file's ages and time in the study should bring."""
    risks = [0.0] * len(names) if all(tally.dead.records for tally in tallies) else hazards()
    known = sum(risk for risk, tally in zip(risks, tallies, strict=True) if tally.dead.records)
    rate = Tally.of(tallies).dead.observed / known if known else 0
    lacking = [
        {"file": name, "records": tally.records, "statuses": listing(tally.by("status"))}
        for name, tally, risk in zip(names, tallies, risks, strict=True)
        if not tally.dead.records and risk * rate >= TELLING_DEATHS
    ]
    if not lacking:
        return Verdict(True, f"Each file that would expect {TELLING_DEATHS} or more deaths has some.")
    if with_claims:
        found = ", ".join(str(file["file"]) for file in lacking)
        return Verdict(False, f"No claim belongs to a policy of {found}. Add these claims with --claims FILE.", lacking)
    found = "; ".join(f"{file['file']} has the statuses {file['statuses']}" for file in lacking)
    return Verdict(
        False, f"Not every file has deaths: {found}. If one of these means death, add it to `death`.", lacking
    )


def amounts_kept(records: Tally) -> Verdict:
    """Some systems set the amount to 0 when a policy ends."""
    groups: dict[tuple[bool, str], list[Kind]] = {}
    for kind in records.sound.kinds:
        groups.setdefault((kind.died, kind.status), []).append(kind)
    zeros = {group: sum(kind.zeros for kind in kinds) for group, kinds in groups.items()}
    shares = {group: zeros[group] / sum(kind.records for kind in kinds) for group, kinds in groups.items()}
    usual = min((share for (died, _), share in shares.items() if not died), default=1)
    ended = [group for group, kinds in groups.items() if all(k.dated == k.records and not k.scheduled for k in kinds)]
    lost = sum(zeros[group] for group in ended if shares[group] >= 0.25 + 2 * usual)
    if lost < 3:
        return Verdict(True, "Policies that have ended keep their amount.")
    return Verdict(
        False,
        f"{lost:,} policies that have ended have the amount 0, unlike those in force, so the figures by amounts are "
        "wrong. Export the last amount before the exit, or do without: --no-amounts (recipe: amounts = false).",
        [{"records": lost}],
    )
