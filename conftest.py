import matplotlib
import pytest

import fluidlib

matplotlib.use("Agg")


@pytest.fixture(autouse=True)
def _fl_in_doctests(doctest_namespace):
    doctest_namespace["fl"] = fluidlib
