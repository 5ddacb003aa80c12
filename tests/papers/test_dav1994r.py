import numpy as np
import polars as pl
import pytest
from support import PUBLIC, ROOT, derive, example

from tafelwerk.methods.margins import safety_level

FOLDER = ROOT / "pipelines" / "dav1994r"
POLICY = ["sex", "entry_age", "annuity_age"]
FIFTH_AGES = np.arange(20, 101, 5)


def printed(file, sex, column):
    return pl.read_csv(FOLDER / "printed" / file).filter(sex=sex)[column].drop_nulls().to_numpy()


def column(study, step, sex, name="q"):
    return study.outcome(step).table.where(sex=sex).frame[name].to_numpy()


@pytest.fixture(scope="module")
def study():
    return example("dav1994r")


@pytest.fixture(scope="module")
def from_print(tmp_path_factory):
    """The later steps of the example, started from the printed base table."""
    recipe = (FOLDER / "study.toml").read_text(encoding="utf-8")
    later = recipe[recipe.index("[steps.generation]") :]
    start = """
[steps.base]
method = "close"
input = "printed:dav1994r_base"
[sources.trend]
reference = "printed:dav1994r_trend"
"""
    return derive(tmp_path_factory.mktemp("from_print"), start + later)


def test_every_check_passes(study):
    checks = study.checks()
    assert [str(check) for check in checks if not check.passed] == []
    assert sum(check.name.endswith("_as_printed") for check in checks) == 26
    assert set(study.study.published) == {"trend", "base", "generation", "shift_base", "age_shift"}


def test_the_age_groups_are_the_printed_ones(study):
    findings = study.outcome("fluctuation").findings
    assert findings["m"]["groups"] == (
        "1-21, 22-27, 28-32, 33-37, 38-41, 42-44, 45-46, 47-48, 49-50, 51-52, 53-54, 55-56, 89-90, 91-92, 93-100"
    )
    assert findings["f"]["groups"] == (
        "1-30, 31-40, 41-45, 46-48, 49-51, 52-54, 55-57, 58-59, 60-61, 62-63, 64-65, 94-95, 96-100"
    )


@pytest.mark.parametrize(("sex", "single_age", "from_60"), [("m", 0.61, 0.95), ("f", 0.62, 0.96)])
def test_the_margin_and_its_levels(study, sex, single_age, from_60):
    q, margin = column(study, "insured", sex)[:101], column(study, "fluctuation", sex, "margin")[:101]
    assert q * margin == pytest.approx(printed("table4_base_2000.csv", sex, "s"), rel=0.06)
    findings = study.outcome("fluctuation").findings[sex]
    assert round(findings["age_level"], 2) == single_age
    assert 0.99 <= findings["level_reached"] < 0.992
    lives = column(study, "model_portfolio", sex, "lives")
    assert safety_level(lives[60:], q[60:], margin[60:]) == pytest.approx(from_60, abs=0.01)


def test_the_tails_have_the_printed_coefficients(study):
    findings = study.outcome("old_ages").findings
    assert findings["m"]["coefficients"] == pytest.approx([-20.55823226, 0.3377392308, -0.001395544737], rel=1e-4)
    assert findings["f"]["coefficients"] == pytest.approx([-25.25471066, 0.4144926170, -0.001702163090], rel=1e-3)


def test_equal_weights_as_in_the_text_miss_the_printed_population(variant):
    more = '[steps.equal]\nmethod = "whittaker_henderson"\ninput = "population_raw"\nages = [1, 89]\nsmoothing = 0.012'
    study = variant("dav1994r", more)
    miss = max(abs(column(study, "equal", s) - printed("table4_base_2000.csv", s, "q_pop")[1:90]).max() for s in "mf")
    assert miss > 1e-3


def test_the_insured_factor_from_printed_inputs(variant):
    study = variant(
        "dav1994r",
        """
[sources.printed_population]
kind = "period"
file = "printed/table4_base_2000.csv"
columns.q = "q_pop"
[steps.again]
method = "apply_factors"
input = "printed_population"
factors = """
        + str([list(point) for point in example("dav1994r").study.nodes["insured"].parameters["factors"]]),
    )
    for sex in "mf":
        assert column(study, "again", sex) == pytest.approx(printed("table4_base_2000.csv", sex, "q_insured"), abs=1e-6)


