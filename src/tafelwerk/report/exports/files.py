"""Which files an export makes of a release, and writing them whole or not at all."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path

from tafelwerk.errors import TafelwerkError, nearest
from tafelwerk.report.exports import xtbml
from tafelwerk.report.exports.delimited import as_csv
from tafelwerk.report.exports.workbook import as_workbook
from tafelwerk.store import files
from tafelwerk.store.releases import Release
from tafelwerk.tables import TRENDS, Table

Log = Callable[[str], None]


def _chosen(release: Release, names: Sequence[str]) -> list[Table]:
    published = release.manifest["tables"]
    for name in names:
        if name not in published:
            raise TafelwerkError(f"Release {release.number} has no table '{name}'. {nearest(name, published)}")
    return [release.table(name) for name in dict.fromkeys(names or published)]


def _for_xtbml(tables: Sequence[Table], *, asked: bool, one_file: bool, log: Log) -> list[Table]:
    kinds = list(xtbml.CONTENT_TYPES)
    # A document has one content type, and a trend must not pass for rates.
    if one_file and any(table.kind in kinds and table.kind not in TRENDS for table in tables):
        kinds = [kind for kind in kinds if kind not in TRENDS]
    held = [table for table in tables if table.kind in kinds]
    for table in tables:
        if table.kind not in kinds:
            reason = (
                f"The trend '{table.name}' cannot share an XTbML file with rates. Give a folder as --out."
                if table.kind in TRENDS
                else f"XTbML cannot hold '{table.name}', which is of kind {table.kind}. Export it as xlsx or csv."
            )
            if asked or not held:
                raise TafelwerkError(reason)
            log(f"Left out: {reason}")
        elif count := xtbml.before_birth(table):
            log(f"Left out: {count} select rates of '{table.name}' that would belong to an entry age below 0.")
    return held


def exported(
    release: Release, form: str, out: Path, *, one_file: bool, names: Sequence[str], german: bool, log: Log
) -> dict[Path, bytes]:
    """The content of each file. `out` is the one file, or else a folder."""
    tables, manifest = _chosen(release, names), release.manifest
    if form == "xlsx":
        return {out if one_file else out / f"{manifest['study']}.xlsx": as_workbook(tables, manifest)}
    if form == "csv":
        groups = {out: tables} if one_file else {out / f"{table.name}.csv": [table] for table in tables}
        return {path: as_csv(group, german=german) for path, group in groups.items()}
    tables = _for_xtbml(tables, asked=bool(names), one_file=one_file, log=log)
    by_sex = {out / f"{table.name}_{sex}.xml": [table.where(sex=sex)] for table in tables for sex in table.sexes}
    return {path: xtbml.as_xtbml(group, manifest) for path, group in ({out: tables} if one_file else by_sex).items()}


def write(contents: Mapping[Path, bytes]) -> None:
    """No file is replaced before all are written."""
    if folders := [path for path in contents if path.is_dir()]:
        raise TafelwerkError(f"{folders[0]} is a folder, where a file is to be written. Choose another --out.")
    try:
        with ExitStack() as stack:
            for path, content in contents.items():
                file = stack.enter_context(files.replacing(path))
                file.write(content)
                file.flush()
    except OSError as error:
        raise TafelwerkError(
            f"{path} cannot be written: {error.strerror}. Check the folder and its free space, and close the file "
            "if another program has it open."
        ) from error
