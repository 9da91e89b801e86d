"""Times what users do, through the public interface alone, so that it runs on any release.

Usage: python benchmarks/workloads.py FOLDER_WITH_FLUIDLIB WORK. For each line of input it takes one
turn, and prints JSON: the best time in seconds, the answers, whether there was a warning, and the
peak memory so far in MB.
"""

import json
import math
import os
import sys
import time
import warnings
from functools import cache, partial
from pathlib import Path

import numpy as np

sys.path[:0] = [sys.argv[1], str(Path(__file__).parents[1])]
os.environ["FLUIDLIB_PROGRESS"] = "0"

import fluidlib as fl  # noqa: E402
from benchmarks.slow_cases import SLOW_CASES, table_of_rates  # noqa: E402
from tests.ordinary_models import ORDINARY  # noqa: E402

PAPER = fl.models.bandwidth_sharing()
LARGEST = fl.Mesh.stencil(603, 0.05, 1e-6, 1)
README = ORDINARY["readme"]
BOUNDED = fl.Model(README.T, README.c, README.r, capacity=4, y_capacity=3)
TURN = 0.15  # seconds, at least: so short that both sides see the same state of the machine


def measured(call):
    best, end = math.inf, time.perf_counter() + TURN
    while time.perf_counter() < end:
        with warnings.catch_warnings(record=True) as seen:
            warnings.simplefilter("always")
            start = time.perf_counter()
            answers = call()
            best = min(best, time.perf_counter() - start)
    peak = int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e6
    return best, np.ravel(answers).tolist(), bool(seen), peak


def summaries(model, **aims):
    law = fl.solve(model, **aims).y
    return [law.prob_zero, law.mean()]


def with_tail(model):
    law = fl.solve(model).y
    return [law.prob_zero, law.mean(), law.sf(round(3 * law.mean(), 2))]


def with_cdf(model):
    law = fl.solve(model).y
    return law.cdf(np.linspace(0, round(8 * law.mean(), 1), 200))


def curve(points):
    return fl.solve(README, tol=1e-4).y.cdf(np.linspace(0, 10, points))[-1]


def return_time():
    return fl.first_return(PAPER, 5, "01").time


@cache
def explorer():
    return fl.widgets.bandwidth_explorer()


def slider():
    for x_star in (1.0, 2.0):
        explorer().controls["x_star"].value = x_star
    return float(explorer().facts["P(Y = 0)"])


WORK = {
    "default": lambda: summaries(PAPER),
    "tight": lambda: summaries(PAPER, tol=1e-9),
    "largest": lambda: summaries(PAPER, mesh=LARGEST),
    "domain 60": lambda: summaries(PAPER, mesh=fl.Mesh.stencil(603, 0.1, 1e-6, 1)),
    "domain 600": lambda: summaries(PAPER, mesh=fl.Mesh.stencil(6003, 0.1, 1e-6, 1)),
    "time cdf": lambda: return_time().cdf([1, 5, 20, 100]),
    "time quantile": lambda: return_time().ppf(0.99),
    "many": lambda: summaries(ORDINARY["many"]),
    "finite Y": lambda: summaries(fl.models.bandwidth_sharing(y_capacity=10)),
    "finite Y, 1500 unknowns": lambda: summaries(BOUNDED, mesh=fl.Mesh(np.linspace(0, 4, 125), 5)),
    "10 rates": lambda: table_of_rates(10),
    "2000 points": lambda: curve(2000),
    "20000 points": lambda: curve(20_000),
    "return": lambda: return_time().mean(),
    "exit of X": lambda: fl.first_exit(README, 1, 0, buffer="x", high=3).time.cdf([3, 9]),
    "exit of Y": lambda: fl.first_exit(BOUNDED, 1, 0, 1, buffer="y", high=2).prob_high,
    "exact": lambda: fl.classical.stationary(BOUNDED).mean(),
    "transient": lambda: fl.transient(PAPER, 5, 5, "01").mean(),
    "line": lambda: summaries(fl.models.production_line()),
    "two moves of a slider": slider,
    **SLOW_CASES,
    **{f"tail {name}": partial(with_tail, model) for name, model in ORDINARY.items()},
    **{f"cdf {name}": partial(with_cdf, model) for name, model in ORDINARY.items()},
}

if WORK[sys.argv[2]] is slider:
    explorer()  # loading Matplotlib is no part of a move
for _ in sys.stdin:
    print(json.dumps(measured(WORK[sys.argv[2]])), flush=True)
