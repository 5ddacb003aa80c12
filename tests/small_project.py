"""A small project whose experience arrives as deliveries, and ways to run and inspect it."""

import hashlib
import io
import json
from contextlib import redirect_stderr, redirect_stdout
from types import SimpleNamespace

import numpy as np
from support import write_study

from tafelwerk import TafelwerkError, read_lineage
from tafelwerk.cli import _app
from tafelwerk.engine import publishing
from tafelwerk.engine.derivation import Derivation
from tafelwerk.engine.project import Project
from tafelwerk.store.warehouse import opened

RECIPE = """
[sources.experience]
kind = "experience"
folder = "cells"
keys = ["company"]
exposure = "initial"
citation = "Simulated"

[steps.crude]
method = "crude_rates"
input = "experience"

[steps.second_order]
method = "whittaker_henderson"
input = "crude"
order = 3
smoothing = 0.5
publish = true

[steps.first_order]
method = "add_margins"
input = "second_order"
cover = "death"
error = 0.1
publish = true
"""


def cells(company, level=1.0):
    ages = np.arange(40, 71)
    deaths = np.random.default_rng(company).binomial(100_000, level * 0.002 * 1.09 ** (ages - 40))
    return "sex,age,company,exposure,deaths\n" + "".join(
        f"m,{x},c{company},100000,{d}\n" for x, d in zip(ages, deaths, strict=True)
    )


def deliver(root, name, text, folder="cells"):
    path = root / "data" / folder / name
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text, encoding="utf-8")
    return path


def start(root, recipe=RECIPE):
    write_study(root, recipe)
    deliver(root, "one.csv", cells(1))
    return root


def refresh(root, log=lambda line: None):
    """What a run does, less Dagster's records of it. Gives the release and the names that were computed."""
    project = Project(root)
    with opened(project.warehouse, log) as warehouse:
        derivation = Derivation(project, project.study("study"), warehouse, log)
        return publishing.publish(derivation, warehouse)[0], derivation.computed


def current(root):
    return root / "warehouse" / "tables" / "study"


def snapshot(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if not path.name.startswith(".")}


def assert_whole(root):
    """Each current file is exactly that of the release it names, and none is older than the manifest."""
    files = snapshot(current(root))
    manifest = json.loads(files["manifest.json"])
    assert {name for name in manifest["files"] if name.endswith((".parquet", ".html"))} <= files.keys()
    released = {int(folder.name): snapshot(folder) for folder in (root / "warehouse/releases/study").glob("[0-9]*")}
    for name, content in files.items():
        holders = [number for number, held in released.items() if held.get(name) == content]
        assert holders and holders[-1] >= manifest["release"], name
        if name.endswith(".parquet"):
            assert [read_lineage(current(root) / name)["release"]] == holders
    for held in released.values():
        for name, sha256 in json.loads(held["manifest.json"])["files"].items():
            assert hashlib.sha256(held[name]).hexdigest() == sha256
    return manifest["release"]


def command(root, *arguments):
    """A command in this process, with `exit_code`, `stdout` and `stderr` as a terminal would get them."""
    words = [*map(str, arguments), *(["--project", str(root)] if root else [])]
    done = SimpleNamespace(exit_code=0)
    with redirect_stdout(io.StringIO()) as out, redirect_stderr(io.StringIO()) as errors:
        try:
            _app(words)(words, prog_name="tafelwerk")
        except SystemExit as end:
            done.exit_code = end.code
        except TafelwerkError as error:
            done.exit_code = 1
            errors.write(f"Error: {error}")
    # Usage errors come wrapped in a box.
    done.stdout, done.stderr = out.getvalue(), " ".join(errors.getvalue().replace("│", " ").split())
    return done
