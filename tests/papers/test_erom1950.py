import numpy as np
import polars as pl
import pytest
from support import PUBLIC, example

from tafelwerk.methods.age_shift import shifts_by_annuities
from tafelwerk.steps.trends.age_shift import age_shift_errors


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


def annuity(q):
    return 1 + np.cumprod((1 - q) / 1.03).sum()


@pytest.mark.parametrize(
    ("sex", "extremes"), [("m", [3.7, 4.8, -1.2, 0.3, -5.7, -3.5]), ("f", [6.7, 7.7, -2.4, -0.4, -9.4, -5.3])]
)
def test_the_period_table_suits_only_those_born_about_1950(study, sex, extremes):
    table = study.outcome("period_against_generation").table.where(sex=sex)
    errors = [table.where(birth_year=born).at(range(55, 71), "period_2020_ratio") - 1 for born in (1920, 1950, 1980)]
    assert [round(100 * end(each), 1) for each in errors for end in (min, max)] == extremes
    ages = np.arange(65, 100)
    base, trend = (study.outcome(name).table.where(sex=sex).at(ages, c) for name, c in (("base", "q"), ("trend", "F")))
    period, cohort = (annuity(base * np.exp(-trend * (year - 1981))) for year in (2020, 1920 + ages))
    assert errors[0][10] == pytest.approx(period / cohort - 1)


@pytest.mark.parametrize(("sex", "changed", "errors"), [("m", 7, [2.6, 4.0]), ("f", 22, [6.3, 10.9])])
def test_the_shift_by_rates_changes_little_for_men_and_fits_worse_for_women(study, sex, changed, errors):
    difference = study.outcome("shifts_compared").table.where(sex=sex).frame["shift_by_rates_difference"]
    assert (len(difference), difference.abs().max(), (difference != 0).sum()) == (51, 1, changed)
    generation, base = (study.outcome(name).table.where(sex=sex) for name in ("generation", "cohort_1950"))
    shown = study.outcome("shifted_annuities").table.where(sex=sex, birth_year=1970).frame
    # The example shows five years of birth. These errors are over all 51.
    for name, way, largest in zip(("age_shift", "shift_by_rates"), ("annuities", "rates"), errors, strict=True):
        every = age_shift_errors(study.outcome(name).table.where(sex=sex), generation, base, (55, 80), 0.03).columns
        error = every.filter(pl.col("birth_year").is_between(1920, 1970))["annuity_error"].to_numpy()
        assert round(100 * abs(error).max(), 1) == largest
        assert shown[f"by_{way}_ratio"].to_numpy() - 1 == pytest.approx(error[-26:])


@pytest.mark.parametrize(("sex", "spreads"), [("m", [1.6, 0.4]), ("f", [4.4, 0.5])])
def test_the_shifts_of_single_ages_scatter_more_by_rates(study, sex, spreads):
    gaps = study.outcome("shifts_by_age").table.where(sex=sex, birth_year=1970).at(range(60, 91, 5), "generation_gap")
    # The gap is read off a line in ln q, and the shift off a parabola in q.
    shift = study.outcome("shift_by_rates").table.where(sex=sex, birth_year=1970).frame["shift_exact"].item()
    assert shift == pytest.approx(gaps.mean(), abs=0.005)
    ages, exact = range(55, 71, 5), study.outcome("shifted_annuities").table.where(sex=sex, birth_year=1970)
    base = study.outcome("cohort_1950").table.where(sex=sex).at(range(101))
    by_annuities = shifts_by_annuities(base, 0, ages, exact.at(ages, "generation_annuity"), 0.03)
    assert [np.ptp(each).round(1) for each in (gaps, by_annuities)] == spreads


@pytest.mark.parametrize(("sex", "values"), [("m", [12.95, 12.87, 10.77, 11.77]), ("f", [15.65, 15.41, 12.96, 14.89])])
def test_annuity_values_under_the_other_tables(study, sex, values):
    names = ("cohort_1950", "period_2020", "census", "german")
    row = study.outcome("against_other_tables").table.where(sex=sex)
    plain = [annuity(study.outcome(name).table.where(sex=sex).frame["q"].to_numpy()[65:]) for name in names]
    assert [row.at([65], f"{name}_annuity")[0] for name in names] == pytest.approx(plain)
    assert list(np.round(plain, 2)) == values


@pytest.mark.public_data
@pytest.mark.parametrize(
    ("sex", "header", "apart"), [("m", "EROM 85", [85, 86, 90, 98]), ("f", "EROF 85", [52, 67, 98])]
)
def test_the_reconstructed_trend_leads_to_the_tables_of_1985_which_it_was_not_taken_from(study, sex, header, apart):
    theirs = pl.read_csv(PUBLIC / "tables" / "Austria_Annuities_EROMF.csv", skip_rows=2)[header].to_numpy()[1:100]
    ours, ages = study.outcome("period_2020").table.where(sex=sex).at(range(1, 100)), np.arange(1, 100)
    # The trend comes from rates of x - 31 years later, so it magnifies their rounding by 39 / |x - 31|.
    rounding = 1e-6 * (1 + 39 / np.maximum(abs(ages - 31), 1))
    assert list(ages[abs(ours - theirs) > rounding]) == apart
    assert abs(ours - theirs).max() < 1.1e-4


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