@pytest.mark.parametrize("sex", "mf")
def test_cohort_and_shifts_from_the_printed_base(from_print, sex):
    for step, name in (("cohort_1955", "q_cohort"), ("shift_base", "q_shift_base")):
        wanted = [*printed("table5_cohort_1955.csv", sex, name), 1]
        assert column(from_print, step, sex) == pytest.approx(wanted, abs=5e-6)
    exact = printed("table6_age_shift.csv", sex, "shift_exact")
    assert column(from_print, "age_shift", sex, "shift_exact") == pytest.approx(exact, abs=0.006)
    assert list(column(from_print, "age_shift", sex, "shift")) == list(printed("table6_age_shift.csv", sex, "shift"))


def test_relative_mortality_of_men(study):
    total = study.outcome("relative_mortality").findings["total"]
    assert (total["deaths"], round(total["expected"]), round(total["ratio"], 3)) == (16_619, 21_621, 0.769)
    assert round(study.outcome("relative_mortality").findings["by_sex"]["m"]["exposure_weighted_ratio"], 3) == 0.756


@pytest.mark.parametrize(("sex", "wanted", "digits", "slips"), [("m", 0.667, 3, []), ("f", 0.79, 2, [73])])
def test_the_further_columns_of_relative_mortality(step, sex, wanted, digits, slips):
    """Men in 1988-1992, and women in 1967-1992."""
    rows = pl.read_csv(FOLDER / "printed" / "table3_further_columns.csv").filter(sex=sex)
    outcome = step(
        'method = "actual_expected"; input = "lives"; reference = "rates"; by = ["sex", "age"]',
        lives=("experience", rows["sex", "age", "exposure", "deaths"], 'exposure = "initial"'),
        rates=("period", rows.select("sex", "age", q=pl.col("expected") / pl.col("exposure"))),
    )
    # The expected deaths are printed as whole numbers.
    rounding = 0.0005 + rows["ratio"] * 0.5 / rows["expected"]
    assert rows["age"].filter((outcome.table.frame["ratio"] - rows["ratio"]).abs() > rounding).to_list() == slips
    bound = 0.5 * 10**-digits + np.average(rounding - 0.0005, weights=rows["exposure"])
    assert outcome.findings["by_sex"][sex]["exposure_weighted_ratio"] == pytest.approx(wanted, abs=bound)


def test_the_annuitants_meet_the_shifted_rate_of_their_year_of_birth(study):
    lives = pl.read_csv(FOLDER / "annuitants_1988_92.csv")
    x = lives["age"].to_numpy()
    shifted = x + printed("table6_age_shift.csv", "m", "shift")[1990 - x - 1900]
    wanted = lives["exposure"].to_numpy() * printed("table5_cohort_1955.csv", "m", "q_shift_base")[shifted]
    # The tolerance of the check on the shift base.
    assert column(study, "annuitants_against_shift", "m", "expected") == pytest.approx(wanted, rel=0.004)


def test_the_american_premiums_of_men_lie_above_print(study):
    ours = study.outcome("single_premiums_abroad").table.frame
    both = pl.read_csv(FOLDER / "printed" / "table8_foreign_premiums.csv").filter(sex="m").join(ours, POLICY)
    assert (both["american_single_premium"] / both["single_american"]).is_between(1.002, 1.004).sum() == 5


