"""Keep the start page, the Dagster UI and its daemon running for a project, and in step with its recipes."""

import json
import os
import re
import signal
import socket
import subprocess
import sys
import threading
import time
import urllib.request
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path

from tafelwerk.engine import watching
from tafelwerk.engine.project import Project
from tafelwerk.errors import TafelwerkError
from tafelwerk.startpage import server as start_page
from tafelwerk.startpage.addresses import HOST, LOCATION, START_PAGE, Dagster
from tafelwerk.startpage.pages import Pages
from tafelwerk.store.warehouse import locked

from .history import open_instance
from .launch import dagster_home
from .mirror import Mirror

#: What an op has logged. Its name holds the study's.
_RUN_LINE = re.compile(
    r" - (?P<level>INFO|WARNING|ERROR) - \w+ - [0-9a-f-]{36} - "
    r"(derive_(?P<derived>\w+)|invalid_(?P<invalid>\w+)__recipe|(?P<study>\w+)__(approve|try)) - (?!op ')(?P<text>.*)"
)
_LEVELS = {"INFO": "", "WARNING": "Warning: ", "ERROR": "Error: "}
#: How many ports after Dagster's the start page tries.
_PORTS = 20
#: `dagster dev`, which also stops when its standard input closes: then this process is gone, however it died.
_DEV = """
import os, signal, sys, threading, warnings
warnings.filterwarnings("ignore", message="(?s).*Use 'dg dev' instead")
signal.signal(signal.SIGINT, signal.default_int_handler)
parent = os.dup(0)
os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
threading.Thread(target=lambda: (os.read(parent, 1), signal.raise_signal(signal.SIGINT)), daemon=True).start()
from dagster._cli import main
main()
"""


def _graphql(port: int, query: str) -> bool:
    """Whether the UI answered."""
    request = urllib.request.Request(
        f"http://{HOST}:{port}/graphql", json.dumps({"query": query}).encode(), {"Content-Type": "application/json"}
    )
    try:
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request, timeout=120):
            return True
    except OSError:
        return False


def _start(project: Project, home: Path, port: int, site: str) -> subprocess.Popen[bytes]:
    workspace = project.warehouse / "cache" / "workspace.yaml"
    workspace.parent.mkdir(exist_ok=True)
    location = {"module_name": f"{__package__}.definitions", "location_name": LOCATION}
    workspace.write_text(json.dumps({"load_from": [{"python_module": location}]}), encoding="utf-8")
    options = ["--workspace", str(workspace), "--host", HOST, "--port", str(port), "--log-level", "warning"]
    return subprocess.Popen(
        [sys.executable, "-c", _DEV, "dev", *options],
        cwd=home,
        env={**os.environ, "DAGSTER_HOME": str(home), "TAFELWERK_PROJECT": str(project.root), START_PAGE: site},
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        start_new_session=True,
    )


def _relay(output: Iterable[bytes], file: Path, log: Callable[[str], None]) -> None:
    """Show what the runs have to say, and keep the rest of Dagster's output in a file."""
    with file.open("wb", buffering=0) as kept:
        for line in output:
            if said := _RUN_LINE.search(line.decode(errors="replace")):
                study = said["derived"] or said["invalid"] or said["study"]
                log(f"{_LEVELS[said['level']]}{study}: {said['text'].strip()}")
            if b" - DEBUG - " not in line:
                # Dagster stalls if nobody reads its output, so a full disk must not end this loop.
                with suppress(OSError):
                    kept.write(line)


def _keep_dagster(project: Project, home: Path, port: int, site: str, log: Callable[[str], None]) -> None:
    for each in (signal.SIGINT, signal.SIGTERM):
        signal.signal(each, signal.default_int_handler)
    loaded, ready = watching.definitions_signature(project), False
    server = _start(project, home.resolve(), port, site)
    relay = threading.Thread(target=_relay, args=(server.stdout, home / "ui.log", log), daemon=True)
    relay.start()
    try:
        while server.poll() is None:
            time.sleep(1)
            if not ready and (ready := _graphql(port, "{ version }")):
                print(f"The UI is at http://{HOST}:{port}", flush=True)
            edited = watching.definitions_signature(project)
            if ready and edited != loaded and _graphql(port, "mutation { reloadWorkspace { __typename } }"):
                log("A recipe or method has changed; the assets were reloaded.")
                loaded = edited
        raise TafelwerkError(f"Dagster has stopped. Its reasons are in {home / 'ui.log'}.")
    except KeyboardInterrupt:
        log("Stopping the UI.")
    finally:
        if server.stdin:
            server.stdin.close()
        server.wait()


def serve(project: Project, port: int, log: Callable[[str], None], page_port: int | None = None) -> None:
    """Run until interrupted. Without a port of its own, the start page takes the next free one after Dagster's."""
    studies = ", ".join(project.studies)
    with socket.socket() as probe:
        if probe.connect_ex((HOST, port)) == 0:
            raise TafelwerkError(f"Port {port} is in use. Stop what runs there, or choose another with --port.")
    following = range(port + 1, min(port + _PORTS, 65535) + 1) or [port - 1]
    with start_page.listen([page_port] if page_port else following) as listener:
        site = f"http://{HOST}:{listener.getsockname()[1]}"
        print(f"The start page is at {site}", flush=True)
        log(f"Starting Dagster for {studies}.")
        with locked(project.warehouse, log):
            home = dagster_home(project)
        with open_instance(home) as instance:
            mirror, stop = Mirror(project.root, instance, log), threading.Event()
            pages = Pages(project.root, Dagster(f"http://{HOST}:{port}"), mirror.last_refresh)
            watcher = threading.Thread(target=mirror.watch, args=(stop,), daemon=True)
            with start_page.serving(pages, listener):
                watcher.start()
                try:
                    _keep_dagster(project, home, port, site, log)
                finally:
                    stop.set()
                    watcher.join(5)
