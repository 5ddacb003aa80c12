import io

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from support import tafelwerk

AGES = np.arange(50, 96)
HAZARD = 2e-5 * np.exp(0.1 * AGES)
Q = -np.expm1(-HAZARD)


@pytest.fixture
def run(tmp_path):
    def graduate(frame, *flags):
        (tmp_path / "data.csv").write_text(frame if isinstance(frame, str) else frame.write_csv())
        return tafelwerk("graduate", "data.csv", *flags, cwd=tmp_path)

    return graduate


def printed(done):
    assert done.returncode == 0, done.stderr
    return pl.read_csv(io.StringIO(done.stdout))


def test_exposure_is_initial_by_default_and_missing_ages_are_filled(run):
    done = run(pl.DataFrame({"age": AGES, "exposure": 1e5, "deaths": 1e5 * Q}).filter(pl.col("age") != 60))
    table = printed(done)
    assert table.columns == ["sex", "age", "q", "q_lower", "q_upper"]
    assert_allclose(table["q"], Q, rtol=2e-4)
    for said in ("Exposure taken as initial", "no row for age 60", "infinite, which is ordinary"):
        assert said in done.stderr


def test_central_exposure_by_sex_and_product_with_extrapolation(run):
    frame = pl.concat(
        pl.DataFrame({"sex": sex, "age": AGES, "product": product, "exposure": 1e4, "deaths": 1e4 * HAZARD * factor})
        for sex, product, factor in (("m", "a", 0.5), ("m", "b", 1.5), ("f", "a", 0.5))
    )
    done = run(frame, "--exposure", "central", "--ages", "50-100")
    hazard = 2e-5 * np.exp(0.1 * np.arange(50, 101))
    assert_allclose(printed(done)["q"], -np.expm1(-np.append(hazard / 2, hazard)), rtol=1e-6)
    for said in ("Exposure taken as central", "Summed over product", "extrapolated at the ages 96-100"):
        assert said in done.stderr


def test_a_file_with_both_exposures_is_read_as_central_and_thin_data_warn(run):
    frame = pl.DataFrame({"sex": "m", "age": [50, 51], "exposure": 99.5, "initial_exposure": 100.0, "deaths": 1})
    done = run(frame, "--reference", "printed:dav2008t_second_order", "--ages", "0-121")
    assert printed(done).height == 122
    assert "Exposure taken as central" in done.stderr
    assert "Warning: men, check chi_square failed" in done.stderr


@pytest.mark.parametrize(
    ("rows", "flags", "code", "reason"),
    [
        ("50,90,0\n51,90,0\n52,90,0", [], 1, "no deaths at all"),
        ("50,90,3", [], 1, "needs exposure at 3 ages"),
        ("50,90,3\n51,90,-1\n52,90,4", [], 1, "data.csv, line 3: deaths = -1 is negative"),
        ("50,90,3\n50,90,3\n52,90,4", [], 1, "is also in data.csv, line 2"),
        ("50,90,3", ["--ages", "90-20"], 2, "no range of ages"),
    ],
)
def test_bad_input_gives_a_reason_and_no_table(run, rows, flags, code, reason):
    done = run(f"age,exposure,deaths\n{rows}\n", *flags)
    assert (done.returncode, done.stdout) == (code, "")
    assert reason in done.stderr
    assert "Traceback" not in done.stderr
