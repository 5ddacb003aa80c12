"""`compare_tables` against plain loops over the years of a life, and against print."""

import math

import polars as pl
import pytest
from support import ROOT, derive

from tafelwerk import TafelwerkError
from tafelwerk.report.charts import plots

LAST, YEAR, INTEREST = 70, 2020, 0.03
V = 1 / (1 + INTEREST)


def law(sex, age):
    """Women have the rates of men who are 4.5 years younger."""
    return 1.0 if age >= LAST else 2e-4 * math.exp(0.09 * (age - 4.5 * (sex == "f")))


def improved(sex, age, year):
    return 1.0 if age >= LAST else law(sex, age) * 0.98 ** (year - YEAR)


def selected(q, policy_year):
    return q if q == 1 else q * {1: 0.5, 2: 0.8}.get(policy_year, 1)


def shift(born):
    return (1975 - born) // 10


#: The rate k years after a life was x in the year t, if its policy was new then.
TRUTH = {
    "period": lambda sex, x, t, k, new: law(sex, x + k),
    "generation": lambda sex, x, t, k, new: improved(sex, x + k, t + k),
    "series": lambda sex, x, t, k, new: improved(sex, x + k, t),
    "frozen": lambda sex, x, t, k, new: improved(sex, x + k, 2022),
    "select": lambda sex, x, t, k, new: selected(law(sex, x + k), k + 1 if new else 9),
    "second_year": lambda sex, x, t, k, new: selected(law(sex, x + k), k + 2),
    "both": lambda sex, x, t, k, new: selected(improved(sex, x + k, t + k), k + 1 if new else 9),
    "both_frozen": lambda sex, x, t, k, new: selected(improved(sex, x + k, 2019), k + 1 if new else 9),
    "shifted": lambda sex, x, t, k, new: law(sex, x + k + shift(t - x)),
    "men": lambda sex, x, t, k, new: law("m", x + k),
}
TABLES = """tables = ["period", "generation", "series", {table = "generation", year = 2022, name = "frozen"}, "select",
{table = "select", policy_year = 2, name = "second_year"}, {table = "period", shift = "shift", name = "shifted"},
{table = "period", sex = "m", name = "men"}, {table = "both", selection_from = "entry"},
{table = "both", year = 2019, name = "both_frozen", selection_from = "entry"}]
years = [2020]
"""


def rows(columns, cells):
    return pl.DataFrame(list(cells), ["sex", *columns.split()], orient="row")


