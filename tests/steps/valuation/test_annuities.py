import numpy as np
import polars as pl
import pytest

from tafelwerk import TafelwerkError
from tafelwerk.methods.age_shift import monotone_shifts, shifts_by_annuities, shifts_by_rates
from tafelwerk.methods.annuities import annual_premium, life_annuity

AGES = np.arange(50, 111)


def gompertz(ages):
    return np.minimum(5e-5 * 1.09 ** np.asarray(ages, dtype=float), 0.9)


def closed(q):
    return np.append(q[:-1], 1)


def cohort(born, ages=AGES):
    """Each later cohort is a tenth of a year younger, so the true shift is (1950 - born) / 10."""
    return closed(gompertz(ages + (1950 - born) / 10))


def by_hand(q, interest, deferment=0, term=999, arrears=False, frequency=1):
    """Payment by payment, with deaths spread evenly over each year."""
    total, alive = 0.0, 1.0
    for year, rate in enumerate(q):
        for payment in range(frequency):
            part = (payment + arrears) / frequency
            if deferment <= year < deferment + term:
                total += alive * (1 - part * rate) / (1 + interest) ** (year + part) / frequency
        alive *= 1 - rate
    return total


BASE = ("period", {"age": AGES, "q": cohort(1950)})
# As a fitted model gives it: the early cohorts lack the ages that they passed before 1990.
RAGGED = pl.concat(
    pl.DataFrame({"birth_year": born, "age": AGES, "q": cohort(born)}).filter(pl.col("age") + born >= 1990)
    for born in range(1920, 1981)
)
GENERATION = ("generation", RAGGED)
SHIFT = ("age_shift", {"birth_year": [1940, 1941, 1942], "shift": [2, 0, -3]})


def test_annuities_agree_with_summing_each_payment():
    rng = np.random.default_rng(4)
    for _ in range(30):
        q, interest = rng.uniform(0, 0.3, (3, 12)), rng.uniform(-0.02, 0.08)
        deferment, term = rng.integers(1, 6, 3), rng.integers(1, 9, 3)
        timing, frequency = rng.choice(["advance", "arrears"]), rng.choice([1, 4, 12])
        options = {"deferment": deferment, "term": term, "timing": timing, "frequency": frequency}
        lives = list(zip(q, deferment, term, strict=True))
        single = np.array([by_hand(row, interest, n, m, timing == "arrears", frequency) for row, n, m in lives])
        assert life_annuity(q, interest, **options) == pytest.approx(single)
        premiums = [by_hand(row, interest, term=n) for row, n, _ in lives]
        assert annual_premium(q, interest, **options) == pytest.approx(single / premiums)


def test_values_on_period_generation_and_shifted_tables(step):
    keys = 'method = "annuity_values"; input = "table"; interest = 0.02; ages = [68, 70]'
    period = step(keys, table=BASE).table
    assert period.at([70], "annuity") == pytest.approx(by_hand(cohort(1950)[20:], 0.02))
    assert period.at([70], "life_expectancy") == pytest.approx(by_hand(cohort(1950)[20:], 0) - 0.5)
    exact = step(f"{keys}; start_years = [2000]; frequency = 12", table=GENERATION).table
    assert exact.at([70], "annuity") == pytest.approx(by_hand(cohort(1930)[20:], 0.02, frequency=12))
    shifted = step(f'{keys}; start_years = [2010]; shift = "shift"', table=BASE, shift=SHIFT).table
    wanted = [by_hand(cohort(1950)[age - 50 :], 0.02) for age in (65, 69, 72)]
    assert shifted.at([68, 69, 70], "annuity") == pytest.approx(wanted)


def test_a_temporary_annuity_needs_no_closed_table(step):
    table = ("period", {"age": AGES[:20], "q": gompertz(AGES[:20])})
    keys = 'method = "annuity_premiums"; input = "table"; interest = 0.02; entry_ages = [55, 60]; annuity_ages = [60]'
    deferred, immediate = step(f"{keys}; term = 10", table=table).table.frame.to_dicts()
    single = by_hand(gompertz(AGES[5:]), 0.02, 5, 10)
    assert deferred["single_premium"] == pytest.approx(single)
    assert deferred["annual_premium"] == pytest.approx(single / by_hand(gompertz(AGES[5:]), 0.02, term=5))
    assert immediate["annual_premium"] is None
    with pytest.raises(TafelwerkError, match="leaves survivors at age 69"):
        step(f"{keys}; term = 11", table=table)


