import os

import matplotlib
import numpy as np
import pytest

import fluidlib

matplotlib.use("Agg")
os.environ["FLUIDLIB_PROGRESS"] = "0"  # nbval compares what a cell shows


@pytest.fixture(autouse=True)
def _fl_in_doctests(doctest_namespace):
    doctest_namespace.update(fl=fluidlib, np=np)