def test_the_japanese_premiums_with_a_table_for_the_deferment(tmp_path):
    recipe = """
        [sources.deferment]
        reference = { m = "soa:50039", f = "soa:50040" }
        where.age = [30, 64]
        [sources.payment]
        reference = { m = "soa:50015", f = "soa:50016" }
    """
    for age in (60, 65):
        recipe += f"""
        [steps.joined_{age}]
        method = "splice"
        segments = [["deferment", 30, {age - 1}], ["payment", {age}, "auto"]]
        [steps.from_{age}]
        method = "annuity_premiums"
        input = "joined_{age}"
        interest = 0.04
        entry_ages = [30, 35, 40, 45, 60]
        annuity_ages = [{age}]
        publish = true
        """
    japan = derive(tmp_path, recipe)
    ours = pl.concat(japan.outcome(f"from_{age}").table.frame for age in (60, 65))
    both = pl.read_csv(FOLDER / "printed" / "table8_foreign_premiums.csv").join(ours, POLICY)
    assert both.height == 10
    for kind in ("single", "annual"):
        assert (both[f"{kind}_premium"] - both[f"{kind}_japanese"]).abs().max() <= 0.001


def improvement(table, sex, ages):
    return -np.expm1(-table.where(sex=sex).at(ages, "F"))


@pytest.mark.parametrize(
    ("step", "name", "means", "slips"),
    [("secular_trend", "since_1871", (0.0054, 0.0094), []), ("trend", "dav1994r", (0.0114, 0.0170), [("m", 30)])],
)
def test_the_yearly_improvement_and_its_mean(study, step, name, means, slips):
    table, differing = study.outcome(step).table, []
    for sex, mean in zip("mf", means, strict=True):
        miss = abs(improvement(table, sex, FIFTH_AGES) - printed("table1_improvement.csv", sex, name))
        differing += [(sex, age) for age in FIFTH_AGES[miss > 5e-5]]
        assert improvement(table, sex, range(60, 90)).mean() == pytest.approx(mean, abs=5e-5)
    assert differing == slips


def test_the_british_projection_gives_the_printed_improvement(study):
    before, after = (study.outcome(name).table.where(sex="f", policy_year=2) for name in ("british_1980", "british"))
    in_2000 = 1 - (1 - after.at(FIFTH_AGES) / before.at(FIFTH_AGES)) * 0.6 / 0.84
    assert 1 - in_2000 ** (1 / 20) == pytest.approx(printed("table1_improvement.csv", "f", "british"), abs=5e-5)


@pytest.mark.public_data
def test_the_trend_from_the_general_life_tables(step):
    middles = {"DeutschesReich": [1875.5, 1885.5, 1895.5, 1905.5, 1910.5, 1925, 1933], "BRD": [1950, 1961, 1971, 1987]}
    frames = []
    for name, years in middles.items():
        wide = pl.read_csv(PUBLIC / "tables" / f"Germany_Census_{name}.csv", skip_rows=3, encoding="utf8-lossy")
        for header, year, sex in zip(wide.columns[1:], np.repeat(years, 2), "mf" * len(years), strict=True):
            frames.append(wide.select(sex=pl.lit(sex), year=pl.lit(float(year)), age="Alter", q=header))
    series = ("population", pl.concat(frames))
    trend = step('method = "log_linear_trend"; input = "series"', series=series).table
    recent = step('method = "log_linear_trend"; input = "series"; years = [1950, 1987]', series=series).table
    for sex, mean in (("m", 0.0048), ("f", 0.0152)):
        assert trend.where(sex=sex).at(range(101), "F") == pytest.approx(
            printed("table2_trend.csv", sex, "F"), abs=2e-5
        )
        assert -np.expm1(-recent.where(sex=sex).at(range(60, 90), "F")).mean() == pytest.approx(mean, abs=5e-5)
        wanted = printed("table1_improvement.csv", sex, "since_1949")
        # The printed rounding, and the 2e-5 by which the trend of these copies may differ.
        assert improvement(recent, sex, FIFTH_AGES) == pytest.approx(wanted, abs=5e-5 + 2e-5)
    found = step('method = "log_linear_trend"; input = "series"; ages = [60, 89]', series=series).findings
    assert [round(found[sex]["mean_trend"], 4) for sex in "mf"] == [0.0054, 0.0095]
    assert [round(found[sex]["mean_improvement"], 4) for sex in "mf"] == [0.0054, 0.0094]
    # The paper prints no coefficient, and calls the lines a very good fit on average.
    assert all(found[sex]["mean_correlation"] < -0.9 for sex in "mf")