AGES = [(sex, age) for sex in "mf" for age in range(20, LAST + 1)]
FILES = {
    "period": rows("age q", ((s, x, law(s, x)) for s, x in AGES)),
    "generation": rows(
        "birth_year age q", ((s, b, x, improved(s, x, b + x)) for s, x in AGES for b in range(1945, 2005))
    ),
    "series": rows("year age q", ((s, t, x, improved(s, x, t)) for s, x in AGES for t in (2019, 2020, 2021))),
    "select": rows("policy_year age q", ((s, n, x, selected(law(s, x), n)) for s, x in AGES for n in (1, 2, 3))),
    "shift": rows("birth_year shift", ((s, b, shift(b)) for s in "mf" for b in range(1945, 2005))),
    "both": rows(
        "birth_year policy_year age q",
        (
            (s, b, n, x, selected(improved(s, x, b + x), n))
            for s, x in AGES
            for b in range(1949, 2000)
            for n in (1, 2, 3)
        ),
    ),
    "yearly": rows("year age F", (("u", t, x, (t - 2018) / 100) for t in (2019, 2020) for x in range(30, 40))),
    "recent": rows("age policy_year lives", (("m", 60, n, n) for n in (1, 2))),
    "flat": rows("birth_year shift", (("u", b, 1) for b in range(1990, 2010))),
    "short": rows("age q", (("m", x, 1.2 * law("m", x)) for x in range(10, 61))),
    "women": rows("age q", (("f", x, law("f", x)) for x in range(20, 61))),
    "crude": rows("age exposure deaths q", (("m", x, 1000, x - 40, (x - 40) / 1000) for x in (40, 41, 45))),
    "classes": rows(
        "smoker age q", ((s, c, x, law(s, x) * f) for s, x in AGES[:9] for c, f in (("no", 1), ("yes", 2)))
    ),
    "quoted": rows(
        "age double men per_mille",
        ((s, x, 2 * law(s, x), law(s, x) if s == "m" else None, 1000 * law(s, x)) for s in "mf" for x in (20, 30, 40)),
    ),
    "slow": rows("age F", ((s, x, 0.01) for s, x in AGES)),
    "fast": rows("age F", (("u", x, x / 1000) for x in range(30, 90))),
    "annuitants": rows("age lives", ((s, x, 2) for s in "mf" for x in (45, 60, 65))),
    "book": rows(
        "product entry_age end_age age lives",
        ((s, p, 30, 60, x, x) for s in "mf" for p in ("term", "endowment") for x in (31, 45)),
    ),
}
KINDS = {
    "period": ["period", "short", "women", "classes"],
    "generation": ["generation", "both"],
    "trend_by_year": ["yearly"],
    "population": ["series"],
    "select": ["select"],
    "age_shift": ["shift", "flat"],
    "crude": ["crude"],
    "values": ["quoted"],
    "trend": ["slow", "fast"],
    "portfolio": ["annuitants", "book", "recent"],
}
MORE = {
    "short": "year = 2021",
    "quoted": 'keys = ["age"]',
    "both": 'keys = ["policy_year"]',
    "recent": 'keys = ["policy_year"]',
    "classes": 'keys = ["smoker"]',
    "book": 'keys = ["product", "entry_age", "end_age"]',
}
POLICIES = f"interest = {INTEREST}\nentry_ages = [30, 50]\n"
CASES = {
    "rates": TABLES + "ages = [30, 60]",
    "life_expectancy": TABLES + 'figure = "life_expectancy"\nages = [40, 42]',
    "temporary": TABLES + 'figure = "life_expectancy"\nages = [40, 42]\nend_age = 55',
    "annuity": TABLES + f'figure = "annuity"\nages = [40, 42]\ninterest = {INTEREST}\ntiming = "arrears"',
    **{
        f"{name}_{figure}": TABLES + POLICIES + f'figure = "{figure}"\n{ends} = [50, 60]'
        for name, ends in (("cover", "end_ages"), ("pension", "annuity_ages"))
        for figure in ("premium", "single_premium", "reserve")
    },
    "pensions": TABLES + f'figure = "portfolio_reserve"\nportfolio = "annuitants"\ninterest = {INTEREST}\n'
    "annuity_ages = [60]",
    "covers": TABLES + f'figure = "portfolio_reserve"\nportfolio = "book"\ninterest = {INTEREST}',
    "simplest": 'tables = ["period", "short"]',
    "sexes": 'tables = ["period"]',
    "dated": 'tables = ["generation", "short"]\nrelative_to = "short"',
    "cohorts": 'tables = ["period", "generation"]\nbirth_years = [1950, 1960]',
    "observed": 'tables = ["crude", "period"]',
    "smokers": 'per = []\ntables = [{table = "classes", where.smoker = "no"},'
    ' {table = "classes", where.smoker = "yes", name = "smokers"}]',
    "twice": 'tables = ["period", {table = "quoted", column = "double"}]',
    "men_only": 'tables = ["period", {table = "quoted", column = "men"}]',
    "each_class": 'tables = ["period", "classes"]',
    "trends": 'tables = ["slow", "fast"]',
    "by_year": 'tables = ["slow", "yearly"]\nyears = [2019, 2030]',
    "recent_pensions": f'tables = ["select", "both"]\nyears = [2020]\ninterest = {INTEREST}\nportfolio = "recent"\n'
    'figure = "portfolio_reserve"',
    "late_selection": f'tables = ["period", {{table = "both", selection_from = "annuity"}}]\nyears = [2020]\n{POLICIES}'
    'figure = "single_premium"\nannuity_ages = [40]',
    "shifts": 'tables = ["shift", "flat"]',
    "own_interest": 'tables = ["period", {table = "period", name = "dearer", interest = 0.01}]\nfigure = "annuity"\n'
    "interest = [0.01, 0.03]",
}


