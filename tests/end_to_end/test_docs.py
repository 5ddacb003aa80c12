"""The manual is true: its snippets run, its links lead somewhere and its reference is current.

On each page, in a fresh folder: a block whose first line names a path is written there, and then `sh` and `python`
blocks run in order. A block that cannot run here is marked `text`.
"""

import os
import re
import runpy
import shlex
import subprocess
import sys
from pathlib import Path

import pytest
from support import ROOT
from warm import PYTHON

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(\w+) ?([^\n]*)\n(.*?)^```$", re.DOTALL | re.MULTILINE)


def blocks(page):
    return BLOCK.findall(page.read_text(encoding="utf-8"))


RUNNABLE = [page for page in PAGES if any(language in ("sh", "python") for language, _, _ in blocks(page))]


@pytest.mark.skipif(os.name != "posix", reason="the snippets are for a POSIX shell")
@pytest.mark.parametrize("page", RUNNABLE, ids=lambda page: page.name)
def test_snippets_run(page, tmp_path):
    environment = {**os.environ, "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    script = ["set -e", f'python() {{ {shlex.join(PYTHON)} "$@"; }}', 'tafelwerk() { python -m tafelwerk "$@"; }']
    for language, path, text in blocks(page):
        if path:
            script.append(f"mkdir -p \"$(dirname '{path}')\"\ncat > '{path}' <<'BLOCK'\n{text}BLOCK")
        elif language == "python":
            script.append(f"python - <<'BLOCK'\n{text}BLOCK")
        elif language == "sh":
            script.append(text)
    result = subprocess.run(["sh", "-c", "\n".join(script)], cwd=tmp_path, env=environment, capture_output=True)
    assert result.returncode == 0, result.stderr.decode()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    prose = BLOCK.sub("", page.read_text(encoding="utf-8"))
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#\s]*)#?([^)\s]*)\)", prose):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


def test_the_readme_lists_every_page():
    readme = PAGES[0].read_text(encoding="utf-8")
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in readme] == []


def test_the_reference_is_current():
    generator = runpy.run_path(str(ROOT / "docs" / "build_reference.py"))
    assert generator["PAGE"].read_text(encoding="utf-8") == generator["text"](), "run docs/build_reference.py"
