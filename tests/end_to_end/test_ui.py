"""`tafelwerk ui` in a real browser, and its sensor."""

import os
import socket
import subprocess
import sys
import time

import dagster as dg
import pytest
from browser import chromium_page
from small_project import RECIPE, cells, deliver, start
from support import tafelwerk, write_study
from tafelwerk.assets import sensor
from tafelwerk.assets.definitions import build_definitions

#: Generous, since this test is about what happens and not how fast.
PATIENCE = 180


def wait_for(condition):
    deadline = time.monotonic() + PATIENCE
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.5)


def listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def test_the_ui_materialises_on_a_click_and_refreshes_on_a_delivery(tmp_path):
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
            assert ui.stdout.readline() == f"The UI is at {site}\n"
            deliver(root, "two.csv", cells(2))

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

            write_study(root, RECIPE + '[steps.closed]\nmethod = "close"\ninput = "first_order"\npublish = true')
            wait_for((releases / "study" / "0003" / "closed.parquet").exists)
            assert page.errors == []
            assert all(url.startswith((site, "data:", "blob:")) for url in page.requested)
        finally:
            ui.terminate()
            _, terminal = ui.communicate(timeout=PATIENCE)
    assert "study: Release 2 is published." in terminal and "DEBUG" not in terminal
    assert not listening(port)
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
    assert (result.returncode, "is in use" in result.stderr) == (1, True)