def recipe(steps):
    used = " ".join(steps.values())
    sources = [(kind, name) for kind, names in KINDS.items() for name in names if f'"{name}"' in used]
    text = "".join(f'[sources.{n}]\nkind = "{kind}"\nfile = "{n}.csv"\n{MORE.get(n, "")}\n' for kind, n in sources)
    text += "".join(f'[steps.{n}]\nmethod = "compare_tables"\npublish = true\n{keys}\n' for n, keys in steps.items())
    return text, {f"{name}.csv": FILES[name] for _, name in sources}


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    return derive(tmp_path_factory.mktemp("compared"), *recipe(CASES))


def present(q, first, last, *, alive=0.0, death=0.0, end=0.0, since=0, v=V):
    """The value after `since` years of what is paid in the years `first` to `last` - 1, and on surviving them."""
    value, p = 0.0, 1.0
    for k in range(since, last):
        value += (k >= first) * p * v ** (k - since) * (alive + death * v * q(k))
        p *= 1 - q(k)
    return value + end * p * v ** (last - since)


def benefits(row, q, since=0):
    if "annuity_age" in row:
        return present(q, row["annuity_age"] - row["entry_age"], 99, alive=1, since=since)
    years, endowment = row["end_age"] - row["entry_age"], row["product"] == "endowment"
    return present(q, 0, years, death=1000, end=1000 * endowment, since=since)


def premiums(row, q, since=0):
    return present(q, 0, row.get("annuity_age", row.get("end_age")) - row["entry_age"], alive=1, since=since)


def reserve(row, q, since):
    premium = benefits(row, q) / premiums(row, q) if premiums(row, q) else 0
    return benefits(row, q, since) - premium * premiums(row, q, since)


def by_hand(case, row, truth):
    def life(x, year=YEAR, new=False):
        return lambda k: truth(row["sex"], x, year, k, new)

    if case == "pensions":
        return sum(2 * present(life(x), max(60 - x, 0), 99, alive=1) for x in (45, 60, 65))
    if case == "covers":
        policy = {**row, "entry_age": 30, "end_age": 60}
        # A series gives the period table of the valuation, not that of the entry.
        ago = truth is not TRUTH["series"]
        return sum(x * reserve(policy, life(30, YEAR - ago * (x - 30), True), x - 30) / 1000 for x in (31, 45))
    q = life(row["age"], new=case == "annuity") if "age" in row else life(row["entry_age"], new=True)
    years = row.get("end_age", 130) - row.get("age", 0)
    return {
        "rates": lambda: q(0),
        "expectancy": lambda: present(q, 0, years, alive=1, death=-0.5, v=1),
        "temporary": lambda: present(q, 0, years, alive=1, death=-0.5, v=1),
        "annuity": lambda: present(q, 1, years, alive=1),
        "premium": lambda: benefits(row, q) / (1 if "single" in case else premiums(row, q)),
        "reserve": lambda: reserve(row, q, row["duration"]),
    }[case.split("_")[-1]]()


