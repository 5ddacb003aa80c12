"""The start page, on a server of this test's own. Paths are sent as they are written, which a browser would not do."""

import html
import http.client
import io
import json
import re
import shutil
import socket
from contextlib import contextmanager
from pathlib import Path

import polars as pl
import pytest
from small_project import RECIPE, cells, command, deliver, refresh, start
from support import write_study

from tafelwerk import TafelwerkError
from tafelwerk.engine.approving import approve
from tafelwerk.engine.project import Project
from tafelwerk.startpage import server
from tafelwerk.startpage.addresses import Dagster
from tafelwerk.startpage.pages import Pages, Refresh

MARKUP = "<img src=x>&\"'"


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    """Release 1 is approved, and release 2 waits with a warning."""
    root = start(tmp_path_factory.mktemp("project"), f"[study]\ntitle = {json.dumps('Title ' + MARKUP)}\n{RECIPE}")
    refresh(root)
    approve(Project(root), "study", by=f"Name {MARKUP}", note=f"Note {MARKUP}")
    deliver(root, "two &amp;.csv", cells(2, level=1.4))
    refresh(root)
    return root


@pytest.fixture
def root(made, tmp_path):
    return shutil.copytree(made, tmp_path / "project")


@contextmanager
def served(root, **more):
    with server.listen([0]) as listener, server.serving(Pages(root, Dagster("/dagster"), **more), listener):
        address = listener.getsockname()
        assert address[0] == "127.0.0.1"

        def ask(path, method="GET", **headers):
            connection = http.client.HTTPConnection(*address, timeout=60)
            connection.request(method, path, headers=headers)
            response = connection.getresponse()
            response.body = response.read()
            response.text = response.body.decode(errors="replace")
            connection.close()
            return response

        yield ask


@pytest.fixture
def ask(root):
    with served(root) as asking:
        yield asking


def links(response):
    return {html.unescape(link).partition("#")[0] for link in re.findall(r'href="(/studies[^"]*)"', response.text)}


def contents(root):
    return {path: path.read_bytes() for path in root.rglob("*") if path.is_file()}


def test_every_link_answers_and_nothing_is_written(ask, root, tmp_path):
    before = contents(root)
    found = {link: ask(link) for link in links(ask("/")) | links(ask("/studies/study"))}
    assert {response.status for response in found.values()} == {200} and len(found) == 1 + 2 * (3 + 2 * 4)
    assert contents(root) == before

    folder = root / "warehouse/releases/study"
    assert found["/studies/study/2/report.html"].body == (folder / "0002/report.html").read_bytes()
    assert ask("/studies/study/newest/report.html").body == (folder / "0002/report.html").read_bytes()
    assert "Release 1 is approved" in found["/studies/study/approved/report.html"].text
    for which, number in (("approved", 1), ("2", 2)):
        stored = folder / f"000{number}/first_order.parquet"
        assert found[f"/studies/study/{which}/first_order.parquet"].body == stored.read_bytes()
        csv = found[f"/studies/study/{which}/first_order.csv"]
        assert pl.read_csv(io.BytesIO(csv.body)).equals(pl.read_parquet(stored))
        assert f"study_release_{number}_" in csv.getheader("Content-Disposition")
    command(root, "export", "study", "--table", "first_order", "--german", "--out", tmp_path / "out.csv")
    assert found["/studies/study/2/first_order.de.csv"].body == (tmp_path / "out.csv").read_bytes()


def test_names_notes_reasons_and_file_names_stay_text(ask, root):
    approve(Project(root), "study", by="Second", reasons={"release.drift": f"Reason {MARKUP}"})
    deliver(root, "new &lt;.csv", cells(3))
    text = ask("/studies/study").text
    assert "<img" not in text + ask("/").text
    for shown in (*(f"{what} {MARKUP}" for what in ("Title", "Name", "Note", "Reason")), "two &amp;.csv", "new &lt;"):
        assert shown in html.unescape(text)


