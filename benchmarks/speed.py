"""Speed and memory, as ratios measured in one run. Every answer is checked against the other.

Each ratio has a floor, which leaves room for noise. The exit status is 1 if one is lost.

Usage: python -m benchmarks.speed FOLDER_WITH_BASELINES FOLDER_WITH_THE_RELEASE [PART ...]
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
from benchmarks.slow_cases import SLOW_CASES
from tests.ordinary_models import ORDINARY
from tests.round_models import TIMED_SEEDS, round_model

PAPER = fl.models.bandwidth_sharing()
LARGEST = fl.Mesh.stencil(603, 0.05, 1e-6, 1)
LOST = []
COARSE = fl.Mesh.stencil(43, 0.4, 0.001, 1)
NO_SLOWER = 0.75  # the same speed, within the noise of timing
# So many turns, unless they have taken so many seconds. A slow spell of a shared machine can last
# half a minute, and costs more to the side that uses both cores.
FEWEST_TURNS, LONGEST_TURNS = 6, 40
MOST_MEMORY = dict.fromkeys(["default", "largest", "finite Y, 1500 unknowns"], 1.05)  # times


class Timing(NamedTuple):
    seconds: float
    answers: list[float]
    warned: bool
    megabytes: float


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


def peak_megabytes(code):
    """The peak resident memory of a new Python process that runs the code. Linux only."""
    script = f"import fluidlib as fl; m = fl.models.bandwidth_sharing(); {code}\n"
    script += "print(open('/proc/self/status').read().split('VmHWM:')[1].split()[0])"
    return int(subprocess.check_output([sys.executable, "-c", script])) * 1024 / 1e6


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


def gap(old, new):
    gaps = np.abs(np.subtract(old.answers, new.answers))
    return np.max(gaps / np.maximum(np.abs(old.answers), 1))


def show(work, old, new):
    print(
        f"    {work}: {new.seconds:.3g} s, {new.megabytes:.0f} MB{', warns' * new.warned}; "
        f"was {old.seconds:.3g} s, {old.megabytes:.0f} MB{', warned' * old.warned}; "
        f"differs by {gap(old, new):.0e}",
        flush=True,
    )


def within_memory(work, megabytes):
    report(f"peak memory, {work}", f"{megabytes:.0f} MB", "under 1000 MB", megabytes < 1000)


def against_the_release():
    """Both run in processes of their own."""
    works = ["default", "tight", "largest", "time cdf", "time quantile", "many", "finite Y", "line"]
    works += [f"{kind} {name}" for name in ORDINARY for kind in ("tail", "cdf")]
    works += ["two moves of a slider", "finite Y, 1500 unknowns", *SLOW_CASES]
    peaks, floor = [], NO_SLOWER
    for work in works:
        old, new = in_turns((sys.argv[2], work), (".", work))
        show(work, old, new)
        assert gap(old, new) < 1e-3, f"{work} differs"
        ratio = old.seconds / new.seconds
        report(work, f"{ratio:.2f} times as fast as the release", f"{floor} times", ratio >= floor)
        if most := MOST_MEMORY.get(work):
            share = new.megabytes / old.megabytes
            report(f"its memory, {work}", f"{share:.2f} times", f"{most} at most", share <= most)
        peaks.append(new.megabytes)
    within_memory("the largest of these", max(peaks))


def spread(seconds):
    median, slow, slowest = np.quantile(seconds, [0.5, 0.9, 1])
    return f"median {median:.2g} s, slow tenth {slow:.2g} to {slowest:.2g} s"


def round_models():
    seconds = []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fl.AccuracyWarning)
        for model in map(round_model, TIMED_SEEDS):
            seconds.append(timed(lambda model=model: fl.solve(model), 1e-4)[0])
    print(f"    solve on {len(seconds)} round models: {spread(seconds)}")


def finite_y():
    for work, name in (
        ("the paper's model with Y ≤ 10", "finite Y"),
        ("the production line", "line"),
    ):
        own, default = in_turns((".", name), (".", "default"))
        cost = own.seconds / default.seconds
        report(work, f"{cost:.1f} default solves of the paper's model", "10 at most", cost <= 10)


def largest_row():
    def our_psi():
        return fl.solve(fl.models.bandwidth_sharing(), LARGEST).psi

    against_butools("4808 unknowns, model to E[Y]", our_psi, fl.Operators(PAPER, LARGEST).D(), 30)
    peak = peak_megabytes("fl.solve(m, fl.Mesh.stencil(603, 0.05, 1e-6, 1)).y.mean()")
    report("its peak memory", f"{peak:.0f} MB", "under 400 MB", peak < 400)


def default_solve():
    ours, sol = timed(lambda: fl.solve(PAPER))
    ops = fl.Operators(PAPER, COARSE)
    theirs, psi = timed_baseline(baselines.newton, ops.D())
    assert np.abs(psi - ops.psi()).max() < 1e-9
    assert abs(baselines.mean_y(ops, psi) / sol.y.mean() - 1) < 0.03
    faster("solve at the default tol", ours, theirs, "Ψ by dense Newton at h = 0.4", 2.7)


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


def longer_domain():
    timings = in_turns((".", "domain 60"), (".", "domain 600"), patience=30)
    assert np.allclose(timings[0].answers, timings[1].answers, rtol=1e-7, atol=0)
    seconds, baseline = [timing.seconds for timing in timings], peak_megabytes("pass")
    memory = [
        peak_megabytes(f"fl.solve(m, fl.Mesh.stencil({K}, 0.1, 1e-6, 1))") - baseline
        for K in (603, 6003)
    ]
    for name, (short, long), unit in (("time", seconds, "s"), ("memory", memory, "MB")):
        measured = f"{long / short:.1f} times ({short:.3g} to {long:.4g} {unit})"
        report(f"domain 60 to 600 at h = 0.1, {name}", measured, "under 18", long < 18 * short)


def ten_times_the_input():
    for work, few, many, most in (
        ("breaks", "10 rates", "a table of 100 rates", 30),
        ("query points", "2000 points", "20000 points", 10),
    ):
        short, long = (timing.seconds for timing in in_turns((".", few), (".", many)))
        measured = f"{long / short:.1f} times the time ({short:.3g} to {long:.3g} s)"
        report(f"ten times the {work}", measured, f"{most} at most", long <= most * short)


def evaluation():
    y, x = np.linspace(0, 50, 1000), np.linspace(0, 15, 200)
    # On chosen meshes a query reads three of them, and has to solve the last.
    for name, mesh, most in (("chosen mesh", None, 4), ("4808 unknowns", LARGEST, 1)):
        solve = timed(lambda mesh=mesh: fl.solve(PAPER, mesh))[0]
        for work, call in [
            ("Y's cdf at 1000 points", lambda sol: sol.y.cdf(y)),
            ("joint density on 200 × 200", lambda sol: sol.pdf(x[:, None], y[2::5])),
        ]:
            fresh = (fl.solve(PAPER, mesh) for _ in range(3))  # so that nothing is cached
            cost = min(timed(lambda s=s, call=call: call(s), 1e-4)[0] for s in fresh) / solve
            report(f"{work}, {name}", f"{cost:.2f} solves", f"{most} at most", cost < most)


def simulation():
    n = 100_000
    ours, runs = timed(lambda: fl.simulate.first_return(PAPER, 5, "01", n, rng=1))
    theirs, times = timed(lambda: baselines.scalar_returns(PAPER, n, 1))
    assert abs(times.mean() - runs.time.mean()) < 4 * times.std() * math.sqrt(2 / n)
    faster("10⁵ first returns", ours, theirs, "scalar loop", 10)
    few, many = (
        peak_megabytes(f"fl.simulate.first_return(m, 5, '01', {k})") - 25 * k / 1e6
        for k in (n, 100 * n)
    )
    measured = f"{many / few:.2f} times that of 10⁵ ({many:.0f} MB)"
    report("memory of 10⁷ paths, less the results", measured, "bounded", many < 1.5 * few)


def imports():
    code = "import sys, fluidlib; print(*{'matplotlib', 'ipywidgets'} & sys.modules.keys())"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).strip()
    report(
        "import fluidlib", f"loads {loaded or 'neither'}", "no Matplotlib or ipywidgets", not loaded
    )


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


PARTS = [against_the_release, round_models, finite_y, default_solve, shapes, longer_domain]
PARTS += [ten_times_the_input, evaluation, simulation, imports, error_against_time, largest_row]

if __name__ == "__main__":
    sys.path.append(sys.argv[1])
    os.environ["FLUIDLIB_PROGRESS"] = "0"
    versions = f"Python {platform.python_version()}, NumPy {np.__version__}"
    print(f"{versions}, SciPy {scipy.__version__}, {platform.machine()}")
    by_name = {part.__name__: part for part in PARTS}
    for part in [by_name[name] for name in sys.argv[3:]] or PARTS:
        part()
    sys.exit(f"Lost: {'; '.join(LOST)}" if LOST else 0)
