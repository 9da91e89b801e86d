"""Speed and memory, as ratios measured in one run. Every answer is checked against the other.

Each ratio has a floor, which leaves room for noise. The exit status is 1 if one is lost.

Usage: python -m benchmarks.speed FOLDER_WITH_BASELINES FOLDER_WITH_THE_RELEASE [PART ...]

The parts `release` and `shapes` take a few minutes each.
"""

import json
import math
import os
import platform
import subprocess
import sys
import time
import warnings
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy
from threadpoolctl import threadpool_limits

import fluidlib as fl
from benchmarks import baselines
from tests import controlled_models, later_models, smooth_models

PAPER = fl.models.bandwidth_sharing()
LARGEST = fl.Mesh.stencil(603, 0.05, 1e-6, 1)
LOST = []
NO_SLOWER = 0.75  # the same speed, within the noise of timing
# So many turns, unless they have taken so many seconds. A slow spell of a shared machine can last
# half a minute, and costs more to the side that uses both cores.
FEWEST_TURNS, LONGEST_TURNS = 6, 40
MOST_MEMORY = 1.1  # times that of the release
MOST_SECONDS = dict.fromkeys(controlled_models.QUESTIONS, 3) | {"hydro": 10, "tank": 10}
WORKS = ["solve", "the largest stencil", "a return time", "a finite Y", "many breaks"]
WORKS += ["an exit of X", "simulation"]


class Timing(NamedTuple):
    seconds: float
    megabytes: float
    answers: list[float]


def timed(call, budget=2.0):
    """The best time of as many runs as fit in the budget, and the result."""
    best, end = math.inf, time.perf_counter() + budget
    while time.perf_counter() < end:
        start = time.perf_counter()
        result = call()
        best = min(best, time.perf_counter() - start)
    return best, result


def timed_baseline(solver, blocks, budget=1.0):
    """The same, with one BLAS thread or all of them, whichever suits the baseline."""
    runs = [timed(lambda: solver(*blocks), budget)]
    if runs[0][0] < 20:  # on larger problems, threads always help
        with threadpool_limits(1):
            runs.append(timed(lambda: solver(*blocks), budget))
    return min(runs, key=lambda run: run[0])


def against_butools(work, our_psi, blocks, floor):
    """Against its fastest method that agrees with us. We take a turn before each method."""
    ours, right = [], []
    for method in ("SDA", "ADDA", "CR"):
        seconds, psi = timed(our_psi)
        ours.append(seconds)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            seconds, theirs = timed_baseline(baselines.butools(method), blocks)
        gap = np.abs(theirs - psi).max()
        print(f"    BuTools {method}: {seconds:.3g} s, Ψ differs by {gap:.0e}", flush=True)
        if gap < 1e-6:
            right.append((seconds, method))
    seconds, method = min(right)
    work = f"{work}, Ψ of {psi.shape[0]} × {psi.shape[1]}"
    faster(work, min(ours), seconds, f"BuTools {method}", floor)


def report(work, measured, target, met):
    print(f"{'held' if met else 'LOST'} {work}: {measured}  [floor: {target}]", flush=True)
    if not met:
        LOST.append(work)


def faster(work, ours, theirs, baseline, target):
    measured = f"{theirs / ours:.1f} times as fast ({ours:.3g} s; {baseline} {theirs:.3g} s)"
    report(work, measured, f"{target} times", theirs / ours >= target)


def command(folder, work):
    return [sys.executable, Path(__file__).with_name("workloads.py"), folder, work]


def take_a_turn(process):
    print(file=process.stdin, flush=True)
    return Timing(*json.loads(process.stdout.readline()))


def in_turns(*runs, patience=4.0):
    """The best result of each (folder, work). They take turns, as a machine's speed drifts."""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with ExitStack() as stack:
        processes = [stack.enter_context(subprocess.Popen(command(*run), **pipes)) for run in runs]
        rounds, start = [], time.perf_counter()
        while (spent := time.perf_counter() - start) < patience or (
            len(rounds) < FEWEST_TURNS and spent < LONGEST_TURNS
        ):
            rounds.append([take_a_turn(process) for process in processes])
    # Later turns may find the garbage of earlier ones, so the memory is that of the first.
    return [min(own)._replace(megabytes=own[0].megabytes) for own in zip(*rounds, strict=True)]


def release():
    """Both run in processes of their own."""
    for work in WORKS:
        old, new = in_turns((sys.argv[2], work), (".", work))
        assert np.allclose(old.answers, new.answers, 1e-4, 1e-4), f"{work} differs"
        faster(work, new.seconds, old.seconds, "the release", NO_SLOWER)
        share = new.megabytes / old.megabytes
        measured = f"{share:.2f} times ({new.megabytes:.0f} MB)"
        report(f"its memory, {work}", measured, f"{MOST_MEMORY} at most", share <= MOST_MEMORY)


def known_answers():
    """The models whose answers the tests check, each against a limit in seconds."""
    questions = smooth_models.QUESTIONS | controlled_models.QUESTIONS | later_models.QUESTIONS
    for name, (ask, *_) in questions.items():
        seconds, most = timed(ask, 1.0)[0], MOST_SECONDS.get(name, 2)
        report(name, f"{seconds:.2g} s", f"{most} s at most", seconds < most)