def test_a_portfolios_reserve(step):
    portfolio = ("portfolio", {"age": [20, 60, 70], "lives": [0, 3, 2], "pension": [0, 3000, 500]})
    keys = 'method = "annuity_reserve"; input = "table"; portfolio = "book"; interest = 0.01; year = 2020'
    outcome = step(f'{keys}; amount = "pension"; annuity_age = 65', table=GENERATION, book=portfolio)
    wanted = 3000 * by_hand(cohort(1960)[10:], 0.01, 5) + 500 * by_hand(cohort(1950)[20:], 0.01)
    assert outcome.findings["m"] == pytest.approx({"amount": 3500, "reserve": wanted})


@pytest.mark.parametrize(
    ("table", "keys", "message"),
    [
        (GENERATION, "ages = [60, 60]", "Give `start_years`"),
        (GENERATION, "ages = [60, 60]; start_years = [2050]", "lacks the year of birth 1990"),
        (GENERATION, "ages = [60, 60]; start_years = [1985]", "no rate at age 60 for the year of birth 1925"),
        (GENERATION, 'ages = [60, 60]; start_years = [2000]; shift = "shift"', "with its base table"),
        (("generation", RAGGED.filter(pl.col("age") < 90)), "ages = [60, 60]; start_years = [2000]", "survivors at"),
        (BASE, 'ages = [109, 109]; start_years = [2049]; shift = "shift"', "age 109 to 111, which leaves the table"),
        (BASE, 'ages = [51, 51]; start_years = [1993]; shift = "shift"', "age 51 to 48, which leaves the table"),
        (BASE, 'ages = [60, 60]; start_years = [1999]; shift = "shift"', "1939.*`extend`"),
    ],
)
def test_values_that_the_table_cannot_give(step, table, keys, message):
    with pytest.raises(TafelwerkError, match=message):
        step(f'method = "annuity_values"; input = "table"; interest = 0.02; {keys}', table=table, shift=SHIFT)


def test_closing_a_generation_table(step):
    table = step('method = "close"; input = "table"; age = 100', table=GENERATION).table
    assert list(table.where(birth_year=1920).at([99, 100])) == [pytest.approx(gompertz(102)), 1]
    assert table.ages[-1] == 100
    short = ("generation", RAGGED.filter(pl.col("age") + pl.col("birth_year") < 2080))
    with pytest.raises(TafelwerkError, match="ends before age 109 for the year of birth 1971-1980"):
        step('method = "close"; input = "table"; age = 110', table=short)


MATCHING = {
    "age_shift_by_rates": "ages = [60, 80]; from_year = 1990",
    "age_shift_by_annuities": "annuity_ages = [60, 65, 70]; from_year = 1991",
    "age_shift_by_bracketing": "years = [2000, 2002]; birth_years = [1920, 1945]",
}


def shifted(step, method, more="", base=BASE):
    keys = f'method = "{method}"; input = "table"; base = "base"; interest = 0.02; {MATCHING[method]}; {more}'
    return step(keys, table=GENERATION, base=base)


@pytest.mark.parametrize("method", MATCHING)
def test_each_method_finds_a_known_shift_and_states_its_error(step, method):
    outcome = shifted(step, method)
    frame = outcome.table.frame
    truth = (1950 - frame["birth_year"].to_numpy()) / 10
    if method == "age_shift_by_bracketing":
        inside = truth % 1 > 0
        assert list(frame["shift"].to_numpy()[inside]) == list(np.floor(truth[inside]))
    else:
        assert frame["shift_exact"].to_numpy() == pytest.approx(truth, abs=0.03)
    for _, born, shift, _, error, age in frame.rows():
        exact, approximate = by_hand(cohort(born)[age - 50 :], 0.02), by_hand(cohort(1950)[age + shift - 50 :], 0.02)
        assert error == pytest.approx(approximate / exact - 1, abs=1e-12)
    worst = frame.row(frame["annuity_error"].abs().arg_max(), named=True)
    assert outcome.findings["m"]["largest_annuity_error"] == worst["annuity_error"]
    assert outcome.findings["m"]["largest_error_at"]["birth_year"] == worst["birth_year"]


