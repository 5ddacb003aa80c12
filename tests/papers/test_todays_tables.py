"""AVÖ 2005R, and the recipes of docs/trends.md."""

import io
import re

import numpy as np
import polars as pl
import pytest
from pytest import approx
from support import PUBLIC, ROOT, derive, example

import tafelwerk
from tafelwerk import TafelwerkError
from tafelwerk.cli.graduate import graduate

TABLES = PUBLIC / "tables"
#: DAV 2004 R Aggregat at the ages 20, 25 to 95, in Tabelle 6 and 7 of the derivation of DAV 2006 HUR.
ANNUITIES = {
    "f": "32.735 31.948 31.023 29.945 28.705 27.287 25.666 23.812 21.698 19.313 16.675 13.880 11.026 8.370 6.330 4.949",
    "m": "32.087 31.215 30.185 28.970 27.572 25.984 24.189 22.174 19.904 17.387 14.732 12.040 9.412 7.096 5.341 4.157",
}
#: DAV 2006 HUR in per cent of those, exact in Tabelle 6 and 7 and under its age shift in Tabelle 8 and 9.
PER_CENT = {
    ("m", "hur"): [89, 89, 89, 89, 88, 88, 87, 86, 86, 86, 86, 86, 86, 89, 93, 96],
    ("f", "hur"): [89, 89, 89, 89, 89, 89, 89, 89, 89, 88, 88, 87, 87, 88, 89, 89],
    ("m", "shifted"): [92, 92, 91, 90, 90, 89, 89, 88, 88, 89, 89, 88, 88, 90, 94, 103],
    ("f", "shifted"): [93, 92, 92, 91, 91, 91, 90, 90, 90, 90, 90, 92, 91, 91, 90, 96],
}


def documented(name, file="study"):
    page = (ROOT / "docs" / "trends.md").read_text(encoding="utf-8")
    return re.search(rf"```toml pipelines/{name}/{file}.toml\n(.*?)```", page, re.DOTALL)[1]


def wide(name, skipped):
    return pl.read_csv(TABLES / name, skip_rows=skipped, has_header=False, infer_schema_length=None).to_numpy()


@pytest.fixture(scope="module")
def avoe():
    return example("avoe2005r")


def test_avoe_2005r_has_its_known_rate_and_annuity(avoe):
    assert all(check.passed for check in avoe.checks())
    # pymort's base rate has six decimals.
    rate = avoe.outcome("generation").table.where(sex="m", birth_year=1965).at([65])
    assert rate == approx([0.00410162637], abs=2.3e-7)
    values = avoe.outcome("annuities").table.where(sex="m", start_year=2065)
    assert values.at([65], "annuity") == approx([22.452], abs=5e-4)


def test_its_parts_and_its_table_have_names(avoe, tmp_path):
    recipe = """
        [sources.women]
        reference = "printed:avoe2005r"
        sex = "f"
        where.birth_year = [1960, 1970]
        [steps.base]
        method = "close"
        input = "printed:avoe2005r_base"
        [steps.undamped]
        method = "generation_table"
        input = "base"
        trend = "printed:avoe2005r_trend"
        birth_years = [2000, 2000]
        [steps.values]
        method = "annuity_values"
        input = "undamped"
        interest = 0.02
        ages = [65, 65]
        start_years = [2065]
        publish = true
    """
    study = derive(tmp_path, recipe)
    assert study.outcome("values").table.where(sex="m").at([65], "annuity") == approx([23.275], abs=5e-4)
    women = avoe.outcome("generation").table.where(sex="f").frame.filter(pl.col("birth_year").is_between(1960, 1970))
    assert study.outcome("women").table.frame.equals(women)
    assert tafelwerk.read("printed:avoe2005r_base", sex="f").sexes == ["f"]
    for keys, message in (({"kind": "period"}, "`cohort_table`"), ({"unit": "per_mille"}, "`unit` is idle")):
        with pytest.raises(TafelwerkError, match=message):
            tafelwerk.read("printed:avoe2005r", **keys)


def test_the_command_graduates_against_it(avoe, tmp_path, capsys):
    truth = avoe.outcome("generation").table.where(sex="m").frame.filter(pl.col("age").is_between(60, 70))
    cells = truth.select(
        "sex", "age", year=pl.col("birth_year") + pl.col("age"), exposure=1e5, deaths=9e4 * pl.col("q")
    )
    cells.filter(pl.col("year").is_between(2015, 2020)).write_csv(tmp_path / "cells.csv")
    graduate(tmp_path / "cells.csv", reference="printed:avoe2005r")
    assert pl.read_csv(io.StringIO(capsys.readouterr().out))["q"].to_numpy() == approx(
        0.9 * truth["q"].to_numpy(), rel=0.005
    )


@pytest.mark.public_data
def test_the_cohort_of_1965_is_the_published_one(avoe, tmp_path):
    published, parts = wide("Austria_Annuities_AVOe2005R_AVBasis.csv", 3), wide("Austria_Annuities_AVOe2005R.csv", 3)
    recipe = (ROOT / "pipelines" / "avoe2005r" / "study.toml").read_text(encoding="utf-8")
    recipe = recipe.replace('reference = "printed:avoe2005r_base"', 'kind = "period"\nfile = "own.csv"\nyear = 2001')
    recipe = recipe.replace('reference = "printed:avoe2005r_trend"', 'kind = "trend"\nfile = "own.csv"')
    own = pl.concat(
        pl.DataFrame({"sex": sex, "age": range(122), "q": parts[:, n], "F": parts[:, n + 2]})
        for sex, n in (("m", 1), ("f", 4))
    )
    # pymort rounds q to six decimals and F to eight, and F counts for up to 70 years.
    for study, tolerance in ((avoe, 1e-6), (derive(tmp_path, recipe, {"own.csv": own}), 1e-9)):
        for sex, column in (("f", 3), ("m", 1)):
            cohort = study.outcome("generation").table.where(sex=sex, birth_year=1965)
            assert cohort.at(range(36, 121)) == approx(published[36:121, column], rel=0, abs=tolerance)
    assert cohort.at([65]) == approx([0.00410162637], abs=5e-12)