@pytest.mark.parametrize(
    ("case", "height"), list(zip(CASES, [62, 6, 6, 6, 12, 12, 252, 6, 8, 248, 2, 4], strict=False))
)
def test_every_figure_of_every_kind_is_that_of_a_loop(study, case, height):
    table = study.outcome(case).table
    assert table.frame.height == height
    for row in table.frame.to_dicts()[:: 1 + height // 40]:
        wanted = {name: by_hand(case, row, truth) for name, truth in TRUTH.items()}
        assert {name: row[f"{name}_{table.meta['figure']}"] for name in TRUTH} == pytest.approx(wanted, abs=1e-10)
        ratios = {name: value / wanted["period"] if wanted["period"] > 1e-9 else None for name, value in wanted.items()}
        assert {name: row.get(f"{name}_ratio", ratios["period"]) for name in TRUTH} == pytest.approx(ratios)


def test_the_simplest_call_compares_the_overlap_and_says_so(study):
    outcome = study.outcome("simplest")
    assert outcome.table.frame.columns == ["sex", "age", "period_q", "short_q", "short_ratio", "short_gap"]
    assert (outcome.table.sexes, list(outcome.table.ages)) == (["m"], list(range(20, 61)))
    assert outcome.table.frame["short_gap"].to_list() == pytest.approx([math.log(1.2) / 0.09] * 41)
    assert outcome.findings["m"]["ratios"][0]["median_ratio"] == pytest.approx(1.2)
    assert "sex m only" in outcome.notes[0]
    assert "ages 20-60, since 'period' lacks 10-19; 'short' lacks 61-70" in outcome.notes[1]


def test_the_sexes_as_a_ratio_and_as_a_gap(study):
    table = study.outcome("sexes").table
    assert table.at(range(25, 70), "women_gap") == pytest.approx(-4.5)
    assert table.at(range(20, 70), "women_ratio") == pytest.approx(math.exp(-0.09 * 4.5))
    assert table.frame.filter(pl.col("women_gap").is_null())["age"].to_list() == [20, 21, 22, 23, 24, 70]


def test_years_classes_and_other_kinds(study):
    def frame(name):
        return study.outcome(name).table.frame

    assert frame("dated")["generation_ratio"].to_list() == pytest.approx([0.98 / 1.2] * 41)
    assert "the year 2021" in study.outcome("dated").notes[-1]
    assert frame("cohorts").filter(sex="f", birth_year=1960, year=2000)["generation_ratio"].item() == pytest.approx(
        0.98**-20
    )
    assert frame("observed")["period_ratio"].to_list() == pytest.approx([None, law("m", 41) * 1e3, law("m", 45) * 200])
    assert frame("smokers")["smokers_ratio"].to_list() == pytest.approx([2] * 9)
    assert frame("each_class")["classes_ratio"].to_list() == pytest.approx([1] * 9 + [2] * 9)
    assert frame("trends").filter(sex="f", age=50).row(0)[2:] == pytest.approx((0.01, 0.05, 5, 0.04))
    assert frame("shifts").filter(sex="m")["flat_difference"].to_list() == [1 - shift(b) for b in range(1990, 2005)]
    own = frame("own_interest").filter(sex="m", age=40)
    assert own["dearer_annuity"].to_list() == [own["period_annuity"][0]] * 2 != own["period_annuity"].to_list()


def test_trends_by_year_and_the_policy_years_of_annuitants(study):
    assert study.outcome("by_year").table.where(sex="m", age=35).frame["yearly_ratio"].to_list() == pytest.approx(
        [1, 2]
    )
    [row] = study.outcome("recent_pensions").table.frame.to_dicts()
    for name, rate in (("select", lambda k: law("m", 60 + k)), ("both", lambda k: improved("m", 60 + k, YEAR + k))):
        lives = [n * present(lambda k, n=n, q=rate: selected(q(k), n + k), 0, 99, alive=1) for n in (1, 2)]
        assert row[f"{name}_portfolio_reserve"] == pytest.approx(sum(lives))
    late = present(lambda k: selected(improved("m", 30 + k, YEAR + k), k - 9), 10, 99, alive=1)
    assert study.outcome("late_selection").table.where(sex="m").frame["both_single_premium"][0] == pytest.approx(late)


def test_every_comparison_has_a_chart(study):
    for name in CASES:
        outcomes = {each: study.outcome(each) for each in plots.shown(study.study, name)}
        [chart] = plots.charts(study.study, name, outcomes)
        assert len(chart.rows) == 2 + (name == "sexes")
        assert ("temporary" in chart.caption) == (name == "temporary")


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ('tables = ["period", "generation"]', "Give a list of `years` or of `birth_years`"),
        ('tables = ["period", "series"]\nbirth_years = [1960]', "'series' is by calendar year"),
        ('tables = ["period", "series"]\nyears = [2000]', "no rates for the year 2000"),
        ('tables = ["period", "short"]\nages = [30, 65]', "'short' lacks 61-65"),
        ('tables = ["period", "short"]\nfigure = "life_expectancy"', "leaves survivors at age 60.* `end_age`"),
        ('tables = ["period", "crude"]\nfigure = "life_expectancy"\nend_age = 46', "leaves survivors at age 41"),
        ('tables = ["short", "women"]', "no sex in common"),
        ('tables = ["short"]', "no rates for sex f"),
        ('tables = ["period", "slow"]', "do not compare"),
        ('tables = ["period", "period"]', "stands twice"),
        ('tables = ["period", "short"]\nrelative_to = "shor"', "Did you mean 'short'"),
        ('tables = ["period", "short"]\ninterest = 0.0', "`interest` has no effect on rates"),
        ('tables = ["period", "short"]\nfigure = "annuity"', "needs `interest`"),
        ('tables = ["period", {table = "short", year = 2000}]', "takes no `year`"),
        ('tables = ["period", {table = "short", shfit = "shift"}]', "unknown entry 'shfit'"),
        ('tables = ["period", {table = "generation", policy_year = 1}]\nyears = [2020]', "not by policy year"),
        ('tables = ["period", "classes"]\nper = []', "a table for each smoker"),
        ('tables = ["period", "short"]\nfigure = "portfolio_reserve"\nportfolio = "annuitants"\ninterest = 0', "short"),
        ('tables = ["period", "quoted"]', "no rates 'q'. Name their `column`"),
        ('tables = ["period", {table = "quoted", column = "per_mille"}]', "at age 30, which is no probability"),
        ('tables = ["period", "quoted"]\nfigure = "life_expectancy"', "kind values, which has no life_expectancy"),
        ('tables = ["short", {table = "period", column = "q"}]', "takes no `column`"),
    ],
)
def test_what_cannot_be_compared_is_refused(tmp_path, keys, message):
    with pytest.raises(TafelwerkError, match=message):
        derive(tmp_path, *recipe({"compared": keys})).outcome("compared")


