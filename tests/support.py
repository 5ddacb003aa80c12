"""Helpers that several test modules share."""

import os
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parent.parent
#: Third-party files, which the project may not hold. docs/architecture.md lists them.
PUBLIC = Path(os.environ.get("TAFELWERK_PUBLIC_DATA", ROOT.parent / "shared" / "public")).resolve()


def tafelwerk(*arguments, cwd=None, env=None, timeout=600):
    """Run the command line as a user does."""
    return subprocess.run(
        [sys.executable, "-m", "tafelwerk", *map(str, arguments)],
        cwd=cwd,
        env={**os.environ, **(env or {})},
        capture_output=True,
        encoding="utf-8",
        timeout=timeout,
    )
