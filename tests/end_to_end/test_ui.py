"""`tafelwerk ui` in a real browser, and its sensor."""

import os
import re
import socket
import subprocess
import sys
import time

import dagster as dg
import fastexcel
import pytest
from browser import chromium_page
from small_project import RECIPE, cells, deliver, snapshot, start
from support import tafelwerk, write_study
from tafelwerk.assets import sensor
from tafelwerk.assets.definitions import build_definitions

#: Generous, since this test is about what happens and not how fast.
PATIENCE = 180
REASON = "The <b>group</b> business is new"


def wait_for(condition):
    deadline = time.monotonic() + PATIENCE
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.5)


def listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def launch(page, key, text):
    """Fill in one blank of the Launchpad that is open, and launch."""
    page.locator(".CodeMirror-line", has_text=key).click()
    page.keyboard.press("End")
    page.keyboard.press("ArrowLeft")
    page.keyboard.insert_text(text)
    # The editor hands its text on after a pause.
    page.wait_for_function("text => Object.values(localStorage).some(kept => kept.includes(text))", arg=text)
    page.get_by_role("button", name="Launch Run").click()
    page.wait_for_url("**/runs/*")


def read_and_approve(page, start_page, root):
    """Release 2 is waiting with its warning."""
    page.goto(start_page)
    waiting = page.locator("#study .waiting")
    assert "Release 2" in waiting.inner_text() and "two.csv added" in waiting.inner_text()
    assert waiting.locator(".check", has_text="release.drift").locator(".failed").text_content() == "open"
    with page.expect_download() as download:
        waiting.get_by_role("link", name="Workbook").click()
    assert download.value.suggested_filename == "study_release_2_tables.xlsx"
    assert "first_order" in fastexcel.read_excel(download.value.path().read_bytes()).sheet_names
    waiting.get_by_role("link", name="Report").click()
    assert "release 2" in page.title() and page.locator("figure img").first.evaluate("image => image.naturalWidth")
    page.go_back()

    waiting.get_by_role("link", name="Approve release 2").click()
    launch(page, "by:", "Appointed actuary")
    page.get_by_text("RUN_FAILURE").wait_for()
    assert "The reason for 'release.drift' is blank" in page.inner_text("body")
    assert "Stack Trace" not in page.inner_text("body") and not (root / "warehouse" / "approved").exists()

    page.get_by_role("link", name="Open in Launchpad").click()
    launch(page, "release.drift", REASON)
    page.get_by_text("RUN_SUCCESS").wait_for()
    page.goto(start_page)
    approved = page.locator("#study .approved")
    assert "Release 2, by Appointed actuary" in approved.inner_text() and REASON in approved.inner_text()
    assert not waiting.count() and not page.locator("#study .failed").count()


