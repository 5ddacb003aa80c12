"""A page in a real browser. Use it with `from browser import page  # noqa: F401`, or with `chromium_page`."""

import os
import shutil
from contextlib import contextmanager

import pytest


@contextmanager
def chromium_page():
    """A Playwright page. `page.errors` collects console errors and uncaught exceptions, `page.requested` all URLs."""
    executable = shutil.which("chromium")
    if not executable:
        if os.environ.get("CI", "").lower() == "true":
            pytest.fail("chromium is not on PATH, and CI must run the browser tests")
        pytest.skip("chromium is not on PATH")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        # Or else it emulates a graphics card.
        browser = playwright.chromium.launch(executable_path=executable, args=["--disable-gpu"])
        try:
            page = browser.new_page(viewport={"width": 1280, "height": 900})
            page.errors, page.requested = [], []
            page.on("console", lambda message: message.type == "error" and page.errors.append(message.text))
            page.on("pageerror", lambda error: page.errors.append(str(error)))
            page.on("request", lambda request: page.requested.append(request.url))
            yield page
        finally:
            browser.close()


@pytest.fixture
def page():
    with chromium_page() as opened:
        yield opened
