"""Do queries of every kind give what the last release gave?

Usage: python -m benchmarks.corpus FOLDER_WITH_THE_RELEASE

On a given mesh the values must agree to rounding, and a time's cdf to the error of its inversion.
On chosen meshes they must agree to the errors that the two claim. Each difference is printed, and
the exit status is 1 if there is one. A question that the release refused has no value to compare
with: it is printed too, and the calibration judges its kind.
"""

import json
import os
import re
import subprocess
import sys
import warnings
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from functools import cache

import numpy as np

ROUNDING, INVERSION = 1e-9, 1e-6


def models(fl):
    from tests.ordinary_models import ORDINARY

    readme = ORDINARY["readme"]
    T, r = [[-1.7, 1.7], [0.9, -0.9]], [0.8, fl.Piecewise([1], [-1.4, -0.3])]
    return {name: model for name, model in ORDINARY.items() if name != "many"} | {
        "paper": fl.models.bandwidth_sharing(),
        "line": fl.models.production_line(),
        "finite": fl.Model(readme.T, readme.c, readme.r, capacity=4, y_capacity=3),
        "jump": fl.Model(T, [1.1, -1.3], r, capacity=4, on_full=[[0, 1], [0, 1]]),
        "unstable": fl.Model(readme.T, readme.c, [3, -1]),
    }


def queries(fl, model, mesh):
    """By name: the call that gives a result, what is read from it, and its tolerance."""
    solve = cache(lambda: fl.solve(model, mesh))
    back = cache(lambda: fl.first_return(model, 0.7, 0, y=0.9, mesh=mesh))
    out = cache(lambda: fl.first_exit(model, 0.7, 0, y=0.9, buffer="y", high=1.9))
    later = cache(lambda: fl.transient(model, 1.3, 0.7, 0, mesh=mesh))
    everywhere = {
        "zero": (solve, lambda sol: sol.y.prob_zero, 1e-4),
        "mean": (solve, lambda sol: sol.y.mean(), 1e-4),
        "variance": (solve, lambda sol: sol.y.var(), 1e-4),
        "tail": (solve, lambda sol: sol.y.sf(1.9), 1e-4),
        "density": (solve, lambda sol: sol.y.pdf(0.83), 3e-3),
        "quantile": (solve, lambda sol: sol.y.ppf(0.97), 1e-4),
        "phase": (solve, lambda sol: sol.y.cdf(1.1, phase=0), 1e-4),
        "x": (solve, lambda sol: sol.x.cdf(0.6), 1e-4),
        "joint": (solve, lambda sol: sol.cdf(1.3, 0.9), 1e-4),
        "covariance": (solve, lambda sol: sol.cov(), 1e-4),
        "expect": (solve, lambda sol: sol.expect(lambda x, y: np.exp(-x - y)), 1e-4),
        "overflow": (solve, lambda sol: sol.overflow.y, 1e-7),
        "return": (back, lambda ret: ret.probability, 1e-3),
        "return time": (back, lambda ret: ret.time.mean(), 1e-3),
        "transform": (back, lambda ret: ret.time.lst(0.3), 1e-3),
        "return level": (back, lambda ret: ret.x.mean(), 1e-3),
        "time cdf": (back, lambda ret: ret.time.cdf(7.3), 1e-3),
        "transient mean": (later, lambda law: law.mean(), 1e-3),
        "transient cdf": (later, lambda law: law.cdf(0.9), 1e-3),
    }
    exits = {
        "exit": (out, lambda own: own.prob_high, 1e-3),
        "exit time": (out, lambda own: own.time.mean(), 1e-3),
    }
    return everywhere | ({} if mesh else exits)


def answer(call, read, tolerance):
    """The value or the name of the exception, the error that is claimed, and whether it warned."""
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        try:
            value = float(np.real(read(call())))
        except Exception as error:
            return type(error).__name__, 0, False
    stated = [float(size) for w in seen for size in re.findall(r"\de[-+]\d+", str(w.message))]
    return value, max([tolerance, *stated]), bool(seen)


def record(folder):
    sys.path.insert(0, folder)
    import fluidlib as fl

    found = {}
    for name, model in models(fl).items():
        top = min(model.capacity, 16)
        breaks = [level for rate in model.r for level in getattr(rate, "breaks", [])]
        given = fl.Mesh(np.unique(np.r_[np.linspace(0, top, 9), breaks].round(9)), 3)
        for how, mesh in (("given", given), ("chosen", None)):
            for kind, query in queries(fl, model, mesh).items():
                found[f"{how} {name} {kind}"] = answer(*query)
    print(json.dumps(found))


def recorded(folder):
    command = [sys.executable, "-m", "benchmarks.corpus", "record", folder]
    settings = os.environ | {"FLUIDLIB_PROGRESS": "0", "OPENBLAS_NUM_THREADS": "1"}
    return json.loads(subprocess.check_output(command, env=settings))


def verdict(key, old, new):
    if old[0] == new[0]:
        return "the same"
    if old[0] == "ModelError" and isinstance(new[0], float) and np.isfinite(new[0]):
        return "answered now"
    if isinstance(old[0], str) or isinstance(new[0], str):
        return "different"
    gap = abs(old[0] - new[0]) / max(1, abs(old[0]))
    if gap < ROUNDING:
        return "the same"
    allowed = old[1] + new[1] if key.startswith("chosen") else INVERSION * key.endswith("time cdf")
    return "within the errors" if gap <= allowed else "different"


def main(release):
    with ThreadPoolExecutor(2) as pool:
        old, new = pool.map(recorded, (release, "."))
    counts, different = Counter(), set()
    for key in old:
        how, own = key.split()[0], verdict(key, old[key], new[key])
        counts[how, own] += 1
        if old[key][2] != new[key][2]:
            counts[how, "warns now" if new[key][2] else "warns no more"] += 1
        if own == "different":
            different.add(key)
        if own in ("different", "answered now") or old[key][2] != new[key][2]:
            print(f"{key}: {new[key]}; was {old[key]}")
    for (how, own), count in sorted(counts.items()):
        print(f"{how} meshes, {own}: {count}")
    return int(bool(different))


if __name__ == "__main__":
    sys.exit(record(sys.argv[2]) if sys.argv[1] == "record" else main(sys.argv[1]))
