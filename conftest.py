import os
from collections import Counter

import matplotlib
import numpy as np
import pytest

import fluidlib

matplotlib.use("Agg")
os.environ["FLUIDLIB_PROGRESS"] = "0"  # nbval compares what a cell shows


@pytest.fixture(autouse=True)
def _fl_in_doctests(doctest_namespace):
    doctest_namespace.update(fl=fluidlib, np=np)


def pytest_collection_modifyitems(config, items):
    """A test that is marked ``sample(n)`` runs its first n cases, unless all are asked for."""
    if os.environ.get("FLUIDLIB_ALL_CASES"):
        return
    seen, kept, left_out = Counter(), [], []
    for item in items:
        seen[test := item.nodeid.split("[")[0]] += 1
        mark = item.get_closest_marker("sample")
        (left_out if mark and seen[test] > mark.args[0] else kept).append(item)
    config.hook.pytest_deselected(items=left_out)
    items[:] = kept
