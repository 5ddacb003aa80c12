"""CPU seconds of each stage of one study, as JSON. Arguments: the dimensions, whether by amounts, a Parquet file."""

import json
import sys
import tempfile
import time
from pathlib import Path

from measure import END, START

from tafelwerk.delivery import Delivery
from tafelwerk.policies import cells, combine
from tafelwerk.policies.checks import records as record_checks
from tafelwerk.policies.options import Job
from tafelwerk.policies.parts import load
from tafelwerk.policies.tally import tally
from tafelwerk.policies.timeline import timeline
from tafelwerk.policies.workspace import Workspace

by, amounts, file = sys.argv[1].split(","), sys.argv[2] == "True", Path(sys.argv[3])
options = Job(start=START, end=END, by=by, amounts=amounts)
seconds, clock = {"exposure": 0.0, "validation": 0.0, "scan": 0.0}, time.process_time()


def charge(stage: str) -> None:
    global clock
    seconds[stage] += time.process_time() - clock
    clock = time.process_time()


with tempfile.TemporaryDirectory() as name:
    workspace = Workspace(options, Path(name), Path(name), log=lambda message: None, spill=None)
    part = load(workspace, Delivery(file.name, file, "any"), 0).part
    charge("exposure")
    assert timeline(workspace, part).last_event
    part = combine.bounded(workspace, part, {})
    counts = tally(workspace, part)
    assert not counts.bad.records
    assert not combine.later_spells(workspace, [part], [counts])
    assert "policy_year" not in by or record_checks.entries_spread(workspace, [part], [counts]).passed
    charge("validation")
    added = cells.expose(workspace, part, counts, amounts)
    rows = workspace.rows(cells.total_query(workspace, [added], [], amounts))
    charge("exposure")
    # The least that any method must do: touch each value it needs once.
    columns = "sex, birth_date, entry_date, exit_date, status" + (", amount" if amounts else "")
    workspace.connection.execute(f"SELECT sum(hash({columns})) FROM read_parquet(?)", [str(file)]).fetchall()
    charge("scan")
    workspace.close()
print(
    json.dumps(
        seconds | {"years": sum(row[len(by) + 1] for row in rows), "deaths": sum(row[len(by) + 3] for row in rows)}
    )
)