def test_the_pensioners_follow_the_scale_as_the_soa_prints_it(tmp_path):
    study = derive(tmp_path, documented("pensioners"))
    scale = tafelwerk.read("soa:3135", kind="values", keys=["age", "year"]).where(age=70).frame
    # Aged 70 in 2035: the improvements under 2015 to 2030, and five more of the last.
    left = 1 - scale.filter(pl.col("year") > 2014)["value"].to_numpy()
    wanted = study.outcome("base").table.where(sex="m").at([70]) * left.prod() * left[-1] ** 5
    assert study.outcome("generation").table.where(sex="m", birth_year=1965).at([70]) == approx(wanted, rel=1e-12)


@pytest.mark.public_data
def test_dav_2004_r(tmp_path):
    names = ("Germany_Annuities_DAV2004R.csv", "Germany_Annuities_DAV2004R_Trends.csv")
    study = derive(tmp_path, documented("dav2004r"), {n: (TABLES / n).read_text(encoding="utf-8") for n in names})
    assert [str(check) for check in study.checks() if not check.passed] == []
    rates, trends = (wide(name, 4) for name in names)
    factors, x = wide("Germany_Annuities_DAV2004R_Select.csv", 2), np.arange(121)
    for n, sex in enumerate("mf"):
        of = {name: study.outcome(name).table.where(sex=sex) for name in study.study.nodes}
        assert of["ultimate_1"].at(x) == approx(rates[x, 9 + n], rel=0, abs=3e-5)
        assert of["aggregate_1"].at(x) == approx(rates[x, 11 + n], rel=0, abs=3e-5)
        assert of["trend"].at(x, "F") == approx(trends[x, 9 + n], rel=0, abs=2e-8)
        printed = np.array(ANNUITIES[sex].split(), float)
        assert of["annuities"].at(range(20, 96, 5), "annuity") == approx(printed, rel=0, abs=6e-4)
        for year, factor in enumerate([*factors[:, 1 + n], 1], 1):
            wanted = factor * rates[x, 9 + n] * np.exp(-trends[x, 9 + n] * (2000 + x - 1999))
            assert of["select"].where(birth_year=2000, policy_year=year).at(x) == approx(wanted, rel=0, abs=3e-5)


@pytest.mark.public_data
def test_dav_2006_hur_against_dav_2004_r(tmp_path):
    """The paper's model portfolio is not printed. This one has lives only at the ages whose annuity values are."""
    x = np.arange(20, 96, 5)
    lives = np.array([3, 4, 5, 6, 8, 10, 12, 15, 20, 40, 150, 240, 260, 160, 55, 12])
    held = pl.concat(
        pl.DataFrame({"sex": sex, "age": range(20, 96), "lives": np.bincount(x, lives)[20:]}) for sex in "mf"
    )
    files = {path.name: path.read_text(encoding="utf-8") for path in TABLES.glob("Germany_Annuities_DAV2004R*")}
    study = derive(
        tmp_path, documented("dav2004r") + documented("dav2004r", "against_hur"), {**files, "annuitants.csv": held}
    )
    printed = pl.read_csv(ROOT / "pipelines" / "dav2006hur" / "printed" / "tables6_15_annuities.csv")
    for sex in "mf":
        values, reserve = (study.outcome(f"{name}_compared").table.where(sex=sex) for name in ("annuities", "reserves"))
        rows = printed.filter(sex=sex, start_year=2006).sort("age")
        # The tolerances are those of the example's checks, and of the test above.
        for name, wanted, tolerance in (
            ("aggregate", np.array(ANNUITIES[sex].split(), float), 6e-4),
            ("hur", rows["exact"].to_numpy(), 0.006),
            ("shifted", rows["age_shifted"].to_numpy(), 0.002),
        ):
            assert values.at(x, f"{name}_annuity") == approx(wanted, rel=0, abs=tolerance)
            assert reserve.frame[f"{name}_portfolio_reserve"].item() == approx(
                lives @ wanted, abs=tolerance * lives.sum()
            )
            if name != "aggregate":
                assert 100 * values.at(x, f"{name}_ratio") == approx(PER_CENT[sex, name], abs=0.5)


@pytest.mark.public_data
def test_the_short_term_trend_against_the_medium_term(tmp_path):
    series = (PUBLIC / "hmd" / "DEUTW.Mx_1x1.txt").read_text(encoding="utf-8")
    study = derive(tmp_path, documented("periods"), {"DEUTW.Mx_1x1.txt": series})
    for sex, wanted in (("m", 0.003), ("f", 0)):
        medium, short = (study.outcome(name).findings[sex]["mean_improvement"] for name in ("medium", "short"))
        assert short - medium == approx(wanted, abs=0.0005)
        assert study.outcome("compared").table.where(sex=sex).frame["short_difference"].mean() == approx(
            wanted, abs=0.0005
        )
