import numpy as np
import polars as pl
import pytest
from support import PUBLIC, example


@pytest.fixture(scope="module")
def study():
    return example("erom1950")


def test_every_check_passes(study):
    assert [str(check) for check in study.checks() if not check.passed] == []
    assert set(study.study.checks) == {"cohort_1950_as_published", "age_shift_as_printed"}
    assert set(study.study.published) == {"generation", "age_shift"}


def test_the_slopes_and_the_two_shifts_on_the_edge(study):
    outcome = study.outcome("age_shift")
    slopes = [round(outcome.findings[sex][f"yearly_fall_{side}"], 4) for sex in "mf" for side in ("before", "after")]
    assert slopes == [0.0441, 0.0498, 0.0806, 0.0854]
    edge = [outcome.table.where(sex="m", birth_year=year).frame["shift_exact"][0] for year in (1980, 2000)]
    assert edge == pytest.approx([-1.495, -2.491], abs=5e-4)


def test_women_on_the_mens_table_need_up_to_eight_years_and_fit_worse(study):
    theirs = study.outcome("women_on_mens_table").table.frame
    own = study.outcome("age_shift").table.where(sex="f").frame.filter(pl.col("birth_year").is_between(1920, 1970))
    assert theirs["shift"].min() == -8
    assert theirs["annuity_error"].abs().mean() > 1.5 * own["annuity_error"].abs().mean()


@pytest.mark.public_data
def test_the_table_of_1950_against_a_second_copy(study):
    wide = pl.read_csv(PUBLIC / "tables" / "Austria_Annuities_EROMF.csv", skip_rows=2)
    # The two copies differ in single digits at a few ages. At age 0, ours rests on the trend of age 1.
    for sex, header, slips, at_birth in (
        ("m", "EROM G1950", [1, 53, 72, 97, 98], 1.05),
        ("f", "EROF G1950", [91], 1.12),
    ):
        ours, theirs = study.outcome("cohort_1950").table.where(sex=sex).at(range(101)), wide[header].to_numpy()
        assert list(np.flatnonzero(abs(ours - theirs).round(7) > 1e-6)) == [0, *slips]
        assert round(ours[0] / theirs[0], 2) == at_birth
