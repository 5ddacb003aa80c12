"""Whether the claims that count are deaths, and those left out are none."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence

from tafelwerk.delivery import DeliveryError
from tafelwerk.policies import statuses
from tafelwerk.policies.options import Job
from tafelwerk.policies.parts import Loaded
from tafelwerk.policies.tally import listing, showable
from tafelwerk.results import CheckSpec, Verdict

CHECKS = (CheckSpec("claims_are_deaths", "The claims that count are deaths, and those left out are none."),)


def refuse_mixed(file: Loaded, counting: Mapping[str, int], job: Job) -> None:
    """Where no status is one of `death`, all rows count. That needs them to be of one kind."""
    named = {status.lower() for status in counting} <= {code.lower() for code in job.death}
    alike = len(counting) == 1 or all(map(statuses.is_death, counting))
    if not named and (not alike or any(map(statuses.is_other_claim, counting))):
        name, header = file.delivery.name, file.columns["status"]
        raise DeliveryError(
            f"In {name}, no claim has the status '{job.death[0]}'. The values in '{header}' are: "
            f"{listing(dict(counting))}. Name each that means a death with --death VALUE (recipe: death).",
            name,
        )


def claims_are_deaths(files: Sequence[Loaded], others: Counter[str], unseen_exits: int, job: Job) -> Verdict:
    """`others` are the rows left out, by status. `unseen_exits` of them end a policy that the records keep in force."""
    sentences = [
        f"In {file.delivery.name}, all claims count as deaths, though '{header}' has the value '{n['other']}'. Make it "
        f'their status with --map-claims status="{header}" (recipe: claims_columns).'
        for file in files
        for header, n in file.spares.items()
    ]
    meant = {code.lower() for code in job.in_force}
    doubtful = {s: n for s, n in others.most_common() if not statuses.is_other_claim(s) and s.lower() not in meant}
    if doubtful:
        sentences.append(
            f"These claims count as no death: {listing(doubtful)}. If they are deaths, add them with --death "
            "(recipe: death). If not, name them with --in-force VALUE (recipe: in_force)."
        )
    if unseen_exits:
        sentences.append(
            f"{unseen_exits:,} claims tell of a lapse or an expiry, but the records keep their policies in force. "
            "Only deaths are taken from the claims, so add these exits to the records."
        )
    if not sentences:
        return Verdict(True, f"{others.total():,} claims are of another kind than death, and are left out.")
    return Verdict(False, " ".join(sentences), [{"status": s, "claims": n} for s, n in showable(doubtful).items()])
