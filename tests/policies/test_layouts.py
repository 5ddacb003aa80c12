"""A portfolio in any layout gives the day-by-day count, or is loud."""

import os

import pytest
from policies.extracting import by_hand, expose
from policies.layouts import random_layout

#: TAFELWERK_LAYOUTS=1000:1300 tries other seeds.
SEEDS = range(*map(int, os.environ.get("TAFELWERK_LAYOUTS", "0:25").split(":")))


@pytest.mark.parametrize("seed", SEEDS)
def test_no_layout_is_wrong_in_silence(tmp_path, seed):
    truth, arguments, complete, layout = random_layout(seed, tmp_path)
    run = expose(*arguments, "--no-amounts")
    assert run.code in (0, 1)
    if complete or not run.complaints:
        assert run.cells == by_hand(truth), f"{layout}\n{run.said}"