def many_times():
    """Y's mean at 50 times of a week, against that at its end."""

    def means(model, times, *start, y):
        return [now.y.mean() for now in fl.transient(model, times, *start, y=y)]

    week = np.linspace(0, 168, 51)[1:]
    # Both are over the limit. Each factor of three in t takes its own transforms. The dam has
    # moving atoms, so it goes by paths, on which each of the 50 readings costs as much as an event.
    most = 5
    for name, model, *start, y in (
        ("the README's model", fl.Model(**later_models.README), 0, 1, 0),
        ("the dam", smooth_models.hydro(), 100, 0, 20),
    ):
        one, many = (
            timed(partial(means, model, t, *start, y=y), 0.1)[0] for t in (week[-1:], week)
        )
        report(
            f"50 times, {name}",
            f"{many / one:.1f} times one ({many:.2g} s)",
            f"{most} at most",
            many <= most * one,
        )


def largest_row():
    def our_psi():
        return fl.solve(fl.models.bandwidth_sharing(), LARGEST).psi

    against_butools("4808 unknowns, model to E[Y]", our_psi, fl.Operators(PAPER, LARGEST).D(), 30)


def psi_of(model, mesh):
    return fl.Operators(model, mesh).psi()


def shapes():
    falls = fl.Piecewise([1.6], [-2, -1], at_zero=-3)
    square = fl.Model(PAPER.T, PAPER.c, [PAPER.r[0], -1, PAPER.r[2], falls])
    fills = fl.Piecewise([1.6], [8, -1])
    wide = fl.Model(PAPER.T, PAPER.c, [fills, -1, fills, falls])
    many = fl.models.bandwidth_sharing(sources1=5, sources2=5, lambda1=2.5, lambda2=3.25)
    stencil = fl.Mesh.stencil(153, 0.2, 0.001, 1)
    # The smallest takes milliseconds, and BuTools' best time varies by a third between runs.
    for name, model, mesh, floor in [
        ("square, on a graded mesh", square, fl.Mesh([0, 1.6, 4, 9, 18, 34, 60], 8), 0.65),
        ("square", square, stencil, 1.3),
        ("wide", wide, stencil, 40),
        ("36 phases", many, fl.Mesh([0, 0.6, 1.6, 3, 6, 12, 24], 6), 2.5),
    ]:
        against_butools(name, partial(psi_of, model, mesh), fl.Operators(model, mesh).D(), floor)


def error_against_time():
    """Writes the plot of the performance page."""
    truth = fl.solve(PAPER, tol=1e-10).y.mean()
    curves = {"fluidlib, chosen mesh": [], "fluidlib, the paper's stencil": []}
    solvers = {"dense Newton": baselines.newton, "BuTools ADDA": baselines.butools("ADDA")}
    for tol in (1e-2, 1e-4, 1e-6, 1e-8):
        seconds, sol = timed(lambda tol=tol: fl.solve(PAPER, tol=tol), 0.5)
        curves["fluidlib, chosen mesh"].append((seconds, sol.y.mean()))
    for h, top in ((0.8, 16), (0.4, 24), (0.2, 32), (0.1, 40)):
        mesh = fl.Mesh.stencil(round(top / h) + 3, h, 1e-6, 1)
        seconds, sol = timed(lambda mesh=mesh: fl.solve(PAPER, mesh), 0.5)
        curves["fluidlib, the paper's stencil"].append((seconds, sol.y.mean()))
        ops = fl.Operators(PAPER, mesh)
        for name, solver in solvers.items():
            seconds, psi = timed_baseline(solver, ops.D(), 0.3)
            mean = baselines.mean_y(ops, psi)
            assert math.isclose(mean, sol.y.mean(), rel_tol=1e-5)
            curves.setdefault(f"{name} on that stencil, Ψ alone", []).append((seconds, mean))
    with fl.plotting.style():
        import matplotlib.pyplot as plt

        figure, ax = plt.subplots(figsize=(6.4, 4))
        for marker, (name, points) in zip("osv^", curves.items(), strict=True):
            seconds, means = np.transpose(points)
            ax.loglog(seconds, np.abs(means / truth - 1), marker=marker, label=name)
        ax.set(xlabel="time (s)", ylabel="relative error of E[Y]")
        ax.legend(loc="lower right", fontsize="small")
        figure.savefig("docs/error_against_time.png", dpi=130)
    print("wrote docs/error_against_time.png")


PARTS = [release, known_answers, many_times, shapes, error_against_time, largest_row]

if __name__ == "__main__":
    sys.path.append(sys.argv[1])
    os.environ["FLUIDLIB_PROGRESS"] = "0"
    versions = f"Python {platform.python_version()}, NumPy {np.__version__}"
    print(f"{versions}, SciPy {scipy.__version__}, {platform.machine()}")
    by_name = {part.__name__: part for part in PARTS}
    for part in [by_name[name] for name in sys.argv[3:]] or PARTS:
        part()
    sys.exit(f"Lost: {'; '.join(LOST)}" if LOST else 0)
