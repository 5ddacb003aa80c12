import os

import pytest
from support import PUBLIC

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# Runs must keep their history in their own project.
os.environ.pop("DAGSTER_HOME", None)


def pytest_runtest_setup(item):
    if item.get_closest_marker("public_data") and not PUBLIC.is_dir():
        pytest.skip("the third-party data files are not here; set TAFELWERK_PUBLIC_DATA to their folder")
