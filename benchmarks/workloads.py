"""Times what users do, through the public interface alone, so that it runs on any release.

Usage: python benchmarks/workloads.py FOLDER_WITH_FLUIDLIB WORK. For each line of input it takes one
turn, and prints JSON: the best time in seconds, the peak memory so far in MB, and the answers.
"""

import json
import math
import os
import sys
import time
from pathlib import Path

import numpy as np

sys.path.insert(0, sys.argv[1])
os.environ["FLUIDLIB_PROGRESS"] = "0"

import fluidlib as fl  # noqa: E402

PAPER, T = fl.models.bandwidth_sharing(), [[-2, 2], [1, -1]]
BOUNDED = fl.Model(T, [1, -1], [1, fl.Piecewise([1], [-1, -0.2])], capacity=4, y_capacity=3)
TURN = 0.15  # seconds, at least: so short that both sides see the same state of the machine


def measured(call):
    best, end = math.inf, time.perf_counter() + TURN
    while time.perf_counter() < end:
        start = time.perf_counter()
        answers = call()
        best = min(best, time.perf_counter() - start)
    peak = int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e6
    return best, peak, np.ravel(answers).tolist()


def summaries(model, mesh=None):
    law = fl.solve(model, mesh).y
    return [law.prob_zero, law.mean()]


def many_breaks():
    breaks = np.linspace(0.04, 4, 100)
    return summaries(fl.Model(T, [1, -1], [1, fl.Piecewise(breaks, -1 - np.r_[0, breaks] / 4)]))


WORK = {
    "solve": lambda: summaries(PAPER),
    "the largest stencil": lambda: summaries(PAPER, fl.Mesh.stencil(603, 0.05, 1e-6, 1)),
    "a return time": lambda: fl.first_return(PAPER, 5, "01").time.cdf([1, 5, 20, 100]),
    "a finite Y": lambda: summaries(BOUNDED, fl.Mesh(np.linspace(0, 4, 125), 5)),
    "many breaks": many_breaks,
    "an exit of X": lambda: fl.first_exit(BOUNDED, 1, 0, buffer="x", high=3).time.mean(),
    "simulation": lambda: fl.simulate.first_return(PAPER, 5, "01", 100_000, rng=1).returned.mean(),
}

for _ in sys.stdin:
    print(json.dumps(measured(WORK[sys.argv[2]])), flush=True)
