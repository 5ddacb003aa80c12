"""The forks that run the commands behave as an interpreter does, or else no failure of a command would show."""

import os
import subprocess
import sys

import pytest
from warm import PYTHON

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="elsewhere every command starts afresh")


def run(python, code, folder, **variables):
    options = {"cwd": folder, "env": os.environ | variables, "input": "typed", "capture_output": True, "text": True}
    done = subprocess.run([*python, "-c", code, "a b"], **options)
    return done.returncode, done.stdout, done.stderr.splitlines()[-1:]


@pytest.mark.parametrize(
    "code",
    [
        "import os, sys; print(__name__, sys.argv, os.getcwd(), os.environ['TAFELWERK_X'], input()); sys.exit(3)",
        "import atexit; atexit.register(print, 'last'); raise ValueError('wrong')",
        "import sys; print([(s.seekable(), s.isatty(), s.errors) for s in (sys.stdin, sys.stdout, sys.stderr)])",
        "import sys, polars; polars.DataFrame({'ü': [1]}).write_csv(sys.stdout)",
        "import os; os.kill(os.getpid(), 9)",
        "from tafelwerk import db; print(db._MACHINE, db._scratch.cache_info().currsize)",
    ],
)
def test_a_fork_ends_as_a_fresh_interpreter_does(tmp_path, code):
    assert run(PYTHON, code, tmp_path, TAFELWERK_X="1") == run([sys.executable], code, tmp_path, TAFELWERK_X="1")


def test_a_variable_that_a_library_may_read_gets_a_fresh_interpreter(tmp_path):
    code = "import sys; print('polars' in sys.modules)"
    assert run(PYTHON, code, tmp_path)[1] == "True\n"
    assert run(PYTHON, code, tmp_path, POLARS_MAX_THREADS="61")[1] == "False\n"
