"""The `company` recipe of release 7dadab3 keeps its numbers. company/, with its results, is never edited."""

from pathlib import Path

import polars as pl
import pytest
from polars.testing import assert_frame_equal
from support import example

PROJECT = Path(__file__).with_name("company")


@pytest.fixture(scope="module")
def company():
    return example("company", PROJECT)


@pytest.mark.parametrize("then", sorted((PROJECT / "results").glob("*.parquet")), ids=lambda path: path.stem)
def test_a_step_gives_the_released_table(company, then):
    now, released = company.outcome(then.stem).table.frame, pl.read_parquet(then)
    if then.stem == "adequacy":
        # Its row by amounts took its mean from mortality by lives, which was wrong.
        assert now["allowed"].to_list() == pytest.approx(released["allowed"].to_list(), rel=1e-9)
        now, released = now.filter(weight="lives"), released.filter(weight="lives")
    assert_frame_equal(now, released, rel_tol=1e-9, abs_tol=0)


def test_every_step_after_the_cells_is_pinned_and_none_blocks(company):
    assert {path.stem for path in (PROJECT / "results").iterdir()} == set(company.study.nodes) - {
        "experience",
        "ultimate",
    }
    assert not [check for check in company.checks() if check.blocks]