def test_errors_by_age_and_interest_hold_the_steps_largest(step):
    shift = shifted(step, "age_shift_by_rates").table
    keys = 'method = "age_shift_errors"; input = "shift"; generation = "table"; base = "base"; ages = [60, 80]'
    sources = {"shift": ("age_shift", shift.frame.select("birth_year", "shift")), "table": GENERATION, "base": BASE}
    errors = step(f"{keys}; interest = [0.0, 0.02]; from_year = 1990", **sources).table
    assert errors.where(birth_year=1925, interest=0.0).ages[0] == 65
    for born in (1925, 1964):
        largest = errors.where(birth_year=born, interest=0.02).frame["annuity_error"].abs().max()
        assert largest == pytest.approx(shift.where(birth_year=born).frame["annuity_error"].abs()[0])


def test_lines_continue_the_shifts(step):
    outcome = shifted(step, "age_shift_by_rates", "line_before = [1940, 1950]; line_after = [1960, 1960]")
    exact = dict(outcome.table.frame.select("birth_year", "shift_exact").rows())
    assert (exact[1920], exact[1980]) == pytest.approx((3, -1), abs=1e-9)
    with pytest.raises(TafelwerkError, match="`line_after` must lie within"):
        shifted(step, "age_shift_by_rates", "line_after = [1970, 1990]")


@pytest.mark.parametrize(
    ("ages", "q", "message"),
    [
        (AGES, np.where(AGES == 71, gompertz(69), cohort(1950)), "does not rise from age 70 to 71"),
        (AGES, closed(np.full(AGES.size, 0.01)), "does not rise"),
        (AGES[9:], cohort(1950)[9:], "year of birth 1961: The shift of age 60 leaves the base table below age 59"),
        (AGES[:34], closed(cohort(1950)[:34]), "leaves the base table above age 82"),
        (AGES[:-1], cohort(1950)[:-1], "leaves survivors at age 109"),
    ],
)
def test_base_tables_that_cannot_carry_a_shift(step, ages, q, message):
    with pytest.raises(TafelwerkError, match=message):
        shifted(step, "age_shift_by_rates", base=("period", {"age": ages, "q": q}))


def test_a_parabola_is_read_exactly_up_to_the_tables_end():
    def parabola(x):
        return 0.001 + 1e-4 * np.asarray(x) ** 2

    wanted = np.array([0.0, 0.4, 3.0, 8.3, 9.7, 10.0])
    assert shifts_by_rates(parabola(range(11)), 0, [5] * 6, parabola(wanted)) == pytest.approx(wanted - 5)


def test_any_rising_table_is_read_between_the_right_ages():
    rng = np.random.default_rng(8)
    for _ in range(100):
        base = np.cumsum(rng.exponential(1, 8) ** 3) / 1e4
        targets = np.sort(rng.uniform(base[0], base[-1], 9))
        ages = shifts_by_rates(base, 0, [0] * 9, targets)
        assert list(np.floor(ages)) == list(np.searchsorted(base, targets) - 1)
        assert (np.diff(ages) > 0).all()


def test_whole_shifts_bracket_the_value_also_below_age_0():
    base = closed(gompertz(np.arange(111)))
    value = by_hand(base[40:], 0)
    assert list(shifts_by_annuities(base, 0, [30] * 3, [value - 0.01, value, value + 0.01], 0, whole=True)) == [
        10,
        10,
        9,
    ]
    assert shifts_by_annuities(base, 0, [1], [by_hand([base[0]] * 3 + list(base), 0)], 0, whole=True) == -4


def test_monotone_shifts_pool_the_cohorts_that_rise():
    assert list(monotone_shifts([7, 8, 8, 9, 8, 7])) == [8, 8, 8, 8, 8, 7]
