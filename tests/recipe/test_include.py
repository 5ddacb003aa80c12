"""A recipe in several files is the recipe that one file with all their keys would be."""

import hashlib

import pytest
from small_project import RECIPE, command, current, refresh, start
from support import write_study

from tafelwerk.engine import watching
from tafelwerk.engine.derivation import Derivation
from tafelwerk.engine.project import Project
from tafelwerk.engine.status import status
from tafelwerk.errors import TafelwerkError

MAIN = '[study]\ninclude = ["side.toml"]\n' + RECIPE
SIDE = """# A side study.

[steps.loaded]
method = "add_margins"
input = "second_order"
cover = "death"
error = 0.2
publish = true

[checks.falls]
check = "monotone"
input = "loaded"
direction = "falling"

[accept]
loaded.falls = "Rates rise."
"""


def project(root, main=MAIN, side=SIDE):
    write_study(start(root), main, {"side.toml": side})
    return Project(root)


def test_the_files_give_the_tables_and_checks_of_one(tmp_path):
    def worked_out(each):
        derivation = Derivation(each, each.study("study"))
        return [(name, table.version) for name, table in derivation.published().items()], derivation.checks()

    one = project(tmp_path / "one", RECIPE + SIDE, "never [ read")
    assert worked_out(project(tmp_path / "two")) == worked_out(one)
    assert "loaded" not in Project(tmp_path / "two").study("study", {"study.include": []}).nodes


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("error = 0.2", "error = ", r"side.toml: this is not valid TOML.*line 7"),
        ("error = 0.2", "eror = 0.2", "side.toml, line 3: step 'loaded': unknown key 'eror'"),
        ('input = "loaded"', 'input = "load"', "side.toml, line 10: check 'falls': the input 'load'"),
        ("error = 0.2", 'error = 0.2\nsexes = ["u"]', "side.toml, line 3: step 'loaded': .* no rows for sex u"),
        ('"falling"\n\n[accept]\nloaded.falls = "Rates rise."', '"falling"\nblocking = true', "side.toml, line 10: "),
        ("loaded.falls", "loaded.fall", r"side.toml: \[accept\]: there is no check"),
        ("steps.loaded", "steps.first_order", "side.toml: 'first_order' is in pipelines/study/study.toml too"),
        ("steps.loaded", "steps.experience", "side.toml: 'experience' is in pipelines/study/study.toml too"),
        ("steps.loaded", "steps.Loaded", "side.toml: 'Loaded' cannot be a name"),
        ("steps.loaded", "step.loaded", "side.toml: unknown key 'step'"),
        ("[accept]", "[drift]", r"side.toml: \[drift\] is about the whole study"),
        ('["side.toml"]', '["sid.toml"]', "study.toml: .* no file sid.toml .* Did you mean 'side.toml'"),
        ('["side.toml"]', '["../side.toml"]', "study.toml: .* Name a file beside the recipe"),
        ('["side.toml"]', '["study.toml"]', "study.toml: .* twice"),
        ('["side.toml"]', '"side.toml"', "study.toml: .* include = "),
    ],
)
def test_an_error_names_the_file_that_holds_it(tmp_path, old, new, message):
    folder = project(tmp_path, MAIN.replace(old, new) if "side" in old else MAIN, SIDE.replace(old, new))
    with pytest.raises(TafelwerkError, match=f"^pipelines/study/{message}"):
        Derivation(folder, folder.study("study")).checks()


def test_an_included_file_is_watched_archived_tried_and_explained(tmp_path):
    folder = project(tmp_path)

    def signatures():
        return watching.definitions_signature(folder), watching.study_signature(folder, folder.study("study"))

    first, before = refresh(tmp_path)[0], signatures()
    assert first.read("side.toml") == SIDE.encode()
    sha256 = hashlib.sha256(SIDE.encode()).hexdigest()
    assert sha256 in (current(tmp_path) / "report.html").read_text(encoding="utf-8")
    assert f"side.toml, SHA-256 {sha256}" in command(None, "lineage", current(tmp_path) / "loaded.parquet").stdout
    assert "loaded" in command(tmp_path, "try", "study", "--set", "steps.loaded.error=0.3").stdout

    side = tmp_path / "pipelines/study/side.toml"
    side.write_text(SIDE.replace("0.2", "0.25"), encoding="utf-8")
    assert all(old != new for old, new in zip(before, signatures(), strict=True))
    assert status(folder, "study").changed == ["pipelines/study/side.toml: edited"]
    assert refresh(tmp_path)[1] == {"loaded"}
    assert "loaded: parameters" in command(tmp_path, "explain", "study").stdout
    side.unlink()
    assert "loaded: identical" in command(tmp_path, "rebuild", "study", 1).stdout
