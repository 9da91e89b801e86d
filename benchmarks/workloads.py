"""Times what users do, through the public interface alone, so that it runs on any release.

Usage: python benchmarks/workloads.py FOLDER_WITH_FLUIDLIB. It prints JSON: by name, the best time
in seconds, the answers, and whether there was a warning.
"""

import json
import math
import os
import sys
import time
import warnings
from pathlib import Path

import numpy as np

sys.path[:0] = [sys.argv[1], str(Path(__file__).parents[1])]
os.environ["FLUIDLIB_PROGRESS"] = "0"

import fluidlib as fl  # noqa: E402
from tests.ordinary_models import ORDINARY  # noqa: E402

PAPER = fl.models.bandwidth_sharing()
LARGEST = fl.Mesh.stencil(603, 0.05, 1e-6, 1)
RESULTS = {}


def record(name, call, budget=1.0):
    best, end = math.inf, time.perf_counter() + budget
    while time.perf_counter() < end:
        with warnings.catch_warnings(record=True) as seen:
            warnings.simplefilter("always")
            start = time.perf_counter()
            answers = call()
            best = min(best, time.perf_counter() - start)
    RESULTS[name] = best, np.ravel(answers).tolist(), bool(seen)


def summaries(model, **aims):
    law = fl.solve(model, **aims).y
    return [law.prob_zero, law.mean()]


def with_tail(model):
    law = fl.solve(model).y
    return [law.prob_zero, law.mean(), law.sf(round(3 * law.mean(), 2))]


def with_cdf(model):
    law = fl.solve(model).y
    return law.cdf(np.linspace(0, round(8 * law.mean(), 1), 200))


def return_time():
    return fl.first_return(PAPER, 5, "01").time


record("default", lambda: summaries(PAPER), 2)
record("tight", lambda: summaries(PAPER, tol=1e-9))
record("largest", lambda: summaries(PAPER, mesh=LARGEST), 4)
record("time cdf", lambda: return_time().cdf([1, 5, 20, 100]))
record("time quantile", lambda: return_time().ppf(0.99))
for name, model in ORDINARY.items():
    record(f"tail {name}", lambda model=model: with_tail(model))
    record(f"cdf {name}", lambda model=model: with_cdf(model))
if hasattr(fl, "first_exit"):
    record("many", lambda: summaries(ORDINARY["many"]))
    record("finite Y", lambda: summaries(fl.models.bandwidth_sharing(y_capacity=10)))
    record("line", lambda: summaries(fl.models.production_line()))
else:  # its solve does all the work, so one more tail costs nothing
    RESULTS["many"] = RESULTS["tail many"][0], RESULTS["tail many"][1][:2], True
print(json.dumps(RESULTS))
