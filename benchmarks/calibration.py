"""Is `.error` honest? Compare it with the true error on random models, smooth and rough.

Usage: python -m benchmarks.calibration [NUMBER_OF_MODELS]
"""

import sys
import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np

import fluidlib as fl
from fluidlib._laws.distribution import reader_of
from fluidlib._model.model import all_rates
from fluidlib._model.regimes import declared_breaks
from tests.random_models import KINDS, random_model

TOLERANCES = (1e-2, 1e-4, 1e-6)
REFERENCE_UNKNOWNS = 2400
SIMULATED_EVERY = 5
FIRST_SEED = 1000  # the estimate was tuned on seeds below 100


def reference(sol):
    """Every cell cut into 2 to 4 unequal ones, at degree 9, on a domain half as long again."""
    nodes, phases = sol.mesh.nodes, len(sol.model.T)
    top = min(1.5 * nodes[-1], sol.model.capacity)
    if top > nodes[-1]:
        breaks = declared_breaks(all_rates(sol.model), top)
        nodes = np.unique(np.r_[nodes, breaks, (nodes[-1] + top) / 2, top])
    parts = int(np.clip(REFERENCE_UNKNOWNS // (10 * phases * nodes.size), 2, 4))
    shares = (np.arange(parts) / parts) ** 1.13
    finer = (nodes[:-1, None] + np.diff(nodes)[:, None] * shares).ravel()
    return fl.solve(sol.model, fl.Mesh(np.r_[finer, nodes[-1]], 9))


def true_errors(solutions, truth):
    """The largest error in what tol covers, on other and denser points than the solver's own."""
    top = truth.mesh.nodes[-1]
    x = top * np.r_[0, np.geomspace(1e-5, 0.999, 700), np.linspace(1e-3, 0.9999, 701)]
    scale = truth.y.mean() / (1 - truth.y.prob_zero) if truth.y.mean() else 1
    y = scale * np.r_[0, np.geomspace(1e-6, 0.02, 200), np.geomspace(0.02, 30, 1000)]

    def figures(x_law, y_law):
        cdfs = np.r_[
            reader_of(x_law).measure.by_phase(x, "cdf"), reader_of(y_law).measure.by_phase(y, "cdf")
        ]
        return np.c_[cdfs, cdfs.sum(axis=1)], np.array([x_law.mean(), y_law.mean()])

    right_cdfs, right_means = figures(fl.classical.stationary(truth.model), truth.y)
    return [
        max(np.abs(cdfs - right_cdfs).max(), *np.abs(means - right_means) / (right_means + 1e-300))
        for cdfs, means in (figures(sol.x, sol.y) for sol in solutions)
    ]


def measure(seed):
    model = random_model(FIRST_SEED + seed)
    solutions = [fl.solve(model, tol=tol) for tol in TOLERANCES]
    truth, z = reference(solutions[-1]), np.nan
    if seed % SIMULATED_EVERY == 0:
        runs = fl.simulate.stationary(model, rng=seed)
        pairs = (runs.prob_y_zero, truth.y.prob_zero), (runs.mean_y, truth.y.mean())
        z = max(abs(run.value - value) / (run.stderr or 1) for run, value in pairs)
    return {
        "estimated": [sol.error for sol in solutions],
        "true": true_errors(solutions, truth),
        "z": z,
    }


def main(models):
    with ProcessPoolExecutor(2) as pool, warnings.catch_warnings():
        warnings.simplefilter("ignore", fl.AccuracyWarning)
        study = fl.sweep(measure, {"seed": range(models)}, executor=pool)
    estimated, true = study["estimated"], study["true"]
    for seed in np.flatnonzero(np.isnan(true[:, 0])):
        print(f"model {seed} failed: {study.reasons[seed]}")
    for seed, k in np.argwhere(true > 3 * estimated):
        print(f"model {seed}, tol {TOLERANCES[k]:g}: {true[seed, k] / estimated[seed, k]:.1f} ×")

    print(f"{models} models; r is in turn: {', '.join(KINDS)}")
    print("tol     within 3 × .error  largest true / .error  warned  silent misses by 10 ×")
    honest = True
    for tol, estimate, error in zip(TOLERANCES, estimated.T, true.T, strict=True):
        covered, warned = np.mean(error <= 3 * estimate), estimate > tol
        silent = np.sum(~warned & (error > 10 * tol))
        worst = np.nanmax(error / estimate)
        print(f"{tol:<8.0e}{covered:<19.1%}{worst:<23.1f}{warned.sum():<8}{silent}")
        honest &= covered >= 0.98 and not silent
    print("targets: at least 98%, and no silent miss")
    z = study["z"][::SIMULATED_EVERY]
    print(f"{z.size} references simulated: at most {z.max():.1f} standard errors apart")
    return 0 if honest and z.max() < 4 else 1


if __name__ == "__main__":
    sys.exit(main(int(sys.argv[1]) if sys.argv[1:] else 100))
