"""`tafelwerk export`."""

from pathlib import Path
from typing import Annotated, Literal

import typer

from tafelwerk.cli.options import ProjectFolder, StudyName, say, which_release

_FORMATS = {".xlsx": "xlsx", ".csv": "csv", ".xml": "xtbml", ".xtbml": "xtbml"}
#: Endings that promise a format which is not written.
_FOREIGN = (".xls", ".xlsm", ".ods", ".tsv", ".txt", ".json", ".parquet", ".html", ".pdf", ".zip", ".gz")


def export(
    study: StudyName,
    out: Annotated[Path, typer.Option(help="A file that ends in .xlsx, .csv or .xml, or else a folder.")],
    form: Annotated[
        Literal["xlsx", "csv", "xtbml"] | None, typer.Option("--format", help="By default, as the file's name says.")
    ] = None,
    tables: Annotated[
        list[str] | None, typer.Option("--table", metavar="NAME", help="Only this table. Repeatable.")
    ] = None,
    release: Annotated[
        str | None, typer.Option(metavar="N", help="A number, or `approved`. By default, the newest.")
    ] = None,
    german: Annotated[
        bool, typer.Option("--german", help="CSV for German Excel: semicolons and decimal commas.")
    ] = False,
    project: ProjectFolder = Path(),
) -> None:
    """Write a release's tables as an Excel workbook, as CSV or as XTbML."""
    suffix = "" if out.is_dir() else out.suffix.lower()
    named = _FORMATS.get(suffix)
    if suffix in _FOREIGN or (named and form and named != form):
        raise typer.BadParameter(f"a file named *{suffix} cannot hold {form or 'an export'}.", param_hint="--out")
    if not (chosen := form or named):
        raise typer.BadParameter("choose xlsx, csv or xtbml for a folder.", param_hint="--format")
    if german and chosen != "csv":
        raise typer.BadParameter("only CSV has a German form.", param_hint="--german")
    if any(
        out.resolve().is_relative_to((project / "warehouse" / part).resolve())
        for part in ("releases", "cache", "approved")
    ):
        raise typer.BadParameter(
            "only Tafelwerk's runs and approvals write there. Choose another folder.", param_hint="--out"
        )

    from tafelwerk.report.exports.files import exported, write
    from tafelwerk.store import approvals
    from tafelwerk.store.warehouse import for_reading

    found = approvals.chosen(for_reading(project, say), study, which_release(release))
    contents = exported(found, chosen, out, one_file=bool(named), names=tables or (), german=german, log=say)
    replaced = [path for path in contents if path.exists()]
    write(contents)
    for path in replaced:
        say(f"Replaced {path}.")
    say(f"{study}: exported release {found.number}.")
    print("\n".join(map(str, contents)))
