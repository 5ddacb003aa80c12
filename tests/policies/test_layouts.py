"""A portfolio in any layout gives the day-by-day count, or is loud."""

import os

import pytest
from policies.extracting import by_hand, expose, portfolio, write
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


@pytest.mark.parametrize(("size", "lapse"), [(40, 0), (60, 0.1), (300, 0), (3000, 0), (3000, 0.05)])
def test_a_sound_portfolio_gets_no_warning(tmp_path, size, lapse):
    """benchmarks/false_alarms.py measures the rate."""
    policies = portfolio(size, size, lapse)
    run = expose(write(tmp_path / "a.csv", policies[::2]), write(tmp_path / "b.csv", policies[1::2]))
    assert (run.code, run.complaints) == (0, "")