def test_quoted_rates_are_compared_where_they_are_not_blank(study):
    twice = study.outcome("twice").table.frame
    assert twice["sex", "age"].rows() == [(sex, age) for sex in "fm" for age in (20, 30, 40)]
    assert twice["double_ratio"].to_list() == pytest.approx([2] * 6)
    assert "ages 20, 30, 40, the only ones that all tables have" in study.outcome("twice").notes[0]
    men = study.outcome("men_only").table.frame
    assert (men["sex"].to_list(), men["men_ratio"].to_list()) == (["m"] * 3, pytest.approx([1] * 3))


def test_printed_annuities_of_a_shifted_table_are_reconciled(tmp_path):
    text = f"""
[sources.printed]
kind = "values"
file = '{ROOT / "pipelines/dav2006hur/printed/tables6_15_annuities.csv"}'
keys = ["interest", "start_year", "age"]
[steps.compared]
method = "compare_tables"
tables = ["printed:dav2006hur_first_order",
    {{table = "printed:dav2006hur_shift_base", shift = "printed:dav2006hur_age_shift", name = "shifted"}}]
figure = "annuity"
interest = [0.0, 0.0275]
years = [2006, 2007, 2017]
ages = [10, 95]
publish = true
[checks.as_printed]
check = "reconcile"
input = "compared"
reference = "printed"
column = "shifted_annuity"
reference_column = "age_shifted"
where.age = [10, 95]
tolerance = 0.002
"""
    assert derive(tmp_path, text).check("as_printed").passed
