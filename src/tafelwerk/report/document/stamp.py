"""A copy of a release's report that shows its approval."""

from collections.abc import Mapping, Sequence
from typing import Any

from tafelwerk.report import wording
from tafelwerk.report.document.templates import template
from tafelwerk.store.approvals import Approval
from tafelwerk.store.releases import MANIFEST, REPORT, Release
from tafelwerk.versions import sha256_of


def stamped(release: Release, facts: Mapping[str, Any], earlier: Sequence[Approval]) -> bytes:
    """The stored report with one block added. Nothing is derived again, so it shows what the approver saw."""
    block = template("approval.html").render(
        **facts,
        release=release.number,
        earlier=earlier,
        when=wording.moment,
        manifest_sha256=sha256_of(release.folder / MANIFEST),
    )
    head, main, rest = release.read(REPORT).partition(b"<main>")
    return head + main + block.encode() + rest
