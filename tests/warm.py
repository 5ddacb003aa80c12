"""`python` for tests, without the seconds that importing the libraries takes.

`python warm.py ARGUMENTS` hands its arguments, folder, environment and streams to a server, which forks. The fork has
the libraries and the engine imported, has run nothing yet, and ends as any interpreter does. A fresh interpreter runs
instead for the first use of each command, which shows that it imports what it needs, under an environment that a
library might have read at its import, and where there is no server.

A fork takes no signal and no resource limit from its caller. Tests of those, or of imports, use `sys.executable`.
"""

import contextlib
import io
import marshal
import os
import socket
import sys

ADDRESS = "TAFELWERK_TEST_SERVER"
PYTHON = [sys.executable, "-I", "-S", __file__] if sys.platform == "linux" else [sys.executable]
LIBRARIES = """
    numpy polars pyarrow.parquet duckdb jinja2 pydantic.main pydantic.fields pydantic.types typer rich.console filelock
    scipy.special scipy.linalg scipy.optimize matplotlib.figure matplotlib.style matplotlib.backends.backend_agg
    dagster dagster._core.storage.sqlite_storage dagster._core.execution.execute_in_process sqlalchemy.dialects.sqlite
    upath.implementations.local
"""
#: How the variables begin that may differ in a fork: no library reads them at its import, or a library has set them.
HARMLESS = ("PATH", "PWD", "OLDPWD", "SHLVL", "_", "COLUMNS", "LINES", "KMP_", "PYTEST_", "TAFELWERK_")


@contextlib.contextmanager
def serving():
    """A server for this process and all that it starts. It loads the libraries when they are first needed."""
    import subprocess
    import tempfile

    with tempfile.TemporaryDirectory() as folder, socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET) as listener:
        os.environ[ADDRESS] = f"{folder}/socket"
        listener.bind(os.environ[ADDRESS])
        listener.listen()
        command = [sys.executable, __file__, "--serve", str(listener.fileno())]
        streams = {"stdin": subprocess.PIPE, "stdout": subprocess.DEVNULL, "pass_fds": [listener.fileno()]}
        with subprocess.Popen(command, start_new_session=True, **streams):
            # Should the server die, callers must find nobody listening.
            listener.close()
            yield


def _threads():
    from pathlib import Path

    names = {file.read_text() for file in Path("/proc/self/task").glob("*/comm")}
    return {name for name in names if "jemalloc" not in name}


def _load():
    for library in LIBRARIES.split():
        __import__(library)
    threads = _threads()
    __import__("tafelwerk.assets.launch")
    sys.modules["tafelwerk.recipe.registry"].built_in()
    # A fork has only one thread, and would wait for the others for ever.
    assert _threads() <= threads, "A module of Tafelwerk computes with Polars while it is imported."


def _settings(environment):
    return {name: value for name, value in environment.items() if not name.startswith(HARMLESS)}


def _serve(listener):
    """Returns only in a fork, with its request. Ends together with its forks when standard input closes."""
    import gc
    import select
    import signal

    gc.disable()
    settings, seen, forks = _settings(os.environ), {()}, {}
    while True:
        for ready in select.select([0, listener, *forks], [], [])[0]:
            if ready == 0:
                for pid, _ in forks.values():
                    os.kill(pid, signal.SIGKILL)
                os._exit(0)
            if ready in forks:
                pid, caller = forks.pop(ready)
                os.close(ready)
                with caller, contextlib.suppress(BrokenPipeError):
                    caller.send(b"%d" % os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1]))
                continue
            caller = listener.accept()[0]
            message, streams, *_ = socket.recv_fds(caller, 2**20, 3)
            arguments, folder, environment = marshal.loads(message)
            command = tuple(arguments[:3]) if arguments[0] == "-m" else ()
            if arguments[0] in ("-m", "-c", "-") and command in seen and _settings(environment) == settings:
                _load()
                gc.freeze()
                if not (pid := os.fork()):
                    for each in (listener, caller, *(other for _, other in forks.values())):
                        each.close()
                    gc.enable()
                    return arguments, folder, environment, streams
                forks[os.pidfd_open(pid)] = pid, caller
            else:
                seen.add(command)
                with caller, contextlib.suppress(BrokenPipeError):
                    caller.send(b"fresh")
            for stream in streams:
                os.close(stream)


def _become(arguments, folder, environment, streams):
    import runpy

    for number, (name, stream) in enumerate(zip(("stdin", "stdout", "stderr"), streams, strict=True)):
        os.dup2(stream, number)
        os.close(stream)
        # The server's stream objects remember what they were opened on, such as whether it can seek.
        old = getattr(sys, name)
        file = open(number, "wb" if number else "rb", 0 if number and old.write_through else -1, closefd=False)  # noqa: SIM115
        new = io.TextIOWrapper(file, old.encoding, old.errors, "\n", old.line_buffering, old.write_through)
        setattr(sys, name, new)
        setattr(sys, f"__{name}__", new)
    os.chdir(folder)
    os.environ.clear()
    os.environ.update(environment)
    sys.path[0] = folder
    if arguments[0] == "-m":
        sys.argv = arguments[1:]
        runpy.run_module(arguments[1], run_name="__main__", alter_sys=True)
    else:
        code = arguments.pop(1) if arguments[0] == "-c" else sys.stdin.read()
        sys.argv, sys.modules["__main__"] = arguments, type(sys)("__main__")
        exec(code, vars(sys.modules["__main__"]))


def _call(arguments):
    answer = b"fresh"
    if ADDRESS in os.environ:
        with socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET) as server:
            server.connect(os.environ[ADDRESS])
            socket.send_fds(server, [marshal.dumps((arguments, os.path.realpath("."), dict(os.environ)))], [0, 1, 2])
            answer = server.recv(16)
    if answer == b"fresh":
        os.execv(sys.executable, [sys.executable, *arguments])
    if (code := int(answer)) < 0:
        os.kill(os.getpid(), -code)
    sys.exit(code)


if __name__ == "__main__":
    if sys.argv[1] == "--serve":
        _become(*_serve(socket.socket(fileno=int(sys.argv[2]))))
    elif sys.argv[1] == "--load":
        _load()
    else:
        _call(sys.argv[1:])
