import os

import pytest
from support import PUBLIC

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


def pytest_runtest_setup(item):
    if item.get_closest_marker("public_data") and not PUBLIC.is_dir():
        pytest.skip("the third-party data files are not here; set TAFELWERK_PUBLIC_DATA to their folder")