def test_from_a_delivery_to_an_approved_table_in_the_browser(tmp_path):
    root = start(tmp_path)
    fixed = RECIPE.replace(
        'folder = "cells"', 'file = "cells.csv"\ndescription = "<b>*bold*</b> ![x](http://a.invalid)"'
    )
    write_study(root, fixed, {"cells.csv": cells(1)}, name="fixed")
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]
    site, releases = f"http://127.0.0.1:{port}", root / "warehouse" / "releases"

    with chromium_page() as page:
        page.set_default_timeout(PATIENCE * 1000)
        assert tafelwerk("run", "study", cwd=root).returncode == 0
        command = [sys.executable, "-m", "tafelwerk", "ui", "--port", str(port)]
        ui = subprocess.Popen(command, cwd=root, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)
        try:
            start_page = re.fullmatch(r"The start page is at (http://127.0.0.1:\d+)\n", ui.stdout.readline())[1]
            deliver(root, "two.csv", cells(2, level=1.4))
            assert ui.stdout.readline() == f"The UI is at {site}\n"

            page.goto(f"{site}/locations/tafelwerk/jobs/refresh_fixed")
            page.get_by_text("crude", exact=True).first.wait_for()
            assert not (releases / "fixed").exists()
            page.get_by_role("button", name="Materialize all").click()
            wait_for((releases / "fixed" / "0001").exists)
            page.goto(f"{site}/assets/fixed/second_order?view=checks")
            page.get_by_text("Chi-square").first.wait_for()
            page.goto(f"{site}/assets/fixed/experience")
            page.get_by_text("<b>*bold*</b> ![x](http://a.invalid)").first.wait_for()

            wait_for((releases / "study" / "0002").exists)
            page.goto(f"{site}/assets/study/experience/deliveries?view=partitions")
            page.get_by_text("two.csv").first.wait_for()

            page.goto(f"{site}/assets/study/release")
            page.get_by_role("link", name=f"{start_page}/studies/study/2/report.html").first.wait_for()

            read_and_approve(page, start_page, root)
            approved = snapshot(root / "warehouse" / "approved" / "study")
            assert approved["first_order.parquet"] == (releases / "study/0002/first_order.parquet").read_bytes()

            deliver(root, "three.csv", cells(3))
            write_study(root, RECIPE + '[steps.closed]\nmethod = "close"\ninput = "first_order"\npublish = true')
            wait_for((releases / "study" / "0003" / "closed.parquet").exists)
            page.reload()
            assert "three.csv added" in page.inner_text("#study .waiting")
            assert "Release 2, by" in page.inner_text("#study .approved")
            assert snapshot(root / "warehouse" / "approved" / "study") == approved
            assert approved["first_order.parquet"] != (releases / "study/0003/first_order.parquet").read_bytes()
            assert page.errors == []
            assert all(url.startswith((site, start_page, "data:", "blob:")) for url in page.requested)
        finally:
            ui.terminate()
            _, terminal = ui.communicate(timeout=PATIENCE)
    assert "study: Release 2 is published." in terminal and "DEBUG" not in terminal
    assert "Warning: study: release 2 is not approved: release, check drift: " in terminal
    assert "Error: study: The reason for 'release.drift' is blank" in terminal and "Traceback" not in terminal
    assert not listening(port) and not listening(int(start_page.rpartition(":")[2]))
    assert ui.returncode == 0 or os.name != "posix"


def test_the_sensor_waits_until_a_file_has_stopped_growing(tmp_path, monkeypatch):
    definitions = build_definitions(start(tmp_path))
    now, cursor = [0], [None]
    monkeypatch.setattr(sensor, "now", lambda: now[0])

    def tick(seconds):
        now[0] += seconds
        result = definitions.resolve_sensor_def("new_deliveries")(dg.build_sensor_context(cursor=cursor[0]))
        cursor[0] = result.cursor or cursor[0]
        return result.run_requests or []

    lines = cells(2).splitlines(keepends=True)
    for length in (5, 10, 15, len(lines)):
        deliver(tmp_path, "two.csv", "".join(lines[:length]))
        assert tick(6) == tick(sensor.QUIET - 1) == []
    deliver(tmp_path, "~$two.xlsx", "lock")
    (request,) = tick(1)
    assert tick(60) == []

    # A file that starts to arrive before the run does is not read half.
    deliver(tmp_path, "three.csv", "".join(cells(3).splitlines(keepends=True)[:9]))
    job = definitions.resolve_job_def(request.job_name)
    assert job.execute_in_process(tags=request.tags).get_asset_materialization_events() == []


def test_an_invalid_recipe_gets_one_failed_run(tmp_path):
    definitions = build_definitions(start(tmp_path, RECIPE.replace("crude_rates", "crude_rate")))
    tick = definitions.resolve_sensor_def("new_deliveries")
    first = tick(dg.build_sensor_context())
    assert not tick(dg.build_sensor_context(cursor=first.cursor)).run_requests
    (request,) = first.run_requests
    with pytest.raises(dg.Failure, match="Did you mean 'crude_rates'"):
        definitions.resolve_job_def(request.job_name).execute_in_process()


def test_a_port_in_use_is_refused(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        result = tafelwerk("ui", "--port", taken.getsockname()[1], cwd=start(tmp_path))
    assert (result.returncode, "is in use" in result.stderr, result.stdout) == (1, True, "")
