"""`tafelwerk rebuild`."""

from pathlib import Path
from typing import Annotated

import typer

from tafelwerk.cli.options import ProjectFolder, StudyName, say
from tafelwerk.errors import TafelwerkError

#: Another processor or numpy may move the last bits of an unrounded rate, and a fit's optimiser a few more.
_NOISE = 1e-9


def rebuild(
    study: StudyName,
    release: Annotated[int | None, typer.Argument(help="The release's number. By default, the newest.")] = None,
    project: ProjectFolder = Path(),
) -> None:
    """Derive a release again from its archived recipe and inputs, and confirm that its tables are the same."""
    from polars.testing import assert_frame_equal

    from tafelwerk.engine import publishing
    from tafelwerk.engine.corrections import corrected
    from tafelwerk.store import releases
    from tafelwerk.store.warehouse import for_reading
    from tafelwerk.toolkit.groups import without_open
    from tafelwerk.versions import package_version

    warehouse = for_reading(project, say)
    old = releases.release(warehouse, study, release)
    different: list[str] = []
    notes: dict[str, list[str]] = {}
    try:
        tables = publishing.rebuild(warehouse, old, say, notes)
    except TafelwerkError as error:
        if faults := corrected(old.manifest, [str(error)]):
            error.args = (f"{error}\nRelease {old.number} of '{study}' is not reproduced. {_explained(faults)}",)
        raise
    for name, table in tables.items():
        released = old.table(name).frame
        # Earlier versions left out a source's open age group.
        frame = (table if "open_age" in released.columns else without_open(table)[0]).frame
        try:
            assert_frame_equal(frame, released, rel_tol=_NOISE, abs_tol=0)
            verdict = "identical" if frame.equals(released) else f"equal to within a relative {_NOISE:g}"
        except AssertionError:
            verdict = "DIFFERENT"
            different.append(name)
        print(f"{name}: {verdict} ({released.height} rows)")
    if different:
        faults_of = {name: corrected(old.manifest, notes[name]) for name in different}
        reasons = []
        if explained := [name for name in different if faults_of[name]]:
            faults = list(dict.fromkeys(fault for name in explained for fault in faults_of[name]))
            reasons.append(_explained(faults, f" in {', '.join(explained)}"))
        if explained != different:
            reasons.append(
                f"It was made by Tafelwerk {old.manifest['tafelwerk']}, and this is {package_version()}; its manifest "
                "lists the libraries of then."
            )
        raise TafelwerkError(
            f"Release {old.number} of '{study}' is not reproduced in {', '.join(different)}. {' '.join(reasons)}"
        )
    print(f"Release {old.number} of {study} is reproduced from the archive.")


def _explained(faults: list[str], where: str = "") -> str:
    return (
        f"A corrected fault explains the difference{where}: when the release was made, {'; '.join(faults)}. "
        "Run the study again for a corrected release."
    )
