"""The list of studies and a study's own page, as HTML in which every value is escaped."""

import functools
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jinja2

from tafelwerk.engine import status
from tafelwerk.engine.project import Project
from tafelwerk.errors import TafelwerkError
from tafelwerk.report import document, wording
from tafelwerk.startpage import addresses
from tafelwerk.startpage.causes import causes
from tafelwerk.startpage.downloads import downloads
from tafelwerk.store import approvals, releases
from tafelwerk.store.baseline import failed_checks


@dataclass(frozen=True)
class Refresh:
    """A study's last run, while it is going or if it has failed."""

    run_id: str
    failed: bool


@functools.cache
def _templates() -> jinja2.Environment:
    environment = jinja2.Environment(
        # The report's folder is there for its style sheet.
        loader=jinja2.FileSystemLoader([Path(__file__).parent, *document.__path__]),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.globals |= {
        "at": addresses,
        "causes": causes,
        "downloads": downloads,
        "failed_checks": failed_checks,
        "moment": wording.moment,
    }
    return environment


def _render(template: str, **values: Any) -> str:
    return _templates().get_template(template).render(**values)


def page(title: str, parts: Iterable[str] = (), *, note: str = "", home: bool = False) -> bytes:
    # A file's name may hold bytes that are not UTF-8.
    return _render("frame.html", title=title, parts=parts, note=note, home=home).encode(errors="replace")


def _apart(title: str, render: Callable[[], str]) -> str:
    """Whatever is wrong with one study or release, the others are shown."""
    try:
        return render()
    except Exception as error:
        known = isinstance(error, TafelwerkError | OSError)
        return _render("fault.html", title=title, fault=error if known else f"It cannot be read: {error!r}")


@dataclass(frozen=True)
class Pages:
    root: Path
    dagster: addresses.Dagster
    last_refresh: Callable[[str], Refresh | None] = lambda study: None

    def _study(self, project: Project, name: str, *, alone: bool) -> str:
        found = status.status(project, name)
        approved = None
        if found.approved:
            # The status names the damage among its problems.
            with suppress(TafelwerkError):
                approved = approvals.release_of(project.warehouse, found.approved)
        return _render(
            "study.html",
            status=found,
            approved=approved,
            dagster=self.dagster,
            refresh=self.last_refresh(name),
            has_recipe=project.recipe(name).is_file(),
            alone=alone,
        )

    def start(self) -> bytes:
        project = Project(self.root)
        parts = [
            _apart(name, functools.partial(self._study, project, name, alone=False))
            for name in status.study_names(project)
        ]
        return page(self.root.name, parts, home=True)

    def study(self, name: str) -> bytes:
        project, history = Project(self.root), []
        # The status above names any damage.
        with suppress(TafelwerkError, OSError):
            history = approvals.history(project.warehouse, name)

        def release(number: int) -> str:
            found = releases.release(project.warehouse, name, number)
            own = [each for each in history if each.release == number]
            values = {"study": name, "release": found, "own": own, "in_force": history[-1:], "dagster": self.dagster}
            return _render("release.html", **values)

        numbers = releases.numbers(project.warehouse, name)
        parts = [
            _apart(name, functools.partial(self._study, project, name, alone=True)),
            *['<h2 id="history">Releases and approvals</h2>'] * bool(numbers),
            *(_apart(f"Release {number}", functools.partial(release, number)) for number in reversed(numbers)),
        ]
        return page(name, parts)