@pytest.mark.public_data
@pytest.mark.parametrize(("first", "means"), [(1972, (0.0160, 0.0217)), (1982, (0.0185, 0.0211))])
def test_the_recent_trends_from_another_source_of_the_same_years(tmp_path, first, means):
    """Single years are not the paper's three-year tables, so a tenth of the trend is allowed."""
    recipe = f"""
        [sources.series]
        kind = "population"
        file = '{PUBLIC / "hmd" / "DEUTW.Mx_1x1.txt"}'
        where = {{ year = [{first}, 1991], age = [60, 89] }}
        [steps.trend]
        method = "log_linear_trend"
        input = "series"
        publish = true
    """
    found = derive(tmp_path, recipe).outcome("trend").findings
    assert [found[sex]["mean_improvement"] for sex in "mf"] == pytest.approx(means, rel=0.1)


@pytest.mark.public_data
def test_the_projection_to_2000_from_another_source_of_the_same_years(tmp_path):
    """The Human Mortality Database's single years are not the paper's three-year tables, so 3 % is allowed."""
    recipe = f"""
        [sources.series]
        kind = "population"
        file = '{PUBLIC / "hmd" / "DEUTW.Mx_1x1.txt"}'
        where = {{ year = [1981, 1992], age = [60, 85] }}
        [steps.projected]
        method = "projected_table"
        input = "series"
        year = 2000
        publish = true
    """
    study = derive(tmp_path, recipe)
    for sex in "mf":
        ratio = column(study, "projected", sex) / printed("table4_base_2000.csv", sex, "q_pop_raw")[60:86]
        assert np.abs(ratio - 1).mean() < 0.03


@pytest.mark.public_data
def test_the_recipe_on_the_real_model_portfolio(variant):
    wide = pl.read_csv(PUBLIC / "tables" / "Germany_Endowments_DAV1994T.csv", skip_rows=1)
    portfolio = pl.concat(
        wide.select(sex=pl.lit(sex), age="Alter", lives=header) for sex, header in (("m", "L_x^M"), ("f", "L_y^M"))
    )
    study = variant("dav1994r", files={"model_portfolio_reconstructed.csv": portfolio})
    agreeing = 0
    for sex in "mf":
        base, wanted = column(study, "base", sex)[:111], printed("table4_base_2000.csv", sex, "q_base")
        assert base[35:] == pytest.approx(wanted[35:], rel=0.021)
        assert base[:35] == pytest.approx(wanted[:35], abs=2e-5)
        agreeing += sum(column(study, "age_shift", sex, "shift") == printed("table6_age_shift.csv", sex, "shift"))
    assert agreeing >= 219
    keys = ["sex", "birth_year", "entry_age", "annuity_age"]
    both = pl.read_csv(FOLDER / "printed" / "table7_net_premiums.csv").join(study.outcome("premiums").table.frame, keys)
    assert both.height == 16
    assert (both["single_premium"] - both["single_exact"]).abs().max() <= 0.007
    assert (both["annual_premium"] - both["annual_exact"]).abs().max() <= 0.007


def test_the_largest_error_of_the_age_shift_follows_from_the_printed_tables(study):
    def annuity(q):
        value = 1.0
        for rate in reversed(q):
            value = 1 + (1 - rate) * value / 1.04
        return value

    x = np.arange(85, 111)
    trend = printed("table2_trend.csv", "f", "F_bar")
    exact = printed("table4_base_2000.csv", "f", "q_base")[x] * np.exp(-trend[np.minimum(x, trend.size - 1)] * (10 + x))
    shifted = printed("table5_cohort_1955.csv", "f", "q_shift_base")[85 - 12 :]
    found = study.outcome("age_shift").findings["f"]
    assert found["largest_error_at"] == {"birth_year": 2010, "age": 85, "interest": 0.04}
    assert found["largest_annuity_error"] == pytest.approx(annuity(shifted) / annuity(exact) - 1, abs=1e-4)
