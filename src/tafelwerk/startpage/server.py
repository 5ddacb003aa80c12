"""The start page's routes, its guards and its port."""

import socket
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress

import uvicorn
from starlette.applications import Starlette
from starlette.exceptions import HTTPException
from starlette.middleware import Middleware
from starlette.middleware.trustedhost import TrustedHostMiddleware
from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import Route

from tafelwerk.engine.project import Project
from tafelwerk.engine.status import study_names
from tafelwerk.errors import TafelwerkError
from tafelwerk.startpage.addresses import HOST, NEWEST
from tafelwerk.startpage.downloads import downloads
from tafelwerk.startpage.pages import Pages, page
from tafelwerk.store import approvals, releases

_HEADERS = {
    "Content-Security-Policy": "default-src 'none'; img-src data:; style-src 'unsafe-inline'; frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "no-referrer",
    # `newest` and `approved` move.
    "Cache-Control": "no-store",
}


def _html(content: bytes, status: int = 200) -> Response:
    return Response(content, status, _HEADERS, "text/html")


def _refusal(request: Request, error: Exception) -> Response:
    if not isinstance(error, HTTPException):
        return _html(page("This cannot be shown", note=str(error)), 409)
    response = _html(page("There is no such page", note=error.detail), error.status_code)
    response.headers.update(error.headers or {})
    return response


def application(pages: Pages) -> Starlette:
    """Each part of an address must equal a name that the project lists. Routes take only GET and HEAD."""
    warehouse = Project(pages.root).warehouse

    def named_study(request: Request) -> str:
        name: str = request.path_params["study"]
        if name not in study_names(Project(pages.root)):
            raise HTTPException(404, "The project has no study of this name.")
        return name

    def file(request: Request) -> Response:
        study, which, name = named_study(request), request.path_params["release"], request.path_params["name"]
        numbers = releases.numbers(warehouse, study)
        known = {str(number): number for number in numbers} | ({NEWEST: numbers[-1]} if numbers else {})
        if approval := approvals.last(warehouse, study) if which == approvals.APPROVED else None:
            release = approvals.release_of(warehouse, approval)
        elif which in known:
            release = releases.release(warehouse, study, known[which])
            release.verify_manifest()
        else:
            lacking = "approved release" if which == approvals.APPROVED else "such release"
            raise HTTPException(404, f"The study has no {lacking}.")
        if not (download := downloads(release, approval).get(name)):
            raise HTTPException(404, "The release offers no file of this name.")
        if name == releases.REPORT:
            return _html(download.content())
        saved = f"{study}_release_{release.number}{'_approved' * bool(approval)}_{name}"
        headers = {**_HEADERS, "Content-Disposition": f'attachment; filename="{saved}"'}
        return Response(download.content(), 200, headers, download.media_type)

    return Starlette(
        routes=[
            Route("/", lambda request: _html(pages.start())),
            Route("/studies/{study}", lambda request: _html(pages.study(named_study(request)))),
            Route("/studies/{study}/{release}/{name}", file),
        ],
        # Another site could otherwise point a name of its own at this machine, and read the answers.
        middleware=[Middleware(TrustedHostMiddleware, allowed_hosts=[HOST, "localhost"], www_redirect=False)],
        exception_handlers=dict.fromkeys((HTTPException, TafelwerkError, OSError), _refusal),
    )


def listen(ports: Iterable[int]) -> socket.socket:
    """A socket on the first of these ports that is free."""
    tried = list(ports)
    for port in tried:
        with suppress(OSError):
            return socket.create_server((HOST, port))
    which = f"Port {tried[0]} is" if len(tried) == 1 else f"Ports {tried[0]} to {tried[-1]} are"
    raise TafelwerkError(f"{which} in use or not allowed. Choose another for the start page with --page-port.")


@contextmanager
def serving(pages: Pages, listener: socket.socket) -> Iterator[None]:
    """Answer on this socket, from a thread."""
    config = uvicorn.Config(
        application(pages), log_level="error", lifespan="off", ws="none", proxy_headers=False, server_header=False
    )
    server = uvicorn.Server(config)
    thread = threading.Thread(target=server.run, args=([listener],), daemon=True)
    thread.start()
    try:
        yield
    finally:
        server.should_exit = True
        thread.join(5)
