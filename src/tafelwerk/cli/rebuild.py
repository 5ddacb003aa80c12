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
    from tafelwerk.store import releases
    from tafelwerk.store.warehouse import for_reading
    from tafelwerk.versions import package_version

    warehouse = for_reading(project, say)
    old = releases.release(warehouse, study, release)
    different = []
    for name, table in publishing.rebuild(warehouse, old, say).items():
        released = old.table(name).frame
        try:
            assert_frame_equal(table.frame, released, rel_tol=_NOISE, abs_tol=0)
            verdict = "identical" if table.frame.equals(released) else f"equal to within a relative {_NOISE:g}"
        except AssertionError:
            verdict = "DIFFERENT"
            different.append(name)
        print(f"{name}: {verdict} ({released.height} rows)")
    if different:
        raise TafelwerkError(
            f"Release {old.number} of '{study}' is not reproduced in {', '.join(different)}. It was made by Tafelwerk "
            f"{old.manifest['tafelwerk']}, and this is {package_version()}; its manifest lists the libraries of then."
        )
    print(f"Release {old.number} of {study} is reproduced from the archive.")
