"""All that the start page hands out of a release. A name from a URL is looked up here, and never becomes a path."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from tafelwerk.recipe.study import NAME
from tafelwerk.report.exports import xtbml
from tafelwerk.report.exports.files import exported
from tafelwerk.startpage.addresses import WORKBOOK
from tafelwerk.store import approvals
from tafelwerk.store.approvals import Approval
from tafelwerk.store.releases import MANIFEST, REPORT, Release

_XLSX = "application/vnd.openxmlformats-officedocument.spreadsheetml.sheet"


@dataclass(frozen=True)
class Download:
    label: str
    media_type: str
    content: Callable[[], bytes]
    #: The table that it holds, unless it is about the whole release.
    table: str = ""


def downloads(release: Release, approval: Approval | None = None) -> dict[str, Download]:
    """By file name. With an approval, the report and the workbook show it. Each is verified when it is read."""

    def export(form: str, *names: str, german: bool = False) -> bytes:
        files = exported(release, form, Path(), one_file=True, names=names, german=german, log=lambda line: None)
        return files[Path()]

    report = partial(approvals.report_of, approval) if approval else partial(release.read, REPORT)
    found = {
        REPORT: Download("Report", "text/html", report),
        WORKBOOK: Download("Workbook", _XLSX, partial(export, "xlsx")),
        MANIFEST: Download("Manifest", "application/json", (release.folder / MANIFEST).read_bytes),
    }
    for name, about in release.manifest["tables"].items():
        if not NAME.fullmatch(name):
            continue
        forms = [
            ("csv", "CSV", "text/csv", partial(export, "csv", name)),
            ("de.csv", "CSV for German Excel", "text/csv", partial(export, "csv", name, german=True)),
            ("parquet", "Parquet", "application/vnd.apache.parquet", partial(release.read, f"{name}.parquet")),
        ]
        if about["kind"] in xtbml.CONTENT_TYPES:
            forms.append(("xml", "XTbML", "application/xml", partial(export, "xtbml", name)))
        found |= {f"{name}.{ending}": Download(label, media, read, name) for ending, label, media, read in forms}
    return found