def test_only_this_machines_names_and_only_reading_are_answered(ask):
    for path in ("/", "/studies/study/2/tables.xlsx"):
        for host in ("example.invalid", "127.0.0.1.example.invalid", "localhost.example.invalid:80", ""):
            refused = ask(path, Host=host)
            assert (refused.status, refused.text) == (400, "Invalid host header")
        assert [ask(path, method).status for method in ("POST", "PUT", "PATCH", "DELETE", "OPTIONS")] == [405] * 5
        assert ask(path, Host="localhost:8000").status == ask(path, "HEAD").status == 200
    assert "default-src 'none'" in ask("/").getheader("Content-Security-Policy")
    assert ask("/").getheader("Access-Control-Allow-Origin") is None


def test_no_path_leads_to_a_file_that_is_not_on_the_list(ask, root):
    (root / "warehouse/rejects/study").mkdir(parents=True, exist_ok=True)
    (root / "warehouse/rejects/study/experience.csv").write_text(cells(9))
    (root / "warehouse/releases/study/0002/stray.csv").write_text(cells(9))
    private = [*root.glob("data/*/one.csv"), *root.glob("warehouse/releases/_archive/*"), *root.glob("*/rejects/*/*")]
    assert len(private) == 4
    paths = ["/studies/study/2/stray.csv", "/studies/study/2/study.toml", "/studies/study/2/experience.csv"]
    paths += ["/studies/..", "/studies/_archive", "/studies/study/0002/report.html", "/studies/study/-1/report.html"]
    paths += ["/studies/study/3/report.html", "/studies/study/2/report.html%00", "/studies/study/approvals/0001"]
    for file in private:
        inside = file.relative_to(root).as_posix()
        paths += [f"/{inside}", f"/studies/study/2/{file.as_posix()}", f"/studies/{file.parent.name}/./{file.name}"]
        for slash in ("/", "%2F", "%252F", "%5C"):
            for dots in ("..", "%2e%2e"):
                paths.append("/studies/study/2/" + slash.join([dots] * 4 + inside.split("/")))
    assert {path: ask(path).status for path in paths} == dict.fromkeys(paths, 404)


def test_an_altered_file_is_refused_and_so_is_a_manifest_that_names_another(ask, root):
    folder = root / "warehouse/releases/study/0002"
    shutil.copy(root / "data/cells/one.csv", folder / "report.html")
    refused = ask("/studies/study/2/report.html")
    assert refused.status == 409 and "was altered" in refused.text and "was altered" in ask("/").text

    manifest = json.loads((folder / "manifest.json").read_bytes())
    manifest["files"]["report.html"] = manifest["inputs"][0]["sha256"]
    (folder / "manifest.json").write_text(json.dumps(manifest))
    assert ask("/studies/study/2/report.html").status == 409
    assert ask("/studies/study/approved/report.html").status == 200


def test_a_broken_study_leaves_the_others_on_the_page(ask, root):
    write_study(root, RECIPE.replace("smoothing", "smothing"), name="broken")
    write_study(root, RECIPE, name="No name & more")
    write_study(root, RECIPE, name="fresh")
    (root / "warehouse/releases/hollow/0001").mkdir(parents=True)
    (root / "warehouse/releases/hollow/0001/manifest.json").write_text('{"format_version": 1}')
    page = ask("/")
    for shown in (
        "Did you mean 'smoothing'",
        "cannot name a study",
        "No release yet",
        "cannot be read",
        "1 open warning",
    ):
        assert shown in html.unescape(page.text)
    assert {ask(link).status for link in links(page) if link.count("/") == 2} == {200}
    assert ask("/studies/fresh/newest/report.html").status == ask("/studies/fresh/approved/report.html").status == 404


def test_a_failed_refresh_links_to_its_run(root):
    with served(root, last_refresh=lambda study: Refresh("abc", failed=True)) as ask:
        assert "Refresh failed" in ask("/").text and 'href="/dagster/runs/abc"' in ask("/").text


def test_a_release_in_the_first_format_is_served(tmp_path):
    with served(shutil.copytree(Path(__file__).parents[1] / "compatibility/format1", tmp_path / "old")) as ask:
        found = links(ask("/"))
        assert "/studies/study/1/tables.xlsx" in found and {ask(link).status for link in found} == {200}


def test_a_busy_port_gives_way_to_the_next_or_gets_a_cure(root):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        with server.listen([port, 0]) as other:
            assert other.getsockname()[1] != port
        with pytest.raises(TafelwerkError, match=f"Port {port} is in use.*--page-port"):
            server.listen([port])
    assert command(root, "ui", "--port", port, "--page-port", port).exit_code == 2
