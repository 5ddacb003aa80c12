"""The report in chromium, on the screen and in print."""

import shutil

import pytest
from browser import chromium_page
from support import ROOT

from tafelwerk.engine import publishing
from tafelwerk.engine.derivation import Derivation
from tafelwerk.engine.project import Project
from tafelwerk.store.warehouse import opened

#: An A4 page less its margins, in CSS pixels.
PRINT_WIDTH = 680


@pytest.fixture(scope="module")
def page():
    with chromium_page() as opened_page:
        yield opened_page


def open_report(page, release):
    address = (release.folder / publishing.REPORT).as_uri()
    page.requested.clear()
    page.emulate_media(media="screen")
    page.goto(address)
    assert page.errors == []
    assert [url for url in page.requested if not url.startswith("data:")] == [address]
    assert page.evaluate("document.images.length > 0 && [...document.images].every(image => image.naturalWidth > 0)")


@pytest.mark.parametrize("name", ["dav2008t", "erom1950"])
def test_an_example_opens_and_prints(page, tmp_path, name):
    shutil.copytree(ROOT / "pipelines" / name, tmp_path / "pipelines" / name)
    project = Project(tmp_path)
    with opened(project.warehouse, print) as warehouse:
        release, _ = publishing.publish(Derivation(project, project.study(name), warehouse), warehouse)
    open_report(page, release)
    page.get_by_role("link", name="Lineage").click()
    assert page.evaluate("scrollY") > 0

    page.emulate_media(media="print")
    page.set_viewport_size({"width": PRINT_WIDTH, "height": 900})
    assert page.evaluate("document.documentElement.scrollWidth") <= PRINT_WIDTH
    assert page.pdf(prefer_css_page_size=True).startswith(b"%PDF")


def test_markup_in_the_users_text_is_only_read(page, every_kind):
    open_report(page, every_kind.release)
    assert page.inner_text("h1") == every_kind.markup
    assert page.evaluate("document.scripts.length") == 0
    assert page.evaluate("[...document.images].every(image => image.src.startsWith('data:image/png'))")
